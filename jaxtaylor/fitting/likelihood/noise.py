"""How measurements scatter around the model: one class for each family.

A family gives its log density, and for censoring and simulation its `log_cdf` and `sample`. Each is a JAX
function of one measurement, and every slope comes from JAX.
"""

import math
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from jaxtaylor.fitting.names import unknown
from jaxtaylor.fitting.tracing import Function, PyTree
from jaxtaylor.model.refusals import check_signature

# A number, a name in p, or a function of (predicted, p) or (predicted, p, t, y).
Argument: TypeAlias = float | str | Function

# The chance of a censored count is a sum of this many terms, so its limit may be no higher.
MAX_COUNT_LIMIT = 256

_HALF_LOG_TAU = math.log(2 * math.pi) / 2


class Family:
    """The positional fields of a subclass are its arguments, and all are positive."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    log: Any = False  # the loss is nearer to a parabola in the logarithm of the prediction
    is_positive: Any = False  # so are the measurements
    is_count: ClassVar[bool] = False
    log_density: Any
    log_cdf: Any  # the chance of a value below a limit
    sample: Any

    def __post_init__(self) -> None:
        if not getattr(self, "base", math.e) > 1:
            raise ValueError(f"base must be above 1, such as 10; got {self.base}.")  # type: ignore[attr-defined]
        for name, given in self.arguments.items():
            if isinstance(given, str) or callable(given):
                continue
            if np.asarray(given).dtype.kind not in "iuf" or np.ndim(given) > 1:
                raise TypeError(
                    f"{name} must be a number, the name of a parameter or a function (predicted, p), "
                    f"not {given!r}."
                )
            if not (np.isfinite(given) & (np.asarray(given) > 0)).all():
                raise ValueError(f"{name} must be positive and finite; got {given}.")

    @property
    def arguments(self) -> dict[str, Argument]:
        return {x.name: getattr(self, x.name) for x in fields(self) if not x.kw_only}

    @property
    def width(self) -> int:
        return len(self.arguments)

    def evaluate(self, predicted: Array, p: PyTree, t: Array, y: PyTree) -> list[Array]:
        """Each argument for one row: one number, or one for each prediction."""
        values = [_evaluate(name, given, predicted, p, t, y) for name, given in self.arguments.items()]
        return [jnp.where(x < 0, np.nan, x) for x in values]

    def softened(self, softness: Array, measured: Array, predicted: Array, *arguments: Array) -> Array:
        """The log density, with any sharp tip rounded."""
        return self.log_density(measured, predicted, *arguments)

    def describe(self) -> str:
        given = [(x.name, getattr(self, x.name), x.default) for x in fields(self)]
        parts = (f"{name}={'a function' if callable(x) else x}" for name, x, usual in given if x is not usual)
        return f"{type(self).__name__}({', '.join(parts)})"


def _evaluate(name: str, given: Any, predicted: Array, p: PyTree, t: Array, y: PyTree) -> Array:
    if isinstance(given, str):
        if given not in p:
            raise unknown(given, p, f"a parameter or a constant, so it cannot be the {name} of the noise")
        given = p[given]
    elif callable(given):
        given = jax.vmap(partial(_call, name, given, p, t, y))(predicted)
    values = jnp.asarray(given, predicted.dtype).ravel()
    if values.size not in (1, len(predicted)):
        raise ValueError(
            f"The {name} of the noise must be one number for each value, not {values.size} numbers."
        )
    return values


def _call(name: str, function: Function, p: PyTree, t: Array, y: PyTree, predicted: Array) -> Array:
    for names in (("predicted", "p"), ("predicted", "p", "t", "y")):
        try:
            check_signature(function, name, names)
        except TypeError:
            continue
        return jnp.asarray(function(*(predicted, p, t, y)[: len(names)]), float)
    raise TypeError(
        f"A function for the noise is called as {name}(predicted, p), or as {name}(predicted, p, t, y)."
    )


def _log_rising(a: Array, n: Array | float) -> Array:
    """log(Γ(a + n) / (Γ(a) aⁿ)). Where the terms would cancel, by Stirling's series."""
    series = (a + n - 0.5) * jnp.log1p(n / a) - n - n / (12 * a * (a + n))
    return jnp.where(a > 1e3, series, special.gammaln(a + n) - special.gammaln(a) - n * jnp.log(a))


class _Symmetric(Family):
    """The measurement, or its logarithm, is that of the prediction plus a scale times a standard z."""

    base = math.e
    log_standard: Any
    log_standard_cdf: Any
    sample_standard: Any

    @property
    def is_positive(self) -> bool:  # type: ignore[override]
        return self.log

    def _z(self, measured: Array, predicted: Array, scale: Array) -> Array:
        gap = (
            jnp.log(measured / jnp.maximum(predicted, 0)) / math.log(self.base)
            if self.log
            else measured - predicted
        )
        return gap / scale

    def _log_width(self, measured: Array, scale: Array) -> Array:
        return jnp.log(scale) + (jnp.log(measured * math.log(self.base)) if self.log else 0)

    def log_density(self, measured: Array, predicted: Array, scale: Array, *shape: Array) -> Array:
        return self.log_standard(self._z(measured, predicted, scale), *shape) - self._log_width(
            measured, scale
        )

    def log_cdf(self, limit: Array, predicted: Array, scale: Array, *shape: Array) -> Array:
        return self.log_standard_cdf(self._z(limit, predicted, scale), *shape)

    def sample(self, key: Array, predicted: Array, scale: Array, *shape: Array) -> Array:
        gap = scale * self.sample_standard(key, *shape)
        return predicted * self.base**gap if self.log else predicted + gap


