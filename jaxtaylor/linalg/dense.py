"""Dense solvers with row pivoting."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxtaylor.linalg.mass import as_dense
from jaxtaylor.linalg.parts import as_numbers, as_parts, reciprocal, reference_part
from jaxtaylor.linalg.protocol import Products, finite_part


class _Factors(NamedTuple):
    parts: Any
    pivots: Any
    links: Any = None  # (n, n): where the matrices have entries


def _reached(links: Array, sources: Array) -> Array:
    """The unknowns that depend on these rows of the right-hand side."""

    def spread(known: tuple[Array, Array]) -> tuple[Array, Array]:
        wider = known[0] | (links & known[0]).any(1)
        return wider, (wider != known[0]).any() & ~wider.all()

    return lax.while_loop(lambda known: known[1], spread, (sources, ~sources.all()))[0]


def _each(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap`, but in turn on a CPU. JAX 0.10 shares a batch among threads that may all be waiting."""
    return lax.platform_dependent(
        *stacks, cpu=lambda *xs: lax.map(lambda x: function(*x), xs), default=jax.vmap(function)
    )


@dataclass(frozen=True)
class Dense:
    """LU factors from LAPACK, or from its counterpart on an accelerator."""

    size: int

    def factor(self, shifts: Array, mass: Any, products: Products, slack: float = 1.0) -> Any:
        identity = jnp.eye(self.size, dtype=shifts.dtype)
        mass = as_dense(mass, self.size, shifts.dtype)
        jacobian = finite_part(products(identity).T)
        matrices = as_numbers(shifts)[:, None, None] * mass - jacobian
        # Row swaps scramble the true pivots. These count the feedback through one other unknown.
        matrix = matrices[reference_part(len(shifts)) // 2].real
        diagonal = (matrix * identity).sum(0)
        feedback = jnp.where((identity == 0) & (diagonal != 0), matrix * matrix.T / diagonal, 0).sum(1)
        return _Factors(self._factor(matrices), diagonal - feedback, (mass != 0) | (jacobian != 0))

    def factor_matrices(self, matrices: Array) -> Any:
        """Factor a stack of matrices, of shape (s, n, n)."""
        return _Factors(self._factor(matrices), None)

    def pivots(self, factors: Any) -> Array:
        return factors.pivots

    def _factor(self, matrices: Array) -> Any:
        return _each(lu_factor, matrices)

    def solve(self, factors: Any, rhs: Array, transpose: bool = False) -> Array:
        if len(rhs) == 1:
            factors = factors._replace(parts=jax.tree.map(lambda x: x[-1:].real, factors.parts))
        solved = self._solve(factors, rhs, transpose)
        if factors.links is None or transpose:
            return solved
        # Row swaps would leak rounding into a value that must stay zero, and so seed an absent species.
        is_zero = ~_reached(factors.links, (rhs[..., 0] != 0).any(0))
        return jnp.where(is_zero[:, None] & (np.arange(rhs.shape[-1]) == 0), 0, solved)

    def _solve(self, factors: Any, rhs: Array, transpose: bool) -> Array:
        solved = _each(lambda lu, r: lu_solve(lu, r, 2 * transpose), factors.parts, as_numbers(rhs))
        return as_parts(solved, len(rhs))


@dataclass(frozen=True)
class SmallDense(Dense):
    """Inverses by Gauss-Jordan elimination. It calls no library, so the solve stays one kernel."""

    def _factor(self, matrices: Array) -> Array:
        rows, is_complex = jnp.arange(self.size, dtype=jnp.int32), jnp.iscomplexobj(matrices)

        def eliminate(k: Array, work: tuple[Array, Array]) -> tuple[Array, Array]:
            tableau, pivot_of_row = work
            column = lax.dynamic_index_in_dim(tableau, k, 2, False, allow_negative_indices=False)
            size = abs(column.real) + abs(column.imag)  # as good as the modulus, and much cheaper
            is_pivot = rows == jnp.argmax(jnp.where(pivot_of_row < 0, size, -1), 1)[:, None]
            pivots = jnp.where(is_pivot, column, 0).sum(1, keepdims=True)
            # XLA's complex division is slowed by its many special cases.
            inverse = (
                lax.complex(*reciprocal(jnp.stack([pivots.real, pivots.imag]))) if is_complex else 1 / pivots
            )
            scaled = (jnp.where(is_pivot, inverse, 0)[:, :, None] * tableau).sum(1, keepdims=True)
            tableau = jnp.where(is_pivot[:, :, None], scaled, tableau - column[:, :, None] * scaled)
            return tableau, jnp.where(is_pivot, k, pivot_of_row)

        identity = jnp.broadcast_to(jnp.eye(self.size, dtype=matrices.dtype), matrices.shape)
        start = jnp.concatenate([matrices, identity], 2), jnp.full(matrices.shape[:2], -1, jnp.int32)
        tableau, pivot_of_row = lax.fori_loop(rows[0], jnp.int32(self.size), eliminate, start)
        # Rows were never swapped: the row that served as pivot k holds row k of the inverse.
        belongs = pivot_of_row[:, None, :] == rows[:, None]
        return jnp.where(belongs[..., None], tableau[:, None, :, self.size :], 0).sum(2)

    def _solve(self, factors: Any, rhs: Array, transpose: bool) -> Array:
        inverses = factors.parts.swapaxes(1, 2).conj() if transpose else factors.parts
        return as_parts((inverses[..., None] * as_numbers(rhs)[:, None]).sum(2), len(rhs))
