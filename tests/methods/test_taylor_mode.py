"""Exact Taylor coefficients agree with closed forms and with nested `jax.jvp`."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from jax import lax
from jax.scipy import special
from numpy.polynomial import polynomial
from scipy.special import binom, factorial

from jaxtaylor import problems
from jaxtaylor.methods.taylor_mode import exact_coefficients

T, H = 0.3, -0.7
C = np.array([[0.3, 0.6, 0.45], [0.5, -0.4, 0.2], [-0.3, 0.1, 0.7], [0.2, 0.3, -0.1]])
MATRIX = np.array([[3.0, 1.0, 0.0], [0.5, 2.0, 1.0], [0.0, -1.0, 4.0]])


def by_nested_jvp(f, t, h, c):
    def differentiate(g):
        return lambda s: jax.jvp(g, (s,), (1.0,))[1]

    g, rows = lambda s: f(t + s * h, sum(row * s**k for k, row in enumerate(c))), []
    for k in range(len(c)):
        rows.append(g(0.0) / math.factorial(k))
        g = differentiate(g)
    return jnp.stack(rows)


def coefficients(f, c=C, route=exact_coefficients):
    compiled = jax.jit(partial(route, f), compiler_options={"xla_backend_optimization_level": 0})
    return compiled(T, H, c)


def scalar_series(g, *c, q):
    return coefficients(lambda t, y: g(y), np.pad(np.array(c, float), (0, q - len(c)))[:, None])[:, 0]


def assert_close(actual, expected, tolerance=1e-11):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def each(*functions):
    return lambda t, y: jnp.concatenate([g(y) for g in functions])


def scanned(t, y):
    carry, outputs = lax.scan(lambda a, x: (a * x + t, a * y[0]), 1.0, y, reverse=True)
    return carry + outputs


FUNCTIONS = {
    "time": lambda t, y: jnp.sin(t) * y + t**2,
    "constant": lambda t, y: jnp.ones(3),
    "exponentials": each(jnp.exp, jnp.expm1, jnp.exp2, jnp.log, jnp.log1p, jnp.log2, jax.nn.sigmoid),
    "trigonometric": each(jnp.cos, jnp.tan, jnp.arcsin, jnp.arccos, jnp.arctan, jnp.sinc),
    "hyperbolic": each(jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.arctanh, lambda y: jnp.arccosh(1 + y)),
    "powers": each(jnp.sqrt, lax.rsqrt, lambda y: jnp.cbrt(-y) + y**-3 + y**2.5 + 2**y + y ** y[0] + y**0),
    "two operands": lambda t, y: jnp.arctan2(t, y - 0.3) + jnp.hypot(y, 2 * t + 1) + (-y) % 0.25 + 1 / y,
    "special": each(special.erf, special.erfc, special.erfinv, lax.lgamma),
    "activations": each(jax.nn.relu, jax.nn.softplus, jax.nn.gelu, jax.nn.softmax),
    "kinks": lambda t, y: jnp.abs(y - 0.5) * jnp.clip(y, 0.4, 0.5) + jnp.copysign(y, -t) + jnp.floor(5.5 * y),
    "reductions": lambda t, y: jnp.prod(y) + jnp.cumsum(y) * jnp.cumprod(y) + y.max() + jnp.linalg.norm(y),
    "indexing": lambda t, y: y.at[jnp.argmax(y)].set(t).at[:2].add(y[1:]) * jnp.sort(y) + jnp.tile(y[:1], 3),
    "fill": lambda t, y: y.at[np.array([2, 7, 0])].get(mode="fill", fill_value=5.0) * jnp.roll(y, 1),
    "interp": lambda t, y: jnp.interp(y * t, np.array([0.0, 0.1, 1.0]), y**2),
    "products": lambda t, y: MATRIX @ y + jnp.outer(y, y) @ y + jnp.convolve(y, y, "same"),
    "solve": lambda t, y: jnp.linalg.solve(MATRIX + jnp.outer(y, y), y * t),
    "complex": lambda t, y: jnp.abs(z := jnp.exp(lax.complex(y, y * t))) + (z.conj() * jnp.fft.fft(y)).imag,
    "calls": lambda t, y: jax.checkpoint(jax.jit(lambda y: y * y * t))(y),
    "gradient": lambda t, y: jax.grad(lambda y: jnp.sum(y[1:] ** 3 * y[:-1]))(y),
    "cond": lambda t, y: lax.cond(y[0] > 0, lambda: y * y * t, lambda: jnp.ones(3)),
    "scan": scanned,
    "fori_loop": lambda t, y: lax.fori_loop(0, 3, lambda i, x: x * y + i, jnp.ones(3)),
    "while_loop": lambda t, y: lax.while_loop(lambda x: x[0] < t + 1, lambda x: x * (2 + y), y),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_agrees_with_nested_jvp(name):
    assert_close(coefficients(FUNCTIONS[name]), coefficients(FUNCTIONS[name], route=by_nested_jvp))


@pytest.mark.parametrize("q", [1, 2])
def test_lowest_orders(q):
    f = lambda t, y: jnp.arctan(y) * jnp.sin(t) / y**1.5
    assert_close(coefficients(f, C[:q]), coefficients(f, C[:q], by_nested_jvp))


def test_closed_forms_at_high_order():
    k = np.arange(20)
    np.testing.assert_allclose(scalar_series(jnp.exp, 0, 1, q=20), 1 / factorial(k), rtol=1e-14)
    assert_close(scalar_series(jnp.sqrt, 1, 1, q=20), binom(0.5, k), 1e-14)
    assert_close(scalar_series(jnp.log, 1, -1, q=20)[1:], -1 / k[1:], 1e-14)


@given(arrays(float, (6, 2), elements=st.floats(-2, 2)))
def test_polynomials_multiply(c):
    expected = np.pad(polynomial.polymul(polynomial.polypow(c[:, 0], 3), c[:, 1]), (0, 6))[:6]
    assert_close(cubic_times_other(c)[:, 0], expected)


@given(arrays(float, (8, 1), elements=st.floats(-1, 1)))
def test_inverse_functions_give_back_the_polynomial(c):
    assert_close(there_and_back(c), np.tile(c, 3), 1e-8)


cubic_times_other = jax.jit(partial(exact_coefficients, lambda t, y: y[0] ** 3 * y[::-1], T, H))
round_trips = each(
    lambda y: jnp.log(jnp.exp(y)), lambda y: jnp.arctanh(jnp.tanh(y)), lambda y: jnp.sqrt((y + 3) ** 2) - 3
)
there_and_back = jax.jit(partial(exact_coefficients, round_trips, T, H))


@pytest.mark.parametrize("base", [0.0, 1e-30])
def test_whole_powers_hold_at_and_near_zero(base):
    powers = each(lambda y: y**2, lambda y: y**2.0, lambda y: y ** jnp.full(1, 2.0))
    c = np.array([[base], [1], [0.3], [0], [0], [0]])
    assert_close(coefficients(powers, c), np.tile([[0], [0], [1], [0.6], [0.09], [0]], 3))


def test_coefficients_that_do_not_exist_are_nan():
    np.testing.assert_array_equal(scalar_series(lambda y: y**2.5, 0, 1, q=4), [0, 0, 0, np.nan])


def test_kinks_are_seen_from_positive_s():
    assert_close(scalar_series(jnp.abs, 0, -1, 2, q=3), [0, 1, -2])
    assert_close(scalar_series(jax.nn.relu, 0, 0, 2, q=3), [0, 0, 2])
    assert_close(scalar_series(jax.nn.softplus, 0, -1, q=4), [math.log(2), -1 / 2, 1 / 8, 0])


@pytest.mark.parametrize("sign", [-1, 1])
def test_saturation_does_not_overflow(sign):
    assert_close(scalar_series(jnp.tanh, sign * 1e3, 1, q=3), [sign, 0, 0])


def test_coefficients_follow_values_and_not_custom_derivatives():
    forward, backward = jax.custom_jvp(lambda y: y * y), jax.custom_vjp(lambda y: y * y)
    forward.defjvps(lambda tangent, result, y: 7 * tangent)
    backward.defvjp(lambda y: (y * y, None), lambda _, cotangent: (7 * cotangent,))
    f = each(forward, backward, lambda y: y * lax.stop_gradient(y))
    assert_close(coefficients(f), np.tile(coefficients(lambda t, y: y * y), 3))


def host_sine(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@pytest.mark.parametrize(
    ("operation", "g"),
    [
        ("pure_callback", host_sine),
        ("eigh", lambda y: jnp.linalg.eigvalsh(jnp.diag(y))),
        ("bitcast_convert_type", lambda y: y.view(jnp.int64).view(jnp.float64)),
        ("bitcast_convert_type", lambda y: jax.jit(lambda y: y.view(jnp.int64))(y).view(jnp.float64)),
        ("(?i:frexp|bitcast)", lambda y: jnp.frexp(y)[0]),
        ("new_ref", lambda y: jax.new_ref(y)[...]),
    ],
)
def test_unsupported_operations_are_named(operation, g):
    with pytest.raises(TypeError, match=f"{operation}.*AET.*AIT"):
        coefficients(each(g))


def test_any_operation_may_act_on_constants_or_decide_a_branch():
    f = lambda t, y: jnp.where(host_sine(y) > 0, y, 0) * host_sine(jnp.ones(3))
    assert_close(coefficients(f), C * np.sin(1))


@pytest.mark.parametrize("name", ["powers", "hyperbolic", "trigonometric", "kinks", "activations"])
def test_float32_with_float64_time_under_strict_promotion(name):
    f = lambda t, y: FUNCTIONS[name](t.astype(y.dtype), y)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        result = jax.eval_shape(partial(exact_coefficients, f), np.float64(T), H, C.astype(np.float32))
    assert result.dtype == np.float32


@pytest.mark.slow
def test_derivatives_with_respect_to_everything():
    def loss(route, x):
        t, h, exponent, scale = x
        f = lambda t, y: y**exponent / (2 + jnp.sin(t * y))
        return route(f, t, h, scale * C[:3, :2]).sum()

    x = np.array([T, H, 2.0, 1.1])
    hessians = [
        jax.jit(jax.hessian(partial(loss, route)))(x) for route in (exact_coefficients, by_nested_jvp)
    ]
    assert_close(*hessians)


def test_under_vmap_inside_a_loop_with_a_closure():
    def exponential_series(rate):
        def add_degree(k, c):
            return c.at[k + 1].set(exact_coefficients(lambda t, y: rate * y, T, H, c)[k] / (k + 1))

        return lax.fori_loop(0, 4, add_degree, jnp.eye(5, 1))[:, 0]

    rates, k = np.array([2.0, -3.0]), np.arange(5)
    assert_close(jax.vmap(exponential_series)(rates), rates[:, None] ** k / factorial(k))


def test_program_size_does_not_grow_with_order():
    def size(q):
        route = partial(exact_coefficients, lambda t, y: problems.example2().f(t, y, None))
        return jax.jit(route).lower(T, H, np.ones((q, 1))).as_text().count("stablehlo.")

    assert size(20) <= 1.1 * size(4)
