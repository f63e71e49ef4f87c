"""Counts of work."""

from dataclasses import dataclass, fields
from typing import Any

import jax
from jax import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stats:
    """The work that a solve did. Read a count as `stats.steps` or as `stats["steps"]`.

    Attributes:
        steps: Accepted steps.
        rejected: Rejected steps, and all those of a pass that was started again.
        f_evals: Values of f, not counting those behind Jacobians. A Taylor-mode pass counts as one.
        newton_iterations: Newton iterations, on accepted and rejected steps.
        factorizations: Newton matrices formed and factored. An explicit step has none.
        noise_limited: Accepted steps on which rounding noise in f let an error far above the tolerance pass.
        unresolved: Steps that passed a pulse, front or staircase of f that is too fine to follow.
    """

    steps: Array
    rejected: Array
    f_evals: Array
    newton_iterations: Array
    factorizations: Array
    noise_limited: Array
    unresolved: Array | int = 0

    def keys(self) -> list[str]:
        """The names of the counts, so that `dict(stats)` works."""
        return [entry.name for entry in fields(self)]

    def __getitem__(self, name: str) -> Array:
        if name not in self.keys():
            raise KeyError(name)
        return getattr(self, name)


def uniform_stats(count: Any) -> Stats:
    return Stats(*[count] * len(fields(Stats)))
