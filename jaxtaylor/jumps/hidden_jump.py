"""Events at which f itself jumps where no switch can be held, as in a `while_loop` or a callback.

Error control makes the step across the jump tiny, so the values are right. But its interpolant
blends the slopes of the two sides, and derivatives need the slope with which the state arrives.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.jumps.consistency import find_consistent
from jaxtaylor.jumps.series import local_series
from jaxtaylor.methods.interpolant import interpolate
from jaxtaylor.stepping.spec import Inputs
from jaxtaylor.stepping.step import Step
from jaxtaylor.stepping.tolerance import tolerance

# f is read on each side of the event, where the state has moved by one tolerance. That is at least
# this share of the step away, and otherwise at most this share of the time elapsed.
SHARE_OF_STEP, SHARE_OF_ELAPSED = 1e-2, 1e-3

# A step across a jump changes its slope by less than this many tolerances, or it would be rejected.
MAX_BEND = 1e4


# The state is left this many rounding units beyond the threshold.
PUSH_UNITS = 16


class Switch(NamedTuple):
    found: Array
    gap: Array  # from the event to where f is read, in steps
    shift: Array  # how far the state moves in that time


def find_switch(step: Step, ends: tuple[Array, Array]) -> Switch | None:
    """Whether f jumps at the event that cuts this step; None if it cannot."""
    context, move, spec = step.context, step.move, step.context.spec
    if not spec.adaptive or spec.scheme.degree == 1 or not context.survey.hides_jumps:
        return None
    y = interpolate(*ends, move.theta)
    scale = tolerance(context, abs(y)[:, None])[:, 0]
    change = (ends[0][1] + ends[1][1]) / 2
    farthest = SHARE_OF_ELAPSED * abs(move.time.until(context.inputs.t0) / move.h)
    gap = jnp.maximum(jnp.minimum(1 / abs(change / scale).max(), farthest), SHARE_OF_STEP)
    shift = gap.astype(y.dtype) * change

    def read(side: Array) -> Array:
        return step.slope(
            context.inputs,
            step.time_after((move.theta + side * gap) * move.h),
            y + side * shift,
            explicit=True,
        )

    before, after = jax.vmap(read)(jnp.array([-1, 1], y.dtype))
    jump, bend = (abs(x / scale).max() for x in (step.h * (after - before), ends[1][1] - ends[0][1]))
    return lax.stop_gradient(Switch((jump > bend / 2) & (bend < MAX_BEND), gap, shift))


def arriving_series(step: Step, inputs: Inputs, switch: Switch, y: Array, t_sensitivity: Array) -> Array:
    """Taylor coefficients in time of the solution as it reaches y, from f on the near side."""
    t, before = (
        step.time_after((step.move.theta - switch.gap) * step.move.h) + t_sensitivity,
        y - switch.shift,
    )
    projection = find_consistent(step.context, inputs, t, before) if step.context.spec.constrained else None
    return jnp.stack([y, *local_series(step.context, inputs, t, before, projection)[1:]])


def push_past(step: Step, switch: Switch, condition: Callable[[Array, Array], Array], y: Array) -> Array:
    """What to add to y, so that rounding cannot leave the next step starting on the old side."""
    in_t, in_y = jax.grad(condition, (0, 1))(
        *lax.stop_gradient((step.time_after(step.move.theta * step.move.h), y))
    )
    heading = jnp.sign((in_y * switch.shift).sum() + in_t * switch.gap * step.move.h).astype(y.dtype)
    rounding = PUSH_UNITS * step.context.spec.model.layout.epsilon * (abs(y) + abs(switch.shift))
    push = jnp.where(switch.found & (switch.shift != 0), heading * jnp.sign(in_y) * rounding, 0)
    return lax.stop_gradient(jnp.where(jnp.isfinite(push), push, 0))
