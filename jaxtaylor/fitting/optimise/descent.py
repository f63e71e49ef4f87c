"""Running the user's optax optimiser, within the bounds and away from failed solves."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax
from jax import Array

from jaxtaylor.base.precision import default_float
from jaxtaylor.fitting.optimise.endings import Ending
from jaxtaylor.fitting.optimise.loss import Loss
from jaxtaylor.fitting.optimise.search import Search
from jaxtaylor.fitting.tracing import Function, PyTree

# A first-order method gains digits slowly, so it is asked for fewer.
LOSS_TOLERANCE, STEP_TOLERANCE = 1e-7, 1e-6
# If it uses up its iterations, it has still converged when it is this close.
LAST_LOSS_TOLERANCE, LAST_STEP_TOLERANCE = 1e-5, 1e-4
# Below this share of its start, a parameter's steps are compared with the start.
NEAR_ZERO = 1e-2

MAX_RETREATS = 12

# Momentum may push against a failing solve for a while before it turns.
MAX_BLOCKED = 30


def descent(objective: Loss, optimizer: optax.GradientTransformation) -> Callable[[Search], Ending]:
    """A function that runs the optimiser, and compiles it once for all starts.

    The optimiser sees `params` as the user gave it, so that its rates and masks mean what they say.
    """
    optimizer = optax.with_extra_args_support(optimizer)

    def value(params: PyTree) -> Array:
        return objective.traced(objective.from_tree(params))

    @jax.jit
    def update(x: Array, loss: Array, gradient: Array, state: PyTree) -> tuple[Array, PyTree]:
        params, grad = objective.as_tree(x), objective.as_tree(gradient)
        change, state = optimizer.update(grad, state, params, value=loss, grad=grad, value_fn=value)
        return objective.from_tree(change), state

    return partial(_descend, optimizer.init, update)


def _descend(init: Function, update: Function, search: Search) -> Ending:
    space, objective = search.space, search.objective
    search.loss_tolerance = max(search.loss_tolerance, LOSS_TOLERANCE)
    search.step_tolerance = max(search.step_tolerance, STEP_TOLERANCE)
    point, blocked, next_test = search.best, 0, 0.0
    # As NumPy arrays the entries have no weak types, which would compile `update` twice.
    state = jax.device_get(init(objective.as_tree(point.x)))
    while not search.exhausted and blocked < MAX_BLOCKED:
        gradient = np.where(space.held(point.x, point.gradient), 0, point.gradient)
        change, state = update(
            *(np.asarray(a, default_float()) for a in (point.x, point.loss, gradient)), state
        )
        step, before = np.nan_to_num(np.asarray(change, float)), point
        trials = (objective(space.clip(before.x + step * 0.25**k)) for k in range(MAX_RETREATS))
        point = next((trial for trial in trials if not trial.failed), before)
        blocked = blocked + 1 if point is before else 0
        search.record(point)
        is_slow = abs(before.loss - point.loss) <= search.loss_tolerance * point.scale
        is_slow |= bool((abs(step) <= search.step_tolerance * space.magnitudes(point.x)).all())
        if is_slow and len(search.history) >= next_test:
            if search.is_stationary():
                break
            # The test costs many gradients, so it grows rarer.
            next_test = 1.2 * len(search.history) + 5
    if search.is_interrupted:
        return Ending.INTERRUPTED
    if search.curvature is not None and search.best.scale != 0:
        # A constant added to the loss must not pass for convergence, so the fall so far counts too.
        fall = min(1.0, (search.history[0] - search.best.loss) / search.best.scale)
        search.loss_tolerance = max(search.loss_tolerance, LAST_LOSS_TOLERANCE * fall)
        search.step_tolerance = max(search.step_tolerance, LAST_STEP_TOLERANCE * fall)
        search.least_sizes = NEAR_ZERO * space.sizes(search.best.x)
    ending = search.judge()[0]
    if ending is Ending.CONVERGED and search.polish(bounds_only=True):
        ending = search.judge()[0]
    ending = search.qualify(ending)
    return Ending.BLOCKED if ending is Ending.UNFINISHED and blocked == MAX_BLOCKED else ending
