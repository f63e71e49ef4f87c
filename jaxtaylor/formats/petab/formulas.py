"""The formulas of PEtab's tables, parsed by the `petab` library."""

import math
import re
from functools import lru_cache
from itertools import accumulate
from typing import Any

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import ONE, ZERO, Node, apply, number
from jaxtaylor.formats.formulas.mathml import operation
from jaxtaylor.formats.tables import is_identifier, is_number
from jaxtaylor.formats.text import optional_module, quoted

# The parser recurses, and is slow.
MAX_FORMULA_LENGTH, MAX_PARENTHESES = 20_000, 40

# The linter would work out such a number to its last digit.
_HUGE_EXPONENT = re.compile(r"[eE][+-]?0*[1-9]\d{3}")

_CONSTANTS = {"true": ONE, "false": ZERO, "inf": number(math.inf)}
# PEtab's operators, by their names in MathML.
_OPERATORS = {
    **{"+": "plus", "-": "minus", "*": "times", "/": "divide", "^": "power"},
    **{"==": "eq", "!=": "neq", "<": "lt", "<=": "leq", ">": "gt", ">=": "geq"},
    **{"&&": "and", "||": "or", "!": "not"},
}


@lru_cache(maxsize=4096)
def parse_formula(text: str) -> Node:
    """Every name becomes a symbol. A `ValueError` gives the cause, and the caller adds the place."""
    if is_number(text) or is_identifier(text):
        return _word(text)
    depth = max(accumulate((mark == "(") - (mark == ")") for mark in text), default=0)
    if len(text) > MAX_FORMULA_LENGTH or depth > MAX_PARENTHESES:
        raise ValueError(
            f"the formula is beyond the limit of {MAX_FORMULA_LENGTH:,} characters "
            f"or {MAX_PARENTHESES} nested parentheses."
        )
    try:
        return _convert(_syntax_tree(" ".join(text.split()).replace("**", "^").replace("\u2212", "-")))
    except RecursionError:
        raise ValueError("the formula has too many terms in a row. Group them in parentheses.") from None
    except ValueError as error:
        cause = quoted(error, 120)[1:-1].rstrip(".")
        hint = " A number in a formula needs a decimal point." if "','" in str(error) else ""
        raise ValueError(f"{quoted(text)} is not a valid formula: {cause}.{hint}") from None


def _syntax_tree(text: str) -> Any:
    """The library would go on to SymPy, which cannot mix numbers and truth values as PEtab does."""
    library = optional_module("petab.v1.math.sympify")
    lexer = library.PetabMathExprLexer(library.InputStream(text))
    parser = library.PetabMathExprParser(library.CommonTokenStream(lexer))
    for stage in (lexer, parser):
        stage.removeErrorListeners()
        stage.addErrorListener(library.MathErrorListener())
    return parser.petabExpression().getChild(0)


def _word(text: str) -> Node:
    if not is_number(text):
        return _CONSTANTS.get(text.lower()) or ex.symbol(text)
    if _HUGE_EXPONENT.search(text) or (math.isinf(float(text)) and "inf" not in text.lower()):
        raise ValueError(f"{quoted(text)} is out of range.")
    return number(float(text))


def _convert(tree: Any) -> Node:
    match getattr(tree, "children", None):
        case None:
            return _word(tree.getText())
        case [only]:
            return _convert(only)
        case [sign, operand]:
            return _checked(operation(_OPERATORS[sign.getText()], args := [_convert(operand)]), args)
        case [name, _, arguments, _]:
            args = [_convert(x) for x in arguments.children[::2]]
            return _checked(_call(name.getText(), args), args)
        case [left, middle, _] if not left.getChildCount():  # in parentheses
            return _convert(middle)
        case [left, middle, right]:
            name, args = _OPERATORS[middle.getText()], [_convert(left), _convert(right)]
            if (name, args[0].op) in (("plus", "add"), ("times", "mul")):
                args[:1] = args[0].args
            return _checked(operation(name, args), args)
    raise ValueError(f"{quoted(tree.getText())} is not understood")


def _call(name: str, args: list[Node]) -> Node:
    match name, args:
        case "log", [x]:
            return apply("log", x)
        case "log", [x, base]:
            return operation("log", [base, x])
        case "log2", [x]:
            return operation("log", [number(2), x])
        case "piecewise", _ if len(args) % 2 == 0:
            raise ValueError("piecewise needs a last value, for when no condition holds")
    return operation("power" if name == "pow" else name, args)


def _checked(result: Node, args: list[Node]) -> Node:
    is_from_finite = all(arg.op == "number" and math.isfinite(arg.value) for arg in args)
    if is_from_finite and result.op == "number" and not math.isfinite(result.value):
        raise ValueError("a part of it is infinite or undefined")
    return result
