"""The covariance of the fitted parameters, and those that the data cannot determine."""

import numpy as np

from jaxtaylor.fitting.search import Search

# A parameter whose standard error is this many times its size is as good as unknown.
USELESS_ERROR = 100.0

# A share of a flat direction below this is taken for rounding.
MIN_SHARE = 1e-6

# At a kink the slope changes this many times more over one short step than over the next.
KINK = 10.0


def estimate_covariance(search: Search, has_sigma: bool) -> tuple[np.ndarray | None, np.ndarray]:
    """The covariance, or None if it would cost too much, and which parameters are undetermined."""
    space, point, objective, curvature = search.space, search.best, search.objective, search.curvature
    if curvature is None:
        return None, np.zeros(space.size, bool)
    firm, shares = curvature.values > curvature.noise, curvature.vectors**2
    inverse = (curvature.vectors[:, firm] / curvature.values[firm]) @ curvature.vectors[:, firm].T
    # A flat direction adds at least this variance to each parameter that takes part in it.
    hidden = shares[:, ~firm] @ (1 / np.maximum(curvature.noise, abs(curvature.values))[~firm])
    is_loose = (hidden > np.diag(inverse)) & (shares[:, ~firm].sum(1) > MIN_SHARE)

    if not objective.is_least_squares:
        variance = 0.5  # the curvature is half the Hessian
    elif has_sigma:
        variance = 1.0
    else:
        spare = objective.data.present.sum() - firm.sum()
        variance = point.loss / spare if spare > 0 else np.nan
    covariance = np.zeros((space.size, space.size))
    covariance[np.ix_(curvature.moving, curvature.moving)] = (
        variance * inverse * curvature.units * curvature.units[:, None]
    )

    # Against a bound the Hessian says nothing about a minimum, so it leaves such a parameter out.
    held = space.held(point.x, point.gradient) & space.free
    left_out = held & ~curvature.moving
    undetermined = ~curvature.moving | ~search.matters()
    undetermined[curvature.moving] |= is_loose
    errors, limit = np.sqrt(np.diag(covariance)), USELESS_ERROR
    known = (errors > 0) & (point.x != 0) & ~undetermined
    if not objective.is_least_squares and known.any():
        # A custom loss may be in any units, so a parameter must also be far worse than the best.
        limit *= max(1.0, (errors[known] / abs(point.x[known])).min())
    undetermined |= ~held & (errors > limit * space.sizes(point.x))
    undetermined &= space.free & ~left_out
    covariance[undetermined | left_out] = covariance[:, undetermined | left_out] = np.nan
    covariance[undetermined, undetermined] = np.inf
    return covariance, undetermined


def is_at_kink(search: Search) -> bool:
    """Whether the gradient of a custom loss jumps just downhill of the best point."""
    point, objective, space = search.best, search.objective, search.space
    if objective.is_least_squares:
        return False
    signs = np.where(space.held(point.x, point.gradient), 0, np.sign(point.gradient))
    step = -(1e-3 if objective.is_single else 1e-5) * abs(point.x) * signs
    near, far = (objective(space.clip(point.x + k * step)) for k in (1, 2))
    first, second = (abs((a.gradient - b.gradient) @ step) for a, b in [(near, point), (far, near)])
    return bool(first > KINK * second)
