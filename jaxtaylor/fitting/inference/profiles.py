"""Profiles: the least loss as one quantity is moved, and the intervals that follow from it."""

import warnings
from collections.abc import Sequence
from functools import partial
from threading import Event
from typing import NamedTuple, Protocol

import numpy as np

from jaxtaylor.base.bar import Bar
from jaxtaylor.fitting.inference.estimate import Estimate
from jaxtaylor.fitting.names import listed
from jaxtaylor.fitting.objective import Objective
from jaxtaylor.fitting.optimise.loss import Point
from jaxtaylor.fitting.optimise.search import Search
from jaxtaylor.fitting.optimise.starts import minimiser
from jaxtaylor.fitting.optimise.threads import in_threads
from jaxtaylor.solution import SolveWarning

# Near a minimum the root of the rise in loss is linear in the parameter. A step aims to raise that root by
# this share of its value at the limit, and is taken again, shorter, if it does more than the second share.
PACE, TOO_FAST = 0.25, 0.6

# From one step to the next the length grows by at most this factor.
GROWTH = 3.0

# The data sets no limit if the loss is still below it this many sizes, or this factor, away.
FAR = 1e8

# A limit is located until the root of the rise is right to this share.
TOLERANCE = 1e-4

# Each side tries at most this many points, and each point takes at most this many iterations.
MAX_POINTS, MAX_ITERATIONS = 100, 200

# A step that fails is halved, down to this share of the first.
SHORTEST = 1e-4

# A profile that falls below the fit by this share of the rise at its limit has found a better optimum.
BETTER = 1e-2


class Profile(NamedTuple):
    """The least loss at each value of one parameter, with all the others fitted again.

    Attributes:
        values: The values, rising.
        losses: The loss at each.
    """

    values: np.ndarray
    losses: np.ndarray


class Followed(NamedTuple):
    """A profile out to the limits of an interval."""

    profile: Profile
    level: float
    limits: tuple[float, float]
    thresholds: np.ndarray  # the loss at each limit


class Station(NamedTuple):
    """A point of a profile: the optimum when the quantity was held at `target`."""

    target: float
    value: float
    loss: float
    x: np.ndarray


class Quantity(Protocol):
    name: str
    target: float  # that of the optimum
    first_step: float
    far: float
    bounds: tuple[float, float]
    roots: np.ndarray  # as `Calibration.roots` gives them

    def held(self, objective: Objective, target: float) -> Objective: ...

    def station(self, point: Point, target: float) -> Station: ...

    def beyond(self, last: Station) -> float:
        """The limit, if the loss has not risen enough at a bound or far away."""


def parameter_quantities(estimate: Estimate, indices: Sequence[int], level: float) -> list[Quantity]:
    x, errors, roots = estimate.x, estimate.errors, estimate.calibration.roots(level)
    return [_Number(estimate, i, x, errors[i], roots[:, i]) for i in indices]


class _Number:
    """One entry of x."""

    def __init__(self, estimate: Estimate, i: int, x: np.ndarray, error: float, roots: np.ndarray) -> None:
        space, size = estimate.space, estimate.space.sizes(x)[i]
        self._space, self._i, self.name, self.target, self.roots = space, i, space.names[i], x[i], roots
        self.first_step = min(error / 2, size) if 0 < error < np.inf else size / 10
        self.far, self.bounds = np.log(FAR) if space.log[i] else FAR * size, (space.lower[i], space.upper[i])

    def held(self, objective: Objective, target: float) -> Objective:
        return objective.changed(space=objective.space.pinned(self._i, target))

    def station(self, point: Point, target: float) -> Station:
        return Station(target, float(self._space.numbers(point.x)[self._i]), point.loss, point.x)

    def beyond(self, last: Station) -> float:
        if last.target in self.bounds:
            return last.value
        return float(self._space.numbers(last.x * 0 + self.bounds[int(last.target > self.target)])[self._i])


