"""All of the user's functions for one solve, traced onto flat vectors."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import KEPT_MODELS
from jaxtaylor.base.jaxprs import all_equations
from jaxtaylor.base.precision import DOUBLE, SINGLE, callers_float, with_precision
from jaxtaylor.model.detached import detached
from jaxtaylor.model.layout import ARRAY_TYPES, Layout, as_array, unsorted_keys
from jaxtaylor.model.program import TracedFunction, from_jaxpr
from jaxtaylor.model.refusals import check_signature, refuse_collectives, refuse_indices_past_the_end
from jaxtaylor.model.widening import widened


@jax.tree_util.register_static
@dataclass(frozen=True)
class Event:
    """A zero of `condition` that ends the solve or changes the state.

    A condition that is zero where the solve starts does not fire there, and neither does one
    that a stop or an action makes jump over zero.

    Args:
        condition: `condition(t, y, args)` returns a real scalar.
        direction: 1 fires only when the condition rises through zero as the solve proceeds,
            -1 only when it falls, 0 on both.
        action: `action(t, y, args)` returns the state to go on from. Without one the solve ends.

    Example:
        >>> bounce = jt.Event(lambda t, y, args: y[0], -1, lambda t, y, args: (y[0], -0.8 * y[1]))
    """

    condition: Callable[..., Any]
    direction: int = 0
    action: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.condition):
            raise TypeError("The condition of an Event must be a function condition(t, y, args).")
        if self.action is not None and not callable(self.action):
            raise TypeError("The action of an Event must be None or a function action(t, y, args).")
        if self.direction not in (-1, 0, 1):
            raise ValueError(f"The direction of an Event must be -1, 0 or 1, not {self.direction!r}.")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Automaton(Event):
    """An event that remembers: the solver holds M modes for it, as it does for the switches of f.

    Args:
        condition: `condition(t, y, args, modes)` returns (3, M): how far each mode is inside its cell, from
            below and from above, and the size of the terms of those two.
        action: `action(t, y, args, modes, flips)` runs when modes have left their cells, on the sides -1 or 1
            that `flips` gives, and at the start, where `modes` is NaN. It returns the state, the modes,
            whether to log an event, and a status.
        size: M.
    """

    size: int = 1


class Parameters(NamedTuple):
    """Every array that the user's functions read, besides t and y."""

    args: tuple[Any, ...]  # the numeric leaves of args; None for those that nothing reads
    captured: tuple[tuple[Any, ...], ...]  # what each function closes over


@dataclass(frozen=True)
class FlatFunction:
    """One of the user's functions, called as `function(parameters, t, y)` with a flat y."""

    traced: TracedFunction
    position: int  # in Parameters.captured

    def __call__(self, parameters: Parameters, *arguments: Array) -> Any:
        return self.traced(parameters.captured[self.position], *arguments, *parameters.args)


@dataclass(frozen=True)
class FlatEvent:
    condition: FlatFunction
    direction: int
    action: FlatFunction | None
    modes: int = 0  # of an `Automaton`


@dataclass(frozen=True)
class Model:
    """The user's functions as hashable values."""

    layout: Layout
    time_dtype: np.dtype
    f: FlatFunction
    at_stop: FlatFunction | None  # called with the index of the stop before t
    events: tuple[FlatEvent, ...]
    effects: frozenset[Any]
    result_time_dtype: np.dtype | None = None  # the caller's, if it differs
    unsorted_keys: tuple[Any, ...] = ()  # of a dict that f returns, as it was written
    preconditioner: FlatFunction | None = None  # called with the shift and the right-hand side after y

    @property
    def automaton(self) -> int | None:
        """Its place among the events. Its modes come after those of all switches."""
        return next((i for i, event in enumerate(self.events) if event.modes), None)

    @property
    def automaton_size(self) -> int:
        return sum(event.modes for event in self.events)

    def named_functions(self) -> list[tuple[str, FlatFunction]]:
        named = [("f", self.f), ("at_stop", self.at_stop)]
        for i, event in enumerate(self.events):
            named += [(f"events[{i}].condition", event.condition), (f"events[{i}].action", event.action)]
        return [(name, function) for name, function in named if function is not None]


