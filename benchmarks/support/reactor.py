"""A closed reactor at one atmosphere with no loss of heat, in JAX and in Cantera, from one of its mechanisms.

The state is the temperature, and then the kilomoles of each species in a kilogram.
"""

from typing import Any

import cantera
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxtaylor as jt

PRESSURE, GAS_CONSTANT = cantera.one_atm, cantera.gas_constant

# The mixture has ignited once it is so many kelvins hotter.
RISE = 400.0


def _arrhenius_table(rates: list[Any]) -> np.ndarray:
    """Rows of A, b and E / R."""
    return np.array(
        [
            [x.pre_exponential_factor, x.temperature_exponent, x.activation_energy / GAS_CONSTANT]
            for x in rates
        ]
    ).T


def _molecules(counts: np.ndarray) -> np.ndarray:
    """For each reaction the species of its molecules, filled up with one beyond the last."""
    table = np.full((int(counts.sum(0).max()), counts.shape[1]), len(counts))
    for reaction, column in enumerate(counts.T.astype(int)):
        table[: column.sum(), reaction] = np.repeat(np.arange(len(counts)), column)
    return table


class Reactor:
    def __init__(self, mechanism: str, fuel: str) -> None:
        self.gas, self.fuel = cantera.Solution(mechanism, transport_model=None), fuel
        gas, reactions = self.gas, self.gas.reactions()
        used, made = np.array(gas.reactant_stoich_coeffs), np.array(gas.product_stoich_coeffs)
        self.change, self.sides = made - used, (_molecules(used), _molecules(made))
        self.is_reversible = np.array([x.reversible for x in reactions])
        self.nasa = np.array([x.thermo.coeffs for x in gas.species()]).T
        self.falling = np.flatnonzero([x.reaction_type.startswith("falloff") for x in reactions])
        self.colliding = np.flatnonzero([x.third_body is not None for x in reactions])
        bodies = [reactions[i].third_body for i in self.colliding]
        self.efficiencies = np.array([[x.efficiency(name) for name in gas.species_names] for x in bodies])
        self.high = _arrhenius_table([getattr(x.rate, "high_rate", x.rate) for x in reactions])
        self.low = _arrhenius_table([reactions[i].rate.low_rate for i in self.falling])
        # Lindemann's form is Troe's with a centre of 1.
        troe = [[*reactions[i].rate.falloff_coeffs] or [1, 1, np.inf] for i in self.falling]
        self.troe = np.array([[*x, np.inf][:4] for x in troe]).T

    def mixture(self, temperature: float) -> np.ndarray:
        """Of the fuel with just enough air."""
        self.gas.TP = temperature, PRESSURE
        self.gas.set_equivalence_ratio(1.0, self.fuel, {"O2": 0.21, "N2": 0.79})
        return np.append(temperature, self.gas.Y / self.gas.molecular_weights)

    def f(self, t: Array, y: Array, args: None) -> Array:
        kelvins, moles = y[0], y[1:]
        density, logarithm = PRESSURE / (GAS_CONSTANT * kelvins * moles.sum()), jnp.log(kelvins)
        concentrations = density * moles
        a = jnp.where(kelvins > self.nasa[0], self.nasa[1:8], self.nasa[8:])
        terms = [a[k] * kelvins**k for k in range(5)]
        enthalpy = sum(x / (k + 1) for k, x in enumerate(terms)) + a[5] / kelvins
        entropy = sum(x / k for k, x in enumerate(terms) if k) + a[0] * logarithm + a[6]

        high, low = (x[0] * jnp.exp(x[1] * logarithm - x[2] / kelvins) for x in (self.high, self.low))
        partners = jnp.ones_like(high).at[self.colliding].set(self.efficiencies @ concentrations)
        reduced = low * partners[self.falling] / high[self.falling]
        share, first, second, third = self.troe
        centre = (1 - share) * jnp.exp(-kelvins / first) + share * jnp.exp(-kelvins / second)
        centre = jnp.log10(centre + np.isfinite(third) * jnp.exp(-np.nan_to_num(third, posinf=0) / kelvins))
        shifted = jnp.log10(reduced) - 0.67 * centre - 0.4
        broadening = 10 ** (centre / (1 + jnp.square(shifted / (0.75 - 1.27 * centre - 0.14 * shifted))))
        constants = high * partners.at[self.falling].set(broadening * reduced / (1 + reduced))

        forward, backward = (jnp.append(concentrations, 1)[side].prod(0) for side in self.sides)
        potential = enthalpy - entropy + logarithm + np.log(GAS_CONSTANT / PRESSURE)
        rates = constants * (forward - self.is_reversible * backward * jnp.exp(potential @ self.change))
        made = self.change @ rates / density
        return jnp.append(-kelvins * (enthalpy @ made) / (sum(terms) @ moles), made)

    def delay(self, y0: Array, rtol: Array) -> Array:
        ignites = jt.Event(lambda t, y, _: y[0] - y0[0] - RISE)
        return jt.solve(self.f, y0, [0.0, 10.0], events=ignites, rtol=rtol).t_end

    def delay_by_cantera(self, temperature: float, rtol: float) -> float:
        """With its default atol. The time is interpolated in the temperature, through the last four steps."""
        self.mixture(temperature)
        vessel = cantera.IdealGasConstPressureReactor(self.gas, clone=False)
        network, course = cantera.ReactorNet([vessel]), [(0.0, -RISE)] * 2
        network.rtol = rtol
        try:
            while course[-2][1] < 0 and course[-1][0] < 10:
                course.append((network.step(), vessel.T - temperature - RISE))
        except cantera.CanteraError:
            return np.nan
        times, excess = np.transpose(course[-4:])
        return float(np.polyfit(excess, times, 3)[-1])
