"""What a process that solves many models, or runs on many threads, must not run into."""

import gc
import subprocess
import sys

import jax
import pytest

import jaxtaylor as jt
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.cpu import kernel

pytestmark = pytest.mark.core


def count_programs():
    gc.collect()
    return len(jax.devices()[0].client.live_executables())


def test_only_the_programs_used_last_are_kept():
    power, before = jit_by_model(lambda n, x: x**n, kept=3), count_programs()
    assert [power(n, 2.0) for n in range(2, 12)] == [2**n for n in range(2, 12)]
    assert count_programs() - before < 6


@pytest.mark.slow
def test_the_programs_of_old_models_are_freed():
    def solve_models(powers):
        for n in powers:
            jt.solve(lambda t, y, _, n=n: -(y**n), 0.5, [0.0, 1.0], steps=1, method=jt.AET(1))
        return count_programs()

    full = solve_models(range(2, 68))
    assert solve_models(range(68, 78)) <= full


@pytest.mark.slow
def test_an_ensemble_of_large_dense_systems_ends():
    script = """
import jax.numpy as jnp, numpy as np, jaxtaylor as jt
coupling = np.full((70, 70), -1 / 70)
end = lambda k: jt.solve(lambda t, y, k: k * coupling @ y, np.ones(70), [0, 1], k).y_end[0]
rates = np.linspace(1, 2, 24)
np.testing.assert_allclose(jt.ensemble(end, rates, chunk_size=3), np.exp(-rates), rtol=1e-5)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.cpu_only
def test_an_untested_release_of_jax_is_slower_and_says_so(monkeypatch):
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "1")
    monkeypatch.setattr(kernel, "_release", lambda: (9, 0))
    with pytest.warns(RuntimeWarning, match="slower"):
        sol = jt.solve(lambda t, y, _: t**11 + 0 * y, 0.0, [0.0, 1.0])
    assert sol.y_end == pytest.approx(1 / 12)
