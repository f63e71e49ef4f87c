"""The covariance of the fitted parameters, and those that the data cannot determine."""

from typing import NamedTuple

import numpy as np

from jaxtaylor.fitting.inference.calibration import LEAST_SKEW, NO_FREEDOM, Calibration, Reweighting
from jaxtaylor.fitting.likelihood.likelihood import Terms
from jaxtaylor.fitting.objective import MAX_FORWARD, LikelihoodObjective, Objective, gram
from jaxtaylor.fitting.optimise.arrow import Arrow, Inverse, Root
from jaxtaylor.fitting.optimise.endings import Ending
from jaxtaylor.fitting.optimise.loss import Point
from jaxtaylor.fitting.optimise.search import Search
from jaxtaylor.fitting.simulate.simulator import Simulation

# A parameter whose standard error is this many times its size is as good as unknown.
USELESS_ERROR = 100.0

# A share of a flat direction below this is taken for rounding.
MIN_SHARE = 1e-6

# At a kink the slope changes this many times more over one short step than over the next.
KINK = 10.0

# The step of a difference quotient in standard errors, in float64 and in float32.
STEPS = 1e-2, 2e-1


class Covariance(NamedTuple):
    """On the scale of the search. It takes memory in proportion to the experiments.

    Attributes:
        firm: Its part along the directions that the data determine.
        flat: The rest, as wide as rounding allows.
        undetermined: The numbers that the data cannot determine.
        unseen: Those of them that have no effect on the loss, and so no part in `firm` or `flat`.
        unknown: Those for which there is no estimate.
    """

    firm: Root
    flat: Root
    undetermined: np.ndarray
    unseen: np.ndarray
    unknown: np.ndarray

    def errors(self) -> np.ndarray:
        return np.where(
            self.undetermined, np.inf, np.where(self.unknown, np.nan, np.sqrt(self.firm.diagonal()))
        )

    def matrix(self, chosen: np.ndarray) -> np.ndarray:
        """For these numbers. NaN beside one that is undetermined, and infinity for its variance."""
        units = np.zeros((len(chosen), len(self.unknown)))
        units[np.arange(len(chosen)), chosen] = 1
        matrix, errors = self.firm.times(units)[:, chosen], self.errors()[chosen]
        matrix[~np.isfinite(errors)] = matrix[:, ~np.isfinite(errors)] = np.nan
        np.fill_diagonal(matrix, errors**2)
        return matrix


def estimate_spread(
    search: Search, simulation: Simulation, ending: Ending
) -> tuple[Covariance | None, Calibration]:
    """At the best point. The covariance is None if it would cost too much."""
    objective, point, curvature = search.objective, search.best, search.curvature
    assert isinstance(objective, Objective)
    space, calibration, factor = objective.space, Calibration.uniform(objective.space.size), 1.0
    if curvature is None:
        return None, calibration
    with np.errstate(all="ignore"):
        if not isinstance(objective, LikelihoodObjective):
            inverse = curvature.hessian.inverse()
            factor = np.nan if ending is Ending.NO_BETTER and _is_at_kink(objective, point) else 1.0
        elif objective.likelihood.is_squares:
            inverse, likelihood = curvature.hessian.inverse(), objective.likelihood
            freedom = np.inf if likelihood.is_weighted else likelihood.size - inverse.rank
            factor = 2.0 if likelihood.is_weighted else 2 * point.loss / freedom if freedom > 0 else np.nan
            calibration = Calibration.uniform(space.size, freedom, unit=factor)
        else:
            inverse, calibration = _Information(objective, point, simulation).calibrated()
        firm, flat = (root.scaled(np.full(space.size, np.sqrt(factor))) for root in inverse[:2])
        errors, is_seen = np.sqrt(firm.diagonal()), inverse.firm.diagonal() + inverse.flat.diagonal() > 0

        # Against a bound the Hessian of a custom loss says nothing about a minimum, so it leaves that out.
        held = space.held(point.x, point.gradient) & space.free
        left_out = held & ~is_seen
        is_loose = (inverse.flat.diagonal() > inverse.firm.diagonal()) & (inverse.flat_share > MIN_SHARE)
        undetermined, limit = ~is_seen | ~search.matters() | is_loose, USELESS_ERROR
        known = (errors > 0) & (point.x != 0) & ~undetermined
        if not objective.has_matrix and known.any():
            # A custom loss may be in any units, so a parameter must also be far worse than the best.
            limit *= max(1.0, (errors[known] / abs(point.x[known])).min())
        undetermined |= ~held & (errors > limit * space.sizes(point.x))
    undetermined &= space.free & ~left_out & (objective.has_matrix or not np.isnan(factor))
    unknown = left_out | (space.free & (np.isnan(errors) | (calibration.freedom <= NO_FREEDOM)))
    return Covariance(firm, flat, undetermined, undetermined & ~is_seen, unknown), calibration


