"""Why a solve stopped."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    """Why a solve stopped. `SUCCESS` and `EVENT` are the two successes.

    Under `jit` or `vmap` a status is an integer array that compares equal to these members.
    """

    SUCCESS = 0
    EVENT = 1
    MAX_STEPS = 2
    STEP_TOO_SMALL = 3
    NOT_FINITE = 4
    NEWTON_FAILED = 5
    STALLED = 6
    ROUNDING_NOISE = 7
    ENDLESS_EVENTS = 8
    INCONSISTENT = 9
    HIGH_INDEX = 10
    SINGULAR_MASS = 11
    BAD_TIMES = 12
    BAD_INITIAL_STATE = 13
    BAD_OPTION = 14
    # Only `steady_state` gives these four.
    OSCILLATING = 15
    DRIFTING = 16
    BLOW_UP = 17
    UNSTABLE = 18
    BAD_JACOBIAN = 19
    BAD_THRESHOLD = 20
    UNRESOLVED = 21
    HIDDEN_JUMP = 22
    UNDERFLOW = 23
    OUT_OF_RANGE = 24
    # Only the events of an SBML model give these two.
    QUEUE_FULL = 25
    CONSTRAINT_VIOLATED = 26


# The codes of a solve in progress, and of one that must start again. No Solution ever holds them.
RUNNING, RETRY = -1, -2


def is_refused(status: Any) -> Any:
    """Whether the input was bad, so that no step was tried."""
    return (status >= int(Status.SINGULAR_MASS)) & (status <= int(Status.BAD_OPTION))


def is_stall(status: Any) -> Any:
    """Whether no length of step could go on."""
    is_stuck = (status >= int(Status.STEP_TOO_SMALL)) & (status <= int(Status.STALLED))
    return is_stuck | (status == int(Status.BAD_JACOBIAN))


def broke_down(status: Any) -> Any:
    """Whether the solve began, and failed for a reason that more steps would not cure."""
    return (status > int(Status.MAX_STEPS)) & ~is_refused(status)


_EXPLANATIONS = {
    Status.SUCCESS: "The solve reached t = {t}.",
    Status.EVENT: "An event ended the solve at t = {t}.",
    Status.MAX_STEPS: (
        "The solve used up max_steps at t = {t}. Raise max_steps or loosen the tolerances; "
        "if the method is explicit, the problem may be stiff."
    ),
    Status.STEP_TOO_SMALL: (
        "The step size vanished at t = {t}. The solution probably blows up or is singular there."
    ),
    Status.NOT_FINITE: (
        "The state or f became NaN or infinite just after t = {t}. "
        "Check the domain of f and the values in args; with fixed steps, take more steps."
    ),
    Status.NEWTON_FAILED: (
        "Newton's iteration did not converge on the step from t = {t}. "
        "With fixed steps, take more steps or let the step size adapt; otherwise f may be singular there."
    ),
    Status.STALLED: (
        "The solve stalled at t = {t}, where step after step is rejected or ends at a switch. f probably "
        "switches back and forth there, or rounds to very fine stairs, or the state is at the edge of its "
        "domain. Smooth the switch or use an event."
    ),
    Status.ROUNDING_NOISE: (
        "Rounding noise in f hides the solution at t = {t}, so the tolerance cannot be met. "
        "Rewrite f so that less cancels and all of it is in float64, or loosen the tolerances."
    ),
    Status.ENDLESS_EVENTS: (
        "Events pile up without end at t = {t}. End the solve, or switch the model, once they are small."
    ),
    Status.INCONSISTENT: (
        "No state consistent with the algebraic equations was found at t = {t}. "
        "Give the algebraic variables a closer starting value."
    ),
    Status.HIGH_INDEX: (
        "The algebraic equations do not determine the algebraic variables at t = {t}: the DAE has an "
        "index above 1, or the state is a singular point. Differentiate the constraints to lower the index."
    ),
    Status.SINGULAR_MASS: (
        "The mass matrix is singular, which explicit methods and newton='schur' cannot handle. "
        "Use the default method."
    ),
    Status.BAD_TIMES: "ts must be finite and monotone, leading away from t0, and stops must not be NaN.",
    Status.BAD_INITIAL_STATE: "y0 holds NaN or infinity.",
    Status.BAD_OPTION: (
        "rtol and atol must be finite, not negative and not both zero; dt0 and dtmax must be positive; "
        "mass must be finite."
    ),
    Status.OSCILLATING: (
        "No steady state: the flow still oscillates at t = {t}, and the swings are not dying away. "
        "Look at it with jt.solve."
    ),
    Status.DRIFTING: (
        "No steady state: the flow still drifts at t = {t}, and is not slowing down. "
        "Look for a state that only accumulates, and leave it out."
    ),
    Status.BLOW_UP: "No steady state: the state grows without bound, until t = {t}.",
    Status.UNSTABLE: (
        "The flow rests at t = {t} on a state that is not stable, and nothing disturbs it. "
        "Start a little away from it, for example with a small seed in place of a zero."
    ),
    Status.BAD_JACOBIAN: (
        "The Jacobian of f holds NaN or infinity at t = {t}, so the steps cannot grow. Look for a division "
        "by zero, a logarithm of zero, or a jnp.where whose unused branch is not finite."
    ),
    Status.BAD_THRESHOLD: (
        "A threshold in f or the condition of an event is NaN at t = {t}, or a delay is NaN or negative. "
        "Check the values in args. For a time or a level that is never reached, use infinity."
    ),
    Status.UNRESOLVED: (
        "f has a pulse or a front at t = {t} that is narrower than the spacing of floats. Write a sharp "
        "change with jnp.where, which is followed exactly, or count time from nearer to it."
    ),
    Status.HIDDEN_JUMP: (
        "f jumps at t = {t}, in a while_loop, a callback or the like, so derivatives cannot follow the jump. "
        "Write it with jnp.where outside that operation, or declare it as a stop or an event."
    ),
    Status.UNDERFLOW: (
        "A component has fallen below the smallest float, and at t = {t} it would grow again. "
        "Solve for its logarithm, or let it die out by an event that sets it to zero."
    ),
    Status.OUT_OF_RANGE: (
        "The solve reached t = {t}, but its results are too large or too small for float32. "
        "Change their unit, or ask for float64: jax.config.update('jax_enable_x64', True)."
    ),
    Status.QUEUE_FULL: (
        "An event was triggered at t = {t} while max_pending of its executions were still waiting. "
        "Pass a larger max_pending to read_sbml."
    ),
    Status.CONSTRAINT_VIOLATED: (
        "A constraint of the model stops holding at t = {t}, so SBML calls all later results invalid. "
        "Check the parameters, or remove the constraint from the file."
    ),
}


def explain(status: Status, t: float) -> str:
    """One or two sentences on what happened at time t, and what to do about it."""
    return _EXPLANATIONS[status].format(t=f"{t:.6g}" if abs(t) < 1e5 else f"{t:.13g}")
