"""The columns that a study observes, and its measurements matched with them."""

from collections.abc import Hashable, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtaylor.base.arrays import joined
from jaxtaylor.fitting.data.experiment import Experiment, side_by_side
from jaxtaylor.fitting.names import listed, unknown
from jaxtaylor.fitting.tracing import PyTree


class Entries(NamedTuple):
    """One item for each measurement, in the order given."""

    experiment: np.ndarray
    place: np.ndarray  # among the entries of its experiment
    row: np.ndarray  # among the times of its experiment
    time: np.ndarray
    column: np.ndarray
    measured: np.ndarray  # NaN for a gap in the data of `fit`, which is predicted too
    limit: np.ndarray  # of quantification; NaN if it has none

    @property
    def is_censored(self) -> np.ndarray:
        return self.measured < self.limit

    @property
    def known(self) -> np.ndarray:
        """The value, or the limit that it lies below."""
        return np.where(self.is_censored, self.limit, self.measured)

    def pick(self, table: np.ndarray) -> np.ndarray:
        """From (experiments, places, ...)."""
        return table[self.experiment, self.place]

    def by_experiment(self, count: int) -> list[np.ndarray]:
        """The positions of each experiment's entries, in the order of their places."""
        ends = np.cumsum(np.bincount(self.experiment, minlength=count))
        return np.split(np.lexsort((self.place, self.experiment)), ends[:-1])


def _parts(observed: PyTree) -> dict[Any, Array]:
    """The arrays in an observed value by name. A value that has no names is one array, under None."""
    fields = observed._asdict() if hasattr(observed, "_asdict") else observed
    if isinstance(fields, Mapping):
        parts: dict[Any, Array] = {}
        for key, value in fields.items():
            parts |= {key if sub is None else f"{key}.{sub}": x for sub, x in _parts(value).items()}
        return parts
    entries = jax.tree.leaves_with_path(fields)
    if entries and all(path and hasattr(path[0], "name") for path, _ in entries):
        return {jax.tree_util.keystr(path)[1:]: jnp.asarray(leaf) for path, leaf in entries}
    leaves = [jnp.asarray(leaf) for _, leaf in entries]
    if not leaves:
        raise TypeError("observe must return what was measured, such as {'conc': y['body'] / p['V']}.")
    return {None: leaves[0] if len(leaves) == 1 else jnp.concatenate([leaf.ravel() for leaf in leaves])}


def shapes_in(observed: PyTree) -> dict[Any, tuple[int, ...]]:
    parts = _parts(observed)
    if any(jnp.iscomplexobj(part) for part in parts.values()):
        raise TypeError("What is observed must be real numbers. Use observe to return what was measured.")
    return {key: parts[key].shape for key in sorted(parts, key=str)}


class Columns:
    """Each number that `observe` returns is a column. Their order does not depend on the data."""

    def __init__(
        self, shapes: dict[Any, tuple[int, ...]], experiments: Sequence[Experiment], source: str
    ) -> None:
        self._shapes, self.is_named = shapes, None not in shapes
        self.source = source
        given = {
            key for e in experiments for key in (e.data if isinstance(e.data, dict) else [e._series_name])
        }
        given -= {None}
        # A lone value without a name takes that of the data.
        alias = given.pop() if len(given) == 1 and prod(shapes.get(None, (0,))) == 1 else "y"
        self.parts: dict[Any, np.ndarray] = {}  # the columns of each array, in its shape
        self.labels: list[str] = []
        for key, shape in shapes.items():
            name = alias if key is None else key
            self.parts[name] = len(self.labels) + np.arange(prod(shape)).reshape(shape)
            is_lone = key is None and prod(shape) == 1
            self.labels += [f"{name}{'' if is_lone else list(index) or ''}" for index in np.ndindex(shape)]
        self._known = {label: np.array(i) for i, label in enumerate(self.labels)} | self.parts

    def __len__(self) -> int:
        return len(self.labels)

    def flatten(self, observed: PyTree) -> Array:
        if (shapes := shapes_in(observed)) != self._shapes:
            raise ValueError(
                f"observe must return the same in every experiment: {shapes} is not {self._shapes}."
            )
        parts = _parts(observed)
        return joined([parts[key].ravel().astype(float) for key in self._shapes], 0)

    def find(self, name: Hashable, user: str) -> np.ndarray:
        if name in self._known:
            return self._known[name]
        if self.is_named:
            raise unknown(name, self._known, f"a column of {self.source}, so {user} cannot name it")
        if isinstance(name, int | np.integer) and 0 <= name < len(self):
            return np.array(name)
        raise ValueError(
            f"{user} has the column {name!r}, but {self.source} has no names to match it with. "
            f"Let observe return a dict, such as {{{name!r}: y[0]}}."
        )

    def match(self, experiment: Experiment) -> np.ndarray:
        """Which columns an experiment has, in its order."""
        data = experiment.data
        for key in getattr(experiment, "_limited", ()):
            if key not in data and key not in self._known:
                raise unknown(key, self._known, "a column that lloq could apply to")
        if not isinstance(data, dict):
            name = experiment._series_name
            if name not in self._known:
                if len(self.parts) > 1:
                    raise ValueError(
                        f"data is a plain array, but {self.source} has the names {listed(self.parts)}, whose "
                        "order is in doubt. Give data as a dict of columns or a data frame."
                    )
                (name,) = self.parts
            data = {name: data}
        found = {key: self.find(key, "data") for key in data}
        for key, columns in found.items():
            shape = data[key].shape[1:]
            if prod(shape) != columns.size or (min(len(shape), columns.ndim) > 1 and shape != columns.shape):
                raise ValueError(
                    f"Each row of data for {key!r} has shape {shape}, but {self.source} has shape "
                    f"{columns.shape} there. observe(t, y, p) must return one row of data."
                )
        return np.concatenate([np.zeros(0, int), *(columns.ravel() for columns in found.values())])

    def list_entries(self, experiments: Sequence[Experiment], with_gaps: bool) -> Entries:
        parts = []
        for e, x in enumerate(experiments):
            order, values = self.match(x), side_by_side(x.data, len(x.ts))
            cells = rows, which = np.nonzero(~np.isnan(values) | with_gaps)
            places, limits = np.arange(len(rows)), side_by_side(x.lloq, len(x.ts))
            parts.append((0 * rows + e, places, rows, x.ts[rows], order[which], values[cells], limits[cells]))
        entries = Entries(*map(np.concatenate, zip(*parts, strict=True)))
        if np.isnan(entries.measured).all():
            raise ValueError("The data holds no measurements: every value is missing.")
        # Experiments that are one table's groups, as it gave them, keep the order of its rows.
        origins = [x._table_rows for x in experiments]
        if all(x and x[0] is origins[0][0] for x in origins) and (np.diff([x[2] for x in origins]) > 0).all():
            positions = np.concatenate([x[1][part[2]] for x, part in zip(origins, parts, strict=True)])
            order = np.argsort(positions, kind="stable")
            return Entries(*(x[order] for x in entries))
        return entries
