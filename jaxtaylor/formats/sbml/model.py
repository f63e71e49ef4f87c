"""`read_sbml`, and the model that it returns."""

from collections import ChainMap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import is_concrete
from jaxtaylor.base.compiled import jit_by_model
from jaxtaylor.base.precision import DOUBLE, check_dtype, computing_in, converted, default_float
from jaxtaylor.calls.arguments import check_count
from jaxtaylor.calls.solve import solve
from jaxtaylor.formats.formulas import expressions as ex
from jaxtaylor.formats.formulas.programs import Program, Values, stacked
from jaxtaylor.formats.sbml.description import MAX_PENDING, Description, describe
from jaxtaylor.formats.sbml.document import load_document
from jaxtaylor.formats.sbml.equations import Equations
from jaxtaylor.formats.sbml.events import Events
from jaxtaylor.formats.text import FilePath, FormatError, local_path, quoted, suggestion
from jaxtaylor.model.refusals import needing
from jaxtaylor.model.tracing import Event
from jaxtaylor.solution import Solution


def read_sbml(path: FilePath, *, max_pending: int = MAX_PENDING) -> "SBMLModel":
    """Read a model in SBML, of any level. It needs the extra `petab`.

    Args:
        path: The file.
        max_pending: How many executions of one event may wait for their delays at a time.

    Raises:
        FormatError: If the file is broken or too large, or uses something that is not supported.
        OSError: If it cannot be opened.
    """
    file = local_path(path)
    return SBMLModel(describe(load_document(file), file, check_count(max_pending, "max_pending")))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ModelSolution(Solution):
    """A `Solution` that keeps the `params` of its solve, so that `values` cannot read it with others."""

    params: dict[str, Any]


