"""Formulas as a graph in which equal parts are one object. No text of a file is ever run as code.

Nothing here recurses, since a chain of rules may be thousands deep.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from jaxtaylor.formats.formulas.operations import compute

# Up to this exponent a whole power is a product, which is quick and has a derivative at any base.
MAX_WHOLE_POWER = 64

# Guarding copies a branch, so nested branches multiply. Larger ones than this are left as they are.
MAX_GUARDED = 500


class Node:
    """An operation on other nodes, or a leaf.

    The leaves are a `number`, a `symbol` of the file, a `parameter` that is looked up by name, and an
    `entry` of a vector that changes during a solve, such as the state.
    """

    __slots__ = ("__weakref__", "args", "op", "value", "varies")

    def __init__(self, op: str, args: tuple["Node", ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.varies: bool = op == "entry" or any(arg.varies for arg in args)

    def __reduce__(self) -> tuple[Any, ...]:
        return _node, (self.op, self.args, self.value)


_nodes: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def _node(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    return _nodes.setdefault((op, tuple(map(id, args)), repr(value)), Node(op, args, value))


def number(value: float) -> Node:
    return _node("number", value=float(value))


def symbol(name: str) -> Node:
    return _node("symbol", value=name)


def parameter(name: str) -> Node:
    return _node("parameter", value=name)


def entry(vector: str, index: int) -> Node:
    return _node("entry", value=(vector, index))


ZERO, ONE, NAN = number(0), number(1), number(math.nan)
TIME = entry("t", 0)


def apply(op: str, *args: Node, value: Any = None) -> Node:
    """The node for an operation, with numbers folded."""
    if op in ("add", "mul"):
        neutral = ZERO if op == "add" else ONE
        args = tuple(arg for arg in args if arg is not neutral)
        if len(args) < 2:
            return args[0] if args else neutral
    if op == "rate":
        return ZERO if args[0].op == "number" else _node(op, args)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(compute(np, op, value, [np.float64(arg.value) for arg in args]))
    if op == "select" and (args[0].op == "number" or args[1] is args[2]):
        return args[2] if args[0].op == "number" and args[0].value == 0 else args[1]
    if op in ("div", "pow") and args[1] is ONE:
        return args[0]
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    if (
        op == "pow"
        and args[1].op == "number"
        and abs(args[1].value) <= MAX_WHOLE_POWER
        and args[1].value % 1 == 0
    ):
        return _node("whole power", args[:1], int(args[1].value))
    return _node(op, args, value)


def subtract(a: Node, b: Node) -> Node:
    return apply("add", a, apply("neg", b))


def compare(relation: str, a: Node, b: Node) -> Node:
    """One of lt, le, gt, ge, eq and ne, written with gt, ge and eq alone."""
    if relation == "ne":
        return apply("not", apply("eq", a, b))
    return apply("g" + relation[1], b, a) if relation[0] == "l" else apply(relation, a, b)


def piecewise(pieces: Sequence[tuple[Node, Node]], otherwise: Node = NAN) -> Node:
    """The value of the first (value, condition) whose condition holds."""
    for value, condition in reversed(pieces):
        otherwise = apply("select", condition, value, otherwise)
    return otherwise


def in_order(roots: Iterable[Node], enter: Callable[[Node], bool] = lambda node: True) -> list[Node]:
    """Every node once, after its arguments. Those of a node that is not entered are left out."""
    seen: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, expanded = stack.pop()
        if node in seen:
            continue
        if expanded or not node.args or not enter(node):
            seen[node] = None
        else:
            stack += [(node, True), *((arg, False) for arg in reversed(node.args))]
    return list(seen)


def leaves(roots: Iterable[Node], op: str) -> list[Any]:
    """The names, or places, of the leaves of one kind."""
    return [node.value for node in in_order(roots) if node.op == op]


def rebuild(node: Node, args: Sequence[Node]) -> Node:
    same = all(new is old for new, old in zip(args, node.args, strict=True))
    return node if same else apply(node.op, *args, value=node.value)


class CircularError(ValueError):
    """Definitions that lead back to themselves."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(f"{', '.join(names[:10])} are defined in terms of each other, in a circle.")


