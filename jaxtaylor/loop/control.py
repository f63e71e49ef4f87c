"""The length of the next adaptive step, and when to give up."""

from functools import partial

import jax.numpy as jnp
from jax import Array

from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.noise import MAX_OVERWHELMING
from jaxtaylor.methods.newton.to_tolerance import MAX_ITERATIONS
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.clock import nudge
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Control, State, Switching

SAFETY = 0.85  # aim below the tolerance, since a rejection costs a whole step

# Old coefficients are multiplied by the growth to the power k, and so are their errors.
MAX_GROWTH = 4.0
# An error this far below the tolerance leaves room for that, and marks a step that began far too short.
TINY_ERROR, FAST_GROWTH = 1e-7, 10.0

MIN_FACTOR = 0.2
NEWTON_CUT = 0.5  # after Newton's iteration fails
# The first step has no history, and its guess may be off by orders of magnitude.
FIRST_MIN_FACTOR, FIRST_NEWTON_CUT = 0.01, 0.05
FIRST_SAFETY, FIRST_SHARE_OF_SPAN = 0.3, 0.01
# Rejected twice, it lies across a fast transient, whose size does not fall with the step.
FIRST_REPEAT_CUT = 0.1

# An iteration that nearly ran out would fail on a longer step.
SLOW_NEWTON = MAX_ITERATIONS - 2
# Each iteration beyond the usual two shortens the next step by this share.
ITERATION_PENALTY = 0.05

# Gustafsson's prediction reads a trend from two errors; below this one they say nothing.
TREND_FLOOR = 1e-4

# Time is kept in two floats, so steps may be as short as this power of epsilon, relative to it.
SHORTEST_EXPONENT = 1.5

# Every so many attempts: the solve has stalled if this share of them were rejected, and they
# covered less than this share of the way so far, at a pace that max_steps cannot finish.
STALL_ATTEMPTS, STALL_REJECTED, STALL_PROGRESS = 1024, 0.2, 1e-4
# It has also stalled if that share of them ended at a switch, and that pace is this many times too slow.
CRAWL = 10


def first_control(context: Context) -> Control:
    """Guess the first step from how fast the state changes, against its size and against the tolerance."""
    inputs, settings = context.inputs, context.inputs.settings
    span = abs(inputs.t1 - inputs.t0)
    h = settings.dt0
    if h is None:
        f = context.rewritten(partial(context.spec.model.f, inputs.parameters))
        speed = abs(f(nudge(inputs.t0, inputs.t1 - inputs.t0), inputs.y0))
        speed = speed if inputs.mass is None else inputs.mass.speeds(speed)
        size = abs(inputs.y0) + settings.atol / settings.rtol
        # A component that starts at zero makes the first rate too high, and a large one the second too low.
        rate = jnp.sqrt(jnp.where(size > 0, speed / size, 0).max()) * jnp.sqrt(speed.max() / size.max())
        guess = FIRST_SAFETY * settings.rtol ** (1 / context.spec.scheme.degree) / rate
        h = jnp.where(guess > 0, jnp.minimum(guess, FIRST_SHARE_OF_SPAN * span), FIRST_SHARE_OF_SPAN * span)
    return Control(h, h, jnp.asarray(jnp.inf, context.spec.dtype), jnp.bool_(False), span, jnp.int32(0))


