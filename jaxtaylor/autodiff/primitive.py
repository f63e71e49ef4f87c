"""The JAX primitive that runs a computation.

`custom_vjp` forbids forward mode and `while_loop` forbids reverse mode. A primitive can have both,
and because it is expanded only when it is lowered, it also knows the platform and every mapped axis.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxtaylor.autodiff.batching import (
    Axes,
    Computation,
    batch_shape,
    evaluate_batched,
    without_unused_residual,
)
from jaxtaylor.autodiff.computations import OUTPUT, Derivative, Problem, Solve
from jaxtaylor.autodiff.threads import in_threads
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.jaxprs import varying_axes
from jaxtaylor.base.memory import check_memory
from jaxtaylor.base.precision import DOUBLE, default_float, own_settings
from jaxtaylor.loop.record import Report, Values
from jaxtaylor.native.targets import CUDA, Target
from jaxtaylor.stepping.spec import Inputs, Spec

# The loop fills a buffer, from which the results are then cut.
RESULT_COPIES = 2
_LESS_OUTPUT = "Ask for fewer times in ts, lower max_events, or run a batch through jt.ensemble."

solve_p = core.Primitive("jaxtaylor_solve")
solve_p.multiple_results = True

# Whether a solve is being lowered inside the f of another.
_is_nested = ContextVar("is_nested", default=False)


def integrate(spec: Spec, inputs: Inputs) -> tuple[Values, Report]:
    """Solve, under any JAX transformation."""
    leaves, tree = jax.tree.flatten(inputs)
    x64 = default_float() == DOUBLE
    problem = Problem(spec, tree, tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in leaves), x64)
    return jax.tree.unflatten(jax.tree.structure(problem.results), _bind(Solve(problem), leaves))


def _bind(computation: Computation, operands: Sequence[Any], axes: Axes = ()) -> list[Array]:
    varying = frozenset().union(*(varying_axes(jax.typeof(x)) for x in operands))
    missing = [tuple(varying - varying_axes(jax.typeof(x))) for x in operands]
    operands = [
        lax.pcast(x, names, to="varying") if names else x for x, names in zip(operands, missing, strict=True)
    ]
    return solve_p.bind(*operands, computation=computation, axes=axes)


def _abstract_eval(*avals: Any, computation: Computation, axes: Axes) -> tuple[list[Any], frozenset[Any]]:
    batch = batch_shape(axes, [aval.shape for aval in avals])
    size = prod(batch) * sum(x.size * x.dtype.itemsize for x in computation.result_shapes)
    if isinstance(size, int) and jax.default_backend() == "cpu" and jax.process_count() == 1:
        check_memory(RESULT_COPIES * size, "The results of this solve", _LESS_OUTPUT)
    # A mapped axis stays divided among devices as it was. Each solve is whole on its device.
    specs = [(*aval.sharding.spec, *[None] * aval.ndim) for aval in avals]
    sharding = next((aval.sharding for aval in avals if not aval.sharding.mesh.empty), avals[0].sharding)
    like = sharding.update(spec=jax.sharding.PartitionSpec(*batch_shape(axes, specs)))
    results = [
        jax.core.ShapedArray(
            batch + x.shape, x.dtype, sharding=like, manual_axis_type=avals[0].manual_axis_type
        )
        for x in computation.result_shapes
    ]
    return results, computation.effects


@jit_by_model
def _compiled(what: tuple[Computation, Axes], *operands: Any) -> list[Array]:
    return solve_p.bind(*operands, computation=what[0], axes=what[1])


def _in_own_precision(rule: Callable[..., Any]) -> Callable[..., Any]:
    """JAX applies a rule long after the call, and under the caller's setting."""

    def applied(*arguments: Any, computation: Computation, axes: Axes) -> Any:
        with jax.enable_x64(computation.problem.x64):
            return rule(*arguments, computation=computation, axes=axes)

    return applied


