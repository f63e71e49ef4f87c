"""The backward sweep: the transpose of every accepted move, last first.

It differentiates the converged equations of each step, with the step sizes held fixed. Rejected
steps are not on the tape, and Newton's iterations are not repeated.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.autodiff.tape import Record, Store, Tape, load_segment, open_store
from jaxtaylor.base.arrays import at, put
from jaxtaylor.base.packing import Packed
from jaxtaylor.jumps.jump import jump
from jaxtaylor.loop.advance import point_after
from jaxtaylor.loop.record import Values, event_time, final_outputs, final_values, output_fraction
from jaxtaylor.loop.run import first_point
from jaxtaylor.methods.step import shifted
from jaxtaylor.status import Status
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.corrector import Corrector
from jaxtaylor.stepping.state import FIRST_EVENT, STEP, Point, State
from jaxtaylor.stepping.step import Step

# The transposed iteration stops at this share of rtol. What it leaves has the same sign step after
# step, and a gradient is often a small difference of large sums.
ADJOINT_SHARE = 1e-4
MAX_ITERATIONS = 100

# An iteration that stops improving below this power of epsilon has met rounding.
NOISE_EXPONENT = 0.3

Leaves = dict[int, Array]


class Sweep(NamedTuple):
    """Cotangents, part way through the sweep."""

    inputs: Leaves
    point: Point
    output_sensitivities: Array | None  # with a spare last row; None unless times move


def _add(*trees: Any) -> Any:
    return jax.tree.map(lambda first, *rest: sum(rest, first), *trees)


def pull_back(
    context: Context,
    forward: Context,
    moved: Leaves,
    cotangents: Values,
    recorded: tuple[Tape, Packed] | None,
    in_batch: bool,
) -> Leaves:
    """The cotangents of the inputs in `moved`, given those of the results, which have tangents.

    `forward` runs the solve. It has the tangents of `context`, and may have more to steer its steps.
    """
    width = context.tangents.width

    def narrow(point: Point) -> Point:
        return jax.tree.map(lambda x: x[..., :width], point)

    def sweep_segment(carry: tuple[Store, Sweep, Array]) -> tuple[Store, Sweep, Array]:
        store, sweep, seeded = carry
        store = load_segment(forward, store, is_first_run=recorded is None)
        final = store.final.unpack()
        sweep = lax.cond(
            seeded, lambda: sweep, lambda: _seed(context, moved, final, narrow(final.point), cotangents)
        )

        def back(done: Array, sweep: Sweep) -> Sweep:
            return _move_back(
                context, moved, store.tape.record(store.tape.moves - 1 - done), sweep, cotangents
            )

        sweep = lax.fori_loop(jnp.int32(0), store.tape.moves, back, sweep)
        # In lockstep a member that has finished comes back here, and must find nothing to load.
        return store._replace(segment=store.segment - 1, loaded=store.segment <= 0), sweep, jnp.bool_(True)

    def beginning(moved: Leaves) -> tuple[Point, Array | None]:
        moved_context = context.with_leaves(moved)
        of_times = moved_context.sensitivity_of(lambda inputs: jnp.pad(inputs.ts, (0, 1)))
        return first_point(moved_context), of_times if context.demands.times_move else None

    start, pull_start = jax.vjp(beginning, moved)
    carry = (
        open_store(forward, width, recorded),
        jax.tree.map(jnp.zeros_like, Sweep(moved, *start)),
        jnp.bool_(False),
    )
    store, sweep, _ = lax.while_loop(lambda carry: carry[0].segment >= 0, sweep_segment, carry)
    total = _add(sweep.inputs, pull_start((sweep.point, sweep.output_sensitivities))[0])
    reads = _reads(context, store.final.unpack(), cotangents)
    return jax.tree.map(
        lambda x: as_far_as_reached(jnp.where(store.is_whole, x, jnp.nan), reads, in_batch), total
    )


def _reads(context: Context, final: State, cotangents: Values) -> list[tuple[Array, Array]]:
    reached = (jnp.arange(len(cotangents.ys)) < final.next_output) | final_outputs(context, final)
    has_ended = final.status <= Status.EVENT
    reads = [
        (cotangents.ys, reached[:, None, None]),
        (cotangents.y_end, has_ended),
        (cotangents.t_end, has_ended),
    ]
    if cotangents.event_times is not None:
        fired = jnp.arange(len(cotangents.event_times)) < final.monitors.events.firings
        reads.append((cotangents.event_times, fired[:, None]))
    return reads


def as_far_as_reached(gradient: Array, reads: list[tuple[Array, Array]], in_batch: bool) -> Array:
    """NaN if the loss reads a result that was not reached, and exactly zero if it reads none at all.

    `reads` pairs cotangents with where their results were reached. A loss that masks a failed member of a
    batch after some arithmetic sends back 0 × NaN. So there NaN counts as masked, if nothing else is read.
    """
    misused = jnp.stack([(~there & (abs(x) > 0 if in_batch else x != 0)).any() for x, there in reads]).any()
    used = jnp.stack([(there & (x != 0)).any() for x, there in reads]).any()
    has_nan = jnp.stack([jnp.isnan(x).any() for x, _ in reads]).any()
    return jnp.where(misused | (used & has_nan), jnp.nan, jnp.where(used, gradient, 0))


def _seed(context: Context, moved: Leaves, final: State, point: Point, cotangents: Values) -> Sweep:
    def last(moved: Leaves, point: Point) -> tuple[Array, Array, Array]:
        ys, y_end, t_end = final_values(context.with_leaves(moved), final, point)
        return jnp.where(final_outputs(context, final)[:, None, None], ys, 0), y_end, t_end

    inputs, point = jax.vjp(last, moved, point)[1](cotangents[:3])
    ts = context.inputs.ts
    of_times = (
        jnp.zeros((len(ts) + 1, context.tangents.width), ts.dtype) if context.demands.times_move else None
    )
    return Sweep(inputs, point, of_times)


def _move_back(context: Context, moved: Leaves, record: Record, sweep: Sweep, cotangents: Values) -> Sweep:
    def beginning(moved: Leaves, point: Point, is_explicit: bool) -> tuple[_Beginning, Array | None]:
        """With the series at the end of the step, unless that solves an equation."""
        step = Step.leaving(context.with_leaves(moved), record.move, point)
        if is_explicit:
            old, c = step.explicit(point.c[0])[:2]
            return _Beginning(old, step.t_sensitivity, step.end_sensitivity), c
        start = _Beginning(step.old_coefficients(point.c), step.t_sensitivity, step.end_sensitivity)
        return start, None if context.spec.method.implicit else shifted(start.old)

    def step_back(is_explicit: bool = False) -> Sweep:
        (start, c), pull_start = jax.vjp(partial(beginning, is_explicit=is_explicit), moved, record.point)
        outputs, output_sensitivities = _outputs_back(context, record, start, sweep, cotangents.ys)
        direct, *of_step = _step_back(context, moved, record, start, sweep.point, outputs, c is None)
        inputs, point = pull_start(tuple(of_step))
        return Sweep(_add(sweep.inputs, direct, inputs), point, output_sensitivities)

    def either_step_back() -> Sweep:
        if not context.has_explicit_steps:
            return step_back()
        return context.platform.either(record.move.explicit, partial(step_back, True), step_back, sweep)

    def jump_back() -> Sweep:
        def jumped(moved: Leaves, point: Point) -> tuple[Point, Array]:
            moved_context = context.with_leaves(moved)
            after = jump(moved_context, record.move, point)[0]
            return after, event_time(moved_context, record.move, after)

        (_, time), pull = jax.vjp(jumped, moved, record.point)
        of_time = jnp.zeros_like(time)
        if cotangents.event_times is not None:
            logged = (record.move.kind >= FIRST_EVENT) & (record.move.slot < len(cotangents.event_times))
            of_time = jnp.where(logged, at(cotangents.event_times, record.move.slot), 0)
        inputs, point = pull((sweep.point, of_time))
        return Sweep(_add(sweep.inputs, inputs), point, sweep.output_sensitivities)

    is_step = record.move.kind == STEP
    return lax.cond(is_step, either_step_back, jump_back) if context.has_jumps else either_step_back()


class _Beginning(NamedTuple):
    """What a step takes from the point before it."""

    old: Array
    t_sensitivity: Array | None
    end_sensitivity: Array | None


class _FromOutputs(NamedTuple):
    """Cotangents that the outputs within one step leave on it."""

    ends: tuple[Array, Array]
    t_sensitivity: Array | None
    h_sensitivity: Array | None


# The next output, the sum so far, and the cotangents of the output times.
_OutputSums = tuple[Array, _FromOutputs, Array | None]


def _outputs_back(
    context: Context, record: Record, start: _Beginning, sweep: Sweep, of_ys: Array
) -> tuple[_FromOutputs, Array | None]:
    step, platform = Step(context, record.move, *start[1:]), context.platform
    primal = _FromOutputs(step.interpolant(start.old, record.c), step.t_sensitivity, step.h_sensitivity)
    sensitivities = context.sensitivity_of(lambda inputs: inputs.ts)

    def add_output(is_due: Array, carry: _OutputSums) -> _OutputSums:
        index, total, of_times = carry

        def output(x: _FromOutputs, t_sensitivity: Array | None) -> Array:
            theta = output_fraction(context, record.move, index)
            return replace(step, t_sensitivity=x.t_sensitivity).value_at(
                x.ends, theta, t_sensitivity, x.h_sensitivity
            )

        pull = jax.vjp(output, primal, None if sensitivities is None else at(sensitivities, index))[1]
        more, of_time = pull(at(of_ys, index))
        if of_times is not None:
            of_times = put(of_times, platform.if_active(is_due, index, len(of_times) - 1), of_time)
        return index + is_due, platform.if_active(is_due, _add(total, more), total), of_times

    nothing = record.first_output, jax.tree.map(jnp.zeros_like, primal), sweep.output_sensitivities
    return platform.while_any(lambda carry: carry[0] < record.end_output, add_output, nothing)[1:]


def _step_back(
    context: Context,
    moved: Leaves,
    record: Record,
    start: _Beginning,
    of_point: Point,
    outputs: _FromOutputs,
    is_implicit: bool,
) -> tuple[Leaves, _Beginning, Array | None]:
    def step_at(moved: Leaves, start: _Beginning) -> Step:
        return Step(context.with_leaves(moved), record.move, *start[1:])

    def consequences(moved: Leaves, start: _Beginning, c: Array) -> tuple[Point, _FromOutputs]:
        step = step_at(moved, start)
        ends = step.interpolant(start.old, c)
        return point_after(step, start.old, c), _FromOutputs(ends, step.t_sensitivity, step.h_sensitivity)

    inputs, of_start, of_c = jax.vjp(consequences, moved, start, record.c)[1]((of_point, outputs))
    if not is_implicit:
        return inputs, of_start, of_c

    _, pull = jax.vjp(
        lambda moved, start, c: step_at(moved, start).residual(start.old, c), moved, start, record.c
    )
    multipliers = _solve_transposed(step_at(moved, start), record.c, lambda x: pull(x)[-1], of_c)
    inputs, of_start = _add((inputs, of_start), pull(multipliers)[:2])
    return inputs, of_start, None


class _Iterate(NamedTuple):
    multipliers: Array
    remainder: Array
    size: Array  # (L,) of the last correction, relative to the multipliers
    iterations: Array
    done: Array  # (L,)


def _solve_transposed(step: Step, c: Array, transposed: Any, of_c: Array) -> Array:
    """Solve Kᵀμ = -of_c, where K is the step's true Newton matrix, with its factors as preconditioner."""
    context, corrector = step.context, Corrector(step)
    settings, epsilon = context.inputs.settings, context.spec.model.layout.epsilon
    factors = corrector.factor(c)
    target = 4 * epsilon + (ADJOINT_SHARE * settings.rtol if context.spec.adaptive else 0)
    weights = abs(c[0, :, :1]) + settings.atol[:, None] / settings.rtol

    def improve(last: _Iterate) -> _Iterate:
        correction = corrector.solve.correct_transposed(factors, last.remainder)
        multipliers = last.multipliers + correction
        size = abs(correction * weights).sum((0, 1)) / (
            abs(multipliers * weights).sum((0, 1)) + np.finfo(c.dtype).tiny
        )
        rate = size / last.size
        # The first corrections shrink faster than the later ones, so their rate promises too much.
        remaining = jnp.where((rate < 0.5) & (last.iterations > 1), rate / (1 - rate), 1) * size
        done = ~(remaining > target) | ((rate > 0.9) & (size < epsilon**NOISE_EXPONENT))
        remainder = lax.cond(done.all(), lambda: last.remainder, lambda: of_c + transposed(multipliers))
        return _Iterate(multipliers, remainder, size, last.iterations + 1, done)

    columns = c.shape[-1]
    start = _Iterate(
        jnp.zeros_like(c), of_c, jnp.ones(columns, c.dtype), jnp.int32(0), jnp.zeros(columns, bool)
    )
    found = lax.while_loop(
        lambda iterate: ~iterate.done.all() & (iterate.iterations < MAX_ITERATIONS), improve, start
    )
    return jnp.where(found.done, found.multipliers, jnp.nan)
