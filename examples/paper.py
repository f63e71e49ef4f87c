"""Reproduce the tables and figures of the paper behind jaxtaylor.

A. Baeza, R. Bürger, M. C. Martí, P. Mulet and D. Zorío, "On approximate implicit Taylor methods for
ordinary differential equations" (2020), https://doi.org/10.1007/s40314-020-01356-8.

    python examples/paper.py            # every row; each compiles once, so it takes some minutes
    python examples/paper.py --quick    # two rows for each example and method

The exit status is 1 if an error above round-off differs from the printed one by more than 2%.
"""

import argparse
import csv
import math
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxtaylor as jt

TABLES = Path(__file__).with_name("paper_tables.csv")
PROBLEMS = {
    1: jt.problems.example1,
    2: jt.problems.example2,
    3: jt.problems.example3,
    4: jt.problems.example4,
}
METHODS = {"AET": jt.AET, "AIT": jt.AIT, "IT": jt.IT}

# The paper prints three digits, and its smallest errors carry some rounding.
AGREEMENT = 0.02

# A time is the shortest of this many runs, after the one that compiles.
REPEATS = 5

QUICK_ORDER, QUICK_ROWS = 3, 2


class Row(NamedTuple):
    """One printed error, with NaN for an order or a time that the paper does not give."""

    example: int
    method: str
    order: int
    printed_n: int
    steps: int  # twice printed_n for AIT on Example 1
    norm: str
    error: float
    observed_order: float
    seconds: float
    round_off: bool

    @property
    def column(self) -> tuple[int, str, int]:
        return self.example, self.method, self.order


class Result(NamedTuple):
    row: Row
    error: float
    seconds: float

    @property
    def agrees(self) -> bool:
        if math.isnan(self.row.error):
            return math.isnan(self.error)
        return abs(self.error - self.row.error) <= AGREEMENT * self.row.error

    @property
    def verdict(self) -> str:
        return "round-off" if self.row.round_off else "agrees" if self.agrees else "DIFFERS"


def printed_rows() -> list[Row]:
    lines = TABLES.read_text(encoding="utf-8").splitlines()
    return [
        Row(
            example=int(entry["example"]),
            method=entry["method"],
            order=int(entry["order"]),
            printed_n=int(entry["printed_n"]),
            steps=int(entry["steps"]),
            norm=entry["norm"],
            error=float(entry["error"]),
            observed_order=float(entry["observed_order"] or "nan"),
            seconds=float(entry["seconds"] or "nan"),
            round_off=entry["round_off"] == "yes",
        )
        for entry in csv.DictReader(line for line in lines if not line.startswith("#"))
    ]


def columns(rows: Iterable[Row]) -> list[list[Row]]:
    """The rows, grouped by example, method and order."""
    return [list(group) for _, group in groupby(rows, lambda row: row.column)]


def quick_rows(rows: Iterable[Row]) -> list[Row]:
    """The last rows of each column of one order: enough for an observed order."""
    chosen = columns(row for row in rows if row.order == QUICK_ORDER and not row.round_off)
    return [row for column in chosen for row in column[-QUICK_ROWS:]]


