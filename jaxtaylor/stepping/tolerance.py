"""How large an error may be, in each component and each lane."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.stepping.context import Context

# The error estimate is well above the true error, which derivatives can afford to use up.
DERIVATIVE_SLACK = 4.0


def tolerance(context: Context, size: Array) -> Array:
    """For values and derivatives of this size, both of shape (n, L).

    Derivatives have their own error control, because a state at rest allows huge steps while
    its sensitivity still moves.
    """
    settings, lanes = context.inputs.settings, context.lanes
    atol, tiny = settings.atol[:, None], np.sqrt(jnp.finfo(size.dtype).tiny)
    of_values = atol + settings.rtol * size + tiny
    if lanes.width == 1:
        return of_values
    of_derivatives = jnp.minimum(atol, settings.rtol) * lanes.sizes(size.dtype) + settings.rtol * size + tiny
    return jnp.where(np.arange(lanes.width) == 0, of_values, DERIVATIVE_SLACK * of_derivatives)