def next_control(
    context: Context, state: State, tried: Attempt, solved: Array, error: Array, retry: Array
) -> Control:
    """Gustafsson's predictive controller. `retry` repeats the step with another stencil."""
    control, move, spec = state.control, tried.move, context.spec
    assert control is not None
    opening = move.restart & spec.method.implicit
    accepted = solved & (error <= 1)
    log_error = jnp.log(jnp.maximum(error, TINY_ERROR**2))
    exponent = jnp.where(opening, 1 / spec.scheme.degree, 1 / (spec.method.order + 1)).astype(error.dtype)

    effort = 1 + ITERATION_PENALTY * jnp.maximum(tried.iterations - 2, 0).astype(error.dtype)
    plain = SAFETY / effort * jnp.exp(-exponent * log_error)
    trend = abs(move.h / move.unit).astype(error.dtype) * jnp.exp(exponent * (control.log_error - log_error))
    factor = jnp.where(accepted & (trend < 1), plain * trend, plain)
    if spec.scheme.two_sided:
        # The step after an opening one has twice its order.
        factor = jnp.where(opening & accepted, factor * MAX_GROWTH, factor)
    ceiling = jnp.where((error < TINY_ERROR) | opening, FAST_GROWTH, MAX_GROWTH)
    ceiling = jnp.where((control.just_failed & ~opening) | (tried.iterations >= SLOW_NEWTON), 1, ceiling)
    ceiling = jnp.where(control.just_failed & opening & ~accepted, FIRST_REPEAT_CUT, ceiling)
    factor = jnp.clip(factor, jnp.where(opening, FIRST_MIN_FACTOR, MIN_FACTOR), ceiling)
    factor = jnp.where(solved, factor, jnp.where(move.restart, FIRST_NEWTON_CUT, NEWTON_CUT))
    h = abs(move.h) * jnp.where(retry, 1, factor).astype(move.h.dtype)

    remembered = jnp.where(opening, jnp.inf, jnp.maximum(log_error, jnp.log(TREND_FLOOR)))
    # A first step that a stop cut short does not show that a longer one would have failed.
    learned = jnp.maximum(
        abs(move.h) * jnp.clip(plain, 1, FAST_GROWTH), jnp.where(abs(move.h) < control.h, control.opening, 0)
    )
    checked = _is_check(state)
    return Control(
        h=h,
        opening=jnp.where(move.restart & accepted, learned, control.opening),
        log_error=jnp.where(accepted, remembered, control.log_error),
        just_failed=~accepted,
        mark=jnp.where(checked, abs(state.time.until(context.inputs.t1)), control.mark),
        mark_rejected=jnp.where(checked, state.counters.rejected, control.mark_rejected),
    )


def _is_check(state: State) -> Array:
    return (state.counters.steps + state.counters.rejected) & (STALL_ATTEMPTS - 1) == STALL_ATTEMPTS - 1


def is_crawling(context: Context, state: State, switching: Switching) -> tuple[Array, Switching]:
    """At a check for a stall: whether switches hold the solve to a pace at which it can never finish."""
    assert state.control is not None
    left, checked = abs(state.time.until(context.inputs.t1)), _is_check(state)
    reach = (state.control.mark - left) * (context.inputs.settings.max_steps // STALL_ATTEMPTS + 1)
    crawling = checked & (switching.landings > int(STALL_REJECTED * STALL_ATTEMPTS)) & (CRAWL * reach < left)
    return crawling, switching._replace(landings=jnp.where(checked, 0, switching.landings))


def verdict(context: Context, state: State, tried: Attempt, next_h: Array) -> Array:
    """RUNNING, or the reason why shorter steps will not help."""
    inputs, control = context.inputs, state.control
    assert control is not None and tried.noise is not None
    least = context.spec.model.layout.epsilon**SHORTEST_EXPONENT
    elapsed, left = abs(state.time.until(state.segment_start)), abs(state.time.until(inputs.t1))
    shortest = least * jnp.maximum(jnp.minimum(elapsed, abs(state.time.rounded)), least * left)
    too_short = next_h <= shortest

    progress = control.mark - left
    stalled = (
        _is_check(state)
        & (state.counters.rejected - control.mark_rejected > int(STALL_REJECTED * STALL_ATTEMPTS))
        & (progress <= STALL_PROGRESS * abs(state.time.until(inputs.t0)))
        & (progress * (inputs.settings.max_steps // STALL_ATTEMPTS) < left)
    )
    status = jnp.where(tried.solved[0], Status.STEP_TOO_SMALL, Status.NEWTON_FAILED)
    status = jnp.where(too_short, status, Status.STALLED)
    status = jnp.where(~tried.finite | (state.careful_steps > 0), Status.NOT_FINITE, status)
    status = jnp.where(too_short | stalled, status, RUNNING)
    return jnp.where(tried.noise.overwhelming > MAX_OVERWHELMING, Status.ROUNDING_NOISE, status).astype(
        jnp.int32
    )
