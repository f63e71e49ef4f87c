"""Components that are too small for `atol` to see, and solving again once they have shown that they matter.

Error control is blind below `atol`, and a long step damps whatever it does not follow. That is
harmless unless the component grows by itself, as an epidemic does from one case, or unless it is
small only because of its unit. Neither is known beforehand: a population may dwindle for years
before it returns. So each solve watches for both, and starts again with a tolerance that sees them.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import kept_apart
from jaxtaylor.base.floats import FEW_ULPS
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.growth import is_accelerating
from jaxtaylor.loop.verdict import Verdict
from jaxtaylor.model.features import MANY
from jaxtaylor.status import RETRY, RUNNING, Status, broke_down
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import Scales, State
from jaxtaylor.stepping.step import Step
from jaxtaylor.stepping.tolerance import smallest

MAX_RETRIES = 3

# A component is unseen if `atol` is this many times the rest of its tolerance.
UNSEEN = 10
# It is followed once it has amplified itself by so many e-foldings while unseen.
E_FOLDINGS = 1.0
# Following begins at this share of the size that it had reached by then. What a source makes rises from
# zero as a power of the time, with the same relative error in any step.
ONSET = 1e-3

# `atol` was too large for a component if its error came to so many tolerances of its own size, and it has
# grown, or its size is below this share of the one that the default assumes.
TOO_INACCURATE, MUCH_SMALLER = 30, 1e-2


def first_scales(context: Context) -> Scales:
    atol = context.inputs.settings.atol
    history = jnp.zeros((4, len(atol)), atol.dtype)
    return Scales(atol, jnp.full_like(atol, jnp.inf), history, jnp.int32(MAX_RETRIES))


def is_in_doubt(step: Step, state: State, tried: Attempt) -> Array:
    """Whether the gain must be known: something grows unseen and is already too inaccurate, or is lost."""
    scales, start, end = state.monitors.scales, tried.old[0, :, 0], tried.c[0, :, 0]
    relative = step.context.inputs.settings.rtol * abs(end)
    grows = (jnp.sign(end) * start > 0) & (abs(end) > abs(start)) & ~scales.followed
    is_inaccurate = jnp.fmax(scales.worst, tried.estimate) > TOO_INACCURATE * relative
    return kept_apart(
        grows & (UNSEEN * relative < scales.atol) & is_inaccurate | scales.has_underflowed
    ).any()


def judge(step: Step, state: State, tried: Attempt, so_far: Verdict) -> tuple[Verdict, State]:
    context, scales, start, end = step.context, state.monitors.scales, tried.old[0, :, 0], tried.c[0, :, 0]
    share, rtol = jnp.asarray(so_far.cut, end.dtype), context.inputs.settings.rtol
    # Unless an event has emptied it, what falls below the floats has not died out.
    stays_lost = scales.has_underflowed & (scales.followed | ~step.move.restart)
    was_alive = (start != 0) & jnp.logical_not(_has_died_out(context, start))
    has_underflowed = (abs(end) < smallest(context) / rtol) & (was_alive | stays_lost)
    peak = jnp.maximum(scales.peak, jnp.maximum(abs(start), abs(start + share * (end - start))))
    history = jnp.stack([jnp.zeros_like(peak), peak, jnp.fmax(scales.worst, tried.estimate), has_underflowed])
    noted = scales._replace(history=jnp.where(so_far.rejects, scales.history, history))
    is_unseen = UNSEEN * rtol * jnp.maximum(abs(start), abs(end)) < scales.atol
    history, status = lax.cond(
        kept_apart(is_unseen & (scales.grown + tried.gain + state.monitors.growth > 0)).any()
        & ~so_far.rejects,
        lambda: _with_growth(step, state, tried, noted, share),
        lambda: (noted.history, jnp.int32(RUNNING)),
    )
    verdict = Verdict(rejects=status == Status.UNDERFLOW, status=status)
    return verdict, state.noting(scales=scales._replace(history=history))


def _has_died_out(context: Context, y: Array) -> Array | bool:
    """Whether nothing is left that could change the rates, so that what is falling will never return.

    Its gain may still be positive: in a stable loop, one component can amplify itself as others hold it down.
    """
    may_change = context.has_jumps or context.spec.model.f.traced.reads(0)
    return not may_change and abs(y).max() < smallest(context) ** 0.5


def _with_growth(
    step: Step, state: State, tried: Attempt, noted: Scales, share: Array
) -> tuple[Array, Array]:
    """The history after a step in which something unseen may have grown, and what follows from it."""
    scales, start, end = state.monitors.scales, tried.old[0, :, 0], tried.c[0, :, 0]
    relative = step.context.inputs.settings.rtol * jnp.maximum(abs(start), abs(end))
    is_unseen = (UNSEEN * relative < scales.atol) & (noted.has_underflowed | ((end != 0) & ~scales.followed))
    # Steps that follow the most visible component of a mode follow all of it, and need not chase its traces.
    of_mode = state.monitors.growth * abs(step.h)
    rise = jnp.where(is_accelerating(tried, of_mode / 2), abs(end - start) / tried.tolerance, 0)
    rate = jnp.maximum(tried.gain, jnp.where(UNSEEN * rise > rise.max(), of_mode, 0))
    grown = jnp.where(is_unseen, scales.grown + share * rate, 0)
    worst = jnp.fmax(scales.worst * jnp.exp(jnp.maximum(grown - scales.grown, 0)), tried.estimate)

    has_grown, may_retry = grown > E_FOLDINGS, scales.retries > 0
    is_inaccurate = (worst > TOO_INACCURATE * relative) | noted.has_underflowed
    status = jnp.where((has_grown & is_inaccurate & ~scales.followed).any() & may_retry, RETRY, RUNNING)
    is_hopeless = (has_grown & noted.has_underflowed & (scales.followed | ~may_retry)).any()
    history = jnp.stack([grown, noted.peak, worst, noted.has_underflowed])
    return history, jnp.where(is_hopeless, Status.UNDERFLOW, status).astype(jnp.int32)


def _shared_on_grids(context: Context, sizes: Array) -> Array:
    """The cells of a grid have one unit, however small its tails are."""
    if not context.analysis.is_grid:
        return sizes
    parts = jnp.split(sizes, np.cumsum(context.spec.model.layout.leaf_sizes)[:-1])
    return jnp.concatenate([jnp.full_like(x, x.max()) if len(x) > MANY else x for x in parts])


def for_retry(context: Context, last: State) -> tuple[Scales, Array]:
    """The scales with which to solve again after this last state, and whether to."""
    scales, settings, status = last.monitors.scales, context.inputs.settings, last.status
    # A solve that has failed may have left the true sizes far behind.
    start, is_growing = abs(context.inputs.y0), status == RETRY
    size = _shared_on_grids(context, jnp.where(broke_down(status) & (start > 0), start, scales.peak))
    # A component this far below the largest is only their rounding.
    rounding = FEW_ULPS * context.epsilon * jnp.minimum(size.max(), 1)
    own = settings.unit_atol * size
    is_smaller = (own > 0) & (own < MUCH_SMALLER * scales.atol) & (size > rounding)
    is_inaccurate = scales.worst > TOO_INACCURATE * settings.rtol * size
    shrinks = (is_smaller & is_inaccurate).any() & (status >= Status.SUCCESS) & (status != Status.MAX_STEPS)
    # The last try follows everything, since no other will come.
    least = jnp.where(is_growing & (scales.retries == 1), context.epsilon * scales.atol, jnp.inf)
    onset = jnp.maximum(ONSET * scales.peak, jnp.where(scales.grown > E_FOLDINGS / 2, 0, least))
    onset = jnp.minimum(scales.onset, onset)
    atol = jnp.where(shrinks & is_smaller, own, scales.atol)
    retry = first_scales(context)._replace(atol=atol, onset=onset, retries=scales.retries - 1)
    return retry, (is_growing | shrinks) & (scales.retries > 0)


def for_replay(context: Context, last: State) -> Scales:
    """The scales with which a finished solve began its last pass."""
    scales = last.monitors.scales
    return first_scales(context)._replace(atol=scales.atol, onset=scales.onset, retries=jnp.int32(0))
