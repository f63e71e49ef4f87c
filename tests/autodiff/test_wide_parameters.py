"""Derivatives over the ranges that random starts visit, where rounding must not hold up the steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxtaylor as jt
from jaxtaylor.autodiff.forward import in_one_loop

TIMES = np.array([0, 1, 10, 100.0])


def saturated_cascade(t, y, k):
    """An enzyme that is switched almost wholly on rests a few floats below 1."""
    a, b, c = y
    on, off = k[0] * (1 - a) / (k[1] + 1 - a) / (1 + (c / k[7]) ** 2), k[2] * a / (k[3] + a)
    return jnp.stack([on - off, k[4] * a * (1 - b) - k[5] * b, k[6] * (b - c)])


def receptor_cascade(t, y, k):
    """Fujita et al. (2010): a receptor with fast turnover, and two kinases after it."""
    receptor, bound, active, akt, active_akt, p_akt, s6, p_akt_s6, p_s6 = y
    v1, v2 = 3 * k[1] * receptor - k[2] * bound, k[3] * active * akt - k[4] * active_akt
    v3, v4, v5 = k[5] * active_akt, k[6] * active, k[7] * p_akt * s6 - k[8] * p_akt_s6
    v6, v7, v8, v9 = k[9] * p_akt_s6, k[10] * p_akt, k[11] * p_s6, k[12] * bound
    turnover = k[0] * 68190 - k[0] * receptor
    return jnp.stack(
        [
            turnover - v1,
            v1 - v9,
            v9 - v2 + v3 - v4,
            v7 - v2,
            v2 - v3,
            v3 - v5 + v6 - v7,
            v8 - v5,
            v5 - v6,
            v6 - v8,
        ]
    )


def test_a_value_that_rests_between_two_floats():
    def last(k):
        sol = jt.solve(saturated_cascade, jnp.zeros(3), TIMES, k, rtol=1e-10, max_steps=2000)
        return sol.y_end[1], sol.success

    slopes = jax.jit(jax.grad(last, has_aux=True))
    draws = 0.3 * 10 ** np.random.default_rng(0).uniform(-3, 3, (300, 8))
    assert all(slopes(k)[1] for k in draws)

    k, change = np.array([7.9, 3.9e-4, 5e-4, 1.1, 0.98, 6.6e-3, 2, 13]), 1e-4 * np.eye(8)[5]
    f = jax.jit(saturated_cascade)
    low, high = (
        solve_ivp(f, (0, 100), np.zeros(3), "LSODA", args=(x,), rtol=1e-11, atol=1e-13).y[1, -1]
        for x in (k - change, k + change)
    )
    assert slopes(k)[0][5] == pytest.approx((high - low) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_sixteen_decades_in_every_rate_and_amount():
    def last(p):
        y0 = jnp.zeros(9).at[np.array([0, 3, 6])].set(p[13:])
        return jt.solve(receptor_cascade, y0, [0, 3600], p[:13], rtol=1e-8, max_steps=2000).ys[-1]

    slopes = jax.jit(jax.jacfwd(last))
    draws = [10 ** np.random.default_rng(seed).uniform(-8, 8, 16) for seed in (9, 53, 110, 149, 196, 40, 41)]
    # Here one derivative cancels to a hundred-millionth of its value.
    rates = [1e8, 2.1e4, 2.6, 5.5e-8, 400, 0.01, 0.047, 140, 1.1e6, 6.1e6, 2.5, 1.6e-3, 1.1e-5]
    for p in [*draws, np.array([*rates, 470, 2e7, 2.5e-3])]:
        # All forms of S6 sum to its starting amount, the last parameter.
        of_total = np.asarray(slopes(p))[6:].sum(0) * p / p[-1]
        np.testing.assert_allclose(of_total, np.eye(16)[-1], atol=1e-5)


@pytest.mark.slow
def test_the_steps_grow_again_under_the_noise_of_a_derivative():
    """These draws take 270 steps in all, and 450 if noise just below its floor counts in full."""

    def last(p):
        y0 = jnp.zeros(9).at[np.array([0, 3, 6])].set(p[13:])
        sol = jt.solve(receptor_cascade, y0, [0, 3600], p[:13], rtol=1e-8)
        return sol.ys[-1], sol.stats.steps

    @jax.jit
    def steps(p):
        push = jax.vmap(lambda seed: jax.jvp(last, (p,), (seed,), has_aux=True)[1:], out_axes=(0, None))
        return in_one_loop(lambda: push(jnp.eye(16)))[1]

    assert sum(steps(10 ** np.random.default_rng(seed).uniform(-8, 8, 16)) for seed in (51, 79, 106)) < 360
