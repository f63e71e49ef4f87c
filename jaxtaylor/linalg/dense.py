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

# On an accelerator, matrices up to this size are inverted and multiplied in line. The library's kernels
# give each matrix a block of threads, which it would not fill.
IN_LINE_SIZE = 8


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
    """`vmap`, but in turn. JAX 0.10 shares a batch among threads that may all be waiting."""
    return lax.map(lambda x: function(*x), stacks)


@dataclass(frozen=True)
class Dense:
    """LU factors from LAPACK."""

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


def _gauss_jordan(matrices: Array) -> Array:
    """The inverses of a stack of matrices, of shape (s, n, n)."""
    order = matrices.shape[-1]
    rows, is_complex = jnp.arange(order, dtype=jnp.int32), jnp.iscomplexobj(matrices)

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

    identity = jnp.broadcast_to(jnp.eye(order, dtype=matrices.dtype), matrices.shape)
    start = jnp.concatenate([matrices, identity], 2), jnp.full(matrices.shape[:2], -1, jnp.int32)
    tableau, pivot_of_row = lax.fori_loop(np.int32(0), np.int32(order), eliminate, start)
    # Rows were never swapped: the row that served as pivot k holds row k of the inverse.
    belongs = pivot_of_row[:, None, :] == rows[:, None]
    return jnp.where(belongs[..., None], tableau[:, None, :, order:], 0).sum(2)


@dataclass(frozen=True)
class SmallDense(Dense):
    """Inverses by Gauss-Jordan elimination. It calls no library, so the solve stays one kernel."""

    def _factor(self, matrices: Array) -> Array:
        return _gauss_jordan(matrices)

    def _solve(self, factors: Any, rhs: Array, transpose: bool) -> Array:
        inverses = factors.parts.swapaxes(1, 2).conj() if transpose else factors.parts
        return as_parts((inverses[..., None] * as_numbers(rhs)[:, None]).sum(2), len(rhs))


@dataclass(frozen=True)
class Inverted(Dense):
    """For an accelerator, where a product is one parallel kernel and a substitution a chain of them."""

    def _factor(self, matrices: Array) -> Array:
        return inverse(matrices)

    def solve(self, factors: Any, rhs: Array, transpose: bool = False) -> Array:
        """The inverses keep zeros by themselves, so the links are not needed."""
        return super().solve(factors._replace(links=None), rhs, transpose)

    def _solve(self, factors: Any, rhs: Array, transpose: bool) -> Array:
        inverses = factors.parts.mT.conj() if transpose else factors.parts
        return as_parts(product(inverses, as_numbers(rhs)), len(rhs))


def product(a: Array, b: Array) -> Array:
    """Of two stacks of matrices."""
    if min(b.shape[-1], a.shape[-2]) > IN_LINE_SIZE:
        return jnp.matmul(a, b, precision="highest")
    return (a[..., None] * b[..., None, :, :]).sum(-2)


def inverse(matrices: Array) -> Array:
    """Of a stack of matrices. It is exactly zero where no chain of entries links two unknowns."""
    size = matrices.shape[-1]
    if size <= IN_LINE_SIZE:
        inverses = _gauss_jordan(matrices.reshape(-1, size, size)).reshape(matrices.shape)
    else:
        inverses = jnp.linalg.inv(matrices)
    links = ((matrices != 0).any(0) | np.eye(size, dtype=bool)).astype(np.float32)
    links = lax.fori_loop(0, (size - 1).bit_length(), lambda _, x: jnp.minimum(product(x, x), 1), links)
    return jnp.where(links > 0, inverses, 0)
