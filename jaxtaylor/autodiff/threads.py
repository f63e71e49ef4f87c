"""A batch of small systems on a GPU, as one kernel in which each member has a thread.

A member then takes its own steps and branches, keeps its state in registers, and never waits for the host.
"""

from collections.abc import Sequence
from functools import lru_cache
from importlib.util import find_spec
from math import prod

import jax
import jax.numpy as jnp
from jax import Array

from jaxtaylor.autodiff.batching import Axes, Computation, batch_shape
from jaxtaylor.autodiff.computations import Derivative
from jaxtaylor.base.compiled import KEPT_MODELS
from jaxtaylor.base.platform import Platform, Processor
from jaxtaylor.native import ffi
from jaxtaylor.native.interpreter import operations
from jaxtaylor.native.kernel import Kernel, translate
from jaxtaylor.native.scalars import Unsupported
from jaxtaylor.native.targets import Target

# A thread is slow. With more states, or more operations in f, XLA's lockstep makes better use of a GPU.
MAX_SIZE, MAX_OPERATIONS = 32, 2000

# CUDA's assembler takes minutes for a kernel of more lines.
MAX_LINES = 100_000


def in_threads(
    computation: Computation, axes: Axes, operands: Sequence[Array], target: Target
) -> list[Array] | None:
    """The results, or None if XLA is to compute them."""
    shape = batch_shape(axes, [x.shape for x in operands])
    if not _suits_threads(computation) or prod(shape) == 0:
        return None
    levels = [[flags[i] for flags in axes] for i in range(len(operands))]
    own = tuple(
        jax.ShapeDtypeStruct(x.shape[sum(has) :], x.dtype) for x, has in zip(operands, levels, strict=True)
    )
    kernel = _kernel(computation, own, tuple(map(any, levels)), target)
    if kernel is None:
        return None

    def by_member(x: Array, has: list[bool], like: jax.ShapeDtypeStruct) -> Array:
        full = jnp.expand_dims(x, [level for level, is_mapped in enumerate(has) if not is_mapped])
        return jnp.broadcast_to(full, shape + like.shape).reshape(prod(shape), *like.shape) if any(has) else x

    results = ffi.call(kernel, target, prod(shape), list(map(by_member, operands, levels, own)))
    return [x.reshape(shape + x.shape[1:]) for x in results]


def _suits_threads(computation: Computation) -> bool:
    spec = computation.problem.spec
    is_product = isinstance(computation, Derivative) and computation.is_product
    is_small = spec.size <= MAX_SIZE and operations(spec.model.f.traced.equations) <= MAX_OPERATIONS
    return (
        spec.native and is_small and not (is_product or computation.effects) and bool(find_spec("llvmlite"))
    )


@lru_cache(KEPT_MODELS)
def _kernel(
    computation: Computation,
    operands: tuple[jax.ShapeDtypeStruct, ...],
    mapped: tuple[bool, ...],
    target: Target,
) -> Kernel | None:
    """It serves a batch of any size."""
    platform = Platform(Processor.THREAD)
    try:
        kernel = translate(jax.make_jaxpr(lambda xs: computation.evaluate(xs, platform))(operands), mapped)
        if kernel.text.count("\n") > MAX_LINES:
            return None
        ffi.load(kernel, target)
    except Unsupported:
        return None
    return kernel
