"""Moves that take no time: the beginning, a stop, a switch, and the action of an event."""

from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import at, choose, perturbation, scale_rows
from jaxtaylor.jumps import switches
from jaxtaylor.jumps.consistency import find_consistent
from jaxtaylor.jumps.events import conditions_at, follow_zero
from jaxtaylor.jumps.series import local_series
from jaxtaylor.methods.interpolant import taylor_sum
from jaxtaylor.model.reading import Modes
from jaxtaylor.model.tracing import FlatEvent
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.clock import nudge
from jaxtaylor.stepping.context import Context, varied
from jaxtaylor.stepping.spec import Inputs
from jaxtaylor.stepping.state import (
    BEGIN,
    FIRST_EVENT,
    STEP,
    STOP,
    SWITCH,
    Move,
    Pass,
    Point,
    State,
    blank_move,
)

# The step after an event spans at most this many times the wait for that event. If events come
# ever faster, the rounding of a long step would soon hide them.
EVENT_STEP = 100


def next_stop(context: Context, state: State) -> Array:
    """Its time; an infinity if none is left within the span."""
    stops, beyond = context.inputs.stops, context.direction * jnp.inf
    return (
        beyond
        if stops is None
        else jnp.where(state.next_stop < len(stops), at(stops, state.next_stop), beyond)
    )


def _at_stop(context: Context, state: State) -> Array:
    stop = next_stop(context, state)
    return jnp.isfinite(stop) & (context.direction * state.time.until(stop) <= 0)


def due(context: Context, state: State) -> Array:
    """The kind of the next move. At one time, events come first, then stops, then switches."""
    kind = STEP if state.switching is None else jnp.where(state.switching.pending.any(), SWITCH, STEP)
    kind = jnp.where(_at_stop(context, state), STOP, kind)
    if state.watch is not None:
        kind = jnp.where(state.watch.ended, STEP, kind)
        kind = jnp.where(state.watch.pending.any(), FIRST_EVENT + jnp.argmax(state.watch.pending), kind)
    return jnp.where(state.begun, kind, BEGIN).astype(jnp.int32)


def make_jump(context: Context, state: State, kind: Array) -> Pass:
    """Carry out the jump that is due, and have the method start afresh."""
    watch, is_event = state.watch, kind >= FIRST_EVENT
    span = context.inputs.t1 - context.inputs.t0
    t = state.time.rounded
    after, before = nudge(t, jnp.where(span == 0, 1, span)), nudge(t, -span)
    move = blank_move(state)._replace(
        kind=kind,
        slot=state.next_stop if watch is None else jnp.where(is_event, watch.firings, state.next_stop),
        earliest=jnp.where((kind == BEGIN) & _at_stop(context, state), before, after),
        latest=after,
    )
    if watch is not None and context.times_vary and len(watch.pending) > 1:
        on_zero = abs(conditions_at(context, t, state.point.c[0, :, 0])) <= watch.band
        move = move._replace(tied=is_event & state.restart & at(on_zero, jnp.maximum(kind - FIRST_EVENT, 0)))
    if state.switching is not None:
        modes = switches.modes_for_jump(context, state.switching, kind)
        move = move._replace(modes=modes, is_blended=state.switching.was_blended & ~state.restart)
    point, status, settled = jump(context, move, state.point)
    finite = jnp.isfinite(point.c[0, :, 0]).all()
    status = jnp.where(finite, status, Status.NOT_FINITE).astype(jnp.int32)

    if watch is not None:
        acted = jnp.arange(len(watch.pending)) == kind - FIRST_EVENT
        ends = jnp.array([event.action is None for event in context.spec.model.events])
        watch = watch._replace(
            pending=watch.pending & ~acted,
            firings=watch.firings + is_event,
            ended=watch.ended | (acted & ends).any(),
        )
    control = state.control
    if control is not None:
        longest = EVENT_STEP * abs(state.time.until(state.segment_start))
        h = jnp.where(is_event & (longest > 0), jnp.minimum(control.opening, longest), control.opening)
        # Errors from before the jump show no trend.
        control = control._replace(
            h=h, log_error=jnp.full_like(control.log_error, jnp.inf), just_failed=jnp.bool_(False)
        )
    jumped = state._replace(
        point=choose(finite, point, state.point),
        unit=jnp.ones_like(state.unit),
        segment_start=t,
        begun=jnp.bool_(True),
        restart=jnp.bool_(True),
        next_stop=state.next_stop + (kind == STOP),
        status=status,
        control=control,
        watch=watch,
    )
    if settled is not None:
        jumped = jumped._replace(
            switching=switches.after_jump(context, state, move, point.c[0, :, 0], *settled)
        )
    if state.noise is not None:
        jumped = jumped._replace(noise=state.noise._replace(level=state.noise.level / 2))
    return Pass(jumped, move, finite, point.c, point.c)


