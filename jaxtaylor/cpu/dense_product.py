"""Matrix products inside a single kernel on a CPU.

XLA writes its own vector code for a matrix times a vector, but calls a library for two matrices. So a product
becomes a loop over the vectors of its smaller factor.
"""

from math import prod
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import mlir

from jaxtaylor.base.arrays import kept_apart

# The library is faster for several vectors once the matrix outgrows the cache, or with so many products.
CACHED_ENTRIES, MANY_MULTIPLICATIONS = 1 << 15, 1 << 19

# XLA may hand a longer sum to its library, which a single kernel cannot call.
MOST_TERMS = 1024

# A sum of up to so many rows is written out, in pairs, so that no addition waits for all the others.
FEW_ROWS = 20

# The highest is no more accurate on a CPU, but JAX 0.12 then gives up its vector code.
PRECISION = lax.Precision.DEFAULT


def fits(eqn: Any) -> bool:
    """Whether it is a product that `dense_product_p` does at least as well as the library."""
    if eqn.primitive.name != "dot_general":
        return False
    (left, right), result = (x.aval for x in eqn.invars), eqn.outvars[0].aval
    (axes, _), (batch, _) = eqn.params["dimension_numbers"]
    is_real = left.dtype == right.dtype == result.dtype and result.dtype in (np.float32, np.float64)
    terms, matrix = prod(left.shape[i] for i in axes), max(left.size, right.size)
    is_small = matrix <= CACHED_ENTRIES and terms * result.size <= MANY_MULTIPLICATIONS
    is_thin = min(left.size, right.size) <= terms * (FEW_ROWS if terms <= FEW_ROWS else 1)
    return is_real and not batch and result.size > 0 and 0 < terms <= MOST_TERMS and (is_small or is_thin)


def _free_shape(x: Any, axes: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for axis, size in enumerate(x.shape) if axis not in axes)


def _as_rows(x: Array, axes: tuple[int, ...]) -> Array:
    """With the summed axes as the first, and the others as the second."""
    return jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, prod(_free_shape(x, axes)))


def _sum_in_pairs(terms: list[Array]) -> Array:
    half = len(terms) // 2
    return _sum_in_pairs(terms[:half]) + _sum_in_pairs(terms[half:]) if half else terms[0]


def _product(left: Array, right: Array, axes: tuple[tuple[int, ...], tuple[int, ...]]) -> Array:
    shape, is_swapped = _free_shape(left, axes[0]) + _free_shape(right, axes[1]), left.size < right.size
    (matrix, own), (others, theirs) = list(zip((left, right), axes, strict=True))[:: -1 if is_swapped else 1]
    # Fused into the product, each entry of a factor would be computed again for every entry that it meets.
    matrix, others = kept_apart((matrix, others))
    rows, vectors = _as_rows(matrix, own), _as_rows(others, theirs).T
    is_last = own == tuple(range(matrix.ndim - len(own), matrix.ndim))

    def times(vector: Array) -> Array:
        if is_last and len(rows) > 4:
            return jnp.dot(matrix.reshape(rows.shape[::-1]), vector, precision=PRECISION)
        if len(rows) > FEW_ROWS:
            return jnp.dot(vector, rows, precision=PRECISION)
        return _sum_in_pairs([row * x for row, x in zip(jnp.unstack(rows), jnp.unstack(vector), strict=True)])

    if len(rows) == 1:
        products = vectors * rows
    else:
        products = times(vectors[0])[None] if len(vectors) == 1 else lax.map(times, vectors)
    return (products if is_swapped else products.T).reshape(shape)


dense_product_p = core.Primitive("jaxtaylor_dense_product")
dense_product_p.def_impl(_product)
dense_product_p.def_abstract_eval(
    lambda left, right, axes: left.update(shape=_free_shape(left, axes[0]) + _free_shape(right, axes[1]))
)
mlir.register_lowering(dense_product_p, mlir.lower_fun(_product, multiple_results=False))
