"""One solve, split into what is compiled in and what is passed in."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxtaylor.linalg.mass import Mass
from jaxtaylor.linalg.structure import Jacobian, Sparse
from jaxtaylor.methods.family import Method
from jaxtaylor.methods.scheme import Scheme, scheme_for
from jaxtaylor.model.hybrid import Hybrid, hybrid_of
from jaxtaylor.model.interpreter import Follows
from jaxtaylor.model.tracing import Model, Parameters


class Settings(NamedTuple):
    """Inputs that steer a solve, and in which it has no derivative."""

    rtol: Array
    atol: Array  # (n,)
    unit_atol: Array  # the default atol for a state of size 1; 0 if the user gave atol
    dt0: Array | None
    dtmax: Array | None
    max_steps: Array
    stop_indices: Array | None  # each stop's position in the user's list
    status: Array  # RUNNING, or what is wrong with the input


class Inputs(NamedTuple):
    """Every array of one solve."""

    y0: Array  # (n,)
    t0: Array
    t1: Array  # ts[-1] again, so that a step's derivative need not touch all of ts
    ts: Array
    stops: Array | None  # in the order that the solve meets them
    mass: Mass | None
    parameters: Parameters
    settings: Settings

    def positions(self, *fields: str) -> frozenset[int]:
        """Where the leaves of these fields are among the leaves of the whole."""
        leaves, tree = jax.tree.flatten(self)
        numbered = jax.tree.unflatten(tree, range(len(leaves)))
        return frozenset(jax.tree.leaves([getattr(numbered, field) for field in fields]))


@dataclass(frozen=True)
class MassForm:
    """What is known of M at trace time."""

    pattern: Sparse | None  # of its nonzero entries; None if M is traced
    diagonal: bool
    known_regular: bool
    sparse: bool = False  # it is kept as a SparseMatrix


@dataclass(frozen=True)
class Spec:
    """Everything about one solve that is compiled in."""

    model: Model
    method: Method
    steps: int | None
    jacobian: Jacobian | None  # a Krylov has left its preconditioner in the model
    mass: MassForm | None
    logged_events: int
    kept_steps: int  # room for the interpolant; 0 unless dense
    progress: bool
    cpu_rewrites: bool
    native: bool = True  # the default serves pickled solutions, whose Spec lacks it
    is_default: bool = False  # no method was named

    @property
    def size(self) -> int:
        return self.model.layout.size

    @property
    def dtype(self) -> np.dtype:
        return self.model.layout.dtype

    @property
    def adaptive(self) -> bool:
        return self.steps is None

    @property
    def scheme(self) -> Scheme:
        return scheme_for(self.method, self.adaptive)

    def hybrid(self, every_corner: bool = False) -> Hybrid:
        """The model with the switches that the solve follows. Fixed steps follow none."""
        follows = Follows.EVERYTHING if every_corner else Follows.FEW_CORNERS
        return hybrid_of(self.model, follows if self.adaptive else Follows.NOTHING, self.method.exact)

    @property
    def constrained(self) -> bool:
        """Whether there may be algebraic equations."""
        return self.mass is not None and not self.mass.known_regular and not self.inverts_mass

    @property
    def uses_schur(self) -> bool:
        """Whether Newton's iteration uses the paper's block solve and not the factored one."""
        chosen: Any = getattr(self.method, "newton", "factored")
        if chosen is None:
            return not self.adaptive and self.mass is None and self.jacobian is None
        return chosen == "schur"

    @property
    def inverts_mass(self) -> bool:
        """Whether the method works on y' = M⁻¹ f, and so needs a regular M."""
        return self.mass is not None and (self.uses_schur or not self.method.implicit)
