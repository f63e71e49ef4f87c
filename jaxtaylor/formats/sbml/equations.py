"""The meaning of an SBML model: its state, where that starts, how it changes, and what follows from it.

A species is held as formulas read it, except that a concentration in a compartment of changing size is
held as an amount, unless a rule governs it. So is one that a fast reaction changes.
"""

import warnings
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import ArrayLike

from jaxtaylor.calls.solve import solve
from jaxtaylor.calls.steady_state import find_rest
from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import ONE, TIME, ZERO, Node, apply, entry, symbol
from jaxtaylor.formats.formulas.operations import COMPARISONS
from jaxtaylor.formats.formulas.programs import Program, Values, is_long, multiply, stacked
from jaxtaylor.formats.sbml.algebraic import solve_algebraic_rules
from jaxtaylor.formats.sbml.description import Description
from jaxtaylor.formats.sbml.fast import FastReactions
from jaxtaylor.formats.text import FormatError, quoted

# Fast reactions are followed to this power of epsilon. The DAE's own iteration does the rest.
FAST_EXPONENT = 0.6


class Equations:
    """A model's formulas, written in terms of the state, the time and named parameters.

    Args:
        model: What the file says.
        given: Formulas that replace the initial values of some quantities.
        start: The time at which initial values hold.
        jumping: Further quantities that change at some times, and so belong to the state.
        later: The values of some constants during the solve, where they differ from those at its start.
            In these a constant's own symbol stands for its initial value.
        free: The parameters that will be fitted, if that is known.
    """

    def __init__(
        self,
        model: Description,
        given: Mapping[str, Node],
        start: Node = ZERO,
        jumping: Collection[str] = (),
        later: Mapping[str, Node] | None = None,
        free: Collection[str] | None = None,
    ) -> None:
        model, self._residuals = solve_algebraic_rules(model)
        self.model, self._given, self._start, self._later = model, given, start, later or {}
        self._free, self.fast = free, FastReactions(model)
        for name in self.fast.constants & {*given, *jumping}:
            raise FormatError(f"{model.path}: {quoted(name)} cannot be set: it is part of a fast reaction.")
        assigned = {*jumping, *(name for event in model.events for name in event.assignments)}
        moving = {*model.changes, *model.rate_rules, *self._residuals}
        self.states = [name for name in model.declared if name in moving or name in assigned]
        self.places = {name: i for i, name in enumerate(self.states)}
        self.flowing = {self.places[name] for name in moving}
        self.initial = ex.Resolver(self._define_initial)
        self.current = ex.Resolver(self._define_current)
        self._known: dict[Node, Node] = {}

    # What each symbol stands for

    def _rule(self, node: Node) -> Node | None:
        """The definitions that hold at all times."""
        if node.op == "rate":
            return self._rate_of(node.args[0])
        name = node.value if node.op == "symbol" else None
        return self.model.assignment_rules.get(name) or self.model.reactions.get(name)  # type: ignore[arg-type]

    def _define_initial(self, node: Node) -> Node | None:
        if node is TIME:
            return self._start
        if (rule := self._rule(node)) or node.op != "symbol":
            return rule
        model, name = self.model, node.value
        value = self._given.get(name) or model.initial_assignments.get(name) or model.declared[name]
        if value is None and name in model.compartments:
            warnings.warn(
                f"{model.path}: the compartment {quoted(name)} has no size, so it is taken as 1.",
                stacklevel=2,
            )
            return ONE
        if value is None and name not in self._residuals:
            raise FormatError(
                f"{model.path}: {quoted(name)} has no value. Give it one in the file, or by its id."
            )
        return value or ONE

    def _define_current(self, node: Node) -> Node | None:
        if (rule := self._rule(node)) or node.op != "symbol":
            return rule
        name = node.value
        held = entry("y", self.places[name]) if name in self.places else None
        if not held and name in self._later:
            return ex.substitute(self._later[name], {node: self.initial(node)})
        if self.is_held_as_amount(name):
            size = self.model.species[name].size
            return apply("div", held or self.initial(apply("mul", node, size)), size)
        return held or self.initial(node)

    def is_held_as_amount(self, name: str) -> bool:
        """Whether the state holds the amount of a species that formulas read as a concentration."""
        species = self.model.species.get(name)
        if species is None or species.is_amount or name in self.model.rate_rules or name in self._residuals:
            return False
        return name in self.fast.totals or self._changes(species.size)

    def _changes(self, size: Node) -> bool:
        if size not in self._known:
            self._known[size] = ex.Resolver(lambda node: None if node.op == "rate" else self._rule(node))(
                size
            )
        expanded = self._known[size]
        names = ex.leaves([expanded], "symbol")
        return expanded.varies or any(name in self.places for name in names)

    def _amount_rate(self, name: str) -> Node:
        terms = [
            apply("mul", count, symbol(reaction)) for reaction, count in self.model.changes.get(name, [])
        ]
        return apply("mul", self.model.species[name].conversion, apply("add", *terms)) if terms else ZERO

    def _rate_of(self, target: Node) -> Node:
        model, name = self.model, target.value
        if target.op != "symbol" or self._rule(target) or name in {*self._residuals, *self.fast.totals}:
            if target.op == "symbol" and not self._changes(target):
                return ZERO
            raise FormatError(
                f"{model.path}: rateOf is not supported for a formula, nor for what an assignment rule, "
                "an algebraic rule or a fast reaction sets."
            )
        if name in model.rate_rules or name not in model.species:
            return model.rate_rules.get(name, ZERO)
        size, is_amount, _ = model.species[name]
        if is_amount:
            return self._amount_rate(name)
        dilution = apply("mul", target, apply("rate", size)) if self._changes(size) else ZERO
        return apply("div", ex.subtract(self._amount_rate(name), dilution), size)

    def quantity(self, name: str, as_amount: bool | None = None) -> Node:
        """A quantity during the solve. A species is given as formulas read it, unless `as_amount` says."""
        species = self.model.species.get(name)
        if species is None or as_amount in (None, species.is_amount):
            return self.current(symbol(name))
        return self.current(apply("mul" if as_amount else "div", symbol(name), species.size))

    def held(self, name: str, value: Node) -> Node:
        """What the state holds for a quantity that has this value."""
        return apply("mul", value, self.model.species[name].size) if self.is_held_as_amount(name) else value

    def after_assigning(self, assigned: dict[str, Node]) -> dict[int, Node]:
        """The entries that an event changes. A new size of a compartment keeps the amounts in it."""
        new = {self.places[name]: self.current(self.held(name, x)) for name, x in assigned.items()}
        moved = {entry("y", place): value for place, value in new.items()}
        for name, species in self.model.species.items():
            if name in self.model.rate_rules and not species.is_amount:
                size, place = self.current(species.size), self.places[name]
                if (new_size := ex.substitute(size, moved)) is not size:
                    new[place] = apply("div", apply("mul", new.get(place, entry("y", place)), size), new_size)
        return new

    # The initial value problem

    @property
    def size(self) -> int:
        """Of the state. A model in which nothing changes still needs something to solve."""
        return max(len(self.states) + self.model.queue_size, 1)

    @cached_property
    def _initial_state(self) -> list[Node]:
        if self._residuals:
            self._refuse_unsolved_start()
        values = [self.initial(self.held(name, symbol(name))) for name in self.states]
        return ex.guarded(values) + [ZERO] * (self.size - len(values))

    def _refuse_unsolved_start(self) -> None:
        """The solver finds the unknowns of a DAE only after the other initial values are fixed."""
        model = self.model
        sizes = [
            x.size for name, x in model.species.items() if name not in self._residuals and not x.is_amount
        ]
        expand = ex.Resolver(self._rule)
        read = ex.leaves(map(expand, [*model.initial_assignments.values(), *sizes]), "symbol")
        if self._residuals.keys() & set(read):
            raise FormatError(
                f"{model.path}: a nonlinear algebraic rule is not supported where an initial assignment "
                "or the size of a compartment depends on it."
            )

    def y0(self, p: Values) -> Array:
        return stacked(self._initial_state, p)

    @cached_property
    def mass(self) -> np.ndarray | None:
        """A diagonal, or a matrix if there are fast reactions."""
        if not self._residuals and not self.fast.totals:
            return None
        if not self.fast.totals:
            return self._diagonal
        matrix = np.diag(self._diagonal)
        for name, total in self.fast.totals.items():
            matrix[self.places[name]] = 0
            matrix[self.places[name], [self.places[other] for other in total]] = list(total.values())
        return matrix

    @property
    def _diagonal(self) -> np.ndarray:
        return 1.0 - np.isin(np.arange(self.size), [self.places[name] for name in self._residuals])

    def consistent(self, t: ArrayLike, y: Array, p: Values) -> Array:
        """The state with its algebraic equations solved. Fast reactions run to the rest that they reach."""
        if self.mass is None:
            return y
        if self.fast.totals:
            args, mass = self._fast_slopes.coefficients(p), self._diagonal if self._residuals else None
            options: Any = {
                "mass": mass,
                "dtype": y.dtype,
                "rtol": float(jnp.finfo(y.dtype).eps) ** FAST_EXPONENT,
            }
            rest = find_rest(
                lambda _, y, c: self._fast_slopes(c, t, y), y, args, 0.0, ignores_absent=True, **options
            ).result
            return jnp.where(rest.success, rest.y_end, jnp.nan)
        ts, coefficients = jnp.reshape(t, 1), self.slopes.coefficients(p)
        sol = solve(lambda t, y, c: self.slopes(c, t, y), y, ts, coefficients, mass=self.mass, dtype=y.dtype)
        return sol.ys[0]

    def _terms(self, name: str, fast: bool = False) -> list[tuple[Node, float]]:
        """What the slow reactions, or the fast ones, add to the amount of a species."""
        terms = []
        for reaction, count in self.model.changes.get(name, []):
            if (reaction in self.model.fast) == fast:
                rate, count = self.current(symbol(reaction)), self.current(count)
                terms.append((rate, count.value) if count.op == "number" else (apply("mul", count, rate), 1))
        return terms

    def _row(self, name: str, only_fast: bool) -> tuple[list[tuple[Node, float]], Node]:
        """The terms of an entry of f, and a factor on them all."""
        if only_fast and name not in self.fast.totals and name not in self._residuals:
            return [], ONE
        if formula := self._residuals.get(name) or self.model.rate_rules.get(name):
            return [(self.current(formula), 1.0)], ONE
        if name not in self.model.changes:
            return [], ONE
        if not only_fast and (total := self.fast.totals.get(name)):
            return [
                (apply("mul", self.current(self.model.species[other].conversion), rate), weight * count)
                for other, weight in total.items()
                for rate, count in self._terms(other)
            ], ONE
        size, is_amount, conversion = self.model.species[name]
        scale = self.current(
            apply("div", conversion, ONE if is_amount or self.is_held_as_amount(name) else size)
        )
        terms = self._terms(name, fast=name in self.fast.totals)
        return (
            ([(apply("mul", scale, x), count) for x, count in terms], ONE) if scale.varies else (terms, scale)
        )

    def _slopes(self, only_fast: bool) -> "Slopes":
        rows = [self._row(name, only_fast) for name in self.states]
        rows += [([], ONE)] * (self.size - len(self.states))
        return Slopes([terms for terms, _ in rows], [scale for _, scale in rows], self._free)

    @cached_property
    def slopes(self) -> "Slopes":
        return self._slopes(False)

    @cached_property
    def _fast_slopes(self) -> "Slopes":
        return self._slopes(True)

    @cached_property
    def switch_times(self) -> list[Node]:
        """The fixed times at which f switches. As stops they spare the search, and fixed steps need them."""
        tests = (node for node in ex.in_order(self.slopes.rates) if node.op in COMPARISONS and node.varies)
        lines = filter(None, (ex.as_line(ex.subtract(*test.args), TIME) for test in tests))
        times = (
            apply("div", offset, apply("neg", slope))
            for slope, offset in lines
            if slope.op == "number" and abs(slope.value) > 0 and not offset.varies
        )
        return ex.guarded(list(dict.fromkeys(times)))

    def check(self) -> None:
        """Raise now what would otherwise surface in the first solve."""
        _ = self._initial_state, self.slopes


