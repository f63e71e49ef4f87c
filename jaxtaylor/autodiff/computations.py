"""The computations behind every solve and every derivative of one.

`Solve` is the solve, optionally with what its first derivative will need. `Derivative` is the k-th
derivative of the solve S as a multilinear form, ⟨w, DᵏS(x)[v₁ … vₖ]⟩, with one of its k + 1 slots
left open. Transposing it opens another slot, and differentiating it adds one.
`Pushed` stands for a pair of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.autodiff import tape
from jaxtaylor.autodiff.adjoint import as_far_as_reached, pull_back
from jaxtaylor.autodiff.demands import make_context
from jaxtaylor.base.arrays import in_chunks
from jaxtaylor.base.packing import pack
from jaxtaylor.base.platform import Platform, default_processor
from jaxtaylor.base.tangents import Directions, Tangents, value
from jaxtaylor.loop.progress import progress_effects
from jaxtaylor.loop.record import Report, Values, empty_pieces
from jaxtaylor.loop.run import Observer, first_state, run
from jaxtaylor.stats import uniform_stats
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.spec import Inputs, Spec

# Up to this many numbers, a derivative in each rides along with the solve, under its own error
# control. Beyond it a backward sweep is cheaper.
FEW_INPUTS = 12

# Directions that share one run. More would push a step's work out of the cache.
MAX_STACKED = 16

# The numbers that a move puts on the tape besides its coefficients, and how many copies of its large
# arrays XLA holds in lockstep.
MOVE_SIZE, COPIES = 32, 8

Slot = tuple[int, ...]  # positions among the leaves of Values (slot 0) or of Inputs (the others)
OUTPUT = 0


@dataclass(frozen=True)
class Problem:
    """A Spec, and the structure of the Inputs that go with it."""

    spec: Spec
    tree: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    x64: bool  # JAX's setting where the solve was called, which need not hold where it is lowered

    def size_of(self, slot: Slot) -> int:
        return sum(self.leaves[i].size for i in slot)

    @cached_property
    def results(self) -> tuple[Values, Report]:
        """Their shapes."""
        spec = self.spec
        struct: Any = jax.ShapeDtypeStruct
        outputs, time, count = (
            len(self.tree.unflatten(self.leaves).ts),
            spec.model.time_dtype,
            struct((), np.int32),
        )
        log = (spec.logged_events,) if spec.model.events else None
        pieces = jax.eval_shape(lambda: empty_pieces(spec, spec.kept_steps)) if spec.kept_steps else None
        return (
            Values(
                struct((outputs, spec.size), spec.dtype),
                struct((spec.size,), spec.dtype),
                struct((), time),
                log and struct(log, time),
            ),
            Report(
                count,
                uniform_stats(count),
                log and struct(log, np.int32),
                log and count,
                pieces,
            ),
        )

    @property
    def value_slot(self) -> Slot:
        return tuple(range(len(jax.tree.leaves(self.results[0]))))

    @property
    def most_bytes(self) -> int:
        """A generous estimate for one member of a batch in lockstep, under any first derivative."""
        spec, results = self.spec, sum(x.size for x in jax.tree.leaves(self.results))
        coefficients = (spec.scheme.degree + 1) * spec.size
        taped = min(tape.MAX_MOVES * (2 * coefficients + MOVE_SIZE), tape.TAPE_BYTES // spec.dtype.itemsize)
        matrices = coefficients * spec.size if spec.method.implicit else 0
        numbers = taped + matrices + (FEW_INPUTS + 1) * (results + coefficients)
        return COPIES * numbers * spec.dtype.itemsize

    def basis(self, slot: Slot) -> Directions:
        """One direction for each number in these inputs."""
        return self.split(jnp.eye(self.size_of(slot)), slot)

    def split(self, flat: Array, slot: Slot) -> Directions:
        """Divide the last axis among these inputs."""
        parts = jnp.split(flat, np.cumsum([self.leaves[i].size for i in slot])[:-1], -1)
        return {
            i: part.reshape(flat.shape[:-1] + self.leaves[i].shape).astype(self.leaves[i].dtype)
            for i, part in zip(slot, parts, strict=True)
        }


def _recording_context(spec: Spec, tangents: Tangents, platform: Platform, slot: Slot) -> Context:
    """With one more random direction in these inputs, whose derivative steers the steps for all of them."""
    if not spec.adaptive:
        return make_context(spec, tangents, platform, slot)
    random, leaves = np.random.default_rng(0), jax.tree.leaves(tangents.inputs)
    probe: dict[int, Any] = {}
    for i in slot:
        x = leaves[i]
        mix = random.uniform(0.5, 1, x.shape) * random.choice([-1, 1], x.shape)
        probe[i] = (np.asarray(mix, x.dtype) * jnp.where(jnp.isfinite(x) & (x != 0), abs(x), 1))[None]
    return make_context(
        spec, Tangents(tangents.inputs, (*tangents.levels, probe)), platform, slot, probed=True
    )


@dataclass(frozen=True)
class Solve:
    """Operands: the inputs. Results: the values, the report, and a residual if anything is `moving`."""

    problem: Problem
    moving: Slot = ()

    @property
    def effects(self) -> frozenset[Any]:
        spec = self.problem.spec
        return spec.model.effects | progress_effects() if spec.progress else spec.model.effects

    @property
    def has_jacobian(self) -> bool:
        return self.problem.size_of(self.moving) <= FEW_INPUTS

    @cached_property
    def residual(self) -> Any:
        """Its shapes: the Jacobian of each value, or a tape and the last state."""
        problem = self.problem
        if not self.moving:
            return ()
        if self.has_jacobian:
            columns = problem.size_of(self.moving)
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((*x.shape, columns), x.dtype), problem.results[0]
            )

        def recorded(inputs: Inputs) -> Any:
            platform = Platform(default_processor())
            context = _recording_context(problem.spec, Tangents(inputs), platform, self.moving)
            return tape.empty_tape(context, 1), pack(first_state(context))

        return jax.eval_shape(recorded, problem.tree.unflatten(problem.leaves))

    @property
    def result_shapes(self) -> list[Any]:
        return jax.tree.leaves((self.problem.results, self.residual))

    def evaluate(self, operands: Sequence[Array], platform: Platform) -> list[Array]:
        problem = self.problem
        inputs = problem.tree.unflatten(operands)
        if self.has_jacobian:
            tangents = Tangents(inputs, (problem.basis(self.moving),) if self.moving else ())
            finished = run(make_context(problem.spec, tangents, platform))
            residual = jax.tree.map(lambda x: x[..., 1:], finished.values) if self.moving else ()
        else:
            context = _recording_context(problem.spec, Tangents(inputs), platform, self.moving)
            finished = run(context, Observer(tape.empty_tape(context, 1), tape.write, tape.clear))
            residual = finished.observed, pack(finished.state)
        return jax.tree.leaves((value(finished.values), finished.report, residual))


@dataclass(frozen=True)
class Derivative:
    """Operands: the inputs, the residual of `source`, then the leaves of each slot but the open one."""

    problem: Problem
    slots: tuple[Slot, ...]
    open: int
    source: Solve | None = None  # first derivatives only
    in_batch: bool = False  # the cotangents are those of a loss over a batch, which may mask this member

    @property
    def effects(self) -> frozenset[Any]:
        return frozenset() if self.is_product else self.problem.spec.model.effects

    @property
    def is_product(self) -> bool:
        """Whether it only multiplies by a Jacobian that is already there."""
        return self.source is not None and self.source.has_jacobian

    @property
    def result_shapes(self) -> list[Any]:
        leaves = jax.tree.leaves(self.problem.results[0]) if self.open == OUTPUT else self.problem.leaves
        return [leaves[i] for i in self.slots[self.open]]

    def unpack(self, operands: Sequence[Any]) -> tuple[list[Any], list[Any], dict[int, dict[int, Any]]]:
        """The inputs, the residual, and the leaves of each filled slot by position."""
        supply = iter(operands)
        inputs = [next(supply) for _ in self.problem.leaves]
        residual = [next(supply) for _ in jax.tree.leaves(self.source and self.source.residual)]
        filled = {s: {i: next(supply) for i in slot} for s, slot in enumerate(self.slots) if s != self.open}
        return inputs, residual, filled

    def evaluate(
        self, operands: Sequence[Array], platform: Platform, stacked: int | None = None
    ) -> list[Array]:
        """Slot `stacked` holds several directions along a first axis, which the results get too."""
        problem, wanted = self.problem, self.slots[self.open]
        leaves, residual_leaves, filled = self.unpack(operands)
        residual: Any = self.source and jax.tree.unflatten(
            jax.tree.structure(self.source.residual), residual_leaves
        )
        if self.source is not None and self.is_product:
            if self.open == OUTPUT:
                return _push(problem, residual, self.source.moving, filled[1], wanted)
            return self._pull(residual, self.source.moving, filled[OUTPUT])

        spec = replace(problem.spec, progress=False, kept_steps=0)
        order = sorted(filled.keys() - {OUTPUT}, key=lambda s: s != stacked)
        levels = tuple(
            filled[s] if s == stacked else {i: x[None] for i, x in filled[s].items()} for s in order
        )
        tangents = Tangents(problem.tree.unflatten(leaves), levels)
        if self.open != OUTPUT and (self.source is not None or problem.size_of(wanted) > FEW_INPUTS):
            return self._sweep(spec, tangents, filled[OUTPUT], residual, platform)

        if self.open != OUTPUT:
            tangents = Tangents(tangents.inputs, (*levels, problem.basis(wanted)))
        values = run(make_context(spec, tangents, platform)).values
        single = tuple(range(stacked is not None, len(levels)))
        derivatives = jax.tree.map(lambda x: tangents.derivative(x).squeeze(single), values)
        if self.open == OUTPUT:
            return [jax.tree.leaves(derivatives)[i] for i in wanted]

        def pull(derivatives: Values) -> list[Array]:
            jacobian = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), derivatives)
            return self._pull(jacobian, wanted, filled[OUTPUT])

        return pull(derivatives) if stacked is None else jax.vmap(pull)(derivatives)

    @property
    def ignores_residual(self) -> bool:
        """Whether it takes a tape only because it may yet be transposed."""
        return self.source is not None and self.open == OUTPUT and not self.is_product

    def can_stack(self, slot: int) -> bool:
        """Whether several directions in this slot can share one run."""
        forward = self.open == OUTPUT or (
            self.source is None and self.problem.size_of(self.slots[self.open]) <= FEW_INPUTS
        )
        return slot != OUTPUT and forward and not self.is_product

    def _sweep(
        self, spec: Spec, tangents: Tangents, cotangents: dict[int, Array], recorded: Any, platform: Platform
    ) -> list[Array]:
        problem, wanted = self.problem, self.slots[self.open]
        moving = wanted if self.source is None else self.source.moving
        shapes, tree = jax.tree.flatten(problem.results[0])
        is_top = np.arange(tangents.width) == tangents.width - 1
        in_top_column = [
            jnp.where(is_top, cotangents.get(i, jnp.zeros(x.shape, x.dtype))[..., None], 0)
            for i, x in enumerate(shapes)
        ]
        leaves = jax.tree.leaves(tangents.inputs)
        pulled = pull_back(
            make_context(spec, tangents, platform, moving),
            _recording_context(spec, tangents, platform, moving),
            {i: leaves[i] for i in wanted},
            jax.tree.unflatten(tree, in_top_column),
            recorded,
            self.in_batch,
        )
        return [pulled[i] for i in wanted]

    def _pull(self, jacobian: Values, columns: Slot, cotangents: dict[int, Array]) -> list[Array]:
        """Cotangents times the Jacobian, which is NaN for results that were not reached."""
        blocks = [(jax.tree.leaves(jacobian)[i], x[..., None]) for i, x in cotangents.items()]
        total = sum(jnp.where(x == 0, 0, block * x).reshape(x.size, -1).sum(0) for block, x in blocks)
        reads = [(x, ~jnp.isnan(block).all(-1, keepdims=True)) for block, x in blocks]
        parts = self.problem.split(as_far_as_reached(jnp.asarray(total), reads, self.in_batch), columns)
        return [parts[i] for i in self.slots[self.open]]


@dataclass(frozen=True)
class Pushed:
    """A Solve with its first derivatives, for `forward.py`. It has no rules for further transformations.

    Operands: the inputs, then tangents of the `moving` ones. Results: the values, the report, and the
    derivatives of the values. Tangents and derivatives have the directions along a first axis.
    """

    problem: Problem
    moving: Slot
    directions: int

    @property
    def effects(self) -> frozenset[Any]:
        return frozenset()

    @property
    def result_shapes(self) -> list[Any]:
        values = jax.tree.leaves(self.problem.results[0])
        derivatives = [jax.ShapeDtypeStruct((self.directions, *x.shape), x.dtype) for x in values]
        return jax.tree.leaves((self.problem.results, derivatives))

    def evaluate(self, operands: Sequence[Array], platform: Platform) -> list[Array]:
        problem, count = self.problem, len(self.problem.leaves)

        def some(_: Array, directions: Directions) -> Any:
            tangents = Tangents(problem.tree.unflatten(operands[:count]), (directions,))
            finished = run(make_context(problem.spec, tangents, platform))
            results = value(finished.values), finished.report
            repeated = jax.tree.map(lambda x: jnp.broadcast_to(x, (tangents.width - 1, *x.shape)), results)
            return repeated, jax.tree.map(tangents.derivative, finished.values)

        directions = dict(zip(self.moving, operands[count:], strict=True))
        results, derivatives = in_chunks(some, directions, MAX_STACKED)
        return [x[0] for x in jax.tree.leaves(results)] + jax.tree.leaves(derivatives)


def _push(
    problem: Problem, jacobian: Values, columns: Slot, tangents: dict[int, Array], wanted: Slot
) -> list[Array]:
    """The Jacobian times a direction. A column that the direction does not use may hold NaN."""
    flat = jnp.concatenate([jnp.ravel(tangents.get(i, jnp.zeros(problem.leaves[i].shape))) for i in columns])
    blocks = [jax.tree.leaves(jacobian)[i] for i in wanted]
    return [jnp.where(flat == 0, 0, block * flat.astype(block.dtype)).sum(-1) for block in blocks]
