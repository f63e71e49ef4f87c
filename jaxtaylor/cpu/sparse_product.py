"""A constant matrix that is mostly zeros, such as a stoichiometry, applied entry by entry."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxtaylor.base.arrays import at, count_up, joined, put, take
from jaxtaylor.cpu.in_line import reduce_in_line

# A vector is multiplied in straight-line code by a matrix with up to this many entries.
MAX_WRITTEN_OUT = 200

# Rows are padded to the fullest one while that multiplies the entries by no more than this.
MAX_PADDING = 1.5

# A pass of the loop takes one of these numbers of entries, and costs as much as so many more.
WIDTHS, PASS_COST = (1, 2, 3, 4), 4


class _Matrix:
    """Hashed by its entries, so that equal products share their code."""

    def __init__(self, matrix: Any) -> None:
        self.entries = entries = scipy.sparse.csr_array(matrix)
        self._key = (
            entries.shape,
            entries.dtype,
            *(x.tobytes() for x in (entries.indptr, entries.indices, entries.data)),
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Matrix) and self._key == other._key


def sparse_product(matrix: Any, x: Array) -> Array:
    """matrix @ x over the leading axis of x. Its transpose is as cheap, and neither is a scatter."""
    return _product_p.bind(x, matrix=_Matrix(matrix))


def _multiply(x: Array, matrix: _Matrix) -> Array:
    entries = matrix.entries
    width = np.diff(entries.indptr).max()
    if x.size == len(x) and entries.nnz <= MAX_WRITTEN_OUT:
        return _written_out(entries.toarray(), x.ravel()).reshape(-1, *x.shape[1:])
    if width * entries.shape[0] <= MAX_PADDING * entries.nnz or entries.nnz == 0:
        return _by_rows(entries.toarray(), x, width)
    return _by_entries(entries, x)


def _mapped(_: Any, operands: Any, axes: Any, matrix: _Matrix) -> tuple[Array, int | None]:
    (x,), (axis,) = operands, axes
    if axis is None:
        return _product_p.bind(x, matrix=matrix), None
    return _product_p.bind(jnp.moveaxis(x, axis, -1), matrix=matrix), x.ndim - 1


_product_p = core.Primitive("jaxtaylor_sparse_product")
_product_p.def_impl(_multiply)
_product_p.def_abstract_eval(
    lambda x, matrix: jax.core.ShapedArray((matrix.entries.shape[0], *x.shape[1:]), x.dtype)
)
mlir.register_lowering(_product_p, mlir.lower_fun(_multiply, multiple_results=False))
ad.deflinear2(_product_p, lambda cotangent, _, matrix: [sparse_product(matrix.entries.T, cotangent)])
batching.fancy_primitive_batchers[_product_p] = _mapped


def _written_out(matrix: np.ndarray, x: Array) -> Array:
    xs = jnp.unstack(x)
    terms = [[row[j] * xs[j] for j in np.flatnonzero(row)] for row in matrix]
    return joined([(sum(row[1:], row[0]) if row else jnp.zeros((), x.dtype))[None] for row in terms], 0)


def _by_rows(matrix: np.ndarray, x: Array, width: int) -> Array:
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, : max(width, 1)]
    entries = np.take_along_axis(matrix, columns, 1)
    terms = entries.reshape(entries.shape + (1,) * (x.ndim - 1)) * take(x, columns)
    # This is lowered after the program's own sums have been hidden from the library.
    return reduce_in_line(terms, "reduce_sum", (1,))


def _by_entries(entries: scipy.sparse.csr_array, x: Array) -> Array:
    """A loop whose every pass adds a few entries of one row, so that most sums stay in registers."""
    lengths = np.diff(entries.indptr)
    width = min(WIDTHS, key=lambda width: (width + PASS_COST) * np.ceil(lengths / width).sum())
    # All first passes come before the second ones, so that one need not wait for the last.
    passes, rows = np.nonzero(np.arange(0, lengths.max(), width)[:, None] < lengths)
    offsets, last = width * passes[:, None] + np.arange(width), lengths[rows, None] - 1
    stored = entries.indptr[rows, None] + np.minimum(offsets, last)
    places = np.column_stack([rows, entries.indices[stored]]).astype(np.uint32)
    weights = np.where(offsets <= last, entries.data[stored], 0)

    def add(k: Array, total: Array) -> Array:
        row, *columns = at(places, k)
        terms = (weight * at(x, column) for weight, column in zip(at(weights, k), columns, strict=True))
        return put(total, row, sum(terms, at(total, row)))

    return count_up(0, len(places), add, jnp.zeros((entries.shape[0], *x.shape[1:]), x.dtype))
