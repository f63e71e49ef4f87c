"""Published PEtab problems beside AMICI with pyPESTO, at rtol 1e-8.

It needs the extra `peers`. AMICI's models are built once, under out/amici; `--build` does only that.
"""

import logging
import os
import warnings
from collections.abc import Callable
from itertools import compress
from typing import Any

import jax
import numpy as np
import petab.v1 as petab
from amici.sim.sundials import SensitivityMethod
from pypesto.petab import PetabImporter
from support.measure import OUT, best_times, duration, figure, geometric_mean, once, start, table
from support.suites import problem_file

import jaxtaylor as jt

# Lucarelli can be named too, but one adjoint of AMICI's takes it many minutes.
PROBLEMS = ["Boehm", "Bruno", "Fujita", "Brannmark", "Zheng", "Bachmann"]
RTOL, REFERENCE_RTOL = 1e-8, 1e-11
ROUNDS, FAR_BEHIND = 3, 5


def cpu_seconds(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the processor time of this process and of the compilers that it starts."""
    before = sum(os.times()[:4])
    result = jax.block_until_ready(run())
    return result, sum(os.times()[:4]) - before


def amici_factory(name: str, problem: Any) -> tuple[Any, float]:
    """What makes pyPESTO's objectives, and the processor time that building the model took."""
    folder = (OUT / "amici" / name).absolute()
    importer = PetabImporter(problem, str(folder), name, validate_petab=False)
    factory, record = importer.create_objective_creator(), folder.with_suffix(".seconds")
    if not record.exists():
        record.write_text(
            str(cpu_seconds(lambda: factory.create_model(force_compile=True, verbose=False))[1])
        )
    return factory, float(record.read_text())


def amici_objective(factory: Any, problem: Any, method: Any, rtol: float) -> Callable[..., Any]:
    # A guessed steady state would be the answer itself when one point is timed again and again.
    objective = factory.create_objective(guess_steadystate=False, verbose=False)
    objective.amici_solver.set_relative_tolerance(rtol)
    objective.amici_solver.set_max_steps(10**6)
    objective.amici_solver.set_sensitivity_method(method)
    fixed = problem.x_fixed_indices
    objective.update_from_problem(
        len(problem.x_ids), problem.x_free_indices, fixed, problem.x_nominal_fixed_scaled
    )
    return lambda *orders: objective(
        np.array(problem.x_nominal_free_scaled), sensi_orders=orders, return_dict=True
    )


def our_objective(name: str, problem: Any) -> Callable[[Any], Any]:
    """The nll of the scaled parameters, which is what pyPESTO differentiates."""
    study = jt.read_petab(problem_file(name), rtol=RTOL)
    scales = problem.parameter_df.loc[problem.x_free_ids, "parameterScale"]
    bases = scales.map({"lin": 0.0, "log": 1.0, "log10": np.log(10)}).to_numpy()

    def nll(z: Any) -> Any:
        values = jax.numpy.where(bases > 0, jax.numpy.exp(bases * z), z)
        return study.nll(dict(zip(problem.x_free_ids, values, strict=True)))

    return nll


def compare_gradients(name: str, ratios: list[float]) -> list[str]:
    problem = petab.Problem.from_yaml(problem_file(name))
    factory, build = amici_factory(name, problem)
    (forward, adjoint, tight), setup = cpu_seconds(
        lambda: [
            amici_objective(factory, problem, method, rtol)
            for method, rtol in (
                (SensitivityMethod.forward, RTOL),
                (SensitivityMethod.adjoint, RTOL),
                (SensitivityMethod.forward, REFERENCE_RTOL),
            )
        ]
    )
    z = jax.device_put(np.array(problem.x_nominal_free_scaled))
    nll, reading = cpu_seconds(lambda: our_objective(name, problem))
    value, both = jax.jit(nll), jax.jit(jax.value_and_grad(nll))
    (_, gradient), first = cpu_seconds(lambda: both(z))
    value(z)

    runs = [
        lambda: value(z),
        lambda: forward(0),
        lambda: both(z),
        lambda: forward(0, 1),
        lambda: adjoint(0, 1),
    ]
    results, seconds = zip(*map(once, runs[3:]), strict=True)
    # The adjoint can take a minute, and is timed again only where it could be the faster mode.
    is_far_behind = seconds[1] > FAR_BEHIND * seconds[0]
    times = [*best_times(runs[:-1], ROUNDS), seconds[1]] if is_far_behind else best_times(runs, ROUNDS)
    reference = tight(0, 1)["grad"]
    errors = [abs(x - reference).max() for x in (gradient, *(result["grad"] for result in results))]
    # A mode that fails returns early, and does not count.
    works = [np.isfinite(result["grad"]).all() for result in results]
    best = min(compress(times[3:], works))
    ratios.append(best / times[2])
    return [
        name,
        " / ".join(map(duration, times[:2])),
        duration(times[2]),
        *(duration(t) if ok else "fails" for t, ok in zip(times[3:], works, strict=True)),
        figure(best / times[2]),
        " / ".join(f"{error:.0e}" for error in errors),
        f"{reading + first:.0f} s / {build + setup / 3 + best:.0f} s",
    ]


def main() -> None:
    def configure(parser: Any) -> None:
        parser.add_argument("problems", nargs="*", default=PROBLEMS)
        parser.add_argument("--build", action="store_true", help="only build AMICI's models")

    options = start(__doc__, configure)
    if not all(map(problem_file, options.problems)):
        raise SystemExit("Skipped: these problems are not in $JAXTAYLOR_DATA/petab/problems.")
    jax.config.update("jax_enable_compilation_cache", False)
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")
    (OUT / "amici").mkdir(parents=True, exist_ok=True)
    for name in options.problems:
        amici_factory(name, petab.Problem.from_yaml(problem_file(name)))
    if options.build:
        return

    ratios: list[float] = []
    header = ["problem", "nll: ours / AMICI", "our gradient", "AMICI forward", "AMICI adjoint", "speed-up"]
    header += [
        "largest error: ours / forward / adjoint",
        "CPU to first gradient: ours / AMICI",
    ]
    table(header, (compare_gradients(name, ratios) for name in options.problems))
    print(f"Geometric mean {figure(geometric_mean(ratios))}, least {figure(min(ratios))}.")


if __name__ == "__main__":
    main()
