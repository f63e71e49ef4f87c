"""Parameters as the user writes them: a `Parameter` for a study, and any pytree for `fit`."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from math import prod
from numbers import Number
from typing import Any

import jax
import numpy as np

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.precision import default_float
from jaxtaylor.fitting.space import Box, Leaf
from jaxtaylor.model.layout import ARRAY_TYPES, has_own_precision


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

    start: Any
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    log: bool = False
    fixed: bool = False
    prior: Callable[[Any], Any] | None = None
    per_experiment: bool = False
    draw: Any = None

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


def _is_fitted(leaf: Any) -> bool:
    is_array = isinstance(leaf, (Number, *ARRAY_TYPES)) or hasattr(leaf, "to_numpy")
    return is_array and np.asarray(leaf).dtype.kind in "iufc"


class Space(Box):
    """The numbers in the `params` of `fit`, in the order of its leaves, with their bounds."""

    def __init__(self, params: Any, bounds: Any) -> None:
        entries, tree = jax.tree.flatten_with_path(params)
        self._tree: Any = tree
        self._leaves = [leaf for _, leaf in entries]
        if any(isinstance(leaf, Parameter) for leaf in self._leaves):
            raise TypeError("fit takes plain numbers and bounds. For jt.Parameter, use jt.Study.")
        if not all(map(is_concrete, self._leaves)):
            raise TypeError("fit runs on the host, so it cannot be called under jit, vmap or grad.")
        self._fitted = [i for i, leaf in enumerate(self._leaves) if _is_fitted(leaf)]
        given = [self._leaves[i] for i in self._fitted]
        if any(np.iscomplexobj(leaf) for leaf in given):
            raise TypeError("params must be real. Fit the real and imaginary parts as two numbers.")
        self._shapes = [np.shape(leaf) for leaf in given]
        self.size = sum(map(prod, self._shapes))
        if self.size == 0:
            raise ValueError("params holds no numbers to fit.")
        self.dtype = default_float()
        self._dtypes, self.epsilon = [self.dtype] * len(given), float(np.finfo(self.dtype).eps)
        self.names = [
            _name(entries[i][0], index)
            for i, shape in zip(self._fitted, self._shapes, strict=True)
            for index in np.ndindex(shape)
        ]
        self.start = self.flatten(params)
        self.lower, self.upper = self._read_bounds(bounds)
        rounding = max(
            float(np.finfo(leaf.dtype if has_own_precision(leaf) else self.dtype).eps) for leaf in given
        )
        check_start(self.names, self.start, self.lower, self.upper, rounding)
        self.start = self.clip(self.start)
        self.free = self.lower < self.upper

    # These are derived on demand, since a stored result holds only the attributes above.
    @cached_property
    def log(self) -> np.ndarray:  # type: ignore[override]
        return np.zeros(self.size, bool)

    @cached_property
    def leaves(self) -> list[Leaf]:  # type: ignore[override]
        return [Leaf(shape, dtype) for shape, dtype in zip(self._shapes, self._dtypes, strict=True)]

    @cached_property
    def fixed_values(self) -> list[Any]:  # type: ignore[override]
        return [None] * len(self._shapes)

    @cached_property
    def local(self) -> np.ndarray:  # type: ignore[override]
        return np.arange(self.size)[None]

    @cached_property
    def shared(self) -> int:  # type: ignore[override]
        return self.size

    def flatten(self, params: Any) -> np.ndarray:
        leaves = self._tree.flatten_up_to(params)
        return np.concatenate([np.asarray(leaves[i], float).ravel() for i in self._fitted])

    def values(self, numbers: Any) -> list[Any]:
        ends = np.cumsum([prod(shape) for shape in self._shapes])
        return [
            numbers[end - prod(shape) : end].reshape(shape).astype(dtype)
            for end, shape, dtype in zip(ends, self._shapes, self._dtypes, strict=True)
        ]

    def unflatten(self, numbers: Any, others: bool = True) -> Any:
        parts = self.values(numbers)
        return self.assemble(jax.device_put(parts) if is_concrete(numbers) else parts, others)

    def on_host(self, numbers: np.ndarray) -> Any:
        return self.assemble([x[()] for x in self.values(numbers)])

    def assemble(self, parts: Any, others: bool = True) -> Any:
        """The pytree with these fitted leaves. The other leaves are kept, or None without `others`."""
        fitted = dict(zip(self._fitted, parts, strict=True))
        return self._tree.unflatten(
            [fitted.get(i, leaf if others else None) for i, leaf in enumerate(self._leaves)]
        )

    def _read_bounds(self, bounds: Any) -> tuple[np.ndarray, np.ndarray]:
        bounds = (None, None) if bounds is None else bounds
        if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or len(bounds) != 2:
            raise ValueError("bounds must be a pair (lower, upper), each a scalar or like params.")
        return self._read_side(bounds[0], -np.inf, "lower"), self._read_side(bounds[1], np.inf, "upper")

    def _read_side(self, bound: Any, default: float, side: str) -> np.ndarray:
        try:
            leaves = _spread(bound, self._tree)
            parts = [
                np.broadcast_to(np.asarray(default if leaves[i] is None else leaves[i], float), shape).ravel()
                for i, shape in zip(self._fitted, self._shapes, strict=True)
            ]
        except (TypeError, ValueError) as error:
            raise ValueError(f"The {side} side of bounds must be a scalar or like params: {error}") from None
        return np.concatenate(parts)


def check_start(names: list[str], start: Any, lower: Any, upper: Any, epsilon: float) -> None:
    # A float32 start on a bound may have been rounded past it.
    slack = np.where(np.isfinite(start), epsilon * abs(start), 0)
    for name, x, low, high, room in zip(names, start, lower, upper, slack, strict=True):
        if not np.isfinite(x):
            raise ValueError(f"params must be finite, but {name} starts at {x}.")
        if not low <= high:
            raise ValueError(f"bounds must have lower ≤ upper, but for {name} they are [{low}, {high}].")
        if not low - room <= x <= high + room:
            raise ValueError(
                f"{name} starts at {x:g}, outside its bounds [{low:g}, {high:g}]. "
                "Move the start in params, or widen bounds."
            )


def _spread(value: Any, tree: Any) -> list[Any]:
    """One entry for each leaf of the tree. A scalar covers a branch, and any sequence matches another."""
    if tree.node_data() is None:
        return [value]
    if tree.num_leaves == 0 or value is None or np.isscalar(value) or getattr(value, "ndim", None) == 0:
        return [value] * tree.num_leaves
    parts: list[Any]
    node: Any
    if issubclass(tree.node_data()[0], list | tuple) and isinstance(
        value, list | tuple | np.ndarray | jax.Array
    ):
        parts = list(value)
        if len(parts) != len(tree.children()):
            raise ValueError(f"it has {len(parts)} entries for {len(tree.children())}.")
    else:
        parts, node = jax.tree.flatten(value, is_leaf=lambda x: x is not value)
        if node.node_data() != tree.node_data():
            raise ValueError(f"it has the structure {node}, where params has {tree}.")
    return [leaf for part, child in zip(parts, tree.children(), strict=True) for leaf in _spread(part, child)]


def _name(path: tuple[Any, ...], index: tuple[int, ...]) -> str:
    keys = [getattr(key, "key", getattr(key, "name", None)) for key in path]
    name = "".join(
        f".{key}" if isinstance(key, str) else str(entry) for key, entry in zip(keys, path, strict=True)
    )
    name += str(list(index)) if index else ""
    return name[1:] if name.startswith(".") else "params" + name
