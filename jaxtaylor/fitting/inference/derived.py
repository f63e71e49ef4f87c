"""Functions of the parameters, such as a half-life, with their intervals."""

from collections.abc import Mapping
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.fitting.inference.estimate import Estimate
from jaxtaylor.fitting.inference.intervals import Delta
from jaxtaylor.fitting.inference.profiles import FAR, Quantity, Station
from jaxtaylor.fitting.names import suggesting
from jaxtaylor.fitting.objective import Objective
from jaxtaylor.fitting.optimise.loss import Point
from jaxtaylor.fitting.tracing import Function, PyTree, TreeFunction, explaining_traces, guarded, trace_tree

# In a profile a quantity is pulled towards its target as by a measurement, whose deviation is this share of
# the distance. Wherever it then comes to rest is a point of the profile.
SLACK = 0.2


@jit_by_model
def _linearised(function: TreeFunction, captured: PyTree, numbers: Array) -> tuple[Array, Array]:
    return function(captured, numbers), jax.jacrev(partial(function, captured))(numbers)


class Derived:
    """The numbers in the dict `function(params)`."""

    def __init__(self, estimate: Estimate, function: Function, level: float) -> None:
        self._estimate, self._level, self.names, space = estimate, level, list[str](), estimate.space

        def flat(numbers: Array) -> Array:
            named = function(space.like_params(list(map(jnp.asarray, space.values(numbers)))))
            if not isinstance(named, Mapping) or not named:
                raise TypeError(
                    'fn(params) must return a dict, such as {"half-life": jnp.log(2) / params["k"]}.'
                )
            self.names = [
                f"{key}{list(i)}" if i else key for key, x in named.items() for i in np.ndindex(jnp.shape(x))
            ]
            return jnp.concatenate([jnp.ravel(jnp.asarray(x, space.dtype)) for x in named.values()])

        with explaining_traces("fn"), suggesting(space.parameters, "a parameter"):
            self._traced = trace_tree(partial(guarded, flat), estimate.numbers)
        self.values, self._gradients = self.at(estimate.x)
        self._delta = Delta(estimate, level)
        self.errors = self._delta.errors(self._gradients)

    def at(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their (values, numbers) gradients in x."""
        space = self._estimate.space
        values, gradients = _linearised(*self._traced, space.numbers(x).astype(space.dtype))
        return np.array(values, float), np.where(space.free, np.asarray(gradients) * space.slopes(x), 0)

    def wald(self) -> np.ndarray:
        """(2, values). A product of powers of parameters with `log` has its interval in the logarithm too."""
        space, reach = self._estimate.space, self._delta.reach(self._gradients)
        values, gradients = self.at(self._estimate.x + space.log * np.cos(np.arange(space.size)))
        with np.errstate(all="ignore"):
            powers = self._gradients / self.values[:, None]
            is_same = np.isclose(powers, gradients / values[:, None], 0, np.sqrt(space.epsilon))
            is_product = (is_same & (space.log | (powers == 0))).all(1)
            return np.where(is_product, self.values * np.exp(reach / self.values), self.values + reach)

    def quantities(self) -> list[Quantity]:
        calibration, places = self._estimate.calibration, np.arange(self._estimate.space.size)
        roots = self._delta.mean(calibration.roots(self._level), self._gradients, places) * (self.errors != 0)
        return [_Pulled(self, i, roots[:, i], calibration.unit) for i in range(len(self.names))]


class _Pulled:
    """One derived number, as a quantity to profile."""

    bounds = -np.inf, np.inf

    def __init__(self, derived: Derived, i: int, roots: np.ndarray, unit: float) -> None:
        self._derived, self._i, self._unit, self.roots = derived, i, unit, roots
        self.name, self.target, error = derived.names[i], derived.values[i], derived.errors[i]
        self.first_step = (
            min(error / 2, abs(self.target) or np.inf) if error < np.inf else abs(self.target) / 10 or 0.1
        )
        self.far = FAR * max(abs(self.target), self.first_step)

    def _pull(self, x: np.ndarray, target: float) -> tuple[float, float, np.ndarray]:
        """The value, and the residual of the measurement with its gradient."""
        values, gradients = self._derived.at(x)
        weight = np.sqrt(self._unit) / (SLACK * max(abs(target - self.target), self.first_step))
        return values[self._i], weight * (values[self._i] - target), weight * gradients[self._i]

    def held(self, objective: Objective, target: float) -> Objective:
        def penalty(point: Point) -> Point:
            _, residual, row = self._pull(point.x, target)
            hessian = point.hessian and point.hessian.plus_square(row)
            return point._replace(
                loss=point.loss + residual**2 / 2, gradient=point.gradient + residual * row, hessian=hessian
            )

        return objective.changed(penalty=penalty)

    def station(self, point: Point, target: float) -> Station:
        value, residual, _ = self._pull(point.x, target)
        return Station(
            target, float(value), np.inf if point.failed else point.loss - residual**2 / 2, point.x
        )

    def beyond(self, last: Station) -> float:
        """One that has not followed its target is held back by bounds, or by its own range."""
        has_followed = abs(last.value - self.target) > abs(last.target - self.target) / 2
        return np.sign(last.target - self.target) * np.inf if has_followed else last.value
