"""Single numbers. One that is known while compiling is a NumPy scalar, and any other a `Register`.

Both have Python's operators, so a formula is written once and folds wherever it can.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from jaxtaylor.native.builder import Buffer, Builder

BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)

# A NumPy scalar or a Register. NumPy's own annotations allow no arithmetic on a scalar of unknown type.
Real = Any


class Unsupported(Exception):
    """The program holds something that this compiler does not translate."""


@cache
def llvm_type(dtype: np.dtype) -> str:
    if dtype.kind in "biu":
        return "i1" if dtype == BOOL else f"i{8 * dtype.itemsize}"
    if dtype not in (np.float32, np.float64):
        raise Unsupported(f"the type {dtype}")
    return "float" if dtype == np.float32 else "double"


def literal(x: Real) -> str:
    if x.dtype.kind == "f":
        return "0x" + struct.pack(">d", x if x == x else np.nan).hex()
    return str(int(x))


@dataclass(eq=False)
class Scope:
    """A stretch of code. Its values can be used while it is open."""

    label: str  # of the block in which it ends
    code: list[Instruction | Scope] = field(default_factory=list)
    is_open: bool = True


class Instruction:
    __slots__ = ("buffer", "is_needed", "operands", "text")

    def __init__(
        self, text: str, operands: Sequence[Real], buffer: Buffer | None = None, is_needed: bool = False
    ) -> None:
        self.text, self.operands, self.buffer, self.is_needed = text, operands, buffer, is_needed


def _operator(name: str, swapped: bool = False) -> Callable[[Register, Any], Real]:
    def apply(x: Register, y: Any) -> Real:
        if type(y) is Complex:
            return NotImplemented
        y = y if type(y) is Register else x.dtype.type(y)
        return _binary(name, y, x) if swapped else _binary(name, x, y)

    return apply


class Register(Instruction):
    __slots__ = ("builder", "dtype", "operation", "scope")
    __array_ufunc__ = None  # so that NumPy's scalars leave mixed arithmetic to this class

    def __init__(self, builder: Builder, dtype: np.dtype, text: str, operands: Sequence[Real]) -> None:
        super().__init__(text, operands)
        self.builder, self.dtype, self.scope, self.operation = builder, dtype, builder.scope, ""

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __and__, __rand__ = _operator("and"), _operator("and", swapped=True)
    __or__, __ror__ = _operator("or"), _operator("or", swapped=True)
    __xor__, __rxor__ = _operator("xor"), _operator("xor", swapped=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)

    def __neg__(self) -> Real:
        return unary("fneg", self) if self.dtype.kind == "f" else 0 - self

    def __invert__(self) -> Real:
        return self ^ ~self.dtype.type(0)

    def __abs__(self) -> Real:
        return intrinsic("fabs", self) if self.dtype.kind == "f" else select(self < 0, -self, self)

    def __bool__(self) -> bool:
        raise TypeError("A register has no value while the program is compiled.")

    def split(self) -> tuple[Register, int]:
        """An integer as another one plus a constant."""
        if self.operation == "add" and type(self.operands[1]) is not Register:
            return self.operands[0], int(self.operands[1])
        return self, 0


@dataclass(frozen=True)
class Complex:
    real: Real
    imag: Real
    __array_ufunc__ = None

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __neg__(self) -> Complex:
        return Complex(-self.real, -self.imag)

    def __mul__(self, other: Complex) -> Complex:
        (a, b), (c, d) = parts(self), parts(other)
        return Complex(a * c - b * d, a * d + b * c)

    def __truediv__(self, other: Complex) -> Complex:
        scale = maximum(abs(other.real), abs(other.imag))  # or its square could overflow
        c, d = other.real / scale, other.imag / scale
        product, size = self * Complex(c, -d), (c * c + d * d) * scale
        return Complex(product.real / size, product.imag / size)


Scalar = Any  # a Real or a Complex


def parts(x: Scalar) -> tuple[Real, ...]:
    return (x.real, x.imag) if type(x) is Complex else (x,)


def constant(value: Any, dtype: np.dtype) -> Scalar:
    x = dtype.type(value)
    return Complex(x.real, x.imag) if dtype.kind == "c" else x


def is_known(x: Scalar) -> bool:
    return not any(type(part) is Register for part in parts(x))


def builder_of(*xs: Real) -> Builder:
    return next(x.builder for x in xs if type(x) is Register)


# For floats, signed integers, and the others.
_INSTRUCTIONS = {
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
}


def _binary(name: str, x: Real, y: Real) -> Real:
    dtype = x.dtype
    if type(x) is not Register and name in ("add", "mul", "and", "or", "xor"):
        x, y = y, x
    if type(y) is not Register and (simple := _simplified(name, x, y)) is not None:
        return simple
    return instruction(name, x, y, BOOL if name in ("lt", "le") else dtype)


def instruction(name: str, x: Real, y: Real, dtype: np.dtype | None = None) -> Register:
    operation = _INSTRUCTIONS.get(name, (name,) * 3)[{"f": 0, "i": 1}.get(x.dtype.kind, 2)]
    text = f"{operation} {llvm_type(x.dtype)} {{0}}, {{1}}"
    result = builder_of(x, y).compute(dtype or x.dtype, text, x, y)
    result.operation = operation
    return result


def _simplified(name: str, x: Register, y: Real) -> Real | None:
    """With a known second operand. Adding zero may change the sign of a zero, as it may in XLA."""
    if y == 0 and name in ("add", "sub", "or", "xor"):
        return x
    if y == 1 and name in ("mul", "div"):
        return x
    if x.dtype.kind == "f":
        return -x if y == -1 and name == "mul" else None
    if y == 0 and name in ("mul", "and"):
        return y
    if x.dtype == BOOL:
        return {"and": x, "or": y}.get(name)
    if name in ("add", "mul") and x.operation == "add" and type(offset := x.operands[1]) is not Register:
        return x.operands[0] + (offset + y) if name == "add" else x.operands[0] * y + offset * y
    return None


def unary(operation: str, x: Register) -> Register:
    return x.builder.compute(x.dtype, f"{operation} {llvm_type(x.dtype)} {{0}}", x)


def intrinsic(name: str, *xs: Real) -> Register:
    return builder_of(*xs).call(f"llvm.{name}.f{8 * xs[0].dtype.itemsize}", *xs)


def equal(x: Scalar, y: Scalar) -> Real:
    if type(x) is Complex:
        return equal(x.real, y.real) & equal(x.imag, y.imag)
    x, y = _alike(x, y)
    return instruction("eq", x, y, BOOL) if Register in (type(x), type(y)) else x == y


def _alike(x: Real, y: Real) -> tuple[Real, Real]:
    """A Python number takes the type of the other."""
    if not hasattr(x, "dtype"):
        return y.dtype.type(x), y
    return x, y if hasattr(y, "dtype") else x.dtype.type(y)


def select(test: Real, yes: Scalar, no: Scalar) -> Scalar:
    if type(yes) is Complex:
        return Complex(select(test, yes.real, no.real), select(test, yes.imag, no.imag))
    yes, no = _alike(yes, no)
    if type(test) is not Register:
        return yes if test else no
    if yes is no or (is_known(yes) and is_known(no) and yes.tobytes() == no.tobytes()):
        return yes
    kind = llvm_type(yes.dtype)
    return test.builder.compute(yes.dtype, f"select i1 {{0}}, {kind} {{1}}, {kind} {{2}}", test, yes, no)


def is_nan(x: Real) -> Real:
    return ~equal(x, x) if x.dtype.kind == "f" else np.False_


def _extreme(x: Scalar, y: Scalar, beats: Callable[[Real, Real], Real]) -> Real:
    """NaN if either is."""
    if type(x) is Complex:
        raise Unsupported("the order of complex numbers")
    x, y = _alike(x, y)
    x, y = (y, x) if is_known(x) else (x, y)
    return select(beats(y, x) | is_nan(y), y, x)


def maximum(x: Scalar, y: Scalar) -> Real:
    return _extreme(x, y, lambda a, b: a > b)


def minimum(x: Scalar, y: Scalar) -> Real:
    return _extreme(x, y, lambda a, b: a < b)


def convert(x: Scalar, dtype: np.dtype) -> Scalar:
    """As XLA does: floats saturate as integers, where NaN is zero."""
    if dtype.kind == "c":
        real = np.finfo(dtype).dtype
        return Complex(*(convert(part, real) for part in (*parts(x), real.type(0))[:2]))
    if type(x) is Complex:
        return ~equal(x, Complex(0, 0)) if dtype == BOOL else convert(x.real, dtype)
    if x.dtype == dtype:
        return x
    if dtype == BOOL:
        return ~equal(x, 0)
    if x.dtype.kind == "f" and dtype.kind != "f":
        limits = np.iinfo(dtype)
        inside = _cast(select(is_nan(x), 0, x), dtype)
        return select(x >= float(limits.max), limits.max, select(x <= float(limits.min), limits.min, inside))
    return _cast(x, dtype)


def _cast(x: Real, dtype: np.dtype) -> Real:
    old, new = llvm_type(x.dtype), llvm_type(dtype)
    if type(x) is not Register:
        return x.astype(dtype)
    widens, sign = x.dtype == BOOL or x.dtype.itemsize < dtype.itemsize, "s" if x.dtype.kind == "i" else "u"
    if x.dtype.kind == "f":
        to_float = "fpext" if widens else "fptrunc"
        how = {"f": to_float, "i": "fptosi", "u": "fptoui"}[dtype.kind]
    elif dtype.kind == "f":
        how = f"{sign}itofp"
    else:
        how = "bitcast" if old == new else {"s": "sext", "u": "zext"}[sign] if widens else "trunc"
    return x.builder.compute(dtype, f"{how} {old} {{0}} to {new}", x, key=dtype)
