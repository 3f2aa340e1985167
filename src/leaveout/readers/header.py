"""Divide a file's first rows into titles, header and data.

The header is the first row that has the table's usual width, names the columns that are asked for, and has the table
right below it.
"""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

from leaveout.errors import InputError
from leaveout.readers.numbers import RULE, hold_numbers, is_number, is_text, name_key, tidy_name
from leaveout.readers.source import Hints

HEAD = 300
"""The number of rows at the top of a file that are examined."""


@dataclass(frozen=True)
class Row:
    """A row that is not empty. A line break in a cell puts its `end` past its `line`."""

    line: int
    end: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#") and is_text(self.cells[0])

    @property
    def is_remark(self) -> bool:
        """Whether it is a comment, or a detail of an export such as `Rows:,23`."""
        return self.is_comment or self.cells[0].endswith(":")

    def names(self, width: int) -> list[str]:
        """Return the cells as names, without the `# ` that NumPy puts before a header or empty cells past the width."""
        cells = self.cells[1:] if self.cells[0] == "#" and len(self.cells) > width else self.cells
        names = [tidy_name(cell) for cell in [cells[0].removeprefix("# "), *cells[1:]]]
        return names if any(names[width:]) else names[:width]


@dataclass(frozen=True)
class TableHead:
    """The top of a table: its titles, its header and its first rows of data."""

    width: int
    """The number of cells that most rows have."""
    header: Row | None
    titles: list[Row]
    body: list[Row]

    @property
    def names(self) -> list[str]:
        """The columns' names. There are `width` of them, unless the header does not fit the rows."""
        return self.header.names(self.width) if self.header else [f"x{i + 1}" for i in range(self.width)]

    @property
    def start(self) -> int:
        """The line of the first row of data, or the line after the header."""
        if self.body:
            return self.body[0].line
        return self.header.end + 1 if self.header else 1

    def notes(self, hints: Hints, unit: str) -> list[str]:
        """Return notes on what was skipped, and where the names came from. `unit` is "line" or "row"."""
        if hints.header:
            return []
        notes = []
        if self.titles:
            first, last = self.titles[0].line, self.titles[-1].end
            span = f"{unit} {first}" if first == last else f"{unit}s {first} to {last}"
            notes.append(f"Skipped {span}, above the table. If the header is there, pass --header with its number.")
        if self.header is None and hints.header is None:
            notes.append(f"{self.advice(unit)} It is read as data.")
        if self.header and (self.header.is_comment or any(map(is_number, self.names))):
            notes.append(f"The names are read from {unit} {self.header.line}. If it has none, pass --header 0.")
        return notes

    def advice(self, unit: str) -> str:
        """Say where the names came from, for when a column is not found."""
        if self.header is None:
            return (
                "There is no header, so the columns are called x1, x2 and so on, and the first two also x and y. "
                f"Pass --header {self.start} if {unit} {self.start} holds names."
            )
        if self.titles:
            return f"The names are read from {unit} {self.header.line}; pass --header to choose another."
        return ""

    def require_clear_start(self, name: str, hints: Hints, unit: str) -> None:
        """Refuse a table with no header whose first row may be one, with years or doses for names."""
        if self.header is None and hints.header is None and _may_be_names(self.body):
            cure = f"Pass --header {self.start} if it holds names, or --header 0 if it holds data."
            raise InputError.at(f"{name}, {unit} {self.start}", None, f"these numbers may name the columns. {cure}")


def _may_be_names(rows: list[Row]) -> bool:
    """Whether the first row has years above other numbers, or rising numbers after a label of its own."""
    if len(rows) < 2:
        return False

    def has_only_years(row: Row) -> bool:
        numbers = list(filter(is_number, row.cells))
        return bool(numbers) and all(re.fullmatch(r"(19|20)\d\d", number) for number in numbers)

    if has_only_years(rows[0]) and not any(map(has_only_years, rows[1:])):
        return True
    label, *others = rows[0].cells
    if is_number(label) or any(row.cells[0] == label for row in rows[1:]):
        return False
    if len(others) < 2 or not all(re.fullmatch(r"\d+([.,]\d+)?", cell) for cell in others):
        return False
    return all(left < right for left, right in pairwise(float(cell.replace(",", ".")) for cell in others))


def find_layout(rows: list[Row], hints: Hints) -> TableHead:
    """Divide the first rows into titles, header and data. If `hints.header` names a line, `rows` start there."""
    codes = set(filter(is_text, hints.missing))
    if codes:
        rows = [replace(row, cells=["NA" if cell in codes else cell for cell in row.cells]) for row in rows]
    # Titles and notes have one cell, so they do not count towards the usual width.
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1 and not row.is_comment)
    width = widths.most_common(1)[0][0] if widths else max(len(row.cells) for row in rows)

    header = rows[0] if hints.header else None
    if hints.header is None:
        header = _find_header(rows, width, hints.expected)
    if header is None:
        start = next((index for index, row in enumerate(rows) if not _is_title(row, width)), 0)
        return TableHead(width, None, rows[:start], rows[start:])
    position = rows.index(header)
    body = rows[position + 1 :]
    under_header = " ".join(body[0].cells) if body else ""
    if re.fullmatch(RULE, under_header) and is_text(under_header):  # alone, --- is a missing value
        body = body[1:]
    return TableHead(width, header, rows[:position], body)


