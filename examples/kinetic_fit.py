"""Recover the three rates of Robertson's stiff kinetics, nine decades apart, from noisy simulated data."""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtaylor as jt


def robertson(t: Array, y: Array, k: dict[str, Array]) -> Array:
    slow, fast, back = k["k1"] * y[0], k["k2"] * y[1] ** 2, k["k3"] * y[1] * y[2]
    return jnp.array([back - slow, slow - fast - back, fast])


def observe(t: Array | None, y: Array, k: object) -> Array:
    """The intermediate is scarce, so its instrument has a gain."""
    return y * jnp.array([1, 1e4, 1])


def main() -> None:
    truth, y0, ts = {"k1": 0.04, "k2": 3e7, "k3": 1e4}, [1.0, 0.0, 0.0], np.logspace(-4, 5, 40)
    rng, sigma = np.random.default_rng(0), 0.01
    data = np.array(observe(None, jt.solve(robertson, y0, ts, truth, t0=0.0).ys, truth))
    data += rng.normal(0, sigma, data.shape)
    data[rng.random(data.shape) < 0.1] = np.nan

    start = {"k1": 1.0, "k2": 1e6, "k3": 1e3}
    res = jt.fit(robertson, y0, ts, data, start, observe=observe, sigma=sigma, bounds=(0, np.inf), t0=0.0)
    print(f"{res}\nThe data was made with {truth}.")

    top, _ = jt.plot.fit(res, labels=["A", "B × 10⁴", "C"])
    top.set(xscale="log", xlim=(ts[0] / 2, ts[-1] * 2))
    Path("out").mkdir(exist_ok=True)
    plt.savefig("out/kinetic_fit.png")


if __name__ == "__main__":
    main()
