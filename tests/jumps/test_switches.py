"""Switches in f are found, landed on and differentiated, with nothing declared."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import jaxtaylor as jt


def attempts(sol):
    return int(sol.stats.steps + sol.stats.rejected)


def infused(t, y, p):
    start, length, rate = p
    on = jnp.where((t % 24 >= start) & (t % 24 < start + length), 1.0, 0.0)
    return [on - rate * y[0], on]


@pytest.mark.core
@given(st.floats(0, 20), st.sampled_from([4, 0.5, 1e-6]), st.sampled_from([0.04, 0.1]))
@pytest.mark.slow
def test_every_daily_infusion_is_given(start, length, rate):
    sol = jt.solve(infused, [0.0, 0.0], [0.0, 168.0], (start, float(length), rate))
    left = -np.expm1(-rate * length) / rate * np.exp(-rate * (168 - 24 * np.arange(7) - start - length)).sum()
    np.testing.assert_allclose(sol.y_end, [left, 7 * length], rtol=1e-5)
    assert attempts(sol) < 300


@pytest.mark.slow
def test_infusions_in_float32_and_backward_in_time():
    sol = jt.solve(infused, np.float32([0, 28]), np.float32([168, 0]), (4.0, 4.0, 0.0), dtype=np.float32)
    np.testing.assert_allclose(sol.y_end, [-28, 0], atol=1e-3)


def scanned_doses(x, a):
    add = lambda total, start: (total + ((x > start) & (x < start + 1e-3)), None)
    return lax.scan(add, 0.0, a + jnp.arange(3.0))[0]


# Each is a function of x and a, with its integral over x from 0 to 10 as a function of a, near a = 2.3.
KINDS = {
    "narrow window": (lambda x, a: jnp.where((x - a) ** 2 < 1e-12, 1e6 * x, 0), lambda a: 2 * a),
    "narrow hat": (lambda x, a: 1e4 * x * jnp.maximum(0, 1 - 1e4 * abs(x - a)), lambda a: a),
    "floor": (lambda x, a: jnp.floor(x / a), lambda a: 40 - 10 * a),
    "ceil and round": (lambda x, a: jnp.ceil(x / a) - jnp.round(x / a), lambda a: 10 - 2 * a),
    "quotient and remainder": (
        lambda x, a: x // a + x % a,
        lambda a: 40 - 10 * a + 2 * a**2 + (10 - 4 * a) ** 2 / 2,
    ),
    "sign": (lambda x, a: jnp.sign(x - a), lambda a: 10 - 2 * a),
    "heaviside": (lambda x, a: jnp.heaviside(x - a, 0.5), lambda a: 10 - a),
    "copysign and signbit": (
        lambda x, a: jnp.copysign(2.0, x - a) + jnp.signbit(a - x),
        lambda a: 30 - 5 * a,
    ),
    "angle": (lambda x, a: jnp.arctan2(a - x, -1.0) + jnp.arctan(a - x), lambda a: np.pi * (2 * a - 10)),
    "median": (lambda x, a: jnp.median(jnp.stack([x, a, 1.0])), lambda a: 0.5 + 10 * a - a**2 / 2),
    "second largest": (lambda x, a: lax.top_k(jnp.stack([x, a, 0.0]), 2)[0][1], lambda a: 10 * a - a**2 / 2),
    "running maximum": (lambda x, a: lax.cummax(jnp.stack([a, x]))[1], lambda a: 50 + a**2 / 2),
    "root of a square": (lambda x, a: jnp.sqrt((x - a) ** 2), lambda a: (a**2 + (10 - a) ** 2) / 2),
    "hard tanh": (lambda x, a: jax.nn.hard_tanh(x - a), lambda a: 10 - 2 * a),
    "relu": (lambda x, a: jax.nn.relu(x - a), lambda a: (10 - a) ** 2 / 2),
    "clamp": (lambda x, a: lax.clamp(1.0, x, a), lambda a: 0.5 + 10 * a - a**2 / 2),
    "table": (lambda x, a: jnp.array([1.0, 5, 2, 0, 0])[(x / a).astype(int)], lambda a: 8 * a),
    "searchsorted": (lambda x, a: 1.0 * jnp.searchsorted(jnp.array([1, a, a, 7]), x), lambda a: 32 - 2 * a),
    "two tables": (
        lambda x, a: 1.0 * jax.vmap(jnp.searchsorted, (0, None))(jnp.array([[1, a], [a, 7]]), x).sum(),
        lambda a: 32 - 2 * a,
    ),
    "nearest": (lambda x, a: 1.0 * jnp.argmin(abs(jnp.array([0, a, 8]) - x)), lambda a: 16 - a),
    "largest": (lambda x, a: jnp.stack([x, a, 1.0]).max(), lambda a: 50 + a**2 / 2),
    "nested branches": (
        lambda x, a: lax.cond(x > 1, lambda: jnp.where(x < a, 3.0, 0), lambda: 1.0),
        lambda a: 3 * a - 2,
    ),
    "loop": (lambda x, a: 1e3 * x * scanned_doses(x, a), lambda a: 3 * a + 3 + 1.5e-3),
    "branch that ends": (
        lambda x, a: jnp.where(x < a, 1 + jnp.sqrt(jnp.maximum(a - x, 0)) ** 5, 0),
        lambda a: a + a**3.5 / 3.5,
    ),
}


def integrals(a, by_state, names=tuple(KINDS)):
    """One solve for all kinds. The argument is the time, or a state that keeps it."""

    def f(t, y, a):
        return jnp.stack(
            [1.0, *(KINDS[name][0](y[0] if by_state else t, a + 1e-2 * i) for i, name in enumerate(names))]
        )

    return jt.solve(f, jnp.zeros(len(names) + 1), [0.0, 10.0], a, rtol=1e-8, atol=1e-9).y_end[1:]


def exactly(a, names=tuple(KINDS)):
    return jnp.stack([KINDS[name][1](a + 1e-2 * i) for i, name in enumerate(names)])


@pytest.mark.parametrize(
    "by_state",
    [pytest.param(False, marks=pytest.mark.core), True],
    ids=["time", "state"],
)
@pytest.mark.slow
def test_every_kind_of_switch_in_value_and_derivative(by_state):
    found = jax.jvp(lambda a: integrals(a, by_state), (2.3,), (1.0,))
    np.testing.assert_allclose(found, jax.jvp(exactly, (2.3,), (1.0,)), rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_second_derivatives_across_jumps_and_kinks():
    names = ("relu", "quotient and remainder", "largest", "narrow hat")
    found = jax.jacfwd(jax.jacfwd(lambda a: integrals(a, True, names)))(2.3)
    np.testing.assert_allclose(found, jax.jacfwd(jax.jacfwd(lambda a: exactly(a, names)))(2.3), atol=1e-4)


def test_the_time_of_a_switch_a_threshold_and_two_switches_at_one_stop():
    def end(p):
        off, level, first, second = p

        def f(t, y, _):
            given = jnp.where(t < first, 3.0, 0) + jnp.where(t >= second, 1.0, 0)
            return [jnp.where(t < off, -0.3 * y[0], 0), jnp.where(y[1] < level, 2.0, 0.5), given]

        return jt.solve(f, [2.0, 0, 0], [0.0, 10.0], stops=p[2:]).y_end

    exact = [[-0.6 * np.exp(-1.2), 0, 0, 0], [0, 0.75, 0, 0], [0, 0, 3, -1]]
    np.testing.assert_allclose(jax.jacrev(end)(jnp.array([4.0, 1, 2, 2])), exact, atol=1e-6)


@pytest.mark.slow
def test_the_jacobian_in_the_daily_values_of_an_input():
    f = lambda t, y, u: u[jnp.minimum(t.astype(int), 364)] - 0.01 * y
    end = lambda u: jt.solve(f, 0.0, [0.0, 365.0], u).y_end
    right = np.diff(np.exp(-0.01 * (365 - np.arange(366.0)))) / 0.01
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(mode(end)(jnp.ones(365)), right, rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_in_the_values_of_an_interpolated_input_and_in_its_delay():
    knots, k = np.linspace(0, 100, 100), 0.01

    def end(u, delay):
        return jt.solve(lambda t, y, u: (t > delay) * jnp.interp(t, knots, u) - k * y, 0.0, [0, 100], u).y_end

    # The integral of each inner hat function against exp(-k (100 - t)).
    right = np.exp(-k * (100 - knots)) * 2 * (np.cosh(k * knots[1]) - 1) / (k**2 * knots[1])
    in_values, in_delay = jax.grad(end, (0, 1))(jnp.ones(100), 0.5)
    np.testing.assert_allclose(in_values[2:-1], right[2:-1], rtol=1e-5)
    assert in_delay == pytest.approx(-np.exp(-k * 99.5), rel=1e-5)


def test_the_program_does_not_grow_with_the_knots():
    solve = lambda knots, u: jt.solve(lambda t, y, _: jnp.interp(t, knots, u), 0.0, [0, 1]).y_end
    few, many = (len(jax.jit(solve).lower(*np.ones((2, n))).as_text().splitlines()) for n in (10, 10_000))
    assert many < 1.05 * few


@pytest.mark.slow
def test_a_state_that_rests_on_its_threshold_does_not_chatter():
    f = lambda t, y, _: [
        -1e3 * jnp.maximum(y[0], 0),
        -jnp.sqrt(jnp.maximum(y[1], 0)),
        jnp.where(y[2] > 0, -1.0, 0),
    ]
    sol = jt.solve(f, [1.0, 1.0, 1.0], [0.0, 1e3])
    np.testing.assert_allclose(sol.y_end, 0, atol=1e-8)
    assert attempts(sol) < 200


def test_a_thousand_brief_windows_of_a_sine():
    sol = jt.solve(lambda t, y, _: jnp.where(jnp.sin(2 * np.pi * t) > 0.999, 1.0, 0), 0.0, [0.0, 1000.0])
    assert sol.y_end == pytest.approx(1000 * np.arccos(0.999) / np.pi, rel=1e-9)
    assert attempts(sol) < 5000


def test_a_threshold_is_crossed_by_less_than_the_tolerance():
    sol = jt.solve(lambda t, y, _: [1e-5, 1.0 * (y[0] > 300)], [300 - 1e-4, 0], [0.0, 30.0])
    assert sol.y_end[1] == pytest.approx(20, rel=1e-4)


@pytest.mark.slow
def test_a_crowd_of_jumps_is_followed_and_a_crowd_of_kinks_is_let_go():
    levels = np.linspace(1, 2, 200)

    def end(shift, after):
        f = lambda t, y, _: jnp.where(y < levels + shift, 2.0, after + 0.1 * (y - levels - shift))
        sol = jt.solve(f, jnp.zeros(200), [0.0, 3.0], rtol=1e-4, atol=1e-4)
        return sol.y_end.sum(), sol.stats.steps

    def exact(shift, after):
        return (levels + shift + 10 * after * jnp.expm1(0.1 * (3 - (levels + shift) / 2))).sum()

    slope = jax.jit(jax.grad(end, has_aux=True))
    (jumps, many), (kinks, few) = slope(0.0, 0.5), slope(0.0, 2.0)
    np.testing.assert_allclose([jumps, kinks], [jax.grad(exact)(0.0, x) for x in (0.5, 2.0)], rtol=1e-2)
    assert many >= 200 and few < 100


def test_a_staircase_too_fine_to_follow_is_a_failure():
    with pytest.warns(jt.SolveWarning, match="very fine stairs"):
        assert not jt.solve(lambda t, y, _: jnp.round(t, 8), 0.0, [0.0, 10.0]).success


@pytest.mark.slow
def test_an_algebraic_variable_that_jumps():
    def end(off):
        f = lambda t, y, _: [y[1], jnp.where(y[0] < off, 2.0, 0.5) - y[1]]
        return jt.solve(f, [0.0, 0.0], [0.0, 3.0], mass=[1, 0]).y_end

    np.testing.assert_allclose(jax.jvp(end, (1.0,), (1.0,)), [[2.25, 0.5], [0.75, 0]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.AET(4), jt.IT(4)], ids=repr)
def test_other_methods_find_switches_too(method):
    sol = jt.solve(infused, [0.0, 0.0], [0.0, 168.0], (4.0, 0.01, 0.04), method=method)
    assert sol.y_end[1] == pytest.approx(0.07, rel=1e-6)


@pytest.mark.cpu_only
def test_a_large_model_with_switches_and_divisors_is_still_one_kernel(monkeypatch):
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "1")
    solve = lambda y0: jt.solve(lambda t, y, _: -jnp.where(y > 0.5, y, 0) / (1 + y), y0, [0, 1]).y_end
    assert "xla_cpu_small_call" in jax.jit(solve).lower(jnp.ones(500)).as_text()


def test_a_brief_input_at_the_start_of_a_long_span():
    f = lambda t, y, _: jnp.where((t > 1e-9) & (t < 2e-9), 1e9, 0.0)
    assert jt.solve(f, 0.0, [0.0, 1e9]).y_end == pytest.approx(1)
