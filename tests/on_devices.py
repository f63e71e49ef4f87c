"""Run by test_batches.py: on two devices of one process, or as one of two processes."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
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
