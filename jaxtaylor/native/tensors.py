"""Arrays while they are compiled: small ones in registers, and large ones in memory, with loops.

A rule only says how to compute the entry at an index, which makes a `Formula`. With indices that are known
that folds into straight code, and with those of a loop it fuses into whatever reads it.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from math import prod

import numpy as np

from jaxtaylor.native.builder import Buffer, Builder
from jaxtaylor.native.scalars import INDEX, Complex, Real, Register, Scalar, constant, is_known, parts

# An array of up to so many entries is kept in registers, if computing it takes up to so many operations.
MAX_ENTRIES, MAX_OPERATIONS = 256, 8192

# The last axes of a loop are written out while that takes up to so many operations. A thread has nothing
# else to do while it waits for memory.
INNER_OPERATIONS = 48

# A formula nested deeper than this is stored, for the sake of Python's stack.
MAX_DEPTH = 40

Shape = tuple[int, ...]
Index = tuple[Real, ...]  # of Python's integers, and registers


class Tensor:
    buffers: frozenset[Buffer] = frozenset()  # those that it reads and that could be overwritten
    cost = 0  # operations for each entry that is read
    depth = 0

    def __init__(self, shape: Shape, dtype: np.dtype) -> None:
        self.shape, self.dtype, self.size = shape, dtype, prod(shape)

    def __getitem__(self, index: Index) -> Scalar:
        raise NotImplementedError

    def position(self, index: Index) -> Real:
        """In row-major order."""
        moving, fixed, stride = 0, 0, 1
        for i, length in zip(index[::-1], self.shape[::-1], strict=True):
            if type(i) is Register:
                i, offset = i.split()
                moving, fixed = moving + i * stride, fixed + offset * stride
            else:
                fixed += i * stride
            stride *= length
        return moving + fixed

    def entries(self) -> list[Scalar]:
        return [self[index] for index in indices(self.shape)]


class Formula(Tensor):
    def __init__(
        self,
        shape: Shape,
        dtype: np.dtype,
        entry: Callable[[Index], Scalar],
        sources: Sequence[Tensor] = (),
        cost: int = 0,
    ) -> None:
        super().__init__(shape, dtype)
        self.entry, self.cost, self.buffers = entry, cost + sum(x.cost for x in sources), buffers_of(sources)
        self.depth = 1 + max((x.depth for x in sources), default=0)

    def __getitem__(self, index: Index) -> Scalar:
        return self.entry(index)


class Stored(Tensor):
    """All of a buffer. A complex entry takes two places."""

    def __init__(
        self, builder: Builder, shape: Shape, dtype: np.dtype, buffer: Buffer | str | None = None
    ) -> None:
        """`buffer` may be the name of a pointer. By default it is a new part of the scratch."""
        super().__init__(shape, dtype)
        self.width = 2 if dtype.kind == "c" else 1
        if not isinstance(buffer, Buffer):
            buffer = Buffer(self.width * self.size, np.zeros((), dtype).real.dtype, buffer)
        self.builder, self.buffer = builder, buffer
        self.buffers = frozenset() if buffer.pointer else frozenset([buffer])

    def __getitem__(self, index: Index) -> Scalar:
        first = self.position(index) * self.width
        return from_parts((self.builder.load(self.buffer, first + k) for k in range(self.width)), self.dtype)

    def __setitem__(self, index: Index, value: Scalar) -> None:
        for k, part in enumerate(parts(value)):
            self.builder.store(self.buffer, self.position(index) * self.width + k, part)


class Constant(Tensor):
    def __init__(self, builder: Builder, values: np.ndarray) -> None:
        super().__init__(values.shape, values.dtype)
        self.builder, self.values = builder, values

    def __getitem__(self, index: Index) -> Scalar:
        if Register not in map(type, index):
            return constant(self.values[index], self.dtype)
        table = self.builder.table(self.values.ravel().view(self.values.real.dtype))
        return Stored(self.builder, self.shape, self.dtype, table)[index]


class InRegisters(Tensor):
    """It gets a copy in memory once it is read at an index that is not known."""

    def __init__(self, builder: Builder, shape: Shape, dtype: np.dtype, values: list[Scalar]) -> None:
        super().__init__(shape, dtype)
        self.builder, self.values, self.site = builder, values, builder.mark()
        self._copy: Tensor | None = None

    def __getitem__(self, index: Index) -> Scalar:
        position = self.position(index) if self.size > 1 else 0
        if type(position) is not Register:
            return self.values[position]
        self._copy = self._copy or self._in_memory()
        return self._copy[index]

    def entries(self) -> list[Scalar]:
        return self.values

    def _in_memory(self) -> Tensor:
        numbers = [part for x in self.values for part in parts(x)]
        if all(map(is_known, numbers)):
            return Constant(self.builder, np.array(numbers).view(self.dtype).reshape(self.shape))
        copy = Stored(self.builder, self.shape, self.dtype)
        for i, x in enumerate(numbers):
            self.builder.store(copy.buffer, i, x, self.site)
        return copy


def from_parts(numbers: Iterable[Real], dtype: np.dtype) -> Scalar:
    """Takes only as many as it needs from an iterator."""
    numbers = iter(numbers)
    return Complex(next(numbers), next(numbers)) if dtype.kind == "c" else next(numbers)


def buffers_of(tensors: Iterable[Tensor]) -> frozenset[Buffer]:
    return frozenset().union(*(x.buffers for x in tensors))


def indices(shape: Shape) -> Iterator[Index]:
    return itertools.product(*map(range, shape))


def fold(
    builder: Builder,
    shape: Shape,
    step: Callable[[Index, list[Real]], list[Real]],
    start: list[Real],
    written_out: int,
) -> list[Real]:
    """Pass numbers through `step` at every index, in order. Up to so many steps are written out."""
    if prod(shape) <= max(written_out, 1):
        for index in indices(shape):
            start = step(index, start)
        return start

    def row(i: Real, carry: list[Real]) -> list[Real]:
        return fold(builder, shape[1:], lambda index, carry: step((i, *index), carry), carry, written_out)

    if shape[0] == 1:
        return row(0, start)
    counted = [INDEX.type(0), *start]
    return builder.loop(counted, lambda x: x[0] < shape[0], lambda x: [x[0] + 1, *row(x[0], x[1:])])[1:]


def copy_into(target: Stored, x: Tensor, place: Callable[[Index], Index] = lambda index: index) -> Stored:
    """A few entries are read before they are written, since a store could delay the loads after it."""
    most = x.size if isinstance(x, InRegisters) else INNER_OPERATIONS // (x.cost + 2)
    split = next(k for k in range(len(x.shape) + 1) if prod(x.shape[k:]) <= max(most, 1))

    def write(outer: Index, _: list[Real]) -> list[Real]:
        for index, value in [(outer + inner, x[outer + inner]) for inner in indices(x.shape[split:])]:
            target[place(index)] = value
        return []

    fold(target.builder, x.shape[:split], write, [], 1)
    return target


def stored(builder: Builder, x: Tensor) -> Stored:
    """A copy of its own."""
    return copy_into(Stored(builder, x.shape, x.dtype), x)


def is_small(x: Tensor) -> bool:
    return x.size <= MAX_ENTRIES and x.size * x.cost <= MAX_OPERATIONS


def computed(builder: Builder, x: Tensor) -> Tensor:
    """The same, at no cost for reading it again."""
    return stored(builder, x) if x.cost else x


def settled(builder: Builder, x: Tensor, readers: int) -> Tensor:
    """Where the result of a rule is kept. A large formula waits for its reader, if it has only one."""
    if not isinstance(x, Formula):
        return x
    if is_small(x):
        return InRegisters(builder, x.shape, x.dtype, x.entries())
    waits = x.size > MAX_ENTRIES and x.depth < MAX_DEPTH and (readers <= 1 or not x.cost)
    return x if waits else stored(builder, x)


def writable(builder: Builder, x: Tensor, kept: frozenset[Buffer]) -> Stored:
    """x itself if nothing that is `kept` would notice a change, and else a copy."""
    return x if is_free(x, kept) and isinstance(x, Stored) else stored(builder, x)


def is_free(x: Tensor, kept: frozenset[Buffer]) -> bool:
    return isinstance(x, Stored) and bool(x.buffers - kept)


def move(builder: Builder, moves: Iterable[tuple[Stored, Tensor]]) -> None:
    """Copy each source into its target, as if all at once."""
    waiting = [(to, x) for to, x in moves if not (isinstance(x, Stored) and x.buffer is to.buffer)]
    while waiting:
        read = buffers_of(x for _, x in waiting)
        if ready := [pair for pair in waiting if pair[0].buffer not in read]:
            for target, source in ready:
                copy_into(target, source)
            waiting = [pair for pair in waiting if pair not in ready]
        else:
            targets = buffers_of(to for to, _ in waiting)
            i = next(i for i, (_, x) in enumerate(waiting) if x.buffers & targets)
            waiting[i] = waiting[i][0], stored(builder, waiting[i][1])
