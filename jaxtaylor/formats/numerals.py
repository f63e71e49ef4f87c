"""Numbers as spreadsheets write them: with either decimal mark, and with digits in groups."""

import re
from collections.abc import Callable, Sequence

from jaxtaylor.formats.tables import Row, is_number
from jaxtaylor.formats.text import quoted

_OTHER_MARK = {".": ",", ",": "."}
_GAPS = " '\u2019\u00a0\u2009\u202f"
_PATTERNS = {
    mark: re.compile(
        rf"[+-]?(\d*|[1-9]\d{{0,2}}(?P<gap>[{other}{_GAPS}])\d{{3}}((?P=gap)\d{{3}})*(?!.*[eE]))"
        rf"([{mark}]\d*)?([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _OTHER_MARK.items()
}


def _readings(text: str) -> dict[str, str]:
    """For each decimal mark under which the text is a number, that number as PEtab writes it."""
    text, readings = text.replace("\u2212", "-"), {}
    for mark, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(text):
            readings[mark] = (text.replace(found["gap"], "") if found["gap"] else text).replace(mark, ".")
    return {mark: plain for mark, plain in readings.items() if is_number(plain)}


def use_decimal_points(rows: Sequence[Row], holds_numbers: Callable[[str], bool]) -> None:
    """Rewrite the numbers of one table. Those with one reading settle those with two, such as 1,234."""
    cells = [(row, column) for row in rows for column in filter(holds_numbers, row.cells)]
    readings = {x: _readings(x) for x in {part for row, column in cells for part in row.parts(column)}}
    certain = {text: next(iter(found)) for text, found in readings.items() if len(found) == 1}
    marks = set(certain.values())
    # PEtab's own mark is the point, so a comma elsewhere does not suffice to make 1.234 a thousand.
    points_group = any(mark == "," and "." in text for text, mark in certain.items())

    def plain(text: str, row: Row, column: str) -> str:
        found = readings[text]
        if len(set(found.values())) < 2:
            return next(iter(found.values()), text)
        if marks == {"."} or ("." in text and marks != {","} and not points_group):
            return found["."]
        if marks == {","} and ("," in text or points_group):
            return found[","]
        small, large = sorted(found.values(), key=lambda x: "." not in x)
        raise row.error(
            f"{quoted(text)} may be {small} or {large}. "
            "Save the table with decimal points only, and with no separator of thousands.",
            column,
        )

    for row, column in cells:
        parts = row.parts(column)
        if (rewritten := [plain(part, row, column) for part in parts]) != parts:
            row.cells[column] = ";".join(rewritten)
