"""The log prior of a study, and its derivatives."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.fitting.parameters.space import Space
from jaxtaylor.fitting.tracing import Function, PyTree, TreeFunction, explaining_traces, trace_tree


def _summed(prior: Function, value: Array) -> Array:
    return jnp.sum(prior(value)).astype(value.dtype)


@jit_by_model
def _total(
    what: tuple[tuple[TreeFunction, ...], tuple[PyTree, ...], np.dtype],
    captured: PyTree,
    values: Sequence[Array],
) -> Array:
    total = jnp.zeros((), what[2])
    for density, shape, constants, value in zip(*what[:2], captured, values, strict=True):
        total += jax.vmap(partial(density, constants))(value.reshape(-1, *shape)).sum()
    return total


@jit_by_model
def _expand(
    what: tuple[tuple[TreeFunction, ...], tuple[PyTree, ...]], captured: PyTree, values: Sequence[Array]
) -> PyTree:
    """For (count, k) values of each parameter: the log densities, their gradients and their Hessians."""

    def expand(density: TreeFunction, shape: tuple[int, ...], constants: PyTree, rows: Array) -> PyTree:
        def flat(row: Array) -> Array:
            return density(constants, row.reshape(shape))

        return jax.vmap(lambda row: (*jax.value_and_grad(flat)(row), jax.hessian(flat)(row)))(rows)

    return list(map(expand, *what, captured, values))


class Priors:
    """The priors of the free parameters, as they were when this was built."""

    def __init__(self, space: Space) -> None:
        self._space, self.names, self._positions, traces = space, list[str](), list[int](), []
        for i, (name, parameter) in enumerate(space.parameters.items()):
            if parameter.prior is not None and space.leaves[i].free:
                with explaining_traces(f"the prior of {name}"):
                    traces.append(trace_tree(partial(_summed, parameter.prior), space.example_leaves()[i]))
                self.names.append(name)
                self._positions.append(i)
        self._what = tuple(x[0] for x in traces), tuple(space.leaves[i].shape for i in self._positions)
        self._captured = [x[1] for x in traces]

    def __bool__(self) -> bool:
        return bool(self.names)

    def total(self, values: Sequence[PyTree]) -> Array:
        """The log density, for every leaf of the parameters."""
        return _total((*self._what, self._space.dtype), self._captured, [values[i] for i in self._positions])

    def expand(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Minus the log density, with its gradient in x, and its Hessian as (experiments, local, local)."""
        space, numbers, slopes = self._space, self._space.numbers(x), self._space.slopes(x)
        spans = [
            space.spans[k].reshape(len(space.local) if space.parameters[k].per_experiment else 1, -1)
            for k in self.names
        ]
        found = _expand(self._what, self._captured, [numbers[span].astype(space.dtype) for span in spans])
        loss, gradient = 0.0, np.zeros(space.size)
        blocks = np.zeros((*space.local.shape, space.local.shape[1]))
        for span, (value, first, second) in zip(spans, jax.device_get(found), strict=True):
            loss, gradient[span] = loss - float(value.sum()), -first * slopes[span]
            block = -second * slopes[span][:, None] * slopes[span][..., None]
            # In the logarithm, a slope adds curvature.
            np.einsum("eii->ei", block)[...] += gradient[span] * space.log[span]
            start = int(np.argmax(space.local[0] == span[0, 0]))
            own = slice(start, start + span.shape[1])
            blocks[: len(span), own, own] = np.where(np.isfinite(block), block, 0)
        return loss, gradient, blocks
