"""The body of an LLVM function: instructions, loops, branches and memory."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from jaxtaylor.native.scalars import INDEX, Instruction, Real, Register, Scope, llvm_type

# Scratch is interleaved among so many threads, so that a warp reads neighbouring addresses.
WARP = 32
SLOT_BYTES = 8
SLOT = f"[{WARP} x i64]"


@dataclass(eq=False)
class Buffer:
    """Real numbers in memory: a part of the thread's scratch, unless it has a `pointer` of its own."""

    size: int
    dtype: np.dtype
    pointer: str | None = None
    stores: list[Instruction] = field(default_factory=list)


class Builder:
    """Equal instructions are written once. `render.py` drops those that nothing needs."""

    def __init__(self) -> None:
        self.scope = self.root = Scope("body")
        self.loops: list[tuple[Instruction, Instruction]] = []  # the first and the last instruction of each
        self.tables: dict[tuple[np.dtype, bytes], Buffer] = {}
        self.declarations: set[str] = set()
        self._known: dict[tuple[object, ...], Register] = {}
        self._labels = itertools.count()
        self._writes = 0  # a load may stand for an earlier one while this is the same

    def compute(self, dtype: np.dtype, text: str, *operands: Real, key: object = None) -> Register:
        """An instruction without side effects. `text` is a format string of the operands."""
        key = (text, key, *(x if type(x) is Register else x.tobytes() for x in operands))
        known = self._known.get(key)
        if known is None or not known.scope.is_open:
            known = self._known[key] = Register(self, dtype, "{self} = " + text, operands)
            self.scope.code.append(known)
        return known

    def call(self, name: str, *operands: Real) -> Register:
        """A pure function, whose operands and result have one type."""
        kind = llvm_type(operands[0].dtype)
        self.declarations.add(f"declare {kind} @{name}({', '.join([kind] * len(operands))})")
        arguments = ", ".join(f"{kind} {{{i}}}" for i in range(len(operands)))
        return self.compute(operands[0].dtype, f"call {kind} @{name}({arguments})", *operands)

    def table(self, values: np.ndarray) -> Buffer:
        key = values.dtype, values.tobytes()
        return self.tables.setdefault(key, Buffer(values.size, values.dtype, f"@table{len(self.tables)}"))

    def load(self, buffer: Buffer, index: int | Register) -> Register:
        address, moving = _address(buffer, index)
        key = buffer, buffer.pointer or self._writes
        loaded = self.compute(buffer.dtype, address, moving, key=key)
        if loaded.buffer is None:
            read = f"{{self}} = load {llvm_type(buffer.dtype)}, ptr {{self}}.at"
            constant = ", !invariant.load !0" if buffer.pointer else ""
            loaded.text, loaded.buffer = f"{address}\n{read}{constant}", buffer
        return loaded

    def store(self, buffer: Buffer, index: int | Register, value: Real, site: Scope | None = None) -> None:
        """`site` is an earlier place in the code, from `mark`."""
        address, moving = _address(buffer, index)
        text = f"{address}\nstore {llvm_type(buffer.dtype)} {{1}}, ptr {{self}}.at"
        store = Instruction(text, (moving, value), buffer, is_needed=buffer.pointer is not None)
        buffer.stores.append(store)
        (site or self.scope).code.append(store)
        self._writes += site is None

    def mark(self) -> Scope:
        """A place to which instructions can be added later."""
        self.scope.code.append(site := Scope(self.scope.label))
        return site

    @contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        outer, self.scope, scope.is_open = self.scope, scope, True
        yield
        self.scope, scope.is_open = outer, False

    def _control(self, text: str, *operands: Real) -> Instruction:
        self.scope.code.append(instruction := Instruction(text, operands, is_needed=True))
        return instruction

    def _enter(self, label: str) -> Instruction:
        self.scope.label = label
        return self._control(f"{label}:")

    def _block(self, label: str) -> Scope:
        with self.inside(scope := self.mark()):
            self._enter(label)
        return scope

    def _phi(self, dtype: np.dtype) -> Register:
        self.scope.code.append(phi := Register(self, dtype, "", ()))
        return phi

    def loop(
        self,
        start: Sequence[Real],
        test: Callable[[list[Real]], Real],
        body: Callable[[list[Real]], Sequence[Real]],
    ) -> list[Real]:
        name, before = f"loop{next(self._labels)}", self.scope.label
        self._control(f"br label %{name}")
        first = self._enter(name)
        self._writes += 1
        phis = [self._phi(x.dtype) for x in start]
        self._control(f"br i1 {{0}}, label %{name}.body, label %{name}.end", test([*phis]))
        with self.inside(inner := self._block(f"{name}.body")):
            for phi, *values in zip(phis, start, body([*phis]), strict=True):
                _join(phi, values, [before, inner.label])
            self.loops.append((first, self._control(f"br label %{name}")))
        self._enter(f"{name}.end")
        return [*phis]

    def fork(self, index: Register, count: int) -> list[Scope]:
        """The branches of a switch, of which the last is the default. `merge` ends them."""
        name = f"case{next(self._labels)}"
        cases = " ".join(f"i32 {i}, label %{name}.{i}" for i in range(count - 1))
        self._control(f"switch i32 {{0}}, label %{name}.{count - 1} [{cases}]", index)
        return [self._block(f"{name}.{i}") for i in range(count)]

    def merge(self, branches: Sequence[Scope], results: Sequence[Sequence[Real]]) -> list[Real]:
        name = f"merge{next(self._labels)}"
        for branch in branches:
            with self.inside(branch):
                self._control(f"br label %{name}")
        self._enter(name)
        labels = [branch.label for branch in branches]
        return [
            xs[0] if all(x is xs[0] for x in xs) else _join(self._phi(xs[0].dtype), xs, labels)
            for xs in zip(*results, strict=True)
        ]


def _join(phi: Register, values: Sequence[Real], labels: Sequence[str]) -> Register:
    sources = ", ".join(f"[{{{i}}}, %{label}]" for i, label in enumerate(labels))
    phi.text, phi.operands = f"{{self}} = phi {llvm_type(phi.dtype)} {sources}", tuple(values)
    return phi


def _address(buffer: Buffer, index: int | Register) -> tuple[str, Real]:
    """Text that defines `{self}.at`, and its operand. The constant part goes into the access itself."""
    moving, offset = index.split() if isinstance(index, Register) else (INDEX.type(0), index)
    if buffer.pointer:
        kind, start = llvm_type(buffer.dtype), f"ptr {buffer.pointer}"
    else:
        kind, start = SLOT, "ptr %scratch"
    row = f"{{self}}.row = getelementptr {kind}, {start}, i32 {{0}}"
    base = f"{{self}}.base = getelementptr {kind}, ptr {{self}}.row, i32 {{start}}"
    return f"{row}\n{base}\n{{self}}.at = getelementptr {kind}, ptr {{self}}.base, i32 {offset}", moving
