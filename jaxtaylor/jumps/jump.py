"""Moves that take no time: the beginning, a stop, a switch, and the action of an event."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at, choose, perturbation, scale_rows
from jaxtaylor.jumps import events, switches
from jaxtaylor.jumps.consistency import find_consistent
from jaxtaylor.jumps.series import local_series
from jaxtaylor.methods.interpolant import taylor_sum
from jaxtaylor.model.tracing import FlatEvent
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.clock import nudge
from jaxtaylor.stepping.context import Context, varied
from jaxtaylor.stepping.spec import Inputs
from jaxtaylor.stepping.state import (
    BEGIN,
    FIRST_EVENT,
    HIDDEN,
    SMOOTH,
    STEP,
    STOP,
    SWITCH,
    Events,
    Move,
    Pass,
    Point,
    State,
    blank_move,
)

# After so many rejections a DAE is put back on its equations, by a switch that flips nothing.
# No shorter step mends an algebraic variable that the last one left off them.
FRUITLESS = 4


def stop_time(context: Context, index: Array) -> Array:
    """An infinity if no such stop is left within the span."""
    stops, beyond = context.inputs.stops, jnp.asarray(context.direction * jnp.inf, context.inputs.t0.dtype)
    if stops is None:
        return beyond
    return jnp.where(index < len(stops), at(stops, index), beyond)


def _at_stop(context: Context, state: State) -> Array:
    return jnp.isfinite(state.stop_time) & (context.direction * state.time.until(state.stop_time) <= 0)


def automaton_kind(context: Context) -> int | None:
    place = context.spec.model.automaton
    return None if place is None else FIRST_EVENT + place


def due(context: Context, state: State) -> Array:
    """The kind of the next move. At one time the order is: events, stops, an automaton, switches."""
    is_stuck = context.spec.constrained & ~state.restart & (state.monitors.control.rejections >= FRUITLESS)
    kind = jnp.where(state.monitors.switches.pending.any() | is_stuck, SWITCH, STEP)
    if (automaton := automaton_kind(context)) is not None:
        switches, is_own = state.monitors.switches, context.hybrid.is_automaton
        kind = jnp.where((is_own & (switches.pending != 0)).any(), automaton, kind)
    kind = jnp.where(_at_stop(context, state), STOP, kind)
    if automaton is not None:
        kind = jnp.where(jnp.isnan(switches.modes[-1]), automaton, kind)
    if context.spec.model.events:
        pending, owners = state.monitors.events.pending, events.directions(context)[0]
        kind = jnp.where(state.monitors.events.ended, STEP, kind)
        kind = jnp.where(pending.any(), FIRST_EVENT + at(owners, jnp.argmax(pending)), kind)
    return jnp.where(state.begun, kind, BEGIN).astype(jnp.int32)


def _plan_jump(context: Context, state: State, kind: Array) -> Move:
    monitors, t = state.monitors, state.time.rounded
    least = context.direction * np.sqrt(jnp.finfo(t.dtype).tiny)
    after, before = nudge(t, least), nudge(t, -least)
    move = blank_move(state)._replace(
        kind=kind,
        slot=jnp.where(kind >= FIRST_EVENT, monitors.events.firings, state.next_stop),
        earliest=jnp.where((kind == BEGIN) & _at_stop(context, state), before, after),
        latest=after,
        on_zero=kind == SWITCH,
        blend=state.blend,
    )
    if context.analysis.switches:
        move = move._replace(flips=(kind == SWITCH) * switches.next_flips(context, monitors.switches.pending))
    if context.spec.model.events and context.times_vary:
        # An earlier jump at this time may have moved the condition, or have made it fire.
        is_own = events.directions(context)[0] == kind - FIRST_EVENT
        is_near = abs(_event_indicators(context, state)) <= monitors.events.band
        move = move._replace(on_zero=move.on_zero | (is_own & (is_near | ~state.restart)).any())
    if (automaton := automaton_kind(context)) is not None:
        flips = (kind == automaton) * switches.automaton_flips(context, monitors.switches.pending)
        on_zero = jnp.where(kind == automaton, ~state.restart, move.on_zero)
        move = move._replace(flips=move.flips + flips, on_zero=on_zero)
    return move


def _event_indicators(context: Context, state: State) -> Array:
    y, modes = state.point.c[0, :, 0], state.monitors.switches.modes
    seen = context.read_once(context.inputs, state.time.rounded, y, modes, "conditions")
    return events.signed(context, seen.conditions)


def make_jump(context: Context, state: State, kind: Array) -> Pass:
    """Carry out the jump that is due, and have the method restart."""
    move = _plan_jump(context, state, kind)
    point, status, modes, is_logged = jump(context, move, state.point)
    move = move._replace(
        slot=jnp.where((kind < FIRST_EVENT) | is_logged, move.slot, context.spec.logged_events)
    )
    states = jnp.stack([state.point.c[0, :, 0], point.c[0, :, 0]])
    finite, next_stop = jnp.isfinite(states[1]).all(), state.next_stop + (kind == STOP)
    jumped = state._replace(
        point=choose(finite, point, state.point),
        unit=jnp.ones_like(state.unit),
        segment_start=state.time.rounded,
        begun=jnp.bool_(True),
        restart=jnp.bool_(True),
        blend=jnp.int32(SMOOTH),
        next_stop=next_stop,
        stop_time=stop_time(context, next_stop),
    )
    if context.analysis.switches:
        after, is_nan = switches.after_jump(context, state.monitors.switches, move, states, modes)
        jumped, status = jumped.noting(switches=after), jnp.where(is_nan, Status.BAD_THRESHOLD, status)
    if context.spec.model.events:
        jumped = jumped.noting(events=_events_after(context, jumped, kind, is_logged))
    status = jnp.where(finite, status, Status.NOT_FINITE).astype(jnp.int32)
    return Pass(jumped._replace(status=status), move, finite, point.c, point.c)


def _events_after(context: Context, state: State, kind: Array, is_logged: Array) -> Events:
    """A condition fires if a switch makes it jump over zero, but not if a stop or an action does."""
    before, owners = state.monitors.events, events.directions(context)[0]
    acted, armed, fired = owners == kind - FIRST_EVENT, before.armed & (kind == SWITCH), jnp.bool_(False)
    if context.analysis.switches:
        fired = armed & (_event_indicators(context, state) <= 0) & ~state.monitors.switches.pending.any()
        # What an action leaves armed may still be fired by a switch at the same time.
        armed |= (kind >= FIRST_EVENT) & (_event_indicators(context, state) > before.band)
    is_terminal = np.array([event.action is None for event in context.spec.model.events])[owners]
    return before._replace(
        armed=armed,
        pending=(before.pending & ~acted) | fired,
        firings=before.firings + is_logged,
        ended=before.ended | (acted & is_terminal).any(),
    )


def jump(context: Context, move: Move, point: Point) -> tuple[Point, Array, Array, Array]:
    """The point after a jump, a status, the modes, and whether an event has fired.

    The constraints hold for f at `move.latest`.
    """
    t = move.time.rounded

    def apply(inputs: Inputs, c: Array, t_sensitivity: Array | None) -> tuple[Point, Array, Array, Array]:
        y, moved = (c[0], None) if t_sensitivity is None else _arrive(context, inputs, move, c, t_sensitivity)

        y, own_modes, is_logged, status = _act(context, inputs, move, varied(t, moved), y)

        held, before, given = lax.stop_gradient((inputs, c[0], y))

        def settle(y: Array) -> Array:
            when = jnp.where(move.kind == BEGIN, move.earliest, t)
            if len(own_modes) == len(move.modes):
                return own_modes
            found = switches.settle(context, held, move, when, before, y)
            return jnp.concatenate([found[: len(found) - len(own_modes)], own_modes])

        modes, projection = settle(given), None
        if context.spec.constrained:
            # Only a switch knows its modes before the algebraic variables are known.
            guess = jnp.where(move.kind == SWITCH, modes, jnp.nan)
            projection = find_consistent(context, inputs, move.latest, y, guess, settle)
            y = projection.apply(inputs, varied(move.latest, moved), y)
            modes, status = projection.modes, jnp.where(status == RUNNING, projection.status, status)
        # Another jump, an output or the end may coincide with this one. No step lies between them,
        # yet the state moves when their times do.
        rows = (
            []
            if moved is None
            else local_series(context, inputs, move.earliest + moved, y, projection, modes)
        )
        rows = [y, *(jnp.where(jnp.isfinite(row), row, 0) for row in rows)]
        return Point(_padded(rows, len(c)), moved), status.astype(y.dtype), modes, is_logged.astype(y.dtype)

    jumped, status, modes, is_logged = context.tangents.lift(apply, *point)
    return jumped, status[0].astype(jnp.int32), modes[:, 0], is_logged[0] > 0


def _act(context: Context, inputs: Inputs, move: Move, t: Array, y: Array) -> tuple[Array, ...]:
    """The state after the user's function, the modes of any automaton, whether to log it, and a status."""
    model, first = context.spec.model, len(move.modes) - context.spec.model.automaton_size
    modes, flips = (x[first:].astype(y.dtype) for x in (move.modes, move.flips))

    def only_state(y: Array) -> tuple[Array, ...]:
        return y, modes, move.kind >= FIRST_EVENT, jnp.int32(RUNNING)

    def stop() -> tuple[Array, ...]:
        if model.at_stop is None or inputs.settings.stop_indices is None:
            return only_state(y)
        return only_state(model.at_stop(inputs.parameters, at(inputs.settings.stop_indices, move.slot), t, y))

    def act(event: FlatEvent | None) -> tuple[Array, ...]:
        if event is None or event.action is None:
            return only_state(y)
        if event.modes:
            return event.action(inputs.parameters, t, y, modes, flips)
        return only_state(event.action(inputs.parameters, t, y))

    nothing, actions = partial(act, None), [partial(act, event) for event in model.events]
    after, modes, is_logged, status = lax.switch(move.kind, [nothing, stop, nothing, *actions])
    return after, lax.stop_gradient(modes).astype(move.modes.dtype), is_logged, status


