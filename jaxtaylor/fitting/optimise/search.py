"""The record of a search, and the one test of convergence that every optimiser must pass."""

from collections.abc import Callable, Iterator
from threading import Event

import numpy as np

from jaxtaylor.fitting.optimise.curvature import MAX_PARAMETERS, Curvature, curvature_at
from jaxtaylor.fitting.optimise.endings import Ending
from jaxtaylor.fitting.optimise.loss import Loss, Point

# A parameter is on a plateau if doubling it would change the loss by less than this share of one
# measurement's. An optimiser that runs out onto a plateau stops far below that.
PLATEAU = 1e-8

# Trials of one parameter at a time each cost a whole Jacobian, so they are made only for this many.
MAX_TRIED_ALONE = 20

# A parameter on a plateau is tried at its start, and at these multiples of its value, as far as it takes
# to have an effect.
PROBES = (1e1, 1e2, 1e3, 1e4, 1e6, 1e9)


class Search:
    """The best point so far, and the loss after each iteration."""

    def __init__(self, objective: Loss, start: Point, max_iterations: int, stop: Event | None = None) -> None:
        self.objective, self.space = objective, objective.space
        self.best, self.history = start, [start.loss]
        # A relative change in the loss, and one in a parameter, that is too small to matter.
        self.loss_tolerance, self.step_tolerance = (1e-5, 1e-6) if objective.is_single else (1e-9, 1e-10)
        self.least_sizes = np.zeros(self.space.size)  # what a step is compared with, near zero
        self.leaves_plateaus = True
        self.limit, self._stop = max_iterations, stop
        self._curved: tuple[Point, Curvature | None] | None = None

    @property
    def is_interrupted(self) -> bool:
        return self._stop is not None and self._stop.is_set()

    @property
    def exhausted(self) -> bool:
        return len(self.history) > self.limit or self.is_interrupted

    def record(self, point: Point) -> None:
        """Count an iteration that ended at this point."""
        self.best = point if point.loss <= self.best.loss else self.best
        self.history.append(point.loss)

    def switch_to(self, objective: Loss) -> None:
        """Go on from the best point with a slightly different loss."""
        self.objective, self.best = objective, objective(self.best.x)

    @property
    def curvature(self) -> Curvature | None:
        """The curvature at the best point."""
        if self._curved is None or self._curved[0] is not self.best:
            self._curved = self.best, curvature_at(self.objective, self.best)
        return self._curved[1]

    def is_stationary(self) -> bool:
        """Whether a Newton step from the best point would gain nothing that matters."""
        point, curvature = self.best, self.curvature
        unexplained = (point.gradient != 0) & ~self.space.held(point.x, point.gradient)
        if curvature is None or (unexplained & ~curvature.moving).any():
            return not unexplained.any()
        if curvature.falling is not None:
            return False
        x, gain = curvature.step(self.space, point)
        sizes = np.maximum(self.space.magnitudes(point.x), self.least_sizes)
        return bool((abs(x - point.x) <= self.step_tolerance * sizes).all() or gain <= self._margin)

    @property
    def _margin(self) -> float:
        return self.loss_tolerance * self.best.scale

    def judge(self) -> tuple[Ending, Point | None]:
        """Whether the best point is a minimum, and a better point if that shows that it is not.

        An optimiser also stops when its steps are badly scaled, so its word is not taken. Nor is a
        gradient enough: at a kink, or within the noise of the solve, only trial steps can tell.
        """
        point, margin, blocked = self.best, self._margin, False
        if self.is_stationary():
            return Ending.CONVERGED, None
        for path in self._paths():
            failed = False
            for x in path:
                if self.is_interrupted:
                    return Ending.INTERRUPTED, None
                if not (abs(x - point.x) > self.step_tolerance * self.space.magnitudes(point.x)).any():
                    break
                trial = self.objective(x)
                if trial.loss < point.loss - margin:
                    return Ending.UNFINISHED, trial
                is_slight = abs(point.gradient @ (x - point.x)) <= margin
                # A step too slight to matter does not show that the way is free.
                failed = trial.failed or (failed and is_slight)
                if is_slight and abs(trial.loss - point.loss) <= margin:
                    break
            blocked |= failed
        return Ending.BLOCKED if blocked else Ending.NO_BETTER, None

    def qualify(self, ending: Ending) -> Ending:
        """A point from which no step leads down is still no minimum if the model has no effect there."""
        point, objective = self.best, self.objective
        if not (ending.is_minimum or ending is Ending.BLOCKED) or point.loss == 0:
            return ending
        telling = self.space.free & objective.in_dynamics
        if not telling.any():
            return ending
        idle = self.idle()[telling]
        if idle.all():
            return Ending.FLAT
        is_cornered = idle.any() and (idle | self.space.on_bound(point.x)[telling]).all()
        return Ending.CORNER if is_cornered else ending

    def matters(self) -> np.ndarray:
        """Which parameters move the predictions by more than the error of a solve would, or else the loss."""
        point = self.best
        if point.effects is None:
            return self.space.free
        least = 1e-6 if self.objective.is_single else 1e-10
        sizes = self.space.sizes(point.x)
        return (point.effects * sizes > least * point.signal) | (point.other_effects * sizes > least)

    def idle(self) -> np.ndarray:
        """Which parameters are on a plateau, or have no effect at all."""
        point, curvature = self.best, self.curvature
        if curvature is None:
            return point.gradient == 0
        sizes = self.space.sizes(point.x)
        change = sizes**2 * curvature.hessian.diagonal / 2
        if not self.objective.has_matrix:
            change = change + abs(point.gradient) * sizes
        # Zero is no scale, so a parameter there must have no effect at all.
        is_scaled = self.space.magnitudes(point.x) > 0
        return ~self.matters() | (change <= PLATEAU * point.unit * is_scaled)

    def _beyond_plateau(self) -> Point | None:
        """A better point, found by moving a parameter that has no effect here until it has one."""
        point, space = self.best, self.space
        idle = self.idle() & space.free & self.objective.in_use & (space.magnitudes(point.x) > 0)
        # Along the plateau itself the loss still creeps down, so the margin is wider than usual.
        margin = np.sqrt(self.loss_tolerance) * point.scale
        for i in np.flatnonzero(idle)[:MAX_TRIED_ALONE]:
            factors = np.array(PROBES) ** np.array([[-1], [1]])
            paths = point.x[i] + np.log(factors) if space.log[i] else point.x[i] * factors
            for path in [[space.start[i]], *paths]:
                for value in dict.fromkeys(np.clip(path, space.lower[i], space.upper[i])):
                    if value == point.x[i] or self.is_interrupted:
                        break
                    trial = self.objective(np.where(np.arange(space.size) == i, value, point.x))
                    if trial.loss < point.loss - margin:
                        return trial
                    if trial.loss > point.loss + margin:
                        break
        return None

    def _paths(self) -> Iterator[Iterator[np.ndarray]]:
        """Sequences of ever shorter trial steps from the best point."""
        point, curvature, space = self.best, self.curvature, self.space

        def along(step: np.ndarray) -> Iterator[np.ndarray]:
            step = space.clip(point.x + step) - point.x
            return (space.clip(point.x + step * 0.25**k) for k in range(20))

        sizes = space.sizes(point.x)
        slope = np.where(space.held(point.x, point.gradient), 0, point.gradient) * sizes
        if curvature is not None and curvature.moving.any():
            yield (curvature.step(self.space, point, d)[0] for d in (0, *np.logspace(-8, 10, 19)))
            if (step := curvature.falling) is not None:
                yield from (along(sign * step / abs(step / sizes).max()) for sign in (1, -1))
        if slope.any():
            yield along(-sizes * slope / abs(slope).max())
        # Where one parameter sits at a jump in the loss, the others may still move.
        most = MAX_PARAMETERS if point.hessian is None else MAX_TRIED_ALONE
        for i in np.flatnonzero(slope) if 1 < space.size <= most else ():
            yield along(-sizes * np.sign(slope) * (np.arange(space.size) == i))

    def run(self, optimise: Callable[["Search", bool], None], is_first: bool = True) -> Ending:
        """Restart `optimise(search, is_first)` from the best point, rescaled, until that is a minimum."""
        while True:
            if not self.exhausted and self.space.free.any():
                optimise(self, is_first)
            if self.is_interrupted:
                return Ending.INTERRUPTED
            ending, better = self.judge()
            if self.exhausted:
                return self.qualify(ending)
            if better is None and self.polish(bounds_only=ending is not Ending.CONVERGED):
                better = self.best
            elif better is None:
                ending = self.qualify(ending)
                better = self._beyond_plateau() if ending.is_minimum and self.leaves_plateaus else None
            if better is None:
                return ending
            self.record(better)
            is_first = False

    def polish(self, bounds_only: bool) -> bool:
        """One Newton step gains digits, and lands on a bound that an interior method only nears.

        True if it gains more than that, as by a leap from a plateau. The new point must then be judged again.
        """
        if self.curvature is None:
            return False
        x = self.curvature.step(self.space, self.best)[0]
        if bounds_only:
            x = np.where(self.space.on_bound(x), x, self.best.x)
        if (x == self.best.x).all():
            return False
        point = self.objective(x)
        gain, margin = self.best.loss - point.loss, self._margin
        if gain >= -margin:
            self.best = point
            self.history[-1] = point.loss
        return bool(gain > margin)
