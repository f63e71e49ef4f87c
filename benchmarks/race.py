"""Race jaxtaylor against its peers at equal achieved error. Writes a table and a plot to out/."""

import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from support import measure
from support.network import network
from support.solvers import SOLVERS
from support.sweep import ERRORS, Sweep, sweep

import jaxtaylor as jt

US = "jaxtaylor"
PUBLISHED = ("rober", "vdpol", "hires", "orego", "pollu")

Results = dict[str, dict[str, Sweep]]  # by problem, then by solver


def add_options(parser: Any) -> None:
    parser.add_argument("--problems", nargs="+", default=[*PUBLISHED, "network"])
    parser.add_argument("--peers", nargs="*", choices=list(SOLVERS)[1:], default=list(SOLVERS)[1:])


def race(names: list[str], solvers: list[str]) -> tuple[Results, list[list[str]]]:
    """Every sweep, and a row of set-up times for each problem."""
    results: Results = {}
    set_up = []
    for name in names:
        problem = network() if name == "network" else getattr(jt.problems, name)()
        results[name], row = {}, [name]
        for solver in solvers:
            print(f"{name}: {solver}", file=sys.stderr)
            run, preparing = measure.once(partial(SOLVERS[solver], problem))
            first, second = (measure.once(partial(run, 1e-4))[1] for _ in range(2))
            row.append(f"{preparing + max(first - second, 0):.1f} s")
            results[name][solver] = sweep(run, problem.error)
        set_up.append(row)
    return results, set_up


def speed_up(sweeps: dict[str, Sweep], peer: str, error: float) -> float | None:
    ours, theirs = sweeps[US].time_for(error), sweeps[peer].time_for(error)
    if ours is None:
        raise SystemExit(f"{US} never met an error of {error:g}.")
    return None if theirs is None else theirs / ours


def cells(results: Results, peers: list[str]) -> Iterator[list[str]]:
    for name, sweeps in results.items():
        for error in ERRORS:
            ratios = [speed_up(sweeps, peer, error) for peer in peers]
            shown = ["never" if ratio is None else f"{measure.figure(ratio)} ×" for ratio in ratios]
            yield [name, f"{error:.0e}", measure.duration(sweeps[US].time_for(error) or 0), *shown]


def summary(results: Results, peers: list[str]) -> Iterator[list[Any]]:
    for peer in peers:
        met = {
            f"{name} at {error:.0e}": ratio
            for name, sweeps in results.items()
            for error in ERRORS
            if name in PUBLISHED and (ratio := speed_up(sweeps, peer, error))
        }
        if met:
            worst, mean = min(met, key=met.__getitem__), measure.geometric_mean(met.values())
            yield [peer, f"{measure.figure(mean)} ×", len(met), f"{measure.figure(met[worst])} ×, {worst}"]


def draw(results: Results) -> None:
    import matplotlib.pyplot as plt

    columns = min(len(results), 3)
    rows = -(-len(results) // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(4 * columns, 3.3 * rows + 0.4), layout="constrained", squeeze=False
    )
    for ax, (name, sweeps) in zip(axes.flat, results.items(), strict=False):
        jt.plot.work_precision(sweeps, ax=ax)
        ax.lines[0].set(color="black", linewidth=2.2)
        ax.set(title=name.upper(), xlim=(1e-12, 1e-2))
        ax.get_legend().remove()
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.savefig(measure.OUT / "work_precision.png", dpi=90)


def main() -> None:
    options = measure.start(__doc__, add_options)
    peers = options.peers
    results, set_up = race(options.problems, [US, *peers])
    tables = [
        measure.table(["problem", "error", US, *peers], cells(results, peers)),
        measure.table(
            ["speed-up over", "geometric mean", "cells met", "worst cell"], summary(results, peers)
        ),
        measure.table(["compile time", US, *peers], set_up),
    ]
    measure.OUT.mkdir(exist_ok=True)
    (measure.OUT / "race.md").write_text("\n\n".join(tables) + "\n")
    draw(results)


if __name__ == "__main__":
    main()
