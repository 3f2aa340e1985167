"""How a table is cut to fit a page, in LaTeX and in Word. A width is a number of digits."""

import math
import textwrap
from collections.abc import Iterator

from leaveout.reporting.labels import as_text, has_latex, words_of
from leaveout.reporting.tables.layout import FormattedTable

LINE = 100
"""The width of a line. Its text is then 9 points high in Word, and about 7 in LaTeX's article class."""
STUB = 28
HEADING = 14
"""The characters after which a row's label and a column's heading wrap."""
_GAP = 2
ROWS = 38
"""The most lines of a table that fit on a page."""


def _width(label: str) -> int:
    """Return about how wide a label is, in a font such as Times.

    >>> _width("0.943 (0.007)"), _width("RMSE")
    (11, 6)
    """
    tenths = (
        6 if sign in " .,()[]fijlrt" else 15 if sign.isupper() or sign in "mw%" else 10 for sign in as_text(label)
    )
    return math.ceil(sum(tenths) / 10)


def stub_widths(table: FormattedTable) -> list[int]:
    """Return the width of each column of the rows' labels, with the gap beside it."""
    columns = zip(table.row_names, *table.rows, strict=True)
    return [_GAP + min(STUB, max(map(_width, set(labels)))) for labels in columns]


def entry_widths(table: FormattedTable) -> list[int]:
    """Return the width of each column of entries, with the gap beside it."""
    widths = []
    for column, headings in enumerate(table.columns):
        entries = {"".join([piece.text for piece in row[column]]) for row in table.entries}
        widths.append(_GAP + max(min(HEADING, _width(headings[-1])), *map(_width, entries)))
    return widths


def column_runs(table: FormattedTable) -> Iterator[slice]:
    """Cut a table's columns into runs that each fit in a line, beside the rows' labels."""
    outer = [headings[:-1] for headings in table.columns]
    group_starts = {column for column in range(1, len(outer)) if outer[column] != outer[column - 1]}
    return runs(entry_widths(table), max(LINE - sum(stub_widths(table)), LINE // 2), group_starts)


def runs(sizes: list[int], room: int, starts: set[int]) -> Iterator[slice]:
    """Cut a list into runs of about equal size that each fit in the room, and begin at one of `starts` if they can."""
    start = 0
    remaining = sum(sizes)
    while start < len(sizes):
        # The size of the run for each place at which it could stop.
        stop = start + 1
        size_at = {stop: sizes[start]}
        while stop < len(sizes) and size_at[stop] + sizes[stop] <= room:
            size_at[stop + 1] = size_at[stop] + sizes[stop]
            stop += 1
        if stop < len(sizes):
            fair_share = remaining / math.ceil(remaining / room)
            tidy_stops = [end for end in size_at if end in starts and 2 * size_at[end] >= fair_share]
            stops = tidy_stops or list(size_at)
            stop = next((end for end in stops if size_at[end] >= fair_share), stops[-1])
        yield slice(start, stop)
        remaining -= size_at[stop]
        start = stop


def wrap(label: str, width: int) -> list[str]:
    """Break a label into lines. A word is broken only if it is far too long, and LaTeX never is."""
    lines: list[str] = []
    for word in words_of(label):
        if lines and len(as_text(f"{lines[-1]} {word}")) <= width:
            lines[-1] += f" {word}"
        else:
            lines += [word] if has_latex(word) else textwrap.wrap(word, max(width, STUB))
    return lines or [""]
