"""Under JAX's default of float32, everything is computed in float64 and handed back in float32."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from routes import ROUTES

import jaxtaylor as jt

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("error")]


@pytest.fixture(autouse=True)
def single():
    """The global setting, since callbacks and other threads do not see a context."""
    jax.config.update("jax_enable_x64", False)
    yield
    assert not jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)


def decay(t, y, k):
    return -k * y


def test_robertson_reaches_its_published_end():
    problem = jt.problems.rober()
    sol = jt.solve(problem.f, [1, 0, 0], problem.ts, jnp.asarray(problem.args), atol=1e-16)
    assert {x.dtype for x in (sol.ys, sol.y_end, sol.ts, sol.t_end)} == {np.dtype(np.float32)}
    np.testing.assert_allclose(sol.y_end, problem.reference, rtol=1e-5)


def test_large_integers_and_squares_that_float32_cannot_hold():
    square = lambda y0, k: jt.solve(lambda t, y, k: -k * y**2, y0, [0, 1], k).y_end
    assert square(8_000_000_000, 1 / 8e9) == pytest.approx(4e9)
    assert square(1e-25, 1e25) == pytest.approx(5e-26, abs=0, rel=1e-5)


def test_results_that_float32_cannot_hold_are_a_failure():
    for y0, rate in [(1.0, -100.0), (1e-50, 1.0)]:
        with pytest.warns(jt.SolveWarning, match="float32"):
            assert jt.solve(decay, y0, [0, 1], rate).status == jt.Status.OUT_OF_RANGE
    assert jt.solve(decay, 1.0, [0, 1], 200.0).success
    assert float(jt.solve(decay, 1e-50, [0, 1], 0.0, dtype=jnp.float64).y_end) == 1e-50


def test_times_far_from_zero_keep_their_digits():
    sol = jt.solve(decay, 1.0, 1e9 + np.arange(3.0), 1.0)
    np.testing.assert_allclose(sol.ys, np.exp(-np.arange(3)), rtol=1e-6)
    np.testing.assert_array_equal(np.asarray(sol.ts) - 1e9, [0, 1, 2])


def faint(k):
    """exp(-k), from a change that float32 could not see. Only the first number of k counts."""
    f = lambda t, y, k: [k[0] * (1e9 - y[0]), -k[0] * (y[0] - 1e9)]
    return jt.solve(f, np.array([1e9 + 1, 1]), [0, 1], k, rtol=1e-13, atol=1e-6).y_end[1]


@pytest.mark.parametrize("unused", ROUTES)
def test_float64_holds_under_every_transformation(unused):
    ks = jnp.outer(jnp.array([0.5, 1.0]), jnp.ones(1 + unused))
    mapped = jax.jit(lambda ks: lax.map(jax.checkpoint(faint), ks))
    for batch in (jax.vmap(jax.jit(faint)), mapped, lambda ks: jt.ensemble(faint, ks)):
        values, pull = jax.vjp(batch, ks)
        (slopes,) = pull(jnp.ones(2))
        assert values.dtype == slopes.dtype == np.float32
        np.testing.assert_allclose([values, -slopes[:, 0]], [np.exp(-ks[:, 0])] * 2, rtol=1e-3)


@pytest.mark.slow
def test_second_derivatives_through_stops_a_mass_and_the_interpolant():
    def at(x):
        dose = lambda i, t, y, _: y + 1
        sol = jt.solve(
            decay, 0.0, [0, 3], 1.0, stops=x[:1], at_stop=dose, mass=x[1].reshape(1, 1), dense=True
        )
        return sol.evaluate(x[2])

    x, exact = jnp.array([0.5, 2.0, 1.7]), lambda x: jnp.exp((x[0] - x[2]) / x[1])
    np.testing.assert_allclose(jax.hessian(jax.jit(at))(x), jax.hessian(exact)(x), rtol=1e-4, atol=1e-6)


def written_for_float32():
    """Each is 1e9 - y, with arrays that were made in float32."""
    zeros, weights, level = jnp.zeros(1), jnp.ones((1, 1, 1)), jnp.float32(1e9)
    own = jax.custom_jvp(lambda x: x.astype(jnp.float32))
    own.defjvp(lambda xs, dxs: (own(*xs), dxs[0].astype(jnp.float32)))
    return {
        "written into": lambda y: level - zeros.at[np.array([0])].add(y)[0],
        "cast": lambda y: level - own(y),
        "branch": lambda y: level - lax.cond(y > 0, lambda: y, lambda: level),
        "loop": lambda y: (
            level - lax.scan(lambda total, w: (total + w * y, None), zeros[0], weights[0, 0])[0]
        ),
        "convolution": lambda y: level - lax.conv(y.reshape(1, 1, 1), weights, (1,), "SAME").sum(),
    }


@pytest.mark.parametrize("name", written_for_float32())
def test_f_that_was_written_for_float32_is_widened(name):
    gap = written_for_float32()[name]
    sol = jt.solve(lambda t, y, _: (gap(y[0]), gap(y[0])), (1e9 + 1, 1.0), [0, 1], rtol=1e-13, atol=1e-6)
    assert sol.y_end[1] == pytest.approx(np.exp(-1), rel=1e-3)


def test_numpy_arrays_are_mapped_and_differentiated_outside_jit():
    end, xs = lambda x: jt.solve(decay, x, [0, x], x).y_end, np.array([1.0, 2.0])
    np.testing.assert_allclose(jax.vmap(end)(xs), xs * np.exp(-xs * xs), rtol=1e-5)
    np.testing.assert_allclose(jax.jvp(end, (np.array(1.0),), (np.array(1.0),))[1], -np.exp(-1), rtol=1e-5)


def test_a_callback_in_float32_still_runs():
    rate = lambda y: jax.pure_callback(
        np.sqrt, jax.ShapeDtypeStruct((), y.dtype), y, vmap_method="expand_dims"
    )
    sol = jt.solve(lambda t, y, _: -rate(lax.stop_gradient(y)), 4.0, [0, 2], rtol=1e-5)
    assert sol.y_end == pytest.approx(1, rel=1e-4)


def test_dtype_asks_for_single_precision():
    end = lambda k: jt.solve(decay, 1.0, [0, 1], k, dtype=jnp.float32).y_end
    assert "f64" not in jax.jit(end).lower(1.0).as_text()
    assert end(1.0) == pytest.approx(np.exp(-1), rel=1e-4)
    with pytest.raises(ValueError, match="dtype must be"):
        jt.solve(decay, 1.0, [0, 1], 1.0, dtype=jnp.float16)


def test_a_stored_interpolant_reaches_the_ends_of_its_span():
    sol = pickle.loads(pickle.dumps(jt.solve(decay, 1.0, [0.1, 0.7], 1.0, dense=True)))
    np.testing.assert_allclose(sol.evaluate(sol.ts), np.exp([0, -0.6]), rtol=1e-6)
    assert sol.evaluate(0.3).dtype == np.float32 and sol.steps[-1] == sol.t_end


@pytest.mark.slow
def test_a_steady_state_and_its_gradient():
    rest = lambda k: jt.steady_state(lambda t, y, k: 1e-25 - k * 1e25 * y**2, 0.0, k).y_end
    value, slope = jax.value_and_grad(jax.jit(rest))(4.0)
    assert value.dtype == np.float32
    np.testing.assert_allclose([value, slope], [0.5e-25, -0.0625e-25], rtol=1e-5)


TIMES = np.arange(1.0, 6)
DATA = 1e7 + np.exp(-0.5 * TIMES)  # float32 would round the signal away


def above_baseline(t, y, p):
    return -p["k"] * (y - 1e7)


def test_a_fit_sees_a_faint_signal():
    res = jt.fit(above_baseline, 1e7 + 1, TIMES, DATA, {"k": 1.0}, t0=0.0, rtol=1e-13)
    assert res.params["k"].dtype == res.stderr["k"].dtype == res.solution.ys.dtype == np.float32
    assert res.params["k"] == pytest.approx(0.5, rel=1e-4)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(res)).predict([0.5]) - 1e7, np.exp(-0.25), rtol=1e-4)


def test_a_profile_is_drawn_about_its_estimate():
    import matplotlib.figure

    res = jt.fit(decay, 1.0, TIMES, np.exp(-0.5 * TIMES), 1.0, t0=0.0, sigma=0.01)
    values, losses = jt.plot.profile(res, ax=matplotlib.figure.Figure().subplots()).lines[0].get_data()
    exact = (((np.exp(-np.outer(values, TIMES)) - np.exp(-0.5 * TIMES)) / 0.01) ** 2).sum(1)
    np.testing.assert_allclose(losses, exact, atol=1e-3)
    assert losses.max() > 3.84


@pytest.mark.slow
def test_a_study_and_the_gradient_of_its_likelihood(tmp_path):
    run = jt.Experiment(1e7 + 1, TIMES, DATA)
    prior = jt.Parameter(1.0, log=True, prior=lambda k: -1e-6 * jnp.log(k) ** 2)
    study = jt.Study(above_baseline, run, {"k": prior}, noise=jt.Normal(0.01), rtol=1e-13)
    res = study.fit(starts=2)
    assert res.params["k"] == pytest.approx(0.5, rel=1e-4) and res.report(tmp_path / "fit.html").exists()
    low, high = res.confint(method="profile")["k"]
    assert low < 0.5 < high
    value, slope = jax.value_and_grad(jax.jit(lambda p: study.nll(p) - study.log_prior(p)))(study.start)
    exact = lambda k: (((jnp.exp(-k * TIMES) - np.exp(-0.5 * TIMES)) / 0.01) ** 2).sum() / 2
    assert value.dtype == np.float32 and slope["k"] == pytest.approx(float(jax.grad(exact)(1.0)), rel=1e-3)


@pytest.mark.slow
def test_a_fit_in_single_precision_on_request():
    with jax.enable_x64(True):
        res = jt.fit(decay, 1.0, TIMES, np.exp(-0.5 * TIMES), 1.0, t0=0.0, dtype=jnp.float32)
    assert res.params.dtype == np.float32 and res.params == pytest.approx(0.5, rel=1e-3)


@pytest.mark.slow
def test_files_give_what_they_do_in_float64():
    folder = Path(__file__).parents[2] / "examples/receptor"

    def results():
        model, study = jt.read_sbml(folder / "model.xml"), jt.read_petab(folder / "problem.yaml")
        last = lambda k: model.values(model.solve([0, 40.0], {name: k}), model.species[-1])[
            model.species[-1]
        ][-1]
        name, value = next(iter(model.parameters.items()))
        return [*jax.value_and_grad(jax.jit(last))(value), study.nll(study.start)]

    found = results()
    with jax.enable_x64(True):
        np.testing.assert_allclose(found, results(), rtol=1e-5)
    assert {x.dtype for x in found} == {np.dtype(np.float32)}
