"""Pulses, steep fronts, poles, seeds and small units: smooth things that a long step could miss."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from routes import ROUTES
from scipy.integrate import quad, solve_ivp
from scipy.special import sici

import jaxtaylor as jt


def attempts(sol):
    return int(sol.stats.steps + sol.stats.rejected)


# Each has unit width and is centred on zero. The number is its area.
PULSES = [
    (lambda x: jnp.exp(-(x**2)), np.sqrt(np.pi)),
    (lambda x: 1 / (1 + x**4), np.pi / np.sqrt(2)),
    (lambda x: 1 / jnp.cosh(x) ** 2, 2.0),
    (lambda x: jnp.tanh(x + 1) - jnp.tanh(x - 1), 4.0),
    (lambda x: jax.nn.sigmoid(x) * jax.nn.sigmoid(-x), 1.0),
    (lambda x: 10.0 ** -(x**2), np.sqrt(np.pi / np.log(10))),
]


@jax.jit
def pulsed(time, width):
    def end(time):
        f = lambda t, y, _: jnp.stack(
            [t * g((t - time - 10 * i) / width) / width for i, (g, _) in enumerate(PULSES)]
        )
        return jt.solve(f, jnp.zeros(len(PULSES)), [0.0, 100.0]).y_end

    return jax.jvp(end, (time,), (1.0,))


@pytest.mark.core
@given(st.floats(5, 40), st.sampled_from([1e-1, 1e-2, 1e-4]))
@pytest.mark.slow
def test_a_narrow_pulse_is_seen_in_value_and_derivative(time, width):
    areas = np.array([area for _, area in PULSES])
    values, slopes = pulsed(time, width)
    np.testing.assert_allclose(values, areas * (time + 10 * np.arange(len(PULSES))), rtol=1e-4)
    np.testing.assert_allclose(slopes, areas, rtol=1e-4 / width)


@pytest.mark.slow
def test_the_small_derivative_that_is_left_after_a_narrow_pulse():
    def end(time, width):
        f = lambda t, y, _: jnp.exp(-(((t - time) / width) ** 2)) / (width * np.sqrt(np.pi)) - 1e-3 * y
        return jt.solve(f, 0.0, [0.0, 100.0]).y_end

    times, widths = np.random.default_rng(0).uniform([1, 1e-5], [90, 1e-4], (30, 2)).T
    np.testing.assert_allclose(
        jax.vmap(jax.grad(end))(times, widths), 1e-3 * np.exp(1e-3 * (times - 100)), rtol=2e-2
    )


def test_a_pulse_into_an_empty_state_and_a_fast_stimulus_at_the_start():
    def f(t, y, _):
        stimulus = 4000 * jnp.exp(-t / 2.5e-6) * (1 - jnp.exp(-t / 5e-6))
        return [
            0.005 * (1 - y[0]) + stimulus,
            jnp.exp(-(((t - 7.4) / 0.37) ** 2)) / 0.37 - 0.94 * y[1],
            jnp.cos(t) ** 2000,
        ]

    sol = jt.solve(f, [1.0, 0, 0], [0.0, 10.0], rtol=1e-8, atol=1e-12)
    area = 4000 * (2.5e-6 - 1 / (1 / 5e-6 + 1 / 2.5e-6))
    left = np.sqrt(np.pi) * np.exp(-0.94 * 2.6 + (0.94 * 0.37) ** 2 / 4)
    train = 7 * quad(lambda t: np.cos(t) ** 2000, 0, 0.5)[0]
    np.testing.assert_allclose(sol.y_end, [1 + area * np.exp(-0.05), left, train], rtol=1e-6)


@pytest.mark.slow
def test_steep_fronts_have_a_gradient_in_their_time():
    def end(day):
        def f(t, y, _):
            rising = jnp.exp(3 * (t - day))
            fronts = [
                1 / (1 + jnp.exp(5 * (t - day))),
                (1 - jnp.tanh(1e6 * (t - day))) / 2,
                1 - rising / (1 + rising),
            ]
            return -0.01 * y * jnp.stack(fronts)

        return jt.solve(f, jnp.ones(3), [0.0, 200.0]).y_end

    np.testing.assert_allclose(jax.jacrev(end)(20.0), -0.01 * np.exp(-0.2), rtol=1e-4)


@pytest.mark.parametrize(
    "shape", [lambda x: jnp.exp(-(x**2)), jnp.tanh, lambda x: 1 / (1 + x**2)], ids=["pulse", "front", "peak"]
)
def test_a_feature_narrower_than_the_floats_is_a_failure(shape):
    solve = jax.jit(
        lambda width: jt.solve(lambda t, y, _: shape((t - 1e9 - 0.5) / width), 0.0, [1e9, 1e9 + 1])
    )
    assert solve(1e-2).success
    sol = solve(1e-9)
    assert sol.status == jt.Status.UNRESOLVED and sol.t_end == pytest.approx(1e9 + 0.5, abs=1e-5)


def monod(t, y, half):
    growth = 0.7 * y[1] / (half + y[1]) * y[0]
    return [growth, -2 * growth]


@pytest.mark.core
@pytest.mark.parametrize("half", [2e-5, 1e-9, 1e-13])
def test_monod_growth_stops_when_the_substrate_is_gone(half):
    sol = jt.solve(monod, [0.01, 20.0], [0.0, 72.0], half)
    np.testing.assert_allclose(sol.y_end, [10.01, 0], atol=1e-8)
    assert attempts(sol) < 150


def test_saturation_written_with_an_inverse():
    sol = jt.solve(lambda t, y, _: jnp.array([1, -1]) / (1 + 1e-6 / y[1]), [0.0, 5.0], [0, 50])
    np.testing.assert_allclose(sol.y_end, [5, 0], atol=1e-8)
    assert attempts(sol) < 200


def test_a_pole_ends_the_solve_however_weak():
    for strength in (1.0, 1e-9):
        with pytest.warns(jt.SolveWarning):
            sol = jt.solve(lambda t, y, a: a / (1 - t), 1.0, [0.0, 2.0], strength)
        assert not sol.success and sol.t_end == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("rtol", [1e-4, 1e-6])
def test_a_state_that_rests_within_its_tolerance_of_a_pole_stays_on_its_side(rtol):
    """Decay pushes the active part onto the pole from above, where a trace of enzyme holds it off."""

    def f(t, y, _):
        total, active = y
        free = total - active
        return [0.005 - 0.1 * total, 1e-7 * t * free / (1e-3 + free) - 0.25 * active / (1e-3 + active)]

    sol = jt.solve(f, [0.0, 2.2], [0.0, 60.0], rtol=rtol)
    total = 0.05 * (1 - np.exp(-6))
    np.testing.assert_allclose(sol.y_end, [total, total + 1e-3], rtol=1e-4)


def test_removable_singularities_are_passed():
    f = lambda t, y, _: [jnp.sin(t - 5) / (t - 5), y[2] / (1 - jnp.exp(-y[2])), 1.0]
    sol = jt.solve(f, [0.0, 0.0, -4.3], [0.0, 10.0])
    rate = quad(lambda v: v / -np.expm1(-v), -4.3, 5.7)[0]
    np.testing.assert_allclose(sol.y_end[:2], [2 * sici(5)[0], rate], rtol=1e-6)
    assert attempts(sol) < 100


def test_a_titration_stays_on_its_positive_root():
    sol = jt.solve(
        lambda t, y, _: [y[0] * (y[0] + y[1] - 0.01) - 1e-14, 1e-3], [0.01, 0], [0, 20], mass=[0, 1]
    )
    assert sol.y_end[0] == pytest.approx(1e-12, rel=1e-5, abs=0)


def epidemic(t, y, _):
    new = 0.5 * y[0] * y[2]
    return [-new, new - 0.2 * y[1], 0.2 * y[1] - 0.2 * y[2]]


@pytest.mark.core
@given(st.sampled_from([1 / 8e9, 1e-14, 1e-40]), st.sampled_from([1e-9, 1e-5]), st.sampled_from([0.9, 20]))
def test_an_epidemic_grows_from_any_seed_at_the_right_time(seed, atol, lateness):
    y0, end = [1.0, seed, 0.0], -lateness * np.log(seed) / 0.1
    right = solve_ivp(epidemic, (0, end), y0, "LSODA", args=(None,), rtol=1e-10, atol=1e-10 * seed).y[0, -1]
    assert jt.solve(epidemic, y0, [0.0, end], atol=atol).y_end[0] == pytest.approx(
        right, abs=30 * atol + 1e-5
    )


@pytest.mark.slow
def test_a_seed_in_a_large_system_and_one_that_a_dose_brings():
    f = lambda t, y, _: 100 * y * (1 - y)
    sol = jt.solve(
        f, np.zeros(40), [0.0, 3565.0], atol=1e-9, stops=[7.0], at_stop=lambda i, t, y, _: y.at[0].add(1e-12)
    )
    np.testing.assert_allclose(sol.y_end, np.eye(40)[0], atol=1e-6)


@pytest.mark.parametrize("unused", ROUTES)
def test_a_population_that_dwindles_far_below_atol_returns(unused):
    end = lambda p: jt.solve(lambda t, y, p: (t - p[0]) * y, 1.0, [0.0, 20.0], p).y_end
    value, gradient = jax.value_and_grad(end)(jnp.full(1 + unused, 10.0))
    np.testing.assert_allclose([value, gradient[0]], [1, -20], rtol=1e-4)


def test_an_atol_that_is_given_is_obeyed_where_nothing_grows():
    spin = lambda atol: jt.solve(lambda t, y, _: [y[1], -y[0]], [1e-12, 0], [0.0, 1000.0], atol=atol)
    assert attempts(spin(1e-6)) < 15 < 300 < attempts(spin(1e-18))


def binding(t, y, unit):
    rate = 1e-3 / unit * y[0] * y[1]
    return [-rate, -rate - 1e-3 * y[1], unit * jnp.cos(t / 100), 0.0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_default_atol_follows_the_unit_of_each_component(dtype):
    for unit, other in [(1e-9, 0), (1e-3, 1), (1e-12, 1e-9)] + [(1e-12, 1)] * (dtype is np.float64):
        sol = jt.solve(binding, np.array([unit, 5 * unit, 0, other], dtype), [0, 5000], unit, dtype=dtype)
        # The first value is SciPy's, with atol 1e-20.
        np.testing.assert_allclose(sol.y_end[::2] / unit, [1.840215e-2, 100 * np.sin(50)], rtol=5e-3)


def test_a_component_that_is_only_rounding_does_not_hold_the_solve_back():
    sol = jt.solve(
        lambda t, y, _: [-y[0], y[0] * 3.3 / 7 - y[0] / 7 * 3.3 - y[1]], [1.0, np.sin(np.pi)], [0, 5]
    )
    assert sol.y_end[0] == pytest.approx(np.exp(-5)) and attempts(sol) < 200


def test_the_gradient_after_a_very_late_ignition():
    slope = jax.jit(
        jax.grad(lambda radius: jt.solve(lambda t, y, _: y * y * (1 - y), radius, [0, 3e8]).y_end)
    )
    np.testing.assert_allclose([slope(1e-8), slope(1e-9)], [0, 1 / 0.7**2], atol=1e-4)


@pytest.mark.parametrize(
    ("size", "mass"),
    [
        (3, None),
        pytest.param(3, [1.0, 1, 0], marks=pytest.mark.slow),
        pytest.param(40, None, marks=pytest.mark.slow),
    ],
    ids=["sparse", "DAE", "dense"],
)
def test_an_absent_species_is_not_seeded(size, mass):
    coupling = np.random.default_rng(0).uniform(size=(size - 2, size - 2)) / size

    def f(t, y, _):
        virus, cells, others = y[0], y[1], y[2:]
        infection = jnp.array([(cells - 1) * virus, 3 - cells - 50 * cells * virus])
        return jnp.concatenate([infection, cells + virus - 2 * others + coupling @ others])

    sol = jt.solve(f, np.r_[0, 0.1, np.ones(size - 2)], [0, 1, 200], mass=mass)
    assert sol.success and not sol.ys[:, 0].any()
    assert sol.stats.steps + sol.stats.rejected < 50


def test_a_divisor_that_comes_down_from_infinity_is_no_front():
    """Each species of the chain rises as the square of the one before, so it passes through every float."""
    places = np.arange(7)

    def f(t, y, _):
        ratios = jnp.concatenate([(0.5 / jnp.append(1.0, y[:-1])) ** 2, y])[places]
        return 1 / (1 + ratios) - y

    def slopes(t, y):
        before = np.append(1.0, y[:-1])
        return before**2 / (before**2 + 0.25) - y

    sol = jt.solve(f, np.zeros(7), [0.0, 2.0])
    assert sol.success
    expected = solve_ivp(slopes, [0, 2], np.zeros(7), rtol=1e-10, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(sol.y_end, expected, rtol=1e-5, atol=1e-9)
