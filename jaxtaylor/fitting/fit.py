"""The entry point for one time course."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtaylor.fitting.doubts import doubt_about_columns, doubt_about_t0
from jaxtaylor.fitting.estimate import check_search, estimate
from jaxtaylor.fitting.measurements import Measurements, as_mapping
from jaxtaylor.fitting.model import Model
from jaxtaylor.fitting.names import suggesting
from jaxtaylor.fitting.options import check_options
from jaxtaylor.fitting.parameters import Space
from jaxtaylor.fitting.precision import precision, result_dtype
from jaxtaylor.fitting.result import FitResult


def fit(
    f: Callable[[Any, Any, Any], Any],
    y0: Any,
    ts: Any,
    data: Any,
    params: Any,
    *,
    observe: Callable[[Any, Any, Any], Any] | None = None,
    sigma: Any = None,
    bounds: tuple[Any, Any] | None = None,
    loss: Callable[[Any, Any, Any], Any] | None = None,
    optimizer: Any = None,
    max_iterations: int = 1000,
    progress: bool = False,
    **solve_options: Any,
) -> FitResult:
    """Fit the parameters of y' = f(t, y, params) to measurements, and estimate their uncertainty.

    It is a `Study` of one experiment, with a sum of squares or a loss of your own. It runs on the host, so
    not under `jit`, `vmap` or `grad`. It compiles once, and not again for the same model with new data.

    Args:
        f: The right-hand side `f(t, y, params)`.
        y0: The state at `t0`, or a function `y0(params)` that returns it.
        ts: The time of each row of `data`, in any order; repeats are allowed.
        data: The measurements, with NaN for missing values: an array, a pandas object or a dict of
            columns. Names of columns are matched with the keys of a dict that is observed.
        params: The starting values: any pytree. Every number in it is fitted; strings, booleans and
            functions pass through. A Series is an array, or a dict if the functions look up its names.
        observe: `observe(t, y, params)` returns one row of `data`. By default it is the state.
        sigma: The standard deviation of each measurement: a scalar, one for each column or row, or
            like `data`. Without it, one common deviation is estimated from the residuals.
        bounds: `(lower, upper)`, each a scalar or like `params`. None or infinity is no bound, and
            equal bounds hold a parameter fixed.
        loss: `loss(predicted, data, params)` replaces the sum of squares. It must skip missing values
            itself. The standard errors take it for a negative log-likelihood.
        optimizer: Any optax optimiser. By default a trust-region Gauss-Newton method, or L-BFGS for
            a custom `loss`.
        max_iterations: Give up after this many steps. With 0 the start is only evaluated.
        progress: Show a bar on standard error.
        **solve_options: Passed to `solve`. `t0` is by default the earliest time; it and `stops` may be
            functions of `params`. `rtol` is by default 1e-8, or 1e-5 with `dtype=jnp.float32`.

    Returns:
        A `FitResult`. A fit that cannot start or does not converge never raises: `success` is false,
        and a `SolveWarning` is issued. A `UserWarning` says if the default `t0` or the order of the
        columns is in doubt.

    Raises:
        ValueError: For data of the wrong shape, a start outside the bounds or another mistake in the call.
        TypeError: Likewise.

    Example:
        >>> res = jt.fit(lambda t, y, k: -k * y, 1.0, [0.0, 1.0, 2.0], [1.0, 0.5, 0.25], 1.0)
        >>> round(float(res.params), 4)
        0.6931
    """
    if loss is not None and sigma is not None:
        raise ValueError("sigma weights the sum of squares, which loss replaces. Apply the weights in loss.")
    check_options(solve_options, fit, "fit")
    max_iterations = check_search(optimizer, max_iterations)
    measured = Measurements(ts, data, sigma)

    def traced(params: Any, bounds: Any) -> Model:
        model = Model(f, y0, observe, measured, solve_options, Space(params, bounds), loss, sigma is not None)
        with suggesting(params if isinstance(params, dict) else (), "in params", only_if_close=True):
            model.objective  # noqa: B018
        return model

    with precision(solve_options):
        model = _with_series(traced, params, bounds) if _is_labelled(params) else traced(params, bounds)
        if doubt := doubt_about_columns(model):
            warnings.warn(doubt, UserWarning, stacklevel=2)
        result = estimate(model, optimizer, max_iterations, progress)
        if solve_options.get("t0") is None and (
            doubt := doubt_about_t0(model, result, optimizer, max_iterations)
        ):
            warnings.warn(doubt, UserWarning, stacklevel=2)
    return result._for_caller(result_dtype(solve_options, params))


def _is_labelled(value: Any) -> bool:
    is_series = hasattr(value, "to_numpy") and hasattr(value, "keys") and np.ndim(value) == 1
    return is_series and all(isinstance(key, str) for key in value.keys())  # noqa: SIM118


def _with_series(traced: Callable[[Any, Any], Model], params: Any, bounds: Any) -> Model:
    """A Series is an array if the functions can use it as one, and otherwise a dict. Bounds go by name."""
    named = as_mapping(params, "params")

    def sides(convert: Callable[[Any], Any]) -> Any:
        if not isinstance(bounds, tuple | list):
            return bounds
        found = [as_mapping(side, "bounds") if _is_labelled(side) else side for side in bounds]
        for i, side in enumerate(found):
            if isinstance(side, dict):
                if set(side) != set(named):
                    raise ValueError(f"bounds has the names {list(side)}, but params has {list(named)}.")
                side = [side[key] for key in named]
            found[i] = convert(side) if np.ndim(side) == 1 else side
        return found

    try:
        return traced(params, sides(list))
    except (TypeError, IndexError, AttributeError):
        return traced(named, sides(lambda side: dict(zip(named, side, strict=True))))
