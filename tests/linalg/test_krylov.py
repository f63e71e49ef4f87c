"""Solving by iteration: its results, its derivatives, its guards, and when the default takes it."""

import pickle
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxtaylor as jt
from jaxtaylor.base.platform import Processor
from jaxtaylor.linalg.choose import Needs, choose_solver, iterative_solver
from jaxtaylor.linalg.grid import find_grid
from jaxtaylor.linalg.krylov import Equations, Iterative

SHIFTS = np.array([3.0, 5.0, 6.0])


def second_difference(length, wraps=False, reach=1):
    offsets = [k for k in range(-reach, reach + 1) if k]
    offsets += [k - np.sign(k) * length for k in offsets if wraps]
    links = scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(length, length))
    return links - scipy.sparse.diags_array(links.sum(1))


def on_grid(cells, species=1, interleaved=False, **stencil):
    """Diffusion, and reactions among all species of a cell."""
    spread = reduce(scipy.sparse.kronsum, [second_difference(n, **stencil) for n in cells[::-1]])
    mixing = np.ones((species, species)) - (species + 0.1) * np.eye(species)
    return scipy.sparse.csr_array(scipy.sparse.kronsum(*[spread, mixing][:: -1 if interleaved else 1]))


def laplacian(u, mode="edge"):
    padded = jnp.pad(u, 1, mode)
    inner = [slice(1, -1)] * u.ndim
    return sum(jnp.diff(padded, 2, a)[(*inner[:a], slice(None), *inner[a + 1 :])] for a in range(u.ndim))


@pytest.mark.parametrize("cells", [(30,), (9, 16), (8, 11, 10)])
@pytest.mark.parametrize("interleaved", [False, True])
@pytest.mark.parametrize("stencil", [{}, {"wraps": True}, {"reach": 2}], ids=str)
def test_a_grid_is_found_in_its_pattern(cells, interleaved, stencil):
    grid = find_grid(on_grid(cells, 3, interleaved, **stencil))
    assert (grid.cells, grid.inner, grid.species) == (cells, 3 if interleaved else 1, 3)
    assert grid.is_plain == ("reach" not in stencil)
    assert {axis.wraps for axis in grid.axes} == {"wraps" in stencil}


def shuffled(matrix):
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


@pytest.mark.parametrize(
    ("build", "iterates"),
    [
        (lambda: on_grid((5000,), 2), False),
        (lambda: on_grid((32, 32), 2), False),
        (lambda: on_grid((80, 80), 2), True),
        (lambda: on_grid((64, 64), reach=2), False),
        (lambda: on_grid((64, 64, 64)), True),
        (lambda: shuffled(on_grid((24, 24, 24))), True),
    ],
)
def test_the_default_iterates_where_factors_fill_in(build, iterates):
    pattern = build() != 0
    mass = scipy.sparse.eye_array(pattern.shape[0], dtype=bool, format="csr")
    needs = Needs(pattern.shape[0], lambda: pattern, None, False, mass, False, Processor.CPU, True)
    assert isinstance(choose_solver(needs), Iterative) == iterates


@pytest.mark.slow
@pytest.mark.parametrize("transpose", [False, True])
def test_multigrid_needs_few_products_however_stiff(transpose, monkeypatch):
    for name in ("MAX_PRODUCTS", "MAX_TRANSPOSED"):
        monkeypatch.setattr(f"jaxtaylor.linalg.krylov.{name}", 25)
    pattern = on_grid((9, 21), 2, interleaved=True, wraps=True)
    size, random = pattern.shape[0], np.random.default_rng(0)
    matrix, mass = 1e4 * pattern.toarray(), random.uniform(1, 2, size)
    rhs, ones = random.normal(size=(3, size, 2)), jnp.ones(size)
    solver = iterative_solver(lambda: pattern).at(
        Equations(lambda y: matrix @ y, None, ones, True), (ones, ones)
    )

    @jax.jit
    def solve(rhs):
        factors = solver.factor(jnp.asarray(SHIFTS), jnp.asarray(mass), lambda x: x @ matrix.T)
        return solver.solve(factors, rhs, transpose)

    pair = np.linalg.solve((3 - 5j if transpose else 3 + 5j) * np.diag(mass) - matrix, rhs[0] + 1j * rhs[1])
    exact = np.stack([pair.real, pair.imag, np.linalg.solve(6 * np.diag(mass) - matrix, rhs[2])])
    assert np.linalg.norm(solve(rhs) - exact) < 0.01 * np.linalg.norm(exact)


