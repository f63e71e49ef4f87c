"""The loss of each measurement of a study, and the curvature that it adds.

Arrays are (experiments, places, ...), and zero where there is no measurement. The values of a measurement
are its prediction and the arguments of its noise.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.precision import default_float
from jaxtaylor.fitting.data.columns import Entries
from jaxtaylor.fitting.likelihood import densities
from jaxtaylor.fitting.likelihood.densities import Density
from jaxtaylor.fitting.likelihood.noise import MAX_COUNT_LIMIT, Laplace, Squares
from jaxtaylor.fitting.tracing import PyTree, TreeFunction

# A heavy tail has little curvature, or none. This share of that of the parabola that bounds it from above
# keeps the steps short enough. That parabola is taken no nearer to the measurement than this loss.
BOUNDING_SHARE, NEAREST = 0.1, 1e-3

# A loss has its curvature in a tip if elsewhere it has less than this share of a parabola's.
STRAIGHT = 0.25


class Terms(NamedTuple):
    """The losses, with their derivatives in the values."""

    losses: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray  # in the logarithm of the prediction if the noise prefers it, and in 1 / an argument
    gaps: np.ndarray  # measured − predicted, likewise; both are in the units of the values


class _Group(NamedTuple):
    """The measurements that one program serves."""

    program: tuple[TreeFunction, PyTree]
    width: int  # how many values each has
    at: tuple[np.ndarray, np.ndarray]


class Likelihood:
    """`weights` multiply the losses of the entries. `describe(i)` says which measurement an entry is."""

    def __init__(
        self,
        noises: Sequence[Density],
        entries: Entries,
        count: int,
        weights: np.ndarray | None,
        describe: Callable[[int], str],
    ) -> None:
        def table(items: np.ndarray) -> np.ndarray:
            array = np.zeros((count, entries.place.max() + 1), items.dtype)
            array[entries.experiment, entries.place] = items
            return array

        is_present, self.noises = ~np.isnan(entries.measured), noises
        self.known, self.is_censored = table(np.nan_to_num(entries.known)), table(entries.is_censored)
        self.weights = table(is_present * (1.0 if weights is None else weights))
        self.size, self.is_weighted = int(is_present.sum()), weights is not None
        self.is_squares = isinstance(noises[0].family, Squares)
        self.is_kinked = any(isinstance(x.family, Laplace) for x in noises)
        owners = np.full(len(is_present), -1)
        groups: dict[object, tuple[Density, int, list[np.ndarray]]] = {}
        for k, noise in enumerate(noises):
            owners[np.isin(entries.column, noise.columns) & is_present] = k
        for k, noise in enumerate(noises):
            _check(noise, entries, owners == k, describe)
            for is_censored, (program, captured) in enumerate(noise.programs):
                if len(own := np.flatnonzero((owners == k) & (entries.is_censored == is_censored))):
                    key = program, *(np.asarray(x).tobytes() for x in captured)
                    groups.setdefault(key, (noise, is_censored, []))[2].append(own)
        self._groups = [
            _Group(noise.programs[k], noise.count, (entries.experiment[own], entries.place[own]))
            for noise, k, parts in groups.values()
            for own in [np.concatenate(parts)]
        ]
        self._owners = table(owners + 1) - 1
        flags = [
            (x.family.log, x.is_own, entries.is_censored[owners == k].any()) for k, x in enumerate(noises)
        ]
        self.is_log, self.is_own, has_censored = np.moveaxis(
            np.array([*flags, [False] * 3])[self._owners], -1, 0
        )
        # For the families, errors in the prediction say nothing of the arguments, unless some are censored.
        self._is_coupled = self.is_own | has_censored

    def total(self, values: Array, is_solved: Array) -> Array:
        """The sum of the losses as a JAX function; infinite if anything failed."""
        real = values.dtype
        arrays = [
            (x.program[1], x.at, self.known[x.at].astype(real), self.weights[x.at].astype(real))
            for x in self._groups
        ]
        return _total(tuple((x.program[0], x.width) for x in self._groups), arrays, values, is_solved)

    def terms(self, values: np.ndarray, softness: float = 0.0) -> Terms:
        """With any tip of the loss rounded over `softness`."""
        losses, gradient = np.zeros(values.shape[:2]), np.zeros(values.shape)
        hessian, predicted = np.zeros((*values.shape, values.shape[-1])), values[..., 0]
        for program, count, at in self._groups:
            found = densities.expand(program, softness, self.known[at], values[at][:, :count])
            losses[at], gradient[(*at, slice(count))], hessian[(*at, slice(count), slice(count))] = found
        hessian[~np.isfinite(hessian)] = (
            0  # it overflows before the slope does, where next to nothing is predicted
        )
        links = np.where(self.is_own[..., None], 0, np.full(values.shape, 2.0))
        links[..., 0] = is_log = self.is_log & (predicted > 0)
        np.einsum("...ii->...i", hessian)[...] += (
            links * gradient / np.where(links * values != 0, values, np.inf)
        )
        is_log = is_log & (self.known > 0)
        ratios = np.where(is_log, self.known, 1) / np.where(is_log, predicted, 1)
        gaps = np.where(
            is_log, predicted * np.log(ratios), np.where(self.weights > 0, self.known - predicted, 0)
        )
        weights = self.weights[..., None]
        return Terms(losses * self.weights, gradient * weights, hessian * weights[..., None], gaps)

    def _uncoupled(self, hessian: np.ndarray, first: np.ndarray) -> np.ndarray:
        matrices = hessian.copy()
        matrices[..., 0, 1:] = matrices[..., 1:, 0] = hessian[..., 0, 1:] * self._is_coupled[..., None]
        matrices[..., 0, 0] = first
        return matrices

    def steering(self, terms: Terms) -> np.ndarray:
        """The curvature for a step of the search."""
        slopes, nearest = terms.gradient[..., 0], np.where(self.is_censored, 1, NEAREST)
        bounding = BOUNDING_SHARE * slopes**2 / (abs(slopes * terms.gaps) + nearest)
        return self._uncoupled(terms.hessian, np.maximum(terms.hessian[..., 0, 0], bounding))

    def information(self, terms: Terms) -> np.ndarray:
        """The curvature for the covariance. Where it lies in a tip, the squared slope has the same mean."""
        slopes, bends = terms.gradient[..., 0], terms.hessian[..., 0, 0].copy()
        for k in range(len(self.noises)):
            own = self._owners == k
            seen = own & ~self.is_censored & (slopes != 0)
            if seen.any() and np.median(abs(bends * terms.gaps)[seen] / abs(slopes[seen])) < STRAIGHT:
                bends[own] = slopes[own] ** 2
        return self._uncoupled(terms.hessian, bends)

    def signal(self, values: np.ndarray) -> np.ndarray:
        """The size of each measurement, against which the error of a solve is relative."""
        return np.where(self.is_log, np.nan_to_num(values[..., 0]), self.known)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Deviance residuals, which for normal noise are in units of its deviation. NaN if censored."""
        terms, perfect = self.terms(values), np.dstack([self.known, values[..., 1:]])
        rise = np.maximum(terms.losses - self.terms(perfect).losses, 0) * (1 if self.is_squares else 2)
        return np.where(self.is_censored | (self.weights == 0), np.nan, np.sign(terms.gaps) * np.sqrt(rise))

    def sample(self, values: np.ndarray, seed: int) -> np.ndarray:
        drawn, random = np.zeros(values.shape[:2]), np.random.default_rng(seed)
        for k, noise in enumerate(self.noises):
            if (own := self._owners == k).any():
                drawn[own] = noise.sample(random, values[own].astype(default_float()))
        return drawn

    def deviance(self, loss: float) -> tuple[float, int]:
        """Twice the negative log-likelihood, and how many parameters the loss has eliminated."""
        if not self.is_squares:
            return 2 * loss, 0
        if self.is_weighted:
            return loss + float(np.log(2 * np.pi / self.weights[self.weights > 0]).sum()), 0
        with np.errstate(divide="ignore"):
            return self.size * float(np.log(2 * np.pi * loss / self.size) + 1), 1


