"""Block cyclic reduction: a band solved in a logarithmic number of parallel stages, for an accelerator.

In blocks as wide as the band, the matrix is tridiagonal. Each stage eliminates every other block at once.
Pivots are chosen within a block; as in `sparse.py`, a poor one costs a rejected step and not accuracy.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxtaylor.base.arrays import take
from jaxtaylor.linalg.dense import inverse, product
from jaxtaylor.linalg.jacobian import ShiftedEntries
from jaxtaylor.linalg.parts import as_numbers, as_parts, reference_part
from jaxtaylor.linalg.protocol import Products

# Smaller blocks would only add stages, each of which launches its own kernels.
MIN_BLOCK = 8


class Band(NamedTuple):
    order: np.ndarray  # of the unknowns
    block: int  # no entry is further from the diagonal


def narrowest_band(pattern: scipy.sparse.csr_array) -> Band:
    rows, columns = pattern.nonzero()

    def band(order: np.ndarray) -> Band:
        places = np.argsort(order)
        return Band(order, int(abs(places[rows] - places[columns]).max(initial=MIN_BLOCK)))

    reordered = reverse_cuthill_mckee(scipy.sparse.csr_matrix(pattern + pattern.T), symmetric_mode=True)
    return min(band(np.arange(pattern.shape[0])), band(reordered), key=lambda band: band.block)


class _Stage(NamedTuple):
    """Blocks, of shape (shifts, pairs, b, b) or twice as wide, for each pair of an even and an odd row."""

    reduce: Array  # what the even row takes from the odd rows before and after it
    inverse: Array  # of the odd row's diagonal block
    expand: Array  # what the odd unknowns take from the even ones before and after them


class _Factors(NamedTuple):
    stages: list[_Stage]
    last: Array  # the inverse of the one block that is left
    pivots: Array


def _earlier(x: Array) -> Array:
    return jnp.pad(x[:, :-1], [(0, 0), (1, 0), (0, 0), (0, 0)])


def _later(x: Array) -> Array:
    return jnp.pad(x[:, 1:], [(0, 0), (0, 1), (0, 0), (0, 0)])


def _pairs(x: Array, filling: Any = 0) -> tuple[Array, Array]:
    """The even blocks and the odd ones, equally many."""
    x = jnp.concatenate([x, jnp.zeros_like(x[:, : x.shape[1] % 2]) + filling], 1)
    even, odd = jnp.unstack(x.reshape(len(x), -1, 2, *x.shape[2:]), axis=2)
    return even, odd


class CyclicReduction:
    def __init__(
        self,
        pattern: scipy.sparse.csr_array,
        stored: scipy.sparse.csr_array,
        band: Band,
        equations: np.ndarray,
        verify: bool,
    ) -> None:
        """`stored` is the pattern of the mass and the Jacobian, with its rows in the order `equations`."""
        self._band, self._equations, self._places = band, equations[band.order], np.argsort(band.order)
        self._count = -(-pattern.shape[0] // band.block)
        rows, columns = stored.nonzero()
        self._entries = ShiftedEntries(pattern, equations[rows], columns, verify)
        self._rows, self._columns = self._places[rows], self._places[columns]

    def factor(self, shifts: Array, mass: Any, products: Products, slack: float = 1.0) -> _Factors:
        b, size = self._band.block, len(self._places)
        # XLA would scatter complex numbers in a loop, one at a time.
        entries, spare = self._entries(shifts, mass, products, slack).T, np.arange(size, self._count * b)
        rows, columns = np.append(self._rows, spare), np.append(self._columns, spare)
        entries = jnp.pad(entries, [(0, 0), (0, len(spare))], constant_values=1)
        blocks = jnp.zeros((len(entries), self._count * b, 3 * b), entries.dtype)
        blocks = as_numbers(
            blocks.at[:, rows, columns - (rows // b - 1) * b].set(entries, unique_indices=True)
        )
        lower, diagonal, upper = jnp.split(blocks.reshape(len(blocks), self._count, b, 3 * b), 3, -1)

        reference = reference_part(len(shifts)) // 2
        pivots = _pivots(*(x[reference, None].real for x in (lower, diagonal, upper)))
        stages = []
        while diagonal.shape[1] > 1:
            (lower, odd_lower), (upper, odd_upper) = _pairs(lower), _pairs(upper)
            diagonal, odd = _pairs(diagonal, np.eye(b, dtype=diagonal.dtype))
            odd, sides = inverse(odd), jnp.concatenate([odd_lower, odd_upper], -1)
            before, after = product(lower, _earlier(odd)), product(upper, odd)
            stages.append(_Stage(jnp.concatenate([before, after], -1), odd, product(odd, sides)))
            before, after = product(before, _earlier(sides)), product(after, sides)
            lower, diagonal, upper = (
                -before[..., :b],
                diagonal - before[..., b:] - after[..., :b],
                -after[..., b:],
            )
        return _Factors(stages, inverse(diagonal), take(pivots.ravel(), self._places))

    def pivots(self, factors: _Factors) -> Array:
        return factors.pivots

    def solve(self, factors: _Factors, rhs: Array, transpose: bool = False) -> Array:
        parts = factors.stages, factors.last
        stages, last = jax.tree.map(lambda x: x[-1:].real, parts) if len(rhs) == 1 else parts
        into, back = (self._band.order, self._equations)[:: 1 if transpose else -1]
        x = jnp.pad(rhs[:, into], [(0, 0), (0, -len(into) % self._band.block), (0, 0)])
        x = as_numbers(x.reshape(len(x), self._count, -1, x.shape[-1]))
        substitute = partial(_substitute, stages, last)
        x = jax.linear_transpose(substitute, x)(x.conj())[0].conj() if transpose else substitute(x)
        return as_parts(x, len(rhs)).reshape(len(rhs), -1, x.shape[-1])[:, np.argsort(back)]


def _substitute(stages: list[_Stage], last: Array, rhs: Array) -> Array:
    if not stages:
        return product(last, rhs)
    (even, odd), stage = _pairs(rhs), stages[0]
    even = _substitute(
        stages[1:], last, even - product(stage.reduce, jnp.concatenate([_earlier(odd), odd], 2))
    )
    odd = product(stage.inverse, odd) - product(stage.expand, jnp.concatenate([even, _later(even)], 2))
    return jnp.stack([even, odd], 2).reshape(len(rhs), -1, *rhs.shape[2:])[:, : rhs.shape[1]]


def _pivots(lower: Array, diagonal: Array, upper: Array) -> Array:
    """As `Dense` estimates them: the diagonal, less the feedback through one other unknown."""
    identity = np.eye(diagonal.shape[-1], dtype=bool)
    own = jnp.where(identity, diagonal, 0).sum(-2, keepdims=True)
    paths = (
        (lower, _earlier(upper), _earlier(own)),
        (jnp.where(identity, 0, diagonal), diagonal, own),
        (upper, _later(lower), _later(own)),
    )
    return own[:, :, 0] - sum(jnp.where(d != 0, out * back.mT / d, 0).sum(-1) for out, back, d in paths)
