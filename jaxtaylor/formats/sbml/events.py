"""SBML's events as one queue, by section 4.12 of level 3 version 2.

The solver calls it whenever a mode of a trigger changes or a delay runs out. It then executes what is due,
one event at a time, and looks at all triggers again after each.
"""

from collections.abc import Callable
from functools import partial
from graphlib import CycleError, TopologicalSorter
from math import isqrt
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import TIME, ZERO, Node, apply, entry
from jaxtaylor.formats.formulas.programs import Program, Values
from jaxtaylor.formats.sbml.equations import Equations
from jaxtaylor.formats.sbml.triggers import EQUAL, Gaps, Triggers
from jaxtaylor.model.tracing import Automaton
from jaxtaylor.status import RUNNING, Status

# Events that trigger each other in a circle may execute this many times at one instant.
MAX_CASCADE = 2500
# A longer loop than this runs in two levels, so that a short cascade skips most of it at once.
FLAT_LOOP = 64
# An event that comes back this many times, each within the root of epsilon of the time, never ends.
ENDLESS_REPEATS = 3


class _Memory(NamedTuple):
    """What the solver holds besides the modes of the triggers."""

    origin: Array  # the size of the time at the start
    executions: Array
    last_event: Array
    last_time: Array
    repeats: Array


class _Queue(NamedTuple):
    """Places for C executions of each of E events, which keep A values in all."""

    is_used: Array  # (E, C)
    times: Array  # (E, C)
    values: Array  # (A, C), from the time of the trigger


class _Instant(NamedTuple):
    y: Array
    modes: Array
    gaps: Gaps
    truths: Array  # (E,), of the triggers
    queue: _Queue
    memory: _Memory
    status: Array
    goes_on: Array


