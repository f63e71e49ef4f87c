"""Plots of solutions, fits, stability regions and work against precision. They need matplotlib.

Each function draws on the axes that it is given, or on a new figure, and returns the axes.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxtaylor.fitting import presenting
from jaxtaylor.fitting.precision import precision
from jaxtaylor.fitting.result import FitResult
from jaxtaylor.methods.family import Method
from jaxtaylor.methods.stability import stability
from jaxtaylor.report import figures
from jaxtaylor.report.figures import MAX_LEGEND, draw_series, legend, matplotlib, scale_axes, text
from jaxtaylor.solution import Solution

__all__ = ["fit", "profile", "solution", "stability_region", "starts", "work_precision"]

# More experiments than this hide each other in one panel.
_MAX_OVERLAID = 6

_PANEL_INCHES, _LARGE_PANEL_INCHES = (2.4, 1.8), (3.8, 3.0)

_REGION_POINTS = 401
_CURVE_POINTS = 401


def _axes(ax: Any) -> Any:
    return matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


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


def _in_order_of(curves: list[str], ys: Any, labels: Any) -> list[str]:
    """The labels in the order of the curves. JAX sorts the keys of a dict, which a list may not expect."""
    keys = sorted(ys) if type(ys) is dict else []
    if isinstance(labels, Mapping):
        if len(keys) != len(curves) or set(labels) - set(keys):
            raise ValueError(
                f"labels may be a dict only by the keys of a state of real scalars; the curves are {curves}."
            )
        return [labels.get(key, str(key)) for key in keys]
    if len(labels) != len(curves):
        raise ValueError(f"labels has {len(labels)} names for {len(curves)} curves.")
    if len(keys) == len(curves):
        for same in (str.__eq__, lambda key, label: key.casefold() in re.split(r"\W+", label.casefold())):
            matches = [[label for label in labels if same(str(key), str(label))] for key in keys]
            if all(len(match) == 1 for match in matches) and len({match[0] for match in matches}) == len(
                keys
            ):
                return [match[0] for match in matches]
    if len(keys) > 1:
        warnings.warn(
            f"labels are given to the keys of the state in sorted order, {keys}, which may not be the "
            "order in "
            "which they were written. To be sure, pass labels as a dict by key.",
            UserWarning,
            stacklevel=3,
        )
    return list(labels)


def solution(
    sol: Solution, *, labels: Sequence[str] | Mapping[Any, str] | None = None, ax: Any = None
) -> Any:
    """Draw every component against time, and mark the events.

    Args:
        sol: One solution, not a batch.
        labels: A name for each curve. A complex component has two. For a state that is a dict, give a dict by
            key, or names that contain the keys.
        ax: The matplotlib axes to draw on.
    """
    if np.ndim(sol.ts) != 1:
        raise ValueError("sol is a batch of solutions. Pick one: jax.tree.map(lambda x: x[i], sol).")
    columns = _columns(sol.ys)
    labels = None if labels is None else _in_order_of(list(columns), sol.ys, labels)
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
    if len(columns) <= MAX_LEGEND:
        ax.legend()
    return ax


def _grid(count: int, ax: Any, **shared: bool) -> Any:
    """A flat array of axes, one for each panel."""
    if ax is not None:
        if np.size(ax) < count:
            raise ValueError(f"ax holds {np.size(ax)} axes for {count} panels.")
        return np.ravel(ax)[:count]
    across = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    down, (width, height) = -(-count // across), _PANEL_INCHES if count > 3 else _LARGE_PANEL_INCHES
    size = across * width + 0.5, down * height + 0.5
    axes = (
        matplotlib("pyplot")
        .subplots(down, across, squeeze=False, figsize=size, layout="constrained", **shared)[1]
        .ravel()
    )
    for i in range(count, len(axes)):
        axes[i - across].tick_params(labelbottom=True)
        axes[i].remove()
    return axes[:count]


def fit(
    res: FitResult,
    *,
    labels: Sequence[str] | None = None,
    ax: Any = None,
    by: str | None = None,
    level: float | None = None,
) -> Any:
    """Draw the data with the fitted curves. A censored value is an open triangle at its limit.

    One experiment is drawn with its residuals below it, and several as a grid of panels. An axis is
    logarithmic where the noise is, or where the data span several decades.

    Args:
        res: The result of `jaxtaylor.fit` or `Study.fit`.
        labels: A name for each column of the data. By default the columns' own names.
        ax: The matplotlib axes to draw on: one for each panel; or for all curves together a pair, for the
            fit and the residuals, or one, for the fit alone.
        by: One panel for each "experiment" or for each "observable". By default the former if many
            experiments measure one column.
        level: Shade the confidence band of this level, such as 0.95.
    """
    if by not in (None, "experiment", "observable"):
        raise ValueError(f"by must be 'experiment' or 'observable', not {by!r}.")
    with precision((design := res._design).dtype):
        curves = presenting.fitted_curves(design, res._estimate, _CURVE_POINTS, level)
    found, experiments, columns = curves.series, curves.experiments, list(curves.columns)
    measured = list(dict.fromkeys(design.entries.column.tolist()))
    if labels is not None:
        if len(labels) != len(measured):
            raise ValueError(f"labels has {len(labels)} names for {len(measured)} columns of data.")
        columns = [dict(zip(measured, labels, strict=True)).get(i, name) for i, name in enumerate(columns)]

    if by is None and (len(experiments) == 1 or (ax is not None and np.size(ax) <= 2)):
        if ax is None:
            ax = matplotlib("pyplot").subplots(2, sharex=True, height_ratios=[3, 1], layout="constrained")[1]
        top, *below = np.ravel(ax)
        names = [[experiments[s.experiment]] * (len(experiments) > 1) + [columns[s.column]] for s in found]
        legend(
            top,
            [
                draw_series(top, s, ": ".join(name), None, *below[:1])
                for s, name in zip(found, names, strict=True)
            ],
        )
        scale_axes(top, found, curves)
        if len(measured) == 1:
            top.set_ylabel(text(columns[measured[0]]))
        for axes in below:
            axes.axhline(0, color="0.5", linewidth=0.6)
            axes.set_ylabel("data − fit")
        [top, *below][-1].set_xlabel(text(curves.time))
        return ax

    is_crowded = len(measured) == 1 and (len(experiments) > _MAX_OVERLAID or ax is not None)
    by_experiment = by == "experiment" or (by is None and is_crowded)
    keys = sorted({s.experiment if by_experiment else s.column for s in found})
    is_shared = by_experiment and len(measured) == 1
    panels = _grid(len(keys), ax, sharex=by_experiment, sharey=is_shared)
    for key, panel in zip(keys, panels, strict=True):
        own = [s for s in found if (s.experiment if by_experiment else s.column) == key]
        # An experiment or a column keeps its colour in every panel.
        colours = [f"C{measured.index(s.column) if by_experiment else s.experiment}" for s in own]
        titles = [columns[s.column] if by_experiment else experiments[s.experiment] for s in own]
        lines = [draw_series(panel, *each) for each in zip(own, titles, colours, strict=True)]
        scale_axes(panel, found if by_experiment else own, curves)
        panel.set_title(text(experiments[key] if by_experiment else columns[key]), fontsize="medium")
        if not is_shared:
            legend(panel, lines, "small")
    if ax is None:
        panels[0].figure.supxlabel(text(curves.time))
        if is_shared:
            panels[0].figure.supylabel(text(columns[measured[0]]))
    return panels if ax is None else ax


def profile(
    res: FitResult, name: str | Sequence[str] | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Draw profiles, with the limits of the interval, and a dashed line at the loss that sets them.

    Args:
        res: The result of a fit. It computes the profiles that it does not have yet.
        name: A parameter, or several. By default those that were profiled before, or else all.
        level: That of the interval.
        ax: The matplotlib axes to draw on, one for each parameter.
    """
    estimate = res._estimate
    names = (
        [name]
        if isinstance(name, str)
        else list(name or res._profiles or estimate.named(estimate.space.free))
    )
    indices = [i for key in names for i in estimate.indices_of(key)]
    followed, panels = res._follow(indices, level, progress=False), _grid(len(indices), ax)
    for i, each, panel in zip(indices, followed, panels, strict=True):
        figures.draw_profile(panel, presenting.profile_curve(estimate, i, each))
    return ax if ax is not None else panels[0] if len(panels) == 1 else panels


def starts(res: FitResult, *, ax: Any = None) -> Any:
    """Draw the final loss of each start, best first. A level stretch is one optimum, found many times.

    Args:
        res: The result of `Study.fit`.
        ax: The matplotlib axes to draw on.
    """
    ax = _axes(ax)
    figures.draw_starts(ax, presenting.starts(res._estimate))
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
