"""The parts of a study, matched with each other, checked and traced."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from jaxtaylor.base.precision import DOUBLE, check_dtype
from jaxtaylor.calls.arguments import check_times
from jaxtaylor.fitting.data.cells import Numbers
from jaxtaylor.fitting.data.columns import Columns, shapes_in
from jaxtaylor.fitting.data.experiment import (
    Experiment,
    divided,
    read_stops,
    read_times,
    shapes_of_rows,
    side_by_side,
)
from jaxtaylor.fitting.likelihood.densities import Density, assign, with_arguments
from jaxtaylor.fitting.likelihood.likelihood import Likelihood
from jaxtaylor.fitting.likelihood.noise import Normal
from jaxtaylor.fitting.names import distinct, listed, suggesting, unknown
from jaxtaylor.fitting.objective import LikelihoodObjective, Objective
from jaxtaylor.fitting.parameters.parameter import Parameter
from jaxtaylor.fitting.parameters.space import Space, seen_by
from jaxtaylor.fitting.parameters.trees import Tree
from jaxtaylor.fitting.precision import precision
from jaxtaylor.fitting.simulate.dynamics import System, as_state
from jaxtaylor.fitting.simulate.schedules import Readings, Run
from jaxtaylor.fitting.simulate.simulator import Simulation, Simulator
from jaxtaylor.fitting.tracing import Function, PyTree, explaining_traces, is_function, shapes_of, trace_tree
from jaxtaylor.model.refusals import check_signature

# Tighter than those of solve, since near the optimum the loss changes in its last digits.
DOUBLE_RTOL, SINGLE_RTOL = 1e-8, 1e-5

# A fitted size of the noise stays above this many ulps of its start, so that exact data has an optimum.
LEAST_NOISE = 100

# A sample before a dose is read this many ulps earlier.
JUST_BEFORE = 8

CHANGED = (
    "The model's functions no longer give the predictions of this result. They, or values that they read, "
    "have changed since it was fitted. Restore them, or fit again."
)


class Parts(NamedTuple):
    """The arguments of a `Study`."""

    f: Function
    experiments: Sequence[Experiment]
    parameters: dict[str, Parameter]
    observe: Function | None
    noise: Any
    derive: Function | None
    units: dict[str, str]
    options: dict[str, Any]  # for `solve`


class Design:
    """A model with its data. It never changes, so its copies are itself.

    Attributes:
        source: Builds it again. That is what a pickle holds, since traced programs cannot be stored.
        files: The names and digests of the files that it was read from, if any.
    """

    source: Callable[[], "Design"]
    files: Mapping[str, str] = {}
    # What `fit` does otherwise.
    tree: Tree | None = None
    row_shapes: PyTree = None
    backward = False

    def __init__(self, parts: Parts, real: Iterable[str] = ()) -> None:
        """The constants named in `real` are floats, however they were given."""
        self.parts, self.dtype = parts, check_dtype(parts.options.get("dtype"))
        given = {name: x for name, x in parts.options.items() if x is not None}
        self._stops, self._at_stop = read_stops(given.pop("stops", None)), given.pop("at_stop", None)
        self.options = {"rtol": DOUBLE_RTOL if self.dtype == DOUBLE else SINGLE_RTOL} | given
        self.experiments = experiments = _with_common_types(parts.experiments, [*parts.parameters, *real])
        self.names = [i if e.name is None else e.name for i, e in enumerate(experiments)]
        self.labels = distinct(", ".join(map(str, x)) if isinstance(x, tuple) else str(x) for x in self.names)
        self.space = Space(parts.parameters, self.names, self.labels, self.tree)
        self._known: set[Hashable] = {
            *parts.parameters,
            *(key for e in experiments for key in (*e.constants, *e.row_constants)),
        }
        for e, experiment in enumerate(experiments):
            self._check(experiment, self.where(e), parts.parameters)
        with (
            explaining_traces("the model's functions"),
            suggesting(self._known, "a parameter, a constant or a state"),
        ):
            shapes, p = self._probe()
            self.columns = Columns(
                shapes, experiments, "the state" if parts.observe is None else "what observe returns"
            )
            self.entries = self.columns.list_entries(experiments, with_gaps=self.tree is not None)
            self.noises = self._trace_noises(p)
            self.objective = self._objective(self._simulator())
        self.units = self._check_units(parts.units)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, _: object) -> Self:
        return self

    def __reduce__(self) -> tuple[Callable[[], "Design"], tuple[()]]:
        return self.source, ()

    def where(self, e: int) -> str:
        return f" in experiment {self.labels[e]}" * bool(self.labels[e])

    def _check(self, experiment: Experiment, where: str, parameters: Iterable[str]) -> None:
        if is_function(experiment.y0) and experiment.y0 is not getattr(self, "_checked_y0", None):
            check_signature(experiment.y0, "y0", ("p",))
            self._checked_y0 = experiment.y0
        for name in (*experiment.constants, *experiment.row_constants):
            if name in parameters:
                raise ValueError(f"{name!r} is both a parameter and a constant{where}. Rename one.")
        for name in experiment.settle or ():
            if name not in (known := [*experiment.constants, *self.space.parameters]):
                raise unknown(name, known, f"a constant or a parameter{where}, so settle cannot set it")

    def _check_units(self, units: dict[str, str]) -> dict[str, str]:
        known = ["time", *self.columns.parts, *self.columns.labels, *self.space.parameters, *self._known]
        for name in units:
            if name not in known:
                raise unknown(name, known, '"time", a column or a parameter, so it cannot have a unit')
        labels, added = self.columns.labels, self.space.parameters.keys() - self.parts.parameters.keys()
        parts = self.columns.parts.items()
        units = {labels[i]: units[k] for k, x in parts if k in units for i in x.flat} | units
        return {f"sd_{k}": unit for k, unit in units.items() if f"sd_{k}" in added} | units

    def bind(self, leaves: Sequence[PyTree], constants: dict[str, PyTree]) -> PyTree:
        """The p that the user's functions see."""
        p = self.space.like_params(leaves)
        p = p | constants if constants else p
        if self.parts.derive is None:
            return p
        derived = self.parts.derive(dict(p))
        if not isinstance(derived, Mapping):
            raise TypeError("derive(p) must return a dict of further entries for p.")
        if taken := [name for name in derived if name in p]:
            raise ValueError(
                f"derive returned {listed(taken)}, which p holds already. Return only new names."
            )
        self._known |= set(derived)
        return p | dict(derived)

    def observed(self, t: Array, y: PyTree, p: PyTree) -> PyTree:
        return y if self.parts.observe is None else self.parts.observe(t, y, p)

    def at_start(
        self, experiment: Experiment, leaves: Sequence[PyTree], constants: PyTree, row: PyTree
    ) -> tuple[PyTree, PyTree]:
        """The starting state, and the p of a row."""
        p = self.bind(leaves, constants)
        y = as_state(experiment.y0(p) if is_function(experiment.y0) else experiment.y0)
        self._known |= set(y) if isinstance(y, dict) else set()
        return y, p | row if row else p

    def _examples(self, experiment: Experiment) -> PyTree:
        row = {name: np.zeros(x.shape[1:], x.dtype) for name, x in experiment.row_constants.items()}
        return shapes_of((np.zeros(()), self.space.example_leaves(), experiment.constants, row))

    def _probe(self) -> tuple[dict[Hashable, tuple[int, ...]], PyTree]:
        """The shapes of what is observed, and of a study's p."""
        shapes = {}

        def probe(t: Array, *arguments: PyTree) -> PyTree:
            y, p = self.at_start(self.experiments[0], *arguments)
            shapes.update(shapes_in(self.observed(t, y, p)))
            numbers = Array | float | int | np.ndarray
            return None if self.tree else jax.tree.map(lambda x: x if isinstance(x, numbers) else None, p)

        return shapes, jax.eval_shape(probe, *self._examples(self.experiments[0]))

    def _trace_noises(self, p: PyTree) -> list[Density]:
        """A measured column without a noise gets a normal one, whose deviation is a new parameter."""
        entries, assigned, added = self.entries, assign(self.parts.noise, self.columns), {}
        for column in np.setdiff1d(entries.column, [c for _, own in assigned for c in own]).astype(int):
            assigned.append((Normal(name := f"sd_{self.columns.labels[column]}"), np.array([column])))
            if name not in self._known:
                # Starting wide lets every column pull on the parameters, whatever its units.
                size = float(np.sqrt(np.mean(np.sort(entries.known[entries.column == column]) ** 2))) or 1.0
                added[name] = Parameter(
                    size, LEAST_NOISE * self.space.epsilon * size, log=True, draw=(size, size)
                )
        if added:
            self.space = Space(self.parts.parameters | added, self.names, self.labels, None)
        limited = entries.column[~np.isnan(entries.limit)]
        return [
            Density(noise, columns, p, bool(np.isin(columns, limited).any())) for noise, columns in assigned
        ]

    def _run(self, experiment: Experiment, rows: np.ndarray, columns: np.ndarray) -> Run:
        x, epsilon = experiment, self.space.epsilon
        stops = self._stops if x.stops is None else x.stops
        at_stop = x.at_stop or (None if stops is None else self._at_stop)
        ts = x.ts - np.where(x._is_before_dose, JUST_BEFORE * epsilon * np.maximum(abs(x.ts), epsilon), 0)
        readings = Readings(ts, x.row_constants, rows, columns)
        return Run(x.y0, x.t0, stops, at_stop, readings, x.constants, x.settle, x.after_settle, x._doses)

    def _read(self, noises: list[Density], t: Array, y: PyTree, p: PyTree) -> Array:
        return with_arguments(noises, self.columns.flatten(self.observed(t, y, p)), p, t, y)

    def _simulator(self) -> Simulator:
        entries, parts = self.entries, self.entries.by_experiment(len(self.experiments))
        runs = {
            e: self._run(self.experiments[e], entries.row[own], entries.column[own])
            for e, own in enumerate(parts)
        }
        if self._at_stop is not None and all(run.stops is None for run in runs.values()):
            raise ValueError("at_stop is called at each of the stops, but stops was not given.")
        read = partial(self._read, self.noises)
        system = System(self.parts.f, self.bind, read, len(self.columns), self.options, self.backward)
        simulator = Simulator(system, self.space, runs)
        # A solve sees traced times, and could only fail with a status. Only float32 can blur them.
        for run in runs.values() if self.dtype != DOUBLE else ():
            times = np.append(
                run.readings.ts[run.readings.ts < np.inf], [] if is_function(run.t0) else run.t0
            )
            check_times(np.sort(times) if len(times) else [0.0], None, None, simulator.batches[0].layout)
        return simulator

    def _objective(self, simulator: Simulator, weights: np.ndarray | None = None) -> Objective:
        def describe(i: int) -> str:
            x, where = self.entries, self.where(self.entries.experiment[i])
            return f"{self.columns.labels[x.column[i]]} is {x.known[i]:g} at t = {x.time[i]:g}{where}"

        likelihood = Likelihood(self.noises, self.entries, len(self.experiments), weights, describe)
        return LikelihoodObjective(simulator, self.space, likelihood)

    @cached_property
    def only_in_noise(self) -> list[str]:
        """The parameters that no prediction depends on."""

        def observed(experiment: Experiment, t: Array, *arguments: PyTree) -> Array:
            return self.columns.flatten(self.observed(t, *self.at_start(experiment, *arguments)))

        kinds = [self.experiments[batch.experiments[0]] for batch in self.objective.simulator.batches]
        reads = np.any([trace_tree(partial(observed, x), *self._examples(x))[0].reads()[1] for x in kinds], 0)
        is_read = dict(zip(self.space.parameters, reads, strict=True))
        in_dynamics = self.objective.in_dynamics
        return [k for k, span in self.space.spans.items() if not (is_read[k] or in_dynamics[span].any())]

    @cached_property
    def digest(self) -> str:
        """Of the measurements."""
        x = self.entries
        table = np.nan_to_num(np.array([x.experiment, x.time, x.column, x.known, x.is_censored], "<f8")) + 0.0
        return hashlib.sha256(table.tobytes()).hexdigest()

    def simulate(self, numbers: np.ndarray, values: PyTree = None) -> Simulation:
        """With whichever program is compiled already."""
        return self.objective.simulator(numbers, self.objective.simulator.is_linearised, values)

    def with_measured(self, measured: np.ndarray) -> "Design":
        """The same design with other values for its entries."""
        other, parts = object.__new__(type(self)), self.entries.by_experiment(len(self.experiments))
        vars(other).update({name: x for name, x in vars(self).items() if name != "digest"})
        other.entries = self.entries._replace(measured=measured)
        other.experiments = list(map(copy, self.experiments))
        for experiment, own in zip(other.experiments, parts, strict=True):
            table = side_by_side(experiment.data, len(experiment.ts))
            table[~np.isnan(table)] = measured[own]
            experiment.data = divided(table, shapes_of_rows(experiment.data))
        other.objective = other._objective(self.objective.simulator).changed(priors=self.objective.priors)
        other.source = partial(_with_measured, self.source, measured)
        return other

    def simulator_for(self, experiment: Hashable | Experiment, ts: Numbers) -> tuple[Simulator, list[int]]:
        """For the curves of all experiments, of one by name, or of a new one; and their keys."""
        simulator = self.objective.simulator
        if experiment is None:
            return simulator, list(simulator.runs)
        name = experiment.name if isinstance(experiment, Experiment) else experiment
        e = next((known.index(name) for known in (self.names, self.labels) if name in known), None)  # type: ignore[arg-type, operator]
        if not isinstance(experiment, Experiment):
            if e is None:
                raise unknown(name, self.names, "the name of an experiment")
            return simulator, [e]
        if not simulator.is_as_traced():
            raise ValueError(CHANGED)
        own = [k for k, x in self.space.parameters.items() if x.per_experiment]
        self._check(experiment, "", self.space.parameters.keys() - own)
        if e is None and (
            missing := [k for k in own if k not in (*experiment.constants, *self.only_in_noise)]
        ):
            raise ValueError(
                f"Each experiment has its own {listed(missing)}. Give the new one values as constants, "
                "or the name of a fitted experiment whose values it shares."
            )
        floats = [k for k, x in self.experiments[0].constants.items() if x.dtype.kind == "f"]
        (new,) = _with_common_types([experiment], [*floats, *self.space.parameters])
        if not new.row_constants:
            # The last time says whether its program needs a steady state.
            new.ts = np.sort(read_times(ts))[-1:]
            new._is_before_dose = np.zeros(len(new.ts), bool)
        rows = np.arange(len(new.ts))
        run, system = self._run(new, rows, 0 * rows), replace(simulator.system, read=partial(self._read, []))
        with (
            explaining_traces("the model's functions"),
            suggesting(new.constants, "a constant of the new experiment"),
        ):
            return Simulator(system, self.space, {e or 0: run}), [e or 0]

    def check_times(self, ts: Numbers, numbers: np.ndarray, run: Run) -> np.ndarray:
        """The argument of `predict`."""
        if not len(times := read_times(ts)):
            raise ValueError("ts must hold at least one time.")
        return times

    def value_in(self, given: Any, e: int, run: Run, numbers: np.ndarray) -> np.ndarray:
        """The t0 or the stops of a run, which may be a function of p."""
        if not is_function(given):
            return np.asarray([] if given is None else given, float)
        leaves = jax.device_put(seen_by(self.space.leaves, self.space.values(numbers), e))
        return np.asarray(given(self.bind(leaves, run.constants)), float)

    def like_curves(self, curves: np.ndarray, is_one: bool) -> PyTree:
        """(experiments, times, columns) as `predict` returns it."""
        return {name: (curves[0] if is_one else curves)[..., own] for name, own in self.columns.parts.items()}


def _with_common_types(experiments: Sequence[Experiment], floats: Iterable[str]) -> list[Experiment]:
    """Copies in which a name is a float everywhere if it is anywhere, so that 1 and 2.5 share a program."""
    copies = list(map(copy, experiments))
    given = [named for e in copies for named in (e.constants, e.row_constants, e.settle) if named]
    real = {*floats, *(k for named in given for k, x in named.items() if x.dtype.kind == "f")}
    for named in given:
        named.update({k: x.astype(float) for k, x in named.items() if k in real})
    return copies


def _with_measured(source: Callable[[], Design], measured: np.ndarray) -> Design:
    design = source()
    with precision(design.dtype):
        return design.with_measured(measured)


def design_of(parts: Parts) -> Design:
    """A whole dose or temperature could overflow, so it stays an integer only if the model needs that."""
    constants = (item for experiment in parts.experiments for item in experiment.constants.items())
    whole, design = {name for name, x in constants if x.dtype.kind == "i" and x.ndim == 0}, None
    with precision(parts.options.get("dtype")):
        with suppress(TypeError, IndexError, ValueError):
            design = Design(parts, whole) if whole else None
        design = design or Design(parts)
    design.source = partial(design_of, parts._replace(experiments=design.experiments))
    return design
