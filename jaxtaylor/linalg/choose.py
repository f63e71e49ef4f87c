"""Which solver suits a problem and a platform."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxtaylor.base.memory import check_memory, device_memory
from jaxtaylor.base.platform import Processor
from jaxtaylor.linalg.cyclic import CyclicReduction, narrowest_band
from jaxtaylor.linalg.dense import Dense, Inverted, SmallDense
from jaxtaylor.linalg.elimination import plan_elimination
from jaxtaylor.linalg.grid import find_grid
from jaxtaylor.linalg.krylov import Iterative
from jaxtaylor.linalg.protocol import ShiftedSolver
from jaxtaylor.linalg.sparse import SparseLU
from jaxtaylor.linalg.structure import Sparse
from jaxtaylor.model.sparsity.detect import PatternTooDense

# Up to this size, pivoted elimination inside the fused loop beats a call to LAPACK.
SMALL_DENSE_SIZE = 8

# Scalar loops beat LAPACK up to this many updates in a factorisation, and beyond that if they do
# this many times fewer. `benchmarks/linear_algebra.py` measures both.
SMALL_UPDATES = 5000
LAPACK_ADVANTAGE = 8

# A pattern is not worth detecting up to this size.
TINY_SIZE = 3

# Up to this size a declared structure is only a hint, since scalar loops do not pivot.
PIVOTING_SIZE = 40

# On an accelerator, cyclic reduction replaces a dense inverse from this size, if the band is this many times
# narrower. Scalar loops launch a kernel for every entry, so they are the last resort beyond the other size.
CYCLIC_SIZE, NARROWER, ACCELERATOR_DENSE_SIZE = 128, 4, 4000

# For each state and each place in the width of the band: a dozen complex blocks for each of three shifts.
CYCLIC_BYTES = 12 * 3 * 16

# A declared pattern is completed from the detected one while that multiplies its entries by less.
COMPLETION = 4

# One factorisation of this many updates takes some ten seconds.
MAX_UPDATES = 2_000_000_000

# An update takes some 5 ns, and a step with multigrid 1 to 7 µs for each state. So that takes over from
# this many updates for each state, if there are enough in all to repay its longer compilation.
MULTIGRID_UPDATES, LEAST_UPDATES = 1500, 10_000_000

# Multigrid stalls on some grids, as where diffusion is far stronger along one axis. So factors of up to a
# second or two are held in reserve. Larger ones would take too long to plan, and too much memory.
RESERVE_UPDATES = 300_000_000

# Without multigrid that suits the stencil, iteration may be tens of times slower. It waits for so many
# updates for each state, and until the system is too large for dense factors.
ITERATIVE_UPDATES, ITERATIVE_SIZE = 30_000, 4000

# A longer row is no stencil, and the diagonal is not worth a product for each of its entries.
MAX_ROW = 150

# A dense step holds about this many real n×n matrices for each Taylor coefficient.
DENSE_COPIES = 3


class Needs(NamedTuple):
    """What the choice depends on."""

    size: int
    detect: Callable[[], csr_array]  # a superset of the Jacobian's pattern
    declared: csr_array | None
    wants_sparse: bool  # the user gave `jacobian`, or a sparse mass
    mass: csr_array | None  # its pattern; None if it is a full matrix of unknown values
    needs_pivoting: bool  # a step cannot be retried, or the diagonal may vanish
    processor: Processor
    may_iterate: bool = False  # the user has left the choice open, and a step can be tried again


def dense_solver(size: int, processor: Processor) -> Dense:
    if processor is Processor.ACCELERATOR:
        return Inverted(size)
    return SmallDense(size) if processor is Processor.THREAD or size <= SMALL_DENSE_SIZE else Dense(size)


def _dense_work(size: int) -> int:
    """The updates that scalar loops make in the time of dense factors."""
    return max(SMALL_UPDATES, size**3 // (3 * LAPACK_ADVANTAGE))


def work_of(solver: ShiftedSolver, size: int) -> int:
    """About what its share of a step costs, in updates."""
    if isinstance(solver, SparseLU):
        return solver.updates
    return min(_dense_work(size), size**3 // 3) if isinstance(solver, Dense) else MULTIGRID_UPDATES * size


def check_dense_memory(size: int, matrices: int, itemsize: int, cure: str) -> None:
    """Refuse a dense solve that would take more than half of this machine's memory."""
    check_memory(matrices * size**2 * itemsize, f"Dense Newton matrices for {size} states", cure)


