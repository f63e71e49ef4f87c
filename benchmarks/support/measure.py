"""Timing, and printing the results."""

import argparse
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

OUT = Path("out")


def start(description: str | None, configure: Callable[[Any], Any] | None = None) -> argparse.Namespace:
    """Parse the command line, choose the device, and say what the figures are measured on."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", help="the JAX platform: cpu, cuda, ...")
    if configure is not None:
        configure(parser)
    options = parser.parse_args()
    jax.config.update("jax_platforms", options.device)
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    hardware = _processor() if device.platform == "cpu" else device.device_kind
    print(f"{hardware}, Python {platform.python_version()}, JAX {jax.__version__}\n", flush=True)
    return options


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    return f"{names[0]}, {len(names)} cores" if names else platform.processor()


def once(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result of one awaited call, and its seconds."""
    began = time.perf_counter()
    result = jax.block_until_ready(run())
    return result, time.perf_counter() - began


def best_time(run: Callable[[], Any], budget: float = 0.3) -> float:
    """The fastest of awaited calls, repeated for `budget` seconds after the first."""
    times = [once(run)[1]]
    while sum(times[1:]) < budget:
        times.append(once(run)[1])
    return min(times)


def in_turns(runs: Sequence[Callable[[], Any]], rounds: int = 10, budget: float = 0.05) -> np.ndarray:
    """(rounds, runs): `best_time` for runs that take turns, so that a busy spell hits them alike."""
    return np.array([[best_time(run, budget) for run in runs] for _ in range(rounds)])


def best_times(runs: Sequence[Callable[[], Any]], rounds: int = 10) -> list[float]:
    return in_turns(runs, rounds).min(0).tolist()


def median_ratio(pairs: Any) -> float:
    """Of the first time over the second. A ratio of best times hangs on who met the fastest spell."""
    return float(np.median([first / second for first, second in pairs]))


def compiled(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The function compiled for these arguments, and the seconds that tracing and compiling took."""
    jitted = jax.jit(function)
    return jitted, once(lambda: jitted.lower(*arguments).compile())[1]


def peak_memory() -> int:
    """The most bytes that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def working_memory(function: Any, *arguments: Any) -> int:
    """The bytes that XLA sets aside for a jitted function, besides its arguments and results."""
    return function.lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def figure(x: float) -> str:
    """Three significant digits, without an exponent."""
    return np.format_float_positional(x, 3, fractional=False, trim="-")


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{figure(seconds * scale)} {unit}"


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Print a Markdown table as its rows arrive, and return it."""
    lines = []

    def show(row: Sequence[Any]) -> None:
        lines.append("| " + " | ".join(map(str, row)) + " |")
        print(lines[-1], flush=True)

    show(header)
    show(["---"] * len(header))
    for row in rows:
        show(row)
    print()
    return "\n".join(lines)
