"""When a solve compiles, when it traces, and what it lowers to."""

import re
import types
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtaylor as jt

pytestmark = pytest.mark.core


@contextmanager
def compilations():
    seen = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_new_values_neither_compile_nor_trace():
    traces = []

    def f(t, y, k):
        traces.append(1)
        return -k * y**3

    with compilations() as first:
        jt.solve(f, [1.0, 2.0], [0.0, 1.0], 1.0)
    traces.clear()
    with compilations() as second:
        sol = jt.solve(f, [3.0, 1.0], [5.0, 7.0], 0.75, rtol=1e-9, atol=1e-12, max_steps=500)
    assert first
    assert not second
    assert not traces
    assert float(np.asarray(sol.y_end)[1]) == pytest.approx(0.5)


def end(f):
    return float(jt.solve(f, 1.0, [0.0, 1.0]).y_end)


def test_a_new_closure_with_new_values_does_not_compile():
    end(lambda t, y, _: -0.5 * y)
    with compilations() as seen:
        ends = [end(lambda t, y, _, k=k: -k * y) for k in (1.5, 2.5)]
    assert not seen
    np.testing.assert_allclose(ends, np.exp([-1.5, -2.5]), rtol=1e-6)


RATE = 1.0


def reads_a_global(t, y, args):
    return -RATE * y


def test_a_changed_global_is_not_stale(monkeypatch):
    assert end(reads_a_global) == pytest.approx(np.exp(-1))
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert end(reads_a_global) == pytest.approx(np.exp(-2))


def test_changed_attributes_and_arrays_are_not_stale():
    class Model:
        shared = 1.0

        def __init__(self):
            self.rates, self.module = np.array([1.0]), types.ModuleType("settings")
            self.module.factor = 1.0

        def __call__(self, t, y, args):
            return -float(self.shared * self.rates[0] * self.module.factor) * y

    model = Model()
    assert end(model) == pytest.approx(np.exp(-1))
    model.rates[0] = 2
    assert end(model) == pytest.approx(np.exp(-2))
    Model.shared = 0.25
    assert end(model) == pytest.approx(np.exp(-0.5))
    model.module.factor = 3.0
    assert end(model) == pytest.approx(np.exp(-1.5))


def robertson(rates):
    problem = jt.problems.rober()
    return jt.solve(problem.f, problem.y0, problem.ts, rates[:3] * rates[3:].sum()).y_end[0]


@pytest.mark.parametrize(
    ("transform", "shape"),
    [
        (lambda fn: fn, (4,)),
        (jax.vmap, (8, 4)),
        (jax.grad, (4,)),
        (lambda fn: jax.vmap(jax.grad(fn)), (8, 40)),
    ],
    ids=["solve", "vmap", "grad", "vmap of the adjoint"],
)
def test_lowers_for_cuda_without_cpu_tricks_or_callbacks(transform, shape):
    exported = jax.export.export(jax.jit(transform(robertson)), platforms=["cuda"])(jnp.ones(shape))
    text = exported.mlir_module()
    assert "stablehlo.while" in text
    assert "xla_cpu_small_call" not in text
    assert not re.search(r"custom_call @\w*(lapack|callback)", text)


def test_the_accelerator_program_gives_the_same_results(monkeypatch):
    from jaxtaylor.autodiff import primitive

    rates = jnp.outer(jnp.array([1.0, 2.0]), jnp.append(jt.problems.rober().args, jnp.full(10, 0.1)))
    expected = jax.jit(jax.vmap(robertson))(rates)
    for_platform = primitive.evaluate_batched
    monkeypatch.setattr(primitive, "evaluate_batched", lambda *given: for_platform(*given[:-1], False))
    jax.clear_caches()
    compiled = jax.jit(jax.vmap(robertson)).lower(rates).compile()
    jax.clear_caches()
    assert "lapack" in compiled.as_text()
    np.testing.assert_allclose(compiled(rates), expected, atol=1e-9)


def test_a_small_system_is_one_kernel_on_a_cpu():
    text = jax.jit(robertson).lower(jnp.ones(4)).compile().as_text()
    entry = text[text.index("\nENTRY") :]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry
    assert "custom-call" not in text
