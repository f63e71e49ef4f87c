"""One step in its phases: attempt, judge, advance.

Each monitor looks at the attempt, updates what it alone remembers, and gives a `Verdict`. It is told what
those before it have said. `monitors` lists them, and so every reason for which a step can be refused.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxtaylor.base.arrays import choose, kept_apart
from jaxtaylor.loop import (
    adaptive,
    control,
    corners,
    fixed,
    growth,
    hidden_jumps,
    indicators,
    noise,
    scales,
    stall,
    stiffness,
)
from jaxtaylor.loop.attempt import CAREFUL_STEPS, Attempt
from jaxtaylor.loop.plan import Plan
from jaxtaylor.loop.verdict import Verdict, combine
from jaxtaylor.methods.interpolant import coefficient_at
from jaxtaylor.stats import Stats
from jaxtaylor.status import RUNNING, Status, is_stall
from jaxtaylor.stepping.clock import Time
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import HIDDEN, Pass, Point, State
from jaxtaylor.stepping.step import Step

Monitor = Callable[[Step, State, Attempt, Verdict], tuple[Verdict, State]]


def monitors(context: Context) -> list[Monitor]:
    """In the order in which they are asked. A model contains only those that it needs."""
    is_adaptive, analysis = context.spec.adaptive, context.analysis
    listed = [
        (not is_adaptive, fixed.judge),  # Newton's iteration failed
        (is_adaptive, control.judge),  # the same, or the error is too large
        (context.has_explicit_steps, stiffness.judge),  # it would take the Jacobian to judge it
        (corners.are_free(context), corners.judge),  # something hides among many corners
        (is_adaptive, growth.judge),  # an unstable mode outruns the step
        (indicators.count(context), indicators.judge),  # an event, a switch, a pulse or a pole lies within
        (analysis.may_jump and context.demands.order, hidden_jumps.judge),  # derivatives would miss a jump
        (is_adaptive, scales.judge),  # a component was too small to be seen
        (is_adaptive, noise.judge),  # rounding hides the solution
        (is_adaptive, stall.judge),  # shorter steps will not help
    ]
    return [monitor for is_needed, monitor in listed if is_needed]


def point_after(step: Step, old: Array, c: Array) -> Point:
    """Where a solved step leaves the solve: at its end, or where it is cut.

    There it gets as much of the interpolant's series as derivatives need.
    """
    context, theta = step.context, step.move.theta
    if context.analysis.switches or context.spec.model.events:
        ends = step.interpolant(old, c)
        rows = [coefficient_at(*ends, theta, k) for k in range(min(context.demands.order + 1, len(c)))]
        c = jnp.where(theta < 1, jnp.pad(jnp.stack(rows), [(0, len(c) - len(rows)), (0, 0), (0, 0)]), c)
        if step.t_sensitivity is not None and step.h_sensitivity is not None:
            return Point(step.at_nominal_length(c), step.t_sensitivity + theta * step.h_sensitivity)
    return Point(step.at_nominal_length(c), step.end_sensitivity)


def take_step(context: Context, state: State, plan: Plan) -> Pass:
    step = Step(context, plan.move, state.point.t_sensitivity, plan.end_sensitivity)
    tried = (adaptive if context.spec.adaptive else fixed).attempt(step, state)
    step, verdict, judged = replace(step, move=tried.move), Verdict(), state._replace(blend=tried.move.blend)
    for monitor in monitors(context):
        answer, judged = monitor(step, judged, tried, verdict)
        verdict = combine(verdict, answer)
    if plan.rejects is not None:
        verdict = verdict._replace(rejects=jnp.where(plan.rejects < 0, verdict.rejects, plan.rejects > 0))
    verdict = kept_apart(verdict)  # or every reader would repeat it

    accepted, theta = ~verdict.rejects, verdict.cut
    if context.analysis.may_jump:
        theta = jnp.where(judged.blend == HIDDEN, hidden_jumps.cut_late(theta), theta)
    move = step.move._replace(theta=theta.astype(step.move.h.dtype), blend=judged.blend)
    whole = move.theta == 1
    time = choose(plan.lands & whole, Time.exactly(plan.barrier), state.time.advance(move.theta * move.h))
    reached = point_after(replace(step, move=move), tried.old, tried.c), time, move.h
    point, time, unit = choose(accepted, reached, (state.point, state.time, state.unit))
    if context.spec.adaptive:
        verdict, point = _without_hopeless_tangents(context, tried, verdict, point)
        controls = state.monitors.control, judged.monitors.control
        judged = judged.noting(control=control.next_control(*controls, move.h, verdict))
    is_alarmed = ~tried.finite if context.spec.adaptive else ~accepted
    work = Stats(
        steps=accepted,
        rejected=~accepted,
        f_evals=tried.evaluations,
        newton_iterations=tried.iterations,
        factorizations=tried.factorizations,
        noise_limited=judged.monitors.noise.spent > state.monitors.noise.spent,
        unresolved=verdict.status == Status.UNRESOLVED,
    )
    advanced = judged._replace(
        point=point,
        time=time,
        unit=unit,
        restart=judged.restart & ~accepted,
        careful_steps=jnp.where(is_alarmed, CAREFUL_STEPS, jnp.maximum(state.careful_steps - accepted, 0)),
        intervals=state.intervals + (accepted & whole & plan.ends_interval),
        status=verdict.status,
        counters=jax.tree.map(lambda total, more: total + jnp.int32(more), state.counters, work),
    )
    return Pass(advanced, move, accepted, tried.old, tried.c)


def _without_hopeless_tangents(
    context: Context, tried: Attempt, verdict: Verdict, point: Point
) -> tuple[Verdict, Point]:
    """A derivative that no step size can resolve becomes NaN. It does not take the solve with it."""
    if context.tangents.width == 1:
        return verdict, point
    good = tried.solved & (tried.error <= 1)
    hopeless = good[0] & ~context.demands.lost(point.c[0]) & (~good | (tried.error > tried.error[0]))
    stalls = is_stall(verdict.status)
    gives_up = kept_apart(stalls & hopeless.any())
    going_on = verdict._replace(status=jnp.int32(RUNNING), next=jnp.full_like(verdict.next, 2))
    c = jnp.where(gives_up & hopeless, jnp.nan, point.c)
    return choose(gives_up, going_on, verdict), point._replace(c=c)
