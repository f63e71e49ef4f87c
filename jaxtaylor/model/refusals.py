"""Mistakes in the user's functions that would otherwise give a wrong result, or an obscure error."""

import inspect
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.jaxprs import all_equations, body_of, evaluate, is_inexact
from jaxtaylor.model.program import TracedFunction

_TIME_NAMES = ("t", "time", "Time", "times", "tau", "tt", "t0", "t_now")
_STATE_NAMES = ("y", "Y", "y0", "state", "states")


def check_signature(function: Any, name: str, names: tuple[str, ...]) -> None:
    wanted = f"{name}({', '.join(names)})"
    if not callable(function):
        raise TypeError(f"{name} must be a function {wanted}, not {type(function).__name__}.")
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return
    given = list(signature.parameters)
    if "t" in names and _is_swapped(*[*given, "", "", ""][names.index("t") :][:2]):
        raise TypeError(
            f"{name} takes ({', '.join(given)}), as for odeint, but it is called as {wanted}: time first. "
            "Swap the two, or rename them if they are right."
        )
    try:
        signature.bind(*names)
    except TypeError:
        cure = f"It must accept {names[-1]} even if unused."
        if extra := given[len(names) :]:
            unpacked = ", ".join([given[len(names) - 1], *extra])
            cure = f"{names[-1]} is passed whole, so unpack it inside: `{unpacked} = {names[-1]}`."
        raise TypeError(f"{name} is called as {wanted}, but it takes {signature}. {cure}") from None


def _is_swapped(first: str, second: str) -> bool:
    """Whether these names for the time and the state say the opposite."""
    first, second = first.strip("_"), second.strip("_")
    if first in _STATE_NAMES:
        return second in ("", "T", *_TIME_NAMES)
    return second in _TIME_NAMES and first not in ("", *_TIME_NAMES)


def needing(part: str, slopes: Any) -> Any:
    """The result of an f that is wrong without this option. The mark survives any wrapper, and `jit`."""
    return _marks[part](slopes)


def _mark(part: str) -> Any:
    def identity(x: Any) -> Any:
        return x

    identity.__name__ = f"jaxtaylor_needs_{part}"
    return jax.jit(identity)


_marks = {part: _mark(part) for part in ("events", "mass")}


def on_its_own(f: Any) -> Any:
    """Lets a solve of our own use f without the parts that it needs."""
    f.stands_alone = True
    return f


def refuse_missing_parts(f: Any, traced: TracedFunction, **has: bool) -> None:
    names = {eqn.params.get("name") for eqn in all_equations(traced.equations) if eqn.primitive.name == "jit"}
    for part, is_given in has.items():
        if _marks[part].__name__ in names and not is_given and not hasattr(f, "stands_alone"):
            cure = " To leave them out, use model.without_events()." if part == "events" else ""
            raise ValueError(
                f"f is that of an SBML model, and would be solved without its {part}. "
                f"Pass {part}=model.{part} too, or use model.solve.{cure}"
            )


def refuse_collectives(function: TracedFunction, name: str) -> None:
    """Each device, and each member of a batch, takes its own steps. So they cannot meet inside one."""
    for eqn in all_equations(function.equations):
        axes = eqn.params.get("axis_name", eqn.params.get("axes", ()))
        named = [
            x for x in (axes if isinstance(axes, tuple) else [axes]) if not isinstance(x, int | np.integer)
        ]
        primitive = eqn.primitive.name.removesuffix("_invariant")
        if not named or primitive == "pvary":
            continue
        if primitive == "axis_index" and named[0] in jax.sharding.get_abstract_mesh().manual_axes:
            continue
        raise NotImplementedError(
            f"{name} calls the collective {primitive} over the axis {named[0]!r}, but each device and each "
            "member of a batch takes steps of its own. Put the coupled equations into one solve."
        )


def refuse_indices_past_the_end(function: TracedFunction, name: str) -> None:
    """JAX reads the last entry in place of one that does not exist. A constant index can be checked."""

    def rule(eqn: core.JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        if (body := body_of(eqn)) is not None:
            return evaluate(body, operands, rule)
        _check_indices(eqn, operands, name)
        is_index_arithmetic = operands and not eqn.effects and not any(map(is_inexact, eqn.outvars))
        if is_index_arithmetic and all(x is not None and is_concrete(x) for x in operands):
            return _on_the_host(eqn, operands)
        return [None] * len(eqn.outvars)

    closed = function.as_jaxpr()
    evaluate(closed, [None] * len(closed.in_avals), rule)


_ON_THE_HOST: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": np.asarray,
}


def _on_the_host(eqn: Any, operands: Sequence[Any]) -> list[Any]:
    """What `array[index]` does to its index. NumPy does it without compiling."""
    name, shape = eqn.primitive.name, eqn.outvars[0].aval.shape
    if name in _ON_THE_HOST:
        return [_ON_THE_HOST[name](*map(np.asarray, operands))]
    if name in ("broadcast_in_dim", "reshape", "squeeze") and np.size(operands[0]) == np.prod(shape):
        return [np.reshape(operands[0], shape)]
    if name == "concatenate":
        return [np.concatenate(operands, eqn.params["dimension"])]
    return [None] * len(eqn.outvars)


def _check_indices(eqn: Any, operands: Sequence[Any], name: str) -> None:
    if eqn.primitive.name == "dynamic_slice":
        indices = dict(enumerate(operands[1:]))
    elif eqn.primitive.name == "gather" and eqn.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        axes = () if operands[1] is None else eqn.params["dimension_numbers"].start_index_map
        indices = {axis: np.asarray(operands[1])[..., i] for i, axis in enumerate(axes)}
    else:
        return
    shape = eqn.invars[0].aval.shape
    for axis, index in indices.items():
        if index is None or eqn.params["slice_sizes"][axis] != 1:
            continue
        for outside in np.ravel(index)[np.ravel((index < 0) | (index >= shape[axis]))][:1]:
            raise IndexError(
                f"{name} reads index {outside - shape[axis] * (outside < 0)} along axis {axis} of an array "
                f"of shape {shape}. Indices start at 0: check them against the lengths of y0 and args."
            )
