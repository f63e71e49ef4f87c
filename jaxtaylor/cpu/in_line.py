"""Keeping reductions, concatenations and scatters inside XLA's own loops on a CPU.

XLA hands a sum, maximum or minimum of a few thousand numbers to the YNNPACK library. Over a short
leading axis that is some forty times slower than a plain loop, and a single kernel cannot call it
at all. So the reducer is written in a form that XLA does not recognise.

A long concatenation, such as differentiating f in reverse makes, would cost a kernel for each part.
A scatter cannot be part of a single kernel, so the commonest kind becomes a loop.
"""

from functools import partial, reduce
from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import mlir

from jaxtaylor.base.arrays import FUSED_PARTS, at, count_up, joined, put
from jaxtaylor.base.jaxprs import map_equations
from jaxtaylor.cpu import dense_product

# Well below the size from which XLA uses the library.
SMALL_REDUCTION = 1024

_REDUCERS = {
    "reduce_sum": (0.0, lambda a, b: a - (-b)),
    "reduce_max": (-jnp.inf, lambda a, b: lax.select((a > b) | (a != a), a, b)),
    "reduce_min": (jnp.inf, lambda a, b: lax.select((a < b) | (a != a), a, b)),
}


# Each reduction costs three allocations in every call of a program, so one of a few terms is written out.
# Not a sum: those of the step are computed best as loops.
FEW_TERMS = 8
_PAIRWISE = {
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}


def reduce_in_line(x: Array, name: str, axes: tuple[int, ...]) -> Array:
    identity, reducer = _REDUCERS[name]
    return lax.reduce(x, jnp.asarray(identity, x.dtype), reducer, axes)


def _abstract_eval(x: Any, name: str, axes: tuple[int, ...]) -> Any:
    return x.update(shape=tuple(size for axis, size in enumerate(x.shape) if axis not in axes))


_inline_reduce_p = core.Primitive("jaxtaylor_inline_reduce")
_inline_reduce_p.def_impl(reduce_in_line)
_inline_reduce_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_inline_reduce_p, mlir.lower_fun(reduce_in_line, multiple_results=False))


def _unrolled(x: Array, name: str, axes: tuple[int, ...]) -> Array:
    rows = lax.collapse(jnp.moveaxis(x, axes, range(len(axes))), 0, len(axes))
    return reduce(_PAIRWISE[name], jnp.unstack(rows))


_unrolled_p = core.Primitive("jaxtaylor_unrolled_reduce")
_unrolled_p.def_impl(_unrolled)
_unrolled_p.def_abstract_eval(_abstract_eval)
mlir.register_lowering(_unrolled_p, mlir.lower_fun(_unrolled, multiple_results=False))


def _join(*parts: Array, axis: int, is_stack: bool) -> Array:
    return joined([lax.expand_dims(x, [axis]) for x in parts] if is_stack else parts, axis)


def _joined_shape(*parts: Any, axis: int, is_stack: bool) -> Any:
    shape, size = parts[0].shape, len(parts) if is_stack else sum(x.shape[axis] for x in parts)
    return parts[0].update(shape=(*shape[:axis], size, *shape[axis + (not is_stack) :]))


_join_p = core.Primitive("jaxtaylor_join")
_join_p.def_impl(_join)
_join_p.def_abstract_eval(_joined_shape)
mlir.register_lowering(_join_p, mlir.lower_fun(_join, multiple_results=False))


def adds_rows(eqn: Any) -> bool:
    """Whether it is `x.at[indices].add(rows)` along one axis, which is also the transpose of `x[indices]`."""
    if eqn.primitive.name != "scatter-add":
        return False
    (array, indices, rows), axes = (x.aval for x in eqn.invars), eqn.params["dimension_numbers"]
    is_one_axis = indices.shape[1:] == (1,) and axes.inserted_window_dims == axes.scatter_dims_to_operand_dims
    if not is_one_axis or axes.operand_batching_dims or array.size == 0 or rows.size == 0:
        return False
    others = tuple(np.delete(array.shape, axes.inserted_window_dims[0]))
    is_whole = tuple(rows.shape[i] for i in axes.update_window_dims) == others
    return is_whole and indices.dtype.itemsize >= 4 and jnp.issubdtype(array.dtype, jnp.inexact)


def _add_rows(array: Array, indices: Array, rows: Array, axis: int, row_axis: int, clips: bool) -> Array:
    array, rows = jnp.moveaxis(array, axis, 0), jnp.moveaxis(rows, row_axis, 0)

    def add(k: Array, array: Array) -> Array:
        index = at(indices, k)[0]
        is_inside = clips | ((index >= 0) & (index < len(array)))
        return put(array, index, at(array, index) + jnp.where(is_inside, at(rows, k), 0))

    return jnp.moveaxis(count_up(0, len(rows), add, array), 0, axis)


_add_rows_p = core.Primitive("jaxtaylor_add_rows")
_add_rows_p.def_impl(_add_rows)
_add_rows_p.def_abstract_eval(lambda array, *_, **__: array)
mlir.register_lowering(_add_rows_p, mlir.lower_fun(_add_rows, multiple_results=False))


def in_line(closed: Any, everywhere: bool) -> Any:
    """The same program. Unless `everywhere`, the library keeps reductions along the last axis."""
    return map_equations(closed, partial(_inlined, everywhere=everywhere))


def _inlined(eqn: Any, everywhere: bool) -> Any:
    name = eqn.primitive.name
    if name in ("concatenate", "stack") and len(eqn.invars) > FUSED_PARTS:
        axis = eqn.params["axis" if name == "stack" else "dimension"]
        return eqn.replace(primitive=_join_p, params={"axis": axis, "is_stack": name == "stack"})
    if everywhere and adds_rows(eqn):
        axes = eqn.params["dimension_numbers"]
        (row_axis,) = set(range(eqn.invars[2].aval.ndim)) - set(axes.update_window_dims)
        clips = eqn.params["mode"] == lax.GatherScatterMode.CLIP
        params = {"axis": axes.inserted_window_dims[0], "row_axis": row_axis, "clips": clips}
        return eqn.replace(primitive=_add_rows_p, params=params)
    if everywhere and dense_product.fits(eqn):
        axes = tuple(map(tuple, eqn.params["dimension_numbers"][0]))
        return eqn.replace(primitive=dense_product.dense_product_p, params={"axes": axes})
    if name == "dot_general" and eqn.outvars[0].aval.dtype == np.float64:
        return eqn.replace(params=eqn.params | {"precision": (dense_product.PRECISION,) * 2})
    if name in _PAIRWISE and everywhere:
        axes = tuple(eqn.params["axes"])
        if 1 < prod(eqn.invars[0].aval.shape[i] for i in axes) <= FEW_TERMS:
            return eqn.replace(primitive=_unrolled_p, params={"name": name, "axes": axes})
    if name not in _REDUCERS:
        return eqn
    aval, axes = eqn.invars[0].aval, tuple(eqn.params["axes"])
    if prod(aval.shape) <= SMALL_REDUCTION or not jnp.issubdtype(aval.dtype, jnp.floating):
        return eqn
    if aval.ndim - 1 in axes and not everywhere:
        return eqn
    return eqn.replace(primitive=_inline_reduce_p, params={"name": name, "axes": axes})
