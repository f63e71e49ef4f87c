"""The moves of a solve, recorded so that they can be swept backwards in bounded memory.

The tape holds one segment of moves. A solve with more is run again from checkpoints, a segment at
a time, last first. The checkpoints follow Griewank's binomial schedule.

A GPU adds into an array in no fixed order, so f need not repeat bit for bit, and step control would soon
take another way. So a replay takes the lengths and the verdicts that the first run has logged.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import at, choose, kept_apart, put, put_each
from jaxtaylor.base.floats import FEW_ULPS
from jaxtaylor.base.packing import Packed, pack
from jaxtaylor.base.platform import Processor
from jaxtaylor.loop.plan import plan_step
from jaxtaylor.loop.record import is_output_within
from jaxtaylor.loop.run import first_state, next_move
from jaxtaylor.loop.scales import for_replay, for_retry
from jaxtaylor.status import RUNNING
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Move, Pass, Point, State, blank_move

# Most solves fit on a tape this long. Clearing it is the only cost that does not follow the steps.
MAX_MOVES, MIN_MOVES, TAPE_BYTES = 256, 8, 1 << 24
MAX_CHECKPOINTS, MIN_CHECKPOINTS, CHECKPOINT_BYTES = 64, 6, 1 << 24

# The log of attempts takes as many bytes as the tape, but holds at least so many.
MIN_LOGGED = 1 << 14

_UNKNOWN = 1 << 30


class Record(NamedTuple):
    move: Move
    point: Point  # before the move
    c: Array  # the solution of a step's equations
    first_output: Array
    end_output: Array


class Tape(NamedTuple):
    records: Packed  # a ring of Records, with a spare last row for rejected moves
    moves: Array

    @property
    def capacity(self) -> int:
        return len(self.records.arrays[0]) - 1

    def record(self, row: Array) -> Record:
        return jax.tree.map(lambda rows: at(rows, row), self.records).unpack()


def _stack_of(example: Any, rows: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((rows, *x.shape), x.dtype), example)


def _bytes(arrays: Any) -> int:
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(arrays))


def _affordable(example: Any, budget: int, least: int, most: int) -> int:
    return min(max(budget // _bytes(example), least), most)


def empty_tape(context: Context, width: int) -> Tape:
    """A tape that keeps the first `width` columns."""

    def example() -> Packed:
        state = first_state(context)
        point = jax.tree.map(lambda x: x[..., :width], state.point)
        return pack(Record(blank_move(state), point, point.c, state.next_output, state.next_output), 1)

    record, steps = jax.eval_shape(example), context.spec.steps
    most = (
        MAX_MOVES if steps is None or context.inputs.stops is not None else min(steps + MIN_MOVES, MAX_MOVES)
    )
    return Tape(_stack_of(record, _affordable(record, TAPE_BYTES, MIN_MOVES, most) + 1), jnp.int32(0))


def write(tape: Tape, before: State, outcome: Pass) -> Tape:
    width = tape.records.shapes().c.shape[-1]
    point, c = jax.tree.map(lambda x: x[..., :width], (before.point, outcome.c))
    record = pack(Record(outcome.move, point, c, before.next_output, outcome.state.next_output), 1)
    row = jnp.where(outcome.made, tape.moves % tape.capacity, tape.capacity)
    return Tape(put_each(tape.records, row, record), tape.moves + outcome.made)


def clear(tape: Tape) -> Tape:
    return tape._replace(moves=jnp.int32(0))


class Log(NamedTuple):
    """The length that each attempt was to have, negated if it was rejected; the last entry is spare."""

    lengths: Array
    attempts: Array


def _empty_log(context: Context, tape: Tape) -> Log | None:
    """A thread computes in one order, and fixed steps leave nothing to decide."""
    if context.platform.processor is Processor.THREAD or not context.spec.adaptive:
        return None
    dtype = context.spec.model.time_dtype
    return Log(jnp.zeros(max(MIN_LOGGED, _bytes(tape) // dtype.itemsize), dtype), jnp.int32(0))


def _logged_move(context: Context, before: State, log: Log | None, active: Array) -> tuple[Pass, Log | None]:
    if log is None:
        return next_move(context, before, plan_step(context, before)), None
    number, control, spare = before.attempts, before.monitors.control, len(log.lengths) - 1
    is_known, logged = number < log.attempts, kept_apart(at(log.lengths, number))
    length = jnp.where(is_known, abs(logged), control.h)
    before = before.noting(control=control._replace(h=length))
    plan = plan_step(context, before)._replace(rejects=jnp.where(is_known, logged < 0, -1))
    outcome = next_move(context, before, plan)
    is_new = active & (number == log.attempts) & (outcome.state.attempts > number) & (number < spare)
    lengths = put(log.lengths, jnp.where(is_new, number, spare), jnp.where(outcome.made, length, -length))
    return outcome, Log(lengths, log.attempts + is_new)


class _Run(NamedTuple):
    state: Packed  # a loop that carried its parts would need a kernel to unpack each
    tape: Tape
    log: Log | None


def _run_moves(context: Context, start: _Run, moves: Array) -> _Run:
    def advance(active: Array, run: _Run) -> _Run:
        before = run.state.unpack()
        outcome, log = _logged_move(context, before, run.log, active)
        outcome = outcome._replace(made=outcome.made & active)
        passed = lax.while_loop(
            lambda i: is_output_within(context, outcome, i), lambda i: i + 1, before.next_output
        )
        outcome = outcome._replace(state=outcome.state._replace(next_output=passed))
        state = context.platform.if_active(active, pack(outcome.state), run.state)
        return _Run(state, write(run.tape, before, outcome), log)

    def goes_on(run: _Run) -> Array:
        return (run.state.unpack().status == RUNNING) & (run.tape.moves < moves)

    return context.platform.while_any(goes_on, advance, start._replace(tape=clear(start.tape)))


def _meets(context: Context, state: State, later: Record) -> Array:
    """Whether a replay has ended where the next segment began."""
    settings, (y, change) = context.inputs.settings, later.point.c[:2, :, 0]
    share, ulp = jnp.sqrt(settings.rtol), jnp.finfo(state.unit.dtype).eps * abs(state.time.rounded)
    is_late = abs(state.time.until(later.move.time.rounded)) > share * abs(state.unit) + FEW_ULPS * ulp
    slack = share * (abs(y) + abs(change) + settings.atol / settings.rtol)
    return ~is_late & ~(abs(state.point.c[0, :, 0] - y) > slack).any()


class Store(NamedTuple):
    """The tape and the checkpoints during a backward sweep."""

    tape: Tape
    loaded: Array  # the tape holds `segment`
    segment: Array  # the last one not yet swept
    checkpoints: Packed  # a stack of States, with one spare slot on top
    positions: Array  # the segment that each checkpoint starts
    top: Array
    final: Packed
    has_final: Array
    log: Log | None
    is_whole: Array  # each segment so far has met the next


def open_store(context: Context, width: int, recorded: tuple[Tape, Packed] | None) -> Store:
    """`recorded` is the tape and the last state of an earlier run. It is used if it holds every move.

    Otherwise it only tells how long the solve is: two compiled copies of the loop can round
    differently and so choose other steps, and all segments must come from one.
    """
    start = first_state(context)
    if recorded is not None:
        start = start.noting(scales=for_replay(context, recorded[1].unpack()))
    first = pack(start)
    slots = _affordable(first, CHECKPOINT_BYTES, MIN_CHECKPOINTS, MAX_CHECKPOINTS) + 1
    checkpoints = jax.tree.map(lambda rows, x: put(rows, 0, x), _stack_of(first, slots), first)
    if recorded is None:
        tape, final, whole, segment = empty_tape(context, width), first, jnp.bool_(False), jnp.int32(_UNKNOWN)
    else:
        tape, final = recorded
        whole, segment = tape.moves <= tape.capacity, jnp.maximum(tape.moves - 1, 0) // tape.capacity
    positions, log = jnp.zeros(slots, jnp.int32), _empty_log(context, tape)
    return Store(
        tape, whole, segment, checkpoints, positions, jnp.int32(0), final, whole, log, jnp.bool_(True)
    )


def _stride(segments: Array, free: Array) -> Array:
    """How far to run before the next checkpoint, to reverse so many segments with so many slots."""
    free, wanted = free.astype(jnp.float32), segments.astype(jnp.float32)

    def one_more_repeat(counts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        repeats, reach, rest = counts
        rest = jnp.round(rest * (free + repeats + 1) / (repeats + 1))
        return repeats + 1, reach + rest, rest

    one = jnp.float32(1)
    *_, rest = lax.while_loop(lambda counts: counts[1] < wanted, one_more_repeat, (one - 1, one, one))
    return jnp.maximum(segments - jnp.minimum(rest, wanted).astype(jnp.int32), 1)


def load_segment(context: Context, store: Store, is_first_run: bool) -> Store:
    """Put `store.segment` on the tape, finding out first, if need be, which segment is the last."""
    capacity, spare = store.tape.capacity, len(store.positions) - 1
    later, has_later = kept_apart((store.tape.record(jnp.int32(0)), store.tape.moves > 0))

    def run_on(store: Store) -> Store:
        top = lax.while_loop(
            lambda top: (top > 0) & (at(store.positions, top) > store.segment), lambda top: top - 1, store.top
        )
        position, counting = at(store.positions, top), store.segment == _UNKNOWN
        stride = _stride(
            jnp.where(counting, 1, store.segment - position + 1), jnp.maximum(spare - 1 - top, 0)
        )
        start = jax.tree.map(lambda rows: at(rows, top), store.checkpoints)
        moves = jnp.where(store.loaded, 0, jnp.where(counting, _UNKNOWN, stride * capacity))
        reached, tape, log = _run_moves(context, _Run(start, store.tape, store.log), moves)
        state = reached.unpack()

        ended = ~store.has_final & (state.status != RUNNING)
        loaded = ended | (store.has_final & (position == store.segment))
        whole_segments = jnp.maximum(tape.moves - 1, 0) // capacity
        overran = ~loaded & (position == store.segment)
        slot, place = jnp.minimum(top + 1, spare), jnp.where(ended, _UNKNOWN, position + stride)
        segment = jnp.where(ended, position + whole_segments, jnp.where(overran, _UNKNOWN, store.segment))
        if is_first_run and context.spec.adaptive:
            scales, again = for_retry(context, state)
            anew: Any = pack(first_state(context).noting(scales=scales)), 0, 0, _UNKNOWN, False, False
            reached, slot, place, segment, ended, loaded = choose(
                again & ended, anew, (reached, slot, place, segment, ended, loaded)
            )
            log = log and log._replace(attempts=jnp.where(again & ended, 0, log.attempts))
        is_joint = loaded & store.has_final & has_later
        return Store(
            tape=tape._replace(moves=tape.moves - whole_segments * capacity),
            loaded=loaded,
            segment=segment,
            checkpoints=jax.tree.map(lambda rows, x: put(rows, slot, x), store.checkpoints, reached),
            positions=put(store.positions, slot, place),
            top=slot,
            final=choose(ended, reached, store.final),
            has_final=store.has_final | ended,
            log=log,
            is_whole=store.is_whole
            if log is None
            else store.is_whole & (~is_joint | _meets(context, state, later)),
        )

    return lax.while_loop(lambda store: ~store.loaded, run_on, store)
