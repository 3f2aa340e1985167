"""A study's table, as LaTeX, Markdown and CSV."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from leaveout.files.atomic import write_text
from leaveout.files.safe_csv import write_csv
from leaveout.render.latex_table import latex_table
from leaveout.render.markdown import markdown_table
from leaveout.render.sheet import column_labels, make_sheet, row_labels
from leaveout.results.stored import Results
from leaveout.study.layout import file_name
from leaveout.study.study import Study
from leaveout.views import ArrangedTable, arrange_table
from leaveout.views.keys import Table


def arranged(study: Study, results: Results, table: Table) -> ArrangedTable:
    return arrange_table(table, results.cells, results.dimensions([summary.name for summary in study.summaries]))


def write_table(study: Study, results: Results, name: str, paths: Mapping[str, Path]) -> None:
    """`paths` has one for each format: tex, md and csv."""
    placed = arranged(study, results, study.tables[name])
    sheet = make_sheet(placed, study.title)
    label = re.sub(r"[^\w:.-]", "-", f"tab:{file_name(study.name)}:{file_name(name)}")
    write_text(paths["tex"], latex_table(sheet, label))
    write_text(paths["md"], markdown_table(sheet))
    write_csv(paths["csv"], _csv_rows(placed))


def _csv_rows(table: ArrangedTable) -> Iterator[list[object]]:
    """The table's own shape, with every label repeated, and each value followed by its MCSE and its failures."""
    headings = [", ".join(filter(None, labels)) for labels in column_labels(table)]
    names = [table.selection.words.noun(name) for name in table.spec.rows]
    yield [*names, *(f"{heading}{suffix}" for heading in headings for suffix in ("", " mcse", " n_failed"))]
    for row, labels in zip(table.rows, row_labels(table), strict=True):
        line: list[object] = [*labels]
        for column in table.columns:
            cell = table.cells.get(row + column)
            line += [cell.value, cell.mcse, cell.n_failed] if cell else [None] * 3
        yield line
