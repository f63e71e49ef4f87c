"""Whether the next step is explicit or implicit.

Each attempt measures z = |hλ| of its fastest mode. An explicit step is cheaper, but must keep z small. So
implicit steps take over once explicit ones have been held back for as long as a few of them would cost.
They also take over at any sign of something too small to see, or of noise, which only they can judge.
"""

import jax.numpy as jnp

from jaxtaylor.base.arrays import choose
from jaxtaylor.linalg.choose import work_of
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.control import MIN_FACTOR
from jaxtaylor.loop.noise import MEASURE_EVERY
from jaxtaylor.loop.scales import MAX_RETRIES
from jaxtaylor.loop.verdict import Verdict
from jaxtaylor.methods.runge_kutta import ERROR_ORDER
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import State, Stiffness
from jaxtaylor.stepping.step import Step

# A mode with z beyond REACH rtol^(1/8) has died out, or the step would have failed. Yet it limits the
# accuracy of explicit steps, and at any tolerance it does so from half of their stability limit.
REACH, STABLE = 7.0, 3.0

# An implicit step costs so many explicit ones, and one more for so many updates of factors per state.
LEAST_PRICE, UPDATES_PER_STATE = 2, 60

# Explicit steps may waste the cost of so many implicit ones. A first attempt counts for no more than the
# other number of steps, since far too long a step overstates z.
WASTE, MOST_AT_ONCE = 2.0, 3.0

# So many implicit steps in a row must have cost twice what explicit ones would. Those that are still
# growing by the other factor have not shown what they can do.
IN_A_ROW, STILL_GROWING = 4.0, 1.2

# A change that is undone within so many attempts doubles the evidence that it takes the next time.
SHORT_SPELL = 12

# After so many rejections in a row, something other than the length is wrong.
STUCK = 6

# The defect of an explicit step amplifies noise this many times more than an implicit step does.
NOISIER = 300


def first_stiffness(context: Context) -> Stiffness:
    zero, is_explicit = jnp.zeros((), context.spec.dtype), jnp.bool_(context.has_explicit_steps)
    return Stiffness(is_explicit, ~is_explicit, zero, jnp.int32(0), zero + 1, zero + 1)


def judge(step: Step, state: State, tried: Attempt, so_far: Verdict) -> tuple[Verdict, State]:
    context, own, size = step.context, state.monitors.stiffness, step.context.spec.size
    price = LEAST_PRICE + work_of(context.solver, size) / (UPDATES_PER_STATE * size)
    limit = jnp.minimum(REACH * context.inputs.settings.rtol ** (1 / ERROR_ORDER), STABLE)
    steps = jnp.where(tried.finite, tried.stiffness / limit, jnp.inf)  # explicit ones, for this length
    rejections, spell = state.monitors.control.rejections, state.attempts - own.since
    counted = jnp.where(rejections > 0, steps, jnp.minimum(steps, MOST_AT_ONCE))
    waste = jnp.where(steps > 1, counted, -1) / (price * WASTE)
    saving = jnp.where(
        so_far.rejects | (so_far.next > STILL_GROWING),
        0,
        jnp.where(2 * steps < price, 1 / IN_A_ROW, -jnp.inf),
    )
    gained = jnp.where(step.move.explicit, waste, jnp.where(own.is_stiff, saving, 0))
    evidence = jnp.maximum(own.evidence + gained, 0)

    is_in_doubt, is_retry = tried.is_in_doubt & ~so_far.rejects, state.monitors.scales.retries < MAX_RETRIES
    is_noisy = (NOISIER * tried.noise.level > tried.noise.tolerance).any()
    needs_jacobian = is_in_doubt | is_retry | is_noisy | (rejections >= STUCK)
    changes = jnp.where(needs_jacobian, ~own.is_stiff, evidence >= own.patience)
    is_short = (spell < SHORT_SPELL * jnp.where(needs_jacobian, price, 1)) & (own.since > 0)
    patience = jnp.where(is_short, 2 * own.other_patience, 1)
    changed = Stiffness(
        own.is_stiff, ~own.is_stiff, jnp.zeros_like(evidence), state.attempts + 1, patience, own.patience
    )

    # Now and then one implicit step measures the noise.
    period = MEASURE_EVERY << int(price).bit_length() - 1
    is_explicit = ~own.is_stiff & ((state.attempts + 2) & (period - 1) != 0)
    own = choose(changes, changed, own._replace(is_explicit=is_explicit, evidence=evidence))
    # The series that an explicit step leaves is too rough to stretch.
    longest = jnp.where(step.move.explicit, 1, jnp.fmax(1 / steps, MIN_FACTOR)).astype(step.move.h.dtype)
    verdict = Verdict(is_in_doubt, next=jnp.where(own.is_explicit != step.move.explicit, longest, jnp.inf))
    return verdict, state.noting(stiffness=own)
