"""What each operation of a formula computes, in NumPy (to fold numbers) or in JAX."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import jax.scipy.special
import numpy as np
import scipy.special

COMPARISONS = {"gt": operator.gt, "ge": operator.ge, "eq": operator.eq}
CONNECTIVES = {"and": operator.and_, "or": operator.or_, "xor": operator.xor}

_FOLDS = {"add": operator.add, "mul": operator.mul}

# NumPy and JAX have these under the same name.
FUNCTIONS = {
    *("abs", "ceil", "exp", "floor", "log", "log10", "sign", "sqrt", "trunc"),
    *(
        prefix + name + suffix
        for name in ("sin", "cos", "tan")
        for prefix in ("", "arc")
        for suffix in ("", "h")
    ),
}


def _factorial(xp: Any, x: Any) -> Any:
    gamma = xp.exp((scipy.special if xp is np else jax.scipy.special).gammaln(x + 1))
    return xp.where(x == xp.round(x), xp.round(gamma), gamma)


_OTHERS: dict[str, Callable[..., Any]] = {
    "neg": lambda xp, x: -x,
    "div": lambda xp, x, y: xp.divide(x, y),
    "pow": lambda xp, x, y: xp.power(x, y),
    "rem": lambda xp, x, y: xp.fmod(x, y),
    "min": lambda xp, *xs: reduce(xp.minimum, xs),
    "max": lambda xp, *xs: reduce(xp.maximum, xs),
    "factorial": _factorial,
}


def _is_boolean(x: Any) -> bool:
    return isinstance(x, bool) or getattr(x, "dtype", None) == np.bool_


def as_number(xp: Any, x: Any) -> Any:
    return xp.where(x, 1.0, 0.0) if _is_boolean(x) else x


def as_truth(x: Any) -> Any:
    return x if _is_boolean(x) else x != 0


def compute(xp: Any, op: str, value: Any, operands: Sequence[Any]) -> Any:
    """Numbers and truth values convert to each other where an operation needs it, as in SBML and PEtab."""
    if op in CONNECTIVES:
        return reduce(CONNECTIVES[op], map(as_truth, operands))
    if op == "not":
        return xp.logical_not(as_truth(operands[0]))
    if op == "select":
        return xp.where(as_truth(operands[0]), as_number(xp, operands[1]), as_number(xp, operands[2]))
    numbers = [as_number(xp, x) for x in operands]
    if op in COMPARISONS:
        return COMPARISONS[op](*numbers)
    if op in _FOLDS:
        return reduce(_FOLDS[op], numbers)
    if op == "whole power":
        return numbers[0] ** value
    return getattr(xp, op)(*numbers) if op in FUNCTIONS else _OTHERS[op](xp, *numbers)
