"""Benchmarks from the Test Set for IVP Solvers and the books of Hairer, Nørsett and Wanner."""

from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.problems import _references as references
from jaxtaylor.problems._problem import Problem

_ROBER_RATES = (0.04, 3e7, 1e4)
_VDPOL_EPS = 1e-6
_CHEMAKZO_EQUILIBRIUM = 115.83
_BRUSS_DIFFUSIVITY = 1 / 50
_ARENSTORF_MOON_MASS = 0.012277471


def _rober_f(t: Any, y: Array, args: Any = None) -> Array:
    k1, k2, k3 = (jnp.asarray(rate, y.dtype) for rate in (_ROBER_RATES if args is None else args))
    a, b, c = y
    # Each rate is rounded once and shared, so that the three sums conserve mass.
    decay, pairing, recovery = k1 * a, k2 * b**2, k3 * b * c
    return jnp.stack([recovery - decay, decay - recovery - pairing, pairing])


def rober() -> Problem:
    """Robertson's reaction of three species, to t = 1e11; very stiff.

    `args` holds the rate constants of A → B, 2B → B + C and B + C → A + C.
    """
    return Problem(
        name="rober",
        f=_rober_f,
        y0=np.array([1.0, 0.0, 0.0]),
        t1=1e11,
        args=np.array(_ROBER_RATES),
        reference=np.array(references.ROBER),
        scale=1e-8,
        credit=f"Robertson (1966); figures from {references.TEST_SET}.",
    )


def _vdpol_f(t: Any, y: Array, args: Any = None) -> Array:
    eps = jnp.asarray(_VDPOL_EPS if args is None else args, y.dtype)
    position, velocity = y
    return jnp.stack([velocity, ((1 - position**2) * velocity - position) / eps])


def vdpol() -> Problem:
    """Van der Pol's oscillator `eps x'' = (1 - x²) x' - x`; very stiff. `args` is eps, 1e-6."""
    return Problem(
        name="vdpol",
        f=_vdpol_f,
        y0=np.array([2.0, 0.0]),
        t1=2.0,
        args=_VDPOL_EPS,
        reference=np.array(references.VDPOL),
        credit=f"Van der Pol (1926); figures from {references.TEST_SET}.",
    )


def _hires_f(t: Any, y: Array, args: Any = None) -> Array:
    y1, y2, y3, y4, y5, y6, y7, y8 = y
    binding = 280 * y6 * y8
    net_binding = binding - 1.81 * y7
    return jnp.stack(
        [
            0.0007 - 1.71 * y1 + 0.43 * y2 + 8.32 * y3,
            1.71 * y1 - 8.75 * y2,
            -10.03 * y3 + 0.43 * y4 + 0.035 * y5,
            8.32 * y2 + 1.71 * y3 - 1.12 * y4,
            -1.745 * y5 + 0.43 * (y6 + y7),
            0.69 * (y4 + y7) + 1.71 * y5 - 0.43 * y6 - binding,
            net_binding,
            -net_binding,
        ]
    )


def hires() -> Problem:
    """The response of a plant to high irradiance, with eight species; stiff."""
    return Problem(
        name="hires",
        f=_hires_f,
        y0=np.array([1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0057]),
        t1=321.8122,
        reference=np.array(references.HIRES),
        scale=1e-4,
        credit=f"Schäfer (1975); figures from {references.TEST_SET}.",
    )


def _orego_f(t: Any, y: Array, args: Any = None) -> Array:
    s, q, w = 77.27, 8.375e-6, 0.161
    acid, bromide, cerium = y
    return jnp.stack(
        [
            s * (bromide + acid * (1 - bromide - q * acid)),
            (cerium - bromide * (1 + acid)) / s,
            w * (acid - cerium),
        ]
    )


def orego() -> Problem:
    """The Oregonator, a three-species model of the oscillating Belousov-Zhabotinskii reaction; stiff."""
    return Problem(
        name="orego",
        f=_orego_f,
        y0=np.array([1.0, 2.0, 3.0]),
        t1=360.0,
        reference=np.array(references.OREGO),
        credit=f"Field and Noyes (1974); figures from {references.TEST_SET}.",
    )


