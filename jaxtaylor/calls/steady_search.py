"""Following a flow in ever longer rounds, until it has settled or shown that it never will.

No test here knows a unit of time or of state. Each compares a round with the last, or a rate with
the terms that it is the sum of.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.calls.steady_modes import SUM_ULPS, Modes, by_eigenvalues, by_perturbation, distance_to_rest
from jaxtaylor.model.layout import Layout
from jaxtaylor.model.program import TracedFunction
from jaxtaylor.stats import Stats, uniform_stats
from jaxtaylor.status import RUNNING, Status, broke_down

# Each round lasts this many times the time elapsed before it, and is sampled at so many points.
STRETCH, SAMPLES = 3.0, 48
# With that, these rounds span 90 decades of time.
MAX_ROUNDS = 150

# The default atol is rtol times this share of the largest value that a component has had.
NEGLIGIBLE = 1e-3
# Steps are held to this share of atol. A decay that overshoots zero may blow up on the other side.
STEP_SHARE = 0.01

# What falls by less than this factor in a round is not dying away.
FADING = 0.9
# A round of this many steps holds hundreds of cycles, or has met the limit that rounding sets to a step.
LONG_ROUND = 4000
# A component oscillates if it travels this many times its range.
WINDING = 3
# Rounds without slowing down that make a drift: 30 decades of time, or 6 or 12 if rounding ends it sooner.
DRIFT_ROUNDS, LOST_DRIFT_ROUNDS, STUCK_DRIFT_ROUNDS = 50, 10, 20

# Within this many tolerances of rest, the solver's error control may not see a mode grow.
NEAR_REST = 1e3
# Rounding may carry a state at rest by this many, in the second half of a round.
CARRIED = 100
# Near rest, a round follows a growing mode for this many e-foldings, with a step for each.
GROWTH_ROUND = 10
# A seed that has not shown after this many such rounds does not exist: the smallest float would have.
MAX_WAITING = 80
# A failed solve has blown up if the state grew this many times over in its last round.
BLOWN_UP = 1e3

# The terms of f are sized by this many products of the Jacobian with random signs.
PROBES = 4
# An input that is still to come is looked for up to this multiple of the time elapsed.
LATER = 1e30
# A large system whose perturbations decay only algebraically is accepted after this many rounds at rest.
PATIENCE = 10

# The solve that gives the derivatives has ended elsewhere than the search if they differ by this
# share of the size of the state.
ELSEWHERE = 0.01


class Flow(NamedTuple):
    """The user's problem on flat vectors. Each program takes its entry of `Given.captured` first."""

    layout: Layout
    advance: TracedFunction  # (y, t, ts, rtol, atol, dtmax, max_steps) -> ys, y_end, t_end, status, stats
    rates: TracedFunction  # (t, y) -> f
    linearised: TracedFunction | None  # (y, t, v, ts, atol, limit) -> v at ts; for large systems
    next_input: TracedFunction | None  # (y, t, dt0, end, limits) -> a time at which |f| is above them
    ignores_absent: bool = False  # what has always been zero stays so, even if a seed of it would grow


class Given(NamedTuple):
    y0: Any
    t0: Any
    captured: Any
    rtol: Any
    atol: Any
    max_steps: Any
    mass: Any


class Ending(NamedTuple):
    y: Array
    t: Array
    status: Array
    stats: Stats
    # For the solve that gives the derivatives:
    horizon: Array  # NaN after a failure, so that it fails at once
    slack: Array  # how far from y it may end
    rtol: Array
    atol: Array
    max_steps: Array


class _Round(NamedTuple):
    y: Array
    t: Array
    status: Array
    stats: Stats
    number: Array
    span: Array  # of the next round
    modes: Modes
    peak: Array  # the largest size of each component so far
    extent: Array  # the range of each component in this round
    reach: Array  # |f| times the time elapsed
    moving: Array  # rounds in a row in which something has not slowed down
    resting: Array  # rounds in a row at rest
    waiting: Array  # rounds spent near an unstable state


def search(flow: Flow, given: Given) -> Ending:
    span, sizes = _scales(flow, given)
    atol = STEP_SHARE * NEGLIGIBLE * jnp.minimum(given.rtol, 1) * sizes
    if given.atol is not None:
        atol = jnp.minimum(STEP_SHARE * given.atol, jnp.where(atol > 0, atol, jnp.inf))
    zero, none = jnp.zeros_like(span), jnp.int32(0)
    first = _Round(
        y=given.y0,
        t=given.t0,
        status=jnp.int32(RUNNING),
        stats=uniform_stats(none),
        number=none,
        span=span,
        modes=Modes(zero, zero),
        peak=abs(given.y0),
        extent=jnp.zeros_like(sizes),
        reach=jnp.zeros_like(sizes),
        moving=none,
        resting=none,
        waiting=none,
    )
    last = lax.while_loop(lambda r: r.status == RUNNING, partial(_next_round, flow, given, atol), first)
    relaxation = jnp.where(jnp.isfinite(last.modes.relaxation), last.modes.relaxation, 0)
    # The last round only confirmed that the state was at rest, but its derivatives lag behind it.
    horizon = jnp.where(last.status == Status.SUCCESS, jnp.maximum(last.t, given.t0 + relaxation), jnp.nan)
    slack = ELSEWHERE * last.peak + atol / given.rtol
    return Ending(last.y, last.t, last.status, last.stats, horizon, slack, given.rtol, atol, given.max_steps)


