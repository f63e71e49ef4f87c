"""Run by test_batches.py: on two devices of one process, or as one of two processes."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxtaylor as jt

jax.config.update("jax_enable_x64", True)
is_distributed = len(sys.argv) > 1
if is_distributed:
    address = sys.argv[1]
    jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
else:
    jax.config.update("jax_num_cpu_devices", 2)
assert jax.device_count() == 2


def decayed(k, y0=1.0):
    return jt.solve(lambda t, y, k: -k * y, y0, [0.0, 1.0], k).y_end


rates = np.linspace(0, 2, 101)
mesh = Mesh(jax.devices(), "members")
ends = jt.ensemble(decayed, rates, mesh=mesh, chunk_size=16)
np.testing.assert_allclose(process_allgather(ends, tiled=True), np.exp(-rates), rtol=1e-6)

total = lambda y0, mesh: jt.ensemble(lambda k: decayed(k, y0), rates, mesh=mesh).sum()
slope = jax.jit(jax.grad(total), static_argnums=1)(2.0, mesh)
np.testing.assert_allclose(slope.addressable_data(0), np.exp(-rates).sum(), rtol=1e-6)

if not is_distributed:
    text = jax.jit(lambda ks: jt.ensemble(decayed, ks, mesh=mesh)).lower(rates[:100]).compile().as_text()
    assert not any(name in text for name in ("all-reduce", "all-gather", "collective-permute"))

    # The mesh that `jax.make_mesh` returns has explicit axes.
    explicit = jax.make_mesh((2, 1), ("a", "b"))
    np.testing.assert_allclose(jt.ensemble(decayed, rates, mesh=explicit), np.exp(-rates), rtol=1e-6)
    placed = jax.device_put(rates[:100], NamedSharding(explicit, PartitionSpec("a")))
    np.testing.assert_allclose(jt.ensemble(decayed, placed, mesh=explicit), np.exp(-rates[:100]), rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(decayed)(placed), np.exp(-rates[:100]), rtol=1e-6)

    def in_own_shard_map(y0):
        each = lambda ks: jax.vmap(lambda k: decayed(k, y0))(ks)
        members = PartitionSpec("members")
        return jax.shard_map(each, mesh=mesh, in_specs=members, out_specs=members)(
            jnp.asarray(rates[:100])
        ).sum()

    np.testing.assert_allclose(
        jax.jit(jax.grad(in_own_shard_map))(2.0), np.exp(-rates[:100]).sum(), rtol=1e-6
    )

    def each(function, *values):
        members = PartitionSpec("members")
        return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=members, out_specs=members))(*values)

    def closing_over(k):
        f = lambda t, y, _: -jnp.where(k > 0, k, 0) * jax.nn.relu(k * y) / k
        return jt.solve(f, jnp.ones(1), [0.0, 1.0]).y_end

    np.testing.assert_allclose(each(closing_over, np.array([1.0, 2.0])), np.exp([-1, -2]), rtol=1e-5)
    with pytest.raises(NotImplementedError, match="collective psum over the axis 'members'"):
        each(lambda y: jt.solve(lambda t, y, _: jax.lax.pmean(y, "members") - y, y, [0, 1]).y_end, np.ones(2))

    squared = lambda t, y, k: -k * y * y
    with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(jax.sharding.AxisType.Explicit,))):
        divided = jax.device_put(np.ones(4), PartitionSpec("x"))
        slope = jax.jit(jax.grad(lambda k, y0: jax.vmap(decayed, (None, 0))(k, y0).sum()))(1.0, divided)
        np.testing.assert_allclose(slope, -4 * np.exp(-1), rtol=1e-5)
        ends = jt.solve(lambda t, y, _: -divided * y, np.ones(4), [0.0, 1.0]).y_end
        np.testing.assert_allclose(ends, np.exp(-1), rtol=1e-5)
        jt.solve(squared, 1.0, [0.0, 1.0], 1.0)
    np.testing.assert_allclose(jt.solve(squared, 1.0, [0.0, 1.0], 1.0).y_end, 0.5, rtol=1e-5)
