import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.experimental import sparse

from jaxtaylor.linalg.colouring import colour_columns
from jaxtaylor.linalg.elimination import plan_elimination
from jaxtaylor.model.sparsity.detect import PatternTooDense, jacobian_pattern
from jaxtaylor.problems import pollu

N = 12
RNG = np.random.default_rng(0)
ORDERS = RNG.integers(1, 3, (7, N)) * (RNG.random((7, N)) < 0.25)
MATRIX = RNG.normal(size=(N, 7)) * (RNG.random((N, 7)) < 0.3)
BCOO, BCSR = sparse.BCOO.fromdense(MATRIX, nse=40), sparse.BCSR.fromdense(MATRIX)
INDEX = np.array([3, 0, 3, -1, 7])
SEEDS = st.integers(0, 2**32 - 1)


def vector(size):
    return jax.ShapeDtypeStruct((size,), float)


def detected(fn, size=N):
    return jacobian_pattern(fn, vector(size)).toarray()


def sampled(fn):
    points = np.random.default_rng(1).uniform(0.1, 2, (60, N))
    return (np.asarray(jax.jit(jax.vmap(jax.jacfwd(fn)))(points)) != 0).any(0)


@jax.custom_jvp
def rule_reverses(y):
    return jnp.floor(y)


rule_reverses.defjvp(lambda ys, dys: (rule_reverses(*ys), lax.stop_gradient(dys[0])[::-1]))


def scalars(y):
    a, b, c, *rest = y
    return jnp.stack([a * b, 2.0, c / rest[3] - a, jnp.exp(rest[-1]) ** 2, b**0])


def grouped_convolution(y):
    kernel = np.arange(8.0).reshape(2, 1, 4) % 3
    layout = ("NWC", "WIO", "NWC")
    return lax.conv_general_dilated(y.reshape(1, 6, 2), kernel, (2,), [(2, -1)], (2,), (3,), layout, 2)


