"""From a builder's instructions to text: drop the unneeded, fuse multiply-adds, and lay out the scratch."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxtaylor.native.builder import Buffer, Builder
from jaxtaylor.native.scalars import Instruction, Register, Scope, literal, llvm_type


class Body(NamedTuple):
    text: str  # from the label `body` on, without a last terminator
    last_label: str
    globals: str
    slots: int  # of scratch, for each thread


def render(builder: Builder) -> Body:
    code = list(_flattened(builder.root))
    uses = _uses(code)
    for add in code:
        if type(add) is Register and add.operation in ("fadd", "fsub") and uses[add]:
            _fuse(add, uses)
    code = [x for x in code if x.is_needed or uses[x]]
    starts = _layout(code, builder.loops)
    names = {x: f"%v{i}" for i, x in enumerate(code)}
    lines = [
        x.text.format(
            *(names[y] if type(y) is Register else literal(y) for y in x.operands),
            self=names[x],
            start=starts.get(x.buffer, 0) if x.buffer else 0,
        )
        for x in code
    ]
    tables = [_table(buffer, np.frombuffer(data, dtype)) for (dtype, data), buffer in builder.tables.items()]
    return Body(
        "\n".join(["body:", *lines]),
        builder.root.label,
        "\n".join([*sorted(builder.declarations), *tables, "!0 = !{}"]),
        max((start + buffer.size for buffer, start in starts.items()), default=0),
    )


def _flattened(scope: Scope) -> Iterator[Instruction]:
    for item in scope.code:
        if isinstance(item, Scope):
            yield from _flattened(item)
        else:
            yield item


def _uses(code: list[Instruction]) -> Counter[Instruction]:
    """By the instructions that are needed. A load needs every store to its buffer."""
    uses: Counter[Instruction] = Counter()
    waiting, read = [x for x in code if x.is_needed], set()
    while waiting:
        x = waiting.pop()
        needs: list[Instruction] = [y for y in x.operands if type(y) is Register]
        if type(x) is Register and x.buffer is not None and x.buffer not in read:
            read.add(x.buffer)
            needs += x.buffer.stores
        for y in needs:
            uses[y] += 1
            if uses[y] == 1:
                waiting.append(y)
    return uses


def _fuse(add: Register, uses: Counter[Instruction]) -> None:
    """Take in a product that nothing else reads. LLVM would also fuse a shared one, in some sums only."""
    for side in (1, 0):
        product, other = add.operands[side], add.operands[1 - side]
        if type(product) is not Register or product.operation != "fmul":
            continue
        if uses[product] > 1 or product.scope is not add.scope:
            continue
        kind, name = llvm_type(add.dtype), f"@llvm.fma.f{8 * add.dtype.itemsize}"
        terms, negation = ["{0}", "{1}", "{2}"], ""
        if add.operation == "fsub":
            negated = 0 if side else 2
            negation, terms[negated] = f"{{self}}.minus = fneg {kind} {terms[negated]}\n", "{self}.minus"
        add.text = f"{negation}{{self}} = call {kind} {name}({', '.join(f'{kind} {x}' for x in terms)})"
        add.operands, uses[product] = (*product.operands, other), 0
        add.builder.declarations.add(f"declare {kind} {name}({kind}, {kind}, {kind})")
        return


def _layout(code: list[Instruction], loops: list[tuple[Instruction, Instruction]]) -> dict[Buffer, int]:
    """Where each buffer starts. Two share their slots if they are never in use at once."""
    places = {x: i for i, x in enumerate(code)}
    spans: dict[Buffer, tuple[int, int]] = {}
    for i, x in enumerate(code):
        if x.buffer is not None and x.buffer.pointer is None:
            spans[x.buffer] = spans.get(x.buffer, (i, i))[0], i
    ends = np.array([(places[first], places[last]) for first, last in loops]).reshape(-1, 2)
    for buffer, span in spans.items():
        # What is used both inside a loop and outside it lasts through all its passes.
        holds = (ends[:, :1] <= span) & (span <= ends[:, 1:])
        crossed = np.append(ends[holds[:, 0] != holds[:, 1]], span)
        spans[buffer] = crossed.min(), crossed.max()
    starts: dict[Buffer, int] = {}
    in_use: list[Buffer] = []
    for buffer in sorted(spans, key=spans.__getitem__):
        in_use = sorted((x for x in in_use if spans[x][1] >= spans[buffer][0]), key=starts.__getitem__)
        start = 0
        for other in in_use:
            if start + buffer.size <= starts[other]:
                break
            start = starts[other] + other.size
        starts[buffer] = start
        in_use.append(buffer)
    return starts


def _table(buffer: Buffer, values: np.ndarray) -> str:
    kind = "i8" if values.dtype == bool else llvm_type(values.dtype)
    entries = ", ".join(f"{kind} {literal(x)}" for x in values)
    return f"{buffer.pointer} = private constant [{len(values)} x {kind}] [{entries}]"
