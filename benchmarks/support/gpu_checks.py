"""Values and derivatives that a GPU must get as the CPU does. Each function returns some arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtaylor as jt

RTOL = 1e-8


def _with_gradients(loss: Callable[[Array], Array], inputs: int) -> Any:
    """For a batch that fills no whole number of warps. More than twelve inputs take the backward sweep."""
    factors = np.random.default_rng(0).uniform(0.8, 1.2, (37, inputs))
    return jax.jit(jax.vmap(jax.value_and_grad(loss)))(factors)


def published(name: str, inputs: int = 1) -> Any:
    problem = getattr(jt.problems, name)()

    def loss(speeds: Array) -> Array:
        def f(t: Array, y: Array, speeds: Array) -> Array:
            slope = problem.f(t, y, problem.args)
            return slope * jnp.resize(speeds, len(y)) if inputs > 1 else slope * speeds[0]

        options = {"mass": problem.mass, "rtol": RTOL, "atol": RTOL * problem.scale}
        return jt.solve(f, problem.y0, problem.ts, speeds, **options).y_end[0]

    return _with_gradients(loss, inputs)


def doses_and_switches() -> Any:
    def f(t: Array, y: Array, k: Array) -> Array:
        infusion = jnp.where(t % 6 < k[2], 1.0, 0.0)
        return jnp.stack([-k[0] * y[0], k[0] * y[0] + infusion - k[1] * y[1] / (0.5 + y[1])])

    def loss(k: Array) -> Array:
        flush = jt.Event(lambda t, y, k: y[1] - 3, 1, lambda t, y, k: y.at[1].multiply(0.5))
        dose = {"stops": np.array([8.0, 16.0]), "at_stop": lambda i, t, y, k: y.at[0].add(4.0)}
        return jt.solve(
            f, jnp.array([4.0, 0.0]), np.linspace(0, 23, 9), k, events=flush, rtol=RTOL, **dose
        ).ys.sum()

    return _with_gradients(loss, 3)


def scattered_rates() -> Any:
    """A long solve, swept backwards, of an f that a GPU sums in no fixed order."""
    places = np.arange(400) % 2

    def f(t: Array, y: Array, k: Array) -> Array:
        mu, stiffness = jnp.zeros(2).at[places].add(jnp.tile(k, 20) * (1 + y[0] * np.sin(np.arange(400)) / 9))
        return jnp.stack([y[1], mu / 40 * (1 - y[0] ** 2) * y[1] - stiffness / 200 * y[0]])

    def loss(k: Array) -> Array:
        return jt.solve(f, jnp.array([2.0, 0.0]), np.linspace(0, 60, 13), k, rtol=RTOL).ys[:, 0].sum()

    return jax.jit(jax.value_and_grad(loss))(np.ones(20))


def band() -> Any:
    problem = jt.problems.bruss()

    def loss(y0: Array) -> Array:
        return jt.solve(problem.f, y0, [0.0, 2.0], jacobian=jt.Banded(2, 2), rtol=RTOL).y_end.std()

    return jax.jit(jax.value_and_grad(loss))(problem.y0)


def steady_states() -> Any:
    def rest(k: Array) -> Array:
        def f(t: Array, y: Array, k: Array) -> Array:
            return jnp.stack([k[0] - y[0] * y[1], y[0] - k[1] * y[1] ** 2])

        return jt.steady_state(f, jnp.ones(2), k).y_end[0]

    return _with_gradients(rest, 2)


def fit() -> Any:
    ts = np.array([0.5, 1, 2, 3, 4, 6, 8, 12])
    data = 8 * (np.exp(-0.2 * ts) - np.exp(-1.5 * ts)) + 0.1 * np.sin(7 * ts)

    def f(t: Array, y: Array, p: dict[str, Array]) -> Array:
        return jnp.stack([-p["ka"] * y[0], p["ka"] * y[0] - p["ke"] * y[1]])

    options: Any = {"t0": 0.0, "observe": lambda t, y, p: y[1]}
    result = jt.fit(f, np.array([7.0, 0.0]), ts, data, {"ka": 1.0, "ke": 0.1}, **options)
    return result.params, result.stderr


CHECKS: dict[str, Callable[[], Any]] = {
    "Robertson": partial(published, "rober"),
    "Van der Pol": partial(published, "vdpol"),
    "HIRES": partial(published, "hires"),
    "POLLU, backward sweep": partial(published, "pollu", 20),
    "Akzo Nobel DAE": partial(published, "chemakzo"),
    "doses, switches and an event": doses_and_switches,
    "scattered rates, replayed": scattered_rates,
    "a band of 1,000 states": band,
    "steady states": steady_states,
    "a fit": fit,
}
