"""Formulas as JAX functions. Many formulas of one shape are evaluated together, as arrays."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxtaylor.base.arrays import FUSED_PARTS, joined, take
from jaxtaylor.formats.formulas.expressions import (
    ONE,
    Node,
    apply,
    guarded,
    in_order,
    leaves,
    number,
    rebuild,
)
from jaxtaylor.formats.formulas.operations import as_number, compute

# Up to this many operations, scalar code runs faster than arrays and still compiles quickly.
MAX_SCALAR_OPERATIONS = 200

# From this many terms a sum is one reduction, and its terms are formulas of their own.
LONG_SUM = 6
# A shape is cut off at this depth, which bounds the recursion over it.
MAX_SHAPE_DEPTH = 40

# The solver applies a constant matrix entry by entry, in both directions and without a scatter. One
# with more entries than this, zeros included, would be too large to hold.
MAX_MATRIX_ENTRIES = 5_000_000

Values = Mapping[str, Any]


def _real(x: Any) -> Array:
    return jnp.asarray(as_number(jnp, x), float)


def evaluate(roots: Sequence[Node], p: Values, vectors: Values | None = None, known: Any = ()) -> list[Any]:
    """The values of formulas, in scalar code. Those of some nodes may be known already."""
    values: dict[Node, Any] = dict(known)
    for node in in_order(roots, lambda node: node not in values):
        if node in values:
            continue
        if node.op == "number":
            values[node] = node.value
        elif node.op == "parameter":
            values[node] = _real(p[node.value])
        elif node.op == "entry":
            assert vectors is not None
            values[node] = vectors[node.value[0]][node.value[1]]
        else:
            values[node] = compute(jnp, node.op, node.value, [values[arg] for arg in node.args])
    return [as_number(jnp, values[root]) for root in roots]


def stacked(nodes: Sequence[Node], p: Values, known: Any = ()) -> Array:
    """A vector of formulas that do not vary. Its cost follows those that are distinct and not numbers."""
    formulas = list(dict.fromkeys(node for node in nodes if node.op != "number"))
    numbers = list(dict.fromkeys(node for node in nodes if node.op == "number"))
    if not formulas:
        return jnp.asarray(np.array([node.value for node in nodes]), float)
    values = joined([_real(x)[None] for x in evaluate(formulas, p, known=known)], 0)
    if len(formulas) == len(nodes):
        return values
    places = {node: i for i, node in enumerate(formulas + numbers)}
    return jnp.concatenate([values, stacked(numbers, p)])[np.array([places[node] for node in nodes])]


def multiply(matrix: scipy.sparse.coo_array, x: Array) -> Array:
    """matrix @ x, in the form that is quickest inside a solve."""
    if matrix.shape[0] * matrix.shape[1] <= MAX_MATRIX_ENTRIES:
        return jnp.matmul(matrix.toarray().astype(x.dtype), x, precision="highest")
    return jnp.zeros(matrix.shape[0], x.dtype).at[matrix.row].add(matrix.data.astype(x.dtype) * x[matrix.col])


def is_long(roots: Sequence[Node]) -> bool:
    return (
        sum(len(node.args) - (len(node.args) > 1) for node in in_order(roots) if node.varies)
        > MAX_SCALAR_OPERATIONS
    )


class Program:
    """A vector of formulas, in two steps: `coefficients` once, and then a call for each state.

    Args:
        roots: The formulas.
        free: The parameters in which it will be differentiated; by default any.
        is_mapped: Whether it runs at many times at once. Scalar code then costs a kernel for each formula.
    """

    def __init__(
        self,
        roots: Sequence[Node],
        free: Collection[str] | None = None,
        is_mapped: bool = False,
    ) -> None:
        roots = guarded(roots)
        as_arrays = is_long(roots) or (is_mapped and len(roots) > FUSED_PARTS)
        self._shapes = _Shapes(roots, free) if as_arrays else None
        self.roots = list(roots)
        frontier = (node for node in in_order(roots, lambda node: node.varies) if not node.varies)
        self._constants = [node for node in frontier if node.op != "number"]

    def coefficients(self, p: Values) -> list[Array]:
        """Whatever depends on the parameters alone."""
        if self._shapes is None:
            return [_real(x) for x in evaluate(self._constants, p)]
        nodes = list(dict.fromkeys(node for column in self._shapes.coefficients for node in column))
        known = dict(zip(nodes, evaluate(nodes, p), strict=True))
        return [stacked(column, p, known) for column in self._shapes.coefficients]

    def __call__(self, coefficients: Sequence[Array], vectors: Values) -> Array:
        if self._shapes is not None:
            return self._shapes.evaluate(coefficients, vectors)
        values = evaluate(self.roots, {}, vectors, zip(self._constants, coefficients, strict=True))
        return jnp.stack([_real(x) for x in values]) if values else jnp.zeros(0)

    def at(self, p: Values, **vectors: Any) -> Array:
        return self(self.coefficients(p), vectors)

    def order(self) -> list[int]:
        """An order of the roots in which no entries have to be moved at the end."""
        places = self._shapes and self._shapes.results
        return sorted(range(len(self.roots)), key=lambda i: places[i] if places else i)


def _pick(x: Array, places: Sequence[int]) -> Array:
    if list(places) == list(range(places[0], places[0] + len(places))):
        return x[places[0] : places[-1] + 1]
    return take(x, np.array(places))


def _gathered(node: Node, args: list[Node]) -> Node:
    """A sum or product with all its constant parts in one, so that more formulas have the same shape."""
    if node.op == "neg" and args[0].op == "mul":
        return _gathered(args[0], [number(-1), *args[0].args])
    if node.op not in ("add", "mul"):
        return rebuild(node, args)
    if node.op == "mul":
        args = [
            x for arg in args for x in (arg.args if arg.op == "mul" and len(arg.args) < LONG_SUM else [arg])
        ]
    constant = apply(node.op, *(arg for arg in args if not arg.varies))
    return apply(node.op, constant, *sorted((arg for arg in args if arg.varies), key=lambda arg: arg.op))


class _Shapes:
    """Formulas grouped by shape, in stages. Each stage reads a pool of the inputs and of earlier results.

    A shape is a nested tuple: (op, value, *shapes), or ("pool",) or ("coefficient",) for a leaf.
    """

    def __init__(self, roots: Sequence[Node], free: Collection[str] | None) -> None:
        self._free = free
        tidy: dict[Node, Node] = {}
        for node in in_order(roots, lambda node: node.varies):
            tidy[node] = _gathered(node, [tidy[arg] for arg in node.args]) if node.varies else node
        roots = [tidy[root] for root in roots]
        nodes = [node for node in in_order(roots, lambda node: node.varies) if node.varies]
        self._pooled = _worth_keeping(nodes)

        entries = [node for node in nodes if node.op == "entry"]
        self.sizes: dict[str, int] = {}
        for name, index in sorted(node.value for node in entries):
            self.sizes[name] = index + 1
        starts = dict(zip(self.sizes, np.cumsum([0, *self.sizes.values()]).tolist(), strict=False))
        self._places = {node: starts[node.value[0]] + node.value[1] for node in entries}
        self.coefficients: list[list[Node]] = []
        self._stages: list[tuple[list[int], list[tuple[Any, int, list[Any]]]]] = []

        levels = dict.fromkeys(entries, 0)
        groups: dict[int, dict[Any, list[tuple[Node, list[Node]]]]] = defaultdict(lambda: defaultdict(list))
        for node in dict.fromkeys([*(x for x in nodes if x in self._pooled), *roots]):
            if node.op != "entry":
                found: list[Node] = []
                shape = self._shape(node, found, is_top=True)
                levels[node] = 1 + max((levels[x] for x in found if x.varies), default=0)
                groups[levels[node]][shape].append((node, found))
        size = sum(self.sizes.values())
        for level in sorted(groups):
            size = self._add_stage(groups[level], size)
        self.results = [self._places[root] for root in roots]

    def _shape(self, node: Node, found: list[Node], is_top: bool = False) -> tuple[Any, ...]:
        if not node.varies or node.op == "entry" or (node in self._pooled and not is_top):
            found.append(node)
            return ("pool",) if node.varies else ("coefficient",)
        if _is_long_sum(node):
            terms = [arg for arg in node.args if arg.varies]
            rest = [self._shape(arg, found) for arg in node.args if not arg.varies]
            found += terms
            return "add", None, *rest, ("sum", len(terms))
        return node.op, node.value, *(self._shape(arg, found) for arg in node.args)

    def _add_stage(self, groups: Mapping[Any, list[tuple[Node, list[Node]]]], size: int) -> int:
        picked: list[int] = []
        plans = []
        for shape, members in groups.items():
            sources: list[Any] = []
            for column in zip(*(found for _, found in members), strict=True):
                if column[0].varies:
                    sources.append(slice(len(picked), len(picked) + len(column)))
                    picked += [self._places[node] for node in column]
                else:
                    sources.append(self._add_coefficients(column))
            plans.append((shape, len(members), sources))
            self._places |= {node: size + i for i, (node, _) in enumerate(members)}
            size += len(members)
        self._stages.append((picked, plans))
        return size

    def _add_coefficients(self, column: Sequence[Node]) -> Any:
        """Numbers, the index of a vector of coefficients, or a mask and two of these to choose between.

        The solver controls the error of the derivative in every entry of a vector. For a rate constant
        fixed at zero that is useless and may be very costly, so free and fixed entries are kept apart.
        """
        names = {node: leaves([node], "parameter") for node in set(column)}
        mask = np.array([any(self._free is None or x in self._free for x in names[node]) for node in column])
        if mask.any() and not mask.all():
            parts = (
                [node if own == side else ONE for node, own in zip(column, mask, strict=True)]
                for side in (True, False)
            )
            return mask, *map(self._add_vector, parts)
        return self._add_vector(column)

    def _add_vector(self, column: Sequence[Node]) -> Any:
        if all(node.op == "number" for node in column):
            return np.array([node.value for node in column])
        self.coefficients.append(list(column))
        return len(self.coefficients) - 1

    def evaluate(self, coefficients: Sequence[Array], vectors: Values) -> Array:
        parts = [_real(jnp.asarray(vectors[name]))[:size] for name, size in self.sizes.items()]
        for places, plans in self._stages:
            picked = _pick(jnp.concatenate(parts), places) if places else jnp.zeros(0)
            parts += [
                _real(_run(shape, count, sources[::-1], picked, coefficients))
                for shape, count, sources in plans
            ]
        return _pick(jnp.concatenate(parts), self.results)


def _run(shape: Any, count: int, sources: list[Any], picked: Array, coefficients: Sequence[Array]) -> Any:
    """Evaluate a shape for `count` formulas, taking its leaves off the end of `sources`."""
    if shape[0] == "pool":
        return picked[sources.pop()]
    if shape[0] == "coefficient":
        return _coefficient(sources.pop(), coefficients)
    if shape[0] == "sum":
        terms = [sources.pop() for _ in range(shape[1])]
        return picked[terms[0].start : terms[-1].stop].reshape(-1, count).sum(0)
    operands = [_run(part, count, sources, picked, coefficients) for part in shape[2:]]
    return compute(jnp, shape[0], shape[1], operands)


def _coefficient(source: Any, coefficients: Sequence[Array]) -> Array:
    if isinstance(source, tuple):
        mask, free, fixed = source
        return jnp.where(mask, _coefficient(free, coefficients), _coefficient(fixed, coefficients))
    return coefficients[source] if isinstance(source, int) else _real(source)


def _is_long_sum(node: Node) -> bool:
    return node.op == "add" and len(node.args) >= LONG_SUM


def _worth_keeping(nodes: Sequence[Node]) -> set[Node]:
    """The nodes that get a place in the pool. The others are computed inside each formula that has them."""
    uses = Counter(arg for node in nodes for arg in node.args)
    kept = {arg for node in nodes if _is_long_sum(node) for arg in node.args if arg.varies}
    depths: dict[Node, int] = {}
    for node in nodes:
        depth = 1 + max((depths.get(arg, 0) for arg in node.args), default=-1)
        is_cheap = depth <= 1 and not _is_long_sum(node)
        if node in kept or depth >= MAX_SHAPE_DEPTH or (uses[node] > 1 and not is_cheap):
            kept.add(node)
            depth = 0
        depths[node] = depth
    return kept
