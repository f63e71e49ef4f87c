"""Gauss-Newton's matrix for shared and per-experiment parameters.

No experiment depends on another's own parameters, so the matrix is an arrow: a diagonal of small blocks, and
a border for the shared ones. Eliminating the blocks first costs in proportion to the experiments.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

# In units that make the diagonal 1, an eigenvalue below this cannot be told from zero.
DOUBLE_NOISE, SINGLE_NOISE = 2e-14, 1e-8

# A step within bounds is solved again with the offenders held, at most this often.
MAX_ROUNDS = 12

# An update from gradients fills the arrow in, which is cheap only up to this size.
MAX_FILLED = 100


def _eigen(matrices: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors for diagonals of at most 1, and which of them belong to the rows seen."""
    size = seen.shape[-1]
    # No other eigenvalue is as large as this, so those of the empty rows keep apart.
    values, vectors = np.linalg.eigh(matrices + (size + 2) * np.eye(size) * ~seen[..., None])
    return values, vectors, values < size + 1


class Root(NamedTuple):
    """The matrix R Rᵀ, where R has a few full columns, and a small block for each experiment."""

    common: np.ndarray  # (numbers, columns)
    own: np.ndarray  # (experiments, k, k)
    places: np.ndarray  # (experiments, k) the rows of those blocks

    def scaled(self, factors: np.ndarray) -> "Root":
        return Root(self.common * factors[:, None], self.own * factors[self.places][..., None], self.places)

    def diagonal(self) -> np.ndarray:
        diagonal = (self.common**2).sum(1)
        diagonal[self.places] += (self.own**2).sum(2)
        return diagonal

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """The matrix times each row of (count, numbers)."""
        products, own = vectors @ self.common @ self.common.T, vectors[:, self.places].swapaxes(0, 1)
        products[:, self.places] += (own @ self.own @ self.own.swapaxes(1, 2)).swapaxes(0, 1)
        return products

    def local(self, local: np.ndarray, experiments: slice = slice(None)) -> np.ndarray:
        """(experiments, local, columns) the rows of R for each experiment's numbers, without its zeros."""
        own = np.pad(self.own[experiments], ((0, 0), (local.shape[1] - self.places.shape[1], 0), (0, 0)))
        return np.concatenate([self.common[local[experiments]], own], -1)


class Inverse(NamedTuple):
    firm: Root  # along the directions in which the matrix is not zero
    flat: Root  # along the others, as if it were as large there as its errors
    flat_share: np.ndarray  # how much each number takes part in those
    rank: int


