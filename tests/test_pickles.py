"""Solutions can be stored, and what earlier releases stored still opens."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtaylor as jt

pytestmark = pytest.mark.core


def stored(name):
    return pickle.loads((Path(__file__).parent / "stored" / f"{name}.pickle").read_bytes())


def test_what_the_first_release_pickled_still_loads():
    """The file holds a solve of y' = -y to t = 1, a step's info, and one of each kind of option."""
    sol, info, event, *options = stored("solution_1")
    np.testing.assert_allclose(sol.ys["y"], np.exp([0, -1]), rtol=1e-6)
    assert sol.status is jt.Status.SUCCESS and "reached" in sol.message
    assert all(count >= 0 for count in dict(sol.stats).values())
    assert jax.jit(lambda sol: sol.stats.steps)(sol) == sol.stats.steps
    assert isinstance(info, jt.StepInfo) and info.success
    assert event == jt.Event(max, 1)
    assert options == [jt.AIT(4), jt.Banded(1, 2), jt.Sparse(np.eye(2))]


def test_a_stored_dense_solution_opens_whole():
    """The file holds y' = -y with a stop at 0.5, a mass, and an event that ends it at 2."""
    sol = stored("solution_2")
    assert sol.status is jt.Status.EVENT and sol.event_times[0] == pytest.approx(2)
    np.testing.assert_allclose(sol.ys["y"], [1, np.exp(-1), np.nan], rtol=1e-6)
    np.testing.assert_allclose(sol.evaluate(np.array([0.2, 1.7]))["y"], np.exp([-0.2, -1.7]), rtol=1e-6)


def test_a_stored_solution_of_an_sbml_model_opens_with_its_parameters():
    sol = stored("model_solution_2")
    assert sol.success and sol.params == {"ligand": 3.0}
    np.testing.assert_allclose(sol.ys, [[1, 0, 0], [0.06991336, 0.43465509, 0.49543155]], rtol=1e-6)


@pytest.mark.parametrize(("name", "rate"), [("fit_2", 0.690241), ("study_fit_2", 0.681796)])
def test_a_stored_fit_opens_whole(name, rate):
    res = stored(name)
    assert res.params["k"] == pytest.approx(rate, rel=1e-5) and "converged" in repr(res)
    low, high = res.confint()["k"]
    assert low < rate < high
    assert np.ravel(jax.tree.leaves(res.predict([5.0])))[0] == pytest.approx(np.exp(-5 * rate), rel=1e-4)


def oscillate(frequency):
    return jt.solve(lambda t, y, w: {"z": 1j * w * y["z"]}, {"z": 1 + 0j}, [0.0, 1.0], frequency, dense=True)


def test_a_dense_solution_keeps_its_values_and_slopes():
    sol, ts = pickle.loads(pickle.dumps(oscillate(3.0))), np.linspace(0, 1, 9)
    np.testing.assert_allclose(sol.evaluate(ts)["z"], np.exp(3j * ts), atol=1e-6)
    assert jax.grad(lambda t: sol.evaluate(t)["z"].imag)(0.3) == pytest.approx(3 * np.cos(0.9), rel=1e-5)


@pytest.mark.slow
def test_a_batch_with_more_steps_than_it_had_room_for_is_stored_whole():
    batch = jax.jit(jax.vmap(oscillate))(jnp.array([3.0, 1e4]))
    assert batch.stats.steps[1] > 4096
    found = jax.vmap(lambda sol: sol.evaluate(0.99)["z"])(pickle.loads(pickle.dumps(batch)))
    np.testing.assert_allclose(found, np.exp(0.99j * np.array([3, 1e4])), atol=1e-2)
