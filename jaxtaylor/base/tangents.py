"""Values with their derivatives, side by side along the last axis.

A solve that is being differentiated carries tangents in columns next to each value. Column 0 is
the value itself. Linear work, which is nearly all of a step, treats the columns alike, so only the
user's functions and the arithmetic of time need `Tangents.lift`. Newton's iteration and the error
control then cover the derivatives too.

One level of m directions makes 1 + m columns. Further levels multiply the count and give mixed
higher derivatives; the last level varies slowest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import Tree

# For some leaves of the inputs, by position, m tangents stacked along a new first axis.
Directions = dict[int, Array]


def count(directions: Directions) -> int:
    return len(next(iter(directions.values())))


@dataclass(frozen=True)
class Tangents:
    """The inputs of a solve, and the directions in which it is being differentiated."""

    inputs: Any
    levels: tuple[Directions, ...] = ()

    @property
    def width(self) -> int:
        return prod(1 + count(level) for level in self.levels)

    def replace_leaves(self, moved: dict[int, Array]) -> "Tangents":
        leaves, tree = jax.tree.flatten(self.inputs)
        return Tangents(
            jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]), self.levels
        )

    def lift(self, function: Callable[..., Any], *operands: Any) -> Any:
        """Apply `function(inputs, *operands)` to operands with tangents; its results get them too."""
        if not self.levels:
            return jax.tree.map(lambda x: x[..., None], function(self.inputs, *value(operands)))
        level, inner = self.levels[-1], Tangents(self.inputs, self.levels[:-1])
        split = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], 1 + count(level), inner.width), operands)
        leaves = jax.tree.leaves(self.inputs)
        primals = {i: leaves[i] for i in level}, jax.tree.map(lambda x: x[..., 0, :], split)

        def push(*tangents: Any) -> tuple[Any, Any]:
            return jax.jvp(
                lambda moved, xs: inner.replace_leaves(moved).lift(function, *xs), primals, tangents
            )

        results, tangents = jax.vmap(push, (0, -2), (None, -2))(
            level, jax.tree.map(lambda x: x[..., 1:, :], split)
        )
        return jax.tree.map(
            lambda x, dx: jnp.concatenate([x, dx.reshape(*x.shape[:-1], count(level) * inner.width)], -1),
            results,
            tangents,
        )

    def sizes(self, dtype: Any) -> Array:
        """For each column, how far its directions move the inputs, so that tolerances scale with them.

        An input is measured against its own size, or against 1 if it is smaller.
        """
        leaves = jax.tree.leaves(self.inputs)
        sizes = jnp.ones(1, dtype)
        for level in self.levels:
            moves = [(abs(d) / jnp.maximum(abs(leaves[i]), 1)).reshape(len(d), -1) for i, d in level.items()]
            largest = jnp.concatenate(moves, 1).max(1).astype(dtype)
            sizes = jnp.concatenate([sizes, jnp.outer(largest, sizes).ravel()])
        return lax.stop_gradient(sizes)

    def derivative(self, x: Array) -> Array:
        """The highest mixed derivative, with one leading axis for each level."""
        depth = len(self.levels)
        x = x.reshape(*x.shape[:-1], *[1 + count(level) for level in reversed(self.levels)])
        x = x[(..., *[slice(1, None)] * depth)]
        return jnp.moveaxis(x, range(-1, -depth - 1, -1), range(depth))


def value(tree: Tree) -> Tree:
    """Column 0 of every leaf."""
    return jax.tree.map(lambda x: x[..., 0], tree)
