import csv
import gzip
import io
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from leaveout.errors import InputError
from leaveout.readers import Hints, read_table, source
from leaveout.readers.totals import Observations

CLEAN = "site,mass\nCafé,1234.5\nb,-2.25\nb,7\n007,0.5\n"
SEMICOLONS = "site;mass\nCafé;1234,5\nb;-2,25\nb;7\n007;0,5\n"
SITES, MASSES = ["Café", "b", "b", "007"], [1234.5, -2.25, 7, 0.5]
FRAME = pd.DataFrame({"site": SITES, "mass": MASSES})


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "data.csv"

    def read(content, **hints):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, Hints(**hints))

    return read


def labels(table, name):
    found = table.labels(name)
    return [found.names[code] for code in found.codes]


FORMS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "semicolons with points": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "tabs with decimal commas": SEMICOLONS.replace(";", "\t"),
    "tabs that align": "site\t\tmass\nCafé\t1234.5\nb\t\t-2.25\nb\t\t7\n007\t0.5\n",
    "spaces": CLEAN.replace(",", " "),
    "spaces with decimal commas": SEMICOLONS.replace(";", " "),
    "bars": CLEAN.replace(",", "|"),
    "markdown": "| site | mass |\n|---|--:|\n| Café | 1234.5 |\n| b | -2.25 |\n| b | 7 |\n| 007 | 0.5 |\n",
    "in a fence": f"```csv\n{CLEAN}```\n",
    "printed by pandas": FRAME.to_string(),
    "printed without an index": FRAME.to_string(index=False),
    "printed with a named index": FRAME.rename_axis("row").to_string(),
    "printed by R": "  site    mass\n1 Café 1234.50\n2    b   -2.25\n3    b    7.00\n4  007    0.50\n",
    "printed by R, with row names": (
        "            site n    mass\nLake Side   Café 1 1234.50\nHill           b 0   -2.25\n"
        "Far Field 2    b 1    7.00\nMoor         007 0    0.50\n"
    ),
    "printed by data.table": (
        "     site    mass\n   <char>   <num>\n1:   Café 1234.50\n"
        "2:      b   -2.25\n3:      b    7.00\n4:    007    0.50\n"
    ),
    "printed with blank cells": FRAME.assign(y=[1, None, 2, None])[["site", "y", "mass"]].to_string(na_rep=""),
    "R's with decimal commas": '"site" "mass"\n"1" "Café" 1234,5\n"2" "b" -2,25\n"3" "b" 7\n"4" "007" 0,5\n',
    "the same without quotes": "site mass\n1 Café 1234,5\n2 b -2,25\n3 b 7\n4 007 0,5\n",
    "short markdown rule": "| site | mass |\n|:--|--:|\n| Café | 1234.5 |\n| b | -2.25 |\n| b | 7 |\n| 007 | 0.5 |\n",
    "a row put out of use": FRAME.to_csv().replace("2,b,7", "# 9,b,400\n2,b,7"),
    "ruled": "site   mass\n----  -----\nCafé  1234.5\nb  -2.25\nb  7\n007  0.5\n",
    "pandas' index": FRAME.to_csv(),
    "R's write.csv": '"","site","mass"\n"1","Café",1234.5\n"2","b",-2.25\n"3","b",7\n"4","007",0.5\n',
    "R's write.table": '"site" "mass"\n"1" "Café" 1234.5\n"2" "b" -2.25\n"3" "b" 7\n"4" "007" 0.5\n',
    "R's with commas": '"site","mass"\n"1","Café",1234.5\n"2","b",-2.25\n"3","b",7\n"4","007",0.5\n',
    "R's with tabs": "site\tmass\nr1\tCafé\t1234.5\nr2\tb\t-2.25\nr3\tb\t7\nr4\t007\t0.5\n",
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1 234"),
    "thousands narrow spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "thousands apostrophes": CLEAN.replace("1234", "1'234"),
    "quoted decimal commas": 'site,mass\nCafé,"1234,5"\nb,"-2,25"\nb,7\n007,"0,5"\n',
    "exponents": CLEAN.replace("1234.5", "1.2345E+03").replace("0.5", "+5e\u22121"),
    "unicode minus": CLEAN.replace("-", "\u2212"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "dos end": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "title": "Masses at four sites\n\n" + CLEAN,
    "title with commas": "Masses, in grams, at four sites\nBy Ann, 2024\n" + SEMICOLONS,
    "title as wide as the table": "Masses, in grams\n\n" + CLEAN,
    "title from a spreadsheet": "Masses,\n,\n" + CLEAN + ",\n,\n",
    "title that is a name": "Mass,\n" + CLEAN,
    "title above spaces": "Masses at the sites\n" + CLEAN.replace(",", " "),
    "export details": "Exported by:,Ann\nDate:,2024-01-02\n" + CLEAN,
    "export details with numbers": "Exported by:,Ann\nRows:,4\n\n" + CLEAN,
    "names of groups of columns": ",Measured\n" + CLEAN,
    "comments": "# made by hand, twice\n" + CLEAN.replace("b,7", "# checked\nb,7"),
    "excel's separator line": "sep=;\n" + SEMICOLONS,
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n\n").replace("b,7", '   \n,\n"",""\nb,7'),
    "spaces round cells": CLEAN.replace(",", " ,\u00a0").replace("\n", " \n "),
    "spaces before quotes": 'site, "a, b", mass\n"Café", "1, 2", 1234.5\nb, , -2.25\nb, , 7\n007, , 0.5\n',
    "capitals": CLEAN.replace("site,mass", "SITE,Mass"),
    "all quoted": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL),
    "separator ends each line": CLEAN.replace("\n", ",\n"),
    "separator ends each row": CLEAN.replace("\n", ",\n").replace("mass,", "mass"),
    "separator ends the header": CLEAN.replace("mass", "mass,"),
    "semicolons in a column": FRAME.assign(tags="a;b").to_csv(index=False),
    "line break in a name": FRAME.assign(**{"two\nlines": 1}).to_csv(index=False),
}


