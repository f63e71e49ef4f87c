"""The published stiff problems, against their published values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support.dae_families import DAE_FAMILIES, end_value

import jaxtaylor as jt

pytestmark = pytest.mark.core

TOLERANCES = (1e-4, 1e-7, 1e-10)

# Accepted and rejected steps together, at each tolerance.
STEP_CAPS = {
    "rober": (111, 156, 274),
    "vdpol": (200, 278, 465),
    "hires": (44, 63, 110),
    "orego": (215, 299, 530),
    "pollu": (62, 80, 118),
    "chemakzo": (35, 50, 80),
}


def solve(problem, rtol, **options):
    options = {"mass": problem.mass, "atol": rtol * problem.scale} | options
    return jt.solve(problem.f, options.pop("y0", problem.y0), problem.ts, problem.args, rtol=rtol, **options)


@pytest.mark.parametrize("name", STEP_CAPS)
@pytest.mark.slow
def test_meets_the_reference_within_a_cap_on_steps(name):
    problem = getattr(jt.problems, name)()
    for rtol, cap in zip(TOLERANCES, STEP_CAPS[name], strict=True):
        sol = solve(problem, rtol)
        assert problem.error(sol.ys[-1]) < 10 * rtol
        assert sol.stats.steps + sol.stats.rejected <= cap


def amplifier():
    family, p = DAE_FAMILIES["transistor amplifier"], np.array([0.4, 9e3, 1e-6])
    known = {"reference": np.array([end_value(family)(p, 0.05)]), "reference_indices": np.array([0])}
    return jt.problems.Problem(
        name="", f=family.f, y0=np.array(family.y0(p)), t1=0.05, args=p, mass=family.mass, **known
    )


PUBLISHED = {name: getattr(jt.problems, name) for name in [*STEP_CAPS, "bruss", "arenstorf"]}


@pytest.mark.parametrize("name", [*PUBLISHED, "amplifier"])
def test_every_pair_of_tolerances_gives_a_right_answer(name):
    problem = PUBLISHED.get(name, amplifier)()
    # The orbit passes so near the earth that it magnifies every error.
    slack = 1e5 if name == "arenstorf" else 100
    for rtol in np.logspace(-2, -12, 6 if name == "bruss" else 21):
        for atol in (rtol * problem.scale, 1e-2 * rtol * problem.scale, 1e-4 * rtol * problem.scale):
            sol = solve(problem, rtol, atol=atol)
            assert sol.success, (rtol, atol, sol.message)
            assert problem.error(sol.y_end) < slack * max(rtol, 1e-11), (rtol, atol)
            assert sol.stats.steps + sol.stats.rejected < 1500


@pytest.mark.parametrize("name", ["rober", "vdpol", "hires", "orego", "pollu"])
@pytest.mark.slow
def test_float32_reaches_what_it_can(name):
    problem = getattr(jt.problems, name)()
    with jax.enable_x64(False):
        sol = solve(problem, 1e-5, dtype=jnp.float32)
    assert sol.ys.dtype == jnp.float32
    assert problem.error(sol.y_end) < 1e-3
    assert sol.stats.steps + sol.stats.rejected < 1500


def test_robertson_with_default_tolerances_stays_positive():
    problem = jt.problems.rober()
    sol = jt.solve(problem.f, problem.y0, problem.ts, problem.args)
    np.testing.assert_allclose(sol.y_end, problem.reference, rtol=1e-5, atol=1e-8)


def test_robertson_as_independent_sums_does_not_crawl():
    def f(t, y, args):
        a, b, c = y
        return jnp.stack([-0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b**2, 3e7 * b**2])

    problem = jt.problems.rober()
    for rtol in (1e-10, 1e-12):
        sol = jt.solve(f, problem.y0, problem.ts, rtol=rtol, atol=rtol * problem.scale)
        assert problem.error(sol.y_end) < 100 * rtol
        assert sol.stats.steps + sol.stats.rejected < 600


@pytest.mark.filterwarnings("ignore::jaxtaylor.SolveWarning")
def test_robertson_with_rates_that_round_differently_finishes_at_the_noise():
    def f(t, y, args):
        a, b, c = y
        return jnp.stack([-0.04 * a + 1e4 * b * c, a / 25 - b * (1e4 * c + 3e7 * b), 3e7 * b**2])

    problem = jt.problems.rober()
    for rtol in (1e-10, 1e-12):
        sol = jt.solve(f, problem.y0, problem.ts, rtol=rtol, atol=rtol * problem.scale)
        assert problem.error(sol.y_end) < 1e-4
        assert sol.stats.noise_limited > 0
        assert sol.stats.steps + sol.stats.rejected < 3000


def test_arenstorf_orbit_closes():
    problem = jt.problems.arenstorf()
    sol = solve(problem, 1e-11)
    assert problem.error(sol.y_end) < 1e-6
    assert sol.stats.steps < 500
