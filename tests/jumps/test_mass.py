"""Mass matrices and DAEs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from routes import ROUTES
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxtaylor as jt

REGULAR = np.array([[2.0, 1.0], [-1.0, 3.0]])


@pytest.mark.parametrize(
    "options", [{}, {"steps": 10}, {"method": jt.AET(6)}, {"method": jt.IT(6, newton="schur")}], ids=repr
)
def test_a_regular_mass_matrix(options):
    sol = jt.solve(lambda t, y, _: -y, [1, 2], [0, 3], mass=REGULAR, **options)
    np.testing.assert_allclose(sol.y_end, expm(-3 * np.linalg.inv(REGULAR)) @ [1, 2], rtol=1e-5)


def test_a_complex_mass_matrix():
    sol = jt.solve(lambda t, y, _: y, np.array([1, 1j]), [0, 1], mass=[1j, 2])
    np.testing.assert_allclose(sol.y_end, [np.exp(-1j), 1j * np.exp(0.5)], rtol=1e-6)


@pytest.mark.slow
def test_derivative_in_the_mass():
    end = lambda m: jt.solve(lambda t, y, _: -y, [1, 2], [0, 3], mass=m * REGULAR).y_end[0]
    exact = lambda m: jax.scipy.linalg.expm(-3 / m * np.linalg.inv(REGULAR))[0] @ jnp.array([1, 2])
    assert jax.grad(end)(1.3) == pytest.approx(float(jax.grad(exact)(1.3)), rel=1e-5)


@pytest.mark.slow
def test_akzo_nobel_is_as_accurate_between_steps():
    problem, ts = jt.problems.chemakzo(), np.linspace(0, 180, 400)
    complete = lambda x: jnp.append(x, 115.83 * x[0] * x[3])
    reduced = jax.jit(lambda t, x: problem.f(t, complete(x), None)[:5])
    xs = solve_ivp(reduced, (0, 180), problem.y0[:5], "Radau", ts, rtol=1e-13, atol=1e-16).y.T
    reference = jax.vmap(complete)(xs)
    for rtol in (1e-4, 1e-7, 1e-10):
        sol = jt.solve(problem.f, problem.y0, ts, mass=problem.mass, rtol=rtol, atol=rtol * problem.scale)
        assert (abs(sol.ys - reference) / (problem.scale + abs(reference))).max() < 20 * rtol


@pytest.mark.slow
def test_a_singular_mass_matrix_that_is_not_diagonal_with_fast_forcing():
    # x' = z - x and 0 = sin(50 t) - z, seen through two changes of basis.
    left, right = np.array([[1.0, 2.0], [0.3, -1.0]]), np.array([[1.0, 1.0], [-0.5, 2.0]])

    def f(t, y, _):
        x, z = right @ y
        return left @ jnp.stack([z - x, jnp.sin(50 * t) - z])

    ts = np.linspace(0, 2, 301)
    x = (np.sin(50 * ts) - 50 * np.cos(50 * ts) + 50 * np.exp(-ts)) / 2501
    for rtol in (1e-4, 1e-8, 1e-12):
        y0 = np.linalg.solve(right, [0, 5])  # off the constraint
        sol = jt.solve(f, y0, ts, mass=left @ np.diag([1, 0]) @ right, rtol=rtol, atol=rtol)
        np.testing.assert_allclose(sol.ys @ right.T, np.stack([x, np.sin(50 * ts)], 1), atol=100 * rtol)
        assert sol.stats.steps + sol.stats.rejected < 2000


def constrained(t, y, p):
    """z = √x, so that x' = -p₀ z gives √x = √x₀ - p₀ t / 2."""
    return jnp.stack([-p[0] * y[1], y[1] ** 3 + y[1] - (y[0] + 1) * jnp.sqrt(y[0])])


@pytest.mark.parametrize("unused", ROUTES)
@pytest.mark.slow
def test_the_state_is_made_consistent_at_the_start_and_after_a_dose(unused):
    def solved(p):
        add = lambda i, t, y, p: y + jnp.array([p[2], 0])
        return jt.solve(constrained, [p[1], 30.0], [0, 2], p, mass=[1, 0], stops=p[3:4], at_stop=add).ys[:, 1]

    def exact(p):
        after = jnp.sqrt((jnp.sqrt(p[1]) - p[0] * p[3] / 2) ** 2 + p[2])
        return jnp.stack([jnp.sqrt(p[1]), after - p[0] * (2 - p[3]) / 2])

    p = jnp.array([0.5, 4.0, 3.0, 0.8] + [0.0] * unused)
    found, pull = jax.vjp(solved, p)
    np.testing.assert_allclose(found, exact(p), rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(pull)(jnp.eye(2))[0], jax.jacrev(exact)(p), rtol=1e-5, atol=1e-8)


