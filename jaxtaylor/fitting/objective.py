"""The loss of a fit with its derivatives: the simulation, the likelihood and the priors together."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.precision import SINGLE
from jaxtaylor.fitting.likelihood.likelihood import Likelihood
from jaxtaylor.fitting.likelihood.priors import Priors
from jaxtaylor.fitting.optimise.arrow import DOUBLE_NOISE, SINGLE_NOISE, Arrow
from jaxtaylor.fitting.optimise.loss import Loss, Point
from jaxtaylor.fitting.parameters.space import Space
from jaxtaylor.fitting.simulate.simulator import Simulation, Simulator
from jaxtaylor.fitting.simulate.verdicts import succeeded
from jaxtaylor.fitting.tracing import Function, PyTree, TreeFunction, guarded, trace_tree

# Up to this many parameters in one experiment a gradient comes from forward mode, and beyond it from reverse.
MAX_FORWARD = 32


class Objective(Loss):
    """A function of the predictions, minus the log priors."""

    space: Space
    penalty: Callable[[Point], Point] | None = None  # adds a further term
    recent: list[tuple[np.ndarray, Simulation]] | None = None  # if a list, it keeps the last simulation
    threads = 1  # among which the experiments are divided

    def __init__(self, simulator: Simulator, space: Space) -> None:
        self.simulator, self.space, self.priors = simulator, space, Priors(space)
        self.width, self.is_single = space.local.shape[1], space.dtype == SINGLE
        self.needs_matrix = self.has_matrix
        self.in_dynamics = simulator.differentiated(observing=False)
        self.in_use = simulator.differentiated(observing=True)

    @abstractmethod
    def total(self, values: Sequence[PyTree]) -> Array:
        """The loss without the priors, as a JAX function of every leaf."""

    @abstractmethod
    def _expand(self, x: np.ndarray, simulation: Simulation) -> Point: ...

    def traced(self, x: Array) -> Array:
        x = jnp.where(
            x < self.space.lower, self.space.lower, jnp.where(x > self.space.upper, self.space.upper, x)
        )
        values = self.space.values(self.space.numbers(x))
        loss = self.total(values) - self.priors.total(values)
        return jnp.where(jnp.isfinite(loss), loss, jnp.inf)

    def as_tree(self, x: PyTree) -> PyTree:
        space = self.space
        return (
            space.free_values(x) if space.tree is None else space.like_params(space.values(x), others=False)
        )

    def from_tree(self, tree: PyTree) -> Array:
        leaves = (
            [tree[name] for name in self.space.spans] if self.space.tree is None else jax.tree.leaves(tree)
        )
        return jnp.concatenate([leaf.ravel() for leaf in leaves])

    def __call__(self, x: np.ndarray) -> Point:
        if self.width <= MAX_FORWARD or self.needs_matrix:
            return self.at(x, self.simulate(x))
        loss, gradient = jax.value_and_grad(self.traced)(x.astype(self.space.dtype))
        return self._finished(
            self._plain(x, float(loss), np.where(self.space.free, np.asarray(gradient, float), 0))
        )

    def simulate(self, x: np.ndarray) -> Simulation:
        """With slopes."""
        for last, simulation in self.recent or ():
            if np.array_equal(last, x):
                return simulation
        simulation = self.simulator(self.space.numbers(x), differentiate=True, threads=self.threads)
        if self.recent is not None:
            self.recent[:] = [(x.copy(), simulation)]
        return simulation

    def at(self, x: np.ndarray, simulation: Simulation) -> Point:
        """The point for a simulation with its slopes."""
        with np.errstate(all="ignore"):
            return self._finished(
                self._expand(x, simulation) if succeeded(simulation.verdicts).all() else Point(x, np.inf, x)
            )

    def _plain(self, x: np.ndarray, loss: float, gradient: np.ndarray) -> Point:
        return Point(x, loss, gradient, abs(loss), abs(loss))

    def _finished(self, point: Point) -> Point:
        if self.penalty is not None and not point.failed:
            point = self.penalty(point)
        sizes = [
            point.loss,
            point.gradient @ point.gradient,
            point.hessian.diagonal.sum() if point.hessian else 0,
        ]
        x = point.x.copy()
        return point._replace(x=x) if np.isfinite(sizes).all() else Point(x, np.inf, np.zeros(len(x)))


class LikelihoodObjective(Objective):
    """A sum over the measurements, with Gauss-Newton's matrix Σ Aᵀ W A.

    A holds the derivatives of a measurement's values, and W the curvature of its loss in them.
    """

    has_matrix = True

    def __init__(self, simulator: Simulator, space: Space, likelihood: Likelihood) -> None:
        super().__init__(simulator, space)
        self.likelihood, self.is_kinked = likelihood, likelihood.is_kinked

    def total(self, values: Sequence[PyTree]) -> Array:
        return self.likelihood.total(*self.simulator.traced(values))

    def jacobians(self, x: np.ndarray, simulation: Simulation, is_used: np.ndarray) -> np.ndarray:
        """(experiments, places, values, local) in x. What is not used may be NaN, and becomes zero."""
        slopes = self.space.slopes(x)[self.space.local][:, None, None]
        return np.where(is_used[..., None] & (slopes != 0), simulation.slopes * slopes, 0)

    def arrow(self, blocks: np.ndarray, may_be_concave: bool = True) -> Arrow:
        noise = SINGLE_NOISE if self.is_single else DOUBLE_NOISE
        arrow = Arrow.from_blocks(blocks, self.space.local, self.space.shared, noise)
        return arrow.convex() if may_be_concave and np.isfinite(blocks).all() else arrow

    def _plain(self, x: np.ndarray, loss: float, gradient: np.ndarray, misfit: float | None = None) -> Point:
        likelihood = self.likelihood
        if likelihood.is_squares:
            return Point(x, loss, gradient, loss, loss / likelihood.size)
        # A likelihood has no natural zero, but a natural unit.
        return Point(x, loss, gradient, max(likelihood.size / 2 if misfit is None else misfit, 1.0), 1.0)

    def _expand(self, x: np.ndarray, simulation: Simulation) -> Point:
        space, likelihood = self.space, self.likelihood
        terms = likelihood.terms(simulation.values, self.softness)
        curvature = likelihood.steering(terms)
        weights = np.einsum("...ii->...i", curvature)
        jacobians = self.jacobians(x, simulation, (terms.gradient != 0) | (weights != 0))
        loss = float(terms.losses.sum())
        gradient = space.gather(np.einsum("emv,emvl->el", terms.gradient, jacobians))
        blocks, squares = gram(jacobians, curvature), np.einsum("emv,emvl->vel", abs(weights), jacobians**2)
        others = squares[1:].sum(0)
        if self.priors:
            own_loss, own_gradient, own_blocks = self.priors.expand(x)
            loss, gradient, blocks = loss + own_loss, gradient + own_gradient, blocks + own_blocks
            others += abs(np.einsum("eii->ei", own_blocks))
        is_plain = np.count_nonzero(curvature) == np.count_nonzero(weights > 0) and not self.priors
        misfit = float(abs(terms.gradient[..., 0] * terms.gaps).sum() / 2)
        return self._plain(x, loss, gradient, misfit)._replace(
            hessian=self.arrow(blocks, may_be_concave=not is_plain),
            effects=np.sqrt(space.gather(squares[0])),
            other_effects=np.sqrt(space.gather(others)),
            signal=float(np.sqrt(np.sum(weights[..., 0] * likelihood.signal(simulation.values) ** 2))),
        )


def gram(jacobians: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Σ Aᵀ W A over the places of each experiment."""
    count, places, values, width = jacobians.shape
    rows = jacobians.reshape(count, places * values, width)
    return rows.swapaxes(1, 2) @ (curvature @ jacobians).reshape(rows.shape)


