"""The primitives that move entries about or combine them. Indices out of range act as they do in XLA."""

import itertools
from collections.abc import Callable, Sequence
from functools import cache, partial
from inspect import signature
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jax.extend import core

from jaxtaylor.native import tensors
from jaxtaylor.native.builder import Buffer, Builder
from jaxtaylor.native.elementwise import ELEMENTWISE, add, multiply
from jaxtaylor.native.scalars import (
    INDEX,
    Real,
    Register,
    Scalar,
    Unsupported,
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
    Constant,
    Formula,
    Index,
    InRegisters,
    Shape,
    Stored,
    Tensor,
    buffers_of,
    computed,
    copy_into,
    fold,
    from_parts,
    indices,
    is_small,
    stored,
    writable,
)


class Call(NamedTuple):
    """One equation, about to be translated."""

    builder: Builder
    eqn: core.JaxprEqn
    kept: frozenset[Buffer]  # what is read after it

    @property
    def shape(self) -> Shape:
        return self.eqn.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def dtype(self) -> np.dtype:
        return self.eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]

    def formula(self, entry: Callable[[Index], Scalar], *sources: Tensor, cost: int = 0) -> Tensor:
        return Formula(self.shape, self.dtype, entry, sources, cost)

    def spread(self, x: Tensor) -> Tensor:
        """An operand, ready to have each entry read more than once if the result is larger."""
        return computed(self.builder, x) if x.size < prod(self.shape) else x


Rule = Callable[..., Tensor | Sequence[Tensor]]


@cache
def parameters_of(rule: Callable[..., object]) -> list[str]:
    return [name for name, x in signature(rule).parameters.items() if x.kind == x.KEYWORD_ONLY]


def given(rule: Callable[..., Any], eqn: core.JaxprEqn) -> Callable[..., Any]:
    """The rule, with those parameters of the equation that it names."""
    return partial(rule, **{name: eqn.params[name] for name in parameters_of(rule)})


def _elementwise(call: Call, *xs: Tensor) -> Tensor:
    rule, xs = given(ELEMENTWISE[call.eqn.primitive.name], call.eqn), tuple(map(call.spread, xs))
    if call.eqn.params.get("out_dtype") is not None:
        raise Unsupported("out_dtype")

    def read(x: Tensor, index: Index) -> Scalar:
        if x.shape != call.shape:
            index = tuple(i if length > 1 else 0 for i, length in zip(index, x.shape, strict=False))
        return x[index]

    return call.formula(lambda index: rule(*(read(x, index) for x in xs)), *xs, cost=1)


def _broadcast(call: Call, x: Tensor, *, broadcast_dimensions: Sequence[int]) -> Tensor:
    x, axes = call.spread(x), list(zip(broadcast_dimensions, x.shape, strict=True))
    return call.formula(lambda index: x[tuple(index[k] if length > 1 else 0 for k, length in axes)], x)


def _transposed(x: Tensor, *, permutation: Sequence[int]) -> Tensor:
    order, shape = np.argsort(permutation).tolist(), tuple(x.shape[k] for k in permutation)
    return Formula(shape, x.dtype, lambda index: x[tuple(index[k] for k in order)], [x])


def _reshaped(builder: Builder, x: Tensor, shape: Shape) -> Tensor:
    if isinstance(x, InRegisters):
        return InRegisters(builder, shape, x.dtype, x.values)
    if isinstance(x, Constant):
        return Constant(builder, x.values.reshape(shape))
    if not isinstance(x, Stored):
        old, new = ([k for k, length in enumerate(s) if length != 1] for s in (x.shape, shape))
        if [x.shape[k] for k in old] == [shape[k] for k in new]:
            axes = [dict(zip(old, new, strict=True)).get(k) for k in range(len(x.shape))]
            return Formula(shape, x.dtype, lambda at: x[tuple(0 if k is None else at[k] for k in axes)], [x])
    # Memory can be read in any shape, where a formula would have to divide its indices.
    return Stored(builder, shape, x.dtype, (x if isinstance(x, Stored) else stored(builder, x)).buffer)


def _reshape(call: Call, x: Tensor) -> Tensor:
    order = call.eqn.params.get("dimensions") if call.eqn.primitive.name == "reshape" else None
    return _reshaped(call.builder, _transposed(x, permutation=order) if order else x, call.shape)


def _window(x: Tensor, shape: Shape, starts: Sequence[Real], steps: Sequence[int] | None = None) -> Tensor:
    return Formula(shape, x.dtype, lambda index: x[_moved(starts, steps, index)], [x])


def _moved(starts: Sequence[Real], steps: Sequence[int] | None, index: Index) -> Index:
    steps = steps or [1] * len(index)
    return tuple(start + i * step for start, i, step in zip(starts, index, steps, strict=True))


def _along(axis: int, rank: int, start: Real) -> list[Real]:
    return [start if k == axis else 0 for k in range(rank)]


