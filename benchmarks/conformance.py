"""Every case of the SBML and PEtab test suites, and every published problem, against its recorded result.

It reads $JAXTAYLOR_DATA, and exits with 1 if a case fails. `fits` is not run unless it is named.
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from support import suites
from support.measure import start, table

import jaxtaylor as jt

NLL_TOLERANCE, SIMULATION_TOLERANCE, GRADIENT_TOLERANCE = 1e-4, 1e-3, 1e-3
# This published simulation is not of the nominal values: libroadrunner is 19% off it too.
STALE_SIMULATIONS = {"Perelson"}
FITTED = ["Boehm", "Bruno", "Fujita", "Zheng", "Crauste"]
# A start has reached the best value if its loss is within this of it.
SAME_OPTIMUM = 0.1


def check_problem(name: str) -> str:
    path, recorded = suites.problem_file(name), suites.RECORDED_NLL[name]
    study = jt.read_petab(path)
    nll = float(study.nll(study.start))
    miss = abs(nll / recorded - 1) if recorded else suites.simulation_error(study, path)
    print(
        f"{name}: nll {nll:.10g}, off the {'record' if recorded else 'published simulation'} by {miss:.0e}",
        end="",
    )
    # At the nominal values, an optimum, the gradient is mostly rounding. To one side a model may blow up.
    points = (
        {key: x * (1 + share * np.sin(i + 1)) for i, (key, x) in enumerate(study.start.items())}
        for share in (0.02, -0.02)
    )
    point = next(point for point in points if np.isfinite(study.nll(point)))
    error = suites.gradient_error(study, point, jax.jit(jax.grad(study.nll))(point))
    print(f"; gradient off differences by {error:.0e}", flush=True)
    assert miss <= (NLL_TOLERANCE if recorded else SIMULATION_TOLERANCE) or name in STALE_SIMULATIONS
    assert np.isfinite(nll) and error <= GRADIENT_TOLERANCE
    return "passed"


def checks(kind: str) -> dict[str, Callable[[], str]]:
    if kind == "sbml":
        return {x: partial(suites.check_sbml_case, suites.FOLDER / "sbml" / x) for x in suites.sbml_cases()}
    if kind == "petab":
        return {
            x: partial(suites.check_petab_case, suites.FOLDER / "petab/suite" / x)
            for x in suites.petab_cases()
        }
    return {name: partial(check_problem, name) for name in suites.RECORDED_NLL if suites.problem_file(name)}


def fits(names: list[str], starts: int) -> Iterator[list[Any]]:
    """The nominal values are a published optimum, so the random starts are also reported by themselves."""
    for name in filter(suites.problem_file, names):
        with warnings.catch_warnings(action="ignore"):
            result = jt.read_petab(suites.problem_file(name)).fit(starts=starts, progress=sys.stderr.isatty())
        random = np.array([x.loss for x in result.starts if x.number > 0])
        recorded = suites.RECORDED_NLL[name]
        counts = [(random <= limit + SAME_OPTIMUM).sum() for limit in (result.loss, recorded)]
        yield [
            name,
            f"{recorded:.3f}",
            f"{result.loss:.3f}",
            f"{random.min():.3f}",
            *(f"{n} of {len(random)}" for n in counts),
        ]


def main() -> None:
    def configure(parser: Any) -> None:
        parser.add_argument(
            "kinds", nargs="*", default=["sbml", "petab", "problems"], help="sbml, petab, problems, fits"
        )
        parser.add_argument("--only", nargs="+", help="only these cases, such as 00010, v2/0016 or Boehm")
        parser.add_argument("--starts", type=int, default=100)

    options, failed = start(__doc__, configure), False
    if unknown := set(options.kinds) - {"sbml", "petab", "problems", "fits"}:
        sys.exit(f"Unknown kinds: {', '.join(unknown)}.")
    for kind in options.kinds:
        if kind == "fits":
            header = [
                "problem",
                "recorded nll",
                "best",
                "best random start",
                "reach the best",
                "reach the record",
            ]
            table(header, fits(options.only or FITTED, options.starts))
            continue
        outcomes: Counter[str] = Counter()
        for case, check in checks(kind).items():
            if options.only is None or case in options.only:
                try:
                    outcomes[check()] += 1
                except Exception as error:
                    outcomes["failed"] += 1
                    print(f"{case} FAILED: {type(error).__name__}: {error}", flush=True)
                jax.clear_caches()
        print(
            f"{kind}:",
            ", ".join(f"{n} {outcome}" for outcome, n in outcomes.items()) or "skipped, none found",
            flush=True,
        )
        failed |= "failed" in outcomes
    sys.exit(failed)


if __name__ == "__main__":
    main()
