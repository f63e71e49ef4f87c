"""Dividing a long table into experiments. Any table that gives a column for its name will do."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxtaylor.fitting.data.cells import Cells, Frame, Numbers, as_floats, as_mapping, read_cells, with_limits
from jaxtaylor.fitting.names import listed, unknown


class Doses(NamedTuple):
    """Amounts that are added to one state."""

    state: Any
    times: np.ndarray
    amounts: np.ndarray


class Group(NamedTuple):
    """The rows of one experiment."""

    arguments: dict[str, Any]  # for `Experiment`
    rows: np.ndarray  # the positions of its samples in the table
    doses: Doses | None
    is_before_dose: np.ndarray  # a sample has the time of a dose, and its row comes first
    is_in_doubt: np.ndarray  # it has that time, and the order of the rows does not say which came first


class _Table:
    def __init__(self, frame: Frame) -> None:
        if isinstance(frame, np.ndarray) and frame.dtype.names:
            frame = {name: frame[name] for name in frame.dtype.names}
        if not (hasattr(frame, "columns") or isinstance(frame, Mapping)):
            raise TypeError(
                f"frame must be a data frame or a dict of columns, not {type(frame).__name__}. Read a file "
                "with pandas.read_csv."
            )
        self._frame, self._names = frame, list(frame if isinstance(frame, Mapping) else frame.columns)
        self._levels = [x for x in getattr(getattr(frame, "index", None), "names", ()) if x is not None]
        lengths = {len(frame[name]) for name in self._names}
        if len(lengths) > 1 or not any(lengths):
            raise ValueError(f"The columns of the table must have one length, above zero: {sorted(lengths)}.")
        (self.length,) = lengths

    def column(self, name: Hashable) -> Numbers:
        found = [x for x in self._names if x == name] or [x for x in self._names if str(x).strip() == name]
        if len(found) > 1:
            raise ValueError(f"The table has several columns named {name!r}.")
        if found:
            return self._frame[found[0]]
        if name in self._levels:
            return self._frame.index.get_level_values(name)
        raise unknown(name, self._names + self._levels, "a column of the table")

    def numbers(self, name: Hashable) -> np.ndarray:
        return as_floats(self.column(name), f"The column {name!r}")

    def typed(self, name: Hashable) -> tuple[np.ndarray, type]:
        """The numbers, and the type that they have where they are present."""
        kinds = {type(label) for label in self.labels(name) if label is not None}
        return self.numbers(name), kinds.pop() if kinds in ({int}, {bool}) else float

    def labels(self, name: Hashable) -> list[Hashable]:
        """Plain values, with None for a gap. Those that look the same, as "A" and "A " do, are the same."""
        column, first = self.column(name), dict[str, Hashable]({"": None, ".": None})
        gaps = np.asarray(column.isna()) if hasattr(column, "isna") else np.zeros(self.length, bool)

        def label(x: Any) -> Hashable:
            x = " ".join(x.split()) if isinstance(x, str) else x.item() if isinstance(x, np.generic) else x
            return None if x is None or x != x else first.setdefault(str(x), x)

        values = column.tolist() if hasattr(column, "tolist") else column
        return [None if gap else label(x) for x, gap in zip(values, gaps, strict=True)]


def _by_name(columns: Any) -> dict[Any, Any]:
    if isinstance(columns, Mapping):
        return dict(columns)
    names = [columns] if isinstance(columns, str | int) else list(() if columns is None else columns)
    return {name: name for name in names}


def limits_by_column(lloq: Any, columns: list[Hashable]) -> dict[Hashable, Numbers]:
    """From one limit, a sequence of them or a dict."""
    if isinstance(limits := as_mapping(lloq, "lloq"), Mapping):
        return dict(limits)
    if np.ndim(lloq) and len(lloq) != len(columns):
        raise ValueError(
            f"lloq has {len(lloq)} entries for {len(columns)} columns. For a limit in each row, give a "
            "dict by column."
        )
    return dict(zip(columns, lloq, strict=True)) if np.ndim(lloq) else dict.fromkeys(columns, lloq)


def _measured(table: _Table, data: Any, observable: Hashable) -> dict[Hashable, Cells]:
    measured = {key: read_cells(table.column(x), f"The column {x!r}") for key, x in _by_name(data).items()}
    if not measured:
        raise ValueError("data must name at least one column.")
    if observable is None:
        return measured
    if len(measured) != 1:
        raise ValueError("With observable, data must be the one column that holds the values.")
    (cells,), kinds = measured.values(), np.fromiter(table.labels(observable), object, table.length)
    _refuse_gaps(np.array([kind is None for kind in kinds]) & ~np.isnan(cells.values), observable)
    names = dict.fromkeys(kinds[~np.isnan(cells.values)])
    return {name: Cells(*np.where(kinds == name, cells, np.nan)) for name in names}


def _refuse_gaps(gaps: np.ndarray, column: Hashable) -> None:
    if gaps.any():
        rows = listed(np.flatnonzero(gaps))
        raise ValueError(f"The column {column!r} is empty in rows that hold data or a dose: {rows} (from 0).")


def _members(table: _Table, by: Any, used: np.ndarray) -> dict[Hashable, np.ndarray]:
    columns = {name: table.labels(name) for name in _by_name(by)}
    for name, labels in columns.items():
        _refuse_gaps(used & np.array([label is None for label in labels]), name)
    groups: dict[Hashable, list[int]] = {}
    for row in range(table.length):
        key = tuple(labels[row] for labels in columns.values())
        if None not in key:
            groups.setdefault(key[0] if len(key) == 1 else key or None, []).append(row)
    return {key: np.array(rows) for key, rows in groups.items()}


def _constant(values: np.ndarray, kind: type, column: str, group: Hashable) -> float:
    distinct = np.unique(values[~np.isnan(values)])
    if len(distinct) == 0:
        raise ValueError(f"The constant {column!r} has no value in the group {group!r}.")
    if len(distinct) > 1:
        raise ValueError(
            f"The constant {column!r} has several values in the group {group!r}: {listed(distinct)}. "
            "Add it to by; or use dose for amounts given, or row_constants for what only observe reads."
        )
    return kind(distinct[0])


def _ties(rows: np.ndarray, dosed: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last two fields of a `Group`."""
    if not len(dosed):
        return np.zeros(len(rows), bool), np.zeros(len(rows), bool)
    # Before the first of the doses at a time, or after the last, a sample has its place.
    dosed = dosed[np.argsort(times[dosed], kind="stable")]
    left, right = (np.searchsorted(times[dosed], times[rows], side) for side in ("left", "right"))  # type: ignore[call-overload]
    is_before, is_after = rows < dosed[np.minimum(left, len(dosed) - 1)], rows > dosed[right - 1]
    in_order = times[np.union1d(rows, dosed)]
    is_sorted = bool((in_order[1:] >= in_order[:-1]).all())
    return (left < right) & is_before, (left < right) & ~((is_before | is_after) & is_sorted)


