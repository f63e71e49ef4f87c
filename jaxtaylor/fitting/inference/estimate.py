"""What a fit found, as plain numbers that need no model."""

from typing import Any, NamedTuple

import numpy as np

from jaxtaylor.fitting.inference.calibration import Calibration
from jaxtaylor.fitting.inference.covariance import Covariance
from jaxtaylor.fitting.names import unknown
from jaxtaylor.fitting.parameters.space import Space
from jaxtaylor.fitting.tracing import PyTree

# Starts within this of the best loss have found the same optimum, as far as any test could tell.
SAME_LOSS = 0.01


class Finish(NamedTuple):
    """The fields of a `Start`."""

    loss: float
    ending: str
    iterations: int
    number: int
    numbers: np.ndarray


class Row(NamedTuple):
    """One number of the parameters in a table."""

    name: str
    value: float
    stderr: float
    unit: str
    note: str


class Estimate(NamedTuple):
    """Vectors are the free numbers on the user's scale, or have an entry for each measurement.

    Attributes:
        first: Where the first start began.
        deviance: Twice the negative log-likelihood.
        eliminated: How many parameters the loss has beside those of the search.
        row_shapes: For `fit`, those of its data.
        digest: That of the measurements.
        record: The settings and the versions that a repeat would need.
    """

    space: Space
    numbers: np.ndarray
    first: np.ndarray
    loss: float
    success: bool
    message: str
    history: np.ndarray
    starts: list[Finish]
    covariance: Covariance | None
    calibration: Calibration
    deviance: float
    eliminated: int
    measured: np.ndarray
    predicted: np.ndarray
    row_shapes: PyTree
    units: dict[str, str]
    digest: str
    record: dict[str, Any]

    @property
    def x(self) -> np.ndarray:
        return self.space.clip(self.space.searched(self.numbers))

    @property
    def errors(self) -> np.ndarray:
        """The standard errors of x."""
        return np.where(self.space.free, np.nan, 0) if self.covariance is None else self.covariance.errors()

    @property
    def stderr(self) -> np.ndarray:
        errors = self.errors
        return np.where(
            np.isinf(errors), np.inf, np.where(np.isinf(errors), 0, errors) * self.space.slopes(self.x)
        )

    @property
    def size(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.measured)))

    @property
    def reached(self) -> int:
        return sum(start.loss <= self.loss + SAME_LOSS for start in self.starts)

    def correlation(self, chosen: np.ndarray) -> np.ndarray:
        assert self.covariance is not None
        errors = np.where(self.errors == 0, 1, self.errors)[chosen]
        with np.errstate(invalid="ignore"):
            matrix = np.clip(self.covariance.matrix(chosen) / errors / errors[:, None], -1, 1)
        np.fill_diagonal(matrix, np.where(np.isfinite(errors), 1, np.nan))
        return matrix

    def criterion(self, penalty: float) -> float:
        return self.deviance + penalty * (int(self.space.free.sum()) + self.eliminated)

    def named(self, mask: np.ndarray) -> tuple[str, ...]:
        return tuple(self.space.names[i] for i in np.flatnonzero(mask))

    def indices_of(self, name: str) -> list[int]:
        """The position of a number, or those of all numbers of an array."""
        names = self.space.names
        if name in names:
            return [names.index(name)]
        if found := [i for i, key in enumerate(names) if key.startswith(f"{name}[")]:
            return found
        if name in self.space.parameters:
            raise ValueError(f"{name} is fixed, so it has no interval and no profile.")
        raise unknown(name, names, "a fitted parameter")

    def rows(self) -> list[Row]:
        """The free numbers, then the fixed ones."""
        space, rows = self.space, list[Row]()
        units = [self.units.get(name, "") for name, span in space.spans.items() for _ in span.flat]
        flags = zip(np.isinf(self.errors), space.on_bound(self.x), ~space.free, strict=True)
        for *row, (is_loose, is_held, is_fixed) in zip(
            space.names, self.numbers, self.stderr, units, flags, strict=True
        ):
            notes = (
                ["undetermined"] * int(is_loose) + ["on a bound"] * int(is_held) + ["fixed"] * int(is_fixed)
            )
            rows.append(Row(*row, ", ".join(notes)))  # type: ignore[call-arg, arg-type]
        for name in (name for name in space.parameters if name not in space.spans):
            pairs = zip(space.names_of(name), space.starts[name].flat, strict=True)
            rows += [Row(key, value, 0.0, self.units.get(name, ""), "fixed") for key, value in pairs]
        return rows
