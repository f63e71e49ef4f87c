"""Recognising a rectangular grid of cells in the pattern of a Jacobian."""

from collections.abc import Iterator
from math import prod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

# A stencil reaches this many cells along an axis, which must be long enough for that to mean something.
MAX_REACH, MIN_LENGTH = 3, 8

# The block of a cell is inverted, and each of its species takes its own products.
MAX_SPECIES = 16

# The factor in `Grid.updates` for one, two and three axes, as counted for the order of minimum degree.
FILL = (2, 8, 4)

# Shapes are tried on so many entries, and only the best on all.
SAMPLE = 5000


class Axis(NamedTuple):
    length: int
    reach: int
    wraps: bool


class Grid(NamedTuple):
    """The flat state has the shape (outer, *cells, inner), where outer and inner count species."""

    outer: int
    axes: tuple[Axis, ...]
    inner: int
    is_plain: bool  # each species meets only itself in other cells, and only in adjacent ones

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def species(self) -> int:
        return self.outer * self.inner

    @property
    def reach(self) -> int:
        return max(axis.reach for axis in self.axes)

    @property
    def updates(self) -> float:
        """About those of a factorisation for each state, in which the separators become dense."""
        *across, _ = sorted(axis.length for axis in self.axes if axis.reach) or [1]
        separator = self.species * prod(across) * self.reach
        wrapping = 2 ** min(sum(axis.wraps for axis in self.axes), 2)
        return FILL[min(len(across), 2)] * wrapping * separator**2 / max(across, default=1)

    def fields(self, flat: Array) -> Array:
        """(..., n) as (..., species, *cells)."""
        rows = flat.reshape(*flat.shape[:-1], self.outer, prod(self.cells), self.inner)
        return jnp.swapaxes(rows, -1, -2).reshape(*flat.shape[:-1], self.species, *self.cells)

    def flat(self, fields: Array) -> Array:
        """The inverse of `fields`."""
        leading = fields.shape[: -1 - len(self.axes)]
        rows = fields.reshape(*leading, self.outer, self.inner, prod(self.cells))
        return jnp.swapaxes(rows, -1, -2).reshape(*leading, -1)


def find_grid(pattern: csr_array) -> Grid | None:
    """The grid on which the pattern is a stencil, if there is one."""
    size, entries = pattern.shape[0], np.array(pattern.nonzero(), np.int32)
    if not entries.size:
        return None
    sample = entries[:, np.random.default_rng(0).integers(entries.shape[1], size=SAMPLE)]
    divisors = (np.flatnonzero(size % np.arange(1, size + 1) == 0) + 1).tolist()

    def shapes(stride: int, *inner: int) -> Iterator[tuple[int, ...]]:
        if len(inner) > 1 and size // stride * inner[-1] <= MAX_SPECIES:
            yield size // stride, *inner
        for length in divisors:
            if length < MIN_LENGTH or size % (stride * length):
                continue
            reach = _axis(sample // stride % length, length).reach
            # Independent cells could be cut into axes in countless ways.
            if reach <= MAX_REACH and (reach or size // (stride * length) <= MAX_SPECIES):
                yield from shapes(stride * length, length, *inner)

    def awkwardness(shape: tuple[int, ...]) -> tuple[bool, float]:
        """A pattern may fit several shapes. The true one has the fewest kinds of link for each species."""
        grid, (outer, *cells, inner) = _grid(sample, shape), np.unravel_index(sample, shape)
        moves = [np.diff(x, axis=0) % length for x, length in zip(cells, grid.cells, strict=True)]
        kinds = np.unique(np.concatenate([outer, inner, *moves]), axis=1).shape[1]
        return not grid.is_plain, kinds / grid.species**0.9  # or two cells would pass for one

    candidates = [shape for inner in divisors if inner <= MAX_SPECIES for shape in shapes(inner, inner)]
    if not candidates:
        return None
    grid = _grid(entries, min(candidates, key=awkwardness))
    return grid if grid.reach <= MAX_REACH else None


def _axis(places: np.ndarray, length: int) -> Axis:
    """`places` (2, entries) are those of the row and the column of each entry."""
    apart = np.flatnonzero(np.bincount(abs(places[1] - places[0])))
    reach = int(np.minimum(apart, length - apart).max())
    return Axis(length, reach, bool(apart.max() > reach))


def _grid(entries: np.ndarray, shape: tuple[int, ...]) -> Grid:
    axes, same_cell, same_species = [], np.True_, np.True_
    for i, length in enumerate(shape):
        places = entries // prod(shape[i + 1 :]) % length
        if 0 < i < len(shape) - 1:
            axes.append(_axis(places, length))
            same_cell = same_cell & (places[0] == places[1])
        else:
            same_species = same_species & (places[0] == places[1])
    is_plain = all(axis.reach <= 1 for axis in axes) and bool((same_cell | same_species).all())
    return Grid(shape[0], tuple(axes), shape[-1], is_plain)
