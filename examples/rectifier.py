"""A DAE: a half-wave rectifier, where no capacitor holds the node between the resistor and the diode."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtaylor as jt

SOURCE_OHMS, LOAD_OHMS = 10.0, 1000.0


def source(t: Array) -> Array:
    return 5 * jnp.sin(2 * jnp.pi * 50 * t)


def currents(t: Array, volts: Array, args: None) -> Array:
    """The current into each node. The first must be zero; the second charges the capacitor."""
    anode, output = volts
    diode = 1e-12 * jnp.expm1((anode - output) / 0.026)
    return jnp.stack([(source(t) - anode) / SOURCE_OHMS - diode, diode - output / LOAD_OHMS])


def simulate(farads: float) -> jt.Solution:
    return jt.solve(currents, [0.0, 0.0], np.linspace(0, 0.08, 801), mass=jnp.array([0.0, farads]))


def ripple(farads: float) -> Array:
    return jnp.ptp(simulate(farads).ys[-200:, 1])


def main() -> None:
    sol = simulate(1e-4)
    volts, slope = jax.value_and_grad(ripple)(1e-4)
    print(
        f"{sol.stats.steps} steps. The ripple is {volts:.3f} V, and changes by {slope * 1e-3:.2f} mV per µF."
    )

    ax = plt.subplots()[1]
    ax.plot(sol.ts, source(sol.ts), ":", label="source")
    ax.plot(sol.ts, sol.ys, label=["anode", "output"])
    ax.set(xlabel="time (s)", ylabel="volts")
    ax.legend()
    Path("out").mkdir(exist_ok=True)
    plt.savefig("out/rectifier.png")


if __name__ == "__main__":
    main()
