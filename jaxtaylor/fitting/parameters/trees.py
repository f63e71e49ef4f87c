"""The `params` and `bounds` of `fit`, which may be any pytree, as named parameters."""

from collections.abc import Sequence
from numbers import Number
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.fitting.data.cells import copied
from jaxtaylor.fitting.names import distinct
from jaxtaylor.fitting.parameters.parameter import Parameter
from jaxtaylor.fitting.tracing import PyTree
from jaxtaylor.model.layout import ARRAY_TYPES


class Tree(NamedTuple):
    """Where the parameters lie in a pytree."""

    structure: Any
    leaves: list[object]  # None for a parameter; the rest pass through

    def assemble(self, parts: Sequence[PyTree], others: bool = True) -> PyTree:
        """Without `others`, what is no parameter becomes None."""
        supply = iter(parts)
        leaves = [next(supply) if x is None else copied(x) if others else None for x in self.leaves]
        return self.structure.unflatten(leaves)


def read_tree(params: PyTree, bounds: PyTree) -> tuple[dict[str, Parameter], Tree]:
    entries, structure = jax.tree.flatten_with_path(params)
    leaves = [leaf for _, leaf in entries]
    if any(isinstance(leaf, Parameter) for leaf in leaves):
        raise TypeError("fit takes plain numbers and bounds. For jt.Parameter, use jt.Study.")
    if not all(map(is_concrete, leaves)):
        raise TypeError("fit runs on the host, so it cannot be called under jit, vmap or grad.")
    fitted = {i: np.array(leaf) for i, leaf in enumerate(leaves) if _is_fitted(leaf)}
    if any(map(np.iscomplexobj, fitted.values())):
        raise TypeError("params must be real. Fit the real and imaginary parts as two numbers.")
    if not sum(x.size for x in fitted.values()):
        raise ValueError("params holds no numbers to fit.")
    bounds = (None, None) if bounds is None else bounds
    if not isinstance(bounds, tuple | list | np.ndarray | jax.Array) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (lower, upper), each a scalar or like params.")
    try:
        lower, upper = (copied(_spread(side, structure)) for side in bounds)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Each side of bounds must be a scalar or like params: {error}") from None
    names = distinct(_name(entries[i][0]) for i in fitted)
    parameters = {
        name: Parameter(fitted[i], lower[i], upper[i]) for name, i in zip(names, fitted, strict=True)
    }
    return parameters, Tree(structure, [None if i in fitted else copied(x) for i, x in enumerate(leaves)])


def _is_fitted(leaf: object) -> bool:
    is_array = isinstance(leaf, (Number, *ARRAY_TYPES)) or hasattr(leaf, "to_numpy")
    return is_array and np.asarray(leaf).dtype.kind in "iufc"


def _spread(value: PyTree, tree: Any) -> list[Any]:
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


def _name(path: tuple[object, ...]) -> str:
    keys = [getattr(key, "key", getattr(key, "name", None)) for key in path]
    name = "".join(f".{key}" if isinstance(key, str) else str(x) for key, x in zip(keys, path, strict=True))
    return name[1:] if name.startswith(".") else "params" + name
