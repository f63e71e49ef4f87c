"""Ending a solve that shorter steps will not help."""

import jax.numpy as jnp

from jaxtaylor.base.arrays import choose
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.verdict import Verdict
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.state import Pace, State
from jaxtaylor.stepping.step import Step

# Time is kept in two floats, so steps may be as short as this power of epsilon, relative to it.
SHORTEST_EXPONENT = 1.5

# The pace is checked after every so many attempts. It matters if this share of them was lost.
ATTEMPTS, LOST = 1024, 0.2
# Rejections then end the solve if it covered less than this share of the way so far, and max_steps
# cannot finish it. Switches, or the lack of a Jacobian, end it if it would take this many times max_steps.
PROGRESS, CRAWL = 1e-4, 10


def judge(step: Step, state: State, tried: Attempt, so_far: Verdict) -> tuple[Verdict, State]:
    inputs, pace, least = step.context.inputs, state.monitors.pace, step.context.epsilon**SHORTEST_EXPONENT
    elapsed, left = abs(state.time.until(state.segment_start)), abs(state.time.until(inputs.t1))
    shortest = least * jnp.maximum(jnp.minimum(elapsed, abs(state.time.rounded)), least * left)
    too_short = so_far.next * abs(step.move.h) <= shortest

    is_checked, progress = state.attempts & (ATTEMPTS - 1) == ATTEMPTS - 1, pace.left - left
    reach = progress * (inputs.settings.max_steps // ATTEMPTS + 1)
    is_rejected = (state.counters.rejected - pace.rejected > int(LOST * ATTEMPTS)) & (reach < left)
    is_rejected &= progress <= PROGRESS * abs(state.time.until(inputs.t0))
    landings = pace.landings + state.monitors.switches.pending.any()
    crawls = ((landings > int(LOST * ATTEMPTS)) | ~tried.has_jacobian) & (CRAWL * reach < left)
    is_last = (state.attempts + 1 >= inputs.settings.max_steps) & (abs(step.move.h) < left)
    ends = too_short | (is_checked & (is_rejected | crawls)) | (is_last & ~tried.has_jacobian)

    status = jnp.where(tried.solved[0], Status.STEP_TOO_SMALL, Status.NEWTON_FAILED)
    status = jnp.where(tried.has_jacobian, jnp.where(too_short, status, Status.STALLED), Status.BAD_JACOBIAN)
    status = jnp.where(~tried.finite | (state.careful_steps > 0), Status.NOT_FINITE, status)
    anew = Pace(left, state.counters.rejected, 0 * landings)
    pace = choose(is_checked, anew, pace._replace(landings=landings))
    return Verdict(status=jnp.where(ends, status, RUNNING)), state.noting(pace=pace)
