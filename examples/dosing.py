"""Repeated oral doses as `stops`, and a fit of the lag before each is absorbed, from simulated data."""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import jaxtaylor as jt

Values = dict[str, Array]

DOSE_TIMES = np.array([0.0, 12.0, 24.0, 36.0])  # hours
DOSES = jax.numpy.array([200.0, 100.0, 100.0, 100.0])  # mg


def body(t: Array, y: Values, p: Values) -> Values:
    return {"gut": -p["ka"] * y["gut"], "blood": p["ka"] * y["gut"] - p["ke"] * y["blood"]}


def swallow(i: Array, t: Array, y: Values, p: Values) -> Values:
    return y | {"gut": y["gut"] + DOSES[i]}


def main() -> None:
    truth, y0 = {"ka": 1.2, "ke": 0.15, "volume": 30.0, "lag": 0.7}, {"gut": 0.0, "blood": 0.0}
    ts = (DOSE_TIMES[:, None] + [0.5, 1, 1.5, 2, 3, 5, 8, 11.5]).ravel()
    exact = jt.solve(body, y0, ts, truth, t0=0.0, stops=DOSE_TIMES + truth["lag"], at_stop=swallow)
    data = exact.ys["blood"] / truth["volume"] + np.random.default_rng(0).normal(0, 0.1, len(ts))

    res = jt.fit(
        body,
        y0,
        ts,
        data,
        {"ka": 0.6, "ke": 0.1, "volume": 20.0, "lag": 0.0},
        observe=lambda t, y, p: y["blood"] / p["volume"],
        bounds=(0, np.inf),
        t0=0.0,
        stops=lambda p: DOSE_TIMES + p["lag"],
        at_stop=swallow,
    )
    print(f"{res}\nThe data was made with {truth}.")

    top, bottom = jt.plot.fit(res, labels=["concentration (mg/L)"])
    top.plot(DOSE_TIMES, np.zeros(len(DOSE_TIMES)), "k^", label="doses")
    top.legend()
    bottom.set_xlabel("hours")
    Path("out").mkdir(exist_ok=True)
    plt.savefig("out/dosing.png")


if __name__ == "__main__":
    main()
