"""How large an error a step may make, in each component of the state and of its tangents."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.methods.scheme import CENTRED, Scheme, pick
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Monitors, Noise, State
from jaxtaylor.stepping.step import Step

# The error estimate is well above the true error, which derivatives can afford to use up.
DERIVATIVE_SLACK = 4.0

# A component that is followed keeps an atol of this share of its relative tolerance, for its derivatives.
FOLLOWED_SHARE = 1e-3

# Differences amplify the rounding of the state. That is allowed for, up to this factor.
MAX_AMPLIFICATION = 1e4

# The noise allowed for, over one sample of it. That is random, and often small.
NOISE_MARGIN = 30.0

# Noise excuses no error above epsilon to this power, relative to the state.
CEILING_EXPONENT = 0.25


class Allowed(NamedTuple):
    """Each of shape (n, L). An error passes up to their sum."""

    tolerance: Array
    rounding: Array


def allowed_error(step: Step, state: State, noise: Noise, old: Array, new: Array) -> Allowed:
    """For a step from `old` to `new`, each of shape (n, L). With size = max(|old|, |new|):

        tolerance = strictness (atol + rtol size)
        rounding  = amplification eps size + min(measured noise, ceiling)

    `current_atol` gives atol. The strictness is 1, but near a pole, and for derivatives that cannot slide.
    """
    context, size = step.context, jnp.maximum(abs(old), abs(new))
    plain = tolerance(context, size, state.monitors)
    gains = _amplification(step.scheme)
    table = np.stack([context.epsilon * np.minimum(gains, MAX_AMPLIFICATION), gains / gains[CENTRED]], 1)
    of_state, of_noise = pick(list(table.astype(size.dtype)), step.move.stencil)
    if size.shape[1] > 1:
        # A derivative feels the rounding of its value, which at rest shows no noise, also through those of h.
        moves = context.tangent_sizes
        if context.demands.steps_slide and step.h_sensitivity is not None:
            moves += abs(step.h_sensitivity / step.move.h).astype(size.dtype)
        size = jnp.maximum(size, size[:, :1] * jnp.where(np.arange(len(moves)) == 0, 1, NOISE_MARGIN * moves))
    rounding = of_state * size + jnp.minimum(
        of_noise * noise_level(noise, plain), noise_ceiling(context, plain)
    )
    strictness = context.demands.strictness(context, step.move, state.point)
    if len(state.monitors.arguments.largest):
        strictness *= state.monitors.arguments.strictness
    return Allowed(strictness * plain, rounding)


def tolerance(context: Context, size: Array, monitors: Monitors | None = None) -> Array:
    """atol + rtol size, for sizes of shape (n, L) or (n, 1). Without `monitors`, atol is as at the start.

    Derivatives have their own error control, because a state at rest allows huge steps while
    its sensitivity still moves.
    """
    settings = context.inputs.settings
    atol = (settings.atol if monitors is None else current_atol(context, monitors, size[:, 0]))[:, None]
    relative = settings.rtol * size + smallest(context)
    if size.shape[1] == 1:
        return atol + relative
    own = jnp.minimum(atol, settings.rtol)
    of_derivatives = DERIVATIVE_SLACK * (own * context.tangent_sizes + relative)
    return jnp.where(np.arange(size.shape[1]) == 0, atol + relative, of_derivatives)


def current_atol(context: Context, monitors: Monitors, size: Array) -> Array:
    """The default follows the largest size so far. Any atol is lower near a pole, and for a seed."""
    settings, scales = context.inputs.settings, monitors.scales
    atol = jnp.maximum(scales.atol, settings.unit_atol * jnp.minimum(scales.peak, 1))
    if len(monitors.arguments.largest):
        atol = jnp.minimum(atol, monitors.arguments.atol)
    own = jnp.maximum(size, jnp.where(scales.peak < scales.onset, scales.onset, 0))
    return jnp.where(size > 0, jnp.minimum(atol, FOLLOWED_SHARE * settings.rtol * own), atol)


def smallest(context: Context) -> float:
    """Below this, the digits of a difference are lost to underflow."""
    return float(jnp.finfo(context.spec.dtype).tiny) / context.epsilon


def noise_level(noise: Noise, tolerance: Array) -> Array:
    """Noise that was measured on a larger state has shrunk with it."""
    return noise.level * jnp.minimum(1, tolerance / noise.tolerance)


def noise_ceiling(context: Context, plain: Array) -> Array:
    # A tolerance that has been tightened to see a small component gives way to noise without complaint.
    factor = jnp.maximum(1, context.epsilon**CEILING_EXPONENT / context.inputs.settings.rtol)
    ceiling = factor * jnp.maximum(plain, tolerance(context, jnp.zeros_like(plain)))
    # A derivative that has cancelled to nearly nothing may still be as noisy as its value may be wrong.
    return ceiling if plain.shape[1] == 1 else jnp.maximum(ceiling, plain[:, :1] * context.tangent_sizes)


def _amplification(scheme: Scheme) -> np.ndarray:
    """For each stencil, the rounding error of a step for a unit error in each value of f."""
    return np.linalg.norm(scheme.amplification() * scheme.weights[0].new[:-1], axis=1)
