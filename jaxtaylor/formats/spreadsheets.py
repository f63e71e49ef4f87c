"""A table as people save it: finding its headings, its delimiter and its cells."""

import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import NamedTuple

from jaxtaylor.formats.numerals import use_decimal_points
from jaxtaylor.formats.tables import PADDING, Row, is_identifier
from jaxtaylor.formats.text import FormatError, quoted, read_text

MAX_ROWS, MAX_COLUMNS = 200_000, 10_000

# A heading is a slip for that of a missing column if it is this close to it, or shares one of these words.
SLIP = 0.8
_TELLING_WORDS = (
    "preeq",
    "equilib",
    "transform",
    "noisedist",
    "distrib",
    "prior",
    "placeh",
    "nominal",
    "value",
)

_DELIMITERS = "\t;,|"
_PROSE = re.compile(r"[A-Za-z] \w")


class Columns(NamedTuple):
    required: Sequence[str]
    optional: Sequence[str] = ()
    labels: Sequence[str] = ()  # optional too, but they change no result
    foreign: Sequence[str] = ()  # of another version or table, so a value there would be lost
    others_are_data: bool = False  # or else any other column is the user's notes


def read_table(path: Path, columns: Columns) -> list[Row]:
    """The rows of a table, with known headings as PEtab spells them, and numbers with decimal points."""
    lines = read_text(path).split("\n")
    if len(lines) > MAX_ROWS + 1:
        raise FormatError(f"{path}: the table has more rows than the limit of {MAX_ROWS:,}.")
    first, delimiter = _find_headings(path, lines, columns.required)
    (line, headings), *records = _records("\n".join(lines[first:]), first + 1, delimiter, columns.required)
    top = Row(path, line, {})
    names = _names(top, headings, columns)
    _refuse_rows_above(top, lines[:first], delimiter, names, columns.required)
    rows = []
    for line, cells in records:
        is_comment = cells[0].startswith("# ") and not any(cells[1:])
        if any(cells) and cells != headings and not is_comment:
            rows.append(row := _row(Row(path, line, {}), names, cells))
            if delimiter == "," and len(cells) > len(names) and names[-1] not in columns.required:
                _refuse_split_numbers(row, cells[: len(names)])
    _refuse_lost_columns(top, rows, names, columns)
    data = {*(names if columns.others_are_data else ()), *columns.required, *columns.optional}
    use_decimal_points(rows, data.difference(columns.labels).__contains__)
    return rows


def _plain(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading).lower()


def _find_headings(path: Path, lines: list[str], required: Sequence[str]) -> tuple[int, str]:
    """The first line with the most required headings, and its delimiter. A title may come before it."""
    wanted, best, most = set(map(_plain, required)), None, (-1, 0)
    for i, line in enumerate(lines):
        for delimiter in _DELIMITERS if line.strip(PADDING + _DELIMITERS) else "":
            cells = line.split(delimiter, MAX_COLUMNS)
            found = len(wanted.intersection(map(_plain, cells)))
            if (score := (found, len(cells) if best is None or found or best[0] == i else 0)) > most:
                best, most = (i, delimiter), score
        if most[0] == len(wanted):
            break
    if best is None:
        raise FormatError(f"{path}: the file is empty. It needs at least the headings {', '.join(required)}.")
    return best


