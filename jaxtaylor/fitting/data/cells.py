"""Numbers from the user's arrays and tables, and tables for the user."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

# Whatever holds numbers: a list, an array, or a column of any library's data frame.
Numbers: TypeAlias = Any
Frame: TypeAlias = Any

_MISSING = {"", ".", "na", "n/a", "#n/a", "<na>", "none", "null"}
_BELOW = re.compile(r"<? ?(b?l?loq|blq|bql|b?lod|bld)|< ?(?P<limit>\d*\.?\d+(e[+-]?\d+)?)")


class Cells(NamedTuple):
    """Measurements as a laboratory writes them."""

    values: np.ndarray  # NaN if missing, and minus infinity for a mark such as "BLQ" or "<0.1"
    limits: np.ndarray  # NaN unless the mark gives one


def read_cells(value: Numbers, name: str) -> Cells:
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if kind in ("M", "m"):
        raise TypeError(
            f"{name} holds dates or durations. Convert them to numbers, such as days since the start."
        )
    if kind == "c":
        raise TypeError(f"{name} must be real. Give real and imaginary parts as columns, and use observe.")
    try:
        if hasattr(value, "to_numpy") and hasattr(value, "isna"):
            values = np.array(value.to_numpy(dtype=float, na_value=np.nan))
        else:
            values = np.array(np.ma.filled(np.ma.asarray(value, float), np.nan))
    except (TypeError, ValueError):
        cells = np.array(value, object)
        pairs = [_read_text(str(cell), name, index[:1]) for index, cell in np.ndenumerate(cells)]
        return Cells(*np.moveaxis(np.reshape(pairs, (*cells.shape, 2)), -1, 0).copy())
    return Cells(values, np.full(values.shape, np.nan))


def _read_text(cell: str, name: str, row: tuple[int, ...]) -> tuple[float, float]:
    text = " ".join(cell.lower().replace("\u2212", "-").split())
    if text in _MISSING:
        return np.nan, np.nan
    if below := _BELOW.fullmatch(text):
        return -np.inf, float(below["limit"] or np.inf)
    try:
        return float(text), np.nan
    except ValueError:
        cure = 'Leave a missing value empty, and write one below a limit as "BLQ" or "<0.1".'
        if re.fullmatch(r"<? ?[+-]?[\d.' ]*,[\d,.]*(e[+-]?\d+)?", text):
            cure = "Use decimal points, or read the file with decimal=',' or thousands=','."
        place = f" in row {row[0]} (from 0)" if row else ""
        raise ValueError(
            f"{name} must be an array of numbers, but holds {cell[:60]!r}{place}. {cure}"
        ) from None


def as_floats(value: Numbers, name: str) -> np.ndarray:
    """A new float64 array, with NaN for missing values."""
    values, limits = read_cells(value, name)
    for index in np.argwhere(np.atleast_1d(~np.isnan(limits)))[:1]:
        raise ValueError(
            f"{name} marks row {index[0]} (from 0) as below a limit, which only the data of a jt.Experiment "
            "can be. Give a number there, or fit a jt.Study of experiments with lloq."
        )
    return values


def with_limits(cells: Cells, lloq: np.ndarray, name: str) -> Cells:
    """The values and their limits, where each mark has become a value below its limit."""
    is_marked = ~np.isnan(cells.limits)
    limits = np.where(np.isfinite(cells.limits), cells.limits, lloq)
    for index in np.argwhere(is_marked & np.isnan(limits))[:1]:
        raise ValueError(
            f"{name} marks row {index[0]} (from 0) as below a limit, but has none. Pass it to from_table or "
            'jt.Experiment, as in lloq=0.1, or write the cell as "<0.1".'
        )
    values = np.where(is_marked, np.where(limits > 0, 0, limits - 1), cells.values)
    if np.isinf(values).any():
        raise ValueError(f"{name} holds infinity. Mark a missing value with NaN.")
    return Cells(values, limits)


def check_rows(array: np.ndarray, name: str, count: int) -> np.ndarray:
    if array.shape[:1] != (count,):
        cure = " Transpose it." * (array.shape[1:] == (count,))
        raise ValueError(
            f"{name} has shape {array.shape}, but it needs one row for each of the {count} times in ts.{cure}"
        )
    return array


def as_mapping(value: Any, name: str) -> Any:
    """A Series or a data frame as a dict. Anything else is returned as it is."""
    if isinstance(value, Mapping) or not (hasattr(value, "keys") or hasattr(value, "columns")):
        return value
    keys = list(value.columns if hasattr(value, "columns") else value.keys())
    if len(set(keys)) < len(keys):
        raise ValueError(f"{name} has the same name more than once: {keys}.")
    return {key: value[key] for key in keys}


def copied(value: Any) -> Any:
    """With new arrays and containers, so that an edit of one leaves the other. Functions are shared."""
    if type(value) is dict:
        return {key: copied(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (type(value)._make if hasattr(value, "_make") else type(value))(map(copied, value))  # type: ignore[union-attr]
    return value.copy() if isinstance(value, np.ndarray) or hasattr(value, "isna") else value


def as_frame(columns: dict[str, Numbers], index: str | None = None) -> Frame:
    """A data frame, or without pandas the columns themselves. `index` labels the rows."""
    try:
        import pandas
    except ImportError:
        return copied(columns)
    frame = pandas.DataFrame(columns)
    return frame if index is None else frame.set_index(index)
