"""A study's table, as LaTeX, Markdown and CSV."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from leaveout.alignment import aligned
from leaveout.files.atomic import write_text
from leaveout.files.safe_csv import write_csv
from leaveout.render.latex import latex_table
from leaveout.render.printing import one_line
from leaveout.render.sheet import Sheet, column_labels, make_sheet, row_labels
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


_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
"""An underscore within a word is no markup, and is common in labels."""
_STARTS_A_BLOCK = re.compile(r"^(\d*)([-+#]|(?<=\d)[.)])")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def escape_markdown(text: str) -> str:
    r"""
    >>> print(escape_markdown("a|b <i> se_bias _x"))
    a\|b &lt;i&gt; se_bias \_x
    """
    return _MARKUP.sub(r"\\\g<0>", one_line(text)).translate(_ENTITIES)


def markdown_table(sheet: Sheet) -> str:
    """Markdown has no spanning headings, so each column repeats its own."""
    head = [*sheet.row_names, *(", ".join(filter(None, headings)) for headings in sheet.columns)]
    left = len(sheet.row_names)
    rule = [":--"] * left + ["--:"] * len(sheet.columns)
    rows = aligned([list(map(escape_markdown, head)), rule, *sheet.fixed_width_rows(escape_markdown)], left)
    rows[1] = [cell.replace(" ", "-") for cell in rows[1]]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([_paragraph(sheet.caption), "", *lines, "", _paragraph(sheet.note), ""])


def _paragraph(text: str) -> str:
    return _STARTS_A_BLOCK.sub(r"\1\\\2", escape_markdown(text))
