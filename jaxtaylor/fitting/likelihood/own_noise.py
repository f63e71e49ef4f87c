"""A likelihood that the user writes, as one more family."""

from dataclasses import KW_ONLY, dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from jaxtaylor.fitting.likelihood.noise import Family
from jaxtaylor.fitting.tracing import Function, PyTree, explaining_traces, trace_tree
from jaxtaylor.model.refusals import check_signature

_CALLS = {"log_density": "measured", "log_cdf": "measured", "sample": "key"}


@dataclass(frozen=True)
class Noise:
    """Any likelihood of one's own. Each function is written in JAX, for one measurement.

    Args:
        log_density: `log_density(measured, predicted, p)`. For AICs to compare, keep its constants.
        log_cdf: `log_cdf(limit, predicted, p)`, the log of the chance of a value below the limit. Only
            censored data need it.
        sample: `sample(key, predicted, p)` draws a measurement. Only `Study.simulate` needs it.

    Example:
        >>> exponential = jt.Noise(lambda x, predicted, p: -x / predicted - jnp.log(predicted))
    """

    log_density: Function
    _: KW_ONLY
    log_cdf: Function | None = None
    sample: Function | None = None

    def __post_init__(self) -> None:
        for name, first in _CALLS.items():
            if name == "log_density" or getattr(self, name) is not None:
                check_signature(getattr(self, name), name, (first, "predicted", "p"))


class OwnFamily(Family):
    """Its arguments are the numbers of p that the user's functions read."""

    def __init__(self, noise: Noise, examples: dict[str, PyTree], p: dict[str, PyTree]) -> None:
        """`examples` has one for the first argument of each function, by its name."""
        self.noise, self._p, self._read = noise, p, set[str]()
        for name, first in _CALLS.items():
            setattr(self, name, None)
            if (function := getattr(noise, name)) is not None:
                with explaining_traces(f"the {name} of a Noise"):
                    traced, captured = trace_tree(function, examples[first], examples["measured"], p)
                if traced.size != 1:
                    raise ValueError(f"{name} must return one number for one measurement, not {traced.size}.")
                self._read |= {
                    key for key, is_read in traced.reads()[2].items() if any(jax.tree.leaves(is_read))
                }
                setattr(self, name, partial(self._call, partial(traced, captured)))

    @property
    def width(self) -> int:
        return sum(x.size for name in self._read for x in jax.tree.leaves(self._p[name]))

    def evaluate(self, predicted: Array, p: PyTree, t: Array, y: PyTree) -> list[Array]:
        leaves = jax.tree.leaves({name: p[name] for name in self._read})
        return [x[None] for leaf in leaves for x in jnp.ravel(leaf).astype(predicted.dtype)]

    def _call(self, function: Function, first: Array, predicted: Array, *numbers: Array) -> Array:
        supply = iter(numbers)

        def filled(shape: jax.ShapeDtypeStruct) -> Array:
            return (
                jnp.array([next(supply) for _ in range(shape.size)]).reshape(shape.shape).astype(shape.dtype)
            )

        p = self._p | jax.tree.map(filled, {name: self._p[name] for name in self._read})
        return function(first, predicted, p).reshape(()).astype(predicted.dtype)

    def describe(self) -> str:
        return f"Noise({getattr(self.noise.log_density, '__name__', 'a function')})"