@pytest.mark.parametrize("expected", [(), ("site", "mass")], ids=["unaided", "names known"])
@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form, expected):
    table = read(FORMS[form], expected=expected)
    assert (labels(table, "site"), table.numbers("mass").tolist()) == (SITES, MASSES)


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("windows-1252", "not UTF-8, so it is read as Windows-1252"),
        ("title", "Skipped line 1, above the table"),
        ("R's write.table", "row name"),
        ("a row put out of use", "1 comment among the rows: line 4"),
        ("comments", "1 comment among the rows: line 5"),
    ],
)
def test_a_note_reports_what_was_done(read, form, note):
    assert note in " ".join(read(FORMS[form]).notes)
    assert read(CLEAN).notes == []


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("1\n2.5\n3\n", [1, 2.5, 3]),
        ("NA\n2.5\n3\n", [np.nan, 2.5, 3]),
        ("1,5\n2\n3,25\n", [1.5, 2, 3.25]),
        ("1,5;2,5\n3,5;4\n", [1.5, 3.5]),
        ("1.5,2\n3,4\n", [1.5, 3]),
        ("  1.5   2\n 13.5   4\n", [1.5, 13.5]),
        ("Results\n1.5,2\n3,4\n5,6\n", [1.5, 3, 5]),
        ("1,x\n2,y\n3,x\n", [1, 2, 3]),
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("x\n1 234\n12\n", [1234, 12]),
        ("Heights of the plants\nx\n1\n2\n", [1, 2]),
        ('"x"\n"1" 100\n"2" 200\n', [100, 200]),
        ("    x\n1 100\n2 200\n", [100, 200]),
        ("# x y\n1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n", [1, 3]),
        ("# x,y\n1,2\n3,4\n", [1, 3]),
        ("56,3 77,4\n5,31 -42,1\n", [56.3, 5.31]),
        ("x\n-64,478.17\n90,115.81\n", [-64478.17, 90115.81]),
        ('Study 3 in spring\n""\nx\n-7998,201\n30720,408\n', [-7998.201, 30720.408]),
        ("x\n62914,8\n43500,5\n-77\n", [62914.8, 43500.5, -77]),
        ("Results\n7;1.5\n7;2.5\n", [7, 7]),
        ("1,5\ta,b\n2,5\tc,d\n", [1.5, 2.5]),
        ('x\n2.5\n""\n9\n""\n', [2.5, np.nan, 9, np.nan]),
        ("  x\n----\n1\n2\n", [1, 2]),
        ("  x    wt bp\n1 0 70.25 80\n2 1 81.50 85\n", [0, 1]),
        ("  x   y\n1 5 120\n2 6 135\n", [5, 6]),
        ("    x  y\n3 120 50\n7 345 60\n9 100 70\n", [120, 345, 100]),
        ("# Lake\n# x y\n# ---\n1.0e+00 2.0e+00\n3.0e+00 4.0e+00\n", [1, 3]),
        ("Run 7\nBy Ann, lab 2\n\nx       n\n2803.9  8.91\n3993.6  7.07\n", [2803.9, 3993.6]),
        ("    x  y\n1 234  5\n7 345  6\n", [1234, 7345]),
        ("w  y  x\n1.25  3.10  7.7\n1.31  2.90  8.1\n1.18  3.40  9.0\n", [7.7, 8.1, 9]),
        ("g t x\ntrt 3  386.76\nctl 5 -276.11\ntrt 9 -871.93\n", [386.76, -276.11, -871.93]),
        ("g    x    z\nSite 10    164    2.31\nSite 10    669    6.81\nSite 2    73    4.43\n", [164, 669, 73]),
        ("group  x\nSite 1  4.7\nSite 2  14.4\nSite 10  5.3\n", [4.7, 14.4, 5.3]),
        ("group x\n  Orn 33\n  Muller 18\n  Muller 90\n  Orn 61\n", [33, 18, 90, 61]),
        ("  u  x    place\n423 22 New York\n416 12 San Jose\n830 18 New York\n", [22, 12, 18]),
        ("u,x\n138,143\n93,104\n", [143, 104]),
    ],
)
@pytest.mark.parametrize("expected", [(), ("x",)])
def test_narrow_files_with_and_without_a_header(read, content, values, expected):
    np.testing.assert_array_equal(read(content, expected=expected).numbers("x"), values)


