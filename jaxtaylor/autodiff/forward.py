"""One loop for a solve and its forward derivatives, in a program that will not be transformed again.

`jax.jacfwd` gives two computations, since JAX may yet transpose the second: a solve that prepares for
any derivative, and the derivatives themselves. Each costs a run of the loop, and its compilation.
"""

from collections.abc import Callable, Iterable
from typing import Any

import jax

from jaxtaylor.autodiff.computations import OUTPUT, Derivative, Pushed, Solve
from jaxtaylor.autodiff.primitive import solve_p
from jaxtaylor.base.jaxprs import evaluate, map_equations


def in_one_loop(function: Callable[[], Any]) -> Any:
    """function(), where it maps `jax.jvp` over directions."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), evaluate(map_equations(closed, _merged), []))


def _merged(call: Any) -> Any:
    """`solve` is a `jit`, whose derivative holds the two computations side by side."""
    if call.primitive.name != "jit":
        return call
    closed = call.params["jaxpr"]
    pair = [eqn for eqn in closed.eqns if eqn.primitive is solve_p]
    if len(pair) != 2 or (both := _as_one(*pair)) is None:
        return call
    first, second = (next(i for i, eqn in enumerate(closed.eqns) if eqn is own) for own in pair)
    between, after = closed.eqns[first + 1 : second], closed.eqns[second + 1 :]
    read_early = _identities(x for eqn in between for x in eqn.invars)
    read_late = _identities([*closed.jaxpr.outvars, *(x for eqn in after for x in eqn.invars)])
    results = _identities(pair[0].outvars)
    if results & read_early or (results - _identities(both.outvars)) & read_late:
        return call
    jaxpr = closed.jaxpr.replace(eqns=[*closed.eqns[:first], *between, both, *after])
    merged = jaxpr if closed.jaxpr is closed else closed.replace(jaxpr=jaxpr)
    return call.replace(params=call.params | {"jaxpr": merged})


def _identities(atoms: Iterable[Any]) -> set[int]:
    return set(map(id, atoms))


def _as_one(first: Any, second: Any) -> Any:
    """The equation that does the work of both with no more columns, or None."""
    solve, derivative, axes = first.params["computation"], second.params["computation"], second.params["axes"]
    is_pair = isinstance(solve, Solve) and isinstance(derivative, Derivative) and derivative.source == solve
    if not is_pair or derivative.open != OUTPUT or solve.effects or first.params["axes"] or len(axes) != 1:
        return None
    inputs, residual, tangents = derivative.unpack(second.invars)
    count = len(first.outvars) - len(residual)
    directions = second.outvars[0].aval.shape[0]
    is_own = _identities(residual) == _identities(first.outvars[count:])
    is_stacked = all(derivative.unpack(axes[0])[2][1].values()) and directions > 0
    is_wider = solve.has_jacobian and directions >= solve.problem.size_of(solve.moving)
    if is_wider or not (is_own and is_stacked):
        return None
    return second.replace(
        invars=[*inputs, *tangents[1].values()],
        outvars=[*first.outvars[:count], *second.outvars],
        params={"computation": Pushed(solve.problem, tuple(tangents[1]), directions), "axes": ()},
    )
