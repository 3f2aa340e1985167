"""A table from stored results, and its files: LaTeX, Markdown and CSV."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

from leaveout.alignment import aligned
from leaveout.files.atomic import write_text
from leaveout.files.safe_csv import write_csv
from leaveout.render.latex import latex_table
from leaveout.render.printing import one_line
from leaveout.render.sheet import Sheet, make_sheet
from leaveout.results.analysis import analysis_of, stored_analysis
from leaveout.results.covariance import shared_mean
from leaveout.results.stored import Results
from leaveout.results.summariser import StudySummariser
from leaveout.study.layout import file_name
from leaveout.study.study import LoadedStudy
from leaveout.summaries.analysis import Analysis
from leaveout.summaries.catalogue import Summary
from leaveout.views import ArrangedTable, arrange_table
from leaveout.views.keys import Table


def arrange_results(
    results: Results, summaries: Iterable[Summary], table: Table, analysis: Analysis | None = None
) -> ArrangedTable:
    """Arrange stored results as a table, with no study at hand. `summaries` give the order of the summaries."""
    dimensions = results.dimensions([summary.name for summary in summaries])
    summariser = StudySummariser(results, analysis or stored_analysis(results))
    arranged_table = arrange_table(table, results.cells, dimensions, partial(shared_mean, summariser))
    return replace(arranged_table, selection=summariser.noted(arranged_table.selection))


def arranged(study: LoadedStudy, results: Results, table: Table) -> ArrangedTable:
    return arrange_results(results, study.summaries, table, analysis_of(study))


def write_table(study: LoadedStudy, results: Results, name: str, paths: Mapping[str, Path]) -> None:
    """Write one of a study's tables. `paths` has a path for each format: tex, md and csv."""
    sheet = make_sheet(arranged(study, results, study.tables[name]), study.title)
    write_text(paths["tex"], latex_table(sheet, latex_label(study.name, name)))
    write_text(paths["md"], markdown_table(sheet))
    write_csv(paths["csv"], csv_rows(sheet))


def latex_label(*names: str) -> str:
    return re.sub(r"[^\w:.-]", "-", ":".join(["tab", *map(file_name, names)]))


def csv_rows(sheet: Sheet) -> Iterator[list[object]]:
    """A header, and then the rows in full precision. Each value is followed by its MCSE and its failures."""
    header: list[object] = [*sheet.row_nouns]
    for heading in sheet.flat_headings():
        header += [heading, f"{heading} mcse", f"{heading} n_failed"]
    yield header
    for labels, cells in zip(sheet.rows, sheet.cells, strict=True):
        row: list[object] = [*labels]
        for cell in cells:
            row += [cell.value, cell.mcse, cell.n_failed] if cell else [None, None, None]
        yield row


_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
"""The characters to escape in Markdown. An underscore within a word is no markup, and is common in labels."""
_STARTS_A_BLOCK = re.compile(r"^(\d*)([-+#]|(?<=\d)[.)])")
_ENTITIES = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})


def escape_markdown(text: str) -> str:
    r"""
    >>> print(escape_markdown("a|b <i> se_bias _x"))
    a\|b &lt;i&gt; se_bias \_x
    """
    return _MARKUP.sub(r"\\\g<0>", one_line(text)).translate(_ENTITIES)


def markdown_table(sheet: Sheet) -> str:
    """A table as GitHub's Markdown, which also reads well as plain text."""
    label_count = len(sheet.row_names)
    head = [escape_markdown(heading) for heading in [*sheet.row_names, *sheet.flat_headings()]]
    rule = [":--"] * label_count + ["--:"] * len(sheet.columns)
    rows = aligned([head, rule, *sheet.fixed_width_rows(escape_markdown)], label_count)
    rows[1] = [cell.replace(" ", "-") for cell in rows[1]]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([_paragraph(sheet.caption), "", *lines, "", _paragraph(sheet.note), ""])


def _paragraph(text: str) -> str:
    return _STARTS_A_BLOCK.sub(r"\1\\\2", escape_markdown(text))
