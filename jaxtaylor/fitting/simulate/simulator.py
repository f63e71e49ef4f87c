"""Predictions for every experiment, from programs that are compiled once for all of them.

A program takes whatever differs between experiments as data. For a fit it is differentiated only in the
shared parameters and one experiment's own, so its cost grows in proportion to the experiments.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.interrupts import with_settings
from jaxtaylor.base.platform import Processor, cores, default_processor
from jaxtaylor.base.precision import default_float
from jaxtaylor.fitting.parameters.space import Leaf, Space, seen_by
from jaxtaylor.fitting.simulate.dynamics import Dynamics, System, layout_of
from jaxtaylor.fitting.simulate.schedules import Readings, Run, Schedule, Sizes
from jaxtaylor.fitting.simulate.stage import Calls, Results, Stage, joined
from jaxtaylor.fitting.simulate.verdicts import succeeded
from jaxtaylor.fitting.tracing import (
    Function,
    PyTree,
    TreeFunction,
    canonical,
    is_function,
    shapes_of,
    trace_tree,
)
from jaxtaylor.model.layout import Layout
from jaxtaylor.solution import Solution


class Simulation(NamedTuple):
    """Some experiments at one point.

    Attributes:
        values: (experiments, places, 1 + arguments) each prediction, and the arguments of its noise.
        slopes: Their derivatives in the local numbers, along a further axis, if they were asked for.
        verdicts: (experiments, 4) how the solves ended.
        courses: The results of the solves, for each batch.
    """

    values: np.ndarray
    slopes: np.ndarray
    verdicts: np.ndarray
    courses: list[list[Results]]


@dataclass(frozen=True)
class _Program:
    """The stages of `Dynamics`."""

    leaves: tuple[Leaf, ...]
    settle: TreeFunction | None
    course: TreeFunction
    measure: TreeFunction


class _Plan(NamedTuple):
    """The calls for some members of a batch."""

    experiments: np.ndarray
    settlers: np.ndarray  # one experiment for each way of settling
    sources: np.ndarray  # which of those each member starts from
    settle: Calls | None
    rerun: Calls | None  # of the course, for the derivatives of the settling
    course: Calls
    measure: Calls


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    leaves = zip(*map(jax.tree.leaves, trees), strict=True)
    arrays = [np.array(xs, jax.dtypes.canonicalize_dtype(xs[0].dtype)) for xs in leaves]
    return jax.tree.unflatten(jax.tree.structure(trees[0]), arrays)


def _rows(tree: PyTree, chosen: np.ndarray | int) -> PyTree:
    return jax.tree.map(lambda x: x[chosen], tree)


@jit_by_model
def _run_traced(what: tuple[_Program, Processor], values: list[Array], arrays: PyTree) -> tuple[Array, Array]:
    """The values of a batch, and whether all its solves succeeded, as a function that JAX can transform."""
    (program, processor), (captured, members, settlers, sources) = what, arrays

    def mapped(function: Function, members: PyTree) -> PyTree:
        if len(members[0]) == 1:
            return jax.tree.map(lambda x: x[None], function(_rows(members, 0)))
        # Under `vmap` every experiment takes every branch, which only an accelerator can afford.
        return lax.map(function, members) if processor is Processor.CPU else jax.vmap(function)(members)

    leaves_of = partial(seen_by, program.leaves, values)

    def run(member: PyTree) -> tuple[Array, Array]:
        leaves, (_, setup, schedule, settled) = leaves_of(member[0]), member
        states, (verdict, _) = program.course(captured[-2], leaves, settled, setup, schedule)
        return program.measure(captured[-1], leaves, states, setup, schedule)[0], succeeded(verdict)

    settled, good = None, jnp.asarray(True)
    if (settle := program.settle) is not None:
        settled, (verdicts, _) = mapped(lambda x: settle(captured[0], leaves_of(x[0]), None, x[1]), settlers)
        settled, good = _rows(settled, sources), succeeded(verdicts).all()
    tables, successes = mapped(run, (*members, settled))
    return tables, good & successes.all()


class Batch:
    """The experiments that share one program."""

    def __init__(self, system: System, space: Space, runs: dict[int, Run], layout: Layout) -> None:
        self.experiments, self.layout, self._space = np.array(list(runs)), layout, space
        examples, leaves = space.example_leaves(), space.leaves
        dynamics = Dynamics(system, list(runs.values()), layout, examples)
        readings, self.has_steady = [run.readings.distinct() for run in runs.values()], dynamics.has_steady
        self.sizes = Sizes.holding(readings, system.columns, layout.size)
        self.schedules = _stacked([self.sizes.schedule(x, system.backward) for x in readings])
        self._setups, self._settlings, self._reruns = (
            _stacked([*x] or [None]) for x in (dynamics.setups, dynamics.settlings, dynamics.reruns)
        )

        def states(*leading: int) -> PyTree:
            pairs = zip(layout.shapes, layout.dtypes, strict=True)
            return layout.tree.unflatten([jax.ShapeDtypeStruct(leading + s, dtype) for s, dtype in pairs])

        # Where each free leaf lies in an experiment's local vector: first the shared, then the own.
        order = sorted((i for i, leaf in enumerate(leaves) if leaf.free), key=lambda i: leaves[i].own)
        ends = np.cumsum([prod(leaves[i].shape) for i in order], dtype=int)
        self.spans = {i: range(end - prod(leaves[i].shape), end) for i, end in zip(order, ends, strict=True)}
        member, self.settle = _rows((self._setups, self.schedules), 0), None
        if dynamics.settlings:
            traced = trace_tree(dynamics.settle, examples, None, _rows(self._settlings, 0))
            self.settle = Stage(traced, leaves, self.spans, None)
        self._rest = self.settle and (states(), np.zeros((), default_float()))
        traced = trace_tree(dynamics.course, examples, self._rest, *member)
        self.course = Stage(traced, leaves, self.spans, self.settle)
        traced = trace_tree(dynamics.measure, examples, states(self.sizes.times + self.has_steady), *member)
        self.measure = Stage(traced, leaves, self.spans, self.course, is_last=True)
        functions = self.settle.function if self.settle else None, self.course.function, self.measure.function
        self.program = canonical(_Program(tuple(leaves), *functions))
        self.captured = [stage.captured for stage in (self.settle, self.course, self.measure) if stage]

    def _settlers(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One of the members for each set of values that the settling reads, and which one each is like."""
        keys = [np.zeros(len(self.experiments))]
        if self.settle is not None:
            leaves, _, setup = self.settle.function.reads()
            pairs = zip(jax.tree.leaves(self._settlings), jax.tree.leaves(setup), strict=True)
            keys += [x.reshape(len(x), -1) for x, is_read in pairs if is_read]
            if any(is_read and leaf.own for is_read, leaf in zip(leaves, self._space.leaves, strict=True)):
                keys.append(self.experiments)
        _, first, sources = np.unique(np.column_stack(keys)[members], True, True, axis=0)
        return members[first], sources.ravel()

    def plan(self, members: np.ndarray, schedules: Schedule, values: Sequence[PyTree]) -> _Plan:
        """For members by their position in the batch. Of the values of the leaves, the fixed ones count."""

        def prepare(stage: Stage, chosen: np.ndarray, *rest: PyTree) -> Calls:
            leaves = seen_by(self._space.leaves, values, self.experiments[chosen])
            return stage.prepare(len(chosen), leaves, *rest)

        (settlers, sources), setups = self._settlers(members), _rows(self._setups, members)
        reruns = _rows((self._reruns, self.schedules), settlers)
        return _Plan(
            self.experiments[members],
            self.experiments[settlers],
            sources,
            None if self.settle is None else prepare(self.settle, settlers, _rows(self._settlings, settlers)),
            None if self._reruns is None else prepare(self.course, settlers, *reruns),
            *(prepare(stage, members, setups, schedules) for stage in (self.course, self.measure)),
        )

    def solve(
        self, plan: _Plan, z: np.ndarray, differentiate: bool, threads: int = 1
    ) -> tuple[list[Results], np.ndarray]:
        """The courses and their verdicts, for the (experiments, local) numbers of the whole study."""
        if self.settle is None:
            courses = self.course(plan.course, z[plan.experiments], differentiate, threads=threads)
            return courses, joined(courses, lambda x: x.rest[0])
        distinct = self._settled(plan, z, differentiate, threads)
        *settled, (verdicts, _) = _rows(distinct, plan.sources)
        courses = self.course(plan.course, z[plan.experiments], differentiate, settled, threads)
        return courses, np.where(succeeded(verdicts)[:, None], joined(courses, lambda x: x.rest[0]), verdicts)

    def _filled(self, value: float, *leading: int) -> PyTree:
        """Like what the settling returns, with these axes in front."""
        return jax.tree.map(lambda x: np.full(leading + x.shape, value, x.dtype), self._rest)

    def _settled(self, plan: _Plan, z: np.ndarray, differentiate: bool, threads: int) -> Results:
        """The stage's own derivatives are compiled only if a rerun by the course does not give them."""
        assert self.settle is not None and plan.settle is not None
        settle = partial(self.settle, plan.settle, z[plan.settlers], threads=threads)
        along = self.settle.along
        is_rerun = differentiate and len(along) > 0 and plan.rerun is not None
        with ThreadPoolExecutor(1) as pool:
            if cores() > 1 and not self.course.is_compiled(differentiate):
                # XLA compiles a loop on one core. So the course compiles meanwhile, from a state that fails.
                count = len(plan.experiments)
                lost = self._filled(np.nan, count), self._filled(0, count, len(along) * differentiate)
                task = partial(self.course, plan.course, z[plan.experiments], differentiate, lost)
                pool.submit(with_settings(task))
            value, _, (verdicts, slack) = found = joined(settle(differentiate and not is_rerun), lambda x: x)
        if plan.rerun is None or not is_rerun:
            return found
        zeros = self._filled(0, len(plan.settlers), len(along))
        reruns = self.course(plan.rerun, z[plan.settlers], True, (value, zeros), threads)
        ends, slopes = joined(reruns, lambda x: x[:2])
        rows = np.flatnonzero(np.isin(self.course.along, along))

        def agrees(ys: np.ndarray, y: np.ndarray, slack: np.ndarray) -> bool:
            return bool((abs(ys[:, 0] - y) <= abs(slack))[succeeded(verdicts)].all())

        if not jax.tree.all(jax.tree.map(agrees, ends, value[0], slack)):
            return joined(settle(True), lambda x: x)
        return found._replace(slopes=(jax.tree.map(lambda x: x[:, rows, 0], slopes), zeros[1]))

    def observe(
        self, plan: _Plan, z: np.ndarray, differentiate: bool, courses: list[Results], places: int
    ) -> PyTree:
        """The values and the slopes of a `Simulation`, up to so many places."""
        found = self.measure(
            plan.measure, z[plan.experiments], differentiate, joined(courses, lambda x: x[:2])
        )
        return joined(found, lambda x: (x.value[:, :places], np.moveaxis(x.slopes[:, :, :places], 1, -1)))

    @cached_property
    def _traced_arrays(self) -> PyTree:
        settlers, sources = self._settlers(np.arange(len(self.experiments)))
        settling = self.experiments[settlers], _rows(self._settlings, settlers)
        with jax.ensure_compile_time_eval():
            return jax.device_put(
                (self.captured, (self.experiments, self._setups, self.schedules), settling, sources)
            )

    def traced(self, values: Sequence[PyTree]) -> tuple[Array, Array]:
        return _run_traced((self.program, default_processor()), list(values), self._traced_arrays)


