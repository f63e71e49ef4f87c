"""One function that stands for each experiment's own."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from jax import lax

from jaxtaylor.fitting.tracing import Function, PyTree, is_function, trace_tree


class PerExperiment:
    """A value or function that each experiment gives for itself, as one function and data for each.

    Call it as `own(own.data[experiment], *arguments)`. Functions that differ only in the numbers that they
    close over share their code, and the rest become branches.
    """

    def __init__(self, given: Sequence[PyTree], finish: Function, *examples: PyTree) -> None:
        """Values must be finished already. `finish` brings the result of a function to the same form."""
        self._branches: list[Function]
        self.data: list[PyTree]
        if not any(map(is_function, given)):
            self._branches, self.data = [_as_given], [(None, [value]) for value in given]
            return
        if all(value is given[0] for value in given):
            self._branches = [lambda _, *arguments: finish(given[0](*arguments))]
            self.data = [(None, [None])] * len(given)
            return

        def finished(function: PyTree, *arguments: PyTree) -> PyTree:
            return finish(function(*arguments))

        functions = {id(value): value for value in given if is_function(value)}
        traces = {key: trace_tree(partial(finished, value), *examples) for key, value in functions.items()}
        pairs: list[PyTree] = [traces.get(id(value), (_as_given, value)) for value in given]
        fillers = dict(pairs)
        self._branches = list(fillers)
        self.data = [
            (np.int32(self._branches.index(branch)), list((fillers | {branch: own}).values()))
            for branch, own in pairs
        ]

    def __call__(self, data: PyTree, *arguments: PyTree) -> PyTree:
        index, values = data
        calls = [partial(branch, own, *arguments) for branch, own in zip(self._branches, values, strict=True)]
        return calls[0]() if len(calls) == 1 else lax.switch(index, calls)


def _as_given(value: PyTree, *arguments: PyTree) -> PyTree:
    return value
