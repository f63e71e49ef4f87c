"""The model as a hybrid system: f with its switches held in given modes, and the indicators that end them.

f and the conditions of the events are transformed once. Each use takes the part that it needs.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.compiled import KEPT_MODELS
from jaxtaylor.base.jaxprs import all_equations, evaluate, needed
from jaxtaylor.model.analysis import Analysis, Sites
from jaxtaylor.model.features import HIGH_POWER, MANY, STATE, TIME, Value
from jaxtaylor.model.interpreter import Follows, Interpreter, Modes
from jaxtaylor.model.roots import bind_with_flat_roots, has_roots
from jaxtaylor.model.tracing import Model, Parameters

# Mass-action kinetics hold no more than these, and need no analysis.
_POLYNOMIAL = (
    *("add", "sub", "neg", "mul", "integer_pow", "dot_general", "jit"),
    *("broadcast_in_dim", "concatenate", "reshape", "slice", "squeeze", "stack", "unstack"),
)


class Reading(NamedTuple):
    """For n states, E events, M switches and W arguments of functions that could hide a narrow feature."""

    f: Any = None  # (n,)
    conditions: Any = None  # (E,)
    modes: Any = None  # (M,): those that were given, or else those of the operands
    indicators: Any = None  # (2M,): positive inside a mode's cell; first from below, then from above
    sizes: Any = None  # (2M,): of the terms of the indicators, and so of their rounding
    arguments: Any = None  # (W,)
    constants: Any = None  # (W,): the size of the constant that a divisor holds


class Hybrid:
    """`follows` says which switches get modes. A root of zero has no Taylor series, so `exact` leaves it."""

    def __init__(self, model: Model, follows: Follows, exact: bool) -> None:
        self._model, self._functions = model, [model.f, *(event.condition for event in model.events)]
        self.dtype = np.result_type(model.time_dtype, model.layout.dtype)
        # The search for a zero copes with the corners of a condition, and no step has to land on them.
        self._follows = [follows]
        self._follows += [min(follows, Follows.SMOOTH if x.modes else Follows.JUMPS) for x in model.events]
        equations = [eqn for function in self._functions for eqn in function.traced.equations]
        self._flattens = not exact and has_roots(equations)
        self.analysis = Analysis()
        if not all(map(_is_polynomial, all_equations(equations))):
            for function, own in zip(self._functions, self._follows, strict=True):
                closed = function.traced.as_jaxpr()
                inputs = _inputs([None] * len(closed.in_avals))
                self.analysis.include(Interpreter(self.dtype, None, own).analyse(closed, inputs)[0])
        self.is_automaton = np.arange(self.analysis.switches + model.automaton_size) >= self.analysis.switches
        self.analysis.add_sites(Sites(*(np.full(model.automaton_size, x) for x in (0, False, False))))
        # JAX keeps the trace of a function for as long as the same object is passed.
        self._transformed = self._transform

    def f(self, parameters: Parameters, t: Array, y: Array, modes: Array | None) -> Array:
        """A mode that is NaN is not held: its operands decide, as they do in f itself."""
        if not (self.analysis.switches or self.analysis.is_rewritten or self._flattens):
            return self._model.f(parameters, t, y)
        return self.read(parameters, t, y, modes, "f").f

    def read(self, parameters: Parameters, t: Array, y: Array, modes: Any, *names: str) -> Reading:
        """The named fields of the reading at (t, y). `modes` is None, an array, or `Modes` to settle them."""
        if modes is None:
            modes = np.full(self.analysis.switches, np.nan, self.dtype)
        operands = parameters, t, y, modes if isinstance(modes, Modes) else Modes(modes)
        closed = jax.make_jaxpr(self._transformed)(*operands)
        part = needed(closed, [Reading._fields.index(name) for name in names])
        return Reading(**dict(zip(names, evaluate(part, jax.tree.leaves(operands)), strict=True)))

    def _transform(self, parameters: Parameters, t: Array, y: Array, modes: Modes) -> Reading:
        def run(*operands: Any) -> Reading:
            parameters, t, y, modes = jax.tree.unflatten(tree, operands)
            interpreter, results = Interpreter(self.dtype, modes, Follows.NOTHING), []
            place = None if self._model.automaton is None else 1 + self._model.automaton
            own = modes.mode[int((~self.is_automaton).sum()) :]
            for i, (function, follows) in enumerate(zip(self._functions, self._follows, strict=True)):
                inputs = [t, y, *([own.astype(y.dtype)] if i == place else [])]
                closed = jax.make_jaxpr(partial(function, parameters))(*inputs)
                results.append(jnp.asarray(interpreter.run_function(closed, _inputs(inputs), follows).array))
            if place is not None:
                (below, above, size), results[place] = results[place], jnp.ones((), y.dtype)
                interpreter.note(mode=own, below=below, above=above, size=size)
            seen = interpreter.seen()
            return Reading(
                results[0],
                jnp.array(results[1:], y.dtype),
                seen.mode,
                jnp.concatenate([seen.below, seen.above]),
                jnp.tile(seen.size, 2),
                seen.argument,
                seen.constant,
            )

        leaves, tree = jax.tree.flatten((parameters, t, y, modes))
        if not self._flattens:
            return run(*leaves)
        return Reading(*evaluate(jax.make_jaxpr(run)(*leaves), leaves, bind_with_flat_roots))


def _inputs(arrays: Sequence[Any]) -> list[Value]:
    return [Value(arrays[0], TIME), Value(arrays[1], STATE), *map(Value, arrays[2:])]


def _is_polynomial(eqn: Any) -> bool:
    name = eqn.primitive.name
    may_be_stencil = name == "slice" and eqn.outvars[0].aval.size > MANY
    return name in _POLYNOMIAL and eqn.params.get("y", 0) in range(HIGH_POWER) and not may_be_stencil


hybrid_of = lru_cache(KEPT_MODELS)(Hybrid)
