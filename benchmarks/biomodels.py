"""Every SBML file of a folder, such as the curated BioModels, at the default settings beside libroadrunner.

Each result is appended to the log at once, and the same command goes on from there. It exits with 1 if a
model differs or fails. It needs the extra `peers`, or just libroadrunner.
"""

import argparse
import json
import multiprocessing
import re
import sys
import time
import warnings
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import jax
import libsbml
import numpy as np
import roadrunner

import jaxtaylor as jt

# Models run to this time; with events for longer, and past each time that a trigger names.
END, END_WITH_EVENTS, BEYOND, NEVER = 100.0, 300.0, 1.2, 1e7
# The outputs avoid round times, where two tools may put an event on either side.
FRACTIONS = np.append(0, (np.arange(100) + 0.5**0.5) / 100)
# Two courses agree within this share of each variable's peak, and this share of the largest start or of 1.
AGREEMENT, NEGLIGIBLE = 1e-3, 1e-8
TIGHT, REFERENCES = 1e-10, (1e-12, 1e-10, 1e-8, 1e-7)
LEAST_STEPS = 5000

FINE = ("agrees", "agrees at rtol=1e-10", "agrees while the reference is certain", "no reference", "refused")


def last_time(path: Path) -> float:
    document = libsbml.readSBML(str(path))
    model, times = document.getModel(), [END]
    for event in model.getListOfEvents():
        words = re.findall(
            r"[\w.]+(?:[+-]\d+)?", libsbml.formulaToL3String(event.getTrigger().getMath()) or ""
        )
        times.append(END_WITH_EVENTS)
        for word in words if "time" in words else ():
            if word[0].isdigit():
                times.append(BEYOND * float(word))
            elif (parameter := model.getParameter(word)) and parameter.isSetValue():
                times.append(BEYOND * parameter.getValue())
    return max(time for time in times if time < NEVER)


def with_windows(path: Path, width: float) -> str:
    """libroadrunner misses a trigger such as `time == 8`, so for it that stays true for a few steps."""
    document = libsbml.readSBML(str(path))

    def widened(node: Any) -> str:
        parts = [node.getChild(i) for i in range(node.getNumChildren())]
        if node.isLogical():
            return f"{node.getName()}({', '.join(map(widened, parts))})"
        text = libsbml.formulaToL3String(node)
        if node.getType() != libsbml.AST_RELATIONAL_EQ or not re.search(r"\btime\b", text):
            return text
        moving, fixed = sorted(
            map(libsbml.formulaToL3String, parts), key=lambda x: not re.search(r"\btime\b", x)
        )
        return f"and(({moving}) >= ({fixed}), ({moving}) < ({fixed}) + {width})"

    for trigger in (event.getTrigger() for event in document.getModel().getListOfEvents()):
        if "==" in (libsbml.formulaToL3String(trigger.getMath()) or ""):
            trigger.setMath(libsbml.parseL3FormulaWithModel(widened(trigger.getMath()), document.getModel()))
    return libsbml.writeSBMLToString(document)


def reference(path: Path, ids: list[str], ts: np.ndarray, rtol: float) -> np.ndarray:
    runner = roadrunner.RoadRunner(with_windows(path, 3 * ts[-1] / LEAST_STEPS))
    solver = runner.integrator
    solver.relative_tolerance, solver.absolute_tolerance = rtol, 1e-6 * rtol
    solver.maximum_time_step, solver.maximum_num_steps = ts[-1] / LEAST_STEPS, 1_000_000
    return np.array(runner.simulate(times=ts, selections=["time", *ids]))[:, 1:]


