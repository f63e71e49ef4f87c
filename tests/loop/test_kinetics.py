"""Rate laws as chemists write them, beside SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxtaylor as jt


def attempts(sol):
    return int(sol.stats.steps + sol.stats.rejected)


def with_scipy(f, y0, end, p, **options):
    options = {"rtol": 1e-11, "atol": 1e-22} | options
    return solve_ivp(jax.jit(f), (0, end), y0, "LSODA", args=(p,), **options)


def differences(function, p):
    return (
        np.array([(function(p * (1 + h)) - function(p * (1 - h))) / 2e-4 for h in 1e-4 * np.eye(len(p))]).T
        / p
    )


# A + B ⇌ C, 2 C → D, and a poison that takes D and is absent. Rows are reactions.
ORDERS = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 2, 0, 0], [0, 0, 0, 1, 0.5]])
CHANGES = np.array([[-1.0, -1, 1, 0, 0], [1, 1, -1, 0, 0], [0, 0, -2, 1, 0], [0, 0, 0, -1, -1]])
RATES, START = np.array([1e6, 1e5, 3.0, 2.0]), np.array([1.0, 2, 0, 0, 0])


def mass_action(t, c, k, orders=ORDERS):
    return (k * jnp.prod(c**orders, axis=1)) @ CHANGES


@pytest.mark.core
def test_mass_action_by_powers_from_zero_and_with_an_absent_species():
    def end(k, orders):
        sol = jt.solve(lambda t, c, k: mass_action(t, c, k, orders), START, [0, 10], k)
        return sol.y_end[3], sol.stats.steps

    right = differences(lambda k: with_scipy(mass_action, START, 10, k).y[3, -1], RATES)
    slopes, steps = jax.grad(end, has_aux=True)(RATES, ORDERS)
    np.testing.assert_allclose(slopes * RATES, right * RATES, atol=1e-6)
    assert steps < 100


@pytest.mark.slow
def test_whole_powers_of_zero_have_their_second_derivatives():
    end = lambda y0, orders: jt.solve(lambda t, y, n: -(y**n).sum(), y0, [0, 1], orders).y_end
    # y' = -1 - y - y² is started from zero.
    exact = lambda y0: np.sqrt(3) / 2 * jnp.tan(jnp.arctan((2 * y0 + 1) / np.sqrt(3)) - np.sqrt(3) / 2) - 0.5
    assert jax.hessian(end)(0.0, jnp.arange(3.0)) == pytest.approx(float(jax.hessian(exact)(0.0)), rel=1e-4)


def inverted_hill(t, y, p):
    """The last species is absent, so K / y is infinite throughout."""
    on = 1 / (1 + (p[0] / y[:3:2]) ** p[1])
    return jnp.stack([1 - y[0], 1e6 * (on.sum() - y[1]), 0 * y[2]])


@pytest.mark.slow
def test_hill_terms_that_divide_by_a_concentration_of_zero():
    p, end = np.array([0.5, 2.0]), lambda p: jt.solve(inverted_hill, np.zeros(3), [0, 5], p)
    exact = lambda p: 1 / (1 + (p[0] / (1 - np.exp(-5))) ** p[1])
    assert attempts(end(p)) < 100
    np.testing.assert_allclose(jax.grad(lambda p: end(p).y_end[1])(p), jax.grad(exact)(p), rtol=1e-4)


def test_a_jacobian_that_is_not_finite_is_named():
    f = lambda t, y, _: jnp.stack([1e9 * (jnp.cos(t) - y[0]) * jnp.exp(0 * jnp.tanh(jnp.log(y[1]))), 0.0])
    with pytest.warns(jt.SolveWarning, match="Jacobian"):
        sol = jt.solve(f, [0.0, 0.0], [0, 1])
    assert sol.status == jt.Status.BAD_JACOBIAN and attempts(sol) < 3000


def branching(t, y, heat):
    """Fuel, three radicals that multiply in a cycle, and the temperature."""
    fuel, a, b, c, temperature = y
    start, branch = 1e-7 * fuel, 2e5 * jnp.exp(-6000 / temperature) * a * fuel
    second, third, stop = 4e4 * b * fuel, 9e4 * c * fuel, 100 * a
    burnt = start + branch + second + third
    return jnp.stack(
        [-burnt, start - branch + third - stop, 2 * branch - second, second - third, heat * stop]
    )


@pytest.mark.core
def test_ignition_delays_need_no_atol():
    hot = lambda t, y, _: y[0] - 0.5
    hot.terminal = True
    for temperature in (820.0, 900.0, 1100.0, 1600.0):
        y0 = np.array([1, 0, 0, 0, temperature])
        sol = jt.solve(branching, y0, [0, 100], 500.0, events=jt.Event(hot))
        assert sol.t_end == pytest.approx(with_scipy(branching, y0, 100, 500.0, events=hot).t[-1], rel=1e-5)
        assert attempts(sol) < 150


def test_photolysis_through_a_hundred_dawns():
    def f(t, y, _):
        height = jnp.sin(2 * np.pi * t / 86400)
        return jnp.where(height > 0, jnp.exp(-0.4 / jnp.where(height > 0, height, 1)), 0) / 86400

    day = solve_ivp(lambda t, y: [f(t, y, None)], (0, 43200), [0], rtol=1e-10, atol=1e-12).y[0, -1]
    sol = jt.solve(f, 0.0, [0, 100 * 86400])
    assert sol.success and sol.y_end == pytest.approx(100 * day, rel=1e-4)
