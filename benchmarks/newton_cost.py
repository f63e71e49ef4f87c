"""The cost of one Newton iteration of AIT(R) on M equations, beside the paper's cost model.

    python benchmarks/newton_cost.py

The paper (section 4.3.1) counts ((R² + R)/2 + 2/3) M³ + R² β M² operations for its block solve, where
an entry of f' costs β. The factored solve takes one f' and ⌈R/2⌉ complex LU factorisations, each worth
four real ones: ⌈R/2⌉ (8/3) M³ + β M².

Fixed steps are timed, because there every iteration evaluates f, forms f' and factors anew with either
solve. Adaptive steps factor once a step, so their iterations cost less than these.
"""

import argparse
import math
import platform
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtaylor as jt
from jaxtaylor.methods.family import Newton

ORDERS, SIZES = (2, 4, 8), (4, 32, 128, 256)

# An entry of the Jacobian of `f` is one product.
BETA = 1

# Small systems take more steps, so that the fixed cost of a call does not count.
STEP_BUDGET = 2**14
STEP_LENGTH = 0.01

REPEATS = 3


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
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        jax.block_until_ready(solve(y0, coupling))
        times.append(time.perf_counter() - start)
    return min(times) / int(solution.stats.newton_iterations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--orders", type=int, nargs="+", default=ORDERS, metavar="R")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, metavar="M")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print(f"JAX {jax.__version__}, {jax.default_backend()}, {platform.machine()}, float64.")
    print("Where a model holds, the time per operation is constant.\n")
    print("| M | R | Schur: µs | operations | ns each | factored: µs | operations | ns each |")
    print("|--:" * 8 + "|")
    for size in options.sizes:
        for order in options.orders:
            cells = [str(size), str(order)]
            for seconds, operations in (
                (seconds_per_iteration(order, size, "schur"), schur_operations(order, size)),
                (seconds_per_iteration(order, size, "factored"), factored_operations(order, size)),
            ):
                cells += [f"{seconds * 1e6:,.1f}", f"{operations:.1e}", f"{seconds * 1e9 / operations:.2f}"]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