class Simulator:
    """The model as it was when this was built, for every experiment."""

    def __init__(self, system: System, space: Space, runs: dict[int, Run]) -> None:
        """The key of a run says whose per-experiment parameters it has."""
        self.system, self.runs, self._space = system, runs, space
        self.places = max(len(run.readings.rows) for run in runs.values())
        layouts: dict[object, Layout] = {}
        groups: dict[tuple[PyTree, ...], dict[int, Run]] = {}
        for e, run in runs.items():
            rows = {name: values[:0] for name, values in run.readings.constants.items()}
            settle = None if run.settle is None else run.constants | run.settle
            leaves, tree = jax.tree.flatten(shapes_of((run.constants, settle, rows)))
            key = (id(run.y0), tree, *leaves)
            if key not in layouts:
                constants = (settle or run.constants) if is_function(run.y0) else {}
                layouts[key] = layout_of(run.y0, system.bind, space.example_leaves(), constants)
            groups.setdefault((layouts[key], *key[1:]), {})[e] = run
        self.batches = [Batch(system, space, members, key[0]) for key, members in groups.items()]
        self._plans: dict[Processor, list[_Plan]] = {}

    def is_as_traced(self) -> bool:
        """Whether the user's functions, and what they close over, are still what they were."""
        pairs = zip(self.batches, Simulator(self.system, self._space, self.runs).batches, strict=False)
        same = partial(np.array_equal, equal_nan=True)
        return all(
            a.program == b.program and jax.tree.all(jax.tree.map(same, a.captured, b.captured))
            for a, b in pairs
        )

    @property
    def is_linearised(self) -> bool:
        """If so, values alone come sooner with their derivatives than from a program not yet compiled."""
        return all(batch.course.is_compiled(True) for batch in self.batches)

    def differentiated(self, observing: bool) -> np.ndarray:
        """Which numbers of the search the solves read; if `observing`, or the observation or the noise."""
        used = np.zeros(self._space.size, bool)
        for batch in self.batches:
            local = [k for i in batch.course.moving + batch.measure.read * observing for k in batch.spans[i]]
            used[self._space.local[batch.experiments][:, local]] = True
        return used

    def __call__(
        self,
        numbers: np.ndarray,
        differentiate: bool,
        values: PyTree = None,
        solved: Simulation | None = None,
        threads: int = 1,
    ) -> Simulation:
        """Simulate with these free numbers, and the fixed ones of `values` if it gives every leaf.

        `solved` is a simulation that differs only in numbers that no solve reads.
        """

        def plans(values: PyTree) -> list[_Plan]:
            return [x.plan(np.arange(len(x.experiments)), x.schedules, values) for x in self.batches]

        if values is None and (processor := default_processor()) not in self._plans:
            self._plans[processor] = plans(self._space.values(numbers))
        z, parts = numbers[self._space.local].astype(self._space.dtype), list[PyTree]()
        for i, plan in enumerate(self._plans[processor] if values is None else plans(values)):
            batch = self.batches[i]
            courses, verdicts = (
                batch.solve(plan, z, differentiate, threads)
                if solved is None
                else (solved.courses[i], solved.verdicts[plan.experiments])
            )
            parts.append((*batch.observe(plan, z, differentiate, courses, self.places), verdicts, courses))
        found, slopes = (np.zeros((len(z), self.places, *x.shape[2:])) for x in parts[0][:2])
        verdicts = np.zeros((len(z), 4))
        for batch, part in zip(self.batches, parts, strict=True):
            own = batch.experiments, slice(part[0].shape[1])
            found[own], slopes[own], verdicts[own[0]] = part[:3]
        return Simulation(found, slopes, verdicts, [part[3] for part in parts])

    def traced(self, values: Sequence[PyTree]) -> tuple[Array, Array]:
        """The values of a `Simulation` and whether all solves succeeded, as a JAX function of every leaf."""
        found = [batch.traced(values) for batch in self.batches]
        return _in_place(self.places, found, [batch.experiments for batch in self.batches])

    def read(
        self, numbers: np.ndarray, wanted: dict[int, Readings], differentiate: bool
    ) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For other readings of some experiments: (entries, 1 + local) predictions, and the failed verdicts.

        They are made a piece at a time, so that the program of the fit serves any number of them.
        """
        z, found = numbers[self._space.local].astype(self._space.dtype), {}
        for batch in self.batches:
            members, pieces, schedules = [], [], []
            for member, e in enumerate(batch.experiments.tolist()):
                if e not in wanted:
                    continue
                readings = wanted[e].distinct()
                if not batch.has_steady and np.isinf(readings.ts).any():
                    raise ValueError(
                        "ts holds infinity, but no measurement is at a steady state. Give a late time."
                    )
                found[e] = np.zeros((len(readings.rows), 1 + z.shape[1] * differentiate)), np.zeros((0, 4))
                for piece in batch.sizes.pieces(readings):
                    part = readings._replace(rows=readings.rows[piece], columns=readings.columns[piece])
                    members.append(member)
                    pieces.append(piece)
                    schedules.append(batch.sizes.schedule(part.distinct(), self.system.backward))
            if not members:
                continue
            plan = batch.plan(np.array(members), _stacked(schedules), self._space.values(numbers))
            courses, verdicts = batch.solve(plan, z, differentiate)
            values, slopes = batch.observe(plan, z, differentiate, courses, max(map(len, pieces)))
            tables = np.concatenate([values[:, :, :1], slopes[:, :, 0]], -1)
            for e, piece, table, verdict in zip(
                plan.experiments.tolist(), pieces, tables, verdicts, strict=True
            ):
                found[e][0][piece] = table[: len(piece)]
                if not succeeded(verdict):
                    found[e] = found[e][0], np.vstack([found[e][1], verdict])
        return {e: found[e] for e in wanted}

    def solutions(self, simulation: Simulation) -> list[Solution]:
        """For each experiment, its solve with one output for each of its finite times, sorted."""
        found, sign = {}, -1 if self.system.backward else 1
        for batch, courses in zip(self.batches, simulation.courses, strict=True):
            solutions = joined(courses, lambda x: x.rest[1])
            for member, e in enumerate(batch.experiments):
                readings, solution = self.runs[e].readings, _rows(solutions, member)
                times = readings.ts[np.unique(readings.rows)]
                places = np.unique(np.sort(sign * times[times < np.inf]), return_inverse=True)[1]
                found[e] = replace(solution, ts=solution.ts[places], ys=_rows(solution.ys, places))
        return [found[e] for e in self.runs]


@jit_by_model
def _in_place(places: int, found: list[tuple[Array, Array]], members: list[Array]) -> tuple[Array, Array]:
    first = found[0][0]
    values = jnp.zeros((sum(map(len, members)), places, first.shape[-1]), first.dtype)
    for (table, _), experiments in zip(found, members, strict=True):
        values = values.at[experiments, : min(places, table.shape[1])].set(table[:, :places])
    return values, jnp.stack([good for _, good in found]).all()
