"""Small inputs that break ODE solvers, each standing for a kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxtaylor as jt


def attempts(sol):
    return int(sol.stats.steps + sol.stats.rejected)


def decay(t, y, k):
    return -k * y


def test_stiff_forcing_is_right_between_steps():
    ts = np.linspace(0, 100, 1001)
    for rtol in (1e-3, 1e-6, 1e-10):
        f = lambda t, y, _: -1e8 * (y - jnp.sin(t)) + jnp.cos(t)
        sol = jt.solve(f, 0.0, ts, rtol=rtol, atol=rtol / 1000)
        assert abs(sol.ys - np.sin(ts)).max() < 20 * rtol
        assert attempts(sol) < 600


def test_f_may_be_nan_just_beyond_the_solution():
    sol = jt.solve(lambda t, y, _: jnp.where(y < 20, y, jnp.nan), 1.0, [0, np.log(19.9)])
    assert sol.success
    assert sol.y_end == pytest.approx(19.9, rel=1e-6)


def test_f_is_not_sampled_outside_the_span():
    for origin, sign in ((0.0, 1.0), (1.0, -1.0)):
        sol = jt.solve(lambda t, y, a: jnp.sqrt(a[0] + a[1] * t), 0.0, [0, 1], (origin, sign))
        assert sol.y_end == pytest.approx(2 / 3, rel=1e-5)
        assert attempts(sol) < 100


def test_infinite_jacobian_at_the_start():
    sol = jt.solve(lambda t, y, _: (1 - y[0], jnp.sqrt(y[0])), (0, 0), [0, 1])
    s = np.sqrt(1 - 1 / np.e)
    assert sol.y_end[1] == pytest.approx(2 * (np.arctanh(s) - s), rel=1e-5)


def test_a_huge_slope_at_the_start_does_not_freeze_the_state():
    # A tank that fills and drains: t = -2 (√y + ln(1 - √y)).
    for y0 in (0.0, 1e-200):
        sol = jt.solve(lambda t, y, _: 1 - jnp.sqrt(y), y0, [0, -2 * (0.5 + np.log(0.5))])
        assert sol.y_end == pytest.approx(0.25, rel=1e-5)


def test_five_thousand_periods():
    f = lambda t, y, _: jnp.stack([y[1] ** 2 - y[0] ** 2 - 256, -2 * y[0] * y[1]])
    sol = jt.solve(f, [0, 17.6], [0, 1000], rtol=1e-8)
    # With z = x + iy this is z' = -z² - 256, whose orbits keep |z - 16i| / |z + 16i|.
    z = complex(*sol.y_end)
    assert abs(z - 16j) / abs(z + 16j) == pytest.approx(1.6 / 33.6, rel=1e-4)
    assert attempts(sol) < 70_000


def test_blow_up_fails_at_once_and_keeps_what_it_reached():
    with pytest.warns(jt.SolveWarning, match=r"t = (1|0\.99999\d)\b"):
        sol = jt.solve(lambda t, y, _: y**2, 1.0, [0, 0.5, 2])
    np.testing.assert_allclose(sol.ys, [1, 2, np.nan], rtol=1e-5)
    assert sol.status == jt.Status.STEP_TOO_SMALL
    assert attempts(sol) < 500
    with pytest.raises(jt.SolveError, match="blows up"):
        sol.raise_if_failed()


@pytest.mark.parametrize("steps", [None, 100])
def test_max_steps(steps):
    with pytest.warns(jt.SolveWarning, match="max_steps"):
        sol = jt.solve(decay, 1.0, [0.0, 100.0], 1.0, max_steps=3, steps=steps)
    np.testing.assert_array_equal(sol.ys, [1, np.nan])
    assert sol.status == jt.Status.MAX_STEPS
    assert sol.y_end == pytest.approx(np.exp(-sol.t_end), rel=1e-4)


@pytest.mark.slow
def test_leaving_the_domain_of_f_fails_without_crawling():
    for y0 in (0.0, 1000.0, 1000.999):
        with pytest.warns(jt.SolveWarning, match="NaN"):
            sol = jt.solve(lambda t, y, wall: jnp.where(y < wall, 1.0, jnp.nan), y0, [0, 5], y0 // 1 + 1)
        assert sol.y_end == pytest.approx(y0 // 1 + 1)
        assert attempts(sol) < 2500


def test_nan_in_args_is_a_failure():
    with pytest.warns(jt.SolveWarning, match="NaN"):
        sol = jt.solve(decay, 1.0, [0.0, 1.0], np.nan)
    np.testing.assert_array_equal(sol.ys, [1, np.nan])
    assert attempts(sol) < 100


def test_a_relay_that_chatters_is_reported():
    with pytest.warns(jt.SolveWarning):
        sol = jt.solve(lambda t, y, _: -jnp.sign(y) + 0.5 * jnp.sin(t), 1.0, [0, 0.5, 10])
    assert sol.ys[1] == pytest.approx(0.5 + 0.5 * (1 - np.cos(0.5)), rel=1e-6)
    assert not sol.success
    assert attempts(sol) < 5000


def test_repeated_and_backward_times():
    np.testing.assert_array_equal(jt.solve(decay, 3.0, [0.0, 0.0], 1.0).ys, [3, 3])
    np.testing.assert_array_equal(jt.solve(decay, 3.0, [2.0], 1.0).ys, [3])
    repeated = jt.solve(decay, 1.0, [0, 1, 1, 1], 1.0).ys
    assert repeated[1] == repeated[2] == repeated[3] == pytest.approx(np.exp(-1))
    backward = jt.solve(lambda t, y, _: 2 * t, 1.0, [1, 0.5, 0])
    np.testing.assert_allclose(backward.ys, [1, 0.25, 0], atol=1e-9)


def test_t0_before_the_first_output():
    np.testing.assert_allclose(jt.solve(decay, 1.0, [1, 2], 1.0, t0=-1).ys, np.exp([-2, -3]), rtol=1e-6)


@given(st.integers(-40, 40), st.sampled_from([0.0, -7.0, 1e9]), st.sampled_from([-1, 1]))
def test_nothing_depends_on_the_unit_or_origin_of_time(exponent, origin, sign):
    problem, unit = jt.problems.rober(), sign * 2.0**exponent
    f = lambda t, y, unit: problem.f(t, y, None) / unit
    reference = jt.solve(f, problem.y0, [0.0, 40.0], 1.0)
    sol = jt.solve(f, problem.y0, (origin + np.array([0.0, 40.0])) * unit, unit)
    np.testing.assert_allclose(sol.y_end, reference.y_end, rtol=1e-7)
    assert abs(attempts(sol) - attempts(reference)) <= 2


@pytest.mark.filterwarnings("ignore::jaxtaylor.SolveWarning")
def test_forcing_far_from_time_zero_is_solved_to_the_rounding_of_t():
    origin = 1e9
    sol = jt.solve(lambda t, y, _: jnp.cos(t - origin), 0.0, [origin, origin + 50], rtol=1e-11, atol=1e-12)
    assert sol.y_end == pytest.approx(np.sin(50), abs=1e-4)
    assert attempts(sol) < 3000


def test_backward_over_many_decades():
    sol = jt.solve(lambda t, y, _: y / t / 2, 1.0, [1.0, 1e-20], atol=1e-30)
    assert sol.y_end == pytest.approx(1e-10, rel=1e-4)


@given(st.floats(0.01, 9.9), st.sampled_from([1.0, 1e4]))
def test_a_jump_that_was_not_declared_is_solved_to_tolerance(switch, rate):
    f = lambda t, y, a: a[1] * (jnp.where(t < a[0], 0.0, 1.0) - y)
    ts = np.linspace(0, 10, 37)
    sol = jt.solve(f, 0.5, ts, (switch, rate))
    exact = 0.5 * np.exp(-rate * ts) + 1 - np.exp(-rate * np.maximum(ts - switch, 0))
    np.testing.assert_allclose(sol.ys, exact, atol=3e-5)
    assert attempts(sol) < 400


def checked_linear_solve(seed):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(5, 5)))[0] + 0.2 * random.normal(size=(5, 5))
    rates, y0 = -(10.0 ** random.uniform(-1, 6, 5)), random.normal(size=5)
    ts = np.append(0, np.sort(10.0 ** random.uniform(-7, 1, 8)))
    matrix = basis * rates @ np.linalg.inv(basis)
    sol = jt.solve(lambda t, y, a: a @ y, y0, ts, matrix, rtol=1e-7, atol=1e-8)
    exact = np.exp(np.outer(ts, rates)) * np.linalg.solve(basis, y0) @ basis.T
    np.testing.assert_allclose(sol.ys, exact, atol=1e-6 * abs(exact).max())
    return sol


@given(st.integers(0, 10_000))
def test_stiff_linear_systems_match_the_matrix_exponential(seed):
    """In a few, a component amplifies itself within a stable loop, and is followed to the smallest floats."""
    assert attempts(checked_linear_solve(seed)) < 2500


def test_stiff_linear_systems_usually_take_few_steps():
    assert np.quantile([attempts(checked_linear_solve(seed)) for seed in range(100)], 0.9) < 150


@pytest.mark.parametrize("seed", [77, 160, 475, 527])
def test_a_stable_loop_that_dies_out_is_no_failure(seed):
    assert checked_linear_solve(seed).success


def test_outputs_of_a_stiff_problem_match_scipy():
    problem, ts = jt.problems.hires(), np.linspace(0, 321.8122, 500)
    f = jax.jit(lambda t, y: problem.f(t, y, None))
    reference = solve_ivp(f, ts[[0, -1]], problem.y0, "LSODA", ts, rtol=1e-12, atol=1e-15).y.T
    np.testing.assert_allclose(jt.solve(problem.f, problem.y0, ts).ys, reference, rtol=2e-5, atol=2e-8)


def test_dt0_and_dtmax():
    pulse = lambda t, y, _: jnp.exp(-(((t - 70) / 0.05) ** 2))
    sol = jt.solve(pulse, 0.0, [0, 100], dt0=1e-3, dtmax=0.1)
    assert sol.y_end == pytest.approx(0.05 * np.sqrt(np.pi), rel=1e-5)
    assert 1000 <= sol.stats.steps < 1100


def test_states_keep_their_structure():
    swap = jt.solve(lambda t, y, _: (y[1], -y[0]), (1, 1), [0, 1])
    assert isinstance(swap.ys, tuple)
    np.testing.assert_allclose(swap.y_end, (np.cos(1) + np.sin(1), np.cos(1) - np.sin(1)), rtol=1e-6)

    y0 = {"grid": np.ones((2, 3)), "list": [1, 2], "phase": 1j}
    f = lambda t, y, _: {"grid": -y["grid"], "list": [y["list"][1], 0], "phase": 1j * y["phase"]}
    sol = jt.solve(f, y0, [0, 1, 2], atol={"grid": 1e-9, "list": [1e-9, 1e-8], "phase": 1e-9})
    np.testing.assert_allclose(sol.ys["grid"][2], np.full((2, 3), np.exp(-2)), rtol=1e-6)
    np.testing.assert_allclose(sol.ys["list"], [[1, 2], [3, 2], [5, 2]])
    np.testing.assert_allclose(sol.ys["phase"], 1j * np.exp(1j * np.arange(3)), rtol=1e-6)
    assert sol.ys["grid"].dtype == np.float64


def test_complex_states_holomorphic_or_not():
    ts, hamiltonian = np.linspace(0, 3, 4), np.array([[0, 1], [1, 0]])
    sol = jt.solve(lambda t, y, h: -1j * h @ y, np.array([1, 0], complex), ts, hamiltonian)
    np.testing.assert_allclose(sol.ys, np.stack([np.cos(ts), -1j * np.sin(ts)], 1), atol=1e-6)
    sol = jt.solve(lambda t, y, _: -jnp.conj(y), 1 + 1j, ts)
    np.testing.assert_allclose(sol.ys, np.exp(-ts) + 1j * np.exp(ts), rtol=1e-6)


def test_float32_is_kept_and_an_impossible_tolerance_warns():
    with pytest.warns(RuntimeWarning, match="beyond float32"):
        sol = jt.solve(
            decay, np.float32(1), 1e9 + np.array([0, 1.0]), 1.0, rtol=1e-12, atol=1e-14, dtype=np.float32
        )
    assert sol.ys.dtype == np.float32
    assert sol.y_end == pytest.approx(np.exp(-1), rel=2e-6)
    assert attempts(sol) < 50


def test_strict_promotion_settings():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        loss = lambda k: jt.solve(decay, jnp.ones(2, jnp.float32), [0, 1], k).y_end[0]
        assert jax.grad(loss)(jnp.float32(1)) == pytest.approx(-np.exp(-1), rel=1e-3)


@jax.custom_vjp
def square_with_reverse_rule(x):
    return x * x


square_with_reverse_rule.defvjp(lambda x: (x * x, x), lambda x, g: (2 * x * g,))


@pytest.mark.slow
def test_any_jax_function_may_be_f():
    def f(t, y, k):
        looped = lax.scan(
            lambda total, w: (total - w * square_with_reverse_rule(y[3]), None), 0.0, jnp.ones(2)
        )[0]
        return jnp.stack(
            [
                -k * jax.nn.relu(y[0]),
                jnp.interp(t, jnp.array([0.0, 0.3, 1.0]), jnp.array([0.0, 1.0, 0.0])),
                lax.cond(t < 0.5, lambda: -y[2], lambda: 0.0),
                k * looped,
                -jax.checkpoint(square_with_reverse_rule)(y[4]),
                -jnp.zeros(3).at[jnp.array([0, 0])].add(jnp.sort(y[5:6]).repeat(2))[0],
            ]
        )

    end = lambda k: jt.solve(f, np.ones(6), [0, 1], k).y_end
    values, slopes = jax.jvp(end, (1.0,), (1.0,))
    np.testing.assert_allclose(values, [np.exp(-1), 1.5, np.exp(-0.5), 1 / 3, 1 / 2, np.exp(-2)], rtol=1e-5)
    np.testing.assert_allclose(slopes, [-np.exp(-1), 0, 0, -2 / 9, 0, 0], atol=1e-5)


def test_args_may_hold_anything():
    args = {
        "rate": 2.0,
        "law": jnp.sin,
        "name": "x",
        "terms": 3,
        "key": jax.random.key(0),
        "unused": np.ones(4),
    }

    def f(t, y, a):
        noise = 0 * jax.random.normal(a["key"])
        return sum(a["rate"] * a["law"](t) for _ in range(a["terms"])) + noise if a["name"] == "x" else y

    assert jt.solve(f, 0.0, [0, np.pi], args).y_end == pytest.approx(12, rel=1e-6)


def test_dense_output():
    matrix = np.array([[-1.0, 30.0], [-30.0, -1.0]])
    for ts in ([0.0, 2.0], [2.0, 0.0]):
        sol = jt.solve(lambda t, y, _: matrix @ y, [1, 0], ts, dense=True, rtol=1e-8)
        times = np.array([[0.0, 1.234], [0.5, 2.0]])
        exact = [[expm(matrix * (t - ts[0]))[:, 0] for t in row] for row in times]
        np.testing.assert_allclose(sol.evaluate(times), exact, atol=2e-6)
        assert np.isnan(sol.evaluate(np.array([[-0.1, 2.1], [np.nan, 5]]))).all()
    with pytest.raises(ValueError, match="dense=True"):
        jt.solve(decay, 1.0, [0.0, 1.0], 1.0).evaluate(0.5)


@pytest.mark.slow
def test_dense_output_of_more_steps_than_were_set_aside():
    solve = lambda: jt.solve(lambda t, y, _: jnp.cos(t), 0.0, [0, 10], dense=True, dtmax=1e-3)
    times = np.array([9.9, 0.1, 5.0])
    np.testing.assert_allclose(solve().evaluate(times), np.sin(times), rtol=1e-9)
    np.testing.assert_allclose(jax.jit(solve)().evaluate(times), np.sin(times), rtol=1e-9)


def test_progress_bar_appears_only_when_asked_for(capsys):
    jax.block_until_ready(jt.solve(decay, 1.0, [0.0, 1.0], 1.0, progress=True))
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err
    assert "callback" not in jax.jit(lambda k: jt.solve(decay, 1.0, [0.0, 1.0], k)).lower(1.0).as_text()


def test_a_dense_solution_lists_its_steps():
    sol = jt.solve(decay, 1.0, [0.0, 1.0], 1.0, steps=4, dense=True)
    np.testing.assert_allclose(sol.steps, [0.25, 0.5, 0.75, 1])
    with pytest.raises(ValueError, match="dense=True"):
        _ = jt.solve(decay, 1.0, [0.0, 1.0], 1.0, steps=4).steps
