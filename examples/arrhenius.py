"""A → B → C at four temperatures: activation energies from simulated runs that measure different species."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxtaylor as jt

GAS_CONSTANT = 8.314e-3  # kJ / (mol K)
# Rates at a temperature within the range correlate far less with the energies than prefactors would.
REFERENCE = 330.0
TRUTH = {"k1": 0.05, "E1": 60.0, "k2": 0.02, "E2": 85.0}


def rates(p: Any) -> Any:
    coldness = (1 / p["T"] - 1 / REFERENCE) / GAS_CONSTANT
    return {"first": p["k1"] * jnp.exp(-p["E1"] * coldness), "second": p["k2"] * jnp.exp(-p["E2"] * coldness)}


def f(t: Any, y: Any, p: Any) -> Any:
    made, used = p["first"] * y["A"], p["second"] * y["B"]
    return {"A": -made, "B": made - used, "C": used}


def simulate(temperature: float, end: float, measured: str, rng: np.random.Generator) -> jt.Experiment:
    (first, second), ts = (
        map(float, rates(TRUTH | {"T": temperature}).values()),
        np.linspace(end / 10, end, 10),
    )
    a, b = np.exp(-first * ts), first / (second - first) * (np.exp(-first * ts) - np.exp(-second * ts))
    exact = {"A": a, "B": b, "C": 1 - a - b}
    data = {name: exact[name] + rng.normal(0, 0.015, len(ts)) for name in measured}
    y0 = {"A": 1.0, "B": 0.0, "C": 0.0}
    return jt.Experiment(y0, ts, data, constants={"T": temperature}, name=f"{temperature} K")


def main() -> None:
    rng = np.random.default_rng(0)
    runs = [
        simulate(*run, rng)
        for run in [(310, 240, "AB"), (325, 150, "ABC"), (340, 60, "ABC"), (355, 20, "BC")]
    ]
    rate, energy = jt.Parameter(0.01, 1e-4, 1, log=True), jt.Parameter(40.0, 10, 200)
    res = jt.Study(f, runs, {"k1": rate, "E1": energy, "k2": rate, "E2": energy}, derive=rates).fit(starts=20)
    print(f"{res}\nThe data was made with {TRUTH}.")

    Path("out").mkdir(exist_ok=True)
    jt.plot.fit(res, level=0.95)
    plt.savefig("out/arrhenius.png")
    jt.plot.profile(res, ["E1", "E2"])
    plt.savefig("out/arrhenius_profiles.png")
    res.report("out/arrhenius.html", title="A → B → C at four temperatures")


if __name__ == "__main__":
    main()
