"""The entry point: check the input, trace the model, run the loop, build the Solution."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtaylor.autodiff.dense_output import Interpolant, default_room
from jaxtaylor.autodiff.primitive import integrate
from jaxtaylor.base import environment
from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.platform import default_processor
from jaxtaylor.base.precision import DOUBLE, check_dtype, computing_in
from jaxtaylor.calls import arguments
from jaxtaylor.calls.mass import describe_mass, mass_by_position
from jaxtaylor.linalg.structure import Jacobian, Krylov, Sparse
from jaxtaylor.methods.family import Method, PadeAIT, check_method
from jaxtaylor.methods.taylor_mode import exact_coefficients
from jaxtaylor.model.hybrid import Hybrid
from jaxtaylor.model.layout import Layout, describe_state, unsorted_keys
from jaxtaylor.model.refusals import refuse_missing_parts
from jaxtaylor.model.tracing import Automaton, Event, trace_model
from jaxtaylor.solution import Outcome, Solution, SolveWarning
from jaxtaylor.status import Status
from jaxtaylor.stepping.solver import shifted_solver
from jaxtaylor.stepping.spec import Inputs, Spec

# Differences of high order amplify rounding more than float32 can spare.
DOUBLE_METHOD, SINGLE_METHOD = PadeAIT(9), PadeAIT(5)

MAX_STEPS = 1_000_000


def solve(
    f: Callable[[Any, Any, Any], Any],
    y0: Any,
    ts: Any,
    args: Any = None,
    *,
    t0: ArrayLike | None = None,
    method: Method | None = None,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    steps: int | None = None,
    dt0: ArrayLike | None = None,
    dtmax: ArrayLike | None = None,
    max_steps: int | None = None,
    stops: Any = None,
    at_stop: Callable[[Any, Any, Any, Any], Any] | None = None,
    events: Event | Sequence[Event] = (),
    max_events: int = 1000,
    mass: Any = None,
    jacobian: Jacobian | None = None,
    dense: bool = False,
    progress: bool = False,
    dtype: Any = None,
    **unknown: Any,
) -> Solution:
    """Solve M y' = f(t, y, args) from y0, and return the states at the times ts.

    It works under `jit`, `vmap` and derivatives of any mode and order, with no option set.

    Args:
        f: The right-hand side `f(t, y, args)`: any JAX function. Values that it closes over are
            differentiable too.
        y0: Any pytree of scalars or arrays, real or complex. A list of numbers counts as one array.
            Integers become floats.
        ts: Output times, monotone in either direction; repeats are allowed. The solve ends at `ts[-1]`.
        args: Any pytree, passed to every function. Floats and arrays are traced; other leaves
            (Python ints, strings, functions) pass through as they are.
        t0: The time of `y0`. By default `ts[0]`.
        method: By default `PadeAIT(9)`, with explicit steps where those are cheaper. In float32,
            `PadeAIT(5)`.
        rtol: The relative tolerance of a step: by default 1e-6, or 1e-4 in float32.
        atol: The absolute tolerance, a scalar or like `y0`: by default 1e-9 (1e-6 in float32) of the
            largest size that each component reaches, or of 1 if that is less. It is lower for a
            tighter `rtol`. A component that grows from below it is followed anyway.
        steps: Take this many equal steps, with no error control. By default the step size adapts.
        dt0: The length of the first attempt. By default it is guessed from f.
        dtmax: The longest step.
        max_steps: Fail after this many steps, accepted or rejected. It costs no time or memory.
            By default a million, besides any that `steps` asks for.
        stops: Times at which f or the state jumps, in any order. Those outside the span are ignored.
        at_stop: `at_stop(i, t, y, args)` returns the state after `stops[i]`. An output at a stop is
            the value after it.
        events: An `Event`, or several.
        max_events: How many firings the solution lists. The solve goes on beyond that.
        mass: A constant matrix M, or its diagonal, acting on the flattened state. A diagonal may also be a
            pytree like `y0`, and a sparse M stays sparse. It may be singular, for a DAE of index 1; `y0`
            is then made consistent.
        jacobian: The structure of ∂f/∂y for a large system, `Banded` or `Sparse`, to factor it. Or
            `Krylov`, to iterate with its products. By default the detected structure decides.
        dense: Keep the interpolant, for `Solution.evaluate`.
        progress: Show a bar on standard error.
        dtype: `jnp.float32` computes in single precision. By default the solve is in float64 whatever
            JAX's setting, and its results have the dtype of `y0` under that setting.
        **unknown: Any other name is refused, with our spelling if it is one of SciPy's.

    Returns:
        A `Solution`. A numerical failure never raises: `success` is false, outputs that were not
        reached are NaN, and a call outside `jit` and `vmap` issues a `SolveWarning`.

    Raises:
        ValueError: For a mistake in the call that is visible at trace time.
        TypeError: Likewise.

    Example:
        >>> sol = jt.solve(lambda t, y, k: -k * y, 1.0, [0.0, 1.0], 2.0)
        >>> round(float(sol.ys[-1]), 5)
        0.13534
    """
    arguments.refuse_unknown(unknown, solve)
    with computing_in(real := check_dtype(dtype)):
        layout, leaves = describe_state(y0, real, for_caller=dtype is None)
        arguments.check_state(leaves)
        if at_stop is not None and stops is None:
            raise ValueError("at_stop is called at each of the stops, but stops was not given.")
        ts, t0, stops, time_dtypes = arguments.check_times(ts, t0, stops, layout)
        if steps is not None and not (dt0 is None and dtmax is None):
            raise ValueError("steps fixes the step size, so dt0 and dtmax cannot be given with it.")
        events = check_events(events)
        _check_jacobian(jacobian, layout)
        model, parameters = trace_model(
            f, at_stop, events, args, layout, time_dtypes, preconditioner_of(jacobian)
        )
        refuse_missing_parts(f, model.f.traced, events=model.automaton is not None, mass=mass is not None)
        mass = mass_by_position(mass, layout, unsorted_keys(y0) or model.unsorted_keys)
        mass_form, mass = (None, None) if mass is None else describe_mass(mass, layout, jacobian is not None)
        default = DOUBLE_METHOD if real == DOUBLE else SINGLE_METHOD
        max_events = arguments.check_count(max_events, "max_events")

        spec = Spec(
            model=model,
            method=default if method is None else check_method(method),
            steps=None if steps is None else arguments.check_count(steps, "steps"),
            jacobian=Krylov() if isinstance(jacobian, Krylov) else jacobian,
            mass=mass_form,
            logged_events=max_events if any(event.action for event in events) else len(events),
            kept_steps=0,
            progress=bool(progress),
            cpu_rewrites=environment.is_on(environment.CPU_REWRITES),
            native=environment.is_on(environment.NATIVE),
            is_default=method is None,
        )
        _check_method_suits(spec, is_concrete(mass))
        max_steps = MAX_STEPS + (spec.steps or 0) if max_steps is None else max_steps
        refuse_hidden_input(spec.hybrid(), is_declared=stops is not None or dtmax is not None or bool(events))
        given = arguments.Arguments(
            leaves,
            ts,
            t0,
            *arguments.check_tolerances(rtol, atol, layout),
            arguments.check_step_length(dt0, "dt0"),
            arguments.check_step_length(dtmax, "dtmax"),
            arguments.check_count(max_steps, "max_steps") if is_concrete(max_steps) else max_steps,
            stops,
            mass,
            parameters,
        )
        solution = _solve_dense(spec, given) if dense else _solve(spec, given)
    warn_if_failed(solution)
    return solution


def check_events(events: Any) -> tuple[Event, ...]:
    events = tuple(events) if isinstance(events, list | tuple) else () if events is None else (events,)
    if not all(isinstance(event, Event) for event in events):
        raise TypeError(
            "events must be a jt.Event or a list of them. Wrap a condition as jt.Event(condition)."
        )
    if sum(isinstance(event, Automaton) for event in events) > 1:
        raise ValueError("events holds the events of an SBML model twice, or those of two models.")
    return events


def preconditioner_of(jacobian: Any) -> Any:
    return jacobian.preconditioner if isinstance(jacobian, Krylov) else None


def _check_jacobian(jacobian: Any, layout: Layout) -> None:
    if jacobian is not None and not isinstance(jacobian, Jacobian):
        raise TypeError(
            "jacobian declares a structure: jt.Banded(lower, upper), jt.Sparse(pattern) or jt.Sparse(). "
            "Or it is jt.Krylov(). Its values always come from differentiating f."
        )
    if isinstance(jacobian, Sparse) and jacobian.pattern is not None:
        count = layout.owners[-1] + 1
        if jacobian.pattern.shape != (count, count):
            raise ValueError(
                f"The pattern in jacobian has shape {jacobian.pattern.shape}, but y0 holds {count} numbers."
            )


def _check_method_suits(spec: Spec, mass_is_known: bool) -> None:
    if spec.mass is not None and spec.inverts_mass and mass_is_known and not spec.mass.known_regular:
        raise ValueError(
            f"mass is singular, and {spec.method} needs its inverse. For a DAE use an implicit method "
            "with the factored Newton solve, such as the default."
        )
    if isinstance(spec.jacobian, Krylov) and spec.constrained:
        raise ValueError(
            "jt.Krylov cannot solve a DAE, so it needs a mass that is regular and known at trace time. "
            "Use jt.Sparse(), or divide f by a diagonal mass."
        )
    if spec.jacobian is not None and spec.uses_schur:
        raise ValueError(
            "newton='schur' forms dense matrices, so it cannot use jacobian. Pass newton='factored'."
        )


def refuse_hidden_input(hybrid: Hybrid, is_declared: bool) -> None:
    if not is_declared and (name := hybrid.analysis.hidden_input):
        raise ValueError(
            f"f passes the time or a threshold through {'lax.while_loop' if name == 'while' else name}, "
            "where switches cannot be found, so a brief input would be missed. Write it with jnp.where, "
            "lax.scan or arrays. Or else pass its times as stops, or a dtmax that is shorter than any input."
        )


def warn_if_failed(outcome: Outcome) -> None:
    """Warn the caller's caller, if the outcome is known now and is not what was asked for."""
    if not is_concrete(outcome._code):
        return
    if outcome.status > Status.EVENT:
        warnings.warn(outcome.message, SolveWarning, stacklevel=3)
    elif noisy := int(outcome.stats.noise_limited):
        warnings.warn(
            f"Rounding noise in f was far above the tolerance on {noisy} steps, so the result is only as "
            "accurate as that noise allows. Loosen the tolerances, or rewrite f so that less cancels.",
            SolveWarning,
            stacklevel=3,
        )


