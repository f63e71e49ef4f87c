"""Steady states against closed forms. Many models share one compiled program, by a switch in f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxtaylor as jt
from jaxtaylor import Status
from jaxtaylor.calls.steady_inputs import switching_times


def robertson(t, a, b, c):
    return 1e4 * b * c - 0.04 * a, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2


MODELS = {
    "exchange": lambda t, a, b, c: (b - 3 * a, 3 * a - b, 0),
    "binding": lambda t, a, b, c: (c - a * b, c - a * b, a * b - c),
    "slow after fast": lambda t, a, b, c: (1e6 * (1 - a), 1e-12 * (2 - b), 0),
    "leak": lambda t, a, b, c: (1e4 * (b - a), 1e4 * (a - b) - 1e-6 * b, 1e-6 * b),
    "logistic": lambda t, a, b, c: (a * (1 - a), 0, 0),
    "two wells": lambda t, a, b, c: (a - a**3, -b, 0),
    "threshold": lambda t, a, b, c: (a * (a - 0.5) * (1 - a), 0, 0),
    "square": lambda t, a, b, c: (-(a**2), a**2, 0),
    "cube": lambda t, a, b, c: (-(a**3), 0, 0),
    "robertson": robertson,
    "epidemic": lambda t, s, i, r: (-2 * s * i, 2 * s * i - i, i),
    "ringing": lambda t, a, b, c: (b, 1 - a - 0.004 * b, 0),
    "late input": lambda t, a, b, c: (jnp.where(t > 1e4, 2, 1) - a, 0, 0),
    "dust": lambda t, a, b, c: (1 - a, 0.1 * a + 0.2 * a - 0.3 * a - b, 0),
    "far limit": lambda t, a, b, c: (1 - 1e-15 * a, 0, 0),
    "spring": lambda t, a, b, c: (b, -a, 0),
    "van der pol": lambda t, a, b, c: (b, 100 * (1 - a**2) * b - a, 0),
    "forced": lambda t, a, b, c: (jnp.sin(t) - a, 0, 0),
    "lorenz": lambda t, a, b, c: (10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c),
    "inflow": lambda t, a, b, c: (1 + b - a, a - b, 0),
    "tally": lambda t, a, b, c: (0.7 * b - 0.3 * a, 0.1 * a + 0.2 * a - 0.7 * b, a),
    "creep": lambda t, a, b, c: (-a, 1e-20, 0),
    "logarithm": lambda t, a, b, c: (jnp.exp(-a), 0, 0),
    "growth": lambda t, a, b, c: (a, 0, 0),
    "explosion": lambda t, a, b, c: (a**2, 0, 0),
}


def chosen(t, y, args):
    index, pace, unit = args
    branches = [lambda t, y, f=f: jnp.array(f(t, *y), float) for f in MODELS.values()]
    return pace * unit * jax.lax.switch(index, branches, pace * t, y / unit)


@jax.jit
def _settle(index, y0, pace, unit):
    return jt.steady_state(chosen, unit * y0, (index, pace, unit))


def settle(name, y0, pace=1.0, unit=1.0):
    return _settle(list(MODELS).index(name), np.array(y0, float), float(pace), float(unit))


SURVIVORS = brentq(lambda s: s - np.exp(-2 * (1 - s)), 0.01, 0.5)
SETTLING = [
    ("exchange", [1, 0, 7], [0.25, 0.75, 7]),
    ("exchange", [0.25, 0.75, 0], [0.25, 0.75, 0]),
    ("exchange", [0, 0, 0], [0, 0, 0]),
    ("binding", [2, 2, 0], [1, 1, 1]),
    ("slow after fast", [0, 1, 0], [1, 2, 0]),
    ("leak", [1, 0, 0], [0, 0, 1]),
    ("logistic", [1e-30, 0, 1], [1, 0, 1]),
    ("two wells", [1e-20, 1, 0], [1, 0, 0]),
    ("two wells", [-1e-20, 1, 0], [-1, 0, 0]),
    ("threshold", [0.5 + 1e-12, 0, 0], [1, 0, 0]),
    ("threshold", [0.5 - 1e-12, 0, 0], [0, 0, 0]),
    ("square", [1, 0, 0], [0, 1, 0]),
    ("cube", [1, 0, 0], [0, 0, 0]),
    ("robertson", [1, 0, 0], [0, 0, 1]),
    ("epidemic", [1, 1e-15, 0], [SURVIVORS, 0, 1 - SURVIVORS]),
    ("ringing", [0, 0, 0], [1, 0, 0]),
    ("late input", [1, 0, 0], [2, 0, 0]),
    ("dust", [2, 0, 0], [1, 0, 0]),
    ("far limit", [0, 0, 0], [1e15, 0, 0]),
]


@pytest.mark.parametrize(("name", "y0", "expected"), SETTLING)
@pytest.mark.parametrize(("pace", "unit"), [(1, 1), (1e-9, 1e12), (1e12, 1e-15)])
def test_the_flow_is_followed_to_its_end_in_any_units(name, y0, expected, pace, unit):
    sol = settle(name, y0, pace, unit)
    assert sol.status == Status.SUCCESS
    np.testing.assert_allclose(sol.y_end / unit, expected, rtol=5e-6, atol=1e-8)
    assert sol.stats.steps < (30_000 if name == "ringing" else 1500)


@given(st.lists(st.floats(1e-3, 1e3), min_size=3, max_size=3))
def test_binding_keeps_both_totals(y0):
    a, b, c = np.array(settle("binding", y0).y_end)
    np.testing.assert_allclose([a + c, b + c, a * b], [y0[0] + y0[2], y0[1] + y0[2], c], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "y0", "status"),
    [
        ("spring", [1, 0, 0], Status.OSCILLATING),
        ("van der pol", [1e-10, 0, 0], Status.OSCILLATING),
        ("forced", [0, 0, 0], Status.OSCILLATING),
        ("lorenz", [1, 1, 1], Status.OSCILLATING),
        ("inflow", [0, 0, 0], Status.DRIFTING),
        ("inflow", [1e6, 0, 0], Status.DRIFTING),
        ("tally", [1, 0, 0], Status.DRIFTING),
        ("creep", [1, 1, 0], Status.DRIFTING),
        ("logarithm", [0, 0, 0], Status.DRIFTING),
        ("growth", [1, 0, 0], Status.BLOW_UP),
        ("explosion", [1e-12, 0, 0], Status.BLOW_UP),
        ("logistic", [0, 0, 0], Status.UNSTABLE),
        ("spring", [0, 0, 0], Status.UNSTABLE),
        ("two wells", [0, 1, 0], Status.UNSTABLE),
        ("exchange", [np.nan, 0, 0], Status.BAD_INITIAL_STATE),
    ],
)
def test_a_flow_that_never_settles_ends_soon_and_says_why(name, y0, status):
    sol = settle(name, y0)
    assert sol.status == status and not sol.success
    assert sol.stats.steps < 40_000


def pool(p):
    """y[0] + p[1] y[1] is conserved, and the start is steady where p[0] = 1."""
    flux = lambda y: p[0] * y[0] - y[1]
    return jt.steady_state(lambda t, y, _: [-p[1] * flux(y), flux(y)], jnp.array([p[2], 1.0])).y_end[1]


def pool_exactly(p):
    return p[0] * (p[2] + p[1]) / (1 + p[0] * p[1])


@pytest.mark.core
@pytest.mark.slow
def test_gradients_see_a_total_that_depends_on_the_parameters_even_from_rest():
    points = jnp.array([[3.0, 2.0, 0.5], [1.0, 2.0, 1.0], [-3.0, 2.0, 0.5]])
    found = jax.jit(jax.vmap(jax.grad(pool)))(points)
    np.testing.assert_allclose(found[:2], jax.vmap(jax.grad(pool_exactly))(points[:2]), atol=1e-7)
    assert not np.isfinite(found[2]).any()


@pytest.mark.slow
def test_second_derivatives():
    p = jnp.array([3.0, 2.0, 0.5])
    np.testing.assert_allclose(jax.jit(jax.hessian(pool))(p), jax.hessian(pool_exactly)(p), atol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_an_epidemics_final_size_depends_on_the_whole_way():
    def survivors(r):
        f = lambda t, y, r: {"s": -r * y["s"] * y["i"], "i": (r * y["s"] - 1) * y["i"]}
        return jt.steady_state(f, {"s": 0.99, "i": 0.01}, r).y_end["s"]

    s = brentq(lambda s: s - 0.99 * np.exp(-2 * (1 - s)), 0.01, 0.5)
    np.testing.assert_allclose(jax.jvp(survivors, (2.0,), (1.0,)), [s, s * (s - 1) / (1 - 2 * s)], rtol=1e-5)


@pytest.mark.slow
def test_a_dae_with_an_event():
    def f(t, y, k):
        return [y[2] - y[1], y[1] - k * y[0], 0.0]

    refill = jt.Event(lambda t, y, k: t - 500.0, action=lambda t, y, k: y.at[2].set(6.0))
    sol = jt.steady_state(f, [0.0, 5.0, 1.0], 2.0, mass=[1, 0, 1], events=refill)
    np.testing.assert_allclose(sol.y_end, [3, 6, 6], rtol=1e-7)


@pytest.mark.slow
def test_a_large_system_is_judged_without_its_eigenvalues():
    n = 700

    @jax.jit
    def spread(y0):
        def f(t, y, _):
            padded = jnp.concatenate([y[:1], y, y[-1:]])
            return n**2 * jnp.diff(padded, 2) + y * (1 - y)

        mass = scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(n, n))
        return jt.steady_state(f, y0, jacobian=jt.Banded(1, 1), mass=mass)

    np.testing.assert_allclose(spread(np.linspace(0, 1e-12, n)).y_end, 1, rtol=1e-6)
    assert spread(np.zeros(n)).status == Status.UNSTABLE


@pytest.mark.slow
def test_an_eager_call_in_float32_warns_of_a_failure():
    f = lambda t, y, k: 1 - k * y
    np.testing.assert_allclose(
        jt.steady_state(f, np.float32(0), 4.0, dtype=np.float32).y_end, 0.25, rtol=1e-5
    )
    with pytest.warns(jt.SolveWarning, match="without bound"):
        assert jt.steady_state(f, np.float32(0), -4.0, dtype=np.float32).status == Status.BLOW_UP


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t0": [0.0, 1.0]}, "t0 must be"),
        ({"rtol": -1.0}, "rtol"),
        ({"events": jt.Event(lambda t, y, _: y)}, "without an action"),
        ({"mass": [1.0, 2.0]}, "mass must have shape"),
    ],
)
def test_mistakes_in_the_call_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jt.steady_state(lambda t, y, _: -y, 1.0, **options)


def test_catalysts_with_rates_fifteen_decades_apart_settle():
    def surface(t, y, k):
        free, bound, product, poisoned = y
        rates = k[0] * free - k[1] * bound, k[2] * bound, k[3] * product, k[4] * bound - k[5] * poisoned
        return [rates[2] - rates[0], rates[0] - rates[1] - rates[3], rates[1] - rates[2], rates[3]]

    settle = jax.jit(lambda k: jt.steady_state(surface, [1.0, 0, 0, 0], k))
    for k in 10 ** np.random.default_rng(0).uniform([3, 3, 0, 0, -3, -3], [9, 9, 8, 8, -1, -1], (100, 6)):
        shares, sol = np.array([(k[1] + k[2]) / k[0], 1, k[2] / k[3], k[4] / k[5]]), settle(k)
        assert sol.success
        np.testing.assert_allclose(sol.y_end, shares / shares.sum(), rtol=1e-3, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_on", [lambda t: (t > 1e6) & (t < 1e6 + 1), lambda t: abs(t - 1e6) < 0.5])
def test_an_input_that_comes_long_after_rest_is_waited_for(is_on):
    f = lambda t, y, height: y * (y - 0.5) * (1 - y) + jnp.where(is_on(t), height, 0.0)
    assert jt.steady_state(f, 0.1, 1.0).y_end == pytest.approx(1)
    assert jt.steady_state(f, 0.1, 0.0).t_end < 1e6


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda t: jnp.where(2 * (t - 1) < 4, 1.0, 0.0) * (t / 4 <= 5), [3, 20]),
        (lambda t: jnp.exp(jnp.sum(-t < -np.array([2.0, 7.0]))), [2, 7]),
        (lambda t: jnp.where(t < 1, t, 1.0), None),
        (lambda t: t * t > 4, None),
        (lambda t: 1 / t > 4, None),
        (lambda t: t - (t > 1) > 1, None),
        (lambda t: t.astype(int) > 2, None),
        (lambda t: 2 * t, None),
    ],
)
def test_the_times_of_steps_are_read_from_f_and_other_inputs_are_not_taken_for_steps(f, expected):
    found = switching_times(f, np.float64)
    assert (found if found is None else found.tolist()) == expected
