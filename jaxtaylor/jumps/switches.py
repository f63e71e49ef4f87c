"""Following the switches of f, with nothing declared.

A step holds every switch in its mode, so that f is smooth throughout. The step is cut where the first
of their indicators falls to zero. A jump then changes that mode, at a time that has the derivatives of
that zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at
from jaxtaylor.base.floats import FEW_ULPS, MANY_ULPS
from jaxtaylor.model.interpreter import Modes
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.spec import Inputs
from jaxtaylor.stepping.state import STOP, Move, Switches


def first_switches(context: Context) -> Switches:
    zeros = jnp.zeros(context.analysis.switches, context.hybrid.dtype)
    return Switches(zeros + jnp.nan, zeros, jnp.zeros(context.spec.model.automaton_size, bool))


def may_be_free(context: Context) -> np.ndarray:
    """The switches that are not held until f has jumped at them: see `loop/corners.py`."""
    return context.analysis.sites.is_many & (context.demands.order < 2)


def rounding_of(context: Context, sizes: Array) -> Array:
    return FEW_ULPS * context.epsilon * jnp.where(jnp.isfinite(sizes), sizes, 0)


def as_flips(is_out: Array, dtype: np.dtype) -> Array:
    """From flags on the indicators to -1, 0 or 1 for each mode."""
    below, above = jnp.split(is_out, 2)
    return jnp.where(below, -1, above).astype(dtype)


def floor_of(start: Array, here: Array, pushed: Array, rounding: Array | float) -> Array:
    """For indicators that began the step at `start`, and that the error of the state moves to `pushed`.

    A switch must cross by more than that. So a state that rests on a threshold does not chatter.
    """
    return jnp.fmin(-jnp.where(jnp.isfinite(pushed - here), abs(pushed - here), 0) - rounding, start)


def automaton_floor(switches: Switches, floor: Array, exact: Array, at_zero: Array) -> Array:
    """The `exact` floor for two crossings of an automaton, which count even within the error of the state.

    One is the first move after a mode was set, as from a start at zero or after the tiniest bounce. The other
    is that of a threshold so small that a state which decays to nothing, where the indicators are `at_zero`,
    never passes it by more.
    """
    of_f, least = len(switches.modes) - len(switches.has_turned), jnp.finfo(floor.dtype).tiny ** (1 / 3)
    is_own = np.tile(np.arange(len(switches.modes)) >= of_f, 2)
    is_small = is_own & (at_zero < -least) & (at_zero > 2 * floor)
    return jnp.where(jnp.tile(jnp.pad(switches.has_turned, (of_f, 0)), 2) | is_small, exact, floor)


def after_step(context: Context, switches: Switches, flips: Array, start: Array, end: Array) -> Switches:
    """For a step over which the indicators went from `start` to `end`."""
    has_moved = (abs(end - start) > MANY_ULPS * context.epsilon * abs(start)).reshape(2, -1).any(0)
    has_turned = switches.has_turned & ~has_moved[len(has_moved) - len(switches.has_turned) :]
    return Switches(switches.modes, as_flips(flips, switches.modes.dtype), has_turned)


def next_flips(context: Context, pending: Array) -> Array:
    """A jump flips one mode, so that switches at one time keep their own derivatives.

    Without derivatives it flips all that are due in one operation of f.
    """
    first, number = jnp.argmax(pending != 0), context.analysis.sites.number
    together = jnp.arange(len(number)) == first if context.times_vary else number == at(number, first)
    return jnp.where(together, pending, 0)


def automaton_flips(context: Context, pending: Array) -> Array:
    """All that rise go together, and then all that fall. So an automaton sees the instant of equality."""
    own = jnp.where(context.hybrid.is_automaton, pending, 0)
    return jnp.where((own > 0).any(), jnp.maximum(own, 0), own)


def flipping(context: Context, inputs: Inputs, move: Move, t: Array, y: Array) -> Array:
    """The indicator of the mode that is about to flip."""
    below, above = jnp.split(context.read_once(inputs, t, y, move.modes, "indicators").indicators, 2)
    return jnp.where(move.flips < 0, below, jnp.where(move.flips > 0, above, 0)).sum()


def settle(context: Context, inputs: Inputs, move: Move, t: Array, before: Array, after: Array) -> Array:
    """The modes once the state has gone from `before` to `after`.

    One stays unless it flips, or the jump has carried its operands out of its cell.
    """
    was = context.read_once(inputs, t, before, move.modes, "indicators", "sizes")
    least = (jnp.fmin(was.indicators, 0) - rounding_of(context, was.sizes)).reshape(2, -1).min(0)
    modes = context.read_once(inputs, t, after, Modes(move.modes, least, move.flips), "modes").modes
    return jnp.where(may_be_free(context) & jnp.isnan(move.modes), jnp.nan, modes)


def after_jump(
    context: Context, switches: Switches, move: Move, states: Array, modes: Array
) -> tuple[Switches, Array]:
    """Once a jump has gone between two `states`, and left these modes. Also whether a threshold is NaN."""
    t, y = move.time.rounded, states[1]
    seen = jax.vmap(lambda *at: context.read_once(context.inputs, *at, "indicators", "sizes"))(
        jnp.stack([t, t, move.latest]), jnp.stack([states[0], y, y]), jnp.stack([move.modes, modes, modes])
    )
    before, here, next_ = seen.indicators
    # A flip is no longer due if the jump has put its operands back inside.
    is_inside = here > jnp.maximum(before, 0) + rounding_of(context, seen.sizes[1])
    is_due = jnp.concatenate([switches.pending < 0, switches.pending > 0]) & ~is_inside
    is_due &= jnp.tile(modes == switches.modes, 2) & jnp.tile(move.flips == 0, 2)
    if context.spec.model.automaton is not None:  # it must hear of a jump that carries it out of a cell
        is_out = here < jnp.fmin(before, 0) - rounding_of(context, seen.sizes[1])
        is_due |= is_out & jnp.tile(context.hybrid.is_automaton & (modes == switches.modes), 2)
    # A switch in time at a stop flips there, with no step spent on finding it.
    is_due |= (move.kind == STOP) & (next_ < 0) & (next_ < here) & jnp.tile(~jnp.isnan(modes), 2)

    is_nan = jnp.isnan(here).reshape(2, -1).any(0)

    def matters() -> Array:
        """It does not in a branch that is not taken."""
        read = jax.vmap(lambda own: context.read_once(context.inputs, t, y, own, "f", "conditions")[:2])
        results = read(jnp.where(is_nan, np.array([[0], [1]], modes.dtype), modes))
        return jnp.concatenate([x[0] != x[1] for x in results]).any()

    of_f = len(modes) - len(switches.has_turned)
    has_turned = (switches.has_turned & (move.flips[of_f:] == 0)) | (modes != switches.modes)[of_f:]
    is_bad = lax.cond(is_nan.any(), matters, lambda: False) if of_f else jnp.bool_(False)
    return Switches(modes, as_flips(is_due, modes.dtype), has_turned), is_bad
