"""Running the members of a group along a last axis, so that the vector units take several at once.

`jax.vmap` would put that axis first, and turn each write into a scatter, which splits the kernel.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxtaylor.base.arrays import at, count_up, kept_apart
from jaxtaylor.base.jaxprs import bind, inner_jaxprs, scan_groups

# Up to this many rows, choosing among them all is faster than indexing for each member.
FEW_ROWS = 8

_ELEMENTWISE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy cos
    cosh div eq erf erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p logistic lt
    max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan
    tanh xor
""".split()  # noqa: SIM905
# Their parameters count axes from the front, and so hold with one more at the back.
_ALONG_AXES = """
    argmax argmin concatenate reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rev split
    squeeze stack unstack
""".split()  # noqa: SIM905
_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")

_total_p = core.Primitive("jaxtaylor_total")
_total_p.def_abstract_eval(lambda x: x)


def total(x: Array) -> Array:
    """The sum over the members. Only a program that `side_by_side` runs can hold it."""
    return _total_p.bind(x)


class _Value(NamedTuple):
    array: Any
    varies: bool  # it has the last axis


Values = Sequence[_Value]


def side_by_side(closed: Any, operands: Sequence[Any], varies: Sequence[bool], width: int) -> list[Array]:
    """Run one member's program for `width` of them. Operands that vary have them last, as do all results."""
    group = _Group(width)
    return [group.spread(x) for x in group.run(closed, list(map(_Value, operands, varies)), None)]


