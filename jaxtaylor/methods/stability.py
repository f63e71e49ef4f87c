"""Linear stability: what one step does to y' = λy."""

from math import factorial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtaylor.methods.family import Method, check_method
from jaxtaylor.methods.weights import pade_weights


def stability(method: Method, z: ArrayLike) -> Array:
    """The stability function R(z): one step of size h multiplies the solution of y' = λy by R(hλ).

    It is the (p, q) Padé approximant of exp, where `(p, q) = method.degrees`.

    Args:
        method: Any of the five methods.
        z: Real or complex values of hλ, of any shape.

    Example:
        >>> float(jt.stability(jt.AIT(1), -1.0))  # implicit Euler: 1 / (1 - z)
        0.5
    """
    p, q = check_method(method).degrees
    z = jnp.asarray(z)
    z = z.astype(jnp.result_type(z, float)) if not jnp.issubdtype(z.dtype, jnp.inexact) else z
    weights = pade_weights(p, q)
    numerator = [float(weights.old[k]) / factorial(k) for k in range(p + 1)]
    denominator = [float(weights.new[k]) / factorial(k) for k in range(q + 1)]

    def horner(highest_first: list[float], x: Array) -> Array:
        return jnp.polyval(jnp.asarray(highest_first, x.dtype), x)

    if q == 0:
        return horner(numerator[::-1], z)
    # Far from the origin use powers of 1/z, which cannot overflow.
    far = abs(z) > q
    near, inverse = jnp.where(far, 0, z), 1 / jnp.where(far, z, q)
    return jnp.where(
        far,
        inverse ** (q - p) * horner(numerator, inverse) / horner(denominator, inverse),
        horner(numerator[::-1], near) / horner(denominator[::-1], near),
    )
