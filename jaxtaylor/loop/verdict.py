"""What a monitor says of an attempt at a step, and what they say together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxtaylor.status import RUNNING


class Verdict(NamedTuple):
    """By default the step is accepted whole. Lengths are shares of the attempt."""

    rejects: Any = np.False_
    cut: Any = 1.0  # the part that counts
    next: Any = np.inf  # the most that the next attempt may be
    status: Any = RUNNING  # or why the solve ends


def rejection(when: Any, share: Any) -> Verdict:
    return Verdict(rejects=when, next=jnp.where(when, share, jnp.inf))


def failure(when: Any, status: Any) -> Verdict:
    return Verdict(rejects=when, status=jnp.where(when, status, RUNNING))


def combine(first: Verdict, *others: Verdict) -> Verdict:
    """Any rejection holds, and so do the earliest cut, the shortest next attempt and the first failure."""
    for other in others:
        first = Verdict(
            first.rejects | other.rejects,
            jnp.minimum(first.cut, other.cut),
            jnp.minimum(first.next, other.next),
            jnp.where(first.status == RUNNING, other.status, first.status).astype(jnp.int32),
        )
    return first
