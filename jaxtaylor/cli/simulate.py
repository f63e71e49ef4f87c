"""`jaxtaylor simulate`."""

import io
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxtaylor.base.interrupts import interruptibly
from jaxtaylor.base.writing import Content
from jaxtaylor.cli.options import DONE, FAILED, solve_options
from jaxtaylor.cli.results import NotWritten, check_free, check_spared, making, save
from jaxtaylor.cli.streams import Forgiving, say
from jaxtaylor.formats.sbml.model import read_sbml
from jaxtaylor.solution import Solution, SolveWarning

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_VALUES = 100_000_000  # in a time course: 800 MB
MAX_LEGEND = 20  # more names than this would hide the plot
PIECE = 20_000  # so many values become text at a time


def simulate(options: Namespace, out: Forgiving) -> int:
    check_spared([path for path in (options.out, options.plot) if path], [options.model], "the model itself")
    table = None if options.out is None or out.is_at(options.out) else options.out
    check_free([path for path in (table, options.plot) if path], options.force)
    figure = options.plot and _blank_figure(options.plot)
    model, params = read_sbml(options.model), dict(options.set)
    ids = options.select or model.variables or list(model.parameters)
    model.observe(ids)
    if options.points * max(len(ids), len(model.states), 1) > MAX_VALUES:
        raise ValueError(f"--points asks for more values than the limit of {MAX_VALUES:,}.")
    ts = options.end * np.arange(options.points) / (options.points - 1)
    # A bar slows the solve, and keeps it out of the cache.
    progress = sys.stderr.isatty() and not options.quiet

    def solve() -> tuple[Solution, dict[str, np.ndarray]]:
        sol = model.solve(ts, params, progress=progress, **solve_options(options))
        values = model.values(sol, ids, params, amounts=model.species if options.amounts else ())
        return sol, {name: np.asarray(x) for name, x in values.items()}

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!Rounding)", SolveWarning)
        sol, values = interruptibly(solve)
    if not sol.success:
        say(f"error: {sol.message}")

    files: dict[Path, Content] = {table: _csv(ts, values)} if table else {}
    for piece in () if table else _csv(ts, values):
        out.write(piece)
        if out.error:
            break
    if figure:
        with making(options.plot):
            files[options.plot] = _drawn(figure, ts, values, options.plot.suffix[1:].lower())
    save(files)
    if not table and out.failure:
        raise NotWritten(f"standard output: {out.failure}.")
    return DONE if sol.success else FAILED


def _csv(ts: np.ndarray, values: Mapping[str, np.ndarray]) -> Iterator[str]:
    yield ",".join(["time", *values]) + "\n"
    table, line = np.column_stack([ts, *values.values()]), "%r," * len(values) + "%r\n"
    for rows in np.array_split(table, 1 + table.size // PIECE):
        yield line * len(rows) % tuple(rows.ravel().tolist())


def _blank_figure(path: Path) -> "Figure":
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install 'jaxtaylor[plot]'.") from None
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot writes .png, .pdf or .svg, not {path.name!r}.")
    return Figure(figsize=(8, 4.5), layout="constrained")


def _drawn(figure: "Figure", ts: np.ndarray, values: Mapping[str, np.ndarray], kind: str) -> bytes:
    axes = figure.subplots()
    lines = axes.plot(ts, np.column_stack(list(values.values())))
    axes.set_xlabel("time")
    if len(lines) <= MAX_LEGEND:
        figure.legend(lines, list(values), loc="outside right upper", frameon=False)
    image = io.BytesIO()
    figure.savefig(image, format=kind, dpi=150)
    return image.getvalue()
