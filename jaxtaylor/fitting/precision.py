"""A fit computes in float64, or in float32 if `dtype` says so, whatever JAX's setting."""

from collections.abc import Mapping
from contextlib import AbstractContextManager

import jax
import numpy as np

from jaxtaylor.base.precision import DOUBLE, SINGLE, callers_float, check_dtype, converted
from jaxtaylor.fitting.tracing import PyTree
from jaxtaylor.model.layout import callers_dtype


def precision(dtype: object) -> AbstractContextManager[object]:
    """JAX's setting for a fit with this option `dtype`."""
    return jax.enable_x64(check_dtype(dtype) == DOUBLE)


def result_dtype(options: Mapping[str, object], given: PyTree = ()) -> np.dtype:
    """The type that was asked for, or else that of what was `given` under the caller's setting."""
    if options.get("dtype") is not None:
        return check_dtype(options["dtype"])
    return callers_dtype(jax.tree.leaves(given)) or callers_float()


def on_device(real: np.dtype, tree: PyTree) -> PyTree:
    """JAX's arrays with that precision, unless it would lose one of their numbers."""
    sizes = [abs(np.asarray(x)).ravel() for x in jax.tree.leaves(tree) if x.dtype == DOUBLE]
    size, limits = np.concatenate([[], *sizes]), np.finfo(SINGLE)
    is_lost = np.isfinite(size) & (size != 0) & ((size < limits.tiny) | (size > limits.max))
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        tree = jax.device_put(tree)
        return tree if real == DOUBLE or is_lost.any() else converted(tree, real)
