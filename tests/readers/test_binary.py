import bz2
import datetime
import decimal
import gzip
import json
import lzma
import os
import re
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
import xlwt

from leaveout.errors import InputError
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
    for rows, value in [(ROWS, 1), ([], 1), (ROWS, "=1+1")]:
        with pytest.raises(InputError, match="reaches past the limit of 100,000,000 cells"):
            read_table(book(lambda w, value=value: w["data"].cell(1048576, 16384, value), data=rows))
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
    for name, first in {"small": 0.1, "large": 2.0**60, "flag": 1, "money": 1.234, "a.b": 1.5}.items():
        np.testing.assert_array_equal(table.numbers(name), [first, np.nan])
    firsts = ["0.1", str(2**60 + 1), "true", "1.234", "007", "[1]", "", "1.5"]
    assert [table.texts(name) for name in columns] == [[first, ""] for first in firsts]
    with pytest.raises(InputError, match="row 1: column 'list'"):
        table.numbers("list")


def test_parquet_row_groups_may_have_more_categories_together_than_their_codes_can_count(tmp_path):
    labels = [f"site {number}" for number in range(200)]
    codes = pa.array(range(100), pa.int8())
    groups = [pa.DictionaryArray.from_arrays(codes, part) for part in (labels[:100], labels[100:])]
    pq.write_table(pa.table({"site": pa.chunked_array(groups)}), tmp_path / "a.parquet", row_group_size=100)
    table = read_table(tmp_path / "a.parquet")
    assert table.texts("site") == list(table.column("site").levels) == labels


def test_feather_from_pandas_and_polars_keeps_its_categories(tmp_path):
    levels = ["placebo", "low", "high"]
    cells = ["high", None, "placebo"]
    pd.DataFrame({"arm": pd.Categorical(cells, levels), "dose": pd.Categorical([0.5, 5, 50])}).to_feather(
        tmp_path / "a"
    )
    pl.DataFrame({"arm": pl.Series(cells, dtype=pl.Enum(levels)), "dose": [0.5, 5, 50]}).write_ipc(tmp_path / "b")
    for name in "ab":
        table = read_table(tmp_path / name)
        assert (table.texts("arm"), list(table.column("arm").levels)) == (["high", "", "placebo"], levels)
        assert table.numbers("dose").tolist() == [0.5, 5, 50]


@pytest.mark.filterwarnings("ignore:.*Feather")
def test_the_first_version_of_feather_is_refused_by_name(tmp_path):
    pd.DataFrame({"x": [1.0, 2.0]}).to_feather(tmp_path / "a", version=1)
    with pytest.raises(InputError, match="Feather file of version 1"):
        read_table(tmp_path / "a")


def test_feather_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch):
    pd.DataFrame({"x": np.zeros(10**5)}).to_feather(tmp_path / "a")
    monkeypatch.setattr(source, "MAX_BYTES", 10**5)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_table(tmp_path / "a")


def test_a_zero_with_a_sign_is_the_label_0(tmp_path):
    pd.DataFrame({"bin": np.round([-0.2, 0.2, -0.9, np.nan])}).to_parquet(tmp_path / "a")
    assert read_table(tmp_path / "a").texts("bin") == ["0", "0", "-1", ""]


def test_a_stray_true_among_a_sheets_numbers_is_not_1(book):
    assert read_table(book(data=[["x"], [True], [False]])).numbers("x").tolist() == [1, 0]
    with pytest.raises(InputError, match="row 3: column 'x' holds 'TRUE'"):
        read_table(book(data=[["x"], [5], [True], [3]])).numbers("x")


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


def test_stata_value_labels_are_spelled_as_in_the_file(tmp_path):
    labels = {1: "Web 2", 2: "Web 2.0", 3: "pH 7.0", 5: " "}
    frame = pd.DataFrame({"kind": [1, 2, 3, 4, 5, np.nan]})
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"kind": labels})
    assert read_table(tmp_path / "a.dta").texts("kind") == ["Web 2", "Web 2.0", "pH 7.0", "4", "5", ""]


def test_a_label_that_spells_another_code_does_not_merge_their_groups(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"dose": [1, 5]}), tmp_path / "a.sav", variable_value_labels={"dose": {1: "5"}})
    assert read_table(tmp_path / "a.sav").texts("dose") == ["1", "5"]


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


