"""The five methods: order, stability, closed forms, and adaptive steps."""

from dataclasses import FrozenInstanceError
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import Polynomial
from numpy.testing import assert_allclose

import jaxtaylor as jt
from jaxtaylor.methods import differences

METHODS = [jt.AET(3), jt.ET(4), jt.AIT(4), jt.IT(3), jt.PadeAIT(5)]
PADE_ORDERS = range(1, jt.PadeAIT.max_order + 1, 2)


def pendulum(t, y, args):
    """A nonlinear system that depends on t."""
    return jnp.stack([y[1], jnp.cos(2 * t) - jnp.sin(y[0]) - y[1] / 2])


START, END = np.array([1.0, 0.5]), 2.0


@pytest.fixture(scope="module")
def swing():
    f = lambda t, y: [y[1], np.cos(2 * t) - np.sin(y[0]) - y[1] / 2]
    return scipy.integrate.solve_ivp(
        f, (0, END), START, "DOP853", rtol=3e-14, atol=1e-15, max_step=0.02, dense_output=True
    ).sol


def truncated_exp(degree):
    return Polynomial([1 / factorial(k) for k in range(degree + 1)])


def stability(method, z):
    return np.asarray(jax.jit(jt.stability)(method, z))


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_observed_order_on_a_system(method, swing):
    step = jax.jit(lambda t, y, h: jt.step(method, pendulum, t, y, h)[0])

    def error(steps):
        y = START
        for n in range(steps):
            y = step(n * END / steps, y, END / steps)
        return abs(y - swing(END)).max()

    assert np.log2(error(80) / error(160)) == pytest.approx(method.order, abs=0.2)


def test_carried_coefficients_keep_the_two_sided_order(swing):
    ends = [jt.solve(pendulum, START, [0, END], method=jt.PadeAIT(7), steps=n).y_end for n in (10, 20)]
    coarse, fine = abs(np.array(ends) - swing(END)).max(1)
    assert np.log2(coarse / fine) == pytest.approx(7, abs=0.4)


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_adaptive_steps_follow_the_tolerance(method, swing):
    ts = np.linspace(0, END, 23)
    loose, tight = (jt.solve(pendulum, START, ts, method=method, rtol=tol, atol=tol) for tol in (1e-5, 1e-9))
    for sol, tol in ((loose, 1e-5), (tight, 1e-9)):
        # The tolerance bounds the error of each step, and these add up.
        assert abs(sol.ys - swing(ts).T).max() < 3 * tol * sol.stats.steps
    # Four more digits cost a factor of about 10^(4 / order) in steps.
    assert loose.stats.steps < tight.stats.steps < 1.5 * 10 ** (4 / method.order) * loose.stats.steps


