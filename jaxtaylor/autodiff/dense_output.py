"""The solution at any time, after the solve.

Values come from the stored interpolant. Derivatives in anything but t come from solving again
with t as an output time, since the steps that suit a derivative are not those that were stored.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxtaylor.autodiff.primitive import integrate
from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.precision import SINGLE, computing_in
from jaxtaylor.loop.record import Pieces
from jaxtaylor.methods.interpolant import interpolate
from jaxtaylor.model.layout import as_array
from jaxtaylor.model.tracing import Parameters
from jaxtaylor.status import is_refused
from jaxtaylor.stepping.spec import Inputs, Spec

# Room for the interpolant is set aside before the steps are known. A call outside `jit` makes more
# if it runs out; inside, times beyond the stored steps are found by solving again.
KEPT_STEPS, KEPT_BYTES = 4096, 1 << 26


def default_room(spec: Spec) -> int:
    step_bytes = 2 * spec.scheme.degree * spec.size * spec.dtype.itemsize
    return max(min(KEPT_STEPS, KEPT_BYTES // step_bytes), 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Interpolant:
    pieces: Pieces
    steps: Array
    t_end: Array
    y_end: Array
    status: Array
    inputs: Inputs
    spec: Spec = field(metadata={"static": True})
    complete: bool = field(metadata={"static": True})  # every step is known to be stored

    def __call__(self, t: Any) -> Any:
        with computing_in(self.spec.dtype):
            return _evaluate_any_shape(self.spec, self, t if isinstance(t, Array) else as_array(t, "t"))

    def step_ends(self) -> Array:
        """The times at which the steps ended; NaN beyond them, unless their number is known."""
        pieces, time = self.pieces, self.spec.model.result_time_dtype or self.spec.model.time_dtype
        with computing_in(self.spec.dtype):
            number, steps = jnp.arange(pieces.h.shape[-1]), jnp.asarray(self.steps)[..., None]
            ends = jnp.where(
                number + 1 < steps, jnp.roll(pieces.start.rounded, -1, -1), jnp.asarray(self.t_end)[..., None]
            )
            is_stored = (number < steps) & ((number + 1 < len(number)) | (steps <= len(number)))
            ends = jnp.where(is_stored, ends, jnp.nan).astype(time)
        return ends[..., : int(np.max(self.steps))] if is_concrete(self.steps) else ends

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds every step and not f, which is a traced program."""
        pieces, most = self.pieces, int(np.max(self.steps))
        if most > self.pieces.h.shape[-1]:
            solve = partial(integrate, replace(self.spec, kept_steps=most, progress=False))
            for _ in range(np.ndim(self.steps)):
                solve = jax.vmap(solve)  # type: ignore[assignment]
            with computing_in(self.spec.dtype):
                pieces = jax.jit(solve)(self.inputs)[1].pieces
        kept = (slice(None),) * np.ndim(self.steps) + (slice(max(most, 1)),)
        pieces = jax.tree.map(lambda rows: np.asarray(rows)[kept], pieces)
        model = replace(self.spec.model, f=None, at_stop=None, events=(), effects=frozenset())  # type: ignore[arg-type]
        model = replace(model, preconditioner=None)
        inputs = self.inputs._replace(mass=None, parameters=Parameters((), ()))
        # As NumPy's arrays they keep their float64, whatever the setting under which they are loaded.
        arrays = jax.tree.map(np.asarray, (pieces, self.steps, self.t_end, self.y_end, self.status, inputs))
        return Interpolant, (*arrays, replace(self.spec, model=model), True)


@jit_by_model
def _evaluate_any_shape(_: Spec, stored: Interpolant, t: Any) -> Any:
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        given, t = t, jnp.asarray(t).astype(stored.spec.model.time_dtype)
        if given.dtype == SINGLE:  # the ends of the span must not round to outside it
            for end in (stored.inputs.t0, stored.t_end):
                t += lax.stop_gradient(jnp.where(given == end.astype(SINGLE), end - t, 0)).astype(t.dtype)
        flat = _evaluate(0, stored, t.ravel()) if t.size else jnp.zeros(0, stored.spec.dtype)
        return stored.spec.model.layout.for_caller(flat.reshape(*t.shape, stored.spec.size))


