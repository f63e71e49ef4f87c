"""Rounding each rate once, so that it cancels between the equations that share it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.jaxprs import bind, evaluate


def with_shared_rates(function: Callable[..., Any], for_xla: bool) -> Callable[..., Any]:
    """The same function, where each product is rounded before it is summed.

    A compiler may fuse it into one sum and not into the next, and the rate then no longer cancels
    between two species. That is a matter of accuracy, so it holds on every processor.
    """

    def rounded(product: Array) -> Array:
        kind = np.finfo(product.dtype)
        if not for_xla:
            return lax.reduce_precision(product, kind.nexp, kind.nmant)
        # XLA would drop that. A GPU does not flush what is added here, and a zero must stay one.
        return product + jnp.where(product == 0, 0, kind.smallest_subnormal)

    def rule(eqn: Any, operands: Sequence[Any]) -> list[Any]:
        if eqn.primitive.name == "jit":
            return evaluate(eqn.params["jaxpr"], operands, rule)
        results = bind(eqn, operands)
        is_product = eqn.primitive.name == "mul" and results[0].dtype in (np.float32, np.float64)
        return [rounded(results[0])] if is_product else results

    def shared(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        return jax.tree.unflatten(
            jax.tree.structure(shapes), evaluate(closed, jax.tree.leaves(arguments), rule)
        )

    return shared
