"""A large batch of small systems on a CPU, in groups whose members share the vector units.

A group leaves its slowest members unfinished, and those then run alone. If the members differ so much
that groups do not pay, all the rest do. So the loop is compiled twice, which only a large batch repays.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.autodiff.computations import Solve
from jaxtaylor.base.arrays import at, put
from jaxtaylor.base.platform import Platform
from jaxtaylor.cpu.side_by_side import side_by_side, total
from jaxtaylor.loop.record import Report
from jaxtaylor.status import RUNNING

MIN_MEMBERS = 1024

# A larger system fills the vector units by itself, and a group of them falls out of the cache.
MAX_SIZE = 5

# XLA unrolls a shorter loop into scalar code, and a larger group falls out of the cache.
GROUP = 104
# A step of the group costs as much as this many steps alone.
BREAK_EVEN = 38


def suits_groups(solve: Solve, shape: tuple[Any, ...]) -> bool:
    """`shape` is that of the batch. With derivatives or jumps, members are faster alone."""
    spec, members = solve.problem.spec, prod(shape)
    is_large = isinstance(members, int) and members >= MIN_MEMBERS
    is_plain = spec.adaptive and not (
        solve.moving or solve.effects or spec.kept_steps or spec.model.events or spec.constrained
    )
    has_stops = solve.problem.tree.unflatten(solve.problem.leaves).stops is not None
    return (
        is_large
        and is_plain
        and spec.size <= MAX_SIZE
        and not has_stops
        and not spec.hybrid().analysis.switches
    )


@dataclass(frozen=True)
class Groups:
    """Members are numbered through all mapped axes."""

    solve: Solve
    shape: tuple[int, ...]
    axes: tuple[tuple[bool, ...], ...]
    platform: Platform

    def evaluate(self, *operands: Array) -> list[Array]:
        results = self._alone(operands, self._together(operands))
        return [x.reshape(self.shape + x.shape[1:]) for x in results]

    def _report(self, results: Sequence[Array]) -> Report:
        return jax.tree.unflatten(jax.tree.structure(self.solve.problem.results), results)[1]

    def _own(self, operands: Sequence[Array], number: Array) -> list[Array]:
        """One member's operands. A number beyond the last repeats it."""
        number, operands = jnp.minimum(number, prod(self.shape) - 1), list(operands)
        for level, flags in enumerate(self.axes):
            index = number // prod(self.shape[level + 1 :]) % self.shape[level]
            operands = [at(x, index) if flag else x for x, flag in zip(operands, flags, strict=True)]
        return operands

    def _together(self, operands: Sequence[Array]) -> list[Array]:
        size, varies = prod(self.shape), list(map(any, zip(*self.axes, strict=True)))
        platform = replace(self.platform, total=total, break_even=BREAK_EVEN)
        own = partial(self._own, operands)
        program = jax.make_jaxpr(lambda xs: self.solve.evaluate(xs, platform))(own(jnp.int32(0)))

        def group(numbers: Array) -> list[Array]:
            given = jax.vmap(own, 0, [-1 if x else None for x in varies])(numbers)
            return [jnp.moveaxis(x, -1, 0) for x in side_by_side(program, given, varies, GROUP)]

        def untried(_: Array) -> list[Array]:
            results = [jnp.zeros((GROUP, *x.shape), x.dtype) for x in self.solve.result_shapes]
            status = self._report(results).status
            return [x + RUNNING if x is status else x for x in results]

        def next_group(gain: Array, numbers: Array) -> tuple[Array, list[Array]]:
            """`gain` is the steps that groups have saved so far."""
            results = lax.cond(gain >= 0, group, untried, numbers)
            report = self._report(results)
            steps = (report.counters.steps + report.counters.rejected).astype(gain.dtype)
            finished = jnp.where(report.status == RUNNING, 0, steps).sum()
            return gain + finished - BREAK_EVEN * steps.max(), results

        numbers = jnp.arange(-(-size // GROUP) * GROUP, dtype=jnp.int32)
        _, results = lax.scan(next_group, jnp.float32(0), numbers.reshape(-1, GROUP))
        return [x.reshape(len(numbers), *x.shape[2:])[:size] for x in results]

    def _alone(self, operands: Sequence[Array], results: list[Array]) -> list[Array]:
        is_left = self._report(results).status == RUNNING

        def next_left(start: Array) -> Array:
            return lax.while_loop(lambda i: (i < len(is_left)) & ~at(is_left, i), lambda i: i + 1, start)

        def finish(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            number, results = carry
            own = self.solve.evaluate(self._own(operands, number), self.platform)
            return next_left(number + 1), [put(x, number, y) for x, y in zip(results, own, strict=True)]

        start = next_left(jnp.int32(0)), results
        return lax.while_loop(lambda carry: carry[0] < len(is_left), finish, start)[1]
