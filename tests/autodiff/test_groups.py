"""Large batches, whose members share the vector units of a CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.special import lambertw

import jaxtaylor as jt
from jaxtaylor.autodiff.groups import MIN_MEMBERS
from jaxtaylor.cpu.side_by_side import side_by_side

pytestmark = pytest.mark.cpu_only

MEMBERS = MIN_MEMBERS + 7
RATES = np.random.default_rng(0).uniform(0.5, 2, MEMBERS)
TABLE = np.arange(60.0).reshape(20, 3)


def index_of(x, most):
    return (x[0] * most).astype(jnp.int32)


def halved_below(x, limit):
    return lax.while_loop(lambda c: c[0].max() > limit, lambda c: (c[0] / 2, c[1] + 1), (x, 0))


PROGRAMS = {
    "sums and shapes": lambda x, s: (
        jnp.outer(x, s).T.reshape(3, 1, 3).sum((0, 2)),
        jnp.pad(x[::2], 1).argmax(),
    ),
    "a loop of its own length": lambda x, s: halved_below(x, s[0] / 50),
    "a loop that only its branch can end": lambda x, s: lax.cond(
        x[0] > 0.5, lambda: halved_below(x, x[0] - 0.5), lambda: (x, -1)
    ),
    "three branches": lambda x, s: lax.switch(
        index_of(x, 3), [jnp.sin, lambda y: s, lambda y: y @ TABLE[:3]], x
    ),
    "a scan": lambda x, s: lax.scan(lambda c, row: (c * row + x[0], (c, row)), 1.0, s, reverse=True),
    "reading few rows": lambda x, s: lax.dynamic_index_in_dim(TABLE[:4], index_of(x, 6)),
    "reading many rows": lambda x, s: lax.dynamic_index_in_dim(TABLE * x, index_of(x, 25)),
    "writing few rows": lambda x, s: lax.dynamic_update_index_in_dim(TABLE[:4], x, index_of(x, 6), 0),
    "writing many rows": lambda x, s: lax.dynamic_update_index_in_dim(TABLE, s, index_of(x, 25), 0),
    "no rule of ours": lambda x, s: (jnp.sort(x), jnp.cumsum(x), x.at[index_of(x, 3)].add(1)),
}


@pytest.mark.core
@pytest.mark.parametrize("name", PROGRAMS)
def test_members_side_by_side_get_what_each_gets_alone(name):
    xs, shared = np.random.default_rng(1).uniform(size=(16, 3)), jnp.array([1.0, 2.0, 3.0])
    closed = jax.make_jaxpr(PROGRAMS[name])(xs[0], shared)
    together = jax.jit(lambda xs: side_by_side(closed, [xs.T, shared], [True, False], len(xs)))(xs)
    alone = jax.tree.leaves(lax.map(lambda x: PROGRAMS[name](x, shared), xs))
    for ours, theirs in zip(together, alone, strict=True):
        np.testing.assert_allclose(np.moveaxis(ours, -1, 0), theirs, rtol=1e-14)


@pytest.mark.core
def test_slow_and_failing_members_are_finished_alone():
    def solve(frequency, growth):
        f = lambda t, y, _: jnp.array([frequency * y[1], -frequency * y[0], growth * y[2] ** 2])
        return jt.solve(f, [0.0, 1.0, 1.0], ts)

    ts, frequencies, growths = np.linspace(0, 2, 12), RATES.copy(), np.zeros(MEMBERS)
    frequencies[[5, MEMBERS - 1]], growths[300] = 300, 1
    sol = jax.jit(jax.vmap(solve))(frequencies, growths)
    assert np.flatnonzero(~sol.success).tolist() == [300]
    np.testing.assert_allclose(
        sol.ys[sol.success, :, 0], np.sin(np.outer(frequencies, ts))[sol.success], atol=1e-4
    )
    np.testing.assert_allclose(sol.ys[300, :, 2], np.where(ts < 1, 1 / (1 - ts), np.nan), rtol=1e-4)
    few = jax.vmap(solve)(frequencies[:8], growths[:8])
    np.testing.assert_allclose(sol.stats.steps[:8], few.stats.steps, atol=1)  # rounding may change a step
    np.testing.assert_allclose(sol.ys[:8], few.ys, atol=1e-6)


@pytest.mark.slow
def test_members_along_two_axes_with_a_pole_to_watch():
    end = lambda k, y0: jt.solve(lambda t, y, k: -k * y / (1 + y), y0, [0.0, 1.0], k).y_end
    rates, starts = RATES[:40], np.linspace(1, 2, 30)[:, None]
    ends = jax.vmap(jax.vmap(end, (0, None)), (None, 0))(rates, starts[:, 0])
    np.testing.assert_allclose(ends, lambertw(starts * np.exp(starts - rates)).real, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": jt.AET(4)}, {"mass": [[1.0, 0], [1e-9, 1]]}], ids=str)
def test_members_that_differ_widely(options):
    frequencies = 10 ** np.random.default_rng(2).uniform(0, 2, MEMBERS)
    f = lambda t, y, w: w * jnp.array([y[1], -y[0]])
    ends = jax.vmap(lambda w: jt.solve(f, [0.0, 1.0], [0, 1], w, **options).y_end[0])(frequencies)
    np.testing.assert_allclose(ends, np.sin(frequencies), atol=1e-3)
