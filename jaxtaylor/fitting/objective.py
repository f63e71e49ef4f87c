"""The loss of a fit and its derivatives at a point."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.fitting.arrow import DOUBLE_NOISE, SINGLE_NOISE, Arrow
from jaxtaylor.fitting.dynamics import succeeded
from jaxtaylor.fitting.guard import guarded
from jaxtaylor.fitting.likelihood import Likelihood, Squares
from jaxtaylor.fitting.priors import Priors
from jaxtaylor.fitting.simulator import Program, Simulation, Simulator, run_all
from jaxtaylor.fitting.space import Box
from jaxtaylor.fitting.variants import TreeFunction, trace_tree

# Up to this many parameters in one experiment a gradient comes from forward mode, and beyond it from reverse.
MAX_FORWARD = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OwnLoss:
    """The user's `loss`, for the one experiment of `fit`."""

    captured: Any
    data: Any
    function: TreeFunction = field(metadata={"static": True})

    @classmethod
    def trace(cls, loss: Callable[[Any, Any, Any], Any], data: np.ndarray, leaves: Any) -> "OwnLoss":
        """For `loss(predicted, data, leaves)`, with predictions shaped like the data."""
        function, captured = trace_tree(partial(guarded, loss), data, data, leaves)
        return cls(jax.device_put(captured), jax.device_put(data), function)

    def total(self, table: Array, values: Sequence[Any]) -> Array:
        predicted = table[0, 0, : self.data.size].reshape(self.data.shape)
        return self.function(self.captured, predicted, self.data, values)


Score = Squares | Likelihood | OwnLoss


@dataclass(frozen=True, eq=False)
class Point:
    """The fit at one vector of the search. The loss is infinite if anything there failed.

    Attributes:
        scale: What a change in the loss is compared with.
        misfit: The part of the loss that a perfect fit would remove.
        hessian: Gauss-Newton's approximation, if the loss has one and the Jacobian was computed.
        effects: With it, how fast each number moves the weighted predictions.
        other_effects: How fast it changes the noise and the priors, in the same units.
        signal: The length of the weighted data.
    """

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    scale: float = 0.0
    misfit: float = 0.0
    hessian: Arrow | None = None
    effects: Any = None
    other_effects: Any = None
    signal: float = 0.0

    @property
    def failed(self) -> bool:
        return self.loss == np.inf


@jit_by_model
def _total(programs: tuple[Program, ...], values: Sequence[Any], stacked: Any, scores: Any) -> Array:
    total, good = jnp.zeros(()), jnp.asarray(True)
    for program, arrays, score in zip(programs, stacked, scores, strict=True):
        tables, is_solved = run_all(program, values, arrays)
        total, good = total + score.total(tables.swapaxes(0, 1), values), good & is_solved
    return jnp.where(good & jnp.isfinite(total), total, np.inf)


@jit_by_model
def _reverse(programs: tuple[Program, ...], values: Sequence[Any], stacked: Any, scores: Any) -> Any:
    def total(free: dict[int, Array]) -> Array:
        return _total(programs, [free.get(i, x) for i, x in enumerate(values)], stacked, scores)

    loss, slopes = jax.value_and_grad(total)(
        {i: values[i] for i, leaf in enumerate(programs[0].leaves) if leaf.free}
    )
    return loss, jnp.concatenate([slopes[i].ravel() for i in sorted(slopes)])


@jax.jit
def _own_slopes(loss: OwnLoss, table: Array, values: Sequence[Any]) -> Any:
    total, (by_table, by_values) = jax.value_and_grad(loss.total, (0, 1))(table, values)
    return total, by_table[0, 0], jnp.concatenate([x.ravel() for x in by_values])