def _slice(call: Call, x: Tensor, *, start_indices: Sequence[int], strides: Sequence[int] | None) -> Tensor:
    return _window(x, call.shape, [*map(int, start_indices)], strides and [*map(int, strides)])


def _reverse(x: Tensor, dimensions: Sequence[int]) -> Tensor:
    starts = [length - 1 if k in dimensions else 0 for k, length in enumerate(x.shape)]
    return _window(x, x.shape, starts, [-1 if k in dimensions else 1 for k in range(len(x.shape))])


def _split(call: Call, x: Tensor, *, axis: int) -> list[Tensor]:
    """Also `unstack`, whose results lack the axis."""
    results, start = [], 0
    for var in call.eqn.outvars:
        shape = var.aval.shape  # type: ignore[attr-defined]
        full = shape if len(shape) == len(x.shape) else (*shape[:axis], 1, *shape[axis:])
        results.append(_reshaped(call.builder, _window(x, full, _along(axis, len(full), start)), shape))
        start += full[axis]
    return results


def _overlaid(call: Call, base: Tensor | None, *pieces: tuple[Tensor, Callable[[Index], Index]]) -> Tensor:
    """`base`, with each piece put where its function says."""
    sources = [x for x, _ in pieces]
    if base is None or not isinstance(base, Stored):
        result = Tensor(call.shape, call.dtype)
        moves = any(type(i) is Register for x, place in pieces for i in place((0,) * len(x.shape)))
        if is_small(result) and not moves:
            values: list[Scalar] = [None] * result.size if base is None else list(base.entries())
            for x, place in pieces:
                for index in indices(x.shape):
                    values[result.position(place(index))] = x[index]
            return InRegisters(call.builder, call.shape, call.dtype, values)
    if base is None:
        target = Stored(call.builder, call.shape, call.dtype)
    else:
        # A piece that reads the base is computed first, which is cheaper than a copy of the base.
        sources = [stored(call.builder, x) if x.buffers & base.buffers else x for x in sources]
        target = writable(call.builder, base, call.kept)
    for x, (_, place) in zip(sources, pieces, strict=True):
        copy_into(target, x, place)
    return target


def _concatenate(call: Call, *xs: Tensor, dimension: int) -> Tensor:
    starts = itertools.accumulate((x.shape[dimension] for x in xs), initial=0)
    places = (partial(_moved, _along(dimension, len(call.shape), start), None) for start in starts)
    return _overlaid(call, None, *zip(xs, places, strict=False))


def _stack(call: Call, *xs: Tensor, axis: int) -> Tensor:
    rows = [_reshaped(call.builder, x, (*x.shape[:axis], 1, *x.shape[axis:])) for x in xs]
    return _concatenate(call, *rows, dimension=axis)


def _tile(call: Call, x: Tensor) -> Tensor:
    x = call.spread(x)

    def entry(index: Index) -> Scalar:
        wrapped = (ELEMENTWISE["rem"](_number(i), INDEX.type(n)) for i, n in zip(index, x.shape, strict=True))
        return x[tuple(map(_index, wrapped))]

    return call.formula(entry, x)


