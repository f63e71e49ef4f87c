"""`read_petab`: a PEtab problem as a `Study`."""

import hashlib
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.fitting import assembly
from jaxtaylor.fitting.data.experiment import Experiment
from jaxtaylor.fitting.likelihood.noise import Family, Laplace, LogNormal, Normal
from jaxtaylor.fitting.precision import precision
from jaxtaylor.fitting.study import Study
from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import ONE, entry, symbol
from jaxtaylor.formats.formulas.programs import Program, Values, evaluate, stacked
from jaxtaylor.formats.petab.design import Cases, Design
from jaxtaylor.formats.petab.files import PetabFiles, read_files
from jaxtaylor.formats.petab.lint import lint
from jaxtaylor.formats.petab.problem import Problem
from jaxtaylor.formats.tables import table_text
from jaxtaylor.formats.text import FilePath, FormatError, local_path, optional_module


def read_petab(path: FilePath, **solve_options: Any) -> "PetabStudy":
    """Read a PEtab problem, of version 1 or 2, with an SBML model. It needs the extra `petab`.

    Args:
        path: The problem's YAML file.
        **solve_options: For `Study`, such as `rtol`, `atol` and `max_steps`.

    Returns:
        A `Study`. Its `start` holds the nominal values of the estimated parameters, not scaled.

    Raises:
        FormatError: If a file is broken or too large, or uses something that is not supported.
        OSError: If one cannot be opened.
    """
    optional_module("petab")
    problem = Problem(read_files(local_path(path)))
    try:
        with precision(solve_options.get("dtype")):
            study = PetabStudy(problem, solve_options)
    except ex.CircularError as error:
        raise FormatError(f"{path}: {error}") from None
    for finding in lint(problem.files):
        warnings.warn(
            f"{path}: other tools may refuse this problem. The petab linter says: {finding}", stacklevel=2
        )
    return study


class PetabStudy(Study):
    """The `Study` of a PEtab problem, which can also write its results as PEtab's tables."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        design = Design(problem)
        readout = _Readout(problem, design)
        self._files = problem.files
        rows: dict[str, list[int]] = {name: [] for name in problem.experiments}
        for i, measurement in enumerate(problem.measurements):
            rows[measurement.experiment].append(i)
        self._table_order = np.argsort(np.concatenate(list(rows.values())))
        # Experiments share a program if they hold the very same functions.
        y0, t0, after_settle = design.y0, design.t0, design.after_settle
        experiments = []
        for name, own in rows.items():
            constants, settle = design.constants(name)
            measurements = [problem.measurements[i] for i in own]
            data = {m.observable: np.full(len(own), np.nan) for m in measurements}
            for i, m in enumerate(measurements):
                data[m.observable][i] = m.value
            experiments.append(
                Experiment(
                    y0,
                    np.array([m.time for m in measurements]),
                    data,
                    constants=constants,
                    t0=t0,
                    settle=settle,
                    after_settle=None if settle is None else after_settle,
                    row_constants=readout.constants(own),
                    name=name or "default",
                )
            )
        super().__init__(
            design.f,
            experiments,
            problem.parameters,
            observe=readout.observe,
            noise=readout.noise,
            derive=design.derive,
            stops=design.stops if design.has_stops else None,
            at_stop=design.at_stop if design.acts_at_stops else None,
            events=design.events,
            mass=design.equations.mass,
            **options,
        )
        self._design.source = partial(_design_of, problem.files, dict(options))
        self._design.files = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in self.files}

    def _start_values(self) -> dict[str, np.ndarray]:
        """The nominal values, even where they lie outside the bounds."""
        rows = {row.cells["parameterId"]: row for row in self._files.tables["parameter"]}
        return {
            k: np.asarray(rows[k].number("nominalValue", float(x)), x.dtype)
            for k, x in super()._start_values().items()
        }

    @property
    def files(self) -> tuple[Path, ...]:
        """The files that the problem was read from."""
        files = self._files
        tables = dict.fromkeys(row.path for rows in files.tables.values() for row in rows)
        return tuple(path.resolve() for path in (files.path, files.model_path, *tables))

    def predict(self, params: Any) -> Any:
        """As `Study.predict`, with the rows in the order of the measurement table."""
        return super().predict(params).iloc[self._table_order].reset_index(drop=True)

    def parameter_table(self, params: Mapping[str, Any]) -> str:
        """The text of the problem's parameter table, with these values as the nominal ones."""
        rows = [dict(row.cells) for row in self._files.tables["parameter"]]
        for row in rows:
            if row["parameterId"] in params:
                row["nominalValue"] = repr(float(params[row["parameterId"]]))
        return table_text(rows)

    def simulation_table(self, params: Mapping[str, Any]) -> str:
        """The text of the measurement table, with the model's values in a column `simulation` instead."""
        pairs = zip(self._files.tables["measurement"], self.predict(params)["predicted"], strict=True)
        return table_text(
            [
                dict(
                    ("simulation", repr(float(x))) if name == "measurement" else (name, cell)
                    for name, cell in row.cells.items()
                    if name != "simulation"
                )
                for row, x in pairs
            ]
        )