def test_formulas_without_stored_values_are_missing(book):
    table = read_table(book(data=[["x", "y"], [1, 2], ["=1+1", "=A2"], [3, "=A4"], ["=A2*9", "=2"]]))
    np.testing.assert_array_equal(table.numbers("x"), [1, np.nan, 3, np.nan])
    assert table.lines.tolist() == [2, 3, 4, 5]


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(old, content) for content in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, re.sub(old, new, content))
    return path


def test_a_formula_that_gave_empty_text_is_empty_and_one_stored_as_0_is_noted(book):
    rows = [["x", "y"], [1, 2], [3, 4], ["=A1", "=B1"]]
    assert len(read_table(rewrite(book(data=rows), rb'(r="[AB]4")', rb'\1 t="str"'))) == 2
    table = read_table(rewrite(book(data=rows), rb"<v ?/>|<v></v>", b"<v>0</v>"))
    assert "may not have been calculated" in table.notes[0]


@pytest.mark.parametrize(
    ("old", "new", "respell"),
    [
        ("xl/", "book/", str),
        ("xl/", "", str),
        ("workbook.xml", "main.xml", str),
        ("", "", str.upper),
        ("", "", lambda name: name.replace("/", "\\")),
    ],
    ids=["another folder", "no folder", "another name", "capitals", "backslashes"],
)
def test_a_workbook_and_its_errors_are_found_wherever_its_parts_lie(book, tmp_path, old, new, respell):
    usual = book(notes=[["about"]], data=[["x"], [1], ["#DIV/0!"], ["=1+1"], [3]])
    with zipfile.ZipFile(usual) as archive, zipfile.ZipFile(tmp_path / "moved.xlsx", "w") as moved:
        for name in archive.namelist():
            moved.writestr(respell(name.replace(old, new)), archive.read(name).replace(old.encode(), new.encode()))
    np.testing.assert_array_equal(read_table(tmp_path / "moved.xlsx").numbers("x"), [1, np.nan, np.nan, 3])


def ods(path, body):
    spaces = "".join(
        f' xmlns:{key}="urn:oasis:names:tc:opendocument:xmlns:{key}:1.0"' for key in ("office", "table", "text")
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content{spaces} xmlns:calcext="urn:calcext"><office:body><office:spreadsheet>'
            f'<table:table table:name="data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


@pytest.mark.parametrize(
    "stored",
    [
        'office:value-type="string" office:string-value="" calcext:value-type="error"',
        'office:value-type="float" office:value="0"',
    ],
    ids=["LibreOffice", "Excel"],
)
def test_errors_in_ods_are_missing(tmp_path, stored):
    def row(attributes, text, rows=1):
        attributes += ' table:number-columns-repeated="2"'
        cell = f"<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>"
        return f'<table:table-row table:number-rows-repeated="{rows}">{cell}</table:table-row>'

    error = row(f'table:formula="of:=1/0" {stored}', "#DIV/0!")
    path = ods(tmp_path / "a.ods", row('office:value-type="float" office:value="7"', 7, rows=2) + error * 2)
    np.testing.assert_array_equal(read_table(path, Hints(header=0)).numbers("y"), [7, 7, np.nan, np.nan])


def test_a_row_of_errors_in_xls_is_noted(tmp_path):
    workbook = xlwt.Workbook()
    sheet = workbook.add_sheet("data")
    for row, values in {0: "xy", 1: (1, 2), 3: (3, 4)}.items():
        for column, value in enumerate(values):
            sheet.write(row, column, value)
    for row in (2, 4):
        sheet.row(row).set_cell_error(0, "#DIV/0!")
    workbook.save(tmp_path / "a.xls")
    (note,) = read_table(tmp_path / "a.xls").notes
    assert note.startswith("Skipped row 3 and 5, as empty. Errors such as #DIV/0!")


def test_a_shared_stata_label_costs_only_its_own_column_its_labels(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2], "arm": [1, 2], "site": [1, 2]})
    labels = {"sex": {1: "f", 2: "m"}, "arm": {1: "same", 2: "same"}, "site": {1: "north", 2: "south"}}
    frame.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    table = read_table(tmp_path / "a.dta")
    assert [table.texts(name) for name in frame] == [["f", "m"], ["1", "2"], ["north", "south"]]


WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, path),
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "rds": lambda frame, path: rdata.write_rds(path, frame.astype({"site": object}), compression=None),
}


@pytest.fixture(params=WRITERS)
def written(request, tmp_path):
    frame = pd.DataFrame({"site": ["Café", "007", "?!", "b"], "x": [0.1, np.nan, -999, 8]})
    WRITERS[request.param](frame, tmp_path / f"a.{request.param}")
    return tmp_path / f"a.{request.param}"


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_each_kind_of_file_in_each_packing_takes_codes_and_a_last_row(written, pack):
    written.write_bytes(pack(written.read_bytes()))
    table = read_table(written, Hints(missing=("-999", "?!"), last=4 if written.suffix == ".xlsx" else 3))
    assert table.texts("site") == ["Café", "007", ""]
    np.testing.assert_array_equal(table.numbers("x"), [0.1, np.nan, np.nan])


def test_a_file_that_is_cut_anywhere_is_refused_or_has_all_its_rows(written):
    content = written.read_bytes()
    outcomes = set()
    for length in range(len(content) - 1, 16, -max(1, len(content) // 40)):
        written.write_bytes(content[:length])
        try:
            outcomes.add(read_table(written).numbers("x")[3])
        except InputError as error:
            outcomes.add("damaged" if "damaged" in str(error) else str(error))
    assert outcomes - {8} == {"damaged"}


def test_spss_labels_dates_and_declared_missing_values(tmp_path):
    frame = pd.DataFrame({"arm": [1, 2, 3, 9], "same": [1, 2, 1, 2], "day": [datetime.date(2020, 1, 2), None] * 2})
    labels = {"arm": {1: "placebo", 2: "drug", 9: "refused"}, "same": {1: "a", 2: "a"}}
    pyreadstat.write_sav(frame, tmp_path / "a.sav", variable_value_labels=labels, missing_ranges={"arm": [9]})
    table = read_table(tmp_path / "a.sav")
    assert [table.texts(name) for name in frame] == [["placebo", "drug", "3", ""], list("1212"), ["2020-01-02", ""] * 2]
    np.testing.assert_array_equal(table.numbers("arm"), [1, 2, 3, np.nan])


@pytest.mark.parametrize(("kind", "module"), [("sav", "pyreadstat"), ("rds", "rdata")])
def test_without_the_extra_the_message_names_it(tmp_path, monkeypatch, kind, module):
    WRITERS[kind](pd.DataFrame({"site": ["a"]}), tmp_path / "a")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"the extra leaveout\[files\]: .* pip install '\.\[files\]'"):
        read_table(tmp_path / "a")


SAVED_BY_R = """
d <- data.frame(dose = factor(c("10", "5", NA)), id = c("\\u00e9", NA, "NA"), i = c(1L, NA, 3L), x = c(0.1, NA, Inf),
                ok = c(TRUE, NA, FALSE), day = as.Date(c("2020-01-02", NA, "1960-01-01")), row = 1:3,
                wait = as.difftime(c(1, 2, 3), units = "mins"), at = as.POSIXct("2020-01-02 03:04:05", tz = "UTC"))
d$z <- scale(c(1, 2, 3))
d$fits <- list(1, 2:3, "a")
d$big <- structure(c(5e-324, -0, 1e-323), class = "integer64")
d$arm <- structure(c(1, 2, 9), labels = c(placebo = 1, drug = 2), na_values = 9,
                   class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
class(d) <- c("tbl_df", "tbl", "data.frame")
saveRDS(d, "gzip.rds"); saveRDS(d, "xz.rds", compress = "xz"); saveRDS(d, "old.rds", version = 2)
saveRDS(d, "ascii.rds", ascii = TRUE)
saveRDS(cbind(a = c(1L, NA), b = 3:4), "matrix.rds"); saveRDS(matrix(1:4, 2), "bare.rds")
saveRDS(c(p = 1.5, q = 2), "vector.rds"); saveRDS(mtcars, "cars.rds")
saveRDS(data.frame(a = 1, a = 2, check.names = FALSE), "twice.rds")
saveRDS(lm(mpg ~ wt, mtcars), "fit.rds"); saveRDS(factor(c(10, 5)), "factor.rds"); save(d, file = "d.RData")
"""


@pytest.mark.tools
def test_what_r_saves(tmp_path):
    (tmp_path / "save.R").write_text(SAVED_BY_R)
    subprocess.run(["Rscript", "save.R"], cwd=tmp_path, check=True)
    numbers = {
        "dose": [10, 5, np.nan],
        "i": [1, np.nan, 3],
        "x": [0.1, np.nan, np.inf],
        "ok": [1, np.nan, 0],
        "row": [1, 2, 3],
        "z": [-1, 0, 1],
        "arm": [1, 2, np.nan],
    }
    for name in ("gzip", "xz", "old", "ascii"):
        table = read_table(tmp_path / f"{name}.rds")
        np.testing.assert_equal({column: table.numbers(column) for column in numbers}, numbers)
        assert [table.texts("id"), table.texts("arm")] == [["é", "", "NA"], ["placebo", "drug", ""]]
        assert [*table.texts("day"), table.texts("at")[0]] == ["2020-01-02", "", "1960-01-01", "2020-01-02T03:04:05"]
    table = read_table(tmp_path / "gzip.rds")
    np.testing.assert_array_equal(table.numbers("big"), [1, np.nan, 2])
    for column, message in {"wait": "holds durations", "fits": "not supported: 'fits'", "day": "not a number"}.items():
        with pytest.raises(InputError, match=message):
            table.numbers(column)

    np.testing.assert_array_equal(read_table(tmp_path / "matrix.rds").numbers("a"), [1, np.nan])
    assert read_table(tmp_path / "bare.rds").numbers("x2").tolist() == [3, 4]
    assert read_table(tmp_path / "vector.rds").numbers("x").tolist() == [1.5, 2]
    assert read_table(tmp_path / "cars.rds").numbers("mpg").mean() == pytest.approx(20.090625)
    refusals = {"twice.rds": "called 'a'", **dict.fromkeys(["fit.rds", "factor.rds", "d.RData"], "not supported")}
    for name, message in refusals.items():
        with pytest.raises(InputError, match=message):
            read_table(tmp_path / name)


COMPACT_IN_R = """
numbers <- c(1, 2, NA, NaN, -Inf, 0, 1e5, 123456, 1e15, 1234567890123456, 1e-4, 1.5e-4, 1 / 3, 0.1 + 0.2, -2.5e-20)
numbers <- c(numbers, numbers * 2)  # arithmetic changes the bits of NA
vectors <- list(
  falling = 10:1, years = 2020:2011, two = 2:1, rising = -3:4, large = 3000000005:3000000001, real = as.numeric(5:1),
  sorted = sort(c(3L, 1L, 2L)), with_na = sort(c(3, NA, 1), na.last = TRUE), words = sort(c("b", "a")),
  spelled = as.character(numbers), integers = as.character(c(100000L, NA, -3L)), counted = as.character(3:1),
  levels = factor(c(1e5, 0.1 + 0.2, NA, 1 / 3)),
  plain = local({ old <- options(scipen = 30); on.exit(options(old)); as.character(numbers) })
)
for (name in names(vectors)) {
  saveRDS(list2DF(vectors[name]), paste0(name, ".rds"))
  writeLines(ifelse(is.na(vectors[[name]]), "", as.character(vectors[[name]])), paste0(name, ".txt"))
}
saveRDS(10:1, "vector")
"""


@pytest.mark.tools
def test_the_vectors_that_r_saves_compactly_are_as_r_prints_them(tmp_path):
    subprocess.run(["Rscript", "-"], input=COMPACT_IN_R, text=True, cwd=tmp_path, check=True)
    printed = {path.stem: path.read_text().splitlines() for path in tmp_path.glob("*.txt")}
    assert len(printed) == 14
    assert {name: read_table(tmp_path / f"{name}.rds").texts(name) for name in printed} == printed
    assert read_table(tmp_path / "vector").numbers("x").tolist() == [10, 9, 8, 7, 6, 5, 4, 3, 2, 1]

    content = gzip.decompress((tmp_path / "vector").read_bytes())
    (tmp_path / "unknown").write_bytes(content.replace(b"compact_intseq", b"another_format"))
    with pytest.raises(InputError, match=r"not supported.*version = 2"):
        read_table(tmp_path / "unknown")


TIMES_IN_R = """
clock <- c("2020-01-02 00:00:00", "2020-07-02 00:00:00", NA, "1969-12-31 23:59:59.5", "2050-07-01 23:30:00")
zones <- c(berlin = "Europe/Berlin", pacific = "America/Los_Angeles", utc = "UTC", local = "")
d <- data.frame(lapply(zones, function(zone) as.POSIXct(clock, tz = zone)))
d$bare <- structure(d$local, tzone = NULL)
printed <- lapply(d, format, "%Y-%m-%dT%H:%M:%S")
d$never <- .POSIXct(253402300799, "Europe/Berlin")
printed$never <- format(d$never, "%Y-%m-%dT%H:%M:%S")
d$day <- structure(c(-0.5, 0.5, NA, 18263, 2932896), class = "Date")
printed$day <- format(d$day, "%Y-%m-%d")
d$unknown <- structure(d$utc, tzone = "Nowhere")
printed$unknown <- format(d$utc, "%Y-%m-%dT%H:%M:%SZ")
saveRDS(d, "times.rds")
write.csv(printed, "printed.csv", na = "", row.names = FALSE)
"""


@pytest.mark.tools
def test_times_are_as_r_prints_them_in_their_zone(tmp_path):
    in_tokyo = {**os.environ, "TZ": "Asia/Tokyo"}
    subprocess.run(["Rscript", "-"], input=TIMES_IN_R, text=True, cwd=tmp_path, env=in_tokyo, check=True)
    code = "import json; from leaveout.readers import read_table; table = read_table('times.rds'); "
    code += "print(json.dumps({name: table.texts(name) for name in table.names}))"
    read = json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=in_tokyo))
    assert read == pd.read_csv(tmp_path / "printed.csv", na_filter=False).to_dict("list")
    assert read["berlin"][0] == "2020-01-02T00:00:00"


