"""Arithmetic on single matrix entries."""

import jax.numpy as jnp
from jax import Array, lax


def magnitude(z: Array) -> Array:
    """|re| + |im|: as good as the modulus for choosing pivots, and much cheaper."""
    return abs(z.real) + abs(z.imag) if jnp.iscomplexobj(z) else abs(z)


def reciprocal(z: Array) -> Array:
    """1 / z, without overflow and without the many special cases of XLA's complex division."""
    if not jnp.iscomplexobj(z):
        return 1 / z
    shrink = 1 / magnitude(z)
    re, im = z.real * shrink, z.imag * shrink
    factor = shrink / (re * re + im * im)
    return lax.complex(re * factor, -im * factor)


def finite_part(jacobian: Array) -> Array:
    """Drop infinite slopes, as of sqrt at 0. They would freeze the state; Newton copes without them."""
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)
