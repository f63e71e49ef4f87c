"""How a search can end."""

from enum import Enum
from typing import NamedTuple, Self

import numpy as np

from jaxtaylor.fitting.tracing import PyTree


class Ending(Enum):
    CONVERGED = "The fit converged."
    NO_BETTER = "The fit converged: no step lowers the loss any further."
    UNFINISHED = "The fit did not converge within max_iterations. Raise it, or go on from these params."
    BLOCKED = (
        "The fit did not converge: it is stuck beside parameters for which the solve or the loss fails. "
        "Set bounds that keep the model valid, or try another start."
    )
    FLAT = (
        "The fit did not converge: it is on a flat plateau, where the loss does not depend on any parameter "
        "of the dynamics. Try another start."
    )
    CORNER = (
        "The fit did not converge: it is in a corner of the bounds, where each parameter of the dynamics is "
        "on its bound or has no effect. Try another start, or other bounds."
    )
    FAILED = "The fit could not start"
    INTERRUPTED = "The fit was interrupted. This is the best point so far."

    @property
    def is_minimum(self) -> bool:
        return self in (Ending.CONVERGED, Ending.NO_BETTER)

    @property
    def label(self) -> str:
        return "converged" if self.is_minimum else "plateau" if self is Ending.FLAT else self.name.lower()


class End(NamedTuple):
    """Where a search ended."""

    number: int
    ending: Ending
    loss: float
    x: np.ndarray
    history: np.ndarray


class _LossAndEnding(NamedTuple):
    loss: float
    ending: str


class Start(_LossAndEnding):
    """How one start of a fit ended. It unpacks as `(loss, ending)`.

    Attributes:
        loss: The final loss; infinite if the solve failed at once.
        ending: "converged", "unfinished", "blocked", "plateau", "corner", "failed" or "interrupted".
        iterations: How many it took.
        number: Its place among the starts. Number 0 began at the given values.
        params: Where it ended.
    """

    def __new__(cls, loss: float, ending: str, *_: object) -> Self:
        return super().__new__(cls, loss, ending)

    def __init__(self, loss: float, ending: str, iterations: int, number: int, params: PyTree) -> None:
        self.iterations, self.number, self.params = iterations, number, params

    @property
    def success(self) -> bool:
        return self.ending == Ending.CONVERGED.label

    def __repr__(self) -> str:
        counts = f"iterations={self.iterations}, number={self.number}"
        return f"Start(loss={self.loss:.8g}, ending={self.ending!r}, {counts})"
