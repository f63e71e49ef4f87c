"""What a fit returns."""

import os
import warnings
from collections.abc import Hashable, Iterable
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jaxtaylor.base.writing import write_whole
from jaxtaylor.fitting import presenting
from jaxtaylor.fitting.ambiguities import check_doses
from jaxtaylor.fitting.assembly import CHANGED, Design
from jaxtaylor.fitting.curves import Curve, curves
from jaxtaylor.fitting.data.cells import Frame, Numbers, as_frame, copied
from jaxtaylor.fitting.data.experiment import Experiment, divided
from jaxtaylor.fitting.inference.derived import Derived
from jaxtaylor.fitting.inference.estimate import Estimate
from jaxtaylor.fitting.inference.intervals import Intervals, wald
from jaxtaylor.fitting.inference.profiles import Followed, Profile, follow, parameter_quantities
from jaxtaylor.fitting.names import MAX_LISTED
from jaxtaylor.fitting.optimise.endings import Start
from jaxtaylor.fitting.precision import on_device, precision
from jaxtaylor.fitting.stored import documents, earlier, results
from jaxtaylor.fitting.stored.earlier import Statistics  # noqa: F401  (earlier pickles look for it here)
from jaxtaylor.fitting.tracing import Function, PyTree
from jaxtaylor.solution import SolveWarning

# A model still gives the predictions of a stored result if they agree within this share of the largest in
# their column and experiment, plus the second share of the largest in their column.
SAME_PREDICTIONS = 1e-3, 1e-6


