"""The experiments of a PEtab problem as one set of functions, which differ only through constants."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import ONE, Node, apply, entry, symbol
from jaxtaylor.formats.formulas.programs import Program, Values, stacked
from jaxtaylor.formats.petab.problem import Period, Problem
from jaxtaylor.formats.sbml.equations import Equations
from jaxtaylor.formats.sbml.events import Events
from jaxtaylor.formats.sbml.triggers import EQUAL
from jaxtaylor.formats.text import FormatError, quoted

# Names of constants. No id of a file has a space in it.
START, FIRST, PERIODS = "start time", "the first time", "period times"
SETTLING, RUNNING = 0, 1


class Cases:
    """A formula that differs from case to case, as one formula that reads two constants."""

    def __init__(self, name: str, formulas: Mapping[Any, Node]) -> None:
        self._formulas, self._number, self._choice = formulas, name, f"{name} choice"
        distinct = list(dict.fromkeys(formulas.values()))
        self.options = [formula for formula in distinct if formula.op != "number"]
        self._places = {formula: i for i, formula in enumerate(self.options)}
        if len(self.options) < len(distinct):
            self.options.append(
                ex.parameter(name)
                if len(distinct) - len(self.options) > 1
                else next(x for x in distinct if x.op == "number")
            )
        choice = ex.parameter(self._choice)
        self.formula = self.options[-1]
        for i, option in reversed(list(enumerate(self.options[:-1]))):
            self.formula = apply("select", apply("eq", choice, ex.number(i)), option, self.formula)

    def constants(self, case: Hashable) -> dict[str, Any]:
        formula, found = self._formulas[case], {}
        if self.options[-1] is ex.parameter(self._number):
            found[self._number] = formula.value if formula.op == "number" else 1.0
        if len(self.options) > 1:
            found[self._choice] = self._places.get(formula, len(self.options) - 1)
        return found

    def index(self, p: Values) -> Any:
        return p.get(self._choice, 0)


class Design:
    """The model under the problem's conditions.

    A quantity that keeps one value through each solve stays a constant. One that changes on the way, or
    to a value that depends on the state, becomes part of the state.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._model, self._experiments = problem, problem.model, problem.experiments
        self._settles = any(map(settles, self._experiments.values()))
        self._cases: list[Cases] = []
        self._periods = max(len(periods) - settles(periods) for periods in self._experiments.values())
        every = [period for periods in self._experiments.values() for period in periods]
        targets = list(dict.fromkeys(name for period in every for name in period.changes))
        # Pre-equilibration begins at time zero, and so do the initial assignments before it.
        starts = {
            (e, phase): ex.number(0 if phase == SETTLING and settles(x) else _running(x)[0].start)
            for e, x in self._experiments.items()
            for phase in (SETTLING, RUNNING)
        }
        self._start = self._add(START, starts)
        first = self._add(FIRST, {(e, phase): starts[e, SETTLING] for e, phase in starts})

        jumping = self._jumping(targets)
        given = problem.given | {
            name: self._add(f"first {name}", self._first_values(name)) for name in targets
        }
        later = {
            name: self._add(f"later {name}", self._later_values(name))
            for name in targets
            if problem.version == 2 and self._settles and name not in jumping
        }
        free = {name for name, x in problem.parameters.items() if not x.fixed}
        self.equations = Equations(self._model, given, first, jumping, later, free)
        for name in self.equations.model.assignment_rules.keys() & given.keys():
            raise FormatError(
                f"{problem.files.path}: {quoted(name)} cannot be set: an algebraic rule gives its value."
            )
        self.equations.check()
        self._events = Events(self.equations)
        self.events = self._events.for_solver(lambda p: (self._events, p))
        self._plan_changes([name for name in targets if name in self.equations.places])
        self.acts_at_stops = self._periods > 1
        self.has_stops = self.acts_at_stops or bool(self.equations.switch_times)

    def _add(self, name: str, formulas: Mapping[Any, Node]) -> Node:
        self._cases.append(Cases(name, formulas))
        return self._cases[-1].formula

    def _jumping(self, targets: list[str]) -> set[str]:
        model, found = self._model, set[str]()
        for periods in self._experiments.values():
            for period in _running(periods)[1:]:
                found |= period.changes.keys()
            if settles(periods) and self._problem.version == 2:
                changes = periods[1].changes.items()
                found |= {name for name, x in changes if x.varies or ex.leaves([x], "symbol")}
        if self._settles:
            # A species carries its value over from settling, and a trigger must see a constant change.
            found |= {name for name in targets if model.events or name in model.rate_rules}
            found |= {name for name in model.species if name in targets or name in model.initial_assignments}
        # A concentration that nothing else changes is kept too when a condition resizes its compartment.
        resized = {symbol(name) for name in found & model.compartments}
        found |= {name for name, x in model.species.items() if x.size in resized and not x.is_amount}
        return found - model.assignment_rules.keys()

    def _own_value(self, name: str, experiment: str) -> Node:
        value = self._model.initial_assignments.get(name) or self._model.declared[name]
        if value is None and name not in self._model.compartments:
            cause = f"{quoted(name)} has no value in the model, nor at the start of {quoted(experiment)}."
            raise FormatError(f"{self._problem.files.path}: {cause}")
        return value or ONE

    def _first_values(self, name: str) -> dict[Hashable, Node]:
        """In PEtab 1 the constants start afresh after settling, with their initial assignments."""
        values: dict[Hashable, Node] = {}
        for e, periods in self._experiments.items():
            afresh = self._problem.version == 1 and not self._carries_over(name)
            for phase, period in ((SETTLING, periods[0]), (RUNNING, periods[-1] if afresh else periods[0])):
                values[e, phase] = period.changes.get(name) or self._own_value(name, e)
        return values

    def _carries_over(self, name: str) -> bool:
        model = self._model
        return (
            name in model.species
            or name in model.rate_rules
            or any(name in x.assignments for x in model.events)
        )

    def _later_values(self, name: str) -> dict[Hashable, Node]:
        """The symbol itself stands for its initial value."""
        return {
            (e, phase): periods[1].changes.get(name, symbol(name))
            if phase == RUNNING and settles(periods)
            else symbol(name)
            for e, periods in self._experiments.items()
            for phase in (SETTLING, RUNNING)
        }

    def _plan_changes(self, names: list[str]) -> None:
        """One formula for each state that the start of a period may change. Period 0 follows the settling."""
        equations, model = self.equations, self.equations.model

        def value(name: str, e: str, j: int) -> Node:
            periods = self._experiments[e]
            if j >= len(_running(periods)) or (j == 0 and not settles(periods)):
                return symbol(name)
            is_reset = self._problem.version == 1 and not self._carries_over(name)
            return _running(periods)[j].changes.get(name) or (
                self._own_value(name, e) if is_reset else symbol(name)
            )

        keys = [(e, j) for e in self._experiments for j in range(self._periods)]
        self._changes = [Cases(f"new {name}", {key: value(name, *key) for key in keys}) for name in names]
        new = {
            name: equations.current(cases.formula) for name, cases in zip(names, self._changes, strict=True)
        }
        new = {
            name: formula for name, formula in new.items() if formula is not equations.current(symbol(name))
        }
        moved = {entry("y", equations.places[name]): formula for name, formula in new.items()}
        # Unlike an event, a condition that resizes a compartment keeps the concentrations in it.
        for name in filter(equations.is_held_as_amount, equations.states):
            size = equations.current(model.species[name].size)
            new_size = ex.substitute(size, moved)
            if name in new or new_size is not size:
                new[name] = apply("mul", new.get(name) or equations.current(symbol(name)), new_size)
        self._places = [equations.places[name] for name in new]
        self._new_values = Program(list(new.values()))

    def constants(self, experiment: str) -> tuple[dict[str, Any], dict[str, Any] | None]:
        """The constants of an experiment, and those that differ while it settles."""
        periods = self._experiments[experiment]
        settling, running = (
            {name: x for cases in self._cases for name, x in cases.constants((experiment, phase)).items()}
            for phase in (SETTLING, RUNNING)
        )
        for cases in self._changes:
            rows = [cases.constants((experiment, j)) for j in range(self._periods)]
            running |= {name: np.array([row[name] for row in rows]) for name in rows[0]}
        if self._periods > 1:
            times = [period.start for period in _running(periods)[1:]]
            running[PERIODS] = np.array(times + [math.inf] * (self._periods - 1 - len(times)))
        return running, settling if settles(periods) else None

    # The functions of the study

    def derive(self, p: Values) -> dict[str, Array]:
        return {f"coefficient {i}": x for i, x in enumerate(self.equations.slopes.coefficients(p))}

    def f(self, t: Any, y: Array, p: Values) -> Array:
        count = sum(name.startswith("coefficient ") for name in p)
        return self.equations.slopes([p[f"coefficient {i}"] for i in range(count)], t, y)

    def t0(self, p: Values) -> Any:
        return p.get(START, self._start.value)

    def y0(self, p: Values) -> Array:
        return self._events.begin(self.t0(p), self.equations.y0(p), p)

    def stops(self, p: Values) -> Array:
        starts = jnp.asarray(p.get(PERIODS, np.zeros(0)))
        if self._model.events:  # a period's changes come before any event at its time
            sizes = 2 * abs(jnp.where(jnp.isfinite(starts), starts, 0)) + abs(self.t0(p))
            starts -= EQUAL * float(jnp.finfo(starts.dtype).eps) * sizes
        switches = stacked(self.equations.switch_times, p)
        # A study takes a stop before its start for a dose that is lost.
        return jnp.concatenate([starts, jnp.where(switches < self.t0(p), jnp.inf, switches)])

    def _changed(self, j: Any, t: Any, p: Values, y: Array) -> Array:
        row = {name: jnp.asarray(x)[j] for name, x in p.items() if name.startswith("new ")}
        values = self._new_values.at({**p, **row}, t=[t], y=y)
        for place, value in zip(self._places, values, strict=True):
            y = jnp.where(np.arange(len(y)) == place, value, y)
        return y

    def after_settle(self, y: Array, p: Values) -> Array:
        t = self.t0(p)
        return self._events.across(t, y, self._changed(0, t, p, y), p)

    def at_stop(self, i: Array, t: Array, y: Array, p: Values) -> Array:
        j = jnp.minimum(i, self._periods - 2)
        return jnp.where(i == j, self._changed(j + 1, jnp.asarray(p[PERIODS])[j], p, y), y)


def settles(periods: list[Period]) -> bool:
    return periods[0].start == -math.inf


def _running(periods: list[Period]) -> list[Period]:
    return periods[settles(periods) :]