class Resolver:
    """Replaces each node that has a definition by it, all the way down, and remembers the results."""

    def __init__(self, define: Callable[[Node], Node | None]) -> None:
        self._define = define
        self._done: dict[Node, Node] = {}

    def __call__(self, root: Node) -> Node:
        done, stack = self._done, [(root, False)]
        path: dict[Node, Node | None] = {}
        while stack:
            node, expanded = stack.pop()
            if expanded:
                definition = path.pop(node)
                done[node] = done[definition] if definition else rebuild(node, [done[x] for x in node.args])
            elif node in path:
                circle = list(path)[list(path).index(node) :]
                raise CircularError([x.value for x in circle if x.op == "symbol"])
            elif node not in done:
                definition = path[node] = self._define(node)
                stack += [(node, True), *((x, False) for x in ([definition] if definition else node.args))]
        return done[root]


def substitute(root: Node, replacements: Mapping[Node, Node]) -> Node:
    """Replace some nodes, all at once."""
    done: dict[Node, Node] = {}
    for node in in_order([root], lambda node: node not in replacements):
        done[node] = replacements.get(node) or rebuild(node, [done[arg] for arg in node.args])
    return done[root]


def as_line(root: Node, variable: Node) -> tuple[Node, Node] | None:
    """The slope and the offset, if the formula is linear in the variable."""
    lines: dict[Node, tuple[Node, Node]] = {variable: (ONE, ZERO)}
    for node in in_order([root]):
        moving = [i for i, arg in enumerate(node.args) if arg in lines]
        if not moving:
            continue
        parts = [lines.get(arg, (ZERO, arg)) for arg in node.args]
        if node.op in ("add", "neg"):
            slope, offset = (apply(node.op, *side) for side in zip(*parts, strict=True))
        elif (node.op == "mul" and len(moving) == 1) or (node.op == "div" and moving == [0]):
            i = moving[0]
            slope, offset = (apply(node.op, *node.args[:i], x, *node.args[i + 1 :]) for x in parts[i])
        else:
            return None
        lines[node] = slope, offset
    return lines.get(root)


# For each operation that has a limited domain: the operand that it limits, and a value inside.
_SAFE_OPERANDS = {
    **dict.fromkeys(("log", "log10", "sqrt", "pow", "exp", "arcsin", "arccos", "arctanh"), (0, 0.5)),
    "arccosh": (0, 2.0),
    "div": (1, 1.0),
    "whole power": (0, 1.0),
}


def guarded(roots: Sequence[Node]) -> list[Node]:
    """Keep the branch that a `select` does not take finite, or a gradient would be zero times NaN.

    What is needed outside all branches must be finite anyway, and is not copied.
    """
    nodes, needed = in_order(roots), set(roots)
    for node in reversed(nodes):
        needed.update(node.args[: 1 if node.op == "select" else None] if node in needed else ())
    done: dict[Node, Node] = {}
    shared: set[Node] = set()
    for node in nodes:
        new = rebuild(node, [done[arg] for arg in node.args])
        done[node] = _guard_branches(new, shared) if new.op == node.op == "select" else new
        shared.update([done[node]] if node in needed else ())
    return [done[root] for root in roots]


def _guard_branches(node: Node, shared: set[Node]) -> Node:
    def is_own(part: Node) -> bool:
        return part not in shared

    if len(in_order(node.args[1:], is_own)) > MAX_GUARDED:
        return node
    condition = node.args[0]

    def guard(branch: Node, taken: bool) -> Node:
        done: dict[Node, Node] = {}
        for part in filter(is_own, in_order([branch], is_own)):
            args = [done.get(arg, arg) for arg in part.args]
            place, safe = _SAFE_OPERANDS.get(part.op, (None, 0.0))
            harmless = part.op == "whole power" and part.value >= 0
            if place is not None and args[place].op != "number" and not harmless:
                choices = (args[place], number(safe))
                args[place] = apply("select", condition, *(choices if taken else choices[::-1]))
            done[part] = rebuild(part, args)
        return done.get(branch, branch)

    return apply("select", condition, guard(node.args[1], True), guard(node.args[2], False))