@jit_by_model
def _own_total(
    loss: TreeFunction, captured: PyTree, data: Array, table: Array, is_solved: Array, values: PyTree
) -> Array:
    total = loss(captured, table[0, :, 0].reshape(data.shape), data, values)
    return jnp.where(is_solved & jnp.isfinite(total), total, np.inf)


@jit_by_model
def _own_slopes(
    loss: TreeFunction, captured: PyTree, data: Array, predicted: Array, values: PyTree
) -> PyTree:
    return jax.value_and_grad(partial(loss, captured), (0, 2))(predicted.reshape(data.shape), data, values)


class CustomObjective(Objective):
    """`loss(predicted, data, leaves)` for one experiment, with predictions shaped like the data."""

    has_matrix = False

    def __init__(self, simulator: Simulator, space: Space, loss: Function, data: np.ndarray) -> None:
        super().__init__(simulator, space)
        self._loss = (
            *trace_tree(partial(guarded, loss), data, data, space.example_leaves()),
            data.astype(space.dtype),
        )

    def total(self, values: Sequence[PyTree]) -> Array:
        return _own_total(*self._loss, *self.simulator.traced(values), list(values))

    def _expand(self, x: np.ndarray, simulation: Simulation) -> Point:
        found = _own_slopes(*self._loss, simulation.values[0, :, 0], self.space.values(self.space.numbers(x)))
        loss, (by_prediction, by_leaf) = jax.device_get(found)
        weights, direct = by_prediction.ravel(), np.concatenate([leaf.ravel() for leaf in by_leaf])
        gradient = direct + weights[weights != 0] @ simulation.slopes[0, weights != 0, 0]
        return self._plain(x, float(loss), np.where(self.space.free, gradient, 0))