class Slopes:
    """y' = scales × (stoichiometry @ rates). Each rate is computed once, so that it cancels exactly."""

    def __init__(
        self, rows: list[list[tuple[Node, float]]], scales: list[Node], free: Collection[str] | None
    ) -> None:
        self.rates = list(dict.fromkeys(rate for row in rows for rate, _ in row))
        self._stoichiometry: Any = None
        if not is_long(self.rates):
            sums = [apply("add", *(_times(count, rate) for rate, count in row)) for row in rows]
            self._program = Program([apply("mul", *pair) for pair in zip(scales, sums, strict=True)])
            return
        self.rates = [self.rates[i] for i in Program(self.rates).order()]
        columns = {rate: j for j, rate in enumerate(self.rates)}
        i, j, counts = zip(
            *((i, columns[rate], n) for i, row in enumerate(rows) for rate, n in row), strict=True
        )
        self._stoichiometry = scipy.sparse.coo_array((counts, (i, j)), (len(rows), len(columns)))
        self._program = Program(self.rates, free=free)
        self._scales = ex.guarded(scales)

    def coefficients(self, p: Values) -> list[Any]:
        if self._stoichiometry is None:
            return self._program.coefficients(p)
        return [stacked(self._scales, p), *self._program.coefficients(p)]

    def __call__(self, coefficients: list[Any], t: Any, y: Array) -> Array:
        vectors = {"t": [t], "y": y}
        if self._stoichiometry is None:
            return self._program(coefficients, vectors)
        return coefficients[0] * multiply(self._stoichiometry, self._program(coefficients[1:], vectors))


def _times(count: float, rate: Node) -> Node:
    return apply("neg", rate) if count == -1 else apply("mul", ex.number(count), rate)
