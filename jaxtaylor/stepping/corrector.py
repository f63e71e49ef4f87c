"""The Newton matrix of one step, factored in the way that the method asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import kept_apart, mixed_signs
from jaxtaylor.base.platform import Processor
from jaxtaylor.linalg.choose import dense_solver
from jaxtaylor.linalg.krylov import Equations, Iterative, Point
from jaxtaylor.linalg.mass import multiply
from jaxtaylor.linalg.parts import reference_part
from jaxtaylor.methods import step as paper
from jaxtaylor.methods.newton.factored import FactoredSolve, eigenbasis
from jaxtaylor.methods.newton.schur import SchurSolve
from jaxtaylor.methods.scheme import pick
from jaxtaylor.methods.taylor_mode import exact_coefficients
from jaxtaylor.stepping.step import Step


class Resolvent(NamedTuple):
    """(λM - hJ)⁻¹ M, for columns of shape (n, m)."""

    shift: Array
    apply: Callable[[Array], Array]


@dataclass(frozen=True)
class Corrector:
    step: Step

    @property
    def solve(self) -> FactoredSolve | SchurSolve:
        return self._solve()

    def _solve(self, point: Point | None = None, weights: Array | None = None) -> FactoredSolve | SchurSolve:
        """The arguments are those of `Iterative.at`."""
        context, scheme = self.step.context, self.step.scheme
        if context.spec.uses_schur:
            return SchurSolve(
                dense_solver(context.spec.size, context.platform.processor), self.step.weights.new
            )
        bases = [eigenbasis(tuple(weights.new), context.spec.dtype) for weights in scheme.weights]
        basis = pick(bases, self.step.move.one_sided if scheme.two_sided else 0)
        solver = context.solver
        if isinstance(solver, Iterative):
            solver = solver.at(self._equations(), point, weights)
        return FactoredSolve(solver, basis, context.inputs.mass and context.inputs.mass.matrix)

    def _equations(self) -> Equations:
        step, context = self.step, self.step.context
        own, settings = context.spec.model.preconditioner, context.inputs.settings

        def precondition(y: Array, shift: Array, b: Array) -> Array:
            assert own is not None
            return (
                own(context.inputs.parameters, step.time_after(step.move.h), y, shift[None] / step.h, b)
                / step.h
            )

        return Equations(
            slope=context.rewritten(lambda y: step.h * self._f(step.move.h, y)),
            precondition=precondition if own else None,
            floor=settings.atol / settings.rtol,
            in_turn=context.platform.processor is not Processor.ACCELERATOR,
        )

    def factor(self, c: Array) -> Any:
        """Factors at the values in column 0 of c. They serve every column."""
        return self.factor_and_check(c)[0]

    def factor_and_check(self, c: Array) -> tuple[Any, Array]:
        """Also whether the Jacobian is finite. Entries that are not have been left out."""
        state, taken = kept_apart(c[0, :, 0]), []
        solve = self._solve((state, self.step.context.inputs.settings.rtol * c[1, :, 0]))
        if isinstance(solve, SchurSolve):
            blocks = self._blocks(c[:-1, :, 0])
            return solve.factor(blocks), jnp.isfinite(blocks).all()

        def products(seeds: Array) -> Array:
            # Fused into a look-up, f would be computed again for each entry, with no vector instructions.
            taken.append(kept_apart(self.products(state, seeds)))
            return taken[-1]

        return solve.factor(products), jnp.isfinite(taken[0]).all()

    def products(self, y: Array, seeds: Array, explicit: bool = False) -> Array:
        """h J times each row of `seeds`, with J at the end of the step."""

        def product(seed: Array) -> Array:
            return jax.jvp(lambda y: self._f(self.step.move.h, y, explicit), (y,), (seed,))[1]

        return self.step.h * self.step.context.over_rows(product, seeds)

    def correct(self, factors: Any, residual: Array, weights: Array | None = None) -> Array:
        """`weights` (n, L) are 1 over the error that Newton's iteration may leave."""
        return self._solve(weights=weights).correct(factors, residual)

    def gain(self, factors: Any) -> Array:
        """h times the rate at which each component amplifies itself, or 0 where that is not known.

        The pivots of λM - hJ tell, at no cost: without such feedback none is below λM.
        """
        return jnp.fmax(self._feedback(factors), 0)

    def stiffness(self, factors: Any) -> Array:
        """Roughly |hλ| of the fastest mode. An iteration has no true pivots, but a rough vector tells too."""
        if not isinstance(self.step.context.solver, Iterative):
            return abs(self._feedback(factors)).max()
        rough = mixed_signs(factors.state) * (abs(factors.state) + self._equations().floor)
        return jnp.linalg.norm(self.products(factors.state, rough[None])) / jnp.linalg.norm(rough)

    def _feedback(self, factors: Any) -> Array:
        solve, spec = self.solve, self.step.context.spec
        if isinstance(solve, SchurSolve) or (spec.mass is not None and not spec.mass.diagonal):
            return jnp.zeros(spec.size, spec.dtype)
        shifts = jnp.asarray(solve.basis.shifts)
        mass = 1 if solve.mass is None else jnp.where(solve.mass == 0, jnp.nan, solve.mass)
        return shifts[reference_part(len(shifts))] - solve.solver.pivots(factors) / mass

    def resolvent(self, factors: Any) -> Resolvent | None:
        """None if the factors hold no real shift."""
        solve = self.solve
        if isinstance(solve, SchurSolve) or len(solve.basis.shifts) % 2 == 0:
            return None

        def apply(x: Array) -> Array:
            rhs = x if solve.mass is None else multiply(solve.mass, x, -2)
            return solve.solver.solve(factors, rhs[None])[0]

        return Resolvent(solve.basis.shifts[-1], apply)

    def _f(self, elapsed: Array, y: Array, explicit: bool = False) -> Array:
        return self.step.slope(self.step.context.inputs, self.step.time_after(elapsed), y, explicit)

    def _blocks(self, c: Array) -> Array:
        step, q, h = self.step, len(c), self.step.move.h
        if not step.scheme.method.exact:
            return paper.blocks(self._f, h, c, h, step.stencil())

        # Block [k, l] is the Taylor coefficient k - l of f', so one Jacobian of the series gives them all.
        def series(y: Array) -> Array:
            return exact_coefficients(
                lambda t, y: step.slope(step.context.inputs, t, y), step.time_after(h), h, c.at[0].set(y)
            )

        lag = np.arange(q)[:, None] - np.arange(q)
        return step.h * jnp.where(
            (lag >= 0)[:, :, None, None], jax.jacfwd(series)(c[0])[np.maximum(lag, 0)], 0
        )
