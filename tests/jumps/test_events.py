"""Events that end a solve or change its state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from routes import ROUTES

import jaxtaylor as jt

LANDING = np.sqrt(20 / 9.81)


def fall(t, y, p):
    return y[1], -p[0]


def height(t, y, p):
    return y[0] - p[2]


def bounce(t, y, p):
    return y[0], -p[1] * y[1]


@pytest.mark.slow
def test_an_event_ends_the_solve_as_a_success():
    drop = lambda g: jt.solve(fall, (10, 0), [0, 1, 2], (g, 0.0, 0.0), events=jt.Event(height))
    sol = drop(9.81)
    assert sol.success
    assert sol.status == jt.Status.EVENT
    np.testing.assert_allclose([sol.t_end, sol.event_times[0], -sol.y_end[1] / 9.81], LANDING, rtol=1e-12)
    np.testing.assert_allclose(sol.ys[0], [10, 10 - 9.81 / 2, np.nan])
    assert jax.grad(lambda g: drop(g).t_end)(9.81) == pytest.approx(-LANDING / 2 / 9.81, rel=1e-9)
    assert jax.hessian(lambda g: drop(g).t_end)(9.81) == pytest.approx(0.75 * LANDING / 9.81**2, rel=1e-8)


def bouncing(p, end, **options):
    return jt.solve(
        fall, (10.0 + p[2], 0.0), [0.0, end], p, events=jt.Event(height, action=bounce), **options
    )


def bounce_times(p, count):
    return jnp.sqrt(20 / p[0]) * (2 * jnp.cumsum(p[1] ** jnp.arange(count)) - 1)


def test_a_ball_bounces_on_in_both_directions_of_time():
    p = jnp.array([9.81, 0.8, 0.0])
    for sign in (1, -1):
        sol = bouncing(p, sign * 8.0)
        assert sol.status == jt.Status.SUCCESS
        assert sol.event_count == 4
        np.testing.assert_allclose(sol.event_times[:5], [*sign * bounce_times(p, 4), np.nan], rtol=1e-10)
        np.testing.assert_array_equal(sol.event_indices[:5], [0, 0, 0, 0, -1])


@given(st.sampled_from([0.0, 1e-3, 0.1, 0.5, 0.8, 0.95]), st.sampled_from([0.0, 1.0, -1e3]))
def test_endless_bounces_end_in_a_status(restitution, floor):
    with pytest.warns(jt.SolveWarning, match="pile up"):
        sol = bouncing(jnp.array([9.81, restitution, floor]), 100.0)
    assert sol.t_end == pytest.approx(LANDING * (1 + restitution) / (1 - restitution), rel=1e-4)
    assert np.isnan(sol.ys[0][-1])
    assert sol.stats.steps < 2000


@pytest.mark.core
def test_no_ball_falls_through_the_floor():
    drop = lambda e: jt.solve(fall, (10, 0), [0, 100], (9.81, e, 0.0), events=jt.Event(height, -1, bounce))
    restitutions = np.append(np.linspace(0, 0.9, 200), np.logspace(-12, -2, 50))
    assert (jax.vmap(drop)(restitutions).status == jt.Status.ENDLESS_EVENTS).all()


@pytest.mark.parametrize("unused", ROUTES)
@pytest.mark.slow
def test_everything_after_an_event_is_differentiable(unused):
    def solved(p):
        sol = bouncing(p, 5.0)
        return jnp.stack([sol.event_times[1], sol.ys[0][-1]])

    def exact(p):
        time = bounce_times(p, 2)[1]
        return jnp.stack(
            [time, p[2] + p[1] ** 2 * jnp.sqrt(20 * p[0]) * (5 - time) - p[0] / 2 * (5 - time) ** 2]
        )

    p = jnp.array([9.81, 0.8, 0.5] + [0.0] * unused)
    np.testing.assert_allclose(jax.jit(jax.jacrev(solved))(p), jax.jacrev(exact)(p), rtol=1e-7, atol=1e-8)


@given(st.floats(0.1, 50), st.floats(1e-5, 1), st.sampled_from([100.0, 1e5]))
def test_the_first_of_two_zeros_in_one_step_is_found(first, gap, end):
    event = jt.Event(lambda t, y, zeros: (t - zeros[0]) * (t - zeros[1]))
    sol = jt.solve(lambda t, y, _: 1.0, 0.0, [0.0, end], (first, first + gap), events=event)
    assert sol.t_end == pytest.approx(first, rel=1e-9)


def test_directions_and_a_condition_faster_than_the_state():
    wave, keep = lambda t, y, _: jnp.sin(10 * t), lambda t, y, _: y
    events = [jt.Event(wave, 1, keep), jt.Event(wave, -1, keep), jt.Event(lambda t, y, _: y - 9.9)]
    sol = jt.solve(lambda t, y, _: 1.0, 0.0, [0, 1000], events=events, max_events=20)
    assert sol.event_count == 32
    assert sol.t_end == pytest.approx(9.9)
    np.testing.assert_allclose(sol.event_times, np.pi / 10 * np.arange(1, 21), rtol=1e-12)
    np.testing.assert_array_equal(sol.event_indices, [1, 0] * 10)


def test_simultaneous_events_and_a_stop_all_act():
    noon = lambda t, y, _: t - 1
    events = [jt.Event(noon, action=lambda t, y, _: y + 1), jt.Event(noon, action=lambda t, y, _: 2 * y)]
    sol = jt.solve(
        lambda t, y, _: 0.0, 0.0, [0, 1, 2], events=events, stops=[1], at_stop=lambda i, t, y, _: y + 10
    )
    np.testing.assert_allclose(sol.ys, [0, 12, 12])
    assert sol.event_count == 2


@pytest.mark.parametrize("options", [{}, {"steps": 200}, {"method": jt.AET(6)}], ids=repr)
@pytest.mark.slow
def test_a_neuron_that_fires_and_resets_in_a_batch(options):
    spike = jt.Event(lambda t, v, _: v - 1, 1, lambda t, v, _: 0.0)
    solve = lambda drive: jt.solve(
        lambda t, v, drive: drive - v, 0.0, [0, 10], drive, events=spike, **options
    )
    drives = np.array([0.5, 1.5, 3.0])
    sols = jax.vmap(solve)(drives)
    periods = np.log(drives[1:] / (drives[1:] - 1))
    np.testing.assert_array_equal(sols.event_count, [0, *(10 // periods)])
    np.testing.assert_allclose(sols.event_times[1:, 5], 6 * periods, rtol=1e-5)


def test_a_discontinuous_condition():
    sol = jt.solve(
        lambda t, y, _: -y, 1.0, [0, 5], events=jt.Event(lambda t, y, _: jnp.where(y < 0.5, -1.0, 1.0))
    )
    assert sol.t_end == pytest.approx(np.log(2), rel=1e-6)


def test_a_condition_that_a_switch_makes_jump_fires_each_time():
    daily = jt.Event(lambda t, given, _: jnp.floor(t / 24) - given - 0.5, 1, lambda t, given, _: given + 1)
    sol = jt.solve(lambda t, y, _: 0.0, 0.0, [0.0, 250.0], events=daily)
    np.testing.assert_allclose(sol.event_times[: sol.event_count], 24 * np.arange(1, 11))