def shortest_time(run: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(run())
        times.append(time.perf_counter() - start)
    return min(times, default=math.nan)


def reproduce(row: Row, repeats: int = 0) -> Result:
    """Solve as the row says, and measure the error in its norm. Without repeats the time is NaN."""
    problem, method = PROBLEMS[row.example](), METHODS[row.method](row.order)
    on_grid = row.norm == "grid_mean"
    ts = np.linspace(problem.t0, problem.t1, row.steps + 1) if on_grid else problem.ts

    # Under jit a solve that overflows, as the paper's NaN rows do, gives NaN without a warning.
    @jax.jit
    def states(y0: np.ndarray, ts: np.ndarray) -> jax.Array:
        return jt.solve(problem.f, y0, ts, method=method, steps=row.steps).ys

    ys = np.asarray(states(problem.y0, ts))
    if on_grid:
        assert problem.exact is not None
        error = abs(ys - problem.exact(ts)).mean()
    else:
        error = abs(ys[-1] - problem.reference).sum()
    return Result(row, float(error), shortest_time(lambda: states(problem.y0, ts), repeats))


def observed_order(coarse: Result | None, fine: Result) -> float:
    if coarse is None or not (coarse.error > 0 and fine.error > 0):
        return math.nan
    return math.log(coarse.error / fine.error) / math.log(fine.row.steps / coarse.row.steps)


def run_column(rows: Sequence[Row]) -> list[Result]:
    """Reproduce one column of a table, printing each row as it is done."""

    def optional(value: float, spec: str) -> str:
        return "-" if math.isnan(value) else format(value, spec)

    def show(*cells: object) -> None:
        print("".join(f"{cell:>10}" for cell in cells), flush=True)

    print("\nExample {}, {}({})".format(*rows[0].column))
    show("N", "steps", "error", "paper", "order", "paper", "seconds", "paper")
    results: list[Result] = []
    for row in rows:
        result = reproduce(row, REPEATS)
        order = observed_order(results[-1] if results else None, result)
        show(
            row.printed_n,
            row.steps,
            *(f"{error:.2e}" for error in (result.error, row.error)),
            *(optional(value, ".2f") for value in (order, row.observed_order)),
            *(optional(value, ".1e") for value in (result.seconds, row.seconds)),
            result.verdict,
        )
        results.append(result)
    # Hundreds of compiled solves would otherwise pile up in memory.
    jax.clear_caches()
    return results


def draw(results: Sequence[Result], path: Path) -> None:
    """One example's time against error, and error against step size, in a row of panels for each order."""
    from matplotlib import pyplot

    example = results[0].row.example
    problem = PROBLEMS[example]()
    orders = sorted({result.row.order for result in results})
    figure, panels = pyplot.subplots(
        len(orders), 2, figsize=(9, 0.4 + 2.6 * len(orders)), squeeze=False, layout="constrained"
    )
    for order, (by_time, by_step) in zip(orders, panels, strict=True):
        runs = {}
        for name in sorted({result.row.method for result in results}):
            # An unstable run would stretch the axes over dozens of decades.
            shown = [r for r in results if r.row.column == (example, name, order) and 0 < r.error < 1]
            errors, label = [r.error for r in shown], f"{name}({order})"
            runs[label] = errors, [r.seconds for r in shown]
            lengths = [(problem.t1 - problem.t0) / r.row.steps for r in shown]
            by_step.loglog(lengths, errors, marker="o", markersize=3, label=label)
        jt.plot.work_precision(runs, ax=by_time)
        by_step.set(xlabel="h", ylabel="error")
        by_step.grid(alpha=0.3)
    mixed_norms = len({result.row.norm for result in results}) > 1
    note = " (AET: mean error on the grid; AIT: error at the end)" if mixed_norms else ""
    figure.suptitle(f"Example {example}{note}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)
    pyplot.close(figure)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="run a small subset of the rows")
    parser.add_argument("--example", type=int, choices=PROBLEMS, help="run one example only")
    parser.add_argument("--out", type=Path, default=Path("out"), help="where figures go (default: out)")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    rows = [row for row in printed_rows() if options.example in (None, row.example)]
    rows = quick_rows(rows) if options.quick else rows
    results = [result for column in columns(rows) for result in run_column(column)]

    compared = [result for result in results if not result.row.round_off]
    differing = [result for result in compared if not result.agrees]
    print(f"\n{len(compared) - len(differing)} of {len(compared)} errors agree within {AGREEMENT:.0%}.")
    if len(compared) < len(results):
        print(f"{len(results) - len(compared)} more are at round-off, and are not compared.")
    for row, error, _ in differing:
        print("Example {}, {}({}),".format(*row.column), f"N = {row.printed_n}: {error:.2e}, not {row.error}")

    try:
        for example, group in groupby(results, lambda result: result.row.example):
            path = options.out / f"paper_example{example}.png"
            draw(list(group), path)
            print(f"Wrote {path}")
    except ImportError:
        print("No figures were drawn: they need matplotlib (pip install matplotlib).")
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
