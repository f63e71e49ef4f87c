"""The primitives that act on each entry by itself. A rule takes scalars, and the parameters that it names."""

import operator
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import scipy.special

from jaxtaylor.native.scalars import (
    BOOL,
    Complex,
    Real,
    Scalar,
    Unsupported,
    builder_of,
    constant,
    convert,
    equal,
    instruction,
    intrinsic,
    is_known,
    is_nan,
    llvm_type,
    maximum,
    minimum,
    parts,
    select,
    unary,
)

# Functions of C's library are called under this prefix, which each target replaces.
LIBRARY = "library."

_IN_LIBRARY = {
    **{name: getattr(np, name) for name in ("acos", "acosh", "asin", "asinh", "atan", "atan2", "atanh")},
    **{name: getattr(np, name) for name in ("cbrt", "cos", "cosh", "exp", "exp2", "expm1", "log", "log1p")},
    **{name: getattr(np, name) for name in ("log2", "nextafter", "sin", "sinh", "tan", "tanh")},
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "lgamma": lambda x: np.inf if np.isinf(x) else scipy.special.gammaln(x),
}


def _real(name: str, *xs: Scalar) -> None:
    if any(type(x) is Complex for x in xs):
        raise Unsupported(f"{name} of a complex number")


def _library(name: str, fold: Callable[..., Real], *xs: Real) -> Real:
    _real(name, *xs)
    if all(map(is_known, xs)):
        return xs[0].dtype.type(fold(*xs))
    return builder_of(*xs).call(LIBRARY + name + "f" * (xs[0].dtype == np.float32), *xs)


def _intrinsic(name: str, fold: Callable[[Real], Real], x: Real) -> Real:
    _real(name, x)
    return fold(x) if is_known(x) else intrinsic(name, x)


def _like(x: Scalar, value: int) -> Scalar:
    return Complex(_like(x.real, value), _like(x.real, 0)) if type(x) is Complex else x.dtype.type(value)


def _divide_integers(name: str, x: Real, y: Real) -> Real:
    """XLA defines a division by zero, and the one that overflows. LLVM does not."""
    overflows = equal(x, np.iinfo(x.dtype).min) & equal(y, -1) if x.dtype.kind == "i" else np.False_
    divisor = select(equal(y, 0) | overflows, 1, y)
    if is_known(x) and is_known(divisor):
        rest = np.fmod(x, divisor)
        result = rest if name == "rem" else (x - rest) // divisor
    else:
        result = instruction(name, x, divisor)
    return select(equal(y, 0), x if name == "rem" else ~x.dtype.type(0), result)


def _is_integer(x: Scalar) -> bool:
    return type(x) is not Complex and x.dtype.kind in "iu"


