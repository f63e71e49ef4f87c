"""What the model holds that a step could miss, known without running it. `interpreter.py` finds it out."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxtaylor.model.features import Limit


class Sites(NamedTuple):
    """What is known of each entry of the modes."""

    number: Any  # of the operation that it belongs to
    is_many: Any  # it is one of many on the state, as in a flux limiter or a layer of a network
    is_corner: Any  # f cannot jump there


@dataclass
class Analysis:
    sites: Sites = field(default_factory=lambda: Sites(np.zeros(0, int), *np.zeros((2, 0), bool)))
    limits: Limit = field(
        default_factory=lambda: Limit(*np.zeros((4, 0)))._replace(falls_only=np.zeros(0, bool))
    )
    skips_corners: bool = False  # it has arrays of corners that got no modes
    is_partial: bool = False  # a branch may be NaN beyond its switch
    misleads: bool = False  # the derivative that JAX gives may not be that of f
    may_jump: bool = False  # where there is no switch to hold
    has_threshold: bool = False  # a switch that the carry of a loop around it does not reach
    is_grid: bool = False  # it combines the neighbouring entries of a large array
    is_rewritten: bool = False
    hidden_input: str = ""  # the operation that could switch an input on and off unseen, if there is one

    @property
    def switches(self) -> int:
        return len(self.sites.number)

    @property
    def arguments(self) -> int:
        return len(self.limits.scale)

    def add_sites(self, sites: Sites, times: int = 1) -> None:
        numbered = sites._replace(number=sites.number + self.sites.number.max(initial=-1) + 1)
        self.sites = Sites(*_appended(self.sites, numbered, times))

    def add_limits(self, limits: Limit, times: int = 1) -> None:
        self.limits = Limit(*_appended(self.limits, limits, times))

    def include(self, inner: "Analysis", times: int = 1) -> None:
        """Take in the body of a branch, or of a loop that runs so many times."""
        self.add_sites(inner.sites, times)
        self.add_limits(inner.limits, times)
        for name, flag in vars(inner).items():
            if isinstance(flag, bool | str):
                setattr(self, name, getattr(self, name) or flag)


def _appended(columns: Any, more: Any, times: int) -> list[np.ndarray]:
    return [np.append(old, np.tile(new, times)) for old, new in zip(columns, more, strict=True)]
