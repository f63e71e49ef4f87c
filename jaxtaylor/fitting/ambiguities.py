"""Experiments that can be read in two ways, with different results. They are refused."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxtaylor.fitting.assembly import Design
from jaxtaylor.fitting.parameters.space import seen_by
from jaxtaylor.fitting.simulate.dynamics import state_vector
from jaxtaylor.fitting.simulate.schedules import Run
from jaxtaylor.fitting.tracing import is_function
from jaxtaylor.model.layout import describe_state


def check_doses(run: Run, where: str) -> None:
    """Times that depend on parameters are checked in each solve."""
    stops = [] if run.at_stop is None or is_function(run.stops) else run.stops
    times = np.append(stops, [] if run.doses is None else run.doses.times)
    if not is_function(run.t0) and len(early := times[np.isfinite(times) & (times < run.t0)]):
        raise ValueError(
            f"The dose or stop at t = {early.min():g}{where} comes before t0 = {run.t0:g}, so it would be "
            f"lost. Pass t0={early.min():g} with the state before it, or remove it if y0 includes it."
        )


def refuse_ambiguities(design: Design) -> None:
    for e, run in design.objective.simulator.runs.items():
        experiment, readings, where = design.experiments[e], run.readings, design.where(e)
        if design.backward:
            continue
        check_doses(run, where)
        times, tied = experiment.ts[readings.rows], experiment._is_in_doubt[readings.rows]
        if tied.any() and (differs := tied & _responds_to_dose(design, e)[readings.columns]).any():
            row = experiment._table_rows[1][readings.rows[differs][0]]
            raise ValueError(
                f"The sample in row {row} (from 0){where} is at t = {times[differs][0]:g}, the time of a "
                "dose, and may have been drawn before it or after. Give the sample and the dose a row "
                "each, in the order in which they happened, in a table that is sorted by time."
            )
        is_at_rest = run.settle is not None and run.after_settle is None
        if is_function(run.t0) or is_at_rest or run.doses is not None or run.at_stop is not None:
            continue
        if (times < run.t0).any() and _seen_at_start(design, e, 0)[readings.columns[times < run.t0]].any():
            raise ValueError(
                f"Samples{where} come before t0 = {run.t0:g}, where y0 may hold a dose that they precede. "
                "If it does, give that by dose or at_stop. If they measure y0, move them to t0, or pass an "
                "earlier t0."
            )


def _responds_to_dose(design: Design, e: int) -> np.ndarray:
    return ~np.isclose(_seen_at_start(design, e, 1), _seen_at_start(design, e, 2), 0, 0, equal_nan=True)


def _seen_at_start(design: Design, e: int, doses: float) -> np.ndarray:
    """The columns for y0 with this many of the largest dose added, at the starting values."""
    experiment, space = design.experiments[e], design.space
    leaves = [jnp.asarray(x, space.dtype) for x in seen_by(space.leaves, space.starts.values(), e)]
    row = {name: x[0] for name, x in experiment.row_constants.items()}
    y, p = design.at_start(experiment, leaves, *jax.device_put((experiment.constants, row)))
    if (given := experiment._doses) is not None:
        layout, amount = describe_state(y)[0], doses * abs(given.amounts).max(initial=0)
        y = jax.tree.map(
            lambda x, unit: x + amount * unit, y, layout.tree.unflatten(state_vector(layout, given.state))
        )
    return np.asarray(design.columns.flatten(design.observed(jnp.zeros(()) + experiment.ts.max(), y, p)))
