"""Jumps in f that have no switch, as in a `while_loop` or a callback.

Error control makes the step across one tiny, so the values are right. But derivatives would miss that the
jump moves. So the solve fails there, unless an event declares it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import choose
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.verdict import Verdict, failure
from jaxtaylor.status import Status
from jaxtaylor.stepping.state import HIDDEN, State
from jaxtaylor.stepping.step import Step

# f has jumped if half of its change over the step is left after so many halvings of the step.
HALVINGS = 8

# A jump matters if, over the whole span, it would move the state by this many tolerances.
LEAST_JUMP = 1e3


class _Bracket(NamedTuple):
    low: Array
    width: Array
    before: Array
    after: Array


def cut_late(theta: Array) -> Array:
    """An event cuts such a step a little late, so that the next one starts beyond the jump."""
    return jnp.minimum(theta + 1e-3, 1)


def judge(step: Step, state: State, tried: Attempt, so_far: Verdict) -> tuple[Verdict, State]:
    inputs, ends = step.context.inputs, step.interpolant(tried.old, tried.c)
    end = cut_late(so_far.cut).astype(step.move.h.dtype)

    def slopes(thetas: Array) -> Array:
        def slope(theta: Array, y: Array) -> Array:
            return step.slope(inputs, step.time_after(theta * step.move.h), y, explicit=True)

        return step.context.over_rows(slope, thetas, step.states_at(ends, thetas)) / tried.tolerance

    def change(bracket: _Bracket) -> Array:
        return abs(bracket.after - bracket.before).max()

    def halve(last: _Bracket) -> _Bracket:
        half = last.width / 2
        (middle,) = slopes((last.low + half)[None])
        left = _Bracket(last.low, half, last.before, middle)
        right = _Bracket(last.low + half, half, middle, last.after)
        return choose(change(left) > change(right), left, right)

    def may_jump(bracket: _Bracket) -> Array:
        matters = change(bracket) * abs(inputs.t1 - inputs.t0) > LEAST_JUMP
        return ~so_far.rejects & matters & (change(bracket) > change(whole) / 2)

    whole = _Bracket(0 * end, end, *slopes(jnp.stack([0 * end, end])))
    has_jumped = may_jump(lax.while_loop(lambda x: may_jump(x) & (x.width > end / 2**HALVINGS), halve, whole))
    is_declared = has_jumped & state.monitors.events.pending.any()
    state = state._replace(blend=jnp.where(is_declared, HIDDEN, state.blend))
    return failure(has_jumped & ~is_declared, Status.HIDDEN_JUMP), state
