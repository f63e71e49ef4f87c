"""The rows of a table. Cells stay text, and each remembers its file and row for a message."""

import csv
import io
import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxtaylor.formats.text import FormatError, quoted, suggestion

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
_IDENTIFIER = re.compile(r"[A-Za-z_]\w*", re.ASCII)
PADDING = " \t\n\f\v\u00a0\u200b\u202f\u3000\ufeff"


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


def is_identifier(text: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(text))


class Row(NamedTuple):
    path: Path
    line: int
    cells: dict[str, str]

    def error(self, cause: str, column: str | None = None) -> FormatError:
        where = "" if column is None else f", column {quoted(column)}"
        hint = " The cell has a stray quotation mark." if '"' in self.cells.get(column or "", "") else ""
        return FormatError(f"{self.path}, row {self.line}{where}: {cause}{hint}")

    def text(self, column: str) -> str:
        """The cell, or "" if it is absent, empty or NaN."""
        cell = self.cells.get(column, "")
        return "" if cell.lower() == "nan" else cell

    def required(self, column: str) -> str:
        if not self.text(column):
            raise self.error("a value is needed.", column)
        return self.cells[column]

    def identifier(self, column: str) -> str:
        if not is_identifier(cell := self.required(column)):
            raise self.error(
                f"{quoted(cell)} is not an id: use letters, digits and _, with no digit first.", column
            )
        return cell

    def known(self, column: str, ids: Collection[str], kind: str) -> str:
        if (cell := self.required(column)) not in ids:
            raise self.error(f"{quoted(cell)} is not in the {kind} table.{suggestion(cell, ids)}", column)
        return cell

    def number(self, column: str, default: float | None = None) -> float:
        if default is not None and not self.text(column):
            return default
        return self._parse(self.required(column), column)

    def numbers(self, column: str) -> list[float]:
        return [self._parse(part, column) for part in self.parts(column)]

    def parts(self, column: str) -> list[str]:
        return [part.strip(PADDING) for part in self.text(column).split(";")] if self.text(column) else []

    def choice(self, column: str, choices: Collection[str], default: str | None = None) -> str:
        cell = self.required(column) if default is None else self.text(column) or default
        for choice in choices:
            if choice.lower() == cell.lower():
                if self.text(column):
                    self.cells[column] = choice  # so that a written table has PEtab's spelling
                return choice
        raise self.error(
            f"{quoted(cell)} is not supported; use one of {', '.join(filter(None, choices))}.", column
        )

    def _parse(self, text: str, column: str) -> float:
        if not is_number(text):
            raise self.error(f"{quoted(text)} is not a number.", column)
        if math.isinf(value := float(text)) and "inf" not in text.lower():
            raise self.error(f"{quoted(text)} is too large.", column)
        return value


def by_id(rows: Iterable[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if (first := found.setdefault(row.identifier(column), row)) is not row:
            raise row.error(
                f"{quoted(row.cells[column])} is already defined in row {first.line} of {first.path.name}.",
                column,
            )
    return found


def _inert(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    is_data = all(is_number(part) or is_identifier(part) for part in map(str.strip, cell.split(";")))
    return "'" + cell if cell.startswith(("=", "+", "-", "@")) and not is_data else cell


def table_text(rows: Sequence[Mapping[str, str]], inert: bool = True) -> str:
    """Tab-separated text with every column that any row has."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    records = [names, *([row.get(name, "") for name in names] for row in rows)]
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        map(_inert, x) if inert else x for x in records
    )
    return text.getvalue()
