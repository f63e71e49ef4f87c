"""When a solve compiles, when it traces, and what it lowers to."""

import collections
import re
import sys
import types
import typing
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


def test_new_values_do_not_compile():
    def f(t, y, k):
        return -k * y**3

    with compilations() as first:
        jt.solve(f, [1.0, 2.0], [0.0, 1.0], 1.0)
    with compilations() as second:
        sol = jt.solve(f, [3.0, 1.0], [5.0, 7.0], 0.75, rtol=1e-9, atol=1e-12, max_steps=500)
    assert first
    assert not second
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


def test_f_that_adds_a_key_to_its_parameters_is_not_stale():
    def model(p):
        return lambda t, y, _: p.setdefault("inflow", 0.0) - p["k"] * y

    np.testing.assert_allclose(
        [end(model({"k": k})) for k in (1.5, 2.5, 3.5)], np.exp([-1.5, -2.5, -3.5]), 1e-6
    )
    p = collections.defaultdict(float, k=1.5)
    f = lambda t, y, _: p["inflow"] - p["k"] * y
    end(f)
    p["k"] = 2.5
    assert end(f) == pytest.approx(np.exp(-2.5))


def test_a_global_read_by_a_method_of_args_is_not_stale(monkeypatch):
    class Params(typing.NamedTuple):
        k: float

        def rate(self):
            return self.k * RATE

    f = lambda t, y, p: -p.rate() * y
    for rate in (1.0, 2.0):
        monkeypatch.setitem(globals(), "RATE", rate)
        assert jt.solve(f, 1.0, [0, 1], Params(1.0)).y_end == pytest.approx(np.exp(-rate))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_editing_one_matrix_does_not_change_the_solve_of_another(wrap):
    edited = np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, 0]])
    untouched = edited.copy()
    middle = lambda matrix, k: jt.solve(wrap(lambda t, y, k: matrix @ (k * y)), [1, 0, 0], [0, 1], k).y_end[1]
    jax.make_jaxpr(lambda k: middle(edited, k))(1.0)
    edited[1, 0] = 2
    np.testing.assert_allclose(jax.jit(lambda k: middle(untouched, k))(1.0), np.exp(-1), rtol=1e-5)


def with_own_rule(kind, factor, slope):
    """y -> factor y, which says that its derivative is `slope`."""
    if kind == "jvp":
        scaled = jax.custom_jvp(lambda y: factor * y)
        scaled.defjvp(lambda ys, dys: (scaled(*ys), slope * dys[0]))
    else:
        scaled = jax.custom_vjp(lambda y: factor * y)
        scaled.defvjp(lambda y: (scaled(y), None), lambda _, cotangent: (slope * cotangent,))
    return lambda t, y, _: -scaled(y)


TABLE = np.random.default_rng(0).uniform(size=(300, 300))
MODELS = {
    "relu": lambda k: lambda t, y, _: -k * jax.nn.relu(y) + 0 * jax.nn.softplus(y),
    "large constant": lambda k: jax.jit(lambda t, y, _: -0.5 * y + 0 * (TABLE.copy() * y).sum()),
    "custom_jvp": lambda k: with_own_rule("jvp", 0.5, 0.5),
    "custom_vjp": lambda k: with_own_rule("vjp", 0.5, 0.5),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_equal_program_is_traced_into_the_same_solve(name):
    def solve_in(k):
        (call,) = jax.make_jaxpr(lambda: jt.solve(MODELS[name](k), 1.0, [0, 1]).ys)().eqns
        return call.params["jaxpr"]

    assert solve_in(0.5) is solve_in(1.5)


def test_a_new_lambda_with_relu_does_not_compile():
    end(lambda t, y, _: -0.5 * jax.nn.relu(y))
    with compilations() as seen:
        assert end(lambda t, y, _: -1.5 * jax.nn.relu(y)) == pytest.approx(np.exp(-1.5))
    assert not seen


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_functions_that_differ_only_in_their_rule_are_told_apart(kind):
    slope = lambda f: jax.grad(lambda y0: jt.solve(f, y0, [0, 1], steps=40, method=jt.AET(3)).y_end)(1.0)
    found = [slope(with_own_rule(kind, 0.5, claimed)) for claimed in (0.5, 1.5)]
    np.testing.assert_allclose(found, np.exp([-0.5, -1.5]), rtol=1e-4)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_rule_that_closes_over_an_argument_of_jit(kind):
    both = jax.jit(jax.value_and_grad(lambda k: jt.solve(with_own_rule(kind, k, k), 1.0, [0, 1]).y_end))
    np.testing.assert_allclose(both(1.0), [np.exp(-1), -np.exp(-1)], rtol=1e-5)


def test_a_rule_that_closes_over_args():
    def end(k, in_rule=lambda k: k):
        return jt.solve(lambda t, y, k: with_own_rule("jvp", k, in_rule(k))(t, y, None), 1.0, [0, 1], k).y_end

    np.testing.assert_allclose(jax.value_and_grad(end)(1.0), [np.exp(-1), -np.exp(-1)], rtol=1e-5)
    with pytest.raises(TypeError, match="as an argument"):
        end(1.0, jnp.sqrt)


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


@pytest.mark.cpu_only
def test_a_small_system_is_one_kernel_on_a_cpu(monkeypatch):
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "1")
    text = jax.jit(robertson).lower(jnp.ones(4)).compile().as_text()
    entry = text[text.index("\nENTRY") :]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry
    assert "custom-call" not in text


@pytest.mark.slow
def test_no_loop_of_a_batch_in_lockstep_selects_all_its_outputs():
    def total(k):
        return jt.solve(lambda t, y, k: -k.mean() * y, 1.0, np.linspace(0, 1, 777) * k[0], k).ys.sum()

    exported = jax.export.export(jax.jit(jax.vmap(jax.grad(total))), platforms=["cuda"])(jnp.ones((5, 20)))
    # The buffers have one spare row.
    assert "tensor<5x778x" in exported.mlir_module()
    assert not re.search(r"stablehlo.select .*tensor<5x778x1x\dxf64>", exported.mlir_module())
    # Nor its tape, but for the two loops over its segments.
    assert len(re.findall(r"stablehlo.select .*tensor<5x257x6x1x1xf64>", exported.mlir_module())) in range(
        1, 6
    )


@pytest.mark.cpu_only
def test_an_eager_ensemble_on_threads_keeps_the_order_and_compiles_once(monkeypatch):
    monkeypatch.setattr(sys.modules["jaxtaylor.calls.ensemble"], "cores", lambda: 3)

    def run(scale):
        member = lambda m: {"sum": scale * m["a"] + m["b"].sum()}
        return jt.ensemble(member, {"a": np.arange(10.0), "b": np.ones((10, 2))}, chunk_size=2)["sum"]

    np.testing.assert_array_equal(run(2.0), 2 * np.arange(10) + 2)
    with compilations() as seen:
        np.testing.assert_array_equal(run(3.0), 3 * np.arange(10) + 2)
    assert seen == []
    np.testing.assert_array_equal(jax.jit(lambda: run(2.0))(), 2 * np.arange(10) + 2)
    assert jax.grad(lambda scale: run(scale).sum())(2.0) == 45
