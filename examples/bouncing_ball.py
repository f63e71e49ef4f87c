"""A ball that bounces until nearly at rest, and how its last impact moves with the restitution."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtaylor as jt

GRAVITY = 9.81
State = dict[str, Array]


def fall(t: Array, y: State, restitution: Array) -> State:
    return {"height": y["velocity"], "velocity": -GRAVITY}


def rebound(t: Array, y: State, restitution: Array) -> State:
    return y | {"velocity": -restitution * y["velocity"]}


def spare_energy(t: Array, y: State, restitution: Array) -> Array:
    """Falls through zero at the top of the first bounce that is lower than 10 cm."""
    return jax.numpy.maximum(y["velocity"], y["height"] + y["velocity"] ** 2 / (2 * GRAVITY) - 0.1)


def drop(restitution: float) -> jt.Solution:
    events = [jt.Event(lambda t, y, _: y["height"], -1, rebound), jt.Event(spare_energy, -1)]
    return jt.solve(
        fall, {"height": 10.0, "velocity": 0.0}, np.linspace(0, 13, 1300), restitution, events=events
    )


def main() -> None:
    sol = drop(0.8)
    impacts = sol.event_times[sol.event_indices == 0]
    slope = jax.grad(lambda restitution: drop(restitution).event_times[len(impacts) - 1])(0.8)
    print(f"{sol.message} There were {len(impacts)} impacts, the first at {impacts[0]:.6f} s.")
    print(f"The last, at {impacts[-1]:.4f} s, comes {slope / 100:.4f} s later for 0.01 more restitution.")

    ax = plt.subplots()[1]
    ax.plot(sol.ts, sol.ys["height"], "-", impacts, 0 * impacts, "k^")
    ax.set(xlabel="time (s)", ylabel="height (m)")
    Path("out").mkdir(exist_ok=True)
    plt.savefig("out/bouncing_ball.png")


if __name__ == "__main__":
    main()