def _run_eagerly(*operands: Any, computation: Computation, axes: Axes) -> list[Array]:
    # To find a NaN, `jit` runs its operations one by one, and would come back here without end.
    with jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        results = _compiled((computation, axes), *operands)
    # What follows the states is padded with NaN by design.
    for x in results[:2] if isinstance(computation, Solve) else results:
        for name, is_bad in (("nan", jnp.isnan), ("inf", jnp.isinf)):
            if getattr(jax.config, f"jax_debug_{name}s") and is_bad(x).any():
                raise FloatingPointError(
                    f"invalid value ({name}) encountered in the results of jaxtaylor.solve"
                )
    return results


def _is_partitioned(context: Any) -> bool:
    """Whether XLA may divide the program among devices, and so put communication into it."""
    if hasattr(context, "manual_axes"):
        return any(size > 1 and name not in context.manual_axes for name, size in context.mesh.shape.items())
    return getattr(context, "num_devices", 1) > 1


def _lower(
    ctx: Any, *operands: Any, computation: Computation, axes: Axes, on_cpu: bool, target: Target | None = None
) -> Any:
    may_fuse = not _is_partitioned(ctx.module_context.axis_context) and not _is_nested.get()
    # A kernel lives in this process, and an exported program must not depend on that.
    if not may_fuse or ctx.module_context.lowering_parameters.for_export:
        target = None

    def expanded(*xs: Array) -> list[Array]:
        work = without_unused_residual(computation, axes, xs)
        results = target and in_threads(*work, target)
        return evaluate_batched(*work, may_fuse, on_cpu) if results is None else results

    # The loop never communicates, so it need not know which values differ between devices.
    plain = ctx.replace(avals_in=[jax.core.ShapedArray(aval.shape, aval.dtype) for aval in ctx.avals_in])
    outer = _is_nested.set(True)
    try:
        with jax.enable_x64(computation.problem.x64), own_settings():
            results = mlir.lower_fun(expanded)(plain, *operands)
    finally:
        _is_nested.reset(outer)
    ctx.set_tokens_out(plain.tokens_out)
    return results


def _batch(
    _: Any, operands: Sequence[Any], dims: Sequence[int | None], computation: Computation, axes: Axes
) -> tuple[Any, Any]:
    mapped = tuple(dim is not None for dim in dims)
    fronted = [x if dim is None else jnp.moveaxis(x, dim, 0) for x, dim in zip(operands, dims, strict=True)]
    results = _bind(computation, fronted, (mapped, *axes) if any(mapped) else axes)
    return results, [0 if any(mapped) else None] * len(results)


def _mapped(rule: Callable[..., Any], axes: Axes, shape: tuple[int, ...], *arguments: dict[int, Any]) -> Any:
    """Apply a rule for one member over every mapped axis.

    Each argument maps operand positions to values shaped like that operand; a negative position
    marks a value that has every axis.
    """
    for flags, size in reversed(list(zip(axes, shape, strict=True))):
        in_axes = tuple({i: 0 if i < 0 or flags[i] else None for i in argument} for argument in arguments)
        rule = jax.vmap(rule, in_axes, axis_size=size)
    return rule(*arguments)


def _differentiate_solve(
    computation: Solve, leaves: list[Any], tangents: dict[int, Any]
) -> tuple[list[Any], dict[int, Any]]:
    problem, moving = computation.problem, tuple(sorted(tangents))
    run = computation if computation.moving else Solve(problem, moving)
    results = _bind(run, leaves)
    count = len(jax.tree.leaves(problem.results))
    source, residual = (run, results[count:]) if set(moving) <= set(run.moving) else (None, [])
    derivative = Derivative(problem, (problem.value_slot, moving), OUTPUT, source)
    changes = _bind(derivative, [*leaves, *residual, *(tangents[i] for i in moving)])
    return results if computation.moving else results[:count], dict(enumerate(changes))


def _fill(
    computation: Derivative, leaves: list[Any], residual: list[Any], filled: dict[int, dict[int, Any]]
) -> list[Array]:
    """Run the computation with these slots, each narrowed to the leaves that it is given."""
    slots = tuple(
        computation.slots[s] if s == computation.open else tuple(filled[s]) for s in range(len(filled) + 1)
    )
    values = [x for s in sorted(filled) for x in filled[s].values()]
    return _bind(replace(computation, slots=slots), [*leaves, *residual, *values])


