"""The command `jaxtaylor`: simulate an SBML model, or fit a PEtab problem."""

import argparse
import contextlib
import io
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtaylor.formats.petab.study import read_petab
from jaxtaylor.formats.sbml.model import read_sbml
from jaxtaylor.solution import SolveWarning

DONE, FAILED, MISTAKE, INTERRUPTED = 0, 1, 2, 130

RESULT_FILES = ("parameters.tsv", "simulations.tsv", "report.html")
MAX_VALUES = 100_000_000  # in a time course: 800 MB
MAX_LEGEND = 20  # more names than this would hide the plot

_EXIT_CODES = (
    "Exit codes: 0 done; 1 the solve failed or the fit did not converge, and what was reached is written; "
    "2 a mistake in the command or in a file; 130 interrupted."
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="jaxtaylor", description="Simulate an SBML model, or fit a PEtab problem.", epilog=_EXIT_CODES
    )
    with contextlib.suppress(PackageNotFoundError):
        parser.add_argument("--version", action="version", version=f"jaxtaylor {version('jaxtaylor')}")
    commands = parser.add_subparsers(required=True, metavar="{simulate,fit}")

    def command(name: str, run: Callable[[Any], int], summary: str) -> Any:
        sub = commands.add_parser(name, help=summary, description=summary, epilog=_EXIT_CODES)
        sub.set_defaults(run=run)
        return sub

    simulate = command("simulate", _simulate, "Solve an SBML model from time 0, and write its course as CSV.")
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

    fit = command("fit", _fit, "Estimate the parameters of a PEtab problem.")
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


def main(argv: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    _set_cache(not options.no_cache)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        try:
            return options.run(options)
        except BrokenPipeError:
            # The reader, such as `head`, has had enough. Python would complain again when it flushes.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return DONE
        except OSError as error:
            _say(f"error: {error.filename}: {error.strerror}." if error.filename else f"error: {error}")
        except (ValueError, ImportError) as error:
            _say(f"error: {error}")
        except KeyboardInterrupt:
            _say("interrupted.")
            return INTERRUPTED
    return MISTAKE


def _say(message: str) -> None:
    print(f"jaxtaylor: {message}", file=sys.stderr)


def cache_folder() -> Path:
    usual = {"win32": os.environ.get("LOCALAPPDATA"), "darwin": "~/Library/Caches"}.get(sys.platform)
    return Path(os.environ.get("XDG_CACHE_HOME") or usual or "~/.cache").expanduser() / "jaxtaylor"


def _set_cache(wanted: bool) -> None:
    """Compiling takes most of a short run, so the next one with the same model should not repeat it."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        with contextlib.suppress(OSError, RuntimeError):
            # The cache holds code, so only its owner may write there.
            cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _check_free(paths: Sequence[Path], force: bool) -> None:
    """Refuse before the work, and not after it."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise ValueError(f"{paths[0]} is named for two results.")
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder, where a file is to be written.")
        if (path.is_file() or (path.is_symlink() and not path.exists())) and not force:
            raise ValueError(f"{path} exists. Choose another name, or pass --force to overwrite it.")
        nearest = next(part for part in (path, *path.absolute().parents) if part.exists())
        if not os.access(nearest, os.W_OK) or not (nearest == path or nearest.is_dir()):
            raise ValueError(f"{path} cannot be written, since {nearest} is read-only or not a folder.")


def _solve_options(options: Any) -> dict[str, Any]:
    return {"rtol": options.rtol, "atol": options.atol, "max_steps": options.max_steps}


def _simulate(options: Any) -> int:
    results = [path for path in (options.out, options.plot) if path]
    _check_free(results, options.force)
    if Path(options.model).resolve() in map(Path.resolve, results):
        raise ValueError(f"{options.model} is the model itself, and is never overwritten.")
    figure = options.plot and _blank_figure(options.plot)
    model, params = read_sbml(options.model), dict(options.set)
    ids = options.select or model.variables or list(model.parameters)
    model.observe(ids)
    if options.points * max(len(ids), len(model.states), 1) > MAX_VALUES:
        raise ValueError(f"--points asks for more values than the limit of {MAX_VALUES:,}.")
    ts = options.end * np.arange(options.points) / (options.points - 1)
    # A bar slows the solve, and keeps it out of the cache.
    progress = sys.stderr.isatty() and not options.quiet
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!Rounding)", SolveWarning)
        sol = model.solve(ts, params, progress=progress, **_solve_options(options))
    values = model.values(sol, ids, params, amounts=model.species if options.amounts else ())

    for path in results:
        path.parent.mkdir(parents=True, exist_ok=True)
    with (
        options.out.open("w", encoding="utf-8") if options.out else contextlib.nullcontext(sys.stdout) as file
    ):
        print("time", *values, sep=",", file=file)
        for row in np.column_stack([ts, *values.values()]):
            print(*map(repr, row.tolist()), sep=",", file=file)
        file.flush()
    if figure:
        axes = figure.subplots()
        lines = axes.plot(ts, np.column_stack(list(values.values())))
        axes.set_xlabel("time")
        if len(lines) <= MAX_LEGEND:
            figure.legend(lines, list(values), loc="outside right upper", frameon=False)
        figure.savefig(options.plot, dpi=150)
    if not sol.success:
        _say(f"error: {sol.message}")
    return DONE if sol.success else FAILED


def _blank_figure(path: Path) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("--plot needs matplotlib: pip install 'jaxtaylor[plot]'.") from None
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot writes .png, .pdf or .svg, not {path.name!r}.")
    return Figure(figsize=(8, 4.5), layout="constrained")


def _fit(options: Any) -> int:
    parameters, simulations, report = paths = [options.out / name for name in RESULT_FILES]
    _check_free(paths, options.force)
    study = read_petab(options.problem, **_solve_options(options))
    if overwritten := {path.resolve() for path in paths} & set(study.files):
        raise ValueError(f"{overwritten.pop()} is part of the problem, and is never overwritten.")
    if not options.quiet:
        _say(f"{study!r}. Compiling...")
    with warnings.catch_warnings(action="ignore", category=SolveWarning):
        result = study.fit(
            starts=options.starts,
            seed=options.seed,
            max_iterations=options.max_iterations,
            progress=not options.quiet,
        )
        if not math.isfinite(result.loss):
            _say(f"error: {result.message}")
            return INTERRUPTED if "interrupted" in result.message else FAILED
        estimates = {name: result.params[name] for name in study.start}
        options.out.mkdir(parents=True, exist_ok=True)
        parameters.write_text(study.parameter_table(estimates), "utf-8")
        simulations.write_text(study.simulation_table(estimates), "utf-8")
        result.report(report)
    print(result)
    print(f"\nnll {result.loss + float(study.log_prior(estimates)):.10g}. The results are in {options.out}.")
    return DONE if result.success else INTERRUPTED if "interrupted" in result.message else FAILED
