"""Reporting progress from inside the loop. None of this is traced unless it is asked for."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.bar import Bar
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import State

# Report at each hundredth of the span, and after so many attempts: stiff solves crowd their steps.
REPORT_EVERY = 256

_bar = Bar("solve")


def _show(fraction: Any, t: Any, steps: Any, final: Any) -> None:
    _bar.show(float(fraction), f"t = {float(t):.6g}, {int(steps)} steps", bool(final))


@cache
def progress_effects() -> frozenset[Any]:
    return frozenset(jax.make_jaxpr(lambda: jax.debug.callback(_show, 0, 0, 0, 0))().effects)


def _mean(context: Context, x: Array) -> Array:
    """Over the members in lockstep, which share one bar. JAX would emit a callback for each."""
    total = context.platform.total
    return x if total is None else total(x) / total(jnp.ones_like(x))


def _fraction(context: Context, state: State) -> Array:
    t0, t1 = context.inputs.t0, context.inputs.t1
    return _mean(context, jnp.where(t1 == t0, 1, (state.time.rounded - t0) / (t1 - t0)))


def report(context: Context, state: State, final: bool) -> None:
    t, steps = (_mean(context, x) for x in (state.time.rounded, state.counters.steps))
    jax.debug.callback(_show, _fraction(context, state), t, steps, final)


def report_if_due(context: Context, before: State, state: State) -> None:
    def passed(measure: Callable[[State], Array]) -> Array:
        return jnp.floor(measure(before)) != jnp.floor(measure(state))

    due = passed(lambda x: 100 * _fraction(context, x))
    due |= passed(lambda x: _mean(context, x.attempts) / REPORT_EVERY)
    lax.cond(due, lambda: report(context, state, final=False), lambda: None)
