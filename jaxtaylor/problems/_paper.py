"""The four examples of Baeza, Bürger, Martí, Mulet and Zorío."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxtaylor.problems._problem import Problem

_PAPER = (
    "Baeza, Bürger, Martí, Mulet and Zorío, "
    "On approximate implicit Taylor methods for ordinary differential equations"
)


def _example1_f(t: Any, y: Array, args: Any = None) -> Array:
    forcing = 5 * jnp.sin(2.0 * t) + 2 * jnp.cos(2.0 * t)
    return forcing.astype(y.dtype) - 5 * y


def _example1_exact(t: ArrayLike) -> np.ndarray:
    return np.sin(2 * np.asarray(t, float))[..., None]


def example1() -> Problem:
    """The linear scalar equation `u' = -5u + 5 sin 2t + 2 cos 2t`, solved by `sin 2t`."""
    return Problem(
        name="example1",
        f=_example1_f,
        y0=np.array([0.0]),
        t1=5.0,
        reference=_example1_exact(5.0),
        exact=_example1_exact,
        credit=f"Example 1 of {_PAPER}.",
    )


def _example2_f(t: Any, y: Array, args: Any = None) -> Array:
    return jnp.log((y + y**3 + y**5) / (1 + y**2 + y**4 + y**6))


def example2() -> Problem:
    """The scalar equation `u' = log((u + u³ + u⁵) / (1 + u² + u⁴ + u⁶))`, whose derivatives are costly.

    The paper prints no solution; the reference was computed for this package.
    """
    return Problem(
        name="example2",
        f=_example2_f,
        y0=np.array([1.0]),
        t1=1.0,
        reference=np.array([0.6650744560391024614]),
        credit=f"Example 2 of {_PAPER}.",
    )


def _example3_f(t: Any, y: Array, args: Any = None) -> Array:
    fast, slow = y
    return jnp.stack([-1002 * fast + 1000 * slow**2, fast - slow * (1 + slow)])


def _example3_exact(t: ArrayLike) -> np.ndarray:
    t = np.asarray(t, float)
    return np.stack([np.exp(-2 * t), np.exp(-t)], axis=-1)


def example3() -> Problem:
    """Kaps's stiff nonlinear system, solved by `(exp(-2t), exp(-t))`."""
    return Problem(
        name="example3",
        f=_example3_f,
        y0=np.array([1.0, 1.0]),
        t1=5.0,
        reference=_example3_exact(5.0),
        exact=_example3_exact,
        credit=f"Kaps, as used by Akinfenwa et al. (2013); Example 3 of {_PAPER}.",
    )


def _example4_f(t: Any, y: Array, args: Any = None) -> Array:
    u, v, w = y
    return jnp.stack([-21 * u + 19 * v - 20 * w, 19 * u - 21 * v + 20 * w, 40 * u - 40 * v - 40 * w])


def _example4_exact(t: ArrayLike) -> np.ndarray:
    t = np.asarray(t, float)
    slow = np.exp(-2 * t)
    cosine, sine = np.exp(-40 * t) * np.cos(40 * t), np.exp(-40 * t) * np.sin(40 * t)
    return np.stack([(slow + cosine + sine) / 2, (slow - cosine - sine) / 2, sine - cosine], axis=-1)


def example4() -> Problem:
    """A stiff linear system with eigenvalues -2 and -40 ± 40i."""
    return Problem(
        name="example4",
        f=_example4_f,
        y0=np.array([1.0, 0.0, -1.0]),
        t1=5.0,
        reference=_example4_exact(5.0),
        exact=_example4_exact,
        credit=f"Akinfenwa et al. (2013); Example 4 of {_PAPER}.",
    )