def _is_at_kink(objective: Objective, point: Point) -> bool:
    """Whether the gradient jumps just downhill of the point."""
    signs = np.where(objective.space.held(point.x, point.gradient), 0, np.sign(point.gradient))
    step = -(1e-3 if objective.is_single else 1e-5) * abs(point.x) * signs
    near, far = (objective(objective.space.clip(point.x + k * step)) for k in (1, 2))
    first, second = (abs((a.gradient - b.gradient) @ step) for a, b in [(near, point), (far, near)])
    return bool(first > KINK * second)


class _Information:
    """What the measurements and the priors say of the parameters at the optimum of a likelihood."""

    def __init__(self, objective: LikelihoodObjective, point: Point, simulation: Simulation) -> None:
        self._objective, self._point, self._simulation = objective, point, simulation
        self._space = objective.space
        likelihood, values = objective.likelihood, simulation.values.copy()
        # The weight of a measurement shows in its slope, which an exact fit would make zero.
        values[..., 0] *= 1 + 4 * objective.space.epsilon * (values[..., 0] == likelihood.known)
        self._terms = likelihood.terms(values)
        self._curvature = likelihood.information(self._terms)
        is_used = (self._terms.gradient != 0) | (np.einsum("...ii->...i", self._curvature) != 0)
        self._jacobians, self._is_used = objective.jacobians(point.x, simulation, is_used), is_used
        self._others = objective.priors.expand(point.x)[2] if objective.priors else np.zeros(1)
        if objective.priors and objective.width <= MAX_FORWARD:
            self._add_residual_curvature()

    def _blocks(self, weights: np.ndarray | float = 1.0) -> np.ndarray:
        return gram(self._jacobians, self._curvature * np.asarray(weights)[..., None, None]) + self._others

    def _add_residual_curvature(self) -> None:
        """Against a prior the data keep a slope, and so a curvature that Gauss-Newton's matrix misses."""
        objective, space, x, usual = self._objective, self._space, self._point.x, self._blocks()
        norms = np.sqrt(objective.arrow(usual).diagonal)
        steps = STEPS[objective.is_single] * np.minimum(1 / norms, space.sizes(x) / 10)
        exact = np.zeros(usual.shape)
        for k, places in enumerate(space.local.T):
            for sign in (-1, 1):
                moved = x + sign * steps * np.isin(np.arange(space.size), places) * space.free
                simulation = objective.simulate(moved)
                slopes = objective.likelihood.terms(simulation.values).gradient
                gradient = np.einsum(
                    "emv,emvl->el", slopes, objective.jacobians(moved, simulation, self._is_used)
                )
                exact[:, k] += sign * gradient / (2 * steps[places, None])
        exact = (exact + exact.swapaxes(1, 2)) / 2 + self._others
        # It must be a minimum, by more than the error of the differences.
        arrow = Arrow.from_blocks(exact, space.local, space.shared, 1e-2 if objective.is_single else 1e-5)
        if (
            not objective.is_kinked
            and np.isfinite(exact).all()
            and arrow.inverse().rank == np.count_nonzero(norms)
        ):
            self._others = self._others + exact - usual

    def _rates(self) -> tuple[np.ndarray, np.ndarray]:
        """Which numbers are the noise's alone, and (experiments, places, local) their `rates`."""
        space, jacobians, terms = self._space, self._jacobians, self._terms
        is_noise = space.gather(abs(jacobians[:, :, 0]).sum(1)) == 0
        is_noise &= space.gather(abs(jacobians).sum((1, 2))) > 0
        rates = _slope_rates(terms, jacobians) * is_noise[space.local][:, None]
        if (is_own := self._objective.likelihood.is_own).any():
            # In the user's density a number may shift the slopes, as a gain does, and weight nothing.
            # And where a slope passes zero away from the measurement, its rate has a pole.
            signs = np.sign(rates)
            is_noise &= abs(space.gather(signs.sum(1))) > space.gather(abs(signs).sum(1)) / 2
            most = 3 * np.ma.median(np.ma.masked_equal(abs(rates), 0), (0, 1)).filled(0)
            rates = np.where(is_own[..., None], np.clip(rates, -most, most), rates)
        return is_noise, rates * is_noise[space.local][:, None]

    def _shapes(
        self, weighting: Reweighting, is_noise: np.ndarray, covariance: Root
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `skew` and the `bend` of each parameter of the noise, with the other ones following it."""
        objective, space, point = self._objective, self._space, self._point
        root, errors = covariance.local(space.local), np.sqrt(covariance.diagonal())
        skew, bend = np.zeros((2, space.size))
        for column in weighting.columns:
            places, is_shared = space.local[:, column], column < space.shared
            follows = is_noise[space.local] & (is_shared | (np.arange(objective.width) >= space.shared))
            direction = (
                np.nan_to_num((root @ root[:, column, :, None])[..., 0] / errors[places, None] ** 2) * follows
            )
            rates = np.einsum("emk,ek->em", weighting.rates, direction[:, weighting.columns])
            rates = np.where(objective.likelihood.is_censored, 0, rates)
            cubes, squares = (np.bincount(places, (rates**k).sum(1), space.size) for k in (3, 2))
            skew[places] = -(cubes / squares)[places]

            # The third derivative of the loss says in which coordinate it has that skew.
            lengths = STEPS[objective.is_single] * np.minimum(errors, space.sizes(point.x) / 2)
            step = np.zeros(space.size)
            step[space.local] = direction * lengths[places, None]
            down, up = (self._gradient(point.x + sign * step) for sign in (-1, 1))
            second, third = (
                x.sum() if is_shared else x[space.local[:, space.shared :]].sum(1)
                for x in (step * (up - down) / 2, step * (up - 2 * point.gradient + down))
            )
            bend[places] = (skew[places] + third / second / lengths[places]) / 3
        skew = np.where(abs(skew * errors) > LEAST_SKEW, skew, LEAST_SKEW / errors)
        is_inside = is_noise & np.isfinite(bend) & ~space.on_bound(point.x)
        return np.where(is_noise & (errors > 0), skew, 0), np.where(is_inside, bend, 0)

    def _gradient(self, x: np.ndarray) -> np.ndarray:
        """Where only the noise differs from the optimum's."""
        point = self._objective.at(
            x, self._objective.simulator(self._space.numbers(x), True, solved=self._simulation)
        )
        return point.gradient + (np.nan if point.failed else 0)

    def calibrated(self) -> tuple[Inverse, Calibration]:
        """The inverse of the information, with the noise at its unbiased size."""
        space, arrow, blocks = self._space, self._objective.arrow, self._blocks()
        plain, (is_noise, rates) = arrow(blocks).inverse(), self._rates()
        is_noise &= ~self._objective.in_dynamics
        if not len(columns := np.flatnonzero(is_noise[space.local].any(0))):
            return plain, Calibration.uniform(space.size)
        is_other = ~is_noise[space.local][:, None] & ~is_noise[space.local][..., None]
        rows = self._jacobians[:, :, 0] * np.sqrt(np.maximum(self._curvature[..., 0, :1], 0))
        weighting = Reweighting(columns, rates[..., columns], rows)
        skew, bend = self._shapes(weighting, is_noise, plain.firm)

        # The share of its degrees of freedom that each parameter of the noise keeps, and its shift in u.
        bias = plain.firm.times(weighting.bias(space, arrow(blocks * is_other).inverse().firm)[None])[0]
        kept = np.maximum(1 - skew * bias, 1e-9)
        shift = np.where(skew == 0, 0, -np.log(kept) / skew)
        weights = np.exp(np.clip(np.einsum("eml,el->em", rates, shift[space.local]), -25, 25))
        blocks = self._blocks(weights)
        inverse, noise = arrow(blocks).inverse(), plain.firm.scaled(kept**-0.5).local(space.local)[:, columns]

        weighting = weighting._replace(rows=rows * np.sqrt(weights)[..., None])
        given = arrow(blocks * is_other).inverse().firm
        noise = noise @ noise.swapaxes(1, 2)
        freedom, stretch = weighting.spread(space, given, noise)
        total = freedom * np.nan_to_num(inverse.firm.diagonal() / plain.firm.diagonal(), nan=1.0)

        # Parameters that share out one noise, as constant and proportional parts do, weight each other too.
        rows = rates * ~self._objective.likelihood.is_censored[..., None]
        given = arrow(rows.swapaxes(1, 2) @ rows).inverse().firm
        widths = inverse.firm.diagonal() * weighting._replace(rows=rows).spread(space, given, noise)[1] ** 2
        freedom = np.where(skew == 0, freedom, 2 / (skew**2 * widths))
        return inverse, Calibration(
            freedom, np.where(skew == 0, total, freedom / kept), stretch, skew, bend, 1.0
        )


def _slope_rates(terms: Terms, jacobians: np.ndarray) -> np.ndarray:
    """How the arguments of the noise change the logarithm of each slope in the prediction."""
    slopes = terms.gradient[..., :1]
    return np.einsum("emv,emvl->eml", terms.hessian[..., 0, 1:], jacobians[:, :, 1:]) / np.where(
        slopes == 0, np.inf, slopes
    )
