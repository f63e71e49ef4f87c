"""Events: watching the conditions over each step, and the point at which one fires."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import perturbation, put
from jaxtaylor.base.tangents import value
from jaxtaylor.jumps.crossings import first_crossing
from jaxtaylor.jumps.hidden_jump import arriving_series, find_switch, push_past
from jaxtaylor.methods.interpolant import interpolate, taylor_sum
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.spec import Inputs
from jaxtaylor.stepping.state import Move, Point, Watch
from jaxtaylor.stepping.step import Ends, Step
from jaxtaylor.stepping.tolerance import tolerance

# After an event, its condition counts as still zero within this many rounding units.
BAND_UNITS = 256

# An action has turned its condition back if less than this share of the slope is left.
TURNED_BACK = 1e-6

# One event firing twice within this power of epsilon, relative to the time solved, never ends.
# Nor can a step tell two firings apart within the root of epsilon of its length.
ENDLESS_EXPONENT = 2 / 3


def first_watch(context: Context) -> Watch:
    count, no = len(context.spec.model.events), jnp.bool_(False)
    zeros = jnp.zeros(count, context.spec.dtype)
    never = jnp.full(count, -jnp.inf, context.inputs.t0.dtype)
    return Watch(zeros, zeros, zeros, jnp.zeros(count, bool), never, jnp.int32(0), no)


def conditions_at(context: Context, t: Array, y: Array) -> Array:
    return jnp.stack(
        [event.condition(context.inputs.parameters, t, y) for event in context.spec.model.events]
    )


def _along(step: Step, ends: Ends) -> Callable[[Array], Array]:
    """The conditions on the interpolant, as a function of the fraction of the step."""
    move = step.move
    return lambda theta: conditions_at(
        step.context, move.time.after(theta * move.h), interpolate(*ends, theta)
    )


def _slopes(step: Step, ends: Ends, theta: Array) -> tuple[Array, Array]:
    """The conditions, and their rates of change as the solve proceeds."""
    values, slopes = jax.jvp(_along(step, ends), (theta,), (jnp.ones_like(theta),))
    return values, slopes / abs(step.h)


def _band(step: Step, ends: Ends, theta: Array, slopes: Array) -> Array:
    """How far from zero rounding may leave each condition at a located zero."""
    context, t, y = step.context, step.move.time.after(theta * step.move.h), interpolate(*ends, theta)
    in_t, in_y = jax.jacrev(conditions_at, (1, 2))(context, t, y)
    rounding = BAND_UNITS * context.spec.model.layout.epsilon
    # Restoring the constraints may move the state by as much as the tolerance.
    doubt = tolerance(context, abs(y)[:, None])[:, 0] if context.spec.constrained else rounding * abs(y)
    of_time = (BAND_UNITS * jnp.finfo(t.dtype).eps * abs(in_t * t)).astype(y.dtype)
    band = (abs(in_y) * doubt).sum(1) + of_time + rounding * abs(slopes * step.h)
    return jnp.where(jnp.isfinite(band), band, 0)


def watch_step(
    step: Step, watch: Watch, ends: Ends, after_jump: Array, end: Array
) -> tuple[Move, Watch, Array]:
    """Cut a step at its first event before `end`. Also says whether events have piled up without end."""
    context, ends = step.context, value(ends)
    events = context.spec.model.events

    def rearmed() -> Watch:
        values, slopes = _slopes(step, ends, jnp.zeros((), context.spec.dtype))
        on_zero = ~(abs(values) > watch.band)
        turned_back = on_zero & (slopes * watch.arrival < TURNED_BACK * watch.arrival**2)
        return watch._replace(
            side=jnp.where(on_zero, 0, jnp.sign(values)), arrival=jnp.where(turned_back, watch.arrival, 0)
        )

    watch = lax.cond(after_jump, rearmed, lambda: watch)
    directions = np.array([event.direction for event in events])
    crossing = first_crossing(
        jax.vmap(_along(step, ends)), watch.side, watch.band, directions, end.astype(context.spec.dtype)
    )
    # A bounce too small to resolve: turned back by its action, the condition still went through.
    fell_through = (crossing.first_side * watch.arrival > 0).any()
    left_zero = crossing.first_side != 0
    watch = watch._replace(
        side=crossing.side,
        band=jnp.where(left_zero, 0, watch.band),
        arrival=jnp.where(left_zero, 0, watch.arrival),
    )
    has_fired = crossing.fired.any()
    move = step.move._replace(theta=jnp.where(has_fired, crossing.theta.astype(end.dtype), step.move.theta))

    def fire() -> tuple[Array, Watch, Array]:
        fired, slopes = crossing.fired, _slopes(step, ends, crossing.theta)[1]
        now = abs(move.theta * move.h - move.time.until(context.inputs.t0))
        epsilon = context.spec.model.layout.epsilon
        resolution = epsilon**ENDLESS_EXPONENT * now + epsilon**0.5 * abs(move.h) * context.spec.adaptive
        too_soon = now - watch.last_fired <= resolution
        noted = watch._replace(
            band=jnp.where(fired, _band(step, ends, crossing.theta, slopes), watch.band),
            arrival=jnp.where(fired & jnp.isfinite(slopes), slopes, watch.arrival),
            pending=fired,
            last_fired=jnp.where(fired, now, watch.last_fired),
        )
        return jnp.argmax(fired).astype(jnp.int32), noted, (fired & too_soon).any()

    event, watch, endless = lax.cond(has_fired, fire, lambda: (move.event, watch, jnp.bool_(False)))
    return move._replace(event=event), watch, endless | fell_through


def follow_zero(context: Context, condition: Callable[[Array], Array], zero: Array) -> Array:
    """A known zero of the condition, with its derivatives by the implicit function theorem."""
    slope = lax.stop_gradient(jax.jvp(condition, (zero,), (jnp.ones_like(zero),))[1])
    inverse = jnp.where((slope != 0) & jnp.isfinite(slope), 1 / slope, 0)
    # Each pass leaves the value alone and makes one more order of derivative right.
    for _ in range(context.demands.order):
        zero -= (perturbation(condition(zero)) * inverse).astype(zero.dtype)
    return zero


def point_at_event(step: Step, ends: Ends) -> Point:
    """The state and time at the zero, with their derivatives."""
    context, move = step.context, step.move
    conditions = [event.condition for event in context.spec.model.events]
    switch = find_switch(step, value(ends)) if context.times_vary else None

    def locate(
        inputs: Inputs, ends: Ends, t_sensitivity: Array | None, dh: Array | None
    ) -> tuple[Array, Array | None]:
        if t_sensitivity is None or dh is None:
            return interpolate(*ends, move.theta), None
        arrival: Any = switch and arriving_series(
            step, inputs, switch, interpolate(*ends, move.theta), t_sensitivity
        )

        def state(theta: Array) -> Array:
            y = interpolate(*ends, theta)
            if switch is None:
                return y
            return jnp.where(switch.found, taylor_sum(arrival, (theta - move.theta) * (move.h + dh)), y)

        def condition(theta: Array) -> Array:
            t = move.time.after(theta * move.h) + t_sensitivity + theta * dh
            return lax.switch(move.event, conditions, inputs.parameters, t, state(theta))

        theta = follow_zero(context, condition, move.theta)
        return state(theta), perturbation(t_sensitivity + theta * (move.h + dh))

    y, t_sensitivity = context.tangents.lift(locate, ends, step.t_sensitivity, step.h_sensitivity)
    if switch is not None:
        push = push_past(
            step, switch, partial(lax.switch, move.event, conditions, context.inputs.parameters), value(y)
        )
        y += push[:, None] * (np.arange(y.shape[1]) == 0)
    return Point(put(jnp.zeros((len(ends[0]) + 1, *y.shape), y.dtype), 0, y), t_sensitivity)
