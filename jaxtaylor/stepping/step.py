"""The step of `methods/step.py` within a solve: with derivatives beside its values, and kept within stops.

Everything here is a differentiable function of the inputs and of the point before the step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import at, combine, put, scale_rows
from jaxtaylor.base.tangents import value
from jaxtaylor.methods import step as paper
from jaxtaylor.methods.differences import Stencil
from jaxtaylor.methods.interpolant import interpolate
from jaxtaylor.methods.runge_kutta import Explicit, explicit_step
from jaxtaylor.methods.scheme import FORWARD, Scheme, pick
from jaxtaylor.methods.taylor_mode import exact_coefficients
from jaxtaylor.methods.weights import Weights, shift_matrix
from jaxtaylor.stepping.context import Context, varied
from jaxtaylor.stepping.spec import Inputs
from jaxtaylor.stepping.state import Move, Point

START, END = 0, 1

# Taylor coefficients at the two ends of a step, which its interpolant matches.
Ends = tuple[Array, Array]


@dataclass(frozen=True)
class Step:
    """A step whose move is settled. Coefficients have shape (q + 1, n, L)."""

    context: Context
    move: Move
    t_sensitivity: Array | None  # the derivatives of the time at its start
    end_sensitivity: Array | None

    @staticmethod
    def leaving(context: Context, move: Move, point: Point) -> "Step":
        """Fixed steps divide a span whose ends may move."""
        if point.t_sensitivity is None:
            end = None
        elif context.spec.adaptive:
            end = context.demands.end_sensitivity(context, move, point)
        else:
            end = context.sensitivity_of(lambda inputs: inputs.t0 + move.fraction * (inputs.t1 - inputs.t0))
        return Step(context, move, point.t_sensitivity, end)

    @property
    def scheme(self) -> Scheme:
        return self.context.spec.scheme

    @property
    def h(self) -> Array:
        return self.move.h.astype(self.context.spec.dtype)

    @property
    def weights(self) -> Weights:
        tables = jax.tree.map(lambda x: x.astype(self.context.spec.dtype), self.scheme.weights)
        return pick(tables, self.move.one_sided if self.scheme.two_sided else 0)

    def stencil(self, index: Any = None) -> Stencil:
        dtype = self.context.spec.dtype
        tables = [
            Stencil(s.nodes.astype(self.move.h.dtype), *(x.astype(dtype) for x in s[1:]))
            for s in self.scheme.stencils
        ]
        return pick(tables, self.move.stencil if index is None else index)

    @property
    def h_sensitivity(self) -> Array | None:
        return None if self.t_sensitivity is None else self.end_sensitivity - self.t_sensitivity  # type: ignore[operator]

    def _stretched(self, c: Array, power: int) -> Array:
        """Row k times stretch^(power k), where stretch is 1 but has the relative derivatives of h."""
        if self.h_sensitivity is None:
            return c
        change = (self.h_sensitivity / self.move.h).astype(c.dtype)
        if self.context.demands.order == 1:
            return c + (power * np.arange(len(c), dtype=c.dtype))[:, None, None] * change * c[..., :1]
        return self.context.tangents.lift(
            lambda _, c, change: scale_rows(c, (1 + change) ** power), c, change
        )

    def time_after(self, elapsed: Any) -> Array:
        """The time so long after the start of the step, kept on this side of every stop."""
        return jnp.clip(self.move.time.after(elapsed), self.move.earliest, self.move.latest)

    def slope(self, inputs: Inputs, t: Array, y: Array, explicit: bool = False) -> Array:
        """f, or M⁻¹f where the method needs y' itself."""
        f, inverts = self.context.f(inputs, t, y, self.move.modes), explicit or self.context.spec.inverts_mass
        return inputs.mass.divide(f) if inputs.mass and inverts else f

    def over_nodes(self, function: Callable[..., Any], thetas: Array, states: Array, *more: Any) -> Any:
        """Map `function(t, y, *more)` over states at these fractions of the step."""
        return self.context.over_rows(function, self.move.time.after(thetas * self.move.h), states, *more)

    def field(self, elapsed: Any, states: Array, explicit: bool = False) -> Array:
        """f as the paper's functions take it, with time counted from the start of the step.

        They hold h fixed. Where it has derivatives, they go into f as a change of the unit of time.
        """

        def at_node(elapsed: Array, state: Array) -> Array:
            def slope(inputs: Inputs, y: Array, dt: Any, dh: Any) -> Array:
                if dh is None:
                    return self.slope(inputs, self.time_after(elapsed), y, explicit)
                stretch = dh / self.move.h
                f = self.slope(inputs, self.time_after(elapsed) + dt + elapsed * stretch, y, explicit)
                return f * (1 + stretch).astype(f.dtype)

            return self.context.tangents.lift(slope, state, self.t_sensitivity, self.h_sensitivity)

        is_final = not self.context.demands.is_reversed
        return self.context.over_rows(at_node, jnp.asarray(elapsed), states, is_final=is_final)

    def _exact_rates(self, c: Array, where: int) -> Array:
        def series(inputs: Inputs, c: Array, dt: Any, dh: Any) -> Array:
            t = varied(self.time_after(where * self.move.h), None if dh is None else dt + where * dh)
            h = varied(self.move.h, dh)
            return h.astype(c.dtype) * exact_coefficients(partial(self.slope, inputs), t, h, c)

        return self.context.tangents.lift(series, c[:-1], self.t_sensitivity, self.h_sensitivity)

    def residual(self, old: Array, c: Array) -> Array:
        """The equations of an implicit step."""
        context, h = self.context, self.move.h
        exact = self.scheme.method.exact
        rates = self._exact_rates(c, END) if exact else paper.rates(self.field, h, c, h, self.stencil())
        if not context.inputs.mass or context.spec.inverts_mass:
            return paper.residual(rates, self.weights, old, c)
        times_mass = partial(context.tangents.lift, lambda inputs, x: inputs.mass.multiply(x))
        return paper.residual(rates, self.weights, old, c, times_mass)

    def expand(self, y: Array) -> Array:
        """The Taylor coefficients at the start of the step, by the explicit recursion."""
        if not self.scheme.method.exact:
            stencil = self.stencil(FORWARD if self.scheme.method.implicit else None)
            return paper.expand(partial(self.field, explicit=True), 0, y, self.move.h, stencil)
        degree = self.scheme.degree
        c = put(jnp.zeros((degree + 1, *y.shape), y.dtype), 0, y)
        return lax.fori_loop(
            0, degree, lambda k, c: put(c, k + 1, at(self._exact_rates(c, START), k) / (k + 1)), c
        )

    def explicit(self, y: Array) -> Explicit:
        """The Runge-Kutta step from y."""
        return explicit_step(
            self.field,
            y,
            self.move.h,
            self.scheme.degree,
            jnp.matmul if self.context.platform.rewrites else combine,
        )

    def carried(self, c: Array) -> Array:
        """The last step's coefficients, rescaled to this one. They are never recomputed from y."""
        rescaled = self._stretched(scale_rows(c, self.move.h / self.move.unit), 1)
        return jnp.where(self.move.restart, paper.constant_part(c), rescaled)

    def old_coefficients(self, c: Array) -> Array:
        """The coefficients at the start of the step, given those of the point there."""
        if not self.scheme.method.implicit:
            return self.expand(c[0])
        if self.scheme.two_sided and not self.context.spec.adaptive:
            return lax.cond(
                self.move.restart & ~self.move.one_sided, lambda: self.expand(c[0]), lambda: self.carried(c)
            )
        return self.carried(c)

    def interpolant(self, old: Array, c: Array) -> Ends:
        """The coefficients that the Hermite polynomial matches at the two ends."""
        if self.scheme.method.implicit:
            # A step with no past has only its own polynomial, which passes through the old state.
            def own() -> Array:
                return jnp.concatenate([old[:1], combine(shift_matrix(len(c) - 1, -1)[1:-1], c)])

            return lax.cond(self.move.restart & self.move.one_sided, own, lambda: old[:-1]), c[:-1]
        return old[:-1], c[:-1]

    def states_at(self, ends: Ends, thetas: Array) -> Array:
        """The values (N, n) at these fractions of the step."""
        return jax.vmap(partial(interpolate, *value(ends)))(thetas)

    def value_at(
        self, ends: Ends, theta: Array, t_sensitivity: Array | None, h_sensitivity: Array | None
    ) -> Array:
        """The state at a fraction θ of the step, where that time and h have these derivatives."""
        if t_sensitivity is None:
            return interpolate(*ends, theta)

        def value(_: Inputs, ends: Ends, lead: Array, dh: Array) -> Array:
            return interpolate(*ends, theta + (lead - theta * dh) / (self.move.h + dh))

        return self.context.tangents.lift(value, ends, t_sensitivity - self.t_sensitivity, h_sensitivity)  # type: ignore[operator]

    def at_nominal_length(self, c: Array) -> Array:
        """Coefficients for a step whose length has no derivatives, as a Point holds them."""
        return self._stretched(c, -1)
