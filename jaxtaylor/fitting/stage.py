"""One stage of an experiment, compiled with its derivatives.

A stage takes only the arrays that it reads, and is found by its contents. So another model of the noise,
another observation or another choice of per-experiment parameters does not compile the solve again.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.autodiff.forward import in_one_loop
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.fitting.space import Leaf
from jaxtaylor.fitting.variants import TreeFunction
from jaxtaylor.model.program import TracedFunction

# This many programs are remembered, so that a new study finds its code without a long comparison at each
# call.
MAX_PROGRAMS = 128


@lru_cache(MAX_PROGRAMS)
def canonical(program: Any) -> Any:
    """The first of the equal programs that were seen."""
    return program


class _Source(NamedTuple):
    kind: str  # "moving", "state" or "given"
    start: int
    shape: tuple[int, ...] = ()
    dtype: Any = None


@dataclass(frozen=True)
class _Code:
    traced: TracedFunction
    sources: tuple[_Source, ...]
    carried: tuple[int, ...] | None  # for each direction, its row in the slopes of the state, or -1
    modes: set[bool] = field(
        default_factory=set, compare=False
    )  # how it has run: with derivatives, or without


@partial(jit_by_model, kept=MAX_PROGRAMS)
def _run(what: tuple[_Code, bool], captured: Any, given: Any, z: Array, state: Any, slopes: Any) -> Any:
    code, differentiate = what

    def call(z: Array, moving_state: Any) -> Any:
        arrays = {"state": jax.tree.leaves(state if moving_state is None else moving_state), "given": given}
        arguments = [
            z[start : start + prod(shape)].reshape(shape).astype(dtype)
            if kind == "moving"
            else arrays[kind][start]
            for kind, start, shape, dtype in code.sources
        ]
        return code.traced(captured, *arguments)

    if not differentiate or len(z) == 0:
        value, extra = call(z, None)
        return value, jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), value), extra

    def widened(x: Array) -> Array:
        return jnp.concatenate([x, jnp.zeros((1, *x.shape[1:]), x.dtype)])[np.array(code.carried)]

    def push(direction: Array, slope: Any) -> Any:
        return jax.jvp(call, (z, None if slope is None else state), (direction, slope), has_aux=True)

    slopes = None if code.carried is None else jax.tree.map(widened, slopes)
    return in_one_loop(
        partial(jax.vmap(push, out_axes=(None, 0, None)), jnp.eye(len(z), dtype=z.dtype), slopes)
    )


class Stage:
    """`function(leaves, state, *rest)`, which returns a value and something that is not differentiated.

    Attributes:
        moving: The free leaves in which it is differentiated.
        along: Their positions in an experiment's local vector.
    """

    def __init__(
        self,
        function: TreeFunction,
        captured: Any,
        leaves: Sequence[Leaf],
        spans: dict[int, range],
        before: "Stage | None",
        is_last: bool = False,
    ) -> None:
        """`before` gives the state. The last stage has every direction, in the local order."""
        self.function, self.captured = function, captured
        reads, state, *_ = function.reads()
        self.read = [i for i in sorted(spans) if reads[i]]
        self.moving: list[int] = (
            list(spans) if is_last else sorted({*self.read, *(before.moving if before else ())})
        )
        self.along = np.array([k for i in self.moving for k in spans[i]], int)
        place = {k: row for row, k in enumerate(self.along)}
        self._given: list[int] = []
        self._states = len(jax.tree.leaves(state))
        sources = []
        for i in function.used:
            if i in spans:
                sources.append(_Source("moving", place[spans[i].start], leaves[i].shape, leaves[i].dtype))
            elif len(leaves) <= i < len(leaves) + self._states:
                sources.append(_Source("state", i - len(leaves)))
            else:
                sources.append(_Source("given", len(self._given)))
                self._given.append(i)
        rows = {k: row for row, k in enumerate(before.along if before else ())}
        carried = tuple(rows.get(k, -1) for k in self.along) if rows else None
        self._code = canonical(_Code(function.traced, tuple(sources), carried))

    @property
    def is_linearised(self) -> bool:
        """Whether it has been compiled with derivatives, for any study."""
        return True in self._code.modes

    def select(self, fixed: Sequence[Any], *rest: Any) -> Any:
        """What it reads of the fixed leaves and the other arguments, on the device."""
        arrays = [*fixed, *[None] * self._states, *jax.tree.leaves(rest)]
        return jax.device_put((self.captured, [arrays[i] for i in self._given]))

    def __call__(self, selected: Any, z: np.ndarray, differentiate: bool, earlier: Any) -> Any:
        """The value, its derivatives along a first axis, and the rest. `earlier` comes from `before`."""
        self._code.modes.add(differentiate)
        state, slopes, _ = earlier or (None, None, None)
        return _run(
            (self._code, differentiate and len(self.along) > 0), *selected, z[self.along], state, slopes
        )
