"""Small array operations, written the way that XLA compiles best inside a loop."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

Tree = TypeVar("Tree")

# XLA fuses a concatenation of up to this many arrays.
FUSED_PARTS = 8


def at(array: ArrayLike, index: Any, axis: int = 0) -> Array:
    """array[index] for a traced index that is not negative, without the wrap-around test."""
    return lax.dynamic_index_in_dim(jnp.asarray(array), index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Any, value: ArrayLike, axis: int = 0) -> Array:
    """array with row `index` replaced. `.at[].set` would be a scatter, which splits a fused loop."""
    value = jnp.asarray(value, array.dtype)
    return lax.dynamic_update_index_in_dim(array, value, index, axis, allow_negative_indices=False)


def put_each(arrays: Tree, index: Array, values: Tree) -> Tree:
    """`put` over two pytrees, with each write waiting for the last.

    XLA breaks up a fused loop in which two large arrays could be written at once.
    """

    def write(array: Array, value: Array) -> Array:
        nonlocal index
        array = put(array, index, value)
        if array.size:  # the index stays as it is, but XLA cannot tell
            index = jnp.minimum(index, len(array) + (array[(0,) * array.ndim] == 0).astype(index.dtype))
        return array

    return jax.tree.map(write, arrays, values)


def take(array: Array, indices: np.ndarray) -> Array:
    """array[indices] for constant indices that are in bounds."""
    return array.at[indices.astype(np.uint32)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def count_up(start: Any, stop: Any, body: Callable[[Array, Tree], Tree], state: Tree) -> Tree:
    """`lax.fori_loop` over unsigned indices, which XLA clamps with one instruction instead of two."""
    stop = jnp.uint32(stop)
    return lax.while_loop(
        lambda s: s[0] < stop, lambda s: (s[0] + 1, body(s[0], s[1])), (jnp.uint32(start), state)
    )[1]


def joined(parts: Sequence[Array], axis: int) -> Array:
    """A concatenation in groups small enough to fuse. XLA would compile a kernel for every part."""
    if len(parts) <= FUSED_PARTS:
        return lax.concatenate(parts, axis)
    groups = [lax.concatenate(parts[i : i + FUSED_PARTS], axis) for i in range(0, len(parts), FUSED_PARTS)]
    return lax.concatenate(kept_apart(groups), axis)


def padded(x: Array, length: int) -> Array:
    """x with its last row repeated. A made-up member of a batch might never finish."""
    return jnp.concatenate([x, jnp.broadcast_to(x[-1:], (length - len(x), *x.shape[1:]))])


def in_chunks(function: Callable[[Array, Any], Any], rows: Any, most: int) -> Any:
    """Apply `function(share done, chunk)` in turn to equal chunks of the leading axis of a pytree."""
    size = len(jax.tree.leaves(rows)[0])
    chunks = -(-size // most)
    height = -(-size // chunks)
    divided = jax.tree.map(lambda x: padded(x, chunks * height).reshape(chunks, height, *x.shape[1:]), rows)
    results = lax.map(lambda work: function(*work), (np.arange(1, chunks + 1) / chunks, divided))
    return jax.tree.map(lambda x: x.reshape(chunks * height, *x.shape[2:])[:size], results)


def combine(matrix: ArrayLike, rows: Array) -> Array:
    """matrix @ rows over the leading axis of rows: (..., k) and (k, *shape) give (..., *shape).

    A multiply-and-sum stays inside a fused loop, where a matrix product calls a library. Rows are
    flattened, because only a long innermost loop gets vector instructions.
    """
    matrix = jnp.asarray(matrix, rows.dtype)
    total = (matrix[..., None] * rows.reshape(len(rows), prod(rows.shape[1:]))).sum(-2)
    if rows.ndim > 2 and rows.shape[-1] > 1:
        total = kept_apart(total)  # or the loops would take the shape of what reads it
    return total.reshape(matrix.shape[:-1] + rows.shape[1:])


def kept_apart(x: Tree) -> Tree:
    """x, computed once and stored. XLA would fuse it into what reads it, and compute it at each reading."""
    return lax.optimization_barrier(x)


def in_long_loops(rows: Array) -> Array:
    """(k, n, L) rows, computed in loops over n and L together. A short loop gets no vector instructions."""
    if rows.shape[-1] == 1:
        return rows
    return kept_apart(rows.reshape(len(rows), prod(rows.shape[1:]))).reshape(rows.shape)


def scale_rows(c: Array, ratio: Array) -> Array:
    """Multiply row k by ratio**k: Taylor coefficients for a step `ratio` times as long.

    `ratio` is a scalar or broadcasts against one row.
    """
    k = np.arange(len(c)).reshape(-1, *[1] * (c.ndim - 1))
    power = jnp.asarray(ratio, c.dtype)
    factor = jnp.ones((), c.dtype)
    for bit in range((len(c) - 1).bit_length()):
        factor = factor * jnp.where(k & (1 << bit) != 0, power, 1)
        power = power * power
    return c * factor


def mixed_signs(like: Array | np.ndarray) -> np.ndarray:
    """Fixed numbers between 1 and 2 in size, of either sign, in which no pattern of a model cancels."""
    random = np.random.default_rng(0)
    return (random.uniform(1, 2, like.shape) * random.choice([-1, 1], like.shape)).astype(like.dtype)


def rounded(product: Array) -> Array:
    """A product that is rounded before it is summed, as it would be in NumPy.

    XLA fuses a multiplication into the sum that follows, in one equation and not in the next. A
    rate then no longer cancels between two species, and long steps amplify what is left. Here the
    multiplication fuses with adding the smallest subnormal, which XLA keeps and the CPU flushes.
    """
    if product.dtype not in (np.float32, np.float64):
        return product
    return product + np.finfo(product.dtype).smallest_subnormal


def choose(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """jnp.where over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def perturbation(x: Array) -> Array:
    """Zero in value, but with the derivatives of x."""
    return x - lax.stop_gradient(x)


def is_concrete(x: Any) -> bool:
    """Whether the value of x is known now, at trace time."""
    return not isinstance(x, jax.core.Tracer)
