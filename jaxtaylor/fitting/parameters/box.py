"""The one bounded vector that the optimisers move."""

from copy import copy
from typing import Self

import numpy as np

# No model of the loss is trusted beyond this change in a logarithm.
MAX_LOG_STEP = 5.0


class Box:
    """Vectors `x` on the scale of the search. They are float64, whatever the precision of the model."""

    size: int
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    free: np.ndarray  # the bounds are not equal
    log: np.ndarray  # x is the logarithm of the user's number

    def limits(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far one step may go down and up."""
        reach = np.where(self.log, MAX_LOG_STEP, np.inf)
        return np.maximum(self.lower - x, -reach), np.minimum(self.upper - x, reach)

    def clip(self, x: np.ndarray) -> np.ndarray:
        return np.clip(x, self.lower, self.upper)

    def held(self, x: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Which numbers a bound keeps from going downhill."""
        return ~self.free | ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))

    def on_bound(self, x: np.ndarray) -> np.ndarray:
        return self.free & ((x == self.lower) | (x == self.upper))

    def magnitudes(self, x: np.ndarray) -> np.ndarray:
        """The change in x that would about double each number."""
        return np.where(self.log, 1.0, abs(x))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """A typical size for each number: the larger of x and the start, which counts as 1 if zero."""
        return np.where(self.log, 1.0, np.maximum(abs(x), np.where(self.start == 0, 1, abs(self.start))))

    def pinned(self, i: int, value: float) -> Self:
        """The same space, with one entry of x held at a value."""
        space, is_pinned = copy(self), np.arange(self.size) == i
        space.lower, space.upper = (np.where(is_pinned, value, side) for side in (self.lower, self.upper))
        space.free = self.free & ~is_pinned
        return space
