"""Running f equation by equation, to hold its switches and to see what may hide from a step.

The modes of all switches form one vector, and so do their indicators and the watched arguments, in the
order in which f reaches them. Calls, branches and loops of a fixed length are looked into.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxtaylor.base.arrays import joined, perturbation
from jaxtaylor.base.jaxprs import bind, body_of, is_from_jax, is_inexact, scan_groups
from jaxtaylor.model import features
from jaxtaylor.model.analysis import Analysis, Sites
from jaxtaylor.model.composites import expansion
from jaxtaylor.model.custom_rules import FROM_REVERSE, custom_name, is_custom, is_library_call
from jaxtaylor.model.features import CARRY, MANY, STATE, TIME, Limit, Value, either
from jaxtaylor.model.switches import Switch, find_switch, hides_switch

# A branch that holds one of these may be NaN just beyond its switch.
_PARTIAL = ("acos", "acosh", "asin", "atanh", "div", "log", "log1p", "pow", "rsqrt", "sqrt")


class Follows(IntEnum):
    """Which switches get modes. Each includes those before it."""

    NOTHING = 0  # and no argument is watched
    SMOOTH = 1  # none, since they only choose between formulas for one smooth function
    JUMPS = 2  # but not arrays of many
    FEW_CORNERS = 3  # all jumps, and corners but for arrays of many
    EVERYTHING = 4


class Modes(NamedTuple):
    """How the switches are to be read; each of shape (M,)."""

    mode: Any  # NaN where the operands decide, as they do in f itself
    # To settle them anew: a mode is kept if it makes a `flip` of ±1, or its indicators are at least `least`.
    least: Any = None
    flip: Any = None


class Seen(NamedTuple):
    """What one run has seen. The first four have shape (M,), and the others (W,)."""

    mode: Any
    below: Any
    above: Any
    size: Any
    argument: Any
    constant: Any


class Interpreter:
    def __init__(self, dtype: Any, modes: Modes | None, follows: Follows, copies: int = 1) -> None:
        """Without `modes` it only analyses. What it runs is repeated so many times in f."""
        self.dtype, self.modes, self.follows, self.copies = dtype, modes, follows, copies
        self.analysis, self._seen = Analysis(), Seen([], [], [], [], [], [])
        self._watching: list[Any] = []

    def run(self, closed: Any, operands: Sequence[Value]) -> list[Value]:
        jaxpr = getattr(closed, "jaxpr", closed)
        consts = map(Value, getattr(closed, "consts", ()))
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *operands], strict=True))

        def read(atom: Any) -> Value:
            return Value(atom.val) if isinstance(atom, core.Literal) else values[atom]

        for eqn in jaxpr.eqns:
            values.update(zip(eqn.outvars, self._apply(eqn, [read(x) for x in eqn.invars]), strict=True))
        return [read(x) for x in jaxpr.outvars]

    def run_function(self, closed: Any, operands: Sequence[Value], follows: Follows) -> Value:
        """One more of the model's functions. Its switches and arguments come after those of the others."""
        self.follows, self._watching = follows, []
        return self.run(closed, operands)[0]

    def seen(self) -> Seen:
        return Seen(*(joined(parts, 0) if parts else jnp.zeros(0, self.dtype) for parts in self._seen))

    def analyse(self, body: Any, inputs: Sequence[Value], repeats: int = 1) -> tuple[Analysis, list[Value]]:
        """What a body holds, and what its results follow. Nothing is computed."""
        inner = self._inner(None, repeats)
        results: list[Value] = []

        def dry(*arrays: Any) -> None:
            found = inner.run(body, list(map(_with_array, inputs, arrays)))
            results.extend(_with_array(x, None) for x in found)

        jax.make_jaxpr(dry)(*body.in_avals)
        return inner.analysis, results

    def _inner(self, modes: Modes | None, repeats: int = 1) -> "Interpreter":
        return Interpreter(self.dtype, modes, self.follows, self.copies * repeats)

    def note(self, **parts: Any) -> None:
        for name, x in parts.items():
            if self.modes is not None and jnp.size(x):
                getattr(self._seen, name).append(jnp.ravel(x).astype(self.dtype))

    def _next_modes(self, shape: tuple[int, ...]) -> Any:
        start = self.analysis.switches
        return jax.tree.map(lambda x: x[start : start + int(np.prod(shape))].reshape(shape), self.modes)

    def _apply(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        name, arrays = eqn.primitive.name, [x.array for x in inputs]
        if not any(x.moves for x in inputs):
            return [Value(x) for x in bind(eqn, arrays)]
        plain = cache(lambda: bind(eqn, arrays)[0])
        if self.follows >= Follows.JUMPS:
            if switch := find_switch(eqn, arrays, [bool(x.moves) for x in inputs], plain):
                return [self._switch(eqn, inputs, switch, plain())]
            if function := expansion(eqn):
                return self._call(function, inputs)
            if name == "sqrt" and inputs[0].root is not None:
                return self._call(lax.abs, [inputs[0].root])
        if (body := body_of(eqn)) is not None:
            return self._nested(eqn, body, inputs)
        if is_custom(eqn):
            return self._custom(eqn, inputs)
        if name in ("scan", "cond"):
            return self._scan(eqn, inputs) if name == "scan" else self._cond(eqn, inputs)
        if self.follows >= Follows.JUMPS:
            self._note_what_is_hidden(eqn, inputs)
        self._watch(eqn, inputs)
        self.analysis.is_partial |= name in _PARTIAL and bool(inputs[-1 if name == "div" else 0].moves)
        safe = features.safe_quotient(eqn, inputs, lambda operands: bind(eqn, operands)[0])
        self.analysis.is_rewritten |= safe is not None
        return self._described(eqn, inputs, bind(eqn, arrays) if safe is None else [safe])

    def _call(self, function: Callable[..., Any], inputs: list[Value]) -> list[Value]:
        return self.run(jax.make_jaxpr(function)(*(x.array for x in inputs)), inputs)

    def _described(self, eqn: Any, inputs: list[Value], results: list[Any]) -> list[Value]:
        values = [
            features.describe(eqn, inputs, x, lambda operands: bind(eqn, operands)[0])
            if is_inexact(var)
            else Value(x)
            for x, var in zip(results, eqn.outvars, strict=True)
        ]
        self.analysis.is_grid |= any(x.has_neighbours for x in values)
        return values

    def _nested(self, eqn: Any, body: Any, inputs: list[Value]) -> list[Value]:
        name = eqn.params.get("name", "")
        is_solve = any(inner.primitive.name == "jaxtaylor_solve" for inner in body.eqns)
        if is_solve or name.startswith("_roll_"):  # a solve's checks are no switches
            return self._described(eqn, inputs, bind(eqn, [x.array for x in inputs]))
        misled, results = self.analysis.misleads, self.run(body, inputs)
        if name == "_interp":  # it stops gradients only where knots coincide
            self.analysis.misleads = misled
        return results

    def _custom(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        """The value comes from the body, with its switches held, and the derivative from the rule."""
        body, follows, before = eqn.params["call_jaxpr"], self.follows, self.analysis.switches
        if is_library_call(eqn, "relu", "relu6"):  # their rules say no more than their bodies
            return self.run(body, inputs)
        results = self._described(eqn, inputs, bind(eqn, [x.array for x in inputs]))
        if is_library_call(eqn, "logaddexp", "logaddexp2"):
            self._watch(eqn, inputs)
            return results
        self.follows = min(follows, Follows.SMOOTH) if is_from_jax(body) else follows
        misled, held = self.analysis.misleads, self.run(body, inputs)
        self.follows, self.analysis.misleads = follows, misled or custom_name(eqn) == FROM_REVERSE
        if self.analysis.switches == before:
            return results
        return [
            replace(x, array=lax.stop_gradient(own.array) + perturbation(x.array)) if x.moves else own
            for x, own in zip(results, held, strict=True)
        ]

    def _watch(self, eqn: Any, inputs: list[Value]) -> None:
        for value, limit, constant in features.watched_by(eqn, inputs) if self.follows else ():
            if jnp.iscomplexobj(value) or not jnp.size(value):
                continue
            if any(value is x and limit is kind for x, kind in self._watching):
                continue
            self._watching.append((value, limit))
            self.analysis.add_limits(Limit(*(np.full(jnp.size(value), x) for x in limit)))
            self.note(argument=value, constant=jnp.broadcast_to(jnp.abs(constant), jnp.shape(value)))

    def _note_what_is_hidden(self, eqn: Any, inputs: list[Value]) -> None:
        analysis, name, moves = self.analysis, eqn.primitive.name, either(*inputs).moves
        is_hidden = name == "while" or hides_switch(eqn)
        analysis.misleads |= is_hidden or name == "stop_gradient"
        analysis.may_jump |= is_hidden or features.may_jump(eqn, inputs, analysis.is_partial)
        if name == "while":
            is_input = self._has_threshold(eqn, inputs)
        else:  # a callback may ignore the state that it is given
            is_input = is_hidden and bool(moves & TIME) and (name.endswith("callback") or not moves & STATE)
        analysis.hidden_input = name if is_input else analysis.hidden_input

    def _has_threshold(self, eqn: Any, inputs: list[Value]) -> bool:
        """Whether a while loop holds a switch, besides those by which an iteration steers itself."""
        first, carried = eqn.params["cond_nconsts"], eqn.params["cond_nconsts"] + eqn.params["body_nconsts"]
        _, kinds = self.analyse(eqn.params["body_jaxpr"], inputs[first:])
        carry = [
            Value(None, CARRY * bool(either(*x).moves)) for x in zip(inputs[carried:], kinds, strict=True)
        ]
        body, _ = self.analyse(eqn.params["body_jaxpr"], [*inputs[first:carried], *carry])
        test, _ = self.analyse(eqn.params["cond_jaxpr"], [*inputs[:first], *carry])
        return body.has_threshold or test.has_threshold or bool(body.hidden_input)

    def _switch(self, eqn: Any, inputs: list[Value], switch: Switch, plain: Array) -> Value:
        shape, moves = jnp.shape(switch.mode), either(*inputs).moves
        count = int(np.prod(shape))
        is_many = bool(moves & STATE) and count * self.copies > MANY
        self.analysis.has_threshold |= not moves & CARRY and not switch.is_corner
        if count and self.follows >= Follows.JUMPS + is_many + switch.is_corner:
            modes = self._next_modes(shape)
            self.analysis.add_sites(Sites(*(np.full(count, x) for x in (0, is_many, switch.is_corner))))
            plain = plain if modes is None else self._held(switch, modes, plain)
        else:
            self.analysis.skips_corners |= self.follows == Follows.FEW_CORNERS and count > 0
        is_smooth = switch.is_corner or switch.moves_on
        return self._described(eqn, inputs, [plain])[0] if is_smooth else Value(plain)

    def _held(self, switch: Switch, modes: Modes, plain: Array) -> Array:
        mode, is_held = modes.mode, jnp.isfinite(modes.mode)
        if modes.least is not None:
            mode = jnp.where(modes.flip != 0, switch.next_mode(mode, modes.flip), mode)
            is_held &= (modes.flip != 0) | ~(jnp.minimum(*switch.indicators(mode)) < modes.least)
        mode = jnp.where(is_held, mode, lax.stop_gradient(switch.mode).astype(self.dtype))
        below, above = (jnp.broadcast_to(x, mode.shape) for x in switch.indicators(mode))
        self.note(mode=mode, below=below, above=above, size=switch.size)
        if plain.dtype != bool:  # a NaN must not be lost in the branch that is not taken
            is_held &= ~jnp.isnan(switch.size)
        return jnp.where(is_held, switch.result(mode).astype(plain.dtype), plain)

    def _cond(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        (index, *inputs), branches = inputs, eqn.params["branches"]
        analyses, kinds = zip(*(self.analyse(branch, inputs) for branch in branches), strict=True)
        modes, idle = [], []
        for analysis in analyses:
            modes.append(self._next_modes((analysis.switches,)))
            self.analysis.include(analysis)
            far, unknown = (
                jnp.full(analysis.switches, jnp.inf, self.dtype),
                jnp.full(analysis.arguments, jnp.nan, self.dtype),
            )
            # A branch that is not taken has no mode, and takes that of its operands once it is.
            idle.append(Seen(far * jnp.nan, far, far, jnp.zeros_like(far), unknown, unknown))

        def branch(taken: int, *arrays: Any) -> tuple[list[Any], Any]:
            inner = self._inner(modes[taken])
            results = inner.run(branches[taken], list(map(_with_array, inputs, arrays)))
            seen = [inner.seen() if i == taken else x for i, x in enumerate(idle)] if self.modes else []
            return _typed(results, eqn.outvars), seen

        arrays = (x.array for x in inputs)
        results, seen = lax.switch(index.array, [partial(branch, i) for i in range(len(branches))], *arrays)
        for part in seen:
            self.note(**part._asdict())
        return [_with_array(either(*options), x) for x, *options in zip(results, *kinds, strict=True)]

    def _scan(self, eqn: Any, inputs: list[Value]) -> list[Value]:
        body, length = eqn.params["jaxpr"], eqn.params["length"]
        first, scanned = scan_groups(eqn)
        carried = scanned - first
        while True:
            analysis, kinds = self.analyse(body, inputs, length)
            carry = [
                _with_array(either(x, kind), x.array)
                for x, kind in zip(inputs[first:scanned], kinds, strict=False)
            ]
            if all(a.moves == b.moves for a, b in zip(carry, inputs[first:scanned], strict=True)):
                break
            inputs = [*inputs[:first], *carry, *inputs[scanned:]]
        modes = self._next_modes((length, analysis.switches))
        self.analysis.include(analysis, length)

        def step(carry: list[Any], row: tuple[list[Any], Modes | None]) -> tuple[list[Any], Any]:
            inner, arrays = (
                self._inner(row[1], length),
                [*(x.array for x in inputs[:first]), *carry, *row[0]],
            )
            results = _typed(inner.run(body, list(map(_with_array, inputs, arrays))), body.jaxpr.outvars)
            return results[:carried], (results[carried:], inner.seen()._asdict() if self.modes else {})

        start, rows = (
            _typed(inputs[first:scanned], eqn.invars[first:scanned]),
            [x.array for x in inputs[scanned:]],
        )
        last, (stacked, seen) = lax.scan(step, start, (rows, modes), length, eqn.params["reverse"])
        self.note(**seen)
        return list(map(_with_array, [*carry, *kinds[carried:]], [*last, *stacked]))


def _with_array(kind: Value, array: Any) -> Value:
    """Into or out of a branch or a loop, only what a value follows is carried."""
    return replace(either(kind), array=array)


def _typed(values: Sequence[Value], atoms: Sequence[Any]) -> list[Any]:
    return [
        x.array if isinstance(x.array, jax.Array) else jnp.asarray(x.array, atom.aval.dtype)
        for x, atom in zip(values, atoms, strict=True)
    ]