def test_an_event_on_an_algebraic_variable_fires_once():
    event = jt.Event(lambda t, y, p: y[1] - 1.5, action=lambda t, y, p: y)
    sol = jt.solve(constrained, [4.0, 0.0], [0, 4], [0.5], mass=[1, 0], events=event, rtol=1e-4)
    assert sol.event_count == 1
    assert sol.event_times[0] == pytest.approx(2, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"steps": 40}, {"method": jt.AIT(3)}, {"method": jt.IT(4), "steps": 40}], ids=repr
)
def test_a_dae_with_other_implicit_methods_backward(options):
    sol = jt.solve(constrained, [4.0, 1.0], [0, -2], [0.5], mass=[1, 0], **options)
    np.testing.assert_allclose(sol.ys, [[4, 2], [6.25, 2.5]], rtol=1e-5)


def test_robertson_as_a_dae():
    problem = jt.problems.rober()
    f = lambda t, y, _: jnp.append(problem.f(t, y, None)[:2], y.sum() - 1)
    for rtol in (1e-6, 1e-12):
        sol = jt.solve(
            f, problem.y0, problem.ts, mass=[1, 1, 0], rtol=rtol, atol=np.array([1e-8, 1e-8, 1]) * rtol
        )
        assert problem.error(sol.y_end) < 100 * rtol
        assert sol.stats.steps + sol.stats.rejected < 1000


@pytest.mark.parametrize("mix", [np.eye(2), np.array([[1.0, 0.7], [0.3, -1.1]])], ids=["diagonal", "full"])
@pytest.mark.slow
def test_a_higher_index_is_named(mix):
    f = lambda t, y, _: mix @ jnp.stack([(mix @ y)[1], (mix @ y)[0] - jnp.sin(t)])
    with pytest.warns(jt.SolveWarning, match="index"):
        sol = jt.solve(f, np.linalg.solve(mix, [0, 1]), [0, 1], mass=mix @ np.diag([1, 0]) @ mix)
    assert sol.status == jt.Status.HIGH_INDEX
    assert np.isnan(sol.ys).all()


@pytest.mark.slow
def test_a_constraint_with_no_solution_is_named():
    with pytest.warns(jt.SolveWarning, match="consistent"):
        sol = jt.solve(lambda t, y, _: jnp.stack([y[1], y[1] ** 2 + 1]), [0.0, 0.7], [0, 1], mass=[1, 0])
    assert np.isnan(sol.ys).all()


def test_a_traced_singular_mass_fails_an_explicit_method():
    sol = jax.jit(lambda m: jt.solve(lambda t, y, _: -y, [1, 1], [0, 1], mass=m, method=jt.AET(2)))(
        np.ones((2, 2))
    )
    assert sol.status == jt.Status.SINGULAR_MASS
    assert np.isnan(sol.ys).all()


@pytest.mark.slow
def test_a_binding_law_stays_on_its_positive_root():
    def free_drug(total, k, factor):
        f = lambda t, y, _: [0.0, y[1] * (1 + 1 / (k + y[1])) - y[0]]
        dilute = lambda i, t, y, _: y.at[0].multiply(factor)
        return jt.solve(f, [total, total], [0, 2], mass=[1, 0], stops=[1.0], at_stop=dilute).ys

    cases = np.meshgrid([0.5, 5.0, 500.0], [1e-5, 1e-2, 1.0], [1e-3, 0.1, 10.0])
    total, k, factor = (x.ravel() for x in cases)
    totals, free = jax.vmap(free_drug)(total, k, factor).T
    b = k + 1 - totals
    np.testing.assert_allclose(free, (np.sqrt(b * b + 4 * k * totals) - b) / 2, rtol=1e-6)


def finite_elements(size):
    return scipy.sparse.diags_array(
        [1 / 6, 4 / 6, 1 / 6], offsets=[-1, 0, 1], shape=(size, size), format="csr"
    )


