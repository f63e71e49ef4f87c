"""Reaction and diffusion on grids in 2-D and 3-D, at equal achieved error, with no option chosen.

The peer is CVODE with GMRES and no preconditioner, whose f is compiled by JAX; or, where the problem is only
mildly stiff, diffrax's Tsit5. The error is the largest in any cell, relative to the largest value of its
species. The reference is our solve at a much tighter tolerance.
"""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from support import measure

import jaxtaylor as jt

ERRORS = (1e-4, 1e-6)
TOLERANCES = (10.0 ** -np.arange(2, 10)).tolist()

# CVODE is stopped once it has taken this many times as long as our slowest run.
PATIENCE = 4

# With its default of 5, it is far slower on stiff diffusion.
KRYLOV_VECTORS = 20


class Problem(NamedTuple):
    f: Callable[[Any, Array, None], Array]
    y0: np.ndarray  # (species, *cells)
    end: float
    atol: float = 1e-3  # over rtol


def laplacian(y: Array) -> Array:
    """On the unit square or cube, with insulated walls."""
    side, axes = y.shape[-1], range(1, y.ndim)
    padded = jnp.pad(y, [(0, 0)] + [(1, 1)] * len(axes), "edge")
    starts = [[1 + step * (axis == moved) for axis in axes] for moved in axes for step in (-1, 1)]
    around = sum(padded[(..., *(slice(i, i + side) for i in start))] for start in starts)
    return side**2 * (around - len(starts) * y)


def places(side: int, dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the cells, and a bump off the middle."""
    x = np.stack(np.meshgrid(*[(np.arange(side) + 0.5) / side] * dimensions))
    return x, np.exp(-30 * ((x - 0.3) ** 2).sum(0))


def brusselator(side: int, dimensions: int, diffusion: float) -> Problem:
    """Only its diffusion is stiff."""

    def f(t: Any, y: Array, args: None) -> Array:
        conversion = y[0] * (y[0] * y[1] - 3)
        return diffusion * laplacian(y) + jnp.stack([1 - y[0] + conversion, -conversion])

    x, bump = places(side, dimensions)
    return Problem(f, np.stack([1 + np.cos(np.pi * x[0]) / 2 + bump, 3 + np.cos(np.pi * x[1])]), 10.0)


def robertson(side: int, dimensions: int, diffusion: float) -> Problem:
    """Its reactions are stiff too."""

    def f(t: Any, y: Array, args: None) -> Array:
        first, second, third = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
        return diffusion * laplacian(y) + jnp.stack([second - first, first - second - third, third])

    bump = places(side, dimensions)[1]
    return Problem(f, np.stack([0.1 + bump, 0 * bump, 0 * bump]), 40.0, 1e-6)


def cvode(problem: Problem, limit: float) -> Callable[[float], Any]:
    from sksundae.cvode import CVODE

    f = jax.jit(lambda y: problem.f(0.0, y.reshape(problem.y0.shape), None).ravel())
    f(problem.y0.ravel())

    def run(rtol: float) -> Any:
        deadline = time.perf_counter() + limit

        def write_f(t: float, y: Any, slope: Any) -> None:
            if time.perf_counter() > deadline:
                raise TimeoutError
            slope[:] = f(y)

        options = {"linsolver": "gmres", "krylov_dim": KRYLOV_VECTORS, "max_num_steps": 10**6}
        solver = CVODE(write_f, rtol=rtol, atol=problem.atol * rtol, **options)
        with redirect_stdout(io.StringIO()):  # it prints its failures
            result = solver.solve(np.linspace(0, problem.end, 3), problem.y0.ravel())
        return result.y[-1].reshape(problem.y0.shape) + (0 if result.success else np.nan)

    return run


def tsit5(problem: Problem, limit: float) -> Callable[[float], Any]:
    import diffrax

    @jax.jit
    def run(rtol: float) -> Any:
        controller = diffrax.PIDController(rtol=rtol, atol=problem.atol * rtol)
        arguments = diffrax.ODETerm(problem.f), diffrax.Tsit5(), 0.0, problem.end, None, problem.y0
        return diffrax.diffeqsolve(*arguments, stepsize_controller=controller, max_steps=None).ys[-1]

    run(TOLERANCES[0])
    return run


def times_for(run: Callable[[float], Any], reference: np.ndarray) -> list[float]:
    """For each of the errors, the fastest run that met it; infinity if the time ran out first."""
    best = np.full(len(ERRORS), np.inf)
    for rtol in TOLERANCES:
        try:
            y, seconds = measure.once(partial(run, rtol))
        except TimeoutError:
            break
        error = max(abs(a - b).max() / abs(b).max() for a, b in zip(np.asarray(y), reference, strict=True))
        best = np.where(error <= np.array(ERRORS), np.minimum(best, seconds), best)
        if np.isfinite(best).all():
            break
    return best.tolist()


def race(
    build: Callable[..., Problem], side: int, dimensions: int, diffusion: float, peer: Any
) -> Iterator[Any]:
    problem = build(side, dimensions, diffusion)

    def solve(rtol: float) -> Array:
        return jt.solve(problem.f, problem.y0, [0, problem.end], rtol=rtol, atol=problem.atol * rtol).ys[-1]

    run, compiling = measure.compiled(solve, 1e-4)
    memory = f"{measure.working_memory(run, 1e-4) / problem.y0.size / 1e3:.1f} kB"
    reference = np.asarray(run(min(ERRORS) / 100))
    ours = times_for(run, reference)
    limit = PATIENCE * max(ours)
    theirs = times_for(peer(problem, limit), reference)
    name = f"{build.__name__.title()}, {side}{'²³'[dimensions - 2]}, D = {diffusion:g}"
    for error, own, other in zip(ERRORS, ours, theirs, strict=True):
        over, other = ("", other) if np.isfinite(other) else ("> ", limit)
        times = [measure.duration(own), f"{over}{measure.duration(other)}", f"{over}{other / own:.2f} ×"]
        yield [name, peer.__name__, f"{error:.0e}", *times, memory, f"{compiling:.0f} s"]


def main() -> None:
    options = measure.start(
        __doc__,
        lambda parser: parser.add_argument(
            "--large", action="store_true", help="64³ cells, which takes long"
        ),
    )
    cases: list[Any] = [
        (brusselator, 80, 2, 0.002, tsit5),
        (brusselator, 96, 2, 0.02, cvode),
        (brusselator, 96, 2, 1.0, cvode),
        (robertson, 64, 2, 0.01, cvode),
        (brusselator, 24, 3, 1.0, cvode),
        (robertson, 20, 3, 0.01, cvode),
    ]
    if options.large:
        cases = [(brusselator, 64, 3, 1.0, cvode), (robertson, 64, 3, 0.01, cvode)]
    header = ["problem", "peer", "error", "jaxtaylor", "peer", "speed-up", "memory per state", "compile"]
    measure.table(header, (row for case in cases for row in race(*case)))


if __name__ == "__main__":
    main()
