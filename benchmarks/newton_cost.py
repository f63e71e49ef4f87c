"""The cost of one Newton iteration of AIT(R) on M equations, beside the paper's cost model.

    python benchmarks/newton_cost.py

The paper (section 4.3.1) counts ((R² + R)/2 + 2/3) M³ + R² β M² operations for its block solve, where
an entry of f' costs β. The factored solve takes one f' and ⌈R/2⌉ complex LU factorisations, each worth
four real ones: ⌈R/2⌉ (8/3) M³ + β M².

Fixed steps are timed, because there every iteration evaluates f, forms f' and factors anew with either
solve. Adaptive steps factor once a step, so their iterations cost less than these.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from support import measure

import jaxtaylor as jt
from jaxtaylor.methods.family import Newton

ORDERS, SIZES = (2, 4, 8), (4, 32, 128, 256)

# An entry of the Jacobian of `f` is one product.
BETA = 1

# Small systems take more steps, so that the fixed cost of a call does not count.
STEP_BUDGET = 2**14
STEP_LENGTH = 0.01


def f(t: Any, y: Array, coupling: Array) -> Array:
    """A system with a dense Jacobian that costs O(M²) to form, as the model assumes."""
    return coupling * jnp.sin(y).mean() - y


def schur_operations(order: int, size: int) -> float:
    return ((order**2 + order) / 2 + 2 / 3) * size**3 + order**2 * BETA * size**2


def factored_operations(order: int, size: int) -> float:
    return math.ceil(order / 2) * 8 / 3 * size**3 + BETA * size**2


def seconds_per_iteration(order: int, size: int, newton: Newton) -> float:
    y0, coupling = np.random.default_rng(0).uniform(0.5, 1.5, (2, size))
    steps = max(1, STEP_BUDGET // size**2)
    method = jt.AIT(order, newton)
    solve = jax.jit(lambda y0, c: jt.solve(f, y0, [0, steps * STEP_LENGTH], c, method=method, steps=steps))
    solution = solve(y0, coupling)
    solution.raise_if_failed()
    return measure.best_time(lambda: solve(y0, coupling)) / int(solution.stats.newton_iterations)


def row(order: int, size: int) -> list[Any]:
    cells: list[Any] = [size, order]
    for newton, operations in (("schur", schur_operations), ("factored", factored_operations)):
        seconds = seconds_per_iteration(order, size, newton)
        cells += [measure.duration(seconds), f"{seconds * 1e9 / operations(order, size):.2f}"]
    return cells


def main() -> None:
    measure.start(__doc__)
    header = ["M", "R", "block solve", "ns per operation", "factored solve", "ns per operation"]
    measure.table(header, (row(order, size) for size in SIZES for order in ORDERS))


if __name__ == "__main__":
    main()
