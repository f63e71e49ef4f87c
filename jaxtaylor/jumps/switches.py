"""Following the switches of f, with nothing declared.

A step holds every switch in its mode, so that f is smooth throughout. The margins of the modes are
then searched along the interpolant, and the step is cut at the first that runs out. A jump changes
that mode, and gives its time the derivatives of the margin's zero.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at, mixed_signs
from jaxtaylor.jumps.windows import (
    MAX_WINDOWS,
    enclose,
    first_true,
    is_exhausted,
    is_located,
    next_window,
    nodes_between,
)
from jaxtaylor.methods.interpolant import coefficient_at, interpolate
from jaxtaylor.model.reading import Modes, Seen, mode_dtype
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.spec import Inputs
from jaxtaylor.stepping.state import STOP, SWITCH, Move, Point, State, Switching
from jaxtaylor.stepping.step import Ends, Step
from jaxtaylor.stepping.tolerance import tolerance

# A margin is as good as zero within this many rounding units of its terms.
ROUNDING_UNITS = 4

# The enclosure of a margin that starts on zero always dips below it, by about this power of epsilon.
DIP_EXPONENT = 0.75

# Within a bracket, the margins are sampled these shares of its width from the secant's zero.
NEAR, NEAREST = 1e-3, 1e-9

# A crowd of switches, such as a limiter on a grid, is no longer followed once its score is this high.
# Each kink adds one, and each true jump takes away more. Error control copes with kinks by itself.
RELEASED, JUMP_PENALTY = 3, 4
# In a crowd larger than this, finding one switch costs as much as many steps, and one kink has to do.
LARGE_CROWD = 2000
# f has jumped if that would change the last step by this many tolerances.
JUMP_TOLERANCES = 10


def first_switching(context: Context) -> Switching:
    count = context.survey.switches
    zeros = jnp.zeros(count, mode_dtype(context.inputs.t0, context.inputs.y0))
    return Switching(
        zeros,
        zeros,
        jnp.zeros(count, jnp.int32),
        jnp.bool_(False),
        jnp.zeros_like(context.inputs.t0),
        jnp.int32(0),
    )


def is_followed(switching: Switching) -> Array:
    return switching.score < RELEASED


def modes_for_step(context: Context, state: State) -> Modes | None:
    """After a NaN nothing is held, since a branch need not exist beyond its switch."""
    if state.switching is None:
        return None
    mode, held = state.switching.mode, is_followed(state.switching) & ~is_blended(context, state)
    return Modes(mode, held, None, jnp.zeros_like(mode))


def is_blended(context: Context, state: State) -> Array:
    """Whether the next step may see both sides of a switch."""
    return (state.careful_steps > 0) & context.survey.is_partial


def _margins(seen: Seen) -> Array:
    return jnp.concatenate([seen.below, seen.above], -1)


def _rounding(context: Context, size: Array) -> Array:
    return ROUNDING_UNITS * context.spec.model.layout.epsilon * jnp.where(jnp.isfinite(size), size, 0)


def _as_flips(is_out: Array, dtype: np.dtype) -> Array:
    """From flags on the margins to -1, 0 or 1 for each mode."""
    below, above = jnp.split(is_out, 2)
    return jnp.where(below, -1, above).astype(dtype)


class _Search(NamedTuple):
    low: Array
    high: Array
    secant: Array  # in a bracket, where the first zero is expected
    start: Array  # (2M,): the margins at the start of the step
    targets: Array  # (2M,): those that have run out, once there is a bracket
    done: Array
    windows: Array


def first_switch(
    step: Step, switching: Switching, ends: Ends, doubt: Array, end: Array
) -> tuple[Array, Array]:
    """The fraction of the step, up to `end`, at which modes must flip, and those flips.

    A margin counts as out only beyond the effect of `doubt`, the error of the state. So a state that
    rests on a threshold does not chatter.
    """
    context, move, dtype = step.context, step.move, switching.mode.dtype
    followed = jnp.tile(is_followed(switching), 2)
    dip = context.spec.model.layout.epsilon**DIP_EXPONENT

    def search(last: _Search) -> _Search:
        low, high, bracketed = last.low, last.high, last.targets.any()
        thetas = jnp.where(bracketed, _around(low, last.secant, high), nodes_between(low, high))
        # One more row shows what the doubt in the state does to the margins.
        rows = jnp.append(thetas, low)
        states = jax.vmap(lambda theta: interpolate(*ends, theta))(rows)
        states += (np.arange(len(rows)) == len(thetas))[:, None] * mixed_signs(doubt) * doubt
        seen = context.over_rows(
            lambda theta, y: context.look(context.inputs, move.time.after(theta * move.h), y, move.modes),
            rows,
            states,
        )
        values, pushed = _margins(seen)[:-1], _margins(seen)[-1]
        rounding = jnp.tile(_rounding(context, seen.size[:-1]), 2)
        band = jnp.where(jnp.isfinite(pushed - values[0]), abs(pushed - values[0]), 0) + rounding[0]
        start = jnp.where(last.windows == 0, values[0], last.start)
        floor = jnp.fmin(-band, start)  # below it, a margin has run out for certain

        lowest, highest, is_monotone = enclose(values)
        is_clear = ~(lowest + dip * (highest - lowest) + rounding.max(0) < floor) | ~jnp.isfinite(values).all(
            0
        )
        trusted = (is_clear | is_monotone | ~followed).all() | is_exhausted(low, high, last.windows)
        targets = jnp.where(bracketed, last.targets, trusted & followed & (values + rounding < floor).any(0))

        # A margin may start on zero, rise, and only then run out.
        node = np.arange(len(values), dtype=dtype)[
            :, None
        ]  # a long maximum of integers would split the kernel
        crossed = targets & (node > jnp.where(values <= 0, -1, node).max(0))
        after = first_true(crossed.any(1))
        before = jnp.maximum(after - 1, 0)
        near, far, targets = at(values, before), at(values, after), at(crossed, after)
        bracket = at(thetas, before), at(thetas, after)
        share = jnp.where(targets & (near > 0) & jnp.isfinite(near - far), near / (near - far), 1).min()
        found = targets.any()
        located = (
            is_located(*bracket)
            | (~targets | (far >= -at(rounding, after))).all()
            | (last.windows > 2 * MAX_WINDOWS)
        )
        window = next_window(low, high, trusted, end)
        return _Search(
            low=jnp.where(found, bracket[0], window[0]),
            high=jnp.where(found, bracket[1], window[1]),
            secant=bracket[0] + share * (bracket[1] - bracket[0]),
            start=start,
            targets=targets,
            done=jnp.where(found, located, trusted & (high >= end)),
            windows=last.windows + 1,
        )

    zero, end = jnp.zeros((), dtype), end.astype(dtype)
    start = _Search(
        zero,
        end,
        zero,
        jnp.zeros(len(followed), dtype),
        jnp.zeros_like(followed),
        ~followed.any(),
        jnp.int32(0),
    )
    found = lax.while_loop(lambda s: ~s.done, search, start)
    return jnp.where(found.targets.any(), found.high, end), _as_flips(found.targets, dtype)


def _around(low: Array, secant: Array, high: Array) -> Array:
    """Nine points of a bracket, which close in on a smooth zero in two rounds, and halve it at worst."""
    towards = np.array([-1, -0.5, -NEAR, -NEAREST, 0, NEAREST, NEAR, 0.5, 1], low.dtype)
    points = secant + towards * jnp.where(towards < 0, secant - low, high - secant)
    return jnp.where(towards == -1, low, jnp.where(towards == 1, high, jnp.clip(points, low, high)))


def point_at_switch(step: Step, ends: Ends) -> Point:
    """The state where the step is cut, with as much of the interpolant's series as derivatives need."""
    theta = step.move.theta
    rows = [coefficient_at(*ends, theta, k) for k in range(min(step.context.demands.order, len(ends[0])) + 1)]
    c = jnp.pad(jnp.stack(rows), [(0, len(ends[0]) + 1 - len(rows)), (0, 0), (0, 0)])
    if step.t_sensitivity is None or step.h_sensitivity is None:
        return Point(c, None)
    return Point(step.at_nominal_length(c), step.t_sensitivity + theta * step.h_sensitivity)