def test_midnight_in_berlin_is_that_day_in_parquet(tmp_path):
    pd.DataFrame({"at": [pd.Timestamp("2020-01-02", tz="Europe/Berlin")]}).to_parquet(tmp_path / "a.parquet")
    assert read_table(tmp_path / "a.parquet").texts("at")[0].startswith("2020-01-02 00:00:00")


def newer_stata(path):
    pd.DataFrame({"x": [1]}).to_stata(path, version=118)
    path.write_bytes(path.read_bytes().replace(b"<release>118", b"<release>120"))


def parquet_with_lzo(path):
    pq.write_table(pa.table({"x": [1]}), path, compression="gzip")
    content = path.read_bytes()
    assert content.count(b"\x01x\x15\x04") == 1  # the column's name, and then its codec
    path.write_bytes(content.replace(b"\x01x\x15\x04", b"\x01x\x15\x06"))


def text_document(path):
    rewrite(ods(path, ""), rb"opendocument\.spreadsheet", b"opendocument.text")


def old_excel(path):
    path.write_bytes(b"\x09\x04\x06\x00\x00\x00\x10\x00\x00\x00\x0a\x00\x00\x00")


@pytest.mark.parametrize("write", [newer_stata, parquet_with_lzo, text_document, old_excel])
def test_a_version_or_type_that_the_reader_lacks_is_not_called_damaged(tmp_path, write):
    write(tmp_path / "data")
    with pytest.raises(InputError, match="not supported") as caught:
        read_table(tmp_path / "data")
    assert "damaged" not in str(caught.value)


def test_text_among_stored_numbers_is_not_taken_for_decimals_without_a_word(book):
    beside_commas = book(data=[["mass", "count"], ["1,5", 3], [4, "1.200"], ["2,25", "45.000"]])
    with pytest.raises(InputError, match=r"row 3: .* '1.200', which is ambiguous"):
        read_table(beside_commas).numbers("count")
    assert read_table(beside_commas, Hints(decimal="comma")).numbers("count").tolist() == [3, 1200, 45000]
    beside_numbers = book(data=[["mass", "count"], [1.5, 3], [4, "1.200"]])
    with pytest.raises(InputError, match=r"row 3: .* '1.200', which is ambiguous"):
        read_table(beside_numbers).numbers("count")
    assert read_table(beside_numbers, Hints(decimal="point")).numbers("count").tolist() == [3, 1.2]
    assert read_table(book(data=[["mass"], ["1.250"], ["3.000"]])).numbers("mass").tolist() == [1.25, 3]