def along_last_axis(function: Callable[..., Any], *rows: Array) -> Any:
    """`jax.vmap(function)(*rows)`, with the mapped axis last inside. It drops custom derivative rules."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*jax.tree.map(lambda x: x[0], rows))
    leaves = [jnp.moveaxis(x, 0, -1) for x in jax.tree.leaves(rows)]
    results = side_by_side(closed, leaves, [True] * len(leaves), len(rows[0]))
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.moveaxis(x, -1, 0) for x in results])


class _Group:
    """`active` marks the members whose results count, or is None for all. The others must hold up no loop."""

    def __init__(self, width: int) -> None:
        self.width = width
        self._known: dict[Any, list[bool]] = {}

    def spread(self, x: _Value, shape: tuple[int, ...] | None = None) -> Array:
        """With the last axis, and with this shape before it."""
        own = jnp.shape(x.array)[: jnp.ndim(x.array) - x.varies]
        shape = own if shape is None else shape
        if x.varies and own == shape:
            return x.array
        return lax.broadcast_in_dim(
            x.array, (*shape, self.width), (*range(len(own)), *[len(shape)] * x.varies)
        )

    def run(self, closed: Any, operands: Values, active: Array | None) -> list[_Value]:
        return _walk(closed, operands, lambda x: _Value(x, False), partial(self._apply, active=active))

    def _run_as(
        self, closed: Any, operands: Values, active: Array | None, varies: Sequence[bool]
    ) -> list[Any]:
        return self._as(self.run(closed, operands, active), varies)

    def _as(self, values: Values, varies: Sequence[bool]) -> list[Any]:
        return [self.spread(x) if flag else x.array for x, flag in zip(values, varies, strict=True)]

    def _varying(self, closed: Any, flags: Sequence[bool]) -> list[bool]:
        """Which results vary, if these operands do."""
        key = id(closed), tuple(flags)
        if key not in self._known:
            self._known[key] = _walk(closed, flags, lambda _: False, self._varying_results)
        return self._known[key]

    def _varying_results(self, eqn: Any, flags: Sequence[bool]) -> list[bool]:
        name, params = eqn.primitive.name, eqn.params
        if name in _CALLS:
            return self._varying(next(inner_jaxprs(eqn)), flags)
        if name == "cond" and not flags[0]:
            return list(
                map(any, zip(*(self._varying(x, flags[1:]) for x in params["branches"]), strict=True))
            )
        if name == "while":
            test, body, carry = _while_groups(eqn, flags)
            carry = self._settled(params["body_jaxpr"], body, carry, [])
            return [True] * len(carry) if self._varying(params["cond_jaxpr"], [*test, *carry])[0] else carry
        if name == "scan":
            first, scanned = scan_groups(eqn)
            carry = self._settled(params["jaxpr"], flags[:first], flags[first:scanned], flags[scanned:])
            results = self._varying(params["jaxpr"], [*flags[:first], *carry, *flags[scanned:]])
            return [*carry, *results[len(carry) :]]
        if name == "optimization_barrier":
            return list(flags)
        return [any(flags) and eqn.primitive is not _total_p] * len(eqn.outvars)

    def _settled(self, body: Any, before: Any, carry: Any, after: Any) -> list[bool]:
        while True:
            wider = [
                a or b for a, b in zip(carry, self._varying(body, [*before, *carry, *after]), strict=False)
            ]
            if wider == list(carry):
                return wider
            carry = wider

    def _apply(self, eqn: Any, operands: Values, active: Array | None) -> list[_Value]:
        name, flags = eqn.primitive.name, [x.varies for x in operands]
        if name in _CALLS:
            return self.run(next(inner_jaxprs(eqn)), operands, active)
        varies = self._varying_results(eqn, flags)
        if eqn.primitive is _total_p:
            counted = self.spread(operands[0])
            results = [(counted if active is None else jnp.where(active, counted, 0)).sum(-1, counted.dtype)]
        elif name in ("while", "scan", "cond"):
            results = getattr(self, f"_{name}")(eqn, operands, active, varies)
        elif not any(flags) or name == "optimization_barrier":
            results = bind(eqn, [x.array for x in operands])
        else:
            results = self._plain(eqn, operands)
        return list(map(_Value, results, varies))

    def _plain(self, eqn: Any, operands: Values) -> list[Array]:
        name, params, shape = eqn.primitive.name, eqn.params, eqn.outvars[0].aval.shape
        x = operands[0].array
        if name in _ELEMENTWISE:
            return bind(eqn, [self.spread(x, shape) for x in operands])
        if name.startswith("reduce_") and name in _ALONG_AXES:
            # One axis at a time: only then is the loop over the members the innermost.
            for gone, axis in enumerate(sorted(params["axes"])):
                (x,) = kept_apart(bind(eqn, [x], axes=(axis - gone,)))
            return [x]
        if name in _ALONG_AXES:
            return bind(eqn, list(map(self.spread, operands)))
        if name == "broadcast_in_dim":
            return [
                lax.broadcast_in_dim(x, (*shape, self.width), (*params["broadcast_dimensions"], len(shape)))
            ]
        if name == "reshape" and params["dimensions"] is None:
            return [lax.reshape(x, (*shape, self.width))]
        if name == "transpose":
            return [lax.transpose(x, (*params["permutation"], len(shape)))]
        if name == "slice":
            strides = params["strides"] and (*params["strides"], 1)
            return [
                lax.slice(x, (*params["start_indices"], 0), (*params["limit_indices"], self.width), strides)
            ]
        if name == "pad" and not operands[1].varies:
            return [lax.pad(x, operands[1].array, (*params["padding_config"], (0, 0, 0)))]
        if name == "dynamic_update_slice":
            return [self._write(self.spread(operands[0]), self.spread(operands[1]), operands[2:])]
        if name == "dynamic_slice" and (read := self._read(operands[0], operands[1:], shape)) is not None:
            return [read]
        axes = [-1 if x.varies else None for x in operands]
        return jax.vmap(lambda *xs: bind(eqn, xs), axes, -1)(*(x.array for x in operands))

    def _read(self, table: _Value, starts: Values, shape: tuple[int, ...]) -> Array | None:
        if not any(x.varies for x in starts):
            return _slice(table.array, [*(x.array for x in starts), 0], (*shape, self.width))
        if not _is_one_of_few(jnp.shape(table.array), starts, shape):
            return None
        rows = [self.spread(table._replace(array=table.array[i : i + 1])) for i in range(len(table.array))]
        chosen, index = rows[0], kept_apart(starts[0].array)
        for i, row in enumerate(rows[1:], 1):
            chosen = jnp.where(index >= i, row, chosen)
        return chosen

    def _write(self, array: Array, update: Array, starts: Values) -> Array:
        if not any(x.varies for x in starts):
            return _update(array, update, [*(x.array for x in starts), 0])
        if _is_one_of_few(array.shape[:-1], starts, update.shape[:-1]):
            rows = lax.broadcasted_iota(starts[0].array.dtype, array.shape, 0)
            return jnp.where(rows == jnp.clip(starts[0].array, 0, len(array) - 1), update, array)

        def write(member: Array, array: Array) -> Array:
            own = [at(x.array, member) if x.varies else x.array for x in starts]
            return _update(array, at(update, member, update.ndim - 1)[..., None], [*own, member])

        return count_up(0, self.width, write, array)

    def _while(self, eqn: Any, operands: Values, active: Array | None, varies: list[bool]) -> list[Any]:
        of_test, of_body, carry = _while_groups(eqn, operands)

        def test(carry: list[Any]) -> _Value:
            return self.run(eqn.params["cond_jaxpr"], [*of_test, *map(_Value, carry, varies)], active)[0]

        def body(carry: list[Any], active: Array | None) -> list[Any]:
            return self._run_as(
                eqn.params["body_jaxpr"], [*of_body, *map(_Value, carry, varies)], active, varies
            )

        start = self._as(carry, varies)
        if not self._varying(eqn.params["cond_jaxpr"], [*(x.varies for x in of_test), *varies])[0]:
            return lax.while_loop(lambda carry: test(carry).array, partial(body, active=active), start)

        def masked(state: tuple[Array, list[Any]]) -> tuple[Array, list[Any]]:
            going, carry = state
            carry = list(map(partial(jnp.where, going), body(carry, going), carry))
            return going & test(carry).array, carry

        return lax.while_loop(
            lambda state: state[0].any(), masked, (_both(test(start).array, active), start)
        )[1]

    def _scan(self, eqn: Any, operands: Values, active: Array | None, varies: list[bool]) -> list[Any]:
        first, scanned = scan_groups(eqn)
        carried, flags = scanned - first, [x.varies for x in operands[scanned:]]

        def body(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            given = [*operands[:first], *map(_Value, carry, varies), *map(_Value, row, flags)]
            results = self._run_as(eqn.params["jaxpr"], given, active, varies)
            return results[:carried], results[carried:]

        start, rows = (
            self._as(operands[first:scanned], varies[:carried]),
            [x.array for x in operands[scanned:]],
        )
        last, stacked = lax.scan(body, start, rows, eqn.params["length"], eqn.params["reverse"])
        return [*last, *stacked]

    def _cond(self, eqn: Any, operands: Values, active: Array | None, varies: list[bool]) -> list[Any]:
        (index, *operands), branches = operands, eqn.params["branches"]
        if not index.varies:
            return lax.switch(
                index.array, [partial(self._run_as, x, operands, active, varies) for x in branches]
            )
        results = [jnp.zeros((*x.aval.shape, self.width), x.aval.dtype) for x in eqn.outvars]
        for number, branch in sorted(enumerate(branches), key=lambda item: len(item[1].eqns)):
            taken = _both(index.array == number, active)

            def merged(before: list[Any], branch: Any = branch, taken: Array = taken) -> list[Any]:
                return list(
                    map(partial(jnp.where, taken), self._run_as(branch, operands, taken, varies), before)
                )

            results = lax.cond(taken.any(), merged, lambda x: x, results) if branch.eqns else merged(results)
        return results


def _walk(closed: Any, operands: Sequence[Any], constant: Callable[[Any], Any], rule: Any) -> list[Any]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, consts), *operands], strict=True))

    def read(atom: Any) -> Any:
        is_literal = isinstance(atom, core.Literal)
        return constant(np.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, rule(eqn, [read(x) for x in eqn.invars]), strict=True))
    return [read(x) for x in jaxpr.outvars]


def _while_groups(eqn: Any, operands: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
    first, carried = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
    return operands[:first], operands[first:carried], operands[carried:]


def _both(flags: Array, active: Array | None) -> Array:
    return flags if active is None else flags & active


def _is_one_of_few(whole: tuple[int, ...], starts: Values, part: tuple[int, ...]) -> bool:
    return starts[0].varies and whole[0] <= FEW_ROWS and part == (1, *whole[1 : len(part)])


def _like_first(starts: Sequence[Any]) -> list[Array]:
    return [jnp.asarray(x, jnp.result_type(starts[0])) for x in starts]


def _slice(array: Array, starts: Sequence[Any], shape: tuple[int, ...]) -> Array:
    return lax.dynamic_slice(array, _like_first(starts), shape, allow_negative_indices=False)


def _update(array: Array, update: Array, starts: Sequence[Any]) -> Array:
    return lax.dynamic_update_slice(array, update, _like_first(starts), allow_negative_indices=False)
