"""The default for a custom loss: optax's L-BFGS direction, with a line search that knows the bounds.

The line search runs on the host, so the solve is not compiled a second time inside it.
"""

from typing import Any

import jax
import numpy as np
import optax

from jaxtaylor.fitting.objective import Point
from jaxtaylor.fitting.search import MAX_WAKING_STEPS, Search

MEMORY = 30

# The Wolfe conditions: the share of the promised fall that a step must deliver, and of the slope
# that may be left at its end.
SUFFICIENT_FALL, REMAINING_SLOPE = 1e-4, 0.9
MAX_TRIALS = 25

# The first step changes a parameter by at most this many units.
FIRST_STEP = 0.1

# The units go stale as the parameters move, so a run ends after this many iterations.
MAX_ITERATIONS = 100

_LBFGS = optax.scale_by_lbfgs(MEMORY)


@jax.jit
def _direction(gradient: Any, state: Any, z: Any) -> Any:
    return _LBFGS.update(gradient, state, z)


def _units(search: Search, is_first: bool) -> np.ndarray:
    """At first the size of each parameter; later, and at zero, no more than its curvature allows."""
    point = search.best
    own = (point.x != 0) & is_first
    units = np.where(own, abs(point.x), search.space.sizes(point.x))
    curvature = None if own.all() else search.curvature
    if curvature is not None and curvature.moving.any():
        moving = curvature.moving
        if is_first:
            reach = abs(point.gradient[moving] * curvature.units).max() or np.inf
        else:
            reach = np.median(units[moving] / curvature.units)
        units[moving] = np.where(
            own[moving], units[moving], np.minimum(units[moving], reach * curvature.units)
        )
    return units


def _line_search(search: Search, point: Point, direction: np.ndarray) -> Point | None:
    """A lower point on the path along `direction`, which bends at the bounds."""
    short, long, length, found = 0.0, np.inf, 1.0, None
    for _ in range(MAX_TRIALS):
        x = search.space.clip(point.x + length * direction)
        step = x - point.x
        if (abs(step) <= search.step_tolerance * abs(point.x)).all() or (found and (x == found.x).all()):
            break
        trial, slope = search.objective(x), point.gradient @ step
        if trial.loss < min(point.loss + SUFFICIENT_FALL * slope, (found or point).loss):
            short, found = length, trial
            if trial.gradient @ step >= REMAINING_SLOPE * slope:
                break
        else:
            long = length
        length = 4 * length if long == np.inf else (short + long) / 2 if found else long / 4
    return found


def optimise(search: Search, is_first: bool) -> None:
    """Minimise from the best point."""
    # A parameter at zero with no effect has no scale. A step in the others may give it one.
    for _ in range(MAX_WAKING_STEPS if is_first else 0):
        if not (search.space.free & (search.best.x == 0) & (search.best.gradient == 0)).any():
            break
        _run(search, is_first, max_steps=1)
    _run(search, is_first, MAX_ITERATIONS)


def _run(search: Search, is_first: bool, max_steps: int) -> None:
    space, origin, units = search.space, search.best, _units(search, is_first)
    norm = abs(np.where(space.held(origin.x, origin.gradient), 0, origin.gradient) * units).max()
    empty = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(_LBFGS.init, units))
    state, was_held = empty, None
    for _ in range(max_steps):
        point = search.best
        held = space.held(point.x, point.gradient)
        gradient = np.where(held, 0, point.gradient) * units
        if search.exhausted or not gradient.any():
            return
        is_fresh = was_held is None or (held != was_held).any()
        update, state = _direction(
            gradient / norm, empty if is_fresh else state, (point.x - origin.x) / units
        )
        direction = -np.where(held, 0, np.asarray(update, float))
        if is_fresh or not -np.inf < direction @ gradient < 0:
            direction = -FIRST_STEP * gradient / abs(gradient).max()
        better = _line_search(search, point, direction * units)
        if better is None:
            return
        search.record(better)
        if point.loss - better.loss <= search.loss_tolerance * abs(point.loss):
            return
        # A step across negative curvature would corrupt the memory.
        was_held = held if (better.gradient - point.gradient) @ (better.x - point.x) > 0 else None
