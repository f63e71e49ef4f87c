"""`jax.vmap` for batches too large for one pass, or for one device."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtaylor.autodiff.batching import batch_shape
from jaxtaylor.autodiff.groups import MAX_SIZE, MIN_MEMBERS
from jaxtaylor.autodiff.primitive import solve_p
from jaxtaylor.base.arrays import in_chunks, is_concrete, padded
from jaxtaylor.base.bar import Bar
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.jaxprs import all_equations
from jaxtaylor.base.memory import device_memory
from jaxtaylor.base.platform import cores
from jaxtaylor.calls.arguments import check_count
from jaxtaylor.model.program import TracedFunction, trace

# A CPU solves members one at a time, so a small chunk loses nothing. An accelerator needs width, and
# gets as much as this share of its memory allows.
CPU_CHUNK, MEMORY_SHARE = 256, 0.5

_bar = Bar("ensemble")


class _Options(NamedTuple):
    fn: TracedFunction
    chunk_size: int
    mesh: Mesh | None
    progress: bool


def ensemble(
    fn: Callable[[Any], Any],
    batch: Any,
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Any:
    """`jax.vmap(fn)(batch)`, in chunks, and spread over the devices of a mesh.

    Beyond the batch and the results, memory holds one chunk on each device. That is true of
    derivatives too: the backward pass solves each chunk again. Devices do not communicate while
    they solve. Outside JAX's transformations, a CPU takes one chunk on each core.

    Args:
        fn: A function of one member. It may close over values that are being differentiated.
        batch: Any pytree of arrays that share their leading axis, of any length.
        chunk_size: The most members that a device takes at once. By default an accelerator takes
            as many as fit in half of its memory.
        mesh: The members are divided among all its devices, whatever its axes. By default one
            device takes them all.
        progress: Show a bar on standard error.

    Returns:
        The results of fn, stacked along a leading axis.

    Example:
        >>> decay = lambda k: jt.solve(lambda t, y, k: -k * y, 1.0, [0.0, 1.0], k).y_end
        >>> jt.ensemble(decay, jnp.linspace(0.0, 2.0, 1000)).shape
        (1000,)
    """
    leaves, tree = jax.tree.flatten(batch)
    leaves = [x if isinstance(x, jax.Array) else np.asarray(x) for x in leaves]
    if len({x.shape[:1] for x in leaves}) != 1 or leaves[0].ndim == 0:
        shapes = [x.shape for x in leaves[:8]]
        raise ValueError(f"batch must hold arrays that share their leading axis; their shapes are {shapes}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError("mesh must be a jax.sharding.Mesh, such as Mesh(jax.devices(), 'members').")
    if mesh is not None:
        # With explicit axes JAX would refuse to pad and trim a batch that the devices do not divide.
        mesh = Mesh(mesh.devices, mesh.axis_names)
        leaves = [_without_explicit_axes(x, mesh) for x in leaves]

    leaves = [x if isinstance(x, jax.Array) else np.asarray(x, jax.typeof(x).dtype) for x in leaves]
    members = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in leaves]
    traced, captured = trace(lambda *member: fn(jax.tree.unflatten(tree, member)), *members)
    chunk_size = _default_chunk(traced) if chunk_size is None else chunk_size
    options = _Options(traced, check_count(chunk_size, "chunk_size"), mesh, bool(progress))
    is_eager = all(map(is_concrete, [*captured, *leaves, jnp.zeros(1)]))
    threads = min(cores(), len(leaves[0]) // chunk_size)
    is_local = jax.default_backend() == "cpu" and jax.device_count() == 1 and mesh is None
    # fn is traced already, and the float64 of its solves must not be rounded on the way to them.
    with jax.enable_x64(True):
        if threads > 1 and is_eager and is_local and not progress and not traced.effects:
            return _on_threads(options, captured, leaves, threads)
        return _run(options, captured, leaves)


def _on_threads(options: _Options, captured: Any, leaves: list[Any], threads: int) -> Any:
    """One program, called from several threads. Within one call, XLA runs independent loops in turn."""
    size = len(leaves[0])
    share = -(-size // threads)
    parts = [[padded(jnp.asarray(x[i : i + share]), share) for x in leaves] for i in range(0, size, share)]
    # Compiled and converted here, because a thread does not inherit JAX's settings.
    captured = jax.device_put(captured)
    compiled = _run.jitted(options).lower(captured, parts[0]).compile()  # type: ignore[attr-defined]

    def run(part: list[Array]) -> Any:
        with jax.enable_x64(True):
            return jax.block_until_ready(compiled(captured, part))

    with ThreadPoolExecutor(threads) as pool:
        return jax.tree.map(lambda *xs: jnp.concatenate(xs)[:size], *pool.map(run, parts))


def _default_chunk(fn: TracedFunction) -> int:
    equations = list(all_equations(fn.equations))
    solves = [eqn.params["computation"] for eqn in equations if eqn.primitive is solve_p]
    if jax.default_backend() != "cpu":
        return max(int(MEMORY_SHARE * device_memory()) // (1 + sum(map(_bytes_of, equations))), 1)
    # Small systems take little memory, and gain from chunks that are large enough for groups.
    is_small = solves and all(solve.problem.spec.size <= MAX_SIZE for solve in solves)
    return 2 * MIN_MEMBERS if is_small else CPU_CHUNK


def _bytes_of(eqn: Any) -> int:
    """What an equation needs for one member, if a derivative keeps all its results."""
    results = sum(x.aval.size * x.aval.dtype.itemsize for x in eqn.outvars if hasattr(x.aval, "dtype"))
    if eqn.primitive is not solve_p:
        return results
    solves = prod(batch_shape(eqn.params["axes"], [x.aval.shape for x in eqn.invars]))
    return results + solves * eqn.params["computation"].problem.most_bytes


def _without_explicit_axes(x: Any, mesh: Mesh) -> Any:
    has_them = jax.typeof(x).sharding.mesh.explicit_axes
    return jax.device_put(x, NamedSharding(mesh, PartitionSpec())) if has_them else x


@jit_by_model
def _run(options: _Options, captured: Any, leaves: list[Array]) -> Any:
    fn, chunk_size, mesh, progress = options
    if len(leaves[0]) == 0:
        return jax.vmap(partial(fn, captured))(*leaves)
    if mesh is None:
        return _in_chunks(fn, chunk_size, progress, (), captured, leaves)

    def sharded(captured: Any, leaves: list[Array]) -> Any:
        members = PartitionSpec(mesh.axis_names)
        return jax.shard_map(
            partial(_in_chunks, fn, chunk_size, progress, mesh.axis_names),
            mesh=mesh,
            in_specs=(PartitionSpec(), members),
            out_specs=members,
            check_vma=False,
        )(captured, leaves)

    size = len(leaves[0])
    results = sharded(captured, [padded(x, -(-size // mesh.size) * mesh.size) for x in leaves])
    return jax.tree.map(lambda x: x[:size], results)


def _in_chunks(
    fn: TracedFunction,
    chunk_size: int,
    progress: bool,
    axes: tuple[Any, ...],
    captured: Any,
    leaves: list[Array],
) -> Any:
    chunks = -(-len(leaves[0]) // chunk_size)

    def one_chunk(done: Array, members: list[Array]) -> Any:
        results = jax.checkpoint(jax.vmap(partial(fn, captured)), prevent_cse=False)(*members)
        if progress:
            jax.debug.callback(_show, done, chunks, lax.axis_index(axes) if axes else 0)
        return results

    return in_chunks(one_chunk, leaves, chunk_size)


def _show(done: Any, chunks: Any, device: Any) -> None:
    if device == 0:
        _bar.show(float(done), f"chunk {round(float(done * chunks))} of {chunks}", final=bool(done == 1))
