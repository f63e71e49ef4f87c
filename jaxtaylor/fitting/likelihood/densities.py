"""The noise of each column, traced for one measurement, with its slopes."""

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtaylor.base.arrays import joined
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.precision import default_float
from jaxtaylor.fitting.data.columns import Columns
from jaxtaylor.fitting.likelihood.noise import Family
from jaxtaylor.fitting.likelihood.own_noise import Noise, OwnFamily
from jaxtaylor.fitting.tracing import Function, PyTree, TreeFunction, canonical, trace_tree

# Measurements go to a compiled function so many at a time, so that one program serves any number of them.
PIECE = 256


def assign(noise: Any, columns: Columns) -> list[tuple[Family | Noise, np.ndarray]]:
    """Each noise that was given, with its columns."""
    named: Mapping[Hashable, Any] = (
        {} if noise is None else noise if isinstance(noise, Mapping) else {None: noise}
    )
    if not all(isinstance(each, Family | Noise) for each in named.values()):
        raise TypeError(
            "noise must be jt.Normal(sd), jt.Noise(...) or the like, or a dict of them by column."
        )
    if noise is None or isinstance(noise, Mapping):
        return [(each, columns.find(name, "noise").ravel()) for name, each in named.items()]
    if len(columns.parts) > 1 and any(np.ndim(x) for x in getattr(noise, "arguments", {}).values()):
        raise ValueError("The order of the sizes in noise is in doubt. Give a dict by column.")
    return [(noise, np.arange(len(columns)))]


class Density:
    """A noise as functions of a measurement and of `values`: its prediction, and after it the arguments.

    Attributes:
        count: How many values there are.
        programs: For a seen value, and for a censored one: the traced function, and what it captured.
    """

    def __init__(self, noise: Family | Noise, columns: np.ndarray, p: PyTree, may_censor: bool) -> None:
        """`p` has the shapes of what the noise sees."""
        number = jax.ShapeDtypeStruct((), default_float())
        self.columns, self.is_own = columns, isinstance(noise, Noise)
        if isinstance(noise, Noise):
            noise = OwnFamily(noise, {"measured": number, "key": jax.eval_shape(jax.random.key, 0)}, p)
        self.family = family = noise
        self.count = 1 + family.width
        self._examples = number, jax.ShapeDtypeStruct((self.count,), number.dtype), number
        self.programs = [self._trace(lambda x, values, softness: family.softened(softness, x, *values))]
        if may_censor and family.log_cdf is not None:
            self.programs.append(self._trace(lambda x, values, _: family.log_cdf(x, *values)))

    def _trace(self, function: Function) -> tuple[TreeFunction, PyTree]:
        traced, captured = trace_tree(function, *self._examples)
        return canonical(traced), captured

    @cached_property
    def _sampler(self) -> tuple[TreeFunction, PyTree]:
        if self.family.sample is None:
            raise ValueError(
                "Simulation needs a way to draw from the noise: jt.Noise(log_density, sample=...)."
            )

        def draw(words: Array, values: Array) -> Array:
            return self.family.sample(jax.random.wrap_key_data(words, impl="threefry2x32"), *values)

        return trace_tree(draw, np.zeros(2, np.uint32), self._examples[1])

    def sample(self, random: np.random.Generator, values: np.ndarray) -> np.ndarray:
        words = random.integers(1 << 32, size=(len(values), 2), dtype=np.uint32)
        return _in_pieces(partial(_mapped, *self._sampler), words, values[:, : self.count])


def with_arguments(densities: list[Density], predicted: Array, p: PyTree, t: Array, y: PyTree) -> Array:
    """(1 + arguments, columns) for one row. Where a column has no such argument it is 1."""
    places = np.zeros((max((x.count for x in densities), default=1) - 1, len(predicted)), int)
    if not len(places):
        return predicted[None]
    parts, used = [jnp.ones(1, predicted.dtype)], 1
    for density in densities:
        for row, values in zip(
            places, density.family.evaluate(predicted[density.columns], p, t, y), strict=False
        ):
            row[density.columns] = used + np.arange(len(values))
            parts.append(values)
            used += len(values)
    return jnp.concatenate([predicted[None], joined(parts, 0)[places]])


def loss(program: TreeFunction, captured: PyTree, softness: Array, measured: Array, values: Array) -> Array:
    """Minus the log density. It is infinite for what is impossible, and has no slope for what is certain."""
    still = lax.stop_gradient(values)
    value, slopes = jax.value_and_grad(lambda x: -program(captured, measured, x, softness))(still)
    # Where nothing is predicted, as before a dose, a censored value or a count of zero is certain.
    is_flat = ~jnp.isfinite(value) | (((still[0] <= 0) | (value == 0)) & ~jnp.isfinite(slopes).all())
    moving = jnp.where(is_flat, still, values)
    flat = jnp.where(jnp.isfinite(value), value, np.inf)
    return jnp.where(is_flat, flat, -program(captured, measured, moving, softness))


@jit_by_model
def _mapped(program: TreeFunction, captured: PyTree, *rows: Array) -> Array:
    return jax.vmap(partial(program, captured))(*rows)


@jit_by_model
def _expanded(program: TreeFunction, captured: PyTree, softness: Array, *rows: Array) -> Array:
    def expand(measured: Array, values: Array) -> Array:
        def with_gradient(values: Array) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(partial(loss, program, captured, softness, measured))(values)
            return gradient, jnp.append(value, gradient)

        hessian, first = jax.jacfwd(with_gradient, has_aux=True)(values)
        return jnp.append(first, hessian)

    return jax.vmap(expand)(*rows)


def expand(
    program: tuple[TreeFunction, PyTree], softness: float, measured: np.ndarray, values: np.ndarray
) -> list[np.ndarray]:
    """For each measurement the loss, and its gradient and Hessian in the values."""
    table = _in_pieces(partial(_expanded, *program, np.asarray(softness, default_float())), measured, values)
    count = values.shape[1]
    return [table[:, 0], table[:, 1 : 1 + count], table[:, 1 + count :].reshape(-1, count, count)]


def _in_pieces(function: Function, *arrays: np.ndarray) -> np.ndarray:
    count = len(arrays[0])
    rows = np.minimum(np.arange(-(-count // PIECE) * PIECE), count - 1).reshape(-1, PIECE)
    return np.concatenate([function(*(x[piece] for x in arrays)) for piece in rows], dtype=float)[:count]