def modes_for_jump(context: Context, switching: Switching, kind: Array) -> Modes:
    """A jump at a switch flips one mode, so that switches at one time keep their own derivatives.

    Without derivatives it flips all that are due in one operation of f.
    """
    first, number = jnp.argmax(switching.pending != 0), context.survey.site.number
    together = jnp.arange(len(number)) == first if context.times_vary else number == at(number, first)
    return Modes(
        switching.mode,
        is_followed(switching),
        None,
        jnp.where(together & (kind == SWITCH), switching.pending, 0),
    )


def flipped_margin(context: Context, inputs: Inputs, modes: Modes, t: Array, y: Array) -> Array:
    """The margin of the mode that is about to flip."""
    seen = context.look_once(inputs, t, y, Modes(modes.mode, modes.held))
    return jnp.where(modes.flip < 0, seen.below, jnp.where(modes.flip > 0, seen.above, 0)).sum()


def settle(
    context: Context, inputs: Inputs, move: Move, modes: Modes, before: Array, after: Array, anew: Array
) -> tuple[Array, Array]:
    """The modes once the state has gone from `before` to `after`, or `anew` from the operands alone.

    A mode stays unless the jump has carried its operands out of its cell. The second result marks
    those that it has put further inside: a flip that was due no longer is.
    """
    inputs, t, before, after = lax.stop_gradient((inputs, move.time.rounded, before, after))
    was = context.look_once(inputs, t, before, Modes(modes.mode, modes.held))
    least = jnp.fmin(jnp.minimum(was.below, was.above), 0) - _rounding(context, was.size)
    t = jnp.where(anew, move.earliest, t)
    now = context.look_once(inputs, t, after, modes._replace(least=jnp.where(anew, jnp.inf, least)))
    gain = jnp.minimum(now.below, now.above) - jnp.maximum(jnp.minimum(was.below, was.above), 0)
    return now.mode, gain > _rounding(context, was.size)


