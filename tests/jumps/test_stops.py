"""Stops: doses, and times at which f jumps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from routes import ROUTES

import jaxtaylor as jt


def dosed(times, amounts, ts, **options):
    add = lambda i, t, y, amounts: y + amounts[i]
    return jt.solve(lambda t, y, _: -y, 1.0, ts, amounts, stops=times, at_stop=add, **options)


def superposed(times, amounts, ts):
    """Every dose within the span decays on its own."""
    sign, lags = jnp.sign(ts[-1] - ts[0]), ts[:, None] - times
    given = (sign * lags >= 0) & (sign * (times - ts[0]) >= 0)
    return jnp.exp(ts[0] - ts) + jnp.where(given, amounts * jnp.exp(-lags), 0).sum(1)


@given(st.lists(st.sampled_from([-1, 0, 0.5, 1, 1.7, 2, 3]), min_size=4, max_size=4), st.booleans())
def test_each_dose_is_given_once(times, backward):
    """Stops at either end, at outputs, twice at one time, unsorted and outside the span."""
    times, amounts = np.array(times, float), np.array([1.0, 10.0, 100.0, 1000.0])
    ts = np.array([0.0, 1.0, 1.0, 2.0])[:: -1 if backward else 1]
    sol = dosed(times, amounts, ts)
    np.testing.assert_allclose(sol.ys, superposed(times, amounts, ts), rtol=2e-6)
    assert sol.y_end == sol.ys[-1]


@pytest.mark.parametrize("unused", ROUTES)
@pytest.mark.slow
def test_derivatives_in_the_times_and_amounts(unused):
    for times in ([0.5, 2.0], [0.0, 3.0], [1.0, 1.0]):
        x = jnp.array(times), jnp.array([100.0, 7.0] + [0.0] * unused)
        ts, weights = jnp.array([0.0, 1.0, 3.0]), jnp.array([0.0, 1.0, 2.0])
        found = jax.grad(lambda *x, ts=ts, weights=weights: dosed(*x, ts).ys @ weights, (0, 1))(*x)
        exact = jax.grad(lambda t, a, ts=ts, weights=weights: superposed(t, a[:2], ts) @ weights, (0, 1))(*x)
        for one, other in zip(found, exact, strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-5)


@pytest.mark.slow
def test_second_derivative_in_the_time_of_a_dose():
    end = lambda time: dosed(time[None], jnp.array([100.0]), [0, 3]).y_end
    assert jax.hessian(end)(jnp.float64(0.5)) == pytest.approx(100 * np.exp(-2.5), rel=1e-5)


@pytest.mark.parametrize("before", [jnp.less, jnp.less_equal])
@pytest.mark.slow
def test_f_that_switches_off_at_a_stop(before):
    def end(switch):
        f = lambda t, y, switch: jnp.where(before(t, switch), -2 * y, 0.0)
        sol = jt.solve(f, 1.0, [0, 3], switch, stops=[switch])
        return sol.y_end, sol.stats

    (y, stats), slope = jax.value_and_grad(end, has_aux=True)(0.7)
    np.testing.assert_allclose([y, slope], np.exp(-1.4) * np.array([1, -2]), rtol=1e-6)
    assert stats.rejected <= 1


def test_a_step_never_samples_f_across_a_stop():
    # The state says which segment the solve is in, and f is NaN outside it.
    f = lambda t, y, _: (jnp.where((t > y[1] - 1e-17) & (t < y[1] + 1), jnp.cos(3 * t), jnp.nan), 0.0)
    sol = jt.solve(f, (0.0, 0.0), [0, 5], stops=np.arange(1, 5), at_stop=lambda i, t, y, _: (y[0], t))
    assert sol.y_end[0] == pytest.approx(np.sin(15) / 3, abs=1e-6)
    assert sol.stats.rejected <= 6


@pytest.mark.slow
def test_knots_as_stops_restore_the_order_and_cost_no_code():
    def solve(knots, values):
        return jt.solve(lambda t, y, _: jnp.interp(t, knots, values), 0.0, [0, 10], stops=knots, rtol=1e-10)

    knots, values = np.linspace(0, 10, 1000), np.random.default_rng(0).uniform(size=1000)
    sol = solve(jnp.asarray(knots), jnp.asarray(values))
    assert sol.y_end == pytest.approx(np.trapezoid(values, knots), rel=1e-12)
    assert sol.stats.steps + sol.stats.rejected < 1300
    few, many = (len(jax.jit(solve).lower(knots[:n], values[:n]).as_text().splitlines()) for n in (3, 1000))
    assert many < 1.05 * few


@pytest.mark.parametrize(
    ("method", "steps"),
    [(jt.PadeAIT(9), 10), (jt.AIT(4), 100), (jt.AET(4), None), (jt.AIT(4), None)],
    ids=repr,
)
@pytest.mark.slow
def test_other_methods_and_fixed_steps(method, steps):
    times, amounts = np.array([0.3, 0.9 - 1e-9, 1.234]), np.array([1.0, 2.0, 3.0])
    ts = np.linspace(0, 3, 7)
    sol = dosed(times, amounts, ts, method=method, steps=steps)
    np.testing.assert_allclose(sol.ys, superposed(times, amounts, ts), rtol=1e-5)
    assert steps is None or sol.stats.steps == steps + 2


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_stops():
    times, amounts, ts = np.array([[0.5, 1.0], [2.5, np.inf]]), np.array([1.0, 2.0]), np.array([0.0, 3.0])
    sols = jax.jit(jax.vmap(lambda times: dosed(times, amounts, ts, dense=True)))(times)
    probes = np.array([0.0, 0.5, 2.6])
    exact = [superposed(np.minimum(row, 9), amounts, probes) for row in times]
    np.testing.assert_allclose(jax.vmap(lambda sol: sol.evaluate(probes))(sols), exact, rtol=1e-5)