def _terms(flow: Flow, given: Given, t: Array, y: Array, sizes: Array) -> Array:
    """About |J| sizes: how far each entry of f moves when the state moves by these sizes."""
    rng = np.random.default_rng(0)
    signs = (rng.choice([-1, 1], (PROBES, len(y))) * rng.uniform(0.5, 1.5, (PROBES, len(y)))).astype(y.dtype)

    def change(direction: Array) -> Array:
        return jax.jvp(lambda x: flow.rates(given.captured[1], t, x), (y,), (direction,))[1]

    changes = abs(jax.vmap(change)(signs * sizes))
    return jnp.where(jnp.isfinite(changes), changes, 0).max(0)


def _scales(flow: Flow, given: Given) -> tuple[Array, Array]:
    """The length of the first round, and a size below which each component must still be followed."""
    y, t = given.y0, given.t0
    speed = abs(flow.rates(given.captured[1], t, y))
    ones = jnp.ones_like(y)
    inertia = ones if given.mass is None else abs(given.mass).reshape(len(y), -1).max(1)
    per_inertia = jnp.where(inertia > 0, 1 / inertia, 0)
    relative = jnp.where(y != 0, speed / abs(y), 0)
    linear = (_terms(flow, given, t, y, ones) * per_inertia).max()
    fastest = jnp.maximum(linear, (relative * per_inertia).max())
    span = jnp.where((fastest > 0) & (fastest < jnp.inf), 1 / fastest, 1)
    # A component that is as good as zero, with a source, is no sign of a fast process.
    epsilon = flow.layout.epsilon
    span = jnp.maximum(span, jnp.where(linear > 0, epsilon / linear, 0))
    span = jnp.maximum(span, SAMPLES * SUM_ULPS * epsilon * abs(t))

    # A component at zero takes the smallest size of the others. Its own rate may be mere rounding.
    first_move = jnp.where(jnp.isfinite(speed), speed * per_inertia * span, 0).max()
    smallest = jnp.where(y.any(), jnp.where(y != 0, abs(y), jnp.inf).min(), first_move)
    return span, jnp.where(y != 0, abs(y), jnp.where(smallest > 0, smallest, 1))


