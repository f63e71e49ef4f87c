"""What a user can declare about the Jacobian."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import numpy as np
import scipy.sparse


@jax.tree_util.register_static
@dataclass(frozen=True)
class Banded:
    """∂f_i/∂y_j is zero unless i - lower ≤ j ≤ i + upper.

    The numbering is that of the flattened state: leaf after leaf, each in row-major order.
    """

    lower: int
    upper: int

    def __post_init__(self) -> None:
        for width in (self.lower, self.upper):
            if not isinstance(width, Integral):
                raise TypeError(f"The widths of Banded must be Python ints, not {width!r}.")
            if width < 0:
                raise ValueError(f"The widths of Banded must not be negative; got {width}.")

    def entries(self, size: int) -> scipy.sparse.csr_array:
        """The band as a pattern for `size` states."""
        offsets = range(-min(self.lower, size - 1), min(self.upper, size - 1) + 1)
        bands = [np.ones(size - abs(offset), bool) for offset in offsets]
        return scipy.sparse.diags_array(bands, offsets=offsets, format="csr", dtype=bool)


@jax.tree_util.register_static
class Sparse:
    """∂f_i/∂y_j is zero unless pattern[i, j] is set.

    Args:
        pattern: A square array, SciPy sparse matrix or JAX BCOO matrix, in the numbering of the
            flattened state. Without one the pattern is read from the operations of f.
    """

    def __init__(self, pattern: Any = None) -> None:
        self.pattern = None if pattern is None else _as_pattern(pattern)
        matrix = self.pattern
        self._key = None if matrix is None else (matrix.indptr.tobytes(), matrix.indices.tobytes())

    def entries(self, size: int) -> scipy.sparse.csr_array | None:
        """The pattern, if one was given."""
        return self.pattern

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sparse) and self._key == other._key

    def __repr__(self) -> str:
        return "Sparse()" if self.pattern is None else f"Sparse(<{self.pattern.nnz} entries>)"


@jax.tree_util.register_static
@dataclass(frozen=True)
class Krylov:
    """Solve Newton's equations by iteration, with products by ∂f/∂y, in memory that is linear in the states.

    An iteration that does not converge costs a rejected step, and not accuracy. It cannot solve a DAE.

    Args:
        preconditioner: `preconditioner(t, y, shift, args)` returns a linear function of `b` that roughly
            solves `(shift M - J) x = b`. `b` and `x` are like `y`. `shift` is a real scalar with the sign of
            the step. For a real `y`, the imaginary part of `x` is dropped. By default a grid gets
            multigrid, and another sparse pattern its diagonal.

    Example:
        >>> by_diagonal = jt.Krylov(lambda t, y, shift, k: lambda b: b / (shift + k))
        >>> rates = jnp.array([2, 1e6])
        >>> sol = jt.solve(lambda t, y, k: -k * y, [1.0, 1.0], [0, 1], rates, jacobian=by_diagonal)
        >>> round(float(sol.y_end[0]), 5)
        0.13534
    """

    preconditioner: Callable[..., Callable[[Any], Any]] | None = None

    def __post_init__(self) -> None:
        if self.preconditioner is not None and not callable(self.preconditioner):
            raise TypeError("The preconditioner of Krylov must be None or a function of (t, y, shift, args).")


Jacobian = Banded | Sparse | Krylov


def _as_pattern(given: Any) -> scipy.sparse.csr_array:
    try:
        if hasattr(given, "nse"):  # a BCOO matrix, whose padding lies outside its shape
            indices = np.asarray(given.indices)
            indices = indices[(indices < given.shape).all(1)]
            given = scipy.sparse.coo_array((np.ones(len(indices)), tuple(indices.T)), given.shape)
        elif not scipy.sparse.issparse(given):
            given = np.asarray(given)
    except jax.errors.TracerArrayConversionError:
        raise TypeError("The pattern of Sparse must be known at trace time: build it with NumPy.") from None
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        raise ValueError(f"The pattern of Sparse must be a square matrix, not of shape {given.shape}.")
    pattern = scipy.sparse.csr_array(given != 0)
    pattern.sum_duplicates()
    return pattern
