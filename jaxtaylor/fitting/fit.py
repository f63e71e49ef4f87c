"""The entry point for one time course."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxtaylor.fitting.ambiguities import refuse_ambiguities
from jaxtaylor.fitting.assembly import Parts
from jaxtaylor.fitting.course import OwnLoss, TimeCourse, read_table
from jaxtaylor.fitting.data.cells import Numbers, as_mapping, copied
from jaxtaylor.fitting.data.experiment import Experiment, read_times
from jaxtaylor.fitting.estimation import estimate
from jaxtaylor.fitting.names import listed
from jaxtaylor.fitting.options import check_options, check_settings, check_units
from jaxtaylor.fitting.parameters.parameter import is_from_lmfit, read_parameters
from jaxtaylor.fitting.parameters.trees import read_tree
from jaxtaylor.fitting.precision import precision, result_dtype
from jaxtaylor.fitting.result import FitResult
from jaxtaylor.fitting.tracing import Function, PyTree
from jaxtaylor.model.refusals import check_signature


def fit(
    f: Function,
    y0: PyTree,
    ts: Numbers,
    data: Numbers,
    params: PyTree,
    *,
    observe: Function | None = None,
    sigma: Numbers = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    loss: Function | None = None,
    optimizer: Any = None,
    max_iterations: int = 1000,
    progress: bool = False,
    units: Mapping[str, str] | None = None,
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
            columns. If a dict is observed, the columns must have its names.
        params: The starting values: any pytree. Every number in it is fitted; strings, booleans and
            functions pass through. A Series is an array, or a dict if the functions look up its names.
            lmfit's `Parameters` are a dict with bounds.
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
        units: Labels for axes and tables, as for a `Study`.
        **solve_options: Passed to `solve`. `t0`, the time of `y0`, is needed unless the earliest time is 0.
            It and `stops` may be functions of `params`. `rtol` is by default 1e-8, or 1e-5
            with `dtype=jnp.float32`.

    Returns:
        A `FitResult`. A fit that cannot start or does not converge never raises: `success` is false,
        and a `SolveWarning` is issued.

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
    if observe is not None:
        check_signature(observe, "observe", ("t", "y", "params"))
    if loss is not None:
        check_signature(loss, "loss", ("predicted", "data", "params"))
    settings, ts = check_settings(optimizer, max_iterations, progress), read_times(ts)
    if not len(ts) or np.isinf(ts).any():
        raise ValueError("ts must hold a finite time for each row of data. For a steady state, use jt.Study.")
    if (t0 := solve_options.pop("t0", None)) is None and ts.min() != 0:
        raise ValueError(
            f"The earliest time in ts is {ts.min():g}, so the time of y0 is in doubt. Pass t0=0.0 if it is "
            f"the state at time zero, or t0={float(ts.min())!r} if it is the state at that first sample."
        )
    table = read_table(len(ts), data, sigma)
    run = Experiment(y0, ts, table.values, t0=0.0 if t0 is None else t0, name="")
    if isinstance(params, Mapping) and any(map(is_from_lmfit, params.values())):
        params, bounds = _from_lmfit(params, bounds)

    def traced(params: PyTree, bounds: PyTree) -> TimeCourse:
        named, tree = read_tree(params, bounds)
        parts = Parts(f, [run], named, observe, None, None, check_units(units), copied(solve_options))
        return TimeCourse(parts, tree, table, None if loss is None else OwnLoss(loss))

    design = _with_series(traced, params, bounds) if _is_labelled(params) else traced(params, bounds)
    real = result_dtype(solve_options, params)
    if len(names := design.unmatched) > 1 and (table.keys or names != sorted(names)):  # type: ignore[type-var]
        given = (
            f"The names in data ({listed(table.keys)}) are not the model's"
            if table.keys
            else "data has no names"
        )
        raise ValueError(
            f"{given}, so the order of its columns is in doubt. Give data as a dict or a data frame with the "
            f"names {listed(names)}."
        )
    with precision(design.dtype):
        refuse_ambiguities(design)
        return FitResult(estimate(design, settings, design.space.start), real, design)


def _from_lmfit(params: Mapping[str, PyTree], bounds: PyTree) -> tuple[PyTree, PyTree]:
    if bounds is not None:
        raise ValueError("lmfit's Parameters hold their own bounds, so leave bounds out.")
    named = read_parameters(params).items()
    sides = [
        {name: x.start if x.fixed else getattr(x, side) for name, x in named} for side in ("lower", "upper")
    ]
    return {name: x.start for name, x in named}, sides


def _is_labelled(value: PyTree) -> bool:
    is_series = hasattr(value, "to_numpy") and hasattr(value, "keys") and np.ndim(value) == 1
    return is_series and all(isinstance(key, str) for key in value.keys())  # noqa: SIM118


def _with_series(
    traced: Callable[[PyTree, PyTree], TimeCourse], params: PyTree, bounds: PyTree
) -> TimeCourse:
    """A Series is an array if the functions can use it as one, and otherwise a dict. Bounds go by name."""
    named = as_mapping(params, "params")

    def sides(convert: Function) -> PyTree:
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
