"""Solve five published stiff problems, and compare with their published solutions."""

import time
import timeit
from functools import partial

import jax

import jaxtaylor as jt
from jaxtaylor.problems import hires, orego, pollu, rober, vdpol


def report(problem: jt.problems.Problem) -> None:
    @jax.jit
    def solve(rtol: float) -> jt.Solution:
        return jt.solve(problem.f, problem.y0, problem.ts, problem.args, rtol=rtol, atol=rtol * problem.scale)

    def awaited(rtol: float) -> jt.Solution:
        return jax.block_until_ready(solve(rtol))

    began = time.perf_counter()
    awaited(1e-4)
    print(
        f"{problem.name.upper()}, {len(problem.y0)} states: compiled in {time.perf_counter() - began:.1f} s"
    )
    for rtol in (1e-4, 1e-7, 1e-10):
        sol = awaited(rtol)
        sol.raise_if_failed()
        seconds = min(timeit.repeat(partial(awaited, rtol), number=1, repeat=20))
        error = problem.error(sol.y_end)
        print(f"  rtol {rtol:.0e}  {sol.stats.steps:4} steps  {seconds * 1e3:5.2f} ms  error {error:.0e}")


if __name__ == "__main__":
    for build in (rober, vdpol, hires, orego, pollu):
        report(build())
