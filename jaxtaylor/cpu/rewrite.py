"""Rewrites of the user's f that make it faster, and more faithful, in a fused loop on a CPU."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxtaylor.base.arrays import is_concrete, joined, kept_apart, rounded
from jaxtaylor.base.jaxprs import all_equations, bind, evaluate, needed
from jaxtaylor.cpu.sparse_product import sparse_product

# Up to this many multiplications, a product is cheapest as a plain sum.
SMALL_PRODUCT = 64

# A constant matrix is applied entry by entry if at most this share of it is filled.
SPARSE_SHARE = 0.3

# From this many operations on single numbers, f counts as long.
LONG_SCALAR_CODE = 24
_ARITHMETIC = ("add", "div", "mul", "sub")

# From this many rows, they fill the vector units.
MANY_ROWS = 16
_PICKING = ("dot_general", "gather", "scatter-add")

_FULL_FLOATS = (np.float32, np.float64, np.complex64, np.complex128)

_UPDATES: dict[str, Callable[[Array, Array], Array]] = {
    "scatter": lambda old, new: new,
    "scatter-add": jnp.add,
    "scatter-mul": jnp.multiply,
    "scatter-sub": jnp.subtract,
}


def is_long_scalar_code(equations: Sequence[Any]) -> bool:
    """Whether f is best called in a loop. Under `vmap` XLA would unroll a copy of it for each row."""
    arithmetic: list[Any] = [eqn for eqn in all_equations(equations) if eqn.primitive.name in _ARITHMETIC]
    return sum(eqn.outvars[0].aval.size == 1 for eqn in arithmetic) >= max(
        LONG_SCALAR_CODE, len(arithmetic) / 2
    )


def picks_entries(equations: Sequence[Any]) -> bool:
    """Whether f moves entries about by tables, as a reaction network does."""
    names = {eqn.primitive.name for eqn in all_equations(equations)}
    return not names.isdisjoint(_PICKING) and not any(eqn.effects for eqn in equations)


def rewritten_for_cpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, in operations that a fused loop can hold."""

    def rewritten(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        closed = needed(closed)
        summed = {
            atom
            for eqn in all_equations(closed.eqns)
            if eqn.primitive.name in ("add", "add_any", "sub", "neg")
            for atom in eqn.invars
            if not isinstance(atom, core.Literal)
        }

        def rule(eqn: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
            name = eqn.primitive.name
            if name == "jit":
                return evaluate(eqn.params["jaxpr"], operands, rule)
            if name == "concatenate":
                return [joined(operands, eqn.params["dimension"])]
            if name == "stack":
                axis = eqn.params["axis"]
                return [joined([lax.expand_dims(x, [axis]) for x in operands], axis)]
            is_apply = name == "scatter" and eqn.params["update_jaxpr"] is not None
            if name in _UPDATES and not is_apply and _is_one_window(eqn):
                return [_update_window(eqn, *operands)]
            if name == "dot_general":
                product = _product(eqn, operands[0], operands[1])
                return bind(eqn, operands) if product is None else [product]
            results = bind(eqn, operands)
            return [rounded(results[0])] if name == "mul" and eqn.outvars[0] in summed else results

        return jax.tree.unflatten(
            jax.tree.structure(shapes), evaluate(closed, jax.tree.leaves(arguments), rule)
        )

    return rewritten


def _is_one_window(eqn: Any) -> bool:
    array, index, _ = (x.aval for x in eqn.invars)
    is_signed = jnp.issubdtype(index.dtype, jnp.signedinteger) and index.dtype.itemsize >= 4
    return (
        array.dtype != bool
        and index.ndim == 1
        and is_signed
        and not eqn.params["dimension_numbers"].operand_batching_dims
        and array.size > 0
    )


def _update_window(eqn: Any, array: Array, index: Array, update: Array) -> Array:
    """`array.at[i].set` or `.add` for one index or slice, without the scatter that would split the loop."""
    axes = eqn.params["dimension_numbers"]
    window = lax.expand_dims(update, axes.inserted_window_dims)
    given = dict(zip(axes.scatter_dims_to_operand_dims, jnp.unstack(index), strict=True))
    starts = [given.get(axis, np.zeros((), index.dtype)) for axis in range(array.ndim)]
    old = lax.dynamic_slice(array, starts, window.shape, allow_negative_indices=False)
    new = _UPDATES[eqn.primitive.name](old, window)
    if eqn.params["mode"] != lax.GatherScatterMode.CLIP:
        for axis, start in given.items():
            new = jnp.where((start >= 0) & (start <= array.shape[axis] - window.shape[axis]), new, old)
    return lax.dynamic_update_slice(array, new, starts, allow_negative_indices=False)


def _product(eqn: Any, lhs: Any, rhs: Any) -> Array | None:
    """A sparse or a tiny matrix product, written out; None for any other."""
    (left_axes, right_axes), (batch_axes, _) = eqn.params["dimension_numbers"]
    dtype = eqn.outvars[0].aval.dtype
    # Sums of booleans, integers and half floats have rules of their own.
    if (
        batch_axes
        or len(left_axes) != 1
        or not (lhs.dtype == rhs.dtype == dtype)
        or dtype not in _FULL_FLOATS
    ):
        return None
    (left,), (right,) = left_axes, right_axes
    if _is_sparse_matrix(lhs):
        return sparse_product(np.moveaxis(np.asarray(lhs), left, 1), jnp.moveaxis(rhs, right, 0))
    if _is_sparse_matrix(rhs):
        product = sparse_product(np.moveaxis(np.asarray(rhs), right, 1), jnp.moveaxis(lhs, left, 0))
        return jnp.moveaxis(product, 0, -1)
    if prod(eqn.outvars[0].aval.shape) * lhs.shape[left] > SMALL_PRODUCT:
        return None
    lhs, rhs = kept_apart((jnp.moveaxis(lhs, left, 0), jnp.moveaxis(rhs, right, 0)))
    return (
        lax.expand_dims(lhs, range(lhs.ndim, lhs.ndim + rhs.ndim - 1))
        * lax.expand_dims(rhs, range(1, lhs.ndim))
    ).sum(0)


def _is_sparse_matrix(x: Any) -> bool:
    if not is_concrete(x) or x.ndim != 2 or x.size == 0:
        return False
    return np.count_nonzero(np.asarray(x)) <= SPARSE_SHARE * x.size
