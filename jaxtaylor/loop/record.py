"""What a solve hands back: the states at the output times, the event log and the interpolant."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import at, perturbation, put, put_each
from jaxtaylor.base.platform import Processor
from jaxtaylor.base.tangents import value
from jaxtaylor.loop.plan import grid_slack
from jaxtaylor.methods.interpolant import taylor_sum
from jaxtaylor.stats import Stats
from jaxtaylor.status import Status, is_refused
from jaxtaylor.stepping.clock import Time
from jaxtaylor.stepping.context import Context, varied
from jaxtaylor.stepping.spec import Inputs, Spec
from jaxtaylor.stepping.state import FIRST_EVENT, STEP, Move, Pass, Point, State
from jaxtaylor.stepping.step import Step

# An accelerator writes so many outputs at once, since each pass of a loop waits for the host.
AT_ONCE = 16


class Values(NamedTuple):
    """The differentiable results, NaN where not reached. Inside the loop each has tangents."""

    ys: Any  # (outputs, n)
    y_end: Any
    t_end: Any
    event_times: Any  # None without events


class Pieces(NamedTuple):
    """The interpolant of each accepted step."""

    start: Time
    h: Array
    ends: tuple[Array, Array]


class Report(NamedTuple):
    """The results that have no derivatives."""

    status: Any
    counters: Stats
    event_indices: Any
    event_count: Any
    pieces: Pieces | None


class Buffers(NamedTuple):
    """Filled as the loop runs. Each has a spare last row that takes unwanted writes."""

    ys: Any
    event_times: Array | None
    event_indices: Array | None
    pieces: Pieces | None


def empty_pieces(spec: Spec, rows: int) -> Pieces:
    times = jnp.zeros(rows, spec.model.time_dtype)
    coefficients = jnp.zeros((rows, spec.scheme.degree, spec.size), spec.dtype)
    return Pieces(Time(times, times), times, (coefficients, coefficients))


def empty_buffers(context: Context) -> Buffers:
    spec, width, events = context.spec, context.tangents.width, bool(context.spec.model.events)
    rows = spec.logged_events + 1
    return Buffers(
        ys=jnp.full((len(context.inputs.ts) + 1, spec.size, width), jnp.nan, spec.dtype),
        event_times=jnp.full((rows, width), jnp.nan, spec.model.time_dtype) if events else None,
        event_indices=jnp.full(rows, -1, jnp.int32) if events else None,
        pieces=empty_pieces(spec, spec.kept_steps + 1) if spec.kept_steps else None,
    )


def output_fraction(context: Context, move: Move, index: Array) -> Array:
    return move.time.until(at(context.inputs.ts, index)) / move.h


def is_output_within(context: Context, outcome: Pass, index: Array) -> Array:
    """An output at the very end of a step waits for whatever happens at that time."""
    ts = context.inputs.ts
    before_end = context.direction * outcome.state.time.until(at(ts, index)) < 0
    return outcome.made & (outcome.move.kind == STEP) & (index < len(ts)) & before_end


def event_time(context: Context, move: Move, point: Point) -> Array:
    return context.tangents.lift(lambda _, moved: varied(move.time.rounded, moved), point.t_sensitivity)


def record(
    step: Step, buffers: Buffers, before: State, outcome: Pass, output_sensitivities: Array | None
) -> tuple[Buffers, Array]:
    """Write what one move has passed, and return the next output's index."""
    context, move, spec = step.context, step.move, step.context.spec

    def output(index: Array) -> Array:
        t_sensitivity = None if output_sensitivities is None else at(output_sensitivities, index)
        ends, theta = step.interpolant(outcome.old, outcome.c), output_fraction(context, move, index)
        return step.value_at(ends, theta, t_sensitivity, step.h_sensitivity)

    def write_one(is_due: Array, progress: tuple[Array, Array]) -> tuple[Array, Array]:
        ys, index = progress
        return put(ys, context.platform.if_active(is_due, index, len(ys) - 1), output(index)), index + is_due

    def write_several(_: object, progress: tuple[Array, Array]) -> tuple[Array, Array]:
        ys, first = progress
        indices = first + np.arange(min(len(context.inputs.ts), AT_ONCE), dtype=np.int32)
        is_due = jax.vmap(is_within)(indices)
        ys = ys.at[jnp.where(is_due, indices, len(ys))].set(jax.vmap(output)(indices), mode="drop")
        return ys, first + is_due.sum(dtype=np.int32)

    is_within = partial(is_output_within, context, outcome)
    is_wide, so_far = context.platform.processor is Processor.ACCELERATOR, (buffers.ys, before.next_output)
    if is_wide and len(context.inputs.ts) <= AT_ONCE:
        ys, next_output = write_several(None, so_far)
    else:
        write = write_several if is_wide else write_one
        ys, next_output = context.platform.while_any(lambda x: is_within(x[1]), write, so_far)
    buffers = buffers._replace(ys=ys)
    if buffers.event_times is not None and buffers.event_indices is not None:
        slot = jnp.where(move.kind >= FIRST_EVENT, move.slot, spec.logged_events)
        event = event_time(context, move, outcome.state.point), move.kind - FIRST_EVENT
        times, indices = put_each((buffers.event_times, buffers.event_indices), slot, event)
        buffers = buffers._replace(event_times=times, event_indices=indices)
    if buffers.pieces is not None:
        row = jnp.where(outcome.made & (move.kind == STEP), before.counters.steps, spec.kept_steps)
        piece = Pieces(move.time, move.h, value(step.interpolant(outcome.old, outcome.c)))
        buffers = buffers._replace(pieces=put_each(buffers.pieces, row, piece))
    return buffers, next_output


