"""Events: when a condition may fire, and what is remembered once it has.

An event has one indicator for each direction in which it fires. That is its condition, signed so that it
falls through zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import mixed_signs
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.base.tangents import value
from jaxtaylor.jumps.crossings import Crossing
from jaxtaylor.methods.interpolant import interpolate
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Events
from jaxtaylor.stepping.step import Ends, Step
from jaxtaylor.stepping.tolerance import tolerance

# An action has turned its condition back if less than this share of the slope is left.
TURNED_BACK = 1e-6

# One event firing twice within this power of epsilon, relative to the time solved, never ends.
# Nor can a step tell two firings apart within the root of epsilon of its length.
ENDLESS_EXPONENT = 2 / 3


def directions(context: Context) -> tuple[np.ndarray, np.ndarray]:
    """For each indicator, its event and the sign that the condition has before it fires."""
    events = enumerate(context.spec.model.events)
    rows = [(i, sign) for i, event in events for sign in (1, -1) if event.direction != sign]
    return tuple(np.array(rows, np.int32).reshape(-1, 2).T)  # type: ignore[return-value]


def signed(context: Context, conditions: Array) -> Array:
    """The indicators, along the last axis."""
    owners, signs = directions(context)
    return conditions[..., owners] * signs.astype(conditions.dtype)


def first_events(context: Context) -> Events:
    count = len(directions(context)[0])
    zeros, no = jnp.zeros(count, context.hybrid.dtype), jnp.zeros(count, bool)
    return Events(no, zeros, zeros, no, zeros - jnp.inf, jnp.int32(0), jnp.bool_(False))


def _slopes_and_band(step: Step, ends: Ends, theta: Array) -> tuple[Array, Array]:
    """How fast the indicators change as the solve proceeds, and how far from zero rounding may leave them."""
    context, move, theta = step.context, step.move, theta.astype(step.move.h.dtype)
    t, ulps = move.time.after(theta * move.h), MANY_ULPS / 4 * context.epsilon
    y, change = jax.jvp(lambda theta: interpolate(*value(ends), theta), (theta,), (jnp.ones_like(theta),))
    # Restoring the constraints may move the state by as much as the tolerance.
    error = tolerance(context, abs(y)[:, None])[:, 0] if context.spec.constrained else ulps * abs(y)
    in_t = jnp.stack([move.h, MANY_ULPS / 4 * jnp.finfo(t.dtype).eps * t, 0 * t, 0 * t])
    in_y = jnp.concatenate([jnp.stack([change, 0 * y]), mixed_signs(np.empty((2, len(y)), y.dtype)) * error])

    def indicators(t: Array, y: Array) -> Array:
        conditions = context.read_once(context.inputs, t, y, move.modes, "conditions").conditions
        return signed(context, conditions).astype(context.hybrid.dtype)

    slopes, *rounding = jax.vmap(lambda *by: jax.jvp(indicators, (t, y), by)[1])(in_t, in_y)
    band = sum(map(abs, rounding), ulps * abs(slopes))
    return jnp.where(jnp.isfinite(slopes), slopes / abs(move.h), 0), jnp.where(jnp.isfinite(band), band, 0)


def after_step(
    step: Step, ends: Ends, events: Events, start: Array, found: Crossing, after_jump: Array
) -> tuple[Events, Array]:
    """Take in what a step has found. Also says whether events have piled up without end."""
    context, move, fired, owners = step.context, step.move, found.crossed, directions(step.context)[0]
    # The two directions of an event share its zero.
    shares_zero = (fired & (owners[:, None] == owners)).any(1)

    def at_both_ends() -> tuple[Array, Array]:
        return jax.vmap(lambda theta: _slopes_and_band(step, ends, theta))(jnp.stack([0, found.theta]))

    unneeded = (jnp.zeros((2, len(fired)), start.dtype),) * 2
    is_needed = fired.any() | (after_jump & events.arrival.any())
    slopes, bands = lax.cond(is_needed, at_both_ends, lambda: unneeded)
    turned_back = ~(abs(start) > events.band) & (slopes[0] * events.arrival < TURNED_BACK * events.arrival**2)
    arrival = jnp.where(after_jump & ~turned_back, 0, events.arrival)
    # A bounce too small to resolve: turned back by its action, the condition still went through.
    fell_through = (arrival < 0) & ~found.armed & (found.values < -events.band)

    now = abs(found.theta * move.h - move.time.until(context.inputs.t0))
    resolution = context.epsilon**ENDLESS_EXPONENT * now
    resolution += context.epsilon**0.5 * abs(move.h) * context.spec.adaptive
    too_soon = fired & (now - events.last_fired <= resolution)
    has_left = found.armed | (abs(found.values) > events.band)
    noted = events._replace(
        armed=found.armed & ~shares_zero,
        band=jnp.where(shares_zero, bands[1], jnp.where(has_left, 0, events.band)),
        arrival=jnp.where(fired, slopes[1], jnp.where(has_left, 0, arrival)),
        pending=fired,
        last_fired=jnp.where(shares_zero, now, events.last_fired),
    )
    return noted, (too_soon | fell_through).any()
