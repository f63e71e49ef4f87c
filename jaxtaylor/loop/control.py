"""The error test, and the length of the next adaptive step."""

import jax.numpy as jnp
from jax import Array

from jaxtaylor.base.arrays import choose, kept_apart
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.verdict import Verdict
from jaxtaylor.methods.newton.to_tolerance import MAX_ITERATIONS
from jaxtaylor.methods.runge_kutta import ERROR_ORDER
from jaxtaylor.methods.scheme import CENTRED
from jaxtaylor.stepping.clock import nudge
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Control, State
from jaxtaylor.stepping.step import Step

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
EXPLICIT_SHARE_OF_SPAN = 0.2  # an explicit step needs no history, and has its full order at once
# Rejected twice, it lies across a fast transient, whose size does not fall with the step.
FIRST_REPEAT_CUT = 0.1

# Newton's iteration stops at this share of the tolerance, so that it does not disturb the estimate.
# What it leaves also spoils the next guess. So divergence cuts the share tenfold, and a success doubles it.
NEWTON_SHARE, LEAST_SHARE = 0.03, 1e-5

# An iteration that nearly ran out would fail on a longer step.
SLOW_NEWTON = MAX_ITERATIONS - 2
# Each iteration beyond the usual two shortens the next step by this share.
ITERATION_PENALTY = 0.05

# Gustafsson's prediction reads a trend from two errors; below this one they say nothing.
TREND_FLOOR = 1e-4

# The step after an event spans at most this many times the wait for that event. If events come
# ever faster, the rounding of a long step would soon hide them.
EVENT_STEP = 100


def first_control(context: Context) -> Control:
    """Guess the first step from how fast the state changes, against its size and against the tolerance."""
    inputs, settings, dtype = context.inputs, context.inputs.settings, context.spec.dtype
    span = abs(inputs.t1 - inputs.t0)
    h = settings.dt0 if context.spec.adaptive else span
    if h is None:
        speed = abs(context.f_once(inputs, nudge(inputs.t0, inputs.t1 - inputs.t0), inputs.y0, None))
        speed = speed if inputs.mass is None else inputs.mass.speeds(speed)
        size = abs(inputs.y0) + settings.atol / settings.rtol
        # A component that starts at zero makes the first rate too high, and a large one the second too low.
        rate = jnp.sqrt(jnp.where(size > 0, speed / size, 0).max()) * jnp.sqrt(speed.max() / size.max())
        if context.has_explicit_steps:
            guess, longest = settings.rtol ** (1 / ERROR_ORDER) / rate, EXPLICIT_SHARE_OF_SPAN * span
        else:
            guess = FIRST_SAFETY * settings.rtol ** (1 / context.spec.scheme.degree) / rate
            longest = FIRST_SHARE_OF_SPAN * span
        h = jnp.where(guess > 0, jnp.minimum(guess, longest), longest)
    return Control(h, h, jnp.asarray(jnp.inf, dtype), jnp.int32(0), jnp.asarray(NEWTON_SHARE, dtype))


def judge(step: Step, state: State, tried: Attempt, _: Verdict) -> tuple[Verdict, State]:
    """Gustafsson's predictive controller. What it proposes to remember holds if the step is accepted."""
    control, move, spec = state.monitors.control, step.move, step.context.spec
    lost = step.context.demands.lost(tried.old[0])
    solved = ((tried.solved & ~jnp.isnan(tried.error)) | lost).all()
    solved, error = kept_apart((solved, jnp.where(lost, 0, tried.error).max()))
    passes, has_failed = solved & (error <= 1), control.rejections > 0
    is_first = move.one_sided & spec.method.implicit
    log_error = jnp.log(jnp.maximum(error, TINY_ERROR**2))
    exponent = jnp.where(move.explicit, 1 / ERROR_ORDER, 1 / (spec.method.order + 1))
    exponent = jnp.where(is_first, 1 / spec.scheme.degree, exponent).astype(error.dtype)

    effort = 1 + ITERATION_PENALTY * jnp.maximum(tried.iterations - 2, 0).astype(error.dtype)
    plain = SAFETY / effort * jnp.exp(-exponent * log_error)
    trend = abs(move.h / move.unit).astype(error.dtype) * jnp.exp(exponent * (control.log_error - log_error))
    factor = jnp.where(passes & (trend < 1), plain * trend, plain)
    if spec.scheme.two_sided:
        # The step after a first one has twice its order.
        factor = jnp.where(is_first & passes, factor * MAX_GROWTH, factor)
    ceiling = jnp.where((error < TINY_ERROR) | is_first, FAST_GROWTH, MAX_GROWTH)
    ceiling = jnp.where((has_failed & ~is_first) | (tried.iterations >= SLOW_NEWTON), 1, ceiling)
    ceiling = jnp.where(has_failed & is_first & ~passes, FIRST_REPEAT_CUT, ceiling)
    factor = jnp.clip(factor, jnp.where(is_first, FIRST_MIN_FACTOR, MIN_FACTOR), ceiling)
    factor = jnp.where(solved, factor, jnp.where(move.restart, FIRST_NEWTON_CUT, NEWTON_CUT))
    # A NaN may lie beyond the step, so it is tried again with f sampled inside it.
    reaches_out = (move.stencil == CENTRED) & (spec.scheme.reach > 0) & ~move.explicit
    factor = jnp.where(~tried.finite & reaches_out, 1, factor)

    # A first step that a stop cut short does not show that a longer one would have failed.
    known = jnp.where(abs(move.h) < control.h, control.first_h, 0)
    first_h = jnp.maximum(abs(move.h) * jnp.clip(plain, 1, FAST_GROWTH), known)
    # An iteration that fails near the tolerance has met noise, and must not be asked for more.
    share, is_noise = control.newton_share, NEWTON_SHARE * error < 1
    share = jnp.where(solved, 2 * share, jnp.where(is_noise, 1, share / 10))
    proposed = control._replace(
        first_h=jnp.where(move.restart, first_h, control.first_h),
        log_error=jnp.where(is_first, jnp.inf, jnp.maximum(log_error, jnp.log(TREND_FLOOR))),
        newton_share=share.clip(LEAST_SHARE, NEWTON_SHARE),
    )
    return Verdict(rejects=~passes, next=kept_apart(factor)), state.noting(control=proposed)


def next_control(before: Control, proposed: Control, h: Array, verdict: Verdict) -> Control:
    """Once all monitors have judged an attempt of length h."""
    kept = choose(verdict.rejects, before, proposed)
    return kept._replace(
        h=abs(h) * verdict.next.astype(h.dtype),
        rejections=jnp.where(verdict.rejects, before.rejections + 1, 0),
        newton_share=proposed.newton_share,
    )


def after_jump(before: State, is_event: Array) -> Control:
    """Errors from before a jump show no trend."""
    control, longest = before.monitors.control, EVENT_STEP * abs(before.time.until(before.segment_start))
    h = jnp.minimum(control.first_h, jnp.where(is_event & (longest > 0), longest, jnp.inf))
    return control._replace(h=h, log_error=jnp.full_like(control.log_error, jnp.inf), rejections=jnp.int32(0))
