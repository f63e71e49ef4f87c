"""How far the limits of an interval lie from an estimate, where the size of the noise is estimated too.

Maximum likelihood makes the noise too small, and normal quantiles ignore that it is uncertain. For one
deviation the cures are exact: divide by n − r, and use Student's t and χ². Here they are carried over to any
noise, by restricted likelihood (Cox and Reid, 1987), Satterthwaite's degrees of freedom (1946), and Kackar
and Harville's allowance for estimated weights (1984).
"""

from typing import NamedTuple

import numpy as np

from jaxtaylor.fitting.optimise.arrow import Root
from jaxtaylor.fitting.parameters.space import Space

# With fewer degrees of freedom than this, nothing is left to estimate the noise from.
NO_FREEDOM = 1e-2

# Below about five degrees of freedom a weight has no finite variance, so the allowance for it ends here.
MAX_EXCESS = 0.8

# A skew below this, in standard errors, is none.
LEAST_SKEW = 1e-4


class Calibration(NamedTuple):
    """Arrays with an entry for each number.

    The likelihood of a parameter of the noise is taken to be that of a variance with `total` degrees of
    freedom, in a coordinate u(x) whose curvature is `bend`, where the variance is exp(skew u). Other
    parameters have Student's t.

    Attributes:
        freedom: The degrees of freedom that are left.
        total: The same before the fit has used any; infinite if the loss is taken to be quadratic.
        stretch: How much wider an interval is because the weights of the measurements are estimated.
        skew: Zero unless it is a parameter of the noise.
        bend: Likewise.
        unit: The change in the loss that is a change of 1 in the log-likelihood.
    """

    freedom: np.ndarray
    total: np.ndarray
    stretch: np.ndarray
    skew: np.ndarray
    bend: np.ndarray
    unit: float

    @classmethod
    def uniform(
        cls, size: int, freedom: float = np.inf, total: float = np.inf, unit: float = 1.0
    ) -> "Calibration":
        return cls(
            np.full(size, float(freedom)),
            np.full(size, float(total)),
            np.ones(size),
            np.zeros(size),
            np.zeros(size),
            unit,
        )

    def _quantiles(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """(2, numbers) for the two limits: Student's, and the logarithm of the variance over its estimate."""
        from scipy.special import chdtri, stdtrit

        if not (np.ndim(level) == 0 and 0 < level < 1):
            raise ValueError(f"level must lie between 0 and 1, such as 0.95; got {level}.")
        tails = (1 + np.array([[-level], [level]])) / 2
        freedom = np.where(self.freedom > NO_FREEDOM, self.freedom, np.nan)
        variances = self.total / chdtri(freedom, np.where(self.skew < 0, 1 - tails, tails))
        return stdtrit(freedom, tails) * self.stretch, np.log(variances)

    def scores(self, level: float, errors: np.ndarray, log: np.ndarray) -> np.ndarray:
        """(2, numbers) how many of these standard errors the limits of Wald's interval lie from x."""
        with np.errstate(all="ignore"):
            student, variances = self._quantiles(level)
            u = variances / self.skew
            bent = self.bend * u
            change = np.where(log, np.log1p(np.maximum(bent, -1)), -np.expm1(-bent)) / self.bend
            return np.where(self.skew == 0, student, np.where(bent == 0, u, change) / errors)

    def roots(self, level: float) -> np.ndarray:
        """(2, numbers) the root of the rise in loss at each limit of a profile, signed by its side."""
        with np.errstate(all="ignore"):
            student, variances = self._quantiles(level)
            # Those of the F test, and of the likelihood of a variance.
            plain = np.where(
                np.isinf(self.total), student**2, self.total * np.log1p(student**2 / self.freedom)
            )
            rises = (
                np.where(self.skew == 0, plain, self.total * (variances + np.expm1(-variances)))
                * self.unit
                / 2
            )
            return np.sqrt(rises) * np.sign(np.where(self.skew == 0, student, variances * self.skew))


class Reweighting(NamedTuple):
    """How the parameters of the noise change the weights of the measurements.

    Attributes:
        columns: (k,) their places in the local vector.
        rates: (experiments, places, k) the derivative of the logarithm of each weight in each of them.
        rows: (experiments, places, local) the Jacobian of the predictions, times the roots of the weights.
    """

    columns: np.ndarray
    rates: np.ndarray
    rows: np.ndarray

    def bias(self, space: Space, given: Root) -> np.ndarray:
        """By how much each slope of the loss is too high because the other parameters were fitted.

        `given` is their covariance with the noise known. For one log deviation this is their number.
        """
        leverages, local = ((self.rows @ given.local(space.local)) ** 2).sum(-1), np.zeros(space.local.shape)
        local[:, self.columns] = -np.einsum("em,emk->ek", leverages, self.rates) / 2
        return space.gather(local)

    def spread(self, space: Space, given: Root, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The degrees of freedom and the stretch of the other parameters.

        `noise` is the (experiments, k, k) covariance of the parameters of the noise. Along each independent
        direction of it, the information changes by D = Σ rate row rowᵀ. In coordinates where the covariance
        is the identity, the variance of a·x then errs by aᵀ D a, and its true value is larger by
        2 aᵀ (Q − D²) a, where Q has the squared rates.
        """
        root, shared = given.local(space.local), given.common.shape[1]
        errors = np.sqrt(np.einsum("eii->ei", noise))[..., None]
        norms = np.where(errors > 0, errors, 1)
        directions = errors * np.linalg.cholesky(
            noise / norms / norms.swapaxes(1, 2) + 1e-9 * np.eye(len(self.columns))
        )
        whitened, variances = self.rows @ root, np.where(given.diagonal() > 0, given.diagonal(), np.inf)
        doubt, excess = np.zeros((2, space.size))
        for column, rates in zip(self.columns, np.moveaxis(self.rates @ directions, -1, 0), strict=True):
            moved, repeats = whitened * rates[..., None], np.ones(space.size)
            d, q = moved.swapaxes(1, 2) @ whitened, moved.swapaxes(1, 2) @ moved
            if column < space.shared:
                # A shared parameter changes the weights in all experiments at once.
                own = d[:, :shared, shared:] @ d[:, shared:, :shared]
                d[:, :shared, :shared] = d[:, :shared, :shared].sum(0)
                q[:, :shared, :shared] = (q[:, :shared, :shared] - own).sum(0) + own
                repeats = space.gather(np.ones(space.local.shape))
            doubt += space.gather(((root @ d * root).sum(-1) / variances[space.local]) ** 2) / repeats
            # The rates have the variance 2 / ν, where that of the logarithm of χ² is nearer to 2 / (ν − 1).
            spread = np.sum(moved**2) / (np.sum(whitened[rates != 0] ** 2) or 1.0)
            change = space.gather((root @ (q - d @ d) * root).sum(-1)) / repeats / variances
            excess += change / (1 - min(spread, 1) / 2)
        # For many samples with ν degrees of freedom each, the variance grows by 1 / (1 − 4 / ν) or more.
        return 2 / doubt, (1 - np.clip(2 * excess, 0, MAX_EXCESS)) ** -0.5
