"""Work that is timed on a GPU, and the ways of doing it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtaylor as jt
from jaxtaylor.problems import Problem
from support.robertson import ROBERTSON, end_state, varied_rates
from support.solvers import jaxtaylor_end, kvaerno5_end

Way = Callable[[Any, Any], Array]  # of the inputs and rtol

# The members on which a tolerance is chosen and the error is measured.
SAMPLE = 16


class Race(NamedTuple):
    inputs: Callable[[int], Any]  # of a size
    sizes: tuple[int, ...]
    unit: str
    error: float  # to be reached, relative to each number of a member, or to the largest of one solve
    ours: Way
    peers: dict[str, Way]
    is_batch: bool = True
    paths: tuple[str, ...] = ("threads", "lockstep")


def tsit5_end(problem: Problem, y0: Any, args: Any, rtol: Any, atol: Any, max_steps: int = 4096) -> Any:
    import diffrax

    term, controller = diffrax.ODETerm(problem.f), diffrax.PIDController(rtol=rtol, atol=atol)
    options = {"stepsize_controller": controller, "max_steps": max_steps}
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), problem.t0, problem.t1, None, y0, args, **options).ys[
        -1
    ]


def _each(member: Callable[..., Array]) -> Way:
    return jax.vmap(member, (0, None))


def _robertson(solve: Any, derivative: Any = None, **options: Any) -> Way:
    def end(rates: Array, rtol: Array) -> Array:
        return end_state(rates, solve, rtol, **options)

    return _each(end if derivative is None else derivative(lambda *given: end(*given)[0]))


def _forward(*given: Any, **options: Any) -> Any:
    import diffrax

    return kvaerno5_end(*given, adjoint=diffrax.ForwardMode(), **options)


def _pollution(solve: Any) -> Way:
    """The species that end above a thousandth."""
    problem = jt.problems.pollu()
    main = np.flatnonzero(problem.reference > 1e-3)
    return _each(lambda y0, rtol: solve(problem, y0, None, rtol, problem.scale * rtol)[main])


def _pollutants(members: int) -> np.ndarray:
    y0 = jt.problems.pollu().y0
    return y0 * 2 ** np.random.default_rng(0).uniform(-1, 1, (members, len(y0)))


def _network(trajectories: int) -> Any:
    """Weights of two hidden layers of 64 units, and the starts."""
    random, widths = np.random.default_rng(0), (4, 64, 64, 4)
    weights = [random.normal(size=(n, m)) / np.sqrt(m) for m, n in pairwise(widths)]
    return weights, random.normal(size=(trajectories, 4))


def _neural(solve: Any) -> Way:
    def f(t: Array, y: Array, weights: list[Array]) -> Array:
        return weights[2] @ jnp.tanh(weights[1] @ jnp.tanh(weights[0] @ y))

    problem = replace(ROBERTSON, f=f, t1=5.0)

    def gradient(inputs: Any, rtol: Array) -> Array:
        def loss(weights: list[Array]) -> Array:
            return jnp.square(jax.vmap(lambda y0: solve(problem, y0, weights, rtol, rtol))(inputs[1])).mean()

        return jnp.concatenate([x.ravel() for x in jax.grad(loss)(inputs[0])])

    return gradient


def _cells(states: int) -> np.ndarray:
    side = round((states / 2) ** 0.5)
    x, y = np.meshgrid(*[(np.arange(side) + 0.5) / side] * 2)
    return np.stack([1 + np.cos(np.pi * x) / 2, 3 + np.cos(np.pi * y)])


def _grid(solve: Any, **options: Any) -> Way:
    """The Brusselator on a square with insulated walls, at Hairer and Wanner's diffusivity."""

    def f(t: Array, y: Array, args: None) -> Array:
        x = jnp.pad(y, [(0, 0), (1, 1), (1, 1)], "edge")
        spread = x[:, 2:, 1:-1] + x[:, :-2, 1:-1] + x[:, 1:-1, 2:] + x[:, 1:-1, :-2] - 4 * y
        conversion = y[0] * (y[0] * y[1] - 3)
        return 0.1 * y.shape[1] ** 2 * spread + jnp.stack([1 - y[0] + conversion, -conversion])

    return lambda y0, rtol: solve(replace(ROBERTSON, f=f, t1=10.0), y0, None, rtol, rtol, **options)


RACES = {
    "Robertson": Race(
        varied_rates,
        (1_000, 100_000, 1_000_000),
        "members",
        1e-6,
        _robertson(jaxtaylor_end),
        {"Kvaerno5": _robertson(kvaerno5_end), "Kvaerno5 Newton": _robertson(kvaerno5_end, newton=True)},
    ),
    "Robertson's gradient": Race(
        varied_rates,
        (1_000, 100_000),
        "members",
        1e-5,
        _robertson(jaxtaylor_end, jax.grad),
        {
            "Kvaerno5 Newton": _robertson(kvaerno5_end, jax.grad, newton=True, max_steps=4096),
            "Kvaerno5 Newton, forward": _robertson(_forward, jax.jacfwd, newton=True),
        },
    ),
    "POLLU": Race(
        _pollutants,
        (1_000, 30_000),
        "members",
        1e-5,
        _pollution(jaxtaylor_end),
        {"Kvaerno5": _pollution(kvaerno5_end)},
    ),
    "a neural ODE's gradient": Race(
        _network,
        (256,),
        "trajectories",
        1e-3,
        _neural(jaxtaylor_end),
        {"Tsit5": _neural(tsit5_end)},
        False,
        ("lockstep",),
    ),
    "a 2-D grid": Race(
        _cells,
        (8_192,),
        "states",
        1e-4,
        _grid(jaxtaylor_end),
        {"Tsit5": _grid(partial(tsit5_end, max_steps=1_000_000))},
        False,
        ("lockstep",),
    ),
}
