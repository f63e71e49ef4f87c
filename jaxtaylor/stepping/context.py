"""The constants of one run of the loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import kept_apart, perturbation
from jaxtaylor.base.platform import Platform, Processor
from jaxtaylor.base.tangents import Tangents
from jaxtaylor.cpu.rewrite import MANY_ROWS, is_long_scalar_code, picks_entries, rewritten_for_cpu
from jaxtaylor.cpu.side_by_side import along_last_axis
from jaxtaylor.linalg.protocol import ShiftedSolver
from jaxtaylor.model.analysis import Analysis
from jaxtaylor.model.hybrid import Hybrid, Reading
from jaxtaylor.model.shared_rates import with_shared_rates
from jaxtaylor.stepping.spec import Inputs, Spec
from jaxtaylor.stepping.state import Move, Point

# With fewer states an implicit step costs about what an explicit one does, and compiles sooner alone.
EXPLICIT_SIZE = 10


class Demands:
    """What derivatives ask of step control. A plain solve asks nothing; `autodiff/demands.py` says more."""

    order = 0  # the highest that will be taken
    is_reversed = False  # the moves themselves will be differentiated, by the backward sweep
    times_move = False  # a time among the inputs, or that of an event or a switch, has derivatives
    mass_moves = False  # the mass has derivatives
    steps_slide = False  # the ends of steps have derivatives of their own
    confirms_root = False  # Newton's iteration must end on a point where it sampled f

    def end_sensitivity(self, context: "Context", move: Move, point: Point) -> Array:
        """The derivatives of the time at which an adaptive step ends."""
        return jnp.zeros(context.tangents.width, move.h.dtype)

    def strictness(self, context: "Context", move: Move, point: Point) -> Array | float:
        """A factor on the tolerance of this step."""
        return 1.0

    def lost(self, y: Array) -> Array:
        """(L,): the columns that have been given up, and no longer steer the steps."""
        return jnp.zeros(1, bool)


@dataclass(frozen=True)
class Context:
    spec: Spec
    tangents: Tangents
    platform: Platform
    solver: ShiftedSolver
    demands: Demands
    tangent_sizes: Array  # `Tangents.sizes`, which XLA would compute again at each step

    @property
    def times_vary(self) -> bool:
        """Whether the times of steps can have derivatives."""
        return self.demands.times_move or self.demands.steps_slide

    @property
    def inputs(self) -> Inputs:
        return self.tangents.inputs

    @property
    def direction(self) -> Array:
        return jnp.where(self.inputs.t1 < self.inputs.t0, -1, 1).astype(self.inputs.t0.dtype)

    @property
    def has_jumps(self) -> bool:
        spec = self.spec
        declared = self.inputs.stops is not None or bool(spec.model.events)
        return declared or spec.constrained or self.demands.times_move or self.analysis.switches > 0

    @property
    def has_explicit_steps(self) -> bool:
        """Whether it takes them where it is not stiff. They are too rough for float32 or a Hessian."""
        spec, is_double = self.spec, self.epsilon <= float(jnp.finfo(jnp.float64).eps)
        is_plain = spec.is_default and spec.adaptive and spec.mass is None
        return is_plain and is_double and spec.size >= EXPLICIT_SIZE and self.demands.order < 2

    @property
    def hybrid(self) -> Hybrid:
        return self.spec.hybrid(every_corner=self.demands.order > 1)

    @property
    def analysis(self) -> Analysis:
        return self.hybrid.analysis

    @property
    def epsilon(self) -> float:
        return self.spec.model.layout.epsilon

    def f(self, inputs: Inputs, t: Array, y: Array, modes: Array | None = None) -> Array:
        """The user's f, with its switches in these modes."""
        return self.hybrid.f(inputs.parameters, t, y, modes)

    def f_once(self, inputs: Inputs, t: Array, y: Array, modes: Array | None) -> Array:
        """`f` where `over_rows` does not rewrite it."""
        return self.rewritten(lambda: self.f(inputs, t, y, modes))()

    def read_once(self, inputs: Inputs, t: Array, y: Array, modes: Any, *names: str) -> Reading:
        return self.rewritten(lambda: self.hybrid.read(inputs.parameters, t, y, modes, *names))()

    def rewritten(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function that calls f, in the form that is fastest on the platform."""
        if self.platform.rewrites:
            return rewritten_for_cpu(function)
        return with_shared_rates(function, for_xla=self.platform.processor is not Processor.THREAD)

    def over_rows(self, function: Callable[..., Any], *rows: Array, is_final: bool = True) -> Any:
        """Map a function that calls f over the leading axis of its arguments.

        `is_final` says that the results will not be differentiated.
        """
        f = self.spec.model.f.traced
        if len(rows[0]) == 1:  # XLA multiplies a matrix by a vector much faster than by one column
            return jax.tree.map(
                lambda x: x[None], self.rewritten(function)(*(jax.tree.map(lambda x: x[0], rows)))
            )
        if self.platform.processor is Processor.THREAD:
            return lax.map(lambda row: self.rewritten(function)(*row), rows)
        if self.platform.rewrites and is_long_scalar_code(f.equations):
            # In reverse, f is computed again. Each number that it kept instead would cost a kernel.
            once = jax.checkpoint(self.rewritten(function), prevent_cse=False)
            return lax.map(lambda row: once(*row), rows)
        if self.platform.rewrites and picks_entries(f.equations):
            rows = kept_apart(rows)
            # A sparse product wants the rows last. XLA would transpose before it and after.
            if is_final and (f.has_structural_matrix or len(rows[0]) >= MANY_ROWS):
                return along_last_axis(self.rewritten(function), *rows)
        return self.rewritten(jax.vmap(function))(*rows)

    def with_leaves(self, moved: dict[int, Array]) -> "Context":
        return replace(self, tangents=self.tangents.replace_leaves(moved))

    def sensitivity_of(self, select: Callable[[Inputs], Array]) -> Array | None:
        """The derivatives of a time among the inputs."""
        return self.tangents.lift(lambda inputs: perturbation(select(inputs))) if self.times_vary else None


def varied(t: Array, t_sensitivity: Array | None) -> Array:
    """A time with its derivatives, if it has any."""
    return t if t_sensitivity is None else t + t_sensitivity
