"""A PEtab problem of either version in one form, with every row checked."""

import math
import re
from typing import NamedTuple

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import TIME, Node, symbol
from jaxtaylor.formats.petab.files import PetabFiles
from jaxtaylor.formats.petab.formulas import parse_formula
from jaxtaylor.formats.petab.parameters import read_parameter
from jaxtaylor.formats.sbml.description import describe
from jaxtaylor.formats.tables import Row, by_id
from jaxtaylor.formats.text import quoted, suggestion

_ROLES = ("observable", "noise")
_BASES = {"lin": None, "log": math.e, "log10": 10.0}
_V2_NOISE = [prefix + name for prefix in ("", "log-", "log10-") for name in ("normal", "laplace")]


def slot(role: str, index: int) -> str:
    """The name of a placeholder, which each measurement fills. No id has a space in it."""
    return f"{role} parameter {index + 1}"


def _set_once(values: dict[str, Node], target: str, value: Node, row: Row) -> None:
    if values.setdefault(target, value) is not value:
        raise row.error(f"{quoted(target)} is given two values, under names that the mapping table equates.")


class Observable(NamedTuple):
    formula: Node
    noise: Node  # it may read the observable's own symbol
    placeholders: dict[str, int]  # how many each role has
    is_laplace: bool
    base: float | None  # of the logarithm in which the noise lies


class Period(NamedTuple):
    start: float  # minus infinity for pre-equilibration
    changes: dict[str, Node]


class Measurement(NamedTuple):
    experiment: str
    observable: str
    time: float
    value: float
    overrides: dict[str, Node]


