"""A sweep over 10,000 pairs of rates in Robertson's reaction: when is half of A used up?"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtaylor as jt

ROBERTSON = jt.problems.rober()


def half_life(rates: dict[str, Array]) -> Array:
    constants = jnp.array([rates["decay"], 3e7, rates["recovery"]])
    half = jt.Event(lambda t, y, _: y[0] - 0.5)
    sol = jt.solve(ROBERTSON.f, ROBERTSON.y0, ROBERTSON.ts, constants, atol=1e-12, events=half)
    return jnp.where(sol.status == jt.Status.EVENT, sol.t_end, jnp.nan)


def main() -> None:
    decay, recovery = np.meshgrid(np.geomspace(1e-3, 1, 100), np.geomspace(1e2, 1e6, 100))
    times = jt.ensemble(half_life, {"decay": decay.ravel(), "recovery": recovery.ravel()}, progress=True)
    print(f"Half-lives run from {times.min():.3g} to {times.max():.3g}.")

    figure, ax = plt.subplots(layout="constrained")
    figure.colorbar(ax.pcolormesh(decay, recovery, times.reshape(decay.shape), norm="log"), label="half-life")
    ax.set(xscale="log", yscale="log", xlabel="rate of A → B", ylabel="rate of B + C → A + C")
    Path("out").mkdir(exist_ok=True)
    plt.savefig("out/parameter_sweep.png")


if __name__ == "__main__":
    main()
