"""Checking the arguments of `solve`, and turning them into the inputs of the loop.

A value that is known at trace time is checked on the host, and a mistake raises. The same checks
run again inside the compiled program, where a mistake in a traced value becomes a status.
"""

import difflib
import inspect
import warnings
from collections.abc import Callable, Iterable
from functools import reduce
from numbers import Integral
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import choose, is_concrete
from jaxtaylor.base.precision import DOUBLE, SINGLE, converted, default_float
from jaxtaylor.calls.mass import split_mass
from jaxtaylor.model.layout import Layout, as_array, callers_dtype
from jaxtaylor.model.program import as_real_pairs
from jaxtaylor.model.tracing import Parameters
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.spec import Inputs, Settings, Spec

# No tolerance below this many ulps can be met.
MIN_RTOL_ULPS = 10

# For a state of size 1 the default atol is this share of rtol, but within these limits.
DOUBLE_ATOL, SINGLE_ATOL = (1e-3, 1e-13, 1e-9), (1e-2, 1e-7, 1e-6)

# A start that is smaller than this stands for zero, and says nothing of the unit.
LEAST_SIZE = 1e-20

# Times may lose this share of the span when they are rounded to JAX's precision.
MAX_TIME_ROUNDING = 1e-4

_INT32_MAX = 2**31 - 1


class Arguments(NamedTuple):
    """The numeric arguments, checked but otherwise as the user gave them."""

    y0: list[Any]
    ts: Any
    t0: Any
    rtol: Any
    atol: Any  # a scalar, or one entry for each leaf of y0
    is_default_atol: Any
    dt0: Any
    dtmax: Any
    max_steps: Any
    stops: Any
    mass: Any
    parameters: Parameters


def _known(x: Any) -> np.ndarray | None:
    return np.asarray(x) if x is not None and is_concrete(x) else None


def _real(value: Any, name: str, ndim: int, wanted: str) -> Any:
    array = as_array(value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} must be real.")
    if array.ndim != ndim:
        raise ValueError(f"{name} must be {wanted}; it has shape {array.shape}.")
    return array


_OUR_SPELLING = {
    "t_eval": "pass the output times as the third argument, ts, and t0 if it is not ts[0]",
    "t_span": "pass [start, end], or all the output times, as the third argument, ts",
    "max_step": "the longest step is dtmax, and the most steps max_steps",
    "hmax": "the longest step is dtmax",
    "first_step": "the first step is dt0",
    "dense_output": "pass dense=True, and call sol.evaluate(t)",
    "jac": "the Jacobian comes from differentiating f, so leave it out",
    "jac_sparsity": "pass jacobian=jt.Sparse(pattern)",
    "tcrit": "pass those times as stops",
    "tfirst": "f is always f(t, y, args), so leave it out",
}


def refuse_unknown(options: Iterable[str], function: Callable[..., Any]) -> None:
    """Raise TypeError for the first of these names, which the function does not take."""
    for name in options:
        known = [key for key, x in inspect.signature(function).parameters.items() if x.kind != x.VAR_KEYWORD]
        nearest = "".join(f"did you mean {x}?" for x in difflib.get_close_matches(name, known, 1))
        cure = f"{_OUR_SPELLING[name]}." if name in _OUR_SPELLING else nearest
        raise TypeError(f"{function.__name__} has no option {name}{': ' + cure if cure else '.'}")


def check_state(leaves: list[Any]) -> None:
    if any(is_concrete(leaf) and not np.isfinite(np.asarray(leaf)).all() for leaf in leaves):
        raise ValueError("y0 holds NaN or infinity.")