def read_groups(
    frame: Frame,
    by: Any,
    time: Hashable,
    data: Any,
    constants: Any,
    dose: Any,
    observable: Hashable,
    options: dict[str, Any],
) -> Iterator[Group]:
    """The arguments are those of `Experiment.from_table`."""
    if "y0" not in options:
        raise TypeError("from_table needs y0: the state at t0, or a function y0(p).")
    if dose is not None and not (isinstance(dose, tuple | list) and len(dose) == 2):
        raise TypeError("dose must be a pair (column, state), such as ('amount', 'gut').")
    table, (column, state) = _Table(frame), dose or (None, None)
    times, measured = table.numbers(time), _measured(table, data, observable)
    amounts = np.zeros(table.length) if dose is None else table.numbers(column)
    is_sample = ~np.all([np.isnan(cells.values) for cells in measured.values()], axis=0)
    is_dose = (amounts != 0) & ~np.isnan(amounts)
    _refuse_gaps(np.isnan(times) & (is_sample | is_dose), time)
    if np.isinf(amounts).any() or np.isinf(times[is_dose]).any():
        raise ValueError(f"The doses in {column!r} and their times must be finite.")

    sources = _by_name(constants)
    typed = {key: table.typed(source) for key, source in sources.items() if isinstance(source, str)}
    per_row = {
        key: table.typed(x) if isinstance(x, str) else (np.asarray(x), np.asarray(x).dtype.type)
        for key, x in _by_name(options.pop("row_constants", None)).items()
    }
    for key, (values, _) in per_row.items():
        _refuse_gaps(np.isnan(values).reshape(table.length, -1).any(1) & is_sample, key)
    lloq = limits_by_column(options.pop("lloq", None), list(measured))
    for key, cells in measured.items():
        limit = (
            table.numbers(lloq[key]) if isinstance(lloq.get(key), str) else as_floats(lloq.get(key), "lloq")
        )
        measured[key] = with_limits(cells, limit, f"The data for {key!r}")

    for name, members in _members(table, by, is_sample | is_dose).items():
        rows, dosed = members[is_sample[members]], members[is_dose[members]]
        own = {key: _constant(x[members], kind, sources[key], name) for key, (x, kind) in typed.items()}
        arguments = {
            "ts": times[rows],
            "data": {key: cells.values[rows] for key, cells in measured.items()},
            "lloq": lloq | {key: cells.limits[rows] for key, cells in measured.items()},
            "constants": sources | own,
            "row_constants": {key: values[rows].astype(kind) for key, (values, kind) in per_row.items()},
            "name": name,
            "t0": times[dosed].min(initial=0.0),
        }
        doses = None if dose is None else Doses(state, times[dosed], amounts[dosed])
        yield Group(arguments | options, rows, doses, *_ties(rows, dosed, times))
