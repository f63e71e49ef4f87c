"""Models of 8 to 40 states, as functions of 5 to 100 inputs."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxtaylor as jt
from jaxtaylor.problems._pollution import _REACTIONS, _SPECIES, _STOICHIOMETRY
from support.network import network

Case = tuple[Callable[..., jt.Solution], np.ndarray]


def _pollu_f(t: Any, y: Any, constants: Any) -> Any:
    concentrations = dict(zip(_SPECIES, y, strict=True))
    rates = [
        r._replace(rate_constant=k).rate(concentrations) for r, k in zip(_REACTIONS, constants, strict=True)
    ]
    return _STOICHIOMETRY.astype(float) @ jnp.stack(rates)


def _varying(
    problem: jt.problems.Problem, f: Any, y0: Any, args: Any, outputs: int = 1
) -> Callable[..., jt.Solution]:
    ts = np.linspace(problem.ts[0], problem.ts[-1], outputs + 1)
    return lambda x, rtol=1e-6: jt.solve(f, y0(x), ts, args(x), rtol=rtol, atol=rtol * problem.scale)


def in_starting_values(problem: jt.problems.Problem, count: int) -> Case:
    def y0(x: Any) -> Any:
        return jnp.concatenate([x, problem.y0[count:]])

    return _varying(problem, problem.f, y0, lambda x: problem.args), problem.y0[:count]


def in_rates(problem: jt.problems.Problem, f: Any, rates: np.ndarray, outputs: int = 1) -> Case:
    return _varying(problem, f, lambda x: problem.y0, lambda x: x, outputs), rates


def pollu_in_rates(outputs: int = 1) -> Case:
    rates = np.array([float(r.rate_constant) for r in _REACTIONS])
    return in_rates(jt.problems.pollu(), _pollu_f, rates, outputs)


def network_in_rates(proteins: int) -> Case:
    problem = network(proteins)
    return in_rates(problem, problem.f, problem.args)


CASES: dict[str, Callable[[], Case]] = {
    "hires, 5 starting values": lambda: in_starting_values(jt.problems.hires(), 5),
    "hires, 8 starting values": lambda: in_starting_values(jt.problems.hires(), 8),
    "pollu, 20 starting values": lambda: in_starting_values(jt.problems.pollu(), 20),
    "pollu, 25 rates": pollu_in_rates,
    "the same, with 11 outputs": lambda: pollu_in_rates(11),
    "network of 32 states, 42 rates": lambda: network_in_rates(7),
    "network of 40 states, 54 rates": lambda: network_in_rates(9),
}
