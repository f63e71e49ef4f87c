"""The speed and the memory of studies, beside another checkout of jaxtaylor.

Run `python benchmarks/study_speed.py [--against FOLDER] [--cases ...]`. It prints a Markdown table. Each
case runs in a process of its own, for each checkout in turn. Brannmark needs the reference data.
"""

import json
import os
import subprocess
import sys
import warnings
from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from studies import study
from support import measure, reference_data

import jaxtaylor as jt

BRANNMARK = reference_data.FOLDER / "petab/problems/Brannmark_JBC2010/Brannmark_JBC2010.yaml"


def subjects(count: int, rounds: int) -> float:
    """A fit with its standard errors, once the model is compiled."""
    study(2).fit()
    model = study(count)
    return min(measure.once(lambda: model.fit().loss)[1] for _ in range(rounds))


def doses(count: int) -> float:
    """Reading one subject's table, with a trough sample at the time of each dose."""
    times, is_dose = np.repeat(np.arange(count), 2), np.tile([False, True], count)
    table = {"t": times, "amount": 1.0 * is_dose, "c": np.where(is_dose, np.nan, 1)}
    options = {"by": None, "time": "t", "data": "c", "dose": ("amount", 0), "y0": [0.0]}
    return measure.once(lambda: len(jt.Experiment.from_table(table, **options)))[1]


def brannmark() -> float:
    return measure.once(lambda: jt.read_petab(BRANNMARK).fit(max_iterations=1).loss)[1]


# Each with its description, and whether a checkout whose memory is quadratic can run it.
CASES: dict[str, tuple[str, Callable[[], float], bool]] = {
    "300": ("a fit of 300 subjects", lambda: subjects(300, 4), True),
    "2000": ("of 2,000", lambda: subjects(2000, 1), True),
    "20000": ("of 20,000", lambda: subjects(20_000, 1), False),
    "doses": ("`from_table` with 50,000 doses", lambda: doses(50_000), True),
    "brannmark": ("Brannmark: reading it, and a first iteration", brannmark, True),
}


def run(case: str, checkout: Path) -> tuple[float, int]:
    command, settings = [sys.executable, __file__, "--one", case], os.environ | {"PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, env=settings, check=True, stdout=subprocess.PIPE).stdout)


def row(case: str, other: Path | None) -> list[str]:
    name, _, is_shared = CASES[case]
    found = [run(case, x) for x in (Path(__file__).parents[1], other if is_shared else None) if x]
    cells = [cell for seconds, peak in found for cell in (measure.duration(seconds), f"{peak / 1e9:.2f} GB")]
    return [name, *cells, *([f"{found[1][0] / found[0][0]:.1f} ×"] if found[1:] else [""] * 3)]


def main() -> None:
    if sys.argv[1:2] == ["--one"]:
        jax.config.update("jax_enable_x64", True)
        with warnings.catch_warnings(action="ignore"):
            print(json.dumps([CASES[sys.argv[2]][1](), measure.peak_memory()]))
        return

    def configure(parser: ArgumentParser) -> None:
        parser.add_argument("--against", type=Path, help="the folder of another checkout")
        parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))

    options = measure.start(__doc__, configure)
    cases = [case for case in options.cases if case != "brannmark" or BRANNMARK.exists()]
    header = ["case", "time", "peak memory", "the other's time", "its memory", "speed-up"]
    measure.table(header, (row(case, options.against) for case in cases))


if __name__ == "__main__":
    main()
