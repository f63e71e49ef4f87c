"""The Schur complement in factored form, for a frozen Jacobian.

With one J for every node the complement is a polynomial of degree q in hJ. Its condition number is
about |hλ|^q, so forming it loses the slow modes. Eliminating δ_q instead leaves
(T ⊗ M - I ⊗ hJ) δ = r for a constant q×q matrix T. In the eigenvectors of T that is one system
λM - hJ for each real eigenvalue or conjugate pair.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jaxtaylor.arrays import combine
from jaxtaylor.linalg.protocol import Products, ShiftedSolver


class Eigenbasis(NamedTuple):
    """T diagonalised, keeping one of each conjugate pair."""

    shifts: Any  # (s,) eigenvalues
    into: Any  # (s, q + 1): a residual, with M on its last row, to right-hand sides
    back: Any  # (q + 1, s): solutions to corrections, of which the real part counts
    direct: Any  # (q + 1,): what the last row of the residual adds to each correction


@cache
def eigenbasis(new_weights: tuple[float, ...], dtype: np.dtype) -> Eigenbasis:
    a = np.array(new_weights)
    q = len(a) - 1
    coupling = np.diag(np.arange(1.0, q), 1)
    coupling[-1] = -q * a[:q] / a[q]
    roots, vectors = scipy.linalg.eig(coupling)
    kept = roots.imag >= 0
    into = np.linalg.inv(vectors)[kept]
    back = (vectors * np.where(roots.imag > 0, 2, 1))[:, kept]
    complex_dtype = np.result_type(dtype, np.complex64)
    return Eigenbasis(
        shifts=roots[kept].astype(complex_dtype),
        into=np.hstack([into, into[:, -1:] * q / a[q]]).astype(complex_dtype),
        back=np.vstack([back, -(a[:q] @ back) / a[q]]).astype(complex_dtype),
        direct=(-np.eye(q + 1)[q] / a[q]).astype(dtype),
    )


def times_mass(mass: Array | None, x: Array) -> Array:
    """M x, for x of shape (..., n, lanes) and M None, a diagonal or a matrix."""
    if mass is None:
        return x
    return mass[:, None] * x if mass.ndim == 1 else (mass[:, :, None] * x[..., None, :, :]).sum(-2)


@dataclass(frozen=True)
class FactoredSolve:
    """Newton corrections from the factors of λM - hJ."""

    solver: ShiftedSolver
    basis: Eigenbasis
    mass: Array | None

    def factor(self, products: Products) -> Any:
        return self.solver.factor(jnp.asarray(self.basis.shifts), self.mass, products)

    def correct(self, factors: Any, residual: Array) -> Array:
        """The correction δ for a residual; both have shape (q + 1, n, lanes)."""
        rhs = _spread(self.basis.into, self._mass_on_last_row(residual, self.mass))
        solved = self.solver.solve(factors, rhs)
        return _gather(self.basis.back, solved) + self.basis.direct[:, None, None] * residual[-1]

    def correct_transposed(self, factors: Any, cotangent: Array) -> Array:
        """The transpose of `correct`."""
        solved = self.solver.solve(factors, _spread(self.basis.back.T, cotangent), transpose=True)
        rows = self._mass_on_last_row(
            _gather(self.basis.into.T, solved), None if self.mass is None else self.mass.T
        )
        return rows + _is_last(rows) * combine(self.basis.direct, cotangent)

    @staticmethod
    def _mass_on_last_row(rows: Array, mass: Array | None) -> Array:
        return rows if mass is None else jnp.where(_is_last(rows), times_mass(mass, rows[-1]), rows)


def _is_last(rows: Array) -> np.ndarray:
    return (np.arange(len(rows)) == len(rows) - 1)[:, None, None]


def _spread(matrix: Any, rows: Array) -> Array:
    """A complex (s, k) matrix times real rows (k, n, lanes), as (n, s, lanes)."""
    return lax.complex(combine(matrix.real, rows), combine(matrix.imag, rows)).swapaxes(0, 1)


def _gather(matrix: Any, solved: Array) -> Array:
    """The real part of a complex (k, s) matrix times solutions (n, s, lanes), as (k, n, lanes)."""
    matrix, solved = matrix[:, :, None, None], solved.swapaxes(0, 1)
    return (matrix.real * solved.real - matrix.imag * solved.imag).sum(1)
