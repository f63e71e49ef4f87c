"""The two loops: a `lax.while_loop` of adaptive steps and a `lax.scan` of fixed ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import put
from jaxtaylor.jumps.events import first_events
from jaxtaylor.jumps.jump import due, make_jump, stop_time
from jaxtaylor.jumps.switches import first_switches
from jaxtaylor.loop import control, noise, progress, stiffness
from jaxtaylor.loop.advance import take_step
from jaxtaylor.loop.arguments import first_arguments
from jaxtaylor.loop.plan import Plan, in_unison, plan_step
from jaxtaylor.loop.record import Report, Values, empty_buffers, record, results
from jaxtaylor.loop.scales import first_scales, for_retry
from jaxtaylor.stats import uniform_stats
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.clock import Time
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import SMOOTH, STEP, Monitors, Pace, Pass, Point, Scales, State, blank_move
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
    scales: Scales  # for the next pass
    again: Array


def first_point(context: Context) -> Point:
    y = context.tangents.lift(lambda inputs: inputs.y0)
    c = put(jnp.zeros((context.spec.scheme.degree + 1, *y.shape), y.dtype), 0, y)
    return Point(c, context.sensitivity_of(lambda inputs: inputs.t0))


def first_state(context: Context) -> State:
    inputs, point, zero = context.inputs, first_point(context), jnp.int32(0)
    monitors = Monitors(
        control=control.first_control(context),
        stiffness=stiffness.first_stiffness(context),
        pace=Pace(abs(inputs.t1 - inputs.t0), zero, zero),
        noise=noise.first_noise(point.c[0]),
        scales=first_scales(context),
        growth=jnp.zeros((), context.spec.dtype),
        arguments=first_arguments(context),
        events=first_events(context),
        switches=first_switches(context),
    )
    state = State(
        point=point,
        time=Time.exactly(inputs.t0),
        unit=jnp.ones_like(inputs.t0),
        segment_start=inputs.t0,
        begun=jnp.bool_(not context.has_jumps),
        restart=jnp.bool_(True),
        blend=jnp.int32(SMOOTH),
        careful_steps=zero,
        intervals=zero,
        next_output=zero,
        next_stop=zero,
        stop_time=stop_time(context, zero),
        status=inputs.settings.status,
        counters=uniform_stats(zero),
        monitors=monitors,
    )
    return _settle(context, state)


def _settle(context: Context, state: State) -> State:
    """End the solve if no jump is due and it has arrived, met an ending event or used up its steps."""
    inputs = context.inputs
    status = jnp.where(state.attempts >= inputs.settings.max_steps, Status.MAX_STEPS, RUNNING)
    status = jnp.where(context.direction * state.time.until(inputs.t1) <= 0, Status.SUCCESS, status)
    if context.has_jumps:
        status = jnp.where(state.monitors.events.ended, Status.EVENT, status)
        status = jnp.where(due(context, state) == STEP, status, RUNNING)
    return state._replace(status=jnp.where(state.status == RUNNING, status.astype(jnp.int32), state.status))


def next_move(context: Context, state: State, plan: Plan) -> Pass:
    def step() -> Pass:
        return take_step(context, state, plan)

    def jump() -> Pass:
        outcome, level = make_jump(context, state, kind), noise.after_jump(state.monitors.noise)
        after = outcome.state.noting(
            control=control.after_jump(state, state.monitors.events.pending.any()), noise=level
        )
        return outcome._replace(state=after)

    kind = due(context, state)
    outcome = lax.cond(kind == STEP, step, jump) if context.has_jumps else step()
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
        none = first.counters.steps
        counters = replace(
            last.counters, steps=none, rejected=last.attempts, noise_limited=none, unresolved=none
        )
        start = first.noting(scales=passes.scales)._replace(counters=counters)
        anew = start, empty._replace(ys=None), observer.clear(observed)
        state, logs, observed = context.platform.if_active(
            active, anew, (last, buffers._replace(ys=None), observed)
        )
        carry = state, logs._replace(ys=buffers.ys), observed
        carry = context.platform.while_worthwhile(is_running, advance, carry)
        return _Passes(carry, *for_retry(context, carry[0]))

    first, empty = first_state(context), empty_buffers(context)
    if spec.steps is None:
        passes = _Passes((first, empty, observer.log), first.monitors.scales, jnp.bool_(True))
        carry = context.platform.while_any(lambda passes: passes.again, whole_pass, passes).carry
    else:
        carry, _ = lax.scan(cross_interval, (first, empty, observer.log), length=spec.steps)
    state, buffers, observed = carry
    if spec.progress:
        progress.report(context, state, final=True)
    return Finished(*results(context, state, buffers), state, observed)
