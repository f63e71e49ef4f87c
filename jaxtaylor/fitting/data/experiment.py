"""One time course of a study: how it starts, what is done to it, and what was measured."""

from collections.abc import Hashable, Mapping
from math import prod
from typing import Any, Self

import jax
import numpy as np

from jaxtaylor.calls.arguments import check_state
from jaxtaylor.fitting.data.cells import (
    Cells,
    Frame,
    Numbers,
    as_floats,
    as_mapping,
    check_rows,
    copied,
    read_cells,
    with_limits,
)
from jaxtaylor.fitting.data.table import Doses, limits_by_column, read_groups
from jaxtaylor.fitting.tracing import Function, PyTree, is_function
from jaxtaylor.model.layout import describe_state


class Experiment:
    """One time course of a `Study`.

    Args:
        y0: The state at `t0`, or a function `y0(p)` that returns it.
        ts: The time of each row of `data`, in any order; repeats are replicates. Infinity is the steady
            state. A time before `t0` sees the starting state.
        data: A dict of columns or a data frame, matched by name with what `observe` returns. NaN or "." is a
            missing value, and "BLQ" or "<0.1" one below the limit. A plain array will do for one column.
            An experiment that is only to be predicted needs neither `ts` nor `data`.
        constants: Numbers or arrays by name, which join the parameters in `p`.
        t0: The time of `y0`, or a function of `p`.
        stops: As in `solve`, or a function of `p`.
        at_stop: As in `solve`: `at_stop(i, t, y, p)`.
        lloq: The limit of quantification: a number, or one for each column, as a dict or a sequence. In a
            dict it may also be one for each row. A value below it counts only as being below it.
        settle: Values that replace constants or parameters while the model first runs from `y0` to its steady
            state. The experiment then starts from that state.
        name: What results and plots call it. By default its position in the study.
        row_constants: Arrays by name, with one entry for each row. `observe` and the noise see that row's
            entry in `p`: a gain, a known error bar, or an integer that picks among parameters.
        after_settle: `after_settle(y, p)` returns the state to start from, given the steady state.

    Example:
        >>> low = jt.Experiment({"a": 1.0}, [1, 2, 4], {"a": [0.61, 0.35, 0.14]}, constants={"T": 290.0})
    """

    data: Any  # an array, or a dict of them
    lloq: Any  # likewise, with NaN for no limit

    def __init__(
        self,
        y0: PyTree,
        ts: Numbers = None,
        data: Numbers = None,
        *,
        constants: Mapping[str, Numbers] | None = None,
        t0: float | Function = 0.0,
        stops: Numbers = None,
        at_stop: Function | None = None,
        lloq: Numbers = None,
        settle: Mapping[str, Numbers] | None = None,
        name: Hashable = None,
        row_constants: Mapping[str, Numbers] | None = None,
        after_settle: Function | None = None,
    ) -> None:
        self.name, self.at_stop, self.after_settle = name, at_stop, after_settle
        self.y0, self.ts = _read_state(y0), read_times([] if ts is None else ts)
        self.t0, self.stops = _read_start(t0), read_stops(stops)
        self._read_data({} if data is None else data, lloq)
        self.constants = _read_constants(constants, "constants")
        self.settle = None if settle is None else _read_constants(settle, "settle")
        self.row_constants = _read_constants(row_constants, "row_constants")
        for key, values in self.row_constants.items():
            if values.shape[:1] != self.ts.shape:
                raise ValueError(
                    f"row_constants[{key!r}] needs one entry for each of the {len(self.ts)} rows."
                )
            if key in self.constants:
                raise ValueError(f"{key!r} is in both constants and row_constants.")
        if after_settle is not None and settle is None:
            raise ValueError("after_settle changes the steady state, but settle was not given. It may be {}.")
        # What only `from_table` knows.
        self._doses: Doses | None = None
        self._is_before_dose = self._is_in_doubt = np.zeros(len(self.ts), bool)
        self._table_rows: Any = None  # what marks the table, the positions of the rows, that of the group

    @classmethod
    def from_table(
        cls,
        frame: Frame,
        *,
        by: Any,
        time: Hashable,
        data: Any,
        constants: Any = (),
        dose: tuple[Hashable, Hashable] | None = None,
        observable: Hashable = None,
        **experiment: Any,
    ) -> list[Self]:
        """One experiment for each group of a long table, in the order in which the groups first appear.

        Args:
            frame: A data frame, or a dict of columns. Rows may be in any order, and cells may be empty.
            by: The column that names the experiment, or a list of columns. None makes one experiment.
            time: The column of times.
            data: The measured column, a list of them, or a dict from what `observe` returns to the column.
            constants: Columns that hold one number for each group, which joins `p` under the column's name.
                A dict maps names in `p` to columns, or to numbers for all groups.
            dose: `(column, state)` adds each amount in the column to that state at its row's time. A
                sample at the very time of a dose counts as drawn before it if its row comes first.
                If they share a row and the order matters, the study refuses it.
            observable: A column that says what each row measures, if `data` is one column of mixed values.
            **experiment: Passed to each `Experiment`; `y0` is needed. `lloq` and the entries of
                `row_constants` may be names of columns.

        Returns:
            A list of experiments, each named after its group.
        """
        made, mark = list[Self](), object()
        for group in read_groups(frame, by, time, data, constants, dose, observable, experiment):
            made.append(new := cls(**group.arguments))
            new._table_rows = mark, group.rows, len(made)
            new._doses, new._is_before_dose, new._is_in_doubt = group[2:]
        return made

    def _read_data(self, data: Numbers, lloq: Numbers) -> None:
        def read(values: Numbers, limit: Numbers, name: str, by_row: bool) -> Cells:
            cells, limit = read_cells(values, name), as_floats(limit, "lloq")
            shape = check_rows(cells.values, name, len(self.ts)).shape
            if limit.shape == shape[:1] and (by_row or len(shape) == 1):
                limit = limit.reshape(-1, *[1] * (len(shape) - 1))
            elif limit.shape not in ((), (1,), shape[1:], shape):
                raise ValueError(
                    f"lloq has shape {limit.shape}. It must be a number, or one for each column."
                )
            if np.isinf(limit).any():
                raise ValueError("lloq must be finite, or None for no limit.")
            return with_limits(cells, limit, name)

        if hasattr(data, "columns") or isinstance(data, Mapping):
            named = as_mapping(data, "data")
            limits = limits_by_column(lloq, list(named))
            columns = {key: read(x, limits.get(key), f"data[{key!r}]", True) for key, x in named.items()}
            self.data, self.lloq = ({key: cells[i] for key, cells in columns.items()} for i in (0, 1))
            # One dict may serve experiments that measure different columns, so the study checks its names.
            self._series_name, self._limited = None, list(limits)
            return
        self._series_name = getattr(data, "name", None)
        if isinstance(lloq, Mapping):
            if list(lloq) != [self._series_name]:
                raise ValueError("lloq may be a dict only if the columns of data have names.")
            lloq = lloq[self._series_name]
        self.data, self.lloq = read(data, lloq, "data", False)

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(copied(vars(self)))
        return other

    def __repr__(self) -> str:
        columns = f" of {', '.join(map(str, self.data))}" if isinstance(self.data, dict) and self.data else ""
        return f"Experiment({'' if self.name is None else f'{self.name!r}, '}{len(self.ts)} rows{columns})"


