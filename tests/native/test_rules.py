"""Each rule of the compiler against XLA, on the host. A new elementwise rule is picked up by itself."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

from jaxtaylor.base.jaxprs import all_equations
from jaxtaylor.native import ffi, tensors
from jaxtaylor.native.elementwise import ELEMENTWISE
from jaxtaylor.native.kernel import translate
from jaxtaylor.native.rules import RULES
from jaxtaylor.native.scalars import Unsupported
from jaxtaylor.native.targets import CUDA, HOST

pytestmark = pytest.mark.core

TARGET = HOST if jax.default_backend() == "cpu" else CUDA


def natively(function, *examples):
    """`vmap(function)`, through a kernel."""
    kernel = translate(jax.make_jaxpr(function)(*(x[0] for x in examples)), [True] * len(examples))
    return jax.jit(lambda *xs: ffi.call(kernel, TARGET, len(xs[0]), xs))


def assert_same(found, expected, label=""):
    for i, (x, y) in enumerate(zip(found, jax.tree.leaves(expected), strict=True)):
        assert (x.dtype, x.shape) == (y.dtype, y.shape)
        if x.dtype.kind in "fc":
            eps = np.finfo(x.dtype).eps
            np.testing.assert_allclose(x, y, rtol=300 * eps, atol=30 * eps, err_msg=f"{label} {i}")
        else:
            np.testing.assert_array_equal(x, y, err_msg=f"{label} {i}")


def awkward(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return np.array([0, 1, -1, 0.5, -2.5, 3.5, 0.3, 17, -40, 3e9, 1e20, np.inf, -np.inf, np.nan], dtype)
    if dtype.kind == "c":
        return np.array([1, -2j, 0.3 + 4j, -5 + 0.1j, 30 - 7j], dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    limits = np.iinfo(dtype)
    return np.array([0, 1, -1, 2, 7, -7, 31, 32, 64, limits.min, limits.max // 2]).astype(dtype)


TYPES = ["bool", "int8", "int32", "uint32", "int64", "float32", "float64", "complex128"]

# Rules that need more than the function of that name in `lax`, given one operand or two.
WRITTEN_OUT = {
    **{name: getattr(lax, f"bitwise_{name}") for name in ("and", "or", "xor", "not")},
    "add_any": lambda x, y: (
        jax.linear_transpose(lambda z: (z, z), x)((x, y))[0] if x.dtype.kind == "f" else ()
    ),
    "bitcast_convert_type": lambda x: lax.bitcast_convert_type(
        x, f"i{x.dtype.itemsize}" if x.dtype.kind == "f" else "f4"
    ),
    "log2": lambda x: jnp.log2(x) if x.dtype.kind == "f" else (),
    "one_minus_square": lambda x: jax.jvp(lax.tanh, (x,), (jnp.ones_like(x),))[1],
    "polynomial": lambda x, y: jnp.polyval(jnp.stack([y, x, y]), x) if x.dtype.kind == "c" else (),
    "clamp": lambda x, y: lax.clamp(x, y, x + x),
    "convert_element_type": lambda x: [
        x.astype(kind) for kind in TYPES if x.dtype.kind != "c" or kind[0] == "c"
    ],
    "integer_pow": lambda x: [lax.integer_pow(x, k) for k in (0, 2, 5, -3 if x.dtype.kind in "fc" else 1)],
    "le_to": lambda x, y: jnp.searchsorted(x[None], y),
    "lt_to": lambda x, y: jnp.searchsorted(x[None], y, side="right"),
    "reduce_precision": lambda x: lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, jnp.finfo(x.dtype).nmant),
    "round": lambda x: [lax.round(x, method) for method in lax.RoundingMethod],
    "select_n": lambda x, y: [lax.select_n(x == y, x, y), lax.select_n(jnp.int32(x != y) * 2, x, x, y)],
}


def applicable(dtype):
    """For each rule that takes this type, a function of two scalars."""
    x, found = np.zeros((), dtype), {}
    for name, count in itertools.product(ELEMENTWISE, (1, 2)):
        function = WRITTEN_OUT.get(name) or getattr(lax, name)
        try:
            translate(jax.make_jaxpr(function)(*[x] * count), [True] * count)
        except (TypeError, ValueError, Unsupported):
            continue
        found.setdefault(name, lambda *xs, function=function, count=count: function(*xs[:count]))
    return found


@pytest.mark.parametrize("dtype", TYPES)
def test_elementwise_rules_match_xla_on_awkward_numbers_known_or_not(dtype):
    functions = applicable(dtype)
    xs, ys = (x.ravel() for x in np.meshgrid(awkward(dtype), awkward(dtype)))

    def everything(x, y):
        return [function(x, y) for function in functions.values()]

    with jax.default_device(jax.devices("cpu")[0]):  # XLA's own shifts and clamps differ on a GPU
        expected = jax.jit(jax.vmap(everything))(xs, ys)
    found = iter(natively(everything, xs, ys)(xs, ys))
    # As constants, the compiler works them out itself.
    few = slice(None, None, len(awkward(dtype)) // 2 + 2)
    folded = iter(natively(lambda _: jax.vmap(everything)(xs[few], ys[few]), xs)(xs[:1]))
    for name, own in zip(functions, expected, strict=True):
        own = jax.tree.leaves(own)
        assert_same([next(found) for _ in own], own, name)
        assert_same([next(folded)[0] for _ in own], [x[few] for x in own], f"{name}, folded")


def test_every_elementwise_rule_is_tried():
    assert set().union(*map(applicable, ["float64", "int32", "complex128"])) == set(ELEMENTWISE)


def moving(x, i):
    """x is a matrix, and i three integers that may be out of range."""
    wide = jnp.concatenate([x, -x[::-1, 1:], x[:, :0]], 1)
    return (
        wide.T.reshape(-1)[1::3],
        lax.reshape(x, (x.size,), (1, 0)),
        lax.pad(x, x[0, 0], [(-1, 2, 1), (1, -2, 2)]),
        jnp.stack(jnp.unstack(x, axis=1)[::-1], 0),
        jnp.split(x * 2, [1], 1),
        jnp.tile(x, (2, 1)) + jnp.arange(x.shape[1]),
        lax.dynamic_slice(x, i[:2], (2, 2)),
        lax.dynamic_update_slice(x, x[:2, 1:3], i[1:]),
        lax.optimization_barrier(jnp.array(lax.stop_gradient(x)))[None, :, 0].squeeze(0),
        lax.platform_dependent(x, tpu=jnp.negative, default=jnp.abs),
    )


def indexing(x, i):
    rows, fixed = x[: len(i)], np.array([2, 0, 2, 99])
    return (
        [x.at[i].get(mode=mode) for mode in ("fill", "clip")],
        x[fixed[:3], 1:],
        jnp.take_along_axis(rows, i[:, None], 1),
        [getattr(x.at[i], name)(rows) for name in ("add", "subtract", "multiply", "min", "max")],
        x.at[fixed, 1].add(x[0, :4]),
        x.at[i[0], 1:].set(x[0, :-1]),
        x.at[i, i].add(1, mode="clip"),
        jax.vmap(lambda row, k: row.at[k].set(7))(rows, i),
    )


def reducing(x, i):
    z, finite = lax.complex(x, x[::-1]), jnp.nan_to_num(x, posinf=2, neginf=-2)
    return (
        [
            f(x, axis)
            for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)
            for axis in (0, 1)
        ],
        [f(x, 1, reverse=back) for f in (lax.cumsum, lax.cumprod, lax.cummax, lax.cummin) for back in (0, 1)],
        ((x > 0).any(0), (x > -2).all(1), i.max(), x[:0].sum(0), z.sum()),
        (
            x @ x.T,
            jnp.einsum("ab,ac->acb", x, x),
            jnp.einsum("ab,ab->b", x, x),
            np.eye(len(x))[::-1] @ finite,
        ),
    )


def looping(x, i):
    """Arrays change places, and are written in place while others still read them."""

    def body(state):
        k, a, b, c, _ = state
        written = lax.dynamic_update_index_in_dim(a, b[0] + k, i[0] + k, 0)
        c = lax.switch(i[1] + k, [lambda: c, lambda: c.at[k].add(a[1]), lambda: b[::-1]])
        return k + 1, b, written + 0 * a[0, 0], c, a

    swapped = lax.while_loop(lambda state: state[0] < abs(i[2]) % 4, body, (jnp.int32(0), x, x, 2 * x, x))
    counted = lax.fori_loop(0, 3, lambda k, a: a.at[k].set(a[k + 1] * a[0]), x)
    scanned = lax.scan(lambda total, row: (total + row, total * row), x[0], x, reverse=True)
    both = lax.cond(i[0] > 0, lambda a: (a, a), lambda a: (a.at[i[1]].set(0), a), x + 1)
    solved = lax.custom_linear_solve(lambda v: v * i[0], x[0], lambda _, b: b / i[0])
    halved = jax.vmap(
        lambda k, row: lax.while_loop(lambda s: s[0] > 0, lambda s: (s[0] - 1, s[1] / 2), (k, row))
    )
    return (
        halved(i, x[:3]),
        swapped,
        counted,
        scanned,
        both,
        both[0].at[i[2]].set(1),
        solved,
        jax.nn.relu(x),
        x,
    )


PROGRAMS = [moving, indexing, reducing, looping]
ENTRIES = st.one_of(st.integers(-8, 8).map(lambda k: k / 4), st.sampled_from([np.nan, np.inf, -np.inf]))


@pytest.mark.parametrize("registers", [4, 128], ids=["in memory", "in registers"])
@pytest.mark.parametrize("program", PROGRAMS)
def test_programs_match_xla(program, registers, monkeypatch):
    monkeypatch.setattr(tensors, "MAX_ENTRIES", registers)
    monkeypatch.setattr(tensors, "INNER_OPERATIONS", registers)
    shape = 3, 4, 5
    ours, theirs = natively(program, np.zeros(shape), np.zeros((3, 3), np.int32)), jax.jit(jax.vmap(program))

    @settings(max_examples=40)
    @given(st.integers(0, 1 << 30), st.lists(ENTRIES, max_size=4), st.lists(st.integers(-7, 7), min_size=9))
    def compare(seed, odd, places):
        random = np.random.default_rng(seed)
        x, i = random.integers(-8, 9, shape) / 4, np.array(places[:9], np.int32).reshape(3, 3)
        x.flat[random.integers(x.size, size=len(odd))] = odd
        assert_same(ours(x, i), theirs(x, i))

    compare()


def test_every_other_rule_is_tried():
    jaxprs = [jax.make_jaxpr(program)(np.zeros((4, 5)), np.zeros(3, np.int32)) for program in PROGRAMS]
    tried = {eqn.primitive.name for jaxpr in jaxprs for eqn in all_equations(jaxpr.eqns)}
    # JAX's releases differ in which of these they write.
    assert set(RULES) - set(ELEMENTWISE) - tried <= {"copy", "empty", "empty2", "stack", "tile", "unstack"}


def test_threads_take_several_members_each_and_keep_their_scratch_apart(monkeypatch):
    monkeypatch.setattr(ffi, "MAX_THREADS", 70)
    x = np.random.default_rng(0).normal(size=(333, 200))
    np.testing.assert_allclose(
        natively(lambda x: jnp.cumsum(x)[::-1], x)(x)[0], x.cumsum(1)[:, ::-1], atol=1e-12
    )


def test_a_shared_or_rounded_product_is_not_fused():
    x = np.random.default_rng(0).uniform(1, 2, (100, 2))

    def differences(x):
        rounded = lax.reduce_precision(x[0] * x[0], 11, 52)
        return x[0] * x[1] - x[0] * x[1], rounded + lax.reduce_precision(-x[0] * x[0], 11, 52)

    assert not np.any(natively(differences, x)(x))


@pytest.mark.parametrize("function", [jnp.sort, lambda x: x.astype(jnp.float16), lambda x: jnp.log(x * 1j)])
def test_what_has_no_rule_is_refused(function):
    with pytest.raises(Unsupported):
        natively(function, np.ones((2, 3)))


def test_a_kernel_from_another_process_gives_an_error(monkeypatch):
    x = np.ones((2, 3))
    natively(jnp.sin, x)(x)
    monkeypatch.setattr(ffi, "load", lambda *_: 12345)
    with pytest.raises(jax.errors.JaxRuntimeError, match="another process"):
        jax.block_until_ready(natively(jnp.sin, x)(x))
