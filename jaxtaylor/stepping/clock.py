"""Time in two floats, so that a step may be far shorter than the spacing of floats near t."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtaylor.base.floats import FEW_ULPS


class Time(NamedTuple):
    rounded: Array
    remainder: Array

    @staticmethod
    def exactly(t: Array) -> "Time":
        return Time(t, jnp.zeros_like(t))

    def until(self, t: Array) -> Array:
        """The signed distance to t."""
        return (t - self.rounded) - self.remainder

    def after(self, h: Array) -> Array:
        """The nearest float to this time plus h."""
        return self.rounded + (self.remainder + h)

    def advance(self, h: Array) -> "Time":
        """Knuth's two-sum."""
        move = self.remainder + h
        rounded = self.rounded + move
        moved = rounded - self.rounded
        return Time(rounded, (self.rounded - (rounded - moved)) + (move - moved))


def nudge(t: Array, h: Array) -> Array:
    """A time that is only rounding away from t, on the side to which h points.

    f is sampled so far inside a stop, so that `t < T` and `t <= T` read alike.
    """
    units = FEW_ULPS / 2 * jnp.finfo(t.dtype).eps
    return jnp.where(jnp.isfinite(t), t + jnp.sign(h) * units * jnp.maximum(abs(t), abs(h)), t)
