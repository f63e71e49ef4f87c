"""The triggers of events as functions of modes, which change only where the solver finds a zero.

Every jump in a trigger is written with two operations, `x >= 0` and `floor(x)`. The value of each is a mode,
and x is its gap. A mode rises at the instant when its gap reaches an edge, and falls just after the gap has
left one. So `a == b`, which is `a >= b` and `b >= a`, holds for one instant.
"""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.expressions import ONE, TIME, ZERO, Node, apply, entry
from jaxtaylor.formats.formulas.operations import CONNECTIVES
from jaxtaylor.formats.formulas.programs import Program, Values

# In ulps of a gap's terms. A mode rises so far before its edge, and falls so far after it, that an output
# on the edge lies between the two. Within EQUAL of an edge a gap is on it, and within NEAR it is crossing.
EARLY, EQUAL, LATE, NEAR = 12, 64, 128, 256

# The size of the time at the start, which bounds the rounding of a time near zero.
ORIGIN = entry("origin", 0)


class _Mode(NamedTuple):
    gap: Node
    is_floor: bool
    if_nan: float = 0.0


class Gaps(NamedTuple):
    """Each of shape (M,)."""

    value: Array
    size: Array  # of its terms

    @property
    def ulp(self) -> Array:
        limits = jnp.finfo(self.size.dtype)
        return float(limits.eps) * self.size + float(limits.tiny) ** 0.5


