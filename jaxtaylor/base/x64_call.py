"""A call that keeps float64 switched on, whenever JAX comes back to it.

`jax.enable_x64` holds only while a function is traced. JAX differentiates, batches and lowers the result
later, under the caller's setting, and many of its rules then round to float32 or fail. This primitive
switches float64 on again in each of its own rules.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxtaylor.base.jaxprs import evaluate, evaluate_open, is_inexact, needed

_call_p = core.Primitive("jaxtaylor_x64_call")
_call_p.multiple_results = True
# What JAX expands only as it lowers, such as `searchsorted`, it expands inside `_lower`.
_call_p.is_high = lambda *_, **__: False  # type: ignore[method-assign]


def x64_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """function(*arguments), for pytrees of arrays."""
    with jax.enable_x64(True):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        traced = [i for i, x in enumerate(closed.consts) if isinstance(x, jax.core.Tracer)]
        operands = [closed.consts[i] for i in traced] + jax.tree.leaves(arguments)

        def with_operands(*xs: Any) -> list[Any]:
            given = dict(zip(traced, xs, strict=False))
            consts = [given.get(i, x) for i, x in enumerate(closed.consts)]
            return evaluate_open(closed.jaxpr, consts, xs[len(traced) :])

        results = _call_p.bind(
            *operands, jaxpr=jax.make_jaxpr(with_operands)(*operands) if traced else closed
        )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*operands: Any, jaxpr: Any) -> list[Any]:
    with jax.enable_x64(True):
        return evaluate(jaxpr, operands)


def _replaced(jaxpr: Any, operands: Sequence[Any], moved: dict[int, Any]) -> list[Any]:
    return evaluate(jaxpr, [moved.get(i, x) for i, x in enumerate(operands)])


def _lower(ctx: Any, *operands: Any, jaxpr: Any) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(partial(_run, jaxpr=jaxpr))(ctx, *operands)


def _batch(_: Any, operands: Sequence[Any], dims: Sequence[int | None], jaxpr: Any) -> tuple[Any, Any]:
    if all(dim is None for dim in dims):
        return _call_p.bind(*operands, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    return x64_call(jax.vmap(partial(evaluate, jaxpr), (list(dims),)), list(operands)), [0] * len(
        jaxpr.out_avals
    )


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], jaxpr: Any) -> tuple[list[Any], list[Any]]:
    """Two calls: one of the primals alone, and one that is linear in the tangents, for JAX to transpose."""
    moving = {
        i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0
    }
    inexact = [i for i, x in enumerate(jaxpr.jaxpr.outvars) if is_inexact(x)]

    def split(operands: list[Any], moved: dict[int, Any]) -> tuple[dict[int, Any], list[Any]]:
        results = _replaced(jaxpr, operands, moved)
        return {i: results[i] for i in inexact}, results

    def linearised(operands: list[Any]) -> Any:
        return jax.linearize(partial(split, operands), {i: operands[i] for i in moving}, has_aux=True)[1:]

    linear, results = x64_call(linearised, list(primals))
    with jax.enable_x64(True):
        closed = jax.make_jaxpr(lambda moving, linear: linear(moving))(moving, linear)
    # A tangent that is known to be zero must stay so, or a later solve would be differentiated in it.
    sources = set(closed.jaxpr.invars[: len(moving)])
    kept = [i for k, i in enumerate(inexact) if _reads(needed(closed, [k]).jaxpr, sources)]
    changes = x64_call(
        lambda linear, moving: {i: x for i, x in linear(moving).items() if i in kept}, linear, moving
    )
    return results, [changes.get(i, ad.Zero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(results)]


def _reads(jaxpr: Any, sources: set[Any]) -> bool:
    atoms = [*jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars)]
    return any(not isinstance(x, core.Literal) and x in sources for x in atoms)


def _transpose(cotangents: Sequence[Any], *operands: Any, jaxpr: Any) -> list[Any]:
    linear = {i: x.aval for i, x in enumerate(operands) if ad.is_undefined_primal(x)}
    given = {i: x for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)}

    def pull(known: list[Any], given: dict[int, Any]) -> dict[int, Any]:
        def results(moved: dict[int, Any]) -> dict[int, Any]:
            return {i: x for i, x in enumerate(_replaced(jaxpr, known, moved)) if i in given}

        return jax.linear_transpose(results, linear)(given)[0]

    pulled = (
        x64_call(pull, [None if i in linear else x for i, x in enumerate(operands)], given) if given else {}
    )
    return [pulled.get(i) for i in range(len(operands))]


_call_p.def_impl(_run)
_call_p.def_effectful_abstract_eval(lambda *_, jaxpr: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_call_p, _lower)
batching.fancy_primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose
