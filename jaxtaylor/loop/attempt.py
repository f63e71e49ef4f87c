"""What one attempt at a step gives."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.methods.step import shifted
from jaxtaylor.stepping.state import Move, State
from jaxtaylor.stepping.step import Step

# After a centred stencil meets a NaN, this many steps sample f inside themselves only.
CAREFUL_STEPS = 4


class Attempt(NamedTuple):
    move: Move
    old: Array
    c: Array
    solved: Array  # (L,) the step's equations hold
    finite: Array  # no NaN or infinity got in the way
    evaluations: Any
    iterations: Any = 0
    factorizations: Any = 0
    # Adaptive steps only:
    error: Any = None  # (L,) where 1 is the most that passes
    estimate: Any = None  # (n,) the size of the error in each component
    tolerance: Any = None  # (n,)
    noise: Any = None
    has_jacobian: Any = np.True_  # it was finite
    gain: Any = 0.0  # (n,) h times the rate at which each component amplifies itself
    mode: Any = None  # |hλ| of a growing mode that error control does not see; 0 if none, -1 if not sought
    stiffness: Any = 0.0  # |hλ| of the fastest mode, roughly
    is_in_doubt: Any = np.False_  # something may grow unseen, which only an implicit step can tell


def explicit_attempt(step: Step, state: State) -> Attempt:
    old = step.old_coefficients(state.point.c)
    c = shifted(old)
    finite = jnp.isfinite(c).all((0, 1))
    evaluations = step.scheme.degree if step.scheme.method.exact else step.scheme.evaluations
    return Attempt(step.move, old, c, finite, finite[0], evaluations)