class _Gaussian(_Symmetric):
    log_standard_cdf, sample_standard = staticmethod(special.log_ndtr), staticmethod(jax.random.normal)

    def log_standard(self, z: Array) -> Array:
        return -(z**2) / 2 - _HALF_LOG_TAU


@dataclass(frozen=True)
class Normal(_Gaussian):
    """Normal noise.

    Args:
        sd: The standard deviation: a number, a name in `p`, or a function `sd(predicted, p)` of one
            predicted value. A function `sd(predicted, p, t, y)` also gets the time and the state.

    Example:
        >>> proportional = jt.Normal(lambda predicted, p: p["cv"] * predicted)
    """

    sd: Argument


@dataclass(frozen=True)
class LogNormal(_Gaussian):
    """Noise that is normal in the logarithm. The prediction is the median of the measurement.

    The likelihood is that of the measurement itself, so its AIC compares with that of other noise.

    Args:
        sd: The standard deviation of the logarithm, given as for `Normal`.
        base: The base of that logarithm.
    """

    sd: Argument
    _: KW_ONLY
    base: float = math.e
    log = True


@dataclass(frozen=True)
class Laplace(_Symmetric):
    """Laplace noise, whose long tails give outliers little weight.

    Args:
        scale: The mean absolute deviation, given as `sd` is for `Normal`.
        log: The noise is in the logarithm of the measurement.
        base: The base of that logarithm.
    """

    scale: Argument
    _: KW_ONLY
    log: bool = False
    base: float = math.e
    sample_standard = staticmethod(jax.random.laplace)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base != math.e and not self.log:
            raise ValueError("base applies only to noise in the logarithm. Pass log=True too.")

    def log_standard(self, z: Array) -> Array:
        return -abs(z) - math.log(2)

    def log_standard_cdf(self, z: Array) -> Array:
        return jnp.where(z < 0, z - math.log(2), jnp.log1p(-jnp.exp(-abs(z)) / 2))

    def softened(self, softness: Array, measured: Array, predicted: Array, *arguments: Array) -> Array:
        z = self._z(measured, predicted, *arguments)
        rounded = jnp.sqrt(z**2 + jnp.where(softness > 0, softness, 1) ** 2)
        return self.log_standard(jnp.where(softness > 0, rounded, z)) - self._log_width(measured, *arguments)


@dataclass(frozen=True)
class StudentT(_Symmetric):
    """Student's t noise: nearly normal close to the curve, with heavy tails for outliers.

    Args:
        scale: Its width, given as `sd` is for `Normal`.
        df: The degrees of freedom, given likewise. 4 is a usual choice; fitting them takes much data.
    """

    scale: Argument
    df: Argument
    sample_standard = staticmethod(jax.random.t)

    def log_standard(self, z: Array, df: Array) -> Array:
        return -(df + 1) / 2 * jnp.log1p(z**2 / df) + _log_rising(df / 2, 0.5) - _HALF_LOG_TAU

    def log_standard_cdf(self, z: Array, df: Array) -> Array:
        # By double-exponential quadrature of the tail, since JAX cannot differentiate `betainc` in df.
        nodes, width = np.linspace(-4, 3, 71, dtype=z.dtype), math.log(0.1)
        size = jnp.where(z < 0, -z, z)
        reach = (df + size**2) / ((df + 1) * size + jnp.sqrt(df))
        log_gaps = jnp.log(reach) + math.pi / 2 * np.sinh(nodes) * jnp.maximum(1, 2 / df)
        weights = log_gaps + np.log(math.pi / 2 * np.cosh(nodes)) + jnp.log(jnp.maximum(1, 2 / df)) + width
        tail = special.logsumexp(self.log_standard(size + jnp.exp(log_gaps), df) + weights)
        return jnp.where(z < 0, tail, jnp.log1p(-jnp.exp(tail)))


class _Counts(Family):
    """A prediction below zero, which a solve may give within its tolerance, is taken for zero."""

    log, is_count = True, True

    def log_cdf(self, limit: Array, predicted: Array, *arguments: Array) -> Array:
        counts = np.arange(MAX_COUNT_LIMIT, dtype=predicted.dtype)
        return special.logsumexp(self.log_density(counts, predicted, *arguments), where=counts < limit)


@dataclass(frozen=True)
class Poisson(_Counts):
    """Counts whose mean and variance are the prediction."""

    def log_density(self, measured: Array, predicted: Array) -> Array:
        mean = jnp.maximum(predicted, 0)
        return special.xlogy(measured, mean) - mean - special.gammaln(measured + 1)

    def sample(self, key: Array, predicted: Array) -> Array:
        return jax.random.poisson(key, jnp.maximum(predicted, 0))


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    """Counts that scatter more than Poisson's: for the mean μ, the variance is μ + μ² / size, as in R.

    Args:
        size: Given as `sd` is for `Normal`. To fit it, use a parameter with `log=True`.
    """

    size: Argument

    def log_density(self, measured: Array, predicted: Array, size: Array) -> Array:
        mean = jnp.maximum(predicted, 0)
        ways = _log_rising(size, measured) - special.gammaln(measured + 1)
        return ways + special.xlogy(measured, mean) - (size + measured) * jnp.log1p(mean / size)

    def sample(self, key: Array, predicted: Array, size: Array) -> Array:
        first, second = jax.random.split(key)
        return jax.random.poisson(first, jnp.maximum(predicted, 0) * jax.random.gamma(second, size) / size)


@dataclass(frozen=True)
class Squares(Family):
    """The loss of `fit`, which is twice a negative log-likelihood less a constant, or a multiple of that."""

    def log_density(self, measured: Array, predicted: Array) -> Array:
        return -((measured - predicted) ** 2)
