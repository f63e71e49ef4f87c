"""Timing a solver at equal achieved error, by sweeping its tolerance."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from support.measure import best_time, once

ERRORS = (1e-4, 1e-7, 1e-10)
TOLERANCES = 10.0 ** -np.arange(2, 13.6, 0.5)

# A sweep ends with the first run that takes this many seconds.
TIME_LIMIT = 10.0


class Sweep(NamedTuple):
    errors: list[float]
    times: list[float]

    def time_for(self, error: float) -> float | None:
        """The fastest run that met the error, if any did."""
        return min((t for e, t in zip(self.errors, self.times, strict=True) if e <= error), default=None)


def sweep(run: Callable[[float], Any], error_of: Callable[[Any], float]) -> Sweep:
    """From loose tolerances to tight ones, until two runs have met the smallest error."""
    result = Sweep([], [])
    for rtol in TOLERANCES.tolist():
        y_end, seconds = once(partial(run, rtol))
        result.errors.append(error_of(y_end))
        result.times.append(best_time(partial(run, rtol), 0.05) if seconds < 0.3 else seconds)
        if seconds > TIME_LIMIT or sum(error <= min(ERRORS) for error in result.errors) == 2:
            break
    return result
