"""Running a computation over the axes that `jax.vmap` has added.

In lockstep every member waits for the slowest at each Newton iteration, and takes both sides of
every branch. An accelerator has the width to pay for that, where they do not suit
`threads.py`. A CPU does not, so there the members run one after another, each exactly as it would
alone, unless they suit `groups.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
from jax import Array, lax

from jaxtaylor.autodiff.computations import MAX_STACKED, Derivative, Pushed, Solve
from jaxtaylor.autodiff.groups import Groups, suits_groups
from jaxtaylor.base.arrays import in_chunks
from jaxtaylor.base.platform import Platform, Processor
from jaxtaylor.cpu.kernel import as_one_kernel

# For each mapped axis, outermost first, which operands have it. They have those axes in front.
Axes = tuple[tuple[bool, ...], ...]
Computation = Solve | Derivative | Pushed


def batch_shape(axes: Axes, shapes: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    operands = [flags.index(True) for flags in axes]
    return tuple(shapes[i][sum(outer[i] for outer in axes[:level])] for level, i in enumerate(operands))


def without_unused_residual(
    computation: Computation, axes: Axes, operands: Sequence[Array]
) -> tuple[Computation, Axes, Sequence[Array]]:
    """XLA can then drop the solve that records it, if its values are not needed either."""
    if not (isinstance(computation, Derivative) and computation.ignores_residual):
        return computation, axes, operands
    first, count = len(computation.problem.leaves), len(computation.unpack(operands)[1])
    axes = tuple(flags[:first] + flags[first + count :] for flags in axes)
    return replace(computation, source=None), axes, [*operands[:first], *operands[first + count :]]


def evaluate_batched(
    computation: Computation, axes: Axes, operands: Sequence[Array], may_fuse: bool, on_cpu: bool
) -> list[Array]:
    """`may_fuse` says that nothing around the solve forbids making it one kernel."""
    processor = Processor.CPU if on_cpu else Processor.ACCELERATOR
    platform = Platform(processor, on_cpu and computation.problem.spec.cpu_rewrites)
    is_product = isinstance(computation, Derivative) and computation.is_product

    if is_product or not platform.rewrites:
        return _over_axes(
            computation.evaluate, computation, axes, operands, platform, is_product or not on_cpu
        )
    shape = batch_shape(axes, [x.shape for x in operands])
    if may_fuse and isinstance(computation, Solve) and suits_groups(computation, shape):
        return as_one_kernel(Groups(computation, shape, axes, platform).evaluate, *operands)

    # A kernel for each member, since XLA would break up one that writes the long arrays of the whole batch.
    def fused(operands: Sequence[Array], *more: Any) -> list[Array]:
        return as_one_kernel(lambda *xs: computation.evaluate(xs, *more), *operands, possible=may_fuse)

    return _over_axes(fused, computation, axes, operands, platform, in_lockstep=False)


def _over_axes(
    evaluate: Callable[..., list[Array]],
    computation: Computation,
    axes: Axes,
    operands: Sequence[Array],
    platform: Platform,
    in_lockstep: bool,
) -> list[Array]:
    if not axes:
        return evaluate(operands, platform)
    mapped = {i: x for i, x in enumerate(operands) if axes[0][i]}

    def with_member(member: dict[int, Array]) -> list[Array]:
        return [member.get(i, x) for i, x in enumerate(operands)]

    if len(axes) == 1 and isinstance(computation, Derivative):
        inputs, residual, filled = computation.unpack(axes[0])
        slots = [s for s, flags in filled.items() if any(flags.values())]
        if not any(inputs + residual) and len(slots) == 1 and computation.can_stack(slots[0]):
            size = len(next(iter(mapped.values())))
            own = computation.unpack(range(len(operands)))[2][slots[0]].values()
            stack = {i: mapped[i] if i in mapped else lax.broadcast(operands[i], (size,)) for i in own}
            if size > 0:
                return in_chunks(
                    lambda _, part: evaluate(with_member(part), platform, slots[0]),
                    stack,
                    MAX_STACKED,
                )

    name = object()
    inner = platform.with_axis(name) if in_lockstep else platform

    def one(member: dict[int, Array]) -> list[Array]:
        return _over_axes(evaluate, computation, axes[1:], with_member(member), inner, in_lockstep)

    return jax.vmap(one, axis_name=name)(mapped) if in_lockstep else lax.map(one, mapped)
