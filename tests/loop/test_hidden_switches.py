"""Switches that the solver cannot hold one by one: it is right all the same, or says that it cannot be."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from routes import ROUTES

import jaxtaylor as jt
from jaxtaylor import Status

pytestmark = pytest.mark.filterwarnings("ignore::jaxtaylor.SolveWarning")


def whole_units(x):
    return lax.while_loop(lambda n: n + 1 <= x, lambda n: n + 1, jnp.zeros_like(x))


def whole_units_on_the_host(x):
    return jax.pure_callback(np.floor, jax.typeof(x), lax.stop_gradient(x), vmap_method="expand_dims")


@pytest.mark.parametrize("hide", [whole_units, whole_units_on_the_host])
def test_a_hidden_input_in_time_is_refused_unless_it_is_declared(hide):
    f = lambda t, y, _: hide(t)
    with pytest.raises(ValueError, match="switches cannot be found"):
        jt.solve(f, 0.0, [0.0, 3.5])
    assert jt.solve(f, 0.0, [0.0, 3.5], stops=[1.0, 2, 3]).y_end == pytest.approx(4.5)


def test_a_loop_that_only_iterates_to_a_root_is_accepted():
    def root(x):
        return lax.while_loop(lambda r: abs(r * r - x) > 1e-14 * x, lambda r: (r + x / r) / 2, x)

    assert jt.solve(lambda t, y, _: root(y), 1.0, [0.0, 2.0]).y_end == pytest.approx(4)


@pytest.mark.slow
def test_a_hidden_jump_in_the_state_has_a_derivative_only_if_an_event_declares_it():
    def end(speed, **options):
        sol = jt.solve(lambda t, y, _: [speed, whole_units_on_the_host(y[0])], [0.0, 0.0], [0, 1], **options)
        return sol.y_end[1], sol.status

    assert end(1.6)[0] == pytest.approx(1 - 1 / 1.6, rel=1e-5)
    slope, status = jax.jacfwd(end, has_aux=True)(1.6)
    assert status == Status.HIDDEN_JUMP and np.isnan(slope)
    event = jt.Event(lambda t, y, _: y[0] - 1, action=lambda t, y, _: y)
    assert jax.jacfwd(lambda x: end(x, events=event)[0])(1.6) == pytest.approx(1 / 1.6**2, rel=1e-4)


def test_a_threshold_that_is_nan_is_a_failure_and_one_that_is_infinite_is_not():
    dosed = lambda start: jt.solve(lambda t, y, x: jnp.where(t < x, 0.0, 1.0), 0.0, [0.0, 1.0], start)
    event = jt.Event(lambda t, y, level: y - level)
    watched = lambda level: jt.solve(lambda t, y, _: 1.0, 0.0, [0.0, 1.0], level, events=event)
    assert dosed(np.nan).status == watched(np.nan).status == Status.BAD_THRESHOLD
    np.testing.assert_allclose([dosed(np.inf).ys[-1], watched(np.inf).ys[-1]], [0, 1])


def test_narrow_hats_on_a_large_array_are_not_passed_over():
    centres = np.linspace(1, 9, 50)

    def f(t, y, _):
        return jnp.ones(50), 1e3 * jnp.maximum(0, 1 - 1e3 * abs(y[0] - centres))

    np.testing.assert_allclose(jt.solve(f, (jnp.zeros(50),) * 2, [0.0, 10.0]).y_end[1], 1, rtol=1e-3)


@pytest.mark.parametrize("unused", ROUTES)
@pytest.mark.slow
def test_comparisons_on_a_large_array_that_are_corners_at_first_and_jumps_later(unused):
    levels, steps = np.linspace(1, 2, 40), np.arange(40) >= 20

    def total(p):
        def f(t, y, _):
            beyond = y[0] - levels - p[0]
            return jnp.ones(40), jnp.where(beyond > 0, beyond + steps, 0)

        return jt.solve(f, (jnp.zeros(40),) * 2, [0.0, 3.0]).y_end[1].sum()

    assert jax.grad(total)(jnp.zeros(1 + unused))[0] == pytest.approx(-(3 - levels + steps).sum(), rel=1e-4)


def test_corners_on_every_species_of_a_network():
    """Each passes its excess over 1 to the next, by a stoichiometric matrix. The first is alone in that."""
    stoichiometry, sources = np.eye(60, k=-1) - np.eye(60), np.arange(60)
    f = lambda t, y, _: np.eye(60)[0] + stoichiometry @ jnp.maximum(y[sources] - 1, 0)
    assert jt.solve(f, np.zeros(60), [0.0, 4.0]).y_end[0] == pytest.approx(2 - np.exp(-3), rel=1e-5)