@pytest.mark.parametrize(
    ("first", "rows"),
    [
        ("site,2021,2022", "a,1,2\nb,3,4\nc,8,9"),
        ("site,2021,2022", "a,2010,2030\nb,1990,2001\nc,2020,2019"),
        ("site,2022,2021", "a,1,2\nb,3,4\nc,8,9"),
        (",2021,2022", "a,1,2\nb,3,4\nc,8,9"),
        ("2020,2021,2022", "7,1,2\n5,3,4\n6,8,9"),
        ("dose,0.5,2", "a,1,2\nb,3,4\nc,8,9"),
    ],
)
def test_numbers_that_may_be_names_are_refused_until_the_flag_settles_it(read, first, rows):
    content = f"{first}\n{rows}\n"
    name = first.split(",")[2]
    values = [float(row.split(",")[2]) for row in rows.split()]
    with pytest.raises(InputError, match=r"line 1: .* --header 1 .* --header 0"):
        read(content)
    assert read(content, header=1).numbers(name).tolist() == values
    assert read(content, expected=(name,)).numbers(name).tolist() == values
    assert read(content, header=0).numbers("x3").tolist() == [float(name), *values]


@pytest.mark.parametrize(
    "content", ["a,1,2\na,3,4\nb,8,9\n", "2020,5,2\n2021,3,4\n2022,8,9\n", "a,5,2\nb,3,4\nc,8,9\n"]
)
def test_a_missing_header_is_said(read, content):
    table = read(content)
    assert table.numbers("x3").tolist() == [2, 4, 9]
    assert "There is no header" in table.notes[0]


def test_a_header_can_be_read_as_data(read):
    assert labels(read(CLEAN, header=0), "x1") == ["site", *SITES]


@pytest.mark.parametrize("expected", [(), ("OD",)])
@pytest.mark.parametrize("gap", ["\n", ",,\n", ""])
def test_a_setting_that_spells_a_name_is_not_the_header(read, gap, expected):
    table = read(f"Mode,OD,\nGain,2,\n{gap}nm,OD,T\n400,1,9\n410,2,8\n420,6,7\n", expected=expected)
    assert table.numbers("OD").tolist() == [1, 2, 6]


def test_rows_above_a_repeated_header_are_not_skipped(read):
    with pytest.raises(InputError, match=r"line 4: .* repeats the header.* --header 4"):
        read("g,x,y\na,1,\n\ng,x,y\nb,2,3\nc,4,5\nd,6,7\n", expected=("x",)).numbers("x")


def test_details_that_look_like_data_are_skipped_only_when_the_names_are_known(read):
    content = "Exported by,Ann\nRows,4\n\n" + CLEAN
    assert read(content, expected=("mass",)).numbers("mass").tolist() == MASSES
    with pytest.raises(InputError, match=r"line 4: .* pass --header 4"):
        read(content).numbers("Ann")


def test_a_quoted_cell_does_not_start_a_comment(read):
    table = read('room,x\n1,5\n"# 2",6\n3,7\n4,8\n')
    assert (table.texts("room"), table.notes) == (["1", "# 2", "3", "4"], [])


