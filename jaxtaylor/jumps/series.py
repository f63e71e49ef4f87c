"""The solution near one point, from f alone, for derivatives in time where no step can give them."""

from collections.abc import Callable
from math import factorial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.jumps.consistency import Projection
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.spec import Inputs

Field = Callable[[Array, Array], Array]


def local_series(
    context: Context, inputs: Inputs, t: Array, y: Array, projection: Projection | None, modes: Array
) -> list[Array]:
    """Taylor coefficients of the solution through (t, y), one for each order of derivative.

    A DAE needs the projection that was found at this point.
    """

    def velocity(t: Array, y: Array) -> Array:
        f = context.f_once(inputs, t, y, modes)
        slope = f if inputs.mass is None else inputs.mass.divide(f)
        if projection is None:
            return slope
        return jax.jvp(lambda t, y: projection.apply(inputs, t, y), (t, y), (jnp.ones_like(t), slope))[1]

    def differentiated(function: Field) -> Field:
        return lambda t, y: jax.jvp(function, (t, y), (jnp.ones_like(t), velocity(t, y)))[1]

    rows = []
    derivative: Field = velocity
    for k in range(1, context.demands.order + 1):
        # Row k only ever multiplies a zero with derivatives, so its own top derivatives are not needed.
        hold = lax.stop_gradient if k == context.demands.order else lambda x: x
        row = hold(derivative(*hold((t, y))) / factorial(k))
        rows.append(row)
        derivative = differentiated(derivative)
    return rows
