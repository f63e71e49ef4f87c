"""Circuits, batteries and equilibria as DAEs, with parameters as wide as an optimiser's.

Each also says how its algebraic variables follow from the others, in closed form or by bisection. That
makes it an ODE, which SciPy solves in pieces between the jumps. The result is the first component at the end.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from support.families import Random, between


class DaeFamily(NamedTuple):
    f: Callable[..., Any]  # of (t, y, p), with p a vector of positive numbers
    mass: np.ndarray
    y0: Callable[[Any], Any]  # its algebraic variables are a user's guess
    draw: Callable[[Random], tuple[list[float], float]]  # p and the end
    solved: Callable[..., Any]  # y, from t, the independent entries of M y, and p
    jumps: Callable[[Any, float], Any] = lambda p, end: []

    @property
    def rows(self) -> np.ndarray:
        """Of M, and independent."""
        ranks = [np.linalg.matrix_rank(self.mass[: i + 1]) for i in range(len(self.mass))]
        return np.flatnonzero(np.diff(ranks, prepend=0))


def _bisected(falling: Callable[[Any], Any], low: Any, high: Any) -> Any:
    def halve(_: int, ends: Any) -> Any:
        middle = (ends[0] + ends[1]) / 2
        return jax.lax.cond(falling(middle) > 0, lambda: (middle, ends[1]), lambda: (ends[0], middle))

    return jax.lax.fori_loop(0, 90, halve, (1.0 * low, 1.0 * high))[0]


def _positive_root(b: Any, c: Any) -> Any:
    """Of x² + b x = c, without cancellation."""
    root = jnp.sqrt(b * b + 4 * c)
    return jnp.where(b > 0, 2 * c / (b + root), (root - b) / 2)


def _amplifier(t: Any, u: Any, p: Any) -> Any:
    """Hairer and Wanner's one-transistor amplifier, with its nodes in reverse order."""
    u, (signal, load, leak) = u[::-1], p
    current = leak * jnp.expm1((u[1] - u[2]) / 0.026)
    into = (signal * jnp.sin(200 * jnp.pi * t) - u[0]) / 1e3, (6 - 2 * u[1]) / 9e3 - 0.01 * current
    return jnp.stack([*into, current - u[2] / 9e3, (6 - u[3]) / 9e3 - 0.99 * current, -u[4] / load][::-1])


def _amplifier_solved(t: Any, x: Any, p: Any) -> Any:
    out, emitter, coupling = x / np.array([3e-6, 2e-6, 1e-6])

    def nodes(base: Any, collector: Any) -> Any:
        return jnp.stack([collector + out, collector, emitter, base, base - coupling])

    base = _bisected(lambda v: _amplifier(t, nodes(v, 0.0), p)[3:].sum(), -30.0, emitter + 2)
    return nodes(base, _amplifier(t, nodes(base, 0.0), p)[:2].sum() / (1 / 9e3 + 1 / p[1]))


_NODE = np.eye(5)
_CAPACITORS = sum(
    c * np.outer(a, a)
    for c, a in [(3e-6, _NODE[0] - _NODE[1]), (2e-6, _NODE[2]), (1e-6, _NODE[3] - _NODE[4])]
)


def _buck(t: Any, y: Any, p: Any) -> Any:
    """A switch that opens onto a freewheeling diode, every 100 µs."""
    (out, current, node), (duty, load, leak, open_) = y, p
    switch = jnp.where(t % 1e-4 < duty * 1e-4, 1e-2, open_)
    return jnp.stack(
        [current - out / load, node - out, (12 - node) / switch + leak * jnp.expm1(-node / 0.04) - current]
    )


def _rectifier(t: Any, y: Any, p: Any) -> Any:
    (out, anode), (peak, series, load, leak) = y, p
    current = (peak * jnp.cos(100 * jnp.pi * t) - anode) / series
    return jnp.stack([current - out / load, current - leak * jnp.expm1((anode - out) / 0.026)])


def _relay(t: Any, y: Any, p: Any) -> Any:
    """A coil that a switch cuts off, into a diode with a knee and a resistance."""
    (_, current, node), (off, knee, coil) = y, p
    diode = jnp.where(-node > knee, (-node - knee) / 0.05, 0)
    return jnp.stack(
        [current, node - coil * current, (24 - node) / jnp.where(t < off, 0.1, 1e5) + diode - current]
    )


def _last_falls(f: Callable[..., Any], masses: list[float], low: float, high: float) -> Callable[..., Any]:
    """For one algebraic variable, whose equation falls with it."""

    def solved(t: Any, x: Any, p: Any) -> Any:
        known = x / np.array(masses)
        return jnp.append(known, _bisected(lambda z: f(t, jnp.append(known, z), p)[-1], low, high))

    return solved


_KNOTS = np.arange(0, 121.0, 4)
_POWER = np.random.default_rng(2).uniform(-0.7, 1, len(_KNOTS))