def final_outputs(context: Context, state: State) -> Array:
    """Which outputs lie at the time where the solve stopped, and have not been written."""
    ts = context.inputs.ts
    waiting = (jnp.arange(len(ts)) >= state.next_output) & ~is_refused(state.status)
    # A jump that failed leaves the state from before it, which is not the value at that time.
    unsettled = (state.status == Status.INCONSISTENT) | (state.status == Status.HIGH_INDEX) | ~state.begun
    return waiting & ~unsettled & (context.direction * state.time.until(ts) <= grid_slack(context))


def final_values(context: Context, state: State, point: Point) -> tuple[Array, Array, Array]:
    """The state at every output time, were it the last time; the last state; and the last time."""
    t = state.time.rounded

    def values(inputs: Inputs, c: Array, t_sensitivity: Array | None) -> tuple[Array, Array, Array]:
        if t_sensitivity is None:
            return c[:1], c[0], t
        end = jnp.where(state.status == Status.SUCCESS, perturbation(inputs.t1), t_sensitivity)
        ts = inputs.ts if context.demands.times_move else inputs.ts[-1:]
        ys = taylor_sum(c[:, None], (perturbation(ts)[:, None] - t_sensitivity) / state.unit)
        return ys, taylor_sum(c, (end - t_sensitivity) / state.unit), t + end

    return context.tangents.lift(values, *point)


def results(context: Context, state: State, buffers: Buffers) -> tuple[Values, Report]:
    last_ys, y_end, t_end = final_values(context, state, state.point)
    written, times, indices, pieces = jax.tree.map(lambda log: log[:-1], tuple(buffers))
    # A pass that was started again may have written further.
    written = jnp.where((jnp.arange(len(written)) < state.next_output)[:, None, None], written, jnp.nan)
    ys = jnp.where(final_outputs(context, state)[:, None, None], last_ys, written)
    # Where a solve has failed is no function of its inputs.
    is_spoilt = (state.status > Status.EVENT) & (np.arange(context.tangents.width) > 0)
    y_end, t_end = (jnp.where(is_spoilt, jnp.nan, x) for x in (y_end, t_end))
    firings = state.monitors.events.firings if context.spec.model.events else None
    return Values(ys, y_end, t_end, times), Report(state.status, state.counters, indices, firings, pieces)