def jump(context: Context, move: Move, point: Point) -> tuple[Point, Array, tuple[Array, Array] | None]:
    """The point after a jump, a status, and what `switches.settle` says.

    The constraints hold for f at `move.latest`.
    """
    spec, t = context.spec, move.time.rounded

    def apply(inputs: Inputs, c: Array, t_sensitivity: Array | None) -> tuple[Point, Array, Any]:
        def keep() -> tuple[Array, Array | None]:
            return c[0], t_sensitivity

        def stop() -> tuple[Array, Array | None]:
            assert inputs.stops is not None and inputs.settings.stop_indices is not None
            time = at(inputs.stops, move.slot)
            y = (
                c[0]
                if t_sensitivity is None
                else taylor_sum(c, (perturbation(time) - t_sensitivity) / move.unit)
            )
            if spec.model.at_stop is not None:
                y = spec.model.at_stop(
                    inputs.parameters, at(inputs.settings.stop_indices, move.slot), time, y
                )
            return y, None if t_sensitivity is None else perturbation(time)

        def switch() -> tuple[Array, Array | None]:
            if t_sensitivity is None or move.modes is None:
                return keep()
            return _at_zero_margin(context, inputs, move, c, t_sensitivity)

        def act(event: FlatEvent) -> tuple[Array, Array | None]:
            y, moved = c[0], t_sensitivity
            if t_sensitivity is not None and len(spec.model.events) > 1:

                def condition(delay: Array) -> Array:
                    return event.condition(inputs.parameters, t + t_sensitivity + delay, taylor_sum(c, delay))

                delay = jnp.where(move.tied, follow_zero(context, condition, jnp.zeros_like(t)), 0)
                y, moved = taylor_sum(c, delay), t_sensitivity + delay
            return y if event.action is None else event.action(inputs.parameters, varied(t, moved), y), moved

        branches: list[Any] = [
            keep,
            keep if inputs.stops is None else stop,
            switch,
            *(partial(act, event) for event in spec.model.events),
        ]
        y, moved = lax.switch(move.kind, branches)
        modes, settled, anew = move.modes, None, move.kind == BEGIN
        if modes is not None:
            settled = switches.settle(context, inputs, move, modes, c[0], y, anew)
            modes = Modes(settled[0], modes.held, None, jnp.zeros_like(settled[0]))
        projection = None
        if spec.constrained:
            # Only a switch knows its modes before the algebraic variables are known.
            known = modes and modes._replace(held=modes.held & (move.kind == SWITCH))
            projection = find_consistent(context, inputs, move.latest, y, known)
        status: Any = RUNNING
        if projection is not None:
            given, y, status = y, projection.apply(inputs, varied(move.latest, moved), y), projection.status
            if modes is not None and settled is not None:
                mode, is_relieved = switches.settle(context, inputs, move, modes, given, y, anew)
                modes, settled = modes._replace(mode=mode), (mode, settled[1] | is_relieved)
        # Another jump, an output or the end may coincide with this one. No step lies between them,
        # yet the state moves when their times do.
        rows = (
            [y]
            if moved is None
            else local_series(context, inputs, move.earliest + moved, y, projection, modes)[: len(c)]
        )
        padding = jnp.zeros((len(c) - len(rows), len(y)), y.dtype)
        return (
            Point(jnp.concatenate([jnp.stack(rows), padding]), moved),
            jnp.asarray(status, y.dtype),
            settled and (settled[0], settled[1].astype(y.dtype)),
        )

    jumped, status, settled = context.tangents.lift(apply, *point)
    return jumped, status[0].astype(jnp.int32), settled and (settled[0][:, 0], settled[1][:, 0] > 0)


def _at_zero_margin(
    context: Context, inputs: Inputs, move: Move, c: Array, t_sensitivity: Array
) -> tuple[Array, Array]:
    """The state and the derivatives of the time, where the margin of the flipping mode is zero."""
    t, modes = move.time.rounded + t_sensitivity, move.modes
    assert modes is not None
    if context.survey.is_partial and not context.spec.constrained:
        # The interpolant of a step that saw both sides has the slope of neither.
        rows = local_series(context, inputs, t, c[0], None, modes)[: len(c)]
        series = scale_rows(jnp.pad(jnp.stack(rows), [(0, len(c) - len(rows)), (0, 0)]), move.unit)
        c = jnp.where(move.is_blended & (series[1] != 0), series, c)

    def margin(delay: Array) -> Array:
        return switches.flipped_margin(context, inputs, modes, t + delay, taylor_sum(c, delay / move.unit))

    delay = follow_zero(context, margin, jnp.zeros_like(t))
    return taylor_sum(c, delay / move.unit), t_sensitivity + delay
