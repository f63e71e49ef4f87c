"""Walking and re-evaluating jaxprs through JAX's public interface."""

import operator
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core


def is_jaxpr(value: Any) -> bool:
    return hasattr(value, "eqns")


def inner_jaxprs(eqn: core.JaxprEqn) -> Iterator[Any]:
    for value in eqn.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple) else [value])


def all_equations(eqns: Sequence[core.JaxprEqn]) -> Iterator[core.JaxprEqn]:
    """The equations, and those of every call, loop and branch inside them."""
    for eqn in eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from all_equations(inner.eqns)


def map_equations(value: Any, change: Callable[[core.JaxprEqn], core.JaxprEqn]) -> Any:
    """A jaxpr, or any parameter of an equation, with `change` applied to every equation inside it."""
    if isinstance(value, tuple):
        items = tuple(map_equations(item, change) for item in value)
        if all(map(operator.is_, items, value)):
            return value
        return type(value)(*items) if hasattr(value, "_fields") else items
    if not is_jaxpr(value):
        return value
    if (inner := getattr(value, "jaxpr", value)) is not value:
        mapped = map_equations(inner, change)
        return value if mapped is inner else value.replace(jaxpr=mapped)

    def visit(eqn: core.JaxprEqn) -> core.JaxprEqn:
        params = {name: map_equations(item, change) for name, item in eqn.params.items()}
        same = all(map(operator.is_, params.values(), eqn.params.values()))
        return change(eqn if same else eqn.replace(params=params))

    eqns = list(map(visit, value.eqns))
    return value if all(map(operator.is_, eqns, value.eqns)) else value.replace(eqns=eqns)


def bind(eqn: core.JaxprEqn, operands: Sequence[Any], **changed: Any) -> list[Any]:
    """Apply the equation's primitive to new operands."""
    with eqn.ctx.manager:
        result = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params | changed))
    return result if eqn.primitive.multiple_results else [result]


Rule = Callable[[core.JaxprEqn, Sequence[Any]], list[Any]]


def evaluate(closed: Any, operands: Sequence[Any], rule: Rule = bind) -> list[Any]:
    """Evaluate a jaxpr, with `rule` giving the results of each equation."""
    return evaluate_open(getattr(closed, "jaxpr", closed), getattr(closed, "consts", ()), operands, rule)


def evaluate_open(jaxpr: Any, consts: Sequence[Any], operands: Sequence[Any], rule: Rule = bind) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, [read(atom) for atom in eqn.invars]), strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def body_of(eqn: core.JaxprEqn) -> Any:
    """The jaxpr of an equation that is a plain call, or None."""
    if eqn.primitive.name in ("jit", "closed_call", "checkpoint", "remat2"):
        return next(inner_jaxprs(eqn))
    return None


def bind_retraced(
    eqn: core.JaxprEqn, operands: Sequence[Any], rule: Rule, retype: Callable[[Any], Any] = lambda aval: aval
) -> list[Any]:
    """Like `bind`, with `rule` applied inside the equation's calls, loops and branches."""
    if (body := body_of(eqn)) is not None:
        return evaluate(body, operands, rule)

    def retraced(value: Any) -> Any:
        if isinstance(value, tuple):
            items = [retraced(item) for item in value]
            return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
        if not (is_jaxpr(value) and hasattr(value, "in_avals")):
            return value
        return jax.make_jaxpr(lambda *xs: evaluate(value, xs, rule))(*map(retype, value.in_avals))

    return bind(eqn, operands, **{name: retraced(value) for name, value in eqn.params.items()})


def needed(closed: Any, results: Sequence[int] | None = None) -> Any:
    """The jaxpr with only the results at these positions, and the equations that they need."""
    outvars = closed.jaxpr.outvars if results is None else [closed.jaxpr.outvars[i] for i in results]
    wanted, kept = {x for x in outvars if not isinstance(x, core.Literal)}, []
    for eqn in reversed(closed.eqns):
        if eqn.effects or wanted.intersection(eqn.outvars):
            wanted.update(x for x in eqn.invars if not isinstance(x, core.Literal))
            kept.append(eqn)
    jaxpr = closed.jaxpr.replace(eqns=kept[::-1], outvars=outvars)
    return jaxpr if closed.jaxpr is closed else closed.replace(jaxpr=jaxpr)


def is_inexact(atom: Any) -> bool:
    return hasattr(atom.aval, "dtype") and jnp.issubdtype(atom.aval.dtype, jnp.inexact)


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which a value differs between devices."""
    return aval.manual_axis_type.varying if hasattr(aval, "manual_axis_type") else frozenset()


def scan_groups(eqn: core.JaxprEqn) -> tuple[int, int]:
    """Where the carried operands of a scan begin, and where the scanned ones do.

    JAX versions record the groups differently, but only scanned values lose an axis.
    """

    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True))

    body = eqn.params["jaxpr"]
    scanned = unscanned(eqn.invars, body.in_avals)
    return scanned - unscanned(eqn.outvars, body.out_avals), scanned


def is_from_jax(closed: Any) -> bool:
    """Whether JAX's own source defines the traced function, so that its name says what it is."""
    return (closed.jaxpr.debug_info.func_filename or "").startswith(jax.__path__[0] + os.sep)
