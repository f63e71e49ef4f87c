"""What the loop carries. Shapes: n states, q + 1 coefficients, L columns of a value and its tangents."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtaylor.stats import Stats
from jaxtaylor.stepping.clock import Time

# Kinds of move. The jump of event e has the kind FIRST_EVENT + e.
STEP, BEGIN, STOP, SWITCH, FIRST_EVENT = -1, 0, 1, 2, 3
# Whether a step saw both sides of a jump in f: because it held no modes, or because the jump has none.
SMOOTH, NOT_HELD, HIDDEN = 0, 1, 2


class Point(NamedTuple):
    """The differentiable part of the loop's state."""

    c: Array  # (q + 1, n, L): Taylor coefficients at the current time, for a step of length `unit`
    t_sensitivity: (
        Array | None
    )  # (L,): the derivatives of the current time, if it can have any; its value is 0


class Move(NamedTuple):
    """The decisions behind one move, all held fixed under differentiation."""

    kind: Any
    time: Time  # at its start
    unit: Array  # the signed step length for which the point's coefficients are scaled
    h: Array  # signed
    earliest: Array  # f is sampled between these two times
    latest: Array
    stencil: Array
    restart: Array  # the point's derivatives are not to be used, as after a jump
    one_sided: Array  # the step uses no old derivatives
    explicit: Array  # it is a Runge-Kutta step, in place of an implicit one
    fraction: Array  # of the span, at the end of a fixed step
    slot: Array  # a jump's place among the stops, or in the event log
    theta: Array  # the part of the step that counts: 1, unless it is cut
    modes: Array  # of the switches; NaN for those that are not held
    flips: Array  # -1 or 1 for the modes that a jump changes
    on_zero: Array  # the time of a jump is a zero of its indicator, and moves with that
    blend: Array  # of the step, or of the one before a jump


class Control(NamedTuple):
    """The memory of the step-size controller."""

    h: Array  # the length of the next attempt
    first_h: Array  # the same after a jump
    log_error: Array  # of the last accepted step; infinite if it says nothing about the next
    rejections: Array  # in a row
    newton_share: Array  # of the tolerance, at which Newton's iteration stops


class Stiffness(NamedTuple):
    """Which kind of step is being taken, and the evidence for the other."""

    is_explicit: Array  # the next one
    is_stiff: Array  # they are implicit as a rule
    evidence: Array
    since: Array  # the attempt at which the kind last changed
    patience: Array  # the evidence that it takes to change
    other_patience: Array  # and to change back


class Pace(NamedTuple):
    """The solve at the last check for a stall, and the steps lost since."""

    left: Array  # of the span
    rejected: Array
    landings: Array  # on a switch


class Noise(NamedTuple):
    """The measured effect of rounding in f on one step."""

    level: Array  # (n, L)
    tolerance: Array  # (n, L), when it was measured
    spent: Array  # the share of its budget that noise has used up


class Scales(NamedTuple):
    """What is known of the size of each component; each of shape (n,) but the last."""

    atol: Array
    onset: Array  # once it has reached this size, only its relative error counts; infinite unless followed
    history: Array  # the four properties, in one array so that one kernel updates them
    retries: Array  # how many are left

    @property
    def followed(self) -> Array:
        """Whether it has been found to grow from below atol."""
        return self.onset < jnp.inf

    @property
    def grown(self) -> Array:
        """By how many e-foldings each component has amplified itself, since atol last saw it."""
        return self.history[0]

    @property
    def peak(self) -> Array:
        return self.history[1]

    @property
    def worst(self) -> Array:
        """The largest error estimate so far, amplified by the growth that atol did not see."""
        return self.history[2]

    @property
    def has_underflowed(self) -> Array:
        return self.history[3] > 0


class Arguments(NamedTuple):
    """What is known of the arguments in f that could hide a pulse, a front or a pole."""

    largest: Array  # (W,): the size of each so far
    atol: Array  # (n,): the most with which an error alone cannot cross a pole
    strictness: Array  # a factor on the tolerance, to the same end


class Events(NamedTuple):
    """All of shape (D,), one for each direction in which an event fires, but the last two."""

    armed: Array  # the condition is on the side from which it fires
    band: Array  # how far from zero still counts as the zero at which it last fired
    arrival: Array  # the slope with which it did, until it leaves that zero
    pending: Array  # it has fired, and its action is still to come
    last_fired: Array  # as a distance from t0
    firings: Array
    ended: Array


class Switches(NamedTuple):
    modes: Array  # (M,)
    pending: Array  # (M,): -1 or 1 where the mode is due to flip
    has_turned: Array  # for each mode of an automaton: it was set, and its indicators have not moved since


class Monitors(NamedTuple):
    """What each part that judges a step remembers."""

    control: Control
    stiffness: Stiffness
    pace: Pace
    noise: Noise
    scales: Scales
    growth: Array  # the rate of an unstable mode that error control does not see, or 0
    arguments: Arguments
    events: Events
    switches: Switches


class State(NamedTuple):
    """Everything that decides how the solve goes on: a checkpoint."""

    point: Point
    time: Time
    unit: Array
    segment_start: Array  # the time of the last jump
    begun: Array
    restart: Array
    blend: Array  # of the last move
    careful_steps: Array  # steps still to be taken with f sampled inside the step only
    intervals: Array  # fixed steps: how many of the equal intervals are done
    next_output: Array
    next_stop: Array
    stop_time: Array  # its time
    status: Array
    counters: Stats
    monitors: Monitors

    @property
    def attempts(self) -> Array:
        return self.counters.steps + self.counters.rejected

    def noting(self, **monitors: Any) -> "State":
        return self._replace(monitors=self.monitors._replace(**monitors))


class Pass(NamedTuple):
    """One pass of the loop."""

    state: State  # after it, but for next_output
    move: Move
    made: Array  # False for a rejected or failed move
    old: Array  # (q + 1, n, L): a step's coefficients at its start
    c: Array  # and at its end


def blank_move(state: State) -> Move:
    """A move from this state, with its decisions still to be filled in."""
    zero, no, modes = jnp.zeros_like(state.unit), jnp.bool_(False), state.monitors.switches.modes
    return Move(
        kind=jnp.int32(STEP),
        time=state.time,
        unit=state.unit,
        h=state.unit,
        earliest=zero,
        latest=zero,
        stencil=jnp.int32(0),
        restart=no,
        one_sided=no,
        explicit=no,
        fraction=zero,
        slot=jnp.int32(0),
        theta=zero + 1,
        modes=modes,
        flips=jnp.zeros_like(modes),
        on_zero=no,
        blend=jnp.int32(SMOOTH),
    )
