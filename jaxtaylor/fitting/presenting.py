"""A fit as the plain arrays and text that plots and reports are made of."""

import inspect
import textwrap
from functools import partial

import jax
import numpy as np

from jaxtaylor.fitting.assembly import Design
from jaxtaylor.fitting.course import TimeCourse
from jaxtaylor.fitting.curves import curves
from jaxtaylor.fitting.inference.estimate import SAME_LOSS, Estimate
from jaxtaylor.fitting.inference.intervals import wald
from jaxtaylor.fitting.inference.profiles import Followed
from jaxtaylor.fitting.names import listed
from jaxtaylor.fitting.objective import LikelihoodObjective
from jaxtaylor.fitting.tracing import PyTree, is_function
from jaxtaylor.report.content import (
    LEVEL,
    Curves,
    Interval,
    Line,
    ProfileCurve,
    Report,
    Residuals,
    Series,
    Starts,
    number,
    wants_log_time,
    with_unit,
)

# A steady state is drawn this share of the span after the last finite time.
STEADY_GAP = 0.15

# With the measured times, this many points make a smooth curve in a small panel.
CURVE_POINTS = 100

# A report draws at most so many experiments, and correlates at most so many parameters.
MAX_DRAWN, MAX_CORRELATED = 200, 500


def _curve_times(design: Design, estimate: Estimate, e: int, measured: np.ndarray, points: int) -> np.ndarray:
    run = design.objective.simulator.runs[e]
    span = np.append(measured, design.value_in(run.t0, e, run, estimate.numbers))
    # The measured times keep the curve sharp where they crowd together, and the stops where it jumps.
    # On a logarithmic axis a rise from zero needs points near its start.
    near = span.min() + np.ptp(span) * np.geomspace(0.01, 2, 12) / points
    parts = [np.linspace(span.min(), span.max(), points), measured, near]
    if wants_log_time(measured):
        parts.append(np.geomspace(measured[measured > 0].min(), measured.max(), points))
    for jumps in (
        design.value_in(run.stops, e, run, estimate.numbers).ravel(),
        run.doses and run.doses.times,
    ):
        if jumps is not None and len(jumps) <= points:
            parts += [np.asarray(jumps), jumps - 1e-6 * np.ptp(span)]
    times = np.unique(np.concatenate(parts))
    return times[(times >= span.min()) & (times <= span.max())]


def fitted_curves(
    design: Design, estimate: Estimate, points: int, level: float | None, most: int | None = None
) -> Curves:
    """With about so many points in each curve, and with bands if there is a level and a covariance."""
    entries, simulator, found = design.entries, design.objective.simulator, []
    finite = np.append(entries.time[np.isfinite(entries.time)], 0.0)
    steady = finite.max() + (STEADY_GAP * np.ptp(finite) or 1.0)
    owned = dict(
        [(e, own) for e, own in enumerate(entries.by_experiment(len(design.labels))) if len(own)][:most]
    )
    wanted = {}
    for e, own in owned.items():
        readings = simulator.runs[e].readings
        times = readings.ts[readings.rows]
        columns = np.array(list(dict.fromkeys(entries.column[own])))
        wanted[e] = _curve_times(design, estimate, e, np.unique(times[np.isfinite(times)]), points), columns
    for e, curve in curves(
        estimate, simulator, wanted, None if estimate.covariance is None else level
    ).items():
        (ts, columns), own = wanted[e], owned[e][~np.isnan(entries.measured[owned[e]])]
        for k, column in enumerate(columns):
            i = own[entries.column[own] == column]
            is_steady, predicted = np.isinf(entries.time[i]), estimate.predicted[i]
            is_apart = ~np.isclose(predicted, np.interp(entries.time[i], ts, curve.values[:, k]), 1e-3, 0)
            series = Series(
                experiment=e,
                column=int(column),
                times=np.where(is_steady, steady, entries.time[i]),
                measured=entries.known[i],
                predicted=predicted,
                is_steady=is_steady,
                is_censored=entries.is_censored[i],
                is_off_curve=is_steady | (is_apart & bool(design.experiments[e].row_constants)),
                ts=ts,
                curve=curve.values[:, k],
                band=None if curve.band is None else curve.band[:, :, k],
            )
            found.append(series)
    in_logs = {int(c) for noise in design.noises if noise.family.is_positive for c in noise.columns}
    labels = [with_unit(label, design.units.get(label)) for label in design.columns.labels]
    return Curves(found, design.labels, labels, with_unit("time", design.units.get("time")), in_logs)


