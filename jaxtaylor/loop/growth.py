"""Unstable modes that error control does not see.

A departure from an equilibrium may be far below the tolerance of the state. The steps then grow until
they damp it, or turn its sign and so carry the state across. So where the change of a component is poorly
resolved, the Jacobian is asked whether that change is a mode that grows. If so, it limits the step.
"""

from math import factorial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import kept_apart
from jaxtaylor.base.floats import MANY_ULPS
from jaxtaylor.loop.attempt import Attempt
from jaxtaylor.loop.verdict import Verdict
from jaxtaylor.stepping.corrector import Corrector, Resolvent
from jaxtaylor.stepping.state import State
from jaxtaylor.stepping.step import Step

# A change is poorly resolved if its error is above this many times rtol.
POORLY_RESOLVED = 10

# No step follows a mode for more e-foldings, whatever rtol is. One over this many times too long is rejected.
MOST_GROWTH, OVERSHOOT = 3.0, 1.3

# A vector is a mode, or a sum of two, if no more than this share of it is left over.
LEFT_OVER = 0.05


def longest(step: Step, p: int, q: int) -> Array:
    """The |hλ| at which the (p, q) formula gets the growth of a mode right to rtol."""
    constant = factorial(p) * factorial(q) / (factorial(p + q) * factorial(p + q + 1))
    return jnp.minimum((step.context.inputs.settings.rtol / constant) ** (1 / (p + q + 1)), MOST_GROWTH)


def is_accelerating(tried: Attempt, rate: Array | float) -> Array:
    """(n,): whether the slope of a component rises faster than by so many e-foldings in a step."""
    slope = tried.c[1, :, 0]
    bend = 2 * tried.c[2, :, 0] if len(tried.c) > 2 else slope - tried.old[1, :, 0]
    return jnp.sign(slope) * bend > rate * abs(slope)


def _most(step: Step) -> tuple[Array, Array]:
    """The largest |hλ| for this step, and for those after it."""
    p, q = step.scheme.method.degrees
    usual = longest(step, p, q)
    if step.context.has_explicit_steps:  # their error is about that of the formula of the same order
        usual = jnp.where(step.move.explicit, longest(step, p, q - 1), usual)
    return jnp.where(step.move.one_sided & step.scheme.two_sided, longest(step, 0, q), usual), usual


def _resolution(step: Step, tried: Attempt) -> tuple[Array, Array, Array]:
    """Whose change error control is blind to, whose is also poorly resolved, and whether all seem at rest."""
    context = step.context
    change, rtol = abs(tried.c[1:, :, 0]).max(0), context.inputs.settings.rtol
    moves = change > MANY_ULPS * context.epsilon * abs(tried.c[0, :, 0])
    is_blind = moves & (POORLY_RESOLVED * rtol * change < tried.tolerance)
    is_poor = is_blind & (tried.estimate > POORLY_RESOLVED * rtol * change)
    return is_blind, is_poor, (change < MANY_ULPS * tried.tolerance).all()


def is_in_doubt(step: Step, state: State, tried: Attempt) -> Array:
    """Whether an explicit step may have met such a mode. It damps none, so the slope has risen throughout."""
    (_, is_poor, is_at_rest), most = _resolution(step, tried), _most(step)[0]
    before, after = tried.old[1, :, 0], tried.c[1, :, 0]
    has_risen = (jnp.sign(before) * after > jnp.exp(most) * abs(before)) & is_accelerating(tried, most)
    return kept_apart(is_poor & (has_risen | is_at_rest)).any() | (state.monitors.growth > 0)


def probed(step: Step, state: State, tried: Attempt, resolvent: Resolvent | None) -> Attempt:
    """The attempt with its `mode`."""
    (is_blind, is_poor, is_at_rest), rate = _resolution(step, tried), _most(step)[0] / 4
    rises, goes_on = is_accelerating(tried, rate), state.monitors.growth > 0
    # An oscillation shows no sign of growth in one step. It is looked for once the whole state seems at rest.
    is_suspect = is_poor & (rises | (tried.gain > rate) | is_at_rest)

    def probe() -> Array:
        chosen = jnp.where(goes_on, is_blind, is_poor)
        seeds = jnp.stack([chosen & rises, chosen], 1) * tried.c[min(2, len(tried.c) - 1) :, :, :1].sum(0)
        return _fastest_mode(step, tried, resolvent, seeds)

    is_due = tried.solved[0] & (tried.error[0] <= 1) & (kept_apart(is_suspect).any() | goes_on)
    return tried._replace(mode=lax.cond(is_due, probe, lambda: -jnp.ones((), tried.c.dtype)))


def judge(step: Step, state: State, tried: Attempt, so_far: Verdict) -> tuple[Verdict, State]:
    (most, usual), is_known = _most(step), (tried.mode >= 0) & ~so_far.rejects
    z = jnp.where(is_known, tried.mode, 0)
    is_too_long = z > OVERSHOOT * most
    rate = jnp.where(is_known, z / abs(step.h), state.monitors.growth)
    return Verdict(is_too_long, next=jnp.where(is_too_long, most, usual) / z), state.noting(growth=rate)


def _fastest_mode(step: Step, tried: Attempt, resolvent: Resolvent | None, seeds: Array) -> Array:
    """|hλ| of the fastest growing mode that a column of `seeds` is made of, or 0.

    Inverse iteration with the factors of the step clears them of stiff modes. Prony's method then gives
    the eigenvalues from the iterates.
    """
    weights = 1 / tried.tolerance[:, None]

    def apply(x: Array) -> Array:
        if resolvent is None:
            return Corrector(step).products(tried.c[0, :, 0], x.T, explicit=True).T
        return resolvent.apply(x)

    def relative(x: Array, to: Array) -> Array:
        size = abs(to).max(-2, keepdims=True)
        return x / jnp.where(size > 0, size, 1)

    start = relative(seeds, seeds * weights)
    iterates = lax.scan(lambda x, _: (apply(x),) * 2, start, length=5)[1] * weights
    # Successive iterates a, b, c of two modes obey c = 2 half b - product a; for one mode, product = 0. Both
    # are fitted from the Gram matrix of three runs of iterates, since one component may outweigh the others.
    runs = relative(jnp.stack([iterates[i : i + 3] for i in range(3)]), iterates[1:4])
    (aa, ab, ac), (_, bb, bc), (_, _, cc) = (runs[:, None] * runs).sum((2, 3))
    rest, overlap = cc * bb - bc**2, ac * bb - ab * bc
    product = jnp.where(rest < LEFT_OVER**4 * cc * bb, 0, overlap / (ab**2 - aa * bb))
    half, error = (bc + product * ab) / bb / 2, jnp.sqrt(abs(rest + product * overlap)) / bb
    square = half**2 - product
    real = half + np.array([[1], [-1]], runs.dtype) * jnp.sqrt(jnp.maximum(square, 0))
    size = real**2 + jnp.maximum(-square, 0)
    fits, scale, modulus = error**2 < LEFT_OVER**2 * size, jnp.ones_like(size), size
    if resolvent is not None:  # its eigenvalues are 1 / (shift - hλ)
        shift = resolvent.shift
        real, scale, modulus = shift * size - real, size, shift**2 + (1 - 2 * shift * real) / size
    span = abs(step.move.time.until(step.context.inputs.t1)).astype(runs.dtype)
    grows = fits & (real > error) & (real * span > scale * abs(step.h))
    return kept_apart(jnp.sqrt(jnp.where(grows, abs(modulus), 0).max()))
