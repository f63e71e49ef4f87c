"""Steps under error control."""

import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import kept_apart
from jaxtaylor.loop import noise
from jaxtaylor.loop.attempt import Attempt, careful_steps_left, explicit_attempt
from jaxtaylor.loop.control import next_control, verdict
from jaxtaylor.methods.newton.guess import extrapolated
from jaxtaylor.methods.newton.to_tolerance import iterate_to_tolerance
from jaxtaylor.methods.scheme import CENTRED
from jaxtaylor.methods.step import mismatch
from jaxtaylor.methods.weights import pade_weights
from jaxtaylor.status import RUNNING
from jaxtaylor.stepping.corrector import Corrector
from jaxtaylor.stepping.state import State
from jaxtaylor.stepping.step import Step
from jaxtaylor.stepping.tolerance import tolerance

# Newton's iteration stops at this share of the tolerance, so that it does not disturb the estimate.
NEWTON_SHARE = 0.03

# A first step takes its Jacobian this share of the tolerance away from zero, where a root or a
# power of the state has a slope that says nothing about the step. An exact zero is left alone: the
# iteration would leak into it, and a species that is absent would be seeded.
OFF_ZERO = 1e-3

# A step counts as limited by noise if that let an error of this many times the tolerance pass.
NOISE_LIMITED = 30


def attempt(step: Step, state: State) -> Attempt:
    return _implicit(step, state) if step.scheme.method.implicit else _explicit(step, state)


def _largest(ratios: Array) -> Array:
    """The maximum norm in each lane, so that one component of many cannot hide."""
    return abs(ratios).max(0)


def _explicit(step: Step, state: State) -> Attempt:
    context, tried = step.context, explicit_attempt(step, state)
    old, c = tried.old, tried.c
    # The residual of the formula of the next order, with one derivative at the end of the step.
    slope = step.h * step.field(step.move.h[None], c[:1], explicit=True)[0]
    size = jnp.maximum(abs(old[0]), abs(c[0]))
    scale = tolerance(context, size, state.scales)
    assert state.noise is not None
    allowed = scale * context.demands.strictness(context, step.move, state.point)
    residual = (slope - c[1]) / len(c)
    error = _largest(residual / (allowed + noise.floor(step, state.noise, size, scale)))
    finite = tried.solved & jnp.isfinite(slope).all(0)
    return tried._replace(
        solved=finite,
        finite=finite[0],
        evaluations=tried.evaluations + 1,
        error=error,
        estimate=abs(residual[:, 0]),
        noise=state.noise,
    )


def _implicit(step: Step, state: State) -> Attempt:
    context, move, corrector, demands = step.context, step.move, Corrector(step), step.context.demands
    old = step.old_coefficients(state.point.c)
    guess = extrapolated(old)
    old_scale = tolerance(context, abs(old[0]), state.scales)
    off_zero = jnp.where(move.restart, OFF_ZERO * jnp.sign(old[0]) * old_scale, 0)
    factors = corrector.factor(jnp.concatenate([guess[:1] + off_zero, guess[1:]]))

    last_noise = state.noise
    assert last_noise is not None
    measuring = noise.is_due(state)
    level = lax.cond(
        measuring,
        lambda: noise.measure(step, old, lambda r: corrector.correct(factors, r), last_noise, old_scale),
        lambda: last_noise,
    )

    def correct(c: Array) -> Array:
        current = corrector.factor(c) if context.spec.uses_schur else factors
        return corrector.correct(current, step.residual(old, c))

    def allowed(end: Array) -> tuple[Array, Array]:
        size = jnp.maximum(abs(old[0]), abs(end))
        scale = tolerance(context, size, state.scales)
        return scale, noise.floor(step, level, size, scale)

    scale, floor = allowed(guess[0])
    strict = demands.strictness(context, move, state.point)
    weights = step.weights.new, 1 / (NEWTON_SHARE * strict * scale + floor)
    found = iterate_to_tolerance(correct, guess, weights, demands.lost(old[0]), demands.confirms_root)

    # The residual of the (q, q) formula, not filtered through the stiff solve: it then bounds the
    # error between the steps too. A step with no past has only its last term to go by.
    q = step.scheme.degree
    residual = jnp.where(move.restart, found.c[q], mismatch(pade_weights(q, q), old, found.c))
    scale, floor = allowed(found.c[0])
    # A component that leaves zero as a power of the time has the same relative error in any step.
    floor += jnp.where(old[0, :, :1] == 0, context.spec.model.layout.epsilon**2 * old_scale, 0)
    return Attempt(
        move,
        old,
        found.c,
        solved=found.converged,
        finite=~jnp.isnan(found.size[0]),
        evaluations=found.iterations * step.scheme.evaluations + measuring * 2 * len(noise.WINDOW_NODES),
        iterations=found.iterations,
        factorizations=1 + found.iterations * context.spec.uses_schur,
        error=_largest(noise.against(residual, strict * scale, floor)),
        estimate=abs(residual[:, 0]),
        gain=corrector.gain(factors),
        noise=level,
        noise_limited=(
            abs(residual[:, 0]) > NOISE_LIMITED * jnp.maximum(scale[:, 0], context.inputs.settings.atol)
        ).any(),
    )


def judge(step: Step, state: State, tried: Attempt) -> tuple[State, Array, Array]:
    """The state with its verdict and next length, whether the step is accepted, and its coefficients."""
    context, y = step.context, state.point.c[0]
    assert tried.error is not None
    solved_lanes, lost = tried.solved & ~jnp.isnan(tried.error), context.demands.lost(y)
    solved, error = (solved_lanes | lost).all(), jnp.where(lost, 0, tried.error).max()
    solved, error = kept_apart((solved, error))  # each verdict is stored, or every reader would repeat it
    accepted = solved & (error <= 1)
    retry = ~tried.finite & (tried.move.stencil == CENTRED) & (context.spec.scheme.reach > 0)
    control = next_control(context, state, tried, solved, error, retry)
    control = control._replace(h=kept_apart(control.h))
    status = kept_apart(verdict(context, state, tried, control.h))
    careful_steps = careful_steps_left(state, ~tried.finite, accepted)
    judged = state._replace(control=control, status=status, careful_steps=careful_steps)

    hopeless = context.demands.to_give_up(y, solved_lanes, tried.error)
    if hopeless is None:
        return judged, accepted, tried.c
    give_up = kept_apart((status != RUNNING) & hopeless.any())
    control = control._replace(h=jnp.where(give_up, 2 * abs(tried.move.h), control.h))
    judged = judged._replace(control=control, status=jnp.where(give_up, RUNNING, status))
    return judged, accepted | give_up, jnp.where(give_up & hopeless, jnp.nan, tried.c)
