"""Keeping a step short enough to see every pulse, front and pole of f. See `model/features.py`.

Each watched argument gets a wall on either side of where it starts, and a step must not reach them.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import mixed_signs
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.linalg.mass import multiply
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.verdict import Verdict, combine, failure, rejection
from jaxtaylor.model.features import DIVISOR, Limit
from jaxtaylor.status import Status
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Arguments
from jaxtaylor.stepping.step import Step

# The next attempt will differ a little, and should not be refused again.
SAFETY = 0.98

# No step is cut below this power of epsilon, relative to the time.
SHORTEST_EXPONENT = 1.25

# An error of atol in the components that are within so many times atol may change an argument by this
# share. Otherwise the error alone could cross a pole, as in K + y with K below atol.
NEAR_ATOL, ARGUMENT_SHARE = 1e4, 1e-4


# A divisor that is a small difference, as in K + total - y, is as unsafe if the relative tolerance changes it
# by more than this share. The tolerance then tightens, at most by this factor, since 0 / 0 may be harmless.
DIVISOR_SHARE, STRICTEST = 0.03, 1e-3


class Walls(NamedTuple):
    """Each of shape (W,)."""

    low: Array
    high: Array
    is_near_pole: Array


def limits(context: Context) -> Limit:
    """Those of the model, and in a DAE one for each equation: see `constraint_slopes`."""
    rows = context.spec.size * (context.spec.constrained and context.spec.adaptive)
    return jax.tree.map(lambda own, x: np.append(own, np.full(rows, x)), context.analysis.limits, DIVISOR)


def first_arguments(context: Context) -> Arguments:
    largest = jnp.zeros(len(limits(context).scale), context.hybrid.dtype)
    return Arguments(
        largest, jnp.full_like(context.inputs.settings.atol, jnp.inf), jnp.ones((), context.spec.dtype)
    )


def constraint_slopes(context: Context, t: Array, y: Array, modes: Array) -> Array:
    """(2, n): how the algebraic equations respond to two changes of the algebraic variables.

    Solving an equation divides by its slope. Where that vanishes, another root is near.
    """
    mass = context.inputs.mass
    if mass is None or not (context.spec.constrained and context.spec.adaptive):
        return jnp.zeros((2, 0), y.dtype)

    f = partial(context.f, context.inputs, t, modes=modes)
    changes = jax.vmap(mass.algebraic_part)(jnp.asarray(mixed_signs(np.empty((2, len(y)), y.dtype))))
    return multiply(mass.constraints, jax.vmap(lambda change: jax.jvp(f, (y,), (change,))[1])(changes))


def with_slopes(arguments: Array, slopes: Array, first: Array) -> Array:
    """For rows of samples: the arguments, and how much is left of the `first` slopes."""
    size = jnp.sqrt(jnp.square(first).sum(0))
    return jnp.concatenate([arguments, (slopes * first / jnp.where(size > 0, size, 1)).sum(-2)], -1)


def push(atol: Array, y: Array) -> Array:
    """An error of atol, in the components that are small enough for it to matter."""
    return jnp.where(abs(y) < NEAR_ATOL * atol, abs(mixed_signs(atol)) * atol, 0)


def pushed_states(context: Context, atol: Array, y: Array) -> list[Array]:
    """y, and the same with an error of atol and with one of rtol."""
    return [y, y + push(atol, y), y * (1 + context.inputs.settings.rtol * mixed_signs(y))]


def set_walls(
    context: Context, known: Arguments, begins: Array, constants: Array, atol: Array, y: Array
) -> tuple[Walls, Arguments]:
    """For a step that starts from y with the arguments `begins`, a row for each of `pushed_states`."""
    start, limit, dtype = begins[0], limits(context), begins.dtype
    scale, reach, span, share = (x.astype(dtype) for x in limit[:4])
    largest = jnp.where(jnp.isfinite(start), jnp.maximum(known.largest, abs(start)), known.largest)
    constants = jnp.pad(constants, (0, len(start) - len(constants)))
    unit = scale + MANY_ULPS * context.epsilon * constants + share * largest + np.sqrt(jnp.finfo(dtype).tiny)
    middle = jnp.arcsinh(jnp.clip(start, -reach, reach) / unit)
    # A divisor so large that its walls would overflow is as good as infinite, and hides nothing.
    counts = jnp.isfinite(unit * jnp.sinh(abs(middle) + span)) & ((scale > 0) | (start != 0))
    low, high = unit * jnp.sinh(middle - span), unit * jnp.sinh(middle + span)
    walls = Walls(
        jnp.where(counts & (low > -reach) & ~(limit.falls_only & (start < 0)), low, -jnp.inf),
        jnp.where(counts & (high < reach) & ~(limit.falls_only & (start > 0)), high, jnp.inf),
        counts & (scale == 0) & ~limit.falls_only & (low < 0) & (high > 0),
    )
    changes = (abs(begins[1:] - start) / (abs(start) + unit)).astype(atol.dtype)
    changes = jnp.where(counts & jnp.isfinite(changes), changes, 0)
    blur, of_divisors = changes[0].max(), jnp.where(scale == 0, changes[1], 0).max()
    is_blurred = (push(atol, y) != 0) & (blur > ARGUMENT_SHARE)
    lowered = jnp.where(is_blurred, atol * ARGUMENT_SHARE / jnp.minimum(blur, 1), jnp.inf)
    strictness = jnp.clip(DIVISOR_SHARE / of_divisors, STRICTEST, 1)
    return walls, Arguments(largest, jnp.minimum(known.atol, lowered), strictness)


def judge(step: Step, tried: Attempt, walls: Walls, theta: Array, reached: Array) -> Verdict:
    """`reached` (2W,) marks the walls that are met at this fraction of the step."""
    context, move, h = step.context, step.move, abs(step.move.h)
    elapsed = jnp.minimum(abs(move.time.until(context.inputs.t0)), abs(move.time.rounded))
    is_too_fine = theta * h <= context.epsilon**SHORTEST_EXPONENT * elapsed
    is_unresolved = is_too_fine & (reached & ~np.tile(limits(context).falls_only, 2)).any()

    # At 0 / 0, no slope that moves the state even in so tiny a step changes its sign.
    y, before, after = tried.old[0, :, 0], tried.old[1, :, 0], tried.c[1, :, 0]
    is_large = jnp.minimum(abs(before), abs(after)) > MANY_ULPS * context.epsilon * abs(y)
    turns_about = (is_large & (jnp.sign(before) * after < 0)).any() & (h < context.epsilon**0.5 * elapsed)
    is_pole = walls.is_near_pole.any() & turns_about & (theta == 1)
    return combine(
        rejection(reached.any(), SAFETY * theta),
        failure(is_unresolved, Status.UNRESOLVED),
        failure(is_pole, Status.STEP_TOO_SMALL),
    )