def _check(noise: Density, entries: Entries, own: np.ndarray, describe: Callable[[int], str]) -> None:
    values, is_censored, family = entries.known, entries.is_censored, noise.family
    is_whole = is_censored | (abs(values - np.round(values)) <= 1e-9 * values)
    for is_wrong, reason in [
        (
            family.is_positive & (values <= 0),
            "which noise in the logarithm cannot give. Give the experiment an lloq, or mark the value as "
            "missing with NaN.",
        ),
        (
            family.is_count & ~is_whole,
            "which is no count. Give the numbers as they were counted, and scale the prediction.",
        ),
        (
            family.is_count & is_censored & (values > MAX_COUNT_LIMIT),
            f"a limit above {MAX_COUNT_LIMIT}. For counts so large use jt.LogNormal.",
        ),
        (
            is_censored & (len(noise.programs) < 2),
            "a limit. Censoring needs jt.Noise(log_density, log_cdf=...).",
        ),
    ]:
        for i in np.flatnonzero(own & is_wrong)[:1]:
            raise ValueError(f"{describe(i)}, {reason}")


@jit_by_model
def _total(
    programs: tuple[tuple[TreeFunction, int], ...], arrays: PyTree, values: Array, is_solved: Array
) -> Array:
    total = softness = jnp.zeros((), values.dtype)
    for (program, count), (captured, at, known, weights) in zip(programs, arrays, strict=True):
        total += jnp.sum(
            weights
            * jax.vmap(partial(densities.loss, program, captured, softness))(known, values[at][:, :count])
        )
    return jnp.where(is_solved & jnp.isfinite(total), total, np.inf)
