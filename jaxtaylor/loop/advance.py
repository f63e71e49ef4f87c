"""One step in its phases: plan, attempt, judge, inspect, advance."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import choose
from jaxtaylor.base.tangents import value
from jaxtaylor.jumps import switches
from jaxtaylor.jumps.events import point_at_event, watch_step
from jaxtaylor.loop import adaptive, fixed
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.control import is_crawling
from jaxtaylor.loop.features import look_ahead
from jaxtaylor.loop.plan import Plan
from jaxtaylor.loop.scales import note_step
from jaxtaylor.stats import Stats
from jaxtaylor.status import RETRY, RUNNING, Status
from jaxtaylor.stepping.clock import Time
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import AT_SWITCH, Pass, Point, State
from jaxtaylor.stepping.step import Ends, Step
from jaxtaylor.stepping.tolerance import current_atol, tolerance

# The state is in doubt by so many times the error estimate, but within these shares of the tolerance.
DOUBT, LEAST_DOUBT = 20, 1e-3

# A step that a switch cuts to less than this share had its error weighed against states that it
# never reaches. It is taken again, over this many times the part that counts.
LEAST_SHARE, REPEAT = 0.01, 2

# A switch or an event within so many rounding units of another time coincides with it.
COINCIDENT_UNITS = 1e3


class _Inspected(NamedTuple):
    """What lies within a step that has met the tolerance."""

    theta: Array  # the part that counts, or with `is_refused` the part to try instead
    is_refused: Array
    flips: Array | None
    sizes: Array | None
    most_atol: Array | None
    is_unresolved: Array
    is_pole: Array


def point_after(step: Step, old: Array, c: Array) -> Point:
    """Where a solved step leaves the solve: at its end, or at the event or switch that cuts it."""
    point = Point(step.at_nominal_length(c), step.end_sensitivity)
    for is_possible, cuts, point_there in [
        (step.context.survey.switches, step.move.event == AT_SWITCH, switches.point_at_switch),
        (step.context.spec.model.events, step.move.event >= 0, point_at_event),
    ]:
        if is_possible:
            point = lax.cond(
                cuts, lambda _, there=point_there: there(step, step.interpolant(old, c)), lambda x: x, point
            )
    return point


def take_step(context: Context, state: State, plan: Plan) -> Pass:
    step = Step(context, plan.move, state.point.t_sensitivity, plan.end_sensitivity)
    kind = adaptive if context.spec.adaptive else fixed
    tried = kind.attempt(step, state)
    step = replace(step, move=tried.move)
    judged, accepted, c = kind.judge(step, state, tried)
    is_unresolved: Any = False
    if context.survey.switches or context.survey.watched:
        judged, accepted, step, is_unresolved = _inspect(step, state, judged, accepted, tried)
    if state.watch is not None:
        judged, accepted, step = _watch_events(step, state, judged, accepted, step.interpolant(tried.old, c))

    move = step.move
    whole = move.theta == 1
    time = choose(plan.lands & whole, Time.exactly(plan.barrier), state.time.advance(move.theta * move.h))
    point, time, unit = choose(
        accepted, (point_after(step, tried.old, c), time, move.h), (state.point, state.time, state.unit)
    )
    if judged.scales is not None:
        scales, must_retry = note_step(context, judged.scales, tried, jnp.where(accepted, move.theta, 0))
        judged = judged._replace(scales=scales, status=jnp.where(must_retry, RETRY, judged.status))
    work = Stats(
        steps=accepted,
        rejected=~accepted,
        f_evals=tried.evaluations,
        newton_iterations=tried.iterations,
        factorizations=tried.factorizations,
        noise_limited=accepted & tried.noise_limited,
        unresolved=is_unresolved,
    )
    advanced = judged._replace(
        point=point,
        time=time,
        unit=unit,
        restart=state.restart & ~accepted,
        intervals=state.intervals + (accepted & whole & plan.ends_interval),
        counters=jax.tree.map(lambda total, more: total + jnp.int32(more), state.counters, work),
        noise=tried.noise,
    )
    return Pass(advanced, move, accepted, tried.old, c)


def _inspect(
    step: Step, state: State, judged: State, accepted: Array, tried: Attempt
) -> tuple[State, Array, Step, Array]:
    """Refuse a step in which a feature of f could hide, and cut one at its first switch."""
    context, move, switching = step.context, step.move, state.switching
    assert state.control is not None and judged.control is not None
    just_failed = state.control.just_failed
    no, scales = jnp.bool_(False), state.scales
    assert scales is not None
    nothing = _Inspected(
        move.theta,
        no,
        switching and jnp.zeros_like(switching.pending),
        state.watched_sizes,
        scales.most_atol,
        no,
        no,
    )

    def search() -> _Inspected:
        found, ends = nothing, value(step.interpolant(tried.old, tried.c))
        if state.watched_sizes is not None and scales.most_atol is not None:
            atol = current_atol(context, scales, abs(ends[0][0]))
            theta, sizes, atol, is_unresolved, is_pole = look_ahead(step, ends, state.watched_sizes, atol)
            found = _Inspected(
                theta.astype(move.h.dtype),
                theta < 1,
                found.flips,
                sizes,
                jnp.minimum(atol, scales.most_atol),
                is_unresolved,
                is_pole,
            )
        if switching is None:
            return found
        assert tried.estimate is not None
        allowed = tolerance(context, abs(tried.old[0, :, :1]), state.scales)[:, 0]
        doubt = jnp.clip(DOUBT * tried.estimate, LEAST_DOUBT * allowed, allowed)
        theta, flips = switches.first_switch(step, switching, ends, doubt, found.theta)
        theta, is_cut = theta.astype(move.h.dtype), flips.any()
        is_repeated = is_cut & (theta < LEAST_SHARE) & (theta > _coincident(step)) & ~just_failed
        return found._replace(
            theta=jnp.where(is_repeated, REPEAT * theta, theta),
            is_refused=jnp.where(is_cut, is_repeated, found.is_refused),
            flips=jnp.where(is_repeated, 0, flips),
        )

    found = lax.cond(accepted, search, lambda: nothing)
    shorter = judged.control._replace(
        h=found.theta * abs(move.h),
        opening=state.control.opening,
        log_error=state.control.log_error,
        just_failed=~no,
    )
    judged = judged._replace(
        control=choose(found.is_refused, shorter, judged.control),
        watched_sizes=found.sizes,
        scales=scales._replace(most_atol=found.most_atol),
    )
    is_pole = found.is_pole & (found.theta == 1)
    judged = judged._replace(status=jnp.where(is_pole, jnp.int32(Status.STEP_TOO_SMALL), judged.status))
    accepted, is_unresolved = accepted & ~found.is_refused & ~is_pole, found.is_unresolved
    if switching is None:
        return judged, accepted, step, is_unresolved

    assert found.flips is not None
    is_cut = found.flips.any()
    switching = switching._replace(
        pending=found.flips,
        was_blended=switches.is_blended(context, state),
        last_step=move.h,
        landings=switching.landings + is_cut,
    )
    crawling, switching = is_crawling(context, state, switching)
    released, has_staircases = switches.release_staircases(context, switching)
    stalls = crawling & ~has_staircases & (judged.status == RUNNING)
    judged = judged._replace(
        switching=choose(crawling, released, switching),
        status=jnp.where(stalls, Status.STALLED, judged.status).astype(jnp.int32),
    )
    move = move._replace(
        theta=jnp.where(is_cut, found.theta, 1), event=jnp.where(is_cut, AT_SWITCH, move.event)
    )
    return judged, accepted, replace(step, move=move), is_unresolved | (crawling & has_staircases)


def _coincident(step: Step) -> Array:
    """The fraction of the step that is only rounding."""
    move = step.move
    of_time = jnp.finfo(move.h.dtype).eps * abs(move.time.rounded / move.h)
    return COINCIDENT_UNITS * jnp.maximum(step.context.spec.model.layout.epsilon, of_time).astype(
        move.h.dtype
    )


def _watch_events(
    step: Step, state: State, judged: State, accepted: Array, ends: Ends
) -> tuple[State, Array, Step]:
    """Cut a step at its first event. One that coincides with a switch comes before it."""
    watch, move = state.watch, step.move
    assert watch is not None
    slack = COINCIDENT_UNITS**0.5 * step.context.spec.model.layout.epsilon
    end = move.theta if state.switching is None else jnp.minimum(move.theta + slack, 1)
    move, watched, endless = lax.cond(
        accepted,
        lambda: watch_step(step, watch, ends, state.restart, end),
        lambda: (move, watch, jnp.bool_(False)),
    )
    judged = judged._replace(
        watch=watched, status=jnp.where(endless, jnp.int32(Status.ENDLESS_EVENTS), judged.status)
    )
    if judged.switching is not None:
        pending = jnp.where(move.event == AT_SWITCH, judged.switching.pending, 0)
        judged = judged._replace(switching=judged.switching._replace(pending=pending))
    return judged, accepted & ~endless, replace(step, move=move)
