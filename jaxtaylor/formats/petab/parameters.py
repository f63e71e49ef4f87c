"""A row of PEtab's parameter table as a `Parameter`: its scale, its bounds and its priors."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxtaylor.fitting.parameters.parameter import Parameter
from jaxtaylor.formats.tables import Row
from jaxtaylor.formats.text import optional_module

# PEtab 2 has no scales. Positive bounds this many times apart are searched in the logarithm.
WIDE_BOUNDS = 100

_LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}

# Each family's name in scipy.stats and jax.scipy.stats, how many parameters it has, and its arguments.
_FAMILIES: dict[str, tuple[str, int, Callable[..., tuple[float, ...]]]] = {
    "uniform": ("uniform", 2, lambda low, high: (low, high - low)),
    "normal": ("norm", 2, lambda mean, sd: (mean, sd)),
    "laplace": ("laplace", 2, lambda location, scale: (location, scale)),
    "cauchy": ("cauchy", 2, lambda location, scale: (location, scale)),
    "chisquare": ("chi2", 1, lambda freedom: (freedom, 0, 1)),
    "exponential": ("expon", 1, lambda scale: (0, scale)),
    "gamma": ("gamma", 2, lambda shape, scale: (shape, 0, scale)),
    "rayleigh": ("rayleigh", 1, lambda scale: (0, scale)),
}
_V1_PRIORS = [
    *("uniform", "normal", "laplace", "logNormal", "logLaplace"),
    *("parameterScaleUniform", "parameterScaleNormal", "parameterScaleLaplace"),
]
_V2_PRIORS = (*_FAMILIES, "log-normal", "log-laplace", "log-uniform")


@dataclass(frozen=True)
class Prior:
    """A distribution of the value, or of its logarithm, between two bounds."""

    family: str
    arguments: tuple[float, ...]
    log_base: float  # the natural logarithm of the base; 0 on the linear scale
    bounds: tuple[float, float]
    per_value: bool  # whether it is a density of the value, or else of its logarithm
    offset: float = 0.0

    def _scaled(self, xp: Any, value: Any) -> Any:
        return xp.log(value) / self.log_base if self.log_base else value

    def _frozen(self) -> Any:
        return getattr(optional_module("scipy.stats"), self.family)(*self.arguments)

    def limits(self) -> tuple[Callable[[float], float], float, float]:
        """The quantile function, and its arguments at the bounds, from the tail that keeps their digits."""
        with np.errstate(divide="ignore"):
            ends = self._scaled(np, np.maximum(self.bounds, 0 if self.log_base else -np.inf))
        frozen = self._frozen()
        return (
            (frozen.isf, *frozen.sf(ends)[::-1])
            if frozen.cdf(ends[0]) > 0.5
            else (frozen.ppf, *frozen.cdf(ends))
        )

    def __call__(self, value: Any) -> Any:
        x = self._scaled(jnp, value)
        if self.family == "rayleigh":
            variance = self.arguments[1] ** 2
            density = jnp.where(x > 0, jnp.log(x / variance) - x**2 / (2 * variance), -jnp.inf)
        elif self.family == "uniform":
            # A value on a bound must stay inside when its logarithm is rounded.
            low, width = self.arguments
            slack = 8 * jnp.finfo(jnp.result_type(float)).eps * (abs(low) + width)
            density = jnp.where((x >= low - slack) & (x <= low + width + slack), -math.log(width), -jnp.inf)
        else:
            density = getattr(jax.scipy.stats, self.family).logpdf(x, *self.arguments)
        return (
            density
            + self.offset
            - (jnp.log(value * self.log_base) if self.log_base and self.per_value else 0)
        )

    def draw(self, rng: np.random.Generator) -> float:
        quantile, low, high = self.limits()
        x = quantile(rng.uniform(low, high))
        return math.exp(x * self.log_base) if self.log_base else x


def read_parameter(row: Row, version: int, others_have_priors: bool) -> Parameter:
    if row.choice("estimate", ("1", "0", "true", "false", "1.0", "0.0")) in ("0", "false", "0.0"):
        return Parameter(row.number("nominalValue"), fixed=True)
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if lower > upper:
        raise row.error(f"the lower bound {lower:g} is above the upper bound {upper:g}.")
    start = row.number("nominalValue", math.nan)
    # Version 2 has no such column, but a table that keeps it says what it wants.
    scale = row.choice("parameterScale", _LOG_BASES) if version == 1 or row.text("parameterScale") else ""
    log = scale != "lin" if scale else 0 < WIDE_BOUNDS * lower <= upper and not start <= 0
    if log and (lower < 0 or upper <= 0):
        raise row.error(f"on the scale {scale} the bounds must be positive.")
    if version == 1:
        prior, draw = (
            _v1_prior(row, role, scale, (lower, upper)) for role in ("objective", "initialization")
        )
    else:
        prior = draw = _v2_prior(row, (lower, upper))
        if prior is None and others_have_priors and 0 < upper - lower < math.inf:
            prior = Prior("uniform", (lower, upper - lower), 0.0, (lower, upper), True)
    if math.isnan(start):
        start = math.sqrt(lower * upper) if log else (lower + upper) / 2
    if not math.isfinite(start) or (log and max(start, lower) <= 0):
        needed = "a positive" if log else "a finite"
        raise row.error(f"{needed} value is needed, since the bounds suggest none.", "nominalValue")
    if prior is not None and prior.family == "uniform":
        # The search cannot see a wall of the prior, but it keeps to bounds.
        ends = [prior.arguments[0], sum(prior.arguments)]
        low, high = np.exp(np.multiply(ends, prior.log_base)) if prior.log_base else ends
        lower = lower if low < lower or math.isclose(low, lower) else low
        upper = upper if high > upper or math.isclose(high, upper) else high
    bounds = [None if math.isinf(x) or (log and x == 0) else float(x) for x in (lower, upper)]
    # A fit begins at the nearest point within the bounds.
    return Parameter(
        min(max(start, lower), upper), *bounds, log=log, prior=prior, draw=draw.draw if draw else None
    )


def _v1_prior(row: Row, role: str, scale: str, bounds: tuple[float, float]) -> Prior | None:
    column = f"{role}PriorParameters"
    name = row.choice(
        f"{role}PriorType", ("", *_V1_PRIORS), "parameterScaleUniform" if row.text(column) else ""
    )
    if not name or (name == "parameterScaleUniform" and not row.text(column)):
        return None
    family = name.removeprefix("parameterScale").removeprefix("log").lower()
    on_scale = name.startswith("parameterScale")
    log_base = _LOG_BASES[scale] if on_scale else float(name.startswith("log"))
    given = row.numbers(column)
    if name == "uniform" and not given:
        if not 0 < bounds[1] - bounds[0] < math.inf:
            return None
        given = list(bounds)
    return _prior(row, column, family, given, log_base, bounds, not on_scale)


def _v2_prior(row: Row, bounds: tuple[float, float]) -> Prior | None:
    name, column = row.choice("priorDistribution", ("", *_V2_PRIORS), ""), "priorParameters"
    given = row.numbers(column)
    if not name:
        if given:
            raise row.error("there is no priorDistribution for these.", column)
        return None
    if name.endswith("uniform") and not given:
        given = list(bounds)
    if name == "log-uniform":
        given = [math.log(x) if x > 0 else math.nan for x in given]
    prior = _prior(
        row, column, name.removeprefix("log-"), given, float(name.startswith("log-")), bounds, True
    )
    # PEtab 2 truncates a prior at the bounds.
    _, low, high = prior.limits()
    return replace(prior, offset=-math.log(high - low))


def _prior(
    row: Row,
    column: str,
    family: str,
    given: list[float],
    log_base: float,
    bounds: tuple[float, float],
    per_value: bool,
) -> Prior:
    name, count, arguments = _FAMILIES[family]
    if len(given) != count:
        raise row.error(f"a {family} prior needs {count} numbers, separated by semicolons.", column)
    prior = Prior(name, arguments(*given), log_base, bounds, per_value)
    with np.errstate(all="ignore"):
        _, low, high = prior.limits()
    if not high > low:
        raise row.error(f"this {family} prior is not valid, or has no weight between the bounds.", column)
    return prior
