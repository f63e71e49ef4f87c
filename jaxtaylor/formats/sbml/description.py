"""What an SBML file says, as plain data: its quantities, and the formulas that govern them."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import NAN, ONE, TIME, ZERO, Node, apply, number, symbol
from jaxtaylor.formats.formulas.mathml import MathReader
from jaxtaylor.formats.text import FormatError, quoted, suggestion

# The executions of one event that may wait at a time. Each takes entries of the state, and so time.
MAX_PENDING = 16


class Species(NamedTuple):
    size: Node  # of its compartment; one if that has no dimensions
    is_amount: bool  # whether formulas read it as an amount, or else as a concentration
    conversion: Node


class EventRule(NamedTuple):
    name: str
    trigger: Node
    true_at_first: bool  # the trigger's value just before the start
    persistent: bool
    values_from_trigger_time: bool
    delay: Node | None
    priority: Node | None
    assignments: dict[str, Node]
    capacity: int  # how many of its executions may wait for their delays


@dataclass
class Description:
    path: Path
    max_pending: int = MAX_PENDING
    # Each quantity's value as declared, as formulas read it; None if the file gives none.
    declared: dict[str, Node | None] = field(default_factory=dict)
    species: dict[str, Species] = field(default_factory=dict)
    compartments: set[str] = field(default_factory=set)
    reactions: dict[str, Node] = field(default_factory=dict)
    # For each species that reactions change: pairs of a reaction and its signed stoichiometry.
    changes: dict[str, list[tuple[str, Node]]] = field(default_factory=dict)
    initial_assignments: dict[str, Node] = field(default_factory=dict)
    assignment_rules: dict[str, Node] = field(default_factory=dict)
    rate_rules: dict[str, Node] = field(default_factory=dict)
    algebraic_rules: list[Node] = field(default_factory=list)
    events: list[EventRule] = field(default_factory=list)
    constraints: list[Node] = field(default_factory=list)
    fast: list[str] = field(default_factory=list)
    constant: set[str] = field(default_factory=set)

    @property
    def queue_size(self) -> int:
        """For each execution that may wait: whether it does, its time, and the values that it keeps."""
        return sum(x.capacity * (2 + len(x.assignments) * x.values_from_trigger_time) for x in self.events)

    def __contains__(self, name: object) -> bool:
        return name in self.declared or name in self.reactions


def describe(document: Any, path: Path, max_pending: int = MAX_PENDING) -> Description:
    return _Reader(document.getModel(), Description(path, max_pending)).description


class _Reader:
    def __init__(self, model: Any, description: Description) -> None:
        self._model, self._math = model, MathReader(model)
        self.description = description
        self._formulas: list[tuple[Any, Node]] = []
        self._read_quantities()
        for reaction in model.getListOfReactions():
            self._read_reaction(reaction)
        self._read_rules()
        for event in model.getListOfEvents():
            self._read_event(event)
        description.constraints = list(filter(None, map(self._formula, model.getListOfConstraints())))
        self._check_symbols()

    def _error(self, element: Any, cause: str) -> FormatError:
        name = f" {quoted(element.getId())}" if element.getId() else ""
        line = f", line {element.getLine()}" if element.getLine() else ""
        return FormatError(f"{self.description.path}{line}, {element.getElementName()}{name}: {cause}")

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.description.path}: {message}", stacklevel=2)

    def _formula(self, element: Any, local: dict[Node, Node] | None = None) -> Node | None:
        """The math of an element. Level 3 lets it be absent, and the element then has no effect."""
        if element is None or not element.isSetMath():
            return None
        try:
            formula = self._math(element.getMath())
        except ValueError as error:
            raise self._error(element, str(error)) from None
        formula = ex.substitute(formula, local) if local else formula
        self._formulas.append((element, formula))
        return formula

    def _declare(self, element: Any, value: Node | None, constant: bool, name: str | None = None) -> str:
        name = name or element.getId()
        if name in self.description:
            raise self._error(element, "this id is used twice.")
        self.description.declared[name] = value
        if constant:
            self.description.constant.add(name)
        return name

    def _read_quantities(self) -> None:
        model, found = self._model, self.description
        for x in model.getListOfCompartments():
            found.compartments.add(
                self._declare(x, number(x.getSize()) if x.isSetSize() else None, x.getConstant())
            )
        for x in model.getListOfParameters():
            self._declare(x, number(x.getValue()) if x.isSetValue() else None, x.getConstant())
        for x in model.getListOfSpecies():
            compartment = model.getCompartment(x.getCompartment())
            if compartment is None:
                raise self._error(x, f"its compartment {quoted(x.getCompartment())} is not defined.")
            name = compartment.getId()
            has_size = compartment.isSetSize() or model.getRule(name) or model.getInitialAssignment(name)
            is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not has_size
            size = ONE if is_point else symbol(name)
            is_amount = x.getHasOnlySubstanceUnits() or is_point
            value = None
            if x.isSetInitialAmount():
                value = apply("div", number(x.getInitialAmount()), ONE if is_amount else size)
            elif x.isSetInitialConcentration():
                value = apply("mul", number(x.getInitialConcentration()), size if is_amount else ONE)
            factor = x.getConversionFactor() or model.getConversionFactor()
            conversion = symbol(factor) if factor else ONE
            self._formulas.append((x, conversion))
            found.species[self._declare(x, value, x.getConstant())] = Species(size, is_amount, conversion)

    def _read_reaction(self, reaction: Any) -> None:
        found, name, law = self.description, reaction.getId(), reaction.getKineticLaw()
        if name in found:
            raise self._error(reaction, "this id is used twice.")
        local = {}
        for x in map(law.getParameter, range(law.getNumParameters())) if law is not None else ():
            value = number(x.getValue()) if x.isSetValue() else None
            local[symbol(x.getId())] = symbol(self._declare(x, value, True, f"{name}.{x.getId()}"))
        rate = self._formula(law, local)
        found.reactions[name] = rate or NAN
        # One that never runs has no equilibrium to fix its species.
        is_idle = rate is None or rate is ZERO or (rate.op == "mul" and ZERO in rate.args)
        if reaction.isSetFast() and reaction.getFast() and not is_idle:
            found.fast.append(name)
        for sign, references in ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())):
            for reference in references:
                species = self._model.getSpecies(reference.getSpecies())
                if species is None:
                    raise self._error(
                        reaction, f"the species {quoted(reference.getSpecies())} is not defined."
                    )
                stoichiometry = apply("mul", number(sign), self._stoichiometry(reference))
                if species.getBoundaryCondition():
                    continue
                if species.getConstant():
                    raise self._error(reaction, f"it changes {quoted(species.getId())}, which is constant.")
                if rate is None:
                    raise self._error(reaction, "it has no kinetic law, so its rate is undefined.")
                found.changes.setdefault(species.getId(), []).append((name, stoichiometry))

    def _stoichiometry(self, reference: Any) -> Node:
        if reference.getLevel() < 3:
            fixed = number(reference.getStoichiometry() / reference.getDenominator())
            value = self._formula(reference.getStoichiometryMath()) or fixed
            if reference.isSetId():
                self.description.assignment_rules[self._declare(reference, None, False)] = value
            return value
        given = number(reference.getStoichiometry()) if reference.isSetStoichiometry() else None
        if reference.isSetId():
            return symbol(self._declare(reference, given, reference.getConstant()))
        if given is None:
            self._warn(
                f"{quoted(reference.getSpecies())} has no stoichiometry in a reaction, so it is taken as 1."
            )
        return given or ONE

    def _target(self, element: Any, name: str, taken: list[Any]) -> str:
        if name not in self.description.declared:
            raise self._error(element, f"it sets {quoted(name)}, which is not a quantity of the model.")
        if any(name in names for names in taken):
            raise self._error(
                element, f"{quoted(name)} is already set by a rule, a reaction or an assignment."
            )
        return name

    def _read_rules(self) -> None:
        found = self.description
        for rule in self._model.getListOfRules():
            if (formula := self._formula(rule)) is None:
                continue
            if rule.isAlgebraic():
                found.algebraic_rules.append(formula)
            else:
                name = self._target(
                    rule, rule.getVariable(), [found.assignment_rules, found.rate_rules, found.changes]
                )
                (found.rate_rules if rule.isRate() else found.assignment_rules)[name] = formula
        for x in self._model.getListOfInitialAssignments():
            if (formula := self._formula(x)) is not None:
                name = self._target(x, x.getSymbol(), [found.assignment_rules, found.initial_assignments])
                found.initial_assignments[name] = formula

    def _read_event(self, event: Any) -> None:
        trigger = event.getTrigger()
        if (condition := self._formula(trigger)) is None:
            return
        delay = self._formula(event.getDelay())
        if delay and delay.op == "number" and not delay.value >= 0:
            raise self._error(event, f"its delay is {delay.value:g}, and must not be negative.")
        delay = None if delay is ZERO else delay
        assignments: dict[str, Node] = {}
        for x in event.getListOfEventAssignments():
            if (formula := self._formula(x)) is not None:
                assignments[
                    self._target(x, x.getVariable(), [self.description.assignment_rules, assignments])
                ] = formula
        old = event.getLevel() < 3
        rule = EventRule(
            name=event.getId(),
            trigger=condition,
            true_at_first=old or trigger.getInitialValue(),
            persistent=old or trigger.getPersistent(),
            values_from_trigger_time=event.getUseValuesFromTriggerTime(),
            delay=delay,
            priority=self._formula(event.getPriority()),
            assignments=assignments,
            capacity=0 if not delay else 1 if self._turns_once(condition) else self.description.max_pending,
        )
        if assignments:
            self.description.events.append(rule)

    def _turns_once(self, trigger: Node) -> bool:
        line = ex.as_line(ex.subtract(*trigger.args), TIME) if trigger.op in ("gt", "ge") else None
        is_fixed = set(ex.leaves([trigger], "symbol")) <= self.description.constant
        return line is not None and is_fixed

    def _check_symbols(self) -> None:
        found = self.description
        for name in ex.leaves((formula for _, formula in self._formulas), "symbol"):
            if name not in found:
                element = next(x for x, formula in self._formulas if name in ex.leaves([formula], "symbol"))
                raise self._error(
                    element, f"{quoted(name)} is not defined.{suggestion(name, found.declared)}"
                )