def _is_numeric(leaf: Any) -> bool:
    """Python ints and bools pass through, so that they can size a loop or pick a branch."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, (*ARRAY_TYPES, float, complex))


def trace_model(
    f: Any,
    at_stop: Any,
    events: Sequence[Event],
    args: Any,
    layout: Layout,
    times: tuple[np.dtype, np.dtype],
    preconditioner: Any = None,
) -> tuple[Model, Parameters]:
    """Trace the functions. That is done at every call: only JAX can tell what they read.

    `times` are the types of the time in the solve and in its results.
    """
    leaves, tree = jax.tree.flatten(args)
    numeric = [leaf for leaf in leaves if _is_numeric(leaf)]
    functions: list[TracedFunction] = []
    captured: list[tuple[Any, ...]] = []
    written: list[Any] = []

    def as_state(value: Any, name: str, layout: Layout) -> Array:
        written.extend((name == "f" and unsorted_keys(value)) or ())
        return layout.flatten_result(value, name)

    def after_flips(results: Any, name: str, layout: Layout) -> tuple[Array, ...]:
        return as_state(results[0], name, layout), *results[1:]

    def flat(
        function: Any, name: str, finish: Any = as_state, indexed: bool = False, **vectors: int
    ) -> FlatFunction:
        """`vectors` gives the sizes of any arguments after `args`."""
        check_signature(function, name, ("i",) * indexed + ("t", "y", "args", *vectors))

        def jaxpr_in(real: np.dtype, time: np.dtype) -> Any:
            own = replace(layout, dtypes=tuple(with_precision(x, real) for x in layout.dtypes))

            def call(leading: list[Array], y: Array, more: list[Array], values: list[Array]) -> Any:
                supply = iter(values)
                rebuilt = jax.tree.unflatten(tree, [next(supply) if _is_numeric(x) else x for x in leaves])
                return finish(function(*leading, own.unflatten(y), rebuilt, *more), name, own)

            leading = [jax.ShapeDtypeStruct((), np.int32)] * indexed + [jax.ShapeDtypeStruct((), time)]
            avals = [
                jax.ShapeDtypeStruct(x.shape, with_precision(x.dtype, real), weak_type=x.weak_type)
                for x in given
            ]
            y, *more = (jax.ShapeDtypeStruct((size,), real) for size in (layout.size, *vectors.values()))
            # A GPU would round the factors of a float32 product to three digits.
            with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
                return detached(jax.make_jaxpr(call)(leading, y, more, avals))

        try:
            closed = (
                jaxpr_in(layout.dtype, times[0]) if layout.dtype == SINGLE else _in_double(jaxpr_in, layout)
            )
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            error.add_note(
                f"jaxtaylor traces {name} with JAX. Use jax.numpy in place of numpy and math, jnp.where in "
                "place of `if`, and jnp.asarray(table)[i] to index by a traced value."
            )
            raise
        count = len(closed.out_avals)
        traced, values = from_jaxpr(closed, jax.tree.structure((0,) * count if count > 1 else 0))
        refuse_collectives(traced, name)
        functions.append(traced)
        captured.append(values)
        return FlatFunction(traced, len(functions) - 1)

    def flat_event(event: Event, name: str) -> FlatEvent:
        if isinstance(event, Automaton):
            size = event.size
            condition = flat(event.condition, f"{name}.condition", lambda x, *_: x, modes=size)
            action = flat(event.action, f"{name}.action", after_flips, modes=size, flips=size)
            return FlatEvent(condition, -1, action, size)
        return FlatEvent(
            flat(event.condition, f"{name}.condition", _as_scalar),
            int(event.direction),
            None if event.action is None else flat(event.action, f"{name}.action"),
        )

    def precondition(t: Array, y: Any, args: Any, shift: Array, b: Array) -> Any:
        solve = preconditioner(t, y, shift[0], args)
        if not callable(solve):
            raise TypeError("preconditioner(t, y, shift, args) must return a function, which takes b to x.")
        own = replace(layout, dtypes=tuple(x.dtype for x in jax.tree.leaves(y)))
        results = layout.leaves_like_state(solve(own.unflatten(b)), "The result of preconditioner")
        parts = zip(results, layout.dtypes, strict=True)
        return layout.tree.unflatten([x if dtype.kind == "c" else jnp.real(x) for x, dtype in parts])

    given = list(map(jax.typeof, numeric))
    flat_f = flat(f, "f")
    flat_stop = None if at_stop is None else flat(at_stop, "at_stop", indexed=True)
    flat_events = tuple(flat_event(event, f"events[{i}]") for i, event in enumerate(events))
    flat_preconditioner = None
    if preconditioner is not None:
        check_signature(preconditioner, "preconditioner", ("t", "y", "shift", "args"))
        flat_preconditioner = flat(precondition, "preconditioner", shift=1, b=layout.size)
    effects = frozenset().union(*(function.effects for function in functions))
    keys = tuple(dict.fromkeys(written))
    model = Model(
        layout, times[0], flat_f, flat_stop, flat_events, effects, times[1], keys, flat_preconditioner
    )
    used = tuple(
        leaf if any(x.reads(len(x.argument_avals) - len(numeric) + i) for x in functions) else None
        for i, leaf in enumerate(numeric)
    )
    return _first_equal(model), Parameters(used, tuple(captured))


def _in_double(jaxpr_in: Callable[[np.dtype, np.dtype], Any], layout: Layout) -> Any:
    """Traced in float64 if it can be, since that keeps all digits of the numbers in its code.

    A function that was written for float32 may insist on it, as `lax.cond` and convolutions do. And JAX runs
    a callback under its global setting.
    """
    if callers_float() == DOUBLE and layout.result_dtypes is None:
        return widened(jaxpr_in(DOUBLE, DOUBLE))
    with suppress(TypeError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "scatter inputs have incompatible types")
        closed = jaxpr_in(DOUBLE, DOUBLE)
        calls_back = any(
            x.primitive.name.endswith("callback") and x.outvars for x in all_equations(closed.eqns)
        )
        if not calls_back or callers_float() == DOUBLE:
            return widened(closed)
    with jax.enable_x64(False):
        closed = jaxpr_in(SINGLE, SINGLE)
    return widened(closed)


def _as_scalar(value: Any, name: str, layout: Layout) -> Array:
    value = as_array(value, f"The result of {name}")
    if value.size != 1 or value.dtype.kind in "bc":
        raise ValueError(
            f"{name} must return one real number that crosses zero, such as y[0] - 1; "
            f"it returned {value.dtype} of shape {value.shape}."
        )
    return jnp.asarray(value).reshape(()).astype(layout.dtype)


@lru_cache(KEPT_MODELS)
def _first_equal(model: Model) -> Model:
    """Later comparisons with it then stop at identity, and its checks are not repeated."""
    for name, function in model.named_functions():
        refuse_indices_past_the_end(function.traced, name)
    return model