def _padded(rows: list[Array], count: int) -> Array:
    return jnp.pad(jnp.stack(rows[:count]), [(0, max(count - len(rows), 0)), (0, 0)])


def _arrive(
    context: Context, inputs: Inputs, move: Move, c: Array, t_sensitivity: Array
) -> tuple[Array, Array]:
    """The state at the time of the jump, and the derivatives of that time."""
    t, analysis = move.time.rounded + t_sensitivity, context.analysis
    if analysis.may_jump or (analysis.is_partial and analysis.switches and not context.spec.constrained):
        c = _near_side_series(context, inputs, move, c, t)

    def indicator(delay: Array) -> Array:
        y, total = taylor_sum(c, delay / move.unit), jnp.zeros((), context.hybrid.dtype)
        if analysis.switches:
            total += switches.flipping(context, inputs, move, t + delay, y)
        if context.spec.model.events:
            conditions = context.read_once(inputs, t + delay, y, move.modes, "conditions").conditions
            total += jnp.where(np.arange(len(conditions)) == move.kind - FIRST_EVENT, conditions, 0).sum()
        return total

    delay = jnp.zeros_like(t)
    if analysis.switches or context.spec.model.events:
        delay = jnp.where(move.on_zero, _follow_zero(context, indicator, delay), 0)
    if inputs.stops is not None:
        delay = jnp.where(move.kind == STOP, perturbation(at(inputs.stops, move.slot)) - t_sensitivity, delay)
    return taylor_sum(c, delay / move.unit), t_sensitivity + delay


