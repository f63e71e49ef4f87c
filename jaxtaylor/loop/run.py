"""The two loops: a `lax.while_loop` of adaptive steps and a `lax.scan` of fixed ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import put
from jaxtaylor.jumps.events import first_watch
from jaxtaylor.jumps.jump import due, make_jump
from jaxtaylor.jumps.switches import first_switching
from jaxtaylor.loop import progress
from jaxtaylor.loop.advance import take_step
from jaxtaylor.loop.control import first_control
from jaxtaylor.loop.plan import Plan, in_unison, plan_step
from jaxtaylor.loop.record import Report, Values, empty_buffers, record, results
from jaxtaylor.loop.scales import first_scales, for_retry
from jaxtaylor.model.reading import mode_dtype
from jaxtaylor.stats import uniform_stats
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.clock import Time
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import STEP, Noise, Pass, Point, Scales, State, blank_move
from jaxtaylor.stepping.step import Step


class Observer(NamedTuple):
    """Something that keeps a log of the moves."""

    log: Any
    write: Callable[[Any, State, Pass], Any]  # given the log, the state before a move, and the outcome
    clear: Callable[[Any], Any]


_NO_OBSERVER = Observer(None, lambda log, before, outcome: log, lambda log: log)


class Finished(NamedTuple):
    values: Values
    report: Report
    state: State
    observed: Any


class _Passes(NamedTuple):
    """An adaptive solve starts again if it finds that it has overlooked a small component."""

    carry: tuple[State, Any, Any]
    scales: Scales | None  # for the next pass
    again: Array


def first_point(context: Context) -> Point:
    y = context.tangents.lift(lambda inputs: inputs.y0)
    c = put(jnp.zeros((context.spec.scheme.degree + 1, *y.shape), y.dtype), 0, y)
    return Point(c, context.sensitivity_of(lambda inputs: inputs.t0))


def first_state(context: Context) -> State:
    spec, inputs, point, zero = context.spec, context.inputs, first_point(context), jnp.int32(0)
    survey = context.survey
    state = State(
        point=point,
        time=Time.exactly(inputs.t0),
        unit=jnp.ones_like(inputs.t0),
        segment_start=inputs.t0,
        begun=jnp.bool_(not context.has_jumps),
        restart=jnp.bool_(True),
        careful_steps=zero,
        intervals=zero,
        next_output=zero,
        next_stop=zero,
        status=inputs.settings.status,
        counters=uniform_stats(zero),
        control=first_control(context) if spec.adaptive else None,
        noise=Noise(jnp.zeros_like(point.c[0]), jnp.ones_like(point.c[0]), zero) if spec.adaptive else None,
        watch=first_watch(context) if spec.model.events else None,
        scales=first_scales(context) if spec.adaptive else None,
        switching=first_switching(context) if survey.switches else None,
        watched_sizes=jnp.zeros(survey.watched, mode_dtype(inputs.t0, inputs.y0)) if survey.watched else None,
    )
    return _settle(context, state)


def _settle(context: Context, state: State) -> State:
    """End the solve if no jump is due and it has arrived, met an ending event or used up its steps."""
    inputs = context.inputs
    attempts = state.counters.steps + state.counters.rejected
    status = jnp.where(attempts >= inputs.settings.max_steps, Status.MAX_STEPS, RUNNING)
    status = jnp.where(context.direction * state.time.until(inputs.t1) <= 0, Status.SUCCESS, status)
    if state.watch is not None:
        status = jnp.where(state.watch.ended, Status.EVENT, status)
    if context.has_jumps:
        status = jnp.where(due(context, state) == STEP, status, RUNNING)
    return state._replace(status=jnp.where(state.status == RUNNING, status.astype(jnp.int32), state.status))


def next_move(context: Context, state: State, plan: Plan) -> Pass:
    if context.has_jumps:
        kind = due(context, state)
        outcome = lax.cond(
            kind == STEP, lambda: take_step(context, state, plan), lambda: make_jump(context, state, kind)
        )
    else:
        outcome = take_step(context, state, plan)
    return outcome._replace(state=_settle(context, outcome.state))


def run(context: Context, observer: Observer = _NO_OBSERVER) -> Finished:
    """Solve from t0 to t1."""
    spec = context.spec
    output_sensitivities = context.sensitivity_of(lambda inputs: inputs.ts)

    def advance(active: Array, carry: tuple[State, Any, Any]) -> tuple[State, Any, Any]:
        before, buffers, observed = carry
        plan, active = in_unison(context, plan_step(context, before), active)
        outcome = next_move(context, before, plan)
        idle = Pass(before, blank_move(before), jnp.bool_(False), outcome.old, outcome.c)
        outcome = context.platform.if_active(active, outcome, idle)
        step = Step(context, outcome.move, before.point.t_sensitivity, plan.end_sensitivity)
        buffers, next_output = record(step, buffers, before, outcome, output_sensitivities)
        outcome = outcome._replace(state=outcome.state._replace(next_output=next_output))
        if spec.progress:
            progress.report_if_due(context, before, outcome.state)
        return outcome.state, buffers, observer.write(observed, before, outcome)

    def is_running(carry: tuple[State, Any, Any]) -> Array:
        return carry[0].status == RUNNING

    def cross_interval(carry: tuple[State, Any, Any], _: None) -> tuple[tuple[State, Any, Any], None]:
        """One of the equal intervals: one step, unless a stop or an event divides it."""
        current = carry[0].intervals
        is_last = current + 1 >= (spec.steps or 0)
        return context.platform.while_any(
            lambda c: is_running(c) & (is_last | (c[0].intervals == current)), advance, carry
        ), None

    def whole_pass(active: Array, passes: _Passes) -> _Passes:
        last, buffers, observed = passes.carry
        done = last.counters
        counters = replace(
            done,
            steps=first.counters.steps,
            rejected=done.steps + done.rejected,
            noise_limited=first.counters.steps,
            unresolved=first.counters.steps,
        )
        anew = (
            first._replace(scales=passes.scales, counters=counters),
            empty._replace(ys=None),
            observer.clear(observed),
        )
        state, logs, observed = context.platform.if_active(
            active, anew, (last, buffers._replace(ys=None), observed)
        )
        carry = context.platform.while_worthwhile(
            is_running, advance, (state, logs._replace(ys=buffers.ys), observed)
        )
        return _Passes(carry, *for_retry(context, carry[0]))

    first, empty = first_state(context), empty_buffers(context)
    if spec.steps is None:
        passes = _Passes((first, empty, observer.log), first.scales, jnp.bool_(True))
        state, buffers, observed = context.platform.while_any(
            lambda passes: passes.again, whole_pass, passes
        ).carry
    else:
        (state, buffers, observed), _ = lax.scan(
            cross_interval, (first, empty, observer.log), length=spec.steps
        )
    if spec.progress:
        progress.report(context, state, final=True)
    return Finished(*results(context, state, buffers), state, observed)
