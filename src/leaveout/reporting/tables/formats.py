"""A table from stored results, as CSV, Markdown and plain text."""

import html
import re
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

from leaveout.reporting.keys import Table
from leaveout.reporting.linked_cells import shared_mean
from leaveout.reporting.printing import one_line
from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser, stored_analysis
from leaveout.reporting.summaries.analysis import Analysis
from leaveout.reporting.summaries.catalogue import Summary
from leaveout.reporting.tables.best import best_places
from leaveout.reporting.tables.layout import ArrangedTable, FormattedTable, arrange_table
from leaveout.terminal import aligned, ruled


def arrange_results(
    results: Results, summaries: Iterable[Summary], table: Table, analysis: Analysis | None = None
) -> ArrangedTable:
    """Arrange stored results as a table, with no study at hand. `summaries` give the order of the summaries."""
    dimensions = results.dimensions([summary.name for summary in summaries])
    summariser = StudySummariser(results, analysis or stored_analysis(results))
    arranged_table = arrange_table(table, summariser.cells, dimensions, partial(shared_mean, summariser))
    if table.bold is not None:
        arranged_table = replace(arranged_table, bold=best_places(arranged_table, summariser, dimensions))
    return replace(arranged_table, selection=summariser.noted(arranged_table.selection))


def csv_rows(table: FormattedTable) -> Iterator[list[object]]:
    """A header, and then the rows in full precision. Each value is followed by its MCSE and its failures."""
    table = table.as_text()
    header: list[object] = [*table.row_nouns]
    for heading in table.flat_headings():
        header += [heading, f"{heading} mcse", f"{heading} n_failed"]
    yield header
    for labels, cells in zip(table.rows, table.cells, strict=True):
        row: list[object] = [*labels]
        for cell in cells:
            row += [cell.value, cell.mcse, cell.n_failed] if cell else [None, None, None]
        yield row


_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])")
"""The characters to escape in Markdown. An underscore within a word is no markup, and is common in labels."""
_STARTS_A_BLOCK = re.compile(r"^(\d*)([-+#=:>]|(?<=\d)[.)])")
_STARTS_HTML = re.compile(r"&(?=#?\w+;)|<(?=[A-Za-z/!?]|[^\s<>]+>)")
"""Matches the start of an entity, a tag or an address. Any other & or <, as in p < 0.05, is only text."""


def escape_markdown(text: str) -> str:
    r"""
    >>> print(escape_markdown("a|b <i> se_bias _x p<0.05"))
    a\|b &lt;i> se_bias \_x p<0.05
    """
    escaped = _MARKUP.sub(r"\\\g<0>", one_line(text))
    return _STARTS_HTML.sub(lambda match: html.escape(match[0]), escaped)


def code_span(text: str) -> str:
    """Return a text as Markdown's code, between more backticks than it has in a row.

    >>> print(code_span("a < b"), code_span("`a b` < 1"))
    `a < b` `` `a b` < 1 ``
    """
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    space = " " if "`" in text else ""
    return f"{fence}{space}{one_line(text)}{space}{fence}"


def markdown_table(table: FormattedTable) -> str:
    """A table as GitHub's Markdown, which also reads well as plain text."""
    table = table.as_text()
    label_count = len(table.row_names)
    head = [escape_markdown(heading) for heading in [*table.row_names, *table.flat_headings()]]
    rule = [":--"] * label_count + ["--:"] * len(table.columns)
    rows = aligned([head, rule, *table.fixed_width_rows(escape_markdown)], label_count)
    rows[1] = [cell.replace(" ", "-") for cell in rows[1]]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([markdown_line(table.caption), "", *lines, "", markdown_line(table.note), ""])


def markdown_line(text: str) -> str:
    """Escape a text that starts a line, where more characters are markup."""
    return _STARTS_A_BLOCK.sub(r"\1\\\2", escape_markdown(text))


# Plain text

MOST_ROWS = 60


def terminal_table(table: FormattedTable) -> str:
    table = table.as_text()
    shown = table.first_rows(MOST_ROWS)
    lines = ruled(_head(shown), shown.fixed_width_rows(one_line), len(table.row_names))
    hidden = len(table.rows) - len(shown.rows)
    if hidden:
        lines.append(f"and {hidden:,} more rows")
    caption = textwrap.fill(one_line(table.caption), 100)
    note = textwrap.fill(one_line(table.note), 100)
    return "\n".join([caption, "", *lines, "", note, ""])


def _head(table: FormattedTable) -> list[list[str]]:
    """The lines of the head. A heading that spans columns stands over the first of them."""
    lines = []
    for headings in table.headings():
        line = [""] * len(table.row_names)
        for text, span in headings:
            line.append(one_line(text))
            line += [""] * (span - 1)
        lines.append(line)
    lines[-1][: len(table.row_names)] = map(one_line, table.row_names)
    return lines