def _differentiate_derivative(
    computation: Derivative, operands: list[Any], tangents: dict[int, Any]
) -> tuple[list[Any], dict[int, Any]]:
    leaves, residual, filled = computation.unpack(operands)
    of_leaves, _, of_filled = computation.unpack([tangents.get(i) for i in range(len(operands))])

    def present(items: Any) -> dict[int, Any]:
        return {i: x for i, x in items if x is not None}

    terms = [
        _fill(computation, leaves, residual, filled | {s: moved})
        for s in filled
        if (moved := present(of_filled[s].items()))
    ]
    if moved := present(enumerate(of_leaves)):
        terms.append(
            _fill(replace(computation, source=None), leaves, [], filled | {len(computation.slots): moved})
        )
    return _bind(computation, operands), dict(
        enumerate(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))
    )


def _jvp(
    primals: Sequence[Any], tangents: Sequence[Any], computation: Computation, axes: Axes
) -> tuple[list[Any], list[Any]]:
    moving = {
        i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0
    }
    rule: Any = _differentiate_solve if isinstance(computation, Solve) else _differentiate_derivative
    if moving:
        shape = batch_shape(axes, [jnp.shape(x) for x in primals])
        results, changes = _mapped(
            lambda xs, dxs: rule(computation, list(xs.values()), dxs),
            axes,
            shape,
            dict(enumerate(primals)),
            moving,
        )
    else:
        results, changes = _bind(computation, primals, axes), {}
    return results, [changes.get(i, ad.Zero(jax.typeof(x).to_tangent_aval())) for i, x in enumerate(results)]


def _transpose(cotangents: Sequence[Any], *operands: Any, computation: Derivative, axes: Axes) -> list[Any]:
    known = {i: x for i, x in enumerate(operands) if not ad.is_undefined_primal(x)}
    given = {
        -1 - i: x
        for i, x in zip(computation.slots[computation.open], cotangents, strict=True)
        if not isinstance(x, ad.Zero)
    }
    (linear,) = (
        s
        for s, slot in computation.unpack(range(len(operands)))[2].items()
        if set(slot.values()) - known.keys()
    )
    wanted = {
        i: place
        for i, place in computation.unpack(range(len(operands)))[2][linear].items()
        if place not in known
    }
    if not given:
        return [None] * len(operands)

    def one(known: dict[int, Any], given: dict[int, Any]) -> list[Array]:
        leaves, residual, filled = computation.unpack([known.get(i) for i in range(len(operands))])
        del filled[linear]
        slots = tuple(tuple(wanted) if s == linear else slot for s, slot in enumerate(computation.slots))
        filled[computation.open] = {-1 - i: given[i] for i in sorted(given, reverse=True)}
        return _fill(
            replace(computation, slots=slots, open=linear, in_batch=bool(axes)), leaves, residual, filled
        )

    shape = batch_shape(axes, [(x.aval if ad.is_undefined_primal(x) else x).shape for x in operands])
    pulled = dict(zip(wanted.values(), _mapped(one, axes, shape, known, given), strict=True))
    # An operand that the members share collects the cotangents of them all.
    shared = {i: tuple(level for level, flags in enumerate(axes) if not flags[i]) for i in pulled}
    return [pulled[i].sum(shared[i]) if i in pulled else None for i in range(len(operands))]


solve_p.def_impl(_in_own_precision(_run_eagerly))
solve_p.def_effectful_abstract_eval(_abstract_eval)
mlir.register_lowering(solve_p, partial(_lower, on_cpu=False))
mlir.register_lowering(solve_p, partial(_lower, on_cpu=True), platform="cpu")
mlir.register_lowering(solve_p, partial(_lower, on_cpu=False, target=CUDA), platform="cuda")
batching.fancy_primitive_batchers[solve_p] = _in_own_precision(_batch)
ad.primitive_jvps[solve_p] = _in_own_precision(_jvp)
ad.primitive_transposes[solve_p] = _in_own_precision(_transpose)
