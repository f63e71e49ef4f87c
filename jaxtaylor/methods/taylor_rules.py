"""Arithmetic on truncated power series, held as arrays of shape (q, ...) with q ≥ 2.

`jax.experimental.jet` unrolls these recurrences into about q² operations each, which is slow to
compile at high order. Here the size of the program does not depend on q. The operands of a rule have
one shape and dtype. Rules are jitted so that each is traced once however often f uses it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _degrees(u: Array) -> Any:
    """0, 1, ..., q-1, in u's real dtype and shaped to broadcast against it."""
    return np.arange(len(u), dtype=jnp.finfo(u.dtype).dtype).reshape(-1, *[1] * (u.ndim - 1))


def join(value: Array, higher: Array) -> Array:
    """The series with this constant term and these higher coefficients."""
    return jnp.concatenate([value[None], higher])


def derivative(u: Array) -> Array:
    """The q-1 coefficients of du/ds."""
    return _degrees(u)[1:] * u[1:]


def integral(slope: Array) -> Array:
    """The coefficients of degree 1 and above of an antiderivative."""
    return slope / (_degrees(slope) + 1)


def convolve(bilinear: Callable[[Array, Array], Array], u: Array, w: Array) -> Array:
    """Row k is the sum over j of `bilinear(u[j], w[k-j])`; u and w may differ in shape."""
    q = len(u)
    pairs = jax.vmap(jax.vmap(bilinear, (None, 0)), (0, None))(u, w)
    shape = pairs.shape[2:]
    # Rereading rows of length 2q as rows of length 2q-1 shifts row j right by j, without a gather.
    padded = jnp.pad(pairs, [(0, 0), (0, q)] + [(0, 0)] * len(shape)).reshape(2 * q * q, *shape)
    return padded[:-q].reshape(q, 2 * q - 1, *shape)[:, :q].sum(axis=0)


@jax.jit
def multiply(u: Array, w: Array) -> Array:
    return convolve(jnp.multiply, u, w)


def _recur(first: Array, u: Array, next_coefficient: Callable[[Array, Array], Array]) -> Array:
    """The series v with `v[0] = first` and `v[k] = next_coefficient(k, terms)`.

    Row j-1 of `terms` is `u[j] * v[k-j]` for j ≤ k, and zero beyond.
    """
    j = _degrees(u)[1:]

    def advance(newest_first: Array, k: Array) -> tuple[Array, Array]:
        # The mask keeps an infinite coefficient of u out of the lower coefficients of v.
        coefficient = next_coefficient(k, jnp.where(j <= k, u[1:], 0) * newest_first)
        return join(coefficient, newest_first[:-1]), coefficient

    start = join(first, jnp.zeros((len(u) - 2, *first.shape), first.dtype))
    return join(first, lax.scan(advance, start, j.ravel())[1])


@jax.jit
def divide(u: Array, w: Array) -> Array:
    """From w v = u."""
    return _recur(u[0] / w[0], w, lambda k, terms: (u[k.astype(int)] - terms.sum(axis=0)) / w[0])


def _exp_from(first: Array, u: Array) -> Array:
    """From v' = u' v."""
    return _recur(first, u, lambda k, terms: (_degrees(u)[1:] * terms).sum(axis=0) / k)


@jax.jit
def exp(u: Array) -> Array:
    return _exp_from(jnp.exp(u[0]), u)


@jax.jit
def log(u: Array) -> Array:
    """From v' = u' / u."""
    slope = divide(jnp.concatenate([derivative(u), jnp.zeros_like(u[:1])]), u)
    return join(jnp.log(u[0]), integral(slope[:-1]))


@jax.jit
def erf(u: Array) -> Array:
    """From v' = 2 exp(-u²) u' / √π. JAX's own derivative splits u by its bits, so cannot be expanded."""
    slope = multiply(exp(-multiply(u, u))[:-1], derivative(u))
    return join(lax.erf(u[0]), 2 / math.sqrt(math.pi) * integral(slope))


@partial(jax.jit, static_argnames="hyperbolic")
def _sine_and_cosine(u: Array, hyperbolic: bool = False) -> tuple[Array, Array]:
    """From sin' = u' cos and cos' = ∓u' sin."""
    first = [jnp.sinh(u[0]), jnp.cosh(u[0])] if hyperbolic else [jnp.sin(u[0]), jnp.cos(u[0])]
    paired = u[:, None]

    def next_coefficients(k: Array, terms: Array) -> Array:
        from_sine, from_cosine = (_degrees(paired)[1:] * terms).sum(axis=0) / k
        return jnp.stack([from_cosine, from_sine if hyperbolic else -from_sine])

    both = _recur(jnp.stack(first), paired, next_coefficients)
    return both[:, 0], both[:, 1]


def _constant(value: Array | float, like: Array) -> Array:
    return join(jnp.full_like(like[0], value), jnp.zeros_like(like[1:]))


@jax.jit
def logistic(u: Array) -> Array:
    # By the symmetry 1 - logistic(u) = logistic(-u), exp need never overflow.
    is_negative = u[0].real < 0
    one = _constant(1, u)
    upper = divide(one, one + exp(jnp.where(is_negative, u, -u)))
    return jnp.where(is_negative, one - upper, upper)


