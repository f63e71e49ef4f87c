"""Where a smooth f can hide a narrow feature or a pole.

Sums and products of smooth things hide nothing from a step. A pulse, a steep front or a pole takes
an exponential, a sigmoid or a division, whose argument sweeps far within the step. So those
arguments are watched. Each is tame where the function is not, and a few samples show its range.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import log
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import is_concrete, perturbation
from jaxtaylor.model.custom_rules import is_library_call

# What a value may follow. The last is what a while loop carries.
TIME, STATE, CARRY = 1, 2, 4

# An array with more entries than this is large, as a grid or a layer is. That decides how a step deals
# with its corners and its neighbours, which would be far too many to take one by one.
MANY = 32


class Limit(NamedTuple):
    """In one step, asinh(u / scale) may move by `span`, with u clipped to ±`reach`."""

    scale: Any
    reach: Any
    span: Any
    share: Any = 0.0  # for a divisor: its scale is at least this share of its largest size so far
    falls_only: Any = False


# Near its centre a step may cover some ten widths of a feature: its nodes then see it. Beyond its
# reach the function has no digits left.
_SPAN = 1.5
_EXPONENTIAL = Limit(6.0, 750.0, _SPAN)
_SIGMOID = Limit(8.0, 40.0, _SPAN)
_LIMITS = {
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh"), _EXPONENTIAL),
    "logistic": _SIGMOID,
    "tanh": Limit(5.0, 20.0, _SPAN),
    "erf": Limit(2.0, 6.0, _SPAN),
    "erfc": Limit(2.0, 27.0, _SPAN),
    "atan": Limit(5.0, 1e12, _SPAN),
}

# A divisor may change a hundredfold in a step. It may change sign only where it is as good as zero:
# within rounding of a constant that it holds, as in K + y, or else far below its largest size.
_WITH_CONSTANT = Limit(0.0, np.inf, log(100))
DIVISOR = Limit(0.0, np.inf, log(100), 1e-14, True)
# A divisor that tends to infinity is no longer watched at this many times its constant.
FAR_ABOVE = 1e8

# From this power on, a function of time such as cos(t)**n is a train of pulses.
HIGH_POWER = 8

# An exponential in a divisor is cut off at this power of the largest float, far beyond where the
# quotient counts, if the numerator is below the second power. Derivatives then stay finite.
SATURATION, MODEST = 0.68, 0.25


class Watched(NamedTuple):
    value: Any
    limit: Limit
    constant: Any = 0.0  # the size of the constant that a divisor holds


@dataclass(frozen=True, eq=False)
class Value:
    """An array within f, and what is known of how it was made."""

    array: Any
    moves: int = 0  # TIME and STATE: what it follows smoothly while the modes hold
    is_difference: bool = False  # moving things may cancel in it
    is_exponential: bool = False  # it may be too large to square
    has_neighbours: bool = False  # it comes from a stencil on a large array
    may_turn: bool = False  # it holds a product, a power or a wave, and so may touch zero and turn back
    is_inverse: bool = False  # it is a power of one over something that moves
    is_root: bool = False
    root: "Value | None" = None  # what it is the square of
    slices: list[Any] = field(default_factory=list)  # the starts and shapes of the large ones taken so far
    factors: tuple[Watched, ...] | None = None  # those that may vanish; None for the value itself
    # For a constant plus a multiple of an exponential: the same, with the exponent cut off at a limit.
    saturated: Callable[[Any], Array] | None = None
    # For what is infinite where a concentration is zero, as K / y is: the same, with that moved off zero.
    off_zero: Callable[[], Array] | None = None

    @property
    def divisors(self) -> tuple[Watched, ...]:
        if not self.moves:
            return ()
        return (Watched(self.array, DIVISOR),) if self.factors is None else self.factors


_RESHAPES = ("broadcast_in_dim", "convert_element_type", "copy", "neg", "reshape", "squeeze")
_ROOTS = ("cbrt", "sqrt")
_TURNING = (
    "cos",
    "cosh",
    "cospi",
    "integer_pow",
    "one_minus_square",
    "polynomial",
    "pow",
    "sin",
    "sinpi",
    "square",
)
_KEEP_INFINITE = (*_RESHAPES, "add", "integer_pow", "mul", "pow", "square", "sub")
_CUTS = ("acos", "acosh", "asin", "asinh", "atan", "atanh", "log", "log1p", "pow", "rsqrt", "sqrt")
_FACTORISATIONS = ("eig", "eigh", "qr", "schur", "svd")


def either(*kinds: Value) -> Value:
    """What is known of a value that is made from these, whatever the operation."""
    return Value(
        None,
        int(np.bitwise_or.reduce([x.moves for x in kinds])),
        any(x.is_difference for x in kinds),
        any(x.is_exponential for x in kinds),
        any(x.has_neighbours for x in kinds),
        any(x.may_turn for x in kinds),
    )


def _shifts(eqn: Any, x: Value) -> bool:
    """Whether it is part of a stencil: a roll, a convolution, or a slice that overlaps an earlier one."""
    name, result = eqn.primitive.name, eqn.outvars[0].aval
    if result.size <= MANY or name != "slice":
        is_roll = name == "jit" and eqn.params["name"].startswith("_roll_")
        return result.size > MANY and (is_roll or name == "conv_general_dilated")
    start = np.array(eqn.params["start_indices"])
    x.slices.append((start, result.shape))
    shifts = [abs(start - other) for other, shape in x.slices if shape == result.shape]
    return any(shift.any() and (2 * shift < result.shape).all() for shift in shifts)


def describe(eqn: Any, inputs: Sequence[Value], array: Any, again: Callable[[Sequence[Any]], Any]) -> Value:
    """The result of an equation with a moving operand. `again` applies it to other operands."""
    name, movers = eqn.primitive.name, [x for x in inputs if x.moves]
    result = replace(either(*movers), array=array)
    if name == "sub" and len(movers) == 2:
        result = replace(result, is_difference=True)
    if name in _TURNING or (name in ("mul", "dot_general") and len(movers) == 2):
        result = replace(result, may_turn=True)
    if _shifts(eqn, movers[0]):
        result = replace(result, has_neighbours=True, is_difference=result.is_difference or name != "slice")
    is_square = name == "square" or eqn.params.get("y") == 2 or (name == "mul" and inputs[0] is inputs[1])
    if is_square and not jnp.iscomplexobj(array):
        result = replace(result, root=inputs[0])
    if _is_root(name, inputs) or (name in _RESHAPES and movers[0].is_root):
        result = replace(result, is_root=True)
    first, arrays = movers[0], [x.array for x in inputs]
    if (name == "div" and inputs[1].moves) or (name == "integer_pow" and eqn.params["y"] < 0):
        return replace(result, is_inverse=True, off_zero=_off_zero(name, inputs, again))
    if name in _KEEP_INFINITE and any(x.off_zero for x in movers):
        result = replace(
            result, off_zero=lambda: again([x.off_zero() if x.off_zero else x.array for x in inputs])
        )
    if name in (*_RESHAPES, "mul", "div", "pow", "integer_pow", "square"):
        result = replace(result, is_inverse=any(x.is_inverse for x in movers))
    if name in ("exp", "expm1", "cosh", "sinh") or (name == "pow" and not inputs[0].moves):
        return replace(result, is_exponential=True, factors=(), saturated=_cut_off(name, arrays, again))
    if name == "tanh":
        return replace(result, factors=())

    power = eqn.params["y"] if name == "integer_pow" else 2 if name == "square" else 1
    is_scaling = name in (*_RESHAPES, "mul", "square") or (name == "div" and not inputs[1].moves)
    is_scaling |= name == "integer_pow" and power > 0
    if len(movers) == 1 and first.saturated is not None and (is_scaling or name in ("add", "sub")):
        inner = first.saturated
        return replace(
            result,
            factors=(),
            saturated=lambda limit: again([inner(limit / power) if x is first else x.array for x in inputs]),
        )
    if is_scaling:
        return replace(result, factors=tuple(factor for x in movers for factor in x.divisors))
    if name in ("add", "sub") and len(movers) == 1:
        if first.factors == ():
            return replace(result, factors=())
        (constant,) = (x.array for x in inputs if not x.moves)
        if first.is_inverse:
            # As in 1 + K / y. It changes sign through infinity, which harms nothing.
            array = jnp.where(abs(array) < FAR_ABOVE * jnp.abs(constant), array, jnp.nan)
        return replace(result, factors=(Watched(array, _WITH_CONSTANT, constant),))
    return result


def _off_zero(
    name: str, inputs: Sequence[Value], again: Callable[[Sequence[Any]], Any]
) -> Callable[[], Array] | None:
    if (
        name != "div"
        or not any(x.limit is DIVISOR for x in inputs[1].divisors)
        or jnp.iscomplexobj(inputs[1].array)
    ):
        return None
    a, b = (x.array for x in inputs)
    return lambda: again([a, b + jnp.where(b == 0, lax.stop_gradient(a) * jnp.finfo(b.dtype).eps, 0)])


def _cut_off(name: str, arrays: list[Any], again: Callable[[Sequence[Any]], Any]) -> Callable[[Any], Array]:
    def saturated(limit: Any) -> Array:
        u = jnp.asarray(arrays[-1])
        slope = lax.stop_gradient(jnp.log(arrays[0])) if name == "pow" else 1
        beyond = (abs(u) if name in ("cosh", "sinh") else u * slope) > limit
        edge = jnp.sign(u) * limit / abs(jnp.where(beyond, slope, 1))
        return again([*arrays[:-1], jnp.where(beyond, lax.stop_gradient(edge).astype(u.dtype), u)])

    return saturated


def safe_quotient(eqn: Any, inputs: Sequence[Value], again: Callable[[Sequence[Any]], Any]) -> Array | None:
    """For a division by something that may be huge or infinite: the same, with a finite derivative."""
    if eqn.primitive.name != "div" or eqn.outvars[0].aval.dtype not in (np.float32, np.float64):
        return None
    if inputs[1].is_exponential:
        return again(_below_overflow(inputs, eqn.outvars[0].aval.dtype))
    if inputs[1].off_zero is None:
        return None
    a, b = (x.array for x in inputs)
    return lax.stop_gradient(again([a, b])) + perturbation(again([a, inputs[1].off_zero()]))


def _below_overflow(inputs: Sequence[Value], dtype: np.dtype) -> list[Any]:
    (a, b), info = (jnp.asarray(x.array) for x in inputs), np.finfo(dtype)
    if inputs[1].saturated is not None:
        is_modest = (abs(lax.stop_gradient(a)) < float(info.max) ** MODEST).all()
        b = inputs[1].saturated(jnp.where(is_modest, SATURATION * log(info.max), jnp.inf).astype(dtype))
    if not inputs[0].is_exponential:
        return [a, b]
    # JAX's rule squares the divisor, which overflows long before the quotient does.
    shrink = jnp.where(
        abs(lax.stop_gradient(b)) > 2.0 ** (info.maxexp // 3), 2.0 ** (-2 * info.maxexp // 3), 1
    )
    return [a * shrink.astype(dtype), b * shrink.astype(dtype)]


def _is_root(name: str, inputs: Sequence[Value]) -> bool:
    power = inputs[-1].array
    return name in _ROOTS or (
        name == "pow" and is_concrete(power) and bool(np.any((power > 0) & (power < 1)))
    )


def may_jump(eqn: Any, inputs: Sequence[Value], is_partial: bool) -> bool:
    """Whether it can make a jump of smooth operands, as x / |x|, arctan(1 / x) and a test for NaN do."""
    name = eqn.primitive.name
    return (
        name in _FACTORISATIONS
        or (name in _CUTS and jnp.iscomplexobj(inputs[0].array))
        or (name == "div" and inputs[1].is_root)
        or (name == "atan" and inputs[0].is_inverse)
        or (is_partial and (name == "is_finite" or (name == "ne" and inputs[0] is inputs[1])))
    )


def watched_by(eqn: Any, inputs: Sequence[Value]) -> list[Watched]:
    """What an equation with a moving operand gives to watch."""
    name, x = eqn.primitive.name, inputs[0]
    if is_library_call(eqn, "logaddexp", "logaddexp2"):
        return [Watched(x.array - inputs[1].array, _SIGMOID)]
    if name in _LIMITS:
        return [Watched(x.array, _LIMITS[name])]
    if name == "tan":
        return [Watched(jnp.cos(x.array), _WITH_CONSTANT, x.array)]
    if name in ("acos", "asin"):  # of a sine or a cosine, they make the corners of a triangular wave
        return [Watched(1 - x.array**2, DIVISOR)]
    if name == "pow" and inputs[1].moves:
        return [Watched(inputs[1].array * jnp.log(x.array), _EXPONENTIAL)]
    power = {"integer_pow": eqn.params.get("y"), "rsqrt": -0.5, "pow": inputs[-1].array}.get(name)
    if power is not None and x.moves == TIME and (not is_concrete(power) or np.max(power) >= HIGH_POWER):
        pulses = jnp.where(power >= HIGH_POWER, power * (x.array**2 - 1) / 2, 0)
        return [Watched(pulses, _EXPONENTIAL)]
    divisor = inputs[1] if name == "div" else x
    # The slopes that a limiter divides by vanish all the time, and it is built so that they may.
    if divisor.has_neighbours and divisor.is_difference:
        return []
    if name == "div" or (power is not None and is_concrete(power) and np.min(power) < 0):
        return list(divisor.divisors)
    # Where what is under a root touches zero, the root has a corner.
    return (
        [Watched(factor.value, DIVISOR) for factor in x.divisors]
        if x.may_turn and _is_root(name, inputs)
        else []
    )