def number_columns(rows: list[Row], width: int) -> list[int]:
    """The positions of the columns of numbers, judged on the later rows, which are past the titles."""
    full_rows = [row.cells for row in rows if len(row.cells) == width]
    later_rows = full_rows[len(full_rows) // 2 :][-20:]
    return [index for index in range(width) if hold_numbers([cells[index] for cells in later_rows])]


def count_expected(cells: list[str], expected: tuple[str, ...]) -> int:
    """How many of the expected names are among the cells."""
    return len(set(map(name_key, cells)) & set(map(name_key, expected))) if expected else 0


def _is_title(row: Row, width: int) -> bool:
    """Whether a row above a table with no header is a comment, or text that does not fill the columns."""
    is_short = width > 1 and (len(row.cells) != width or row.filled == 1)
    return row.is_comment or (is_short and is_text(row.cells[0]) and not any(map(is_number, row.cells)))


def _find_header(rows: list[Row], width: int, expected: tuple[str, ...]) -> Row | None:
    """The row that holds the columns' names, if any does."""
    if rows[0].cells == ["", *map(str, range(max(1, width - 1)))]:  # pandas numbers the columns that have no names
        return rows[0]
    shape = _Shape.of(rows, width)
    with_numbers = list(filter(shape.has_numbers, rows))
    asked = {row.line: shape.names_asked(row, expected) for row in rows}
    # only the first row with numbers may be a header, with years for names
    asked |= {row.line: 0 for row in with_numbers[1:]}
    named = max(rows, key=lambda row: asked[row.line])
    if asked[named.line] and (named in with_numbers or not with_numbers):
        return named

    # The table starts at a full row with numbers. An export's settings, above its header, are seldom full.
    full_rows = [row for row in with_numbers if row.filled >= shape.filled and row.line >= named.line]
    above = [row for row in rows if not full_rows or row.line < full_rows[0].line]
    candidates = [row for row in above if asked[row.line] or (shape.could_name(row) and row not in with_numbers)]
    if not with_numbers:
        return candidates[0] if candidates else rows[0]

    def fitness(row: Row) -> tuple[int, bool, int, int]:
        is_title = row.is_remark or (width == 1 and len(row.cells[0].split()) > 2)
        empty_lines_above = sum(lower.line > upper.end + 1 for upper, lower in pairwise(rows) if lower.line <= row.line)
        return asked[row.line], not is_title, row.filled, empty_lines_above

    if candidates:  # of equal rows the first is the header, since units, a slip or the header again may follow it
        best = max(candidates, key=fitness)
        return next(row for row in candidates if row.cells == best.cells)
    if _has_the_only_text(with_numbers[0], rows, shape):
        return with_numbers[0]
    # A header has another width if the rows start with row names, or are ragged.
    misfits = [row for row in rows if row.line < with_numbers[0].line and len(row.cells) != width]
    return next((row for row in reversed(misfits) if not row.is_comment and all(map(is_text, row.cells))), None)


@dataclass(frozen=True)
class _Shape:
    """The usual shape of a table's rows of data."""

    width: int
    filled: int
    """The usual number of cells that are not empty."""
    numeric: list[int]
    """The positions of the columns of numbers."""

    @classmethod
    def of(cls, rows: list[Row], width: int) -> Self:
        filled = Counter(row.filled for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
        return cls(width, filled, number_columns(rows, width))

    def has_numbers(self, row: Row) -> bool:
        is_row = len(row.cells) == self.width and not row.is_remark
        return is_row and any(is_number(row.cells[index]) for index in self.numeric)

    def names_asked(self, row: Row, expected: tuple[str, ...]) -> int:
        """Count the expected names in a row, or return 0 unless it has a header's width. R's has one name fewer."""
        names = row.names(self.width)
        if len(names) != self.width and (len(names) != self.width - 1 or row.is_comment):
            return 0
        if self.has_numbers(row):  # here x and y may be labels, in a file with no header
            expected = tuple(name for name in expected if name_key(name) not in ("x", "y"))
        return count_expected(names, expected)

    def could_name(self, row: Row) -> bool:
        """Whether a row has a name for most columns, and text above a column of numbers."""
        names = row.names(self.width)
        is_sentence = row.is_comment and any(" " in name for name in names)
        named_columns = row.filled if names[0] else row.filled + 1  # row names need no name
        if len(names) != self.width or is_sentence or 2 * named_columns <= self.filled:
            return False
        return not self.numeric or any(is_text(names[index]) for index in self.numeric)


def _has_the_only_text(row: Row, rows: list[Row], shape: _Shape) -> bool:
    """Whether a row has the only text in some column of numbers, as the header `id,2021,2022` has."""
    below = [other.cells for other in rows if other.line > row.line and len(other.cells) == shape.width]
    worded = [index for index in shape.numeric if is_text(row.cells[index])]
    return bool(below) and any(not any(is_text(cells[index]) for cells in below) for index in worded)
