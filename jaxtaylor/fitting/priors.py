"""The log prior of a study, and its derivatives."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.fitting.named import NamedSpace
from jaxtaylor.fitting.variants import TreeFunction, trace_tree

Densities = tuple[tuple[TreeFunction, bool], ...]  # each with whether its parameter is per experiment


def _total(densities: Densities, captured: Any, values: Sequence[Array]) -> Array:
    total = jnp.zeros(())
    for (density, own), constants, value in zip(densities, captured, values, strict=True):
        call = partial(density, constants)
        total += jax.vmap(call)(value).sum() if own else call(value)
    return total


_compiled_total = jit_by_model(_total)


@jit_by_model
def _expand(densities: Densities, captured: Any, places: Sequence[Array], flat: Array) -> Array:
    """The total, then each gradient and each Hessian, in one vector."""
    values, parts = [flat[index] for index in places], []
    for (density, own), constants, value in zip(densities, captured, values, strict=True):
        call = partial(density, constants)
        parts += [(jax.vmap(d(call)) if own else d(call))(value).ravel() for d in (jax.grad, jax.hessian)]
    return jnp.concatenate([_total(densities, captured, values)[None], *parts])


class Priors:
    """The priors of the free parameters, as they were when this was built."""

    def __init__(self, space: NamedSpace) -> None:
        self._space, self._positions, densities, self._captured = space, [], [], []
        self._spans = []
        for i, ((name, parameter), leaf) in enumerate(
            zip(space.parameters.items(), space.leaves, strict=True)
        ):
            if parameter.prior is None or not leaf.free:
                continue
            try:
                density, captured = trace_tree(
                    partial(_summed, parameter.prior), jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
                )
            except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
                raise TypeError(
                    f"The prior of {name} must be written in JAX: use jax.scipy.stats in place of "
                    "scipy.stats, "
                    "and jnp.where in place of `if`."
                ) from error
            densities.append((density, leaf.own))
            self._positions.append(i)
            self._captured.append(captured)
            self._spans.append(space.spans[name])
        self._densities = tuple(densities)

    @cached_property
    def _on_device(self) -> Any:
        return jax.device_put((self._captured, self._spans))

    def __bool__(self) -> bool:
        return bool(self._densities)

    def total(self, values: Sequence[Any]) -> Array:
        """The log density, for every leaf of the parameters."""
        return _compiled_total(self._densities, self._captured, [values[i] for i in self._positions])

    def expand(self, numbers: np.ndarray) -> tuple[float, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
        """Minus the log density, its gradient, and the convex part of its Hessian as blocks.

        Each block is (count, k, k), and comes with the (count, k) positions of its numbers.
        """
        flat = numbers.astype(self._space.dtype)
        result = -np.asarray(_expand(self._densities, *self._on_device, flat), float)
        gradient, blocks, end = np.zeros(len(numbers)), [], 1
        for (_, own), span in zip(self._densities, self._spans, strict=True):
            index = span.reshape(len(span) if own else 1, -1)
            middle = end + index.size
            gradient[index.ravel()], end = result[end:middle], middle + index.size * index.shape[1]
            blocks.append((index, _convex(result[middle:end].reshape(*index.shape, -1))))
        return float(result[0]), gradient, blocks


def _summed(prior: Any, value: Array) -> Array:
    return jnp.sum(prior(value)).astype(value.dtype)


def _convex(blocks: np.ndarray) -> np.ndarray:
    blocks = np.where(np.isfinite(blocks), blocks, 0)
    if blocks.shape[-1] == 1:
        return np.maximum(blocks, 0)
    values, vectors = np.linalg.eigh(blocks)
    return (vectors * np.maximum(values, 0)[:, None]) @ vectors.swapaxes(1, 2)