def _direction(inputs: Inputs) -> Array:
    return jnp.where(inputs.t1 < inputs.t0, -1, 1)


def _is_reached(stored: Interpolant, ts: Array) -> Array:
    direction = _direction(stored.inputs)
    within = (direction * (ts - stored.inputs.t0) >= 0) & (direction * (stored.t_end - ts) >= 0)
    return within & ~is_refused(stored.status)


def _look_up(stored: Interpolant, ts: Array) -> Array:
    pieces, direction = stored.pieces, _direction(stored.inputs)
    starts = jnp.where(jnp.arange(len(pieces.h)) < stored.steps, direction * pieces.start.rounded, jnp.inf)

    def one(t: Array) -> Array:
        index = jnp.maximum(jnp.searchsorted(starts, direction * t, side="right") - 1, 0)
        piece = jax.tree.map(lambda rows: rows[index], pieces)
        theta = piece.start.until(t) / jnp.where(piece.h == 0, 1, piece.h)
        y = interpolate(
            piece.ends[0], piece.ends[1], theta + lax.stop_gradient(jnp.clip(theta, 0, 1) - theta)
        )
        # The last state is the one after any jump there; the slope is still that of the last step.
        return jnp.where(t == stored.t_end, y - lax.stop_gradient(y) + stored.y_end, y)

    return jax.vmap(one)(ts)


def _solve_again(stored: Interpolant, ts: Array, wanted: Array) -> Array:
    """The states at the wanted times. The solve has no length if none is wanted."""
    inputs = stored.inputs
    start = lax.stop_gradient(inputs.t0)
    ts = jnp.where(wanted, ts, start)
    order = jnp.argsort(_direction(inputs) * ts)
    moved = inputs._replace(ts=ts[order], t1=jnp.where(wanted.any(), inputs.t1, start))
    return integrate(replace(stored.spec, kept_steps=0, progress=False), moved)[0].ys[jnp.argsort(order)]


def _in_time(function: Any, ts: Array, order: int) -> Array:
    """The derivative of this order of each row of function(ts) in its own time."""
    if order == 0:
        return function(ts)
    return jax.jvp(lambda ts: _in_time(function, ts, order - 1), (ts,), (jnp.ones_like(ts),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _evaluate(order: int, stored: Interpolant, ts: Array) -> Array:
    """The derivative of this order in t, at times (N,); NaN where the solve has not been."""
    reached = _is_reached(stored, ts)
    ys = _in_time(partial(_look_up, stored), ts, order)
    if not stored.complete:
        pieces = stored.pieces
        beyond = _direction(stored.inputs) * (ts - pieces.start.rounded[-1]) >= 0
        missing = reached & beyond & (stored.steps > len(pieces.h))
        ys = jnp.where(
            missing[:, None], _in_time(lambda ts: _solve_again(stored, ts, missing), ts, order), ys
        )
    return jnp.where(reached[:, None], ys, jnp.nan)


def _evaluate_jvp(
    order: int, primals: tuple[Interpolant, Array], tangents: tuple[Any, Any]
) -> tuple[Array, Array]:
    (stored, ts), (of_stored, of_ts) = primals, tangents
    ys, reached = _evaluate(order, stored, ts), _is_reached(stored, ts)
    change = jnp.zeros_like(ys)
    if not isinstance(of_ts, SymbolicZero):
        slope = jnp.where(reached[:, None], _evaluate(order + 1, stored, ts), 0)
        change += slope * of_ts[:, None].astype(ys.dtype)

    leaves, tree = jax.tree.flatten(stored.inputs)
    moved = {
        i: x
        for i, x in enumerate(jax.tree.leaves(of_stored.inputs))
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    }
    if moved:
        if stored.spec.model.f is None:
            raise TypeError("A solution from a pickle can be differentiated only in the time.")

        def solved(moved: dict[int, Array]) -> Array:
            inputs = jax.tree.unflatten(tree, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
            return _in_time(lambda ts: _solve_again(replace(stored, inputs=inputs), ts, reached), ts, order)

        change += jnp.where(
            reached[:, None], jax.jvp(solved, ({i: leaves[i] for i in moved},), (moved,))[1], 0
        )
    return ys, change


_evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)