SIDE = 32
WAVES = 2 * np.cos(2 * np.pi * np.arange(SIDE) / SIDE) - 2
MODE = np.cos(2 * np.pi * np.arange(SIDE) / SIDE)


def ring(t, y, k):
    """Heat on a ring, and a species that would grow if it were there."""
    return {"u": k * laplacian(y["u"], "wrap"), "v": 50 * y["v"]}


def by_fft(t, y, shift, k):
    def solve(b):
        return {"u": jnp.fft.ifft(jnp.fft.fft(b["u"]) / (shift - k * WAVES)), "v": b["v"] / shift + 0 * k}

    return solve


def ring_end(k, preconditioner=by_fft, end=0.01, **options):
    y0 = {"u": 1 + MODE, "v": 0.0}
    return jt.solve(ring, y0, [0, end], k, jacobian=jt.Krylov(preconditioner), **options)


@pytest.mark.core
def test_a_preconditioner_by_fft_on_a_pytree_with_a_pickle():
    sol = pickle.loads(pickle.dumps(ring_end(3000.0, dense=True)))
    assert_allclose(sol.evaluate(0.004)["u"], 1 + np.exp(12 * WAVES[1]) * MODE, atol=1e-6)
    assert sol.y_end["v"] == 0 and sol.stats.steps < 30


@pytest.mark.slow
@pytest.mark.parametrize("preconditioner", [None, by_fft])
@pytest.mark.parametrize(
    ("transform", "order"),
    [(jax.jacfwd, 1), (jax.grad, 1), (jax.hessian, 2), (lambda f: jax.jacfwd(jax.jacfwd(f)), 2)],
)
def test_derivatives_of_a_batch(preconditioner, transform, order):
    ks, rate = np.array([1000.0, 5000.0]), 0.01 * WAVES[1]
    found = jax.jit(jax.vmap(transform(lambda k: ring_end(k, preconditioner).y_end["u"][0])))(ks)
    assert_allclose(found, rate**order * np.exp(rate * ks), rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_in_a_whole_field_by_the_backward_sweep():
    matrix = 50 * on_grid((8, 9)).toarray() + 20 * (np.eye(72, k=9) - np.eye(72))
    y0, weights = np.random.default_rng(0).uniform(size=(2, 72))
    loss = lambda y0: jt.solve(lambda t, y, _: matrix @ y, y0, [0, 0.1], jacobian=jt.Krylov()).y_end @ weights
    assert_allclose(jax.grad(loss)(y0), weights @ expm(0.1 * matrix), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"dtype": jnp.float32}, 1e-4),
        ({"steps": 10}, 1e-6),
        ({"end": -1e-4}, 1e-6),
        ({"mass": np.full(33, 2)}, 1e-6),
    ],
    ids=["float32", "fixed steps", "backward", "mass"],
)
@pytest.mark.parametrize("preconditioner", [None, by_fft])
def test_other_options(options, error, preconditioner):
    time = options.get("end", 0.01) / np.max(options.get("mass", 1))
    sol = ring_end(3000.0, preconditioner, **options)
    assert_allclose(sol.y_end["u"], 1 + np.exp(3000 * time * WAVES[1]) * MODE, atol=error)


