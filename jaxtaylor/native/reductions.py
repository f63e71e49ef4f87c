"""The primitives that combine entries along axes."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from jaxtaylor.native import tensors
from jaxtaylor.native.call import Call, Rule, as_number
from jaxtaylor.native.elementwise import ELEMENTWISE, add, multiply
from jaxtaylor.native.scalars import (
    Real,
    Register,
    Scalar,
    constant,
    convert,
    equal,
    is_known,
    is_nan,
    maximum,
    minimum,
    parts,
    select,
)
from jaxtaylor.native.tensors import (
    Index,
    Shape,
    Stored,
    Tensor,
    computed,
    fold,
    from_parts,
)


def _reduction(
    call: Call,
    shape: Shape,
    step: Callable[[Index, Index, list[Real]], list[Real]],
    start: list[Real],
    *sources: Tensor,
) -> Tensor:
    """Each entry is the first of some numbers that pass through `step(index, term, numbers)`."""
    each = 1 + sum(x.cost for x in sources)

    def entry(index: Index) -> Scalar:
        is_looped = Register in map(type, index)
        most = (tensors.INNER_OPERATIONS if is_looped else tensors.MAX_OPERATIONS) // each
        most = most if is_looped else min(most, tensors.MAX_ENTRIES)
        return from_parts(fold(call.builder, shape, partial(step, index), start, most), call.dtype)

    return call.formula(entry, *sources, cost=prod(shape) * each)


def _merged(index: Index, axes: Sequence[int], term: Index) -> Index:
    """`index` with the entries of `term` put in at these axes."""
    at, rest = dict(zip(axes, term, strict=True)), iter(index)
    return tuple(at[k] if k in at else next(rest) for k in range(len(index) + len(term)))


def _extreme(dtype: np.dtype, sign: int) -> Any:
    if dtype.kind in "iu":
        return np.iinfo(dtype).max if sign > 0 else np.iinfo(dtype).min
    return sign > 0 if dtype.kind == "b" else sign * np.inf


# How two numbers combine, and the number of each type that changes nothing.
_MONOIDS: dict[str, tuple[Callable[[Scalar, Scalar], Scalar], Callable[[np.dtype], Any]]] = {
    "sum": (add, lambda _: 0),
    "prod": (multiply, lambda _: 1),
    "max": (maximum, lambda dtype: _extreme(dtype, -1)),
    "min": (minimum, lambda dtype: _extreme(dtype, 1)),
    "or": (ELEMENTWISE["or"], lambda _: 0),
    "and": (ELEMENTWISE["and"], lambda dtype: ~dtype.type(0)),
}


def _combined(name: str, total: list[Real], x: Scalar, dtype: np.dtype) -> list[Real]:
    combine, neutral = _MONOIDS[name]
    is_first = dtype.kind != "c" and is_known(total[0]) and total[0] == neutral(dtype)
    return [*parts(x if is_first else combine(from_parts(total, dtype), x))]


def _neutral(name: str, dtype: np.dtype) -> list[Real]:
    return [*parts(constant(_MONOIDS[name][1](dtype), dtype))]


def _reduce(name: str, call: Call, x: Tensor, *, axes: Sequence[int]) -> Tensor:
    def step(index: Index, term: Index, total: list[Real]) -> list[Real]:
        return _combined(name, total, x[_merged(index, axes, term)], x.dtype)

    return _reduction(call, tuple(x.shape[k] for k in axes), step, _neutral(name, x.dtype), x)


def _cumulate(name: str, call: Call, x: Tensor, *, axis: int, reverse: bool) -> Tensor:
    target, length = Stored(call.builder, x.shape, x.dtype), x.shape[axis]

    def step(index: Index, term: Index, total: list[Real]) -> list[Real]:
        place = _merged(index, [axis], (length - 1 - term[0],) if reverse else term)
        total = _combined(name, total, x[place], x.dtype)
        target[place] = from_parts(total, x.dtype)
        return total

    def row(index: Index, _: list[Real]) -> list[Real]:
        fold(call.builder, (length,), partial(step, index), _neutral(name, x.dtype), 1)
        return []

    fold(call.builder, x.shape[:axis] + x.shape[axis + 1 :], row, [], 1)
    return target


def _position_of(sign: int, call: Call, x: Tensor, *, axes: Sequence[int]) -> Tensor:
    """Of the first extreme, or the first NaN."""

    def step(index: Index, term: Index, best: list[Real]) -> list[Real]:
        value = x[_merged(index, axes, term)]
        wins = (value > best[1] if sign > 0 else value < best[1]) | (is_nan(value) & ~is_nan(best[1]))
        return [select(wins, convert(as_number(term[0]), call.dtype), best[0]), select(wins, value, best[1])]

    start = [constant(0, call.dtype), constant(_extreme(x.dtype, -sign), x.dtype)]
    return _reduction(call, (x.shape[axes[0]],), step, start, x)


def _dot(call: Call, left: Tensor, right: Tensor, *, dimension_numbers: Any) -> Tensor:
    """An entry that is known to be zero adds nothing, even beside an infinite one."""
    summed, shared = dimension_numbers
    operands = computed(call.builder, left), computed(call.builder, right)
    ends = len(shared[0]), len(left.shape) - len(summed[0])

    def step(index: Index, term: Index, total: list[Real]) -> list[Real]:
        batch, own = index[: ends[0]], (index[ends[0] : ends[1]], index[ends[1] :])
        a, b = (
            convert(x[_merged(own[k], (*shared[k], *summed[k]), batch + term)], call.dtype)
            for k, x in enumerate(operands)
        )
        if any(is_known(x) and equal(x, constant(0, call.dtype)) for x in (a, b)):
            return total
        return _combined("sum", total, multiply(a, b), call.dtype)

    shape = tuple(left.shape[k] for k in summed[0])
    return _reduction(call, shape, step, _neutral("sum", call.dtype), *operands)


REDUCTIONS: dict[str, Rule] = {
    **{f"reduce_{name}": partial(_reduce, name) for name in _MONOIDS},
    **{f"cum{name}": partial(_cumulate, name) for name in ("sum", "prod", "max", "min")},
    "argmax": partial(_position_of, 1),
    "argmin": partial(_position_of, -1),
    "dot_general": _dot,
}