class Side:
    """The way to one limit.

    Attributes:
        points: The optimum, and the points found so far in order of distance.
        limit: Where the loss has risen far enough; a bound or infinity if it never does; NaN if unknown.
    """

    def __init__(self, objective: Objective, quantity: Quantity, best: Station, root: float) -> None:
        self._objective, self._quantity, self._best = objective, quantity, best
        self.points, self.limit, self.is_done, self._sign = [best], np.nan, False, np.sign(root)
        self.rise = root**2

    def _height(self, point: Station) -> float:
        """0 at the optimum and 1 at the limit."""
        return float(np.sqrt(max(point.loss - self._best.loss, 0) / self.rise))

    def _distance(self, point: Station) -> float:
        return abs(point.target - self._best.target)

    @property
    def progress(self) -> float:
        return 1.0 if self.is_done or not self.rise > 0 else min(self._height(self.points[-1]), 0.9)

    def _optimise(self, target: float, near: Station, other: Station, stop: Event) -> Station:
        """The least loss at this target, starting on the line through two known points."""
        objective = self._quantity.held(self._objective, target)
        station = partial(self._quantity.station, target=target)
        share = 0 if near is other else (target - near.target) / (other.target - near.target)
        start = objective(objective.space.clip(near.x + share * (other.x - near.x)))
        if share and self._height(station(start)) > self._height(near) + TOO_FAST:
            start = min(start, objective(objective.space.clip(near.x)), key=lambda point: point.loss)
        if start.failed:
            return station(start)
        search = Search(objective, start, MAX_ITERATIONS, stop)
        search.leaves_plateaus = False
        search.loss_tolerance = max(search.loss_tolerance, TOLERANCE * self.rise / 100 / (start.scale or 1))
        search.loss_tolerance = min(search.loss_tolerance, TOLERANCE / 10)
        minimiser(objective)(search)
        return station(search.best)

    def follow(self, stop: Event) -> None:
        if self.rise == 0:
            self.limit = self._best.value
        elif self.rise > 0:
            self._walk(stop)
        self.is_done = not stop.is_set()

    def _walk(self, stop: Event) -> None:
        quantity = self._quantity
        step, shortest = quantity.first_step, SHORTEST * quantity.first_step
        for _ in range(MAX_POINTS):
            last, before = self.points[-1], self.points[max(len(self.points) - 2, 0)]
            if last.target == quantity.bounds[int(self._sign > 0)] or self._distance(last) >= quantity.far:
                self.limit = quantity.beyond(last)
                return
            target = float(np.clip(last.target + self._sign * step, *quantity.bounds))
            step, point = abs(target - last.target), self._optimise(target, last, before, stop)
            climb, is_failed = self._height(point) - self._height(last), point.loss == np.inf
            if stop.is_set() or (is_failed and step <= shortest):
                return
            if climb > TOO_FAST and step > shortest:
                step /= 2 if is_failed else min(climb / PACE, 10)
                continue
            self.points.append(point)
            if self._height(point) >= 1:
                self._locate(last, point, stop)
                return
            step = min(step * PACE / max(climb, PACE / GROWTH), quantity.far / 2)

    def _locate(self, inside: Station, outside: Station, stop: Event) -> None:
        """False position on the root of the rise, with the Illinois rule."""
        low, high, side, point = self._height(inside) - 1, self._height(outside) - 1, 0, outside
        for _ in range(MAX_POINTS // 10):
            target = inside.target + (outside.target - inside.target) * low / (low - high)
            if target in (inside.target, outside.target):
                break
            point = self._optimise(target, inside, outside, stop)
            if stop.is_set() or point.loss == np.inf:
                return
            self.points = sorted([*self.points, point], key=self._distance)
            if abs(miss := self._height(point) - 1) < TOLERANCE:
                break
            if miss < 0:
                inside, low, high, side = point, miss, high / 2 if side < 0 else high, -1
            else:
                outside, high, low, side = point, miss, low / 2 if side > 0 else low, 1
        self.limit = point.value


def follow(
    objective: Objective, estimate: Estimate, quantities: Sequence[Quantity], level: float, progress: bool
) -> list[tuple[Followed, bool]]:
    """Each profile, and whether it is complete. What is amiss is a warning to the user's call."""
    if not np.isfinite(estimate.loss):
        raise ValueError(f"There is no optimum to profile. {estimate.message}")
    if (best := objective(estimate.x)).failed:
        raise ValueError(
            "This result was stored without its loss function, which a profile needs. Fit again."
        )
    stop, bar = Event(), Bar("profile") if progress else None
    pairs = [[Side(objective, x, x.station(best, x.target), root) for root in x.roots] for x in quantities]
    sides = [side for pair in pairs for side in pair]

    def show(final: bool = False) -> None:
        if bar:
            done = sum(low.is_done and high.is_done for low, high in pairs)
            bar.show(
                sum(side.progress for side in sides) / len(sides), f"{done} of {len(pairs)} profiles", final
            )

    in_threads([partial(side.follow, stop) for side in sides], stop, show)
    show(final=True)
    found, doubts = [], dict[str, list[str]]()
    for quantity, (low, high) in zip(quantities, pairs, strict=True):
        profile = Profile(*np.array(sorted(point[1:3] for point in [*low.points, *high.points[1:]])).T)
        is_done, rises = low.is_done and high.is_done, np.array([low.rise, high.rise])
        found.append((Followed(profile, level, (low.limit, high.limit), best.loss + rises), is_done))
        for is_so, doubt in [
            (not is_done, "was interrupted, so it is incomplete"),
            (
                is_done and np.isnan([low.limit, high.limit]).any(),
                "could not be followed to its limits. Set bounds that keep the model valid",
            ),
            (
                profile.losses.min() < best.loss - BETTER * rises.max(),
                "found a lower loss than the fit, so its interval does not hold. Fit again with more starts",
            ),
        ]:
            if is_so:
                doubts.setdefault(doubt, []).append(quantity.name)
    for doubt, names in doubts.items():
        warnings.warn(f"The profile of {listed(names)} {doubt}.", SolveWarning, stacklevel=4)
    return found