def _chemakzo_f(t: Any, y: Array, args: Any = None) -> Array:
    flb, co2, flbt, zhu, zla, flb_zhu = y
    sqrt_co2 = jnp.sqrt(co2)
    r1 = 18.7 * flb**4 * sqrt_co2
    r2_minus_r3 = 0.58 * (flbt * zhu - flb * zla / 34.4)
    r4 = 0.09 * flb * zhu**2
    r5 = 0.42 * flb_zhu**2 * sqrt_co2
    co2_inflow = 3.3 * (0.9 / 737 - co2)
    return jnp.stack(
        [
            r2_minus_r3 - 2 * r1 - r4,
            co2_inflow - (r1 + r5) / 2 - r4,
            r1 - r2_minus_r3,
            -r2_minus_r3 - 2 * r4,
            r2_minus_r3 + r5,
            _CHEMAKZO_EQUILIBRIUM * flb * zhu - flb_zhu,
        ]
    )


def chemakzo() -> Problem:
    """The Akzo Nobel reactor: an index-1 DAE whose sixth equation is algebraic.

    f takes the square root of `y[1]`, so it is NaN where that is negative.
    """
    flb, zhu = 0.444, 0.007
    return Problem(
        name="chemakzo",
        f=_chemakzo_f,
        y0=np.array([flb, 0.00123, 0.0, zhu, 0.0, _CHEMAKZO_EQUILIBRIUM * flb * zhu]),
        t1=180.0,
        mass=np.diag([1.0, 1.0, 1.0, 1.0, 1.0, 0.0]),
        reference=np.array(references.CHEMAKZO),
        scale=1e-3,
        credit=f"Akzo Nobel Central Research; figures from {references.TEST_SET}.",
    )


def _diffusion(field: Array, boundary_value: float) -> Array:
    padded = jnp.pad(field, 1, constant_values=boundary_value)
    return _BRUSS_DIFFUSIVITY * (field.size + 1) ** 2 * (padded[:-2] - 2 * field + padded[2:])


def _bruss_f(t: Any, y: Array, args: Any = None) -> Array:
    u, v = y.reshape(-1, 2).T
    conversion = u * (u * v - 3)
    du = 1 - u + conversion + _diffusion(u, 1.0)
    dv = _diffusion(v, 3.0) - conversion
    return jnp.stack([du, dv], axis=1).ravel()


def bruss(points: int = 500) -> Problem:
    """The Brusselator with diffusion in one dimension, on `points` interior grid points; stiff and banded.

    The state is `(u_1, v_1, u_2, v_2, ...)`, starting from `u = 1 + sin(2πx) / 2` and `v = 3`.
    There is a reference for 500 points only, and it holds every seventh component.
    """
    if not isinstance(points, Integral) or points < 1:
        raise ValueError(f"points must be a positive integer, but is {points!r}.")
    x = np.arange(1, points + 1) / (points + 1)
    is_published = points == references.BRUSS_POINTS
    return Problem(
        name="bruss",
        f=_bruss_f,
        y0=np.column_stack([1 + np.sin(2 * np.pi * x) / 2, np.full(points, 3.0)]).ravel(),
        t1=10.0,
        reference=np.array(references.BRUSS) if is_published else None,
        reference_indices=np.arange(0, 2 * points, references.BRUSS_STRIDE) if is_published else None,
        bandwidth=(2, 2),
        credit=f"Lefever and Nicolis (1971); figures from {references.HAIRER_WANNER}.",
    )


def _arenstorf_f(t: Any, y: Array, args: Any = None) -> Array:
    moon_mass, earth_mass = _ARENSTORF_MOON_MASS, 1 - _ARENSTORF_MOON_MASS
    x1, x2, v1, v2 = y
    from_earth, from_moon = x1 + moon_mass, x1 - earth_mass
    earth_pull = earth_mass * (from_earth**2 + x2**2) ** -1.5
    moon_pull = moon_mass * (from_moon**2 + x2**2) ** -1.5
    a1 = x1 + 2 * v2 - earth_pull * from_earth - moon_pull * from_moon
    a2 = x2 - 2 * v1 - (earth_pull + moon_pull) * x2
    return jnp.stack([v1, v2, a1, a2])


def arenstorf() -> Problem:
    """One period of Arenstorf's orbit around the Earth and the Moon; not stiff. The reference is `y0`."""
    y0 = np.array([0.994, 0.0, 0.0, -2.00158510637908252240537862224])
    return Problem(
        name="arenstorf",
        f=_arenstorf_f,
        y0=y0,
        t1=17.0652165601579625588917206249,
        reference=y0.copy(),
        credit=f"Arenstorf (1963); figures from {references.HAIRER_NORSETT_WANNER}.",
    )
