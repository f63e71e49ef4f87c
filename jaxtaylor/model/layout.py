"""States as pytrees outside the solver, and as one real vector inside it."""

from collections import OrderedDict
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from numbers import Number
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.precision import as_typed, callers_float, default_float, with_precision

ARRAY_TYPES = (jax.Array, np.ndarray, np.generic)


def _is_list_of_numbers(node: Any) -> bool:
    """Such a list is one array, as in NumPy. Tuples and dicts are structure."""

    def is_number(x: Any) -> bool:
        return isinstance(x, Number) or (isinstance(x, ARRAY_TYPES) and x.ndim == 0)

    return type(node) is list and bool(node) and all(is_number(x) or _is_list_of_numbers(x) for x in node)


def as_array(value: Any, name: str) -> Any:
    """A JAX array unchanged, and anything else that holds numbers as a NumPy array if it can be one."""
    if isinstance(value, jax.Array):
        return value
    try:
        if isinstance(value, list | tuple) and not all(map(is_concrete, jax.tree.leaves(value))):
            return jnp.asarray(as_typed(value))
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, not values of type {array.dtype}.")
    return array


def has_own_precision(value: Any) -> bool:
    """False for Python numbers, lists and integers, which take the precision of their company."""
    typed = isinstance(value, ARRAY_TYPES) and not getattr(value, "weak_type", False)
    return typed and jnp.issubdtype(value.dtype, jnp.inexact)


@dataclass(frozen=True)
class Layout:
    """Where each leaf of a state lies in the flat vector. A complex number takes two neighbours."""

    tree: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]  # to compute in
    result_dtypes: tuple[np.dtype, ...] | None = None  # the caller's, if they differ

    @cached_property
    def _widths(self) -> list[int]:
        return [2 if dtype.kind == "c" else 1 for dtype in self.dtypes]

    @cached_property
    def leaf_sizes(self) -> list[int]:
        return [prod(shape) * width for shape, width in zip(self.shapes, self._widths, strict=True)]

    @cached_property
    def size(self) -> int:
        return sum(self.leaf_sizes)

    @cached_property
    def dtype(self) -> np.dtype:
        """The real type of the flat vector."""
        return max((np.finfo(dtype).dtype for dtype in self.dtypes), key=lambda dtype: dtype.itemsize)

    @property
    def result_dtype(self) -> np.dtype:
        """The same for the caller."""
        return np.result_type(*(np.finfo(dtype).dtype for dtype in self.result_dtypes or self.dtypes))

    @cached_property
    def epsilon(self) -> float:
        """That of the least precise leaf."""
        return max(float(np.finfo(dtype).eps) for dtype in self.dtypes)

    @cached_property
    def owners(self) -> np.ndarray:
        """For each entry of the flat vector, which of the state's numbers it belongs to."""
        widths = np.repeat(self._widths, [prod(shape) for shape in self.shapes])
        return np.repeat(np.arange(len(widths)), widths)

    def flatten(self, leaves: list[Any]) -> Array:
        parts = []
        for leaf, width in zip(leaves, self._widths, strict=True):
            leaf = jnp.ravel(leaf)
            parts.append(jnp.stack([leaf.real, leaf.imag], -1).ravel() if width == 2 else leaf)
        return jnp.concatenate([part.astype(self.dtype) for part in parts])

    def unflatten(self, flat: Array) -> Any:
        """The pytree for a flat vector. Leading axes become leading axes of every leaf."""
        leaves, start = [], 0
        for shape, dtype, width in zip(self.shapes, self.dtypes, self._widths, strict=True):
            part = lax.slice_in_dim(flat, start, start + prod(shape) * width, axis=-1)
            start += part.shape[-1]
            if width == 2:
                pairs = part.reshape(*flat.shape[:-1], prod(shape), 2)
                part = lax.complex(pairs[..., 0], pairs[..., 1])
            leaves.append(part.reshape(flat.shape[:-1] + shape).astype(dtype))
        return self.tree.unflatten(leaves)

    def for_caller(self, flat: Array) -> Any:
        """`unflatten`, in the caller's types."""
        return replace(self, dtypes=self.result_dtypes or self.dtypes).unflatten(flat)

    def fits_caller(self, *flats: Array) -> Array:
        """Whether the caller's types hold these states: none overflows, and not all underflow."""
        limits = [jnp.finfo(dtype) for dtype in self.result_dtypes or self.dtypes]
        sizes = abs(jnp.concatenate([x.reshape(-1, self.size) for x in flats]))
        sizes = jnp.where(jnp.isfinite(sizes), sizes, 0).max(0)
        least, most = (
            np.repeat([float(getattr(x, end)) for x in limits], self.leaf_sizes) for end in ("tiny", "max")
        )
        return (sizes <= most).all() & ((sizes >= least).any() | ~sizes.any())

    def leaves_like_state(self, value: Any, name: str) -> list[Any]:
        """The leaves of a value in the structure of the state. A sequence of any type matches another."""
        try:
            return self.tree.flatten_up_to(value)
        except ValueError:
            is_sequence = isinstance(value, list | tuple) or np.ndim(value) > 0
            parts = self.tree.unflatten(range(len(self.shapes)))
            if is_sequence and isinstance(parts, list | tuple) and len(value) == len(parts):
                pairs = zip(self.tree.children(), value, strict=True)
                try:
                    return [leaf for child, part in pairs for leaf in child.flatten_up_to(part)]
                except ValueError:
                    pass
        raise ValueError(f"{name} has the structure {jax.tree.structure(value)}, but y0 has {self.tree}.")

    def flatten_result(self, value: Any, name: str) -> Array:
        """The flat vector for what one of the user's functions returned, checked against the state."""
        if value is None:
            raise TypeError(f"{name} returned None; it must return a value shaped like y0.")
        leaves = [
            as_array(x, f"The result of {name}")
            for x in self.leaves_like_state(value, f"The result of {name}")
        ]
        for leaf, shape, dtype in zip(leaves, self.shapes, self.dtypes, strict=True):
            if leaf.shape != shape:
                raise ValueError(f"{name} returned shape {leaf.shape} where y0 has shape {shape}.")
            if leaf.dtype.kind == "c" and dtype.kind != "c":
                raise TypeError(f"{name} returned complex values for a real y0. Make y0 complex.")
        return self.flatten(leaves)


