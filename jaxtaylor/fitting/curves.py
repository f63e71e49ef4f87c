"""The curves of a fitted model, with their confidence bands."""

from typing import NamedTuple

import numpy as np

from jaxtaylor.fitting.inference.estimate import Estimate
from jaxtaylor.fitting.inference.intervals import Delta
from jaxtaylor.fitting.simulate.simulator import Simulator
from jaxtaylor.fitting.simulate.verdicts import explain_verdict


class Curve(NamedTuple):
    """Of one experiment."""

    values: np.ndarray  # (times, columns)
    band: np.ndarray | None  # (2, times, columns)
    failure: str | None


def curves(
    estimate: Estimate,
    simulator: Simulator,
    wanted: dict[int, tuple[np.ndarray, np.ndarray]],
    level: float | None,
) -> dict[int, Curve]:
    """`wanted` has the times and the columns for each experiment. There are bands if there is a level."""
    space, delta = estimate.space, None if level is None else Delta(estimate, level)
    readings = {e: simulator.runs[e].readings.at_times(*grid) for e, grid in wanted.items()}
    slopes, found = space.slopes(estimate.x), {}
    for e, (table, failed) in simulator.read(
        estimate.numbers, readings, bool(delta) or simulator.is_linearised
    ).items():
        table, own, band = table.reshape(*map(len, wanted[e]), -1), slopes[space.local[e]], None
        if delta is not None:
            with np.errstate(invalid="ignore"):
                band = table[..., 0] + delta.local_reach(e, np.where(own != 0, table[..., 1:] * own, 0))
        found[e] = Curve(table[..., 0], band, explain_verdict(failed[0]) if len(failed) else None)
    return found