def _near_side_series(context: Context, inputs: Inputs, move: Move, c: Array, t: Array) -> Array:
    """The interpolant of a step that saw both sides of a jump has the slope of neither, so f gives it.

    f is read just before the jump, or a whole step before a hidden one. Error control has made that tiny.
    """
    just_before = context.epsilon**0.75 * abs(move.time.until(inputs.t0) / move.unit)
    back, projection = lax.stop_gradient(jnp.where(move.blend == HIDDEN, 1, just_before)), None
    t, y = t - back * move.unit, c[0] - back.astype(c.dtype) * lax.stop_gradient(c[1])
    if context.spec.constrained:
        projection = find_consistent(context, inputs, t, y, move.modes, lambda _: move.modes)
    rows = local_series(context, inputs, t, y, projection, move.modes)
    series = scale_rows(_padded([c[0], *rows], len(c)), move.unit)
    return jnp.where((move.blend != SMOOTH) & jnp.isfinite(series), series, c)


def _follow_zero(context: Context, function: Callable[[Array], Array], zero: Array) -> Array:
    """A known zero of the function, with its derivatives by the implicit function theorem."""
    slope = lax.stop_gradient(jax.jvp(function, (zero,), (jnp.ones_like(zero),))[1])
    inverse = jnp.where((slope != 0) & jnp.isfinite(slope), 1 / slope, 0)
    # Each pass leaves the value alone and makes one more order of derivative right.
    for _ in range(context.demands.order):
        zero -= (perturbation(function(zero)) * inverse).astype(zero.dtype)
    return zero
