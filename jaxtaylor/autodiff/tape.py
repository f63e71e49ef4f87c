"""The moves of a solve, recorded so that they can be swept backwards in bounded memory.

The tape holds one segment of moves. A solve with more is run again from checkpoints, a segment at
a time, last first. The checkpoints follow Griewank's binomial schedule.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import at, choose, put, put_each
from jaxtaylor.base.packing import Packed, pack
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


def _affordable(example: Any, budget: int, least: int, most: int) -> int:
    size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(example))
    return min(max(budget // size, least), most)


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


def _run_moves(context: Context, start: Packed, tape: Tape, moves: Array) -> tuple[Packed, Tape]:
    """The State stays packed, since a loop that carried its parts would need a kernel to unpack each."""

    def advance(carry: tuple[Packed, Tape]) -> tuple[Packed, Tape]:
        before, tape = carry[0].unpack(), carry[1]
        outcome = next_move(context, before, plan_step(context, before))
        passed = lax.while_loop(
            lambda i: is_output_within(context, outcome, i), lambda i: i + 1, before.next_output
        )
        outcome = outcome._replace(state=outcome.state._replace(next_output=passed))
        return pack(outcome.state), write(tape, before, outcome)

    def goes_on(carry: tuple[Packed, Tape]) -> Array:
        return (carry[0].unpack().status == RUNNING) & (carry[1].moves < moves)

    return lax.while_loop(goes_on, advance, (start, clear(tape)))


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
    return Store(tape, whole, segment, checkpoints, jnp.zeros(slots, jnp.int32), jnp.int32(0), final, whole)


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

    def run_on(store: Store) -> Store:
        top = lax.while_loop(
            lambda top: at(store.positions, top) > store.segment, lambda top: top - 1, store.top
        )
        position, counting = at(store.positions, top), store.segment == _UNKNOWN
        stride = _stride(
            jnp.where(counting, 1, store.segment - position + 1), jnp.maximum(spare - 1 - top, 0)
        )
        start = jax.tree.map(lambda rows: at(rows, top), store.checkpoints)
        reached, tape = _run_moves(
            context, start, store.tape, jnp.where(counting, _UNKNOWN, stride * capacity)
        )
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
        return Store(
            tape=tape._replace(moves=tape.moves - whole_segments * capacity),
            loaded=loaded,
            segment=segment,
            checkpoints=jax.tree.map(lambda rows, x: put(rows, slot, x), store.checkpoints, reached),
            positions=put(store.positions, slot, place),
            top=slot,
            final=choose(ended, reached, store.final),
            has_final=store.has_final | ended,
        )

    return lax.while_loop(lambda store: ~store.loaded, run_on, store)
