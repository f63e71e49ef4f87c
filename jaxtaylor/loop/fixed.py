"""Steps of a fixed length, whose equations are solved to rounding."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.loop.attempt import Attempt, explicit_attempt
from jaxtaylor.loop.verdict import Verdict, failure
from jaxtaylor.methods.family import PadeAIT
from jaxtaylor.methods.scheme import CENTRED
from jaxtaylor.methods.step import implicit_step
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.corrector import Corrector
from jaxtaylor.stepping.state import State
from jaxtaylor.stepping.step import Step

# The explicit series at the start of a step may grow to these powers of 1 / epsilon. Its
# rounding falls on the slow modes of a system; a single equation has none.
SERIES_GROWTH, SCALAR_SERIES_GROWTH = 0.5, 1.5


def attempt(step: Step, state: State) -> Attempt:
    if not step.scheme.method.implicit:
        return explicit_attempt(step, state)
    old, expanded = step.carried(state.point.c), jnp.bool_(False)
    if step.scheme.two_sided:
        last = old

        def from_series() -> tuple[Array, Array]:
            series = step.expand(last[0])
            usable = _is_usable(step, series[..., 0])
            return jnp.where(usable, series, last), ~usable

        old, one_sided = lax.cond(step.move.restart, from_series, lambda: (last, jnp.bool_(False)))
        step, expanded = replace(step, move=step.move._replace(one_sided=one_sided)), step.move.restart
    residual = partial(step.residual, old)
    root = implicit_step(residual, Corrector(step), step.weights, old, step.context.epsilon)
    work = (root.iterations + expanded) * step.scheme.evaluations, root.iterations, root.iterations
    c = jnp.where(root.converged, root.x, jnp.nan)
    return Attempt(step.move, old, c, root.converged, root.finite, *work)


def judge(step: Step, state: State, tried: Attempt, _: Verdict) -> tuple[Verdict, State]:
    """A step cannot be shortened. But ours may try again, with f sampled inside it."""
    may_retry = (step.move.stencil == CENTRED) & isinstance(step.scheme.method, PadeAIT)
    status = jnp.where(may_retry, RUNNING, jnp.where(tried.finite, Status.NEWTON_FAILED, Status.NOT_FINITE))
    return failure(~tried.solved[0], status), state


def _is_usable(step: Step, series: Array) -> Array:
    """Whether the explicit series (q + 1, n) can start a two-sided step.

    It gives the first step its full order. But on a stiff problem it may be meaningless, and then
    a one-sided step, which needs no derivatives at its start, has to do.
    """
    context, layout = step.context, step.context.spec.model.layout

    def pushed(y: Array) -> Array:
        slope = partial(step.slope, context.inputs, step.time_after(0.0), explicit=True)
        return step.h * jax.jvp(slope, (y,), (series[-1],))[1]

    def norm(x: Any) -> Array:
        return abs(x).max()

    here, there = pushed(series[0]), pushed(series.sum(0))
    decays = (abs(series[-1]) <= abs(series[:-1]).max(0)).all()
    not_stiff = norm(there) <= len(series) * norm(series[-1])
    linear = norm(there - here) <= np.sqrt(layout.epsilon) * norm(here)
    growth = layout.epsilon ** -(SERIES_GROWTH if layout.owners[-1] else SCALAR_SERIES_GROWTH)
    weighted = step.scheme.weights[0].old.astype(series.dtype)[:, None] * series
    bounded = norm(weighted) <= growth * jnp.where(norm(series[0]) > 0, norm(series[0]), norm(series[1]))
    usable = jnp.isfinite(series).all() & (decays | not_stiff | (linear & bounded))
    mass = context.inputs.mass
    return usable if mass is None else usable & ~mass.is_singular
