"""The two Schur solves against the whole block system, and the damped iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtaylor as jt
from jaxtaylor.base.platform import Processor
from jaxtaylor.linalg.choose import dense_solver
from jaxtaylor.methods.newton.factored import FactoredSolve, eigenbasis
from jaxtaylor.methods.newton.guess import extrapolated
from jaxtaylor.methods.newton.schur import SchurSolve
from jaxtaylor.methods.newton.to_rounding import MAX_ITERATIONS, iterate_to_rounding
from jaxtaylor.methods.weights import pade_weights

EPSILON = np.finfo(float).eps


def whole_matrix(blocks, weights, mass):
    """The derivative of the residual: rows h [f]_k - (k + 1) M c_{k+1}, then Σ a_k c_k."""
    q, n = len(blocks), len(mass)
    whole = np.zeros((q + 1, q + 1, n, n))
    whole[:q, :q] = blocks
    for k in range(q):
        whole[k, k + 1] = -(k + 1) * mass
    whole[q] = weights[:, None, None] * np.eye(n)
    return whole.swapaxes(1, 2).reshape((q + 1) * n, -1)


def frozen_blocks(jacobian, q):
    return np.eye(q)[:, :, None, None] * jacobian


def corrections(solve, factor, residual):
    @jax.jit
    def both(residual):
        factors = factor()
        return solve.correct(factors, residual), solve.correct_transposed(factors, residual)

    return both(residual)


def factored(weights, jacobian, mass, residual):
    basis = eigenbasis(tuple(weights), np.dtype(float))
    solve = FactoredSolve(dense_solver(len(jacobian), Processor.CPU), basis, mass)
    return corrections(solve, lambda: solve.factor(lambda seeds: seeds @ jacobian.T), residual)


def assert_solves(found, whole, residual):
    for correction, matrix in zip(found, (whole, whole.T), strict=True):
        expected = -np.linalg.solve(matrix, residual.reshape(len(whole), -1)).reshape(residual.shape)
        assert_allclose(correction, expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize(("order", "size"), [(1, 1), (4, 3), (7, 12)])
def test_block_schur_solve_matches_a_dense_solve(order, size):
    rng = np.random.default_rng(order)
    blocks = np.tri(order)[:, :, None, None] * rng.normal(size=(order, order, size, size))
    weights, residual = pade_weights(0, order).new, rng.normal(size=(order + 1, size, 2))
    solve = SchurSolve(dense_solver(size, Processor.CPU), weights)
    found = corrections(solve, lambda: solve.factor(jnp.asarray(blocks)), residual)
    assert_solves(found, whole_matrix(blocks, weights, np.eye(size)), residual)


@pytest.mark.parametrize(
    ("p", "q", "size", "kind"),
    [(0, 1, 1, "none"), (0, 6, 3, "singular"), (4, 5, 12, "full"), (7, 8, 2, "none")],
)
def test_factored_solve_matches_a_dense_solve(p, q, size, kind):
    rng = np.random.default_rng(q)
    jacobian, residual = rng.normal(size=(size, size)), rng.normal(size=(q + 1, size, 2))
    mass = {"none": None, "singular": np.arange(float(size)), "full": rng.normal(size=(size, size))}[kind]
    matrix = np.eye(size) if mass is None else np.diag(mass) if mass.ndim == 1 else mass
    weights = pade_weights(p, q).new
    found = factored(weights, jacobian, mass, residual)
    assert_solves(found, whole_matrix(frozen_blocks(jacobian, q), weights, matrix), residual)


def test_factored_solve_keeps_a_slow_mode_beside_a_very_stiff_one():
    # The formed complement would have a condition number near 1e30 here.
    modes = np.array([[1.0, 1.0], [1.0, -2.0]])
    jacobian = modes @ np.diag([-1.0, -1e8]) @ np.linalg.inv(modes)
    residual = np.zeros((5, 2, 1))
    residual[-1, :, 0] = -modes[:, 0]
    correction, _ = factored(pade_weights(0, 4).new, jacobian, None, residual)
    assert_allclose(correction[0, :, 0], modes[:, 0] / (1 + 1 + 1 / 2 + 1 / 6 + 1 / 24), rtol=1e-6)


def test_both_solves_find_the_same_step_and_the_papers_converges_quadratically():
    f = lambda t, y, args: jnp.stack([y[1], 5 * (1 - y[0] ** 2) * y[1] - y[0]])
    y0, h = np.array([2.0, -0.5]), 0.1
    (y, exact), (other, frozen) = (jt.step(jt.AIT(2, name), f, 0.0, y0, h) for name in ("schur", "factored"))
    assert_allclose(y, other, rtol=1e-13)
    assert exact.stats.newton_iterations <= min(7, frozen.stats.newton_iterations)
    # The second-order method as the paper writes it out in section 3.2.
    g = lambda y: f(None, y, None)
    assert_allclose(y - h * g(y) - h / 4 * (g(y - h * g(y)) - g(y + h * g(y))), y0, rtol=1e-13)


def find_root(g, guess):
    slope = lambda x: jax.jvp(g, (x,), (jnp.ones_like(x),))[1]
    start = np.full((1, 1, 1), guess)
    root = jax.jit(lambda x: iterate_to_rounding(g, slope, lambda d, r: -r / d, x, np.ones(1), EPSILON))(
        start
    )
    return root._replace(x=root.x.item(), converged=root.converged.item())


def test_iteration_converges_to_rounding():
    root = find_root(lambda x: x**2 - 2, 1.0)
    assert root.converged and root.iterations <= 7
    assert abs(root.x - np.sqrt(2)) <= EPSILON


@pytest.mark.parametrize("g", [lambda x: jnp.arctan(x - 1), jnp.log], ids=["diverges", "leaves the domain"])
def test_damping_finds_a_root_that_full_steps_miss(g):
    root = find_root(g, 20.0)
    assert root.converged and root.x == pytest.approx(1, abs=4 * EPSILON)


def test_noise_in_the_residual_ends_the_iteration():
    root = find_root(lambda x: x - 1 + 1e-12 * jnp.sin(jax.lax.stop_gradient(1e15 * x)), 3.0)
    assert root.converged and root.iterations < 30 and abs(root.x - 1) < 1e-11


def test_an_equation_without_a_root_is_reported():
    root = find_root(lambda x: x**2 + 1, 0.7)
    assert not root.converged and root.finite and root.iterations <= MAX_ITERATIONS


def test_a_residual_that_is_nan_is_reported_at_once():
    root = find_root(jnp.log, -1.0)
    assert not root.converged and not root.finite and root.iterations <= 2


@pytest.mark.parametrize("ratio", [-0.3, -3.0])
def test_the_guess_continues_an_alternating_series_beyond_its_radius(ratio):
    """The series of 1 / (1 - ratio s), of a polynomial, and of zero."""
    k = np.arange(6)
    old = np.stack([ratio**k, k == 2, 0 * k], 1)[..., None]
    expected = np.stack([ratio**k / (1 - ratio) ** (k + 1), [1, 2, 1, 0, 0, 0], 0 * k], 1)
    assert_allclose(extrapolated(jnp.asarray(old))[..., 0], expected, atol=1e-12)
