"""Arrays of many switches on the state, as in a flux limiter or a layer of a network.

Landing on each would take far too many steps, and error control copes with a corner by itself. So they
are not held, and each step is checked instead: that no narrow feature hid among those that it crossed,
and that f did not jump at them. One at which it jumps is held from then on, as any other switch is.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at, kept_apart, take
from jaxtaylor.jumps import switches
from jaxtaylor.jumps.crossings import NODES, enclose
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.indicators import error_bound
from jaxtaylor.loop.verdict import Verdict, combine, rejection
from jaxtaylor.model.interpreter import Modes
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import State
from jaxtaylor.stepping.step import Step

# If error control has seen a corner, taking the other side of it changes the step by fewer tolerances.
# Corners that do more have cancelled each other between the nodes.
MOST_SEEN = 3e3

# f has jumped if the two sides differ by this many tolerances, and alike to this share at both ends.
LEAST_JUMP, ALIKE = 1e-2, 1e-2


def are_free(context: Context) -> bool:
    return context.analysis.skips_corners or bool(switches.may_be_free(context).any())


def judge(step: Step, state: State, tried: Attempt, _: Verdict) -> tuple[Verdict, State]:
    context, own = step.context, state.monitors.switches
    hybrid, ends = context.spec.hybrid(every_corner=True), step.interpolant(tried.old, tried.c)
    sites, thetas = hybrid.analysis.sites, jnp.asarray(np.append(NODES, 0), hybrid.dtype)
    has_mode = ~(sites.is_many & sites.is_corner)
    given = take(jnp.append(own.modes, jnp.nan), np.where(has_mode, np.cumsum(has_mode) - 1, len(own.modes)))
    states = jnp.vstack([step.states_at(ends, thetas[:-1]), tried.old[0, :, 0] + error_bound(tried)])

    def read(name: str, rows: list[int], modes: Array | Modes) -> Array:
        def one(t: Array, y: Array, modes: Array | Modes) -> Array:
            return getattr(hybrid.read(context.inputs.parameters, t, y, modes, name), name)

        return step.over_nodes(one, thetas[np.array(rows)], states[np.array(rows)], modes)

    first, last = read("modes", [0, -2], lax.broadcast(given, [2]))
    values = read("indicators", list(range(len(thetas))), lax.broadcast(first, [len(thetas)]))
    floor = switches.floor_of(values[0], values[0], values[-1], 0.0)
    is_free = sites.is_many & jnp.isnan(given)
    flips = switches.as_flips(enclose(values[:-1])[0] < floor, first.dtype) * is_free
    has_flipped = is_free & ~sites.is_corner & (abs(last - first) > 0)

    def check() -> tuple[Array, Array]:
        # Neighbours in an array and in f flip apart, since together they would cancel.
        is_odd = (sites.number + np.arange(len(first)) - np.searchsorted(sites.number, sites.number)) % 2
        flipped = read("modes", [0], Modes(first[None], jnp.full((1, len(first)), -jnp.inf), flips[None]))[0]
        choices = [first, *(jnp.where(is_odd == odd, flipped, first) for odd in (0, 1))]
        choices += [jnp.where(has_flipped, last, first)] * bool(switches.may_be_free(context).any())
        slopes = read("f", [0, -2] * len(choices), jnp.repeat(jnp.stack(choices), 2, 0))
        slopes, mass = slopes.reshape(len(choices), 2, -1), context.inputs.mass
        change = jnp.nan_to_num(slopes[1:] - slopes[0], posinf=0, neginf=0)
        effect = abs(step.h) * (abs(change) if mass is None else mass.speeds(abs(change))) / tried.tolerance
        # At a corner the two sides differ with opposite signs at the two ends of the step.
        jump = effect[-1].max() * has_flipped.any()
        unlike = kept_apart(abs(jnp.diff(jnp.sign(change[-1]) * effect[-1], axis=0))).max()
        return effect[:2].min(1).max(), jnp.where(jump > LEAST_JUMP, unlike / jump, jnp.inf)

    is_crossed, zero = tried.solved[0] & (flips.any() | has_flipped.any()), jnp.zeros((), tried.c.dtype)
    effect, unlike = lax.cond(is_crossed, check, lambda: (zero, zero + jnp.inf))
    has_jumped = unlike < ALIKE
    verdict = combine(
        # The effect of a corner falls with the square of the step.
        Verdict(rejects=effect > MOST_SEEN, next=jnp.clip(jnp.sqrt(MOST_SEEN / effect / 2), 0.1)),
        rejection(has_jumped, 1),
        # Derivatives must know which it is, and a shorter step will tell.
        rejection((unlike < 1 - ALIKE) & ~has_jumped & (context.demands.order > 0), 0.25),
    )
    # If just one has flipped, its whole array is to blame.
    is_akin = (has_flipped.sum() == 1) & (sites.number == at(sites.number, jnp.argmax(has_flipped)))
    held = take(jnp.where(has_jumped & (has_flipped | is_akin), first, given), np.flatnonzero(has_mode))
    # The last step has sampled f beyond the jump, which spoils the slopes that it left.
    state = state._replace(restart=state.restart | has_jumped)
    return verdict, state.noting(switches=own._replace(modes=held))
