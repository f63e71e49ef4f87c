"""Damped Newton's iteration, converged to rounding, for equations that must be solved as they stand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxtaylor.base.arrays import choose
from jaxtaylor.base.floats import FEW_ULPS

# The first half of these may be damped. If that fails, plain Newton starts over with the rest:
# a frozen Jacobian need not give a direction of descent, and still converge.
MAX_ITERATIONS = 160
MIN_DAMPING = 2.0**-12
CAPPED_ITERATIONS = 24

# A search from afar meets exponentials, as of a diode. Towards one it may have to damp far more, and backs
# off in strides. Down one, each correction is about the last again, and it takes ever more of them at once.
FAR_DAMPING, STRIDE, SAME_CORRECTION = 2.0**-80, 16, 0.1

# Below this power of epsilon, corrections that have stopped shrinking are taken for rounding.
NOISE_EXPONENT = 0.55
STALLS = 3


class Root(NamedTuple):
    x: Array
    iterations: Array
    converged: Array  # (columns,)
    finite: Array  # whether the residual at the guess was


class _Search(NamedTuple):
    x: Array
    correction: Array  # at x; the next trial is x + damping * correction
    factors: Any
    damping: Array
    cautious: Array
    smallest: Array  # (columns,) the smallest relative correction so far
    stalls: Array  # (columns,)
    converged: Array  # (columns,)
    begun: Array
    finite: Array
    iterations: Array


def iterate_to_rounding(
    residual: Callable[[Array], Array],
    factor: Callable[[Array], Any],
    correct: Callable[[Any, Array], Array],
    guess: Array,
    weights: Any,
    epsilon: float,
    reach: Callable[[Array, Array], Array] | None = None,
) -> Root:
    """Solve residual(x) = 0 for x of shape (rows, n, columns), with new factors at every iteration.

    A step is halved until the correction at its end, by the factors of its start, is the smaller
    one (Deuflhard's natural monotonicity test). Row k counts `weights[k]` in every norm.
    A search from afar has `reach(x, correction)`, the most of a correction that its first iterations take.
    """
    weights = jnp.asarray(abs(weights), guess.dtype)[:, None, None]
    tiny, noise = jnp.finfo(guess.dtype).tiny, epsilon**NOISE_EXPONENT

    least = MIN_DAMPING if reach is None else FAR_DAMPING

    def sizes(x: Array) -> Array:
        return abs(weights * x).max(0)

    def length(x: Array) -> Array:
        return jnp.sqrt(jnp.square(weights * x)[..., 0].sum())

    def iterate(last: _Search) -> _Search:
        share = last.damping
        if reach is not None:
            share *= jnp.where(last.iterations < CAPPED_ITERATIONS, reach(last.x, last.correction), 1)
        x = last.x + share * last.correction
        defect, factors = residual(x), factor(x)
        correction = correct(factors, defect)
        change, scale = sizes(correction), jnp.maximum(sizes(x), sizes(guess)) + tiny
        each, overall = (change / scale).max(0), change.max(0) / scale.max(0)

        finite = jnp.isfinite(length(correction))
        before, after = length(last.correction), length(correct(last.factors, defect))
        descends = after <= (1 - jnp.minimum(share, 1) / 4) * before
        more, less = jnp.minimum(2 * last.damping, 1), last.damping / 2
        if reach is not None:
            is_same = length(correction - last.correction) < SAME_CORRECTION * length(correction)
            more = jnp.where(
                is_same & (share >= 1) & last.cautious, 2 * share, jnp.minimum(STRIDE * share, 1)
            )
            more, less = (
                jnp.where(share < last.damping, 1, more),
                share / jnp.where(after < STRIDE * before, 2, STRIDE),
            )
        good = finite & (~last.begun | ~last.cautious | descends | (overall[0] < noise))
        stalls = jnp.where((overall < noise) & (each > 0.9 * last.smallest), last.stalls + 1, 0)
        converged = (each <= FEW_ULPS * epsilon) | (stalls >= STALLS) | (last.converged & (overall < noise))
        smallest = jnp.where(overall < noise, jnp.minimum(each, last.smallest), jnp.inf)
        advanced = last._replace(
            x=x,
            correction=correction,
            factors=factors,
            damping=more,
            smallest=smallest,
            stalls=stalls,
            converged=converged,
            begun=jnp.bool_(True),
        )
        search = choose(good, advanced, last._replace(damping=less * last.begun))
        stuck = (search.damping < least) | (last.iterations == MAX_ITERATIONS // 2)
        start_over = last.cautious & stuck & ~search.converged[0]
        search = choose(start_over, start._replace(cautious=jnp.bool_(False)), search)
        return search._replace(
            iterations=last.iterations + 1, finite=last.finite | jnp.isfinite(defect[..., 0]).all()
        )

    def unfinished(search: _Search) -> Array:
        hopeless = ~jnp.isfinite(search.correction).all((0, 1))
        return (
            ~(search.converged | hopeless).all()
            & (search.damping >= least)
            & (search.iterations < MAX_ITERATIONS)
        )

    columns = guess.shape[-1]
    start = _Search(
        x=guess,
        correction=jnp.zeros_like(guess),
        factors=jax.tree.map(jnp.zeros_like, jax.eval_shape(factor, guess)),
        damping=jnp.ones((), guess.dtype),
        cautious=jnp.bool_(True),
        smallest=jnp.full(columns, jnp.inf, guess.dtype),
        stalls=jnp.zeros(columns, jnp.int32),
        converged=jnp.zeros(columns, bool),
        begun=jnp.bool_(False),
        finite=jnp.bool_(False),
        iterations=jnp.int32(0),
    )
    found = lax.while_loop(unfinished, iterate, start)
    return Root(found.x + found.correction, found.iterations, found.converged, found.finite)
