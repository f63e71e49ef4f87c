"""A signalling network of mass-action reactions, of the size that systems biologists fit."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import solve_ivp

import jaxtaylor as jt

PHOSPHATASES = 4


def network(proteins: int = 20, seed: int = 0) -> jt.problems.Problem:
    """Each protein is switched on by another, drawn at random, and off by a shared phosphatase.

    Both go through an enzyme complex, so 20 proteins make 84 species and 120 reactions. Rate
    constants are random over six decades. The reference is SciPy's Radau at a tolerance of 1e-13.
    """
    random = np.random.default_rng(seed)
    size = 4 * proteins + PHOSPHATASES
    reactions = []
    for i in range(proteins):
        off, on, with_kinase, with_phosphatase = range(4 * i, 4 * i + 4)
        kinase = 4 * ((i + random.integers(1, proteins)) % proteins) + 1
        phosphatase = 4 * proteins + random.integers(PHOSPHATASES)
        for substrate, enzyme, bound, product in (
            (off, kinase, with_kinase, on),
            (on, phosphatase, with_phosphatase, off),
        ):
            reactions += [
                ([substrate, enzyme], [bound], 10 ** random.uniform(2, 5)),
                ([bound], [substrate, enzyme], 10 ** random.uniform(1, 4)),
                ([bound], [product, enzyme], 10 ** random.uniform(-1, 2)),
            ]

    stoichiometry = np.zeros((size, len(reactions)))
    for j, (consumed, made, _) in enumerate(reactions):
        stoichiometry[consumed, j] -= 1
        stoichiometry[made, j] += 1
    first, second = np.array([[*consumed, size][:2] for consumed, _, _ in reactions]).T
    constants = np.array([constant for *_, constant in reactions])

    def f(t: Any, y: Array, k: Any) -> Array:
        padded = jnp.append(y, 1.0)
        return stoichiometry @ (k * padded[first] * padded[second])

    y0 = np.append(np.tile([1.0, 0.01, 0.0, 0.0], proteins), np.ones(PHOSPHATASES))
    problem = jt.problems.Problem(name="network", f=f, y0=y0, t1=100.0, args=constants, scale=1e-4)
    return replace(problem, reference=radau_reference(problem))


def radau_reference(problem: jt.problems.Problem) -> np.ndarray:
    def f(t: float, y: Array) -> Array:
        return problem.f(t, y, problem.args)

    jacobian = jax.jit(jax.jacfwd(f, 1))
    return solve_ivp(
        jax.jit(f), problem.ts, problem.y0, "Radau", jac=jacobian, rtol=1e-13, atol=1e-13 * problem.scale
    ).y[:, -1]
