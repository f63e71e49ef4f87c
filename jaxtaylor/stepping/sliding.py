"""Letting the ends of steps move with the inputs, through a fast transition.

An input that shifts an ignition or a relaxation jump by δt changes the state at a fixed time by
y' δt. That can be a million times the state, and a relative error in it outlasts the transition:
the derivative of van der Pol's oscillator would be wrong in its first digit. So there the times of
the steps get derivatives too, chosen to follow the shift. Any choice gives the same exact result,
since outputs are interpolated at their own times.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.arrays import wobble
from jaxtaylor.spec import Spec
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Move, Point
from jaxtaylor.tracing.jaxprs import all_equations

# A transition is fast if the state changes by its own size this many times within the time elapsed.
FAST = 100.0

# The steps return to fixed times at this rate, relative to the time elapsed.
RETURN_RATE = 30.0

# After these, the derivative of f may not describe how f changes. A moving step would slide across
# a jump in f without seeing it.
_DECEPTIVE = ("atan2", "ceil", "floor", "rem", "round", "sign", "stop_gradient", "custom_vjp", "callback")


def may_slide(spec: Spec) -> bool:
    """Whether the steps adapt, and f is continuous by its construction."""
    eqn: Any
    for eqn in all_equations(spec.model.f.traced.equations):
        reads, writes = (
            any(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in side) for side in (eqn.invars, eqn.outvars)
        )
        words = f"_{eqn.primitive.name}_"
        if (reads and eqn.outvars and not writes) or any(f"_{name}_" in words for name in _DECEPTIVE):
            return False
    return spec.adaptive


def slid_end(context: Context, move: Move, point: Point) -> Array:
    """The derivatives of the time at which a step from this point ends."""
    assert point.drift is not None
    settings, dtype = context.inputs.settings, move.h.dtype
    y, change = lax.stop_gradient(point.c[:2, :, 0])
    size = abs(y) + abs(change) + settings.atol / settings.rtol + jnp.finfo(y.dtype).tiny
    motion = change / size
    elapsed = lax.stop_gradient(abs(move.time.until(context.inputs.t0)))
    fast = ~move.fresh & (abs(motion).max() * elapsed > FAST * abs(move.unit))
    # The shift in time that takes the most out of the state's derivative, by least squares.
    weights = lax.stop_gradient(jnp.where(fast, motion / size / jnp.square(motion).sum(), 0))
    shift = context.lanes.lift(lambda _, y: (weights * wobble(y)).sum(), point.c[0]).astype(dtype)
    kept = jnp.where(RETURN_RATE * abs(move.h) < elapsed, 1 - RETURN_RATE * abs(move.h) / elapsed, 0)
    return kept * point.drift - move.unit * shift
