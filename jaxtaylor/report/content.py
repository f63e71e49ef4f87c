"""What is drawn and written about a fit, and how numbers are shown."""

from typing import NamedTuple

import numpy as np

LEVEL = 0.95

# Times that span more than this factor, and whose median is below this share of the largest, are easier to
# read in logarithms. Likewise for measurements, which need less reason.
LOG_TIMES, LOG_VALUES = (1e3, 0.02), (3e2, 0.1)

_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


class Series(NamedTuple):
    """One column of one experiment."""

    experiment: int
    column: int
    times: np.ndarray  # where to draw each measurement
    measured: np.ndarray  # the limit, where it is censored
    predicted: np.ndarray
    is_steady: np.ndarray
    is_censored: np.ndarray
    is_off_curve: np.ndarray  # a steady state, or a row whose constants are not those of the curve
    ts: np.ndarray
    curve: np.ndarray
    band: np.ndarray | None  # (2, ts)


class Curves(NamedTuple):
    series: list[Series]
    experiments: list[str]
    columns: list[str]  # with their units
    time: str
    in_logs: set[int]  # the columns whose noise is in the logarithm


class Residuals(NamedTuple):
    values: np.ndarray  # NaN where there is none
    times: np.ndarray
    predicted: np.ndarray
    columns: np.ndarray
    meaning: str
    is_scaled: bool


class ProfileCurve(NamedTuple):
    label: str
    values: np.ndarray
    losses: np.ndarray
    thresholds: np.ndarray  # the loss at each limit
    limits: tuple[float, float]
    is_log: bool


class Starts(NamedTuple):
    """Best first."""

    losses: np.ndarray
    endings: list[str]
    iterations: list[int]
    reached: int  # how many ended within the margin of the best loss
    margin: float


class Interval(NamedTuple):
    low: float
    high: float
    level: float


class Line(NamedTuple):
    """Of the table of estimates."""

    name: str
    value: float
    stderr: float
    unit: str
    note: str
    wald: Interval | None  # None if it is fixed
    profile: Interval | None


class Report(NamedTuple):
    title: str
    message: str
    status: str  # "", "doubt" or "failed"
    figures: dict[str, str]
    method: str
    lines: list[Line]
    curves: Curves
    residuals: Residuals
    profiles: list[ProfileCurve]
    correlated: list[str]
    correlation: np.ndarray
    starts: Starts
    sources: list[tuple[str, str]]  # what each of the model's functions is for, and its text
    record: dict[str, list[list[str]]]  # tables, each with its headings first


def with_unit(name: str, unit: str | None) -> str:
    return f"{name} ({unit})" if unit else name


def _is_crowded(values: np.ndarray, span: float, share: float) -> bool:
    return len(values) >= 3 and bool(
        values.max() > span * values.min() and np.median(values) < share * values.max()
    )


def wants_log_time(times: np.ndarray) -> bool:
    return bool((times >= 0).all()) and _is_crowded(times[times > 0], *LOG_TIMES)


def wants_log_values(values: np.ndarray) -> bool:
    return bool((values > 0).all()) and _is_crowded(values, *LOG_VALUES)


def number(value: float, digits: int = 4, zeros: bool = False) -> str:
    """As it would be printed in a paper. `zeros` keeps those that end the digits."""
    if not np.isfinite(value):
        return "–" if np.isnan(value) else "∞" if value > 0 else "−∞"
    mantissa, _, exponent = f"{value + 0.0:{'#' * zeros}.{digits}g}".partition("e")
    mantissa = mantissa.rstrip(".") if value else "0"
    if exponent and 0 < int(exponent) < 6:
        mantissa, exponent = f"{float(f'{value:.{digits}g}'):.0f}", ""
    power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)}" if exponent else ""
    return (power if power and mantissa == "1" else mantissa + "×" * bool(power) + power).replace("-", "−")