def integer_power(u: Array, exponent: int) -> Array:
    """By repeated squaring, which unlike the recurrence for real powers holds at and near u[0] = 0."""
    if exponent < 0:
        return integer_power(divide(_constant(1, u), u), -exponent)
    if exponent < 2:
        return u if exponent else _constant(1, u)
    half = integer_power(u, exponent // 2)
    square = multiply(half, half)
    return multiply(square, u) if exponent % 2 else square


@jax.jit
def _fractional_power(u: Array, exponent: Array | float, first: Array) -> Array:
    """From u v' = exponent u' v, where `first` is v[0].

    At a zero of u of multiplicity m, coefficients below degree `m * exponent` vanish and the rest are NaN.
    """
    degrees = _degrees(u)
    j = degrees[1:]
    at_zero = u[0] == 0
    base = jnp.where(at_zero, 1, u[0])
    regular = _recur(first, u, lambda k, terms: ((exponent * j - (k - j)) * terms).sum(axis=0) / (k * base))
    multiplicity = jnp.where(u != 0, degrees, len(u)).min(axis=0)
    singular = jnp.where(j < multiplicity * jnp.real(exponent), 0, jnp.nan)
    return join(first, jnp.where(at_zero, singular, regular[1:]))


def _natural_power(u: Array, exponent: Array) -> Array:
    """The binomial expansion about u[0], for an exponent in 0, 1, 2, ... that is known only at run time."""
    m = _degrees(u)
    binomials = jnp.cumprod(join(jnp.ones_like(u[0]), (exponent - m[:-1]) / m[1:]), axis=0)
    # Terms past the exponent vanish, but have a derivative with respect to it. Keep those that are finite.
    is_finite = jnp.isfinite(u[0] ** (exponent - m - 1)) | (m < exponent.real)
    weights = binomials * jnp.where(is_finite, u[0], 1) ** (exponent - m)
    offset = join(jnp.zeros_like(u[0]), u[1:])

    def horner(total: Array, weight: Array) -> tuple[Array, None]:
        return multiply(total, offset) + _constant(weight, u), None

    return lax.scan(horner, jnp.zeros_like(u), weights, reverse=True)[0]


@jax.jit
def _traced_power(u: Array, exponent: Array) -> Array:
    is_natural = exponent == jnp.round(jnp.abs(exponent))
    # Each formula gets harmless input where the other is chosen, so that gradients stay finite.
    natural = _natural_power(jnp.where(is_natural, u, 1), jnp.where(is_natural, exponent, 1))
    base = jnp.where(is_natural, _constant(1, u), u)
    return jnp.where(is_natural, natural, _fractional_power(base, exponent, base[0] ** exponent))


def constant_power(u: Array, exponent: Array) -> Array:
    """u to a power that does not depend on s."""
    if isinstance(exponent, jax.core.Tracer) or np.ndim(exponent) or np.iscomplexobj(exponent):
        return _traced_power(u, jnp.broadcast_to(jnp.asarray(exponent, u.dtype), u.shape[1:]))
    power = float(exponent)
    if power.is_integer():
        return integer_power(u, int(power))
    return _fractional_power(u, power, u[0] ** power)


def _starts_negative(u: Array) -> Array:
    """Whether u(s) < 0 for small s > 0: the first coefficient that is not zero decides."""
    degrees = _degrees(u)
    return jnp.where(u < 0, degrees, len(u)).min(axis=0) < jnp.where(u > 0, degrees, len(u)).min(axis=0)


@jax.jit
def absolute(u: Array) -> Array:
    if jnp.iscomplexobj(u):
        return _fractional_power(multiply(u, u.conj()).real, 0.5, jnp.abs(u[0]))
    return jnp.where(_starts_negative(u), -u, u)


@jax.jit
def maximum(u: Array, w: Array) -> Array:
    return jnp.where(_starts_negative(u - w), w, u)


@jax.jit
def minimum(u: Array, w: Array) -> Array:
    return jnp.where(_starts_negative(u - w), u, w)


# By the name of the primitive. Callers take the constant term from the primitive itself,
# so a rule may be off by a constant.
ELEMENTWISE_RULES: dict[str, Callable[..., Array]] = {
    "abs": absolute,
    "cbrt": lambda u: _fractional_power(u, 1 / 3, jnp.cbrt(u[0])),
    "clamp": lambda lower, u, upper: minimum(maximum(u, lower), upper),
    "cos": lambda u: _sine_and_cosine(u)[1],
    "cosh": lambda u: _sine_and_cosine(u, hyperbolic=True)[1],
    "div": divide,
    "erf": erf,
    "erfc": lambda u: -erf(u),
    "exp": exp,
    "exp2": lambda u: _exp_from(jnp.exp2(u[0]), math.log(2) * u),
    "expm1": exp,
    "log": log,
    "logistic": logistic,
    "max": maximum,
    "min": minimum,
    "mul": multiply,
    "pow": lambda u, w: _exp_from(u[0] ** w[0], multiply(w, log(u))),
    "rsqrt": lambda u: _fractional_power(u, -0.5, lax.rsqrt(u[0])),
    "sign": lambda u: divide(u, absolute(u).astype(u.dtype)) if jnp.iscomplexobj(u) else jnp.zeros_like(u),
    "sin": lambda u: _sine_and_cosine(u)[0],
    "sinh": lambda u: _sine_and_cosine(u, hyperbolic=True)[0],
    "sqrt": lambda u: _fractional_power(u, 0.5, jnp.sqrt(u[0])),
    "square": lambda u: multiply(u, u),
    "tan": lambda u: divide(*_sine_and_cosine(u)),
    "tanh": lambda u: 2 * logistic(2 * u),
}