TIGHT = {
    "scalars": scalars,
    "constant": lambda y: jnp.ones(3),
    "slices": lambda y: y[::2] * y[::-2] + y[3:9] + y[5:5].sum(),
    "stencil": lambda y: jnp.diff(jnp.pad(y, 1), 2) + jnp.roll(y, 3) + jnp.pad(y, 1, "edge")[2:],
    "negative pad": lambda y: lax.pad(y[1:], y[0], [(-3, 2, 1)]),
    "reshapes": lambda y: y.reshape(3, 4).T * jnp.flip(y.reshape(4, 3), 1) + y.reshape((4, 3), order="F"),
    "split and tile": lambda y: jnp.tile(jnp.split(y, [2, 6])[1], 3) + jnp.repeat(y[:6], 2),
    "uneven repeat": lambda y: jnp.repeat(y[:3], jnp.array([1, 0, 3]), total_repeat_length=4),
    "outer": lambda y: y[:3, None] * y[None, 8:],
    "computed indices": lambda y: y[(jnp.arange(N) * 5 - 7) % N] + y[jnp.arange(N) // 3],
    "out of range": lambda y: y.at[INDEX * 3].get(mode="fill", fill_value=1) + y[INDEX * 2],
    "batched gather": lambda y: jnp.take_along_axis(y.reshape(3, 4), np.array([[1], [3], [0]]), 1),
    "gathered columns": lambda y: y.reshape(2, 3, 2)[:, np.array([2, 0])],
    "set": lambda y: y.at[2:5].set(y[:3]).at[0].set(1.0).at[INDEX[1:] * 2].set(y[:4]),
    "add": lambda y: y.reshape(4, 3).at[:, np.array([2, 2])].add(y[:8].reshape(4, 2)),
    "mul": lambda y: y.at[INDEX[1:]].mul(y[4:8], unique_indices=True),
    "segments": lambda y: jax.ops.segment_sum(y, np.arange(N) % 5, 4),
    "dynamic": lambda y: lax.dynamic_update_slice(y, lax.dynamic_slice(y, (11,), (3,)), (2,)),
    "reductions": lambda y: y.reshape(3, 4).sum(1) * y.reshape(4, 3).max(0),
    "running": lambda y: jnp.append(jnp.cumsum(y), lax.cumprod(y.reshape(3, 4), 1, reverse=True)),
    "known mask": lambda y: jnp.where(jnp.arange(N) < 5, y, y[::-1]) + (np.arange(N) % 2) * y[0],
    "unknown mask": lambda y: jnp.where(y[0] > 1, y, y[::-1]),
    "mass action": lambda y: MATRIX @ jnp.prod(y**ORDERS, axis=1),
    "float orders": lambda y: jnp.prod(y ** ORDERS.astype(float), axis=1) @ MATRIX.T,
    "batched product": lambda y: jnp.einsum("bij,jb->ib", y[:8].reshape(2, 2, 2), y[8:].reshape(2, 2)),
    "triangle": lambda y: jnp.tril(y[:9].reshape(3, 3)) @ y[9:],
    "sparse matrices": lambda y: jnp.concatenate([BCOO @ y[:7], y @ BCOO, BCSR @ y[5:]]),
    "convolve": lambda y: jnp.convolve(y, np.array([1.0, 0, 2, 3]), "same"),
    "convolve 2-D": lambda y: jax.scipy.signal.convolve2d(y.reshape(3, 4), np.tri(2), "same"),
    "grouped convolution": grouped_convolution,
    "calls": lambda y: jax.checkpoint(jax.jit(lambda x: x * x[::-1]))(jax.nn.softplus(jax.nn.relu(y))),
    "custom rule": rule_reverses,
    "no derivative": lambda y: y * lax.stop_gradient(y[0]) + jnp.floor(y[1]) + y[2].astype(int),
    "cond": lambda y: lax.cond(y[0] > 1, lambda: y, lambda: jnp.roll(y, 1)),
    "complex": lambda y: (lax.complex(y[:6], y[6:]) ** 2 * (1 + 2j)).imag,
    "fori_loop": lambda y: lax.fori_loop(1, N, lambda i, x: x.at[i].set(y[i - 1] * y[i]), y),
    "scan": lambda y: lax.scan(lambda c, x: (x, c * x * y[4]), y[0], y, reverse=True)[1],
}

COVERED = {
    "sort": jnp.sort,
    "fft": lambda y: jnp.fft.fft(y).real,
    "traced index": lambda y: y.at[jnp.argmin(y)].set(y[jnp.argmax(y)]),
    "traced window": lambda y: lax.dynamic_update_slice(y, y[:2], (jnp.argmax(y),)),
    "repeated set": lambda y: y.at[INDEX].set(y[5:10]),
    "while": lambda y: lax.while_loop(lambda x: x[0] < 4, lambda x: x + jnp.roll(x, 1), y),
    "solve": lambda y: jnp.linalg.solve(y[:9].reshape(3, 3), y[9:]),
    "rounded mask": lambda y: jnp.where(jnp.arange(N) / 10 <= 0.3, y, y[::-1]),
    "random": lambda y: y * jax.random.normal(jax.random.key(0), (N,)),
}


@pytest.mark.parametrize("name", TIGHT)
def test_pattern_is_that_of_the_jacobian(name):
    fn = lambda y: TIGHT[name](y).ravel()
    np.testing.assert_array_equal(detected(fn), sampled(fn))


@pytest.mark.parametrize("name", COVERED)
def test_pattern_covers_the_jacobian(name):
    assert (detected(COVERED[name]) >= sampled(COVERED[name])).all()


@settings(max_examples=10)
@given(st.lists(st.sampled_from(sorted(TIGHT)), min_size=2, max_size=2))
def test_pattern_covers_compositions(names):
    def fn(y):
        for name in names:
            y = jnp.resize(TIGHT[name](y), N)
        return y

    jacobian = np.asarray(jax.jit(jax.jacfwd(fn))(np.linspace(0.6, 1.7, N)))
    assert detected(fn)[np.isfinite(jacobian) & (jacobian != 0)].all()


def test_pattern_follows_a_reverse_rule():
    fn = jax.custom_vjp(lambda y: y)
    fn.defvjp(lambda y: (y, None), lambda _, cotangent: (jnp.roll(cotangent, 1),))
    np.testing.assert_array_equal(detected(fn), jax.jacrev(fn)(jnp.ones(N)) != 0)


def test_pattern_covers_mutable_arrays():
    def fn(y):
        cell = jax.new_ref(jnp.zeros(N))
        cell[...] = y[::-1]
        return cell[...]

    assert detected(fn)[::-1].diagonal().all()


def test_matrices_of_unknown_parameters_keep_their_zeros():
    fn = lambda y, k: (jnp.diag(k[1:], 1) + k * jnp.eye(N)).at[5, 0].set(k[0]) @ y
    pattern = jacobian_pattern(fn, vector(N), vector(N))
    np.testing.assert_array_equal(pattern.toarray(), sampled(lambda y: fn(y, np.ones(N))))


def test_tracers_are_unknown_and_the_outer_trace_is_untouched():
    def outer(weights):
        pattern = detected(lambda y: jax.nn.relu(weights * y[jnp.arange(N)[::-1]]))
        np.testing.assert_array_equal(pattern, np.eye(N)[::-1])
        return weights

    with jax.checking_leaks():
        assert not jax.make_jaxpr(outer)(np.zeros(N)).eqns


def test_large_stencil():
    size = 50_000
    pattern = jacobian_pattern(lambda y: y * jnp.roll(y, -1) + y[0] * (jnp.arange(size) == 9), vector(size))
    assert pattern.nnz == 2 * size + 1
    assert pattern.diagonal().all() and pattern.diagonal(1).all() and pattern[-1, 0] and pattern[9, 0]


@pytest.mark.parametrize("fn", [lambda y: y - y.mean(), jnp.sort, lambda y: jnp.outer(y, y).sum(0)])
def test_large_dense_pattern_is_refused(fn):
    with pytest.raises(PatternTooDense):
        jacobian_pattern(fn, vector(100_000))


def band(size, lower, upper):
    offsets = range(-lower, upper + 1)
    return scipy.sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(size, size)).tocsr() != 0