def profile_curve(estimate: Estimate, i: int, followed: Followed) -> ProfileCurve:
    label = with_unit(estimate.space.names[i], estimate.rows()[i].unit)
    return ProfileCurve(
        label, *followed.profile, followed.thresholds, followed.limits, bool(estimate.space.log[i])
    )


def starts(estimate: Estimate) -> Starts:
    losses, endings, iterations, *_ = zip(*estimate.starts, strict=True)
    return Starts(np.array(losses), list(endings), list(iterations), estimate.reached, SAME_LOSS)


def _residuals(design: Design, estimate: Estimate) -> Residuals:
    entries, objective, values = design.entries, design.objective, estimate.measured - estimate.predicted
    meaning = "Measured minus fitted. The loss is a custom one, so the size of the noise is not known."
    if isinstance(objective, LikelihoodObjective):
        likelihood = objective.likelihood
        values = entries.pick(likelihood.residuals(design.simulate(estimate.numbers).values))
        if likelihood.is_squares and not likelihood.is_weighted:
            values = values / (np.sqrt(estimate.calibration.unit / 2) or 1.0)
        meaning = "Measured minus fitted, in units of the noise (deviance residuals)."
        meaning += " A good model leaves no trend and no funnel."
    return Residuals(values, entries.time, estimate.predicted, entries.column, meaning, objective.has_matrix)


def _describe_loss(design: Design) -> str:
    objective, kinds = design.objective, dict[str, list[str]]()
    if not isinstance(objective, LikelihoodObjective):
        return "The loss is a custom function, which is taken for a negative log-likelihood."
    if objective.likelihood.is_squares:
        weighted = ", each over its sigma" * objective.likelihood.is_weighted
        return f"The loss is the sum of squared residuals{weighted}."
    for noise in design.noises:
        measured = [design.columns.labels[c] for c in noise.columns if c in design.entries.column]
        kinds.setdefault(noise.family.describe(), []).extend(measured)
    minus = f", minus the log priors of {listed(objective.priors.names)}" * bool(objective.priors)
    noises = listed(f"{kind} for {listed(columns)}" for kind, columns in kinds.items() if columns)
    return f"The loss is the negative log-likelihood{minus}. The noise is {noises}."


def _sources(design: Design) -> list[tuple[str, str]]:
    """The text of each of the user's functions."""
    parts, runs = design.parts, list(design.objective.simulator.runs.values())[:MAX_DRAWN]
    named = [("f", parts.f), ("observe", parts.observe), ("derive", parts.derive)]
    named += [
        (name, getattr(run, name))
        for name in ("y0", "t0", "stops", "at_stop", "after_settle")
        for run in runs
    ]
    named += [(f"the prior of {name}", x.prior) for name, x in design.space.parameters.items()]
    named += [
        ("the noise", x)
        for noise in design.noises
        for x in vars(getattr(noise.family, "noise", noise.family)).values()
    ]
    named += [
        ("an event", getattr(x, part, None))
        for x in jax.tree.leaves(design.options.get("events"))
        for part in ("condition", "action")
    ]
    named += [("loss", design.loss.function)] if isinstance(design, TimeCourse) and design.loss else []
    found: dict[str, dict[str, None]] = {}
    for role, function in named:
        function = function.func if isinstance(function, partial) else function
        if callable(function) and not str(getattr(function, "__module__", "")).startswith("jaxtaylor"):
            try:
                text = textwrap.dedent(inspect.getsource(function)).strip()
            except (OSError, TypeError):
                text = f"{getattr(function, '__name__', type(function).__name__)}, whose text is in no file"
            found.setdefault(text, {})[role] = None
    return [(listed(roles), text) for text, roles in found.items()]


def _shown(value: PyTree) -> str:
    """An option or a state, in one line."""
    if is_function(value) or hasattr(value, "condition"):
        return "a function"
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_shown(x)}" for key, x in value.items())
    if isinstance(value, np.ndarray | jax.Array | list | tuple):
        items = [
            _shown(x) for x in (np.asarray(value).ravel().tolist() if hasattr(value, "shape") else value)
        ]
        return items[0] if getattr(value, "ndim", 1) == 0 else f"[{listed(items)}]"
    return f"{value:.10g}" if isinstance(value, float) else getattr(value, "__name__", str(value))


