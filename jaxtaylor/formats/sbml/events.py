"""SBML's events, carried out by the solver's stops and events.

A trigger is a logical formula over comparisons. One with a fixed time changes at a stop, and any other
at a zero that the solver locates. There the triggers before and after are compared, so no memory of them
has to travel in the state.
"""

from collections.abc import Callable
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import CLOCK, TIME, ZERO, Node, apply, entry
from jaxtaylor.formats.formulas.operations import COMPARISONS, CONNECTIVES
from jaxtaylor.formats.formulas.programs import Program, Values, evaluate, stacked
from jaxtaylor.formats.sbml.equations import Equations
from jaxtaylor.formats.text import FormatError
from jaxtaylor.model.tracing import Event

# Events that trigger each other in a circle may execute this many times at one instant.
MAX_CASCADE = 200

# A strict comparison turns true this many ulps past equality, so also when it starts there.
STRICT_ULPS = 4
# Past zero that is these powers of epsilon. Any closer, and the solver's next step would vanish.
LEAST_GAP_EXPONENT, LEAST_TIME_EXPONENT = 2, 1.5


class Jumps:
    """The stops and events of a model.

    Attributes:
        events: The solver's events that are needed besides the stops.
        clock_events: Events that stand in for the stops, in a solve that has none.
    """

    def __init__(self, equations: Equations) -> None:
        self._equations, self._rules = equations, list(equations.model.events)
        self._order_by_priority()
        triggers = [equations.current(rule.trigger) for rule in self._rules]
        wanted = _comparisons(triggers)
        self._atoms = list(wanted)
        truths = {atom: entry("truth", k) for k, atom in enumerate(self._atoms)}
        self._truths = Program([_as_comparison(atom) for atom in self._atoms])
        self._triggers = Program([ex.substitute(trigger, truths) for trigger in triggers])
        self._plan_assignments()
        self._plan_cascade([set(ex.leaves([ex.substitute(x, truths)], "entry")) for x in triggers])

        self._switches = [time for time, _, _ in _clock_tests(equations.slopes.rates)]
        tests = _clock_tests(self._atoms)
        self._at = [time for time, at, _ in tests if at]
        self._after = [time for time, _, after in tests if after]
        self.events: list[Event] = []
        self.clock_events: list[Event] = []
        flowing = {TIME.value, *(("y", i) for i in equations.flowing)}
        for k, atom in enumerate(self._atoms):
            read = set(ex.leaves([atom], "entry"))
            if read & flowing or CLOCK.value in read:
                events = [event for rises in sorted(wanted[atom]) for event in self._watch(k, rises)]
                (self.events if read & flowing else self.clock_events).extend(events)

    # Planning

    def _order_by_priority(self) -> None:
        ranked = [rule.priority for rule in self._rules if rule.priority]
        self._ranked = len(ranked) > 1
        if self._ranked:
            if any(x.op != "number" for x in ranked) or len(set(ranked)) < len(ranked):
                self._refuse_priorities()
            self._rules.sort(key=lambda rule: -rule.priority.value if rule.priority else np.inf)

    def _refuse_priorities(self) -> None:
        raise FormatError(
            f"{self._equations.model.path}: an event priority is supported only if all priorities are "
            "distinct numbers, and no event changes what another's trigger reads."
        )

    def _plan_assignments(self) -> None:
        """The values that events assign, and the entries of the state that follow from those."""
        equations, size = self._equations, max(len(self._equations.states), 1)
        values: list[Node] = []
        results: list[Node] = []
        owners: list[int] = []
        self._sources = np.tile(np.arange(size), (len(self._rules), 1))
        for e, rule in enumerate(self._rules):
            assigned = {name: entry("value", len(values) + i) for i, name in enumerate(rule.assignments)}
            values += map(equations.current, rule.assignments.values())
            owners += [e] * len(assigned)
            for place, result in self._after_assigning(assigned).items():
                self._sources[e, place] = size + len(results)
                results.append(result)
        self._values, self._results, self._owners = Program(values), Program(results), np.array(owners, int)

    def _after_assigning(self, assigned: dict[str, Node]) -> dict[int, Node]:
        """A change in the size of a compartment keeps the amounts in it, also those just assigned."""
        equations, model = self._equations, self._equations.model
        new = {
            equations.places[name]: equations.current(equations.held(name, x)) for name, x in assigned.items()
        }
        moved = {entry("y", place): value for place, value in new.items()}
        for name, species in model.species.items():
            if name in model.rate_rules and not species.is_amount:
                size, place = equations.current(species.size), equations.places[name]
                if (new_size := ex.substitute(size, moved)) is not size:
                    new[place] = apply("div", apply("mul", new.get(place, entry("y", place)), size), new_size)
        return new

    def _plan_cascade(self, reads: list[set[Any]]) -> None:
        """Which comparisons each event disturbs, and how many executions one instant can hold."""
        changed = self._sources >= self._sources.shape[1]
        places = [[i for name, i in ex.leaves([atom], "entry") if name == "y"] for atom in self._atoms]
        self._disturbs = np.array([[row[read].any() for read in places] for row in changed], bool)
        causes = {
            e: {
                other
                for other, row in enumerate(self._disturbs)
                if other != e and any(row[k] for _, k in read)
            }
            for e, read in enumerate(reads)
        }
        if self._ranked and any(causes.values()):
            self._refuse_priorities()
        runs: dict[int, int] = {}
        try:
            for e in TopologicalSorter(causes).static_order():
                runs[e] = 1 + sum(runs[cause] for cause in causes[e])
            self._executions = min(sum(runs.values()), MAX_CASCADE + len(reads))
        except CycleError:
            self._executions = MAX_CASCADE + len(reads)

    def _watch(self, k: int, rises: bool) -> list[Event]:
        """The solver's events for comparison k turning true, or false."""
        test = _as_comparison(self._atoms[k])
        # Pairs of a direction, and of the side of equality on which the change happens.
        crossings = {
            "gt": [(1, 1)] if rises else [(-1, 0)],
            "ge": [(1, 0)] if rises else [(-1, -1)],
            "eq": [(0, 0)] if rises else [(1, 1), (-1, -1)],
        }[test.op]

        def gap(side: int, t: Array, y: Array, p: Values) -> Array:
            left, right = evaluate(test.args, p, {"t": [t, t], "y": y})
            epsilon = float(jnp.finfo(y.dtype).eps)
            margin = STRICT_ULPS * epsilon * (abs(left) + abs(right)) + epsilon**LEAST_GAP_EXPONENT
            return left - right - side * margin if side else left - right

        def act(t: Array, y: Array, p: Values) -> Array:
            truths, own = self._test(t, t, y, p), np.arange(len(self._atoms)) == k
            before = self._triggered(jnp.where(own, not rises, truths), p)
            return self._cascade(t, y, p, before, jnp.where(own, rises, truths))

        return [Event(partial(gap, side), direction, act) for direction, side in crossings]

    # Running

    def _test(self, t: Any, clock: Any, y: Array, p: Values) -> Array:
        return self._truths.at(p, t=[t, clock], y=y) != 0

    def _triggered(self, truths: Array, p: Values) -> Array:
        return self._triggers.at(p, truth=truths) != 0

    def _cascade(self, t: Any, y: Array, p: Values, before: Any, truths: Array) -> Array:
        """Execute the events whose triggers have turned true, one at a time, and those that they trigger."""
        persistent = np.array([rule.persistent for rule in self._rules])
        remembers = np.array([rule.values_from_trigger_time for rule in self._rules])[self._owners]

        def execute(carry: Any, _: None) -> tuple[Any, None]:
            y, truths, before, pending, kept = carry
            now = self._triggered(truths, p)
            fresh = now & ~before
            pending = (pending | fresh) & (now | persistent)
            kept = jnp.where(fresh[self._owners] | ~remembers, self._values.at(p, t=[t, t], y=y), kept)
            chosen = pending & (jnp.arange(len(pending)) == jnp.argmax(pending))
            results = self._results.at(p, t=[t, t], y=y, value=kept).astype(y.dtype)
            for e, sources in enumerate(self._sources):
                y = jnp.where(chosen[e], _overwritten(y, results, sources), y)
            disturbed = (chosen[:, None] & self._disturbs).any(0)
            return (
                y,
                jnp.where(disturbed, self._test(t, t, y, p), truths),
                now,
                pending & ~chosen,
                kept,
            ), None

        carry = (
            y,
            truths,
            jnp.asarray(before),
            jnp.zeros(len(self._rules), bool),
            jnp.zeros(len(self._owners)),
        )
        if self._executions == 1:
            return execute(carry, None)[0][0]
        y, truths, before, pending, _ = lax.scan(execute, carry, length=self._executions)[0]
        now = self._triggered(truths, p)
        endless = ((pending | (now & ~before)) & (now | persistent)).any()
        return jnp.where(endless, jnp.nan, y)

    def begin(self, t0: Any, y: Array, p: Values) -> Array:
        """The state after the events that fire at the very start."""
        before = np.array([rule.true_at_first for rule in self._rules])
        return y if before.all() else self._cascade(t0, y, p, before, self._test(t0, t0, y, p))

    def across(
        self, t: Any, earlier: Any, y: Array, p: Values, change: Callable[[Array], Array] | None = None
    ) -> Array:
        """The state after the clock has moved on from `earlier` and a change was made, with their events."""
        changed = y if change is None else change(y)
        if not self._rules:
            return changed
        before = self._triggered(self._test(t, earlier, y, p), p)
        return self._cascade(t, changed, p, before, self._test(t, t, changed, p))

    @property
    def has_stops(self) -> bool:
        return bool(self._switches) or self.acts_at_stops

    @property
    def acts_at_stops(self) -> bool:
        return bool(self._at or self._after)

    def stops(self, p: Values) -> Array:
        """The times at which a trigger or f switches."""
        after = stacked(self._after, p)
        epsilon = float(jnp.finfo(after.dtype).eps)
        margin = jnp.where(jnp.isfinite(after), epsilon * abs(after) + epsilon**LEAST_TIME_EXPONENT, 0)
        return jnp.concatenate([stacked(self._at, p), after + margin, stacked(self._switches, p)])

    def at_stop(self, i: Array, t0: Any, stops: Array, y: Array, p: Values, change: Any = None) -> Array:
        """The state after `stops[i]`. Of several stops at one time the first does the work of all."""
        t = stops[i]
        earlier = jnp.where((stops < t) & (stops > t0), stops, t0).max()
        is_due = (i == jnp.argmax(stops == t)) & (t > t0)
        return jnp.where(is_due, self.across(t, earlier, y, p, change), y)


