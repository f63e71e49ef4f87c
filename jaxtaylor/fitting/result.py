"""What a fit returns."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtaylor.base.writing import write_whole
from jaxtaylor.fitting import intervals
from jaxtaylor.fitting.endings import Start
from jaxtaylor.fitting.frames import as_frame
from jaxtaylor.fitting.intervals import Followed, Intervals, Profile
from jaxtaylor.fitting.names import MAX_LISTED
from jaxtaylor.fitting.precision import in_own_precision, rounded_to
from jaxtaylor.fitting.space import Box
from jaxtaylor.fitting.subject import Subject
from jaxtaylor.solution import Solution, SolveWarning

# Starts within this of the best loss have found the same optimum, as far as any test could tell.
SAME_LOSS = 0.01

# A stored result's functions still give its predictions if they agree within this share of the largest.
SAME_PREDICTIONS = 1e-3


class Statistics(NamedTuple):
    deviance: float  # twice the negative log-likelihood
    hidden: int  # parameters that the loss has eliminated
    freedom: float  # residual degrees of freedom; infinite if the size of the noise is known
    predicted: np.ndarray  # for each measurement


class Row(NamedTuple):
    """One number of the parameters in a table."""

    name: str
    value: float
    stderr: float
    note: str


@dataclass(frozen=True, eq=False, repr=False)
class FitResult:
    """The result of `fit` or `Study.fit`. Printing it gives a summary. It pickles if its functions do.

    Attributes:
        params: The best parameters found, like those given; for a study a dict that includes the fixed ones.
        loss: The loss there: for a study `nll - log_prior`, and for `fit` by default the plain sum of squared
            residuals over `sigma`.
        stderr: Standard errors, like `params`. Infinite for an undetermined parameter, zero for a fixed one,
            and NaN where there is no estimate.
        covariance: The covariance matrix, in the order of `names`. None if the fit could not start,
            or for over 200 parameters with a custom `loss` or `optimizer`.
        success: True only if the fit converged to a minimum, which may be a local one.
        message: How the fit ended, and what to do about it.
        history: The loss at the start and after each iteration.
        solution: The solve at `params`, with outputs at the sorted times; for a study a tuple with one for
            each experiment.
        names: A name for each number in `params`, in the order of its leaves; for a study, for each free
            number in the order given, such as `ka[7]` for the experiment named 7.
        undetermined: The names of the parameters that the data cannot determine.
        at_bound: The names of the parameters that ended on a bound.
        predicted: The model's value for each entry of `data`, or for each row of `Study.predict`.
        residuals: `data - predicted`, not weighted; NaN where data is missing.
        starts: For every start, best first: its `loss`, `ending`, `success`, `iterations`, `number` and
            `params`.
    """

    params: Any
    loss: float
    stderr: Any
    covariance: np.ndarray | None
    success: bool
    message: str
    history: np.ndarray
    solution: Any
    names: tuple[str, ...]
    undetermined: tuple[str, ...]
    at_bound: tuple[str, ...]
    predicted: Any
    residuals: Any
    _model: Subject
    _space: Box
    starts: list[Start]
    _statistics: Statistics
    _profiles: dict[str, Followed] = field(default_factory=dict)
    _unrounded: np.ndarray | None = None  # the numbers of `params`, if the caller got them in float32

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_statistics" in state:
            return
        # Version 0.1.0 stored neither the starts nor what kind of loss it was.
        model = state["_model"]
        freedom = model.adopt(self._space, self.loss, self.residuals, self.covariance)
        predicted = model.entries.pick(model.side_by_side(self.predicted).reshape(1, -1))
        ending = "converged" if self.success else "unfinished" if np.isfinite(self.loss) else "failed"
        deviance, hidden = model.deviance(self.loss, self._numbers)
        vars(self).update(
            starts=[Start(self.loss, ending, self.iterations, 0, self.params)],
            _statistics=Statistics(deviance, hidden, freedom, predicted),
            _profiles={},
        )

    @property
    def _numbers(self) -> np.ndarray:
        return self._space.flatten(self.params) if self._unrounded is None else self._unrounded

    @property
    def _solve_options(self) -> dict[str, Any]:
        return self._model._options

    def _for_caller(self, real: np.dtype) -> "FitResult":
        def narrow(solution: Solution) -> Solution:
            names = "ts", "ys", "y_end", "t_end", "event_times"
            return replace(solution, **{name: rounded_to(real, getattr(solution, name)) for name in names})

        if real == self._space.dtype:
            return self
        params, stderr = rounded_to(real, (self.params, self.stderr))
        solution = jax.tree.map(narrow, self.solution, is_leaf=lambda x: isinstance(x, Solution))
        return replace(self, params=params, stderr=stderr, solution=solution, _unrounded=self._numbers)

    def _checked_model(self) -> Subject:
        """The model. After loading it is traced again, from functions that may have changed meanwhile."""
        model, stored = self._model, self._statistics.predicted
        if not model.is_traced and np.isfinite(self.loss):
            now = model.entries.pick(model.simulate(self._numbers).table[0, ..., 0])
            if not np.allclose(now, stored, 0, SAME_PREDICTIONS * np.nanmax(abs(stored)), equal_nan=True):
                del model.objective
                raise ValueError(
                    "The model's functions no longer give the predictions of this result. They, or values "
                    "that "
                    "they read, have changed since it was stored. Restore them, or fit again."
                )
        return model

    @property
    def iterations(self) -> int:
        """How many iterations the fit took."""
        return len(self.history) - 1

    @property
    def _estimated(self) -> int:
        return int(self._space.free.sum()) + self._statistics.hidden

    @property
    def aic(self) -> float:
        """Akaike's criterion as in R: 2 nll + 2 k, for k free parameters, those of the noise included."""
        return self._statistics.deviance + 2 * self._estimated

    @property
    def bic(self) -> float:
        """Schwarz's criterion as in R: 2 nll + k log n, for n measurements."""
        return self._statistics.deviance + self._estimated * float(np.log(len(self._statistics.predicted)))

    @property
    def correlation(self) -> np.ndarray | None:
        """The correlation matrix, in the order of `names`. NaN beside an undetermined parameter."""
        if self.covariance is None:
            return None
        errors = np.sqrt(np.diag(self.covariance))
        errors = np.where(errors == 0, 1, errors)
        with np.errstate(invalid="ignore"):
            matrix = np.clip(self.covariance / errors / errors[:, None], -1, 1)
        np.fill_diagonal(matrix, np.where(np.isfinite(errors), 1, np.nan))
        return matrix

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        names: Iterable[str] | None = None,
        progress: bool = False,
    ) -> Intervals:
        """Confidence intervals, within the bounds.

        Args:
            level: The probability that each covers the true value.
            method: "wald" spans a multiple of the standard error, in the logarithm where `log` is set.
                "profile" follows the likelihood, and leaves a side infinite or on its bound where the data
                set no limit. It is NaN, with a warning, where solves fail first or after an interrupt.
            names: Only these parameters.
            progress: Show a bar on standard error for the profiles.

        Returns:
            `{name: (low, high)}` for each of `names`.
        """
        if method not in ("wald", "profile"):
            raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")
        names = self.names if names is None else [names] if isinstance(names, str) else names
        indices = (
            range(len(names))
            if names is self.names
            else [i for name in names for i in intervals.indices_of(self, name)]
        )  # type: ignore[arg-type]
        limits = intervals.wald(self, level)
        if method == "profile":
            free = [i for i in indices if self._space.free[i]]
            followed = intervals.follow(self, free, level, progress)
            limits.update({self.names[i]: each.limits for i, each in zip(free, followed, strict=True)})
        return Intervals({self.names[i]: limits[self.names[i]] for i in indices})

    def profile(self, name: str, level: float = 0.95, *, progress: bool = False) -> Profile:
        """The least loss as one parameter moves away from its estimate. The result keeps it for `report`.

        Args:
            name: One of `names`.
            level: Go on to just past the limits of this interval.
            progress: Show a bar on standard error.

        Returns:
            `(values, losses)`, a named tuple of arrays. After an interrupt, the points so far.
        """
        i, *others = intervals.indices_of(self, name)
        if others:
            raise ValueError(f"{name} holds several numbers. Name one, such as {self.names[i]!r}.")
        if not self._space.free[i]:
            raise ValueError(f"{name} is fixed, so it has no profile.")
        return intervals.follow(self, [i], level, progress)[0].profile

    def _tables(self, ts: Any, experiment: Any, differentiate: bool) -> dict[int, np.ndarray]:
        model = self._checked_model()
        ts, columns = model.read_times(ts, self.params), np.arange(len(model.column_labels))
        chosen = (
            range(len(model.experiment_labels)) if experiment is None else [model.find_experiment(experiment)]
        )
        found = {e: model.curves(self._numbers, e, ts, columns, differentiate) for e in chosen}
        if reason := next((reason for _, reason in found.values() if reason), None):
            warnings.warn(f"At these times {reason}", SolveWarning, stacklevel=4)
        return {e: table for e, (table, _) in found.items()}

    @in_own_precision
    def predict(self, ts: Any, *, experiment: Any = None) -> Any:
        """What the fitted model would measure at other times.

        Args:
            ts: Times in any order. For `fit` they lie on the same side of `t0` as those of the data.
            experiment: The name of one experiment of a study.

        Returns:
            For `fit`, one row like those of `data` for each time. For a study, a dict by column of arrays
            with shape (experiments, times), or (times,) for one experiment.
        """
        curves = np.stack([table[..., 0] for table in self._tables(ts, experiment, False).values()])
        return self._model.like_curves(curves, experiment is not None)

    @in_own_precision
    def band(self, ts: Any, level: float = 0.95, *, experiment: Any = None) -> tuple[Any, Any]:
        """Pointwise confidence limits of the fitted curves, by the delta method, without the noise.

        Returns:
            `(lower, upper)`, each like `predict(ts, experiment=experiment)`.
        """
        bands, tables = intervals.Bands(self, level), self._tables(ts, experiment, True)
        curves = np.stack([table[..., 0] for table in tables.values()])
        reach = np.stack([bands.reach(e, table) for e, table in tables.items()])
        lower, upper = (
            self._model.like_curves(curves + sign * reach, experiment is not None) for sign in (-1, 1)
        )
        return lower, upper

    def _rows(self) -> list[Row]:
        space, undetermined, at_bound = self._space, set(self.undetermined), set(self.at_bound)
        rows = []
        for name, value, error, is_free in zip(
            self.names, self._numbers, space.flatten(self.stderr), space.free, strict=True
        ):
            notes = ["undetermined"] * (name in undetermined) + ["on a bound"] * (name in at_bound)
            rows.append(Row(name, float(value), float(error), ", ".join(notes) if is_free else "fixed"))
        return rows + [Row(name, value, 0.0, "fixed") for name, value in space.fixed_numbers().items()]

    def to_frame(self, level: float = 0.95) -> Any:
        """The table of estimates, with a row for each name.

        Returns:
            A data frame indexed by `parameter`, or without pandas a dict of columns: `estimate`, `stderr`,
            the Wald limits `lower` and `upper`, and a `note` such as "fixed".
        """
        rows, limits = self._rows(), intervals.wald(self, level)
        lower, upper = np.reshape([limits.get(row.name, (row.value,) * 2) for row in rows], (-1, 2)).T
        names, values, errors, notes = (np.array([row[k] for row in rows]) for k in range(4))
        columns = {"estimate": values, "stderr": errors, "lower": lower, "upper": upper, "note": notes}
        return as_frame({"parameter": names} | columns, "parameter")

    @in_own_precision
    def report(self, path: str | os.PathLike[str], *, title: str = "Fit report") -> Path:
        """Write one HTML file that needs no network, and return its path.

        It shows the estimates, the curves over the data, the residuals, the starts, and the profiles that
        were computed before. If writing fails, an earlier file stays as it was.
        """
        from jaxtaylor.fitting.report import render

        write_whole({Path(path): render(self, title)})
        return Path(path)

    @property
    def _reached(self) -> int:
        return sum(start.loss <= self.loss + SAME_LOSS for start in self.starts)

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(map(len, ("parameter", *(row.name for row in rows[:MAX_LISTED]))))
        count = len(self._model.experiment_labels)
        lines = [
            self.message,
            f"loss {self.loss:.8g} after {self.iterations} iterations, from "
            f"{len(self._statistics.predicted)} "
            f"measurements{f' in {count} experiments' * (count > 1)}; AIC {self.aic:.6g}, BIC {self.bic:.6g}",
            *[f"{self._reached} of {len(self.starts)} starts reached this loss"] * (len(self.starts) > 1),
            f"{'parameter':<{width}}  {'value':>12}  {'stderr':>10}",
        ]
        for name, value, error, note in rows[:MAX_LISTED]:
            lines.append(f"{name:<{width}}  {value:>12.6g}  {error:>10.4g}  {note}".rstrip())
        if len(rows) > MAX_LISTED:
            lines.append(f"and {len(rows) - MAX_LISTED} more; to_frame() has them all")
        return "\n".join(lines)
