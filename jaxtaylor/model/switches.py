"""The operations at which f may jump or have a corner.

Each sorts its operands into cells, and is smooth within one. The number of the cell is its *mode*.
Its two *indicators* say how far the operands are inside that cell, from below and from above. With
the mode held fixed, result and indicators are smooth also beyond the cell.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.jaxprs import is_from_jax, is_inexact


class Switch(NamedTuple):
    """Every array has the shape of the mode, which is a float."""

    mode: Array  # that of the operands as they are
    indicators: Callable[[Array], tuple[Any, Any]]
    size: Array  # of what the indicators are differences of, and so of their rounding
    result: Callable[[Array], Array]
    is_corner: bool = False  # the result is continuous
    moves_on: bool = False  # within a cell it follows the operands, though it jumps
    next_mode: Callable[[Array, Array], Array] = jnp.add  # from the mode, and -1 or 1 for the side


def _two_cells(
    is_above: Array, a: Array, b: Array, result: Callable[[Array], Array], is_corner: bool
) -> Switch:
    def indicators(mode: Array) -> tuple[Array, Array]:
        return jnp.where(mode > 0, a - b, jnp.inf), jnp.where(mode > 0, jnp.inf, b - a)

    return Switch(is_above, indicators, abs(a) + abs(b), lambda mode: result(mode > 0), is_corner)


def _comparison(name: str, a: Array, b: Array) -> Switch:
    is_above = a >= b if name in ("lt", "ge", "lt_to") else a > b
    return _two_cells(is_above, a, b, lambda above: above if name in ("gt", "ge") else ~above, False)


def _extreme(name: str, a: Array, b: Array) -> Switch:
    """At a tie it takes a, which moves, so that the derivative is that of leaving the tie."""
    if name == "max":
        return _two_cells(a >= b, a, b, lambda above: jnp.where(above, a, b), True)
    return _two_cells(a > b, a, b, lambda above: jnp.where(above, b, a), True)


def _sign(x: Array) -> Switch:
    def indicators(mode: Array) -> tuple[Array, Array]:
        return jnp.where(mode < 0, jnp.inf, x), jnp.where(mode > 0, jnp.inf, -x)

    return Switch(jnp.sign(x), indicators, abs(x), lambda mode: mode)


def _angle(y: Array, angle: Array) -> Switch:
    """Held, it goes on across its cut."""

    def result(is_above: Array) -> Array:
        side = jnp.where(is_above, 1, -1).astype(angle.dtype)
        return jnp.where(side * angle < -jnp.pi / 2, angle + 2 * jnp.pi * side, angle)

    return _two_cells(~jnp.signbit(y), y, jnp.zeros_like(y), result, False)._replace(moves_on=True)


def _rounding(x: Array, rounded: Array, below: Any, above: Any) -> Switch:
    """The cell of a mode reaches `below(mode)` under it and `above(mode)` over it."""

    def indicators(mode: Array) -> tuple[Array, Array]:
        return x - (mode - below(mode)), (mode + above(mode)) - x

    return Switch(rounded, indicators, abs(x), lambda mode: mode)


def _remainder(a: Array, b: Array) -> Switch:
    period = abs(b)

    def indicators(mode: Array) -> tuple[Array, Array]:
        rest = a - mode * period
        return rest + (mode <= 0) * period, (mode >= 0) * period - rest

    whole = jnp.round((a - lax.rem(a, b)) / period)
    return Switch(whole, indicators, abs(a), lambda mode: a - mode * period, moves_on=True)


def _table(knots: Array, x: Array, found: Array) -> Switch:
    def indicators(mode: Array) -> tuple[Array, Array]:
        index = mode.astype(jnp.int32)
        before, after = (
            knots.at[i].get(mode="clip", wrap_negative_indices=False) for i in (index - 1, index)
        )
        return jnp.where(index > 0, x - before, jnp.inf), jnp.where(index < len(knots), after - x, jnp.inf)

    return Switch(found, indicators, abs(x), lambda mode: mode)


def _contest(x: Array, sign: int, is_value: bool) -> Switch:
    """The largest of `sign * x` along the last axis, or its index."""

    def holds(mode: Array) -> Array:
        return jnp.arange(x.shape[-1]) == mode.astype(int)[..., None]

    def leader(mode: Array) -> Array:
        return jnp.where(holds(mode), x, 0).sum(-1)

    def others(mode: Array) -> Array:
        return jnp.where(holds(mode), -jnp.inf, sign * x)

    return Switch(
        jnp.argmax(sign * x, -1),
        lambda mode: (sign * leader(mode) - others(mode).max(-1), jnp.inf),
        abs((sign * x).max(-1)),
        leader if is_value else lambda mode: mode,
        is_corner=is_value,
        next_mode=lambda mode, side: jnp.argmax(others(mode), -1).astype(mode.dtype),
    )


def _library_switch(name: str, operands: Sequence[Any], plain: Callable[[], Array]) -> Switch | None:
    """Functions of jax.numpy that are one switch, though written with several."""
    if name == "searchsorted" and len(operands) == 2 and jnp.ndim(operands[0]) == 1 and jnp.size(operands[0]):
        return _table(jnp.asarray(operands[0]), jnp.asarray(operands[1]), plain())
    if name == "signbit":
        x = jnp.asarray(operands[0])
        return _two_cells(~plain(), x, jnp.zeros_like(x), jnp.logical_not, False)
    if name not in ("remainder", "floor_divide"):
        return None
    a, b = (x.astype(plain().dtype) for x in jnp.broadcast_arrays(*operands))

    def indicators(mode: Array) -> tuple[Array, Array]:
        return jnp.sign(b) * (a - mode * b), jnp.sign(b) * ((mode + 1) * b - a)

    if name == "floor_divide":
        return Switch(plain(), indicators, abs(a), lambda mode: mode)
    return Switch(jnp.round((a - plain()) / b), indicators, abs(a), lambda mode: a - mode * b, moves_on=True)


def find_switch(
    eqn: Any, operands: Sequence[Any], moving: Sequence[bool], plain: Callable[[], Array]
) -> Switch | None:
    """The switch that an equation with moving operands is, if any. `plain()` gives its usual result."""
    name, params = eqn.primitive.name, eqn.params
    if not all(
        jnp.issubdtype(x.aval.dtype, jnp.floating)
        for x, moves in zip(eqn.invars, moving, strict=True)
        if moves
    ):
        return None
    if name == "jit":
        return _library_switch(params["name"], operands, plain) if is_from_jax(params["jaxpr"]) else None
    if name not in _NAMES:
        return None
    x, *rest = jnp.broadcast_arrays(*operands)
    if name in ("lt", "le", "gt", "ge", "lt_to", "le_to"):
        return _comparison(name, x, rest[0])
    if name in ("max", "min"):
        return _extreme(name, *((x, rest[0]) if moving[0] else (rest[0], x)))
    if name == "abs":
        return _two_cells(x >= 0, x, jnp.zeros_like(x), lambda above: jnp.where(above, x, -x), True)
    if name == "sign":
        return _sign(x)
    if name == "atan2":
        return _angle(x, plain())
    if name == "rem":
        return _remainder(x, rest[0])
    if name in _REACH:
        below, above = _REACH[name]
        return _rounding(x, plain(), lambda _: below, lambda _: above)
    if name == "convert_element_type":
        if not jnp.issubdtype(params["new_dtype"], jnp.integer):
            return None
        return _rounding(x, jnp.trunc(x), lambda mode: mode <= 0, lambda mode: mode >= 0)
    axes = params["axes"]
    x = jnp.moveaxis(x, axes, range(-len(axes), 0)).reshape(*plain().shape, prod(x.shape[i] for i in axes))
    if x.shape[-1] < 2:
        return None
    return _contest(x, 1 if name.endswith("max") else -1, name.startswith("reduce"))


def hides_switch(eqn: Any) -> bool:
    """Whether an equation that is no switch may still jump or have a corner."""
    name = eqn.primitive.name
    if name in _NAMES or name in _POINT_TESTS or not eqn.outvars:
        return False
    return name in _UNREADABLE or name.endswith("callback") or not any(map(is_inexact, eqn.outvars))


_REACH = {"floor": (0.0, 1.0), "ceil": (1.0, 0.0), "round": (0.5, 0.5)}
_NAMES = {
    *("lt", "le", "gt", "ge", "lt_to", "le_to", "max", "min", "abs", "sign", "rem", "convert_element_type"),
    *("argmax", "argmin", "atan2", "reduce_max", "reduce_min", *_REACH),
}
# These single out points, so f is the same on both sides.
_POINT_TESTS = ("eq", "ne", "is_finite")
_UNREADABLE = {
    *("approx_top_k", "bitcast_convert_type", "ffi_call", "reduce", "reduce_precision", "reduce_window"),
    *("reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "sort", "top_k"),
}
