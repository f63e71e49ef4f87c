"""A small stiff neural ODE, trained with a plain optax loop.

The fast equation and the forcing are known. A network learns the rest from simulated data.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from jax import Array

import jaxtaylor as jt

Weights = dict[str, Array]

STIFFNESS, WIDTH, EPOCHS = 1e4, 16, 300
Y0, TS = np.array([2.5, 0.0]), np.linspace(0, 4, 41)


def fast(y: Array) -> Array:
    return STIFFNESS * (y[1] - y[0] ** 3 / 3 - y[0])


def truth(t: Array, y: Array, args: None) -> Array:
    return jnp.array([fast(y), 2 * jnp.cos(2 * t) - jnp.sin(2 * y[0])])


def neural(t: Array, y: Array, w: Weights) -> Array:
    return jnp.array([fast(y), 2 * jnp.cos(2 * t) + w["out"] @ jnp.tanh(w["in"] @ y + w["bias"])])


def main() -> None:
    data = jt.solve(truth, Y0, TS).ys
    rng = np.random.default_rng(0)
    weights = {"in": rng.normal(size=(WIDTH, 2)), "bias": rng.normal(size=WIDTH), "out": np.zeros(WIDTH)}
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, EPOCHS))

    def loss(w: Weights) -> tuple[Array, Array]:
        ys = jt.solve(neural, Y0, TS, w, rtol=1e-4, atol=1e-6).ys
        return jnp.mean((ys - data) ** 2), ys

    @jax.jit
    def train(w: Weights, state: Any) -> tuple[Any, Any, Array, Array]:
        (value, ys), gradient = jax.value_and_grad(loss, has_aux=True)(w)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(w, updates), state, value, ys

    state, history = optimizer.init(weights), []
    for epoch in range(EPOCHS + 1):
        weights, state, value, ys = train(weights, state)
        history.append(float(value))
        if epoch % 50 == 0:
            print(f"epoch {epoch:3d}  loss {value:.3e}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for i, name in enumerate(["fast", "slow"]):
        left.plot(TS, data[:, i], f"C{i}o", markersize=3)
        left.plot(TS, ys[:, i], f"C{i}", label=name)
    left.set_xlabel("t")
    left.legend()
    right.semilogy(history)
    right.set(xlabel="epoch", ylabel="loss")
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/neural_ode.png")


if __name__ == "__main__":
    main()