class SBMLModel:
    """A model from an SBML file. Its state is one vector, whose entries `states` names.

    Wherever it takes `params` or `p`, that is a dict by id, and what is left out keeps its value from the
    file. The id of a species, or of anything else that changes, sets its initial value. A parameter that is
    local to a reaction is called `reaction.parameter`.

    Attributes:
        parameters: The constants that the file gives as numbers, by id.
        species: The ids of the species.
        variables: Those, and the ids of all else that rules and events change.
        states: The ids of the entries of the state. Read their values with `values`, since a
            concentration in a compartment of changing size is held as an amount. If events have delays,
            further entries hold the executions that wait.
        mass: The `mass` that `solve` needs for fast reactions and nonlinear algebraic rules, or None.
    """

    def __init__(self, description: Description) -> None:
        try:
            plain = Equations(description, {})
        except ex.CircularError as error:
            raise FormatError(f"{description.path}: {error}") from None
        model = plain.model
        fixed = {*model.species, *model.assignment_rules, *model.initial_assignments, *plain.states}
        fixed |= plain.fast.constants
        self._defaults = {name: x.value for name, x in model.declared.items() if x and name not in fixed}
        self._settable = model.declared.keys() - model.assignment_rules.keys()
        self._description, self._variants = description, dict[frozenset[str], _Variant]()
        self.parameters: dict[str, float] = dict(self._defaults)
        self.species: tuple[str, ...] = tuple(model.species)
        changing = {*model.species, *plain.states, *model.assignment_rules}
        self.variables: tuple[str, ...] = tuple(
            sorted(filter(changing.__contains__, model.declared), key=lambda name: name not in model.species)
        )
        self.states: tuple[str, ...] = tuple(plain.states)
        self.mass: np.ndarray | None = plain.mass
        self._size, self._fixed = plain.size, plain.fast.constants
        # Values that the file leaves open may still be given later.
        unset = {*model.initial_assignments, *model.compartments}
        complete = self._variant({name: 0 for name in self._settable - unset if model.declared[name] is None})
        complete.program(tuple((name, None) for name in [*model.assignment_rules, *model.reactions]))

    def __repr__(self) -> str:
        counts = f"{len(self.states)} states, {len(self.parameters)} parameters"
        return f"<SBMLModel {self._description.path.name}: {counts}, {len(self._description.events)} events>"

    def _variant(self, p: Values) -> "_Variant":
        """The equations in which the ids of p are given."""
        extra = frozenset(name for name in p if name in self._settable and name not in self._defaults)
        if extra not in self._variants:
            self._variants[extra] = _Variant(self._description, [*self._defaults, *extra])
        return self._variants[extra]

    def _bind(self, p: Values | None) -> tuple["_Variant", Values]:
        if p is not None and not isinstance(p, Mapping):
            raise TypeError(f"The parameters of an SBML model are a dict by id, not {type(p).__name__}.")
        merged: Any = ChainMap(dict(p or {}), self.parameters, self._defaults)
        return self._variant(merged), merged

    def _checked(self, params: Values | None) -> tuple["_Variant", dict[str, Any]]:
        variant, p = self._bind(params)
        for name in params or {}:
            if name in self._description and name not in self._settable:
                raise ValueError(f"{quoted(name)} cannot be set: a rule or a kinetic law gives its value.")
            if name not in self._settable:
                raise ValueError(
                    f"The model has no quantity {quoted(name)}.{suggestion(name, self._settable)}"
                )
            if np.ndim(p[name]) != 0 or isinstance(p[name], str | None):
                raise ValueError(f"{quoted(name)} must be one number. For several values use jax.vmap.")
        return variant, {name: float(x) if isinstance(x, int | np.number) else x for name, x in p.items()}

    def f(self, t: Any, y: Array, p: Values | None = None) -> Array:
        """The right-hand side, for `jt.solve`, `jt.steady_state` or `jt.Study`.

        They refuse it without the model's `events` and `mass`, if it has them.
        """
        variant, p = self._bind(p)
        slopes = variant.equations.slopes
        result = slopes(slopes.coefficients(p), t, jnp.asarray(y))
        result = needing("events", result) if self.events else result
        return result if self.mass is None else needing("mass", result)

    def y0(self, p: Values | None = None) -> Array:
        """The state at time zero, after any events that fire then."""
        variant, p = self._bind(p)
        return variant.events.begin(0.0, variant.equations.y0(p), p)

    @cached_property
    def events(self) -> tuple[Event, ...]:
        """One entry for all events and constraints of the model, to pass as `events` along with `f`."""

        def bind(args: Any) -> tuple[Events, Values]:
            variant, p = self._bind(args)
            return variant.events, p

        if not self._description.events and not self._description.constraints:
            return ()
        # Thresholds that are equal in the file share a mode, until p tells them apart.
        widest = self._variant(dict.fromkeys(self._settable - self._fixed))
        return next(iter(self._variants.values())).events.for_solver(bind, widest.events.size)

    def without_events(self) -> "SBMLModel":
        """The same model, with no events and no constraints."""
        return SBMLModel(replace(self._description, events=[], constraints=[]))

    def solve(self, ts: Any, params: Values | None = None, **options: Any) -> Solution:
        """Solve from time zero, with the model's events. It can be differentiated in `params`.

        Args:
            ts: The output times.
            params: Values that replace those of the file, by id.
            **options: Those of `jt.solve`, except `events`, `at_stop` and `mass`.
        """
        for name in {"events", "at_stop", "mass", "args"} & options.keys():
            raise TypeError(
                f"The model sets {name} itself. For your own, call jt.solve with model.f and model.y0."
            )
        variant, p = self._checked(params)
        t0 = 0.0 if (given := options.pop("t0", None)) is None else given
        if self._description.events and is_concrete(t0) and is_concrete(ts) and np.any(np.asarray(ts) < t0):
            raise ValueError("A model with events cannot be solved backward in time: ts begins before t0.")
        extra = options.pop("stops", None)
        with computing_in(check_dtype(options.get("dtype"))):
            y0, coefficients, stops = variant.prepare(
                converted(p, default_float()), t0, None if extra is None else jnp.ravel(jnp.asarray(extra))
            )
            sol = solve(
                variant.f,
                y0,
                ts,
                {"coefficients": coefficients} | ({"p": p} if variant.for_solver else {}),
                t0=t0,
                stops=stops,
                events=variant.for_solver,
                mass=self.mass,
                **options,
            )
        return ModelSolution(**vars(sol), params={name: p[name] for name in params or {}})

    def observe(
        self, ids: str | Iterable[str], amounts: Iterable[str] = (), concentrations: Iterable[str] = ()
    ) -> Callable[[Any, Array, Values | None], dict[str, Array]]:
        """A function `observe(t, y, p)` for `jt.Study`, which returns these quantities as `values` does."""
        request = self._request(ids, amounts, concentrations)

        def observe(t: Any, y: Array, p: Values | None = None) -> dict[str, Array]:
            variant, p = self._bind(p)
            row = variant.program(request).at(p, t=[t], y=y)
            return {name: row[i] for i, (name, _) in enumerate(request)}

        return observe

    def values(
        self,
        sol: Any,
        ids: str | Iterable[str],
        params: Values | None = None,
        amounts: Iterable[str] = (),
        concentrations: Iterable[str] = (),
    ) -> dict[str, Array]:
        """The course of species, rules, parameters, compartments and the rates of reactions, by id.

        Args:
            sol: A `Solution` of this model, or a `SteadyState`.
            ids: What to return. A species is given as the model's formulas read it.
            params: The same as for the solve. A solution from `solve` remembers them.
            amounts: Species to give as amounts instead.
            concentrations: Species to give as concentrations instead.
        """
        request = self._request(ids, amounts, concentrations)
        if np.ndim(sol.success):
            names = [name for name, _ in request]
            units = [[name for name, as_amount in request if as_amount is flag] for flag in (True, False)]
            batch = jax.vmap(lambda sol: self.values(sol, names, params, *units))(sol)
            return {name: batch[name] for name in names}
        variant, p = self._checked(getattr(sol, "params", {}) | dict(params or {}))
        ts, ys = (sol.ts, sol.ys) if hasattr(sol, "ys") else (sol.t_end, sol.y_end)
        if np.shape(ys)[-1:] != (self._size,):
            raise ValueError("sol is not a solution of this model: its state has another size.")
        with computing_in(DOUBLE):
            found = variant.values(request, *converted((p, ts, ys), DOUBLE))
        return dict(zip((name for name, _ in request), converted(found, ys.dtype), strict=True))

    def _request(self, ids: Any, amounts: Any, concentrations: Any) -> tuple[tuple[str, bool | None], ...]:
        ids, amounts, concentrations = (
            [x] if isinstance(x, str) else list(x) for x in (ids, amounts, concentrations)
        )
        model = self._description
        for name in [*ids, *amounts, *concentrations]:
            if name not in model:
                known = [*model.declared, *model.reactions]
                raise ValueError(f"The model has no quantity {quoted(name)}.{suggestion(name, known)}")
            if name in amounts and name in concentrations:
                raise ValueError(f"{quoted(name)} is listed both in amounts and in concentrations.")
        return tuple(
            (name, True if name in amounts else False if name in concentrations else None) for name in ids
        )


