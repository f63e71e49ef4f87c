"""Dense solvers with row pivoting."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxtaylor.linalg.protocol import Products
from jaxtaylor.linalg.scalars import finite_part, magnitude, reciprocal


@dataclass(frozen=True)
class Dense:
    """LU factors from LAPACK, or from its counterpart on an accelerator."""

    size: int

    def factor(self, shifts: Array, mass: Array | None, products: Products, slack: float = 1.0) -> Any:
        identity = jnp.eye(self.size, dtype=shifts.real.dtype)
        mass = identity if mass is None else mass if mass.ndim == 2 else mass * identity
        return self.factor_matrices(shifts[:, None, None] * mass - finite_part(products(identity).T))

    def factor_matrices(self, matrices: Array) -> Any:
        """Factor a stack of matrices, of shape (s, n, n)."""
        return jax.vmap(lu_factor)(matrices)

    def solve(self, factors: Any, rhs: Array, transpose: bool = False) -> Array:
        return jax.vmap(lambda lu, r: lu_solve(lu, r, int(transpose)), (0, 1), 1)(factors, rhs)


@dataclass(frozen=True)
class SmallDense(Dense):
    """Inverses by Gauss-Jordan elimination. It calls no library, so the solve stays one kernel."""

    def factor_matrices(self, matrices: Array) -> Array:
        rows = jnp.arange(self.size, dtype=jnp.int32)

        def eliminate(k: Array, work: tuple[Array, Array]) -> tuple[Array, Array]:
            tableau, pivot_of_row = work
            column = lax.dynamic_index_in_dim(tableau, k, 2, False, allow_negative_indices=False)
            is_pivot = rows == jnp.argmax(jnp.where(pivot_of_row < 0, magnitude(column), -1), 1)[:, None]
            inverse = reciprocal(jnp.where(is_pivot, column, 0).sum(1, keepdims=True))
            scaled = (jnp.where(is_pivot, inverse, 0)[:, :, None] * tableau).sum(1, keepdims=True)
            tableau = jnp.where(is_pivot[:, :, None], scaled, tableau - column[:, :, None] * scaled)
            return tableau, jnp.where(is_pivot, k, pivot_of_row)

        identity = jnp.broadcast_to(jnp.eye(self.size, dtype=matrices.dtype), matrices.shape)
        start = jnp.concatenate([matrices, identity], 2), jnp.full(matrices.shape[:2], -1, jnp.int32)
        tableau, pivot_of_row = lax.fori_loop(rows[0], jnp.int32(self.size), eliminate, start)
        # Rows were never swapped: the row that served as pivot k holds row k of the inverse.
        belongs = pivot_of_row[:, None, :] == rows[:, None]
        return jnp.where(belongs[..., None], tableau[:, None, :, self.size :], 0).sum(2)

    def solve(self, factors: Any, rhs: Array, transpose: bool = False) -> Array:
        by_column = factors.transpose((1, 2, 0) if transpose else (2, 1, 0))
        return (by_column[..., None] * rhs[:, None]).sum(0)
