"""Where a loop runs, and how the members of a batch share it."""

import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from enum import Enum
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import choose

Tree = TypeVar("Tree")


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Processor(Enum):
    CPU = "XLA's loops on a CPU"
    ACCELERATOR = "XLA's kernels on an accelerator, where a batch runs in lockstep"
    THREAD = "one thread of a kernel from `native/`"


def default_processor() -> Processor:
    device = jax.config.values["jax_default_device"] or jax.default_backend()
    return Processor.CPU if getattr(device, "platform", device) == "cpu" else Processor.ACCELERATOR


@dataclass(frozen=True)
class Platform:
    processor: Processor
    rewrites: bool = False  # whether those of `cpu/` apply
    total: Callable[[Array], Array] | None = None  # sums over the members that run side by side, if any do
    break_even: int = 0  # with fewer of them at work, each would be faster alone

    def with_axis(self, name: Hashable) -> "Platform":
        """With the members along this mapped axis side by side too."""
        outer = self.total or (lambda x: x)
        return replace(self, total=lambda x: outer(lax.psum(x, name)))

    def while_any(
        self, is_active: Callable[[Tree], Array], body: Callable[[Array, Tree], Tree], carry: Tree
    ) -> Tree:
        """Repeat `body(active, carry)` while any member is active. It must change nothing for the others.

        JAX would do that by selecting the whole carry at each pass, outputs and all.
        """
        total = self.total
        if total is None:
            return lax.while_loop(is_active, lambda carry: body(jnp.bool_(True), carry), carry)
        return lax.while_loop(
            lambda carry: total(is_active(carry).astype(jnp.int32)) > 0,
            lambda carry: body(is_active(carry), carry),
            carry,
        )

    def while_worthwhile(
        self, is_active: Callable[[Tree], Array], body: Callable[[Array, Tree], Tree], carry: Tree
    ) -> Tree:
        """`while_any`, until waiting for the last members has cost as much as starting them again alone."""
        total = self.total
        if total is None or not self.break_even:
            return self.while_any(is_active, body, carry)

        def working(carry: Tree) -> Array:
            return total(is_active(carry).astype(jnp.float32))

        def one_more(state: tuple[Array, Array, Array, Tree]) -> tuple[Array, Array, Array, Tree]:
            members, passes, waste, carry = state
            carry = body(is_active(carry), carry)
            return working(carry), passes + 1, waste + jnp.maximum(self.break_even - members, 0), carry

        start = working(carry), jnp.float32(1), jnp.float32(0), carry
        return lax.while_loop(lambda state: state[2] < state[0] * state[1], one_more, start)[-1]

    def either(self, which: Array, first: Callable[[], Tree], second: Callable[[], Tree], like: Tree) -> Tree:
        """`lax.cond`, for results of the shape of `like`. In lockstep it skips what no member wants."""
        total = self.total
        if total is None or self.processor is Processor.CPU:
            return lax.cond(which, first, second)

        def where(wanted: Array, branch: Callable[[], Tree], other: Tree) -> Tree:
            is_wanted = total(wanted.astype(jnp.int32)) > 0
            return lax.cond(is_wanted, lambda: choose(wanted, branch(), other), lambda: other)

        return where(~which, second, where(which, first, like))

    def if_active(self, active: Array, new: Tree, old: Tree) -> Tree:
        """`new` for the active members. A solve that runs alone is always active."""
        return new if self.total is None else choose(active, new, old)