@pytest.mark.parametrize("method", METHODS, ids=str)
def test_one_step_multiplies_by_the_stability_function(method):
    step = jax.jit(lambda rate: jt.step(method, lambda t, y, rate: rate * y, 0.0, 1.0 + 0j, 0.5, rate)[0])
    zs = np.array([0, 0.3, -1, 2j, -3 + 4j, -50, -200 + 700j, -1e4])
    assert_allclose([step(2 * z) for z in zs], stability(method, zs), rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize("method", [*METHODS, jt.AIT(1), jt.PadeAIT(9)], ids=str)
def test_stability_function_is_the_pade_approximant(method):
    p, q = method.degrees
    # The series of exp times the denominator has no terms of degree p + 1 to p + q.
    series = truncated_exp(p + q).coef
    product = scipy.linalg.toeplitz(series, np.zeros(q + 1))
    denominator = Polynomial([1, *np.linalg.solve(product[p + 1 :, 1:], -series[p + 1 :])])
    numerator = Polynomial(product[: p + 1] @ denominator.coef)
    z = np.array([[0, -0.5, 1j], [-2 + 3j, -40, 100j]])
    assert_allclose(stability(method, z), numerator(z) / denominator(z), rtol=1e-8)


def test_stability_takes_integers_and_can_be_differentiated():
    assert jt.stability(jt.IT(1), -3) == pytest.approx(1 / 4)
    slope = jax.jit(jax.grad(lambda z: jt.stability(jt.AIT(1), z)))
    assert_allclose([slope(0.0), slope(-9.0)], [1, 1 / 100])


@pytest.mark.parametrize(("order", "angle"), [(2, 90), (3, 88.2), (4, 84.0), (5, 79.1), (6, 74.3), (8, 65.7)])
def test_stability_angle_of_ait(order, angle):
    def largest_on_ray(degrees):
        return abs(
            stability(jt.AIT(order), -np.geomspace(1e-2, 1e3, 4000) * np.exp(1j * np.radians(degrees)))
        ).max()

    assert all(largest_on_ray(inside) <= 1 + 1e-12 for inside in np.linspace(0, angle - 0.1, 30))
    assert largest_on_ray(angle + 0.1) > 1


@pytest.mark.parametrize("order", PADE_ORDERS)
def test_pade_is_l_stable(order):
    radii = np.append(np.geomspace(1e-2, 1e4, 600), [1e12, 1e300])
    sizes = abs(
        stability(jt.PadeAIT(order), radii[:, None] * np.exp(1j * np.linspace(0.5, 1.5, 181) * np.pi))
    )
    assert sizes.max() <= 1 + 1e-12
    assert sizes[-2:].max() < 1e-10


@jax.jit
def forced_step(rate, frequency, t, u, h):
    return jt.step(jt.IT(5), lambda t, u, args: rate * u + jnp.sin(frequency * t), t, u, h)[0]


@given(st.floats(-1e4, -0.5), st.floats(0.5, 3), st.floats(-2, 2), st.floats(-2, 2), st.floats(0.01, 1))
def test_it_matches_the_closed_form_for_linear_equations(rate, frequency, t, u, h):
    """The formula of the paper's section 3.3, for u' = λu + g(t)."""
    q = [truncated_exp(j)(-h * rate) for j in range(6)]
    g = [frequency**j * np.sin(frequency * (t + h) + j * np.pi / 2) for j in range(5)]
    expected = u / q[5] - sum(g[j] / rate ** (j + 1) * (1 - q[j] / q[5]) for j in range(5))
    assert forced_step(rate, frequency, t, u, h) == pytest.approx(expected, rel=1e-10, abs=1e-12)


@given(st.integers(2, 12), st.integers(0, 2**32 - 1))
def test_the_papers_stencils_are_exact_on_polynomials_below_the_order(order, seed):
    offsets = [differences.paper_offsets(k, order) for k in range(1, order)]
    stencil = differences.truncated_stencil(offsets, max(map(len, offsets)))
    g = Polynomial(np.random.default_rng(seed).normal(size=order) * truncated_exp(order - 1).coef)
    assert_allclose(stencil.weights[1:] @ (g(stencil.nodes) - g(0)), g.coef[1:], atol=1e-13)


@pytest.mark.parametrize(("order", "cap"), [(4, 500), (6, 300)])
def test_ait_finishes_rober_adaptively(order, cap):
    problem = jt.problems.rober()
    tolerances = {"rtol": 1e-6, "atol": 1e-6 * problem.scale}
    sol = jt.solve(problem.f, problem.y0, problem.ts, method=jt.AIT(order), max_steps=cap, **tolerances)
    assert sol.success
    assert problem.error(sol.y_end) < 1e-4


@pytest.mark.parametrize("method", [jt.PadeAIT(), jt.AIT(12)], ids=str)
def test_long_fixed_steps_on_a_stiff_system(method):
    problem = jt.problems.example3()
    sol = jt.solve(problem.f, problem.y0, problem.ts, method=method, steps=20)
    assert problem.error(sol.y_end) < 1e-10


@pytest.mark.parametrize("kind", [jt.AET, jt.ET, jt.AIT, jt.IT, jt.PadeAIT])
def test_the_highest_order_reaches_rounding(kind):
    problem = jt.problems.example2()
    sol = jt.solve(problem.f, problem.y0, problem.ts, method=kind(kind.max_order), steps=40)
    assert problem.error(sol.y_end) < 1e-11


def test_a_step_without_a_solution_is_nan_and_warns():
    # Implicit Euler asks for y - y² = 1 here, which has no real root.
    with pytest.warns(jt.SolveWarning, match="did not converge on the step from t = 3"):
        y, info = jt.step(jt.AIT(1), lambda t, y, args: y**2, 3.0, 1.0, 1.0)
    assert np.isnan(y) and not info.success and info.status == jt.Status.NEWTON_FAILED


@pytest.mark.parametrize("kind", [jt.AET, jt.ET, jt.AIT, jt.IT, jt.PadeAIT])
def test_methods_are_values_with_checked_orders(kind):
    assert kind(np.int64(3)) == kind(3) != kind(5) and hash(kind(3)) == hash(kind(3))
    with pytest.raises(FrozenInstanceError):
        kind(3).order = 5
    for order in (0, kind.max_order + 2):
        with pytest.raises(ValueError, match=f"from 1 to {kind.max_order}"):
            kind(order)
    with pytest.raises(TypeError, match="Python int"):
        kind(3.0)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="use 3 or 5"):
        jt.PadeAIT(4)
    with pytest.raises(ValueError, match="newton must be"):
        jt.AIT(4, newton="dense")
    with pytest.raises(TypeError, match="method must be a value"):
        jt.stability(jt.AIT, -1.0)
    with pytest.raises(ValueError, match="h must be a scalar"):
        jt.step(jt.AIT(2), pendulum, 0.0, START, np.ones(2))
