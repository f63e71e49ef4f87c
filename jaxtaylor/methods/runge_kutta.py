"""The explicit step of the default method: Dormand and Prince's of order 8, as a series at each of its ends.

Its interpolant has degree 7, and the Taylor coefficients of that are what every other part of a solve reads.
The error is the interpolant's defect (Enright, 1989). The method's own estimate says nothing of the values
between the steps, and at a corner or in a quadrature it can be a thousand times too small.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import polynomial
from scipy.integrate import DOP853

from jaxtaylor.base.arrays import in_long_loops, kept_apart, put
from jaxtaylor.methods.step import Field
from jaxtaylor.methods.weights import shift_matrix

STAGES = 17  # twelve for the step, one at its end, three for the interpolant and one for the defect
ERROR_ORDER = 8
DEGREE = 7

# The defect peaks here. The largest error within the step is up to this share of it, also if f is not smooth.
DEFECT_AT, DEFECT_SHARE = 0.93, 0.25

# The last stage of the step is at the time of its end.
_LAST, _END = 11, 12


class Tableau(NamedTuple):
    """Weights of the first stage, and of how each other differs from it. So a constant slope is exact."""

    nodes: np.ndarray
    stages: np.ndarray
    series: np.ndarray  # (DEGREE + 1, STAGES), of the interpolant less the old state
    defect: np.ndarray


class Explicit(NamedTuple):
    old: Array
    c: Array
    defect: Array
    # Two states at the end of the step differ by the first, and h f by the second.
    apart: tuple[Array, Array]


@cache
def tableau() -> Tableau:
    stages, unit = np.zeros((STAGES, STAGES)), np.eye(STAGES)
    stages[:_END, :_END], stages[_END, :_END], stages[_END + 1 : -1, :-1] = DOP853.A, DOP853.B, DOP853.A_EXTRA
    rise, series = stages[_END], np.zeros((DEGREE + 1, STAGES))
    basis: np.ndarray = np.ones(1)
    nested = [rise, unit[0] - rise, 2 * rise - unit[0] - unit[_END], *np.pad(DOP853.D, [(0, 0), (0, 1)])]
    for k, row in enumerate(nested):
        basis = polynomial.polymul(basis, [1, -1] if k % 2 else [0, 1])
        series[: len(basis)] += np.outer(basis, row)
    stages[-1] = polynomial.polyval(DEFECT_AT, series)
    defect = polynomial.polyval(DEFECT_AT, polynomial.polyder(series)) - unit[-1]
    nodes = np.array([*DOP853.C, 1, *DOP853.C_EXTRA, DEFECT_AT])
    stages[:, 0], series[:, 0], defect[0] = nodes, np.arange(DEGREE + 1) == 1, 0
    return Tableau(nodes, stages, series, defect)


def explicit_step(
    f: Field, y: Array, h: Array, degree: int, combine: Callable[[Any, Array], Array]
) -> Explicit:
    """From y, of shape (n, L), at time 0. The series have this degree, from 4 to 7.

    `combine` multiplies a matrix or a vector by the rows of the stages.
    """
    table, length = tableau(), h.astype(y.dtype)

    def add_stage(slopes: Array, row: tuple[Any, ...]) -> tuple[Array, None]:
        number, node, weights = row
        state = kept_apart(y.ravel() + combine(weights, slopes)).reshape(1, *y.shape)
        slope = length * f((node * h)[None], state).ravel()
        return put(slopes, number, kept_apart(slope - slopes[0])), None

    rows = np.arange(STAGES, dtype=np.int32), table.nodes.astype(h.dtype), table.stages.astype(y.dtype)
    slopes, _ = lax.scan(add_stage, jnp.zeros((STAGES, y.size), y.dtype), rows)

    unit, at_end = np.eye(STAGES), shift_matrix(DEGREE, 1) @ table.series
    at_end[:2] = table.stages[_END], unit[0] + unit[_END]  # as they are, but for rounding
    apart = table.stages[_END] - table.stages[_LAST], unit[_END] - unit[_LAST]
    weights = np.vstack([table.series[: degree + 1], at_end[: degree + 1], table.defect, *apart])
    sums = in_long_loops(kept_apart(combine(weights, slopes)).reshape(-1, *y.shape))
    is_value = (np.arange(degree + 1) == 0)[:, None, None]
    old, c = jnp.split(sums[:-3], 2)
    old, c = jnp.where(is_value, y, old), jnp.where(is_value, y + c, c)
    return Explicit(old, c, sums[-3], (sums[-2], sums[-1]))
