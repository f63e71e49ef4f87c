"""A rough inverse of σ - A on a grid, for a real σ: one cycle of multigrid.

A is modelled as reactions within each cell, and exchange with the adjacent cells. Each level merges two
cells along every axis. The block of a cell is inverted exactly, so stiff reactions cost no iterations.
"""

from functools import reduce
from itertools import count
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at, kept_apart
from jaxtaylor.linalg.grid import Axis, Grid
from jaxtaylor.linalg.protocol import Products

# Where exchange is less than this many times σ, coarser levels are not worth their cost. They would also
# carry errors further than the equations carry anything, into the tails of a front.
WEAK_EXCHANGE = 2.0

# Of Jacobi's iteration, after the coarser levels. The second saves more outer iterations than it costs.
SWEEPS = 2


class Stencil(NamedTuple):
    """(A x)_i = reactions_i x_i + Σ rate (x_neighbour - x_i)."""

    reactions: Array  # (species, species, *cells)
    rates: list[tuple[Array, Array]]  # (species, *cells), from the cells before and after along each axis


class Level(NamedTuple):
    """Jacobi's iteration for σ - A, whose blocks D = σ - reactions + Σ rate are made heavier to damp it."""

    inverse: Array  # D⁻¹
    rates: list[tuple[Array, Array]]
    extra: Array  # (species, *cells): what was added to D
    is_strong: Array  # (species, *cells): the next level has something to add


def probed(grid: Grid, products: Products, dtype: np.dtype) -> Stencil:
    """The model of A. A wider stencil is replaced by the one with the same drift and diffusion.

    Each product is with one species, on every few planes across one axis.
    """
    tables = [_planes(axis) for axis in grid.axes]
    owners = np.repeat(np.arange(len(tables)), [len(chosen) for chosen, _ in tables])
    # For each product, what it selects along every axis and how far that is from each cell.
    chosen = [np.ones((len(owners), length), dtype) for length in grid.cells]
    offsets = [np.zeros_like(x) for x in chosen]
    for a, table in enumerate(tables):
        chosen[a][owners == a], offsets[a][owners == a] = table

    def of_species(k: Array) -> tuple[Array, list[tuple[Array, Array]]]:
        is_own = np.arange(grid.species) == k

        def add(found: Any, probe: Any) -> tuple[Any, None]:
            is_first, chosen, offsets = probe
            seed = reduce(jnp.multiply, jnp.meshgrid(is_own, *chosen, indexing="ij", sparse=True))
            answer = grid.fields(products(kept_apart(grid.flat(seed)[None]))[0])
            own, ways = at(answer, k), jnp.meshgrid(*offsets, indexing="ij", sparse=True)
            rates = [
                (a + own * (d * (d - 1) / 2), b + own * (d * (d + 1) / 2))
                for (a, b), d in zip(found[1], ways, strict=True)
            ]
            return (found[0] + is_first * answer, rates), None

        zero = jnp.zeros((grid.species, *grid.cells), dtype)
        return lax.scan(add, (zero, [(zero[0], zero[0])] * len(tables)), (owners == 0, chosen, offsets))[0]

    reactions, rates = lax.map(of_species, np.arange(grid.species))
    # Jacobi's iteration diverges on central differences of a fast flow, so those are turned upwind.
    lacking = [jnp.maximum(-jnp.minimum(*pair), 0) for pair in rates]
    rates = [(before + x, after + x) for (before, after), x in zip(rates, lacking, strict=True)]
    return kept_apart(Stencil(jnp.swapaxes(reactions, 0, 1), rates))


