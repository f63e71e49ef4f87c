"""How large an error may be, in each component and each lane."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Scales

# The error estimate is well above the true error, which derivatives can afford to use up.
DERIVATIVE_SLACK = 4.0

# A component that is followed keeps an atol of this share of its relative tolerance, for its derivatives.
FOLLOWED_SHARE = 1e-3


def tolerance(context: Context, size: Array, scales: Scales | None = None) -> Array:
    """For values and derivatives of this size, both of shape (n, L), or for values alone.

    Derivatives have their own error control, because a state at rest allows huge steps while
    its sensitivity still moves. Without `scales`, atol is as it was at the start.
    """
    settings, lanes = context.inputs.settings, context.tangents
    atol = settings.atol if scales is None else current_atol(context, scales, size[:, 0])
    atol, tiny = atol[:, None], np.sqrt(jnp.finfo(size.dtype).tiny)
    of_values = atol + settings.rtol * size + tiny
    if size.shape[1] == 1:
        return of_values
    of_derivatives = jnp.minimum(atol, settings.rtol) * context.tangent_sizes + settings.rtol * size + tiny
    return jnp.where(np.arange(lanes.width) == 0, of_values, DERIVATIVE_SLACK * of_derivatives)


def current_atol(context: Context, scales: Scales, size: Array) -> Array:
    settings = context.inputs.settings
    atol = jnp.maximum(scales.atol, settings.unit_atol * jnp.minimum(scales.peak, 1))
    atol = atol if scales.most_atol is None else jnp.minimum(atol, scales.most_atol)
    return jnp.where(
        scales.followed & (size > 0), jnp.minimum(atol, FOLLOWED_SHARE * settings.rtol * size), atol
    )
