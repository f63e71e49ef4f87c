"""Derivatives in every mode, against closed forms, finite differences and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from routes import ROUTES
from scipy.integrate import solve_ivp

import jaxtaylor as jt
from jaxtaylor.autodiff.computations import FEW_INPUTS
from jaxtaylor.autodiff.forward import in_one_loop
from jaxtaylor.autodiff.tape import MAX_MOVES
from jaxtaylor.base.jaxprs import all_equations

both_routes = pytest.mark.parametrize("padding", ROUTES)


def gradient(loss, x, padding):
    """The gradient of loss at the vector x, taken together with `padding` numbers that do nothing."""
    x = jnp.asarray(x, float)
    return jax.grad(lambda padded: loss(padded, len(x)))(jnp.append(x, jnp.ones(padding)))[: len(x)]


def decayed(z, **options):
    return jt.solve(lambda t, y, z: -z * y, 2.0, [0.0, 1.0], z, **options).ys[-1]


@pytest.mark.core
@pytest.mark.slow
def test_every_mode_works_on_the_same_call():
    value = 2 * np.exp(-2.3)
    for first in (jax.grad(decayed), jax.jacfwd(decayed), lambda z: jax.linearize(decayed, z)[1](1.0)):
        assert first(2.3) == pytest.approx(-value, rel=1e-6)
    assert jax.hessian(decayed)(2.3) == pytest.approx(value, rel=1e-6)
    assert jax.grad(jax.grad(decayed))(2.3) == pytest.approx(value, rel=1e-6)
    assert jax.grad(jax.jacfwd(jax.grad(decayed)))(2.3) == pytest.approx(-value, rel=1e-5)


@pytest.mark.slow
def test_second_derivatives_under_jit_and_vmap():
    zs = jnp.array([0.5, 2.3])
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.hessian(decayed)))(zs), 2 * np.exp(-zs), rtol=1e-6)
    outside = jax.hessian(lambda zs: jax.vmap(decayed)(zs).sum())(zs)
    np.testing.assert_allclose(outside, np.diag(2 * np.exp(-zs)), rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_in_many_inputs():
    weights = np.linspace(0.1, 1, FEW_INPUTS + 2)
    loss = lambda z: jt.solve(lambda t, y, z: -(z @ weights) * y**2, 1.0, [0.0, 1.0], z).y_end
    z = jnp.full(len(weights), 0.1)
    exact = 2 / (1 + z @ weights) ** 3 * np.outer(weights, weights)
    product = jax.jit(jax.grad(lambda z: jax.grad(loss)(z) @ weights))(z)
    np.testing.assert_allclose(product, exact @ weights, rtol=1e-5)


def pendulum(t, y, p):
    return jnp.stack([y[1], -p[0] * jnp.sin(y[0]) - p[1] * y[1] + jnp.cos(t)])


@pytest.mark.parametrize("method", [jt.PadeAIT(5), jt.AIT(3), jt.IT(3), jt.AET(3), jt.ET(3)], ids=repr)
@pytest.mark.slow
def test_fixed_steps_have_the_exact_derivative_of_the_discrete_map(method):
    @jax.jit
    def outputs(x):
        return jt.solve(pendulum, x[:2], x[2:5], x[5:], method=method, steps=4).ys

    x = jnp.append(jnp.array([1.0, 0.3, 0.1, 0.7, 1.5, 2.0, 0.4]), jnp.zeros(FEW_INPUTS))
    check_grads(outputs, (x,), order=1, modes=["rev"], eps=1e-5, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("method", [jt.AIT(4, newton="schur"), jt.IT(4), jt.AET(5), jt.ET(5)], ids=repr)
@pytest.mark.slow
def test_adaptive_steps_of_the_other_methods(method):
    assert jax.grad(decayed)(2.3, method=method, rtol=1e-8) == pytest.approx(-2 * np.exp(-2.3), rel=1e-6)


@pytest.mark.slow
def test_second_order_in_every_input_against_finite_differences():
    @jax.jit
    def outputs(x):
        f = lambda t, y, _: pendulum(t, y, (x[0], 0.3))
        return jt.solve(f, [x[1], 0.3], x[2:4], t0=x[4], rtol=1e-11, atol=1e-12).ys

    check_grads(
        outputs, (jnp.array([2.0, 1.0, 0.7, 1.5, 0.1]),), order=2, modes=["rev"], atol=1e-5, rtol=1e-5
    )


@pytest.mark.slow
def test_step_is_differentiable_inside_a_scan():
    def final(k, h):
        advance = lambda y, t: (jt.step(jt.AIT(2), lambda t, y, k: -k * y, t, y, h, k)[0], None)
        return jax.lax.scan(advance, 1.0, h * jnp.arange(5))[0]

    exact = lambda k, h: (1 + k * h + (k * h) ** 2 / 2) ** -5
    np.testing.assert_allclose(
        jax.grad(final, (0, 1))(3.0, 0.2), jax.grad(exact, (0, 1))(3.0, 0.2), rtol=1e-12
    )


@pytest.mark.slow
def test_evaluate_is_differentiable_in_time_and_in_parameters():
    at = lambda k, t: jt.solve(lambda t, y, k: -k * y, 1.0, [0.0, 2.0], k, dense=True).evaluate(t)
    y = np.exp(-1.5 * 0.7)
    np.testing.assert_allclose(jax.grad(at, (0, 1))(1.5, 0.7), [-0.7 * y, -1.5 * y], rtol=1e-5)
    assert jax.grad(jax.grad(at, 1))(1.5, 0.7) == pytest.approx((1.5 * 0.7 - 1) * y, abs=1e-5)
    assert jax.grad(at, 1)(1.5, 2.0) == pytest.approx(-1.5 * np.exp(-3), rel=1e-5)


def test_complex_parameters_and_states():
    solved = lambda a: abs(jt.solve(lambda t, y, a: a * y, 1 + 0j, [0, 1], a).y_end - 1j)
    exact = lambda a: abs(jnp.exp(a) - 1j)
    assert jax.grad(solved)(-0.3 + 2j) == pytest.approx(complex(jax.grad(exact)(-0.3 + 2j)), rel=1e-5)


@both_routes
@pytest.mark.slow
def test_rejected_steps_leave_no_trace(padding):
    def loss(x, _):
        f = lambda t, y, x: jnp.where(y < 20, y + 0 * x.sum(), jnp.nan)
        return jt.solve(f, x[0], [0, np.log(19.9)], x).y_end

    assert gradient(loss, [1.0], padding)[0] == pytest.approx(19.9, rel=1e-5)


@both_routes
def test_a_state_at_rest_has_a_moving_sensitivity(padding):
    def loss(x, _, frequency, rest):
        f = lambda t, y, a: a[0][0] * jnp.cos(a[1] * t) + a[2] - y
        return jt.solve(f, rest, [0.0, 5.0], (x, frequency, rest)).y_end

    for p, w, rest in [(0.0, 0.0, 0.0), (1e-14, 0.0, 0.0), (0.0, 20.0, 0.0), (0.0, 20.0, 1e6)]:
        exact = (np.cos(5 * w) + w * np.sin(5 * w) - np.exp(-5)) / (1 + w**2)
        found = gradient(lambda x, n, w=w, rest=rest: loss(x, n, w, rest), [p], padding)
        assert found[0] == pytest.approx(exact, rel=1e-4)


@pytest.mark.slow
def test_an_equilibrium_has_a_moving_sensitivity_to_its_start_and_to_second_order():
    oscillator = lambda y0: jt.solve(lambda t, y, _: jnp.stack([y[1], -y[0]]), y0, [0, 20]).y_end
    rotation = [[np.cos(20), np.sin(20)], [-np.sin(20), np.cos(20)]]
    np.testing.assert_allclose(jax.jacrev(oscillator)(jnp.zeros(2)), rotation, atol=1e-5)
    squared = lambda p: jt.solve(lambda t, y, p: p**2 - y, 0.0, [0, 5], p).y_end
    assert jax.hessian(squared)(0.0) == pytest.approx(2 * (1 - np.exp(-5)), rel=1e-5)


@both_routes
@pytest.mark.slow
def test_derivatives_in_the_times(padding):
    def loss(x, _):
        sol = jt.solve(lambda t, y, x: -y + 0 * x.sum(), 1.0, x[1:4], x, t0=x[0])
        return sol.ys @ jnp.array([1.0, 10.0, 100.0]) + 1000 * sol.t_end

    ys = np.exp([0, -1, -2]) * [1, 10, 100]
    np.testing.assert_allclose(
        gradient(loss, [0, 0, 1, 2], padding), [ys.sum(), *-ys[:2], 1000 - ys[2]], rtol=1e-5
    )


def test_the_slope_of_a_stiff_output_in_its_time():
    f = lambda t, y, _: -1e8 * (y - jnp.sin(t)) + jnp.cos(t)
    ts = jnp.array([0.3, 2.0, 5.0])
    np.testing.assert_allclose(
        jax.grad(lambda ts: jt.solve(f, 0.0, ts, t0=0.0).ys.sum())(ts), np.cos(ts), rtol=1e-4
    )


@both_routes
@pytest.mark.slow
def test_a_member_that_blows_up_and_is_masked_spoils_no_other(padding):
    def loss(x, _):
        sols = jax.vmap(lambda y0: jt.solve(lambda t, y, x: x[0] * y**2, y0, [0.0, 1.0], x))(x[1:4])
        return jnp.where(sols.success, sols.ys[:, -1] ** 2, 0).sum()

    exact = lambda x: ((x[1::2] / (1 - x[0] * x[1::2])) ** 2).sum()
    x = jnp.array([1.0, 0.2, 5.0, 0.5])
    np.testing.assert_allclose(gradient(loss, x, padding), jax.grad(exact)(x), rtol=1e-5)


@both_routes
def test_the_gradient_of_an_output_not_reached_is_nan(padding):
    def loss(x, _, output):
        return jt.solve(lambda t, y, x: x[0] * y**2, 1.0, [0.0, 0.5, 2.0], x).ys[output]

    with pytest.warns(jt.SolveWarning):
        reached, not_reached = (gradient(lambda x, n, i=i: loss(x, n, i), [1.0], padding)[0] for i in (1, 2))
    assert reached == pytest.approx(2, rel=1e-5)
    assert np.isnan(not_reached)


@both_routes
@pytest.mark.filterwarnings("ignore::jaxtaylor.SolveWarning")
def test_a_squared_loss_of_a_failed_solve_has_a_nan_gradient(padding):
    def loss(x, _, last):
        sol = jt.solve(lambda t, y, x: x[0] * y**2, 1.0, [0.0, 0.5, 2.0], x)
        return jnp.sum((sol.y_end if last else sol.ys - 1) ** 2)

    for last in (False, True):
        assert np.isnan(gradient(lambda x, n, last=last: loss(x, n, last), [1.0], padding)[0])


@both_routes
def test_a_hundred_thousand_steps(padding):
    def loss(x, _, dtmax):
        f = lambda t, y, x: jnp.stack([x[0] * y[1], -x[0] * y[0]])
        return jt.solve(f, [0.0, 1.0], np.linspace(0, 10, 11), x, dtmax=dtmax).ys[:, 0].sum()

    ts = np.arange(11)
    for steps in (250, 256, 257, 512, 1000, 100_000):
        found = gradient(lambda x, n, steps=steps: loss(x, n, 10 / steps), [1.0], padding)
        assert found[0] == pytest.approx(ts @ np.cos(ts), rel=1e-6)


def scipy_sensitivities(f, y0, ts, p):
    """dy/dp at ts, from the variational equations."""
    shape = (len(y0), 1 + len(p))

    @jax.jit
    def augmented(t, z):
        z = z.reshape(shape)
        in_y, in_p = jax.jacfwd(f, (1, 2))(t, z[:, 0], p)
        return jnp.column_stack([f(t, z[:, 0], p), in_y @ z[:, 1:] + in_p]).ravel()

    start = np.column_stack([y0, np.zeros((len(y0), len(p)))]).ravel()
    jacobian = jax.jit(jax.jacfwd(augmented, 1))
    found = solve_ivp(augmented, ts[[0, -1]], start, "LSODA", ts, rtol=1e-11, atol=1e-16, jac=jacobian)
    return found.y.T.reshape(-1, *shape)[..., 1:]


@both_routes
@pytest.mark.parametrize(("name", "end"), [("rober", 1e7), ("hires", 321.0)])
def test_stiff_sensitivities_match_scipy(name, end, padding):
    problem, ts = getattr(jt.problems, name)(), end * np.array([0, 0.01, 0.3, 1])
    size = min(len(problem.y0), 3)

    def f(t, y, p):
        if name == "rober":
            return problem.f(t, y, problem.args * p[:3])
        return problem.f(t, y.at[:size].multiply(p[:size]), problem.args)

    def outputs(p):
        return jt.solve(f, problem.y0, ts, p, rtol=1e-7, atol=1e-7 * problem.scale).ys

    exact = scipy_sensitivities(f, problem.y0, ts, jnp.ones(size))
    found = jax.jacrev(outputs)(jnp.ones(size + padding))[..., :size]
    assert (abs(found - exact) <= 2e-5 * abs(exact).max(-1, keepdims=True) + 1e-7 * problem.scale).all()


@both_routes
def test_a_shift_of_relaxation_jumps_is_accurate_at_the_default_tolerance(padding):
    problem = jt.problems.vdpol()  # SciPy's own sensitivities lose six digits here
    f = lambda t, y, p: p[0] * problem.f(t, y, None)
    sol, pull = jax.vjp(lambda p: jt.solve(f, problem.y0, problem.ts, p).y_end[0], jnp.ones(1 + padding))
    # p only speeds time up, so the derivative is t x'.
    assert float(sol) == pytest.approx(problem.reference[0], rel=1e-5)
    assert float(pull(1.0)[0][0]) == pytest.approx(problem.t1 * problem.reference[1], rel=1e-4)


@pytest.mark.slow
def test_a_jump_in_f_at_a_fixed_time_does_not_move_with_the_steps():
    def f(t, y, p):
        return jnp.stack([p * jt.problems.vdpol().f(t, y[:2], 1e-3)[i] for i in (0, 1)] + [1.0 * (t > 0.83)])

    slopes = jax.jacfwd(lambda p: jt.solve(f, [2.0, 0, 0], [0, 2], p).y_end)(1.0)
    assert abs(slopes[2]) < 1e-15


@pytest.mark.slow
def test_forward_mode_in_many_inputs():
    rates = jnp.linspace(0.1, 2, 37)
    slopes = jax.jacfwd(lambda k: jt.solve(lambda t, y, k: -k * y, jnp.ones(37), [0, 1], k).y_end)
    lowered = jax.jit(slopes).lower(rates)
    compiled = lowered.compile()
    np.testing.assert_allclose(compiled(rates), np.diag(-np.exp(-rates)), atol=1e-6)
    # Nothing reads the solve that records a tape for reverse mode.
    assert f"<{MAX_MOVES + 1}x" in lowered.as_text() and f"[{MAX_MOVES + 1}," not in compiled.as_text()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_a_custom_rule_holds_inside_a_network(mode):
    """The function hides its slope from JAX, so only its rule gives the right derivative."""
    hidden = jax.custom_jvp(lambda x: jax.lax.stop_gradient(x))
    hidden.defjvp(lambda xs, dxs: (xs[0], dxs[0]))
    rates, stoichiometry = np.linspace(0.1, 2, 13), -np.eye(13)

    def total(k):
        return jt.solve(lambda t, y, k: stoichiometry @ hidden(k * y), jnp.ones(13), [0, 1], k).y_end.sum()

    np.testing.assert_allclose(jax.jit(mode(total))(rates), -np.exp(-rates), atol=1e-6)


def test_rounding_in_a_large_state_at_rest_does_not_hold_up_its_derivative():
    def end(p):
        f = lambda t, y, _: jnp.array([p[0] * 68190 - p[0] * y[0] - p[1] * y[0], p[1] * y[0] - 1e-3 * y[1]])
        sol = jt.solve(f, [65000.0, 0.0], [0, 3600], rtol=1e-8, max_steps=500)
        return sol.y_end[1], sol.success

    p = jnp.array([1.7e6, 1e-8])
    slopes, success = jax.grad(end, has_aux=True)(p)
    assert success and slopes[1] == pytest.approx(68190 * -np.expm1(-3.6) / 1e-3, rel=1e-7)


@pytest.mark.parametrize(("states", "directions", "loops"), [(20, 18, 1), (3, 2, 1), (3, 3, 2)])
def test_a_fit_gets_values_and_derivatives_from_one_loop(states, directions, loops):
    """With no fewer directions than inputs, the second computation is only a product."""
    rates, seeds = np.linspace(0.1, 2, states), np.tri(directions, states)

    def end(k):
        sol = jt.solve(lambda t, y, k: -k * y, jnp.ones(states), [0, 1], k)
        return sol.y_end, sol.success

    def pushed(k):
        push = jax.vmap(lambda seed: jax.jvp(end, (k,), (seed,), has_aux=True), out_axes=(None, 0, None))
        return in_one_loop(lambda: push(seeds))

    values, slopes, success = jax.jit(pushed)(rates)
    names = [eqn.primitive.name for eqn in all_equations(jax.make_jaxpr(pushed)(rates).eqns)]
    assert success and names.count("jaxtaylor_solve") == loops
    np.testing.assert_allclose(values, np.exp(-rates), rtol=1e-6)
    np.testing.assert_allclose(slopes, -seeds * np.exp(-rates), atol=1e-6)


@pytest.mark.slow
def test_a_derivative_survives_a_relaxation_jump_where_steps_cannot_slide():
    def end(mu, hide, **options):
        f = lambda t, y, _: jnp.array([y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])]) + 0 * hide(y)
        return jt.solve(f, [2.0, 0.0], [0, 2], **options).y_end[0]

    tight = jax.jit(lambda mu: end(mu, lambda y: y, rtol=1e-12))
    slope = float(tight(1.02e6) - tight(0.98e6)) / 0.04e6
    assert jax.jacfwd(end)(1e6, jax.lax.stop_gradient) == pytest.approx(slope, rel=1e-2, abs=0)
