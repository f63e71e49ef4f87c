"""Van der Vorst's BiCGStab, in memory that does not grow with the iterations.

JAX's own has neither weights, nor a test against the size of the solution, nor a report of failure.
A complex vector is its two parts, of shape (2, n).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import kept_apart

# Sleijpen and van der Vorst's floor for the cosine in the second half of an iteration, against stagnation.
LEAST_COSINE = 0.7

# The share of noise in the shadow residual. The first residual alone may be orthogonal to the next.
SHADOW_NOISE = 0.1

# A wish lowers the residual that is allowed by no more than this factor.
MOST_FURTHER = 1e-3


class _Iterate(NamedTuple):
    x: Array
    r: Array
    direction: Array
    p: Array  # the direction of the first half
    v: Array  # and its image
    rho: Array
    step: Array
    residual: Array
    allowed: Array
    products: Array


def _dot(a: Array, b: Array) -> Array:
    return lax.complex(jnp.vdot(a, b), jnp.vdot(a[0], b[1]) - jnp.vdot(a[1], b[0]))


def _norm(a: Array) -> Array:
    return jnp.sqrt(jnp.vdot(a, a))


def times(c: Array, a: Array) -> Array:
    return c.real * a + jnp.stack([-c.imag, c.imag])[:, None] * a[::-1]


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / b)


def bicgstab(
    advance: Callable[[Array], tuple[Array, Array]], b: Array, share: Array, wish: Array, limit: int
) -> Array:
    """The x with A x = b, to a residual of `share` |x|; NaN if `limit` products do not get there.

    It goes on to a residual of `wish`, within reason. `advance(r)` returns a rough z with A z = r, and A z.
    """
    size = _norm(b)
    noise = np.float32(2**0.5) * jnp.arange(b.shape[1], dtype=b.dtype)
    noise = (noise * noise / b.shape[1] + noise) % 1 - 0.5
    shadow = kept_apart(b + SHADOW_NOISE * size / b.size**0.5 * noise)

    # Half an iteration in each pass, so that the preconditioner is compiled once.
    def iterate(last: _Iterate) -> _Iterate:
        z, v = advance(last.direction)

        def least_residual() -> Array:
            overlap, length = _dot(v, last.r), _norm(v)
            least = LEAST_COSINE * length * last.residual
            return _ratio(overlap * jnp.maximum(1, _ratio(least, abs(overlap))), length**2)

        is_first = last.products % 2 == 0
        step = lax.cond(is_first, lambda: _ratio(last.rho, _dot(shadow, v)), least_residual)
        x, r = kept_apart((last.x + times(step, z), last.r - times(step, v)))

        def turned() -> tuple[Array, Array, Array, Array]:
            rho = _dot(shadow, r)
            beta = _ratio(rho * last.step, last.rho * step)
            return r + times(beta, last.p) - times(beta * step, last.v), last.p, last.v, rho

        direction, p, v, rho = lax.cond(is_first, lambda: (r, last.direction, v, last.rho), turned)
        residual = _norm(r)
        return _Iterate(x, r, direction, p, v, rho, step, residual, share * _norm(x), last.products + 1)

    def goes_on(last: _Iterate) -> Array:
        return (last.residual > jnp.clip(wish, MOST_FURTHER * last.allowed, last.allowed)) & (
            last.products < limit
        )

    zero, rho = jnp.zeros_like(b), _dot(shadow, b)
    start = _Iterate(zero, b, b, zero, zero, rho, rho, size, 0 * size, jnp.int32(0))
    found = lax.while_loop(goes_on, iterate, start)
    return jnp.where((found.residual <= found.allowed) & jnp.isfinite(found.allowed), found.x, jnp.nan)
