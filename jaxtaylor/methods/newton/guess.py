"""Where Newton's iteration starts on an adaptive step."""

from math import comb

import jax.numpy as jnp
from jax import Array

from jaxtaylor.base.arrays import combine, joined, kept_apart
from jaxtaylor.methods.weights import shift_matrix

# In a shorter series the last terms are the slope or the state itself, whose signs say nothing of the rest.
LEAST_DEGREE = 3


def extrapolated(old: Array) -> Array:
    """The series at the start of a step, expanded about its end.

    A long step nears the radius of convergence. So where the last two terms alternate, as they do
    while a state settles, the series is continued as a geometric one: its (q - 1, 1) Padé approximant.
    """
    q, flat = len(old) - 1, old.reshape(len(old), -1)
    last, before = flat[q], flat[q - 1]
    alternates = jnp.sign(last) * jnp.sign(before) < 0
    # With the ratio r = last / before, this is 1 / (1 - r).
    share = kept_apart(jnp.where(alternates & (q >= LEAST_DEGREE), before / (before - last), 1))
    tail = [share * last]
    for k in range(1, q + 1):
        tail.append(comb(q, k) * tail[0] + (share - 1) * tail[-1])
    return (combine(shift_matrix(q, 1)[:, :q], flat[:q]) + joined([x[None] for x in tail], 0)).reshape(
        old.shape
    )
