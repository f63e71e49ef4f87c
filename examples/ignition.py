"""A branched-chain explosion: its course at the solver's own steps, and what its delay depends on."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxtaylor as jt

# The fuel starts a radical, a radical with fuel makes two, and a radical ends as product and heat.
STEPS = ("initiation", "branching", "termination")
PREFACTORS = np.array([1e7, 2e8, 2e4])  # 1/s
ACTIVATION = np.array([24_000.0, 8_500.0, 0.0])  # K
HEATING = 1_500.0  # K, if all the fuel burns


def f(t: Any, y: Any, log_factors: Any) -> Any:
    k = PREFACTORS * jnp.exp(log_factors - ACTIVATION / y["T"])
    burnt, ended = y["fuel"] * (k[0] + k[1] * y["radical"]), k[2] * y["radical"]
    return {"T": HEATING * ended, "fuel": -burnt, "radical": burnt - ended}


def mixture(temperature: Any) -> Any:
    return {"T": temperature, "fuel": 1.0, "radical": 0.0}


def log_delay(log_factors: Any, temperature: Any) -> Any:
    ignites = jt.Event(lambda t, y, _: y["T"] - temperature - 400)
    return jnp.log(jt.solve(f, mixture(temperature), [0.0, 1e3], log_factors, events=ignites).t_end)


temperatures = np.array([900.0, 950.0, 1000.0, 1200.0])
log_delays, sensitivities = jax.vmap(jax.value_and_grad(log_delay), (None, 0))(np.zeros(3), temperatures)
print("     T    delay / s   d ln(delay) / d ln(k) for", ", ".join(STEPS))
for temperature, delay, row in zip(temperatures, np.exp(log_delays), sensitivities, strict=True):
    print(f"{temperature:6.0f}  {delay:11.3e}  ", *(f"{x:8.3f}" for x in row))

# Even output times would miss the explosion. The steps crowd around it.
sol = jt.solve(f, mixture(950.0), [0.0, 2 * float(np.exp(log_delays[1]))], np.zeros(3), dense=True)
course = sol.evaluate(sol.steps)
figure, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(1e3 * sol.steps, course["T"], ".-")
bottom.semilogy(1e3 * sol.steps, course["radical"], ".-")
top.set(ylabel="temperature / K")
bottom.set(xlabel="time / ms", ylabel="radicals")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/ignition.png")
