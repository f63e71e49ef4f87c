"""The five methods. Each is a choice of weights, and of how to get the Taylor coefficients of f."""

from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, Literal

import jax

Newton = Literal["schur", "factored"]

# The formed Schur complement has a condition number near |hλ|^order. Above the orders that the
# paper ran, float64 loses the slow modes once |hλ| is about 100.
MAX_DEFAULT_SCHUR_ORDER = 6


@dataclass(frozen=True)
class Method:
    """The base class of the five methods: a frozen, hashable value."""

    order: int

    exact: ClassVar[bool] = False
    max_order: ClassVar[int] = 24

    def __post_init__(self) -> None:
        name = type(self).__name__
        if isinstance(self.order, bool) or not isinstance(self.order, Integral):
            raise TypeError(f"The order of {name} must be a Python int, not {self.order!r}.")
        if not 1 <= self.order <= self.max_order:
            raise ValueError(f"The order of {name} must be from 1 to {self.max_order}, not {self.order}.")
        object.__setattr__(self, "order", int(self.order))

    @property
    def degrees(self) -> tuple[int, int]:
        """(p, q): how many derivatives a step uses at its start and at its end."""
        raise NotImplementedError

    @property
    def implicit(self) -> bool:
        """Whether a step solves an equation."""
        return self.degrees[1] > 0


@dataclass(frozen=True)
class _Explicit(Method):
    @property
    def degrees(self) -> tuple[int, int]:
        return self.order, 0


@dataclass(frozen=True)
class _Implicit(Method):
    newton: Newton | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.newton not in (None, "schur", "factored"):
            raise ValueError(f"newton must be 'schur', 'factored' or None, not {self.newton!r}.")
        if self.newton is None and self.order > MAX_DEFAULT_SCHUR_ORDER:
            object.__setattr__(self, "newton", "factored")

    @property
    def degrees(self) -> tuple[int, int]:
        return 0, self.order


@jax.tree_util.register_static
@dataclass(frozen=True)
class AET(_Explicit):
    """The approximate explicit Taylor method of Baeza et al. (2017), for problems that are not stiff.

    A step sums the Taylor series at its start. The derivatives are finite differences of f.

    Args:
        order: From 1 to 24.
    """


@jax.tree_util.register_static
@dataclass(frozen=True)
class ET(_Explicit):
    """The explicit Taylor method, with exact derivatives by Taylor-mode differentiation of f.

    Args:
        order: From 1 to 32.
    """

    exact: ClassVar[bool] = True
    max_order: ClassVar[int] = 32


@jax.tree_util.register_static
@dataclass(frozen=True)
class AIT(_Implicit):
    """The approximate implicit Taylor method of Baeza, Bürger, Martí, Mulet and Zorío (2020).

    A step finds the state whose Taylor series, summed backwards, gives the last one. The
    derivatives are centred differences of f, which sample it several steps away.

    Args:
        order: From 1 to 16. Orders 1 and 2 are A-stable. With adaptive steps, rounding in the
            differences costs accuracy and steps above 10.
        newton: "schur" is the paper's block solve; "factored" also copes with very stiff problems.
            The default is the first for fixed steps up to order 6 without `mass` or `jacobian`,
            and otherwise the second.
    """

    max_order: ClassVar[int] = 16


@jax.tree_util.register_static
@dataclass(frozen=True)
class IT(_Implicit):
    """The implicit Taylor method, with exact derivatives by Taylor-mode differentiation of f.

    Args:
        order: From 1 to 24.
        newton: As for `AIT`.
    """

    exact: ClassVar[bool] = True


@jax.tree_util.register_static
@dataclass(frozen=True)
class PadeAIT(Method):
    """The default: AIT with two-sided weights, L-stable at every order.

    It gets order 2q - 1 from q derivatives at the end of a step and q - 1 at its start. Its
    stability function is the (q - 1, q) Padé approximant of exp.

    Args:
        order: Odd, from 1 to 15. Above 9, rounding in the differences costs accuracy.
    """

    order: int = 9

    max_order: ClassVar[int] = 15

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order % 2 == 0:
            raise ValueError(f"The order of PadeAIT must be odd: use {self.order - 1} or {self.order + 1}.")

    @property
    def degrees(self) -> tuple[int, int]:
        return self.order // 2, self.order // 2 + 1


def check_method(method: object) -> Method:
    """Return the argument if it is one of the five methods."""
    if not isinstance(method, AET | ET | AIT | IT | PadeAIT):
        raise TypeError(
            f"method must be a value such as jt.PadeAIT(9), jt.AIT(4) or jt.AET(4), not {method!r}."
        )
    return method
