"""The linear modes at a state that looks steady: does one grow, and how long until all have died away?"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.calls.mass import split_mass

# Eigenvalues of more states than this cost more than the solve. A perturbation is followed instead.
DENSE_LIMIT = 600

# A sum within this many ulps of its terms is zero.
SUM_ULPS = 100

# A mode has died away once it has fallen to this power of epsilon.
DECAY_EXPONENT = 0.75

# A followed perturbation is growing if it reaches this many times its first size. Less could be a
# stable response, amplified by a cascade.
AMPLIFICATION = 1e6


class Modes(NamedTuple):
    growth: Array  # the rate of the fastest growing mode, or 0
    relaxation: Array  # the time in which the others die away; infinite if it is not known yet


def by_eigenvalues(
    f: Callable[[Array], Array], mass: Array | None, y: Array, earlier: Array, may_grow: Array | None
) -> Modes:
    """The modes at y. `earlier` is where the flow was before: what has changed since is not trusted.

    With `may_grow`, a mode that moves any other component cannot arise, and does not count as growing.
    """
    epsilon = float(jnp.finfo(y.dtype).eps)
    jacobians = jax.vmap(jax.jacfwd(f))(jnp.stack([y, earlier]))
    # A root of exactly zero has no finite slope, and the solver takes it for none.
    jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, 0)
    (matrix, before), terms = jacobians, abs(jacobians[0])
    if mass is not None:
        # With the constraints differentiated, a DAE is an ODE with the same modes and some more at zero.
        mass = jnp.diag(mass) if mass.ndim == 1 else mass
        constraints = split_mass(mass, known_regular=False).constraints
        inverse = jnp.linalg.solve(mass + constraints @ matrix, jnp.eye(len(y), dtype=y.dtype) - constraints)
        inverse = jnp.where(jnp.isfinite(inverse), inverse, 0)
        matrix, before, terms = inverse @ matrix, inverse @ before, abs(inverse) @ terms

    # A GPU's own routine takes a batch one matrix at a time, and waits for each.
    values, vectors = lax.linalg.eig(
        matrix, compute_left_eigenvectors=False, implementation=lax.linalg.EigImplementation.LAPACK
    )
    # The zero eigenvalue of a conserved total comes out as noise of either sign.
    error = (SUM_ULPS * epsilon * terms + 2 * abs(matrix - before)) @ abs(vectors)
    error += SUM_ULPS * abs(matrix @ vectors - vectors * values)
    rates = jnp.where(abs(values.real) * abs(vectors).max(0) > error.max(0), values.real, 0)
    slowest = jnp.where(rates < 0, -rates, jnp.inf).min()
    relaxation = -DECAY_EXPONENT * float(np.log(epsilon)) / slowest
    # An undamped oscillation never dies away, so a state at its centre is not stable.
    turning = jnp.where((rates == 0) & (abs(values.imag) > error.max(0) / epsilon**0.5), abs(values.imag), 0)
    growth = jnp.maximum(rates, turning)
    if may_grow is not None:
        needs_seed = (~may_grow[:, None] & (abs(vectors) > SUM_ULPS * epsilon)).any(0)
        growth = jnp.where(needs_seed, 0, growth)
    return Modes(growth.max(), relaxation)


def distance_to_rest(f: Callable[[Array], Array], y: Array, rounding: Array) -> Array:
    """How far each component is from rest, by Newton's method.

    Those stay where they are whose rate, once the fast modes have relaxed, is within the `rounding` of f.
    """
    jacobian, slopes, identity = jax.jacfwd(f)(y), f(y), jnp.eye(len(y), dtype=y.dtype)
    relaxed = jnp.linalg.inv(identity - jacobian / (jnp.sqrt(jnp.finfo(y.dtype).eps) * abs(jacobian).max()))
    is_held = abs((relaxed * slopes).sum(1)) <= (abs(relaxed) * rounding).sum(1)
    matrix = jnp.where(is_held | is_held[:, None], identity, jacobian)
    return abs(jnp.linalg.solve(matrix, jnp.where(is_held, 0, slopes)))


def by_perturbation(follow: Callable[..., Array], size: Array, elapsed: Array, rtol: Array) -> Modes:
    """The modes that show within the time elapsed. `follow` solves the linearised flow."""
    start = size * np.random.default_rng(0).uniform(0.5, 1.5, len(size)).astype(size.dtype)
    times = elapsed * np.array([0.5, 1], size.dtype)
    halfway, end = follow(start, times, rtol * size / 100, AMPLIFICATION * size.max())
    relaxed = (abs(end - halfway) <= jnp.sqrt(rtol) / 100 * (size + abs(end))).all()
    growth = jnp.where(jnp.isfinite(end).all(), 0, float(np.log(AMPLIFICATION)) / elapsed)
    return Modes(growth, jnp.where(relaxed, elapsed, jnp.inf))