def grid(side):
    line = band(side, 1, 1).astype(float)
    return scipy.sparse.kronsum(line, line, format="csr") != 0


def random_pattern(seed, shape):
    rng = np.random.default_rng(seed)
    return rng.random(shape) < rng.uniform(0, 0.3)


def count_valid_colours(pattern):
    colours = colour_columns(pattern)
    assert (pattern @ np.eye(colours.max() + 1)[colours]).max() <= 1
    assert len(set(colours)) == colours.max() + 1
    return colours.max() + 1


@given(SEEDS, st.integers(1, 40), st.integers(1, 40))
def test_columns_of_one_colour_share_no_row(seed, height, width):
    count_valid_colours(scipy.sparse.csr_array(random_pattern(seed, (height, width))))


def test_number_of_colours():
    assert count_valid_colours(band(200, 3, 1)) == 5
    assert count_valid_colours(grid(32)) == 5
    assert count_valid_colours(grid(30)) <= 7
    assert count_valid_colours(scipy.sparse.csr_array(np.ones((9, 9), bool))) == 9


def check_against_dense_elimination(pattern, plan):
    size = len(pattern)
    assert sorted(plan.order) == list(range(size))
    filled, updates = (pattern | np.eye(size, dtype=bool))[plan.order][:, plan.order], 0
    for k in range(size):
        touched = np.outer(filled[k + 1 :, k], filled[k, k + 1 :])
        filled[k + 1 :, k + 1 :] |= touched
        updates += np.count_nonzero(touched)
    np.testing.assert_array_equal(plan.filled.toarray(), filled)
    np.testing.assert_array_equal(plan.filled.indices, filled.nonzero()[1])
    assert plan.updates == updates


@settings(max_examples=60)
@given(SEEDS, st.integers(1, 40), st.booleans())
def test_fill_is_that_of_dense_elimination(seed, size, reorder):
    pattern = random_pattern(seed, (size, size))
    plan = plan_elimination(pattern, reorder=reorder, max_updates=size**3)
    check_against_dense_elimination(pattern, plan)
    assert reorder or (plan.order == np.arange(size)).all()
    assert plan_elimination(pattern, reorder=reorder, max_updates=plan.updates).updates == plan.updates
    assert plan_elimination(pattern, reorder=reorder, max_updates=plan.updates - 1) is None


def test_large_pattern_with_a_hub_is_ordered_well():
    pattern = grid(25).toarray()
    pattern[0] = True
    plan = plan_elimination(pattern, max_updates=10**9)
    check_against_dense_elimination(pattern, plan)
    assert plan.updates < plan_elimination(pattern, reorder=False, max_updates=10**9).updates / 3


def test_band_does_not_fill():
    pattern = band(2000, 3, 1)
    assert (plan_elimination(pattern, max_updates=10**9).filled != pattern).nnz == 0


def test_pollution_chemistry():
    pattern = jacobian_pattern(lambda y: pollu().f(0.0, y, None), vector(20))
    assert count_valid_colours(pattern) == np.diff(pattern.indptr).max()
    assert plan_elimination(pattern, max_updates=10**9).filled.nnz <= 96