class Problem:
    """In its formulas a name of the parameter table is a `parameter`, and one of the model a `symbol`."""

    def __init__(self, files: PetabFiles) -> None:
        self.files, self.version, tables = files, files.version, files.tables
        self.model = describe(files.document, files.model_path)
        self._aliases = {
            name: row
            for name, row in by_id(tables["mapping"], "petabEntityId").items()
            if row.text("modelEntityId")
        }
        for name, row in self._aliases.items():
            if row.text("modelEntityId") not in self.model:
                raise row.error(f"{quoted(row.text('modelEntityId'))} is not in the model.", "modelEntityId")
            if name in self.model and name != row.text("modelEntityId"):
                raise row.error(f"{quoted(name)} is already the id of another quantity.", "petabEntityId")

        self._parameter_rows = by_id(tables["parameter"], "parameterId")
        has_priors = any(row.text("priorDistribution") for row in tables["parameter"])
        self.parameters = {
            name: read_parameter(row, self.version, has_priors) for name, row in self._parameter_rows.items()
        }
        # What the parameter table gives, by the model's ids.
        self.given: dict[str, Node] = {}
        for name, row in self._parameter_rows.items():
            if self._in_model(name) in self.model:
                _set_once(self.given, self._target(row, name, "parameterId"), ex.parameter(name), row)
        self._used = {node.value for node in self.given.values()}
        # Besides the model's quantities, conditions may set names that only observables use.
        targets = (row.cells if self.version == 1 else [row.text("targetId")] for row in tables["condition"])
        self._targets = {name for names in targets for name in names} - {"conditionId", "conditionName"}

        rows = by_id(tables["observable"], "observableId")
        self.observables = {name: self._read_observable(row, rows) for name, row in rows.items()}
        self._expand_observables(rows)
        self._conditions = self._read_v1_conditions() if self.version == 1 else self._read_v2_conditions()
        self.experiments = self._read_experiments()
        self.measurements = [self._read_measurement(row) for row in tables["measurement"]]
        measured = dict.fromkeys(m.experiment for m in self.measurements)
        self.experiments = {name: self.experiments[name] for name in measured}
        for name, row in self._parameter_rows.items():
            hint = "" if name in self._used else suggestion(name, self.model.declared)
            if hint or not (name in self._used or self.parameters[name].fixed):
                raise row.error(f"neither the model nor a table uses {quoted(name)}.{hint}")

    def _in_model(self, name: str) -> str:
        return self._aliases[name].text("modelEntityId") if name in self._aliases else name

    def _target(self, row: Row, name: str, column: str) -> str:
        target = self._in_model(name)
        if target in self.model.assignment_rules or target in self.model.reactions:
            raise row.error(f"{quoted(name)} cannot be set: a rule or a kinetic law gives its value.", column)
        return target

    def _formula(
        self, row: Row, column: str, text: str | None = None, local: dict[str, Node] | None = None
    ) -> Node:
        text = row.required(column) if text is None else text
        try:
            formula = parse_formula(text)
        except ValueError as error:
            raise row.error(str(error), column) from None
        meanings = {}
        for name in ex.leaves([formula], "symbol"):
            target = self._in_model(name)
            if local and name in local:
                meanings[symbol(name)] = local[name]
            elif target in self.given and target in self.model.constant:
                meanings[symbol(name)] = self.given[target]
            elif target in self.model:
                meanings[symbol(name)] = symbol(target)
            elif name in self.parameters:
                meanings[symbol(name)] = ex.parameter(name)
                self._used.add(name)
            elif name in self._targets:
                meanings[symbol(name)] = symbol(name)
            elif name == "time":
                meanings[symbol(name)] = TIME
            else:
                hint = suggestion(name, [*self.parameters, *self.model.declared])
                raise row.error(
                    f"{quoted(name)} is neither in the model nor in the parameter table.{hint}", column
                )
        return ex.substitute(formula, meanings)

    def _read_observable(self, row: Row, rows: dict[str, Row]) -> Observable:
        name = row.cells["observableId"]
        if name in self.model or name in self.parameters:
            raise row.error(
                f"{quoted(name)} is already an id of the model or of a parameter.", "observableId"
            )
        local, counts = {other: symbol(other) for other in rows}, {}
        for role in _ROLES:
            names = row.parts(f"{role}Placeholders")
            if self.version == 1:
                text = row.text("observableFormula") + " " + row.text("noiseFormula")
                found = sorted({int(n) for n in re.findall(rf"\b{role}Parameter(\d{{1,6}})_{name}\b", text)})
                if found != list(range(1, len(found) + 1)):
                    raise row.error(
                        f"the placeholders {role}Parameter1_{name}, ... must be numbered from 1, with no gap."
                    )
                names = [f"{role}Parameter{n}_{name}" for n in found]
            for i, placeholder in enumerate(names):
                if self.version == 2 and (placeholder in local or placeholder in self.parameters):
                    raise row.error(f"the placeholder {quoted(placeholder)} is already an id.")
                local[placeholder] = ex.parameter(slot(role, i))
            counts[role] = len(names)
        if self.version == 1:
            scale = row.choice("observableTransformation", _BASES, "lin")
            family = row.choice("noiseDistribution", ("normal", "laplace"), "normal")
        else:
            scale, _, family = row.choice("noiseDistribution", _V2_NOISE, "normal").rpartition("-")
        formula, noise = (self._formula(row, f"{role}Formula", local=local) for role in _ROLES)
        if noise.op == "number" and not 0 < noise.value < math.inf:
            raise row.error("the size of the noise must be positive.", "noiseFormula")
        return Observable(formula, noise, counts, family == "laplace", _BASES[scale or "lin"])

    def _expand_observables(self, rows: dict[str, Row]) -> None:
        """Replace the ids of observables in each other's formulas."""
        formulas = {symbol(name): x.formula for name, x in self.observables.items()}
        for name, x in self.observables.items():
            others = {key: value for key, value in formulas.items() if key is not symbol(name)}
            for other in ex.leaves([x.formula, x.noise], "symbol"):
                if symbol(other) in others and any(self.observables[other].placeholders.values()):
                    raise rows[name].error(f"it uses the observable {quoted(other)}, which has placeholders.")
            try:
                formula, noise = ex.Resolver(formulas.get)(x.formula), ex.Resolver(others.get)(x.noise)
            except ex.CircularError as error:
                raise rows[name].error(str(error)) from None
            self.observables[name] = x._replace(
                formula=formula,
                noise=ex.substitute(noise, {formula: symbol(name)}) if formula.op != "number" else noise,
            )

    def _change(self, row: Row, name: str, name_column: str, value_column: str) -> tuple[str, Node | None]:
        target = self._target(row, name, name_column)
        if name in self.parameters or target in self.given:
            raise row.error(f"{quoted(name)} is set both here and in the parameter table.", name_column)
        if target not in self.model:
            formulas = [formula for x in self.observables.values() for formula in (x.formula, x.noise)]
            if name not in ex.leaves(formulas, "symbol"):
                hint = suggestion(name, self.model.declared)
                raise row.error(f"{quoted(name)} is not a quantity of the model.{hint}", name_column)
            self.model.declared[name] = None
        return target, self._formula(row, value_column) if row.text(value_column) else None

    def _read_v1_conditions(self) -> dict[str, dict[str, Node]]:
        conditions: dict[str, dict[str, Node]] = {}
        for name, row in by_id(self.files.tables["condition"], "conditionId").items():
            conditions[name] = {}
            for column in filter(self._targets.__contains__, row.cells):
                target, value = self._change(row, column, column, column)
                if value:
                    _set_once(conditions[name], target, value, row)
        return conditions

    def _read_v2_conditions(self) -> dict[str, dict[str, Node]]:
        conditions: dict[str, dict[str, Node]] = {}
        for row in self.files.tables["condition"]:
            changes = conditions.setdefault(row.identifier("conditionId"), {})
            target, value = self._change(row, row.identifier("targetId"), "targetId", "targetValue")
            if value is None or target in changes:
                raise row.error(f"the condition needs exactly one value for {quoted(target)}.")
            changes[target] = value
        return conditions

    def _read_experiments(self) -> dict[str, list[Period]]:
        periods: dict[str, dict[float, dict[str, Node]]] = {}
        for row in self.files.tables["experiment"]:
            if (time := row.number("time")) == math.inf:
                raise row.error("a period cannot start at infinity.", "time")
            changes = periods.setdefault(row.identifier("experimentId"), {}).setdefault(time, {})
            added = (
                self._conditions[row.known("conditionId", self._conditions, "condition")]
                if row.text("conditionId")
                else {}
            )
            for target in changes.keys() & added.keys():
                raise row.error(f"two conditions set {quoted(target)} at the same time.")
            changes |= added
        for row in self.files.tables["experiment"]:
            times = periods[row.cells["experimentId"]]
            first = times[min(times)]
            for name in first.keys() & ex.leaves(first.values(), "symbol"):
                raise row.error(
                    f"the first period both sets and reads {quoted(name)}, so its value may be the old or "
                    "the new one. Use a number, or an id of the parameter table."
                )
        for times in periods.values():
            if max(times) == -math.inf:
                times[0.0] = {}
        experiments = {
            name: [Period(time, times[time]) for time in sorted(times)] for name, times in periods.items()
        }
        return experiments | {"": [Period(0.0, {})]}

    def _experiment_of(self, row: Row) -> str:
        if self.version == 2:
            return row.text("experimentId") and row.known("experimentId", self.experiments, "experiment")
        name = row.known("simulationConditionId", self._conditions, "condition")
        periods = [Period(0.0, self._conditions[name])]
        if row.text("preequilibrationConditionId"):
            before = row.known("preequilibrationConditionId", self._conditions, "condition")
            name, periods = f"{before}:{name}", [Period(-math.inf, self._conditions[before]), *periods]
        self.experiments[name] = periods
        return name

    def _read_measurement(self, row: Row) -> Measurement:
        name, experiment = row.known("observableId", self.observables, "observable"), self._experiment_of(row)
        observable, time, value = self.observables[name], row.number("time"), row.number("measurement")
        start = next(period.start for period in self.experiments[experiment] if period.start > -math.inf)
        if time < start:
            raise row.error(f"{time:g} is before the experiment starts, at {start:g}.", "time")
        if math.isinf(value) or (observable.base and value <= 0):
            raise row.error(
                f"it must be finite, and positive for noise in the logarithm; it is {value:g}.", "measurement"
            )
        overrides: dict[str, Node] = {}
        for role, count in observable.placeholders.items():
            column = f"{role}Parameters"
            parts = row.parts(column)
            if len(parts) != count:
                raise row.error(
                    f"{quoted(name)} has {count} placeholders for this, but the cell has {len(parts)}.",
                    column,
                )
            overrides |= {slot(role, i): self._formula(row, column, part) for i, part in enumerate(parts)}
        noise = overrides.get(observable.noise.value) if observable.noise.op == "parameter" else None
        if noise and noise.op == "number" and not 0 < noise.value < math.inf:
            raise row.error("the size of the noise must be positive.", "noiseParameters")
        return Measurement(experiment, name, time, value, overrides)