@pytest.mark.parametrize("label", ["<meta charset=koi8-r> é", "<?xml encoding='shift_jis'?> €"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_a_cell_does_not_declare_the_encoding(read, label, encoding):
    assert read(f"g,x\n{label},1\nb,2\n".encode(encoding)).texts("g") == [label, "b"]


def test_spaces_in_quoted_cells_are_kept_where_spaces_separate(read):
    table = read('g  x\n"a  b"\t1\n  "say ""hi"" " 2\n"c \n d"   3 \n5" 4\n')
    assert (table.texts("g"), table.numbers("x").tolist()) == (["a  b", 'say "hi"', "c \n d", '5"'], [1, 2, 3, 4])


def test_labels_with_spaces_in_aligned_columns(read):
    table = read("city         body mass\nNew York     12\nLos Angeles  13\n")
    assert (labels(table, "city"), table.numbers("body_mass").tolist()) == (["New York", "Los Angeles"], [12, 13])


_WORD = st.sampled_from(["a", "ctrl", "New York", "Rio de Janeiro"])
_VALUE = st.integers(-999, 30000) | st.floats(-99, 99).map(lambda x: round(x, 2))


@given(st.lists(st.tuples(_VALUE, _WORD, _VALUE | st.none(), _VALUE), min_size=3, max_size=8), st.booleans())
def test_what_pandas_prints_comes_back(read, rows, index):
    frame = pd.DataFrame([*rows, (1, "a", 2, 3)], columns=["u", "place", "body mass", "treated"]).astype(
        {"body mass": float}
    )
    table = read(frame.to_string(index=index, na_rep=""))
    assert table.texts("place") == list(frame.place)
    for name in ("u", "body mass", "treated"):
        np.testing.assert_array_equal(table.numbers(name), frame[name])


def test_a_printed_table_may_grow_wider_far_down(read):
    frame = pd.DataFrame({"x": [*range(400), -123456789], "y": 1})
    assert read(frame.to_string()).numbers("x").tolist() == list(frame.x)


def test_row_numbers_before_an_unquoted_comma_are_not_guessed(read):
    for content, cure in [
        ("x\n1,80\n2,85\n3,78\n", "one number or several"),
        ("x,y\n1,80,1\n2,85,0\n3,78,1\n", "row numbers"),
    ]:
        with pytest.raises(InputError, match=f"{cure}.* --separator comma"):
            read(content)
        assert read(content, separator="comma").numbers("x").tolist() == [80, 85, 78]


def test_columns_that_pandas_has_numbered_have_a_header(read):
    assert read(pd.Series([1.5, 2.5, 4]).to_csv()).numbers("0").tolist() == [1.5, 2.5, 4]


def test_a_label_that_starts_with_a_hash_is_data(read):
    assert read("g,x\n# 1,1\n# 2,2\n# 3,3\n").numbers("x").tolist() == [1, 2, 3]
    table = read("g,x\na,1\n#b,2\nc,3\n")
    assert len(table) == 3
    assert "Line 3 starts with #" in table.notes[0]


def test_labels_stay_as_typed(read):
    typed = ["007", "7", "NA", "1.0", "1", "true", "=1+1", "#3"]
    assert labels(read("g,x\n" + "".join(f"{label},1\n" for label in typed)), "g") == typed


@pytest.mark.parametrize(
    "mark",
    [
        "",
        "NA",
        "n/a",
        "NaN",
        ".",
        ".b",
        "-",
        "—",
        "?",
        "NULL",
        "#N/A",
        "<NA>",
        "#DIV/0!",
        "#WERT!",
        "#N/D",
        "#¡DIV/0!",
        "#NOM?",
    ],
)
def test_marks_of_a_missing_value(read, mark):
    np.testing.assert_array_equal(read(f"g,x\na,{mark}\nb,2\nc,{mark}\n").numbers("x"), [np.nan, 2, np.nan])


def test_logical_columns_are_0_and_1_but_a_stray_word_is_not(read):
    assert read("i,hit\n1,TRUE\n2,FALSE\n").numbers("hit").tolist() == [1, 0]
    with pytest.raises(InputError, match="line 3: column 'hit' holds 'TRUE'"):
        read("i,hit\n1,5\n2,TRUE\n").numbers("hit")


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ('g,x\na,"1,234"\nb,5\n', 1234, 1.234),
        ("g;x\na;1,234\nb;5\n", 1234, 1.234),
        ("g;x\na;1.234\nb;5\n", 1.234, 1234),
        ("g\tx\ty\na\t1.234\t0,5\nb\t5\t2,5\n", 1.234, 1234),
        ("x\n1,234\n5\n", 1234, 1.234),
        ("g\tx\na\t1.234\nb\t5\n", 1.234, 1234),
        ('x,y\n1.234,"0,5"\n5,2\n', 1.234, 1234),
    ],
)
def test_an_ambiguous_number_names_the_flag_that_settles_it(read, content, point, comma):
    with pytest.raises(InputError, match=r"line 2: .* ambiguous. Pass --decimal point .* or --decimal comma"):
        read(content).numbers("x")
    assert read(content, decimal="point").numbers("x").tolist() == [point, 5]
    assert read(content, decimal="comma").numbers("x").tolist() == [comma, 5]


def test_another_column_settles_the_decimal_mark_with_a_note(read):
    table = read("x;y\n1.234;0,5\n5;2\n")
    assert table.numbers("x").tolist() == [1234, 5]
    assert "decimal comma as in the other columns" in table.notes[0]