class Events:
    """The events and constraints of a model. Delayed executions wait in the last entries of the state."""

    def __init__(self, equations: Equations) -> None:
        self._equations, self._rules = equations, equations.model.events
        rules, current = self._rules, equations.current
        conditions = [current(rule.trigger) for rule in rules]
        self._is_delayed = np.array([rule.delay is not None for rule in rules], bool)
        # The first mode wakes the queue when a delay runs out.
        alarm = [apply("ge", TIME, entry("due", 0))] * int(self._is_delayed.any())
        constraints = list(map(current, equations.model.constraints))
        self._triggers = triggers = Triggers([*alarm, *conditions, *constraints], equations.flowing)

        priorities = [self._formula(rule.priority or ex.number(-np.inf)) for rule in rules]
        self._conditions = Program([*priorities, *triggers.formulas[len(alarm) :]])
        self.size = len(triggers) + len(_Memory._fields)
        ranked = [rule.priority for rule in rules if rule.priority]
        self._may_tie = len(ranked) > max(1, len({x for x in ranked if x.op == "number"}))
        self._plan_assignments()
        self._plan_queue([{i for name, i in ex.leaves([x], "entry") if name == "y"} for x in conditions])

    # Planning

    def _formula(self, formula: Node) -> Node:
        return self._triggers.agreeing(self._equations.current(formula))

    def _plan_assignments(self) -> None:
        """What each event works out when it is triggered, and the entries of the state that it then sets.

        A formula may have no value at other times, so it is a branch of the event's entry in `own`.
        """
        delays, kept, owners = list[Node](), list[Node](), list[int]()
        results: dict[tuple[int, int], Node] = {}
        for e, rule in enumerate(self._rules):
            when_own = partial(apply, "select", entry("own", e))
            delays.append(when_own(self._formula(rule.delay or ZERO), ZERO))
            values = {name: self._formula(formula) for name, formula in rule.assignments.items()}
            for name in values if rule.values_from_trigger_time else ():
                kept.append(when_own(values[name], ZERO))
                owners.append(e)
                values[name] = entry("value", len(kept) - 1)
            results |= {(e, i): when_own(x, ZERO) for i, x in self._equations.after_assigning(values).items()}
        self._triggered, self._owners = Program(delays + kept), np.array(owners, int)
        self._results = Program(list(results.values()))
        self._setters, self._targets = np.array(list(results), np.intp).reshape(-1, 2).T

    def _plan_queue(self, reads: list[set[int]]) -> None:
        """How many executions one instant can hold, and which places of the queue the state holds."""
        rules, size = self._rules, len(self._equations.states)
        algebraic = set(range(size)) if self._equations.mass is not None else set()
        writes = [set(self._targets[self._setters == e].tolist()) | algebraic for e in range(len(rules))]
        causes = {
            e: {i for i, own in enumerate(writes) if own & read and (i != e or self._is_delayed[e])}
            for e, read in enumerate(reads)
        }
        runs: dict[int, int] = {}
        try:
            for e in TopologicalSorter(causes).static_order():
                runs[e] = 1 + rules[e].capacity + sum(runs[cause] for cause in causes[e])
        except CycleError:
            runs = dict.fromkeys(causes, MAX_CASCADE)
        self._rounds = 1 + min(sum(runs.values()), MAX_CASCADE + len(rules))
        width = min(max(runs.values(), default=1), self._equations.model.max_pending)
        self._is_kept = np.arange(width) < np.array([rule.capacity for rule in rules], int)[:, None]
        self._in_state = np.concatenate([self._is_kept, self._is_kept, self._is_kept[self._owners]])

    # The queue in the state

    def _load(self, y: Array) -> _Queue:
        places, size = self._in_state, len(self._equations.states)
        table = jnp.where(places, y[size - 1 + places.cumsum().reshape(places.shape)], 0)
        is_used, times, values = jnp.split(table, [len(self._rules), 2 * len(self._rules)])
        return _Queue(is_used > 0.5, times, values)

    def _store(self, y: Array, queue: _Queue) -> Array:
        if not self._in_state.any():
            return y
        is_used = jnp.concatenate([queue.is_used, queue.is_used, queue.is_used[self._owners]])
        table = jnp.where(is_used, jnp.concatenate(queue, dtype=y.dtype), 0)
        return jnp.concatenate(
            [y[: len(self._equations.states)], table.ravel()[np.flatnonzero(self._in_state)]]
        )

    def _vectors(self, t: ArrayLike, y: Array, memory: _Memory) -> dict[str, object]:
        vectors = {"t": [t], "y": y, "origin": [memory.origin]}
        if self._is_delayed.any():
            queue = self._load(y)
            times = jnp.where(queue.is_used, queue.times, jnp.inf).ravel()
            vectors["due"] = [jnp.where(np.arange(len(times)) == jnp.argmin(times), times, 0).sum()]
        return vectors

    # Running

    def indicators(self, t: Array, y: Array, p: Values, held: Array) -> Array:
        modes, memory = self._unpack(held)
        found = self._triggers.indicators(p, modes, self._vectors(t, y, memory))
        never = np.repeat([[np.inf], [np.inf], [0]], len(held) - len(modes), 1)
        return jnp.concatenate([found, never], 1, dtype=y.dtype)

    def _unpack(self, held: Array) -> tuple[Array, _Memory]:
        return held[: len(self._triggers)], _Memory(*held[-len(_Memory._fields) :])

    def _read(self, t: ArrayLike, y: Array, p: Values, modes: Array) -> list[Array]:
        """The priorities, and whether each trigger and each constraint holds."""
        found, count = self._conditions.at(p, t=[t], y=y, mode=modes), len(self._rules)
        return [found[:count], found[count : 2 * count] != 0, found[2 * count :] != 0]

    def _next(self, t: ArrayLike, now: Array, p: Values, keeps: ArrayLike, last: _Instant) -> _Instant:
        """Queue what has been triggered, and execute one event if any is due.

        Where `keeps` is false the triggers are only read. The solver's t stands for the instant `now`.
        """
        y, memory = self._equations.consistent(t, last.y, p), last.memory
        modes, gaps = self._triggers.settled(p, last.modes, last.gaps, self._vectors(t, y, memory))
        priorities, truths, constraints = self._read(now, y, p, modes)
        status = jnp.where(constraints.all(), last.status, int(Status.CONSTRAINT_VIOLATED))
        if not self._rules:
            return last._replace(modes=modes, status=status, goes_on=jnp.bool_(False))

        is_new, vectors = truths & ~last.truths & keeps, {"t": [now], "y": y, "mode": modes}
        delays, values = jnp.split(
            self._triggered.at(p, own=is_new, **vectors).astype(y.dtype), [len(truths)]
        )
        is_new &= delays != jnp.inf
        is_used = last.queue.is_used & (truths | np.array([x.persistent for x in self._rules]))[:, None]
        enters = is_new[:, None] & _first(~is_used)
        queue = _Queue(
            is_used | enters,
            jnp.where(enters, (now + delays)[:, None], last.queue.times),
            jnp.where(enters[self._owners], values[:, None], last.queue.values),
        )
        status = jnp.where((is_new & is_used.all(1)).any(), int(Status.QUEUE_FULL), status)
        status = jnp.where((is_new & ~(delays >= 0)).any(), int(Status.BAD_THRESHOLD), status)

        chosen = self._choose(jnp.maximum(t, now), queue, priorities, memory)
        event = chosen.any(1)
        kept = jnp.where(chosen[self._owners], queue.values, 0).sum(1)
        results = self._results.at(p, own=event, value=kept, **vectors)
        sets = event[self._setters, None] & (self._targets[:, None] == np.arange(len(y)))
        y = jnp.where(sets.any(0), jnp.where(sets, results[:, None], 0).sum(0), y).astype(y.dtype)
        memory = memory._replace(
            executions=memory.executions + event.any(),
            last_event=jnp.where(event.any(), jnp.argmax(event), memory.last_event).astype(y.dtype),
        )
        queue = queue._replace(is_used=queue.is_used & ~chosen)
        return _Instant(y, modes, gaps, truths, queue, memory, status, event.any() & (status == RUNNING))

    def _choose(self, t: Array, queue: _Queue, priorities: Array, memory: _Memory) -> Array:
        """(E, C): the one execution that is next, if any is due."""
        slack = 2 * EQUAL * float(jnp.finfo(t.dtype).eps) * (abs(t) + memory.origin)
        times = jnp.where(queue.is_used & (queue.times <= t + slack), queue.times, jnp.inf)
        is_due, priorities = times.min(1) < jnp.inf, jnp.fmax(priorities, -jnp.inf)
        leads = is_due & (priorities == jnp.where(is_due, priorities, -jnp.inf).max())
        if self._may_tie:  # SBML wants each to have the same chance
            key = jax.random.fold_in(jax.random.key(0), memory.executions.astype(jnp.int32))
            lots = jnp.where(priorities > -jnp.inf, jax.random.uniform(key, leads.shape, t.dtype), 0)
            leads &= lots == jnp.where(leads, lots, 0).max()
        return _first(leads)[:, None] & _first(times == times.min(1, keepdims=True))

    def _run(self, t: ArrayLike, now: Array, p: Values, keeps: ArrayLike, first: _Instant) -> _Instant:
        def one(last: _Instant) -> _Instant:
            return self._next(t, now, p, keeps, last)

        if self._rounds <= FLAT_LOOP:
            last = _repeat(one, self._rounds, first)
        else:
            side = isqrt(self._rounds) + 1
            last = _repeat(jax.checkpoint(partial(_repeat, one, side), prevent_cse=False), side, first)
        status = jnp.where((last.queue.is_used & ~self._is_kept).any(), int(Status.QUEUE_FULL), RUNNING)
        status = jnp.where(last.goes_on, int(Status.ENDLESS_EVENTS), status)
        status = jnp.where(last.status == RUNNING, status, last.status).astype(jnp.int32)
        return last._replace(y=self._store(last.y, last.queue), status=status)

    def _unknown(self, t: ArrayLike, y: Array, truths: ArrayLike) -> _Instant:
        """An instant of which no mode is known yet."""
        nan, zero = jnp.full(len(self._triggers), jnp.nan, y.dtype), jnp.zeros((), y.dtype)
        memory = _Memory(lax.stop_gradient(zero + jnp.abs(t)), zero, zero - 1, zero, zero)
        ongoing = jnp.int32(RUNNING), jnp.bool_(True)
        return _Instant(y, nan, Gaps(nan, nan), jnp.asarray(truths), self._load(y), memory, *ongoing)

    def react(self, t: Array, y: Array, p: Values, held: Array, flips: Array) -> tuple[Array, ...]:
        """The action of the automaton. At the start it only reads the triggers: see `begin`."""
        (modes, memory), has_begun = self._unpack(held), ~jnp.isnan(held[-1])
        first = self._unknown(t, y, self._read(t, y, p, modes)[1])
        memory = _Memory(*jnp.where(has_begun, jnp.stack(memory), jnp.stack(first.memory)))
        modes, gaps, lead = self._triggers.flipped(p, modes, flips[: len(modes)], self._vectors(t, y, memory))
        last = self._run(t, t - lead, p, has_begun, first._replace(modes=modes, gaps=gaps, memory=memory))

        has_fired, wait = last.memory.executions > memory.executions, abs(t - memory.last_time)
        is_soon = wait <= jnp.finfo(y.dtype).eps ** 0.5 * abs(t)
        is_soon &= last.memory.last_event == memory.last_event
        after = last.memory._replace(
            last_time=jnp.where(has_fired, t, memory.last_time),
            repeats=jnp.where(has_fired, is_soon * (memory.repeats + 1), memory.repeats),
        )
        status = jnp.where(after.repeats >= ENDLESS_REPEATS, jnp.int32(Status.ENDLESS_EVENTS), last.status)
        is_alarm = (np.arange(len(modes)) == 0) & self._is_delayed.any()
        spare = np.zeros(len(held) - self.size)
        held = jnp.concatenate([jnp.where(is_alarm, 0, last.modes), spare, jnp.stack(after)], dtype=y.dtype)
        return last.y, held, has_fired, status

    def begin(self, t0: ArrayLike, y: Array, p: Values) -> Array:
        """The state after the events that fire at the very start."""
        before = np.array([rule.true_at_first for rule in self._rules], bool)
        if not before.all():
            return self._after(t0, y, p, before)
        return self._equations.consistent(t0, y, p) if self._equations.fast.totals else y

    def across(self, t: ArrayLike, y: Array, changed: Array, p: Values) -> Array:
        """A state that was changed outside a solve, after the events that this triggers."""
        if not self._rules:
            return self.begin(t, changed, p)
        first = self._unknown(t, y, False)
        modes, _ = self._triggers.settled(p, first.modes, first.gaps, self._vectors(t, y, first.memory))
        return self._after(t, changed, p, self._read(t, y, p, modes)[1])

    def _after(self, t: ArrayLike, y: Array, p: Values, before: ArrayLike) -> Array:
        last = self._run(t, jnp.asarray(t, y.dtype), p, True, self._unknown(t, y, before))
        is_sound = (last.status == RUNNING) | (last.status == int(Status.CONSTRAINT_VIOLATED))
        return jnp.where(is_sound, last.y, jnp.nan)

    def for_solver(
        self, bind: "Callable[[Any], tuple[Events, Values]]", size: int = 0
    ) -> tuple[Automaton, ...]:
        """The `events` of a solve. `bind(args)` gives p and the events for it, which may have this `size`."""
        if not self._rules and not self._equations.model.constraints:
            return ()

        def condition(t: Array, y: Array, args: object, modes: Array) -> Array:
            events, p = bind(args)
            return events.indicators(t, y, p, modes)

        def action(t: Array, y: Array, args: object, modes: Array, flips: Array) -> tuple[Array, ...]:
            events, p = bind(args)
            return events.react(t, y, p, modes, flips)

        return (Automaton(condition, action=action, size=max(size, self.size)),)


def _first(flags: Array) -> Array:
    """Only the first of those that are true, along the last axis."""
    return flags & (np.arange(flags.shape[-1]) == jnp.argmax(flags, -1, keepdims=True))


def _repeat(function: Callable[[_Instant], _Instant], count: int, first: _Instant) -> _Instant:
    """A while loop with a bound, so that it can be differentiated in reverse."""

    def step(last: _Instant, _: None) -> tuple[_Instant, None]:
        return lax.cond(last.goes_on, function, lambda same: same, last), None

    return lax.scan(step, first, length=count)[0]