@dataclass(frozen=True, eq=False)
class Arrow:
    """A positive semi-definite matrix.

    Attributes:
        shared: (s,) the positions of the shared numbers.
        own: (experiments, k) those of each experiment's own.
        corner: (s, s)
        border: (experiments, k, s)
        blocks: (experiments, k, k)
        noise: The relative size of its errors.
    """

    shared: np.ndarray
    own: np.ndarray
    corner: np.ndarray
    border: np.ndarray
    blocks: np.ndarray
    noise: float

    @classmethod
    def from_blocks(cls, blocks: np.ndarray, local: np.ndarray, shared: int, noise: float) -> "Arrow":
        """The sum of (experiments, local, local) blocks, each in the places that `local` gives."""
        parts = blocks[:, :shared, :shared].sum(0), blocks[:, shared:, :shared], blocks[:, shared:, shared:]
        return cls(local[0, :shared], local[:, shared:], *parts, noise)

    @classmethod
    def from_dense(cls, matrix: np.ndarray, noise: float) -> "Arrow":
        return cls.from_blocks(matrix[None], np.arange(len(matrix))[None], len(matrix), noise)

    def plus_square(self, vector: np.ndarray) -> "Arrow":
        """With v vᵀ added, which fills the arrow in if v joins the own numbers of several experiments."""
        shared, own = vector[self.shared], vector[self.own][..., None]
        if own.any((1, 2)).sum() > 1:
            return Arrow.from_dense(self.dense() + np.outer(vector, vector), self.noise)
        corner, blocks = self.corner + np.outer(shared, shared), self.blocks + own * own.swapaxes(1, 2)
        return replace(self, corner=corner, border=self.border + own * shared, blocks=blocks)

    def _join(self, shared: np.ndarray, own: np.ndarray) -> np.ndarray:
        vector = np.empty(self.shared.size + self.own.size)
        vector[self.shared], vector[self.own] = shared, own
        return vector

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self._join(self.corner.diagonal(), self.blocks.diagonal(axis1=1, axis2=2))

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        shared, own = vector[self.shared], vector[self.own]
        return self._join(
            self.corner @ shared + (own[:, None] @ self.border).sum((0, 1)),
            self.border @ shared + (self.blocks @ own[..., None])[..., 0],
        )

    def learnt(self, step: np.ndarray, change: np.ndarray) -> "Arrow | None":
        """The BFGS update for this change in the gradient. None if it is too costly or not convex."""
        size, expected = len(step), self @ step
        if self.own.size and size > MAX_FILLED:
            return None
        if not (step @ change > 0 and step @ expected > 0):
            return None
        update = np.outer(change, change / (step @ change)) - np.outer(expected, expected / (step @ expected))
        return Arrow.from_dense(self.dense() + update, self.noise)

    def dense(self) -> np.ndarray:
        matrix = np.zeros((len(self.diagonal),) * 2)
        matrix[np.ix_(self.shared, self.shared)] = self.corner
        matrix[self.own[:, :, None], self.own[:, None]] = self.blocks
        matrix[self.own[:, :, None], self.shared] = matrix[self.shared, self.own[:, :, None]] = self.border
        return matrix

    def _scaled(self, scale: np.ndarray) -> "Arrow":
        shared, own = scale[self.shared], scale[self.own][..., None]
        corner, blocks = self.corner * shared * shared[:, None], self.blocks * own * own.swapaxes(1, 2)
        return replace(self, corner=corner, border=self.border * own * shared, blocks=blocks)

    def _eliminate(self, values: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """blocks⁺ border, and the Schur complement, given the eigenvalues and eigenvectors of the blocks."""
        along = vectors.swapaxes(1, 2) @ self.border
        weighted = along / np.where(values > self.noise * max(values.shape[1], 1), values, np.inf)[..., None]
        return vectors @ weighted, self.corner - np.tensordot(along, weighted, ((0, 1), (0, 1)))

    def convex(self) -> "Arrow":
        """Of a matrix that may be indefinite: with the negative eigenvalues of its pivots turned over."""
        norms = np.sqrt(abs(self.diagonal))
        unit = self._scaled(1 / np.where(norms > 0, norms, np.inf))
        values, vectors = np.linalg.eigh(unit.blocks)
        common_values, common = np.linalg.eigh(unit._eliminate(abs(values), vectors)[1])
        blocks = vectors * abs(values)[:, None] @ vectors.swapaxes(1, 2)
        corner = unit.corner + common * (abs(common_values) - common_values) @ common.T
        return replace(unit, corner=corner, blocks=blocks)._scaled(norms)

    def inverse(self) -> "Inverse":
        """It leaves out the numbers whose diagonal is zero."""
        seen = self.diagonal > 0
        scale = np.where(seen, self.diagonal, np.inf) ** -0.5
        unit = self._scaled(scale)
        values, own, is_own = _eigen(unit.blocks, seen[self.own])
        eliminated, complement = unit._eliminate(values, own)
        common_values, vectors, is_common = _eigen(complement, seen[self.shared])
        common = np.zeros((len(seen), len(vectors)))
        common[self.shared], common[self.own] = vectors, -eliminated @ vectors
        lengths = np.linalg.norm(common, axis=0)
        # These directions are conjugate, so the inverse is the sum of their squares, each over its value.
        values, is_real = np.append(common_values / lengths**2, values), np.append(is_common, is_own)
        least = self.noise * max(values[is_real].max(initial=0), 2)

        def root(weights: np.ndarray) -> Root:
            first, rest = np.split(weights * is_real, [len(vectors)])
            return Root(common * (first / lengths), own * rest.reshape(len(own), 1, own.shape[2]), self.own)

        is_firm, widths = values > least, np.maximum(abs(values), least) ** -0.5
        firm, flat = root(is_firm * widths).scaled(scale), root(~is_firm * widths).scaled(scale)
        return Inverse(firm, flat, root(1.0 * ~is_firm).diagonal(), int((is_firm & is_real).sum()))

    def solver(self, extra: np.ndarray, moving: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Solves with `extra` added to the diagonal. The numbers that are not moving stay zero."""
        total = self.diagonal + extra
        moving = moving & (total > 0) & (total < np.inf)
        scale = np.where(moving, total, np.inf) ** -0.5
        shared, own = scale[self.shared], scale[self.own]
        # The rounding errors of a product grow with its size.
        one = 1 + self.noise * max(1, (len(shared) + own.shape[1]) / 10)
        unit = self._scaled(scale)
        corner, border, blocks = unit.corner, unit.border, unit.blocks
        np.fill_diagonal(corner, one)
        if not own.size:
            return lambda rhs: self._join(shared * np.linalg.solve(corner, shared * rhs[self.shared]), own)
        np.einsum("eii->ei", blocks)[...] = one
        eliminated = np.linalg.solve(blocks, border)
        complement = corner - np.tensordot(border, eliminated, ((0, 1), (0, 1)))

        def solve(rhs: np.ndarray) -> np.ndarray:
            alone = np.linalg.solve(blocks, (own * rhs[self.own])[..., None])[..., 0]
            common = np.linalg.solve(complement, shared * rhs[self.shared] - np.tensordot(alone, border, 2))
            return self._join(shared * common, own * (alone - eliminated @ common))

        return solve

    def step_within(
        self, gradient: np.ndarray, extra: np.ndarray, moving: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray:
        """The step between low and high that minimises the quadratic model, by an active set."""
        extra, side = np.where(moving, extra, 0), np.zeros(len(gradient), int)
        best, least = np.zeros(len(gradient)), 0.0
        for _ in range(MAX_ROUNDS):
            step = np.where(side < 0, low, np.where(side > 0, high, 0))
            step -= self.solver(extra, moving & (side == 0))(
                gradient + self @ step if side.any() else gradient
            )
            inside = np.clip(step, low, high)
            slope = gradient + self @ inside + extra * inside
            if (value := inside @ (gradient + slope) / 2) <= least:
                best, least = inside, value
            crossed = (step > high).astype(int) - (step < low)
            released = side * slope > 0
            if not crossed.any() and not released.any():
                break
            side = side + crossed if crossed.any() else np.where(released, 0, side)
        return best