def _planes(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """(colours, length): which cells have a colour, and the way from each cell to the one that it reads."""
    width, cells = 2 * axis.reach + 1, np.arange(axis.length)
    period = next(p for p in count(width) if not (axis.wraps and 0 < axis.length % p < width))
    offsets = np.zeros((period, axis.length))
    for offset in range(-axis.reach, axis.reach + 1):
        inside = cells[axis.wraps | ((cells + offset >= 0) & (cells + offset < axis.length))]
        offsets[(inside + offset) % axis.length % period, inside] = offset
    return cells % period == np.arange(period)[:, None], offsets


def levels(stencil: Stencil, shift: Array) -> list[Level]:
    found = []
    while True:
        cells = stencil.reactions.shape[2:]
        is_last, dimensions = max(cells) == 1, sum(length > 1 for length in cells)
        total = sum((before + after for before, after in stencil.rates), jnp.zeros((), shift.dtype))
        # The weight 2d / (2d + 1) damps best what the next level cannot see.
        extra = total / max(2 * dimensions, 1)
        blocks = _on_diagonal(shift + total + extra) - stencil.reactions
        found.append(
            kept_apart(Level(eliminated(blocks)[0], stencil.rates, extra, total > WEAK_EXCHANGE * shift))
        )
        if is_last:
            return found
        stencil = kept_apart(_coarser(stencil))


def _on_diagonal(x: Array) -> Array:
    return np.eye(len(x), dtype=x.dtype).reshape(len(x), len(x), *[1] * (x.ndim - 1)) * x


def eliminated(blocks: Array) -> tuple[Array, Array]:
    """The inverse of each block, and its pivots. As in `sparse.py`, a poor pivot costs a rejected step."""
    size = len(blocks)
    index = np.arange(size).reshape(size, *[1] * (blocks.ndim - 2))

    def eliminate(work: Array, k: Array) -> tuple[Array, Array]:
        is_row, is_column = (index == k)[:, None], index == k
        pivot = work[k, k]
        row = kept_apart(jnp.where(is_column, 1, work[k]) / pivot)
        return jnp.where(is_row, row, jnp.where(is_column, 0, work) - work[:, k][:, None] * row), pivot

    return lax.scan(eliminate, blocks, jnp.arange(size))


def gains(stencil: Stencil, shift: Array) -> Array:
    """(species, *cells): how far the pivots of the reactions fall below σ."""
    shifts = jnp.broadcast_to(shift, stencil.reactions.shape[1:])
    return shift - eliminated(_on_diagonal(shifts) - stencil.reactions)[1]


def _children(x: Array, axis: int) -> tuple[Array, Array]:
    """The first and the second cell of each pair. An odd one at the end is both."""
    if x.shape[axis] % 2:
        x = jnp.concatenate([x, lax.slice_in_dim(x, -1, None, axis=axis)], axis)
    return lax.slice_in_dim(x, 0, None, 2, axis), lax.slice_in_dim(x, 1, None, 2, axis)


def _mean(x: Array, axes: list[int]) -> Array:
    for axis in axes:
        x = x if x.shape[axis] == 1 else jnp.add(*_children(x, axis)) / 2
    return x


def _coarser(stencil: Stencil) -> Stencil:
    axes, rates = list(range(-len(stencil.rates), 0)), []
    for axis, (before, after) in zip(axes, stencil.rates, strict=True):
        # Over twice the distance a flow is half as fast, and diffusion a quarter.
        diffusion = jnp.minimum(after, jnp.roll(before, -1, axis))
        outer = (
            _children(before - jnp.roll(diffusion, 1, axis) / 2, axis)[0],
            _children(after - diffusion / 2, axis)[1],
        )
        before, after = (_mean(x, [a for a in axes if a != axis]) / 2 * (x.shape[axis] > 1) for x in outer)
        rates.append((before, after))
    return Stencil(_mean(stencil.reactions, axes), rates)


def cycle(grid: Grid, levels: list[Level], b: Array, confined: bool) -> Array:
    """About (σ - A)⁻¹ b, for b of shape (parts, species, *cells).

    It is linear unless `confined`, which keeps the coarser levels away from entries that are still zero.
    """
    level, axes = levels[0], list(range(-len(grid.axes), 0))

    def relaxed(r: Array) -> Array:
        return kept_apart(reduce(jnp.add, (level.inverse[:, k] * r[:, k, None] for k in range(grid.species))))

    def outside(x: Array) -> Array:
        """(D - σ + A) x."""
        total = level.extra * x
        for axis, rates in zip(axes, level.rates, strict=True):
            if x.shape[axis] > 1:
                for rate, step in zip(rates, (1, -1), strict=True):
                    total += rate * _neighbour(x, step, axis, grid.axes[axis].wraps)
        return total

    x = relaxed(b)
    if len(levels) == 1:
        return x

    def corrected() -> Array:
        coarse = kept_apart(_mean(kept_apart(outside(x)), axes))
        change = cycle(grid, levels[1:], coarse, False)
        for axis in axes:
            change = lax.slice_in_dim(jnp.repeat(change, 2, axis), 0, x.shape[axis], axis=axis)
        return x + jnp.where(level.is_strong & ((x != 0) if confined else True), change, 0)

    x = lax.cond(level.is_strong.any(), corrected, lambda: x)
    return lax.fori_loop(0, SWEEPS, lambda _, x: relaxed(kept_apart(b + outside(x))), x)


def _neighbour(x: Array, step: int, axis: int, wraps: bool) -> Array:
    if wraps:
        return jnp.roll(x, step, axis)
    widths = [(0, 0, 0)] * x.ndim
    widths[axis] = (step, -step, 0)
    return lax.pad(x, np.zeros((), x.dtype), widths)
