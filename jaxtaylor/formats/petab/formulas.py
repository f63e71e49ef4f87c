"""The formulas of PEtab's tables, parsed by the `petab` library."""

import math
import re
import warnings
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

_GROWING = re.compile(r"\^|\*\*|\b(?:exp|pow|sinh|cosh)\b")
_HUGE_EXPONENT = re.compile(r"(?<![\w.])[\d.]+[eE][+-]?0*[1-9]\d{3}")

# SymPy's classes, by their names in MathML where those differ.
_NAMES = {
    "Add": "plus",
    "Equality": "eq",
    "GreaterThan": "geq",
    "LessThan": "leq",
    "StrictGreaterThan": "gt",
    "StrictLessThan": "lt",
    "Unequality": "neq",
    **{
        f"a{name}{h}": f"arc{name}{h}"
        for name in ("sin", "cos", "tan", "sec", "csc", "cot")
        for h in ("", "h")
    },
}


@lru_cache(maxsize=4096)
def parse_formula(text: str) -> Node:
    """Every name becomes a symbol. A `ValueError` gives the cause, and the caller adds the place."""
    if is_number(text):
        return number(float(text))
    if is_identifier(text) and text.lower() not in ("true", "false"):
        return ex.symbol(text)
    depth = max(accumulate((mark == "(") - (mark == ")") for mark in text), default=0)
    if len(text) > MAX_FORMULA_LENGTH or depth > MAX_PARENTHESES:
        raise ValueError(
            f"the formula is beyond the limit of {MAX_FORMULA_LENGTH:,} characters "
            f"or {MAX_PARENTHESES} nested parentheses."
        )
    if _HUGE_EXPONENT.search(text):
        raise ValueError(f"a number in {quoted(text)} is out of range.")
    # SymPy works out numbers to any size, so a tower of powers would never finish.
    evaluate = len(_GROWING.findall(text)) < 2
    try:
        with warnings.catch_warnings(action="ignore"):
            return _convert(optional_module("petab.v1.math").sympify_petab(text, evaluate=evaluate))
    except RecursionError:
        raise ValueError("the formula has too many terms in a row. Group them in parentheses.") from None
    except (ValueError, TypeError, AssertionError, ArithmeticError, AttributeError) as error:
        cause = str(error).rpartition("': ")[2]
        hint = " Use a decimal point." if re.fullmatch(r"[-+\d.]+,[\d.eE+-]+", text) else ""
        raise ValueError(
            f"{quoted(text)} is not a valid formula: {quoted(cause, 120)[1:-1]}.{hint}"
        ) from None


def _convert(formula: Any) -> Node:
    kind = type(formula).__name__
    if kind == "Symbol":
        return ex.symbol(formula.name)
    if kind in ("BooleanTrue", "BooleanFalse"):
        return ONE if formula else ZERO
    if not formula.args:
        return number(float(formula))
    if kind == "Piecewise":
        return ex.piecewise([(_convert(value), _convert(condition)) for value, condition in formula.args])
    args = [_convert(arg) for arg in formula.args]
    result = _combine(kind, args)
    if (
        result.op == "number"
        and math.isinf(result.value)
        and all(math.isfinite(arg.value) for arg in args if arg.op == "number")
    ):
        raise ValueError("a part of it is infinite")
    return result


def _combine(kind: str, args: list[Node]) -> Node:
    if kind == "Mul":
        below = [arg for arg in args if arg.op == "div" and arg.args[0] is ONE]
        above = apply("mul", *(arg for arg in args if arg not in below))
        return apply("div", above, apply("mul", *(arg.args[1] for arg in below)))
    if kind == "Pow":
        special = {number(-1): apply("div", ONE, args[0]), number(0.5): apply("sqrt", args[0])}
        return special.get(args[1]) or apply("pow", *args)
    if kind == "log":
        return operation("log", args[::-1]) if len(args) == 2 else apply("log", *args)
    if kind == "ITE":
        return apply("select", *args)
    return operation(_NAMES.get(kind, kind.lower()), args)
