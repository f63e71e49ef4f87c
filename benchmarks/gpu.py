"""Check a GPU's values and derivatives against the CPU's, then time it beside diffrax at equal error.

Each case has a process of its own. Several compile at once, and then they are timed one by one. Results are
printed, and added to out/gpu.jsonl, as they come. With `--device cpu` the GPU's programs run there, small.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).parent.parent))  # the checkout need not be installed
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # the processes share the GPU

import jax
import numpy as np
from support import measure
from support.gpu_checks import CHECKS
from support.gpu_races import RACES, SAMPLE, Race
from support.paths import take_on_cpu

from jaxtaylor.base.platform import cores
from jaxtaylor.native import ffi

PATHS = ("threads", "lockstep")
AGREEMENT = 1e-5  # of the largest number in each array
TOLERANCES = 10.0 ** -np.arange(2, 10.1, 0.25)
EXACT = 1e-11
SMALL = 288  # the size of every race on a CPU

# A size is left out if the one before, scaled up, would take more seconds.
LONGEST_RUN = 120.0

Row = dict[str, Any]
Case = Callable[[str], Iterator[Row | None]]  # given the device, it yields None once it is ready to be timed


def choose_path(device: str, path: str) -> None:
    os.environ["JAXTAYLOR_NATIVE"] = str(int(path == "threads"))
    if device == "cpu":
        take_on_cpu(path)


def on_cpu() -> Any:
    return jax.default_device(jax.devices("cpu")[0])


def check(name: str, path: str, device: str) -> Iterator[Row | None]:
    with on_cpu():
        expected = jax.tree.leaves(jax.device_get(CHECKS[name]()))
    choose_path(device, path)
    found, seconds = measure.once(CHECKS[name])
    pairs = zip(jax.tree.leaves(jax.device_get(found)), expected, strict=True)
    difference = float(np.max([np.max(abs(x - y)) / np.max(np.abs(y)) for x, y in pairs]))
    yield {
        "difference": difference,
        "first call": seconds,
        "kernels": len(ffi._entries),
        "failed": not difference < AGREEMENT,
    }


def tolerance_for(race: Race, way: Any, inputs: Any) -> tuple[float, Callable[[Any], float]]:
    """The loosest rtol from which two in a row reach the race's error, and how that error is measured."""
    exact_way = race.ours if race.is_batch else next(iter(race.peers.values()))
    exact, run = np.asarray(jax.jit(exact_way)(inputs, EXACT)), jax.jit(way)

    def error_of(result: Any) -> float:
        if race.is_batch:
            return float(np.max(abs(result[:SAMPLE] / exact - 1))) if np.isfinite(result).all() else np.nan
        return float(np.max(abs(result - exact)) / np.max(abs(exact)))

    has_passed = False
    for looser, rtol in zip([None, *TOLERANCES.tolist()], TOLERANCES.tolist(), strict=False):
        passes = error_of(np.asarray(run(inputs, rtol))) <= race.error
        if passes and has_passed and looser:
            return looser, error_of
        has_passed = passes
    raise ValueError("No tolerance reaches the error.")


def race(name: str, runner: str, device: str) -> Iterator[Row | None]:
    work = RACES[name]
    way, sizes = work.peers.get(runner, work.ours), (SMALL,) if device == "cpu" else work.sizes
    if work.is_batch:
        with on_cpu():
            rtol, error_of = tolerance_for(work, way, work.inputs(SAMPLE))
    choose_path(device, runner if runner in PATHS else "cpu")
    if not work.is_batch:
        rtol, error_of = tolerance_for(work, way, work.inputs(sizes[0]))
        jax.clear_caches()
    programs = []
    for size in sizes:
        inputs = jax.device_put(work.inputs(size))
        program, compiling = measure.once(lambda x=inputs: jax.jit(way).lower(x, rtol).compile())
        programs.append((partial(program, inputs, rtol), compiling))
    # A first call loads the kernels, and has the driver assemble ours.
    loading = measure.once(programs[0][0])[1]
    yield None
    each = 0.0
    for size, (run, compiling) in zip(sizes, programs, strict=True):
        if size > sizes[1 % len(sizes)] and each * size > LONGEST_RUN:
            break
        result, seconds = measure.once(run)
        seconds = measure.best_time(run, 0.2) if seconds < 0.5 else seconds
        each, compiling = seconds / size, compiling + (size == sizes[0]) * max(loading - seconds, 0)
        error = error_of(np.asarray(result))
        yield {work.unit: size, "seconds": seconds, "error": error, "rtol": rtol, "compiling": compiling}


