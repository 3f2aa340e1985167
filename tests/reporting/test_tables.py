import csv
import math
import re
from dataclasses import replace

import pytest
from markdown_it import MarkdownIt
from reporting.made import AWKWARD, compile_body, complaints, crossed, pdf_text

from leaveout.reporting.keys import Table
from leaveout.reporting.tables.formats import markdown_table
from leaveout.reporting.tables.latex import escape, latex_table
from leaveout.reporting.tables.layout import arrange_table, format_table, seen


def sheet_of(cells, dimensions, **keys):
    return format_table(arrange_table(Table(**keys), cells, dimensions), "A study")


def small(**keys):
    cells, dimensions = crossed(n=[5, 10], method="ab")
    numbers = [(-12.3456, 0.04, 100, 0), (0.5, 0.004, 97, 3), (0.25, 0.002, 100, 0), (math.nan, math.nan, 0, 100)]
    cells = [type(cell)(cell.labels, *own) for cell, own in zip(cells, numbers, strict=True)]
    return sheet_of(cells, dimensions, **keys)


def test_a_small_table_in_markdown():
    assert markdown_table(small()).splitlines() == [
        "A study",
        "",
        "| n   |               a |                 b |",
        "| :-- | --------------: | ----------------: |",
        "| 5   | -12.35  (0.04)  | 0.500 (0.004) [3] |",
        "| 10  |   0.250 (0.002) |          NA [100] |",
        "",
        "For summary = bias. Monte Carlo standard errors are in parentheses. Replicates for each entry: 100; "
        "those that failed are left out, and counted in square brackets. NA: undefined.",
    ]


@pytest.mark.parametrize("mcse", ["range", "none"])
def test_failures_are_counted_also_without_mcses(mcse):
    sheet = small(mcse=mcse)
    assert [[seen(entry) for entry in row] for row in sheet.entries] == [["-12.35", "0.500 [3]"], ["0.250", "NA [100]"]]
    assert ("Monte Carlo standard errors: 0.0020 to 0.040 for bias." in sheet.note) == (mcse == "range")
    assert "0.500~[3]" in latex_table(sheet, "t")


def test_headings_span_their_columns():
    text = latex_table(sheet_of(*crossed(n=[5, 10], method="ab"), columns=["n", "method"]), "t")
    assert r"\multicolumn{2}{c}{n = 5} & \multicolumn{2}{c}{n = 10} \\ \cmidrule(lr){1-2}\cmidrule(l){3-4}" in text


@pytest.mark.parametrize("caption", ["# 1", "1. first", "- x", "> q", "```", "*a* _b_ [c](d) ~~e~~ &amp;"])
def test_labels_stay_text_in_markdown(caption):
    text = markdown_table(sheet_of(*crossed(k=AWKWARD, method=AWKWARD), caption=caption))
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(text)
    inlines = [token.children for token in tokens if token.type == "inline"]
    assert tokens[0].type == "paragraph_open"
    assert {child.type for children in inlines for child in children} == {"text"}
    texts = ["".join(child.content for child in children) for children in inlines]
    assert texts[0] == caption
    assert [texts.count(label) for label in AWKWARD] == [2] * len(AWKWARD)


def test_the_csv_has_every_cell_in_full_and_no_formula(awkward):
    _, results = awkward
    paths = results.layout.table("../x")
    assert {path.parent for path in paths.values()} == {results.layout.folder / "tables"}
    with paths["csv"].open(encoding="utf-8", newline="") as file:
        rows = {(row["kind"], row["n"]): row for row in csv.DictReader(file)}
    for cell in results.cells:
        kind, n, method, summary = cell.labels.values()
        row, heading = rows["'=1+1" if kind == "=1+1" else kind, n], f"{summary}, {method}"
        assert float(row[heading]) == cell.value
        assert float(row[f"{heading} mcse"]) == cell.mcse
        assert int(row[f"{heading} n_failed"]) == cell.n_failed
    assert any(cell.n_failed for cell in results.cells)


@pytest.mark.tools
def test_labels_stay_text_in_latex(tmp_path):
    labels = [*AWKWARD[:-1], "(a) -- b", '"é"']
    sheet = sheet_of(*crossed(k=labels, method=["[a]", "*"]), caption=" ".join(labels))
    assert not complaints(compile_body(tmp_path, rf"\listoftables{latex_table(sheet, 't')}"))
    lines = [line.strip() for line in pdf_text(tmp_path / "paper.pdf").splitlines()]
    for label in labels:
        assert any(re.match(rf"{re.escape(label)} +0\.\d+ \(", line) for line in lines), label


@pytest.mark.tools
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}\usepackage{amsmath}"])
def test_any_character_compiles(tmp_path, preamble):
    codes = [*range(0x530), *range(0x1D00, 0x2300), 0x4E2D, 0xFEFF, 0x1F600]
    body = "\n\n".join(escape(f"x{chr(code)}") for code in codes)
    caption = rf"\begin{{table}}\caption{{{escape('θ̂ x̄ σ² ą 中')}}}\end{{table}}"
    assert not complaints(compile_body(tmp_path, caption + body, preamble))


@pytest.mark.tools
@pytest.mark.parametrize(
    ("levels", "options"),
    [
        ({"k": range(60), "n": range(40)}, ""),
        ({"k": range(3), "summary": [f"summary_{i}" for i in range(40)]}, ""),
        ({name: ["words " * 12, "w" * 80] for name in "abcdef"}, ""),
        ({"k": range(50), "summary": "abcde"}, "twocolumn"),
    ],
)
def test_a_large_table_stays_on_its_pages_and_loses_no_number(tmp_path, levels, options):
    cells, dimensions = crossed(**levels)
    cells = [replace(cell, value=index + 0.125, mcse=0.003) for index, cell in enumerate(cells)]
    text = latex_table(sheet_of(cells, dimensions), "t")
    assert not complaints(compile_body(tmp_path, text, options=options))
    found = re.findall(r"(\d+)\.125", pdf_text(tmp_path / "paper.pdf"))
    assert sorted(map(int, found)) == list(range(len(cells)))