def callers_dtype(values: list[Any]) -> np.dtype | None:
    """The most precise real type that these values have for the caller; None if they take any."""
    stated = [np.finfo(x.dtype).dtype for x in values if has_own_precision(x)]
    return min(np.result_type(*stated), callers_float()) if stated else None


def describe_state(
    y0: Any, real: np.dtype | None = None, for_caller: bool = False
) -> tuple[Layout, list[Any]]:
    """The layout of a state with this precision, by default JAX's, and its leaves as arrays.

    With `for_caller`, results have the precision of what was given.
    """
    given, tree = jax.tree.flatten(y0, is_leaf=_is_list_of_numbers)
    leaves = [as_array(leaf, "y0") for leaf in given]
    if sum(leaf.size for leaf in leaves) == 0:
        raise ValueError("y0 is empty: it must hold at least one number.")
    if any(has_own_precision(x) and x.dtype.itemsize < 4 for x in given):
        raise TypeError("y0 must be float32, float64 or complex; half precision cannot hold a solve.")

    def types(reals: list[Any]) -> tuple[np.dtype, ...]:
        kinds = (np.complex128 if leaf.dtype.kind == "c" else np.float64 for leaf in leaves)
        return tuple(map(with_precision, kinds, reals))

    own, common = types([real or default_float()] * len(leaves)), callers_dtype(given) or callers_float()
    results = types([callers_dtype([x]) or common for x in given]) if for_caller else own
    return Layout(
        tree, tuple(leaf.shape for leaf in leaves), own, None if results == own else results
    ), leaves


def unsorted_keys(tree: Any) -> list[Any] | None:
    """The keys of a dict in the tree that are not in the order in which JAX puts them, if there is one."""
    found: list[list[Any]] = []

    def note(node: Any) -> bool:
        if isinstance(node, dict) and not isinstance(node, OrderedDict) and list(node) != sorted(node):
            found.append(list(node))
        return False

    jax.tree.leaves(tree, is_leaf=note)
    return found[0] if found else None
