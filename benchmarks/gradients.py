"""The cost of a reverse-mode gradient against a solve, and its memory."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from support import measure
from support.inputs import CASES
from support.robertson import ATOL, ROBERTSON, RTOL
from support.solvers import jaxtaylor_end, kvaerno5_end

import jaxtaylor as jt

# diffrax's checkpoints grow with max_steps, so it keeps its default.
PEER_STEPS = 4096


def neural_problem(states: int = 4, width: int = 96) -> jt.problems.Problem:
    """Stiff decay plus a network with two hidden layers: about 10,000 parameters."""
    random, sizes = np.random.default_rng(0), (states, width, width, states)
    layers = [(random.normal(size=(n, m)) / np.sqrt(m), np.zeros(n)) for m, n in pairwise(sizes)]

    def f(t: Any, y: Array, layers: Any) -> Array:
        x = y
        for weights, bias in layers[:-1]:
            x = jnp.tanh(weights @ x + bias)
        return np.logspace(0, 4, states) * (layers[-1][0] @ x + layers[-1][1] - y)

    return jt.problems.Problem(name="neural", f=f, y0=np.ones(states), t1=10.0, args=layers)


def cost(problem: jt.problems.Problem, atol: float) -> list[str]:
    args = jax.device_put(problem.args)

    def loss(args: Any, solve: Any = jaxtaylor_end, rtol: float = RTOL, **options: Any) -> Array:
        return solve(problem, problem.y0, args, rtol, atol * rtol / RTOL, **options)[0]

    def error(gradient: Any) -> float:
        return float(abs(ravel_pytree(gradient)[0] - exact).max() / abs(exact).max())

    solve, _ = measure.compiled(loss, args)
    ours, compiling = measure.compiled(jax.grad(loss), args)
    peers = [
        jax.jit(jax.grad(partial(loss, solve=kvaerno5_end, newton=newton, max_steps=PEER_STEPS)))
        for newton in (False, True)
    ]
    exact = ravel_pytree(jax.jit(jax.grad(lambda args: loss(args, rtol=1e-11)))(args))[0]
    one, gradient = measure.best_times([lambda: solve(args), lambda: ours(args)])
    theirs = [measure.best_time(partial(peer, args)) for peer in peers]
    return [
        f"{problem.name}, {exact.size:,} parameters",
        measure.duration(one),
        f"{gradient / one:.1f} solves",
        f"{compiling:.1f} s",
        *(f"{measure.figure(seconds / gradient)} ×" for seconds in theirs),
        ", ".join(f"{error(run(args)):.0e}" for run in (ours, *peers)),
    ]


def in_solves(name: str) -> list[str]:
    solve, x = CASES[name]()
    x, sizes = jax.device_put(x), np.where(x == 0, 1, abs(x))

    def end(x: Array, rtol: float) -> Array:
        return solve(x, rtol).ys[1:, 0].sum()

    (plain, _), (gradient, compiling) = (measure.compiled(f, x, RTOL) for f in (end, jax.grad(end)))
    times = measure.in_turns([partial(run, x, RTOL) for run in (gradient, plain)], 21)
    found, exact = (sizes * gradient(x, rtol) for rtol in (RTOL, 1e-11))
    error = abs(found - exact).max() / abs(exact).max()
    return [
        name,
        measure.duration(times[:, 1].min()),
        f"{measure.median_ratio(times):.1f} solves",
        f"{compiling:.1f} s",
        f"{error:.0e}",
    ]


def memory() -> Iterator[list[str]]:
    """One program serves every length of solve, so the memory cannot depend on it."""
    problem = neural_problem()

    def loss(args: Any, dtmax: float) -> tuple[Array, Array]:
        solution = jt.solve(problem.f, problem.y0, problem.ts, args, dtmax=dtmax)
        return solution.y_end[0], solution.stats.steps

    solve, gradient = jax.jit(loss), jax.jit(jax.grad(loss, has_aux=True))
    for steps in (1_000, 100_000):
        arguments = jax.device_put(problem.args), problem.t1 / steps
        if steps == 1_000:
            jax.block_until_ready((solve(*arguments), gradient(*arguments)))
        (_, taken), one = measure.once(partial(solve, *arguments))
        seconds = measure.once(partial(gradient, *arguments))[1]
        working, peak = measure.working_memory(gradient, *arguments), measure.peak_memory()
        yield [f"{taken:,}", f"{seconds / one:.1f} solves", f"{working / 1e6:.1f} MB", f"{peak / 1e6:.0f} MB"]


def main() -> None:
    measure.start(__doc__)
    measure.table(["steps", "gradient", "working memory", "peak of the process"], memory())
    measure.table(["problem", "solve", "gradient", "compile", "error"], map(in_solves, CASES))
    header = ["problem", "solve", "gradient", "compile", "Kvaerno5", "Kvaerno5 Newton", "errors of the three"]
    measure.table(header, (cost(*case) for case in [(ROBERTSON, ATOL), (neural_problem(), RTOL * 1e-3)]))


if __name__ == "__main__":
    main()
