"""Drawing a fit on matplotlib's axes, for `jt.plot` and for the report alike."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxtaylor.report.content import (
    Curves,
    ProfileCurve,
    Series,
    Starts,
    number,
    wants_log_time,
    wants_log_values,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.lines import Line2D

# Longer legends hide the curves.
MAX_LEGEND = 12

# A logarithmic axis reaches this factor beyond the measurements, where the curve does.
LOG_MARGIN = 3.0


def matplotlib(module: str) -> ModuleType:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError(
            "Plots and reports need matplotlib, which is optional. Install it with `pip install matplotlib`, "
            "or install jaxtaylor with its `plot` extra."
        ) from error


def text(name: object) -> str:
    """A name from the user's data, which matplotlib must not read as a formula."""
    return str(name).replace("$", r"\$")


def legend(ax: "Axes", lines: Sequence["Line2D"], size: str | None = None) -> None:
    if 0 < len(lines) <= MAX_LEGEND:
        ax.legend(lines, [str(line.get_label()) for line in lines], fontsize=size)


def draw_series(ax: "Axes", series: Series, label: str, colour: Any, below: "Axes | None" = None) -> "Line2D":
    (line,) = ax.plot(series.ts, series.curve, label=text(label), color=colour)
    colour, kept, times = line.get_color(), ~series.is_censored, series.times
    ax.plot(times[kept], series.measured[kept], "o", markersize=4, color=colour)
    if series.is_censored.any():
        ax.plot(times[~kept], series.measured[~kept], "v", fillstyle="none", markersize=5, color=colour)
    if (off := series.is_off_curve).any():
        ax.plot(times[off], series.predicted[off], "_", color=colour, markersize=12)
    if series.is_steady.any():
        ax.annotate(
            "∞", (times[series.is_steady][0], 0), xycoords=ax.get_xaxis_transform(), ha="center", va="bottom"
        )
    if series.band is not None:
        shown = ax.dataLim.frozen()
        ax.fill_between(series.ts, *series.band, color=colour, alpha=0.2, linewidth=0)
        # Where a band is very wide, it must not flatten the data.
        ax.dataLim.set(shown)
    if below is not None:
        below.plot(times[kept], (series.measured - series.predicted)[kept], "o", markersize=4, color=colour)
    return line


def _plain_ticks(axis: "Axis", low: float, high: float) -> None:
    """On a logarithmic axis: 0.1, 0.2, 0.5 where there is room, and otherwise powers of ten."""
    ticker = matplotlib("ticker")
    if high > 10 * low:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 150 * low else (1,), numticks=6))
    else:
        axis.set_major_locator(ticker.MaxNLocator(4))
    axis.set_major_formatter(lambda value, _: number(value))
    axis.set_minor_locator(ticker.NullLocator())


def scale_times(ax: "Axes", times: np.ndarray) -> None:
    if wants_log_time(times):
        first = times[times > 0].min()
        if times.min() > 0:
            ax.set(xscale="log", xlim=(first / 2, times.max() * 2))
            _plain_ticks(ax.xaxis, first, times.max())
        else:
            ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(first)), linscale=0.5, subs=[])
            ax.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
            ax.xaxis.set_major_formatter(lambda value, _: number(value))


def scale_axes(ax: "Axes", own: Sequence[Series], curves: Curves) -> None:
    """Logarithmic axes where the noise or the data call for them."""
    scale_times(ax, np.concatenate([x.times for x in own]))
    measured, fitted = (np.concatenate([getattr(x, name) for x in own]) for name in ("measured", "curve"))
    if len(measured) and (all(x.column in curves.in_logs for x in own) or wants_log_values(measured)):
        reached = np.append(fitted[np.isfinite(fitted)], measured)
        low = max(reached.min(), measured.min() / LOG_MARGIN)
        high = min(reached.max(), measured.max() * LOG_MARGIN)
        margin = max(high / low, 1.2) ** 0.05
        ax.set(yscale="log", ylim=(low / margin, high * margin))
        _plain_ticks(ax.yaxis, low, high)


def draw_profile(ax: "Axes", curve: ProfileCurve) -> None:
    values, (low, high) = curve.values, curve.thresholds
    ax.plot(values, curve.losses, "o-", markersize=3)
    if np.isclose(low, high, 1e-12, 0):
        ax.axhline(low, color="0.4", linestyle="--", linewidth=0.8)
    for limit in filter(lambda x: values[0] < x < values[-1], curve.limits):
        ax.axvline(limit, color="0.4", linestyle=":", linewidth=0.8)
    ax.set(xlabel=text(curve.label), ylabel="loss")
    ax.locator_params(axis="x", nbins=4)
    if curve.is_log and values[-1] > 10 * values[0]:
        ax.set_xscale("log")
        _plain_ticks(ax.xaxis, values[0], values[-1])


def draw_starts(ax: "Axes", starts: Starts) -> None:
    losses, endings, is_finite = starts.losses, np.array(starts.endings), np.isfinite(starts.losses)
    for ending in dict.fromkeys(endings[is_finite]):
        chosen = np.flatnonzero(endings == ending)
        ax.plot(chosen + 1, losses[chosen], "o" if ending == "converged" else "x", markersize=5, label=ending)
    failed, best = int((~is_finite).sum()), losses[0]
    ax.set(xlabel="start, best first" + f" ({failed} failed)" * bool(failed), ylabel="loss")
    ax.xaxis.set_major_locator(matplotlib("ticker").MaxNLocator("auto", integer=True))
    spread = np.ptp(losses[is_finite]) if is_finite.any() else np.nan
    if spread < 1:
        # Otherwise the last digits of equal losses would fill the plot.
        ax.set_ylim(best - 0.1, best + spread + 1)
    elif spread > 1e3:
        ax.set_yscale("function", functions=(lambda y: np.arcsinh(y - best), lambda u: np.sinh(u) + best))
        ax.set_yticks(best + np.append(0, 100.0 ** np.arange(0.5, np.log10(spread) / 2 + 0.5)))
        ax.yaxis.set_major_formatter(lambda value, _: number(value))
    legend(ax, list(ax.lines))
