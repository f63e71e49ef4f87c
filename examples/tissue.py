"""A grid in three dimensions: a drug spreads from an implant through tissue that binds it at once.

Factors of its Jacobian would fill in, so the solve iterates by itself. No option is needed.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtaylor as jt

SIDE = 24
Fields = dict[str, Array]


def laplacian(field: Array) -> Array:
    """On the unit cube, with closed walls."""
    x, i = jnp.pad(field, 1, "edge"), slice(1, -1)
    around = x[2:, i, i] + x[:-2, i, i] + x[i, 2:, i] + x[i, :-2, i] + x[i, i, 2:] + x[i, i, :-2]
    return SIDE**2 * (around - 6 * field)


def tissue(t: Array, y: Fields, rate: float) -> Fields:
    binding = rate * (y["free"] * (1 - y["bound"]) - 0.1 * y["bound"])
    return {"bound": binding, "free": 0.01 * laplacian(y["free"]) - binding}


def main() -> None:
    x = np.stack(np.meshgrid(*[(np.arange(SIDE) + 0.5) / SIDE] * 3))
    implant = 30 * np.exp(-60 * ((x - 0.4) ** 2).sum(0))
    sol = jt.solve(tissue, {"bound": 0 * implant, "free": implant}, [0, 1, 5, 20], 1e6, rtol=1e-3)
    sol.raise_if_failed()
    kept = (sol.y_end["bound"] + sol.y_end["free"]).sum() / implant.sum()
    print(f"{2 * SIDE**3} states, {sol.stats.steps} steps; {kept:.4f} of the dose is still there.")

    axes = plt.subplots(1, len(sol.ts) - 1, figsize=(9, 3), layout="constrained")[1]
    for ax, t, bound in zip(axes, sol.ts[1:], sol.ys["bound"][1:], strict=True):
        ax.imshow(bound[int(0.4 * SIDE)], vmin=0, vmax=1)
        ax.set(title=f"bound, t = {t:g} h", xticks=[], yticks=[])
    Path("out").mkdir(exist_ok=True)
    plt.savefig("out/tissue.png")


if __name__ == "__main__":
    main()
