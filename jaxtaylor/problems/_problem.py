"""The record that describes a test problem."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike


# Arrays have no single truth value, so problems compare and hash by identity.
@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """An initial value problem `M y' = f(t, y, args)` and its known solution.

    Attributes:
        name: The name of the function that returns this problem.
        f: The right-hand side. It keeps the dtype of y, and `args=None` means the published parameters.
        y0: The state at `t0`, shape (n,), float64.
        t0: The initial time.
        t1: The final time.
        args: The published parameters, or None if f takes none.
        mass: M, shape (n, n), or None for the identity.
        reference: The solution at `t1`, or None if none is known.
        reference_indices: The components that `reference` holds, or None for all.
        scale: The size below which a component stops mattering; solve with `atol = rtol * scale`.
        exact: The closed form in NumPy, or None. Times of shape (...) give states of shape (..., n).
        bandwidth: The (lower, upper) bandwidths of a banded Jacobian, or None.
        credit: Who posed the problem, and where its figures were published.
    """

    name: str
    f: Callable[[Any, Any, Any], Array] = field(repr=False)
    y0: np.ndarray = field(repr=False)
    t0: float = 0.0
    t1: float
    args: Any = None
    mass: np.ndarray | None = field(default=None, repr=False)
    reference: np.ndarray | None = field(default=None, repr=False)
    reference_indices: np.ndarray | None = field(default=None, repr=False)
    scale: float = 1.0
    exact: Callable[[ArrayLike], np.ndarray] | None = field(default=None, repr=False)
    bandwidth: tuple[int, int] | None = None
    credit: str = ""

    @property
    def ts(self) -> np.ndarray:
        """The span `[t0, t1]`, as output times for `solve`."""
        return np.array([self.t0, self.t1])

    def error(self, y_end: ArrayLike) -> float:
        """Return `max |y - reference| / (scale + |reference|)` for a state at `t1`, on the host.

        A NaN anywhere in the state gives NaN, even in a component that has no reference.
        """
        if self.reference is None:
            raise ValueError(
                f"This {self.name} problem has no reference solution; compare with a tighter solve instead."
            )
        y = np.asarray(y_end)
        if y.shape != self.y0.shape:
            raise ValueError(
                f"y_end must be the state at t1, of shape {self.y0.shape}, but has shape {y.shape}."
            )
        if np.isnan(y).any():
            return float("nan")
        if self.reference_indices is not None:
            y = y[self.reference_indices]
        return float(np.max(np.abs(y - self.reference) / (self.scale + np.abs(self.reference))))
