"""One stage of an experiment, compiled with its derivatives, for many experiments in one call.

A stage takes only the arrays that it reads, and is found by its contents. So another model of the noise,
another observation or another choice of per-experiment parameters does not compile the solve again.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.autodiff.forward import in_one_loop
from jaxtaylor.base.arrays import at, put
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.interrupts import with_settings
from jaxtaylor.base.jaxprs import evaluate
from jaxtaylor.base.platform import Processor, default_processor
from jaxtaylor.fitting.parameters.space import Leaf
from jaxtaylor.fitting.tracing import MAX_PROGRAMS, Function, PyTree, TreeFunction, canonical
from jaxtaylor.model.program import TracedFunction

# The most experiments in one call, and the most numbers in its results. A CPU needs only enough to hide the
# cost of the call, and fills the room that is not used with zeros. An accelerator needs width.
CPU_ROOM, ACCELERATOR_ROOM = (64, 1 << 16), (1 << 14, 1 << 26)


class _Source(NamedTuple):
    kind: str  # "moving", "state", "common" or "own"
    start: int
    shape: tuple[int, ...] = ()


@dataclass(frozen=True)
class _Code:
    traced: TracedFunction
    sources: tuple[_Source, ...]
    carried: tuple[int, ...] | None  # for each direction, its row in the slopes of the state, or -1
    modes: set[bool] = field(
        default_factory=set, compare=False
    )  # whether it has run with derivatives, or without


class Results(NamedTuple):
    """Of a stage. Each array has the experiments along its first axis."""

    value: PyTree
    slopes: PyTree  # like the value, with the directions along a second axis
    rest: PyTree  # what is not differentiated


def _one(code: _Code, differentiate: bool, captured: PyTree, common: list[Array], member: PyTree) -> Results:
    own, z, state, slopes = member

    def call(z: Array, moving_state: PyTree) -> PyTree:
        arrays = {
            "state": jax.tree.leaves(state if moving_state is None else moving_state),
            "common": common,
            "own": own,
        }
        arguments = [
            z[start : start + prod(shape)].reshape(shape) if kind == "moving" else arrays[kind][start]
            for kind, start, shape in code.sources
        ]
        return code.traced(captured, *arguments)

    if not differentiate:
        value, rest = call(z, None)
        return Results(value, jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), value), rest)

    def widened(x: Array) -> Array:
        return jnp.concatenate([x, jnp.zeros((1, *x.shape[1:]), x.dtype)])[np.array(code.carried)]

    def push(direction: Array, slope: PyTree) -> PyTree:
        return jax.jvp(call, (z, None if slope is None else state), (direction, slope), has_aux=True)

    directions = (
        jnp.eye(len(z), dtype=z.dtype),
        None if code.carried is None else jax.tree.map(widened, slopes),
    )
    return Results(*in_one_loop(partial(jax.vmap(push, out_axes=(None, 0, None)), *directions)))


def _in_turn(function: Function, members: PyTree, count: Array) -> PyTree:
    """`jax.vmap(function)(members)` for the first few alone: one program for any count, at its own cost."""
    room, first = len(jax.tree.leaves(members)[0]), jax.tree.map(lambda x: x[0], members)
    if room == 1:
        return jax.tree.map(lambda x: x[None], function(first))
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(first)

    def next_member(i: Array, results: list[Array]) -> list[Array]:
        own = evaluate(closed, [at(x, i) for x in jax.tree.leaves(members)])
        return [put(x, i, y) for x, y in zip(results, own, strict=True)]

    empty = [jnp.zeros((room, *x.shape), x.dtype) for x in jax.tree.leaves(shapes)]
    return jax.tree.unflatten(
        jax.tree.structure(shapes), lax.fori_loop(np.int32(0), count, next_member, empty)
    )


@partial(jit_by_model, kept=MAX_PROGRAMS)
def _run(
    what: tuple[_Code, bool, bool], captured: PyTree, common: list[Array], members: PyTree, count: Array
) -> Results:
    code, differentiate, is_wide = what
    one = partial(_one, code, differentiate, captured, common)
    return jax.vmap(one)(members) if is_wide else _in_turn(one, members, count)


class Calls(NamedTuple):
    """The arguments of a stage for some experiments, on the device and divided among calls."""

    is_wide: bool
    common: PyTree
    parts: list[tuple[np.ndarray, int, PyTree]]  # the members padded to the room, their count, their arrays


def joined(results: Sequence[Results], pick: Callable[[Results], PyTree]) -> PyTree:
    """One part of the results of all calls."""
    return jax.tree.map(lambda *xs: xs[0] if len(xs) == 1 else np.concatenate(xs), *map(pick, results))


class Stage:
    """`function(leaves, state, *rest)`, which returns a value and something that is not differentiated.

    Attributes:
        read: The free leaves that it reads itself.
        moving: Those in which it is differentiated.
        along: Their positions in an experiment's local vector.
    """

    def __init__(
        self,
        traced: tuple[TreeFunction, PyTree],
        leaves: Sequence[Leaf],
        spans: dict[int, range],
        before: "Stage | None",
        is_last: bool = False,
    ) -> None:
        """`before` gives the state. The last stage has every direction, in the local order."""
        self.function, self.captured = traced
        reads, state, *_ = self.function.reads()
        self.read = [i for i in sorted(spans) if reads[i]]
        self.moving: list[int] = (
            list(spans) if is_last else sorted({*self.read, *(before.moving if before else ())})
        )
        self.along = np.array([k for i in self.moving for k in spans[i]], int)
        place, self._states = {k: row for row, k in enumerate(self.along)}, len(jax.tree.leaves(state))
        self._given: dict[str, list[int]] = {"common": [], "own": []}
        sources = []
        for i in self.function.used:
            if i in spans:
                sources.append(_Source("moving", place[spans[i].start], leaves[i].shape))
            elif len(leaves) <= i < len(leaves) + self._states:
                sources.append(_Source("state", i - len(leaves)))
            else:
                kind = "common" if i < len(leaves) and not leaves[i].own else "own"
                sources.append(_Source(kind, len(self._given[kind])))
                self._given[kind].append(i)
        rows = {k: row for row, k in enumerate(before.along if before else ())}
        carried = tuple(rows.get(k, -1) for k in self.along) if rows else None
        self._code = canonical(_Code(self.function.traced, tuple(sources), carried))

    def is_compiled(self, differentiate: bool) -> bool:
        """With derivatives, or without; for any study."""
        return differentiate in self._code.modes

    def prepare(self, count: int, leaves: Sequence[PyTree], *rest: PyTree) -> Calls:
        """For so many experiments, which lie along the first axis of `rest` and of their own leaves."""
        arrays: list[PyTree] = [*leaves, *[None] * self._states, *jax.tree.leaves(rest)]
        is_wide = default_processor() is Processor.ACCELERATOR
        members, numbers = ACCELERATOR_ROOM if is_wide else CPU_ROOM
        room = 1 << int(np.log2(np.clip(numbers // (self.function.size * (1 + len(self.along))), 1, members)))
        if is_wide:
            room = min(room, 1 << (count - 1).bit_length())
        parts = []
        for start in range(0, count, room):
            chosen = np.minimum(np.arange(start, start + room), count - 1)
            parts.append(
                (
                    chosen,
                    min(room, count - start),
                    jax.device_put([arrays[i][chosen] for i in self._given["own"]]),
                )
            )
        return Calls(
            is_wide, jax.device_put((self.captured, [arrays[i] for i in self._given["common"]])), parts
        )

    def __call__(
        self,
        calls: Calls,
        z: np.ndarray,
        differentiate: bool,
        earlier: PyTree = (None, None),
        threads: int = 1,
    ) -> list[Results]:
        """`z` is (experiments, local), and `earlier` the value and the slopes from `before`."""
        what = self._code, differentiate and len(self.along) > 0, calls.is_wide
        changing = z[:, self.along], *earlier

        def call(chosen: np.ndarray, count: int, own: PyTree) -> Results:
            members = own, *jax.tree.map(lambda x: x[chosen], changing)
            return jax.tree.map(
                lambda x: np.asarray(x)[:count], _run(what, *calls.common, members, np.int32(count))
            )

        tasks = [partial(call, *part) for part in calls.parts]
        if threads == 1 or len(tasks) == 1 or calls.is_wide or not self.is_compiled(differentiate):
            results = [task() for task in tasks]
        else:
            with ThreadPoolExecutor(threads) as pool:
                results = list(pool.map(lambda task: task(), map(with_settings, tasks)))
        self._code.modes.add(differentiate)
        return results
