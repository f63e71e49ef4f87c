"""The user's functions as hashable programs, which keep the meaning that they had when they were traced."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.jaxprs import bind, evaluate, needed
from jaxtaylor.model.detached import detached
from jaxtaylor.model.program import TracedFunction, from_jaxpr

PyTree: TypeAlias = Any
Function: TypeAlias = Callable[..., PyTree]

_ELEMENTWISE = """
    acos acosh asin asinh atan atan2 atanh cbrt cos cosh digamma div erf erf_inv erfc exp exp2 expm1
    integer_pow lgamma log log1p logistic mul pow rsqrt sin sinh sqrt square tan tanh
""".split()  # noqa: SIM905


# This many programs are remembered, so that a new study finds its code without a long comparison.
MAX_PROGRAMS = 128

Program = TypeVar("Program")


@lru_cache(MAX_PROGRAMS)
def canonical(program: Program) -> Program:
    """The first of the equal programs that were seen."""
    return program


def shapes_of(tree: PyTree) -> PyTree:
    def shape(x: Array) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(
            x.shape, jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
        )

    return jax.tree.map(shape, tree)


def is_function(value: object) -> bool:
    """A pytree that can be called, such as a module that is the state, is a value."""
    return callable(value) and jax.tree_util.all_leaves([value])


@contextmanager
def explaining_traces(what: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        error.add_note(
            f"jaxtaylor traces {what} with JAX. Use jax.numpy in place of numpy and math, jax.scipy.stats in "
            "place of scipy.stats, and jnp.where in place of `if`."
        )
        raise
    except AttributeError as error:
        if "attribute value" in str(error).replace("'", "") or "valuesdict" in str(error):
            error.add_note('The parameters are plain numbers: write p["k"], not lmfit\'s p["k"].value.')
        raise


@dataclass(frozen=True)
class TreeFunction:
    """A traced function of pytrees. Call it as `function(captured, *arguments)`."""

    traced: TracedFunction
    tree: Any
    used: tuple[int, ...]  # the arrays that the result depends on; `traced` takes only those
    size: int  # how many numbers it returns

    def __call__(self, captured: PyTree, *arguments: PyTree) -> PyTree:
        leaves = jax.tree.leaves(arguments)
        return self.traced(captured, *(leaves[i] for i in self.used))

    def reads(self) -> PyTree:
        """Like the arguments, with True for each array that is used."""
        return self.tree.unflatten(np.isin(np.arange(self.tree.num_leaves), self.used).tolist())


def trace_tree(function: Function, *examples: PyTree) -> tuple[TreeFunction, PyTree]:
    """The function as it is now, and the values that it closes over.

    Dead code is left out, since whatever it reads would be differentiated.
    """
    leaves, tree = jax.tree.flatten(shapes_of(examples))
    closed, results = jax.make_jaxpr(lambda *xs: function(*jax.tree.unflatten(tree, xs)), return_shape=True)(
        *leaves
    )
    pruned, used = _without_unused_inputs(needed(closed))
    with jax.enable_x64(True):  # it may hold a solve
        traced, captured = from_jaxpr(detached(pruned), jax.tree.structure(results))
    return TreeFunction(traced, tree, used, sum(x.size for x in jax.tree.leaves(results))), captured


def _without_unused_inputs(closed: Any) -> tuple[Any, tuple[int, ...]]:
    """The jaxpr without the arguments and constants that it does not read, and the places of the others."""
    jaxpr = closed.jaxpr
    read = set(map(id, [*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars)]))
    used = tuple(i for i, var in enumerate(jaxpr.invars) if id(var) in read)
    consts = {var: x for var, x in zip(jaxpr.constvars, closed.consts, strict=True) if id(var) in read}
    names = jaxpr.debug_info._replace(arg_names=None)
    kept = Jaxpr(
        list(consts), [jaxpr.invars[i] for i in used], jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names
    )
    return ClosedJaxpr(kept, list(consts.values())), used


def guarded(function: Function, *arguments: PyTree) -> PyTree:
    """function(*arguments), with slope zero wherever an intermediate value is not finite.

    A column that was not measured may be the logarithm of zero, and a loss may subtract a NaN that it masks
    afterwards. The chain rule would then multiply zero by NaN, which spoils every derivative.
    """
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*arguments)
    values = evaluate(closed, jax.tree.leaves(arguments), _guard)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _needs_guard(eqn: JaxprEqn, operands: Sequence[Array]) -> bool:
    name, result = eqn.primitive.name, eqn.outvars[0].aval if len(eqn.outvars) == 1 else None
    if not isinstance(result, jax.core.ShapedArray) or not jnp.issubdtype(result.dtype, jnp.floating):
        return False
    if name == "custom_jvp_call":
        return all(jnp.shape(x) == result.shape for x in operands)
    is_scaling = name == "mul" and any(is_concrete(x) and np.isfinite(x).all() for x in operands)
    return name in _ELEMENTWISE and not is_scaling


def _guard(eqn: JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    name = eqn.primitive.name
    if name == "jit":
        return evaluate(eqn.params["jaxpr"], operands, _guard)
    if all(map(is_concrete, operands)) or not _needs_guard(eqn, operands):
        return bind(eqn, operands)
    still = [x if is_concrete(x) else lax.stop_gradient(x) for x in operands]
    (value,) = bind(eqn, still)
    smooth = jnp.isfinite(value)
    # A root of zero counts as having slope zero, as it does in f.
    if name in ("sqrt", "cbrt"):
        smooth &= still[0] != 0
    elif name == "pow":
        smooth &= (still[0] != 0) | (still[1] >= 1)
    inputs = [x if is_concrete(x) else jnp.where(smooth, x, y) for x, y in zip(operands, still, strict=True)]
    return [jnp.where(smooth, bind(eqn, inputs)[0], value)]
