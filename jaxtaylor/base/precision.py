"""Computing in float64 whatever JAX's setting, and handing results back in the caller's dtype."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(np.float64)

_callers_float: ContextVar[np.dtype | None] = ContextVar("callers_float", default=None)


def default_float() -> np.dtype:
    """The type of a Python float under JAX's setting here."""
    return jax.dtypes.canonicalize_dtype(float)


def callers_float() -> np.dtype:
    """The same outside any `computing_in`."""
    return _callers_float.get() or default_float()


def check_dtype(dtype: Any) -> np.dtype:
    """The type to compute in, from the option `dtype`."""
    if dtype is None:
        return DOUBLE
    if not any(dtype == known for known in (SINGLE, DOUBLE)):
        raise ValueError(
            f"dtype must be jnp.float32 or jnp.float64, not {dtype!r}. A complex y0 stays complex."
        )
    return np.dtype(dtype)


@contextmanager
def computing_in(dtype: np.dtype) -> Iterator[None]:
    """Switch float64 on if it is wanted, in this thread and until the block ends."""
    token = _callers_float.set(callers_float())
    try:
        with jax.enable_x64(DOUBLE in (dtype, default_float())):
            yield
    finally:
        _callers_float.reset(token)


@contextmanager
def own_settings() -> Iterator[None]:
    """Those of the solver's arithmetic. The user's functions were traced under the user's."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def as_typed(tree: Any) -> Any:
    """Outside `jit`, a float32 tracer may hold a NumPy array of float64. Only JAX's setting narrows it."""

    def narrowed(x: Any) -> Any:
        is_narrow = isinstance(x, jax.core.Tracer) and jax.dtypes.canonicalize_dtype(x.dtype, True) == x.dtype
        return jnp.copy(x) if is_narrow else x

    if callers_float() == default_float():
        return tree
    with jax.enable_x64(False):
        return jax.tree.map(narrowed, tree)


def with_precision(dtype: Any, real: np.dtype) -> Any:
    """A real or complex type with the precision of `real`. Half floats and other types stay as they are."""
    if dtype in (np.complex64, np.complex128):
        return np.result_type(real, np.complex64)
    return real if dtype in (SINGLE, DOUBLE) else dtype


def converted(tree: Any, real: np.dtype) -> Any:
    """Every array in the tree with that precision."""

    def one(x: Any) -> Any:
        dtype = with_precision(x.dtype, real) if hasattr(x, "dtype") else None
        return x if dtype is None or dtype == x.dtype else jnp.asarray(x).astype(dtype)

    with jax.enable_x64(True):
        return jax.tree.map(one, tree)
