"""Operations that hold switches of their own, written again with those that `switches.py` knows."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A sort has a switch for each pair of entries. A longer one counts as an operation that cannot be read.
LONGEST_SORT = 256


def _order(keys: Array) -> Array:
    """A stable `argsort` along the last axis, with NaN last."""
    size = keys.shape[-1]
    keys = jnp.where(keys != keys, jnp.inf, keys)
    first, second = np.triu_indices(size, 1)
    is_swapped = keys[..., first] > keys[..., second]
    pair = np.zeros((size, size), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    is_earlier = np.tri(size, k=-1, dtype=bool)
    ranks = ((is_swapped[..., pair] ^ is_earlier) & ~np.eye(size, dtype=bool)).sum(-1)
    return jnp.argmax(ranks[..., None, :] == np.arange(size)[:, None], -1)


def _sort(*operands: Array, axis: int) -> list[Array]:
    order = jnp.moveaxis(_order(jnp.moveaxis(operands[0], axis, -1)), -1, axis)
    return [jnp.take_along_axis(x, order, axis) for x in operands]


def _top(x: Array, count: int, axis: int) -> list[Array]:
    sorted_ = _sort(-x, lax.broadcasted_iota(np.int32, x.shape, axis), axis=axis)
    values, indices = (lax.slice_in_dim(part, 0, count, axis=axis) for part in sorted_)
    return [-values, indices]


def expansion(eqn: Any) -> Callable[..., Any] | None:
    """A function that computes what the equation does, or None."""
    name, params = eqn.primitive.name, eqn.params
    if name == "clamp":
        return lambda low, x, high: lax.min(lax.max(x, low), high)
    if name in ("cummax", "cummin"):
        extreme = lax.max if name == "cummax" else lax.min
        return partial(lax.associative_scan, extreme, reverse=params["reverse"], axis=params["axis"])
    if name == "call_hi_primitive":
        return params["_prim"].expand
    if name not in ("sort", "top_k") or params.get("num_keys", 1) > 1:
        return None
    keys = eqn.invars[0].aval
    axis = params.get("dimension", params.get("axis", -1)) % keys.ndim
    if not jnp.issubdtype(keys.dtype, jnp.floating) or not 1 < keys.shape[axis] <= LONGEST_SORT:
        return None
    return partial(_sort, axis=axis) if name == "sort" else partial(_top, count=params["k"], axis=axis)
