"""A parameter of a study, as the user writes it."""

from collections.abc import Mapping
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from jaxtaylor.fitting.data.cells import Numbers, as_mapping, copied
from jaxtaylor.fitting.names import listed
from jaxtaylor.fitting.tracing import Function

_LMFIT = {
    "name": "its key in params",
    "value": "start",
    "min": "lower",
    "max": "upper",
    "vary": "fixed (fixed=True for vary=False)",
    "expr": "jt.Study(derive=)",
}


@dataclass(frozen=True, eq=False)
class Parameter:
    """A parameter of a `Study`. A bare number there is `Parameter(number)`.

    Args:
        start: The starting value: a number or an array. With `per_experiment` it may also be one value for
            each experiment, in their order or as a dict by name.
        lower: The lower bound, if any.
        upper: The upper bound, if any. Equal bounds hold the parameter fixed.
        log: Search, draw starts and form intervals in the logarithm, which keeps the value positive.
            Values and standard errors are still reported on the scale of `start`.
        fixed: Keep it at `start`.
        prior: `prior(value)` returns a log density, in JAX. It applies to each experiment's value in turn.
        per_experiment: Each experiment has a value of its own.
        draw: Where the later starts of `Study.fit` come from: `(low, high)`, or a function of a NumPy
            `Generator` that returns a value. By default they lie between the bounds, and on a side with no
            bound within a factor of 10 of `start`.

    Example:
        >>> rate = jt.Parameter(0.1, 1e-3, 10, log=True)
    """

    start: Numbers
    lower: Numbers = None
    upper: Numbers = None
    _: KW_ONLY
    log: bool = False
    fixed: bool = False
    prior: Function | None = None
    per_experiment: bool = False
    draw: Any = None

    def __new__(cls, *_: object, **named: object) -> Self:
        if other := [name for name in named if name in _LMFIT]:
            raise TypeError(f"In place of lmfit's {listed(other)}, use {listed(map(_LMFIT.get, other))}.")
        return super().__new__(cls)

    def __copy__(self) -> Self:
        return replace(self, **copied(vars(self)))

    def __post_init__(self) -> None:
        if self.prior is not None and not callable(self.prior):
            raise TypeError(
                "prior must be a function that returns a log density, such as "
                "lambda value: jax.scipy.stats.norm.logpdf(value, 1.0, 0.2)."
            )
        is_pair = isinstance(self.draw, tuple | list) and len(self.draw) == 2
        if not (self.draw is None or callable(self.draw) or is_pair):
            raise TypeError("draw must be a pair (low, high), or a function of a NumPy Generator.")
        for name in ("log", "fixed", "per_experiment"):
            if np.ndim(getattr(self, name)) or getattr(self, name) not in (False, True):
                raise TypeError(f"{name} must be True or False, not {getattr(self, name)!r}.")


def is_from_lmfit(value: object) -> bool:
    return hasattr(value, "vary") and hasattr(value, "expr")


def read_parameters(params: Any) -> dict[str, Parameter]:
    named = as_mapping(params, "params")
    if not isinstance(named, Mapping) or not all(isinstance(name, str) for name in named):
        raise TypeError("params must be a dict or a Series, of numbers or jt.Parameter by name.")
    return {name: _read_parameter(name, value) for name, value in named.items()}


def _read_parameter(name: str, value: Any) -> Parameter:
    if is_from_lmfit(value):
        if value.expr:
            raise ValueError(
                f"{name} has lmfit's expr={value.expr!r}. Take it out of params, and compute it in f or in "
                f"jt.Study(derive=lambda p: {{{name!r}: ...}})."
            )
        return Parameter(value.value, value.min, value.max, fixed=not value.vary)
    if isinstance(value, tuple | Mapping):
        kind = type(value).__name__
        raise TypeError(f"params[{name!r}] is a {kind}. Write jt.Parameter(start, lower, upper), or a list.")
    return copy(value) if isinstance(value, Parameter) else Parameter(copied(value))
