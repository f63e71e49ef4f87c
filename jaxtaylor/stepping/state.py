"""What the loop carries. Shapes: n states, q + 1 coefficients, L lanes, E events, M switches."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxtaylor.model.reading import Modes
from jaxtaylor.stats import Stats
from jaxtaylor.stepping.clock import Time

# Kinds of move. The jump of event e has the kind FIRST_EVENT + e.
STEP, BEGIN, STOP, SWITCH, FIRST_EVENT = -1, 0, 1, 2, 3
# What cuts a step short, besides event e.
NO_EVENT, AT_SWITCH = -1, -2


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
    fraction: Array  # of the span, at the end of a fixed step
    slot: Array  # a jump's place among the stops, or in the event log
    tied: Array  # an event that fired together with another, and whose time has derivatives of its own
    event: Array  # the event that cuts the step short, NO_EVENT or AT_SWITCH
    theta: Array  # the part of the step that counts: 1, unless it is cut
    modes: Modes | None  # of the switches in f, if it has any
    is_blended: Array  # a jump follows a step that saw both sides of its switch


class Control(NamedTuple):
    """The memory of the step-size controller."""

    h: Array  # the length of the next attempt
    opening: Array  # the length for the first attempt after a jump
    log_error: Array  # of the last accepted step; infinite if it says nothing about the next
    just_failed: Array
    mark: Array  # the distance left, and the rejections so far, at the last check for a stall
    mark_rejected: Array


class Noise(NamedTuple):
    """The measured effect of rounding in f on one step."""

    level: Array  # (n, L)
    scale: Array  # the tolerance when it was measured
    overwhelming: Array  # how many measurements in a row were too large to allow for


class Watch(NamedTuple):
    """What is known of each event's condition; all of shape (E,) but the last two."""

    side: Array  # its sign, or 0 while it has not left the zero that it started on
    band: Array  # how far from zero still counts as that zero
    arrival: Array  # the slope with which it last fired, until it leaves that zero
    pending: Array  # it has fired, and its action is still to come
    last_fired: Array  # as a distance from t0
    firings: Array
    ended: Array


class Switching(NamedTuple):
    """What is known of the switches in f; the first three of shape (M,)."""

    mode: Array
    pending: Array  # -1 or 1 where the mode is due to flip
    score: Array  # how sure it is that the switch need not be followed
    was_blended: Array  # the last step held no modes
    last_step: Array  # its length
    landings: Array  # since the last check for a stall


class Scales(NamedTuple):
    """What is known of the size of each component; each of shape (n,) unless it says otherwise."""

    atol: Array
    followed: Array  # it grows from below atol, so only its relative error counts
    history: Array  # (3, n): `grown`, `peak` and `worst`, in one array so that one kernel updates them
    most_atol: Array | None  # that keeps the watched arguments of f in sight; None if it has none
    retries: Array  # how many are left

    @property
    def grown(self) -> Array:
        """By how many e-foldings each component has amplified itself, since atol last saw it."""
        return self.history[0]

    @property
    def peak(self) -> Array:
        return self.history[1]

    @property
    def worst(self) -> Array:
        """The largest error estimate so far."""
        return self.history[2]


class State(NamedTuple):
    """Everything that decides how the solve goes on: a checkpoint."""

    point: Point
    time: Time
    unit: Array
    segment_start: Array  # the time of the last jump
    begun: Array
    restart: Array
    careful_steps: Array  # steps still to be taken with f sampled inside the step only
    intervals: Array  # fixed steps: how many of the equal intervals are done
    next_output: Array
    next_stop: Array
    status: Array
    counters: Stats
    control: Control | None
    noise: Noise | None
    watch: Watch | None
    scales: Scales | None
    switching: Switching | None
    watched_sizes: Array | None  # the largest size so far of each argument in f that is watched


class Pass(NamedTuple):
    """One pass of the loop."""

    state: State  # after it, but for next_output
    move: Move
    made: Array  # False for a rejected or failed move
    old: Array  # (q + 1, n, L): a step's coefficients at its start
    c: Array  # and at its end


def blank_move(state: State) -> Move:
    """A move from this state, with its decisions still to be filled in."""
    zero, no, switching = jnp.zeros_like(state.unit), jnp.bool_(False), state.switching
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
        fraction=zero,
        slot=jnp.int32(0),
        tied=no,
        event=jnp.int32(NO_EVENT),
        theta=zero + 1,
        modes=switching and Modes(switching.mode, switching.score < 0, None, jnp.zeros_like(switching.mode)),
        is_blended=no,
    )
