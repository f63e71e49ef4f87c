"""The named parameters of a study as a vector, and the draws of its starts."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.precision import default_float
from jaxtaylor.fitting.measurements import as_floats, as_mapping
from jaxtaylor.fitting.names import listed, unknown
from jaxtaylor.fitting.parameters import Parameter, check_start
from jaxtaylor.fitting.space import Box, Leaf

# Where there is no bound, starts are drawn within this factor of the first.
DRAW_FACTOR = 10.0


def read_parameters(params: Any) -> dict[str, Parameter]:
    named = as_mapping(params, "params")
    if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
        raise TypeError("params must be a dict or a Series, of numbers or jt.Parameter by name.")
    for name, value in named.items():
        if isinstance(value, tuple):
            raise TypeError(
                f"params[{name!r}] is a tuple. Write jt.Parameter(start, lower, upper), or a list."
            )
    return {name: x if isinstance(x, Parameter) else Parameter(x) for name, x in named.items()}


class NamedSpace(Box):
    """The free numbers of a study, in the order in which its parameters were given."""

    def __init__(
        self, parameters: dict[str, Parameter], experiments: Sequence[Any], labels: Sequence[str]
    ) -> None:
        self.parameters, self._experiments, self._labels = parameters, list(experiments), labels
        self.dtype = default_float()
        self.epsilon = float(np.finfo(self.dtype).eps)
        self.starts = {name: self._read_start(name) for name in parameters}
        self.spans: dict[str, np.ndarray] = {}  # where the numbers of each free parameter lie, in its shape
        self.leaves, self.names, parts = [], [], [np.zeros((4, 0))]
        for name, parameter in parameters.items():
            start, names = self.starts[name], self.names_of(name)
            lower = self._like(name, parameter.lower, -np.inf, "The lower bound")
            upper = self._like(name, parameter.upper, np.inf, "The upper bound")
            # The bounds of a fixed parameter play no part.
            sides = (start.ravel(),) * 2 if parameter.fixed else (lower, upper)
            check_start(names, start.ravel(), *sides, self.epsilon)
            is_free = not parameter.fixed and bool((lower < upper).any())
            own = bool(parameter.per_experiment)
            self.leaves.append(Leaf(start.shape[own:], self.dtype, own, is_free))
            if is_free:
                if parameter.log and not (start > 0).all():
                    raise ValueError(
                        f"{name} has log=True, so it must start above zero, not at {start.min():g}."
                    )
                self.spans[name] = len(self.names) + np.arange(start.size).reshape(start.shape)
                self.names += names
                lower = np.maximum(lower, 0) if parameter.log else lower
                parts.append(np.stack([start.ravel(), lower, upper, np.full(start.size, parameter.log)]))
        *self._written, log = np.hstack(parts)
        self.size, self.log = len(self.names), log.astype(bool)
        self._written[0] = np.clip(*self._written)
        self._landmarks = [self.searched(numbers) for numbers in self._written]
        self.start, self.lower, self.upper = self._landmarks
        self.free = self.lower < self.upper
        self.fixed_values = [
            None if k in self.spans else v.astype(self.dtype) for k, v in self.starts.items()
        ]

        count = len(labels)
        shared = [
            np.tile(s.ravel(), (count, 1)) for k, s in self.spans.items() if not parameters[k].per_experiment
        ]
        owned = [s.reshape(count, -1) for k, s in self.spans.items() if parameters[k].per_experiment]
        self.shared = sum(block.shape[1] for block in shared)
        self.local = np.hstack([np.zeros((count, 0), int), *shared, *owned])

    def _in_order(self, name: str, value: Any) -> Any:
        """A value for each experiment by name, as a list."""
        if not self.parameters[name].per_experiment or not hasattr(value, "keys"):
            return value
        named = as_mapping(value, name)
        for key in named:
            if key not in self._experiments:
                raise unknown(key, self._experiments, f"an experiment, for which {name} could have a value")
        if missing := [key for key in self._experiments if key not in named]:
            raise ValueError(f"{name} has no value for the experiments {listed(missing)}.")
        return [named[key] for key in self._experiments]

    def _read_start(self, name: str) -> np.ndarray:
        given, count = self._in_order(name, self.parameters[name].start), len(self._labels)
        if not all(map(is_concrete, jax.tree.leaves(given))):
            raise TypeError("A Study is built on the host, not under jit or grad. Differentiate study.nll.")
        start = as_floats(given, f"The start of {name}")
        if not self.parameters[name].per_experiment:
            return start
        if start.ndim and len(start) != count:
            raise ValueError(
                f"{name} is per experiment, so it needs one start or {count}; it has {len(start)}. "
                "For an array in each experiment, give one row for each."
            )
        return start if start.ndim else np.full(count, start)

    def _like(self, name: str, value: Any, default: float, what: str) -> np.ndarray:
        array = as_floats(default if value is None else self._in_order(name, value), f"{what} of {name}")
        try:
            return np.broadcast_to(array, self.starts[name].shape).ravel()
        except ValueError:
            shape = self.starts[name].shape
            raise ValueError(f"{what} of {name} has shape {array.shape}, but {name} has {shape}.") from None

    def names_of(self, name: str) -> list[str]:
        """One name for each number of a parameter."""
        own, names = self.parameters[name].per_experiment, []
        for index in np.ndindex(self.starts[name].shape):
            parts = [self._labels[i] if own and axis == 0 else str(i) for axis, i in enumerate(index)]
            names.append(f"{name}[{', '.join(parts)}]" if parts else name)
        return names

    def read(self, params: Any, optional: Sequence[str] = ()) -> list[Any]:
        """Every leaf, from values by name. They may be traced, and fixed parameters may be left out."""
        named = as_mapping(params, "params")
        if not isinstance(named, Mapping):
            raise TypeError("params must be a dict or a Series of values by name, like study.start.")
        for name in named:
            if name not in self.parameters:
                raise unknown(name, self.parameters, "a parameter of this study")
        if missing := [name for name in self.spans if name not in named and name not in optional]:
            raise ValueError(
                f"params has no value for {listed(missing)}. To change only some, pass study.start | changes."
            )
        values = []
        for name, start in self.starts.items():
            value = self._in_order(name, named.get(name, start))
            if isinstance(value, jax.Array) or not all(map(is_concrete, jax.tree.leaves(value))):
                value = jnp.asarray(value, self.dtype)
            else:
                value = as_floats(value, f"params[{name!r}]").astype(self.dtype)
            if value.shape != start.shape:
                if value.ndim or not self.parameters[name].per_experiment:
                    raise ValueError(f"params[{name!r}] must have shape {start.shape}, not {value.shape}.")
                value = value * np.ones(start.shape, self.dtype)
            values.append(value)
        return values

    def flatten(self, params: Any) -> np.ndarray:
        return np.concatenate([[], *(np.asarray(params[name], float).ravel() for name in self.spans)])

    def values(self, numbers: Any) -> list[Any]:
        free = self.as_tree(numbers)
        return [free.get(name, fixed) for name, fixed in zip(self.parameters, self.fixed_values, strict=True)]

    def unflatten(self, numbers: Any, others: bool = True) -> Any:
        pairs = zip(self.parameters, self.values(numbers), strict=True)
        return {k: jax.device_put(v if others or k in self.spans else np.zeros_like(v)) for k, v in pairs}

    def on_host(self, numbers: np.ndarray) -> Any:
        return {name: x[()] for name, x in zip(self.parameters, self.values(numbers), strict=True)}

    def fixed_numbers(self) -> dict[str, float]:
        fixed = [name for name in self.parameters if name not in self.spans]
        return {
            k: float(x)
            for name in fixed
            for k, x in zip(self.names_of(name), self.starts[name].flat, strict=True)
        }

    def as_tree(self, x: Any) -> Any:
        return {
            name: x[span.flat[0] : span.flat[0] + prod(span.shape)].reshape(span.shape).astype(self.dtype)
            for name, span in self.spans.items()
        }

    def tree_leaves(self, tree: Any) -> list[Any]:
        return [tree[name] for name in self.spans]

    def numbers(self, x: Any) -> Any:
        if not is_concrete(x):
            return jnp.where(self.log, jnp.exp(jnp.where(self.log, x, 0)), x)
        with np.errstate(over="ignore"):
            numbers = np.where(self.log, np.exp(np.where(self.log, x, 0)), x)
        # exp(log(bound)) may miss the bound by a rounding error.
        for landmark, written in zip(self._landmarks, self._written, strict=True):
            numbers = np.where(x == landmark, written, numbers)
        return numbers

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """A start within the bounds."""
        reach = np.log(DRAW_FACTOR)
        by_factor = ~self.log & (self.start != 0) & ~(np.isfinite(self.lower) & np.isfinite(self.upper))
        width = np.where(self.log, reach, 1.0)
        low = np.where(np.isfinite(self.lower), self.lower, self.start - width)
        high = np.where(np.isfinite(self.upper), self.upper, self.start + width)
        shares = random.random(self.size)
        x = low + shares * (high - low)
        # A plain number keeps its sign, since most models fail with a negative rate or volume.
        ends = abs(self.clip(self.start * np.array([[1 / DRAW_FACTOR], [DRAW_FACTOR]])))
        x = np.where(by_factor, np.sign(self.start) * ends[0] ** (1 - shares) * ends[1] ** shares, x)
        for name, span in self.spans.items():
            if self.parameters[name].draw is not None:
                x[span.ravel()] = self._draw_own(name, random, shares[span.ravel()])
        return self.clip(x)

    def _draw_own(self, name: str, random: np.random.Generator, shares: np.ndarray) -> np.ndarray:
        parameter, span = self.parameters[name], self.spans[name]

        def searched(value: Any) -> np.ndarray:
            numbers = self._like(name, value, np.nan, "The draw")
            numbers = np.clip(numbers, *(side[span.ravel()] for side in self._written[1:]))
            if not (np.isfinite(numbers) & ((numbers > 0) | (not parameter.log))).all():
                raise ValueError(f"The draw of {name} must be finite, and above zero with log=True: {value}.")
            return np.log(numbers) if parameter.log else numbers

        if not callable(parameter.draw):
            low, high = map(searched, parameter.draw)
            return low + shares * (high - low)
        if parameter.per_experiment:
            return searched([np.broadcast_to(parameter.draw(random), span.shape[1:]) for _ in span])
        return searched(parameter.draw(random))
