"""The three stages of an experiment as traced programs: settling, the time course, and observing it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import choose
from jaxtaylor.base.precision import default_float
from jaxtaylor.calls.solve import solve
from jaxtaylor.calls.steady_state import Rest, find_rest
from jaxtaylor.fitting.data.table import Doses
from jaxtaylor.fitting.names import unknown
from jaxtaylor.fitting.simulate.per_experiment import PerExperiment
from jaxtaylor.fitting.simulate.schedules import FEWEST_STOPS, Run, Schedule, padded, padded_size
from jaxtaylor.fitting.simulate.verdicts import Phase, first_failure, verdict
from jaxtaylor.fitting.tracing import Function, PyTree, guarded, is_function, shapes_of
from jaxtaylor.model.layout import Layout, describe_state
from jaxtaylor.model.refusals import check_signature
from jaxtaylor.solution import Solution
from jaxtaylor.status import Status

_STEADY_OPTIONS = ("rtol", "atol", "mass", "jacobian", "max_steps", "events", "dtype")


@dataclass(frozen=True, eq=False)
class System:
    """What all experiments have in common.

    Attributes:
        f: The right-hand side.
        bind: `bind(leaves, constants)` returns p, for the arrays of the parameters.
        read: `read(t, y, p)` returns (1 + arguments, columns): the predictions, then the noise's arguments.
        columns: How many there are.
        options: For `solve`.
        backward: Time runs backward. Otherwise times before t0 see the starting state.
    """

    f: Function
    bind: Function
    read: Function
    columns: int
    options: dict[str, Any]
    backward: bool


class Setup(NamedTuple):
    """All in which one experiment's solve differs from another's."""

    constants: dict[str, PyTree]
    y0: PyTree
    t0: PyTree
    stops: PyTree = None
    at_stop: PyTree = None
    after_settle: PyTree = None
    doses: Doses | None = None
    is_rerun: PyTree = None  # the course retraces the settling; None where it never does


def as_state(y0: PyTree) -> PyTree:
    """A state as the solver hands it to a function."""
    layout, leaves = describe_state(y0)
    return layout.tree.unflatten(
        [jnp.asarray(x, dtype) for x, dtype in zip(leaves, layout.dtypes, strict=True)]
    )


def layout_of(y0: PyTree, p: Function, *examples: PyTree) -> Layout:
    """The layout of the state, where `p(*examples)` makes the argument of a function y0."""
    if not is_function(y0):
        return describe_state(y0)[0]
    check_signature(y0, "y0", ("params",))
    found: list[Layout] = []
    jax.eval_shape(lambda *xs: found.append(describe_state(y0(p(*xs)))[0]), *shapes_of(examples))
    return found[0]


def state_vector(layout: Layout, state: PyTree) -> list[np.ndarray]:
    """The leaves of a state that is 1 in the named entry, and 0 elsewhere."""
    leaves = [np.zeros(shape, dtype) for shape, dtype in zip(layout.shapes, layout.dtypes, strict=True)]
    tree = layout.tree.unflatten(leaves)
    fields = tree._asdict() if hasattr(tree, "_asdict") else tree
    if isinstance(fields, dict) and state not in fields and fields is not tree and isinstance(state, int):
        fields = tuple(tree)
    if not isinstance(fields, dict):
        if isinstance(fields, np.ndarray):
            fields = fields.reshape(-1, 1)
        fields = dict(enumerate(fields))
    if state not in fields:
        raise unknown(state, fields, "a state that a dose could go to")
    if np.size(fields[state]) != 1:
        raise ValueError(f"A dose goes to one number, but the state {state!r} holds several. Use at_stop.")
    fields[state][...] = 1
    return leaves


class Dynamics:
    """The stages for experiments whose states and constants have the same shapes.

    Each stage is a pure function of the parameters' arrays and of an experiment's `Setup`.
    """

    def __init__(self, system: System, runs: Sequence[Run], layout: Layout, leaves: PyTree) -> None:
        self._system, self._layout, first = system, layout, runs[0]
        self._time = default_float()
        times = np.concatenate([run.readings.ts for run in runs])
        self.has_steady = bool((times == np.inf).any())

        # Examples are needed only to compare the functions of several experiments.
        p = jax.eval_shape(system.bind, *shapes_of((leaves, first.constants))) if len(runs) > 1 else None
        t, y = np.zeros((), self._time), layout.tree.unflatten(self._as_state(first.y0, shapes_only=True))
        self._y0 = self._own(runs, "y0", self._as_state, p=p)
        self._t0 = self._own(runs, "t0", self._as_time, p=p)
        self._stops = self._at_stop = self._after_settle = None
        distinct = {id(run.stops): run.stops for run in runs}.values()
        self._stop_count = max(self._count_stops(stops, leaves, first.constants) for stops in distinct)
        if self._stop_count:
            self._stops = self._own(runs, "stops", self._as_stops, np.zeros(0), p=p)
        if any(run.at_stop is not None and run.stops is None for run in runs):
            raise ValueError("at_stop is called at each of the stops, but stops was not given.")
        if self._stop_count and any(run.at_stop is not None for run in runs):
            self._at_stop = self._own(
                runs, "at_stop", self._as_result, _unchanged, i=np.int32(0), t=t, y=y, p=p
            )
        if any(run.after_settle is not None for run in runs):
            self._after_settle = self._own(runs, "after_settle", self._as_result, _as_settled, y=y, p=p)

        # Times that are known beforehand have been checked.
        self._may_lose_dose = not system.backward and any(
            is_function(x.t0) or is_function(x.stops) for x in runs
        )
        owns: PyTree = (self._y0, self._t0, self._stops, self._at_stop, self._after_settle)
        doses = self._pad_doses(runs)
        self.setups = [
            Setup(run.constants, *[*(own and own.data[i] for own in owns), doses[i]])
            for i, run in enumerate(runs)
        ]
        self.settlings = [
            Setup(run.constants | run.settle, setup.y0, setup.t0)
            for run, setup in zip(runs, self.setups, strict=True)
            if run.settle is not None
        ]
        # The derivatives of a steady state are those of a long solve. If the course can make that solve,
        # they need no loop of their own, which would take as long to compile.
        self.reruns: list[Setup] = []
        if (
            self.settlings
            and system.options.keys() <= set(_STEADY_OPTIONS)
            and shapes_of(self.settlings[0].constants) == shapes_of(first.constants)
        ):
            self.setups = [x._replace(is_rerun=np.False_) for x in self.setups]
            self.reruns = [
                x._replace(constants=settling.constants, is_rerun=np.True_)
                for x, settling in zip(self.setups, self.settlings, strict=True)
            ]

    def _own(
        self, runs: Sequence[Run], name: str, finish: PyTree, default: PyTree = None, **examples: PyTree
    ) -> PerExperiment:
        given = [default if getattr(run, name) is None else getattr(run, name) for run in runs]
        for value in {id(value): value for value in given}.values():
            if is_function(value) or callable(default):
                check_signature(value, name, tuple(examples))
        return PerExperiment([x if is_function(x) else finish(x) for x in given], finish, *examples.values())

    def _as_state(self, y0: PyTree, shapes_only: bool = False) -> list[PyTree]:
        layout = self._layout
        leaves = [np.zeros(shape) for shape in layout.shapes] if shapes_only else describe_state(y0)[1]
        return [leaf.astype(dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]

    def _as_result(self, y: PyTree) -> PyTree:
        return self._layout.unflatten(self._layout.flatten_result(y, "at_stop or after_settle"))

    def _as_time(self, t0: PyTree) -> PyTree:
        t0 = _array(t0, self._time)
        if t0.ndim:
            raise ValueError(f"t0 must be a scalar; it has shape {t0.shape}.")
        return t0

    def _count_stops(self, stops: PyTree, leaves: PyTree, constants: dict[str, PyTree]) -> int:
        if not is_function(stops):
            return 0 if stops is None or np.size(stops) == 0 else padded_size(np.size(stops), FEWEST_STOPS)
        check_signature(stops, "stops", ("params",))

        def call(*arguments: PyTree) -> PyTree:
            return _array(stops(self._system.bind(*arguments)), self._time)

        # Each stop that moves is a number to differentiate in, so these are not padded.
        return jax.eval_shape(call, *shapes_of((leaves, constants))).size

    def _as_stops(self, stops: PyTree) -> PyTree:
        stops = _array(stops, self._time)
        if stops.ndim > 1:
            raise ValueError(f"stops must be a one-dimensional array of times; it has shape {stops.shape}.")
        pad = np.pad if isinstance(stops, np.ndarray) else jnp.pad
        return pad(stops.reshape(-1), (0, self._stop_count - stops.size), constant_values=np.inf)

    def _pad_doses(self, runs: Sequence[Run]) -> list[Doses | None]:
        given = [run.doses for run in runs if run.doses is not None]
        if not given:
            return [None] * len(runs)
        size = padded_size(max(len(doses.times) for doses in given), FEWEST_STOPS)
        return [
            Doses(state_vector(self._layout, state), padded(times, size, np.inf), padded(amounts, size, 0.0))
            for state, times, amounts in (
                run.doses or (given[0].state, np.zeros(0), np.zeros(0)) for run in runs
            )
        ]

    def _start(self, setup: Setup, p: PyTree) -> PyTree:
        return self._layout.tree.unflatten(self._y0(setup.y0, p))

    def settle(self, leaves: PyTree, _: None, setup: Setup) -> tuple[PyTree, tuple[Array, PyTree]]:
        """The steady state before an experiment with its horizon, then the verdict and the slack."""
        p = self._system.bind(leaves, setup.constants)
        result, horizon, slack = self._come_to_rest(self._start(setup, p), self._t0(setup.t0, p), p)
        return (result.y_end, horizon), (verdict(result, Phase.SETTLING), slack)

    def _come_to_rest(self, y: PyTree, t: Array, p: PyTree) -> Rest:
        options = {
            name: self._system.options[name] for name in _STEADY_OPTIONS if name in self._system.options
        }
        # A baseline without the pathogen is steady, although a first case would spread.
        return find_rest(self._system.f, y, p, t, ignores_absent=True, **options)

    def course(
        self, leaves: PyTree, settled: PyTree, setup: Setup, schedule: Schedule
    ) -> tuple[PyTree, tuple[Array, Solution]]:
        """The states at the scheduled times, and after them any steady state."""
        system, p = self._system, self._system.bind(leaves, setup.constants)
        t0, (stops, at_stop), times = self._t0(setup.t0, p), self._jumps(setup, p), schedule.times
        y0, horizon = settled or (self._start(setup, p), None)
        if self._after_settle is not None:
            y0 = self._after_settle(setup.after_settle, y0, p)
        if setup.is_rerun is not None:
            # Under the course's own constants, the slope of the first state need not be finite.
            y0 = lax.cond(setup.is_rerun, lambda _: self._start(setup, p), lambda y: y, y0)
            rerun = lax.stop_gradient(horizon), None if stops is None else np.inf, False
            times, stops, is_steady = choose(setup.is_rerun, rerun, (times, stops, schedule.is_steady))
            schedule = schedule._replace(is_steady=is_steady)
        if self.has_steady and stops is not None:
            last = lax.stop_gradient(jnp.where(schedule.is_steady & (stops < np.inf), stops, -np.inf).max())
            times = times.at[-1].max(last)
        is_early = times < t0
        if not system.backward:
            # These outputs are replaced below. With derivatives, each would count as an input that moves.
            times = jnp.where(is_early, lax.stop_gradient(t0), times)
        options = self._system.options | {"stops": stops, "at_stop": at_stop}
        solution = solve(system.f, y0, times, p, t0=t0, **options)
        states, outcome = solution.ys, verdict(solution, Phase.COURSE)
        if not system.backward:
            states = _choose_rows(is_early, y0, states)
        if self._may_lose_dose and at_stop is not None:
            is_lost = ((stops < t0) & jnp.isfinite(stops)).any()
            outcome = jnp.where(is_lost, verdict(solution, Phase.LOST_DOSE), outcome)
        if self.has_steady:

            def go_on() -> tuple[PyTree, Array]:
                result = self._come_to_rest(solution.y_end, times[-1], p).result
                return result.y_end, verdict(result, Phase.ENDING)

            rest, later = lax.cond(schedule.is_steady, go_on, lambda: (solution.y_end, outcome))
            # A course that an event ended has no steady state.
            is_cut = schedule.is_steady & (outcome[0] == int(Status.EVENT))
            outcome = first_failure(jnp.where(is_cut, verdict(solution, Phase.ENDING), outcome), later)
            states = jax.tree.map(lambda ys, y: jnp.concatenate([ys, y[None]]), states, rest)
        return states, (outcome, solution)

    def _jumps(self, setup: Setup, p: PyTree) -> tuple[PyTree, PyTree]:
        """The stops and `at_stop` for `solve`: the experiment's own, and after them its doses."""
        stops, doses = None if self._stops is None else self._stops(setup.stops, p), setup.doses
        count = self._stop_count

        def at_stop(i: Array, t: Array, y: PyTree, p: PyTree) -> PyTree:
            after = y if self._at_stop is None else self._at_stop(setup.at_stop, i, t, y, p)
            if doses is None:
                return after
            amount = doses.amounts[jnp.maximum(i - count, 0)]
            target = self._layout.tree.unflatten(doses.state)
            return choose(i < count, after, jax.tree.map(lambda x, unit: x + amount * unit, y, target))

        if doses is not None:
            stops = doses.times if stops is None else jnp.concatenate([stops, doses.times])
        return stops, None if self._at_stop is None and doses is None else at_stop

    def measure(self, leaves: PyTree, states: PyTree, setup: Setup, schedule: Schedule) -> tuple[Array, None]:
        """(entries, 1 + arguments): each prediction, and the arguments of its noise."""
        system = self._system

        def row(t: Array, y: PyTree, own: dict[str, PyTree]) -> Array:
            p = system.bind(leaves, setup.constants)
            return system.read(t, y, p | own if own else p)

        table = guarded(jax.vmap(row), schedule.ts, _at(states, schedule.places), schedule.constants)
        return _entries(table, schedule.entries), None


# Every fit traces the stages anew, and JAX keeps the trace of what is jitted.
_choose_rows = jax.jit(jax.vmap(choose, (0, None, 0)))


@jax.jit
def _at(states: PyTree, places: Array) -> PyTree:
    return jax.tree.map(lambda x: x[places], states)


@jax.jit
def _entries(table: Array, entries: Array) -> Array:
    return table.swapaxes(1, 2).reshape(-1, table.shape[1])[entries]


def _array(value: PyTree, dtype: PyTree) -> PyTree:
    value = () if value is None else value
    is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(value))
    return jnp.asarray(value, dtype) if is_traced else np.array(value, dtype)


def _unchanged(i: PyTree, t: PyTree, y: PyTree, p: PyTree) -> PyTree:
    return y


def _as_settled(y: PyTree, p: PyTree) -> PyTree:
    return y
