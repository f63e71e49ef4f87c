"""Banded and sparse Jacobians, and the linear solvers behind them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import jaxtaylor as jt
from jaxtaylor.linalg.dense import Dense, SmallDense
from jaxtaylor.linalg.elimination import plan_elimination
from jaxtaylor.linalg.sparse import SparseLU
from jaxtaylor.linalg.sweeps import ByList, ByRows


def sparse_solver(pattern):
    pattern = scipy.sparse.csr_array(pattern)
    return SparseLU(pattern, plan_elimination(pattern, max_updates=10**6), None, verify=False)


@settings(max_examples=4)
@given(st.integers(0, 1000))
@pytest.mark.parametrize("make", [sparse_solver, lambda p: Dense(len(p)), lambda p: SmallDense(len(p))])
@pytest.mark.parametrize("size", [3, 9])
def test_shifted_solvers_match_numpy(size, make, seed):
    random = np.random.default_rng(seed)
    pattern = random.uniform(size=(size, size)) < 2.7 / size
    matrix, mass = pattern * random.normal(size=pattern.shape), random.uniform(1, 2, size)
    rhs, solver = random.normal(size=(3, size, 2)), make(pattern)

    @jax.jit
    def solve_each_way(rhs):
        factors = solver.factor(jnp.array([2.0, 4.0, 3.0]), jnp.asarray(mass), lambda seeds: seeds @ matrix.T)
        return [solver.solve(factors, *given) for given in ((rhs,), (rhs, True), (rhs[2:],))]

    *both, last = solve_each_way(rhs)
    np.testing.assert_allclose(last, both[0][2:], atol=1e-11)
    for found, a, shift in zip(both, (matrix, matrix.T), (2 + 4j, 2 - 4j), strict=True):
        pair = np.linalg.solve(shift * np.diag(mass) - a, rhs[0] + 1j * rhs[1])
        real = np.linalg.solve(3 * np.diag(mass) - a, rhs[2])
        np.testing.assert_allclose(found, [pair.real, pair.imag, real], atol=1e-11)


@pytest.mark.parametrize("way", [ByList, ByRows])
@pytest.mark.parametrize("share", [0, 0.2])
def test_both_eliminations_give_factors_of_the_matrix(way, share):
    random = np.random.default_rng(0)
    matrix = (random.uniform(size=(12, 12)) < share) * random.normal(size=(12, 12)) + 5 * np.eye(12)
    filled = plan_elimination(matrix != 0, reorder=False, max_updates=10**6).filled
    lu = np.zeros_like(matrix)
    lu[filled.nonzero()] = jax.jit(way(filled))(matrix[filled.nonzero()][:, None])[:, 0]
    lower, upper = np.tril(lu, -1) + np.eye(12), np.triu(lu, 1) - np.diag(1 / lu.diagonal())
    np.testing.assert_allclose(lower @ upper, matrix, atol=1e-13)


@pytest.mark.parametrize("jacobian", [jt.Banded(2, 2), jt.Sparse()], ids=repr)
@pytest.mark.core
def test_the_brusselator_meets_its_reference(jacobian):
    problem = jt.problems.bruss()
    for rtol in (1e-4, 1e-7, 1e-10):
        sol = jt.solve(problem.f, problem.y0, problem.ts, jacobian=jacobian, rtol=rtol, atol=rtol)
        assert problem.error(sol.y_end) < 10 * rtol
        assert sol.stats.steps + sol.stats.rejected < 100


@pytest.mark.slow
def test_ten_thousand_copies_of_robertson():
    problem = jt.problems.rober()
    f = lambda t, y, _: jax.vmap(lambda y: problem.f(t, y, None))(y)
    sol = jt.solve(
        f, np.tile(problem.y0, (10_000, 1)), problem.ts, jacobian=jt.Sparse(), rtol=1e-4, atol=1e-12
    )
    assert max(problem.error(sol.y_end[i]) for i in (0, -1)) < 1e-4


def heat(t, u, k):
    padded = jnp.pad(u, 1)
    return k * (len(u) + 1) ** 2 * (padded[2:] - 2 * u + padded[:-2])


def lowest_mode(size):
    """An eigenvector of `heat`, and its rate of decay."""
    return np.sin(np.pi * np.arange(1, size + 1) / (size + 1)), (
        2 * (size + 1) * np.sin(np.pi / 2 / (size + 1))
    ) ** 2


@pytest.mark.slow
def test_derivatives_keep_the_structure():
    size = 20_000  # dense factors would be refused
    mode, rate = lowest_mode(size)
    loss = lambda u0, k: jt.solve(heat, u0, [0, 0.1], k, jacobian=jt.Banded(1, 1), rtol=1e-4).y_end @ mode
    of_start, of_k = jax.grad(loss, (0, 1))(mode, 1.0)
    np.testing.assert_allclose(of_start, np.exp(-0.1 * rate) * mode, atol=1e-4)
    assert of_k == pytest.approx(-0.1 * rate * np.exp(-0.1 * rate) * mode @ mode, rel=1e-4)


def test_two_dimensions_with_fixed_steps():
    mode, rate = lowest_mode(24)
    f = lambda t, u, _: (
        jax.vmap(lambda row: heat(t, row, 1.0))(u) + jax.vmap(lambda row: heat(t, row, 1.0), 1, 1)(u)
    )
    sol = jt.solve(f, np.outer(mode, mode), [0, 0.1], jacobian=jt.Sparse(), method=jt.AIT(4), steps=20)
    np.testing.assert_allclose(sol.y_end, np.exp(-0.2 * rate) * np.outer(mode, mode), atol=1e-6)


@pytest.mark.parametrize("coupling", ["periodic", "hidden"])
@pytest.mark.slow
def test_a_structure_that_misses_entries_is_still_right(coupling):
    size = 60
    ring = 300 * (np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0) - 2 * np.eye(size))
    y0 = np.random.default_rng(0).uniform(size=size)
    if coupling == "periodic":
        sol = jt.solve(lambda t, y, _: ring @ y, y0, [0, 1], jacobian=jt.Banded(1, 1))
    else:  # a matrix in args may hold anything, so only the solve can find the missed entries
        sol = jt.solve(lambda t, y, a: a @ y, y0, [0, 1], ring, jacobian=jt.Banded(0, 0))
    np.testing.assert_allclose(sol.y_end, expm(ring) @ y0, rtol=1e-5)


@pytest.mark.slow
def test_a_large_dae_whose_constraints_are_out_of_order():
    # Each cell has x' = -v, 0 = w - x and 0 = v - 2 w, so neither constraint holds its own variable.
    f = lambda t, y, _: jnp.stack([-y[:, 1], y[:, 2] - y[:, 0], y[:, 1] - 2 * y[:, 2]], 1)
    sol = jt.solve(f, np.ones((200, 3)), [0, 1], mass=np.tile([1, 0, 0], 200), jacobian=jt.Sparse())
    np.testing.assert_allclose(sol.y_end, np.exp(-2) * np.tile([1, 2, 1], (200, 1)), rtol=1e-5)


def test_a_banded_mass_matrix():
    size = 100
    mode, rate = lowest_mode(size)
    mass = scipy.sparse.diags_array([1 / 6, 2 / 3, 1 / 6], offsets=[-1, 0, 1], shape=(size, size))
    sol = jt.solve(heat, mode, [0, 0.1], 1.0, mass=mass, jacobian=jt.Banded(1, 1))
    np.testing.assert_allclose(
        sol.y_end, np.exp(-0.1 * rate / (mode @ mass @ mode / (mode @ mode))) * mode, rtol=1e-5
    )


@pytest.mark.slow
def test_a_dense_system_of_middling_size():
    random = np.random.default_rng(0)
    basis = np.linalg.qr(random.normal(size=(50, 50)))[0]
    matrix, y0 = basis * -np.logspace(-1, 5, 50) @ basis.T, random.normal(size=50)
    sol = jt.solve(lambda t, y, a: a @ y, y0, [0, 1], matrix)
    np.testing.assert_allclose(sol.y_end, expm(matrix) @ y0, atol=1e-6)
