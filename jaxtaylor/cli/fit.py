"""`jaxtaylor fit`."""

import math
import os
import warnings
from argparse import Namespace

from jaxtaylor.base.platform import cores
from jaxtaylor.cli.options import DONE, FAILED, RESULT_FILES, solve_options
from jaxtaylor.cli.results import check_free, check_spared, making, save
from jaxtaylor.cli.signals import Signals
from jaxtaylor.cli.streams import Forgiving, say
from jaxtaylor.formats.petab.study import read_petab
from jaxtaylor.solution import SolveWarning


def fit(options: Namespace, out: Forgiving, signals: Signals) -> int:
    # XLA has a thread for each core. With one more, the best point can be saved while long solves hold those.
    os.environ.setdefault("PJRT_NPROC", str(cores() + 1))
    parameters, simulations, report = paths = [options.out / name for name in RESULT_FILES]
    check_free(paths, options.force)
    study = read_petab(options.problem, **solve_options(options))
    check_spared(paths, study.files, "part of the problem")
    if not options.quiet:
        say(f"{study!r}. Compiling...")
    with warnings.catch_warnings(action="ignore", category=SolveWarning):
        result = study.fit(
            starts=options.starts,
            seed=options.seed,
            max_iterations=options.max_iterations,
            progress=not options.quiet,
        )
        # A signal asks for the best point to be saved, which is all that is left to do.
        signals.hold()
        if not math.isfinite(result.loss):
            say(f"error: {result.message}")
            return FAILED
        print(result)
        estimates = {name: result.params[name] for name in study.start}
        files = {parameters: study.parameter_table(estimates)}
        try:
            nll = result.loss + float(study.log_prior(estimates))
            with making(simulations):
                files[simulations] = study.simulation_table(estimates)
            with making(report):
                files[report] = result._page("Fit report")
            signals.release()
            save(files)
        except BaseException:
            # The summary above is rounded, and of many parameters it lists only some.
            print(f"\nThis was to be {parameters}:\n{files[parameters]}", end="")
            raise
    print(f"\nnll {nll:.10g}. The results are in {options.out}.")
    if out.failure:
        say(f"warning: standard output: {out.failure}. The results are in {options.out}.")
    return DONE if result.success else FAILED
