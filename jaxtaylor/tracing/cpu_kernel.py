"""Running a whole solve as one kernel on a CPU.

XLA launches each operation of a loop separately, at some 50 ns each, unless it judges the loop
small; it then marks the loop as a "small call" and compiles it whole. JAX 0.10 judges almost
nothing small, and later versions count the size of the outputs against a loop. So the mark is set
here, on programs that hold nothing but what such a call can contain.
"""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxtaylor.tracing.jaxprs import all_equations, evaluate

# XLA may hand a larger operation to a library or to several threads.
MAX_ELEMENTS = 1 << 14

_STRUCTURAL = """
    closed_call cond custom_jvp_call custom_linear_solve dynamic_slice dynamic_update_slice jit scan while
""".split()  # noqa: SIM905
_COMPUTING = """
    abs add add_any and argmax argmin atan2 broadcast_in_dim ceil clamp complex concatenate conj
    convert_element_type copy cos div empty eq exp exp2 expm1 floor gather ge gt imag integer_pow iota
    is_finite le le_to log log1p logistic lt lt_to max min mul ne neg not or pad pow real reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt select_n shift_left
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh transpose
    unstack xor
""".split()  # noqa: SIM905


def _fits(eqn: Any) -> bool:
    name = eqn.primitive.name
    small = all(prod(atom.aval.shape) <= MAX_ELEMENTS for atom in eqn.outvars)
    return name in _STRUCTURAL or (name in _COMPUTING and small)


def as_one_kernel(function: Callable[..., list[Any]], *operands: Any) -> list[Any]:
    """function(*operands), for a function of arrays that returns a list of them."""
    closed = jax.make_jaxpr(function)(*operands)
    if closed.effects or not all(map(_fits, all_equations(closed.eqns))):
        return evaluate(closed, operands)
    first, *rest = jax.jit(lambda *xs: evaluate(closed, xs))(*operands)
    return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]