class Triggers:
    """`flowing` holds the entries of the state that change between events. `vectors` are as for a `Program`.

    Attributes:
        formulas: Those that were given, in terms of the vector `mode` and of what does not flow.
    """

    def __init__(self, formulas: Sequence[Node], flowing: Collection[int]) -> None:
        self._flows = dict.fromkeys([TIME, *(entry("y", i) for i in flowing)], True)
        self._modes: dict[_Mode, Node] = {}
        self._held: dict[Node, Node] = {}
        for node in ex.in_order(formulas):
            self._held[node] = self._hold(node, [self._held[arg] for arg in node.args])
        self.formulas = [self._truth(self._held[formula]) for formula in formulas]

        gaps = [mode.gap for mode in self._modes]
        sizes = _sizes(gaps)
        self._gaps = Program(gaps + sizes)
        self._weights = Program(list(map(self._weight, gaps, sizes)))
        self._slopes = Program([self._slope_in_time(gap) for gap in gaps])
        self._is_floor = np.array([mode.is_floor for mode in self._modes], bool)
        self._if_nan = np.array([mode.if_nan for mode in self._modes])
        depths: list[int] = []
        for gap in gaps:
            inner = (depths[i] for name, i in ex.leaves([gap], "entry") if name == "mode")
            depths.append(1 + max(inner, default=0))
        self._depth = max(depths, default=0)

    def __len__(self) -> int:
        return len(self._modes)

    def agreeing(self, formula: Node) -> Node:
        """Another formula, which reads the modes for whatever it shares with the triggers."""
        return ex.substitute(formula, self._held)

    # Rewriting

    def _does_flow(self, root: Node) -> bool:
        for node in ex.in_order([root], lambda node: node not in self._flows):
            self._flows.setdefault(node, any(self._flows.get(arg, False) for arg in node.args))
        return self._flows[root]

    def _mode(self, gap: Node, is_floor: bool = False, if_nan: float = 0.0) -> Node:
        return self._modes.setdefault(_Mode(gap, is_floor, if_nan), entry("mode", len(self._modes)))

    def _at_least(self, a: Node, b: Node) -> Node:
        return self._mode(ex.subtract(a, b))

    def _equal(self, a: Node, b: Node) -> Node:
        return apply("and", self._at_least(a, b), self._at_least(b, a))

    def _truth(self, x: Node) -> Node:
        return apply("not", self._equal(x, ZERO)) if self._does_flow(x) else x

    def _truncated(self, x: Node) -> Node:
        sign = apply("select", self._at_least(x, ZERO), ONE, ex.number(-1))
        return apply("mul", sign, self._mode(apply("mul", sign, x), True))

    def _hold(self, node: Node, args: list[Node]) -> Node:
        if not any(map(self._does_flow, args)):
            return ex.rebuild(node, args)
        a, b = args[0], args[-1]
        match node.op:
            case "ge":
                return self._at_least(a, b)
            case "gt":
                return apply("not", self._mode(ex.subtract(b, a), if_nan=1.0))
            case "eq":
                return self._equal(a, b)
            case "sign":
                return ex.subtract(self._at_least(a, ZERO), self._at_least(ZERO, a))
            case "floor":
                return self._mode(a, True)
            case "ceil":
                return apply("neg", self._mode(apply("neg", a), True))
            case "trunc":
                return self._truncated(a)
            case "rem":
                return ex.subtract(a, apply("mul", b, self._truncated(apply("div", a, b))))
            case "select":
                args[0] = self._truth(a)
            case op if op == "not" or op in CONNECTIVES:
                args = list(map(self._truth, args))
        return ex.rebuild(node, args)

    def _slope_in_time(self, gap: Node) -> Node:
        line = ex.as_line(gap, TIME)
        return line[0] if line and not any(map(self._does_flow, line)) else ZERO

    def _weight(self, gap: Node, size: Node) -> Node:
        """The solver resolves what it divides by. So dividing by it resolves a threshold below atol."""
        moving = (node for node in ex.in_order([gap]) if node.op == "entry" and node is not TIME)
        threshold = ex.substitute(gap, dict.fromkeys(filter(self._does_flow, moving), ZERO))
        if threshold is gap or self._does_flow(threshold):
            return ONE
        return apply("div", ONE, apply("select", apply("gt", apply("abs", threshold), ZERO), size, ONE))

    # Running

    def gaps(self, p: Values, modes: Array, vectors: Values) -> Gaps:
        value, size = jnp.split(self._gaps.at(p, mode=modes, **vectors), 2)
        return Gaps(value, lax.stop_gradient(jnp.where(jnp.isfinite(size), size, 0)))

    def indicators(self, p: Values, modes: Array, vectors: Values) -> Array:
        """(3, M), as an `Automaton` returns them."""
        gaps, is_true = self.gaps(p, modes, vectors), modes > 0
        inside = gaps.value - jnp.where(self._is_floor, modes, 0)
        below = jnp.where(self._is_floor | is_true, inside + LATE * gaps.ulp, jnp.inf)
        above = jnp.where(self._is_floor | ~is_true, self._is_floor - inside - EARLY * gaps.ulp, jnp.inf)
        # A comparison with NaN is false.
        if_nan = jnp.where(self._is_floor | (modes == self._if_nan), 1.0, -1.0)
        weights = lax.stop_gradient(self._weights.at(p, mode=modes, **vectors))
        found = jnp.stack([below, above, gaps.size]) * jnp.where(weights > 0, weights, 1)
        return jnp.where(jnp.isnan(found), if_nan, found)

    def _of_gaps(self, gaps: Gaps) -> Array:
        x = gaps.value + EQUAL * gaps.ulp
        return jnp.where(self._is_floor, jnp.floor(x), jnp.where(jnp.isnan(x), self._if_nan, x >= 0))

    def flipped(self, p: Values, modes: Array, flips: Array, vectors: Values) -> tuple[Array, Gaps, Array]:
        """The modes after the solver's flips and all others that are crossing, and their gaps before.

        Also how far the time is past the instant of a crossing, where the time alone decides that.
        """
        gaps = self.gaps(p, modes, vectors)
        past = gaps.value - jnp.where(self._is_floor, jnp.round(gaps.value), 0)
        own, is_near = self._of_gaps(gaps), abs(past) < NEAR * gaps.ulp
        # What falls waits for what rises.
        joined = jnp.where(is_near, jnp.where((flips > 0).any(), jnp.fmax(own, modes), own), modes)
        risen, fallen = jnp.fmax(own, modes + 1), jnp.fmin(own, modes - 1)
        after = jnp.where(flips > 0, risen, jnp.where(flips < 0, fallen, joined))

        slopes = self._slopes.at(p, mode=modes, **vectors)
        is_timed = is_near & (slopes != 0) & (after != modes)
        is_first = is_timed & (np.arange(len(self)) == jnp.argmax(jnp.append(is_timed, True)))
        lead = jnp.where(is_first, past / slopes, 0).sum()
        return lax.stop_gradient((after, gaps, lead))

    def settled(self, p: Values, modes: Array, before: Gaps, vectors: Values) -> tuple[Array, Gaps]:
        """A mode stays as it is, unless its gap has moved since `before`."""
        p, vectors = lax.stop_gradient((dict(p), vectors))
        found, gaps = modes, before
        for _ in range(self._depth):
            gaps = self.gaps(p, found, vectors)
            stays = (abs(gaps.value - before.value) <= EQUAL * gaps.ulp) & ~jnp.isnan(modes)
            found = jnp.where(stays, modes, self._of_gaps(gaps)).astype(modes.dtype)
        return found, gaps


def _sizes(roots: list[Node]) -> list[Node]:
    """Formulas for the size of the terms that each is made of, and so of its rounding."""
    sizes: dict[Node, Node] = {}
    for node in ex.in_order(roots, lambda node: node.op in ("add", "neg", "mul", "div", "sin", "cos")):
        parts = [sizes.get(arg, ZERO) for arg in node.args]
        if node is TIME:
            sizes[node] = apply("add", apply("abs", node), ORIGIN)
        elif node.op in ("add", "neg", "sin", "cos"):
            sizes[node] = apply("add", *parts)
        elif node.op == "mul":
            sizes[node] = apply("mul", *parts)
        else:
            sizes[node] = apply("abs", apply("div", parts[0], node.args[1]) if node.op == "div" else node)
    return [sizes[root] for root in roots]
