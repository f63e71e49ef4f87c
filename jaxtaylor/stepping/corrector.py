"""The Newton matrix of one step, factored in the way that the method asks for."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import kept_apart
from jaxtaylor.linalg.choose import dense_solver
from jaxtaylor.linalg.parts import reference_part
from jaxtaylor.methods import step as paper
from jaxtaylor.methods.newton.factored import FactoredSolve, eigenbasis
from jaxtaylor.methods.newton.schur import SchurSolve
from jaxtaylor.methods.scheme import pick
from jaxtaylor.methods.taylor_mode import exact_coefficients
from jaxtaylor.stepping.step import Step


@dataclass(frozen=True)
class Corrector:
    step: Step

    @property
    def solve(self) -> FactoredSolve | SchurSolve:
        context, scheme = self.step.context, self.step.scheme
        if context.spec.uses_schur:
            return SchurSolve(dense_solver(context.spec.size, context.platform.on_cpu), self.step.weights.new)
        bases = [eigenbasis(tuple(weights.new), context.spec.dtype) for weights in scheme.weights]
        basis = pick(bases, self.step.move.one_sided if scheme.two_sided else 0)
        return FactoredSolve(context.solver, basis, context.inputs.mass and context.inputs.mass.matrix)

    def factor(self, c: Array) -> Any:
        """Factors at the values in column 0 of c. They serve every column."""
        solve, step = self.solve, self.step
        if isinstance(solve, SchurSolve):
            return solve.factor(self._blocks(c[:-1, :, 0]))

        state = kept_apart(c[0, :, 0])

        def product(seed: Array) -> Array:
            return jax.jvp(lambda y: self._f(step.move.h, y), (state,), (seed,))[1]

        return solve.factor(lambda seeds: step.h * step.context.over_rows(product, seeds))

    def correct(self, factors: Any, residual: Array) -> Array:
        return self.solve.correct(factors, residual)

    def gain(self, factors: Any) -> Array | None:
        """h times the rate at which each component amplifies itself, by itself or through others.

        The pivots of λM - hJ tell, at no cost: without such feedback none is below λM.
        """
        solve, spec = self.solve, self.step.context.spec
        if isinstance(solve, SchurSolve) or (spec.mass is not None and not spec.mass.diagonal):
            return None
        shifts = jnp.asarray(solve.basis.shifts)
        mass = 1 if solve.mass is None else jnp.where(solve.mass == 0, jnp.nan, solve.mass)
        return shifts[reference_part(len(shifts))] - solve.solver.pivots(factors) / mass

    def _f(self, elapsed: Array, y: Array) -> Array:
        return self.step.slope(self.step.context.inputs, self.step.time_after(elapsed), y)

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
