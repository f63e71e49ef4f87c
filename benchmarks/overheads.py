"""What a call costs besides its steps: running it outside jit, and asking for 1,000 outputs."""

from functools import partial

import jax
import numpy as np
from support import measure

import jaxtaylor as jt


def row(problem: jt.problems.Problem) -> list[str]:
    solve = partial(jt.solve, problem.f, atol=1e-6 * problem.scale)
    y0, ends, many, args = jax.device_put(
        (problem.y0, problem.ts, np.linspace(*problem.ts, 1000), problem.args)
    )
    jitted = jax.jit(lambda y0, ts, args: solve(y0, ts, args).ys)
    runs = [
        lambda: jitted(y0, ends, args),
        lambda: solve(problem.y0, problem.ts, problem.args).ys,
        lambda: jitted(y0, many, args),
    ]
    plain, *others = measure.best_times(runs)
    return [problem.name, measure.duration(plain), *(f"+{measure.duration(x - plain)}" for x in others)]


def main() -> None:
    measure.start(__doc__)
    problems = jt.problems.rober(), jt.problems.hires(), jt.problems.pollu()
    measure.table(["problem", "under `jit`", "eager", "1,000 outputs"], map(row, problems))


if __name__ == "__main__":
    main()
