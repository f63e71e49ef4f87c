"""Named parameters as one vector, and the draws of its starts."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.precision import SINGLE, default_float
from jaxtaylor.fitting.data.cells import Numbers, as_floats, as_mapping
from jaxtaylor.fitting.names import listed, unknown
from jaxtaylor.fitting.parameters.box import Box
from jaxtaylor.fitting.parameters.parameter import Parameter
from jaxtaylor.fitting.parameters.trees import Tree
from jaxtaylor.fitting.tracing import PyTree

# Where there is no bound, starts are drawn within this factor of the first.
DRAW_FACTOR = 10.0


class Leaf(NamedTuple):
    """One parameter, as one experiment sees it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    own: bool  # each experiment has its own value
    free: bool


def seen_by(leaves: Sequence[Leaf], values: Iterable[PyTree], experiment: PyTree) -> list[PyTree]:
    """The values of the leaves for one experiment, or for an array of them."""
    return [x[experiment] if leaf.own else x for x, leaf in zip(values, leaves, strict=True)]


class Space(Box):
    """The free numbers, in the order in which the parameters were given.

    `numbers` are on the user's scale, and `x` is on the search's.

    Attributes:
        tree: For `fit`, the pytree that the user sees in place of a dict.
        spans: Where the numbers of each free parameter lie, in its shape.
        bounds: The lower and the upper ones of each parameter.
        local: (experiments, local) the numbers that each experiment sees: first the shared, then its own.
        shared: How many of those are shared.
    """

    def __init__(
        self,
        parameters: dict[str, Parameter],
        experiments: Sequence[Hashable],
        labels: Sequence[str],
        tree: Tree | None,
    ) -> None:
        self.parameters, self.tree, self._experiments, self.labels = parameters, tree, experiments, labels
        self.dtype = default_float()
        self.epsilon = float(np.finfo(self.dtype).eps)
        self.starts = {name: self._read_start(name) for name in parameters}
        self.spans, self.bounds = dict[str, np.ndarray](), dict[str, np.ndarray]()
        self.leaves, self.names, parts = list[Leaf](), list[str](), [np.zeros((4, 0))]
        for name, parameter in parameters.items():
            start, own = self.starts[name], bool(parameter.per_experiment)
            lower = self._like(name, parameter.lower, -np.inf, "The lower bound")
            upper = self._like(name, parameter.upper, np.inf, "The upper bound")
            if parameter.fixed:
                lower = upper = start.ravel()
            self.bounds[name] = np.reshape([lower, upper], (2, *start.shape))
            # `fit` names every number, and marks those between equal bounds as fixed.
            is_free = start.size > 0 and (tree is not None or bool((lower < upper).any()))
            self._check(name, start.ravel(), lower, upper, parameter.log and is_free)
            self.leaves.append(Leaf(start.shape[own:], self.dtype, own, is_free))
            if is_free:
                self.spans[name] = len(self.names) + np.arange(start.size).reshape(start.shape)
                self.names += self.names_of(name)
                lower = np.maximum(lower, 0) if parameter.log else lower
                logs = np.full(start.size, parameter.log)
                parts.append(np.stack([np.clip(start.ravel(), lower, upper), lower, upper, logs]))
        *self._written, log = np.hstack(parts)
        self.size, self.log = len(self.names), log.astype(bool)
        self.start, self.lower, self.upper = self._landmarks = list(map(self.searched, self._written))
        self.free = self.lower < self.upper

        count, owned = len(labels), {k: s for k, s in self.spans.items() if parameters[k].per_experiment}
        shared = [np.tile(s.ravel(), (count, 1)) for k, s in self.spans.items() if k not in owned]
        self.shared = sum(block.shape[1] for block in shared)
        self.local = np.hstack(
            [np.zeros((count, 0), int), *shared, *(s.reshape(count, -1) for s in owned.values())]
        )

    def _check(self, name: str, start: np.ndarray, lower: np.ndarray, upper: np.ndarray, log: bool) -> None:
        # A float32 start on a bound may have been rounded past it.
        slack = np.where(np.isfinite(start), np.finfo(SINGLE).eps * abs(start), 0)
        for is_wrong, message in [
            (~np.isfinite(start), "params must be finite, but {} starts at {}."),
            (~(lower <= upper), "bounds must have lower ≤ upper, but for {0} they are [{2}, {3}]."),
            (
                (start < lower - slack) | (start > upper + slack),
                "{} starts at {:g}, outside its bounds [{:g}, {:g}]. Move the start, or widen the bounds.",
            ),
            (log & (start <= 0), "{} has log=True, so it must start above zero, not at {:g}."),
        ]:
            for i in np.flatnonzero(is_wrong)[:1]:
                raise ValueError(message.format(self.names_of(name)[i], start[i], lower[i], upper[i]))

    def _in_order(self, name: str, value: Numbers) -> Numbers:
        """A value for each experiment by name, as a list."""
        if not self.parameters[name].per_experiment or not hasattr(value, "keys"):
            return value
        named = as_mapping(value, name)
        for key in named.keys() - set(self._experiments):
            raise unknown(key, self._experiments, f"an experiment, for which {name} could have a value")
        if missing := [key for key in self._experiments if key not in named]:
            raise ValueError(f"{name} has no value for the experiments {listed(missing)}.")
        return [named[key] for key in self._experiments]

    def _read_start(self, name: str) -> np.ndarray:
        given, count = self._in_order(name, self.parameters[name].start), len(self.labels)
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

    def _like(self, name: str, value: Numbers, default: float, what: str) -> np.ndarray:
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
            parts = [self.labels[i] if own and axis == 0 else str(i) for axis, i in enumerate(index)]
            names.append(f"{name}[{', '.join(parts)}]" if parts else name)
        return names

    def read(self, params: PyTree, optional: Collection[str] = ()) -> list[PyTree]:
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

    def read_start(self, params: PyTree) -> np.ndarray:
        """The x for other starting values. What they leave out keeps its start."""
        named = dict(zip(self.parameters, self.read(params, self.parameters), strict=True))
        numbers, (_, lower, upper) = self.flatten(named), self._written
        for name, span in self.spans.items():
            at = span.ravel()
            self._check(name, numbers[at], lower[at], upper[at], self.parameters[name].log)
        return self.clip(self.searched(numbers))

    def flatten(self, named: Mapping[str, Numbers]) -> np.ndarray:
        return np.concatenate([[], *(np.asarray(named[name], float).ravel() for name in self.spans)])

    def free_values(self, numbers: PyTree) -> dict[str, PyTree]:
        """The arrays of the free parameters, for a NumPy or a JAX vector."""
        return {
            name: numbers[span.flat[0] : span.flat[0] + span.size].reshape(span.shape).astype(self.dtype)
            for name, span in self.spans.items()
        }

    def values(self, numbers: PyTree) -> list[PyTree]:
        """Every leaf. One that is per experiment has a first axis for them."""
        free = self.free_values(numbers)
        return [free[name] if name in free else x.astype(self.dtype) for name, x in self.starts.items()]

    def like_params(self, values: Sequence[PyTree], others: bool = True) -> PyTree:
        """Every leaf, arranged as the user gave them."""
        if self.tree is None:
            return dict(zip(self.parameters, values, strict=True))
        return self.tree.assemble(values, others)

    def example_leaves(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in self.leaves]

    def gather(self, local: np.ndarray) -> np.ndarray:
        """Add up (experiments, local) in the places of the vector."""
        return np.bincount(self.local.ravel(), local.ravel(), self.size).astype(float)

    def searched(self, numbers: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.where(self.log, np.log(np.where(self.log, np.maximum(numbers, 0), 1)), numbers)

    def numbers(self, x: PyTree) -> PyTree:
        if not is_concrete(x):
            return jnp.where(self.log, jnp.exp(jnp.where(self.log, x, 0)), x)
        with np.errstate(over="ignore"):
            numbers = np.where(self.log, np.exp(np.where(self.log, x, 0)), x)
        # exp(log(bound)) may miss the bound by a rounding error.
        for landmark, written in zip(self._landmarks, self._written, strict=True):
            numbers = np.where(x == landmark, written, numbers)
        return numbers

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each free number in its x."""
        return np.where(self.log, self.numbers(x), 1.0) * self.free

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

        def searched(value: Numbers) -> np.ndarray:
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
