"""What Newton's iteration asks of the linear algebra."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

# Maps seeds of shape (m, n) to the products J @ seed, of shape (m, n).
Products = Callable[[Array], Array]


class ShiftedSolver(Protocol):
    """Solves (λM - hJ) x = r for several shifts λ. Shifts and vectors come as q real parts: see parts.py."""

    def factor(self, shifts: Array, mass: Any, products: Products, slack: float = 1.0) -> Any:
        """Factor λM - A, where `products` multiplies by A = hJ and M is None or as in mass.py.

        The factors are NaN if the solver's structure leaves out a part of A larger than `slack`.
        """

    def solve(self, factors: Any, rhs: Array, transpose: bool = False) -> Array:
        """Solve for right-hand sides of shape (q, n, columns). The transpose is conjugated.

        One part alone is solved for the last shift, which must be real.
        """

    def pivots(self, factors: Any) -> Array:
        """For each unknown, the real part of its pivot at the `reference_part` of the shifts."""


def finite_part(jacobian: Array) -> Array:
    """Drop infinite slopes, as of sqrt at 0. They would freeze the state; Newton copes without them."""
    return jnp.where(jnp.isfinite(jacobian), jacobian, 0)
