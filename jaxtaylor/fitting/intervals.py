"""Confidence intervals, profiles and bands of a result, as R's `nls` and lmfit define them."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxtaylor.fitting.names import listed, unknown
from jaxtaylor.fitting.precision import in_own_precision
from jaxtaylor.solution import SolveWarning

if TYPE_CHECKING:
    from jaxtaylor.fitting.result import FitResult

# A profile that falls below the fit by this share of the rise at its limit has found a better optimum.
BETTER = 1e-2


class Profile(NamedTuple):
    """The least loss at each value of one parameter, with all the others fitted again.

    Attributes:
        values: The values, rising.
        losses: The loss at each.
    """

    values: np.ndarray
    losses: np.ndarray


class Followed(NamedTuple):
    """A profile out to the limits of an interval."""

    profile: Profile
    level: float
    limits: tuple[float, float]
    threshold: float  # the loss at the limits


class Intervals(dict[str, tuple[Any, Any]]):
    """`(low, high)` for each number by name. The name of a whole array gives two arrays."""

    def __missing__(self, name: str) -> tuple[Any, Any]:
        parts = [limits for key, limits in self.items() if key.startswith(f"{name}[")]
        if not parts:
            raise unknown(name, self, "a fitted parameter")
        return tuple(np.transpose(parts))


def quantile(level: float, freedom: float) -> float:
    """Student's t if the size of the noise was estimated, and otherwise the normal quantile."""
    from scipy.special import ndtri, stdtrit

    if not (np.ndim(level) == 0 and 0 < level < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
    return float(ndtri((1 + level) / 2) if freedom == np.inf else stdtrit(freedom, (1 + level) / 2))


def position(result: "FitResult") -> tuple[np.ndarray, np.ndarray]:
    """The estimates and their standard errors, on the scale of the search."""
    space = result._space
    x = space.clip(space.searched(space.flatten(result.params)))
    with np.errstate(all="ignore"):
        return x, space.flatten(result.stderr) / space.slopes(x)


def wald(result: "FitResult", level: float) -> Intervals:
    space, (x, errors) = result._space, position(result)
    reach = np.where(space.free, quantile(level, result._statistics.freedom) * errors, 0)
    low, high = (space.numbers(space.clip(x + sign * reach)) for sign in (-1, 1))
    return Intervals({name: (float(a), float(b)) for name, a, b in zip(space.names, low, high, strict=True)})


def rise_at(result: "FitResult", level: float) -> float:
    """How much the loss has risen at the limits of an interval: the F test, or else the χ² test."""
    subject, freedom = result._model, result._statistics.freedom
    square, count = quantile(level, freedom) ** 2, len(subject.entries.time)
    if not subject.is_sum_of_squares:
        return square / 2 if freedom == np.inf else count / 2 * float(np.log1p(square / freedom))
    return square if subject.has_sigma else result.loss * square / (freedom or np.nan)


def indices_of(result: "FitResult", name: str) -> list[int]:
    """The position of a number, or those of all numbers of an array."""
    names = result.names
    found = (
        [names.index(name)]
        if name in names
        else [i for i, key in enumerate(names) if key.startswith(f"{name}[")]
    )
    if not found:
        if isinstance(result.params, dict) and name in result.params and np.ndim(result.params[name]) == 0:
            raise ValueError(f"{name} is fixed, so it has no profile.")
        raise unknown(name, names, "a fitted parameter")
    return found


@in_own_precision
def follow(result: "FitResult", indices: Sequence[int], level: float, progress: bool) -> list[Followed]:
    """The profiles of these numbers, which the result keeps. Doubts are warnings to the caller's caller."""
    from jaxtaylor.fitting.profile import follow_profiles

    space, kept, rise = result._space, result._profiles, rise_at(result, level)
    done = {i: kept[name] for i in indices if (name := space.names[i]) in kept and kept[name].level == level}
    if missing := [i for i in indices if i not in done]:
        if result._model.is_loss_lost:
            raise ValueError(
                "This result was stored without its loss function, which a profile needs. Fit again."
            )
        if not np.isfinite(result.loss):
            raise ValueError(f"There is no optimum to profile. {result.message}")
        x, errors = position(result)
        best, pairs = follow_profiles(result._checked_model().objective, x, missing, errors, rise, progress)
        doubts: dict[str, list[str]] = {}
        for low, high in pairs:
            i, points = low.i, [*low.points[::-1], *high.points[1:]]
            values, losses = (
                np.array([space.numbers(p.x)[i] for p in points]),
                np.array([p.loss for p in points]),
            )
            limits = [
                float(space.numbers(np.where(np.arange(space.size) == i, s.limit, x))[i]) for s in (low, high)
            ]
            done[i] = Followed(Profile(values, losses), level, (limits[0], limits[1]), best.loss + rise)
            if low.is_done and high.is_done:
                kept[space.names[i]] = done[i]
            for is_so, doubt in [
                (not (low.is_done and high.is_done), "was interrupted, so it is incomplete"),
                (
                    low.is_done and high.is_done and np.isnan(limits).any(),
                    "could not be followed to its limits. Set bounds that keep the model valid",
                ),
                (
                    losses.min() < best.loss - BETTER * rise,
                    "found a lower loss than the fit, so its interval does not hold. Fit again with more "
                    "starts",
                ),
            ]:
                if is_so:
                    doubts.setdefault(doubt, []).append(space.names[i])
        for doubt, names in doubts.items():
            warnings.warn(f"The profile of {listed(names)} {doubt}.", SolveWarning, stacklevel=4)
    return [done[i] for i in indices]


class Bands:
    """The delta method: the standard error of a prediction, from its derivatives."""

    def __init__(self, result: "FitResult", level: float) -> None:
        from jaxtaylor.fitting.search import Search
        from jaxtaylor.fitting.uncertainty import estimate_spread

        if result.covariance is None:
            raise ValueError("A band needs the covariance of the parameters, which this fit does not have.")
        self._space, self._factor = result._space, quantile(level, result._statistics.freedom)
        self._covariance, self._spread = result.covariance, None
        if result.undetermined or np.isnan(result.covariance).any():
            # Curves can be well determined where parameters are not, but the covariance has lost that.
            subject, x = result._checked_model(), position(result)[0]
            is_smooth = np.isfinite(result.covariance).any() or bool(result.undetermined)
            if is_smooth and not subject.is_loss_lost:
                spread = estimate_spread(
                    Search(subject.objective, subject.objective(x), 0), subject.has_sigma
                )
                if spread.root is not None:
                    self._spread = spread._replace(root=spread.root * self._space.slopes(x)[:, None])

    def reach(self, e: int, table: np.ndarray) -> np.ndarray:
        """Half the width of the band, for (times, columns, 1 + local) predictions of one experiment."""
        local = self._space.local[e]
        jacobian = np.where(self._space.free[local], table[..., 1:], 0)
        if self._spread is None:
            variance = ((jacobian @ self._covariance[np.ix_(local, local)]) * jacobian).sum(-1)
            return self._factor * np.sqrt(np.maximum(variance, 0))
        errors = np.linalg.norm(jacobian @ self._spread.root[local], axis=-1)
        return self._factor * np.where(
            (jacobian[..., self._spread.unseen[local]] != 0).any(-1), np.inf, errors
        )
