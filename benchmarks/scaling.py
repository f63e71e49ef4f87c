"""How costs grow with a sparse mass, the knots of a table and the outputs of a batch."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from support import measure
from support.paths import take_on_cpu

import jaxtaylor as jt

Rows = Iterator[list[str]]


def compared(name: str, sizes: tuple[str, str], seconds: list[float]) -> list[str]:
    cells = (f"{size}: {measure.duration(x)}" for size, x in zip(sizes, seconds, strict=True))
    return [name, *cells, f"{seconds[1] / seconds[0]:.2f} ×"]


def finite_elements(states: int = 100_000) -> Rows:
    def heat(t: Any, u: Any, args: None) -> Any:
        return (states + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2)

    mass = scipy.sparse.diags_array([1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(states, states))
    u0 = np.sin(np.pi * np.arange(1, states + 1) / (states + 1))
    runs = [partial(jt.solve, heat, u0, [0, 1], mass=m, jacobian=jt.Banded(1, 1)) for m in (None, mass)]
    solutions, first = zip(*map(measure.once, runs), strict=True)
    for solution in solutions:
        np.testing.assert_allclose(solution.y_end, np.exp(-(np.pi**2)) * u0, atol=1e-8)
    sizes = "no mass", "sparse mass"
    yield compared("heat equation, 100,000 states: first call", sizes, list(first))
    yield compared("and later calls", sizes, measure.best_times(runs, rounds=2))


def knots() -> Rows:
    def compiling(count: int) -> float:
        solve = lambda knots, u: jt.solve(lambda t, y, _: jnp.interp(t, knots, u) - y, 0.0, [0, 1]).y_end  # noqa: E731
        return measure.compiled(solve, np.linspace(0, 1, count), np.ones(count))[1]

    compiling(5)
    yield compared("compiling `interp`", ("10 knots", "10,000 knots"), [compiling(10), compiling(10_000)])


def lockstep() -> Rows:
    def batch(outputs: int) -> Any:
        ts, rates = np.linspace(0, 1, outputs), jnp.linspace(1, 2, 64)
        run = jax.jit(jax.vmap(lambda k: jt.solve(lambda t, y, k: -k * y, jnp.ones(3), ts, k).ys))
        run(rates)
        return partial(run, rates)

    take_on_cpu("lockstep")
    runs = [batch(500), batch(4000)]
    yield compared(
        "64 solves on the accelerator's path", ("500 outputs", "4,000 outputs"), measure.best_times(runs)
    )


def main() -> None:
    measure.start(__doc__)
    measure.table(
        ["case", "first", "second", "ratio"],
        (row for rows in (finite_elements, knots, lockstep) for row in rows()),
    )


if __name__ == "__main__":
    main()