def _overwritten(y: Array, results: Array, sources: np.ndarray) -> Array:
    for place in np.flatnonzero(sources >= len(y)):
        y = jnp.where(np.arange(len(y)) == place, results[sources[place] - len(y)], y)
    return y


def _comparisons(triggers: list[Node]) -> dict[Node, set[bool]]:
    """The parts that the triggers connect, each with the values to which it must change to fire one."""
    wanted: dict[Node, set[bool]] = {trigger: {True} for trigger in triggers}
    atoms = {}
    for node in reversed(ex.in_order(triggers, _is_connective)):
        if not _is_connective(node):
            atoms[node] = wanted[node]
            continue
        passed = {True, False} if node.op == "xor" else {x != (node.op == "not") for x in wanted[node]}
        for arg in node.args:
            wanted[arg] = wanted.get(arg, set()) | passed
    return atoms


def _is_connective(node: Node) -> bool:
    return node.op in CONNECTIVES or node.op == "not"


def _as_comparison(atom: Node) -> Node:
    """A number is true unless it is zero."""
    return atom if atom.op in COMPARISONS else ex.Node("gt", (apply("abs", atom), ZERO), None)


def _clock_tests(roots: list[Node]) -> list[tuple[Node, bool, bool]]:
    """The times with which the clock is compared, and whether the result changes at them, and just after."""
    tests: dict[Node, tuple[bool, bool]] = {}
    for node in ex.in_order(roots):
        if node.op in COMPARISONS and CLOCK in node.args:
            time = node.args[node.args[0] is CLOCK]
            changes_at = (node.op == "ge") == (node.args[0] is CLOCK)
            at, after = tests.get(time, (False, False))
            tests[time] = (at or changes_at or node.op == "eq", after or not changes_at or node.op == "eq")
    return [(time, *flags) for time, flags in tests.items()]
