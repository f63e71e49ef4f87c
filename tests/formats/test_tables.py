"""Tables as people and spreadsheets save them."""

import csv
import io

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtaylor as jt
from jaxtaylor.formats.spreadsheets import Columns, read_table

COLUMNS = Columns(["observableId", "time", "measurement"], ["preequilibrationConditionId", "noiseParameters"])
HEADINGS = "observableId|time|measurement|note\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.tsv"

    def cells(text, encoding="utf-8"):
        path.write_bytes(text.replace("|", "\t").encode(encoding))
        return [row.cells for row in read_table(path, COLUMNS)]

    return cells


NUMBERS = st.floats(allow_nan=False).map(repr) | st.integers(0, 99_999).map(lambda n: f"{n / 1000:.3f}")
NOTES = st.sampled_from(
    ["", "5 µM at 37 °C", "Müller, 1,5; é", '"', '6" dish', "two\nlines", "±½ €", "1,234"]
)


@settings(max_examples=300)
@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, NOTES), max_size=4),
    delimiter=st.sampled_from("\t;,"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "{0}{0}\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from(
        [
            "",
            "sep={0}\n",
            "Results{0} plate 3{0} second run\n",
            'Plate 3, "wet{0}{0}\n\n',
            "Operator{0}Ann\nDate{0}1.3.2024\n",
        ]
    ),
    case=st.sampled_from([str, str.upper, str.title]),
    padding=st.sampled_from(["", " ", "\u00a0"]),
)
def test_a_saved_table_reads_as_the_clean_one(
    read, rows, delimiter, mark, encoding, ending, quoting, title, case, padding
):
    names = ["observableId", "time", "measurement", "noiseParameters", "note"]
    clean = [["a", "0.5", "2", "0.25;k", ""], *(["b", t, x, "", note] for t, x, note in rows)]
    records = [[*map(case, names[:4]), "note"]]
    records += [[*(padding + x.replace(".", mark) + padding for x in row[:4]), row[4]] for row in clean]
    text = title.format(delimiter)
    for record in records:
        csv.writer(line := io.StringIO(), delimiter=delimiter, quoting=quoting).writerow(record)
        text += line.getvalue().removesuffix("\r\n") + ending.format(delimiter)
    assert read(text, encoding) == [dict(zip(names, row, strict=True)) for row in clean]


@pytest.mark.parametrize(
    ("note", "encoding"), [("µ", "cp1252"), ("5 µM at 37 °C", "cp1252"), ("€€µ", "utf-8"), ("α±β≤→", "utf-8")]
)
def test_the_text_of_a_short_table_is_unharmed(read, note, encoding):
    assert read(f"{HEADINGS}a|1|2|{note}\n", encoding)[0]["note"] == note


@pytest.mark.parametrize(
    "notes",
    [['"', '"'], ['"', "x", '"'], ['"wet', 'a 6"'], ['"a" b', '"'], ['"|"', '"|"'], ['"never closed']],
)
@pytest.mark.parametrize("row", ["{0}|{1}", "{1}|{0}"])
def test_stray_quotation_marks_swallow_no_rows(read, notes, row):
    headings = row.format("observableId|time|measurement", "note|more" if "|" in notes[0] else "note")
    found = read("\n".join([headings, *(row.format(f"a|{i}|2", note) for i, note in enumerate(notes))]))
    assert [(x["time"], x["note"]) for x in found] == [(str(i), x.split("|")[0]) for i, x in enumerate(notes)]


@pytest.mark.parametrize(
    ("other", "written", "value"),
    [
        ("1", "1.234", 1.234),
        ("1", "0,234", 0.234),
        ("1", "1,234,567", 1234567),
        ("1", "\u22121\u202f234,5", -1234.5),
        ("1", "1,234E-03", 1.234e-3),
        ("0,5", "1,234", 1.234),
        ("0.5", "1,234", 1234),
        ("1.234,5", "1.234", 1234),
    ],
)
def test_other_numbers_settle_one_with_two_readings(read, other, written, value):
    assert float(read(f"{HEADINGS}a|{other}|{written}")[0]["measurement"]) == value


def test_repeated_headings_and_comments_are_skipped(read):
    assert [x["time"] for x in read(f"{HEADINGS}a|1|2\n# second day\n{HEADINGS}a|3|4")] == ["1", "3"]


def test_columns_of_notes_are_not_taken_for_slips(read):
    notes = ["condition", "replicateId", "transfection", "observableName", "date"]
    assert list(read(f"observableId|time|measurement|{'|'.join(notes)}\na|1|2|x|x|x|x|x")[0])[3:] == notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{HEADINGS}a|1|1,234", "row 2, column 'measurement': '1,234' may be 1.234 or 1234. Save"),
        (f"{HEADINGS}a|0,5|1.234", "row 2.*'1.234' may be 1.234 or 1234"),
        (f"{HEADINGS}a|0,5|0.5\na|1|1,234", "row 3.*may be"),
        (f'Title\n\n{HEADINGS}a|1|2|"two\nlines"\na|1|2|x|y', "row 6.*without a heading"),
        (f"a|1|2\n{HEADINGS}a|1|2", "row 1.*looks like data"),
        ("observableId,time,measurement,note\na,1,4,25,", "row 2.*one number or two"),
        ("Title\nobservableId;time;mesurement\na;1;2", "row 2.*Did you mean 'measurement' by 'mesurement'"),
        ("observableId|time|measurement|Pre-Equilibration\na|1|2|rest", "Did you mean 'preequilibrationC"),
        ("observableId|time|measurement|NOISE PARAMETER\na|1|2|3", "Did you mean 'noiseParameters'"),
        ("\n|||\n", "empty"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_a_table_without_one_clear_reading_is_refused(read, text, message):
    with pytest.raises(jt.FormatError, match=f"table.tsv.*{message}"):
        read(text)
