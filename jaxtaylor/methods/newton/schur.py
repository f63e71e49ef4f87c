"""The paper's Newton solve: block forward substitution and the Schur complement (its section 4.3).

The paper's unknowns are z_0 = c_0 and z_k = (-1)^(k-1) k! c_k / h. That rescales the rows and
columns of its block system and leaves every Newton iterate the same.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtaylor.base.arrays import combine
from jaxtaylor.linalg.dense import Dense
from jaxtaylor.linalg.protocol import finite_part


class SchurFactors(NamedTuple):
    blocks: Array  # (q, q, n, n): the derivative of h [f]_k in c_l, zero for l > k
    response: Array  # (q + 1, n, n): how δ_k follows δ_0, which is the paper's -B
    complement: Any  # the factors of F_00 - F_{0,1:R} B


def _product(blocks: Array, rows: Array) -> Array:
    """Σ_l blocks[l] @ rows[l]."""
    return jnp.einsum("lij,ljm->im", blocks, rows)


def forward_substitute(blocks: Array, first: Array, defects: Array | None) -> Array:
    """Rows x_0 = first and (k + 1) x_{k+1} = defects[k] + Σ_{l ≤ k} blocks[k, l] x_l."""
    rows = first[None]
    for k in range(len(blocks)):
        row = _product(blocks[k, : k + 1], rows)
        rows = jnp.concatenate([rows, (row if defects is None else row + defects[k])[None] / (k + 1)])
    return rows


@dataclass(frozen=True)
class SchurSolve:
    """Exact Newton corrections, from f' at every point of the stencil."""

    solver: Dense
    new_weights: Any  # a_k

    def factor(self, blocks: Array) -> SchurFactors:
        blocks = finite_part(blocks)
        response = forward_substitute(blocks, jnp.eye(blocks.shape[-1], dtype=blocks.dtype), None)
        return SchurFactors(
            blocks, response, self.solver.factor_matrices(combine(self.new_weights, response)[None])
        )

    def correct(self, factors: SchurFactors, residual: Array) -> Array:
        """The correction δ for a residual; both have shape (q + 1, n, columns)."""
        particular = self._particular(factors, residual)
        first = -self.solver.solve(factors.complement, self._reduce(particular, residual)[None])[0]
        return particular + factors.response @ first

    def correct_transposed(self, factors: SchurFactors, cotangent: Array) -> Array:
        """The transpose of `correct`."""
        first = _product(factors.response.swapaxes(1, 2), cotangent)
        reduced = -self.solver.solve(factors.complement, first[None], transpose=True)[0]

        def substitute(residual: Array) -> tuple[Array, Array]:
            particular = self._particular(factors, residual)
            return particular, self._reduce(particular, residual)

        return jax.linear_transpose(substitute, cotangent)((cotangent, reduced))[0]

    @staticmethod
    def _particular(factors: SchurFactors, residual: Array) -> Array:
        """The correction if δ_0 were zero: the paper's -A."""
        return forward_substitute(factors.blocks, jnp.zeros(residual.shape[1:], residual.dtype), residual)

    def _reduce(self, particular: Array, residual: Array) -> Array:
        return residual[-1] + combine(self.new_weights, particular)
