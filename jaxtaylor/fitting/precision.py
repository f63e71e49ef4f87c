"""A fit computes in float64, or in float32 if `dtype` says so, whatever JAX's setting."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxtaylor.base.precision import DOUBLE, SINGLE, callers_float, check_dtype, converted
from jaxtaylor.model.layout import callers_dtype

Function = TypeVar("Function", bound=Callable[..., Any])


def precision(options: dict[str, Any]) -> AbstractContextManager[Any]:
    """JAX's setting for a fit with these options of `solve`."""
    return jax.enable_x64(check_dtype(options.get("dtype")) == DOUBLE)


def in_own_precision(function: Function) -> Function:
    """For a function whose first argument is a study or a result."""

    @wraps(function)
    def wrapped(owner: Any, *arguments: Any, **named: Any) -> Any:
        with precision(owner._solve_options):
            return function(owner, *arguments, **named)

    return cast(Function, wrapped)


def result_dtype(options: dict[str, Any], given: Any = ()) -> np.dtype:
    """The type that was asked for, or else that of what was `given` under the caller's setting."""
    if options.get("dtype") is not None:
        return check_dtype(options["dtype"])
    return callers_dtype(jax.tree.leaves(given)) or callers_float()


def rounded_to(real: np.dtype, tree: Any) -> Any:
    """Arrays on the host with that precision, unless it would lose one of their numbers."""
    sizes = [abs(np.asarray(x)).ravel() for x in jax.tree.leaves(tree) if getattr(x, "dtype", None) == DOUBLE]
    size, limits = np.concatenate([[], *sizes]), np.finfo(SINGLE)
    is_lost = np.isfinite(size) & (size != 0) & ((size < limits.tiny) | (size > limits.max))
    return tree if real == DOUBLE or is_lost.any() else converted(tree, real)