def _integer_power(x: Scalar, *, y: int) -> Scalar:
    if y < 2:
        return x if y == 1 else _like(x, 1) if y == 0 else _like(x, 1) / _integer_power(x, y=-y)
    root = _integer_power(x, y=y // 2)
    return root * root * x if y % 2 else root * root


def _power(x: Real, y: Real) -> Real:
    _real("pow", x, y)
    if _is_integer(x):
        raise Unsupported("pow of integers")
    # Given one exponent, NumPy takes shortcuts that differ at infinity.
    return _library("pow", lambda x, y: np.power(x, [y, y])[0], x, convert(y, x.dtype))


def _shift(name: str, x: Real, count: Real) -> Real:
    """Bits that are shifted out are lost, however far."""
    bits, size = 8 * x.dtype.itemsize, x.dtype.itemsize
    is_short = convert(count, np.dtype(f"u{size}")) < bits
    value = convert(x, np.dtype(f"{'i' if name == 'ashr' else 'u'}{size}"))
    count = convert(select(is_short, count, bits - 1), value.dtype)
    if is_known(value) and is_known(count):
        shifted = value << count if name == "shl" else value >> count
    else:
        shifted = instruction(name, value, count)
    return convert(shifted if name == "ashr" else select(is_short, shifted, 0), x.dtype)


def _select(which: Real, *cases: Scalar) -> Scalar:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    result = cases[0]
    for i, case in enumerate(cases[1:], 1):
        result = select(which >= i, case, result)
    return result


def _sign(x: Real) -> Real:
    _real("sign", x)
    return select(x > 0, 1, x if x.dtype.kind == "u" else select(x < 0, -1, x))


def _round(x: Real, *, rounding_method: int) -> Real:
    if rounding_method:
        return _intrinsic("rint", np.rint, x)
    whole = _intrinsic("trunc", np.trunc, x)
    return select(abs(x - whole) >= 0.5, whole + _sign(x), whole)


def _rounded(x: Real, *, exponent_bits: int, mantissa_bits: int) -> Real:
    """To its own precision only, which keeps a product from fusing with a sum."""
    if (exponent_bits, mantissa_bits) != (np.finfo(x.dtype).nexp, np.finfo(x.dtype).nmant):
        raise Unsupported("reduce_precision to fewer bits")
    return x if is_known(x) else unary("freeze", x)


def _reinterpreted(x: Real, *, new_dtype: np.dtype) -> Real:
    if type(x) is Complex or x.dtype.itemsize != new_dtype.itemsize:
        raise Unsupported("bitcast_convert_type to another width")
    if is_known(x):
        return x.view(new_dtype)
    text = f"bitcast {llvm_type(x.dtype)} {{0}} to {llvm_type(new_dtype)}"
    return x.builder.compute(new_dtype, text, x, key=new_dtype)


def _exp(x: Scalar) -> Scalar:
    if type(x) is not Complex:
        return _library("exp", np.exp, x)
    size = _exp(x.real)
    return Complex(size * ELEMENTWISE["cos"](x.imag), size * ELEMENTWISE["sin"](x.imag))


def _ordered(compare: Callable[[Real, Real], Real], x: Scalar, y: Scalar) -> Real:
    _real("the order", x)
    return compare(x, y)


def _sorts_before(x: Real, y: Real) -> Real:
    """In the order of `sort`, where NaN is last."""
    return (x < y) | (is_nan(y) & ~is_nan(x))


def add(x: Scalar, y: Scalar) -> Scalar:
    return x | y if getattr(x, "dtype", None) == BOOL else x + y


def multiply(x: Scalar, y: Scalar) -> Scalar:
    return x & y if getattr(x, "dtype", None) == BOOL else x * y


ELEMENTWISE: dict[str, Callable[..., Scalar]] = {
    **{name: partial(_library, name, fold) for name, fold in _IN_LIBRARY.items()},
    **{name: partial(_intrinsic, name, getattr(np, name)) for name in ("ceil", "floor", "sqrt")},
    **{name: partial(_ordered, getattr(operator, name)) for name in ("lt", "le", "gt", "ge")},
    "abs": lambda x: _library("hypot", np.hypot, *parts(x)) if type(x) is Complex else abs(x),
    "add": add,
    "add_any": add,
    "and": operator.and_,
    "bitcast_convert_type": _reinterpreted,
    "clamp": lambda low, x, high: minimum(maximum(x, low), high),
    "complex": Complex,
    "conj": lambda x: Complex(x.real, -x.imag) if type(x) is Complex else Complex(x, _like(x, 0)),
    "convert_element_type": lambda x, *, new_dtype: convert(x, np.dtype(new_dtype)),
    "div": lambda x, y: _divide_integers("div", x, y) if _is_integer(x) else x / y,
    "eq": equal,
    "exp": _exp,
    "imag": lambda x: x.imag,
    "integer_pow": _integer_power,
    "is_finite": lambda x: abs(x) < constant(np.inf, x.dtype),
    "le_to": lambda x, y: ~_sorts_before(y, x),
    "logistic": lambda x: _like(x, 1) / (_like(x, 1) + _exp(-x)),
    "lt_to": _sorts_before,
    "max": maximum,
    "min": minimum,
    "mul": multiply,
    "ne": lambda x, y: ~equal(x, y),
    "neg": operator.neg,
    "not": operator.invert,
    "one_minus_square": lambda x: (_like(x, 1) + x) * (_like(x, 1) - x),
    "or": operator.or_,
    "polynomial": lambda x, *lowest_first: reduce(lambda total, c: total * x + c, lowest_first[::-1]),
    "pow": _power,
    "real": lambda x: x.real,
    "reduce_precision": _rounded,
    "rem": lambda x, y: _divide_integers("rem", x, y) if _is_integer(x) else _library("fmod", np.fmod, x, y),
    "round": _round,
    "rsqrt": lambda x: 1 / ELEMENTWISE["sqrt"](x),
    "select_n": _select,
    "shift_left": partial(_shift, "shl"),
    "shift_right_arithmetic": partial(_shift, "ashr"),
    "shift_right_logical": partial(_shift, "lshr"),
    "sign": _sign,
    "square": lambda x: x * x,
    "sub": operator.sub,
    "xor": operator.xor,
}
