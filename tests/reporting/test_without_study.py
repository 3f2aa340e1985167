"""Stored results alone, with a list of summaries, give the tables and figures that a study's run wrote."""

import csv
import re

import pytest

from leaveout.reporting.figures.draw import draw_results
from leaveout.reporting.figures.style import save, styled
from leaveout.reporting.keys import Figure, Table
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.tables.formats import arrange_results, csv_rows, markdown_table
from leaveout.reporting.tables.layout import format_table
from leaveout.study.report import html_fragment

SUMMARIES = [Summary.named("bias"), Summary.named("coverage")]
TABLE = Table(rows=["kind", "n"], columns=["summary", "method"])


@pytest.fixture
def results(awkward):
    return awkward[1]


@pytest.fixture
def sheet(results):
    return format_table(arrange_results(results, SUMMARIES, TABLE), "A <b>caption</b> of 100%")


def test_a_sheet_gives_the_markdown_of_the_run(results, sheet):
    assert markdown_table(sheet) == results.layout.table("../x")["md"].read_text(encoding="utf-8")


def test_a_sheet_gives_the_table_of_the_report(results, sheet):
    (table,) = re.findall(r"<table>.*</table>", html_fragment(sheet), re.DOTALL)
    assert "<b>" not in table
    assert table in results.layout.report.read_text(encoding="utf-8")


def test_the_rows_of_a_sheet_hold_the_summaries_in_full(results, sheet):
    header, *rows = csv_rows(sheet)
    by_labels = {tuple(row[:2]): dict(zip(header, row, strict=True)) for row in rows}
    with results.layout.summary.open(encoding="utf-8-sig", newline="") as file:
        stored = [row for row in csv.DictReader(file) if row["kind"] == "a|b"]
    assert len(stored) == 10
    for row in stored:
        entries = by_labels["a|b", row["n"]]
        heading = f"{row['summary']}, {row['method']}"
        assert (entries[heading], entries[f"{heading} mcse"]) == (float(row["value"]), float(row["mcse"]))
    assert len(header) == 2 + 5 * 3


def test_results_give_the_figure_of_the_run(results, tmp_path):
    with styled():
        save(draw_results(results, SUMMARIES, Figure(x="n", y="bias", panels="kind")), tmp_path / "figure.png")
    assert (tmp_path / "figure.png").read_bytes() == results.layout.figure("../x")["png"].read_bytes()
