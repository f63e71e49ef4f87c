"""POLLU, an air pollution model, built from its table of reactions."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.problems import _references as references
from jaxtaylor.problems._problem import Problem


class _Reaction(NamedTuple):
    rate_constant: float
    reactants: str
    products: str

    def net_yield(self, species: str) -> int:
        return self.products.split().count(species) - self.reactants.split().count(species)

    def rate(self, concentrations: dict[str, Array]) -> Any:
        factors: list[Any] = [concentrations[species] for species in self.reactants.split()]
        return math.prod(factors, start=self.rate_constant)


# fmt: off
_SPECIES = (
    "NO2", "NO", "O3P", "O3", "HO2", "OH", "HCHO", "CO", "ALD", "MEO2",
    "C2O3", "CO2", "PAN", "CH3O", "HNO3", "O1D", "SO2", "SO4", "NO3", "N2O5",
)
# fmt: on
_REACTIONS = (
    _Reaction(0.35, "NO2", "NO O3P"),
    _Reaction(26.6, "NO O3", "NO2"),
    _Reaction(12300, "HO2 NO", "NO2 OH"),
    _Reaction(0.00086, "HCHO", "HO2 HO2 CO"),
    _Reaction(0.00082, "HCHO", "CO"),
    _Reaction(15000, "HCHO OH", "HO2 CO"),
    _Reaction(0.00013, "ALD", "MEO2 HO2 CO"),
    _Reaction(24000, "ALD OH", "C2O3"),
    _Reaction(16500, "C2O3 NO", "NO2 MEO2 CO2"),
    _Reaction(9000, "C2O3 NO2", "PAN"),
    _Reaction(0.022, "PAN", "C2O3 NO2"),
    _Reaction(12000, "MEO2 NO", "CH3O NO2"),
    _Reaction(1.88, "CH3O", "HCHO HO2"),
    _Reaction(16300, "NO2 OH", "HNO3"),
    _Reaction(4.8e6, "O3P", "O3"),
    _Reaction(0.00035, "O3", "O1D"),
    _Reaction(0.0175, "O3", "O3P"),
    _Reaction(1e8, "O1D", "OH OH"),
    _Reaction(4.44e11, "O1D", "O3P"),
    _Reaction(1240, "SO2 OH", "SO4 HO2"),
    _Reaction(2.1, "NO3", "NO"),
    _Reaction(5.78, "NO3", "NO2 O3P"),
    _Reaction(0.0474, "NO2 O3", "NO3"),
    _Reaction(1780, "NO3 NO2", "N2O5"),
    _Reaction(3.12, "N2O5", "NO3 NO2"),
)
_STOICHIOMETRY = np.array([[reaction.net_yield(species) for reaction in _REACTIONS] for species in _SPECIES])
_INITIAL_CONCENTRATIONS = {"NO": 0.2, "O3": 0.04, "HCHO": 0.1, "CO": 0.3, "ALD": 0.01, "SO2": 0.007}


def _pollu_f(t: Any, y: Array, args: Any = None) -> Array:
    concentrations = dict(zip(_SPECIES, y, strict=True))
    rates = jnp.stack([reaction.rate(concentrations) for reaction in _REACTIONS])
    return jnp.matmul(_STOICHIOMETRY.astype(rates.dtype), rates)


def pollu() -> Problem:
    """Air pollution chemistry: 25 mass-action reactions among 20 species; stiff."""
    return Problem(
        name="pollu",
        f=_pollu_f,
        y0=np.array([_INITIAL_CONCENTRATIONS.get(species, 0.0) for species in _SPECIES]),
        t1=60.0,
        reference=np.array(references.POLLU),
        scale=1e-6,
        credit=f"Verwer (1994); figures from {references.TEST_SET}.",
    )
