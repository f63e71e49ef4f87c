"""Wald's intervals: for the parameters, and by the delta method for what follows from them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtaylor.fitting.inference.estimate import Estimate
from jaxtaylor.fitting.names import unknown
from jaxtaylor.fitting.optimise.arrow import Root


class Intervals(dict[str, tuple[Any, Any]]):
    """`(low, high)` for each number by name. The name of a whole array gives two arrays."""

    def __missing__(self, name: str) -> tuple[Any, Any]:
        parts = [limits for key, limits in self.items() if key.startswith(f"{name}[")]
        if not parts:
            raise unknown(name, self, "a fitted parameter")
        return tuple(np.transpose(parts))


def wald(estimate: Estimate, level: float) -> np.ndarray:
    """(2, numbers) the limits, within the bounds."""
    space, errors = estimate.space, estimate.errors
    with np.errstate(invalid="ignore"):
        reach = estimate.calibration.scores(level, errors, space.log) * errors
    reach = np.where(np.isinf(errors), [[-np.inf], [np.inf]], np.where(space.free, reach, 0))
    return space.numbers(space.clip(estimate.x + reach))


class Delta:
    """The delta method, for functions with given gradients in x.

    A function may be well determined where its parameters are not. Its limits lie as many standard errors
    away as those of the parameters do, each weighted by its share of the variance.
    """

    def __init__(self, estimate: Estimate, level: float) -> None:
        if estimate.covariance is None:
            raise ValueError("This needs the covariance of the parameters, which this fit does not have.")
        self._space, self._covariance = estimate.space, estimate.covariance
        self._variances = self._covariance.firm.diagonal()
        self._scores = estimate.calibration.scores(level, np.sqrt(self._variances), self._space.log)

    def _errors(
        self, gradients: np.ndarray, places: np.ndarray, variance: Callable[[Root], np.ndarray]
    ) -> np.ndarray:
        firm, flat = variance(self._covariance.firm), variance(self._covariance.flat)
        is_loose = (flat > firm) | (gradients[..., self._covariance.unseen[places]] != 0).any(-1)
        return np.where(is_loose, np.inf, np.sqrt(np.maximum(firm + flat, 0)))

    def mean(self, sides: np.ndarray, gradients: np.ndarray, places: np.ndarray) -> np.ndarray:
        """(2, ...) from (2, numbers) signed values for the lower and the upper limit of each number."""
        shares = gradients**2 * self._variances[places]
        own = sides[:, places].reshape(2, *[1] * (gradients.ndim - 1), -1)
        total, signs = shares.sum(-1), np.array([-1.0, 1.0]).reshape(2, *[1] * (gradients.ndim - 1))
        with np.errstate(all="ignore"):
            weighted = np.where(shares != 0, shares * np.where(gradients > 0, own, -own[::-1]), 0).sum(-1)
            return np.where(total == 0, signs, weighted / total)

    def errors(self, gradients: np.ndarray) -> np.ndarray:
        """For (functions, numbers)."""
        return self._errors(
            gradients, np.arange(self._space.size), lambda root: (root.times(gradients) * gradients).sum(1)
        )

    def reach(self, gradients: np.ndarray) -> np.ndarray:
        """(2, functions) from each value to its limits."""
        return self.errors(gradients) * self.mean(self._scores, gradients, np.arange(self._space.size))

    def local_reach(self, e: int, gradients: np.ndarray) -> np.ndarray:
        """The same for (..., local) gradients in the numbers of one experiment."""
        local = self._space.local
        errors = self._errors(
            gradients, local[e], lambda x: ((gradients @ x.local(local, slice(e, e + 1))[0]) ** 2).sum(-1)
        )
        return errors * self.mean(self._scores, gradients, local[e])