def distance(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each time and variable, in shares of what is allowed. Undefined values need not agree."""
    sizes = np.where(np.isfinite(expected), abs(expected), 0)
    allowed = AGREEMENT * sizes.max(0) + NEGLIGIBLE * min(sizes[0].max(initial=0) or 1, 1)
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(expected), np.nan_to_num(abs(found - expected), nan=np.inf) / allowed, 0)


def compare(path: Path) -> tuple[str, str]:
    """The outcome, and a detail."""
    try:
        model = jt.read_sbml(path)
        ids, ts = list(model.variables), last_time(path) * FRACTIONS
        sol = model.solve(ts)
    except jt.FormatError as error:
        return "refused", str(error).removeprefix(str(path))

    def course(sol: jt.Solution) -> np.ndarray:
        return np.array(list(model.values(sol, ids, amounts=model.species).values())).reshape(-1, len(ts)).T

    # At the tightest tolerances libroadrunner may stall on a jump in a rate.
    for rtol in REFERENCES:
        try:
            expected = reference(path, ids, ts, rtol)
            break
        except RuntimeError as error:
            cause = str(error)[:120]
    else:
        return "no reference", f"{sol.status.name} at {float(sol.t_end):g}; {cause}"
    if not sol.success:
        return "fails", sol.message
    off = distance(course(sol), expected)
    if off.max(initial=0) <= 1:
        return "agrees", f"{int(sol.stats.steps)} steps"
    row, column = np.unravel_index(off.argmax(), off.shape)
    detail = f"{ids[column]} is off by {AGREEMENT * off.max():.2g} of its peak at t = {ts[row]:g}"
    off = distance(course(model.solve(ts, rtol=TIGHT)), expected).max(1)
    if off.max() <= 1:
        return FINE[1], detail
    # On a chaotic course the reference soon disagrees with itself.
    doubt = distance(reference(path, ids, ts, 100 * rtol), expected).max(1)
    is_certain = np.logical_and.accumulate(doubt < 0.1)
    outcome = FINE[2] if (off[is_certain] <= 1).all() else "differs"
    return outcome, f"{detail}; certain at {is_certain.sum()} times"


def work(path: Path, answer: Connection) -> None:
    jax.config.update("jax_enable_x64", True)
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    warnings.simplefilter("ignore")
    try:
        answer.send(compare(path))
    except Exception as error:
        answer.send(("crashes", f"{type(error).__name__}: {error}"[:300]))


def in_own_process(path: Path, seconds: float) -> dict[str, Any]:
    """So that no model keeps memory, or takes the run down with it."""
    context, began = multiprocessing.get_context("forkserver"), time.perf_counter()
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(path, sender), daemon=True)
    process.start()
    sender.close()
    outcome, detail = receiver.recv() if receiver.poll(seconds) else ("out of time", "")
    process.kill()
    return {"model": path.stem, "outcome": outcome, "detail": detail, "seconds": time.perf_counter() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("log", type=Path, help="a line of JSON for each model that is done")
    parser.add_argument("--only", nargs="+", help="run the models whose names end so, even if they are done")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=300, help="for one model")
    options = parser.parse_args()
    multiprocessing.set_forkserver_preload(["jaxtaylor", "libsbml", "roadrunner"])

    def done() -> dict[str, dict[str, Any]]:
        lines = options.log.read_text("utf-8").splitlines() if options.log.exists() else []
        return {row["model"]: row for row in (json.loads(line) for line in lines if line.endswith("}"))}

    def run(path: Path) -> None:
        try:
            row = in_own_process(path, options.seconds)
        except EOFError:  # an interrupt, or a crash: the model is left for the next run
            return print(f"{path.stem}: its process ended without an answer", flush=True)
        with options.log.open("a", encoding="utf-8") as log:
            log.write("\n" + json.dumps(row))
        print("{model}: {outcome} in {seconds:.0f} s. {detail}".format(**row), flush=True)

    paths, known = sorted(options.folder.glob("*.xml")), done()
    wanted = (
        (lambda name: name.endswith(tuple(options.only))) if options.only else lambda name: name not in known
    )
    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(run, [path for path in paths if wanted(path.stem)]))

    outcomes, known = defaultdict(list), done()
    for path in paths:
        outcomes[known.get(path.stem, {}).get("outcome", "not run")].append(path.stem)
    for outcome, names in outcomes.items():
        print(f"{len(names):5} {outcome}", *(names if outcome not in (FINE[0], "not run") else ()))
    sys.exit(not outcomes.keys() <= set(FINE))


if __name__ == "__main__":
    main()
