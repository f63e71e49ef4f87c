"""Newton's iteration for an adaptive step, which gives up early because a shorter step is the cure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import combine, kept_apart

MAX_ITERATIONS = 8

# A frozen Jacobian passes errors up the chain of coefficients, so the first corrections may grow
# in an iteration that goes on to converge.
GROWING_ITERATIONS = 3

# Growth beyond this factor is divergence at any iteration, but not in a tangent, which follows its value.
RUNAWAY = 1e3

# Without a rate to go by, a first correction has to be this far inside the tolerance.
FIRST_MARGIN = 0.1


class Iterate(NamedTuple):
    c: Array
    size: Array  # (columns,) of the last correction, where 1 is the tolerance
    iterations: Array
    converged: Array  # (columns,)
    go_on: Array


def iterate_to_tolerance(
    correct: Callable[[Array], Array],
    guess: Array,
    weights: tuple[Any, Array],
    ignored: Array,
    verified: bool,
) -> Iterate:
    """Add `correct(c)` to c until what is left, weighted, has a root mean square below 1.

    `weights` are those of the coefficients, (q + 1,), and of the components, (n, L).

    Every coefficient counts: the correction to c_0 alone can vanish while the others are wrong.
    Columns marked in `ignored` come along, but decide nothing.

    With `verified` the last correction only confirms c, so the result is a point where f was sampled.
    """

    def improve(last: Iterate) -> Iterate:
        correction = kept_apart(correct(last.c))
        squares = combine(weights[0] ** 2, jnp.square(correction * weights[1]))
        size = jnp.sqrt(kept_apart(squares).sum(0) / guess.shape[1])
        if verified:
            converged = ignored | ((last.iterations > 0) & (size < 1))
            correction = jnp.where(converged.all(), 0, correction)
        else:
            # At the rate r = size / last.size, what is left is size r / (1 - r). Dividing is slow.
            is_near = (size < 1) | (size * (size + 1) < last.size)
            converged = ignored | jnp.where(last.iterations == 0, size < FIRST_MARGIN, is_near)
        runaway = np.append(RUNAWAY, np.full(len(size) - 1, np.inf)).astype(size.dtype)
        limit = jnp.where(last.iterations >= GROWING_ITERATIONS, 1, runaway)
        # Negated, since a tangent that starts from zero makes the product NaN.
        hopeful = converged | (size < 1) | (jnp.isfinite(size) & ~(size > limit * last.size))
        count = last.iterations + 1
        go_on = ~converged.all() & hopeful.all() & (count < MAX_ITERATIONS)
        return Iterate(last.c + correction, size, count, converged, go_on)

    unknown = jnp.full(guess.shape[-1], jnp.inf, guess.dtype)
    start = Iterate(guess, unknown, jnp.int32(0), jnp.zeros_like(ignored), jnp.bool_(True))
    return lax.while_loop(lambda iterate: iterate.go_on, improve, start)
