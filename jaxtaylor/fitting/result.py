"""What a fit returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtaylor.fitting.measurements import read_times
from jaxtaylor.fitting.model import Model
from jaxtaylor.fitting.parameters import Space
from jaxtaylor.solution import Solution

# The summary lists at most this many parameters.
MAX_LISTED = 30


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The result of `fit`. Printing it gives a summary.

    Attributes:
        params: The best parameters found, like those given.
        loss: The loss there: by default the plain sum of squared residuals over `sigma`.
        stderr: Standard errors, like `params`. Infinite for an undetermined parameter, and NaN
            where there is no estimate.
        covariance: The covariance matrix, in the order of `names`. None if the fit could not start,
            or for over 200 parameters with a custom `loss` or `optimizer`.
        success: True only if the fit converged to a minimum, which may be a local one.
        message: How the fit ended, and what to do about it.
        history: The loss at the start and after each iteration.
        solution: The solve at `params`, with outputs at the sorted times.
        names: A name for each number in `params`, in the order of its leaves.
        undetermined: The names of the parameters that the data cannot determine.
        at_bound: The names of the parameters that ended on a bound.
        predicted: The model's value for each entry of `data`, in the order given.
        residuals: `data - predicted`, not weighted; NaN where data is missing.
    """

    params: Any
    loss: float
    stderr: Any
    covariance: np.ndarray | None
    success: bool
    message: str
    history: np.ndarray
    solution: Solution
    names: tuple[str, ...]
    undetermined: tuple[str, ...]
    at_bound: tuple[str, ...]
    predicted: Any
    residuals: Any
    _model: Model
    _space: Space

    @property
    def iterations(self) -> int:
        """How many iterations the fit took."""
        return len(self.history) - 1

    def predict(self, ts: Any) -> Any:
        """What the fitted model would measure at other times.

        Args:
            ts: Times in any order, on the same side of `t0` as those of the data.

        Returns:
            One row like those of `data` for each time.
        """
        predicted, _ = self._model.predict(self.params, *self._model.sort(read_times(ts)))
        return self._model.data.restore(np.asarray(predicted))

    def __repr__(self) -> str:
        width = max(map(len, ("parameter", *self.names[:MAX_LISTED])))
        lines = [
            self.message,
            f"loss {self.loss:.8g} after {self.iterations} iterations, "
            f"from {self._model.data.present.sum()} measurements",
            f"{'parameter':<{width}}  {'value':>12}  {'stderr':>10}",
        ]
        rows = zip(
            self.names, *map(self._space.flatten, (self.params, self.stderr)), self._space.free, strict=True
        )
        for name, value, error, is_free in list(rows)[:MAX_LISTED]:
            notes = ["undetermined"] * (name in self.undetermined) + ["on a bound"] * (name in self.at_bound)
            note = ", ".join(notes) if is_free else "fixed"
            lines.append(f"{name:<{width}}  {value:>12.6g}  {error:>10.4g}  {note}".rstrip())
        if len(self.names) > MAX_LISTED:
            lines.append(f"and {len(self.names) - MAX_LISTED} more")
        return "\n".join(lines)