def iterative_solver(detect: Callable[[], csr_array]) -> Iterative:
    """With the best preconditioner that the pattern allows."""
    try:
        pattern = detect()
    except PatternTooDense:
        return Iterative(None, None)
    if np.diff(pattern.indptr).max() > MAX_ROW:
        return Iterative(None, None)
    grid = find_grid(pattern)
    return Iterative(grid, None if grid else Sparse(pattern))


def choose_solver(needs: Needs) -> ShiftedSolver | None:
    """The fastest solver that is safe; None if the pattern has no structure that pays."""
    if not needs.may_iterate or needs.size**3 < 3 * LEAST_UPDATES:
        return _direct_solver(needs, MAX_UPDATES)
    iterative, is_large = iterative_solver(needs.detect), needs.size > ITERATIVE_SIZE
    most = min(ITERATIVE_UPDATES * needs.size, MAX_UPDATES) if is_large else MAX_UPDATES
    if grid := iterative.grid:
        # An accelerator makes updates in dense blocks, and waits for the host at each iteration.
        least = LEAST_UPDATES if needs.processor is Processor.CPU else MAX_UPDATES / LAPACK_ADVANTAGE
        limit = max(MULTIGRID_UPDATES * needs.size, least) if grid.is_plain else most
        if grid.updates * needs.size > limit:
            has_reserve = needs.processor is Processor.CPU and grid.updates * needs.size < RESERVE_UPDATES
            return replace(iterative, reserve=_direct_solver(needs, most)) if has_reserve else iterative
    return _direct_solver(needs, most) or (iterative if is_large else None)


def _direct_solver(needs: Needs, most_updates: float) -> ShiftedSolver | None:
    size, is_parallel = needs.size, needs.processor is Processor.ACCELERATOR
    must_be_sparse = needs.wants_sparse and size > (ACCELERATOR_DENSE_SIZE if is_parallel else PIVOTING_SIZE)
    prefers_dense = needs.needs_pivoting or (is_parallel and size < CYCLIC_SIZE)
    if needs.mass is None or (prefers_dense and not must_be_sparse):
        return None
    pattern, verify = _pattern(needs)
    if pattern is None:
        return None
    equations = _matching(pattern, needs.mass)
    stored = csr_array(pattern + needs.mass)
    stored = stored if equations is None else stored[equations]
    if is_parallel:
        band = narrowest_band(stored)
        if NARROWER * band.block <= size and CYCLIC_BYTES * size * band.block <= device_memory():
            order = np.arange(size) if equations is None else equations
            return CyclicReduction(pattern, stored, band, order, verify)
        if not must_be_sparse:
            return None
    affordable = min(_dense_work(size), most_updates)
    # A thread has no LAPACK to compete with.
    plan = plan_elimination(
        stored, max_updates=size**3 if needs.processor is Processor.THREAD else affordable
    )
    return None if plan is None else SparseLU(pattern, plan, equations, verify)


def _pattern(needs: Needs) -> tuple[csr_array | None, bool]:
    """The pattern to use, and whether the Jacobian may have entries outside it."""
    size, declared = needs.size, needs.declared
    if size <= TINY_SIZE:
        return csr_array(np.ones((size, size), bool)), False
    try:
        detected = needs.detect()
    except PatternTooDense:
        return declared, True
    if declared is None or size <= PIVOTING_SIZE or (detected + declared).nnz <= COMPLETION * declared.nnz:
        return detected, False
    return declared, True


def _matching(pattern: csr_array, mass: csr_array) -> np.ndarray | None:
    """An order of the equations that puts an entry on every diagonal position, if they need one.

    Only algebraic equations can lack one. They are matched with the algebraic variables.
    """
    algebraic = np.flatnonzero(mass.diagonal() == 0)
    block = scipy.sparse.csr_matrix((pattern + mass)[algebraic][:, algebraic])
    if block.diagonal().all():
        return None
    partners = maximum_bipartite_matching(block, perm_type="row")
    if (partners < 0).any():
        return None
    equations = np.arange(pattern.shape[0])
    equations[algebraic] = algebraic[partners]
    return equations
