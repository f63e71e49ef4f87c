"""Plots of solutions, fits, stability regions and work against precision. They need matplotlib.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtaylor.fitting.result import FitResult
from jaxtaylor.methods.family import Method
from jaxtaylor.methods.stability import stability
from jaxtaylor.solution import Solution

__all__ = ["fit", "solution", "stability_region", "work_precision"]

# Longer legends hide the curves.
_MAX_LEGEND = 12

_REGION_POINTS = 401
_CURVE_POINTS = 401


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "jaxtaylor.plot needs matplotlib, which is optional. Install it with `pip install matplotlib`, "
            "or install jaxtaylor with its `plot` extra."
        ) from error
    return pyplot


def _axes(ax: Any) -> Any:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _columns(ys: Any) -> dict[str, np.ndarray]:
    """Each real number of a state over time, by name."""
    columns: dict[str, np.ndarray] = {}
    for path, leaf in jax.tree.leaves_with_path(ys):
        leaf = np.asarray(leaf)
        for index in np.ndindex(leaf.shape[1:]):
            name = "y" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
            column = leaf[(slice(None), *index)]
            parts = {f"Re {name}": column.real, f"Im {name}": column.imag}
            columns |= parts if np.iscomplexobj(column) else {name: column}
    return columns


def solution(sol: Solution, *, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw every component against time, and mark the events.

    Args:
        sol: One solution, not a batch.
        labels: A name for each curve. A complex component has two.
        ax: The matplotlib axes to draw on.
    """
    if np.ndim(sol.ts) != 1:
        raise ValueError("sol is a batch of solutions. Pick one: jax.tree.map(lambda x: x[i], sol).")
    columns = _columns(sol.ys)
    if labels is not None and len(labels) != len(columns):
        raise ValueError(f"labels has {len(labels)} names for {len(columns)} curves.")
    ax = _axes(ax)
    for label, column in zip(labels or columns, columns.values(), strict=True):
        ax.plot(np.asarray(sol.ts), column, label=label)
    if sol.event_times is not None:
        times = np.asarray(sol.event_times)
        ax.vlines(
            times[np.isfinite(times)],
            0,
            1,
            "0.8",
            linewidth=0.8,
            transform=ax.get_xaxis_transform(),
            zorder=0,
        )
    ax.set_xlabel("t")
    if len(columns) <= _MAX_LEGEND:
        ax.legend()
    return ax


def fit(res: FitResult, *, labels: Sequence[str] | None = None, ax: Any = None) -> Any:
    """Draw the data with the fitted curves, and below them the residuals.

    Args:
        res: The result of `jaxtaylor.fit`.
        labels: A name for each column of the data. By default the columns' own names.
        ax: A pair of matplotlib axes, for the fit and the residuals; or one, for the fit alone.
    """
    model, data = res._model, res._model.data
    if labels is not None and len(labels) != len(data.labels):
        raise ValueError(f"labels has {len(labels)} names for {len(data.labels)} columns of data.")
    if ax is None:
        ax = _pyplot().subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
    top, *below = np.ravel(ax)
    span = np.append(data.ts, model.t0(res.params) if callable(model.t0) else model.t0)
    # The measured times keep the curve sharp where they crowd together.
    times = np.union1d(np.linspace(span.min(), span.max(), _CURVE_POINTS), data.ts)
    curves = np.asarray(model.predict(res.params, *model.sort(times))[0]).reshape(len(times), -1)
    values = data.values.reshape(len(data.ts), -1)
    residuals = values - curves[np.searchsorted(times, data.ts)]
    for i, label in enumerate(data.labels if labels is None else labels):
        (line,) = top.plot(times, curves[:, i], label=label)
        for axes, points in zip([top, *below], [values, residuals], strict=False):
            axes.plot(data.ts, points[:, i], "o", markersize=4, color=line.get_color())
    for axes in below:
        axes.axhline(0, color="0.5", linewidth=0.6)
        axes.set_ylabel("data − fit")
    [top, *below][-1].set_xlabel("t")
    if len(data.labels) <= _MAX_LEGEND:
        top.legend()
    return ax


def stability_region(
    methods: Method | Sequence[Method],
    *,
    real: tuple[float, float] = (-10.0, 10.0),
    imag: tuple[float, float] = (-10.0, 10.0),
    ax: Any = None,
) -> Any:
    """Shade the values of z = hλ at which each method is stable, |R(z)| ≤ 1.

    Args:
        methods: One method, or several.
        real: The range of the real part of z.
        imag: The range of its imaginary part.
        ax: The matplotlib axes to draw on.
    """
    ax = _axes(ax)
    x, y = np.linspace(*real, _REGION_POINTS), np.linspace(*imag, _REGION_POINTS)
    for method in methods if isinstance(methods, Sequence) else [methods]:
        size = np.nan_to_num(abs(np.asarray(stability(method, x + 1j * y[:, None]))), nan=2, posinf=2)
        (line,) = ax.plot([], [], label=f"{type(method).__name__}({method.order})")
        ax.contourf(x, y, size, [0, 1], colors=[line.get_color()], alpha=0.12)
        ax.contour(x, y, size, [1], colors=[line.get_color()])
    ax.axhline(0, color="0.5", linewidth=0.6)
    ax.axvline(0, color="0.5", linewidth=0.6)
    ax.set(xlabel="Re hλ", ylabel="Im hλ", aspect="equal")
    ax.legend()
    return ax


def work_precision(runs: Mapping[str, tuple[ArrayLike, ArrayLike]], *, ax: Any = None) -> Any:
    """Draw time against error on logarithmic axes. Runs that failed or had no error are left out.

    Args:
        runs: For each solver's name, its errors and its times in seconds.
        ax: The matplotlib axes to draw on.
    """
    ax = _axes(ax)
    for name, run in runs.items():
        errors, times = (np.asarray(values, float) for values in run)
        if errors.shape != times.shape:
            raise ValueError(f"{name} has {errors.size} errors and {times.size} times.")
        shown = np.isfinite(errors) & (errors > 0) & (times > 0)
        ax.plot(errors[shown], times[shown], marker="o", markersize=3, label=name)
    ax.set(xscale="log", yscale="log", xlabel="error", ylabel="time (s)")
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax
