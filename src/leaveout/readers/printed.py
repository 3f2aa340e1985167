"""Tables as R, pandas or Stata print them. Their cells are known by where they stand, so a label may hold spaces."""

import re
from dataclasses import dataclass
from itertools import pairwise

from leaveout.readers.numbers import RULE, is_count, is_number, is_several, is_text

Span = tuple[int, int]
"""A range of character positions on a line."""

_MOST_TITLES = 12
_TYPES = re.compile(r"(\s*<\w+>)+\s*")
"""The line of column types that a tibble or a data.table prints under its names."""
_NO_CELLS = re.compile(rf"\s*(#(\s.*)?|{RULE})?")


@dataclass(frozen=True)
class PrintedColumns:
    """Where on each line the columns stand."""

    spans: list[Span]
    titles: list[str]
    subheader: str
    """A line under the header that holds no data."""

    def cells(self, line: str) -> list[str]:
        """Split a line. One that does not fit the columns, such as a title, is split at its spaces instead."""
        if line == self.subheader:
            return []
        cells = [line[start:stop] for start, stop in self.spans]
        fits = "".join(cells).replace(" ", "") == line.replace(" ", "")
        if not fits or line in self.titles or _NO_CELLS.fullmatch(line):
            return line.split()
        return [cell.strip() for cell in cells]


def find_columns(head: str) -> PrintedColumns | None:
    """Find the first line that has the other lines in columns under it, and give those columns."""
    if "\t" in head or '"' in head or not re.search(r"  |^ ", head, re.MULTILINE):
        return None
    lines = [line for line in head.split("\n") if not _NO_CELLS.fullmatch(line)]
    for first in range(min(_MOST_TITLES, len(lines) - 2)):
        header, second, *rest = lines[first:]
        # pandas puts the name of the index on a line of its own.
        is_alone = header[0] == " " and second[0] != " " and len(second.split()) == 1
        is_subheader = _TYPES.fullmatch(second) or (is_alone and is_text(second.strip()))
        table = [header, *rest] if is_subheader else [header, second, *rest]
        spans = _spans(table)
        if _are_columns([_column(table, span) for span in spans]):
            return PrintedColumns(spans, lines[:first], second if is_subheader else "")
    return None


def _column(lines: list[str], span: Span) -> list[str]:
    """What the header and each row have in a span."""
    return [line[slice(*span)].strip() for line in lines]


def _spans(lines: list[str]) -> list[Span]:
    """Cut the lines at the places that are blank on all of them, but not between the words of a name or a label."""
    filled = {place for line in lines for place, sign in enumerate(line) if sign != " "}
    outline = "".join("x" if place in filled else " " for place in range(max(filled) + 1))
    spans = [run.span() for run in re.finditer("x+", outline)]
    index = 0
    while index < len(spans):
        first = _joined_pair(lines, spans, index)
        if first is None:
            index += 1
        else:
            spans[first : first + 2] = [(spans[first][0], spans[first + 1][1])]
            index = first
    return spans


def _joined_pair(lines: list[str], spans: list[Span], index: int) -> int | None:
    """Return the index of the first of two spans to merge, or None if the span at `index` stands by itself.

    A span with no name or no cells joins a neighbour one space away.
    """
    name, *cells = _column(lines, spans[index])
    start, stop = spans[index]
    touches_left = index > 0 and spans[index - 1][1] + 1 == start
    touches_right = index + 1 < len(spans) and spans[index + 1][0] - 1 == stop
    if name and any(cells):
        return None
    if not touches_right:
        return index - 1 if touches_left else None
    right_name, *right_cells = _column(lines, spans[index + 1])
    if index == 0 and not name and _are_distinct(cells):
        # R leaves one space between all columns, so one space beside wider gaps may be that of `1 234`.
        is_only_narrow_gap = all(right[0] - left[1] > 1 for left, right in pairwise(spans[1:]))
        is_thousands = is_only_narrow_gap and all(
            is_number(" ".join(pair)) for pair in zip(cells, right_cells, strict=True)
        )
        if _are_counted(cells) or (right_name and not is_thousands):  # these are row names
            return None
    # Names and labels are mostly set to the right, but the rest of a label does not join a column of numbers.
    left_cells = _column(lines, spans[index - 1])[1:]
    follows_label = touches_left and any(map(is_text, left_cells)) and not _are_counted(left_cells)
    right_start, right_stop = spans[index + 1]
    is_set_left = 0 < len(right_name) < right_stop - right_start and lines[0][right_start] != " "
    ends_label = follows_label and any(cells) and not any(map(is_text, right_cells))
    return index - 1 if ends_label or (touches_left and is_set_left) else index


def _are_distinct(cells: list[str]) -> bool:
    return all(cells) and len(set(cells)) == len(cells)


def _are_counted(cells: list[str]) -> bool:
    return is_count([cell.removesuffix(":") for cell in cells])


def _are_columns(columns: list[list[str]]) -> bool:
    """Return whether these form a table: each has a name and cells, but for row names, and no cell is two cells."""
    (first_name, *first_cells), *others = columns
    if not others or not all(name and any(cells) for name, *cells in others):
        return False
    has_names = all(is_text(column[0]) for column in columns) if first_name else _are_distinct(first_cells)
    return has_names and not any("  " in text or is_several(text) for column in columns for text in column)
