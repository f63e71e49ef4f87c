"""The default's explicit steps, and its changes between them and implicit ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet
from scipy.special import expit, logit

import jaxtaylor as jt
from jaxtaylor.methods.runge_kutta import explicit_step

SIZE = 12
SPEEDS = np.linspace(1, 2, SIZE // 2)


def attempts(sol):
    return int(sol.stats.steps + sol.stats.rejected)


def linear(t, y, matrix):
    return matrix @ y


def springs(t, y, _):
    return jnp.stack([y[1], -(SPEEDS**2) * y[0]])


def test_the_step_has_order_eight_and_its_defect_bounds_the_interpolant():
    def errors(h):
        step = explicit_step(
            lambda t, y: 1 + y * y, jnp.full((1, 1), np.tan(0.3)), jnp.array(h), 7, jnp.matmul
        )
        thetas = np.linspace(0, 1, 21)
        within = np.polyval(np.ravel(step.old)[::-1], thetas) - np.tan(0.3 + thetas * h)
        return abs(step.c[0].item() - np.tan(0.3 + h)), abs(within).max(), abs(step.defect.item())

    long, short = np.array(errors(0.2)), np.array(errors(0.1))
    assert (long / short > [2**8.5, 2**7.5, 2**7.5]).all()
    assert 3 * short[1] < short[2] < 30 * short[1]


@given(st.integers(0, 10_000), st.sampled_from([0.0, 2.0, 5.0]), st.sampled_from([1e-3, 1e-6, 1e-9]))
def test_linear_systems_meet_the_tolerance_whether_stiff_or_not(seed, decades, rtol):
    random = np.random.default_rng(seed)
    turning, basis = random.normal(size=(SIZE, SIZE)) / 4, np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
    matrix = turning - turning.T - basis * 10 ** random.uniform(-1, decades, SIZE) @ basis.T
    y0, ts = random.normal(size=SIZE), np.append(0, np.sort(random.uniform(0, 5, 20)))
    sol = jt.solve(linear, y0, ts, matrix, rtol=rtol)
    np.testing.assert_allclose(sol.ys, [expm(t * matrix) @ y0 for t in ts], atol=2 * rtol * abs(y0).max())
    assert attempts(sol) < 50 * rtol**-0.125
    assert decades > 0 or sol.stats.factorizations < attempts(sol) / 4


def test_it_goes_implicit_while_stiff_and_returns():
    """The solution is the same whatever the rate, which is high only around t = 30."""

    def f(t, y, height):
        rate, phases = 0.1 + height * jnp.exp(-jnp.square(t - 30)), t * np.linspace(1, 2, SIZE)
        return -rate * (y - jnp.sin(phases)) + np.linspace(1, 2, SIZE) * jnp.cos(phases)

    ts = np.linspace(0, 200, 401)
    calm, stiff = (jt.solve(f, np.zeros(SIZE), ts, height, atol=1e-7) for height in (0.0, 1e6))
    np.testing.assert_allclose(stiff.ys, np.sin(np.outer(ts, np.linspace(1, 2, SIZE))), atol=3e-6)
    assert attempts(stiff) < 1.3 * attempts(calm)
    assert calm.stats.factorizations < stiff.stats.factorizations < attempts(stiff) / 3


def test_dear_implicit_steps_get_time_to_grow():
    """Explicit steps alone would take some 3,000."""
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 300)))[0]
    rates = np.linspace(0.1, 2e3, 300)
    sol = jt.solve(linear, basis[:, 0], [0.0, 10.0], -basis * rates @ basis.T)
    np.testing.assert_allclose(sol.y_end, basis[:, 0] / np.e, atol=1e-6)
    assert attempts(sol) < 150


def test_a_first_step_that_overflows_is_taken_again():
    sol = jt.solve(lambda t, y, _: -(y**3), np.full(SIZE, 10.0), [0.0, 1e3], dt0=1e3)
    np.testing.assert_allclose(sol.y_end, (0.01 + 2e3) ** -0.5, rtol=1e-5)


def test_a_named_method_takes_no_explicit_steps():
    sol = jt.solve(linear, np.ones(SIZE), [0.0, 1.0], -np.eye(SIZE), method=jt.PadeAIT(9))
    assert sol.stats.factorizations == attempts(sol)


@pytest.mark.parametrize("seed", [1e-12, 1e-60])
def test_a_seed_among_slow_components_is_followed(seed):
    f = lambda t, y, _: jnp.append(y[0] * (1 - y[0]), -1e-3 * y[1:])
    ts = np.append(0, -np.log(seed) + np.linspace(-3, 3, 5))
    sol = jt.solve(f, np.append(seed, np.ones(SIZE)), ts)
    np.testing.assert_allclose(sol.ys[:, 0], expit(logit(seed) + ts), rtol=1e-3)


def test_a_tiny_departure_from_an_unstable_rest_is_followed():
    f = lambda t, y, _: jnp.append((y[0] - 1) * (2 - y[0]), -1e-3 * y[1:])
    y0, ts = np.append(1 + 2.0**-33, np.ones(SIZE)), np.array([0.0, 21, 23, 25])
    np.testing.assert_allclose(jt.solve(f, y0, ts).ys[:, 0], 1 + expit(logit(2.0**-33) + ts), rtol=1e-3)


def test_a_component_that_is_only_rounding_does_not_hold_explicit_steps_back():
    f = lambda t, y, _: jnp.append(y[1] * 3.3 / 7 - y[1] / 7 * 3.3 - y[0], -y[1:])
    sol = jt.solve(f, np.append(np.sin(np.pi), np.ones(SIZE)), [0, 5], max_steps=300)
    np.testing.assert_allclose(sol.ys[-1, 1:], np.exp(-5), rtol=1e-6)


def test_an_oscillation_leaves_its_unstable_rest():
    matrix, y0 = np.kron(np.eye(SIZE // 2), [[0.5, 1], [-1, 0.5]]), np.full(SIZE, 1 + 2.0**-30)
    sol = jt.solve(lambda t, y, a: a @ (y - 1), y0, [0.0, 40.0], matrix)
    np.testing.assert_allclose(sol.y_end, 1 + expm(40 * matrix) @ (y0 - 1), atol=1e-3)


def test_events_and_dense_output_read_the_explicit_steps():
    y0, ts = np.stack([np.ones(SIZE // 2), np.zeros(SIZE // 2)]), np.linspace(0, 1.5, 50)
    sol = jt.solve(springs, y0, [0.0, 9.0], events=jt.Event(lambda t, y, _: y[0, 0]), dense=True, rtol=1e-8)
    assert sol.stats.factorizations == 0
    np.testing.assert_allclose(sol.t_end, np.pi / 2, rtol=1e-8)
    np.testing.assert_allclose(sol.evaluate(ts)[:, 0], np.cos(np.outer(ts, SPEEDS)), atol=1e-8)


def test_a_backward_sweep_passes_through_both_kinds_of_step():
    random = np.random.default_rng(1)
    basis = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0]
    matrix, y0 = -basis * np.geomspace(0.1, 1e3, SIZE) @ basis.T, random.normal(size=SIZE)

    def loss(matrix):
        sol = jt.solve(linear, y0, [0.0, 1e-3, 2.0], matrix, rtol=1e-7)
        return sol.ys.sum(), sol

    gradient, sol = jax.jit(jax.grad(loss, has_aux=True))(matrix)
    exact = sum(t * expm_frechet(t * matrix.T, np.outer(np.ones(SIZE), y0))[1] for t in (1e-3, 2.0))
    np.testing.assert_allclose(gradient, exact, atol=1e-6 * abs(exact).max())
    assert 0 < sol.stats.factorizations < attempts(sol) - 5


@pytest.mark.slow
@pytest.mark.parametrize("path", ["cpu", "lockstep", "threads"], indirect=True)
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_each_member_of_a_batch_takes_its_own_kind_with_a_switch_and_derivatives(path, mode):
    def f(t, y, p, xp=jnp):
        return p[0] * (xp.roll(y, 1) - y) - y**3 + xp.where(t < p[1], p[2:], 0)

    def theirs(p):
        y = np.linspace(0, 1, SIZE)
        for span in ([0, p[1] - 1e-13], [p[1], 2]):
            y = solve_ivp(f, span, y, "LSODA", args=(p, np), rtol=1e-12, atol=1e-13).y[:, -1]
        return y[0]

    ours = lambda p: jt.solve(f, np.linspace(0, 1, SIZE), [0.0, 2.0], p, rtol=1e-8).y_end[0]
    members = np.array([[rate, 0.7, *np.linspace(1, 2, SIZE)] for rate in (0.5, 3e3)])
    nudges = 1e-4 * np.eye(SIZE + 2)[:3]
    expected = [[(theirs(p + d) - theirs(p - d)) / 2e-4 for d in nudges] for p in members]
    np.testing.assert_allclose(jax.jit(jax.vmap(mode(ours)))(members)[:, :3], expected, rtol=1e-4, atol=1e-7)
