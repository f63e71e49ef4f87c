"""Rounding noise in f, which differences amplify and a shorter step barely reduces.

An error estimate that is really noise would drive the step size down for ever. So the noise is
measured now and then, and no step is asked to be more accurate than that.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import combine, mixed_signs
from jaxtaylor.methods.differences import lagrange_coefficients
from jaxtaylor.methods.scheme import CENTRED, Scheme, pick
from jaxtaylor.stepping.state import Noise, State
from jaxtaylor.stepping.step import Step
from jaxtaylor.stepping.tolerance import tolerance

# Attempts between measurements, and the same once the noise has reached the tolerance.
MEASURE_EVERY, MEASURE_EVERY_IF_NOISY = 32, 4

# f is sampled in two windows, each this fraction of a step. So short a window leaves nothing but
# rounding in a high difference, and a jump in f can spoil only one of the two.
WINDOW = 2.0**-10
WINDOW_NODES = (0.0, 0.07, 0.26, 0.47, 0.71, 0.92, 1.0)

# The level allowed for, over one measurement. That is a single random sample, often a small one.
MARGIN = 30.0

# Rounding of the state itself is allowed for without measuring, up to this many rounding units.
MAX_STATE_ROUNDING = 1e4

# No step may err by more than epsilon to this power, relative to the state. After this many
# measurements in a row above that, the solve ends.
CEILING_EXPONENT = 0.25
MAX_OVERWHELMING = 100


def _gains(scheme: Scheme) -> np.ndarray:
    """For each stencil, the rounding error of a step for a unit error in each value of f."""
    return np.linalg.norm(scheme.amplification() * scheme.weights[0].new[:-1], axis=1)


def is_due(state: State) -> Array:
    assert state.noise is not None
    period = jnp.where((state.noise.level > state.noise.scale).any(), MEASURE_EVERY_IF_NOISY, MEASURE_EVERY)
    return ((state.counters.steps + state.counters.rejected + 1) & (period - 1) == 0) & ~state.restart


def current_level(noise: Noise, scale: Array) -> Array:
    """Noise that was measured on a larger state has shrunk with it."""
    return noise.level * jnp.minimum(1, scale / noise.scale)


def measure(step: Step, old: Array, respond: Callable[[Any], Array], last: Noise, scale: Array) -> Noise:
    """Sample f just behind the start of the step, and pass the noise through `respond`, the Newton solve."""
    nodes = np.array(WINDOW_NODES)
    offsets = -WINDOW * np.concatenate([nodes, nodes + 1])
    states = old[0] + combine(offsets[:, None] ** np.arange(1, len(old)), old[1:])
    states += _shaken(step, old, len(offsets))
    values = step.field(offsets.astype(step.move.h.dtype) * step.move.h, states)
    top = lagrange_coefficients(WINDOW_NODES)[-1]
    near, far = (combine(top / np.linalg.norm(top), part - part[0]) for part in jnp.split(values, 2))
    near_size, far_size = (abs(x / scale).max(0) for x in (near, far))
    noise = jnp.where(near_size < far_size, near, far)

    rows = np.append(step.scheme.amplification()[CENTRED], 0).astype(old.dtype)[:, None, None]
    weights = step.scheme.weights[0].new.astype(old.dtype)[:, None, None]
    level = MARGIN * abs(weights * respond(rows * step.h * noise)).max(0)
    level = jnp.where(jnp.isfinite(level), level, 0)
    overwhelming = (level > _ceiling(step, scale))[:, 0].any()
    level = jnp.maximum(level, current_level(last, scale) / 2)
    return Noise(level, scale, jnp.where(overwhelming, last.overwhelming + 1, 0))


def _shaken(step: Step, old: Array, count: int) -> Array:
    """A rounding unit on each number that moves. A slow one rounds anew in a step, but not in a window."""
    units = jnp.where(old[1] == 0, 0, step.context.spec.model.layout.epsilon / 2 * old[0])
    return mixed_signs(np.empty((count, len(units), 1), old.dtype)) * units


def _ceiling(step: Step, scale: Array) -> Array:
    context = step.context
    # A tolerance that has been tightened to see a small component gives way to noise without complaint.
    ceiling = jnp.maximum(scale, tolerance(context, jnp.zeros_like(scale))) * jnp.maximum(
        1, context.spec.model.layout.epsilon**CEILING_EXPONENT / context.inputs.settings.rtol
    )
    # A derivative that has cancelled to nearly nothing may still be as noisy as its value may be wrong.
    return ceiling if scale.shape[1] == 1 else jnp.maximum(ceiling, scale[:, :1] * context.tangent_sizes)


def _inherited(step: Step, size: Array) -> Array:
    """The size whose rounding the derivatives feel: that of their value, which at rest shows no noise.

    The derivatives of h carry it into them too. An error that hovers at its limit would shrink the steps
    at random, so there is a margin.
    """
    moves = step.context.tangent_sizes
    if step.context.demands.steps_slide and step.h_sensitivity is not None:
        moves += abs(step.h_sensitivity / step.move.h).astype(size.dtype)
    return size[:, :1] * jnp.where(np.arange(len(moves)) == 0, 1, MARGIN * moves)


def floor(step: Step, noise: Noise, size: Array, scale: Array) -> Array:
    """The error that rounding alone may cause in this step, of shape (n, L)."""
    gains = _gains(step.scheme)
    of_state = step.context.spec.model.layout.epsilon * np.minimum(gains, MAX_STATE_ROUNDING)
    own, relative = pick(
        list(np.stack([of_state, gains / gains[CENTRED]], 1).astype(size.dtype)), step.move.stencil
    )
    if size.shape[1] > 1:
        size = jnp.maximum(size, _inherited(step, size))
    return own * size + jnp.minimum(relative * current_level(noise, scale), _ceiling(step, scale))


def against(residual: Array, scale: Array, floor: Array) -> Array:
    """The residual over what is allowed. It passes up to 1.

    The noise of a derivative often lies just below its floor, at any length of step. So there it counts
    for less, and the steps can grow again.
    """
    ratios = abs(residual) / (scale + floor)
    if ratios.shape[1] == 1:
        return ratios
    is_noise = (floor > scale) & (np.arange(ratios.shape[1]) > 0)
    return ratios * jnp.where(is_noise, jnp.minimum(ratios, 1), 1)
