"""The call of `fit` as a study of one experiment, with any pytree as its parameters, and any loss."""

import pickle
from collections.abc import Hashable, Mapping
from functools import partial
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.fitting.assembly import Design, Parts
from jaxtaylor.fitting.data.cells import Numbers, as_floats, check_rows
from jaxtaylor.fitting.data.experiment import Experiment, divided, shapes_of_rows, side_by_side
from jaxtaylor.fitting.likelihood.noise import Squares
from jaxtaylor.fitting.names import nearest
from jaxtaylor.fitting.objective import CustomObjective, Objective
from jaxtaylor.fitting.parameters.trees import Tree
from jaxtaylor.fitting.precision import precision
from jaxtaylor.fitting.simulate.schedules import Run
from jaxtaylor.fitting.simulate.simulator import Simulator
from jaxtaylor.fitting.tracing import Function, PyTree, is_function


class Table(NamedTuple):
    """The data of `fit`."""

    values: np.ndarray  # (rows, columns)
    weights: np.ndarray | None  # 1 / sigma², likewise
    shapes: PyTree  # of a row as it was given: a tuple, or a dict of them
    keys: list[Hashable] | None  # those of a dict, or the columns of a data frame
    labels: list[str]

    @property
    def named_shapes(self) -> dict[Hashable, tuple[int, ...]]:
        return self.shapes if isinstance(self.shapes, dict) else dict.fromkeys(self.keys or (), ())


def read_table(rows: int, data: Numbers, sigma: Numbers) -> Table:
    if isinstance(data, Mapping):
        given: Any = {
            k: check_rows(as_floats(x, f"data[{k!r}]"), f"data[{k!r}]", rows) for k, x in data.items()
        }
    else:
        given = check_rows(as_floats(data, "data"), "data", rows)
    keys = (
        list(data) if isinstance(data, Mapping) else list(data.columns) if hasattr(data, "columns") else None
    )
    table = Table(side_by_side(given, rows), None, shapes_of_rows(given), keys, [])
    shapes = table.named_shapes or {getattr(data, "name", None) or "data": table.shapes}
    labels = [f"{key}{list(index) or ''}" for key, shape in shapes.items() for index in np.ndindex(shape)]
    if sigma is None:
        return table._replace(labels=labels)
    if isinstance(sigma, Mapping) or (keys and hasattr(sigma, "keys") and set(sigma.keys()) == set(keys)):
        if keys is None or set(sigma.keys()) != set(keys):
            raise ValueError("sigma may be a dict only if data has the same keys or columns.")
        spread = side_by_side({key: _broadcast(sigma[key], (rows, *x)) for key, x in shapes.items()}, rows)
    else:
        spread = _broadcast(sigma, table.values.shape if keys else given.shape).reshape(rows, -1)
    spread = np.where(np.isnan(table.values), 1, spread)
    if not ((spread > 0) & (spread < np.inf)).all():
        raise ValueError("sigma must be positive and finite wherever data has a value.")
    return table._replace(weights=spread**-2, labels=labels)


def _broadcast(sigma: Numbers, shape: tuple[int, ...]) -> np.ndarray:
    array = as_floats(sigma, "sigma")
    if array.shape == shape[:1] and array.shape != shape[-1:]:
        array = array.reshape(-1, *[1] * (len(shape) - 1))
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"sigma has shape {array.shape}. It must be a scalar, one value for each column or each row, "
            f"or like data, which has shape {shape}."
        ) from None


class OwnLoss(NamedTuple):
    """Only profiles need the function, so one that cannot be pickled must not keep the rest from it."""

    function: Function | None

    def __reduce__(self) -> tuple[type, tuple[Function | None]]:
        try:
            pickle.dumps(self.function)
        except (pickle.PicklingError, AttributeError, TypeError):
            return OwnLoss, (None,)
        return OwnLoss, (self.function,)


