"""What plots and reports draw: each measured column of each experiment, with its fitted curve."""

from typing import NamedTuple

import numpy as np

from jaxtaylor.fitting.intervals import Bands
from jaxtaylor.fitting.likelihood import Likelihood, Squares
from jaxtaylor.fitting.precision import in_own_precision
from jaxtaylor.fitting.result import FitResult

# A steady state is drawn this share of the span after the last finite time.
STEADY_GAP = 0.15

# Times that span more than this factor, and crowd towards the start, are easier to read in logarithms.
LOG_SPAN, LOG_MEDIAN = 1e3, 0.02


class Series(NamedTuple):
    """One column of one experiment."""

    experiment: int
    column: int
    times: np.ndarray  # where to draw each measurement
    is_steady: np.ndarray
    measured: np.ndarray  # the limit, where it is censored
    is_censored: np.ndarray
    predicted: np.ndarray
    ts: np.ndarray
    curve: np.ndarray
    reach: np.ndarray | None  # half the width of the band
    is_off_curve: np.ndarray  # a steady state, or a row whose constants are not those of the curve


def wants_log_axis(times: np.ndarray) -> bool:
    later = times[times > 0]
    if len(later) < 3 or times.min() < 0:
        return False
    return bool(later.max() > LOG_SPAN * later.min() and np.median(later) < LOG_MEDIAN * later.max())


def _curve_times(result: FitResult, e: int, measured: np.ndarray, points: int) -> np.ndarray:
    model = result._model
    run, t0 = model.objective.simulator.runs[e], model.start_time(e, result.params)
    span = np.append(measured, t0)
    # The measured times keep the curve sharp where they crowd together, and the stops where it jumps.
    parts = [np.linspace(span.min(), span.max(), points), measured]
    if wants_log_axis(measured):
        parts.append(np.geomspace(measured[measured > 0].min(), measured.max(), points))
    for jumps in (None if callable(run.stops) else run.stops, run.doses and run.doses.times):
        if jumps is not None and np.size(jumps) <= points:
            parts += [np.ravel(jumps), np.ravel(jumps) - 1e-6 * np.ptp(span)]
    times = np.unique(np.concatenate(parts))
    return times[(times >= span.min()) & (times <= span.max())]


@in_own_precision
def fitted_series(result: FitResult, points: int, level: float | None = None) -> list[Series]:
    """With about this many points in each curve, and with bands if there is a level and a covariance."""
    model, found = result._checked_model(), []
    entries, numbers = model.entries, result._numbers
    bands = None if level is None or result.covariance is None else Bands(result, level)
    finite = np.append(entries.time[np.isfinite(entries.time)], 0.0)
    steady = finite.max() + (STEADY_GAP * np.ptp(finite) or 1.0)
    for e in map(int, np.unique(entries.experiment)):
        own = np.flatnonzero(entries.experiment == e)
        # For `fit` these include what is missing from the data.
        readings = model.objective.simulator.runs[e].readings
        columns, times = np.unique(readings.columns), readings.ts[np.unique(readings.rows)]
        ts = _curve_times(result, e, times[np.isfinite(times)], points)
        table = model.curves(numbers, e, ts, columns, bands is not None)[0]
        reach = None if bands is None else bands.reach(e, table)
        for k, column in enumerate(columns):
            i = own[entries.column[own] == column]
            is_steady, is_censored = np.isinf(entries.time[i]), ~np.isnan(entries.limit[i])
            predicted = result._statistics.predicted[i]
            on_curve = np.interp(entries.time[i], ts, table[:, k, 0])
            series = Series(
                experiment=e,
                column=int(column),
                times=np.where(is_steady, steady, entries.time[i]),
                is_steady=is_steady,
                measured=np.where(is_censored, entries.limit[i], entries.measured[i]),
                is_censored=is_censored,
                predicted=predicted,
                ts=ts,
                curve=table[:, k, 0],
                reach=None if reach is None else reach[:, k],
                is_off_curve=is_steady
                | (bool(readings.constants) & ~np.isclose(predicted, on_curve, 1e-3, 0)),
            )
            found.append(series)
    return found


@in_own_precision
def scaled_residuals(result: FitResult) -> np.ndarray:
    """Each residual in units of its noise, or else of their spread; NaN where it is censored."""
    model = result._checked_model()
    entries, score = model.entries, model.objective.score
    if isinstance(score, Likelihood):
        with np.errstate(all="ignore"):
            return entries.pick(score.residuals(model.simulate(result._numbers).table[..., 0]))
    residuals = entries.measured - result._statistics.predicted
    if isinstance(score, Squares) and model.has_sigma and model.is_sum_of_squares:
        return residuals * entries.pick(score.weights)
    return residuals / (np.sqrt(np.mean(residuals**2)) or 1.0)
