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
from jax import Array

from jaxtaylor.base.arrays import combine, in_long_loops, kept_apart
from jaxtaylor.linalg.mass import multiply
from jaxtaylor.linalg.protocol import Products, ShiftedSolver


class Eigenbasis(NamedTuple):
    """T diagonalised. One of each conjugate pair is kept, as its real and imaginary parts."""

    shifts: Any  # (q,) eigenvalues
    into: Any  # (q, q + 1): a residual, with M on its last row, to right-hand sides
    back: Any  # (q + 1, q): solutions to corrections
    direct: Any  # (q + 1,): what the last row of the residual adds to each correction


@cache
def eigenbasis(new_weights: tuple[float, ...], dtype: np.dtype) -> Eigenbasis:
    a = np.array(new_weights)
    q = len(a) - 1
    coupling = np.diag(np.arange(1.0, q), 1)
    coupling[-1] = -q * a[:q] / a[q]
    roots, vectors = scipy.linalg.eig(coupling)
    pairs = np.flatnonzero(roots.imag > 0)
    if q % 2 == 0:  # `Corrector.gain` reads the first shift, and needs it nearly real
        pairs = pairs[np.argsort(-roots.real[pairs])]
    kept = np.concatenate([pairs, np.flatnonzero(roots.imag == 0)])

    def parts(rows: np.ndarray) -> np.ndarray:
        # A Padé denominator has one real root if its degree is odd, and otherwise none.
        return np.stack([rows[kept].real, rows[kept].imag], 1).reshape(-1, *rows.shape[1:])[:q]

    into = parts(np.linalg.inv(vectors))
    back = parts((vectors * np.where(roots.imag > 0, 2, 1)).T.conj()).T
    return Eigenbasis(
        shifts=parts(roots).astype(dtype),
        into=np.hstack([into, into[:, -1:] * q / a[q]]).astype(dtype),
        back=np.vstack([back, -(a[:q] @ back) / a[q]]).astype(dtype),
        direct=(-np.eye(q + 1)[q] / a[q]).astype(dtype),
    )


@dataclass(frozen=True)
class FactoredSolve:
    """Newton corrections from the factors of λM - hJ."""

    solver: ShiftedSolver
    basis: Eigenbasis
    mass: Any  # None for the identity

    def factor(self, products: Products) -> Any:
        return self.solver.factor(jnp.asarray(self.basis.shifts), self.mass, products)

    def correct(self, factors: Any, residual: Array) -> Array:
        """The correction δ for a residual; both have shape (q + 1, n, columns)."""
        residual = kept_apart(residual)  # or its last row would hold on to c, and force a copy of that
        rhs = _mixed(self.basis.into, self._mass_on_last_row(residual))
        solved = self.solver.solve(factors, rhs)
        return in_long_loops(
            combine(self.basis.back, solved) + self.basis.direct[:, None, None] * residual[-1]
        )

    def correct_transposed(self, factors: Any, cotangent: Array) -> Array:
        """The transpose of `correct`."""
        solved = self.solver.solve(factors, _mixed(self.basis.back.T, cotangent), transpose=True)
        rows = self._mass_on_last_row(combine(self.basis.into.T, solved), transpose=True)
        return rows + _is_last(rows) * combine(self.basis.direct, cotangent)

    def _mass_on_last_row(self, rows: Array, transpose: bool = False) -> Array:
        if self.mass is None:
            return rows
        return jnp.where(_is_last(rows), multiply(self.mass, rows[-1], -2, transpose), rows)


def _mixed(matrix: Any, rows: Array) -> Array:
    """`combine`, kept apart: XLA would fuse it with its neighbours and compute the rows many times."""
    return kept_apart(combine(matrix, kept_apart(in_long_loops(rows))))


def _is_last(rows: Array) -> np.ndarray:
    return (np.arange(len(rows)) == len(rows) - 1)[:, None, None]