def test_one_column_or_two_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 1: '1,5' is one number or several. Pass --separator none"):
        read("1,5\n2,25\n")
    assert read("1,5\n2,25\n", separator="none").numbers("x").tolist() == [1.5, 2.25]
    assert read("1,5\n2,25\n", decimal="comma").numbers("x").tolist() == [1.5, 2.25]
    assert read("1,5\n2,25\n", separator="comma").numbers("y").tolist() == [5, 25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("g,x\na,1\n\nb,12 kg\nc,3\nd,<5\ne,6\n", r"lines 4 and 6: column 'x' holds '12 kg', which is not a number"),
        ("g,x\na,oops\nb,2\nc,3\n", r"line 2: column 'x' holds 'oops'"),
        ("x\n1,5\n2,5 kg\n3,5\n", r"line 3: column 'x' holds '2,5 kg'"),
        ("a 4,5\nb 4,4\n", r"line 1: commas or spaces .* --separator"),
        ("g,x\n,kg\nb,2\nc,3\n", r"line 2: column 'x' holds 'kg'"),
        ("g,x\na,1\ng,x\nb,2\nc,3\n", r"line 3: .* repeats the header"),
        ('g,x\n"two\nlines",1\nb,?!\nc,3\n', r"line 4: column 'x'"),
        ("g;x\na;1,5\nb;2.5\nc;3,5\n", r"line 3: .* another decimal mark"),
        ("g,x\na,1\nb\nc,3\n", r"line 3: this has 1 cell, and the table has 2"),
        ('g,x\n"two\nlines",1\nb,2,5\nc,3\n', r"line 4: this has 3 cells"),
        ("g,x\na,1,5\nb,2,5\nc,3,5\n", r"line 2: this has 3 cells, and the table has 2. .* double quotes"),
        ("g,x,y\na,1\nb,2\n", r"line 2: this has 2 cells, and the table has 3"),
        ("x y group\n94.79 10185 B 2\n65.83 9649 B 2\n83.71 19241 A 1\n", r"line 2: this has 4 cells"),
        ("g x\na 1\nb c 2\nd 3\n", r"line 3: this has 3 cells"),
        ("g,x\na,1\nb,2\nSource: Ann\n", r"line 4: .* delete the line if it is a note"),
        ('x,g\n1,"a\n2,b\n3,c\n', r"line 2: a quote opens a cell"),
        ('x,g\n1,a\n2,"b\n3,"c\n4,d\n', r"line 3: a quote opens a cell"),
        ('"x,g\n1,a\n2,b\n', r"line 1: a quote opens a cell"),
        ("x,x\n1,2\n", r"columns 1 and 2 are each called 'x'"),
        ("g,xx\na,1\n", r"no column 'x'. Did you mean 'xx'\?"),
        ("g,x\n", "no rows of data"),
        ("", "empty"),
        (",,\n,,\n", "empty"),
        (repr(pd.DataFrame({"x": range(100)})), "may leave out rows"),
        (repr(pd.Series([1.5, 2], name="x")), "a print of a table"),
        ("# A tibble: 30 × 1\n      x\n  <int>\n1     5\n2     7\n# ℹ 28 more rows\n", "may leave out rows"),
        (b"%PDF-1.7\n", "a PDF file"),
        (b'[{"x": 1}]', "JSON"),
        (b"<html><table>", "HTML"),
        (np.random.default_rng(0).bytes(5000), "neither text nor"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "damaged or cut short"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_fault_is_named_with_its_line(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).numbers("x")


def test_a_ragged_row_far_down_has_the_right_line(read):
    with pytest.raises(InputError, match="line 5004: this has 3 cells"):
        read("Title\n\ng,x\n" + "a,1\n" * 5000 + "a,1,2\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("name", ["site", "город", "中"])
def test_unicode_is_read_whatever_its_byte_order_and_first_letter(read, encoding, name):
    table = read(f"\ufeff{name},x\né,1.5\nb,2.5\n".encode(encoding))
    assert (table.texts(name), table.numbers("x").tolist(), table.notes) == (["é", "b"], [1.5, 2.5], [])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("name", ["site", "город", "中"])
def test_utf16_without_a_mark_needs_the_flag(read, encoding, name):
    content = f"{name},x\né,1.5\nb,2.5\n".encode(encoding)
    with pytest.raises(InputError, match=f"--encoding .*{encoding}"):
        read(content)
    assert read(content, encoding=encoding).texts(name) == ["é", "b"]


def test_text_that_is_not_in_the_named_encoding_is_refused(read):
    with pytest.raises(InputError, match=r"line 2: this is not utf-8 text"):
        read(CLEAN.encode("cp1252"), encoding="utf-8")


def test_another_encoding_can_be_named(read):
    assert labels(read("g,x\nŁódź,1\n".encode("cp1250"), encoding="cp1250"), "g") == ["Łódź"]
    with pytest.raises(InputError, match="no encoding 'klingon'"):
        read(CLEAN, encoding="klingon")


@pytest.mark.parametrize(
    ("rows", "line"),
    [
        ("a,1\nb,2\nc,4\nTotal,7", 5),
        ("a,1\nb,2\nc,4\nTOTAL:,7.1\nn,3", 5),
        ("a,1\nb,2\nc,4\nAverage,2.33", 5),
        ("a,1\nb,2\nc,4\n,7", 5),
        ("a,2\nb,3\nc,3\nd,5\ne,4\nf,3\nMean,3.3\nSD,1.0", 8),
        ("a,2\nb,3\nc,3\nd,5\ne,4\nf,3\nMedian,3\nStd. dev.,1.03\nN,6", 8),
        ("a,1\nb,2\nc,6\nMean,3\nSD,2.6\nMedian,2\nMin,1\nMax,6\nN,3\nSE,1.5", 5),
        ("a,3\na,4\na,8\nMean,5\nb,10\nb,12\nb,17\nMean,13", 5),
        ("a,3\nb,4\nc,4\nd,8\nMean,5", 6),
        ("All,7\na,1\nb,2\nc,4", 2),
        ("a,1\na,2\nSubtotal,3\nb,4\nb,5\nSubtotal,9", 4),
        ("a,1\na,2\na Total,3\nb,4\nb,5\nb Total,9", 4),
        ("a,12.1\nb,11.4\nc,13.9\nd,12.8\nMean,12.55\nSD,1.07\nCV,0.085", 6),
        ("a,12.1\nb,11.4\nc,13.9\nd,12.8\n,\n,12.55\n,1.07", 7),
        ("a,1\na,2\na Ergebnis,3\nb,6\nb,4\nb Ergebnis,10", 4),
        ("a,1\na,5\na Count,2\nb,6\nb,4\nb Count,2\nGrand Count,4", 4),
        ("a,1\na,5\nMoyenne a,3\nb,6\nb,4\nMoyenne b,5", 4),
        ("a,1\nb,2\nc,6\nEindtotaal,3", 5),
        ("apples,10\npears,20\nplums,30\nSUB-TOTAL,60\nleeks,6\nSUB-TOTAL,6", 5),
        ("leeks,6\nMean,6\napples,10\npears,20\nMean,15", 3),
        ("a,12.1\nb,11.4\nc,13.9\nd,12.8\nMean,12.55\nCV,0.085", 6),
        ("a,12.1\nb,11.4\nc,13.9\nd,12.8\nMedian,12.45", 6),
        ("a,1\nb,2\nc,4\n,2.33", 5),
        ("a,1\na,2\n,3\nb,6\nb,4\n,10\n,13", 4),
        ("7,1\n7,2\n,3\n8,6\n8,4\n,10\n9,1\n9,1\n,2\n,15", 4),
    ],
)
def test_a_row_of_totals_is_refused(read, rows, line):
    table = read(f"g,x\n{rows}\n")
    with pytest.raises(InputError, match=f"line {line}: .* row of totals.* --keep-totals"):
        Observations(table).numbers("x")
    kept = read(f"g,x\n{rows}\n", keeps_totals=True)
    Observations(kept).numbers("x")
    assert kept.notes == []


@pytest.mark.parametrize(
    ("label", "value"),
    [("SUB-TOTAL", 17), ("Total (north)", 17), ("合計", 17), ("north_total", 465), ("Summe Nord", 87)],
)
@pytest.mark.parametrize("first", ["a", "1"])
def test_a_total_is_refused_wherever_it_stands(read, label, value, first):
    rows = [f"{first},{value}" for value in range(1, 60)]
    table = read("\n".join(["g,x", *rows[:30], f"{label},{value}", "totally,3", "Sumatra,2", *rows[30:]]))
    with pytest.raises(InputError, match=r"line 32: .* row of totals"):
        Observations(table).numbers("x")


@pytest.mark.parametrize(
    "text",
    [
        "plot,x,observer\nA,1,ann\nB,0,ann\nC,2,bob\nD,0,bob\nE,3,",
        "plot,x,observer\n1,1,ann\n2,0,ann\n3,2,bob\n4,0,bob\n5,3,",
        "observer,x,plot\nann,1,A\nann,0,B\nbob,2,C\nbob,0,D\n,3,E",
    ],
)
def test_a_row_with_a_label_of_its_own_is_no_total_for_having_a_gap(read, text):
    table = read(text)
    Observations(table).numbers("x")
    assert table.numbers("x").tolist() == [1, 0, 2, 0, 3]


GAUGE = " 2001    3    50.1     0.2\n 2002    4    51.3     0.3\n 2003    5    49.9     0.2\n"


@pytest.mark.parametrize(
    "comment",
    [
        "#            level   error of gauge",
        "# year       level of lake",
        "# mean level in metres\n# year month",
        "#            level of the lake\n# year month  (m)",
    ],
)
def test_a_comment_is_no_header_for_having_as_many_words_as_there_are_columns(read, comment):
    with pytest.raises(InputError, match=r"line 1: the words of this comment .* --header 0"):
        read(f"{comment}\n{GAUGE}", expected=("level",))
    assert read(f"{comment}\n{GAUGE}", header=0).numbers("x3").tolist() == [50.1, 51.3, 49.9]


@pytest.mark.parametrize("above", ["#      of the   water     gauge", "# mean water"])
def test_the_second_line_of_a_header_in_comments_must_stand_over_the_columns(read, above):
    content = f"{above}\n# year level in m\n{GAUGE}"
    with pytest.raises(InputError, match=r"line 2: the words of this comment .* --header 2"):
        read(content, expected=("level",))
    assert read(content, header=2).numbers("level").tolist() == [3, 4, 5]


@pytest.mark.parametrize(
    "comment",
    [
        "# year month level   error",
        "# year month level error",
        "#        m level       e",
        "# The lake\n# year month level error",
        "# year month level   error\n#              (m)     (m)",
    ],
)
def test_a_comment_that_names_each_column_is_the_header_with_a_note(read, comment):
    table = read(f"{comment}\n{GAUGE}", expected=("level",))
    assert table.numbers("level").tolist() == [50.1, 51.3, 49.9]
    assert "--header 0" in " ".join(table.notes)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("header", ["well,x\n", ""])
@pytest.mark.parametrize("code", ["***", "Undetermined"])
def test_a_files_own_code_for_a_missing_value(read, separator, header, code):
    text = f"{header}a,{code}\nb,1.5\nc,-999.0\n{code},2.5\ne,{code}\nf,{code}\n".replace(",", separator)
    table = read(text, missing=(code, "-999"))
    np.testing.assert_array_equal(table.numbers(table.names[1]), [np.nan, 1.5, np.nan, 2.5, np.nan, np.nan])
    assert table.labels(table.names[0]).missing.tolist() == [False, False, False, True, False, False]


@pytest.mark.parametrize(
    ("cells", "code", "expected"),
    [
        ("1,0 1.000 1000,0 2,5", "1.000", [1, np.nan, np.nan, 2.5]),
        ("1.0 1,000 1000.0 2.5", "1,000", [1, np.nan, np.nan, 2.5]),
        ("1.0 1.000 1000.0 2.5", "1.000", [np.nan, np.nan, 1000, 2.5]),
        ("-99,90 -99,9 1 2,5", "-99,9", [np.nan, np.nan, 1, 2.5]),
        ("-99,90 -99,9 1 2,5", "-99.9", [np.nan, np.nan, 1, 2.5]),
    ],
)
def test_a_code_that_is_a_number_has_the_columns_decimal_mark(read, cells, code, expected):
    text = "well;x\n" + "".join(f"a;{cell}\n" for cell in cells.split())
    np.testing.assert_array_equal(read(text, missing=(code,)).numbers("x"), expected)


@pytest.mark.parametrize("foot", ["Source: Ann", 'a "note, with, commas', "Total,7", "1 2 3\n" * 40, "* low,see text"])
def test_the_table_ends_on_its_last_line(read, foot):
    table = read(f"Title\r\n{CLEAN}\n{foot}\n", last=6)
    assert (labels(table, "site"), table.numbers("mass").tolist()) == (SITES, MASSES)


def test_the_messages_name_the_flags_for_codes_and_footnotes(read):
    with pytest.raises(InputError, match=r"line 6: .* pass --last 5"):
        read(CLEAN + "Source: Ann\n")
    with pytest.raises(InputError, match=r"line 6: .* pass --missing '\*\*\*'.* pass --last 5"):
        read(CLEAN + "c,***\n").numbers("mass")
    with pytest.raises(InputError, match="Give --last a later line"):
        read(CLEAN, last=1)


@pytest.mark.parametrize(
    "rows",
    [
        "partial,1\npartial,2\ntotal,3\ntotal,6",
        "mean,1\nsd,3\nmean,2\nsd,2",
        "a,1\na,2\na,3\na,4\na,10",
        "a,1\nb,2\nc,1\nd,2\ne,1",
        "P,5\nK,7\nN,9",
        "mode,1\ntrim,2\nmedian,4\nmean,6",
        "Anna,2019\nBen,2021\nEva,2020\nMax,2018",
        "Anna,1\nBen,0\nMax,1\nZoe,0",
        "Anna,1\nBen,0\nMax,1",
        "Y,4\nY,6\nY,3\nN,3",
        "Retail,2.1\nMean time,3.2\nEnergy,4.3",
        "oak,1\noak,3\nred oak,2\nred oak,7",
        "Utah,9\nVirginia,11\nVirginia,14\nVirginia,10\nWest Virginia,12\nWyoming,7",
        "control,1\n5,2\n10,5\n20,3\nX,7",
        "Site 1,1\nSite 1,3\nSite 10,2",
        "a,1\nb,2\ntotal protein,9\nc,4",
    ],
)
def test_an_observation_that_looks_like_a_summary_is_data_with_no_note(read, rows):
    table = read(f"g,x\n{rows}\n")
    Observations(table).numbers("x")
    assert (len(table), table.notes) == (rows.count("\n") + 1, [])


@pytest.mark.parametrize(
    ("values", "line"),
    [("1 2 3 4 5 15", 7), ("1 2 4  7", 6), ("1 2 4  2.3", 6), ("12.1 11.4 13.9 12.8 12.55 1.07", 6)],
)
def test_a_summary_under_a_single_column_is_refused(read, values, line):
    table = read("x\n" + values.replace(" ", "\n"))
    with pytest.raises(InputError, match=f"line {line}: .* row of totals"):
        Observations(table).numbers("x")


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("nm,x\n400,0.1\n401,0.2\n402,0.6\n\nGain,100\nSlit,2", 6),
        ("Points\t3\nGain\t100\n\n400\t0.1\n401\t0.2\n402\t0.6", 1),
    ],
)
def test_settings_round_the_data_are_refused(read, text, line):
    table = read(text)
    name = table.names[1]
    with pytest.raises(InputError, match=f"line {line}: .* setting.* --keep-totals"):
        Observations(table).numbers(name)


def test_plain_data_are_never_refused(read):
    rng = np.random.default_rng(1)
    samples = [[1, 2, 1, 2, 1], *(rng.normal(10, 2, rng.integers(5, 30)).round(digits) for digits in [0, 1, 2] * 100)]
    for sample in samples:
        table = read("x\n" + "\n".join(map(str, sample)))
        Observations(table).numbers("x")
        assert table.notes == []


def test_scores_with_gaps_and_ratings_beside_them_are_never_refused(read):
    rng = np.random.default_rng(1)
    for _ in range(100):
        ages, answers = rng.choice(["", *"123456789"], 60), rng.choice(["Y", "N"], 60)
        ratings = ["Good"] * 55 + ["Average"] + ["Poor"] * 4
        rows = map(",".join, zip(ages, answers, ratings, map(str, rng.poisson(2, 60)), strict=True))
        table = read("age,answer,rating,x\n" + "\n".join(rows))
        Observations(table).numbers("x")
        assert table.notes == []


def test_gaps_in_hundreds_of_columns_of_counts_are_no_subtotals(read):
    cells = np.random.default_rng(1).choice(["", "0", "1"], (100, 500))
    cells[:, 0] = np.random.default_rng(2).choice(["0", "1"], 100)
    table = read(pd.DataFrame(cells).add_prefix("v").to_csv(index=False))
    assert Observations(table).numbers("v0").tolist() == cells[:, 0].astype(float).tolist()


def test_a_quote_after_a_backslash_gets_its_cure(read):
    with pytest.raises(InputError, match=r"line 3: .* not after a backslash"):
        read('"g" "x"\n"1" "low" 1\n"2" "5\\" pipe" 2\n"3" "high" 3\n"4" "low" 4\n')


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(source.MAX_BYTES + 1)
    with pytest.raises(InputError, match="more than the limit of 2 GB"):
        read_table(tmp_path / "huge.csv")


def test_gzip_and_standard_input_are_held_to_the_limit(read, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 1000)
    content = b"x\n" + b"1\n" * 600
    for packed in (gzip.compress(content), gzip.compress(content) + gzip.compress(b"1\n")):
        with pytest.raises(InputError, match="unpacks to more than the limit"):
            read(packed)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    with pytest.raises(InputError, match="standard input: this holds more than the limit"):
        read_table("-")


def test_a_misspelled_file_gets_the_nearest_name(tmp_path):
    (tmp_path / "grass.csv").write_text(CLEAN)
    with pytest.raises(InputError, match=r"no such file. Did you mean 'grass.csv'\?"):
        read_table(tmp_path / "gras.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path)


_LABEL = st.text("abcé中 ,;\"'|\n=#0.", min_size=1, max_size=6).map(str.strip).filter(lambda g: g and g[:2] != "# ")
_ROWS = st.lists(st.tuples(_LABEL, st.floats(allow_nan=False, allow_infinity=False)), min_size=1, max_size=12)


@given(_ROWS, st.sampled_from(",;\t"), st.booleans(), st.sampled_from(["utf-8", "utf-16"]), st.booleans())
def test_what_python_writes_comes_back_to_the_bit(read, rows, separator, has_commas, encoding, is_swapped):
    cells = [("site", "mass"), *((g, f"{x:.17e}".replace(".", "," if has_commas else ".")) for g, x in rows)]
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(row[:: -1 if is_swapped else 1] for row in cells)
    table = read(text.getvalue().encode(encoding), expected=("site", "mass"))
    assert list(zip(table.texts("site"), table.numbers("mass"), strict=True)) == rows
    assert table.lines.tolist() == (2 + np.cumsum([0, *(1 + g.count("\n") for g, _ in rows[:-1])])).tolist()


@given(
    st.sampled_from(list(FORMS.values())), st.integers(0, 60), st.integers(0, 9), st.text(',;"\t\n #x1.\0', max_size=4)
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, form, start, length, patch):
    content = form.encode() if isinstance(form, str) else form
    try:
        table = read(content[:start] + patch.encode() + content[start + length :])
        numbers = table.numbers(table.names[-1] if table.names else "x")
    except InputError as error:
        assert "data.csv" in str(error)  # noqa: PT017
    else:
        assert len(numbers) == len(table) > 0


@pytest.mark.parametrize("name", ["PAR1", "PARE"])
@pytest.mark.parametrize("rest", ["\tx\n1\t2\n3\t4\n", "\n1\n3\n", "\r\n1\r\n3\r\n"])
def test_a_first_name_that_spells_parquets_signature_is_a_name(read, name, rest):
    assert read(name + rest).numbers(name).tolist() == [1, 3]
