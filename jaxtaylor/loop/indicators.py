"""What lies within a step that has met the tolerance: an event, a switch, or a feature too narrow for it.

Each has indicators that are positive until then, and one search finds the first of them to reach zero.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import choose, mixed_signs
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.jumps import events, switches
from jaxtaylor.jumps.crossings import Samples, first_crossing
from jaxtaylor.loop import arguments
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.verdict import Verdict, combine, failure, rejection
from jaxtaylor.model.hybrid import Reading
from jaxtaylor.status import Status
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.state import SMOOTH, Monitors, State
from jaxtaylor.stepping.step import Step
from jaxtaylor.stepping.tolerance import current_atol

# The error of the state is bounded by so many times its estimate, but within these shares of the tolerance.
ERROR_BOUND, LEAST_BOUND = 20, 1e-3

# A step that is cut to less than this share had its error weighed against states that it never
# reaches. It is taken again, over this many times the part that counts.
LEAST_SHARE, REPEAT = 0.01, 2


def _sizes(context: Context) -> tuple[int, int, int]:
    """How many indicators the events, the switches and the arguments have."""
    watched = len(arguments.limits(context).scale)
    return len(events.directions(context)[0]), 2 * context.analysis.switches, 2 * watched


def count(context: Context) -> int:
    return sum(_sizes(context))


def error_bound(tried: Attempt) -> Array:
    """(n,): a change of the state by as much as it may be off."""
    bound = jnp.clip(ERROR_BOUND * tried.estimate, LEAST_BOUND * tried.tolerance, tried.tolerance)
    return mixed_signs(bound) * bound


def judge(step: Step, state: State, tried: Attempt, so_far: Verdict) -> tuple[Verdict, State]:
    def typed(verdict: Verdict, own: Monitors) -> tuple[Verdict, tuple[object, ...]]:
        dtypes = Verdict(bool, step.move.h.dtype, step.move.h.dtype, jnp.int32)
        return jax.tree.map(jnp.asarray, verdict, dtypes), (own.arguments, own.events, own.switches)

    is_idle = so_far.rejects
    if count(step.context) == 2 * switches.may_be_free(step.context).sum():
        # There are only switches that may be free, so nothing is to be found until one is held.
        is_idle |= jnp.isnan(state.monitors.switches.modes).all()
    verdict, own = lax.cond(
        is_idle, lambda: typed(Verdict(), state.monitors), lambda: typed(*_search(step, state, tried))
    )
    return verdict, state.noting(arguments=own[0], events=own[1], switches=own[2])


def _search(step: Step, state: State, tried: Attempt) -> tuple[Verdict, Monitors]:
    context, move, monitors, dtype = step.context, step.move, state.monitors, step.context.hybrid.dtype
    ends, y, modes = step.interpolant(tried.old, tried.c), tried.old[0, :, 0], monitors.switches.modes
    of_events, of_switches, of_arguments = _sizes(context)

    def read(t: Array, y: Array) -> tuple[Reading, Array]:
        names = "conditions", "indicators", "sizes", "arguments", "constants"
        seen = context.hybrid.read(context.inputs.parameters, t, y, modes, *names)
        is_held = jnp.tile(~jnp.isnan(modes), 2)
        seen = seen._replace(indicators=jnp.where(is_held, seen.indicators, jnp.inf))
        return seen, arguments.constraint_slopes(context, t, y, modes)

    # More rows show what an error does near a pole, and the last one the thresholds of an automaton.
    atol, has_automaton = current_atol(context, monitors, abs(y)), context.spec.model.automaton is not None
    rows = arguments.pushed_states(context, atol, y) if of_arguments else [y]
    rows += [jnp.where(tried.c[1, :, 0] == 0, y, 0)] * has_automaton
    first, first_slopes = step.over_nodes(read, jnp.zeros(len(rows), dtype), jnp.stack(rows))
    start = events.signed(context, first.conditions[0]).astype(dtype)
    if of_arguments:
        begins = arguments.with_slopes(first.arguments, first_slopes, first_slopes[0])[:3]
        walls, known = arguments.set_walls(context, monitors.arguments, begins, first.constants[0], atol, y)
        monitors = monitors._replace(arguments=known)

    # Where no mode is held, f changes as soon as an indicator does.
    bound = error_bound(tried) * (move.blend == SMOOTH) if of_switches and context.spec.adaptive else None

    def sample(thetas: Array) -> Samples:
        states, count = step.states_at(ends, thetas), len(thetas)
        if bound is not None:  # one more row shows what the error of the state does to them
            thetas, states = jnp.append(thetas, thetas[0]), jnp.vstack([states, states[0] + bound])
        seen, slopes = step.over_nodes(read, thetas, states)
        values = [events.signed(context, seen.conditions).astype(dtype), seen.indicators]
        if of_arguments:
            watched = arguments.with_slopes(seen.arguments, slopes, first_slopes[0])
            values += [watched - walls.low, walls.high - watched]
        rounding = switches.rounding_of(context, seen.sizes[:count])
        floor_for = partial(switches.floor_of, first.indicators[0], seen.indicators[0], rounding=rounding[0])
        floor = floor_for(seen.indicators[0 if bound is None else -1])
        if has_automaton:
            exact = floor_for(seen.indicators[0])
            floor = switches.automaton_floor(monitors.switches, floor, exact, first.indicators[-1])
        return Samples(
            jnp.concatenate(values, 1)[:count],
            jnp.pad(rounding, [(0, 0), (of_events, of_arguments)]),
            jnp.pad(floor, (of_events, of_arguments), constant_values=jnp.finfo(dtype).tiny),
        )

    # An event that starts on its zero cannot fire until it has left it.
    others, band = (0, of_switches + of_arguments), monitors.events.band
    armed = jnp.pad(monitors.events.armed | (start > band), others, constant_values=True)
    time_ulp = (jnp.finfo(move.h.dtype).eps * abs(move.time.rounded / move.h)).astype(dtype)
    found = first_crossing(sample, armed, jnp.pad(band, others), time_ulp)
    fired, flips, reached = jnp.split(found.crossed, [of_events, of_events + of_switches])

    is_cut = fired.any() | flips.any()
    is_repeated = is_cut & (monitors.control.rejections == 0) & context.spec.adaptive
    # The two edges of an equality are rounding apart, and so short a step would slow every later restart.
    least = (context.epsilon**-0.5 if has_automaton else MANY_ULPS) * time_ulp.clip(context.epsilon)
    is_repeated &= (found.theta < LEAST_SHARE) & (found.theta > least)
    verdict = rejection(is_repeated, REPEAT * found.theta)._replace(cut=jnp.where(is_cut, found.theta, 1))
    if of_arguments:
        verdict = combine(verdict, arguments.judge(step, tried, walls, found.theta, reached & ~is_cut))
    end = found.values[of_events : of_events + of_switches]
    passed = monitors._replace(
        switches=switches.after_step(context, monitors.switches, flips, first.indicators[0], end)
    )
    if not all(event.modes for event in context.spec.model.events):
        own = found._replace(crossed=fired, armed=found.armed[:of_events], values=found.values[:of_events])
        noted, is_endless = events.after_step(step, ends, monitors.events, start, own, state.restart)
        passed = passed._replace(events=noted)
        is_nan = (jnp.isnan(own.values) & ~fired).any()
        status = jnp.where(is_nan, Status.BAD_THRESHOLD, Status.ENDLESS_EVENTS)
        verdict = combine(verdict, failure((is_endless | is_nan) & ~verdict.rejects, status))
    return verdict, choose(verdict.rejects, monitors, passed)
