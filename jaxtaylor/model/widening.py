"""Turning all float32 in a traced function into float64.

A caller without `jax_enable_x64` has made every array in float32. What f computes from those alone, or
writes into them, would stay so.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxtaylor.base.jaxprs import all_equations, bind, bind_retraced, evaluate_open
from jaxtaylor.base.precision import DOUBLE, SINGLE, converted, with_precision
from jaxtaylor.model.custom_rules import ORDERS, is_custom, with_program

# What these do depends on the type, or lies outside JAX. Their operands are rounded again.
_OWN_TYPES = (
    "bitcast_convert_type",
    "call_hi_primitive",
    "ffi_call",
    "jaxtaylor_solve",
    "jaxtaylor_x64_call",
    "reduce_precision",
)


def _is_single(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in (np.float32, np.complex64)


def _has_single(equations: Sequence[Any]) -> bool:
    return any(_is_single(x.aval) for eqn in all_equations(equations) for x in (*eqn.invars, *eqn.outvars))


def _wide(aval: Any) -> Any:
    return aval.update(dtype=with_precision(aval.dtype, DOUBLE)) if _is_single(aval) else aval


def _widen(x: Any) -> Any:
    if not _is_single(x) and not isinstance(x, float | complex):
        return x
    return (
        converted(x, DOUBLE)
        if isinstance(x, jax.Array)
        else np.asarray(x, np.result_type(np.asarray(x), DOUBLE))
    )


def widened(closed: Any) -> Any:
    """The same program, with float64 for its arguments, its constants and all that it computes."""
    if not _has_single(closed.eqns) and not any(map(_is_single, closed.in_avals)):
        return closed
    consts = list(map(_widen, closed.consts))
    return jax.make_jaxpr(lambda *xs: list(map(_widen, evaluate_open(closed.jaxpr, consts, xs, _bind_wide))))(
        *map(_wide, closed.in_avals)
    )


def _bind_wide(eqn: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    name = eqn.primitive.name
    if not _has_single([eqn]):
        return bind(eqn, operands)
    if name in _OWN_TYPES or name.endswith("callback"):
        pairs = zip(operands, eqn.invars, strict=True)
        return list(
            map(_widen, bind(eqn, [converted(x, SINGLE) if _is_single(v.aval) else x for x, v in pairs]))
        )
    operands = [_widen(x) if _is_single(var.aval) else x for x, var in zip(operands, eqn.invars, strict=True)]
    if is_custom(eqn):
        return with_program(eqn, operands, ORDERS, _bind_wide)
    types = {key: with_precision(x, DOUBLE) for key, x in eqn.params.items() if isinstance(x, np.dtype)}
    return bind_retraced(eqn.replace(params=eqn.params | types), operands, _bind_wide, _wide)
