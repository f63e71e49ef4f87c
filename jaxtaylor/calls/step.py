"""One step, for a loop of the user's own."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxtaylor.calls.solve import solve, warn_if_failed
from jaxtaylor.methods.family import Method, check_method
from jaxtaylor.model.layout import as_array
from jaxtaylor.model.refusals import check_signature
from jaxtaylor.solution import Outcome, SolveWarning


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class StepInfo(Outcome):
    """How one step went: `success`, `status`, `stats`, `t_end` and, on the host, `message`."""


def step(
    method: Method,
    f: Callable[[Any, Any, Any], Any],
    t: ArrayLike,
    y: Any,
    h: ArrayLike,
    args: Any = None,
    *,
    dtype: Any = None,
) -> tuple[Any, StepInfo]:
    """Take one step of length h from the state y at time t. It is pure, and differentiable in every mode.

    Newton's iteration converges to rounding. There is no error control.

    A `PadeAIT` step needs derivatives at its start, which `solve` carries from step to step and
    this function has to compute from y. Where stiffness makes those meaningless it takes an `AIT`
    step with the same number of derivatives, so for a stiff problem prefer `solve(..., steps=N)`.

    Args:
        method: Any of the five methods.
        f: The right-hand side `f(t, y, args)`.
        t: The time of y.
        y: The state: any pytree, as for `solve`.
        h: The length of the step; negative to go backward.
        args: Any pytree, passed to f.
        dtype: As for `solve`.

    Returns:
        The state at t + h, which is NaN if the step failed, and a `StepInfo`.

    Example:
        >>> y1, info = jt.step(jt.AIT(1), lambda t, y, args: -y, 0.0, 1.0, 1.0)
        >>> float(y1), bool(info.success)
        (0.5, True)
    """
    check_signature(f, "f", ("t", "y", "args"))
    for name, value in (("t", t), ("h", h)):
        if as_array(value, name).shape != ():
            raise ValueError(f"{name} must be a scalar; it has shape {jnp.shape(value)}.")

    # Time is counted from t, so that h is exact however large t is.
    def from_t(elapsed: Any, y: Any, origin_and_args: tuple[Any, Any]) -> Any:
        origin, args = origin_and_args
        return f(origin + elapsed.astype(jnp.result_type(origin)), y, args)

    origin: Any = t * 1.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SolveWarning)
        solution = solve(
            from_t, y, [h], (origin, args), t0=0.0, method=check_method(method), steps=1, dtype=dtype
        )
    info = StepInfo(
        origin + solution.t_end.astype(jnp.result_type(origin)),
        solution.success,
        solution.stats,
        solution._code,
    )
    warn_if_failed(info)
    return jax.tree.map(lambda ys: ys[0], solution.ys), info