def check_times(
    ts: Any, t0: Any, stops: Any, layout: Layout
) -> tuple[Any, Any, Any, tuple[np.dtype, np.dtype]]:
    """The times as arrays, and their types in the solve and in its results."""
    given = [x for x in (ts, t0, stops) if x is not None]
    ts = _real(ts, "ts", 1, "a one-dimensional array of output times, such as [0.0, 10.0]")
    if len(ts) == 0:
        raise ValueError("ts is empty: it must hold at least one output time.")
    t0 = None if t0 is None else _real(t0, "t0", 0, "a scalar")
    if stops is not None:
        stops = as_array(stops, "stops")
        stops = _real(
            stops.reshape(1) if stops.ndim == 0 else stops, "stops", 1, "a one-dimensional array of times"
        )
        if is_concrete(stops) and np.isnan(np.asarray(stops)).any():
            raise ValueError(
                "stops holds NaN. To pad a list of stops use infinity: stops outside the span are ignored."
            )
        stops = stops if len(stops) else None

    # The time is as precise as the state, or more if it was given so or needs it.
    result = max(layout.result_dtype, callers_dtype(given) or SINGLE)
    times, start = _known(ts), _known(t0)
    if start is not None and not np.isfinite(start):
        raise ValueError("t0 must be finite.")
    if times is not None:
        times = np.append([] if start is None else start, times)
        _check_order(times, start is not None)
        with np.errstate(over="ignore"):
            is_rounded = abs(times.astype(result) - times).max() > MAX_TIME_ROUNDING * np.ptp(times) > 0
        if is_rounded and default_float() == SINGLE:
            raise ValueError(
                f"float32 cannot tell the times in ts apart, so far from zero (t = {times[0]:.10g}). "
                "Count time from the start of the solve, or leave dtype out."
            )
        result = DOUBLE if is_rounded else result
    return ts, t0, stops, (max(result, layout.dtype), result)


def _check_order(times: np.ndarray, has_t0: bool) -> None:
    if not np.isfinite(times).all():
        raise ValueError("ts holds NaN or infinity; every output time must be finite.")
    gaps = np.diff(times)
    if (gaps > 0).any() and (gaps < 0).any():
        if has_t0 and not ((gaps[1:] > 0).any() and (gaps[1:] < 0).any()):
            raise ValueError(f"t0 = {times[0]:g} lies past ts[0] = {times[1]:g}; ts must lead away from t0.")
        raise ValueError(
            "ts must be monotone, increasing or decreasing. Sort it, and reorder the outputs afterwards."
        )


def check_tolerances(rtol: Any, atol: Any, layout: Layout) -> tuple[Any, Any, Any]:
    """rtol, atol, and whether atol only stands in for the default, so that both share one program."""
    single = layout.epsilon > np.finfo(np.float64).eps
    rtol = (1e-4 if single else 1e-6) if rtol is None else rtol
    rtol = _real(rtol, "rtol", 0, "a scalar (only atol may differ between components)")
    is_default, atol = atol is None, 1.0 if atol is None else atol
    if jax.tree_util.all_leaves([atol]) and np.ndim(atol) == 0:
        atol = _real(atol, "atol", 0, "a scalar")
    else:
        atol = [as_array(leaf, "atol") for leaf in layout.leaves_like_state(atol, "atol")]
        for leaf, shape in zip(atol, layout.shapes, strict=True):
            if leaf.shape not in ((), shape) or leaf.dtype.kind == "c":
                raise ValueError(
                    f"atol must be real, and a scalar or like y0: it has shape {leaf.shape} for {shape}."
                )

    relative, absolute = _known(rtol), [_known(leaf) for leaf in jax.tree.leaves(atol)]
    for name, value in [("rtol", relative), *(("atol", x) for x in absolute)]:
        if value is not None and not ((value >= 0) & (value < np.inf)).all():
            raise ValueError(f"{name} must be finite and not negative; got {value}.")
    if relative == 0 and any(x is not None and not x.all() for x in absolute):
        raise ValueError("rtol and atol are both zero, which no solve can meet.")
    if relative is not None and 0 < relative < MIN_RTOL_ULPS * layout.epsilon:
        cure = " For more, leave dtype out." if single else ""
        warnings.warn(
            f"rtol = {relative:g} is beyond {'float32' if single else 'float64'}; "
            f"solving with {MIN_RTOL_ULPS * layout.epsilon:.1e}.{cure}",
            RuntimeWarning,
            stacklevel=3,
        )
    return rtol, atol, np.bool_(is_default)


def check_step_length(value: Any, name: str) -> Any:
    if value is None:
        return None
    value = _real(value, name, 0, "a scalar")
    if is_concrete(value) and not np.asarray(value) > 0:
        raise ValueError(f"{name} must be positive, also when time runs backward; got {value}.")
    return value


