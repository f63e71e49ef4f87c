"""The method of lines: Turing spots on a square, with a sparse Jacobian that is detected from f."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtaylor as jt

SIDE = 28
Fields = dict[str, Array]


def laplacian(field: Array) -> Array:
    """On the unit square, with insulated walls."""
    x = jnp.pad(field, 1, "edge")
    return SIDE**2 * (x[2:, 1:-1] + x[:-2, 1:-1] + x[1:-1, 2:] + x[1:-1, :-2] - 4 * field)


def schnakenberg(t: Array, y: Fields, rate: float) -> Fields:
    u, v = y["u"], y["v"]
    return {
        "u": laplacian(u) + rate * (0.1 - u + u * u * v),
        "v": 20 * laplacian(v) + rate * (0.9 - u * u * v),
    }


def main() -> None:
    noise = np.random.default_rng(0).normal(0, 0.01, (SIDE, SIDE))
    y0 = {"u": 1 + noise, "v": np.full((SIDE, SIDE), 0.9)}
    sol = jt.solve(
        schnakenberg, y0, [0, 0.015, 0.03, 0.2], 800.0, jacobian=jt.Sparse(), rtol=1e-4, progress=True
    )
    sol.raise_if_failed()
    print(f"{2 * SIDE**2} states, {sol.stats.steps} steps.")

    axes = plt.subplots(1, len(sol.ts), figsize=(11, 3), layout="constrained")[1]
    for ax, t, u in zip(axes, sol.ts, sol.ys["u"], strict=True):
        ax.imshow(u, vmin=0, vmax=sol.ys["u"].max())
        ax.set(title=f"t = {t:g}", xticks=[], yticks=[])
    Path("out").mkdir(exist_ok=True)
    plt.savefig("out/reaction_diffusion.png")


if __name__ == "__main__":
    main()
