"""Running a whole solve as one kernel on a CPU.

XLA launches each operation of a loop separately, at some 50 ns each, unless it judges the loop
small; it then marks the loop as a "small call" and compiles it whole. JAX 0.10 judges almost
nothing small, and later versions count the size of the outputs against a loop. So the mark is set
here, on programs that hold nothing but what such a call can contain.
"""

import warnings
from collections.abc import Callable
from functools import cache
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxtaylor.base.jaxprs import all_equations, evaluate
from jaxtaylor.cpu import dense_product
from jaxtaylor.cpu.in_line import SMALL_REDUCTION, adds_rows, in_line

_ALLOWED = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil
    checkpoint clamp closed_call complex concatenate cond conj convert_element_type copy cos cosh
    custom_jvp_call custom_linear_solve custom_vjp_call div dynamic_slice dynamic_update_slice empty empty2
    eq erf erfc exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite jaxtaylor_sparse_product
    jit le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg not one_minus_square
    optimization_barrier or pad polynomial pow real reduce_and reduce_or reduce_prod rem remat2 reshape rev
    round rsqrt scan select_n shift_left shift_right_logical sign sin sinh slice split sqrt square squeeze
    stack stop_gradient sub tan tanh tile transpose unstack while xor
""".split()  # noqa: SIM905


# The mark is not a documented feature, and where XLA cannot honour it the process aborts. So it is
# set only on the releases, operations and types on which the tests have seen it work.
_RELEASES = ((0, 10), (0, 11), (0, 12))
_TYPES = "bool int8 int16 int32 int64 uint8 uint16 uint32 uint64 float32 float64 complex64 complex128".split()  # noqa: SIM905


def _release() -> tuple[int, ...]:
    return tuple(int(part) for part in jax.__version__.split(".")[:2])


@cache
def _is_known(dtype: Any) -> bool:
    return str(dtype) in _TYPES


def _fits(eqn: Any) -> bool:
    name = eqn.primitive.name
    if not all(_is_known(getattr(x.aval, "dtype", None)) for x in eqn.outvars):
        return False
    if name in ("reduce_max", "reduce_min", "reduce_sum"):
        operand = eqn.invars[0].aval
        return jnp.issubdtype(operand.dtype, jnp.floating) or prod(operand.shape) <= SMALL_REDUCTION
    if name == "call_hi_primitive":  # JAX 0.12 expands jnp.searchsorted only when it lowers it
        call = eqn.params["_prim"]
        return type(call).__name__ == "SearchSorted" and getattr(call, "method", None) == "scan"
    return name in _ALLOWED or adds_rows(eqn) or dense_product.fits(eqn)


def as_one_kernel(function: Callable[..., list[Any]], *operands: Any, possible: bool = True) -> list[Any]:
    """function(*operands), for a function of arrays that returns a list of them."""
    closed = jax.make_jaxpr(function)(*operands)
    is_tested = _release() in _RELEASES
    if possible and not is_tested:
        warnings.warn(
            f"jaxtaylor is untested on JAX {jax.__version__}, so it does not compile a solve as one kernel. "
            "Results are the same, but small systems may be several times slower. Upgrade jaxtaylor, or "
            f"install 'jax=={'.'.join(map(str, _RELEASES[-1]))}.*'.",
            RuntimeWarning,
            stacklevel=1,
        )
    whole = possible and is_tested and not closed.effects and all(map(_fits, all_equations(closed.eqns)))
    closed = in_line(closed, everywhere=whole)
    if not whole:
        return evaluate(closed, operands)
    # Before JAX 0.12 the process aborts if such a call has an unused operand. So each is handed back, and
    # constants, which XLA would copy into the call, are hidden from it.
    if _release() < (0, 12):
        operands = lax.optimization_barrier(operands)
    (first, *rest), _ = jax.jit(lambda *xs: (evaluate(closed, xs), lax.optimization_barrier(xs)))(*operands)
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]