def _record(design: Design, estimate: Estimate) -> dict[str, list[list[str]]]:
    """Tables, each with its headings first."""
    space, runs = estimate.space, list(design.objective.simulator.runs.items())[:MAX_DRAWN]
    lower, upper = space.numbers(np.array([space.lower, space.upper]))
    given = zip(space.names, estimate.first, lower, upper, space.log, strict=True)
    parameters = [
        [name, *(number(x, 10) for x in values), "logarithm" if log else "value"]
        for name, *values, log in given
    ]
    setups = [(e, (x.y0, x.t0, x.constants, x.stops, x.doses and x.doses[1:], x.settle)) for e, x in runs]
    experiments = [[design.labels[e], *(_shown("" if x is None else x) for x in xs)] for e, xs in setups]
    solver = {"method": "the default", "atol": "by the scale of the state", "dtype": design.dtype}
    settings = solver | design.options | estimate.record.get("search", {})
    settings |= {f"SHA-256 of {k}": x[:16] for k, x in {"the data": design.digest, **design.files}.items()}
    return {
        "Starts and bounds": [
            ["Parameter", "First start", "Lower bound", "Upper bound", "Searched in"],
            *parameters,
        ],
        "Experiments": [
            ["Experiment", "y0", "t0", "Constants", "Stops", "Dose times, amounts", "Settles at"],
            *experiments * (not design.files),
        ],
        "Solver and search": [
            ["Setting", "Value"],
            *([k, _shown(x)] for k, x in settings.items() if x is not None and _shown(x) != "[]"),
        ],
        "Versions": [["Of", "Version"], *map(list, estimate.record.get("versions", {}).items())],
    }


def report(design: Design, estimate: Estimate, profiles: dict[str, Followed], title: str) -> Report:
    space, covariance, limits, lines = estimate.space, estimate.covariance, wald(estimate, LEVEL).T, []
    for i, row in enumerate(estimate.rows()):
        own, is_free = profiles.get(row.name), i < space.size and space.free[i]
        interval = Interval(limits[i, 0], limits[i, 1], LEVEL) if is_free else None
        lines.append(Line(*row, interval, own and Interval(*own.limits, own.level)))
    censored, at_bound = int(design.entries.is_censored.sum()), estimate.named(space.on_bound(estimate.x))
    figures = {
        "Experiments": str(len(design.labels)),
        "Measurements": f"{estimate.size}" + f" ({censored} censored)" * bool(censored),
        "Free parameters": str(int(space.free.sum())),
        "Loss": number(estimate.loss, 7),
        "AIC": number(estimate.criterion(2), 6),
        "BIC": number(estimate.criterion(np.log(estimate.size)), 6),
    }
    method = "Standard errors are linear estimates at the optimum."
    if np.isfinite(estimate.calibration.freedom).any():
        method += " They and the intervals allow for the noise being estimated from the same data."
    if estimate.calibration.skew.any():
        method += " Maximum likelihood makes the noise itself too small, and its interval corrects that."
    has_room = np.isin(np.arange(space.size), space.local[0, : space.shared]) | (space.size <= MAX_CORRELATED)
    chosen = np.flatnonzero(space.free & np.isfinite(estimate.errors) & has_room)
    is_in_doubt = at_bound or np.isinf(estimate.errors).any()
    followed = [profile_curve(estimate, i, profiles[k]) for i, k in enumerate(space.names) if k in profiles]
    return Report(
        title=title,
        message=estimate.message + f" On a bound: {listed(at_bound)}." * bool(at_bound),
        status="failed" if not estimate.success else "doubt" if is_in_doubt else "",
        figures=figures,
        method=f"{_describe_loss(design)} {method}",
        lines=lines,
        curves=fitted_curves(design, estimate, CURVE_POINTS, LEVEL, MAX_DRAWN),
        residuals=_residuals(design, estimate),
        profiles=followed,
        correlated=[space.names[i] for i in chosen],
        correlation=np.eye(0) if covariance is None else estimate.correlation(chosen),
        starts=starts(estimate),
        sources=_sources(design),
        record=_record(design, estimate),
    )
