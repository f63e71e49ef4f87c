"""λM - hJ solved by iteration, with products by J.

A solve ends when its residual, over λM, is small against the solution. Unless a mode grows as fast as λ, that
bounds the error however poor the preconditioner is. A solve that does not get there gives NaN, and so a
rejected step.

Preconditioners are real, and take the modulus of λ. For a real spectrum that leaves the eigenvalues on a
short arc, and one serves all shifts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at, kept_apart
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.linalg import multigrid
from jaxtaylor.linalg.bicgstab import bicgstab, times
from jaxtaylor.linalg.grid import Grid
from jaxtaylor.linalg.jacobian import ShiftedEntries
from jaxtaylor.linalg.mass import entries, multiply
from jaxtaylor.linalg.parts import as_numbers, reference_part
from jaxtaylor.linalg.protocol import Products, ShiftedSolver, finite_part
from jaxtaylor.linalg.structure import Sparse

# The share of its solution that a solve may leave wrong.
ERROR_SHARE = 0.01

# Nor should it leave more than this many times rtol of the change in the step. Newton's iteration ends at
# once on a departure from rest that is far below the tolerance, though it may grow and decide what follows.
CHANGE_SHARE = 10

# Beyond so many products a shorter step is the better cure. The backward sweep has no such choice.
MAX_PRODUCTS, MAX_TRANSPOSED = 300, 5000

# So many cost about as much as the factors that are held in reserve.
MAX_WITH_RESERVE = 60

Linear = Callable[[Array], Array]

# The first two fields of `Factors`.
Point = tuple[Array, Array]


class Equations(NamedTuple):
    """What the iteration needs of one step."""

    slope: Linear  # y to h f
    precondition: Callable[[Array, Array, Array], Array] | None  # (y, σ, b) to about (σM - hJ)⁻¹ b
    floor: Array  # (n,): a state below this is too small for rtol to matter
    in_turn: bool  # solve the shifts and columns one after another


class Factors(NamedTuple):
    state: Array
    slack: Array  # (n,): rtol times the change in the step
    shifts: Array
    mass: Any
    inverse: Any  # the levels of multigrid, the reciprocal of the diagonal, or None
    pivots: Array


@lru_cache(maxsize=4)
def _diagonal(structure: Sparse) -> ShiftedEntries:
    assert structure.pattern is not None
    index = np.arange(structure.pattern.shape[0])
    return ShiftedEntries(structure.pattern, index, index, verify=False)


@dataclass(frozen=True)
class Iterative:
    """A `ShiftedSolver`, once `at` has given it the equations of a step."""

    grid: Grid | None
    structure: Sparse | None  # gives the diagonal, where there is no grid
    reserve: ShiftedSolver | None = None  # takes over a solve on which the iteration is slow
    equations: Any = None
    point: Any = None
    weights: Any = None

    def at(
        self, equations: Equations, point: Point | None = None, weights: Array | None = None
    ) -> "Iterative":
        """`factor` needs the point. `weights` (n, columns) are 1 over the tolerance."""
        return replace(self, equations=equations, point=point, weights=weights)

    def factor(self, shifts: Array, mass: Any, products: Products, slack: float = 1.0) -> Factors:
        y, inverse = self.point[0], cast(Any, None)
        shift, reference, scale = _modulus(shifts), shifts[reference_part(len(shifts))], _row_scales(mass, y)
        is_unseen, is_own = abs(y) < self.equations.floor, self.equations.precondition is None

        def scaled(seeds: Array) -> Array:
            return finite_part(products(seeds)) / scale

        if self.grid is None:
            gain = _gains(scaled, jnp.where(is_unseen, y, 0))
            if is_own and self.structure is not None:
                diagonal = _diagonal(self.structure)(shift[None], None, scaled, slack)[:, 0]
                inverse = 1 / jnp.maximum(diagonal, shift)  # a slope that feeds back could cancel the shift
        else:
            growth = scaled(y[None])[0] / y
            stencil = multigrid.probed(self.grid, scaled, y.dtype)
            gain = _gains_on_grid(self.grid, multigrid.gains(stencil, reference), y, growth, is_unseen)
            inverse = multigrid.levels(stencil, shift) if is_own else None
        return Factors(y, self.point[1], shifts, mass, inverse, scale * (reference - gain))

    def pivots(self, factors: Factors) -> Array:
        return factors.pivots

    def solve(self, factors: Factors, rhs: Array, transpose: bool = False) -> Array:
        if (reserve := self.reserve) is None:
            return self._iterate(factors, rhs, transpose, MAX_TRANSPOSED if transpose else MAX_PRODUCTS)

        def by_factors() -> Array:
            product = jax.vmap(jax.linearize(self.equations.slope, factors.state)[1])
            lu = reserve.factor(factors.shifts, factors.mass, lambda seeds: kept_apart(product(seeds)))
            return reserve.solve(lu, rhs, transpose)

        solved = self._iterate(factors, rhs, transpose, MAX_WITH_RESERVE)
        return lax.cond(jnp.isnan(solved.sum()) & jnp.isfinite(rhs.sum()), by_factors, lambda: solved)

    def _iterate(self, factors: Factors, rhs: Array, transpose: bool, limit: int) -> Array:
        parts, size, columns = rhs.shape
        y, mass, scale = factors.state, factors.mass, _row_scales(factors.mass, factors.state)
        product, precondition = self._operators(factors, scale, transpose)
        sizes = abs(y) + self.equations.floor
        sizes = jnp.where(sizes > jnp.finfo(y.dtype).tiny / jnp.finfo(y.dtype).eps, sizes, 1)
        weights = sizes if transpose else 1 / sizes if self.weights is None else self.weights.T
        weights = jnp.broadcast_to(weights, (columns, size))

        slack = (
            jnp.inf if self.weights is None else CHANGE_SHARE * jnp.linalg.norm(factors.slack * weights[0])
        )

        def solve_one(task: tuple[Array, Array, Array]) -> Array:
            shift, b, column = task
            weight = at(weights, column)
            unit, b = kept_apart((scale / weight, b * (weight / scale)))
            largest = abs(b).max()  # b is divided by it, so that no square overflows

            def advance(r: Array) -> tuple[Array, Array]:
                z = kept_apart(precondition(kept_apart(r * unit)))
                inertia = z if mass is None else multiply(mass, z, -1, transpose)
                image = times(shift, inertia) - finite_part(product(z))
                return z * weight, kept_apart(image * (weight / scale))

            b /= jnp.where(largest > 0, largest, 1)
            wish = jnp.where(column == 0, slack / largest, jnp.inf)
            x = bicgstab(advance, b, ERROR_SHARE * abs(shift), wish * abs(shift), limit)
            return x * largest / weight

        pairs = jnp.pad(rhs, [(0, parts % 2), (0, 0), (0, 0)]).reshape(-1, 2, size, columns)
        shifts = as_numbers(factors.shifts[-parts:]) + 0j
        tasks = (
            jnp.repeat(shifts.conj() if transpose else shifts, columns),
            jnp.moveaxis(pairs, -1, 1).reshape(-1, 2, size),
            jnp.tile(np.arange(columns), len(pairs)),
        )
        solved = lax.map(solve_one, tasks) if self.equations.in_turn else jax.vmap(solve_one)(tasks)
        return jnp.moveaxis(solved.reshape(-1, columns, 2, size), 1, -1).reshape(-1, size, columns)[:parts]

    def _operators(self, factors: Factors, scale: Any, transpose: bool) -> tuple[Linear, Linear]:
        """hJ and the preconditioner, for rows of vectors."""
        grid, own, y = self.grid, self.equations.precondition, factors.state

        def precondition(b: Array) -> Array:
            if own is not None:
                z = jax.vmap(lambda b: own(y, _modulus(factors.shifts), b))(b)
                # An FFT would leak rounding into a value that must stay zero, and so seed an absent species.
                return z if transpose else jnp.where((b != 0).any(0), z, 0)
            if grid is not None:
                fields = grid.fields(b / scale)
                return grid.flat(multigrid.cycle(grid, factors.inverse, fields, confined=not transpose))
            return b / scale if factors.inverse is None else b / scale * factors.inverse

        if not transpose:
            return jax.vmap(jax.linearize(self.equations.slope, y)[1]), precondition
        pull, pull_rows = jax.vjp(self.equations.slope, y)[1], jax.vjp(precondition, jnp.stack([y, y]))[1]
        return lambda x: jax.vmap(pull)(x)[0], lambda b: pull_rows(b)[0]


def _gains(products: Products, unseen: Array) -> Array:
    """How fast the components that are too small to see amplify each other.

    The diagonal would not tell, since diffusion hides growth there. But where components feed each other,
    none grows unless a row has a positive sum, and then no faster than the present ones make it.
    """
    of_sizes, of_signs = products(jnp.stack([unseen, jnp.sign(unseen)]))
    return _without_traces(jnp.minimum(of_sizes / unseen, of_signs * jnp.sign(unseen)), unseen)


def _gains_on_grid(grid: Grid, of_reactions: Array, y: Array, growth: Array, is_unseen: Array) -> Array:
    """The same, from the reactions. Steps that follow the visible part of a front follow its tail too."""
    y, growth, is_unseen = (grid.fields(x).reshape(grid.species, -1) for x in (y, growth, is_unseen))
    gain = jnp.minimum(of_reactions.reshape(y.shape), growth)
    visible = jnp.where(~is_unseen & (gain > 0), gain, 0).max(-1, keepdims=True)
    gain = _without_traces(jnp.where(gain > 2 * visible, gain, 0), y)
    return grid.flat(gain.reshape(of_reactions.shape))


def _without_traces(gain: Array, y: Array) -> Array:
    """Far below the largest of what grows, an iteration leaves values that mean nothing."""
    size = jnp.where(gain > 0, abs(y), 0)
    return jnp.where(size > jnp.finfo(y.dtype).eps * size.max(-1, keepdims=True), gain, 0)


def _modulus(shifts: Array) -> Array:
    return abs(as_numbers(shifts)).mean()


def _row_scales(mass: Any, y: Array) -> Any:
    """About the least that each row of M multiplies by: its diagonal entry, or its sum if that is less."""
    if mass is None or mass.ndim == 1:
        return np.ones((), y.dtype) if mass is None else mass
    index = np.arange(len(y))
    diagonal, total = entries(mass, index, index, y.dtype), multiply(mass, jnp.ones_like(y))
    is_less = (abs(total) < abs(diagonal)) & (abs(total) > MANY_ULPS * jnp.finfo(y.dtype).eps * abs(diagonal))
    return jnp.where(is_less | (diagonal == 0), jnp.where(total == 0, 1, total), diagonal)
