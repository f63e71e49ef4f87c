"""libsbml's trees of MathML as formulas, with calls of the model's functions expanded."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from itertools import pairwise
from typing import Any

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import ONE, TIME, ZERO, Node, apply, number
from jaxtaylor.formats.formulas.operations import FUNCTIONS
from jaxtaylor.formats.text import optional_module, quoted

AVOGADRO = 6.02214179e23  # as SBML level 3 defines it

# Functions that each call the next twice double the formula every time.
MAX_BODY, MAX_EXPANDED, MAX_CALL_DEPTH = 10_000, 500_000, 50

_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
_RELATIONS = {"eq": "eq", "neq": "ne", "gt": "gt", "geq": "ge", "lt": "lt", "leq": "le"}


def _logarithm(base: Node, x: Node) -> Node:
    return apply("log10", x) if base is number(10) else apply("div", apply("log", x), apply("log", base))


def _root(degree: Node, x: Node) -> Node:
    if degree is number(2):
        return apply("sqrt", x)
    inverse = apply("div", ONE, degree)
    if degree.op == "number" and degree.value % 2 == 1:
        return apply("mul", apply("sign", x), apply("pow", apply("abs", x), inverse))
    return apply("pow", x, inverse)


_BINARY: dict[str, Callable[[Node, Node], Node]] = {
    "minus": ex.subtract,
    "divide": lambda a, b: apply("div", a, b),
    "power": lambda a, b: apply("pow", a, b),
    "rem": lambda a, b: apply("rem", a, b),
    "quotient": lambda a, b: apply("trunc", apply("div", a, b)),
    "implies": lambda a, b: apply("or", apply("not", a), b),
    "log": _logarithm,
    "root": _root,
}


def operation(name: str, args: list[Node]) -> Node:
    """The formula for an operator of MathML."""
    if name in ("plus", "times"):
        return apply("add" if name == "plus" else "mul", *args)
    if name in ("and", "or", "xor"):
        return apply(name, *args) if args else ONE if name == "and" else ZERO
    if name in ("min", "max") and args:
        return apply(name, *args)
    if name in _RELATIONS and args:
        tests = [ex.compare(_RELATIONS[name], a, b) for a, b in pairwise(args)]
        return tests[0] if len(tests) == 1 else operation("and", tests)
    if name == "piecewise":
        return ex.piecewise(list(zip(args[::2], args[1::2], strict=False)), *args[len(args) // 2 * 2 :])
    if name in _BINARY and len(args) == 2:
        return _BINARY[name](*args)
    if len(args) == 1:
        if name in _RECIPROCALS:
            return apply("div", ONE, apply(_RECIPROCALS[name], *args))
        if name.startswith("arc") and name[3:] in _RECIPROCALS:
            return apply("arc" + _RECIPROCALS[name[3:]], apply("div", ONE, *args))
        renamed = {
            "minus": "neg",
            "ln": "log",
            "log": "log10",
            "root": "sqrt",
            "ceiling": "ceil",
            "rate_of": "rate",
        }
        if name in renamed or name in FUNCTIONS or name in ("not", "factorial"):
            return apply(renamed.get(name, name), *args)
    if name == "delay" and args[1:] == [ZERO]:
        return args[0]
    if name == "delay":
        raise ValueError("the delay function (csymbol delay) is not supported.")
    raise ValueError(f"the function {quoted(name)} with {len(args)} arguments is not supported.")


@cache
def _type_names() -> dict[int, str]:
    libsbml = optional_module("libsbml")
    names = {getattr(libsbml, name): name[4:].lower() for name in dir(libsbml) if name.startswith("AST_")}
    for prefix in ("function_", "logical_", "relational_"):
        names = {kind: name.removeprefix(prefix) for kind, name in names.items()}
    return names


_CONSTANTS = {
    "constant_e": number(math.e),
    "constant_pi": number(math.pi),
    "constant_true": ONE,
    "constant_false": ZERO,
    "name_avogadro": number(AVOGADRO),
    "name_time": TIME,
}


class MathReader:
    """Converts the formulas of one model. A `ValueError` gives the cause, and the caller adds the place."""

    def __init__(self, model: Any) -> None:
        self._definitions = {function.getId(): function for function in model.getListOfFunctionDefinitions()}
        self._bodies: dict[str, tuple[list[Node], Node, int]] = {}
        self._calling: list[str] = []
        self._expanded = 0

    def __call__(self, tree: Any) -> Node:
        results: list[Node] = []
        stack: list[tuple[Any, int | None]] = [(tree, None)]
        while stack:
            node, count = stack.pop()
            if count is None:
                operands = _operands(node)
                stack += [(node, len(operands)), *((operand, None) for operand in reversed(operands))]
            else:
                first = len(results) - count
                results[first:] = [self._convert(node, results[first:])]
        return results[0]

    def _convert(self, node: Any, args: list[Node]) -> Node:
        name = _type_names().get(node.getType(), "unknown")
        if name == "real_e":
            # libsbml multiplies by a power of ten, which rounds twice.
            return number(
                float(Decimal(repr(node.getMantissa())).scaleb(max(-999, min(node.getExponent(), 999))))
            )
        if node.isNumber():
            return number(node.getValue())
        if name in _CONSTANTS:
            return _CONSTANTS[name]
        if name == "name":
            return ex.symbol(node.getName())
        return self._call(node.getName(), args) if name == "function" else operation(name, args)

    def _call(self, name: str, args: list[Node]) -> Node:
        if name not in self._bodies:
            self._bodies[name] = self._read_function(name)
        variables, body, size = self._bodies[name]
        if len(args) != len(variables):
            raise ValueError(
                f"the function {quoted(name)} takes {len(variables)} arguments, not {len(args)}."
            )
        self._expanded += size
        if size > MAX_BODY or self._expanded > MAX_EXPANDED:
            raise ValueError(
                f"functions expand beyond the limit of {MAX_BODY:,} operations each, "
                f"or {MAX_EXPANDED:,} in all."
            )
        return ex.substitute(body, dict(zip(variables, args, strict=True)))

    def _read_function(self, name: str) -> tuple[list[Node], Node, int]:
        function = self._definitions.get(name)
        if function is None or function.getBody() is None:
            raise ValueError(f"the function {quoted(name)} is not defined.")
        if "sbml.org/annotations/distribution" in function.getAnnotationString():
            raise ValueError(
                f"the function {quoted(name)} draws from a random distribution, which is not supported."
            )
        # Before level 3 version 2, rateOf was an annotated function with NaN for a body.
        if "wikipedia.org/wiki/Derivative" in function.getAnnotationString():
            return [x := ex.symbol("x")], apply("rate", x), 1
        if name in self._calling or len(self._calling) >= MAX_CALL_DEPTH:
            raise ValueError(
                f"the function {quoted(name)} calls itself, or calls nest deeper than {MAX_CALL_DEPTH}."
            )
        self._calling.append(name)
        body = self(function.getBody())
        self._calling.pop()
        if body is ex.NAN:
            raise ValueError(f"the function {quoted(name)} has NaN in place of a definition.")
        variables = [ex.symbol(function.getArgument(i).getName()) for i in range(function.getNumArguments())]
        return variables, body, len(ex.in_order([body]))


def _operands(node: Any) -> list[Any]:
    """libsbml stores a long sum or product as a chain of pairs, which is undone here."""
    kind = node.getType()
    chained = _type_names().get(kind) in ("plus", "times")
    operands: list[Any] = []
    while True:
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if not (chained and children and children[0].getType() == kind):
            return children + operands[::-1]
        operands += children[:0:-1]
        node = children[0]
