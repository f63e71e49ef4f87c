"""The default for a custom loss: SciPy's L-BFGS-B, in units that suit the parameters."""

import numpy as np
from scipy.optimize import Bounds, minimize

from jaxtaylor.fitting.optimise.search import Search

MEMORY = 30

# The first step changes a parameter by about this share of its unit.
FIRST_STEP = 0.1

# The units go stale as the parameters move, so a run ends after this many iterations.
MAX_ITERATIONS = 100


def _units(search: Search, is_first: bool) -> np.ndarray:
    """At first the size of each parameter; later, and at zero, no more than its curvature allows."""
    point = search.best
    own = (point.x != 0) & is_first
    units = np.where(own, abs(point.x), search.space.sizes(point.x))
    curvature = None if own.all() else search.curvature
    if curvature is None or not (moving := curvature.moving).any():
        return units
    widths = np.where(moving, curvature.hessian.diagonal, 1) ** -0.5
    reach = abs(point.gradient * widths)[moving].max() if is_first else np.median((units / widths)[moving])
    return np.where(own | ~moving, units, np.minimum(units, (reach or np.inf) * widths))


def optimise(search: Search, is_first: bool) -> None:
    """Minimise from the best point."""
    space, origin, units = search.space, search.best, FIRST_STEP * _units(search, is_first)
    norm = abs(np.where(space.held(origin.x, origin.gradient), 0, origin.gradient) * units).max()
    if norm == 0:
        return
    low, high, lowest = (space.lower - origin.x) / units, (space.upper - origin.x) / units, origin
    # A parameter at zero with no effect has no scale. One step in the others may give it one.
    is_waking = is_first and bool((space.free & (origin.x == 0) & (origin.gradient == 0)).any())

    def scaled(z: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal lowest
        x = np.where(z <= low, space.lower, np.where(z >= high, space.upper, origin.x + z * units))
        point = search.objective(space.clip(x)) if z.any() else origin
        lowest = point if point.loss < lowest.loss else lowest
        # The line search cannot step back from infinity, but it does from a loss above the first.
        return 1.0 if point.failed else (point.loss - origin.loss) / norm, point.gradient * units / norm

    def iterated(_: np.ndarray) -> None:
        gain = search.best.loss - lowest.loss
        if gain > 0:
            search.record(lowest)
        if search.exhausted or is_waking or gain <= search.loss_tolerance * abs(lowest.loss):
            raise StopIteration

    options = {"maxcor": MEMORY, "maxiter": MAX_ITERATIONS, "ftol": 0, "gtol": 0}
    minimize(
        scaled,
        0 * units,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(low, high),
        callback=iterated,
        options=options,
    )
    if lowest.loss < search.best.loss and not search.exhausted:
        search.record(lowest)
    if is_waking and search.best is not origin and not search.exhausted:
        optimise(search, is_first=bool(((origin.gradient == 0) & (search.best.gradient != 0)).any()))
