"""Roots and powers of zero, where the derivative that JAX gives is NaN.

A state that starts at zero has a zero derivative there, and JAX multiplies that by an infinite slope. It
does so even for `0.0 ** 0.0`, which mass action written as `prod(c ** orders)` is full of.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.jaxprs import all_equations, bind, bind_retraced
from jaxtaylor.model.custom_rules import is_custom

_ROOTS = ("cbrt", "pow", "sqrt")

# Whole powers up to this one are products. A higher one has no derivative at zero that anyone takes.
HIGHEST_PRODUCT = 3


def has_roots(equations: Sequence[Any]) -> bool:
    return any(eqn.primitive.name in _ROOTS for eqn in all_equations(equations))


def bind_with_flat_roots(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """Like `bind`, but a root of zero has slope zero, and a whole power of zero its true derivatives."""
    if is_custom(eqn) or not has_roots([eqn]):
        return bind(eqn, operands)
    if eqn.primitive.name not in _ROOTS:
        return bind_retraced(eqn, operands, bind_with_flat_roots)
    if not jnp.issubdtype(eqn.outvars[0].aval.dtype, jnp.floating):
        return bind(eqn, operands)
    base, at_zero = jnp.asarray(operands[0]), jnp.zeros(eqn.outvars[0].aval.shape, eqn.outvars[0].aval.dtype)
    is_zero = base == 0
    if eqn.primitive.name == "pow":
        power = np.asarray(operands[1]) if is_concrete(operands[1]) else lax.stop_gradient(operands[1])
        for k in range(HIGHEST_PRODUCT + 1):
            if not is_concrete(power) or (power == k).any():
                at_zero = jnp.where(power == k, base**k, at_zero)
        if is_concrete(power) and np.isin(power, range(HIGHEST_PRODUCT + 1)).all():
            return [at_zero]
        is_zero &= power >= 0
    (root,) = bind(eqn, [jnp.where(is_zero, 1, base), *operands[1:]])
    return [jnp.where(is_zero, at_zero, root)]
