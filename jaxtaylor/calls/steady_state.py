"""`steady_state`: check the call, search for the end of the flow, and give it derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.precision import check_dtype, computing_in, converted, own_settings
from jaxtaylor.calls import arguments
from jaxtaylor.calls.mass import describe_mass, mass_by_position
from jaxtaylor.calls.solve import (
    MAX_STEPS,
    check_events,
    preconditioner_of,
    refuse_hidden_input,
    solve,
    status_for_caller,
    warn_if_failed,
)
from jaxtaylor.calls.steady_inputs import switching_times
from jaxtaylor.calls.steady_modes import DENSE_LIMIT
from jaxtaylor.calls.steady_search import SAMPLES, Ending, Flow, Given, search
from jaxtaylor.linalg.mass import Mass, as_dense
from jaxtaylor.linalg.structure import Jacobian, Krylov
from jaxtaylor.methods.family import AET
from jaxtaylor.model.hybrid import hybrid_of
from jaxtaylor.model.interpreter import Follows
from jaxtaylor.model.layout import Layout, describe_state, unsorted_keys
from jaxtaylor.model.program import trace
from jaxtaylor.model.refusals import on_its_own, refuse_missing_parts
from jaxtaylor.model.tracing import Automaton, Event, FlatEvent, Model, Parameters, trace_model
from jaxtaylor.solution import Outcome
from jaxtaylor.status import Status

# The search for a later input goes on after so many stalls, each of some hundreds of switches.
MAX_STALLS = 200


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SteadyState(Outcome):
    """The result of `steady_state`. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        y_end: The steady state, or after a failure the state that the flow had reached at `t_end`.
    """

    y_end: Any


class Rest(NamedTuple):
    """With what a caller needs to take the derivatives from a solve of its own, as `Ending` has it."""

    result: SteadyState
    horizon: Array
    slack: Any  # like the state


def steady_state(
    f: Callable[[Any, Any, Any], Any],
    y0: Any,
    args: Any = None,
    *,
    t0: ArrayLike = 0.0,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    mass: Any = None,
    jacobian: Jacobian | None = None,
    max_steps: int | None = None,
    events: Event | Sequence[Event] = (),
    dtype: Any = None,
) -> SteadyState:
    """Find the stable state on which M y' = f(t, y, args) settles from y0.

    It follows the flow, so every conserved total is kept, and of several stable states it finds the one
    that y0 leads to. It works under `jit`, `vmap` and derivatives of any mode and order.

    Args:
        f: The right-hand side `f(t, y, args)`, as for `solve`.
        y0: The state at `t0`: any pytree. It may be steady already.
        args: Passed to every function.
        t0: The time of `y0`.
        rtol: The relative tolerance of the result: by default 1e-6, or 1e-4 in float32.
        atol: The absolute tolerance, a scalar or like `y0`. By default it follows the largest value
            that each component has had.
        mass: As for `solve`.
        jacobian: As for `solve`.
        max_steps: Fail after this many steps in all: by default a million.
        events: As for `solve`, but each needs an action.
        dtype: As for `solve`.

    Returns:
        A `SteadyState`. A flow that does not settle never raises: `success` is false, `status` says
        why, and a call outside `jit` and `vmap` issues a `SolveWarning`.

    Example:
        >>> sol = jt.steady_state(lambda t, y, k: [y[1] - k * y[0], k * y[0] - y[1]], [1.0, 0.0], 3.0)
        >>> round(float(sol.y_end[-1]), 5)
        0.75
    """
    options: Any = {"rtol": rtol, "atol": atol, "mass": mass, "jacobian": jacobian, "max_steps": max_steps}
    result = find_rest(f, y0, args, t0, events=events, dtype=dtype, **options).result
    warn_if_failed(result)
    return result


def find_rest(
    f: Callable[[Any, Any, Any], Any],
    y0: Any,
    args: Any,
    t0: ArrayLike,
    *,
    rtol: ArrayLike | None = None,
    atol: Any = None,
    mass: Any = None,
    jacobian: Jacobian | None = None,
    max_steps: int | None = None,
    events: Event | Sequence[Event] = (),
    dtype: Any = None,
    ignores_absent: bool = False,
) -> Rest:
    """With `ignores_absent`, the state need not be stable against components that have always been zero."""
    with computing_in(real := check_dtype(dtype)):
        layout, leaves = describe_state(y0, real, for_caller=dtype is None)
        arguments.check_state(leaves)
        if np.ndim(t0) != 0 or (is_concrete(t0) and not np.isfinite(t0)):
            raise ValueError(f"t0 must be a finite scalar, not {t0!r}. Arguments of f go in args.")
        rtol, checked_atol, _ = arguments.check_tolerances(rtol, 1.0 if atol is None else atol, layout)
        max_steps = MAX_STEPS if max_steps is None else max_steps
        steps = arguments.check_count(max_steps, "max_steps") if is_concrete(max_steps) else max_steps
        events = check_events(events)
        if any(event.action is None for event in events):
            raise ValueError("An event without an action ends the solve, so the flow could not settle.")
        model, parameters = trace_model(
            f, None, events, args, layout, (real, real), preconditioner_of(jacobian)
        )
        refuse_missing_parts(f, model.f.traced, events=model.automaton is not None, mass=mass is not None)
        refuse_hidden_input(hybrid_of(model, Follows.FEW_CORNERS, False), is_declared=bool(events))
        mass = mass_by_position(mass, layout, unsorted_keys(y0) or model.unsorted_keys)
        flow, captured = _trace_flow(model, parameters, mass, jacobian)
        given = Given(
            y0=leaves,
            t0=t0,
            captured=captured,
            rtol=rtol,
            atol=None if atol is None else checked_atol,
            max_steps=steps,
            mass=None if mass is None else _flat_mass(mass, layout),
        )
        return _settle(flow._replace(ignores_absent=ignores_absent), given)


def _flat_mass(mass: Any, layout: Layout) -> Any:
    """M or its diagonal. For a large sparse M the sums of its rows, since they only set a scale of time."""
    flat = describe_mass(mass, layout, False)[1]
    if not isinstance(flat, Mass):
        return flat
    if layout.size <= DENSE_LIMIT:
        return as_dense(flat.matrix, layout.size, layout.dtype)
    return flat.multiply(jnp.ones(layout.size, layout.dtype))


def _trace_flow(model: Model, parameters: Parameters, mass: Any, jacobian: Any) -> tuple[Flow, Any]:
    """The user's problem as hashable programs on flat vectors, and the values that they close over."""
    layout = model.layout
    parameters = parameters._replace(args=converted(parameters.args, layout.dtype))
    events_read_time = any(event.condition.traced.reads(0) for event in model.events)

    def flat(state: Any) -> Array:
        return layout.flatten(jax.tree.leaves(state))

    def on_states(function: Any, finish: Any = layout.unflatten) -> Any:
        return lambda t, y, _, *modes: finish(function(parameters, t, flat(y), *modes))

    def options(point: Callable[[Array, Any], tuple[Array, Array]]) -> dict[str, Any]:
        """`point` gives the time and the flat state at which a solve takes its Jacobian."""

        def preconditioner(t: Array, y: Any, shift: Array, _: None) -> Any:
            own: Any = model.preconditioner
            return lambda b: layout.unflatten(own(parameters, *point(t, y), shift[None], flat(b)))

        structure = Krylov(preconditioner) if model.preconditioner else jacobian
        return {"mass": mass, "jacobian": structure, "dtype": layout.dtype}

    def as_event(x: FlatEvent) -> Event:
        condition = on_states(x.condition, jnp.asarray)
        if not x.modes:
            return Event(condition, x.direction, on_states(x.action))
        action = on_states(x.action, lambda results: (layout.unflatten(results[0]), *results[1:]))
        return Automaton(condition, action=action, size=x.modes)

    def in_time_alone(x: FlatEvent, t: Array, y: Array) -> Event:
        if not x.modes or x.action is None:
            return Event(lambda s, *_: x.condition(parameters, s, y), x.direction)
        no_flips = jnp.zeros(x.modes, y.dtype)
        modes = x.action(parameters, t, y, no_flips + jnp.nan, no_flips)[1]
        return Event(lambda s, *_: jnp.nanmin(x.condition(parameters, s, y, modes)[:2], initial=1.0), -1)

    def sizes(flat: Array) -> Any:
        return jax.tree.map(jnp.real, layout.unflatten(flat))

    def advance(y: Array, t: Array, ts: Array, rtol: Array, atol: Array, dtmax: Array, steps: Array) -> Any:
        control: Any = {"t0": t, "rtol": rtol, "atol": sizes(atol), "dtmax": dtmax, "max_steps": steps}
        events = list(map(as_event, model.events))
        control |= options(lambda t, y: (t, flat(y)))
        sol = solve(on_states(model.f), layout.unflatten(y), ts, events=events, max_events=1, **control)
        return jax.vmap(flat)(sol.ys), flat(sol.y_end), sol.t_end, sol._code, sol.stats

    def rates(t: Array, y: Array) -> Array:
        return model.f(parameters, t, y)

    def next_input(y: Array, t: Array, first: Array, end: Array, limits: Array) -> Array:
        times = None if events_read_time else switching_times(lambda s: rates(s, y), layout.dtype)
        if times is not None:
            edges = jnp.sort(jnp.hstack([t, jnp.where((t < times) & (times < end), times, end), end]))
            between = (edges[:-1] + edges[1:]) / 2
            is_input = lax.map(lambda s: (abs(rates(s, y)) > limits).any(), between)
            return jnp.where(is_input, between, jnp.inf).min()

        # With the state held at y, the solver finds every switch and pulse in time as it would anyway.
        events = [in_time_alone(x, t, y) for x in model.events]
        events.append(Event(lambda s, *_: (abs(rates(s, y)) / limits).max() - 1, 1))
        control: Any = {"dt0": first, "atol": limits * (end - t), "method": AET(2), "dtype": layout.dtype}

        def look_on(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            sol = solve(
                on_its_own(lambda s, *_: rates(s, y)), 0 * y, [end], t0=last[0], events=events, **control
            )
            return sol.t_end, sol._code, last[2] - 1

        # Switches that change nothing stall so long a solve. Where f overflows, no input follows.
        start = t, jnp.int32(Status.STALLED), jnp.int32(MAX_STALLS)
        when, status, _ = lax.while_loop(lambda x: (x[1] == Status.STALLED) & (x[2] > 0), look_on, start)
        is_clear = (status == Status.SUCCESS) | (status == Status.NOT_FINITE) | (status == Status.STALLED)
        return jnp.where(is_clear, jnp.inf, when)

    def linearised(y: Array, t: Array, v: Array, ts: Array, atol: Array, limit: Array) -> Array:
        @on_its_own
        def slope(s: Array, v: Any, _: None) -> Any:
            return layout.unflatten(jax.jvp(partial(rates, t), (y,), (flat(v),))[1])

        grown = Event(lambda s, v, _: abs(flat(v)).max() - limit)
        sol = solve(
            slope,
            layout.unflatten(v),
            ts,
            t0=0.0,
            atol=sizes(atol),
            events=grown,
            **options(lambda *_: (t, y)),
        )
        return jax.vmap(flat)(sol.ys)

    def real(*shape: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, layout.dtype)

    n, count = layout.size, jax.ShapeDtypeStruct((), np.int32)
    reads_time = events_read_time or model.f.traced.reads(0)
    traced = [
        trace(advance, real(n), real(), real(SAMPLES), real(), real(n), real(), count),
        trace(rates, real(), real(n)),
        trace(linearised, real(n), real(), real(n), real(2), real(n), real()) if n > DENSE_LIMIT else None,
        trace(next_input, real(n), real(), real(), real(), real(n)) if reads_time else None,
    ]
    programs: Any = [entry and entry[0] for entry in traced]
    return Flow(layout, *programs), tuple(entry and entry[1] for entry in traced)


@jit_by_model
def _settle(flow: Flow, given: Given) -> Rest:
    layout = flow.layout
    with own_settings():
        given = given._replace(
            y0=layout.flatten(
                [jnp.asarray(x, dtype) for x, dtype in zip(given.y0, layout.dtypes, strict=True)]
            ),
            t0=jnp.asarray(given.t0, layout.dtype),
            rtol=jnp.asarray(given.rtol, layout.dtype),
            atol=None if given.atol is None else arguments.flat_atol(given.atol, layout),
            max_steps=jnp.asarray(given.max_steps, np.int32),
        )
        ending = search(flow, lax.stop_gradient(given))
        y = _end_of_flow(flow, (given.y0, given.t0, given.captured[0]), ending)
        status, time = status_for_caller(ending.status, layout, given.y0, y), layout.result_dtype
        result = SteadyState(
            ending.t.astype(time), status == Status.SUCCESS, ending.stats, status, layout.for_caller(y)
        )
        return Rest(result, ending.horizon.astype(time), layout.for_caller(ending.slack))


@jit_by_model
def _to_horizon(flow: Flow, y0: Array, t0: Array, captured: Any, ending: Ending) -> Array:
    """A call keeps its constants out of the rule below. With those, `model/` would rewrite the rule for
    tangents in every input, and the solve and its derivatives could no longer share a loop.
    """
    control = ending.rtol, ending.atol, jnp.full_like(t0, jnp.inf), ending.max_steps
    return flow.advance(captured, y0, t0, jnp.full(SAMPLES, ending.horizon), *control)[0][-1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _end_of_flow(flow: Flow, inputs: Any, ending: Ending) -> Array:
    """The state that the search found, as a function of the inputs of the flow."""
    return ending.y


@partial(_end_of_flow.defjvp, symbolic_zeros=True)
def _differentiate_flow(flow: Flow, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Differentiate one solve that lasts until every mode has relaxed.

    The implicit function theorem would not do. Where steady states form a continuum, as after an
    epidemic or with a conserved total, the one that is reached depends on the way there.
    """
    inputs, ending = primals[0], lax.stop_gradient(primals[1])
    leaves, tree = jax.tree.flatten(inputs)
    moving = {i: x for i, x in enumerate(jax.tree.leaves(tangents[0])) if not isinstance(x, SymbolicZero)}

    def end(moved: dict[int, Array]) -> Array:
        y0, t0, captured = jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
        return _to_horizon(flow, y0, t0, captured, ending)

    y, change = jax.jvp(end, ({i: leaves[i] for i in moving},), (moving,))
    reached = lax.stop_gradient(y)
    elsewhere = (ending.status == Status.SUCCESS) & ~(abs(reached - ending.y) <= ending.slack).all()
    return ending.y + jnp.where(jnp.isfinite(reached), y - reached, 0), change * jnp.where(
        elsewhere, jnp.nan, 1
    )
