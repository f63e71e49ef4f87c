"""The default optimiser: Gauss-Newton steps in a trust region, which stay inside the bounds.

It follows Coleman and Li (1996), as SciPy's `least_squares` and `fides` do. Both of those decompose a dense
matrix at every step, whose cost grows with the cube of the experiments; here each step solves with an
`Arrow`.
"""

import numpy as np

from jaxtaylor.fitting.optimise.arrow import Arrow
from jaxtaylor.fitting.optimise.search import Search

# Single steps that come first, while parameters that start at zero have no effect yet.
MAX_WAKING_STEPS = 5

# The first step changes the parameters by at most about this many units each.
FIRST_STEP = 0.5

# The units go stale as the parameters move, so a run ends after this many trial points.
MAX_TRIALS = 50

# A step goes at most this share of the way to a bound, since on it other parameters may lose their effect.
SHARE_TO_BOUND = 0.995

# A model may have a pole where a parameter is zero, as in a volume. So a step goes at most this share of the
# way to zero, and may cross it only from within the second share of the parameter's start.
SHARE_TO_ZERO, NEAR_ZERO = 0.9, 0.02

# The region shrinks if a step gains less than the first share of its promise, and grows above the second.
POOR, GOOD = 0.25, 0.75

# Where residuals stay large, Gauss-Newton's matrix misses curvature and the steps crawl. After this many
# steps that each gain less than this share of the misfit, the matrix learns from the gradients instead
# (Fletcher and Xu, 1987).
PATIENCE, SLOW = 5, 1e-2

# The length of a step need match the radius only this well, within this many attempts.
RADIUS_TOLERANCE, MAX_DAMPINGS = 0.1, 10


def _units(search: Search, is_first: bool) -> np.ndarray:
    """A large change for each parameter: its own size, or else what could explain the residuals."""
    point, space = search.best, search.space
    assert point.hessian is not None
    norms, sizes, own = np.sqrt(point.hessian.diagonal), space.sizes(point.x), space.magnitudes(point.x)
    needed = np.divide(np.sqrt(2 * point.scale), norms, out=sizes.copy(), where=norms > 0)
    needed = np.minimum(needed, np.where(space.free, space.upper - space.lower, 1))
    return np.where(own == 0, needed, own) if is_first else np.maximum(own, np.minimum(needed, sizes))


def optimise(search: Search, is_first: bool) -> None:
    """Minimise from the best point."""
    space = search.space

    def dormant() -> np.ndarray:
        return space.free & (space.magnitudes(search.best.x) == 0) & ~search.matters()

    # A parameter at zero with no effect has no scale. A step in the others may give it one.
    for _ in range(MAX_WAKING_STEPS if is_first else 0):
        if not dormant().any():
            break
        _run(search, space.free & ~dormant(), is_first, max_steps=1)
    while not _run(search, space.free & ~dormant(), is_first, MAX_TRIALS):
        is_first = False


def _run(search: Search, free: np.ndarray, is_first: bool, max_steps: int) -> bool:
    """Take steps in fixed units. False if the trials ran out while they still made progress."""
    space, origin, limit = search.space, search.best, len(search.history) + max_steps
    if not origin.gradient[free].any():
        return True
    units, radius = _units(search, is_first), FIRST_STEP * np.sqrt(free.sum())
    hessian, slow = origin.hessian, 0
    for _ in range(MAX_TRIALS):
        point = search.best
        if search.exhausted or len(search.history) >= limit:
            return True
        assert hessian is not None
        with np.errstate(all="ignore"):
            step = _step(search, hessian, free, units, radius)
            promise, length = -step @ (point.gradient + hessian @ step / 2), np.linalg.norm(step / units)
        negligible = search.loss_tolerance * point.scale / 10
        if not promise > negligible or (abs(step) <= search.step_tolerance * space.magnitudes(point.x)).all():
            return True
        trial = search.objective(space.clip(point.x + step))
        gain = point.loss - trial.loss
        if gain > 0:
            search.record(trial)
            slow = slow + 1 if gain < SLOW * point.scale else 0
            learnt = (
                hessian.learnt(trial.x - point.x, trial.gradient - point.gradient)
                if slow >= PATIENCE
                else None
            )
            hessian = learnt or trial.hessian
        if gain < POOR * promise:
            radius = length / 4
        elif gain > GOOD * promise:
            radius = max(radius, 2 * length)
    return search.best is origin


def _step(search: Search, hessian: Arrow, free: np.ndarray, units: np.ndarray, radius: float) -> np.ndarray:
    space, x, gradient = search.space, search.best.x, search.best.gradient
    # Coleman and Li's term slows a parameter as it nears the bound that it is heading for.
    barrier = np.where(
        gradient == 0, 0, abs(gradient) / np.where(gradient > 0, x - space.lower, space.upper - x)
    )
    moving = free & np.isfinite(barrier)
    barrier, weights = np.where(moving, barrier, 0), units**-2
    damping, least, most = 0.0, 0.0, np.linalg.norm((gradient * units)[moving]) / radius
    for _ in range(MAX_DAMPINGS):
        solve = hessian.solver(barrier + damping * weights, moving)
        step = -solve(gradient)
        length = np.linalg.norm(step / units)
        if length <= (1 + RADIUS_TOLERANCE) * radius and (
            damping == 0 or length >= (1 - RADIUS_TOLERANCE) * radius
        ):
            break
        least, most = (least, damping) if length < radius else (damping, most)
        # Newton's method on 1 / length, which is nearly linear in the damping (Moré and Sorensen, 1983).
        damping += (length / radius - 1) * length**2 / (step * weights @ solve(step * weights))
        damping = damping if least < damping < most else max(np.sqrt(least * most), most / 1000)
    else:
        step = -hessian.solver(barrier + most * weights, moving)(gradient)
        damping = most
    low, high = (SHARE_TO_BOUND * side for side in space.limits(x))
    is_clear = ~space.log & (abs(x) > NEAR_ZERO * space.sizes(x))
    low = np.where(is_clear & (x > 0), np.maximum(low, -SHARE_TO_ZERO * x), low)
    high = np.where(is_clear & (x < 0), np.minimum(high, -SHARE_TO_ZERO * x), high)
    if ((step < low) | (step > high)).any():
        step = hessian.step_within(gradient, barrier + damping * weights, moving, low, high)
        step *= min(1.0, 2 * radius / (np.linalg.norm(step / units) or 1.0))
    return step