def check_count(value: Any, name: str) -> int:
    """A positive whole number that is known at trace time."""
    if not is_concrete(value):
        raise TypeError(
            f"{name} sets the size of the compiled loop, so it must be a Python int, not a traced value."
        )
    whole = isinstance(value, Integral) or (
        np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iuf" and value % 1 == 0
    )
    if isinstance(value, bool) or not whole:
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return min(int(value), _INT32_MAX)


def prepare(spec: Spec, given: Arguments) -> Inputs:
    """The inputs of the loop, with a status that says what is wrong with them, if anything."""
    layout, time = spec.model.layout, spec.model.time_dtype
    y0 = layout.flatten(
        [jnp.asarray(x).astype(dtype) for x, dtype in zip(given.y0, layout.dtypes, strict=True)]
    )
    ts = jnp.asarray(given.ts).astype(time)
    t0 = ts[0] if given.t0 is None else jnp.asarray(given.t0).astype(time)
    direction = jnp.where(ts[-1] < t0, -1, 1).astype(time)
    good_times = jnp.isfinite(ts).all() & jnp.isfinite(t0) & (direction * jnp.diff(ts, prepend=t0) >= 0).all()

    stops, stop_indices = None, None
    if given.stops is not None:
        stops = jnp.asarray(given.stops).astype(time)
        good_times &= ~jnp.isnan(stops).any()
        stops = jnp.where(
            (direction * (stops - t0) >= 0) & (direction * (ts[-1] - stops) >= 0), stops, direction * jnp.inf
        )
        stop_indices = jnp.argsort(direction * stops, stable=True).astype(jnp.int32)
        stops = stops[stop_indices]

    rtol = jnp.asarray(given.rtol).astype(spec.dtype)
    unit_atol, atol = choose(
        given.is_default_atol, _default_atol(rtol, y0, layout), (0 * rtol, flat_atol(given.atol, layout))
    )
    dt0, dtmax = (None if x is None else jnp.asarray(x).astype(time) for x in (given.dt0, given.dtmax))
    checks = [
        rtol >= 0,
        atol >= 0,
        jnp.isfinite(rtol + atol),
        rtol + atol > 0,
        *(x > 0 for x in (dt0, dtmax) if x is not None),
    ]
    status = jnp.asarray(RUNNING)
    mass = None
    if spec.mass is not None:
        mass = given.mass
        if not spec.mass.sparse:
            mass = split_mass(jnp.asarray(given.mass), known_regular=spec.mass.known_regular)
            checks.append(jnp.isfinite(mass.matrix))
        status = jnp.where(spec.inverts_mass & mass.is_singular, Status.SINGULAR_MASS, status)
    status = jnp.where(reduce(jnp.logical_and, [check.all() for check in checks]), status, Status.BAD_OPTION)
    status = jnp.where(jnp.isfinite(y0).all(), status, Status.BAD_INITIAL_STATE)
    status = jnp.where(good_times, status, Status.BAD_TIMES).astype(jnp.int32)

    steering = lax.stop_gradient(
        (jnp.maximum(rtol, MIN_RTOL_ULPS * layout.epsilon), atol, unit_atol, dt0, dtmax)
    )
    settings = Settings(*steering, jnp.asarray(given.max_steps).astype(jnp.int32), stop_indices, status)
    parameters = given.parameters._replace(args=converted(given.parameters.args, layout.dtype))
    return Inputs(y0, t0, ts[-1], ts, stops, mass, jax.tree.map(as_real_pairs, parameters), settings)


def _default_atol(rtol: Array, y0: Array, layout: Layout) -> tuple[Array, Array]:
    """That for a state of size 1, and the first guess for this one. `loop/scales.py` corrects the guess."""
    share, least, most = SINGLE_ATOL if layout.epsilon > np.finfo(np.float64).eps else DOUBLE_ATOL
    unit = jnp.where(rtol > 0, jnp.clip(share * rtol, least, most), most)
    size = abs(y0).max()
    return unit, jnp.full_like(y0, unit * jnp.where(size > 0, jnp.clip(size, LEAST_SIZE, 1), 1))


def flat_atol(atol: Any, layout: Layout) -> Array:
    if not isinstance(atol, list):
        return jnp.full(layout.size, atol, layout.dtype)
    parts = [
        jnp.broadcast_to(x, shape).astype(layout.dtype).ravel()
        for x, shape in zip(atol, layout.shapes, strict=True)
    ]
    return jnp.concatenate(parts)[layout.owners]
