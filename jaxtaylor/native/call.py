"""What a rule is given: one equation, and those of its parameters that the rule names."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from inspect import signature
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jax.extend import core

from jaxtaylor.native.builder import Buffer, Builder
from jaxtaylor.native.scalars import (
    INDEX,
    Real,
    Scalar,
    convert,
    is_known,
)
from jaxtaylor.native.tensors import (
    Formula,
    Index,
    Shape,
    Tensor,
    computed,
)


class Call(NamedTuple):
    """One equation, about to be translated."""

    builder: Builder
    eqn: core.JaxprEqn
    kept: frozenset[Buffer]  # what is read after it

    @property
    def shape(self) -> Shape:
        return self.eqn.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def dtype(self) -> np.dtype:
        return self.eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]

    def formula(self, entry: Callable[[Index], Scalar], *sources: Tensor, cost: int = 0) -> Tensor:
        return Formula(self.shape, self.dtype, entry, sources, cost)

    def spread(self, x: Tensor) -> Tensor:
        """An operand, ready to have each entry read more than once if the result is larger."""
        return computed(self.builder, x) if x.size < prod(self.shape) else x


Rule = Callable[..., Tensor | Sequence[Tensor]]


@cache
def parameters_of(rule: Callable[..., object]) -> list[str]:
    return [name for name, x in signature(rule).parameters.items() if x.kind == x.KEYWORD_ONLY]


def given(rule: Callable[..., Any], eqn: core.JaxprEqn) -> Callable[..., Any]:
    """The rule, with those parameters of the equation that it names."""
    return partial(rule, **{name: eqn.params[name] for name in parameters_of(rule)})


def as_number(i: Real) -> Real:
    return INDEX.type(i) if isinstance(i, int) else i


def as_index(x: Real) -> Real:
    return int(x) if is_known(x) else convert(x, INDEX)
