"""The times at which an input switches, read from f where time enters only through tests such as t > 3.

Any other input takes a solve to find, and so one more copy of the solver's loop to compile.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxtaylor.base.jaxprs import bind, body_of, evaluate, is_inexact

_COMPARISONS = ("lt", "le", "gt", "ge")
_LINEAR = (
    *("add", "sub", "neg", "convert_element_type", "broadcast_in_dim"),
    *("concatenate", "reshape", "slice", "squeeze"),
)


class _Timed(NamedTuple):
    """A value that follows the time: a line through `value` at time zero, or without a slope a staircase."""

    value: Any
    slope: Any = None


class _OtherInput(Exception):
    pass


def switching_times(f: Callable[[Array], Array], dtype: Any) -> Array | None:
    """Times between which f(t) is constant, or None if that cannot be seen. Some may not be finite."""
    zero, times = jnp.zeros((), dtype), [jnp.zeros(0, dtype)]

    def rule(eqn: Any, operands: Sequence[Any]) -> list[Any]:
        timed = {i: x for i, x in enumerate(operands) if isinstance(x, _Timed)}
        values = [timed[i].value if i in timed else x for i, x in enumerate(operands)]
        slopes, name = {i: x.slope for i, x in timed.items() if x.slope is not None}, eqn.primitive.name
        if not timed:
            return bind(eqn, operands)
        if (body := body_of(eqn)) is not None:
            return evaluate(body, operands, rule)
        if not slopes:
            return list(map(_Timed, bind(eqn, values)))
        if len(slopes) < len(timed):
            raise _OtherInput
        if name in _COMPARISONS:
            times.append(jnp.ravel((values[1] - values[0]) / (slopes.get(0, 0) - slopes.get(1, 0))))
            return list(map(_Timed, bind(eqn, values)))
        is_scaling = (name == "mul" and len(slopes) == 1) or (name == "div" and 1 not in slopes)
        if not (is_scaling or name in _LINEAR) or not is_inexact(eqn.outvars[0]):
            raise _OtherInput

        def apply(moved: dict[int, Array]) -> Array:
            return bind(eqn, [moved.get(i, x) for i, x in enumerate(values)])[0]

        return [_Timed(*jax.jvp(apply, ({i: values[i] for i in slopes},), (slopes,)))]

    try:
        (result,) = evaluate(jax.make_jaxpr(f)(zero), [_Timed(zero, zero + 1)], rule)
    except _OtherInput:
        return None
    is_ramp = isinstance(result, _Timed) and result.slope is not None
    return None if is_ramp else jnp.concatenate(times).astype(dtype)