@pytest.mark.slow
def test_a_mass_matrix_and_a_complex_state():
    spread = second_difference(SIDE, wraps=True)
    mass = scipy.sparse.eye_array(SIDE) + spread / 6
    f = lambda t, y, _: (300 + 100j) * laplacian(y, "wrap")
    sol = jt.solve(f, MODE + 0j, [0, 0.1], mass=mass, jacobian=jt.Krylov())
    assert_allclose(sol.y_end, np.exp((30 + 10j) * WAVES[1] / (1 + WAVES[1] / 6)) * MODE, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxtaylor.SolveWarning")
def test_a_poor_preconditioner_never_gives_a_wrong_result():
    rates, f = np.logspace(-1, 4, 20), lambda t, y, _: -rates * (y - jnp.cos(t))
    poor = jt.Krylov(lambda t, y, shift, factors: lambda b: factors * b)
    solve = lambda factors: jt.solve(f, np.ones(20), [0, 1], factors, jacobian=poor, max_steps=200)
    exact = (rates**2 * np.cos(1) + rates * np.sin(1) + np.exp(-rates)) / (1 + rates**2)
    assert_allclose(solve(np.full(20, 1e-12)).y_end, exact, rtol=1e-5)
    for blind in (np.zeros(20), np.arange(20.0)):
        sol = solve(blind)
        assert not sol.success or np.allclose(sol.y_end, exact, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["grid", "shuffled"])
def test_a_tiny_seed_grows_and_does_not_cross_a_wall(order):
    size = 48
    places = np.arange(size) if order == "grid" else np.random.default_rng(0).permutation(size)
    conductance = np.where(np.arange(size - 1) == 34, 0, 20.0)

    def fisher(u, xp):
        return xp.diff(xp.pad(conductance * xp.diff(u), 1)) + u * (1 - u)

    u0 = 1e-20 * (np.arange(size) == 3)
    f = lambda t, y, _: fisher(y[np.argsort(places)], jnp)[places]
    found = jt.solve(f, u0[places], [0, 49], jacobian=jt.Krylov()).y_end[np.argsort(places)]
    exact = solve_ivp(lambda t, u: fisher(u, np), [0, 49], u0, "DOP853", rtol=1e-10, atol=1e-40).y[:, -1]
    assert_allclose(found, exact, rtol=1e-4)
    assert exact[0] > 0.1 and not found[35:].any()


@pytest.mark.slow
def test_a_departure_far_below_the_tolerance_grows_at_its_rate():
    f = lambda t, y, _: np.array([[0, 1], [1, -1]]) @ (y - 3)
    sol = jt.solve(f, [3 - 1e-9, 3], [0, 30], jacobian=jt.Krylov())
    assert_allclose(sol.y_end - 3, -1e-9 * expm(30 * np.array([[0, 1], [1, -1]]))[0], rtol=1e-3)


@pytest.mark.slow
def test_stiff_reactions_in_three_dimensions_by_default():
    side, problem = 16, jt.problems.rober()
    wave = np.cos(np.pi * (np.arange(side) + 0.5) / side)
    mode = wave[:, None, None] * wave[:, None] * wave

    def f(t, y, _):
        return problem.f(t, y, None) + jax.vmap(laplacian)(y)

    sol = jt.solve(f, np.stack([1 + mode / 2, 0 * mode, 0 * mode]), [0, 10])
    # The reactions keep the total, which therefore only diffuses.
    assert_allclose(sol.y_end.sum(0), 1 + np.exp(30 * (2 * np.cos(np.pi / side) - 2)) * mode / 2, rtol=1e-6)
    assert sol.stats.steps + sol.stats.rejected < 60


@pytest.mark.slow
@pytest.mark.cpu_only
def test_the_default_has_factors_in_reserve_where_multigrid_stalls():
    side = 20
    wave, rate = np.cos(np.pi * (np.arange(side) + 0.5) / side), 2 - 2 * np.cos(np.pi / side)
    across = np.broadcast_to(np.random.default_rng(0).normal(size=(12, 12)), (side, 12, 12))

    def f(t, u, _):
        along = jnp.diff(jnp.pad(u, [(1, 1), (0, 0), (0, 0)], "edge"), 2, 0)
        return 1e8 * along + 1e-12 * laplacian(u) - u + jnp.cos(t) * rate * wave[:, None, None]

    sol = jt.solve(f, across, [0, 3], max_steps=60)
    assert_allclose(sol.y_end, np.exp(-3) * across, atol=1e-6)


@pytest.mark.slow
def test_a_steady_state_and_a_fit_with_a_preconditioner():
    f = lambda t, y, p: p["k"] * laplacian(y, "wrap") - y + MODE
    krylov = jt.Krylov(lambda t, y, s, p: lambda b: jnp.fft.ifft(jnp.fft.fft(b) / (s + 1 - p["k"] * WAVES)))
    rate = 1 - 100 * WAVES[1]
    assert_allclose(jt.steady_state(f, 0 * MODE, {"k": 100.0}, jacobian=krylov).y_end, MODE / rate, atol=1e-6)
    ts = np.linspace(0.1, 1, 5)
    fit = jt.fit(
        f,
        0 * MODE,
        ts,
        -np.expm1(-rate * ts) / rate,
        {"k": 50.0},
        t0=0.0,
        observe=lambda t, y, p: y[0],
        jacobian=krylov,
    )
    assert fit.params["k"] == pytest.approx(100, rel=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"mass": np.arange(33)}, ValueError, "DAE"),
        ({"preconditioner": 1}, TypeError, "function"),
        ({"preconditioner": lambda b: b}, TypeError, "t, y, shift, args"),
        ({"preconditioner": lambda t, y, shift, k: y}, TypeError, "return a function"),
        ({"preconditioner": lambda t, y, shift, k: lambda b: b["u"]}, ValueError, "structure"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        ring_end(1.0, **options)
