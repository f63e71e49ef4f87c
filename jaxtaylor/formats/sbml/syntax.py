"""The rules of SBML and MathML that libsbml lets pass, reading a part of what is written.

A `ValueError` gives the cause, and the caller adds the place.
"""

import math
import re
from collections.abc import Mapping, Sequence

from jaxtaylor.formats.tables import is_number
from jaxtaylor.formats.text import optional_module, quoted

_NUMERIC = {"value", "size", "volume", "initialAmount", "initialConcentration", "spatialDimensions"}
# These default to one, so they cannot be left empty.
_FACTORS = {"stoichiometry", "denominator"}
_NUMBER_IN_FORMULA = re.compile(r"(?<![\w.])[\d.][\w.]*((?<=[eE])[+-][\w.]*)?")

# What each element of MathML may hold, as a pattern of its children's names. The rest hold nothing.
_VALUE = "((apply|c[in]|csymbol|piecewise|semantics|true|false|notanumber|infinity|pi|exponentiale) )"
_CONTENTS = {
    "math": f"({_VALUE}|lambda )?",
    "semantics": f"{_VALUE}|lambda ",
    "lambda": f"(bvar )*{_VALUE}?",
    "apply": rf"root (degree )?{_VALUE}|log (logbase )?{_VALUE}|(?!root |log )\S+ {_VALUE}*",
    "piecewise": "(piece )*(otherwise )?",
    "piece": _VALUE * 2,
    "cn": "(sep )?",
    **dict.fromkeys(("bvar", "degree", "logbase", "otherwise"), _VALUE),
}


def check_math(tag: str, children: Sequence[str]) -> None:
    if not re.fullmatch(_CONTENTS.get(tag, ""), "".join(f"{child} " for child in children)):
        held = quoted(", ".join(children)) if children else "nothing"
        raise ValueError(f"invalid MathML: the <{tag}> that ends here holds {held}.")


def check_parts(tag: str, children: Sequence[str]) -> None:
    if not tag.startswith("listOf") and len(set(children)) < len(children):
        twice = next(child for child in dict.fromkeys(children) if children.count(child) > 1)
        raise ValueError(f"invalid SBML: the <{tag}> that ends here holds more than one <{twice}>.")


def _real(text: str) -> float:
    if not is_number(text := text.strip()):
        hint = " Use a decimal point." if "," in text else ""
        raise ValueError(f"invalid SBML: {quoted(text)} is not a number.{hint}")
    return float(text)


def _whole(text: str) -> float:
    if not (value := _real(text)).is_integer():
        raise ValueError(f"invalid SBML: {quoted(text.strip())} is not a whole number.")
    return value


def _finite(value: float) -> str:
    if not math.isfinite(value):
        raise ValueError("invalid SBML: the number is too large. MathML writes infinity as <infinity/>.")
    return repr(value)


def number(parts: Sequence[str], attributes: Mapping[str, str]) -> str:
    """A <cn> of any type as a real number, from its texts on each side of <sep/>."""
    if attributes.get("base", "10") != "10":
        raise ValueError(f"invalid SBML: a number has the base {quoted(attributes['base'])}. Use base 10.")
    match attributes.get("type", "real"), parts:
        case "real" | "double" | "e-notation", [text]:
            return _finite(_real(text))
        case "integer", [text]:
            return _finite(_whole(text))
        case "e-notation", [mantissa, exponent]:
            digits, _, power = _finite(_real(mantissa)).partition("e")
            return _finite(float(f"{digits}e{int(power or 0) + int(_whole(exponent))}"))
        case "rational", [above, below] if _whole(below):
            return _finite(_whole(above) / _whole(below))
        case kind, _:
            written = quoted("<sep/>".join(parts))
            raise ValueError(f"invalid SBML: {written} is not a number of the type {quoted(kind)}.")


def attribute(name: str, value: str) -> str:
    """The value as libsbml should see it. An empty one counts as absent."""
    value = value.strip()
    if name in _FACTORS or (name in _NUMERIC and value.lower() not in ("", "nan")):
        _real(value)
    if name == "formula":
        value = _NUMBER_IN_FORMULA.sub(lambda found: _finite(_real(found[0])), value)
        if value and optional_module("libsbml").parseFormula(value) is None:
            raise ValueError(f"invalid SBML: {quoted(value)} is not a formula of level 1.")
    return value
