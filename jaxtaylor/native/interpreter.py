"""Translating a jaxpr, equation by equation, and the primitives that hold other jaxprs.

An array in memory is changed in place if nothing else will read it. So each call is told what is `kept`.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxtaylor.base.arrays import at, put
from jaxtaylor.base.jaxprs import all_equations, evaluate, inner_jaxprs, needed, scan_groups
from jaxtaylor.native import tensors
from jaxtaylor.native.builder import Buffer, Builder
from jaxtaylor.native.call import Call, Rule, given
from jaxtaylor.native.elementwise import ELEMENTWISE
from jaxtaylor.native.rules import RULES
from jaxtaylor.native.scalars import Real, Unsupported, is_known, llvm_type, parts
from jaxtaylor.native.tensors import (
    Constant,
    InRegisters,
    Stored,
    Tensor,
    buffers_of,
    computed,
    from_parts,
    is_free,
    move,
    settled,
    writable,
)

Jaxpr = Any  # open or closed: JAX's releases differ in which a parameter is


def _open(jaxpr: Jaxpr) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def run(builder: Builder, jaxpr: Jaxpr, operands: Sequence[Tensor], kept: frozenset[Buffer]) -> list[Tensor]:
    inner = _open(jaxpr)
    atoms = [*(x for eqn in inner.eqns for x in eqn.invars), *inner.outvars]
    readers = Counter(x for x in atoms if not isinstance(x, core.Literal))
    values: dict[core.Var, Tensor] = {}
    in_memory: dict[core.Var, Tensor] = {}

    def define(variables: Sequence[core.Var], results: Sequence[Tensor]) -> None:
        for var, x in zip(variables, results, strict=True):
            if readers[var]:
                values[var] = x = settled(builder, x, readers[var])
                if x.buffers:
                    in_memory[var] = x

    def read(atom: Any) -> Tensor:
        if isinstance(atom, core.Literal):
            return Constant(builder, np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
        readers[atom] -= 1
        if not readers[atom]:
            in_memory.pop(atom, None)
        return values[atom]

    consts = zip(getattr(jaxpr, "consts", ()), inner.constvars, strict=True)
    define(inner.constvars, [Constant(builder, np.asarray(x, var.aval.dtype)) for x, var in consts])
    define(inner.invars, operands)
    for eqn in inner.eqns:
        xs, name = list(map(read, eqn.invars)), eqn.primitive.name
        call = Call(builder, eqn, kept | buffers_of(in_memory.values()))
        results = given(_CONTROL.get(name) or RULES[name], eqn)(call, *xs)
        define(eqn.outvars, [results] if isinstance(results, Tensor) else results)
    return list(map(read, inner.outvars))


def check_support(jaxpr: Jaxpr) -> None:
    """Raise `Unsupported` for what can be seen without translating."""
    for var in _open(jaxpr).invars:
        _check_type(var.aval)
    for eqn in all_equations(jaxpr.eqns):
        if eqn.effects or not (eqn.primitive.name in RULES or eqn.primitive.name in _CONTROL):
            raise Unsupported(f"the primitive {eqn.primitive.name}")
        for atom in (*eqn.invars, *eqn.outvars):
            _check_type(atom.aval)


def _check_type(aval: Any) -> None:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype):
        raise Unsupported(f"the type {aval}")
    llvm_type(np.finfo(dtype).dtype if dtype.kind == "c" else dtype)


def _in_jax(call: Call, function: Callable[..., Any], operands: Sequence[Tensor]) -> list[Tensor]:
    """A primitive that is written in terms of others."""
    jaxpr = jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands))
    check_support(jaxpr)
    return run(call.builder, jaxpr, operands, call.kept)


def _call(call: Call, *operands: Tensor) -> list[Tensor]:
    return run(call.builder, next(inner_jaxprs(call.eqn)), operands, call.kept)


def _linear_solve(call: Call, *operands: Tensor, const_lengths: Any, jaxprs: Any) -> list[Tensor]:
    first = const_lengths.matvec + const_lengths.vecmat
    own = *operands[first : first + const_lengths.solve], *operands[sum(const_lengths) :]
    return run(call.builder, jaxprs.solve, own, call.kept)


def _expanded(call: Call, *operands: Tensor) -> list[Tensor]:
    """An operation that JAX expands only when it lowers it, such as `searchsorted`."""
    operation = call.eqn.params["_prim"]
    return _in_jax(call, lambda *xs: operation.expand(*operation.in_tree.unflatten(xs)), operands)


def _scan(call: Call, *operands: Tensor, jaxpr: Jaxpr, length: int, reverse: bool) -> list[Tensor]:
    carried, scanned = scan_groups(call.eqn)

    def as_loop(*xs: Array) -> Any:
        def body(state: tuple[Array, list[Array], list[Array]]) -> Any:
            count, carry, outputs = state
            row = length - 1 - count if reverse else count
            results = evaluate(jaxpr, [*xs[:carried], *carry, *(at(x, row) for x in xs[scanned:])])
            outputs = [put(x, row, y) for x, y in zip(outputs, results[len(carry) :], strict=True)]
            return count + 1, results[: len(carry)], outputs

        blank = [jnp.zeros((length, *x.shape), x.dtype) for x in jaxpr.out_avals[scanned - carried :]]
        start = jnp.int32(0), list(xs[carried:scanned]), blank
        return (lax.while_loop(lambda state: state[0] < length, body, start) if length else start)[1:]

    return _in_jax(call, as_loop, operands)


def _numbers(values: Sequence[Tensor], places: Sequence[Tensor | None]) -> list[Real]:
    """The entries of those values that have no place in memory."""
    pairs = zip(values, places, strict=True)
    return [part for x, place in pairs if place is None for entry in x.entries() for part in parts(entry)]


def _tensors(
    builder: Builder, numbers: Sequence[Real], like: Sequence[Tensor], places: Sequence[Tensor | None]
) -> list[Tensor]:
    """The inverse of `_numbers`."""
    supply = iter(numbers)
    return [
        place or InRegisters(builder, x.shape, x.dtype, [from_parts(supply, x.dtype) for _ in range(x.size)])
        for x, place in zip(like, places, strict=True)
    ]


def _cond(call: Call, which: Tensor, *operands: Tensor, branches: Sequence[Jaxpr]) -> list[Tensor]:
    builder, index = call.builder, which[()]
    if is_known(index):
        return run(builder, branches[index if 0 <= index < len(branches) else -1], operands, call.kept)
    scopes, results = builder.fork(index, len(branches)), []
    for scope, branch in zip(scopes, branches, strict=True):
        with builder.inside(scope):
            results.append(run(builder, branch, operands, call.kept))

    columns = list(zip(*results, strict=True))
    unchanged = [all(x is xs[0] for x in xs) for xs in columns]
    kept = call.kept | buffers_of(xs[0] for xs, is_same in zip(columns, unchanged, strict=True) if is_same)
    places: list[Tensor | None] = []
    targets: dict[int, Stored] = {}
    for i, xs in enumerate(columns):
        free = next((x for x in xs if isinstance(x, Stored) and is_free(x, kept)), None)
        if not unchanged[i] and (free or xs[0].size > tensors.MAX_ENTRIES):
            targets[i] = free or Stored(builder, xs[0].shape, xs[0].dtype)
            kept |= targets[i].buffers
        places.append(xs[0] if unchanged[i] else targets.get(i))
    numbers = []
    for scope, own in zip(scopes, results, strict=True):
        with builder.inside(scope):
            numbers.append(_numbers(own, places))
            move(builder, [(target, own[i]) for i, target in targets.items()])
    return _tensors(builder, builder.merge(scopes, numbers), results[0], places)


def _while(
    call: Call, *operands: Tensor, cond_jaxpr: Jaxpr, body_jaxpr: Jaxpr, cond_nconsts: int, body_nconsts: int
) -> list[Tensor]:
    builder, first = call.builder, cond_nconsts + body_nconsts
    if cond_jaxpr.out_avals[0].shape:
        return _in_jax(call, partial(_in_lockstep, cond_jaxpr, body_jaxpr, cond_nconsts, first), operands)
    consts, start = [computed(builder, x) for x in operands[:first]], list(operands[first:])
    of_test, of_body, kept = consts[:cond_nconsts], consts[cond_nconsts:], call.kept | buffers_of(consts)

    if all(x.size <= tensors.MAX_ENTRIES for x in start):
        most = tensors.MAX_OPERATIONS // (operations(body_jaxpr.eqns) + 1)
        passes = _passes(builder, (cond_jaxpr, of_test), (body_jaxpr, of_body), start, most)
        if passes is not None:
            for _ in range(passes):
                start = run(builder, body_jaxpr, [*of_body, *start], kept)
            return start

    targets: dict[int, Stored] = {}
    for i, x in enumerate(start):
        if x.size > tensors.MAX_ENTRIES or _is_updated(body_jaxpr, i):
            others = buffers_of([*start[:i], *start[i + 1 :]])
            start[i] = targets[i] = writable(builder, x, kept | others)
    places = [targets.get(i) for i in range(len(start))]

    def test(numbers: list[Real]) -> Real:
        carry = _tensors(builder, numbers, start, places)
        return run(builder, cond_jaxpr, [*of_test, *carry], kept | buffers_of(carry))[0][()]

    def body(numbers: list[Real]) -> list[Real]:
        carry = run(builder, body_jaxpr, [*of_body, *_tensors(builder, numbers, start, places)], kept)
        numbers = _numbers(carry, places)
        move(builder, [(target, carry[i]) for i, target in targets.items()])
        return numbers

    return _tensors(builder, builder.loop(_numbers(start, places), test, body), start, places)


def _in_lockstep(test: Jaxpr, body: Jaxpr, of_body: int, first: int, *xs: Array) -> list[Array]:
    """A loop under `vmap`, whose test has an answer for each row."""

    def goes_on(carry: list[Array]) -> Array:
        return evaluate(test, [*xs[:of_body], *carry])[0]

    def advance(carry: list[Array]) -> list[Array]:
        active, pairs = goes_on(carry), zip(evaluate(body, [*xs[of_body:first], *carry]), carry, strict=True)
        return [
            lax.select(lax.broadcast_in_dim(active, x.shape, range(active.ndim)), x, old) for x, old in pairs
        ]

    return lax.while_loop(lambda carry: goes_on(carry).any(), advance, list(xs[first:]))


def _is_updated(jaxpr: Jaxpr, result: int) -> bool:
    """Whether this result is an array that was written at an index, and so belongs in memory."""
    var = _open(jaxpr).outvars[result]
    eqn = next((eqn for eqn in reversed(jaxpr.eqns) if any(x is var for x in eqn.outvars)), None)
    if eqn is None or eqn.primitive.name not in ("cond", "jit", "scan", "while"):
        return eqn is not None and eqn.primitive.name == "dynamic_update_slice"
    bodies = [eqn.params["body_jaxpr"]] if eqn.primitive.name == "while" else inner_jaxprs(eqn)
    return any(_is_updated(body, eqn.outvars.index(var)) for body in bodies)


def operations(equations: Sequence[core.JaxprEqn]) -> int:
    """A rough count of the arithmetic, with each loop passed once."""

    def count(eqn: Any) -> int:
        if eqn.primitive.name == "dot_general":
            summed = eqn.params["dimension_numbers"][0][0]
            return eqn.outvars[0].aval.size * prod(eqn.invars[0].aval.shape[k] for k in summed)
        return eqn.outvars[0].aval.size if eqn.primitive.name in ELEMENTWISE else 0

    return sum(map(count, all_equations(equations)))


def _passes(
    builder: Builder,
    test: tuple[Jaxpr, list[Tensor]],
    body: tuple[Jaxpr, list[Tensor]],
    start: list[Tensor],
    most: int,
) -> int | None:
    """How often a loop runs, if known integers alone decide that, and it is no more than `most`."""

    def reads(jaxpr: Jaxpr, consts: list[Tensor]) -> set[int] | None:
        """Which of the carried values it reads; None if any value that it reads is not a known integer."""
        atoms = {id(x) for x in (*jaxpr.jaxpr.outvars, *(x for eqn in jaxpr.eqns for x in eqn.invars))}
        pairs = enumerate(zip(jaxpr.jaxpr.invars, [*consts, *start], strict=True))
        used = {i - len(consts): x for i, (var, x) in pairs if id(var) in atoms}
        is_fixed = all(x.shape == () and x.dtype.kind in "iu" and is_known(x[()]) for x in used.values())
        return {i for i in used if i >= 0} if is_fixed else None

    counters = reads(*test)
    if counters is None:
        return None
    counting, carry = needed(body[0], sorted(counters)), list(start)
    if (read := reads(counting, body[1])) is None or not read <= counters:
        return None
    for count in range(most + 1):
        goes_on = run(builder, test[0], [*test[1], *carry], frozenset())[0][()]
        if not is_known(goes_on):
            break
        if not goes_on:
            return count
        counted = run(builder, counting, [*body[1], *carry], frozenset())
        for i, x in zip(sorted(counters), counted, strict=True):
            carry[i] = x
    return None


_CONTROL: dict[str, Rule] = {
    **dict.fromkeys(
        ("checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"), _call
    ),
    "call_hi_primitive": _expanded,
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}
