"""Reporting progress from inside the loop. None of this is traced unless it is asked for."""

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


def _fraction(context: Context, state: State) -> Array:
    t0, t1 = context.inputs.t0, context.inputs.t1
    return jnp.where(t1 == t0, 1, (state.time.rounded - t0) / (t1 - t0))


def report(context: Context, state: State, final: bool) -> None:
    jax.debug.callback(_show, _fraction(context, state), state.time.rounded, state.counters.steps, final)


def report_if_due(context: Context, before: State, state: State) -> None:
    moved = jnp.floor(100 * _fraction(context, before)) != jnp.floor(100 * _fraction(context, state))
    due = moved | (state.attempts % REPORT_EVERY == 0)
    lax.cond(due, lambda: report(context, state, final=False), lambda: None)
