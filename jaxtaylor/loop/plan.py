"""Where the next step ends, and where it may sample f."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.floats import FEW_ULPS
from jaxtaylor.methods.family import PadeAIT
from jaxtaylor.methods.scheme import BACKWARD, CENTRED, FORWARD
from jaxtaylor.stepping.clock import nudge
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import NOT_HELD, SMOOTH, Move, State, blank_move
from jaxtaylor.stepping.step import Step

# An adaptive step stretches by this much to land, rather than leave a sliver.
STRETCH = 1.05

# A fixed step this many times longer than the last, which a stop cut short, restarts:
# rescaling would blow up the rounding in the old coefficients.
MAX_CARRIED_RATIO = 8

# Times within this many ulps of a point of the fixed grid count as on it.
GRID_ULPS = 2 * FEW_ULPS


class Plan(NamedTuple):
    move: Move
    barrier: Array  # the next stop, or the end
    lands: Array  # the step ends there
    ends_interval: Array
    end_sensitivity: Array | None  # the derivatives of the time at which the step ends
    rejects: Array | None = None  # in a replay: 1 or 0 as it was the first time, or -1 if that is not known


def grid_slack(context: Context) -> Array:
    """How far rounding may put a time from the point of the fixed grid that it means."""
    t0, t1 = context.inputs.t0, context.inputs.t1
    if context.spec.steps is None:
        return jnp.zeros_like(t0)
    rounding = GRID_ULPS * jnp.finfo(t0.dtype).eps * jnp.maximum(abs(t0), abs(t1))
    return jnp.minimum(rounding, abs(t1 - t0) / context.spec.steps / GRID_ULPS)


def plan_step(context: Context, state: State) -> Plan:
    spec, inputs, direction, stop = context.spec, context.inputs, context.direction, state.stop_time
    barrier = jnp.where(jnp.isfinite(stop), stop, inputs.t1)
    room = abs(state.time.until(barrier))
    if spec.steps is None:
        length, lands, ends_interval = *_adaptive_length(context, state, room), jnp.bool_(False)
        restart = state.restart
    else:
        length, lands, ends_interval = _fixed_length(context, state, room, spec.steps)
        restart = state.restart | (length > MAX_CARRIED_RATIO * abs(state.unit))
    h = direction * length

    behind, ahead = state.segment_start, barrier
    if spec.steps is not None and not isinstance(spec.method, PadeAIT):
        # The paper's stencils reach past both ends of the span. Only a jump holds them back.
        jumped = (state.next_stop > 0) | (state.monitors.events.firings > 0)
        behind, ahead = jnp.where(jumped, behind, -direction * jnp.inf), stop
    first, last = nudge(behind, h), nudge(ahead, -h)

    reach, centre = spec.scheme.reach, int(spec.method.implicit)
    room_behind = jnp.where(jnp.isfinite(behind), abs(state.time.until(behind)), jnp.inf)
    room_ahead = jnp.where(jnp.isfinite(ahead), room, jnp.inf)
    crosses = ((reach + centre) * length > room_ahead) | ((reach - centre) * length >= room_behind)
    inside = BACKWARD if spec.method.implicit else FORWARD
    # After a NaN no mode is held, since a branch need not exist beyond its switch.
    holds_nothing = (state.careful_steps > 0) & context.analysis.is_partial
    explicit = state.monitors.stiffness.is_explicit & context.has_explicit_steps
    is_inside = (crosses | (state.careful_steps > 0)) & ~explicit
    move = blank_move(state)._replace(
        h=h,
        earliest=jnp.minimum(first, last),
        latest=jnp.maximum(first, last),
        stencil=jnp.where(is_inside, inside, CENTRED).astype(jnp.int32),
        restart=restart,
        one_sided=restart & ~explicit,
        explicit=explicit,
        modes=jnp.where(holds_nothing, jnp.nan, state.monitors.switches.modes),
        blend=jnp.where(holds_nothing, NOT_HELD, SMOOTH).astype(jnp.int32),
        fraction=(h - state.time.until(inputs.t0)) / (inputs.t1 - inputs.t0),
    )
    return Plan(move, barrier, lands, ends_interval, Step.leaving(context, move, state.point).end_sensitivity)


def in_unison(context: Context, plan: Plan, active: Array) -> tuple[Plan, Array]:
    """The plan with tables that a whole group shares, and the members that want those. The others wait.

    Centred steps go first, so that the members meet again at the end.
    """
    platform, move = context.platform, plan.move
    if platform.total is None or not platform.break_even:
        return plan, active
    own, kinds = 2 * move.stencil + move.one_sided, np.arange(2 * (FORWARD + 1), dtype=np.int32)
    is_wanted = platform.total((active & (own == kinds)).astype(jnp.int32)) > 0
    kind = jnp.where(is_wanted, kinds, kinds[-1]).min()
    shared = move._replace(stencil=kind >> 1, one_sided=kind & 1 > 0)
    return plan._replace(move=shared), active & (own == kind)


def _adaptive_length(context: Context, state: State, room: Array) -> tuple[Array, Array]:
    wanted, dtmax = state.monitors.control.h, context.inputs.settings.dtmax
    # A step just rejected must not stretch back to the same length.
    longest = jnp.where(state.monitors.control.rejections > 0, wanted, STRETCH * wanted)
    if dtmax is not None:
        wanted, longest = jnp.minimum(wanted, dtmax), jnp.minimum(longest, dtmax)
    lands = room <= longest
    return jnp.where(lands, room, jnp.minimum(wanted, room / 2)), lands


def _fixed_length(context: Context, state: State, room: Array, steps: int) -> tuple[Array, Array, Array]:
    t0, t1, slack = context.inputs.t0, context.inputs.t1, grid_slack(context)
    nominal = abs(t1 - t0) / steps
    to_grid = (state.intervals + 1).astype(t0.dtype) * nominal - abs(state.time.until(t0))
    to_grid = jnp.where(abs(to_grid - nominal) <= slack, nominal, to_grid)
    lands = (room <= to_grid + slack) | (state.intervals + 1 >= steps)
    length = jnp.where(lands, room, to_grid)
    return length, lands, to_grid <= length + slack
