"""The scalar loops of a sparse LU factorisation, and the tables that drive them.

Entries are rows of q real parts: see parts.py. The loops are rolled, so compile time does not depend
on the pattern. In the result each diagonal entry is minus its reciprocal.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxtaylor.base.arrays import at, count_up, kept_apart, put
from jaxtaylor.linalg.parts import minus_product, reciprocal

# Up to this many updates, a substitution is faster, and compiles sooner, without its loop.
FEW_UPDATES = 12


def indices(values: Any) -> np.ndarray:
    return np.asarray(values, np.uint32)


def updated(
    x: Array, factor: Array, target: Array, source: Array, axis: int, conjugate: bool = False
) -> Array:
    """x[target] -= factor x[source] along an axis. Where the two are one, x[target] = -factor x[target]."""
    base = jnp.where(target == source, 0, at(x, target, axis))
    # Without the barrier XLA would compile a kernel for each operand.
    return put(x, target, kept_apart(minus_product(base, factor, at(x, source, axis), conjugate)), axis)


def written_out(table: np.ndarray, factors: Array, rhs: Array, conjugate: bool) -> Array:
    """`updated` for each (target, source, entry) of a short table, with no loop."""
    x = list(jnp.unstack(rhs, axis=1))
    for target, source, entry in table.tolist():
        base = jnp.zeros_like(x[target]) if target == source else x[target]
        x[target] = minus_product(base, factors[entry], x[source], conjugate)
    return kept_apart(jnp.stack(x, 1))


class ByList:
    """Every update is listed, pivot by pivot. That needs few loops, but the list grows with the work."""

    def __init__(self, filled: scipy.sparse.csr_array) -> None:
        size = filled.shape[0]
        rows, columns = np.repeat(np.arange(size), np.diff(filled.indptr)), filled.indices.astype(np.int64)
        diagonal, lower = np.flatnonzero(rows == columns), np.flatnonzero(rows > columns)
        # Each entry (i, k) below the diagonal is scaled, and then meets each entry (k, j) right of it.
        pivots = columns[lower]
        counts = filled.indptr[pivots + 1] - diagonal[pivots] - 1
        left = np.repeat(lower, counts)
        right = np.repeat(diagonal[pivots] + 1 - (np.cumsum(counts) - counts), counts) + np.arange(len(left))
        targets = np.searchsorted(rows * size + columns, rows[left] * size + columns[right])
        scalings, updates = np.stack([lower, lower, diagonal[pivots]], 1), np.stack([targets, right, left], 1)
        owners = np.concatenate([pivots, columns[left]])
        listed = np.concatenate([scalings, updates])[np.argsort(owners, kind="stable")]
        ends = np.cumsum(np.bincount(owners, minlength=size))
        self._pivots = indices(np.stack([diagonal, np.append(0, ends[:-1]), ends], 1))
        self._updates = indices(listed if len(listed) else [[0, 0, 0]])

    def __call__(self, entries: Array) -> Array:
        def update(k: Array, lu: Array) -> Array:
            target, source, factor = at(self._updates, k)
            return updated(lu, at(lu, factor), target, source, 0)

        def eliminate(k: Array, lu: Array) -> Array:
            diagonal, first, end = at(self._pivots, k)
            return count_up(first, end, update, put(lu, diagonal, -reciprocal(at(lu, diagonal))))

        return count_up(0, len(self._pivots), eliminate, entries)


class ByRows:
    """Each row finds its own updates, so the tables are no larger than the pattern."""

    def __init__(self, filled: scipy.sparse.csr_array) -> None:
        rows = np.repeat(np.arange(filled.shape[0]), np.diff(filled.indptr))
        diagonal = np.flatnonzero(rows == filled.indices)
        self._rows = indices(np.stack([filled.indptr[:-1], diagonal, filled.indptr[1:]], 1))
        self._columns = indices(filled.indices)

    def __call__(self, entries: Array) -> Array:
        def eliminate_row(i: Array, work: tuple[Array, Array]) -> tuple[Array, Array]:
            lu, entry_in_column = work
            first, diagonal, end = at(self._rows, i)
            entry_in_column = count_up(
                first, end, lambda p, table: put(table, at(self._columns, p), p), entry_in_column
            )

            def eliminate_entry(p: Array, lu: Array) -> Array:
                _, pivot, pivot_end = at(self._rows, at(self._columns, p))
                # Stored apart: fused into a reader after the write, it would make XLA copy lu.
                multiplier = kept_apart(minus_product(jnp.zeros_like(entries[0]), at(lu, p), at(lu, pivot)))
                lu = put(lu, p, multiplier)

                def update(source: Array, lu: Array) -> Array:
                    target = at(entry_in_column, at(self._columns, source))
                    entry = minus_product(at(lu, target), multiplier, at(lu, source))
                    return put(lu, target, kept_apart(entry))

                return count_up(pivot + 1, pivot_end, update, lu)

            lu = count_up(first, diagonal, eliminate_entry, lu)
            return put(lu, diagonal, -reciprocal(at(lu, diagonal))), entry_in_column

        size = len(self._rows)
        return count_up(0, size, eliminate_row, (entries, jnp.zeros(size, jnp.uint32)))[0]
