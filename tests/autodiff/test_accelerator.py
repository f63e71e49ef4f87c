"""The two programs for a GPU, run on a CPU if there is none, and what their lowering for CUDA must hold."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtaylor as jt
from jaxtaylor.autodiff import tape, threads
from jaxtaylor.linalg.cyclic import CyclicReduction, narrowest_band
from jaxtaylor.linalg.dense import Dense, Inverted
from jaxtaylor.native import targets

both_paths = pytest.mark.parametrize("path", ["threads", "lockstep"], indirect=True)
in_threads = pytest.mark.parametrize("path", ["threads"], indirect=True)
in_lockstep = pytest.mark.parametrize("path", ["lockstep"], indirect=True)


def decay(k, **options):
    return jt.solve(lambda t, y, k: -k * y, 1.0, [0.0, 1.0], k, **options).y_end


def lowered(function, *arguments):
    return jax.jit(function).lower(*arguments).as_text()


@pytest.fixture
def for_cuda(monkeypatch):
    """The text of the program in lockstep."""
    monkeypatch.setenv("JAXTAYLOR_NATIVE", "0")
    return lambda function, x: jax.jit(function).trace(x).lower(lowering_platforms=("cuda",)).as_text()


def is_one_kernel(text):
    return "jaxtaylor_kernel" in text and "stablehlo.while" not in text


@pytest.mark.core
@both_paths
def test_nested_batches_and_their_gradients_match_the_closed_form(path):
    def end(y0, k):
        dose = {"stops": [0.5], "at_stop": lambda i, t, y, k: y + 1}
        return jt.solve(lambda t, y, k: -k * y, y0, [0.0, 1.0], k, rtol=1e-9, **dose).y_end

    y0, k = np.array([1.0, 2.0, 3.0]), np.linspace(0.1, 9, 35)
    table = jax.vmap(jax.vmap(jax.value_and_grad(end, 1), (None, 0)), (0, None))
    program = jax.jit(table).lower(y0, k)
    values, slopes = program.compile()(y0, k)
    assert is_one_kernel(program.as_text()) == (path == "threads")
    first, second = y0[:, None] * np.exp(-k), np.exp(-k / 2)
    np.testing.assert_allclose(values, first + second, rtol=1e-7)
    np.testing.assert_allclose(slopes, -first - second / 2, rtol=1e-6)


@pytest.mark.slow
@both_paths
def test_a_backward_sweep_of_several_segments_matches_the_matrix_exponential(path, monkeypatch):
    monkeypatch.setattr(tape, "MAX_MOVES", 8)
    random = np.random.default_rng(0)
    matrices, y0 = random.normal(size=(3, 4, 4)) * [[[1]], [[2]], [[0.1]]], random.normal(size=4)

    def loss(a):
        return jt.solve(lambda t, y, a: a @ y, y0, [0.0, 3.0], a, rtol=1e-9).y_end[0]

    for a, found in zip(matrices, jax.jit(jax.vmap(jax.grad(loss)))(matrices), strict=True):
        expected = 3 * scipy.linalg.expm_frechet(3 * a.T, np.outer(np.eye(4)[0], y0), compute_expm=False)
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@in_lockstep
def test_a_step_may_hold_any_number_of_outputs(path):
    ts, k = np.append(np.linspace(0, 1, 70), np.full(20, 1.5)), np.array([0.01, 1, 30])
    sol = jax.vmap(lambda k: jt.solve(lambda t, y, k: -k * y, 1.0, ts, k))(k)
    np.testing.assert_allclose(sol.ys, np.exp(-np.outer(k, ts)), rtol=1e-5, atol=1e-8)


@in_threads
def test_a_failed_member_alters_no_other_and_one_kernel_serves_any_batch(path):
    def solve(k):
        return jt.solve(lambda t, y, k: k * y**2, 1.0, [0.0, 1.0], k)

    k = np.array([0.5, 2.0, np.nan, -3.0])
    sol, built = jax.vmap(solve)(k), threads._kernel.cache_info().misses
    np.testing.assert_array_equal(sol.success, [True, False, False, True])
    np.testing.assert_array_equal(jax.vmap(solve)(k[::3]).y_end, sol.y_end[::3])
    np.testing.assert_allclose(sol.y_end[::3], 1 / (1 - k[::3]), rtol=1e-5)
    assert threads._kernel.cache_info().misses == built
    assert jax.vmap(solve)(k[:0]).y_end.shape == (0,)


@in_threads
def test_xla_takes_over_what_does_not_suit_a_thread(path, monkeypatch):
    def called_back(k):
        rate = lambda y: jax.pure_callback(
            np.negative, y, jax.lax.stop_gradient(y), vmap_method="expand_dims"
        )
        return jt.solve(lambda t, y, k: k * rate(y), 1.0, [0.0, 1.0], k, method=jt.AET(4)).y_end

    wide = lambda y0: jt.solve(lambda t, y, _: -y, y0, [0.0, 1.0]).y_end
    assert is_one_kernel(lowered(decay, 1.0))
    assert "jaxtaylor_kernel" not in lowered(called_back, 1.0) + lowered(wide, np.ones(300))
    assert "jaxtaylor_kernel" not in jax.export.export(jax.jit(decay))(1.0).mlir_module()
    monkeypatch.setattr(threads, "MAX_LINES", 100)
    assert "jaxtaylor_kernel" not in lowered(lambda k: decay(k, dtmax=0.1), 1.0)
    monkeypatch.setenv("JAXTAYLOR_NATIVE", "0")
    assert "jaxtaylor_kernel" not in lowered(lambda k: decay(k), 1.0)


@pytest.mark.skipif(not shutil.which("ptxas"), reason="needs CUDA's assembler")
@in_threads
def test_the_kernel_assembles_for_a_gpu(path, monkeypatch, tmp_path):
    kernels, translate = [], threads.translate
    monkeypatch.setattr(threads, "translate", lambda *given: kernels.append(translate(*given)) or kernels[-1])
    lowered(lambda k: jt.solve(lambda t, y, k: jnp.sin(t) - y**k, 1.0, [0.0, 1.0], k).y_end, 1.5)
    (tmp_path / "solve.ptx").write_text(text := targets.ptx(*kernels))
    subprocess.run(["ptxas", "-arch=sm_90", "solve.ptx"], cwd=tmp_path, check=True)
    assert ".entry kernel" in text
    assert ".extern .func" not in text


@both_paths
def test_a_rate_cancels_between_species_and_an_absent_one_stays_absent(path):
    def f(t, y, k):
        forward, back, growth = 3e9 * y[0] * y[0], 7e9 * y[1] * k, 50 * y[2] * y[0]
        return jnp.stack([back - forward, forward - back, growth])

    sol = jt.solve(f, np.array([1.0, 0.0, 0.0]), [0.0, 1e3], 0.3)
    assert sol.success
    assert sol.y_end.sum() == pytest.approx(1, abs=1e-7)
    assert sol.y_end[2] == 0


def noisy_gradient(ulps):
    """Of an oscillator whose f rounds differently at each call, as a sum by atomic additions does."""
    random = np.random.default_rng(0)

    def noise(x):
        return ulps[0] * np.finfo(float).eps * random.integers(-1, 2, x.shape)

    def f(t, y, k):
        slope = jnp.stack([y[1], k[:7].sum() * (1 - y[0] ** 2) * y[1] - k[7:].mean() * y[0]])
        held = jax.lax.stop_gradient(slope)
        return slope * (1 + jax.pure_callback(noise, held, held, vmap_method="expand_dims"))

    gradient = jax.jit(jax.grad(lambda k: jt.solve(f, jnp.array([2.0, 0]), [0.0, 100.0], k).y_end[0]))
    return lambda: gradient(np.ones(14))[0].item()


@pytest.mark.slow
def test_a_replay_takes_the_recorded_steps_and_says_if_it_has_strayed():
    gradient = noisy_gradient(ulps := [0])
    expected, ulps[0] = gradient(), 1
    assert gradient() == pytest.approx(expected, rel=1e-3)
    ulps[0] = 1e9
    assert np.isnan(gradient())


@pytest.mark.slow
def test_beyond_its_log_a_replay_is_still_right_where_f_repeats(monkeypatch):
    expected = noisy_gradient([0])()
    monkeypatch.setattr(tape, "_empty_log", lambda *_: tape.Log(jnp.zeros(40), jnp.int32(0)))
    jax.clear_caches()
    assert noisy_gradient([0])() == expected
    jax.clear_caches()


def cyclic_solver(pattern):
    pattern = scipy.sparse.csr_array(pattern)
    stored = scipy.sparse.csr_array(pattern + scipy.sparse.eye_array(pattern.shape[0], dtype=bool))
    return CyclicReduction(pattern, stored, narrowest_band(stored), np.arange(pattern.shape[0]), False)


@pytest.mark.parametrize(
    ("make", "size", "width"),
    [(cyclic_solver, 37, 2), (cyclic_solver, 45, 11), *((lambda p: Inverted(len(p)), n, 3) for n in (5, 12))],
)
def test_parallel_solvers_match_numpy_and_keep_what_is_not_reached_at_zero(make, size, width):
    order, offsets = np.random.default_rng(0).permutation(size), np.subtract.outer(*[np.arange(size)] * 2)
    # Nothing leads from the other unknowns to the first two.
    pattern = (abs(offsets) <= width) & ~np.outer(np.arange(size) < 2, np.arange(size) >= 2)
    pattern, is_apart, shifts = pattern[order][:, order], order < 2, np.array([9.0, 4.0, 11.0])
    solver = make(pattern)

    @jax.jit
    def solve(matrix, rhs):
        factors, dense = (
            x.factor(shifts, None, lambda seeds: seeds @ matrix.T) for x in (solver, Dense(size))
        )
        solved = [solver.solve(factors, *given) for given in ((rhs,), (rhs, True), (rhs[2:],))]
        return *solved, solver.pivots(factors), dense.pivots

    @settings(max_examples=5)
    @given(st.integers(0, 1000))
    def compare(seed):
        random = np.random.default_rng(seed)
        matrix = pattern * random.normal(size=pattern.shape) * np.where(is_apart, 30, 1)
        rhs = random.normal(size=(3, size, 2)) * ~is_apart[:, None]
        *both, last, pivots, estimated = solve(matrix, rhs)
        np.testing.assert_allclose(last, both[0][2:], atol=1e-9)
        np.testing.assert_allclose(pivots, estimated)
        assert not both[0][:, is_apart].any()
        for found, a, shift in zip(both, (matrix, matrix.T), (9 + 4j, 9 - 4j), strict=True):
            pair = np.linalg.solve(shift * np.eye(size) - a, rhs[0] + 1j * rhs[1])
            real = np.linalg.solve(11 * np.eye(size) - a, rhs[2])
            np.testing.assert_allclose(found, [pair.real, pair.imag, real], atol=1e-9)

    compare()


def heat(cells):
    x = np.arange(1, cells + 1) / (cells + 1)
    f = lambda t, y, k: k * (cells + 1) ** 2 * jnp.diff(jnp.pad(y, 1), 2)
    rate = 4 * (cells + 1) ** 2 * np.sin(np.pi / (2 * cells + 2)) ** 2
    return (
        lambda k: jt.solve(f, np.sin(np.pi * x), [0.0, 1.0], k).y_end,
        lambda k: np.exp(-rate * k) * np.sin(np.pi * x),
    )


@pytest.mark.slow
@in_lockstep
def test_a_band_is_solved_in_parallel(path):
    solve, exact = heat(300)
    np.testing.assert_allclose(solve(0.1), exact(0.1), rtol=1e-5)


def test_a_long_band_has_no_loop_over_its_entries(for_cuda):
    text = for_cuda(jax.grad(lambda k: heat(5000)[0](k.mean()).sum()), np.ones(13))
    assert not re.search(r"stablehlo.scatter.*\n.*complex", text)  # XLA would make a loop of it
    assert "tensor<ui32>" not in text  # the counter of such a loop
    assert "5000x5000" not in text


def test_a_small_system_calls_no_library(for_cuda):
    assert "custom_call" not in for_cuda(jax.vmap(heat(6)[0]), np.ones(7))


def test_a_step_in_lockstep_waits_only_for_newtons_iteration(for_cuda):
    """The two other loops whose length is not known are those of the passes and of the steps."""
    text = for_cuda(jax.vmap(heat(6)[0]), np.ones(7))
    tests = re.findall(r"cond \{(.*?)\} do", text, re.DOTALL)
    is_counted = [len(test.strip().splitlines()) == 3 and "compare" in test for test in tests]
    assert is_counted.count(False) == 3


def test_float32_products_keep_all_their_digits(for_cuda):
    def solve(a):
        small = jt.Event(lambda t, y, a: (a @ y)[0] - 0.1)
        return jt.solve(
            lambda t, y, a: a @ y, jnp.ones(12), [0.0, 1.0], a, events=small, dtype=jnp.float32
        ).y_end

    def rest(a):
        return jt.steady_state(lambda t, y, a: 1 - a @ y, jnp.zeros(12), a, dtype=jnp.float32).y_end

    with jax.enable_x64(False):
        text = for_cuda(lambda a: (solve(a), rest(a)), np.eye(12, dtype="f"))
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_a_batch_of_steady_states_finds_its_eigenvalues_in_one_call(for_cuda):
    rest = jax.vmap(lambda k: jt.steady_state(lambda t, y, k: 1 - k * y, jnp.zeros(2), k).y_end)
    text = for_cuda(rest, np.ones(9))
    (call,) = re.findall(r"custom_call @\w*(?:eig|geev).*", text)
    assert "hybrid" in call
    assert "9x2x2" in call


@in_lockstep
def test_a_batch_in_lockstep_shares_one_progress_bar(path):
    text = lowered(jax.vmap(lambda k: decay(k, progress=True)), np.ones(30))
    assert len(re.findall(r"custom_call @\w*callback", text)) == 2


@pytest.mark.slow
@in_lockstep
def test_the_default_chunk_fits_the_memory_of_the_device(path, monkeypatch):
    def loss(k):
        f = lambda t, y, k: 900 * jnp.diff(jnp.pad(y, 1), 2) - jnp.resize(k, 30) * y**2
        return jt.solve(f, jnp.ones(30), [0.0, 1.0], k).y_end.sum()

    module, memory = sys.modules["jaxtaylor.calls.ensemble"], 8 << 30
    monkeypatch.setattr(module, "device_memory", lambda: memory)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    gradient = jax.jit(jax.grad(lambda ks: jt.ensemble(loss, ks).sum()))
    used = gradient.lower(np.ones((50_000, 15))).compile().memory_analysis().temp_size_in_bytes
    assert memory / 10 < used < memory * 0.75


@pytest.mark.slow
def test_the_benchmark_runs_on_a_cpu(tmp_path):
    script, out = Path(__file__).parents[2] / "benchmarks/gpu.py", tmp_path / "gpu.jsonl"
    cases = "check by HIRES threads", "race by Robertson threads"
    subprocess.run([sys.executable, script, "--device", "cpu", "--out", out, "--only", *cases], check=True)
    check, race = map(json.loads, out.read_text().splitlines())
    assert check["kernels"] == 1
    assert check["difference"] < 1e-6
    assert race["error"] < 1e-6
