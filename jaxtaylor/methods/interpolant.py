"""The solution between the ends of a step."""

from functools import cache
from math import comb

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import kept_apart

# Up to this many numbers, computing the weights again for each costs less than a kernel of their own.
FEW_NUMBERS = 4


@cache
def _basis(count: int) -> np.ndarray:
    """Entry [j, l]: the coefficient of θ^j in θ^l / (1 - θ)^count."""
    orders = range(count)
    return np.array([[comb(count - 1 + j - k, j - k) if j >= k else 0 for k in orders] for j in orders])


def interpolate(start: Array, end: Array, theta: Array) -> Array:
    """The Hermite polynomial through m Taylor coefficients at each end, at a fraction θ of the step.

    `start` and `end` have shape (m, ...). The form (1 - θ)^m A(θ) + θ^m B(1 - θ) is exact at both
    ends and has no cancellation in its weights.
    """
    count = len(start)
    theta = theta.astype(start.dtype)
    basis = _basis(count).astype(start.dtype)
    signs = ((-1) ** np.arange(count)).astype(start.dtype)

    def weights(near: Array, far: Array) -> Array:
        total = jnp.asarray(basis[-1])
        for row in basis[-2::-1]:
            total = total * near + row
        return total * far**count

    column = (count,) + (1,) * (start.ndim - 1)
    both = weights(theta, 1 - theta), signs * weights(1 - theta, theta)
    of_start, of_end = kept_apart(both) if start[0].size > FEW_NUMBERS else both
    # The weights of the two values add up to 1 only to rounding, which would move a constant.
    is_value = (np.arange(count) == 0).reshape(column)
    terms = of_start.reshape(column) * start + of_end.reshape(column) * end
    rise = end - start
    nearest = jnp.where(theta < 0.5, start + of_end[0] * rise, end - of_start[0] * rise)
    return jnp.where(is_value, nearest, terms).sum(0)


def coefficient_at(start: Array, end: Array, theta: Array, k: int) -> Array:
    """The Taylor coefficient k at θ, from those of order k and above at the ends.

    Differentiating the interpolant would divide the rounding of the state by h^k.
    """
    if k == len(start):
        return (end[-1] - start[-1]) / k
    factors = np.array([comb(j, k) for j in range(k, len(start))], start.dtype)
    factors = factors.reshape(-1, *[1] * (start.ndim - 1))
    return interpolate(factors * start[k:], factors * end[k:], theta)


def taylor_sum(c: Array, s: Array) -> Array:
    """Σ c_k s^k."""
    total = c[-1]
    for k in reversed(range(len(c) - 1)):
        total = total * s.astype(c.dtype) + c[k]
    return total