class FitResult:
    """The result of `fit` or `Study.fit`. Printing it gives a summary.

    It is a value: editing what it hands out does not change it.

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

    def __init__(
        self,
        estimate: Estimate,
        real: np.dtype,
        design: Design | None,
        profiles: dict[str, Followed] | None = None,
    ) -> None:
        """`real` is the precision of the JAX arrays that it hands out."""
        self._estimate, self._real, self._profiles = estimate, real, profiles or {}
        self._traced, self._source = design, None if design is None else design.source
        self._solution: PyTree = None

    def __deepcopy__(self, _: object) -> Self:
        return self.__copy__()

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _profiles=dict(self._profiles))
        return other

    def _document(self) -> documents.Document:
        return results.to_document(self._estimate, self._profiles) | {"real": self._real.name}

    def __getstate__(self) -> dict[str, Any]:
        solution = self._solution if self._traced is None else self.solution
        whole = {"tree": self._estimate.space.tree, "source": self._source, "solution": solution}
        return {"version": results.VERSION, "document": self._document()} | whole

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "document" in state:
            estimate, profiles = results.from_document(state["document"], state["tree"])
            real, source = np.dtype(state["document"]["real"]), state["source"]
        else:
            (estimate, profiles, source), real = earlier.read_result(state), earlier.real_of(state)
        FitResult.__init__(self, estimate, real, None, profiles)
        self._source, self._solution = source, state["solution"]

    @property
    def _design(self) -> Design:
        """After unpickling the model is traced again, from functions that may have changed meanwhile."""
        if self._traced is None:
            if self._source is None:
                raise ValueError(
                    "This needs the model, which a saved result lacks. Use jt.load(path, study)."
                )
            design = self._source()
            if not gives_predictions(design, self._estimate):
                raise ValueError(CHANGED)
            self._traced, self._estimate = design, earlier.completed(self._estimate, design)
        return self._traced

    @cached_property
    def _arrays(self) -> PyTree:
        space, stderr = self._estimate.space, self._estimate.space.free_values(self._estimate.stderr)
        errors = [stderr.get(name, np.zeros(x.shape, space.dtype)) for name, x in space.starts.items()]
        return on_device(self._real, (space.values(self._estimate.numbers), errors))

    @property
    def params(self) -> PyTree:
        return self._estimate.space.like_params(self._arrays[0])

    @property
    def stderr(self) -> PyTree:
        return self._estimate.space.like_params(self._arrays[1], others=False)

    @property
    def loss(self) -> float:
        return self._estimate.loss

    @property
    def success(self) -> bool:
        return self._estimate.success

    @property
    def message(self) -> str:
        return self._estimate.message

    @property
    def history(self) -> np.ndarray:
        return self._estimate.history.copy()

    @property
    def iterations(self) -> int:
        """How many iterations the fit took."""
        return len(self._estimate.history) - 1

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self._estimate.space.names)

    @property
    def undetermined(self) -> tuple[str, ...]:
        return self._estimate.named(np.isinf(self._estimate.errors))

    @property
    def at_bound(self) -> tuple[str, ...]:
        return self._estimate.named(self._estimate.space.on_bound(self._estimate.x))

    @property
    def covariance(self) -> np.ndarray | None:
        estimate, space = self._estimate, self._estimate.space
        if estimate.covariance is None:
            return None
        matrix, slopes = estimate.covariance.matrix(np.arange(space.size)), space.slopes(estimate.x)
        with np.errstate(all="ignore"):
            return np.where(np.isinf(matrix), np.inf, matrix * slopes * slopes[:, None])

    @property
    def correlation(self) -> np.ndarray | None:
        """The correlation matrix, in the order of `names`. NaN beside an undetermined parameter."""
        estimate = self._estimate
        return estimate.covariance and estimate.correlation(np.arange(estimate.space.size))

    def _like_data(self, values: np.ndarray) -> PyTree:
        if (shapes := self._estimate.row_shapes) is None:
            return values.copy()
        width = sum(int(np.prod(x)) for x in (shapes.values() if isinstance(shapes, dict) else [shapes]))
        return divided(values.reshape(-1, width).copy(), shapes)

    @property
    def predicted(self) -> PyTree:
        return self._like_data(self._estimate.predicted)

    @property
    def residuals(self) -> PyTree:
        return self._like_data(self._estimate.measured - self._estimate.predicted)

    @property
    def starts(self) -> list[Start]:
        space = self._estimate.space
        return [
            Start(*x[:4], space.like_params([v[()] for v in space.values(x.numbers)]))
            for x in self._estimate.starts
        ]

    @property
    def solution(self) -> PyTree:
        if self._solution is None:
            design = self._design
            with precision(design.dtype):
                found = on_device(
                    self._real, design.objective.simulator.solutions(design.simulate(self._estimate.numbers))
                )
            self._solution = tuple(found) if design.tree is None else found[0]
        return jax.tree.map(lambda x: x, self._solution)

    @property
    def aic(self) -> float:
        """Akaike's criterion as in R: 2 nll + 2 k, for k free parameters, those of the noise included."""
        return self._estimate.criterion(2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion as in R: 2 nll + k log n, for n measurements."""
        return self._estimate.criterion(float(np.log(self._estimate.size)))

    def _follow(self, indices: list[int], level: float, progress: bool) -> list[Followed]:
        """The profiles of these numbers, which are kept."""
        names, kept = self._estimate.space.names, self._profiles
        found = {i: kept[names[i]] for i in indices if names[i] in kept and kept[names[i]].level == level}
        if missing := [i for i in dict.fromkeys(indices) if i not in found]:
            with precision((design := self._design).dtype):
                quantities = parameter_quantities(self._estimate, missing, level)
                profiles = follow(design.objective, self._estimate, quantities, level, progress)
            for i, (followed, is_done) in zip(missing, profiles, strict=True):
                found[i] = followed
                kept.update({names[i]: followed} if is_done else {})
        return [found[i] for i in indices]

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
            method: "wald" spans a multiple of the standard error, in the logarithm where `log` is set;
                for the noise it is skewed and shifted, as for a variance.
                "profile" follows the likelihood, and leaves a side infinite or on its bound where the data
                set no limit. It is NaN, with a warning, where solves fail first or after an interrupt.
            names: Only these parameters.
            progress: Show a bar on standard error for the profiles.

        Returns:
            `{name: (low, high)}` for each of `names`.
        """
        _check_method(method)
        estimate, space = self._estimate, self._estimate.space
        names = [names] if isinstance(names, str) else names
        indices = (
            range(space.size) if names is None else [i for name in names for i in estimate.indices_of(name)]
        )
        limits = wald(estimate, level).T
        if method == "profile" and (free := [i for i in indices if space.free[i]]):
            limits[free] = [followed.limits for followed in self._follow(free, level, progress)]
        return Intervals({space.names[i]: tuple(limits[i].tolist()) for i in indices})

    def profile(self, name: str, level: float = 0.95, *, progress: bool = False) -> Profile:
        """The least loss as one parameter moves away from its estimate. The result keeps it for `report`.

        Args:
            name: One of `names`.
            level: Go on to just past the limits of this interval.
            progress: Show a bar on standard error.

        Returns:
            `(values, losses)`, a named tuple of arrays. After an interrupt, the points so far.
        """
        i, *others = self._estimate.indices_of(name)
        if others:
            raise ValueError(f"{name} holds several numbers. Name one, such as {self.names[i]!r}.")
        if not self._estimate.space.free[i]:
            raise ValueError(f"{name} is fixed, so it has no profile.")
        return copied(self._follow([i], level, progress)[0].profile)

    def derived(
        self, fn: Function, level: float = 0.95, method: str = "wald", *, progress: bool = False
    ) -> Frame:
        """Estimates and intervals for functions of the parameters, such as a half-life or a ratio.

        Args:
            fn: `fn(params)` returns a dict of numbers or arrays, in JAX.
            level: The probability that each interval covers the true value.
            method: "wald" is the delta method, in the logarithm for a product of powers of parameters that
                have `log` set. "profile" follows the likelihood.
            progress: Show a bar on standard error for the profiles.

        Returns:
            A data frame indexed by `quantity`, or without pandas a dict of columns: `estimate`, `stderr`,
            `low` and `high`.
        """
        _check_method(method)
        objective = self._design.objective if method == "profile" else None
        with precision(self._estimate.space.dtype):
            derived = Derived(self._estimate, fn, level)
            if objective is None:
                low, high = derived.wald()
            else:
                profiles = follow(objective, self._estimate, derived.quantities(), level, progress)
                low, high = np.transpose([x.limits for x, _ in profiles])
        columns = {"estimate": derived.values, "stderr": derived.errors, "low": low, "high": high}
        return as_frame({"quantity": derived.names} | columns, "quantity")

    def _curves(self, ts: Numbers, experiment: Hashable | Experiment, level: float | None) -> list[Curve]:
        design, is_new = self._design, isinstance(experiment, Experiment)
        ts = experiment.ts if isinstance(experiment, Experiment) and ts is None else [] if ts is None else ts
        with precision(design.dtype):
            simulator, chosen = design.simulator_for(experiment, ts)
            if is_new:
                check_doses(simulator.runs[chosen[0]], "")
            ts = design.check_times(ts, self._estimate.numbers, simulator.runs[chosen[0]])
            wanted = dict.fromkeys(chosen, (ts, np.arange(len(design.columns))))
            found = curves(self._estimate, simulator, wanted, level)
        for e in [e for e, curve in found.items() if curve.failure][:1]:
            where = "" if is_new else design.where(e)
            warnings.warn(
                f"At these times the solve failed{where}. {found[e].failure}", SolveWarning, stacklevel=3
            )
        return list(found.values())

    def predict(self, ts: Numbers = None, *, experiment: Hashable | Experiment = None) -> PyTree:
        """What the fitted model would measure at other times, or in another experiment.

        Args:
            ts: Times in any order. For `fit` they lie on the same side of `t0` as those of the data.
                By default those of a new experiment.
            experiment: The name of one experiment of a study, or an `Experiment` that was not fitted, such as
                a new dose. That takes its per-experiment parameters from its constants, or else from the
                fitted experiment whose name it has.

        Returns:
            For `fit`, one row like those of `data` for each time. For a study, a dict by column of arrays
            with shape (experiments, times), or (times,) for one experiment.
        """
        values = np.array([curve.values for curve in self._curves(ts, experiment, None)])
        return self._design.like_curves(values, experiment is not None)

    def band(
        self, ts: Numbers = None, level: float = 0.95, *, experiment: Hashable | Experiment = None
    ) -> tuple[PyTree, PyTree]:
        """Pointwise confidence limits of the fitted curves, by the delta method, without the noise.

        Returns:
            `(lower, upper)`, each like `predict(ts, experiment=experiment)`.
        """
        bands = np.array([curve.band for curve in self._curves(ts, experiment, level)])
        lower, upper = (self._design.like_curves(bands[:, side], experiment is not None) for side in (0, 1))
        return lower, upper

    def to_frame(self, level: float = 0.95) -> Frame:
        """The table of estimates, with a row for each name.

        Returns:
            A data frame indexed by `parameter`, or without pandas a dict of columns: `estimate`, `stderr`,
            the Wald limits `lower` and `upper`, a `note` such as "fixed", and any `unit`.
        """
        rows, limits = self._estimate.rows(), wald(self._estimate, level)
        names, values, errors, units, notes = (np.array([row[k] for row in rows]) for k in range(5))
        lower, upper = (np.append(side, values[len(side) :]) for side in limits)
        columns = {"parameter": names, "estimate": values, "stderr": errors, "lower": lower, "upper": upper}
        columns |= {"note": notes} | ({"unit": units} if self._estimate.units else {})
        return as_frame(columns, "parameter")

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write a JSON file for `load`, and return its path. If that fails, an earlier file stays whole."""
        documents.write(Path(path), "result", results.VERSION, self._document())
        return Path(path)

    def _page(self, title: str) -> str:
        from jaxtaylor.report.page import render

        with precision((design := self._design).dtype), np.errstate(all="ignore"):
            return render(presenting.report(design, self._estimate, self._profiles, title))

    def report(self, path: str | os.PathLike[str], *, title: str = "Fit report") -> Path:
        """Write one HTML file that needs no network, and return its path. It needs matplotlib.

        It shows the estimates, the curves over the data, the residuals, the starts, the profiles that were
        computed before, and what it takes to repeat the fit. If writing fails, an earlier file stays whole.
        """
        write_whole({Path(path): self._page(title)})
        return Path(path)

    def __repr__(self) -> str:
        estimate, rows, count = self._estimate, self._estimate.rows(), len(self._estimate.space.labels)
        width = max(map(len, ("parameter", *(row.name for row in rows[:MAX_LISTED]))))
        lines = [
            self.message,
            f"loss {self.loss:.8g} after {self.iterations} iterations, from {estimate.size} "
            f"measurements{f' in {count} experiments' * (count > 1)}; AIC {self.aic:.6g}, BIC {self.bic:.6g}",
            *[f"{estimate.reached} of {len(estimate.starts)} starts reached this loss"]
            * (len(estimate.starts) > 1),
            f"{'parameter':<{width}}  {'value':>12}  {'stderr':>10}",
        ]
        for name, value, error, *words in rows[:MAX_LISTED]:
            lines.append(
                "  ".join(filter(None, [f"{name:<{width}}  {value:>12.6g}  {error:>10.4g}", *words]))
            )
        if len(rows) > MAX_LISTED:
            lines.append(f"and {len(rows) - MAX_LISTED} more; to_frame() has them all")
        return "\n".join(lines)


def _check_method(method: str) -> None:
    if method not in ("wald", "profile"):
        raise ValueError(f"method must be 'wald' or 'profile', not {method!r}.")


def gives_predictions(design: Design, estimate: Estimate) -> bool:
    entries, stored = design.entries, estimate.predicted
    if design.space.names != estimate.space.names or len(entries.time) != len(stored):
        return False
    with precision(design.dtype):
        now = entries.pick(design.simulate(estimate.numbers).values[..., 0])
    largest = np.zeros((len(design.labels), len(design.columns)))
    np.fmax.at(largest, (entries.experiment, entries.column), abs(stored))
    margins = SAME_PREDICTIONS[0] * largest + SAME_PREDICTIONS[1] * largest.max(0)
    return not np.isfinite(estimate.loss) or np.allclose(
        now, stored, 0, margins[entries.experiment, entries.column], equal_nan=True
    )
