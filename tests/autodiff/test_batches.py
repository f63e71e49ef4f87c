"""`jax.vmap`, `jt.ensemble`, several devices and several processes."""

import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtaylor as jt

ON_DEVICES = str(Path(__file__).with_name("on_devices.py"))


def test_each_member_gives_what_it_would_alone():
    problem = jt.problems.rober()
    solve = lambda rates: jt.solve(problem.f, problem.y0, [0, 1, 1e5], rates, atol=1e-12)
    rates = problem.args * np.random.default_rng(0).lognormal(size=(67, 3))
    rates[3, 0] = np.nan
    batch = jax.vmap(solve)(rates)
    assert "1 of 67 solves failed" in batch.message
    assert len(set(batch.stats.steps.tolist())) > 2
    for i in (0, 4, 66):
        alone = solve(rates[i])
        np.testing.assert_allclose(batch.ys[i], alone.ys, rtol=1e-9)
        assert batch.stats.steps[i] == alone.stats.steps


def test_nested_batches_over_any_argument():
    end = lambda y0, t1, k: jt.solve(lambda t, y, k: -k * y, y0, jnp.stack([0.0, t1]), k).y_end
    grid = jax.vmap(jax.vmap(end, (0, None, None)), (None, 0, None), out_axes=1)
    y0s, t1s = jnp.array([1.0, 2.0, 3.0]), jnp.array([0.5, -1.0])
    found, slope = jax.value_and_grad(lambda k: grid(y0s, t1s, k).sum())(2.0)
    exact = np.outer(y0s, np.exp(-2 * t1s))
    np.testing.assert_allclose([found, slope], [exact.sum(), -(exact * t1s).sum()], rtol=1e-5)


def decayed(k, y0=1.0):
    return jt.solve(lambda t, y, k: -k * y, y0, [0.0, 1.0], k)


def test_ensemble_is_vmap_in_chunks(capsys):
    rates = np.linspace(0, 2, 103)
    sols = jt.ensemble(lambda member: decayed(member["k"]), {"k": rates}, chunk_size=10, progress=True)
    np.testing.assert_allclose(sols.ys[:, -1], np.exp(-rates), rtol=1e-6)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err


@pytest.mark.slow
def test_ensemble_is_differentiable_in_the_batch_and_in_what_it_closes_over():
    rates = jnp.linspace(0, 2, 23)
    loss = lambda rates, y0: jt.ensemble(lambda k: decayed(k, y0).y_end, rates, chunk_size=5).sum()
    of_rates, of_y0 = jax.grad(loss, (0, 1))(rates, 3.0)
    np.testing.assert_allclose(of_rates, -3 * np.exp(-rates), rtol=1e-6)
    assert of_y0 == pytest.approx(np.exp(-rates).sum())


def test_ensemble_memory_does_not_grow_with_what_a_member_needs_inside():
    def scratch(size):
        member = lambda x: jnp.sort(jnp.sin(x * jnp.arange(1000.0)))[500]
        run = jax.jit(lambda xs: jt.ensemble(member, xs, chunk_size=10))
        return run.lower(jnp.ones(size)).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10_000) - scratch(100) < 50 * 10_000


def test_ensemble_refuses_a_ragged_batch():
    with pytest.raises(ValueError, match="leading axis"):
        jt.ensemble(jnp.add, (np.ones(3), np.ones(4)))
    assert jt.ensemble(jnp.sin, np.ones((0, 2))).shape == (0, 2)


@pytest.mark.core
@pytest.mark.slow
def test_two_devices():
    subprocess.run([sys.executable, ON_DEVICES], check=True, timeout=600)


@pytest.mark.slow
def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    workers = [subprocess.Popen([sys.executable, ON_DEVICES, address, str(rank)]) for rank in range(2)]
    try:
        assert [worker.wait(timeout=600) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
