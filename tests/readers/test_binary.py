import datetime
import decimal
import gzip
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from leaveout.files.errors import InputError
from leaveout.readers import Hints, read_table, source

ROWS = [["site", "mass"], ["007", 1.234], [1, -2], [1.5, 1 / 3]]


@pytest.fixture
def book(tmp_path):
    def book(edit=None, **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if edit:
            edit(workbook)
        workbook.save(path := tmp_path / "book.xlsx")
        return path

    return book


@pytest.mark.parametrize(
    ("rows", "lines"),
    [
        (ROWS, [2, 3, 4]),
        ([["Masses"], [], ["Rows:", 3], [], *ROWS], [6, 7, 8]),
        ([[], [], *([None, None, *row] for row in ROWS)], [4, 5, 6]),
        ([["Masses"], *([None, *row] for row in ROWS)], [3, 4, 5]),
        ([[" Site ", "MASS"], ROWS[1], [], [" ", None], *ROWS[2:]], [2, 5, 6]),
        ([*ROWS[:2], [1, " \u22122,0 "], ROWS[3]], [2, 3, 4]),
        ([ROWS[0], [*ROWS[1], None, "a remark"], *ROWS[2:]], [2, 3, 4]),
    ],
    ids=["clean", "titles", "offset", "title to the left", "untidy", "number as text", "remark"],
)
def test_a_sheet_as_people_lay_it_out(book, rows, lines):
    table = read_table(book(data=rows))
    assert (table.texts("site"), table.numbers("mass").tolist()) == (["007", "1", "1.5"], [1.234, -2, 1 / 3])
    assert table.lines.tolist() == lines


@pytest.mark.parametrize("width", [1, 2])
def test_a_row_of_errors_is_missing_and_not_empty(book, width):
    rows = [["x", "y"], [2.5, 1], ["#N/A", "#DIV/0!"], [], [9, 3], ["#VALUE!", "#N/A"]]
    table = read_table(book(notes=[["#N/A"]], data=[row[:width] for row in rows]), Hints(sheet="data"))
    np.testing.assert_array_equal(table.numbers("x"), [2.5, np.nan, 9, np.nan])
    assert any("Empty rows between the values" in note for note in table.notes) == (width == 1)


def test_a_sheet_without_a_header(book):
    assert read_table(book(data=[[None, 1, 2], [None, 3, 4]])).numbers("x").tolist() == [1, 3]


def test_a_sheet_with_only_a_header(book):
    with pytest.raises(InputError, match="no rows of data"):
        read_table(book(data=ROWS[:1]))


def test_the_sheet_is_chosen_by_name_by_number_or_by_its_columns(book):
    path = book(Empty=[], Notes=[["about"], ["this"]], Data=ROWS)
    for hints in (Hints(sheet="data"), Hints(sheet="3"), Hints(expected=("mass",))):
        assert read_table(path, hints).names == ["site", "mass"]
    assert read_table(path).notes == ["Read the sheet 'Data'. Pass --sheet for 'Notes'."]
    with pytest.raises(InputError, match=r"no sheet 'Dtaa'. Did you mean 'Data'\?"):
        read_table(path, Hints(sheet="Dtaa"))
    with pytest.raises(InputError, match="sheet 'Empty': this sheet is empty"):
        read_table(path, Hints(sheet="Empty"))


def test_a_hidden_sheet_is_passed_over(book):
    path = book(lambda workbook: setattr(workbook["Old"], "sheet_state", "hidden"), Data=ROWS[:2], Old=ROWS)
    assert (len(read_table(path)), read_table(path).notes) == (1, [])


def test_a_merged_cell_labels_each_of_its_rows_but_is_one_number(book):
    table = read_table(
        book(lambda w: w["data"].merge_cells("A2:A3"), data=[["dose", "x"], [10, 1], [None, 2], [20, 3]])
    )
    assert table.texts("dose") == ["10", "10", "20"]
    np.testing.assert_array_equal(table.numbers("dose"), [10, np.nan, 20])


def test_dates_are_labels_and_not_numbers_and_errors_are_missing(book):
    table = read_table(
        book(data=[["day", "x"], [datetime.datetime(2024, 1, 2), 1], [datetime.date(2024, 1, 3), "#DIV/0!"]])
    )
    assert table.texts("day") == ["2024-01-02", "2024-01-03"]
    np.testing.assert_array_equal(table.numbers("x"), [1, np.nan])
    with pytest.raises(InputError, match="rows 2 and 3: column 'day' holds '2024-01-02'"):
        table.numbers("day")


def test_a_workbook_that_unpacks_past_the_limit_is_refused(book, monkeypatch):
    with zipfile.ZipFile(path := book(data=ROWS), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", " " * 10**6)
    monkeypatch.setattr(source, "MAX_BYTES", 10**6)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_table(path)


def test_a_value_in_the_far_corner_is_refused_but_mere_formatting_is_not(book):
    with pytest.raises(InputError, match="reaches to XFD1048576"):
        read_table(book(lambda w: w["data"].cell(1048576, 16384, 1), data=ROWS))
    formatted = book(lambda w: setattr(w["data"].cell(1048576, 16384), "number_format", "0.0"), data=ROWS)
    assert len(read_table(formatted)) == 3


def test_a_zip_that_is_not_a_workbook_and_a_sheet_of_what_is_not_one(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", "x\n1\n")
    with pytest.raises(InputError, match="zip archive but not a workbook"):
        read_table(tmp_path / "a.zip")
    (tmp_path / "a.xlsx").write_text("x\n1\n")
    with pytest.raises(InputError, match="has no sheets"):
        read_table(tmp_path / "a.xlsx", Hints(sheet="1"))


def test_parquet_columns_of_every_kind(tmp_path):
    columns = {
        "small": pa.array([0.1, None], pa.float32()),
        "large": [2**60 + 1, None],
        "flag": [True, None],
        "money": [decimal.Decimal("1.234"), None],
        "kind": pa.array(["007", None]).dictionary_encode(),
        "list": [[1], None],
        "nothing": [None, None],
        "a.b": [1.5, float("nan")],
    }
    pq.write_table(pa.table(columns), path := tmp_path / "a.parquet", row_group_size=1)
    table = read_table(path)
    for name, first in {"small": np.float32(0.1), "large": 2.0**60, "flag": 1, "money": 1.234, "a.b": 1.5}.items():
        np.testing.assert_array_equal(table.numbers(name), [first, np.nan])
    firsts = ["0.1", str(2**60 + 1), "true", "1.234", "007", "[1]", "", "1.5"]
    assert [table.texts(name) for name in columns] == [[first, ""] for first in firsts]
    with pytest.raises(InputError, match="row 1: column 'list'"):
        table.numbers("list")


def test_a_newer_study_is_refused(tmp_path):
    table = pa.table({"x": [1]}).replace_schema_metadata({"leaveout": json.dumps({"format": 99, "dimensions": {}})})
    pq.write_table(table, tmp_path / "a.parquet")
    with pytest.raises(InputError, match=r"format 99.* Upgrade"):
        read_table(tmp_path / "a.parquet")


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_value_labels_are_labels_and_their_codes_are_numbers(tmp_path, version):
    frame = pd.DataFrame({"arm": [1, 2, 3], "id": ["007", "NA", ""], "x": [0.1, np.nan, 3]})
    labels = {"arm": {1: "placebo", 2: "drug"}}
    frame.to_stata(path := tmp_path / "a.dta", version=version, write_index=False, value_labels=labels)
    table = read_table(path)
    assert (table.texts("arm"), table.numbers("arm").tolist()) == (["placebo", "drug", "3"], [1, 2, 3])
    assert table.texts("id") == ["007", "NA", ""]
    np.testing.assert_array_equal(table.numbers("x"), frame["x"])


def test_stata_dates_are_shown_even_where_two_codes_share_a_label(tmp_path):
    frame = pd.DataFrame({"arm": [1, 2], "day": pd.to_datetime(["2020-01-01", "2020-01-02"])})
    frame.to_stata(tmp_path / "a.dta", convert_dates={"day": "td"}, value_labels={"arm": {1: "same", 2: "same"}})
    assert read_table(tmp_path / "a.dta").texts("day") == ["2020-01-01", "2020-01-02"]


@pytest.mark.parametrize("writer", ["to_excel", "to_parquet", "to_stata"])
def test_the_content_tells_the_kind_even_in_gzip_and_a_cut_file_is_refused(tmp_path, writer):
    getattr(pd.DataFrame({"x": [1.5, 2]}), writer)(written := tmp_path / "a.xlsx")
    (path := tmp_path / "data").write_bytes(gzip.compress(content := written.read_bytes()))
    assert read_table(path).numbers("x").tolist() == [1.5, 2]
    path.write_bytes(content[:-10])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_a_duration_is_not_read_in_whatever_unit_it_is_stored(tmp_path):
    pd.DataFrame({"x": pd.to_timedelta([1, 2], unit="s")}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(InputError, match="holds durations"):
        read_table(tmp_path / "a.parquet").numbers("x")
