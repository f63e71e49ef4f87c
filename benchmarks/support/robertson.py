"""Batches of Robertson's reaction with varied rates."""

from dataclasses import replace
from typing import Any

import numpy as np

import jaxtaylor as jt
from support.solvers import jaxtaylor_end

ROBERTSON = replace(jt.problems.rober(), t1=1e5)
RTOL, ATOL = 1e-6, 1e-12


def varied_rates(members: int) -> np.ndarray:
    """The published rates, each multiplied by a factor between 1/2 and 2."""
    return ROBERTSON.args * 2 ** np.random.default_rng(0).uniform(-1, 1, (members, 3))


def end_state(rates: Any, solve: Any = jaxtaylor_end, rtol: Any = RTOL, **options: Any) -> Any:
    return solve(ROBERTSON, ROBERTSON.y0, rates, rtol, ATOL * rtol / RTOL, **options)
