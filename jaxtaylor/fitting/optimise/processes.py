"""Sharing the ends of searches among the processes of `jax.distributed`."""

import numpy as np
from jax.experimental import multihost_utils

from jaxtaylor.fitting.optimise.endings import End, Ending

_ENDINGS = list(Ending)


def _gather(array: np.ndarray) -> np.ndarray:
    """A float64 array from every process, sent as integers so that it survives in 32-bit mode."""
    words = multihost_utils.process_allgather(np.ascontiguousarray(array, float).view(np.uint32))
    return np.ascontiguousarray(words).view(float)


def check_same_call(description: np.ndarray) -> None:
    """This also connects the processes, while none has to wait long for another."""
    summaries = _gather(np.array([len(description), description @ np.cos(np.arange(len(description)))]))
    if not np.allclose(summaries, summaries[0], rtol=1e-12, atol=0):
        raise ValueError(
            "Under jax.distributed every process must call fit with the same study, starts and seed."
        )


def exchange(ends: list[End], is_cut: bool, size: int) -> tuple[list[End], bool]:
    """The ends of all processes, and whether any was interrupted."""
    own = [len(ends), max([1, *(len(end.history) for end in ends)]), is_cut]
    count, longest, is_cut = _gather(np.array(own)).max(0).astype(int)
    table = np.full((count, 4 + size + longest), np.nan)
    for row, end in zip(table, ends, strict=False):
        values = [end.number, _ENDINGS.index(end.ending), end.loss, len(end.history), *end.x, *end.history]
        row[: len(values)] = values
    rows = [row for row in _gather(table).reshape(-1, table.shape[1]) if not np.isnan(row[0])]
    ends = [
        End(int(x[0]), _ENDINGS[int(x[1])], float(x[2]), x[4:][:size], x[4 + size :][: int(x[3])])
        for x in rows
    ]
    return ends, bool(is_cut)