class TimeCourse(Design):
    """Named columns are matched by name. Others follow the leaves of what is observed.

    Attributes:
        unmatched: The keys of an observed dict as they were written, if the data does not name them.
    """

    def __init__(self, parts: Parts, tree: Tree, table: Table, loss: OwnLoss | None) -> None:
        """The one experiment of `parts` has the table's values, side by side."""
        self.tree, self.table, self.loss, self.row_shapes = tree, table, loss, table.shapes
        self.source, self.unmatched = partial(TimeCourse, parts, tree, table, loss), list[Hashable]()
        (run,), units = parts.experiments, parts.units
        self.backward = not is_function(run.t0) and bool(run.t0 > run.ts.min())
        if self.backward and run.t0 < run.ts.max():
            raise ValueError(
                f"t0 = {run.t0:g} lies among the times in ts; they must all be on one side of it."
            )
        # The program has named columns in sorted order, so that data in another order shares it.
        self._order = np.argsort(table.labels, kind="stable") if table.keys else np.arange(len(table.labels))
        with precision(parts.options.get("dtype")):
            super().__init__(parts._replace(noise=Squares(), units={}))
        self._known |= set(table.named_shapes)
        self.columns.labels = [table.labels[i] for i in self._order]
        self.columns.parts = divided(np.argsort(self._order)[None], table.named_shapes) if table.keys else {}
        self.units = self._check_units(units)

    def observed(self, t: Array, y: PyTree, p: PyTree) -> Array:
        seen, table, y0 = super().observed(t, y, p), self.table, self.experiments[0].y0
        source = "the state" if self.parts.observe is None else "the result of observe"
        fields = seen._asdict() if hasattr(seen, "_asdict") else seen
        if isinstance(fields, Mapping) and table.keys and all(key in fields for key in table.keys):
            seen = [fields[key] for key in table.keys]
        elif (
            isinstance(fields, Mapping)
            and table.keys
            and (isinstance(table.shapes, dict) or fields.keys() & table.keys)
        ):
            guess = nearest(next(key for key in table.keys if key not in fields), fields)
            hint = f" Did you mean {guess!r}?" * (guess is not None)
            raise ValueError(f"data has the names {table.keys}, but {source} has {list(fields)}.{hint}")
        elif type(seen) is dict and not self.unmatched:
            self.unmatched = list(seen if seen is not y else y0(p) if is_function(y0) else y0)
        leaves = list(map(jnp.asarray, jax.tree.leaves(seen)))
        if not leaves or any(map(jnp.iscomplexobj, leaves)):
            raise TypeError(f"{source} must be real numbers. Use observe to return what was measured.")
        row = leaves[0] if len(leaves) == 1 else jnp.concatenate([leaf.ravel() for leaf in leaves])
        wanted = table.values.shape[1:] if table.keys else table.shapes
        if row.size != prod(wanted) or (min(row.ndim, len(wanted)) > 1 and row.shape != wanted):
            raise ValueError(
                f"Each row of data has shape {wanted}, but {source} has shape {row.shape}. "
                "observe(t, y, params) must return one row of data."
            )
        return jnp.stack([jnp.ravel(row)[i] for i in self._order]) if table.keys else row.ravel()

    def _simulator(self) -> Simulator:
        self.entries = self.entries._replace(column=np.argsort(self._order)[self.entries.column])
        return super()._simulator()

    def _objective(self, simulator: Simulator, weights: np.ndarray | None = None) -> Objective:
        if self.loss is not None:
            return CustomObjective(simulator, self.space, self._call_loss, self.table.values)
        return super()._objective(
            simulator, None if self.table.weights is None else self.table.weights.ravel()
        )

    def _call_loss(self, predicted: Array, data: Array, leaves: PyTree) -> Array:
        if self.loss is None or self.loss.function is None:
            return jnp.full((), np.nan)
        like_data = (divided(x, self.row_shapes) for x in (predicted, data))
        value = jnp.asarray(self.loss.function(*like_data, self.bind(leaves, {})))
        if value.size != 1 or not jnp.issubdtype(value.dtype, jnp.floating):
            raise ValueError(f"loss must return one real number, not {value.dtype} of shape {value.shape}.")
        return value.reshape(())

    def simulator_for(self, experiment: Hashable | Experiment, ts: Numbers) -> tuple[Simulator, list[int]]:
        if experiment is not None and not (isinstance(experiment, Experiment) and not experiment.constants):
            raise ValueError(
                "For the result of fit, experiment can only be a new jt.Experiment, without constants."
            )
        return super().simulator_for(experiment, ts)

    def check_times(self, ts: Numbers, numbers: np.ndarray, run: Run) -> np.ndarray:
        times, t0 = super().check_times(ts, numbers, run), float(self.value_in(run.t0, 0, run, numbers))
        if (times > t0).any() if self.backward else (times < t0).any():
            raise ValueError(f"ts must lie on the same side of t0 = {t0:g} as the data. Fit with another t0.")
        return times

    def like_curves(self, curves: np.ndarray, is_one: bool) -> PyTree:
        return divided(curves[0][:, np.argsort(self._order)], self.row_shapes)
