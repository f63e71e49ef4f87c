"""A report as one HTML page. Every text passes through `escape`, and the page may load and run nothing."""

import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from jaxtaylor.report import figures
from jaxtaylor.report.content import LEVEL, Curves, Interval, Report, Residuals, Series, number
from jaxtaylor.report.figures import matplotlib, text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Drawing = Callable[["Axes"], None]

# No solve gives more digits than this.
MAX_DIGITS = 10

# Beyond this many panels, the experiments share one for each column.
MAX_PANELS = 64

# The page shows at most this many points in a chart, rows in a table, starts, and parameters in a matrix.
MAX_POINTS, MAX_ROWS, MAX_STARTS, MAX_MATRIX = 3000, 1000, 10, 16

# Pairs that correlate more than this are listed when there is no matrix, the strongest first.
STRONG, MAX_PAIRS = 0.8, 15

# In inches: a panel as wide as a phone, and one as wide as the page.
PANEL, WIDE_PANEL = (3.7, 2.7), (10.0, 4.6)

# Okabe and Ito's colours, which readers with any colour vision can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#8c6d31")

_DRAWING = {
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxtaylor",
    "axes.prop_cycle": f"cycler(color={list(COLOURS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "grid.color": "#eceff3",
    "font.size": 9.5,
}

_POLICY = "default-src 'none'; style-src 'unsafe-inline'"

_STYLE = """
body{font:15px/1.5 system-ui,-apple-system,"Segoe UI",Roboto,sans-serif;color:#1c2430;background:#fff;
max-width:1020px;margin:0 auto;padding:28px 16px 60px;overflow-wrap:anywhere}
h1{font-size:26px;margin:0 0 14px}h3{font-size:14px;margin:18px 0 4px}
h2{font-size:18px;margin:34px 0 6px;padding-bottom:4px;border-bottom:1px solid #d9dee5;break-after:avoid}
p{margin:6px 0 12px}.note{color:#566170;font-size:13.5px}
.status{padding:9px 14px;border-left:4px solid #009e73;background:#eef8f4}
.status.doubt{border-color:#e69f00;background:#fdf6e6}.status.failed{border-color:#d55e00;background:#fdf0e8}
dl{display:flex;flex-wrap:wrap;gap:10px 36px;margin:16px 0}dt{color:#566170;font-size:13px}
dd{margin:0;font-size:19px;font-weight:600}
pre{margin:0;padding:10px 12px;background:#f5f7fa;font-size:12.5px;overflow-x:auto}
.scroll{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:14px}
th,td{padding:3px 12px;text-align:right;white-space:nowrap;border-bottom:1px solid #e8ebf0}
thead th{border-bottom:1.5px solid #1c2430}tbody th{font-weight:500}
tr>:first-child,.words th,.words td{text-align:left}.words td{white-space:normal;overflow-wrap:normal}
.matrix th,.matrix td{padding:3px 6px;font-size:12.5px;text-align:center;border:0}
.charts{display:grid;grid-template-columns:repeat(auto-fit,minmax(min(300px,100%),1fr));gap:12px 14px;
align-items:start}.charts>figure{max-width:500px}
figure{margin:0;break-inside:avoid;min-width:0}figcaption{font-size:13.5px;font-weight:600;text-align:center}
figure svg{width:100%;height:auto;display:block}.narrow{display:none}
.key span{margin-right:14px;display:inline-block}.key i{font-style:normal;margin-right:4px}
@media screen and (max-width:760px){.wide{display:none}.narrow{display:block}
.cards table,.cards tbody{display:block}.cards thead,.cards td:empty{display:none}
.cards tr{display:block;padding:6px 0;border-bottom:1px solid #d9dee5}
.cards th,.cards td{display:flex;justify-content:space-between;gap:12px;padding:0;border:0;white-space:normal}
.cards tbody th{font-weight:700}.cards td::before{content:attr(data-name);color:#566170;text-align:left}}
@media print{body{padding:0;font-size:12px}*{print-color-adjust:exact}}
"""


def _paragraph(words: str, style: str = "note") -> str:
    return f'<p class="{style}">{escape(words)}</p>'