def _next_round(flow: Flow, given: Given, step_atol: Array, last: _Round) -> _Round:
    # Irregular samples cannot all fall on one phase of a cycle.
    fractions = np.append(np.sort(np.random.default_rng(0).uniform(size=SAMPLES - 1)), 1)
    ts = last.t + last.span * fractions.astype(last.y.dtype)
    dtmax = jnp.where(last.modes.growth > 0, 1 / last.modes.growth, jnp.inf)
    left = jnp.maximum(given.max_steps - last.stats.steps - last.stats.rejected, 1)
    # Under vmap a member that has finished still runs every round of the others.
    left = jnp.where(last.status == RUNNING, left, 1)
    ys, y, t, solved, stats = flow.advance(
        given.captured[0], last.y, last.t, ts, given.rtol, step_atol, dtmax, left
    )
    total = jax.tree.map(jnp.add, last.stats, stats)
    elapsed = t - given.t0

    path = jnp.concatenate([last.y[None], jnp.where(jnp.isnan(ys), y, ys)])
    extent, peak = jnp.ptp(path, axis=0), jnp.maximum(last.peak, abs(path).max(0))
    # A component that should stay at zero collects rounding errors from the others, so its peak says nothing.
    own_atol = jnp.maximum(NEGLIGIBLE * given.rtol * peak, step_atol / STEP_SHARE)
    atol = own_atol if given.atol is None else given.atol
    floor = SUM_ULPS * flow.layout.epsilon
    tolerance = atol + jnp.maximum(given.rtol, floor) * abs(y)

    speed, rounding = (
        abs(flow.rates(given.captured[1], t, y)),
        floor * _terms(flow, given, t, y, abs(y) + step_atol),
    )
    reach, exact = speed * elapsed, speed <= rounding
    at_rest = (extent <= tolerance).all() & (exact | (reach < FADING * last.reach)).all()
    near_rest, late = (extent <= NEAR_REST * tolerance).all(), path[SAMPLES // 2 :]
    is_due = (solved == Status.SUCCESS) & (at_rest | (near_rest & (last.number > 0)))
    unknown = Modes(jnp.zeros_like(t), jnp.full_like(t, jnp.inf)), jnp.full_like(y, jnp.inf)
    # Under vmap this runs only if some member needs it, where `lax.cond` would run in every round.
    _, (modes, distance) = lax.while_loop(
        lambda x: x[0],
        lambda _: (jnp.bool_(False), _modes(flow, given, t, y, last.y, peak, rounding)),
        (is_due & (last.status == RUNNING), unknown),
    )
    # Rounding in fast reactions moves a conserved total for ever, and the slow components follow it.
    is_carried = (jnp.ptp(late, axis=0) <= CARRIED * tolerance).all() & (distance <= tolerance).all()
    is_carried &= elapsed >= modes.relaxation
    at_rest |= is_carried
    if flow.next_input is not None:
        limits = 2 * speed + rounding + jnp.sqrt(jnp.finfo(y.dtype).tiny)
        end = t + jnp.where(at_rest, jnp.minimum(LATER * elapsed, jnp.sqrt(jnp.finfo(y.dtype).max)), 0)
        at_rest &= flow.next_input(given.captured[3], y, t, elapsed, end, limits) == jnp.inf
    growing = modes.growth > 0
    resting = jnp.where(at_rest, last.resting + 1, 0)
    relaxed = elapsed >= modes.relaxation
    if flow.linearised is None:
        # A rate may fade for one round only, as the last fast mode dies and leaves a slow one.
        relaxed = exact.all() | is_carried | (relaxed & (resting > 1))
    else:
        relaxed |= ~exact.all() & (resting >= PATIENCE)

    persists = (extent > tolerance) & (extent >= FADING * last.extent)
    winds = (abs(jnp.diff(late, axis=0)).sum(0) > WINDING * jnp.ptp(late, axis=0)) & (
        extent > NEAR_REST * tolerance
    )
    sustained = winds & (jnp.ptp(late, axis=0) >= FADING * last.extent)
    moving = jnp.where(persists.any(), last.moving + 1, 0)
    long_round = stats.steps + stats.rejected > LONG_ROUND
    waiting = last.waiting + growing
    span = jnp.where(growing, jnp.minimum(STRETCH * elapsed, GROWTH_ROUND / modes.growth), STRETCH * elapsed)

    failed = solved != Status.SUCCESS
    one_way = persists & (abs(y - last.y) >= FADING * extent)
    # In the end a drift is lost in the rounding of f, or needs longer steps than rounding allows.
    is_lost = (one_way & exact & (2 * reach >= extent)).any() & (exact | ~persists).all()
    is_stuck = (long_round | (solved == Status.ROUNDING_NOISE)) & one_way.any() & ~winds.any()
    needed = jnp.select([is_lost, is_stuck], [LOST_DRIFT_ROUNDS, STUCK_DRIFT_ROUNDS], DRIFT_ROUNDS)
    out_of_time = (last.number - waiting >= MAX_ROUNDS) | ~jnp.isfinite(t + 2 * span)
    drifts = (moving >= needed) | out_of_time
    verdicts = [
        (broke_down(solved) & _has_blown_up(last, y), Status.BLOW_UP),
        (failed & ~(drifts & (solved == Status.ROUNDING_NOISE)), solved),
        (~failed & at_rest & relaxed & ~growing, Status.SUCCESS),
        (growing & ((speed == 0).all() | (waiting > MAX_WAITING)), Status.UNSTABLE),
        (long_round & sustained.any(), Status.OSCILLATING),
        (drifts, Status.DRIFTING),
        (total.steps + total.rejected >= given.max_steps, Status.MAX_STEPS),
    ]
    status = jnp.select([when for when, _ in verdicts], [jnp.int32(code) for _, code in verdicts], RUNNING)
    return _Round(
        y,
        t,
        status.astype(np.int32),
        total,
        last.number + 1,
        span,
        modes,
        peak,
        extent,
        reach,
        moving,
        resting,
        waiting,
    )


def _has_blown_up(last: _Round, y: Array) -> Array:
    return (abs(y) > BLOWN_UP * jnp.where(last.peak > 0, last.peak, jnp.inf)).any()


def _modes(
    flow: Flow, given: Given, t: Array, y: Array, earlier: Array, peak: Array, rounding: Array
) -> tuple[Modes, Array]:
    """Also how far each component is from rest, if that is known."""
    if flow.linearised is None:
        f, may_grow = partial(flow.rates, given.captured[1], t), peak > 0 if flow.ignores_absent else None
        return by_eigenvalues(f, given.mass, y, earlier, may_grow), distance_to_rest(f, y, rounding)
    sizes = jnp.where(peak > 0, peak, jnp.where(peak.any(), peak.max(), 1))
    follow = partial(flow.linearised, given.captured[2], y, t)
    return by_perturbation(follow, sizes, t - given.t0, given.rtol), jnp.full_like(y, jnp.inf)