def _solve_dense(spec: Spec, given: arguments.Arguments) -> Solution:
    plain_grid = spec.steps is not None and given.stops is None and not spec.model.events
    room = spec.steps if spec.steps and plain_grid else default_room(spec)
    solution = _solve(replace(spec, kept_steps=room), given)
    known = is_concrete(solution.stats.steps)
    while known and solution.stats.steps > room:
        room = 1 << int(solution.stats.steps).bit_length()
        solution = _solve(replace(spec, kept_steps=room), given)
    assert solution._interpolant is not None
    return replace(solution, _interpolant=replace(solution._interpolant, complete=known or plain_grid))


def _refuse_early(spec: Spec, inputs: Inputs) -> None:
    """Raise now what would otherwise surface only when the loop is compiled."""
    shifted_solver(spec, default_processor())
    if spec.method.exact:

        def series(inputs: Inputs) -> Any:
            c = jnp.stack([inputs.y0] * min(spec.scheme.degree, 2))
            return exact_coefficients(partial(spec.model.f, inputs.parameters), inputs.t0, inputs.t0, c)

        jax.eval_shape(series, inputs)


@jit_by_model
def _solve(spec: Spec, given: arguments.Arguments) -> Solution:
    layout, time = spec.model.layout, spec.model.result_time_dtype
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        inputs = arguments.prepare(spec, given)
        _refuse_early(spec, inputs)
        values, report = integrate(spec, inputs)
        status = status_for_caller(report.status, layout, inputs.y0, values.ys, values.y_end)
        return Solution(
            t_end=values.t_end.astype(time),
            success=status <= int(Status.EVENT),
            stats=report.counters,
            _code=status,
            ts=inputs.ts.astype(time),
            ys=layout.for_caller(values.ys),
            y_end=layout.for_caller(values.y_end),
            event_times=None if values.event_times is None else values.event_times.astype(time),
            event_indices=report.event_indices,
            event_count=report.event_count,
            _interpolant=report.pieces
            and Interpolant(
                report.pieces, report.counters.steps, values.t_end, values.y_end, status, inputs, spec, False
            ),
        )


def status_for_caller(status: jax.Array, layout: Layout, *states: jax.Array) -> jax.Array:
    """A success is none if the caller's dtype cannot hold its results."""
    if layout.result_dtypes is None:
        return status
    is_lost = (status <= int(Status.EVENT)) & ~layout.fits_caller(*jax.lax.stop_gradient(states))
    return jnp.where(is_lost, int(Status.OUT_OF_RANGE), status)