def _section(title: str, words: str, *parts: str) -> str:
    return f"<h2>{title}</h2>{_paragraph(words)}{''.join(parts)}"


def _table(header: Sequence[str], rows: Sequence[Sequence[str]], style: str = "") -> str:
    """Without its empty columns. With the style "cards", each row is a card on a narrow screen."""
    first, *rest = [0, *(k for k in range(1, len(header)) if any(row[k] for row in rows))]
    head = "".join(f"<th>{escape(header[k])}</th>" for k in (first, *rest))
    body = "".join(
        f"<tr><th>{escape(row[0])}</th>"
        + "".join(f'<td data-name="{escape(header[k])}">{escape(row[k])}</td>' for k in rest)
        + "</tr>"
        for row in rows[:MAX_ROWS]
    )
    more = _paragraph(f"These are the first {MAX_ROWS} of {len(rows)} rows.") * (len(rows) > MAX_ROWS)
    return _scrolling(f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody>", style) + more


def _scrolling(rows: str, style: str) -> str:
    return f'<div class="scroll {style}"><table>{rows}</table></div>'


def _svg(draw: Drawing, size: tuple[float, float]) -> str:
    # Fixed margins, since measuring the labels takes longer than drawing.
    figure, buffer = matplotlib("figure").Figure(size), io.StringIO()
    draw(figure.add_axes((0.72 / size[0], 0.48 / size[1], 1 - 0.84 / size[0], 1 - 0.66 / size[1])))
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return re.sub(
        r"^.*?<svg [^>]*?(viewBox=\"[^\"]*\")[^>]*>",
        r'<svg role="img" \1>',
        buffer.getvalue(),
        count=1,
        flags=re.DOTALL,
    )


def _charts(drawings: Sequence[tuple[str, Drawing]], beside: str = "", fills: bool = False) -> str:
    """If it `fills`, a lone chart is as wide as the page. A narrow screen gets one of its own."""

    def figure(title: str, body: str) -> str:
        return f"<figure><figcaption>{escape(title)}</figcaption>{body}</figure>"

    if fills and len(drawings) == 1:
        ((title, draw),) = drawings
        return figure(
            title,
            f'<div class="wide">{_svg(draw, WIDE_PANEL)}</div><div class="narrow">{_svg(draw, PANEL)}</div>',
        )
    charts = "".join(figure(title, _svg(draw, PANEL)) for title, draw in drawings)
    return f'<div class="charts">{charts}{beside}</div>'


def _key(names: Iterable[str]) -> str:
    items = [
        f'<span><i style="color:{COLOURS[i % len(COLOURS)]}">●</i>{escape(x)}</span>'
        for i, x in enumerate(names)
    ]
    return f'<p class="note key">{"".join(items)}</p>' * (1 < len(items) <= len(COLOURS))


def _digits(value: float, uncertainty: float, least: int) -> int:
    """Enough to show the first two digits of the uncertainty."""
    ratio = abs(value / uncertainty) if uncertainty else 0.0
    return max(least, min(int(np.log10(ratio)) + 3, MAX_DIGITS)) if 1 < ratio < np.inf else least


def _interval(interval: Interval | None) -> str:
    if interval is None or np.isnan(interval[:2]).all():
        return "" if interval is None else "–"
    sides = (number(side, _digits(side, interval.high - interval.low, 4), True) for side in interval[:2])
    return " to ".join(sides) + f" ({interval.level * 100:g}%)" * (interval.level != LEVEL)


def _summary(report: Report) -> str:
    items = "".join(f"<div><dt>{escape(k)}</dt><dd>{escape(x)}</dd></div>" for k, x in report.figures.items())
    return _paragraph(report.message, f"status {report.status}") + f"<dl>{items}</dl>"


def _estimates(report: Report) -> str:
    rows = []
    for name, value, error, unit, note, wald, profile in report.lines:
        relative = f"{number(100 * error / abs(value), 2)}%" if value and np.isfinite(error) else "–"
        errors = [number(error, 3, True), relative] if wald else ["", ""]
        shown = number(value, _digits(value, error, 5), bool(wald))
        rows.append([name, shown, unit, _interval(wald), _interval(profile), *errors, note])
    header = ["Parameter", "Estimate", "Unit", "95% interval", "95% profile interval", "Std. error"]
    return _section("Estimates", report.method, _table([*header, "Relative", "Note"], rows, "cards"))


def _thinned(count: int) -> slice:
    return slice(None, None, -(-count // MAX_POINTS) or 1)


def _draw_panel(curves: Curves, own: Sequence[Series], ax: "Axes") -> None:
    for series in own:
        points, course = _thinned(len(series.times) * len(own)), _thinned(len(series.ts))
        band = None if series.band is None or len(own) > len(COLOURS) else series.band[:, course]
        shown = Series(
            *series[:2], *(x[points] for x in series[2:8]), series.ts[course], series.curve[course], band
        )  # type: ignore[call-arg, index]
        figures.draw_series(ax, shown, "", "C0" if len(own) == 1 else f"C{series.experiment}")
    figures.scale_axes(ax, own, curves)
    ax.set(xlabel=text(curves.time), ylabel=text(curves.columns[own[0].column]))


def _curves(report: Report) -> str:
    curves, found = report.curves, [x for x in report.curves.series if len(x.times)]
    by_column = [[x for x in found if x.column == column] for column in sorted({x.column for x in found})]
    is_shared, drawn = len(found) > MAX_PANELS, len({x.experiment for x in found})
    panels = by_column[:MAX_PANELS] if is_shared else [[x] for own in by_column for x in own]
    titles = [
        "" if is_shared or len(curves.experiments) == 1 else curves.experiments[own[0].experiment]
        for own in panels
    ]
    notes = {
        "Points are measurements, and lines the fitted model.": True,
        "Shading is the pointwise 95% confidence band of the curve.": found[0].band is not None
        and max(map(len, panels)) <= len(COLOURS),
        "Open triangles are censored values, at their limit.": any(x.is_censored.any() for x in found),
        "Dashes are the fitted values of steady states and of rows with constants of their own.": any(
            x.is_off_curve.any() for x in found
        ),
        "Each colour is an experiment.": is_shared and drawn > 1,
        f"{drawn} of {len(curves.experiments)} experiments are shown.": drawn < len(curves.experiments),
        f"The first {len(panels)} of {len(by_column)} columns are shown.": len(panels) < len(by_column),
    }
    drawings = [(title, partial(_draw_panel, curves, own)) for title, own in zip(titles, panels, strict=True)]
    words = " ".join(note for note, is_so in notes.items() if is_so)
    return _section("Fit", words, _key(curves.experiments) * is_shared, _charts(drawings, fills=True))


def _draw_residuals(residuals: Residuals, against: np.ndarray, label: str, ax: "Axes") -> None:
    shown = np.flatnonzero(np.isfinite(residuals.values) & np.isfinite(against))
    shown = shown[_thinned(len(shown))]
    reach = 1.1 * np.nanmax(abs(residuals.values), initial=2.5 * residuals.is_scaled)
    ax.axhline(0, color="0.4", linestyle="--", linewidth=0.8)
    for k, column in enumerate(np.unique(residuals.columns)):
        own = shown[residuals.columns[shown] == column]
        ax.plot(against[own], residuals.values[own], "o", markersize=3.5, alpha=0.8, color=f"C{k}")
    figures.scale_times(ax, against[shown])
    ax.set(xlabel=text(label), ylabel="residual", ylim=(-reach, reach) if 0 < reach < np.inf else None)


def _draw_quantiles(values: np.ndarray, ax: "Axes") -> None:
    expected, shown = ndtri((np.arange(len(values)) + 0.5) / len(values)), _thinned(len(values))
    ax.axline((0, 0), slope=1, color="0.4", linestyle="--", linewidth=0.8)
    ax.plot(expected[shown], np.sort(values)[shown], "o", markersize=3.5, color="#566170")
    ax.set(xlabel="normal quantile", ylabel="residual")


def _residuals(report: Report) -> str:
    residuals, curves = report.residuals, report.curves
    if not len(values := residuals.values[np.isfinite(residuals.values)]):
        return ""
    names = [curves.columns[column] for column in np.unique(residuals.columns)]
    fitted = f"fitted {names[0] if len(names) == 1 else 'value'}"
    drawings: list[tuple[str, Drawing]] = [
        ("Against time", partial(_draw_residuals, residuals, residuals.times, curves.time)),
        ("Against the fit", partial(_draw_residuals, residuals, residuals.predicted, fitted)),
        ("Against normal quantiles", partial(_draw_quantiles, values)),
    ]
    return _section("Residuals", residuals.meaning, _key(names), _charts(drawings[: 2 + residuals.is_scaled]))


def _profiles(report: Report) -> str:
    words = (
        "The least loss at each value of one parameter, with the others fitted again. Dotted lines mark the "
        "limits of the interval; on a side without one, the data set none."
    )
    drawings = [("", partial(figures.draw_profile, curve=curve)) for curve in report.profiles[:MAX_PANELS]]
    return _section("Profiles", words, _charts(drawings)) if drawings else ""


def _correlations(report: Report) -> str:
    names, matrix = report.correlated, report.correlation
    if len(matrix) < 2:
        return ""
    if len(names) > MAX_MATRIX:
        pairs = np.argwhere(np.triu(abs(matrix) > STRONG, 1))
        pairs = pairs[np.argsort(-abs(matrix[tuple(pairs.T)]), kind="stable")]
        words = f"Pairs of {len(names)} estimates that correlate more than {STRONG}: {len(pairs) or 'none'}."
        rows = [[f"{names[i]} and {names[j]}", number(matrix[i, j], 4)] for i, j in pairs[:MAX_PAIRS]]
        return _section("Correlations", words, _table(["Strongest pairs", "Correlation"], rows) * bool(rows))

    def cell(value: float) -> str:
        shade = f"rgba({'0,114,178' if value > 0 else '213,94,0'},{0.6 * abs(value):.2f})"
        return f'<td style="background:{shade}">{f"{round(value, 2) + 0.0:.2f}".replace("-", "−")}</td>'

    body = "".join(
        f"<tr><th>{escape(names[i])}</th>{''.join(map(cell, matrix[i, :i]))}</tr>"
        for i in range(1, len(names))
    )
    foot = "".join(f"<th>{escape(name)}</th>" for name in ["", *names[:-1]])
    words = "Near 1 or −1, the data can hardly tell two parameters apart."
    return _section("Correlations", words, _scrolling(f"{body}<tr>{foot}</tr>", "matrix"))


def _starts(report: Report) -> str:
    losses, endings, iterations, reached, margin = report.starts
    if len(losses) == 1:
        words = f"One start, {iterations[0]} iterations. Other starts may find a better optimum."
        return _section("Starts", words)
    counts = ", ".join(f"{endings.count(ending)} {ending}" for ending in dict.fromkeys(endings))
    words = f"{reached} of {len(losses)} starts ended within {margin} of the best loss. Endings: {counts}."
    rows = [
        [str(i + 1), number(losses[i], 8), str(iterations[i]), endings[i]]
        for i in range(min(len(losses), MAX_STARTS))
    ]
    table = _table(["Rank", "Loss", "Iterations", "Ending"], rows)
    draw = partial(figures.draw_starts, starts=report.starts)
    return _section("Starts", words, _charts([("", draw)], table))


def _record(report: Report) -> str:
    sources = (f"<h3>{escape(role)}</h3><pre>{escape(source)}</pre>" for role, source in report.sources)
    tables = (
        f"<h3>{escape(name)}</h3>{_table(x[0], x[1:], 'words')}" for name, x in report.record.items() if x[1:]
    )
    return "<h2>To repeat this fit</h2>" + "".join([*sources, *tables])


def render(report: Report) -> str:
    sections = (_summary, _estimates, _curves, _residuals, _profiles, _correlations, _starts, _record)
    with matplotlib("style").context(["default", _DRAWING]), warnings.catch_warnings():
        # The browser sets the text, in its own fonts.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        body = "\n".join(section(report) for section in sections)
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(report.title)}</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>{escape(report.title)}</h1>\n{body}\n</body></html>\n"
    )