def _cell(t: Any, y: Any, p: Any) -> Any:
    """An equivalent circuit with hysteresis, under a table of power."""
    (drop, charge, h, current), (resistance, lag, peak) = y, p
    volts = 3 + charge - drop + 0.02 * h - resistance * current
    slopes = (0.002 * current - drop) / lag - 1e-2 * h, -current / 720, -(abs(current) * h + current) / 144
    return jnp.stack([*slopes, peak * jnp.interp(t, _KNOTS, _POWER) - current * volts])


def _electrode(t: Any, y: Any, p: Any) -> Any:
    """Pulses of current through Butler and Volmer's kinetics. The first component is the heat."""
    (_, bulk, surface, overpotential), (pulse, exchange, diffusion, length) = y, p
    current = jnp.where(t % 60 < length, pulse, -0.1 * pulse)
    reaction = 2 * exchange * jnp.sqrt(surface * (1 - surface)) * jnp.sinh(overpotential / 0.0514)
    flux = diffusion * (bulk - surface)
    return jnp.stack([reaction * overpotential, -flux / 10, flux - 1e-3 * reaction, current - reaction])


def _parallel(t: Any, y: Any, p: Any) -> Any:
    """Two cells share a load that is switched off."""
    (first, second, a, b, volts), (r1, r2, load, off) = y, p
    own = [
        3.2 + q + 0.1 * jnp.tanh(20 * (q - 0.5)) - r * i - volts
        for q, r, i in [(first, r1, a), (second, r2, b)]
    ]
    return jnp.stack([-a / 3600, -b / 3600, *own, a + b - jnp.where(t < off, load, 0)])


def _parallel_solved(t: Any, x: Any, p: Any) -> Any:
    one, two, demand = _parallel(t, jnp.append(x, jnp.zeros(3)), p)[2:]
    volts = (one / p[0] + two / p[1] + demand) / (1 / p[0] + 1 / p[1])
    return jnp.append(x, jnp.stack([(one - volts) / p[0], (two - volts) / p[1], volts]))


def _titration(t: Any, y: Any, p: Any) -> Any:
    """A strong acid, as the ion product and the balance of charge. The first component sums the pH."""
    (_, base, h, oh), (acid, rate) = y, p
    return jnp.stack([-jnp.log10(abs(h)), rate * acid, h * oh - 1e-14, h + base - oh - acid])


def _titration_solved(t: Any, x: Any, p: Any) -> Any:
    h = _positive_root(x[1] - p[0], 1e-14)
    return jnp.append(x, jnp.stack([h, 1e-14 / h]))


def _buffer(t: Any, y: Any, p: Any) -> Any:
    """An acid with two protons under a base that swings to and fro. The acid hydrolyses something."""
    (left, base, h), (acid, first, second, swing) = y, p
    charge = acid * first * (h + 2 * second) / (h * h + first * h + first * second)
    slopes = -left * h / (h + second), swing * acid * jnp.sin(t)
    return jnp.stack([*slopes, 1e-14 - h * (h + base - charge)])


def _buffer_solved(t: Any, x: Any, p: Any) -> Any:
    return jnp.append(
        x, jnp.exp(_bisected(lambda u: _buffer(t, jnp.append(x, jnp.exp(u)), p)[-1], -40.0, 3.0))
    )


def _target(t: Any, y: Any, p: Any) -> Any:
    """A drug that is infused, and binds its target tightly. The free drug is algebraic."""
    (_, drug, target, free), (affinity, rate, length) = y, p
    bound = drug - free
    slopes = free, jnp.where(t < length, rate, 0) - 0.1 * free - 0.3 * bound, 1 - target + 0.7 * bound
    return jnp.stack([*slopes, affinity * bound - free * (target - bound)])


def _target_solved(t: Any, x: Any, p: Any) -> Any:
    return jnp.append(x, _positive_root(x[2] - x[1] + p[0], p[0] * x[1]))


def _every(period: float, *offsets: Any) -> Callable[[Any, float], Any]:
    return lambda p, end: [
        k * period + x(p) for k in range(int(end / period) + 1) for x in (lambda p: 0, *offsets)
    ]


