"""What a result needs of the thing that was fitted, be it a study or the one experiment of `fit`."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxtaylor.fitting.dynamics import explain_verdict, succeeded
from jaxtaylor.fitting.likelihood import Likelihood
from jaxtaylor.fitting.objective import Objective
from jaxtaylor.fitting.runs import Readings
from jaxtaylor.fitting.simulator import Simulation
from jaxtaylor.fitting.space import Box


class Entries(NamedTuple):
    """One item for each measurement, in the order given."""

    experiment: np.ndarray
    place: np.ndarray  # among the entries of its experiment
    time: np.ndarray
    column: np.ndarray
    measured: np.ndarray
    limit: np.ndarray  # NaN unless it is censored

    def pick(self, table: np.ndarray) -> np.ndarray:
        """From (experiments, entries)."""
        return table[self.experiment, self.place]


class Subject:
    """A model with its data. The traced programs are not stored with it, but made again when needed."""

    space: Box
    _options: dict[str, Any]  # for `solve`
    entries: Entries
    column_labels: list[str]
    experiment_labels: list[str]
    slots: np.ndarray  # the place of each column in the program; known once that is built
    is_loss_lost = False  # there was a custom loss, which could not be stored
    has_sigma = True  # False if the loss leaves out an unknown size of the noise

    def build(self) -> Objective:
        raise NotImplementedError

    def like_data(self, values: np.ndarray) -> Any:
        """(experiments, entries) as the user gave the data."""
        raise NotImplementedError

    def like_curves(self, curves: np.ndarray, is_one: bool) -> Any:
        """(experiments, times, columns) as `predict` returns it."""
        raise NotImplementedError

    def like_solutions(self, solutions: list[Any]) -> Any:
        return tuple(solutions)

    def read_times(self, ts: Any, params: Any) -> np.ndarray:
        """The checked argument of `predict`."""
        raise NotImplementedError

    def find_experiment(self, name: Any) -> int:
        raise ValueError("experiment applies only to the fit of a Study.")

    def start_time(self, e: int, params: Any) -> float:
        raise NotImplementedError

    def describe_loss(self) -> str:
        """A sentence or two for the report."""
        raise NotImplementedError

    def deviance(self, loss: float, numbers: np.ndarray) -> tuple[float, int]:
        """Twice the negative log-likelihood, and how many parameters it has beside those of the search."""
        raise NotImplementedError

    @property
    def is_sum_of_squares(self) -> bool:
        """If not, the loss is a negative log-likelihood."""
        return False

    @cached_property
    def objective(self) -> Objective:
        return self.build()

    @property
    def is_traced(self) -> bool:
        return "objective" in vars(self)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "objective"}

    def simulate(self, numbers: np.ndarray, fixed_values: Any = None) -> Simulation:
        """With whichever program is compiled already."""
        simulator = self.objective.simulator
        return simulator(numbers, simulator.is_linearised, fixed_values)

    def curves(
        self, numbers: np.ndarray, e: int, ts: np.ndarray, columns: np.ndarray, differentiate: bool = False
    ) -> tuple[np.ndarray, str | None]:
        """(times, columns, 1 + local) for one experiment, and why the solve failed, if it did.

        A column keeps the row constants of its first measurement.
        """
        simulator = self.objective.simulator
        own, count = simulator.runs[e].readings, len(ts)
        firsts = (
            [next(iter(own.rows[own.columns == column]), 0) for column in columns] if own.constants else [0]
        )
        sources, which = np.unique(firsts, return_inverse=True)
        constants = {
            name: np.tile(
                x[sources] if len(x) else np.zeros((1, *x.shape[1:]), x.dtype), (count, *[1] * (x.ndim - 1))
            )
            for name, x in own.constants.items()
        }
        rows = np.broadcast_to(np.arange(count)[:, None] * len(sources) + which, (count, len(columns)))
        readings = Readings(
            np.repeat(ts, len(sources)), constants, rows.ravel(), np.tile(self.slots[columns], count)
        )
        table, verdicts = simulator.read(numbers, e, readings, differentiate or simulator.is_linearised)
        failed = verdicts[~succeeded(verdicts)]
        return table.reshape(count, len(columns), -1), self._explain(e, failed[0]) if len(failed) else None

    def where(self, e: int) -> str:
        return f" in experiment {self.experiment_labels[e]}" if self.experiment_labels[e] else ""

    def _explain(self, e: int, verdict: np.ndarray) -> str:
        return f"the solve failed{self.where(e)}. {explain_verdict(verdict)}"

    def explain_solves(self, simulation: Simulation) -> str | None:
        failed = np.flatnonzero(~succeeded(simulation.verdicts))
        return self._explain(int(failed[0]), simulation.verdicts[failed[0]]) if len(failed) else None

    def explain_doubts(self, simulation: Simulation) -> str | None:
        """Why a solve that succeeded may still miss its tolerance."""
        for e, solution in enumerate(simulation.solutions):
            if int(solution.stats.noise_limited):
                return (
                    f"Rounding noise in f was far above the tolerance{self.where(e)}, so the result is "
                    "only as accurate "
                    "as that noise allows."
                )
        return None

    def explain_failure(self, numbers: np.ndarray, simulation: Simulation) -> str:
        """Why there is no usable loss at this point."""
        if reason := self.explain_solves(simulation):
            return reason
        entries, objective, table = self.entries, self.objective, simulation.table[..., 0]
        predicted = entries.pick(table[0])
        checks = [
            (
                ~np.isfinite(predicted),
                "is not finite. Check the domain of observe, and that no event ends the solve early.",
            )
        ]
        if isinstance(objective.score, Likelihood):
            with np.errstate(all="ignore"):
                impossible = entries.pick(objective.score.terms(table).losses == np.inf)
            checks += [
                (
                    impossible & entries.pick(objective.score.is_log) & (predicted <= 0),
                    "is not positive, so noise in the logarithm cannot explain it. Drop that row, or give "
                    "an lloq.",
                ),
                (
                    impossible,
                    "has noise whose size is not positive. Add a constant part to it, or drop that row.",
                ),
            ]
        for bad, reason in checks:
            if bad.any():
                i = np.argmax(bad)
                column = f" of {self.column_labels[entries.column[i]]}" * (len(self.column_labels) > 1)
                place = f"for t = {entries.time[i]:g}{self.where(entries.experiment[i])}"
                return f"the prediction{column} {place} {reason}"
        if objective.priors and not np.isfinite(objective.priors.expand(numbers)[0]):
            return "a prior has density zero, or is not finite."
        cure = ""
        if not objective.is_curved and len(predicted) < table[0].size:
            cure = " data has NaN for missing values, which loss must skip, as jnp.nansum does."
        return f"the loss or its derivative is not finite.{cure}"