def test_a_sparse_mass_matrix_stays_sparse():
    size = 30_000
    call = lambda y: jt.solve(lambda t, y, _: -y, y, [0.0, 1.0], mass=finite_elements(size)).y_end
    assert max(np.size(x) for x in jax.make_jaxpr(call)(np.ones(size)).consts) < 20 * size


def scattered(size):
    """Regular, on many diagonals, and not to be factored without pivoting."""
    random = np.random.default_rng(0)
    matrix = finite_elements(size).toarray() + 0.1 * (random.random((size, size)) < 0.02)
    return scipy.sparse.csr_array(matrix[[1, 0, *range(2, size)]][:, [1, 0, 3, 2, *range(4, size)]] * 1.0)


@pytest.mark.parametrize(
    ("mass", "method"), [(finite_elements(60), None), (scattered(60), jt.AET(4))], ids=["banded", "scattered"]
)
@pytest.mark.slow
def test_a_sparse_mass_matrix_gives_the_matrix_exponential_and_its_gradient(mass, method):
    def total(y0, t1):
        return jt.solve(lambda t, y, _: -y, y0, jnp.stack([0.0, t1]), mass=mass, method=method).y_end.sum()

    y0, rate = np.linspace(1, 2, 60), -np.linalg.inv(mass.toarray())
    flow = scipy.linalg.expm(0.3 * rate)
    value, (in_y0, in_t1) = jax.value_and_grad(total, (0, 1))(y0, 0.3)
    np.testing.assert_allclose([value, in_t1], [(flow @ y0).sum(), (rate @ flow @ y0).sum()], rtol=1e-4)
    np.testing.assert_allclose(in_y0, flow.sum(0), atol=1e-4 * abs(flow).max())


@pytest.mark.slow
def test_a_sparse_mass_matrix_with_algebraic_equations():
    size = 50
    mass = scipy.sparse.block_diag([finite_elements(size), [[0.0]]], "csr")
    f = lambda t, y, _: jnp.append(-y[:-1], y[:-1].sum() - y[-1])
    exact = scipy.linalg.expm(-np.linalg.inv(finite_elements(size).toarray())) @ np.ones(size)
    sol = jt.solve(f, np.ones(size + 1), [0, 1], mass=mass)
    np.testing.assert_allclose(sol.y_end, [*exact, exact.sum()], rtol=1e-5)


def test_a_large_sparse_mass_must_show_how_it_is_singular():
    mass = scipy.sparse.block_diag([np.ones((2, 2))] * 1500)
    with pytest.raises(ValueError, match="empty row"):
        jt.solve(lambda t, y, _: -y, np.ones(3000), [0, 1], mass=mass)


def test_a_diagonal_mass_like_the_state():
    f = lambda t, y, _: {"x": -y["a"], "a": 2 * y["x"] - y["a"]}
    sol = jt.solve(f, {"x": 1.0, "a": 0.0}, [0, 1], mass={"x": 4, "a": 0})
    np.testing.assert_allclose([sol.y_end["x"], sol.y_end["a"]], np.exp(-0.5) * np.array([1, 2]), rtol=1e-6)


@pytest.mark.parametrize("derivative", [jax.jacfwd, pytest.param(jax.grad, marks=pytest.mark.slow)])
def test_derivatives_in_a_mass_with_a_zero(derivative):
    """With a small mass m, the first component lags behind its input: it is sin t - m cos t."""

    def end(mass):
        return jt.solve(lambda t, y, _: [jnp.sin(t) - y[0], y[0]], [0.0, 0.0], [0, 2], mass=mass).y_end[1]

    found = derivative(end)(jnp.array([0.0, 3.0]))
    np.testing.assert_allclose(found, [-np.sin(2) / 3, (np.cos(2) - 1) / 9], rtol=1e-5)


@pytest.mark.slow
def test_the_gradient_in_a_capacitor_between_two_nodes():
    """It charges through two unit resistors, from a start that is not consistent."""

    def drop(farads):
        mass = farads * jnp.array([[1, -1], [-1, 1]])
        ends = jt.solve(lambda t, u, _: [1 - u[0], -u[1]], [0.0, 0.0], [0, 2], mass=mass).y_end
        return ends[0] - ends[1]

    assert jax.grad(drop)(0.5) == pytest.approx(-4 * np.exp(-2), rel=1e-5)