class Objective:
    """The loss as a function of the vector of the search."""

    def __init__(self, simulator: Simulator, space: Box, score: Score, priors: Priors | None = None) -> None:
        self.simulator, self.space, self.score, self.priors = simulator, space, score, priors
        self.is_single, self.is_curved = simulator.is_single, not isinstance(score, OwnLoss)
        self.is_kinked = isinstance(score, Likelihood) and bool((score.is_laplace & ~score.censored).any())
        self.needs_hessian = self.is_curved
        self.softness = 0.0  # over which Laplace's |z| is rounded
        self.in_dynamics = simulator.differentiated(observing=False)
        self.in_use = simulator.differentiated(observing=True)

    def changed(self, **attributes: Any) -> Self:
        other = copy(self)
        vars(other).update(attributes)
        return other

    @cached_property
    def _arrays(self) -> tuple[Any, Any]:
        def rows_of(batch: Any) -> Any:
            def pad(array: np.ndarray) -> np.ndarray:
                array = array[batch.experiments, : batch.sizes.entries]
                return np.pad(array, ((0, 0), (0, batch.sizes.entries - array.shape[1])))

            return jax.tree.map(pad, self.score) if self.is_curved else self.score

        batches = self.simulator.batches
        with jax.ensure_compile_time_eval():
            return [batch.stacked for batch in batches], jax.device_put(list(map(rows_of, batches)))

    @property
    def _programs(self) -> tuple[Program, ...]:
        return tuple(batch.program for batch in self.simulator.batches)

    def total(self, values: Sequence[Any]) -> Array:
        """The loss without the priors, as a JAX function of every leaf."""
        return _total(self._programs, list(values), *self._arrays)

    def traced_loss(self, x: Array) -> Array:
        """The loss as a JAX function, for an optimiser with a line search of its own."""
        x = jnp.where(x < self.space.lower, self.space.lower, x)
        x = jnp.where(x > self.space.upper, self.space.upper, x)
        values = self.space.values(self.space.numbers(x))
        loss = self.total(values) - (self.priors.total(values) if self.priors else 0)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf).astype(self.space.dtype)

    def __call__(self, x: np.ndarray, with_hessian: bool = False, expected: float | None = None) -> Point:
        """With `expected`, the Hessian is the priors' plus that multiple of Fisher's information."""
        space, x = self.space, x.copy()
        failure = Point(x, np.inf, np.zeros(space.size))
        with np.errstate(all="ignore"):
            numbers, slopes = space.numbers(x), np.where(space.free, space.slopes(x), 0)
            if space.local.shape[1] > MAX_FORWARD and not (self.needs_hessian or with_hessian):
                loss, gradient = _reverse(self._programs, space.values(numbers), *self._arrays)
                parts: Any = {"loss": float(loss), "gradient": np.asarray(gradient, float)}
            else:
                simulation = self.simulator(numbers, differentiate=True)
                if not succeeded(simulation.verdicts).all():
                    return failure
                parts = (
                    self._expand(simulation, slopes, expected)
                    if self.is_curved
                    else self._own(simulation, numbers)
                )
            parts["gradient"] = np.where(space.free, parts["gradient"] * slopes, 0)
            if isinstance(self.score, Likelihood):
                # A likelihood has no natural zero, but a natural unit.
                parts["scale"] = max(parts.get("misfit", self.score.present.sum() / 2), 1.0)
            if self.priors:
                self._add_priors(parts, numbers, slopes, expected is None)
            sizes = [parts["loss"], parts["gradient"] @ parts["gradient"]]
            sizes += [parts["hessian"].diagonal.sum()] if "hessian" in parts else []
        return Point(x, **{"scale": abs(parts["loss"])} | parts) if np.isfinite(sizes).all() else failure

    def _gather(self, local: np.ndarray) -> np.ndarray:
        """Add up (experiments, local) in the places of the vector."""
        return np.bincount(self.space.local.ravel(), local.ravel(), self.space.size)

    def _expand(self, simulation: Simulation, slopes: np.ndarray, expected: float | None) -> dict[str, Any]:
        assert not isinstance(self.score, OwnLoss)
        space, table = self.space, simulation.table
        terms = self.score.terms(table[..., 0], self.softness, expected is not None)
        is_used = terms.a != 0
        is_used |= terms.by_prediction != 0
        jacobians = np.where(is_used[..., None] & space.free[space.local][:, None], table[..., 1:], 0)
        gradient = terms.by_prediction[:, None] @ jacobians[0]
        rows = terms.a[..., None] * jacobians[0]
        effects, others = np.einsum("eml,eml->el", rows, rows), np.zeros(space.local.shape)
        if terms.by_size is not None and jacobians[1].any():
            gradient += terms.by_size[:, None] @ jacobians[1]
            spread = terms.c[..., None] * jacobians[1]
            rows = np.concatenate([rows + terms.b[..., None] * jacobians[1], spread], 1)
            others = np.einsum("eml,eml->el", spread, spread)
        rows *= slopes[space.local][:, None] * np.sqrt(1.0 if expected is None else expected)
        return {
            "loss": float(terms.losses.sum()),
            "gradient": self._gather(gradient),
            "misfit": terms.misfit,
            "hessian": Arrow.from_rows(
                rows, space.local, space.shared, SINGLE_NOISE if self.is_single else DOUBLE_NOISE
            ),
            "effects": np.sqrt(self._gather(effects)) * slopes,
            "other_effects": np.sqrt(self._gather(others)) * slopes,
            "signal": terms.signal,
        }

    def _own(self, simulation: Simulation, numbers: np.ndarray) -> dict[str, Any]:
        table = simulation.table
        loss, weights, direct = jax.device_get(
            _own_slopes(self.score, table[..., 0], self.space.values(numbers))
        )
        return {
            "loss": float(loss),
            "gradient": direct + weights[weights != 0] @ table[0, 0, weights != 0, 1:],
        }

    def _add_priors(
        self, parts: dict[str, Any], numbers: np.ndarray, slopes: np.ndarray, searching: bool
    ) -> None:
        assert self.priors is not None
        loss, gradient, blocks = self.priors.expand(numbers)
        gradient = np.where(self.space.free, gradient * slopes, 0)
        parts["loss"] += loss
        parts["gradient"] += gradient
        # In the logarithm a slope adds curvature. Errors must not depend on the scale, but steps should.
        bend = np.maximum(gradient, 0) * self.space.log * searching
        for index, block in blocks if "hessian" in parts else ():
            block = block * slopes[index][:, None] * slopes[index][..., None]
            np.einsum("eii->ei", block)[...] += bend[index]
            parts["hessian"].add(index, block)
            added = np.sqrt(block.diagonal(axis1=1, axis2=2))
            parts["other_effects"][index] = np.hypot(parts["other_effects"][index], added)
