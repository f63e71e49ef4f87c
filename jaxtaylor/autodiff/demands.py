"""What derivatives ask of step control.

Above all, the ends of steps slide with the inputs through a fast transition.
An input that shifts an ignition or a relaxation jump by δt changes the state at a fixed time by
y' δt. That can be a million times the state, and a relative error in it outlasts the transition:
the derivative of van der Pol's oscillator would be wrong in its first digit. So there the times of
the steps get derivatives too, chosen to follow the shift. Any choice gives the same exact result,
since outputs are interpolated at their own times. But a moving step would slide across a jump in f
without seeing it, so f must have no jump but at the switches that a step holds.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import perturbation
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.base.platform import Platform
from jaxtaylor.base.tangents import Tangents
from jaxtaylor.stepping.context import Context, Demands
from jaxtaylor.stepping.solver import shifted_solver
from jaxtaylor.stepping.spec import Spec
from jaxtaylor.stepping.state import Move, Point

# A transition is fast if the state changes by its own size this many times within the time elapsed.
FAST = 100.0

# The steps return to fixed times at this rate, relative to the time elapsed.
RETURN_RATE = 30.0

# They take up a shift in full once a step changes the state by this share. In a far shorter step that
# would give its length a huge derivative, which amplifies rounding.
FULL_SHIFT = 1e-5


def make_context(
    spec: Spec, tangents: Tangents, platform: Platform, reverse_in: tuple[int, ...] = (), probed: bool = False
) -> Context:
    """`reverse_in` names the inputs in which the moves will be differentiated in reverse.

    If `probed`, the last level of tangents stands for that derivative while the moves are chosen.
    """
    moving = {*reverse_in, *(position for level in tangents.levels for position in level)}
    demands = Demands()
    if moving:
        order = len(tangents.levels) + bool(reverse_in) - probed
        analysis = spec.hybrid(every_corner=order > 1).analysis
        slide = spec.adaptive and not analysis.misleads
        demands = _Derivatives(
            order=order,
            is_reversed=bool(reverse_in) and not probed,
            times_move=bool(
                moving & tangents.inputs.positions("t0", "t1", "ts", "stops")
                or spec.model.events
                or analysis.switches
            ),
            mass_moves=bool(moving & tangents.inputs.positions("mass")),
            steps_slide=slide,
            # The sweep samples f at the result. One more correction could carry a node across a jump.
            confirms_root=bool(reverse_in) and not slide,
        )
    solver = shifted_solver(spec, platform.processor)
    return Context(spec, tangents, platform, solver, demands, tangents.sizes(spec.dtype))


@dataclass(frozen=True, kw_only=True)
class _Derivatives(Demands):
    order: int
    is_reversed: bool
    times_move: bool
    mass_moves: bool
    steps_slide: bool
    confirms_root: bool

    def end_sensitivity(self, context: Context, move: Move, point: Point) -> Array:
        if not self.steps_slide:
            return super().end_sensitivity(context, move, point)
        assert point.t_sensitivity is not None
        motion, size, speed = _motion(context, move, point)
        # The shift in time that takes the most out of the state's derivative, by least squares.
        share = jnp.minimum(abs(motion).max() / FULL_SHIFT * abs(move.h / move.unit).astype(size.dtype), 1)
        weights = lax.stop_gradient(
            jnp.where(speed > FAST, share * motion / size / jnp.square(motion).sum(), 0)
        )
        shift = context.tangents.lift(lambda _, y: (weights * perturbation(y)).sum(), point.c[0]).astype(
            move.h.dtype
        )
        elapsed = _elapsed(context, move)
        kept = jnp.where(RETURN_RATE * abs(move.h) < elapsed, 1 - RETURN_RATE * abs(move.h) / elapsed, 0)
        return kept * point.t_sensitivity - move.unit * shift

    def strictness(self, context: Context, move: Move, point: Point) -> Array | float:
        """Steps that cannot slide tighten their tolerance through a fast transition."""
        if self.steps_slide:
            return 1.0
        tightest = MANY_ULPS * context.epsilon / context.inputs.settings.rtol
        return jnp.minimum(jnp.maximum(FAST / _motion(context, move, point)[2], tightest), 1)

    def lost(self, y: Array) -> Array:
        return ~jnp.isfinite(y).all(0)


def _motion(context: Context, move: Move, point: Point) -> tuple[Array, Array, Array]:
    """The last step's change of each component, its size, and how many such sizes the time elapsed holds."""
    settings = context.inputs.settings
    y, change = lax.stop_gradient(point.c[:2, :, 0])
    size = abs(y) + abs(change) + settings.atol / settings.rtol + jnp.finfo(y.dtype).tiny
    speed = abs(change / size).max() * (_elapsed(context, move) / abs(move.unit)).astype(y.dtype)
    return change / size, size, jnp.where(move.restart, 0, speed)


def _elapsed(context: Context, move: Move) -> Array:
    return lax.stop_gradient(abs(move.time.until(context.inputs.t0)))
