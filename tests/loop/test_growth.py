"""Growth that the tolerance does not see: off an unstable equilibrium, out of a trough, and from radicals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxtaylor as jt

pytestmark = pytest.mark.filterwarnings("ignore::jaxtaylor.SolveWarning")


def attempts(sol):
    return int(sol.stats.steps + sol.stats.rejected)


def two_wells(t, y, centre):
    return (y - centre) - (y - centre) ** 3


@pytest.mark.core
@given(st.sampled_from([1e-5, -1e-8, 1e-11]), st.sampled_from([0.3, -7.0]), st.sampled_from([1, 30, 1e4]))
def test_a_state_leaves_an_unstable_equilibrium_on_its_own_side_and_on_time(gap, centre, lateness):
    ts = -np.log(abs(gap)) * np.array([0, 1, lateness])
    sol = jt.solve(two_wells, centre + gap, ts, centre)
    np.testing.assert_allclose(
        sol.ys - centre, np.sign(gap) / np.sqrt(1 + np.exp(-2 * ts) / gap**2), atol=2e-3
    )
    assert attempts(sol) < 100


def departure(f, rest, gap, ts):
    """SciPy's solution, with the departure from rest as its variable."""
    slope = jax.jit(lambda t, x: f(t, rest + x, None))
    return rest + solve_ivp(slope, ts[[0, -1]], gap, "LSODA", ts, rtol=1e-9, atol=1e-16).y.T


def ring(t, y, _):
    return 10 / (1 + jnp.roll(y, 1) ** 3) - y * 10 / 9 / 2


# Each has its state of rest, a departure from it, and a time by which that has grown.
UNSTABLE = {
    "toggle switch": (lambda t, y, _: 10 / (1 + y[::-1] ** 2) - y, [2.0, 2], [1e-9, 0], 38),
    "upright pendulum": (
        lambda t, y, _: jnp.stack([y[1], -jnp.sin(y[0]) - y[1]]),
        [np.pi, 0],
        [-1e-9, 0],
        38,
    ),
    "Brusselator": (
        lambda t, y, _: jnp.stack([1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]]),
        [1.0, 3],
        [1e-9, 0],
        40,
    ),
    "ring of three genes": (ring, [2.0, 2, 2], [1e-9, 0, 0], 110),
    "40 cells": (
        lambda t, y, _: two_wells(t, y, 1) + jnp.diff(jnp.pad(y, 1, "edge"), 2) / 10,
        np.ones(40),
        1e-9 * np.cos(np.arange(40) / 3),
        22,
    ),
    "dense": (lambda t, y, _: two_wells(t, y, 1) + 3 * (y.mean() - y), np.ones(30), 1e-8 * np.eye(30)[0], 22),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (i > 2)) for i, x in enumerate(UNSTABLE)]
)
def test_systems_leave_their_unstable_rest(name):
    f, rest, gap, end = (np.array(x, float) if i else x for i, x in enumerate(UNSTABLE[name]))
    ts = np.linspace(0, end, 5)
    right = departure(f, rest, gap, ts)
    assert abs(right[-1] - rest).max() > 0.05
    np.testing.assert_allclose(jt.solve(f, rest + gap, ts).ys, right, atol=2e-3)


def test_the_same_with_a_fast_partner_and_something_else_that_moves():
    f = lambda t, y, _: jnp.stack([two_wells(t, y[1], 1), 1e7 * (y[0] - y[1]), -y[2]])
    assert jt.solve(f, [1 + 1e-9, 1, 1], [0, np.log(1e9)]).y_end[0] == pytest.approx(1 + 0.5**0.5, abs=2e-3)


def test_a_stable_rest_with_autocatalysis_takes_long_steps():
    f = lambda t, y, _: jnp.stack([1 + y[0] ** 2 * y[1] - 2.5 * y[0], 1.5 * y[0] - y[0] ** 2 * y[1]])
    sol = jt.solve(f, [1.2, 1.5], [0, 1e9])
    np.testing.assert_allclose(sol.y_end, [1, 1.5], rtol=1e-6)
    assert attempts(sol) < 80


def test_an_oscillation_grows_from_below_an_atol_that_is_given():
    f = lambda t, y, _: (0.2 + 1j - abs(y) ** 2) * y
    assert abs(jt.solve(f, 1e-14 + 0j, [0, 400], atol=1e-6).y_end) == pytest.approx(np.sqrt(0.2), rel=1e-4)


def trough(decades):
    """It falls by so many decades until t = 1, and is back at t = 2."""
    return jt.solve(lambda t, y, r: r * (t - 1) * y, 1.0, [0.0, 2.0], 2 * decades * np.log(10))


@pytest.mark.core
def test_a_population_returns_from_any_trough_that_floats_can_hold():
    np.testing.assert_allclose([trough(x).y_end for x in (20, 160, 200, 280)], 1, rtol=1e-3)


def test_a_population_that_underflows_and_would_return_is_a_failure():
    for decades in (320, 1000, 1e5):
        assert trough(decades).status == jt.Status.UNDERFLOW
    assert "logarithm" in trough(400).message


def test_what_underflows_for_good_or_is_emptied_by_a_stop_is_no_failure():
    f = lambda t, y, _: jnp.stack([-1e3 * y[0], (t - 3) * y[1]])
    sol = jt.solve(f, [1.0, 1.0], [0, 50], stops=[2.0], at_stop=lambda i, t, y, _: y.at[1].set(0))
    assert sol.success and abs(sol.y_end).max() < 1e-9


def test_a_small_unit_in_a_large_array():
    units = np.where(np.arange(50) == 7, 1e-12, 1.0)
    rates = np.where(units < 1, 30.0, 1e-3)
    sol = jt.solve(lambda t, y, _: units * jnp.cos(rates * t), np.zeros(50), [0, 1])
    np.testing.assert_allclose(sol.y_end, units * np.sin(rates) / rates, rtol=1e-4)


def test_the_traces_that_a_growing_radical_leaves_are_not_chased():
    """A source feeds a radical that multiplies. Each product is made from the last, and is far smaller."""

    def f(t, y, _):
        made = 1e-2 * y[0] * y[:-1]
        return jnp.concatenate([(1e-12 + y[0] * (1 - y[0]))[None], made - y[1:]])

    sol = jt.solve(f, np.zeros(12), [0, 28], max_steps=300)
    exact = solve_ivp(lambda t, y: 1e-12 + y * (1 - y), [0, 28], [0.0], "DOP853", rtol=1e-11, atol=1e-26)
    assert sol.success and attempts(sol) < 100
    assert sol.y_end[0] == pytest.approx(exact.y[0, -1], rel=1e-4)
