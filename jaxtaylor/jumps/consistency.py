"""Moving a DAE's state onto its algebraic equations, while M y stays as it is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import perturbation
from jaxtaylor.linalg.choose import dense_solver
from jaxtaylor.linalg.mass import multiply as times
from jaxtaylor.methods.newton.to_rounding import iterate_to_rounding
from jaxtaylor.status import RUNNING, Status
from jaxtaylor.stepping.context import Context
from jaxtaylor.stepping.spec import Inputs

# A matrix is singular if solving with it leaves this share of a random right-hand side unexplained.
SINGULAR_RESIDUAL = 1e-2

# One iteration leaves a component this share of its value, until that cuts the correction to LEAST_SHARE.
KEPT_SHARE, LEAST_SHARE = 0.1, 1e-8

# Modes that have not settled after so many searches are left to the steps.
MAX_SEARCHES = 10


class Projection(NamedTuple):
    """The consistent state that a search has found."""

    apply: Callable[[Inputs, Array, Array], Array]  # that state, with its derivatives in (inputs, t, given)
    modes: Array
    status: Array


class _Search(NamedTuple):
    y: Array
    modes: Array
    converged: Array
    finite: Array
    left: Array  # how many more may follow


def find_consistent(
    context: Context, inputs: Inputs, t: Array, given: Array, modes: Array, settle: Callable[[Array], Array]
) -> Projection:
    """Solve M (y - given) + Q f(t, y) = 0, where Q picks the algebraic equations.

    Its Jacobian M + QJ is regular exactly when the DAE has index 1. `settle(y)` gives the modes of the
    switches at a state. Where a solution changes them, as when a diode takes over, the search is repeated.
    """
    spec = context.spec
    assert inputs.mass is not None
    is_diagonal = inputs.mass.constraints.ndim == 1
    solver = context.solver if is_diagonal else dense_solver(spec.size, context.platform.processor)

    def algebraic(inputs: Any, t: Array, y: Array, modes: Array) -> Array:
        return times(inputs.mass.constraints, context.f_once(inputs, t, y, modes))

    def residual(inputs: Any, t: Array, given: Array, y: Array, modes: Array) -> Array:
        return inputs.mass.multiply(y - given) + algebraic(inputs, t, y, modes)

    # The search is not differentiated; the derivatives follow from its result below.
    held, held_t, guess = jax.tree.map(_hold, (inputs, t, given))

    def change(y: Array, modes: Array, x: Array) -> Array:
        return jax.jvp(lambda y: algebraic(held, held_t, y, modes), (y,), (x,))[1]

    def factor(y: Array, modes: Array) -> Any:
        products = jax.vmap(lambda seed: -change(y, modes, seed))
        return solver.factor(jnp.ones(1, spec.dtype), held.mass.matrix, products, slack=0.0)

    def solve(factors: Any, rhs: Array, transpose: bool = False) -> Array:
        return solver.solve(factors, rhs[None, :, None], transpose)[0, :, 0]

    def search(last: _Search) -> _Search:
        root = iterate_to_rounding(
            lambda x: residual(held, held_t, guess, x[0, :, 0], last.modes)[None, :, None],
            lambda x: factor(x[0, :, 0], last.modes),
            lambda factors, r: -solve(factors, r[0, :, 0])[None, :, None],
            guess[None, :, None],
            np.ones(1),
            context.epsilon,
            _short_of_zero,
        )
        y = jnp.where(root.converged[0], root.x[0, :, 0], guess)
        settled = settle(y)
        left = jnp.where((abs(settled - last.modes) > 0).any(), last.left - 1, 0)
        return _Search(y, settled, root.converged[0], root.finite, left)

    start = _Search(guess, _hold(modes), jnp.bool_(False), jnp.bool_(False), jnp.int32(MAX_SEARCHES))
    root = lax.while_loop(lambda last: last.left > 0, search, start) if len(modes) else search(start)
    found, modes = root.y, root.modes
    factors = factor(found, modes)

    def multiply(x: Array) -> Array:
        return held.mass.multiply(x) + change(found, modes, x)

    # A singular matrix can pass for convergence, so test it: at the root, or failing that at the guess.
    signs = np.random.default_rng(0).uniform(-1, 1, (2, spec.size)).astype(spec.dtype)
    probe = abs(multiply(jnp.asarray(signs[0]))) + abs(multiply(jnp.asarray(signs[1])))
    probe = signs[0] * jnp.where(probe > 0, probe, 1)
    solved = solve(factors, probe)
    is_missed = abs(multiply(solved) - probe).max() > SINGULAR_RESIDUAL * abs(probe).max()
    regular = jnp.isfinite(solved).all() & ~is_missed
    status = jnp.where(regular, jnp.where(root.converged, RUNNING, Status.INCONSISTENT), Status.HIGH_INDEX)

    def inertia(inputs: Any) -> Array | float:
        """Q M (y' + y - given). It is zero, but has a derivative in a change of M that raises its rank."""
        if not context.demands.mass_moves:
            return 0.0
        f, drift = jax.jvp(
            lambda t: context.f_once(held, t, found, modes), (held_t,), (jnp.ones_like(held_t),)
        )
        rate = solve(factors, f - times(held.mass.constraints, drift))
        moved = _hold(jnp.where(jnp.isfinite(rate), rate, 0) + found - guess)
        return times(inputs.mass.constraints, inputs.mass.multiply(moved))

    def apply(inputs: Inputs, t: Array, given: Array) -> Array:
        y = found
        # Each pass leaves the value alone and makes one more order of derivative right.
        for _ in range(context.demands.order):
            y -= lax.custom_linear_solve(
                multiply,
                perturbation(residual(inputs, t, given, y, modes) - inertia(inputs)),
                lambda _, rhs: solve(factors, rhs),
                lambda _, rhs: solve(factors, rhs, transpose=True),
            )
        return jnp.where(status == RUNNING, y, given)

    return Projection(apply, modes, jnp.where(root.finite, status, Status.NOT_FINITE))


def _short_of_zero(y: Array, correction: Array) -> Array:
    """The share of a correction that leaves every component on its side of zero, unless that is too little.

    Laws of binding and saturation have a pole just below zero, and a meaningless root beyond it.
    """
    shares = (1 - KEPT_SHARE) * abs(y / correction)
    return jnp.where((y * correction < 0) & (shares > LEAST_SHARE), jnp.minimum(shares, 1), 1).min()


def _hold(x: Array) -> Array:
    return lax.stop_gradient(x) if jnp.issubdtype(x.dtype, jnp.inexact) else x
