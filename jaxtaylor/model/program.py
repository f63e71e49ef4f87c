"""A user's function as a hashable program, with the values that it closes over taken out.

Two functions that differ only in those values are equal here, so they share compiled code.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.jaxprs import bind
from jaxtaylor.model.contents import ByValue, is_random_key, operation
from jaxtaylor.model.detached import bind_unplaced, detached, is_placed

# A constant matrix with this share of zeros is part of the model's structure (a stoichiometry, a
# stencil), provided that it holds whole numbers or is large. Its zeros save work, so it is compiled in.
STRUCTURAL_ZEROS = 1 / 3
STRUCTURAL_SIZE = 64


class TracedFunction:
    """The jaxpr of a function of arrays.

    Call it as `function(captured, *arguments)`, with the values that `trace` returned beside it.
    """

    def __init__(self, closed: Any, result_tree: Any, captured: list[Any]) -> None:
        """Take the constants out of a closed jaxpr, appending them to `captured`."""
        jaxpr = closed.jaxpr
        self.effects = frozenset(closed.effects)
        self.argument_avals = tuple(var.aval for var in jaxpr.invars)
        self.equations = list(jaxpr.eqns)
        self._is_placed = any(is_placed(var.aval) for var in (*jaxpr.constvars, *jaxpr.invars))
        scalars: dict[np.dtype, list[Any]] = {}

        def constant(value: Any, aval: Any, is_exponent: bool = False) -> Hashable:
            if is_concrete(value) and (is_exponent or _is_structure(value, aval)):
                return ByValue(value if is_random_key(value) else np.asarray(value, aval.dtype))
            if is_concrete(value) and aval.shape == ():
                scalars.setdefault(aval.dtype, []).append(value)
                return "scalar", list(scalars).index(aval.dtype), len(scalars[aval.dtype]) - 1
            captured.append(value if isinstance(value, jax.Array) else np.array(value, aval.dtype))
            return "captured", len(captured) - 1

        sources: dict[Any, Hashable] = {var: ("computed", i) for i, var in enumerate(jaxpr.invars)}
        sources |= {var: constant(x, var.aval) for var, x in zip(jaxpr.constvars, closed.consts, strict=True)}

        def source(atom: Any, is_exponent: bool = False) -> Hashable:
            return (
                constant(atom.val, atom.aval, is_exponent)
                if isinstance(atom, core.Literal)
                else sources[atom]
            )

        self._operands: list[tuple[Any, ...]] = []
        count = len(jaxpr.invars)
        for eqn in self.equations:
            is_power = eqn.primitive.name == "pow"
            self._operands.append(tuple(source(x, is_power and i == 1) for i, x in enumerate(eqn.invars)))
            sources |= {var: ("computed", count + i) for i, var in enumerate(eqn.outvars)}
            count += len(eqn.outvars)
        self._results, self._result_tree = tuple(map(source, jaxpr.outvars)), result_tree
        # Scalars travel as one vector for each dtype, since every operand of a call has a price.
        self._first_scalars = len(captured)
        captured.extend(np.array(values, dtype) for dtype, values in scalars.items())
        self.captured_avals = tuple((np.shape(x), x.dtype) for x in captured)

        shapes = tuple((aval.shape, aval.dtype) for aval in self.argument_avals)
        steps = tuple(map(operation, self.equations))
        # Equations are bound again under the settings that they were traced with.
        settings = tuple(dict.fromkeys(eqn.ctx for eqn in self.equations))
        self._key = (
            settings,
            self._is_placed,
            shapes,
            self.captured_avals,
            steps,
            tuple(self._operands),
            self._results,
            result_tree,
        )
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, TracedFunction) and self._key == other._key)

    def reads(self, position: int) -> bool:
        """Whether the function uses its argument at this position."""
        return any(("computed", position) in operands for operands in [*self._operands, self._results])

    @property
    def has_structural_matrix(self) -> bool:
        """Whether it multiplies by a matrix that is compiled in, such as a stoichiometry."""
        products = (
            xs
            for eqn, xs in zip(self.equations, self._operands, strict=True)
            if eqn.primitive is lax.dot_general_p
        )
        return any(isinstance(x, ByValue) for operands in products for x in operands)

    def as_jaxpr(self) -> Any:
        """A closed jaxpr that takes the arguments, then the captured values."""
        count = len(self.argument_avals)
        avals = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in self.argument_avals]
        avals += [jax.ShapeDtypeStruct(*aval) for aval in self.captured_avals]
        return jax.make_jaxpr(lambda *xs: self(xs[count:], *xs[:count]))(*avals)

    def __call__(self, captured: Sequence[Array], *arguments: Any) -> Any:
        computed = [_rejoined(x, aval.dtype) for x, aval in zip(arguments, self.argument_avals, strict=True)]
        captured = [_rejoined(x, dtype) for x, (_, dtype) in zip(captured, self.captured_avals, strict=True)]

        def read(source: Any) -> Any:
            if isinstance(source, ByValue):
                return source.array
            if source[0] == "scalar":
                return lax.index_in_dim(captured[self._first_scalars + source[1]], source[2], keepdims=False)
            return (computed if source[0] == "computed" else captured)[source[1]]

        # The loop works on plain values, whatever the mesh that f was traced on.
        given = (jax.typeof(x) for x in (*computed, *captured) if x is not None)
        apply = bind_unplaced if self._is_placed and not any(map(is_placed, given)) else bind
        for eqn, operands in zip(self.equations, self._operands, strict=True):
            computed.extend(apply(eqn, [read(source) for source in operands]))
        return self._result_tree.unflatten([jnp.asarray(read(source)) for source in self._results])


def trace(function: Callable[..., Any], *avals: Any) -> tuple[TracedFunction, tuple[Any, ...]]:
    """Trace a function afresh, and return it with the values that it closes over."""
    closed, shapes = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*avals)
    with jax.enable_x64(True):  # it may hold a solve
        return from_jaxpr(detached(closed), jax.tree.structure(shapes))


def from_jaxpr(closed: Any, result_tree: Any) -> tuple[TracedFunction, tuple[Any, ...]]:
    captured: list[Any] = []
    return TracedFunction(closed, result_tree, captured), tuple(captured)


def as_real_pairs(x: Any) -> Any:
    """A complex array as its two parts, which a TracedFunction also takes. Derivatives are then all real."""
    return jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x


def _rejoined(x: Any, dtype: Any) -> Any:
    is_split = x is not None and jnp.issubdtype(dtype, jnp.complexfloating) and not jnp.iscomplexobj(x)
    return lax.complex(x[0], x[1]) if is_split else x


def _is_structure(value: Any, aval: Any) -> bool:
    if not jnp.issubdtype(aval.dtype, jnp.inexact):
        return True
    array = np.asarray(value)
    zeros = array.size - np.count_nonzero(array)
    if zeros < STRUCTURAL_ZEROS * array.size:
        return False
    return array.size > STRUCTURAL_SIZE or bool((array == np.round(array)).all())
