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
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.verdict import Verdict, failure
from jaxtaylor.methods.differences import lagrange_coefficients
from jaxtaylor.methods.scheme import CENTRED
from jaxtaylor.status import Status
from jaxtaylor.stepping.state import Noise, State
from jaxtaylor.stepping.step import Step
from jaxtaylor.stepping.tolerance import NOISE_MARGIN, noise_ceiling, noise_level

# Attempts between measurements, and the same once the noise has reached the tolerance.
MEASURE_EVERY, MEASURE_EVERY_IF_NOISY = 32, 4

# f is sampled in two windows, each this fraction of a step. So short a window leaves nothing but
# rounding in a high difference, and a jump in f can spoil only one of the two.
WINDOW = 2.0**-10
WINDOW_NODES = (0.0, 0.07, 0.26, 0.47, 0.71, 0.92, 1.0)
SAMPLES = 2 * len(WINDOW_NODES)

# Errors of noise add up at random. The solve ends once they come to this many times their ceiling.
BUDGET = 3.0


def first_noise(y: Array) -> Noise:
    return Noise(jnp.zeros_like(y), jnp.ones_like(y), jnp.zeros((), y.dtype))


def after_jump(noise: Noise) -> Noise:
    return noise._replace(level=noise.level / 2)


def is_due(state: State) -> Array:
    """Also where a shorter step has not helped."""
    noise = state.monitors.noise
    period = jnp.where((noise.level > noise.tolerance).any(), MEASURE_EVERY_IF_NOISY, MEASURE_EVERY)
    is_stuck = state.monitors.control.rejections + state.restart == 2
    return ((state.attempts + 1) & (period - 1) == 0) | is_stuck


def measure(step: Step, old: Array, respond: Callable[[Any], Array], last: Noise, tolerance: Array) -> Noise:
    """Sample f beside the start of the step, and pass the noise through `respond`, the Newton solve."""
    context, move, nodes = step.context, step.move, np.array(WINDOW_NODES)
    offsets = -WINDOW * np.concatenate([nodes, nodes + 1])
    states = old[0] + combine(offsets[:, None] ** np.arange(1, len(old)), old[1:])
    # What moves slowly rounds anew in a step, but not in a window. So each sample is shaken by an ulp.
    moves = (old[1] != 0) | (move.restart & context.spec.constrained)
    shakes = mixed_signs(np.empty((SAMPLES, len(old[0]) + 1, 1), old.dtype)) / 2
    states += shakes[:, 1:] * jnp.where(moves, context.epsilon * old[0], 0)
    elapsed = offsets.astype(move.h.dtype) * jnp.where(move.restart, -move.h, move.h)
    elapsed += shakes[:, 0, 0] * jnp.finfo(move.h.dtype).eps * move.time.rounded
    # A tangent also feels the noise of its value. One more sample has the values moved by that.
    is_value, level = np.arange(old.shape[2]) == 0, noise_level(last, tolerance)
    moved = states[:1] + is_value * shakes[0, 1:] * (level / NOISE_MARGIN + context.epsilon * abs(old[0]))
    values = step.field(jnp.append(elapsed, elapsed[0]), jnp.concatenate([states, moved]))
    values, felt = values[:-1], jnp.where(is_value, 0, values[-1] - values[0])
    top = lagrange_coefficients(WINDOW_NODES)[-1]
    near, far = (combine(top / np.linalg.norm(top), part - part[0]) for part in jnp.split(values, 2))
    near_size, far_size = (abs(x / tolerance).max(0) for x in (near, far))
    noise = jnp.where(near_size < far_size, near, far) + felt

    rows = np.append(step.scheme.amplification()[CENTRED], 0).astype(old.dtype)[:, None, None]
    weights = step.scheme.weights[0].new.astype(old.dtype)[:, None, None]
    level = NOISE_MARGIN * abs(weights * respond(rows * step.h * noise)).max(0)
    level = jnp.maximum(jnp.where(jnp.isfinite(level), level, 0), noise_level(last, tolerance) / 2)
    return Noise(level, tolerance, last.spent)


def judge(step: Step, state: State, tried: Attempt, so_far: Verdict) -> tuple[Verdict, State]:
    ceiling = noise_ceiling(step.context, tried.tolerance[:, None])[:, 0]
    # Only noise can excuse an error so far above the tolerance.
    plain = jnp.maximum(tried.tolerance, step.context.inputs.settings.atol)
    is_excused = tried.estimate > NOISE_MARGIN * plain
    share = jnp.where(is_excused & ~so_far.rejects, tried.estimate / (BUDGET * ceiling), 0).max()
    noise = tried.noise._replace(spent=tried.noise.spent + share**2)
    return failure(noise.spent > 1, Status.ROUNDING_NOISE), state.noting(noise=noise)