def _records(
    text: str, line: int, delimiter: str, required: Sequence[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row's line and cells. A quotation mark that encloses no whole cell, such as a ditto, is text.

    `csv` would join all the rows between two such marks into one cell.
    """
    space, end = f"[{PADDING.replace(delimiter, '').replace(chr(10), '')}]*+", rf"(?=[{delimiter}\n]|\Z)"
    enclosed = re.compile(rf'{space}"(?!{space}{end})((?:[^"]|"")*+)"{space}{end}')
    bare = re.compile(rf"[^{delimiter}\n]*")
    place, start, cells = 0, line, []
    while place <= len(text):
        found = enclosed.match(text, place)
        # A note may have several lines, but not the cells of a row.
        if found and not ("\n" in found[1] and found[1].count(delimiter) >= max(len(required) - 1, 1)):
            cell = found[1].replace('""', '"')
            line += cell.count("\n")
        else:
            found = bare.match(text, place)
            assert found is not None
            cell = found[0]
        cells.append(cell.strip(PADDING))
        place = found.end() + 1
        if not text.startswith(delimiter, found.end()):
            yield start, cells
            start, line, cells = line + 1, line + 1, []


def _names(top: Row, headings: list[str], columns: Columns) -> list[str]:
    if len(headings) > MAX_COLUMNS:
        raise top.error(f"the table has more columns than the limit of {MAX_COLUMNS:,}.")
    every = [*columns.required, *columns.optional, *columns.labels, *columns.foreign]
    known = {_plain(name): name for name in every if name not in headings}
    names = [known.get(_plain(heading), heading) for heading in headings]
    for name in columns.required:
        if name not in names:
            slip = _slip(name, [other for other in names if other not in every])
            raise top.error(
                f"the column {quoted(name)} is missing. "
                + (
                    f"Did you mean {quoted(name)} by {quoted(slip)}?"
                    if slip
                    else f"This row should hold the headings, and has {', '.join(map(quoted, headings[:8]))}."
                )
            )
    seen: set[str] = set()
    for name in filter(None, names):
        if name in seen:
            raise top.error(f"the column {quoted(name)} appears twice.")
        seen.add(name)
    return names


def _slip(name: str, others: Sequence[str], words: Sequence[str] = ()) -> str | None:
    plain = {_plain(other): other for other in others}
    close = get_close_matches(_plain(name), plain, 1, SLIP)
    close += [other for other in plain for word in words if word in other and word in _plain(name)]
    return plain[close[0]] if close else None


def _refuse_rows_above(
    top: Row, lines: list[str], delimiter: str, names: list[str], required: Sequence[str]
) -> None:
    """Sorting a sheet can move rows of data above its headings, where they would pass for a title."""
    for i, line in enumerate(lines):
        cells = dict(zip(names, (x.strip(PADDING + '"') for x in line.split(delimiter)), strict=False))
        is_full = sum(map(bool, cells.values())) >= min(3, len(names)) > 1
        is_prose = any(_PROSE.search(cells.get(name, "")) for name in required)
        if is_full and not is_prose and is_identifier(cells.get(required[0], "")):
            raise top._replace(line=i + 1).error(
                f"this looks like data, but the headings are in row {top.line}. Move it below, or delete it."
            )


def _row(row: Row, names: list[str], cells: list[str]) -> Row:
    for i, cell in enumerate(cells):
        if i < len(names) and names[i]:
            row.cells[names[i]] = cell
        elif cell and any(names[:i]):
            raise row.error(f"the cell {quoted(cell)} is in a column without a heading.")
    return row


def _refuse_split_numbers(row: Row, cells: list[str]) -> None:
    if found := re.search(r"(?<![^,])[+-]?\d+,\d+(?![^,])", ",".join(cells)):
        raise row.error(
            f"there are more cells than headings, so {quoted(found[0])} may be one number or two. "
            "Use a decimal point, or remove the last comma."
        )


def _refuse_lost_columns(top: Row, rows: list[Row], names: list[str], columns: Columns) -> None:
    """A value under a foreign or misspelt heading would silently leave the default in force."""
    for name in columns.foreign:
        for row in rows:
            if row.text(name).lower() not in ("", "lin"):
                raise row.error("this column belongs to another table or version of PEtab.", name)
    known = {*columns.required, *columns.optional, *columns.labels, *columns.foreign}
    others = [name for name in names if name not in known and any(row.text(name) for row in rows)]
    words = [x for x in _TELLING_WORDS if not any(x in _plain(name) for name in known.intersection(names))]
    for name in [*columns.optional, *columns.foreign]:
        is_own = name in columns.optional
        if name not in names and (slip := _slip(name, others, words if is_own else ())):
            cure = (
                f"Did you mean {quoted(name)}?"
                if is_own
                else f"This table cannot have {quoted(name)} either."
            )
            raise top.error(
                f"the heading {quoted(slip)} is not PEtab's. {cure} If the column holds notes, rename it."
            )
