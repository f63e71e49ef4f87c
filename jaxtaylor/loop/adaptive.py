"""Attempting a step under error control, and estimating its error."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import kept_apart
from jaxtaylor.loop import growth, noise, scales
from jaxtaylor.loop.attempt import Attempt, explicit_attempt
from jaxtaylor.methods.newton.guess import extrapolated
from jaxtaylor.methods.newton.to_tolerance import iterate_to_tolerance
from jaxtaylor.methods.runge_kutta import DEFECT_SHARE, STAGES
from jaxtaylor.methods.step import mismatch
from jaxtaylor.methods.weights import pade_weights
from jaxtaylor.stepping.corrector import Corrector
from jaxtaylor.stepping.state import State
from jaxtaylor.stepping.step import Step
from jaxtaylor.stepping.tolerance import allowed_error, tolerance

# A first step takes its Jacobian this share of the tolerance away from zero, where a root or a
# power of the state has a slope that says nothing about the step. An exact zero is left alone: the
# iteration would leak into it, and a species that is absent would be seeded.
OFF_ZERO = 1e-3


def attempt(step: Step, state: State) -> Attempt:
    if not step.scheme.method.implicit:
        return growth.probed(step, state, _weighed(step, state, *_explicit(step, state)), None)
    if not step.context.has_explicit_steps:
        return _implicit(step, state)
    blank = _blank(step, state)

    def typed(kind: Callable[[Step, State], Attempt]) -> Attempt:
        return jax.tree.map(jnp.full_like, blank, kind(step, state))

    kinds = partial(typed, _runge_kutta), partial(typed, _implicit)
    return step.context.platform.either(step.move.explicit, *kinds, blank)._replace(move=step.move)


def _blank(step: Step, state: State) -> Attempt:
    """The shapes that both kinds of attempt are given."""
    c, no, none = state.point.c, jnp.bool_(False), jnp.int32(0)
    states, columns, zero = (jnp.zeros(shape, c.dtype) for shape in (c.shape[1], c.shape[2], ()))
    tried = Attempt(step.move, c, c, columns > 0, no, none, none, none, columns, states, states)
    return tried._replace(
        noise=state.monitors.noise, has_jacobian=no, gain=states, mode=zero, stiffness=zero, is_in_doubt=no
    )


def _runge_kutta(step: Step, state: State) -> Attempt:
    old, c, defect, (states, slopes) = step.explicit(state.point.c[0])
    finite = jnp.isfinite(defect).all(0)
    tried = Attempt(step.move, old, c, finite, finite[0], STAGES, noise=state.monitors.noise, mode=-1)
    tried = _weighed(step, state, tried, DEFECT_SHARE * defect)
    # In each column, since a state may be at rest while its derivatives are stiff.
    changes = jnp.stack([slopes, abs(states) + step.context.epsilon * abs(c[0])])
    sizes = jnp.square(changes / tried.tolerance[:, None]).sum(1)
    squares = sizes[0] / sizes[1]
    return tried._replace(
        stiffness=jnp.sqrt(jnp.where(squares > 0, squares, 0).max()),
        is_in_doubt=growth.is_in_doubt(step, state, tried) | scales.is_in_doubt(step, state, tried),
    )


def _weighed(step: Step, state: State, tried: Attempt, residual: Array) -> Attempt:
    allowed = allowed_error(step, state, tried.noise, tried.old[0], tried.c[0])
    allowed, residual = kept_apart((allowed, residual))
    ratios = abs(residual) / (allowed.tolerance + allowed.rounding)
    if ratios.shape[1] > 1:
        # The noise of a derivative often lies just below what is allowed, at any length of step. So there
        # it counts for less, and the steps can grow again.
        is_noise = (allowed.rounding > allowed.tolerance) & (jnp.arange(ratios.shape[1]) > 0)
        ratios *= jnp.where(is_noise, jnp.minimum(ratios, 1), 1)
    # The maximum norm, so that one component of many cannot hide.
    return tried._replace(
        error=ratios.max(0), estimate=abs(residual[:, 0]), tolerance=allowed.tolerance[:, 0]
    )


def _explicit(step: Step, state: State) -> tuple[Attempt, Array]:
    """The error is the residual of the formula of the next order, with one derivative at the end."""
    tried = explicit_attempt(step, state)
    slope = step.h * step.field(step.move.h[None], tried.c[:1], explicit=True)[0]
    finite = tried.solved & jnp.isfinite(slope).all(0)
    tried = tried._replace(solved=finite, finite=finite[0], evaluations=tried.evaluations + 1)
    return tried._replace(noise=state.monitors.noise), (slope - tried.c[1]) / len(tried.c)


def _implicit(step: Step, state: State) -> Attempt:
    context, move, corrector = step.context, step.move, Corrector(step)
    old = step.old_coefficients(state.point.c)
    guess = extrapolated(old)
    at_start = tolerance(context, abs(old[0]), state.monitors)
    off_zero = jnp.where(move.restart, OFF_ZERO * jnp.sign(old[0]) * at_start, 0)
    factors, has_jacobian = corrector.factor_and_check(jnp.concatenate([guess[:1] + off_zero, guess[1:]]))

    measuring, last = noise.is_due(state), state.monitors.noise
    level = lax.cond(
        measuring,
        lambda: noise.measure(step, old, lambda r: corrector.correct(factors, r), last, at_start),
        lambda: last,
    )

    def correct(c: Array) -> Array:
        current = corrector.factor(c) if context.spec.uses_schur else factors
        return corrector.correct(current, step.residual(old, c), weights[1])

    allowed = allowed_error(step, state, level, old[0], guess[0])
    enough = state.monitors.control.newton_share * allowed.tolerance + allowed.rounding
    weights, demands = (step.weights.new, 1 / enough), context.demands
    found = iterate_to_tolerance(correct, guess, weights, demands.lost(old[0]), demands.confirms_root)
    tried = Attempt(
        move,
        old,
        found.c,
        solved=found.converged,
        finite=~jnp.isnan(found.size[0]),
        evaluations=found.iterations * step.scheme.evaluations + measuring * noise.SAMPLES,
        iterations=found.iterations,
        factorizations=1 + found.iterations * context.spec.uses_schur,
        noise=level,
        has_jacobian=has_jacobian,
        gain=corrector.gain(factors),
        stiffness=corrector.stiffness(factors) if context.has_explicit_steps else 0.0,
    )
    # The residual of the (q, q) formula, not filtered through the stiff solve: it then bounds the
    # error between the steps too. A step with no past has only its last term to go by.
    q = step.scheme.degree
    residual = jnp.where(move.restart, found.c[q], mismatch(pade_weights(q, q), old, found.c))
    return growth.probed(step, state, _weighed(step, state, tried, residual), corrector.resolvent(factors))
