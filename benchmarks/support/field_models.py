"""Models from many fields, drawn at random, so that a run can have ones that were never tuned to."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator


class Model(NamedTuple):
    f: Callable[[Array, Array, Any], Array]
    y0: np.ndarray
    args: Any
    end: float


def predator_and_prey(random: Generator) -> Model:
    def f(t: Array, y: Array, k: Array) -> Array:
        return jnp.stack([y[0] * (k[0] - k[1] * y[1]), y[1] * (k[2] * y[0] - k[3])])

    return Model(f, random.uniform(0.8, 1.6, 2), random.uniform(0.7, 1.5, 4) * [1.5, 1, 1, 2], 15.0)


def driven_pendulum(random: Generator) -> Model:
    def f(t: Array, y: Array, p: Array) -> Array:
        return jnp.stack([y[1], p[0] * jnp.cos(p[1] * t) - p[2] * y[1] - jnp.sin(y[0])])

    return Model(f, random.uniform(0.5, 1, 2), random.uniform(0.8, 1.2, 3) * [0.4, 0.7, 0.3], 30.0)


def rigid_body(random: Generator) -> Model:
    def f(t: Array, y: Array, inertia: Array) -> Array:
        return jnp.cross(inertia * y, y) / inertia

    return Model(f, random.uniform(0.5, 1.5, 3), np.cumsum(random.uniform(0.5, 1, 3)), 20.0)


def orbit(random: Generator) -> Model:
    def f(t: Array, y: Array, mass: Array) -> Array:
        return jnp.concatenate([y[2:], -mass * y[:2] / jnp.square(y[:2]).sum() ** 1.5])

    return Model(f, np.array([1, 0, 0, random.uniform(0.85, 1)]), np.float64(1), 15.0)


def epidemic(random: Generator) -> Model:
    def f(t: Array, y: Array, k: Array) -> Array:
        infection, onset, recovery = k[0] * y[0] * y[2], k[1] * y[1], k[2] * y[2]
        return jnp.stack([-infection, infection - onset, onset - recovery, recovery])

    return Model(f, np.array([0.99, 0.005, 0.005, 0]), random.uniform(0.8, 1.2, 3) * [0.5, 0.25, 0.15], 150.0)


def repressilator(random: Generator) -> Model:
    def f(t: Array, y: Array, k: Array) -> Array:
        rna, protein = y[:3], y[3:]
        return jnp.concatenate([k[0] / (1 + jnp.roll(protein, 1) ** 2) - rna, k[1] * (rna - protein)])

    return Model(f, random.uniform(0.5, 4, 6), random.uniform(0.8, 1.2, 2) * [20, 0.5], 50.0)


def oscillators(random: Generator, count: int = 12) -> Model:
    """Kuramoto's, with a strength for each pair."""

    def f(t: Array, y: Array, args: tuple[Array, Array]) -> Array:
        (speeds, links), sine, cosine = args, jnp.sin(y), jnp.cos(y)
        return speeds + cosine * (links @ sine) - sine * (links @ cosine)

    args = random.normal(size=count), random.uniform(0, 2, (count, count)) / count
    return Model(f, random.uniform(0, 6, count), args, 10.0)


def food_web(random: Generator, count: int = 20) -> Model:
    def f(t: Array, y: Array, effects: Array) -> Array:
        return y * (effects @ (y - 1))

    feeding = random.normal(size=(count, count)) / count**0.5
    return Model(f, random.uniform(0.5, 1.5, count), feeding - feeding.T - 0.05 * np.eye(count), 15.0)


def weather(random: Generator, count: int = 30) -> Model:
    """Lorenz's ring of 1996."""

    def f(t: Array, y: Array, forcing: Array) -> Array:
        return (jnp.roll(y, -1) - jnp.roll(y, 2)) * jnp.roll(y, 1) - y + forcing

    return Model(f, random.normal(2, 1, count), random.uniform(3, 5, ()), 4.0)


def chain_of_springs(random: Generator, count: int = 500) -> Model:
    """Fermi, Pasta, Ulam and Tsingou's."""

    def f(t: Array, y: Array, hardening: Array) -> Array:
        strain = jnp.diff(jnp.pad(y[0], 1))
        return jnp.stack([y[1], jnp.diff(strain + hardening * strain**3)])

    return Model(f, random.normal(0, 0.3, (2, count)), random.uniform(0.5, 1, ()), 20.0)


def reacting_layer(random: Generator, side: int = 80) -> Model:
    """The Brusselator on a torus, with so little diffusion that it is only mildly stiff."""

    def f(t: Array, y: Array, k: Array) -> Array:
        spread = sum(jnp.roll(y, shift, axis) for shift in (1, -1) for axis in (1, 2)) - 4 * y
        conversion = y[0] * (y[0] * y[1] - k[1])
        return k[0] * side**2 * spread + jnp.stack([1 - y[0] + conversion, -conversion])

    x, y = np.meshgrid(*[2 * np.pi * np.arange(side) / side] * 2)
    y0 = np.stack([1 + np.sin(x + random.uniform(0, 6)) / 2, 3 + np.cos(y) * np.sin(x)])
    return Model(f, y0, random.uniform(0.9, 1.1, 2) * [0.002, 3.2], 10.0)


def neural_network(random: Generator, activation: Callable[[Array], Array] = jnp.tanh) -> Model:
    def f(t: Array, y: Array, layers: list[tuple[Array, Array]]) -> Array:
        for weights, bias in layers[:-1]:
            y = activation(weights @ y + bias)
        return layers[-1][0] @ y + layers[-1][1]

    shapes = [(n, m) for m, n in pairwise((3, 48, 48, 3))]
    layers = [(random.normal(size=(n, m)) / m**0.5, random.normal(size=n) / 10) for n, m in shapes]
    return Model(f, random.normal(size=3), layers, 4.0)


def relu_network(random: Generator) -> Model:
    return neural_network(random, jax.nn.relu)
