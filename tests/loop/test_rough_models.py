"""Derivatives of models that are not smooth everywhere: switches, ties, and roots of zero."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from routes import ROUTES
from scipy.integrate import solve_ivp

import jaxtaylor as jt

both_routes = pytest.mark.parametrize("unused", ROUTES)


def switched(p, rtol=1e-6):
    """y decays at the rate p₀ down to the level p₂, and at the rate p₁ below it."""
    f = lambda t, y, p: -jnp.where(y > p[2], p[0], p[1]) * y
    event = jt.Event(lambda t, y, p: y - p[2], action=lambda t, y, p: y)
    return jt.solve(f, 3.0, [0, 3], p, events=event, rtol=rtol, atol=rtol * 1e-3).y_end


def switched_exactly(p):
    return p[2] * jnp.exp(-p[1] * (3 - jnp.log(3 / p[2]) / p[0]))


@both_routes
@pytest.mark.slow
def test_a_switch_in_f_that_an_event_declares(unused):
    gradient = jax.jit(jax.grad(switched))
    for p in np.random.default_rng(0).uniform([1, 0, 0.5] + [0] * unused, 2.5, (30, 3 + unused)):
        for rtol in (1e-6, 1e-10):
            np.testing.assert_allclose(gradient(p, rtol), jax.grad(switched_exactly)(p), atol=1e3 * rtol)


@pytest.mark.slow
def test_second_derivatives_across_such_a_switch():
    p = jnp.array([2.0, 0.3, 1.0])
    np.testing.assert_allclose(jax.hessian(switched)(p, 1e-9), jax.hessian(switched_exactly)(p), atol=1e-5)


@both_routes
@pytest.mark.slow
def test_independent_events_that_fire_together_keep_their_own_derivatives(unused):
    events = [jt.Event(lambda t, y, _, i=i: y[i] - 1, 1, lambda t, y, _, i=i: y.at[i].set(0)) for i in (0, 1)]

    def results(rates):
        sol = jt.solve(lambda t, y, _: rates[:2], jnp.zeros(2), [0, 1.5], events=events)
        return jnp.append(sol.y_end, sol.event_times[:2])

    found = jax.jacrev(results)(jnp.ones(2 + unused))[:, :2]
    np.testing.assert_allclose(found, np.vstack([1.5 * np.eye(2), -np.eye(2)]), atol=1e-8)


@pytest.mark.slow
def test_relaxation_jumps_with_an_interpolated_input():
    problem = jt.problems.vdpol()
    f = lambda t, y, p: jnp.interp(t, jnp.array([0.0, 9.0]), jnp.full(2, p)) * problem.f(t, y, None)
    slope = jax.grad(lambda p: jt.solve(f, problem.y0, problem.ts, p).y_end[0])(1.0)
    assert float(slope) == pytest.approx(problem.t1 * problem.reference[1], rel=3e-3)


@both_routes
@pytest.mark.slow
def test_roots_and_powers_of_states_that_start_at_zero(unused):
    def f(t, y, p):
        tank, drug, effect, speed = y
        hill = abs(drug) ** p[1] / (1 + abs(drug) ** p[1])
        drag = p[0] * jnp.linalg.norm(speed[None]) * speed
        return jnp.stack([1 - p[0] * jnp.sqrt(tank), -p[0] * drug, p[0] * (1 - hill) - effect, 1 - drag])

    def with_scipy(p):
        run = lambda y0: solve_ivp(jax.jit(f), (0, 1), y0, args=(p,), rtol=1e-11, atol=1e-13).y[:, -1]
        return run(run(np.zeros(4)) + np.eye(4)[1])

    dose = lambda i, t, y, p: y.at[1].add(1)
    end = lambda p: jt.solve(f, jnp.zeros(4), [0, 2], p, stops=[1.0], at_stop=dose).y_end
    p = np.array([0.8, 0.6] + [0] * unused)
    exact = [(with_scipy(p + step) - with_scipy(p - step)) / 2e-4 for step in 1e-4 * np.eye(len(p))[:2]]
    np.testing.assert_allclose(jax.jacrev(end)(p)[:, :2].T, exact, atol=1e-5)
