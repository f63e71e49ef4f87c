"""LU factors on a fixed sparsity pattern, in scalar loops driven by index tables.

The pivot order is chosen once, from the pattern. The shift strengthens the diagonal as the step
shrinks, and the factors only precondition Newton's iteration, so a poor pivot costs a rejected
step and not accuracy.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from jax import Array

from jaxtaylor.base.arrays import at, count_up, take
from jaxtaylor.linalg.elimination import Elimination
from jaxtaylor.linalg.jacobian import ShiftedEntries
from jaxtaylor.linalg.parts import reciprocal
from jaxtaylor.linalg.protocol import Products
from jaxtaylor.linalg.sweeps import FEW_UPDATES, ByList, ByRows, indices, updated, written_out

# Up to this many updates, listing them is as fast as finding them, and compiles sooner.
MAX_LISTED = 2000


class SparseLU:
    def __init__(
        self,
        pattern: scipy.sparse.csr_array,
        plan: Elimination,
        equations: np.ndarray | None,
        verify: bool,
    ) -> None:
        """`plan` eliminates `pattern[equations]`; `verify` says that J may have other entries too."""
        size, filled = pattern.shape[0], plan.filled
        self._plan, self._equations, self.updates = plan, equations, plan.updates
        rows = np.repeat(np.arange(size), np.diff(filled.indptr))
        columns = filled.indices
        diagonal = np.flatnonzero(rows == columns)

        # Each stored entry, in the numbering of the problem.
        targets, sources = plan.order[rows], plan.order[columns]
        self._entries = ShiftedEntries(
            pattern, targets if equations is None else equations[targets], sources, verify
        )

        self._diagonal = diagonal[np.argsort(plan.order)]
        # Substitution is one list of x[target] -= lu[entry] x[source], column by column so that one
        # update need not wait for the last.
        by_column = np.lexsort((rows, columns))
        is_lower = (columns < rows)[by_column]
        order = np.concatenate([by_column[is_lower], by_column[~is_lower][::-1]])
        self._substitutions = indices(np.stack([targets[order], sources[order], order], 1))

    @cached_property
    def _eliminate(self) -> ByList | ByRows:
        return (ByList if self._plan.updates <= MAX_LISTED else ByRows)(self._plan.filled)

    def factor(self, shifts: Array, mass: Any, products: Products, slack: float = 1.0) -> Array:
        return self._eliminate(self._entries(shifts, mass, products, slack))

    def pivots(self, factors: Array) -> Array:
        count = factors.shape[1]
        stored = take(factors, self._diagonal).T
        return -reciprocal(stored[-1:] if count % 2 else stored[:2])[0]

    def solve(self, factors: Array, rhs: Array, transpose: bool = False) -> Array:
        table = self._substitutions[::-1][:, [1, 0, 2]] if transpose else self._substitutions
        parts, columns = slice(-len(rhs), None), rhs.shape[-1]

        def substitute(k: Array, x: Array) -> Array:
            target, source, entry = at(table, k)
            factor = at(factors, entry)[parts]

            # One number at a time: XLA makes slow code of a short axis of columns.
            def in_column(column: Any, x: Array) -> Array:
                return updated(x, factor, target * columns + column, source * columns + column, 1, transpose)

            return in_column(0, x) if columns == 1 else count_up(0, columns, in_column, x)

        if self._equations is not None and not transpose:
            rhs = rhs[:, self._equations]
        if len(table) <= FEW_UPDATES:
            x = written_out(table, factors[:, parts], rhs, transpose)
        else:
            x = count_up(0, len(table), substitute, rhs.reshape(len(rhs), -1)).reshape(rhs.shape)
        return x[:, np.argsort(self._equations)] if transpose and self._equations is not None else x
