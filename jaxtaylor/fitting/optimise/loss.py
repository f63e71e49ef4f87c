"""What an optimiser knows of the function that it minimises."""

from abc import ABC, abstractmethod
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from jax import Array

from jaxtaylor.fitting.optimise.arrow import Arrow
from jaxtaylor.fitting.parameters.box import Box
from jaxtaylor.fitting.tracing import PyTree


class Point(NamedTuple):
    """The loss at one vector of the search. It is infinite if anything there failed.

    Attributes:
        scale: What a change in the loss is compared with.
        unit: About what one measurement adds to the loss.
        hessian: Gauss-Newton's approximation, if the loss has one and the Jacobian was computed.
        effects: With it, how fast each number moves the weighted predictions.
        other_effects: How fast it changes the noise and the priors, in the same units.
        signal: The length of the weighted data.
    """

    x: np.ndarray
    loss: float
    gradient: np.ndarray
    scale: float = 0.0
    unit: float = 0.0
    hessian: Arrow | None = None
    effects: np.ndarray | None = None
    other_effects: np.ndarray | None = None
    signal: float = 0.0

    @property
    def failed(self) -> bool:
        return self.loss == np.inf


class Loss(ABC):
    space: Box
    width: int  # how many numbers one experiment depends on
    is_single: bool  # it is computed in float32
    in_dynamics: np.ndarray  # the numbers that the solves read
    in_use: np.ndarray  # those that they, the observation or the noise read
    has_matrix: bool  # it has a Gauss-Newton matrix
    needs_matrix: bool  # if not, a point may come without one where that is cheaper
    is_kinked = False  # it has sharp tips,
    softness = 0.0  # which are rounded over this width

    @abstractmethod
    def __call__(self, x: np.ndarray) -> Point: ...

    @abstractmethod
    def traced(self, x: Array) -> Array:
        """The loss as a JAX function, for an optimiser with a line search of its own."""

    @abstractmethod
    def as_tree(self, x: PyTree) -> PyTree:
        """What an optax optimiser sees of a vector."""

    @abstractmethod
    def from_tree(self, tree: PyTree) -> Array: ...

    def changed(self, **attributes: object) -> Self:
        other = copy(self)
        vars(other).update(attributes)
        return other
