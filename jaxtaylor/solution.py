"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtaylor.autodiff.dense_output import Interpolant
from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.stats import Stats
from jaxtaylor.status import Status, explain


class SolveError(RuntimeError):
    """Raised by `Solution.raise_if_failed`."""


class SolveWarning(RuntimeWarning):
    """Issued when a solve outside `jit` and `vmap` fails, or falls well short of its tolerance."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Outcome:
    """How a solve or a step ended.

    Attributes:
        t_end: Where it stopped.
        success: True if it reached the end, or an event ended it.
        stats: The work that it did.
    """

    t_end: Array
    success: Array
    stats: Stats
    _code: Array = field(repr=False)

    @property
    def status(self) -> Any:
        """A `Status`; under `jit` or for a batch, an integer array that compares equal to one."""
        known = is_concrete(self._code) and np.ndim(self._code) == 0
        return Status(int(self._code)) if known else self._code

    @property
    def message(self) -> str:
        """What happened, and what to do about it. Not available under `jit` or `vmap`."""
        if not is_concrete(self._code):
            raise TypeError(
                "message and raise_if_failed work only on the host. Under jit or vmap use success and status."
            )
        codes = np.asarray(self._code)
        times = np.asarray(self.t_end if is_concrete(self.t_end) else jax.lax.stop_gradient(self.t_end))
        if codes.ndim == 0:
            return explain(Status(int(codes)), float(times))
        failed = np.argwhere(codes > Status.EVENT)
        if len(failed) == 0:
            return f"All {codes.size} solves succeeded."
        first = tuple(failed[0])
        reason = explain(Status(int(codes[first])), float(times[first]))
        return (
            f"{len(failed)} of {codes.size} solves failed. The first is member {failed[0].tolist()}: {reason}"
        )

    def raise_if_failed(self) -> None:
        """Raise `SolveError` with the message, unless every solve succeeded. Not under `jit` or `vmap`."""
        message = self.message
        if not np.asarray(self.success).all():
            raise SolveError(message)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution(Outcome):
    """The result of `solve`. It is a pytree, so it can leave `jit` and `vmap`.

    Attributes:
        ts: The output times.
        ys: The states at those times: like `y0`, with a leading time axis. NaN where not reached.
        y_end: The state at `t_end`, where the solve stopped.
        event_times: When events fired, in order, padded with NaN. None without events.
        event_indices: Which of `events` fired each time, padded with -1. None without events.
        event_count: How many fired; only the first `max_events` are listed. None without events.
    """

    ts: Array
    ys: Any
    y_end: Any
    event_times: Array | None
    event_indices: Array | None
    event_count: Array | None
    _interpolant: Interpolant | None = field(repr=False)

    @property
    def steps(self) -> Array:
        """The times at which the steps ended. It needs `dense=True`. Under `jit` it is padded with NaN."""
        if self._interpolant is None:
            raise ValueError(
                "steps needs the interpolant: pass dense=True to solve. stats.steps counts them."
            )
        return self._interpolant.step_ends()

    def evaluate(self, t: Any) -> Any:
        """The state at a time, or at an array of times; NaN outside the part of the span that was solved.

        It needs `dense=True`. It can be differentiated in t and in everything that the solve can.
        """
        if self._interpolant is None:
            raise ValueError("evaluate needs the interpolant: pass dense=True to solve.")
        if np.ndim(self._code) > 0:
            raise ValueError(
                "This is a batch of solutions. Use jax.vmap(lambda sol: sol.evaluate(t))(batch)."
            )
        return self._interpolant(t)