def after_jump(
    context: Context, state: State, move: Move, y: Array, mode: Array, is_relieved: Array
) -> Switching:
    """What is known of the switches once a jump has left the state y and these modes."""
    switching, modes, inputs = state.switching, move.modes, context.inputs
    assert switching is not None and modes is not None
    pending = jnp.where((mode != switching.mode) | is_relieved, 0, switching.pending)
    if inputs.stops is not None:
        # A switch in time at a stop flips there, with no step spent on finding it.
        times = jnp.stack([move.time.rounded, move.latest])
        here, next_ = _margins(
            jax.vmap(lambda t: context.look_once(inputs, t, y, Modes(mode, modes.held)))(times)
        )
        due = _as_flips((next_ < 0) & (next_ < here), mode.dtype)
        pending = jnp.where((move.kind == STOP) & (due != 0), due, pending)
    site, score = context.survey.site, switching.score
    if site.in_crowd.any():
        both = jnp.stack([switching.mode, mode])
        old, new = jax.vmap(lambda m: context.f_once(inputs, move.time.rounded, y, Modes(m, modes.held)))(
            both
        )
        allowed = JUMP_TOLERANCES * tolerance(context, abs(y)[:, None], state.scales)[:, 0]
        has_jumped = ~(abs((new - old) * switching.last_step) <= allowed).all()
        per_kink = np.where(np.bincount(site.number)[site.number] > LARGE_CROWD, RELEASED, 1)
        is_own = (
            (site.number == at(site.number, jnp.argmax(modes.flip != 0)))
            & site.in_crowd
            & (move.kind == SWITCH)
        )
        score += jnp.where(is_own, jnp.where(has_jumped, -JUMP_PENALTY, per_kink), 0).astype(jnp.int32)
    pending = jnp.where((modes.flip != 0) | (score >= RELEASED), 0, pending)
    return switching._replace(mode=mode, pending=pending, score=score)


def release_staircases(context: Context, switching: Switching) -> tuple[Switching, Array]:
    """Stop following all rounding in f, whose steps may be too many. Also says whether there was any."""
    is_rounding = context.survey.site.is_rounding
    released = switching._replace(score=jnp.where(is_rounding, RELEASED, switching.score))
    return released, (is_rounding & is_followed(switching)).any()