DAE_FAMILIES = {
    "transistor amplifier": DaeFamily(
        _amplifier,
        _CAPACITORS,
        lambda p: jnp.array([0.0, 6, 3, 3, 0]),
        lambda r: (
            [between(r, 0.02, 0.6), between(r, 1e3, 1e5), between(r, 1e-9, 1e-6)],
            r.uniform(0.01, 0.05),
        ),
        _amplifier_solved,
    ),
    "buck converter": DaeFamily(
        _buck,
        np.diag([1e-5, 1e-3, 0]),
        lambda p: jnp.array([0.0, 0, 12]),
        lambda r: (
            [r.uniform(0.1, 0.9), between(r, 1, 100), between(r, 1e-14, 1e-6), between(r, 1e4, 1e8)],
            r.uniform(2e-4, 8e-4),
        ),
        _last_falls(_buck, [1e-5, 1e-3], -3.0, 1e9),  # a reversed current meets only the open switch
        _every(1e-4, lambda p: p[0] * 1e-4),
    ),
    "rectifier": DaeFamily(
        _rectifier,
        np.diag([1e-4, 0]),
        lambda p: jnp.zeros(2),
        lambda r: (
            [between(r, 2, 330), between(r, 0.1, 100), between(r, 100, 1e4), between(r, 1e-14, 1e-6)],
            r.uniform(0.03, 0.1),
        ),
        _last_falls(_rectifier, [1e-4], -400.0, 400.0),
    ),
    "relay with an ideal diode": DaeFamily(
        _relay,
        np.diag([1, 0.05, 0]),
        lambda p: jnp.zeros(3),
        lambda r: ([between(r, 1e-3, 0.02), between(r, 0.3, 30), between(r, 3, 300)], r.uniform(0.025, 0.1)),
        _last_falls(_relay, [1, 0.05], -1e3, 1e6),
        lambda p, end: [p[0]],
    ),
    "cell on a drive cycle": DaeFamily(
        _cell,
        np.diag([1.0, 1, 1, 0]),
        lambda p: jnp.array([0, 0.6, 0, 0]),
        lambda r: ([between(r, 1e-3, 0.05), between(r, 1e-3, 30), between(r, 1, 30)], r.uniform(20, 120)),
        _last_falls(_cell, [1, 1, 1], -30.0, 25.0),
        lambda p, end: _KNOTS,
    ),
    "electrode under pulses": DaeFamily(
        _electrode,
        np.diag([1.0, 1, 1, 0]),
        lambda p: jnp.array([0, 0.6, 0.6, 0]),
        lambda r: (
            [between(r, 0.1, 10), between(r, 1e-6, 10), between(r, 0.05, 100), between(r, 0.01, 20)],
            r.uniform(70, 400),
        ),
        _last_falls(_electrode, [1, 1, 1], -3.0, 3.0),
        _every(60, lambda p: p[3]),
    ),
    "cells in parallel": DaeFamily(
        _parallel,
        np.diag([1.0, 1, 0, 0, 0]),
        lambda p: jnp.array([0.9, 0.7, 0, 0, 0]),
        lambda r: (
            [*between(r, 1e-4, 0.1, 2), between(r, 0.3, 3), r.uniform(100, 1200)],
            r.uniform(300, 3000),
        ),
        _parallel_solved,
        lambda p, end: [p[3]],
    ),
    "titration": DaeFamily(
        _titration,
        np.diag([1.0, 1, 0, 0]),
        lambda p: jnp.array([0, 0, p[0], 1e-7]),
        lambda r: ([between(r, 1e-4, 1), between(r, 0.3, 1)], r.uniform(3.5, 8)),
        _titration_solved,
    ),
    "buffer": DaeFamily(
        _buffer,
        np.diag([1.0, 1, 0]),
        lambda p: jnp.array([1, 0, p[0]]),
        lambda r: (
            [between(r, 1e-3, 0.3), between(r, 1e-5, 1e-2), between(r, 1e-10, 1e-6), r.uniform(0.4, 1.5)],
            r.uniform(2, 9),
        ),
        _buffer_solved,
    ),
    "tight binding": DaeFamily(
        _target,
        np.diag([1.0, 1, 1, 0]),
        lambda p: jnp.array([0.0, 0, 1, 0]),
        lambda r: ([between(r, 1e-10, 1e-1), between(r, 1, 100), between(r, 0.1, 5)], r.uniform(10, 100)),
        _target_solved,
        lambda p, end: [p[2]],
    ),
}


def pieces(family: DaeFamily, p: np.ndarray, end: float) -> list[tuple[float, float]]:
    return list(pairwise([0, *sorted({x for x in family.jumps(p, end) if 0 < x < end}), end]))


def inside(t: Any, span: Any) -> Any:
    """A time that no rounding puts on the other side of a jump."""
    margin = 1e-13 * span[1]
    return jnp.clip(t, span[0] + margin, span[1] - margin)


def end_value(family: DaeFamily) -> Callable[[np.ndarray, float], float]:
    """The right value, as a function of p and the end."""
    rows, solved = family.rows, jax.jit(family.solved)
    units = abs(family.mass[rows]).max(1)

    @jax.jit
    def slope(t: Any, x: Any, p: Any, span: Any) -> Any:
        return family.f(inside(t, span), family.solved(inside(t, span), x, p), p)[rows]

    def value(p: np.ndarray, end: float) -> float:
        x = family.mass[rows] @ np.asarray(family.y0(p))
        for span in pieces(family, p, end):
            options = {
                "args": (p, np.array(span)),
                "rtol": 1e-11,
                "atol": 1e-14 * units,
                "max_step": end / 100,
            }
            x = solve_ivp(slope, span, x, "LSODA", **options).y[:, -1]
        return float(solved(end, x, p)[0])

    return value


def reference(family: DaeFamily) -> Callable[[np.ndarray, float], tuple[float, np.ndarray]]:
    """Also the gradient, by central differences."""
    value = end_value(family)

    def both(p: np.ndarray, end: float) -> tuple[float, np.ndarray]:
        steps = np.diag(1e-4 * p)
        return value(p, end), np.array(
            [(value(p + h, end) - value(p - h, end)) / (2 * h.max()) for h in steps]
        )

    return both