class _Variant:
    """The model's functions for one set of given ids. They last, so that their compiled code does."""

    def __init__(self, description: Description, given: list[str]) -> None:
        self.equations = Equations(description, {name: ex.parameter(name) for name in given})
        try:
            self.equations.check()
            self.events = Events(self.equations)
        except ex.CircularError as error:
            raise FormatError(f"{description.path}: {error}") from None
        self.for_solver = self.events.for_solver(lambda args: (self.events, args["p"]))
        self._programs: dict[Any, Program] = {}
        self.prepare = partial(jit_by_model(self._prepare), None)
        self.values = jit_by_model(self._values)
        # Under jit, tracing it again for each solve costs nothing.
        self._slopes = jax.jit(self.equations.slopes.__call__, inline=True)

    def _prepare(
        self, _: None, p: Values, t0: Any, extra: Array | None
    ) -> tuple[Array, list[Array], Array | None]:
        times = self.equations.switch_times
        stops = [*([stacked(times, p)] if times else []), *([] if extra is None else [extra])]
        y0 = self.events.begin(t0, self.equations.y0(p), p)
        return y0, self.equations.slopes.coefficients(p), jnp.concatenate(stops) if stops else None

    def f(self, t: Any, y: Array, args: Values) -> Array:
        return self._slopes(args["coefficients"], t, y)

    def program(self, request: Any) -> Program:
        if request not in self._programs:
            try:
                formulas = [self.equations.quantity(*item) for item in request]
                self._programs[request] = Program(formulas, is_mapped=True)
            except ex.CircularError as error:
                raise FormatError(f"{self.equations.model.path}: {error}") from None
        return self._programs[request]

    def _values(self, request: Any, p: Values, ts: Array, ys: Array) -> list[Array]:
        def row(t: Array, y: Array) -> Array:
            return self.program(request).at(p, t=[t], y=y)

        rows = jax.vmap(row)(jnp.broadcast_to(ts, ys.shape[:-1]).ravel(), ys.reshape(-1, ys.shape[-1]))
        return list(jnp.unstack(rows.reshape(*ys.shape[:-1], len(request)), axis=-1))