def side_by_side(columns: np.ndarray | dict[Any, np.ndarray], rows: int) -> np.ndarray:
    """The data or the limits of an experiment as one (rows, columns) array."""
    parts = columns.values() if isinstance(columns, dict) else [columns]
    return np.hstack([np.zeros((rows, 0)), *(part.reshape(rows, prod(part.shape[1:])) for part in parts)])


def shapes_of_rows(data: np.ndarray | dict[Any, np.ndarray]) -> PyTree:
    return {key: x.shape[1:] for key, x in data.items()} if isinstance(data, dict) else data.shape[1:]


def divided(table: PyTree, shapes: PyTree) -> PyTree:
    """The inverse of `side_by_side`, given `shapes_of_rows`."""
    if not isinstance(shapes, dict):
        return table.reshape(len(table), *shapes)
    ends = np.cumsum([prod(shape) for shape in shapes.values()], dtype=int)
    pairs = zip(shapes.items(), ends, strict=True)
    return {key: divided(table[:, end - prod(shape) : end], shape) for (key, shape), end in pairs}


def _read_state(y0: PyTree) -> PyTree:
    """A function as it is, and a state as a checked copy."""
    if is_function(y0):
        return y0
    check_state(describe_state(y0)[1])
    own = jax.tree.map(copied, y0)
    return {key: own[key] for key in y0} if type(y0) is dict else own


def read_stops(stops: Numbers) -> Any:
    if stops is None or is_function(stops):
        return stops
    stops = as_floats(stops, "stops")
    if np.isnan(stops).any():
        raise ValueError("stops holds NaN. To pad a list of stops use infinity.")
    return stops


def read_times(ts: Numbers) -> np.ndarray:
    times = as_floats(ts, "ts")
    times = times[:, 0] if times.shape[1:] == (1,) else times
    if times.ndim != 1:
        raise ValueError(f"ts must be a list of times, one for each row; it has shape {times.shape}.")
    if not (times > -np.inf).all():
        raise ValueError(
            "ts holds NaN or minus infinity. Only data may have missing values: drop those rows."
        )
    return times


def _read_start(t0: float | Function) -> Any:
    if is_function(t0):
        return t0
    start = as_floats(t0, "t0")
    if start.ndim or not np.isfinite(start):
        raise ValueError(f"t0 must be one finite number, or a function of p; got {t0}.")
    return float(start)


def _read_constants(given: Mapping[str, Numbers] | None, what: str) -> dict[str, np.ndarray]:
    named = {} if given is None else as_mapping(given, what)
    if not isinstance(named, Mapping) or not all(isinstance(key, str) for key in named):
        raise TypeError(f"{what} must be a dict of numbers or arrays by name, not {type(given).__name__}.")
    return {key: _read_constant(value, f"{what}[{key!r}]") for key, value in named.items()}


def _read_constant(value: Numbers, name: str) -> np.ndarray:
    """Integers and booleans stay what they are, so that they can index and select."""
    floats, kind = as_floats(value, name), np.asarray(value).dtype.kind
    is_small = (abs(floats) < np.iinfo(np.int32).max).all()
    return floats.astype(bool if kind == "b" else np.int64 if kind in "iu" and is_small else float)