def serve(case: Case, device: str, parent: Connection) -> None:
    jax.config.update("jax_platforms", device if device == "cpu" else f"{device},cpu")
    jax.config.update("jax_enable_x64", True)
    for row in case(device):
        parent.send(row and {"device": jax.devices()[0].device_kind, "jax": jax.__version__} | row)
        if row is None:
            parent.recv()
    parent.send(None)


def run_together(cases: Sequence[tuple[Row, Case]], device: str, deadline: float) -> Iterator[Row]:
    context, started = multiprocessing.get_context("spawn"), []
    for label, case in cases:
        own, other = context.Pipe()
        (process := context.Process(target=serve, args=(case, device, other), daemon=True)).start()
        other.close()
        started.append((label, process, own))

    def rows_of(label: Row, process: Any, pipe: Connection) -> Iterator[Row]:
        """Until the case ends, or waits for its turn."""
        try:
            while pipe.poll(max(deadline - time.monotonic(), 0)):
                if (row := pipe.recv()) is None:
                    return
                yield label | row
            yield label | {"failed": True, "because": "time ran out"}
        except EOFError:
            yield label | {"failed": True, "because": "its process ended"}
        process.kill()
        process.join()

    for entry in started:
        yield from rows_of(*entry)
    for label, process, pipe in started:
        if "race" in label and process.is_alive():
            pipe.send("go")
            yield from rows_of(label, process, pipe)
        process.kill()


def summary(rows: list[Row]) -> None:
    def lines() -> Iterator[list[str]]:
        for name, work in RACES.items():
            own = [row for row in rows if row.get("race") == name and "seconds" in row]
            for size in sorted({row[work.unit] for row in own}):
                times = {row["by"]: row["seconds"] for row in own if row[work.unit] == size}
                ours = [times.pop(path, None) for path in PATHS]
                peer, default = min(times, key=times.__getitem__, default=None), ours[0] or ours[1]
                yield [
                    f"{name}, {size:,} {work.unit}",
                    f"{work.error:.0e}",
                    *(measure.duration(x) if x else "" for x in ours),
                    f"{measure.duration(times[peer])} ({peer})" if peer else "",
                    f"{measure.figure(times[peer] / default)} ×" if peer and default else "",
                ]

    print()
    measure.table(["work", "error", *PATHS, "diffrax at its best", "speed-up"], lines())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help="the JAX platform")
    parser.add_argument("--only", nargs="+", default=[""], help="words, of which a case must hold one")
    parser.add_argument("--seconds", type=float, default=470, help="after so many, what is left fails")
    parser.add_argument("--out", type=Path, default=measure.OUT / "gpu.jsonl")
    options = parser.parse_args()
    deadline = time.monotonic() + options.seconds
    checks = [({"check": name, "by": by}, partial(check, name, by)) for name in CHECKS for by in PATHS]
    races = [
        ({"race": name, "by": by}, partial(race, name, by))
        for name, work in RACES.items()
        for by in (*work.paths, *work.peers)
    ]
    rows: list[Row] = []
    options.out.parent.mkdir(parents=True, exist_ok=True)
    with options.out.open("w", encoding="utf-8", buffering=1) as out:
        for cases, at_once in ((checks, cores() + cores() // 4), (races, cores())):
            cases = [
                x for x in cases if any(word in " ".join([*x[0], *x[0].values()]) for word in options.only)
            ]
            for first in range(0, len(cases), at_once):
                for row in run_together(cases[first : first + at_once], options.device, deadline):
                    rows.append(row)
                    print(json.dumps(row), file=out)
                    print(
                        ", ".join(f"{k} {v:.3g}" if type(v) is float else f"{k} {v}" for k, v in row.items()),
                        flush=True,
                    )
    summary(rows)
    sys.exit(any(row.get("failed") for row in rows))


if __name__ == "__main__":
    main()
