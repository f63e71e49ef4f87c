"""Banded and sparse systems: the Brusselator beside LSODA, and growth with the number of states."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from support import measure
from support.solvers import run_lsoda
from support.sweep import ERRORS, sweep

import jaxtaylor as jt


def brusselator_in_numpy(t: float, y: np.ndarray) -> np.ndarray:
    """The f of `jt.problems.bruss`, written for speed."""
    padded = np.concatenate([(1.0, 3.0), y, (1.0, 3.0)])
    slope = (len(y) // 2 + 1) ** 2 / 50 * (padded[:-4] + padded[4:] - 2 * y)
    u, v = y[::2], y[1::2]
    conversion = u * (u * v - 3)
    slope[::2] += 1 - u + conversion
    slope[1::2] -= conversion
    return slope


def against_lsoda() -> Iterator[list[str]]:
    problem = jt.problems.bruss()
    solve = partial(jt.solve, problem.f, problem.y0, problem.ts, jacobian=jt.Banded(2, 2))
    run = jax.jit(lambda rtol: solve(rtol=rtol, atol=rtol).ys[-1])
    run(1e-4)
    ours = sweep(run, problem.error)
    theirs = sweep(partial(run_lsoda, problem, brusselator_in_numpy, ml=2, mu=2), problem.error)
    for error in ERRORS:
        own, peer = ours.time_for(error), theirs.time_for(error)
        times = [measure.duration(seconds) if seconds else "never" for seconds in (own, peer)]
        yield [f"{error:.0e}", *times, f"{peer / own:.2f} ×" if own and peer else ""]


def line(states: int) -> tuple[Any, ...]:
    problem = jt.problems.bruss(states // 2)
    return problem.f, problem.y0, problem.ts, jt.Banded(2, 2)


def copies(states: int) -> tuple[Any, ...]:
    problem = jt.problems.rober()
    f = jax.vmap(problem.f, (None, 0, None))
    return f, np.tile(problem.y0, (states // 3, 1)), np.array([0, 100.0]), jt.Sparse()


def square(states: int) -> tuple[Any, ...]:
    """The Brusselator on a square with insulated walls."""
    side = round((states / 2) ** 0.5)

    def f(t: Any, y: Array, args: None) -> Array:
        x = jnp.pad(y, [(0, 0), (1, 1), (1, 1)], "edge")
        spread = x[:, 2:, 1:-1] + x[:, :-2, 1:-1] + x[:, 1:-1, 2:] + x[:, 1:-1, :-2] - 4 * y
        conversion = y[0] * (y[0] * y[1] - 3)
        return side**2 / 50 * spread + jnp.stack([1 - y[0] + conversion, -conversion])

    x, y = np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2)
    return f, np.stack([1 + np.cos(np.pi * x) / 2, 3 + np.cos(np.pi * y)]), np.array([0, 1.0]), jt.Sparse()


def growth(name: str, build: Any, states: int) -> list[str]:
    f, y0, ts, jacobian = build(states)
    run, compiling = measure.compiled(lambda y0: jt.solve(f, y0, ts, jacobian=jacobian, rtol=1e-4), y0)
    solution, seconds = measure.once(partial(run, y0))
    solution.raise_if_failed()
    seconds = measure.best_time(partial(run, y0)) if seconds < 1 else seconds
    step = seconds / int(solution.stats.steps + solution.stats.rejected)
    memory = f"{measure.working_memory(run, y0) / y0.size / 1e3:.1f} kB"
    times = [measure.duration(step), f"{step / y0.size * 1e6:.2f} µs"]
    return [name, f"{y0.size:,}", *times, memory, f"{compiling:.1f} s"]


def main() -> None:
    measure.start(__doc__)
    measure.table(["error", "jaxtaylor", "banded LSODA", "speed-up"], against_lsoda())
    cases = [
        *(("Brusselator, 1-D", line, states) for states in (1_000, 10_000, 100_000)),
        *(("copies of Robertson", copies, states) for states in (1_000, 10_000, 100_000)),
        *(("Brusselator, 2-D", square, 2 * side**2) for side in (16, 32, 64)),
    ]
    header = ["problem", "states", "time per step", "and per state", "memory per state", "compile"]
    measure.table(header, (growth(*case) for case in cases))


if __name__ == "__main__":
    main()