def _design_of(files: PetabFiles, options: Mapping[str, Any]) -> assembly.Design:
    """A pickle holds the contents of the files, since the functions made of them cannot be stored."""
    with precision(options.get("dtype")):
        return PetabStudy(Problem(files), options)._design


class _Readout:
    """The observables and the sizes of their noise, with the placeholders that each row fills."""

    def __init__(self, problem: Problem, design: Design) -> None:
        measurements, current = problem.measurements, design.equations.current
        self._names = list(dict.fromkeys(m.observable for m in measurements))
        slots = dict.fromkeys(name for m in measurements for name in m.overrides)
        self._slots = {
            name: Cases(name, {i: m.overrides.get(name, ONE) for i, m in enumerate(measurements)})
            for name in slots
        }
        self._options = {
            name: ex.guarded(list(map(current, cases.options))) for name, cases in self._slots.items()
        }
        for name, options in self._options.items():
            if any(option.varies for option in options):
                raise FormatError(
                    f"{problem.files.path}: a measurement gives {name} a value that changes in time."
                )
        self._formulas = Program([current(problem.observables[name].formula) for name in self._names])
        self.noise: dict[str, Family] = {}
        shared: dict[Any, Family] = {}
        for name in self._names:
            x = problem.observables[name]
            (size,) = ex.guarded([current(ex.substitute(x.noise, {symbol(name): entry("predicted", 0)}))])
            key = size, x.is_laplace, x.base
            self.noise[name] = shared.setdefault(key, self._noise(*key))

    def _noise(self, formula: ex.Node, is_laplace: bool, base: float | None) -> Family:
        def of_state(predicted: Any, p: Values, t: Any, y: Any) -> Any:
            filled = self._filled(p, ex.leaves([formula], "parameter"))
            return evaluate([formula], filled, {"predicted": [predicted], "t": [t], "y": y})[0]

        def of_prediction(predicted: Any, p: Values) -> Any:
            return of_state(predicted, p, None, None)

        reads_state = any(name != "predicted" for name, _ in ex.leaves([formula], "entry"))
        size: Any = of_state if reads_state else of_prediction
        if is_laplace:
            return Laplace(size) if base is None else Laplace(size, log=True, base=base)
        return Normal(size) if base is None else LogNormal(size, base=base)

    def constants(self, rows: list[int]) -> dict[str, np.ndarray]:
        each = [{k: x for cases in self._slots.values() for k, x in cases.constants(i).items()} for i in rows]
        return {name: np.array([row[name] for row in each]) for name in each[0]}

    def _filled(self, p: Values, names: Any) -> Values:
        """p with this row's value for each placeholder among the names."""
        filled = dict(p)
        for name in filter(self._slots.__contains__, names):
            *named, last = self._options[name]
            index, value = self._slots[name].index(p), evaluate([last], p)[0]
            if named:
                value = jnp.where(
                    index < len(named), stacked(named, p)[jnp.minimum(index, len(named) - 1)], value
                )
            filled[name] = value
        return filled

    def observe(self, t: Any, y: Array, p: Values) -> dict[str, Array]:
        filled = self._filled(p, ex.leaves(self._formulas.roots, "parameter"))
        return dict(zip(self._names, jnp.unstack(self._formulas.at(filled, t=[t], y=y)), strict=True))
