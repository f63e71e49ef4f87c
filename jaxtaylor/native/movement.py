"""The primitives that move entries about. Indices out of range act as they do in XLA."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import lax

from jaxtaylor.native.builder import Builder
from jaxtaylor.native.call import Call, Rule, as_index, as_number
from jaxtaylor.native.elementwise import ELEMENTWISE
from jaxtaylor.native.scalars import (
    INDEX,
    Real,
    Register,
    Scalar,
    Unsupported,
    constant,
    is_known,
    maximum,
    minimum,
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
    indices,
    is_small,
    stored,
    writable,
)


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
        wrapped = (
            ELEMENTWISE["rem"](as_number(i), INDEX.type(n)) for i, n in zip(index, x.shape, strict=True)
        )
        return x[tuple(map(as_index, wrapped))]

    return call.formula(entry, x)


def _pad(call: Call, x: Tensor, value: Tensor, *, padding_config: Sequence[tuple[int, int, int]]) -> Tensor:
    # Negative padding cuts entries off.
    steps = [int(inner) + 1 for _, _, inner in padding_config]
    cuts = [[max(0, -(int(n) // k)) for n in ends[:2]] for ends, k in zip(padding_config, steps, strict=True)]
    shape = tuple(max(length - sum(cut), 0) for length, cut in zip(x.shape, cuts, strict=True))
    starts = [int(ends[0]) + cut[0] * k for ends, cut, k in zip(padding_config, cuts, steps, strict=True)]
    inside, filling = _window(x, shape, [cut[0] for cut in cuts]), value[()]
    return _overlaid(call, call.formula(lambda _: filling), (inside, partial(_moved, starts, steps)))


def _clamped(start: Real, most: int) -> Real:
    if most == 0:
        return 0
    start = start if start.dtype.kind == "u" else maximum(start, 0)
    return as_index(minimum(start, min(most, np.iinfo(start.dtype).max)))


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


MOVEMENT: dict[str, Rule] = {
    **{f"scatter-{x}": partial(_scatter, ELEMENTWISE[x]) for x in ("add", "sub", "mul", "min", "max")},
    "broadcast_in_dim": _broadcast,
    "concatenate": _concatenate,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "pad": _pad,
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
