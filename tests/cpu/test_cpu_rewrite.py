"""The rewrites of f for a CPU change neither its values nor its derivatives."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import jaxtaylor as jt
from jaxtaylor.cpu.kernel import as_one_kernel
from jaxtaylor.cpu.rewrite import rewritten_for_cpu
from jaxtaylor.cpu.sparse_product import sparse_product

pytestmark = [pytest.mark.core, pytest.mark.cpu_only]

RANDOM = np.random.default_rng(0)
STENCIL = np.eye(12) - np.eye(12, k=1)
HUB = np.vstack([np.ones(12), np.zeros((2, 12)), 2 * np.eye(12)[3:]])

FUNCTIONS = {
    "even rows": lambda y: STENCIL @ y**2,
    "uneven rows": lambda y: HUB @ y**2,
    "matrix on the right": lambda y: y**2 @ HUB,
    "zero matrix": lambda y: np.zeros((12, 12)) @ y + y,
    "dense matrix": lambda y: (STENCIL + 1) @ y**2,
    "long stack": lambda y: jnp.stack([y[i] * y[-i] for i in range(12)]),
    "updates": lambda y: y.at[0].set(y[1] ** 2).at[-1].add(y[2]).at[3:6].subtract(y[:3]),
    "a column": lambda y: y.reshape(3, 4).at[:, 1].set(y[:3] ** 2).ravel(),
    "out of bounds": lambda y: y.at[12].set(5.0).at[13].add(y[0], mode="clip"),
}


@pytest.mark.parametrize("mapped", [False, True], ids=["one state", "mapped"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_derivatives_stay_the_same(name, mapped):
    function = jax.vmap(FUNCTIONS[name]) if mapped else FUNCTIONS[name]
    y, cotangent = RANDOM.normal(size=(2, 5, 12) if mapped else (2, 12))

    def both(function):
        value, pull = jax.vjp(jax.jit(function), y)
        return value, *pull(cotangent), jax.jit(lambda y: jax.jvp(function, (y,), (cotangent,))[1])(y)

    np.testing.assert_allclose(both(rewritten_for_cpu(function)), both(function), rtol=1e-13, atol=1e-14)


@pytest.mark.parametrize("shape", [(6, 2000, 2), (2, 5, 3), (2, 0, 3)], ids=["large", "few terms", "empty"])
def test_reductions_in_one_kernel_match_numpy_and_keep_nan(shape):
    def reduced(x):
        return [f(axis=(0, 2)) for f in (x.sum, x.max, x.min, (x > 1).any, (x < 1).all)]

    x = RANDOM.normal(size=shape)
    x[1, 3:4] = np.nan
    np.testing.assert_allclose(jax.jit(partial(as_one_kernel, reduced))(x), reduced(x), atol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_dense_products_fit_one_kernel(dtype):
    sizes = {"i": 5, "j": 30, "k": 3, "l": 1, "m": 200}
    forms = "ij,j ji,j j,j j,ji ij,jk jk,ij ik,kj kj,ki kji,j ijk,kj kim,kij il,lj i,j mj,jk,k j,jm"
    cases = [
        (form, [RANDOM.normal(size=[sizes[axis] for axis in x]).astype(dtype) for x in form.split(",")])
        for form in forms.split()
    ]

    def products(*factors):
        supply = iter(factors)
        return [jnp.einsum(form, *(next(supply) for _ in own)) for form, own in cases]

    run, factors = jax.jit(partial(as_one_kernel, products)), [x for _, own in cases for x in own]
    assert "xla_cpu_small_call" in run.lower(*factors).as_text()
    for found, (form, own) in zip(run(*factors), cases, strict=True):
        np.testing.assert_allclose(found, np.einsum(form, *own), atol=300 * np.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(60_000,), (2, 60_000), (3000, 1000), (60_000, 6)], ids=str)
def test_long_products_compile(shape):
    left, right = RANDOM.normal(size=shape), RANDOM.normal(size=shape[-1])
    (found,) = jax.jit(partial(as_one_kernel, lambda a, b: [a @ b]))(left, right)
    np.testing.assert_allclose(found, left @ right, atol=1e-9)


def test_a_model_that_assigns_its_slopes_is_still_one_kernel(monkeypatch):
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "1")
    f = lambda t, y, _: jnp.zeros(2).at[0].set(y[1]).at[1].add(-y[0])
    compiled = jax.jit(lambda y0: jt.solve(f, y0, [0, 1]).y_end).lower(jnp.ones(2)).compile()
    assert " while(" not in compiled.as_text().split("\nENTRY")[1]
    np.testing.assert_allclose(compiled(jnp.array([0.0, 1.0])), [np.sin(1), np.cos(1)], rtol=1e-6)


PLACES = np.array([3, 0, 3, 11, -1, 14])
SCATTERS = {
    "dropped": lambda x: x[0].at[PLACES].add(x[1, :6], mode="drop"),
    "clipped": lambda x: x[0].at[PLACES].add(x[1, :6], mode="clip"),
    "columns": lambda x: x.at[:, PLACES].add(x[:, :6], mode="drop"),
    "transposed gather": jax.grad(lambda x: (x.T[PLACES[:5]] ** 2).sum()),
    "transposed stack": jax.grad(lambda x: sum(a * b for a, b in zip(x[0], x[1], strict=True))),
}


@pytest.mark.parametrize("name", SCATTERS)
def test_sums_into_places_fit_one_kernel(name):
    x, run = (
        RANDOM.normal(size=(5, 12)),
        jax.jit(lambda x: as_one_kernel(lambda x: [SCATTERS[name](x)], x)[0]),
    )
    assert "xla_cpu_small_call" in run.lower(x).as_text()
    np.testing.assert_allclose(run(x), jax.jit(SCATTERS[name])(x), atol=1e-14)


def test_a_network_with_a_switch_multiplies_no_dense_matrix(monkeypatch):
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "1")
    chain = np.eye(80, k=-1) - np.eye(80)
    f = lambda t, y, _: chain @ (y * jnp.where(t < 1, 1.0, 2.0))
    assert "dot_general" not in jax.jit(lambda y0: jt.solve(f, y0, [0, 2]).y_end).lower(np.ones(80)).as_text()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_elementary_functions_compile_into_one_kernel(dtype):
    names = (
        "acos asin asinh atan atanh cbrt cos cosh erf erfc exp exp2 expm1 lgamma log log1p sin sinh tan tanh"
    )
    functions = [getattr(jax.lax, name) for name in names.split()] + [lambda x: jax.lax.acosh(1 + x)]
    functions += [jnp.log2, jnp.sinc, jax.grad(lambda x: jnp.tanh(x).sum())]
    x = np.linspace(0.1, 0.9, 9, dtype=dtype)
    run = jax.jit(lambda x: as_one_kernel(lambda x: [function(x) for function in functions], x))
    assert "xla_cpu_small_call" in run.lower(x).as_text()
    np.testing.assert_allclose(
        run(x), [function(x) for function in functions], rtol=100 * np.finfo(dtype).eps
    )


DTYPES = [
    "bool",
    "int8",
    "uint8",
    "int32",
    "int64",
    "float16",
    "float32",
    "float64",
    "complex64",
    "complex128",
]
OPERATIONS = {
    "left product": lambda m, x, i: m @ x,
    "right product": lambda m, x, i: x.T @ m.T,
    "traced product": lambda m, x, i: x.T @ x,
    "sum of products": lambda m, x, i: x * x + x * m[0, 0],
    "stack": lambda m, x, i: jnp.stack([x] * 9, -1),
    "concatenate": lambda m, x, i: jnp.concatenate([x] * 9),
    "set": lambda m, x, i: x.at[i].set(x[0]),
    "add": lambda m, x, i: x.at[i].add(x[0], mode="clip"),
    "multiply": lambda m, x, i: x.at[1:3].multiply(m[0, 0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("operation", OPERATIONS)
@settings(max_examples=15)
@given(
    dtypes=st.tuples(st.sampled_from(DTYPES), st.sampled_from(DTYPES), st.booleans()),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9), st.sampled_from([(), (1,), (3,)])),
    filled=st.sampled_from([0.0, 0.2, 1.0]),
    index=st.integers(-12, 12),
)
def test_a_rewrite_keeps_the_type_and_the_value(operation, dtypes, shape, filled, index):
    (rows, columns, more), random = shape, np.random.default_rng(index + 12)
    assume(dtypes[0] != "bool" or operation not in ("add", "multiply"))  # JAX itself refuses those
    is_mixed = dtypes[2] and "product" in operation
    matrix = (random.integers(1, 100, (rows, columns)) * (random.random((rows, columns)) < filled)).astype(
        dtypes[0]
    )
    x = random.integers(0, 100, (columns, *more)).astype(dtypes[is_mixed])
    function = lambda x, i: OPERATIONS[operation](matrix, x, i)
    plain, rewritten = jax.jit(lambda *xs: (function(*xs), rewritten_for_cpu(function)(*xs)))(x, index)
    assert (rewritten.dtype, rewritten.shape) == (plain.dtype, plain.shape)
    np.testing.assert_array_equal(rewritten, plain)


@pytest.mark.slow
def test_boolean_and_integer_products_in_a_solve():
    def f(t, y, _):
        either, count = np.ones((2, 2), bool) @ (y > 0), np.ones((2, 2), np.int32) @ (y > 0).astype(np.int32)
        return jnp.array([either[0], -y[1] / (1 + count[1])])

    np.testing.assert_allclose(jt.solve(f, np.ones(2), [0, 1]).y_end, [2, np.exp(-1 / 3)], rtol=1e-5)


def test_a_long_sum_inside_a_linear_solve_of_the_users():
    b = np.linspace(1, 2, 8192)

    def f(t, y, _):
        iterate = lambda product, b: jax.lax.fori_loop(0, 30, lambda i, x: x + (b - product(x)) / 2.5, b)
        return -y + jax.lax.custom_linear_solve(lambda x: 2 * x + x.mean(), b * y, iterate, symmetric=True)[0]

    np.testing.assert_allclose(jt.solve(f, 1.0, [0, 1]).y_end, np.exp(-0.75), rtol=1e-5)


def test_the_switch_turns_every_rewrite_off(monkeypatch):
    text = lambda: jax.jit(lambda y: jt.solve(lambda t, y, _: y * y - y, y, [0, 1]).ys).lower(0.5).as_text()
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "1")
    kernel, rounding = "xla_cpu_small_call", "4.940660e-324"
    assert kernel in text() and rounding in text()
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "0")
    # Rounding a rate is a matter of accuracy, and stays.
    assert kernel not in text() and rounding in text()
    monkeypatch.setenv("JAXTAYLOR_CPU_REWRITES", "never")
    with pytest.raises(ValueError, match="JAXTAYLOR_CPU_REWRITES"):
        text()


def test_a_long_sparse_product_runs_inside_one_kernel():
    stencil, x = np.eye(700, k=1) - np.eye(700), RANDOM.normal(size=(700, 40))
    product = rewritten_for_cpu(lambda x: [stencil @ x])
    np.testing.assert_allclose(jax.jit(lambda x: as_one_kernel(product, x))(x)[0], stencil @ x, atol=1e-14)


@given(st.lists(st.integers(0, 11), min_size=1, max_size=8), st.integers(0, 2**32 - 1))
@settings(max_examples=12)
def test_a_sparse_product_with_rows_of_any_length_matches_numpy(lengths, seed):
    random = np.random.default_rng(seed)
    matrix = random.permuted(np.arange(11) < np.array([*lengths, 0, 0])[:, None], axis=1)
    matrix, x = matrix * random.normal(size=matrix.shape), random.normal(size=(11, 3))
    np.testing.assert_allclose(jax.jit(partial(sparse_product, matrix))(x), matrix @ x, atol=1e-14)
