"""The words that the command takes."""

import argparse
import contextlib
import math
import sys
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

RESULT_FILES = ("parameters.tsv", "simulations.tsv", "report.html")

DONE, FAILED, MISTAKE, NOT_WRITTEN = 0, 1, 2, 3

_EXIT_CODES = (
    "Exit codes: 0 done; 1 the solve failed or the fit did not converge, and what was reached is written; "
    "2 a mistake in the command or in a file; 3 the results could not be written; "
    "129, 130, 143 stopped by SIGHUP, Ctrl-C, SIGTERM, and a fit's best point is written."
)


def _number(kind: type, lowest: float, wanted: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        with contextlib.suppress(ValueError):
            if lowest <= (value := kind(text)) < math.inf:
                return value
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return parse


_positive = _number(float, sys.float_info.min, "a positive number")
_count = _number(int, 1, "a whole number from 1")
_whole = _number(int, 0, "a whole number from 0")


def _setting(text: str) -> tuple[str, float]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ID=VALUE, such as k1=2")
    return name.strip(), _number(float, -sys.float_info.max, "a finite number")(value)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxtaylor", description="Simulate an SBML model, or fit a PEtab problem.", epilog=_EXIT_CODES
    )
    with contextlib.suppress(PackageNotFoundError):
        parser.add_argument("--version", action="version", version=f"jaxtaylor {version('jaxtaylor')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{simulate,fit}")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)

    simulate = command("simulate", "Solve an SBML model from time 0, and write its course as CSV.")
    add = simulate.add_argument
    add("model", help="the SBML file")
    add("--end", type=_positive, required=True, help="the last time")
    add(
        "--points",
        type=_number(int, 2, "a whole number from 2"),
        default=101,
        help="how many times (default: 101)",
    )
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="ID=VALUE",
        help="a constant or an initial value; may be repeated",
    )
    add(
        "--select",
        type=lambda text: text.replace(",", " ").split(),
        metavar="ID,ID",
        help="the columns (default: the species, and all else that changes)",
    )
    add("--amounts", action="store_true", help="give species as amounts (default: as formulas read them)")
    add("--out", type=Path, metavar="CSV", help="the file to write (default: standard output)")
    add("--plot", type=Path, metavar="PNG", help="also draw the course, as PNG, PDF or SVG")

    fit = command("fit", "Estimate the parameters of a PEtab problem.")
    add = fit.add_argument
    add("problem", help="the problem's YAML file")
    add("--out", type=Path, required=True, metavar="FOLDER", help=f"where to write {', '.join(RESULT_FILES)}")
    add(
        "--starts",
        type=_count,
        default=1,
        help="the first is at the nominal values, the others random (default: 1)",
    )
    add("--seed", type=_whole, default=0, help="for the random starts (default: 0)")
    add("--max-iterations", type=_whole, default=1000, metavar="N", help="for each start (default: 1000)")

    for add in (simulate.add_argument, fit.add_argument):
        add("--rtol", type=_positive, default=1e-8, help="the solver's relative tolerance (default: 1e-8)")
        add("--atol", type=_positive, help="its absolute tolerance (default: by the scale of the model)")
        add(
            "--max-steps", type=_count, default=1_000_000, metavar="N", help="of one solve (default: 1000000)"
        )
        add("--force", action="store_true", help="overwrite results that exist")
        add("--quiet", action="store_true", help="show no progress bar")
        add(
            "--no-cache",
            action="store_true",
            help="neither read nor keep compiled code in the user's cache folder",
        )
    return parser


def solve_options(options: argparse.Namespace) -> dict[str, Any]:
    return {"rtol": options.rtol, "atol": options.atol, "max_steps": options.max_steps}
