"""The root finder: where, within a step, the first of many indicators falls to zero.

Each window of the step is sampled at nine Chebyshev points. The polynomial through them lies between its
Bernstein coefficients, and its two highest Chebyshev coefficients tell how far the function may be from
it. A window that may hold an unseen zero is halved, so two zeros in one step are both found.
"""

from collections.abc import Callable
from functools import cache
from math import comb
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at, choose, combine, kept_apart
from jaxtaylor.base.floats import FEW_ULPS

NODES = (1 - np.cos(np.pi * np.arange(9) / 8)) / 2

# Halving ends at this power of epsilon, or after this many windows: the function is then
# discontinuous or noisy, and the samples have to do.
NARROWEST_EXPONENT, MAX_WINDOWS = 0.75, 2000

# A bracket is sampled at these shares of the way from the secant's zero to its ends. They close in
# on a smooth zero in two rounds, and halve the bracket at worst.
_TOWARDS = np.array([-1, -0.5, -1e-3, -1e-9, 0, 1e-9, 1e-3, 0.5, 1])

# Zeros within this many ulps of the step are one crossing.
COINCIDENT_ULPS = 32

_SCANNING, _BRACKETED, _CLOSING, _DONE = range(4)


class Samples(NamedTuple):
    """Of K indicators at N fractions of the step."""

    values: Array  # (N, K)
    rounding: Array  # (N, K)
    floor: Array  # (K,): an indicator has crossed zero for certain once it is below this


class Crossing(NamedTuple):
    theta: Array  # the fraction of the step just past the zero, or 1 if there is none
    crossed: Array  # (K,)
    armed: Array  # (K,) at theta
    values: Array  # (K,) at theta


class _Search(NamedTuple):
    phase: Any
    low: Array
    high: Array
    secant: Array  # in a bracket, where the first zero is expected
    windows: Array
    found: Crossing


@cache
def _transforms() -> tuple[np.ndarray, np.ndarray]:
    """From samples to Bernstein coefficients, and to the two highest Chebyshev coefficients."""
    degree = len(NODES) - 1
    basis = [comb(degree, k) * NODES**k * (1 - NODES) ** (degree - k) for k in range(degree + 1)]
    chebyshev = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, degree))
    return np.linalg.inv(np.array(basis).T), chebyshev[-2:]


def enclose(values: Array) -> tuple[Array, Array, Array]:
    """From samples (nodes, K): the least and the most of each function, and whether it is monotone."""
    to_bernstein, to_tail = _transforms()
    change = values - values[0]
    both = kept_apart(combine(np.vstack([to_bernstein, to_tail]), change))
    control, error = both[:-2], abs(both[-2]) + abs(both[-1])
    rises = control[1:] - control[:-1]
    is_monotone = (rises >= error).all(0) | (rises <= -error).all(0)
    return values[0] + control.min(0) - error, values[0] + control.max(0) + error, is_monotone


def first_crossing(
    sample: Callable[[Array], Samples], armed: Array, band: Array, time_ulp: Array
) -> Crossing:
    """Only an indicator that is `armed` can cross. Any other is armed once it rises above its `band`.

    `time_ulp` is the fraction of the step between two floats of the time.
    """
    dtype = band.dtype
    epsilon, node = float(jnp.finfo(dtype).eps), np.arange(len(NODES), dtype=dtype)[:, None]
    narrowest = epsilon**NARROWEST_EXPONENT

    def search(last: _Search) -> _Search:
        low, high, armed, is_bracketed = last.low, last.high, last.found.armed, last.phase == _BRACKETED
        towards = _TOWARDS.astype(dtype)
        around = last.secant + towards * jnp.where(towards < 0, last.secant - low, high - last.secant)
        thetas = jnp.where(is_bracketed, around, low + (high - low) * NODES.astype(dtype)).clip(low, high)
        thetas = jnp.where(NODES == 0, low, jnp.where(NODES == 1, high, thetas))
        values, rounding, floor = sample(thetas)
        is_out = armed & (values + rounding < floor)

        lowest, highest, is_monotone = enclose(values)
        # The enclosure of a function that starts on zero always dips a little below it.
        stays_in = lowest + narrowest * (highest - lowest) + rounding.max(0) >= floor
        is_clear = jnp.where(armed, stays_in, highest <= band) | is_monotone | ~jnp.isfinite(values).any(0)
        trusted = is_clear.all() | (high - low <= narrowest) | (last.windows > MAX_WINDOWS)
        targets = jnp.where(is_bracketed, last.found.crossed, trusted & is_out.any(0))

        # A function may start on zero, rise, and only then cross. The nodes are floats, since a long
        # maximum of integers would split the kernel.
        is_past = targets & (node > jnp.where(values > 0, node, -1).max(0))
        after = jnp.where(is_past.any(1), node[:, 0], len(NODES) - 1).min().astype(jnp.int32)
        before = jnp.maximum(after - 1, 0)
        near, far, crossed = at(values, before), at(values, after), at(is_past, after)
        left, right = at(thetas, before), at(thetas, after)
        share = jnp.where(crossed & (near > 0) & jnp.isfinite(near - far), near / (near - far), 1).min()
        is_stair = (near == values[0]) & (far == values[-1]) & (right - left <= time_ulp)
        located = (
            (right - left <= FEW_ULPS * epsilon * jnp.maximum(right, epsilon))
            | (~crossed | is_stair | (far >= -at(rounding, after))).all()
            | (last.windows > 2 * MAX_WINDOWS)
        )
        beyond = jnp.minimum(right + COINCIDENT_ULPS * epsilon * right, 1)
        narrowed = _Search(
            *choose(located, (_CLOSING, right, beyond), (_BRACKETED, left, right)),
            secant=left + share * (right - left),
            windows=last.windows,
            found=Crossing(right, crossed, armed, far),
        )

        width = high - low
        onward = last._replace(
            phase=jnp.where(trusted & (high >= 1), _DONE, _SCANNING),
            low=jnp.where(trusted, high, low),
            high=jnp.where(trusted, jnp.minimum(high + 2 * width, 1), low + width / 2),
            found=Crossing(high * 0 + 1, crossed, armed | (trusted & (values[-1] > band)), values[-1]),
        )

        joins = is_out[-1] & ~last.found.crossed
        together = Crossing(high, last.found.crossed | joins, armed, values[-1])
        closed = last._replace(phase=_DONE, found=choose(joins.any(), together, last.found))
        result = choose(last.phase == _CLOSING, closed, choose(crossed.any(), narrowed, onward))
        return result._replace(phase=result.phase.astype(jnp.int32), windows=last.windows + 1)

    zero = jnp.zeros((), dtype)
    nothing = Crossing(zero + 1, jnp.zeros_like(armed), armed, jnp.zeros_like(band))
    start = _Search(jnp.int32(_SCANNING), zero, zero + 1, zero, jnp.int32(0), nothing)
    found = lax.while_loop(lambda search: search.phase != _DONE, search, start).found
    return found._replace(armed=found.armed | (found.values > band))
