"""What is to be simulated for one experiment, and its times padded to sizes that many experiments share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxtaylor.fitting.data.table import Doses
from jaxtaylor.fitting.tracing import Function, PyTree

# Sizes start here and grow by this factor, so that most data sets share a compiled program.
# A padded output costs one evaluation of the interpolant, which is little beside a step.
FEWEST_TIMES, FEWEST_ENTRIES, FEWEST_STOPS, GROWTH = 64, 1024, 32, 4

# With more states than this, padded outputs would cost memory that matters.
LARGE_STATE = 1000


def padded_size(count: int, smallest: int) -> int:
    return smallest if count <= smallest else padded_size(count, GROWTH * smallest)


def padded(array: np.ndarray, size: int, filler: float | None = None) -> np.ndarray:
    """Lengthened by the filler, or else by its last row."""
    longer = np.empty((size, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    longer[len(array) :] = filler if filler is not None else array[-1] if len(array) else 0
    return longer


class Readings(NamedTuple):
    """Which values are wanted. An entry is one column of what is observed at one row."""

    ts: np.ndarray  # (rows,)
    constants: dict[str, np.ndarray]  # each (rows, ...)
    rows: np.ndarray  # (entries,)
    columns: np.ndarray  # (entries,)

    def distinct(self) -> "Readings":
        """The same entries, without rows that are unused or repeat another."""
        keys = self.rows if self.constants else self.ts[self.rows]
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        kept = self.rows[first]
        return Readings(self.ts[kept], {k: v[kept] for k, v in self.constants.items()}, rows, self.columns)

    def at_times(self, ts: np.ndarray, columns: np.ndarray) -> "Readings":
        """Each of these columns at each of these times, with the row constants of its first measurement."""
        firsts = [next(iter(self.rows[self.columns == c]), 0) for c in columns] if self.constants else [0]
        sources, which = np.unique(firsts, return_inverse=True)
        constants = {k: padded(x, len(x) or 1)[np.tile(sources, len(ts))] for k, x in self.constants.items()}
        rows = np.broadcast_to(np.arange(len(ts))[:, None] * len(sources) + which, (len(ts), len(columns)))
        return Readings(np.repeat(ts, len(sources)), constants, rows.ravel(), np.tile(columns, len(ts)))


@dataclass(frozen=True, eq=False)
class Run:
    """One experiment, without its data. The fields are those of `Experiment`."""

    y0: PyTree
    t0: Any
    stops: Any
    at_stop: Function | None
    readings: Readings
    constants: dict[str, np.ndarray]
    settle: dict[str, np.ndarray] | None
    after_settle: Function | None
    doses: Doses | None


class Schedule(NamedTuple):
    """`Readings` as the compiled program takes them."""

    times: PyTree  # (times,) finite and in the order of the solve; the last one is spare
    is_steady: PyTree  # whether a row is at the steady state
    places: PyTree  # (rows,) the position of each row's time, or len(times) for the steady state
    ts: PyTree  # (rows,)
    constants: dict[str, PyTree]
    entries: PyTree  # (entries,) positions in the flattened (rows, columns)


class Sizes(NamedTuple):
    times: int
    rows: int
    entries: int
    columns: int

    @classmethod
    def holding(cls, readings: Sequence[Readings], columns: int, states: int) -> "Sizes":
        fewest = FEWEST_TIMES if states <= LARGE_STATE else GROWTH
        times = padded_size(max(len(np.unique(r.ts)) for r in readings) + 1, fewest)
        rows = padded_size(max(len(r.ts) for r in readings), times)
        fewest = min(rows * columns, max(FEWEST_ENTRIES, columns))
        return cls(times, rows, padded_size(max(len(r.rows) for r in readings), fewest), columns)

    def schedule(self, readings: Readings, backward: bool) -> Schedule:
        sign, is_finite = -1.0 if backward else 1.0, readings.ts < np.inf
        times = np.unique(sign * readings.ts[is_finite])
        places = np.where(is_finite, np.searchsorted(times, sign * readings.ts), self.times)
        return Schedule(
            padded(sign * times, self.times, None if len(times) else -np.inf),
            np.asarray(not is_finite.all()),
            padded(places, self.rows).astype(np.int32),
            padded(readings.ts, self.rows),
            {name: padded(values, self.rows) for name, values in readings.constants.items()},
            padded(readings.rows * self.columns + readings.columns, self.entries).astype(np.int32),
        )

    def pieces(self, readings: Readings) -> list[np.ndarray]:
        """The positions of the entries, divided into sets that each fit these sizes."""
        order = np.lexsort((readings.rows, readings.ts[readings.rows]))
        rows = readings.rows[order]
        row_count, time_count = (np.cumsum(np.append(0, x[1:] != x[:-1])) for x in (rows, readings.ts[rows]))
        pieces, start = [], 0
        while start < len(order):
            end = min(
                start + self.entries,
                int(np.searchsorted(row_count, row_count[start] + self.rows)),
                int(np.searchsorted(time_count, time_count[start] + self.times - 1)),
            )
            pieces.append(order[start:end])
            start = end
        return pieces
