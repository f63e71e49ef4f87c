"""The default for a sum of squares: SciPy's trust-region reflective method."""

from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from jaxtaylor.fitting.objective import Point
from jaxtaylor.fitting.search import MAX_WAKING_STEPS, Search

# SciPy stretches each axis by the distance to its bound, so a far bound would spoil the scaling.
# Beyond this many units a bound is hidden, and a step past it counts as failed.
FAR = 100.0

# The first step changes the parameters by at most about this many units each.
FIRST_STEP = 0.5

# The units go stale as the parameters move, so a run ends after this many trial points.
MAX_TRIALS = 50


class _StopError(Exception):
    pass


def _units(search: Search, is_first: bool) -> np.ndarray:
    """A large change for each parameter: its own size, or else what could explain the residuals."""
    point = search.best
    assert point.jacobian is not None
    norms = np.linalg.norm(point.jacobian, axis=0)
    needed = np.divide(np.sqrt(point.loss), norms, out=search.space.sizes(point.x), where=norms > 0)
    needed = np.minimum(needed, search.space.upper - search.space.lower)
    if is_first:
        return np.where(point.x == 0, needed, abs(point.x))
    return np.maximum(abs(point.x), np.minimum(needed, search.space.sizes(point.x)))


def optimise(search: Search, is_first: bool) -> None:
    """Minimise from the best point."""
    free = search.space.free
    # A parameter at zero with no effect has no scale. A step in the others may give it one.
    for _ in range(MAX_WAKING_STEPS if is_first else 0):
        dormant = free & (search.best.x == 0) & ~search.matters()
        if not dormant.any():
            break
        _run(search, free & ~dormant, is_first, max_steps=1)
    _run(search, free & ((search.best.x != 0) | search.matters()), is_first, MAX_TRIALS)


def _run(search: Search, free: np.ndarray, is_first: bool, max_steps: int) -> None:
    """One call of SciPy, in variables and residuals of order 1."""
    space, origin, limit = search.space, search.best, len(search.history) + max_steps
    if search.exhausted or not origin.gradient[free].any():
        return
    assert origin.residuals is not None
    units, norm = _units(search, is_first)[free], np.sqrt(origin.loss)
    failure = np.full_like(origin.residuals, np.inf)
    last = origin

    def evaluate(z: np.ndarray) -> Point | None:
        nonlocal last
        x = origin.x.copy()
        x[free] += (z - FIRST_STEP) * units
        if (abs(space.clip(x) - x)[free] > 1e-9 * units).any():
            return None
        x = space.clip(x)
        last = last if (x == last.x).all() else search.objective(x)
        return None if last.failed else last

    def residuals(z: np.ndarray) -> np.ndarray:
        point = evaluate(z)
        return failure if point is None else point.residuals / norm

    def jacobian(z: np.ndarray) -> np.ndarray:
        # SciPy asks for it only at the points that it accepts.
        point = evaluate(z)
        if point is not None and point.loss < search.best.loss:
            search.record(point)
        if point is None or search.exhausted or len(search.history) >= limit:
            raise _StopError
        assert point.jacobian is not None
        return point.jacobian[:, free] * (units / norm)

    below, above = (origin.x - space.lower)[free] / units, (space.upper - origin.x)[free] / units
    with suppress(_StopError), np.errstate(all="ignore"):
        least_squares(
            residuals,
            # SciPy's first trust radius is the length of the start.
            np.full(len(units), FIRST_STEP),
            jacobian,
            (
                FIRST_STEP - np.where(below > FAR, np.inf, below),
                FIRST_STEP + np.where(above > FAR, np.inf, above),
            ),
            method="trf",
            x_scale=1.0,
            ftol=search.loss_tolerance / 10,
            xtol=search.step_tolerance,
            gtol=1e-15,
            max_nfev=MAX_TRIALS,
        )
