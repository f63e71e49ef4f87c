"""A solve keeps the meaning of JAX's settings, effects and transformations around it and inside f."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtaylor as jt

pytestmark = pytest.mark.core


def decay(t, y, k):
    return -k * y


def test_debug_nans_reports_a_failed_solve_and_passes_a_good_one():
    solve = lambda y0: jt.solve(lambda t, y, _: jnp.log(y), y0, [0.0, 1.0])
    with jax.debug_nans(True):
        assert solve(2.0).success
        with pytest.raises(FloatingPointError):
            solve(-1.0)


def test_x64_as_a_context_inside_jit():
    def end(k):
        with jax.enable_x64(True):
            y = jt.solve(decay, 1.0, [0.0, 1.0], k.astype(jnp.float64), rtol=1e-12, atol=1e-14).y_end
            return (y - np.exp(-1)).astype(jnp.float32)

    with jax.enable_x64(False):
        assert abs(jax.jit(end)(jnp.float32(1))) < 1e-12


def test_ordered_effects_in_f_keep_their_place():
    seen = []

    def f(t, y, _):
        jax.debug.callback(lambda: seen.append("f"), ordered=True)
        return -y

    def run(y0):
        jax.debug.callback(lambda: seen.append("before"), ordered=True)
        y = jt.solve(f, y0, [0.0, 1.0]).y_end
        jax.debug.callback(lambda: seen.append("after"), ordered=True)
        return y

    assert jax.jit(run)(1.0) == pytest.approx(np.exp(-1))
    jax.effects_barrier()
    assert (seen[0], set(seen[1:-1]), seen[-1]) == ("before", {"f"}, "after")


@pytest.mark.slow
def test_a_solve_inside_f():
    f = lambda t, y, _: -jt.solve(decay, 1.0, [0.0, 1.0], 0.5 + 0 * y, rtol=1e-12).y_end * y
    assert jt.solve(f, 1.0, [0.0, 1.0]).y_end == pytest.approx(np.exp(-np.exp(-0.5)))


def test_a_solve_inside_a_small_loop_of_the_users():
    again = lambda y, _: (jt.solve(decay, y, [0.0, 1.0], 1.0).y_end, None)
    assert jax.lax.scan(again, 1.0, length=3)[0] == pytest.approx(np.exp(-3))


def test_the_gradient_of_a_solve_inside_a_branch_inside_a_loop():
    one = lambda k: jt.solve(decay, 1.0, [0.0, 1.0], k).y_end
    total = jax.jit(lambda ks: jax.lax.map(lambda k: jax.lax.cond(k > 0, one, lambda k: k, k), ks).sum())
    np.testing.assert_allclose(jax.grad(total)(jnp.array([1.0, -2.0])), [-np.exp(-1), 1], rtol=1e-5)


def test_a_collective_over_a_batch_is_refused():
    coupled = lambda y: jt.solve(lambda t, y, _: jax.lax.pmax(y, "cells") - y, y, [0.0, 1.0]).y_end
    with pytest.raises(NotImplementedError, match="collective pmax"):
        jax.vmap(coupled, axis_name="cells")(jnp.ones(3))


def test_half_precision_inside_f():
    f = lambda t, y, k: -y * (k.astype(jnp.bfloat16) @ k.astype(jnp.bfloat16)).astype(y.dtype)
    assert jt.solve(f, 1.0, [0.0, 1.0], np.ones(2)).y_end == pytest.approx(np.exp(-2))