def _pad(call: Call, x: Tensor, value: Tensor, *, padding_config: Sequence[tuple[int, int, int]]) -> Tensor:
    # Negative padding cuts entries off.
    steps = [int(inner) + 1 for _, _, inner in padding_config]
    cuts = [[max(0, -(int(n) // k)) for n in ends[:2]] for ends, k in zip(padding_config, steps, strict=True)]
    shape = tuple(max(length - sum(cut), 0) for length, cut in zip(x.shape, cuts, strict=True))
    starts = [int(ends[0]) + cut[0] * k for ends, cut, k in zip(padding_config, cuts, steps, strict=True)]
    inside, filling = _window(x, shape, [cut[0] for cut in cuts]), value[()]
    return _overlaid(call, call.formula(lambda _: filling), (inside, partial(_moved, starts, steps)))


def _number(i: Real) -> Real:
    return INDEX.type(i) if isinstance(i, int) else i


def _index(x: Real) -> Real:
    return int(x) if is_known(x) else convert(x, INDEX)


def _clamped(start: Real, most: int) -> Real:
    if most == 0:
        return 0
    start = start if start.dtype.kind == "u" else maximum(start, 0)
    return _index(minimum(start, min(most, np.iinfo(start.dtype).max)))


def _starts(x: Tensor, shape: Shape, starts: Sequence[Tensor]) -> list[Real]:
    return [_clamped(start[()], a - b) for start, a, b in zip(starts, x.shape, shape, strict=True)]


def _dynamic_slice(call: Call, x: Tensor, *starts: Tensor) -> Tensor:
    return _window(x, call.shape, _starts(x, call.shape, starts))


def _dynamic_update_slice(call: Call, x: Tensor, update: Tensor, *starts: Tensor) -> Tensor:
    return _overlaid(call, x, (update, partial(_moved, _starts(x, update.shape, starts), None)))


def _locator(
    x: Tensor, where: Tensor, numbers: Sequence[Sequence[int]], shape: Shape, mode: lax.GatherScatterMode
) -> Callable[[Index], tuple[Index, Real]]:
    """For an entry of a gather's result or a scatter's updates: its place in x, and whether it counts."""
    window_axes, collapsed, indexed, own_batch, batch_of_where = numbers
    spanned = [k for k in range(len(x.shape)) if k not in (*collapsed, *own_batch)]
    axis_of = dict(zip(spanned, window_axes, strict=True))
    drops = mode == lax.GatherScatterMode.FILL_OR_DROP

    def locate(index: Index) -> tuple[Index, Real]:
        batch = [i for k, i in enumerate(index) if k not in window_axes]
        place = [index[axis_of[k]] if k in axis_of else 0 for k in range(len(x.shape))]
        for k, other in zip(own_batch, batch_of_where, strict=True):
            place[k] = batch[other]
        counts: Real = np.True_
        for column, k in enumerate(indexed):
            start, most = where[(*batch, column)], x.shape[k] - (shape[axis_of[k]] if k in axis_of else 1)
            place[k] += _clamped(start, most)
            if drops:
                counts &= (start >= 0) & (start <= min(most, np.iinfo(start.dtype).max))
        return tuple(place), counts

    return locate


def _gather(
    call: Call, x: Tensor, where: Tensor, *, dimension_numbers: Any, mode: Any, fill_value: Any
) -> Tensor:
    x, where = computed(call.builder, x), computed(call.builder, where)
    locate = _locator(x, where, dimension_numbers, call.shape, mode)
    filling = constant(0 if fill_value is None else fill_value, call.dtype)

    def entry(index: Index) -> Scalar:
        place, counts = locate(index)
        return select(counts, x[place], filling) if x.size else filling

    return call.formula(entry, x, where, cost=1)


def _scatter(
    combine: Callable[[Scalar, Scalar], Scalar] | None,
    call: Call,
    x: Tensor,
    where: Tensor,
    updates: Tensor,
    *,
    dimension_numbers: Any,
    mode: Any,
    update_jaxpr: Any,
) -> Tensor:
    if combine is None and update_jaxpr is not None:
        raise Unsupported("a scatter that applies a function")
    mode = mode if mode == lax.GatherScatterMode.CLIP else lax.GatherScatterMode.FILL_OR_DROP
    locate = _locator(x, where, dimension_numbers, updates.shape, mode)
    is_fixed = is_small(x) and is_small(updates) and all(map(is_known, where.entries()))
    if is_fixed:
        target: Any = dict(zip(indices(x.shape), x.entries(), strict=True))
    else:
        target = writable(call.builder, x, call.kept | buffers_of([where, updates]))

    def update(index: Index, _: list[Real]) -> list[Real]:
        place, counts = locate(index)
        old, new = target[place], updates[index]
        target[place] = select(counts, new if combine is None else combine(old, new), old)
        return []

    fold(call.builder, updates.shape if x.size else (0,), update, [], updates.size if is_fixed else 1)
    return InRegisters(call.builder, x.shape, x.dtype, list(target.values())) if is_fixed else target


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
        return [select(wins, convert(_number(term[0]), call.dtype), best[0]), select(wins, value, best[1])]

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


def _iota(call: Call, *, dimension: int) -> Tensor:
    return call.formula(lambda index: convert(_number(index[dimension]), call.dtype))


def _zeros(call: Call) -> Tensor:
    return call.formula(lambda _: constant(0, call.dtype))


def _platform_index(call: Call, *, platforms: Sequence[Sequence[str] | None]) -> Tensor:
    if None not in platforms:
        raise Unsupported("platform_dependent without a default")
    return call.formula(lambda _: constant(platforms.index(None), call.dtype))


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(("copy", "optimization_barrier", "stop_gradient"), lambda call, *xs: xs),
    **{f"reduce_{name}": partial(_reduce, name) for name in _MONOIDS},
    **{f"cum{name}": partial(_cumulate, name) for name in ("sum", "prod", "max", "min")},
    **{f"scatter-{x}": partial(_scatter, ELEMENTWISE[x]) for x in ("add", "sub", "mul", "min", "max")},
    "argmax": partial(_position_of, 1),
    "argmin": partial(_position_of, -1),
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "empty": _zeros,
    "empty2": _zeros,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform_index,
    "reshape": _reshape,
    "rev": lambda call, x, *, dimensions: _reverse(x, dimensions),
    "scatter": partial(_scatter, None),
    "slice": _slice,
    "split": _split,
    "squeeze": _reshape,
    "stack": _stack,
    "tile": _tile,
    "transpose": lambda call, x, *, permutation: _transposed(x, permutation=permutation),
    "unstack": _split,
}
