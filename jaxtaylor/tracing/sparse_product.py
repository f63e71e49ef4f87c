"""A constant matrix that is mostly zeros, such as a stoichiometry, applied entry by entry."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.arrays import at, count_up, put, take

# Rows are padded to the fullest one while that multiplies the entries by no more than this.
MAX_PADDING = 1.5


def sparse_product(matrix: np.ndarray, x: Array) -> Array:
    """matrix @ x over the leading axis of x. Its transpose is as cheap, and neither is a scatter."""
    product: Any = jax.custom_vjp(_multiplier(matrix))
    product.defvjp(lambda x: (product(x), None), lambda _, cotangent: (_multiplier(matrix.T)(cotangent),))
    return product(x)


def _multiplier(matrix: np.ndarray) -> Callable[[Array], Array]:
    counts = np.count_nonzero(matrix, 1)
    width = max(counts.max(), 1)

    def by_rows(x: Array) -> Array:
        columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :width]
        entries = np.take_along_axis(matrix, columns, 1)
        return (entries.reshape(entries.shape + (1,) * (x.ndim - 1)) * take(x, columns)).sum(1)

    def by_entries(x: Array) -> Array:
        # Column by column, so that one sum need not wait for the last.
        columns, rows = np.nonzero(matrix.T)
        places, entries = np.stack([rows, columns], 1).astype(np.uint32), matrix[rows, columns]

        def add(k: Array, total: Array) -> Array:
            row, column = at(places, k)
            return put(total, row, at(total, row) + at(entries, k) * at(x, column))

        return count_up(0, len(places), add, jnp.zeros((len(matrix), *x.shape[1:]), x.dtype))

    return by_entries if 0 < MAX_PADDING * counts.sum() < width * len(matrix) else by_rows
