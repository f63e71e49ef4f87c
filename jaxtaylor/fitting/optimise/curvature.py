"""A quadratic model of the loss around a point."""

from typing import NamedTuple

import numpy as np

from jaxtaylor.fitting.optimise.arrow import Arrow
from jaxtaylor.fitting.optimise.loss import Loss, Point
from jaxtaylor.fitting.parameters.box import Box

# Curvature costs two gradients, or one column of a Jacobian, for each parameter of an experiment.
MAX_PARAMETERS = 200

# A difference quotient is trusted if its two halves agree this well.
AGREEMENT = 1e-2


class Curvature(NamedTuple):
    hessian: Arrow
    falling: np.ndarray | None = None  # a direction along which the loss itself curves downward

    @property
    def moving(self) -> np.ndarray:
        """The parameters that it covers. The others are fixed, or have no effect."""
        return self.hessian.diagonal > 0

    def step(self, box: Box, point: Point, damping: float = 0.0) -> tuple[np.ndarray, float]:
        """Where a damped Newton step within the bounds leads, and the fall in loss that it promises."""
        x, extra = point.x, damping * self.hessian.diagonal
        with np.errstate(all="ignore"):
            step = self.hessian.step_within(point.gradient, extra, self.moving, *box.limits(x))
            gain = -step @ (point.gradient + (self.hessian @ step + extra * step) / 2)
        moved = np.where(step == box.lower - x, box.lower, x + step)
        return box.clip(np.where(step == box.upper - x, box.upper, moved)), float(gain)


def curvature_at(objective: Loss, point: Point) -> Curvature | None:
    """Gauss-Newton's, or for a custom loss the Hessian's. None if it would cost too much."""
    if point.hessian is None and objective.width > MAX_PARAMETERS:
        return None
    if not objective.has_matrix:
        return _from_gradients(objective, point)
    hessian = point.hessian or objective.changed(needs_matrix=True)(point.x).hessian
    return None if hessian is None else Curvature(hessian)


def _from_gradients(objective: Loss, point: Point) -> Curvature:
    """Differences of the exact gradient need no second compilation."""
    space, least = objective.space, 1e-4 if objective.is_single else 1e-7
    rows = np.zeros((space.size, space.size))
    for i in np.flatnonzero(~space.held(point.x, point.gradient)):
        rows[i] = _hessian_row(objective, point, int(i))
    norms = np.sqrt(abs(rows.diagonal()))
    units = 1 / np.where(norms > 0, norms, np.inf)
    scaled = rows * units * units[:, None]
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    # The true matrix is symmetric, so what is not symmetric measures the error.
    noise = np.maximum(np.sum(abs(vectors) * (abs(scaled - scaled.T) @ abs(vectors)), axis=0), least)
    convex = vectors * np.where(abs(values) > noise, abs(values), 0) @ vectors.T
    falling = units * vectors[:, np.argmax(values < -noise)] if (values < -noise).any() else None
    return Curvature(Arrow.from_dense(convex * norms * norms[:, None], least / 2), falling)


def _hessian_row(objective: Loss, point: Point, i: int) -> np.ndarray:
    space, x = objective.space, point.x
    below, above = x[i] - space.lower[i], space.upper[i] - x[i]
    usual = (3e-3 if objective.is_single else 1e-4) * (abs(x[i]) or 1.0)
    best, least = np.zeros(space.size), np.inf
    # The value of a parameter need not be its scale, so other widths are tried until one is smooth.
    for factor in (1, 1e2, 1e-2, 1e4, 1e-4, 1e8, 1e-8, 1e12):
        h = min(usual * factor, max(below, above) / 2)
        offsets = (-h, h) if h <= min(below, above) else (h, 2 * h) if above > below else (-h, -2 * h)
        near = [objective(space.clip(x + offset * (np.arange(space.size) == i))) for offset in offsets]
        if any(p.failed for p in near):
            continue
        (a, b) = offsets
        (u, v) = [(p.gradient - point.gradient) / d for p, d in zip(near, offsets, strict=True)]
        row = (b * u - a * v) / (b - a)
        mismatch = abs(u[i] - v[i]) / abs(row[i]) if row[i] else np.inf
        if mismatch < least:
            best, least = row, mismatch
        if least < AGREEMENT:
            break
    return best
