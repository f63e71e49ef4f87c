"""Published SBML models beside libroadrunner: at rtol 1e-8, and at equal achieved error.

It needs `libroadrunner` and $JAXTAYLOR_DATA/petab. Each model runs under the condition with the most
measurements, and reports every species at 101 times.
"""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import libsbml
import numpy as np
import petab.v1 as petab
import roadrunner
from support.measure import OUT, duration, figure, geometric_mean, in_turns, median_ratio, start, table
from support.suites import problem_file

import jaxtaylor as jt

MODELS = ["Boehm", "Bruno", "Fujita", "Brannmark", "Zheng", "Bachmann"]
NETWORKS = ["SalazarCavazos", "Smith", "Chen"]
RTOL, REFERENCE_RTOL, TOLERANCES = 1e-8, 1e-12, 10.0 ** -np.arange(2, 12)
ERRORS = (1e-4, 1e-7)
TURNS, TURN_SECONDS = 11, 0.02

# Errors are relative to each species' largest value, or to this share of the largest of all. So is atol.
SMALLEST = 1e-6

Solve = Callable[[float, float], Any]


def solvers(name: str) -> tuple[Solve, Solve]:
    """Ours and theirs, as functions of rtol and atol."""
    problem = petab.Problem.from_yaml(problem_file(name))
    rows = problem.measurement_df
    condition = rows["simulationConditionId"].mode()[0]
    # An empty cell keeps the model's own value.
    problem.condition_df = problem.condition_df.loc[[condition]].dropna(axis=1)
    problem.measurement_df = rows[rows["simulationConditionId"] == condition]
    path = OUT / f"{name}.xml"
    path.write_text(libsbml.writeSBMLToString(petab.get_model_for_condition(problem, condition)[0]), "utf-8")
    ts = np.linspace(0, rows["time"][rows["simulationConditionId"] == condition].max(), 101)

    model, peer = jt.read_sbml(path), roadrunner.RoadRunner(str(path))
    ids = [x for x in model.species if x in model.states]
    peer.timeCourseSelections = [f"[{x}]" for x in ids]
    peer.integrator.maximum_num_steps = 10**6

    def theirs(rtol: float, atol: float) -> np.ndarray:
        peer.resetAll()
        peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = rtol, atol
        try:
            return np.array(peer.simulate(0, ts[-1], len(ts)))
        except RuntimeError:
            return np.full((len(ts), len(ids)), np.nan)

    # Our atol is for the state, which may hold amounts. libroadrunner scales its own.
    first = model.solve(ts[:1])
    volume = abs(first.ys).max() / max(
        abs(x).max() for x in model.values(first, ids, concentrations=ids).values()
    )

    @jax.jit
    def ours(values: Any, rtol: float, atol: float) -> Any:
        p = dict(zip(model.parameters, values, strict=True))
        sol = model.solve(ts, p, rtol=rtol, atol=atol * volume)
        return jax.numpy.stack(list(model.values(sol, ids, p, concentrations=ids).values()), 1)

    return partial(ours, jax.device_put(np.array(list(model.parameters.values())))), theirs


def compare(name: str, ratios: list[float]) -> list[str]:
    both = solvers(name)
    least = SMALLEST * float(abs(both[0](1e-6, 1e-12)).max())
    runs = [lambda rtol, solve=solve: solve(float(rtol), float(rtol) * least) for solve in both]
    # The reference is theirs at a far tighter tolerance, or ours if that fails.
    tightest = [np.array(run(REFERENCE_RTOL)) for run in runs]
    scale = abs(tightest[0]).max(0) + least
    reference = tightest[1] if np.isfinite(tightest[1]).all() else tightest[0]

    def error(result: Any) -> float:
        return float((abs(np.array(result) - reference) / scale).max())

    def loosest(run: Callable[[float], Any]) -> list[Any]:
        """For each of the errors, the run at the loosest tolerance that meets it."""
        found: dict[float, Any] = {}
        for rtol in TOLERANCES:
            if len(found) < len(ERRORS):
                achieved = error(run(rtol))
                found = {x: partial(run, rtol) for x in ERRORS if achieved <= x} | found
        return [found.get(x) for x in ERRORS]

    times = in_turns([partial(run, RTOL) for run in runs[::-1]], TURNS, TURN_SECONDS)
    ratios.append(median_ratio(times))
    cells = []
    for ours, theirs in zip(*map(loosest, runs), strict=True):
        if ours is None or theirs is None:
            cells.append("not met by " + ("us" if ours is None else "libroadrunner"))
        else:
            cells.append(f"{figure(median_ratio(in_turns([theirs, ours], TURNS, TURN_SECONDS)))} ×")
    errors = " / ".join(f"{error(run(RTOL)):.0e}" for run in runs)
    return [name, str(len(scale)), duration(times[:, 1].min()), f"{figure(ratios[-1])} ×", errors, *cells]


def main() -> None:
    options = start(
        __doc__, lambda parser: parser.add_argument("models", nargs="*", default=MODELS + NETWORKS)
    )
    if not all(map(problem_file, options.models)):
        raise SystemExit("Skipped: these problems are not in $JAXTAYLOR_DATA/petab/problems.")
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    OUT.mkdir(exist_ok=True)
    ratios: list[float] = []
    header = ["model", "species", "our solve", "speed-up", "errors: ours / theirs"]
    header += [f"speed-up at error {x:.0e}" for x in ERRORS]
    table(header, (compare(name, ratios) for name in options.models))
    print(f"At rtol {RTOL}: geometric mean {figure(geometric_mean(ratios))}, least {figure(min(ratios))}.")


if __name__ == "__main__":
    main()
