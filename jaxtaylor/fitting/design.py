"""The parts of a study, matched with each other and checked."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.calls.arguments import check_times
from jaxtaylor.fitting.columns import Columns, noise_sizes, shapes_in
from jaxtaylor.fitting.dynamics import System, as_state, state_vector
from jaxtaylor.fitting.experiment import Experiment, read_stops
from jaxtaylor.fitting.likelihood import Likelihood
from jaxtaylor.fitting.measurements import as_floats
from jaxtaylor.fitting.named import NamedSpace
from jaxtaylor.fitting.names import listed, suggesting, unknown
from jaxtaylor.fitting.noise import Laplace, Normal, describe
from jaxtaylor.fitting.objective import Objective
from jaxtaylor.fitting.parameters import Parameter
from jaxtaylor.fitting.priors import Priors
from jaxtaylor.fitting.runs import Readings, Run
from jaxtaylor.fitting.simulator import Simulator
from jaxtaylor.fitting.subject import Entries, Subject
from jaxtaylor.fitting.variants import explaining_traces, is_function, shapes_of, trace_tree
from jaxtaylor.model.layout import describe_state

# A fitted size of the noise stays above this many ulps of its start, so that exact data has an
# optimum.
LEAST_NOISE = 100

# A sample before a dose is read this many ulps earlier.
JUST_BEFORE = 8

_NAMES_IN_P = "a parameter, a constant or a state"


def _labels(names: Sequence[Any]) -> list[str]:
    texts = [", ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in names]
    seen: Counter[str] = Counter()
    return [text if (seen.update([text]), seen[text])[1] == 1 else f"{text} ({seen[text]})" for text in texts]


def _with_common_types(experiments: Sequence[Experiment], floats: Iterable[str]) -> list[Experiment]:
    """Copies in which a name is a float everywhere if it is anywhere, so that 1 and 2.5 share a program."""
    fields, copies = ("constants", "row_constants", "settle"), [copy(e) for e in experiments]
    given = [(e, field, getattr(e, field)) for e in copies for field in fields if getattr(e, field)]
    real = {*floats, *(k for _, _, named in given for k, x in named.items() if x.dtype.kind == "f")}
    for experiment, field, named in given:
        setattr(experiment, field, {k: x.astype(float) if k in real else x for k, x in named.items()})
    return copies


class Design(Subject):
    """Everything in a `Study`."""

    space: NamedSpace

    def __init__(
        self,
        f: Callable[..., Any],
        experiments: Sequence[Experiment],
        parameters: dict[str, Parameter],
        observe: Callable[..., Any] | None,
        noise: Any,
        derive: Callable[..., Any] | None,
        options: dict[str, Any],
        real: Iterable[str] = (),
    ) -> None:
        """The constants named in `real` are floats, however they were given."""
        self._f, self._observe, self._options = f, observe, dict(options)
        self._stops, self._at_stop = (
            read_stops(self._options.pop("stops", None)),
            self._options.pop("at_stop", None),
        )
        self._derive = derive
        self.experiments = experiments = _with_common_types(experiments, [*parameters, *real])
        self.names = [i if e.name is None else e.name for i, e in enumerate(experiments)]
        self.experiment_labels = _labels(self.names)
        self.space = NamedSpace(parameters, self.names, self.experiment_labels)
        self._known = {*parameters, *(key for e in experiments for key in (*e.constants, *e.row_constants))}
        for e in range(len(experiments)):
            self._check_constants(e)
        self.columns = Columns(self._probe(), experiments)
        self.columns.source = "the state" if observe is None else "what observe returns"
        self.column_labels, self.slots = self.columns.labels, np.arange(len(self.columns))
        self._readings: list[Readings] = []
        self.entries = self._list_entries()
        self._noise = self.columns.assign(noise)
        self.default_noise = self._add_default_noise()
        if self.default_noise:
            self.space = NamedSpace(parameters | self.default_noise, self.names, self.experiment_labels)

    def _check_constants(self, e: int) -> None:
        experiment, parameters = self.experiments[e], self.space.parameters
        for name in (*experiment.constants, *experiment.row_constants):
            if name in parameters:
                raise ValueError(f"{name!r} is both a parameter and a constant{self.where(e)}. Rename one.")
        for name in experiment.settle or ():
            if name not in experiment.constants and name not in parameters:
                known = [*experiment.constants, *parameters]
                raise unknown(
                    name, known, f"a constant or a parameter{self.where(e)}, so settle cannot set it"
                )

    def _bind(self, leaves: Sequence[Any], constants: dict[str, Any]) -> dict[str, Any]:
        """The p that the user's functions see."""
        p = dict(zip(self.space.parameters, leaves, strict=True)) | constants
        if self._derive is None:
            return p
        derived = self._derive(dict(p))
        if not isinstance(derived, Mapping):
            raise TypeError("derive(p) must return a dict of further entries for p.")
        if taken := [name for name in derived if name in p]:
            raise ValueError(
                f"derive returned {listed(taken)}, which p holds already. Return only new names."
            )
        self._known |= set(derived)
        return p | dict(derived)

    def _observed(self, t: Any, y: Any, p: Any) -> Any:
        return y if self._observe is None else self._observe(t, y, p)

    def _state(self, experiment: Experiment, p: Any) -> Any:
        return as_state(experiment.y0(p) if is_function(experiment.y0) else experiment.y0)

    def _probe(self) -> dict[Any, tuple[int, ...]]:
        """The shapes of what is observed."""
        first, found = self.experiments[0], {}
        row = {name: np.zeros(x.shape[1:], x.dtype) for name, x in first.row_constants.items()}

        def probe(t: Array, leaves: Any, constants: Any, row: Any) -> None:
            with suggesting(self._known, _NAMES_IN_P):
                y = self._state(first, self._bind(leaves, constants))
            self._known |= set(y) if isinstance(y, dict) else set()
            with suggesting(self._known, _NAMES_IN_P):
                found.update(shapes_in(self._observed(t, y, self._bind(leaves, constants) | row)))

        with explaining_traces("y0, derive and observe"):
            jax.eval_shape(
                probe, *shapes_of((np.zeros(()), self.space.example_leaves(), first.constants, row))
            )
        return found

    def _list_entries(self) -> Entries:
        parts, origins = [], []
        for e, experiment in enumerate(self.experiments):
            order, values, limits = self.columns.match(experiment)
            rows, which = np.nonzero(~np.isnan(values))
            measured, limit = values[rows, which], limits[rows, which]
            ts = experiment.ts
            if experiment._is_before_dose.any():
                shift = JUST_BEFORE * self.space.epsilon * np.maximum(abs(ts), self.space.epsilon)
                ts = ts - np.where(experiment._is_before_dose, shift, 0)
            self._readings.append(Readings(ts, experiment.row_constants, rows, order[which]))
            limit = np.where(measured < limit, limit, np.nan)
            parts.append(
                (
                    np.full(len(rows), e),
                    np.arange(len(rows)),
                    experiment.ts[rows],
                    order[which],
                    measured,
                    limit,
                )
            )
            origins.append(
                experiment._table_rows and (experiment._table_rows[0], experiment._table_rows[1][rows])
            )
        entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        if not len(entries.measured):
            raise ValueError("The experiments hold no measurements: every value is missing.")
        # Experiments that are one table's groups, as it gave them, keep the order of its rows.
        if all(origin and origin[0] is origins[0][0] for origin in origins):
            positions = [e._table_rows[2] for e in self.experiments]
            if (np.diff(positions) > 0).all():
                order = np.argsort(np.concatenate([origin[1] for origin in origins]), kind="stable")
                return Entries(*(x[order] for x in entries))
        return entries

    def _add_default_noise(self) -> dict[str, Parameter]:
        covered = [column for _, columns in self._noise for column in columns]
        added = {}
        for column in np.setdiff1d(self.entries.column, covered).astype(int):
            name, values = (
                f"sd_{self.column_labels[column]}",
                self.entries.measured[self.entries.column == column],
            )
            self._noise.append((Normal(name), np.array([column])))
            if name not in self._known:
                # Starting wide lets every column pull on the parameters, whatever its units.
                size = float(np.sqrt(np.mean(np.sort(values) ** 2))) or 1.0
                added[name] = Parameter(
                    size, LEAST_NOISE * self.space.epsilon * size, log=True, draw=(size, size)
                )
        return added

    def _likelihood(self) -> Likelihood:
        entries, (is_log, is_laplace) = self.entries, np.zeros((2, len(self.columns)), bool)
        for noise, columns in self._noise:
            is_log[columns], is_laplace[columns] = noise.log, isinstance(noise, Laplace)
        censored = ~np.isnan(entries.limit)
        values = np.where(censored, entries.limit, entries.measured)
        for i in np.flatnonzero(is_log[entries.column] & (values <= 0))[:1]:
            raise ValueError(
                f"{self.column_labels[entries.column[i]]} is {values[i]:g} at t = {entries.time[i]:g}"
                f"{self.where(entries.experiment[i])}, which noise in the logarithm cannot give. "
                "Give the experiment an lloq, or mark the value as missing with NaN."
            )

        def table(items: np.ndarray) -> np.ndarray:
            array = np.zeros((len(self.experiments), entries.place.max() + 1), items.dtype)
            array[entries.experiment, entries.place] = items
            return array

        flags = np.ones(len(values), bool), censored, is_log[entries.column], is_laplace[entries.column]
        return Likelihood(table(values), *map(table, flags))

    def _run(self, experiment: Experiment, readings: Readings) -> Run:
        stops = self._stops if experiment.stops is None else experiment.stops
        at_stop = experiment.at_stop or (None if stops is None else self._at_stop)
        return Run(
            *(experiment.y0, experiment.t0, stops, at_stop, readings, experiment.constants),
            *(experiment.settle, experiment.after_settle, experiment._doses),
        )

    def build(self) -> Objective:
        def read(t: Array, y: Any, p: dict[str, Any]) -> Array:
            predicted = self.columns.flatten(self._observed(t, y, p))
            return jnp.stack([predicted, noise_sizes(self._noise, predicted, p, t, y)])

        likelihood, runs = self._likelihood(), list(map(self._run, self.experiments, self._readings))
        if self._at_stop is not None and all(run.stops is None for run in runs):
            raise ValueError("at_stop is called at each of the stops, but stops was not given.")
        system = System(self._f, self._bind, read, len(self.columns), self._options)
        with suggesting(self._known, _NAMES_IN_P):
            simulator = Simulator(system, self.space, runs)
        for e, run in enumerate(runs):
            if not is_function(run.t0):
                times = np.sort(np.append(run.readings.ts[run.readings.ts < np.inf], run.t0))
                check_times(times, None, None, simulator.batches[0].layout)
                if run.doses is not None and (run.doses.times < run.t0).any():
                    raise ValueError(f"A dose{self.where(e)} comes before t0 = {run.t0:g}. Start earlier.")
        return Objective(simulator, self.space, likelihood, Priors(self.space))

    @cached_property
    def only_in_noise(self) -> list[str]:
        """The parameters that no prediction depends on."""
        objective, space = self.objective, self.space
        seen = {name for e in self._distinct() for name in self._read_by_observe(e)}
        return [
            k for k, span in space.spans.items() if k not in seen and not objective.in_dynamics[span].any()
        ]

    def _distinct(self) -> list[int]:
        return [batch.experiments[0] for batch in self.objective.simulator.batches]

    def _read_by_observe(self, e: int) -> list[str]:
        experiment = self.experiments[e]
        row = {name: np.zeros(x.shape[1:], x.dtype) for name, x in experiment.row_constants.items()}

        def observed(leaves: Any, t: Array, constants: Any, row: Any) -> Any:
            p = self._bind(leaves, constants) | row
            return self.columns.flatten(self._observed(t, self._state(experiment, p), p))

        traced, _ = trace_tree(observed, self.space.example_leaves(), np.zeros(()), experiment.constants, row)
        return [
            name for name, is_read in zip(self.space.parameters, traced.reads()[0], strict=True) if is_read
        ]

    def _own_p(self, e: int, values: Sequence[Any]) -> dict[str, Any]:
        leaves = [x[e] if leaf.own else x for x, leaf in zip(values, self.space.leaves, strict=True)]
        return self._bind(leaves, self.experiments[e].constants)

    def seen_at_start(self, e: int, doses: float) -> np.ndarray:
        """The columns for y0 with this many of the largest dose added, at the starting values."""
        experiment, given = self.experiments[e], self.experiments[e]._doses
        p = jax.device_put(self._own_p(e, list(self.space.starts.values())))
        y = self._state(experiment, p)
        if given is not None:
            layout, amount = describe_state(y)[0], doses * abs(given.amounts).max()
            unit = layout.tree.unflatten(state_vector(layout, given.state))
            y = jax.tree.map(lambda x, u: x + amount * u, y, unit)
        row = {name: jnp.asarray(x[0]) for name, x in experiment.row_constants.items()}
        return np.asarray(self.columns.flatten(self._observed(jnp.asarray(experiment.t0), y, p | row)))

    def find_experiment(self, name: Any) -> int:
        for known in (self.names, self.experiment_labels):
            if name in known:
                return known.index(name)
        raise unknown(name, self.names, "the name of an experiment")

    def read_times(self, ts: Any, params: Any) -> np.ndarray:
        times = as_floats(ts, "ts")
        if times.ndim != 1 or not len(times) or not (times > -np.inf).all():
            raise ValueError("ts must be a list of times, without NaN.")
        return times

    def start_time(self, e: int, params: Any) -> float:
        t0 = self.experiments[e].t0
        return float(t0(self._own_p(e, self.space.read(params))) if is_function(t0) else t0)

    def like_data(self, values: np.ndarray) -> Any:
        return self.entries.pick(values)

    def like_curves(self, curves: np.ndarray, is_one: bool) -> Any:
        return {
            name: (curves[0] if is_one else curves)[..., columns]
            for name, columns in self.columns.parts.items()
        }

    def describe_loss(self) -> str:
        kinds: dict[str, list[str]] = {}
        for noise, columns in self._noise:
            measured = [self.column_labels[c] for c in columns if c in self.entries.column]
            kinds.setdefault(describe(noise), []).extend(measured)
        noises = listed(f"{kind} for {listed(columns)}" for kind, columns in kinds.items() if columns)
        priors = [k for k, x in self.space.parameters.items() if x.prior and k in self.space.spans]
        minus = f", minus the log priors of {listed(priors)}" * bool(priors)
        return f"The loss is the negative log-likelihood{minus}. The noise is {noises}."

    def deviance(self, loss: float, numbers: np.ndarray) -> tuple[float, int]:
        priors = self.objective.priors
        return 2 * (loss - (priors.expand(numbers)[0] if priors else 0)), 0
