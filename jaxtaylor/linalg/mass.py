"""The mass matrix M: a vector if it is diagonal, a dense matrix, or a `SparseMatrix`."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from scipy.sparse.linalg import splu

from jaxtaylor.base.arrays import at, count_up, put, take
from jaxtaylor.linalg.structure import Sparse

# A matrix on up to this many diagonals is applied as shifted copies of the vector, which needs no indices.
MAX_DIAGONALS = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """Values on a pattern that is compiled in, in the order of its rows."""

    values: Array
    structure: Sparse = field(metadata={"static": True})

    ndim = 2

    @property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        pattern = self.structure.pattern
        assert pattern is not None
        return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr)), pattern.indices

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> Array:
        """M[rows, columns], for constant indices."""
        numbered = scipy.sparse.csr_array(
            (np.arange(1, len(self.values) + 1), self._places),
            self.structure.pattern.shape,  # type: ignore[union-attr]
        )
        rows, columns = np.broadcast_arrays(rows, columns)
        numbers = np.asarray(numbered[rows.ravel(), columns.ravel()]).reshape(rows.shape)
        return take(jnp.pad(self.values, (1, 0)), numbers)

    def multiply(self, x: Array, axis: int, transpose: bool) -> Array:
        rows, columns = self._places[:: -1 if transpose else 1]
        x = jnp.moveaxis(x, axis, 0)
        size, values = len(x), self.values.reshape(-1, *[1] * (x.ndim - 1))
        offsets = np.unique(columns - rows)
        if len(offsets) > MAX_DIAGONALS:
            return jnp.moveaxis(jnp.zeros_like(x).at[rows].add(values * take(x, columns)), 0, axis)
        x, total = jnp.moveaxis(x, 0, axis), jnp.zeros((), x.dtype)
        for offset in offsets:
            on_diagonal = columns - rows == offset
            numbers = np.zeros(size, int)
            numbers[rows[on_diagonal]] = np.flatnonzero(on_diagonal) + 1
            diagonal = take(jnp.pad(self.values, (1, 0)), numbers).reshape(size, *[1] * (-1 - axis))
            shift = [(0, 0, 0)] * x.ndim
            shift[axis] = (-int(offset), int(offset), 0)
            total += diagonal * lax.pad(x, np.zeros((), x.dtype), shift)
        return jnp.broadcast_to(total, x.shape)


def multiply(matrix: Any, x: Array, axis: int = -1, transpose: bool = False) -> Array:
    """A matrix, or a diagonal one given as a vector, times the vectors along an axis of x: -1 or -2."""
    if isinstance(matrix, SparseMatrix):
        return matrix.multiply(x, axis, transpose)
    matrix = (matrix.T if transpose else matrix).reshape(*matrix.shape, *[1] * (-1 - axis))
    return matrix * x if matrix.ndim == -axis else (matrix * jnp.expand_dims(x, axis - 1)).sum(axis)


def entries(matrix: Any, rows: np.ndarray, columns: np.ndarray, dtype: Any) -> Array:
    """matrix[rows, columns] for constant indices. None is the identity."""
    if isinstance(matrix, SparseMatrix):
        return matrix.entries(rows, columns)
    if matrix is not None and matrix.ndim == 2:
        return matrix[rows, columns]
    on_diagonal = jnp.asarray(rows == columns, dtype)
    return on_diagonal if matrix is None else on_diagonal * take(matrix, rows)


def as_dense(matrix: Any, size: int, dtype: Any) -> Array:
    if isinstance(matrix, SparseMatrix):
        return jnp.zeros((size, size), dtype).at[matrix._places].set(matrix.values)
    identity = jnp.eye(size, dtype=dtype)
    return identity if matrix is None else matrix if matrix.ndim == 2 else matrix * identity


class SparseInverse(NamedTuple):
    """M⁻¹ from LU factors, as a list of updates x[target] += weight x[source] on a vector of length 2n."""

    places: Array  # (updates, 2): target and source
    weights: Array
    speeds: Array  # (n,): about how much each equation moves its variable

    @staticmethod
    def from_matrix(matrix: scipy.sparse.csc_array) -> tuple["SparseInverse", np.ndarray]:
        """Also the size of each pivot. Raises RuntimeError if the matrix is singular."""
        size, lu = matrix.shape[0], splu(matrix)
        lower, upper = (
            scipy.sparse.tril(lu.L, -1, "csc").tocoo(),
            scipy.sparse.csc_array(lu.U).sorted_indices().tocoo(),
        )
        # Equation i is pivot row perm_r[i], and unknown j is pivot column perm_c[j]. The solution
        # gathers in the second half of x: a diagonal entry moves a finished unknown there.
        equation, unknown = np.argsort(lu.perm_r), size + np.argsort(lu.perm_c)
        rows, columns, values = upper.row[::-1], upper.col[::-1], upper.data[::-1]
        is_pivot = rows == columns
        targets = np.concatenate([equation[lower.row], np.where(is_pivot, unknown[rows], equation[rows])])
        sources = np.concatenate(
            [equation[lower.col], np.where(is_pivot, equation[columns], unknown[columns])]
        )
        weights = np.concatenate(
            [-lower.data, np.where(is_pivot, 1 / np.where(is_pivot, values, 1), -values)]
        )
        speeds = 1 / abs(matrix).max(1).toarray().ravel()
        inverse: Any = (np.stack([targets, sources], 1).astype(np.uint32), weights, speeds)
        return SparseInverse(*inverse), abs(lu.U.diagonal())[lu.perm_r]

    def apply(self, rhs: Array, transpose: bool = False) -> Array:
        size, last = len(rhs), len(self.weights) - 1

        def update(k: Array, x: Array) -> Array:
            k = last - k if transpose else k
            target, source = at(self.places, k)[:: -1 if transpose else 1]
            return put(x, target, at(x, target) + at(self.weights, k) * at(x, source))

        x = count_up(0, last + 1, update, jnp.pad(rhs, (size, 0) if transpose else (0, size)))
        return x[:size] if transpose else x[size:]


class Mass(NamedTuple):
    matrix: Any  # M
    inverse: Any  # a generalised inverse: a vector, a matrix or a SparseInverse
    constraints: Array  # a projector that removes the range of M, and so picks the algebraic equations

    @property
    def is_singular(self) -> Array:
        return self.constraints.any()

    def multiply(self, x: Array) -> Array:
        return multiply(self.matrix, x)

    def divide(self, f: Array) -> Array:
        """y' from f, of shape (n,). The part of f that is not in the range of M is dropped."""
        if not isinstance(self.inverse, SparseInverse):
            return multiply(self.inverse, f)
        return lax.custom_linear_solve(
            self.multiply,
            (1 - self.constraints) * f,
            lambda _, rhs: self.inverse.apply(rhs),
            lambda _, rhs: self.inverse.apply(rhs, transpose=True),
        )

    def algebraic_part(self, y: Array) -> Array:
        """The part of y that M does not see."""
        return self.constraints * y if self.matrix.ndim == 1 else y - self.divide(self.multiply(y))

    def speeds(self, f: Array) -> Array:
        """About |y'|, from |f| and without a solve."""
        if isinstance(self.inverse, SparseInverse):
            return (1 - self.constraints) * self.inverse.speeds * f
        return multiply(abs(self.inverse), f)
