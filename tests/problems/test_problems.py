"""The test problems agree with their published solutions, as judged by SciPy."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from jaxtaylor import problems

ALL = [getattr(problems, name)() for name in problems.__all__ if name != "Problem"]


def for_each(selected):
    return pytest.mark.parametrize("problem", selected, ids=lambda problem: problem.name)


def scipy_states(f, y0, problem, ts=None):
    bands = dict(zip(("lband", "uband"), problem.bandwidth, strict=True)) if problem.bandwidth else {}
    jitted = jax.jit(lambda t, y: f(t, y, problem.args))
    solution = solve_ivp(
        lambda t, y: np.asarray(jitted(t, y)),
        problem.ts,
        y0,
        "LSODA",
        t_eval=[problem.t1] if ts is None else ts,
        rtol=1e-12,
        atol=1e-12 * problem.scale,
        **bands,
    )
    assert solution.success
    return solution.y.T


@for_each([problem for problem in ALL if problem.mass is None])
def test_reference_matches_scipy(problem):
    # The orbit amplifies errors, and the Brusselator's reference has fewer correct digits than it prints.
    tolerance = 1e-6 if problem.name in ("arenstorf", "bruss") else 1e-8
    assert problem.error(scipy_states(problem.f, problem.y0, problem)[-1]) < tolerance


def test_chemakzo_matches_scipy_with_its_algebraic_variable_eliminated():
    problem = problems.chemakzo()

    def completed(y):
        # The constraint reads g(y[:5]) - y[5] = 0.
        return jnp.append(y, problem.f(0.0, jnp.append(y, 0.0), None)[5])

    reduced = lambda t, y, args: problem.f(t, completed(y), args)[:5]
    np.testing.assert_array_equal(problem.mass, np.diag([1, 1, 1, 1, 1, 0]))
    np.testing.assert_allclose(completed(problem.y0[:5]), problem.y0, rtol=1e-15)
    assert problem.error(completed(scipy_states(reduced, problem.y0[:5], problem)[-1])) < 1e-9


@for_each([problem for problem in ALL if problem.exact])
def test_closed_form_matches_scipy(problem):
    ts = np.array([0.0, 0.01, 0.05, 1.0, problem.t1])
    np.testing.assert_allclose(problem.exact(ts), scipy_states(problem.f, problem.y0, problem, ts), atol=1e-9)


@for_each(ALL)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_f_keeps_the_dtype_under_strict_promotion(problem, dtype):
    y = problem.y0.astype(dtype)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for args in (None, problem.args):
            slope = jax.eval_shape(problem.f, np.float64(0.5), y, args)
            assert (slope.shape, slope.dtype) == (y.shape, dtype)


@for_each([problem for problem in ALL if problem.args is not None])
def test_args_default_to_the_published_parameters(problem):
    slope = lambda args: problem.f(0.0, problem.y0 + 0.1, args)
    np.testing.assert_array_equal(slope(None), slope(problem.args))
    assert not np.allclose(slope(None), slope(2 * problem.args))


def test_bruss_has_the_stated_bandwidth_at_any_size():
    problem = problems.bruss(points=6)
    rows, columns = np.nonzero(jax.jit(jax.jacfwd(problem.f, 1))(0.0, problem.y0, None))
    assert (max(rows - columns), max(columns - rows)) == problem.bandwidth


def test_error_is_scaled_and_keeps_nan():
    assert problems.rober().error(problems.rober().reference + np.array([0, 1e-8, 0])) == pytest.approx(
        1, rel=1e-4
    )
    y = problems.bruss().y0
    y[1] = np.nan
    assert np.isnan(problems.bruss().error(y))


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="no reference"):
        problems.bruss(points=6).error(np.ones(12))
    with pytest.raises(ValueError, match="y_end"):
        problems.rober().error(np.ones((2, 3)))
    with pytest.raises(ValueError, match="points"):
        problems.bruss(points=0)


def test_importing_creates_no_jax_array_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values); import jaxtaylor.problems as p; p.pollu();"
        "assert not jax.live_arrays(); assert before.items() <= jax.config.values.items()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])
