"""Find the header among a file's first rows, below any titles, or find that there is none."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice, takewhile, zip_longest

from leaveout.readers.source import Hints
from leaveout.readers.spelling import RULE, hold_numbers, is_number, is_text, name_key, tidy_name

HEAD = 300
"""How many rows are looked at."""

_RULE = re.compile(RULE)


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
    def is_prose(self) -> bool:
        """Whether it is a detail of an export, such as `Rows:, 23`."""
        return self.cells[0].endswith(":")

    def names(self, width: int) -> list[str]:
        """The cells as a header, without the `# ` that NumPy puts before one, or empty cells past the width."""
        cells = self.cells
        if cells[0] == "#" and len(cells) > width:
            cells = cells[1:]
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
    """The first rows of data."""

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
        """Tell the user what was skipped or assumed. `unit` is "line" or "row"."""
        if hints.header:
            return []
        notes = []
        if self.titles:
            first = self.titles[0].line
            last = self.titles[-1].end
            span = f"{unit} {first}" if first == last else f"{unit}s {first} to {last}"
            notes.append(f"Skipped {span}, above the table. If the header is there, pass --header with its number.")
        if self.header is None and hints.header is None:
            notes.append(f"{self.advice(unit)} It is read as data.")
        if self.header and any(map(is_number, self.names)):
            notes.append(f"The header is taken from {unit} {self.header.line}. If that is data, pass --header 0.")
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


def _usual_width(rows: list[Row]) -> int:
    """The commonest number of cells above 1, since titles and notes have one."""
    counts = Counter(len(row.cells) for row in rows if len(row.cells) > 1 and not row.is_comment)
    return counts.most_common(1)[0][0] if counts else max(len(row.cells) for row in rows)


def number_columns(rows: list[Row], width: int) -> list[int]:
    """The positions of the columns of numbers, judged on the later rows, which are past the titles."""
    full_rows = [row.cells for row in rows if len(row.cells) == width]
    later_rows = full_rows[len(full_rows) // 2 :][-20:]
    return [index for index in range(width) if hold_numbers([cells[index] for cells in later_rows])]


def find_layout(rows: list[Row], hints: Hints) -> TableHead:
    """Divide the first rows into titles, header and data. If `hints.header` names a line, `rows` start there."""
    words = set(filter(is_text, hints.missing))
    if words:
        rows = [replace(row, cells=["NA" if cell in words else cell for cell in row.cells]) for row in rows]
    width = _usual_width(rows)
    header = None
    if hints.header:
        header = rows[0]
    elif hints.header is None:
        header = _find_header(rows, width, hints.expected)

    if header is None:
        start = next((index for index, row in enumerate(rows) if _is_data(row, width)), 0)
        return TableHead(width, None, rows[:start], rows[start:])
    position = rows.index(header)
    body = rows[position + 1 :]
    if body and _is_rule(body[0], width):
        body = body[1:]
    return TableHead(width, header, rows[:position], body)


def _is_rule(row: Row, width: int) -> bool:
    """Whether a row only underlines the header. In a single column, `---` is a missing value."""
    text = " ".join(row.cells)
    return bool(_RULE.fullmatch(text)) and (width > 1 or is_text(text))


def count_expected(cells: list[str], expected: tuple[str, ...]) -> int:
    """How many of the expected names are among the cells."""
    if not expected:
        return 0
    return len(set(map(name_key, cells)) & set(map(name_key, expected)))


def _is_data(row: Row, width: int) -> bool:
    """Whether a row might be data. This errs towards yes, so that no data are skipped as a title."""
    if row.is_comment:
        return False
    if width == 1:
        return True
    if len(row.cells) == width:
        return row.filled > 1 or not is_text(row.cells[0])
    return not all(map(is_text, row.cells))


def _find_header(rows: list[Row], width: int, expected: tuple[str, ...]) -> Row | None:
    if rows[0].cells == ["", *map(str, range(max(1, width - 1)))]:  # pandas numbers the columns that have no names
        return rows[0]
    search = _Search(rows, width)
    header = search.by_names(expected)
    if header:
        return header
    if not search.numeric:
        return next(filter(search.could_name, rows), rows[0])
    return search.above_numbers() or search.among_numbers() or search.of_another_width()


class _Search:
    """The ways to know a header, from the surest to the least sure."""

    def __init__(self, rows: list[Row], width: int) -> None:
        self.rows = rows
        self.width = width
        self.numeric = number_columns(rows, width)
        later_rows = [row.cells for row in rows[len(rows) // 2 :]]
        later_columns = islice(zip_longest(*later_rows), width)
        self.filled_columns = sum(map(any, later_columns))
        self.above = list(takewhile(lambda row: not self.has_number(row), rows))
        """The rows before the first number."""
        self.below = rows[len(self.above) :]

    def has_number(self, row: Row) -> bool:
        is_row = len(row.cells) == self.width and not (row.is_comment or row.is_prose)
        return is_row and any(is_number(row.cells[index]) for index in self.numeric)

    def could_name(self, row: Row) -> bool:
        """Whether a row could be the header: it fills most columns, and has text above some numbers."""
        names = row.names(self.width)
        lacks_only_row_names = not row.cells[0] and row.filled >= self.filled_columns - 1
        is_full = 2 * row.filled > self.filled_columns or lacks_only_row_names
        is_sentence = row.is_comment and any(" " in name for name in names)
        if len(names) != self.width or not is_full or is_sentence:
            return False
        return not self.numeric or any(is_text(names[index]) for index in self.numeric)

    def by_names(self, expected: tuple[str, ...]) -> Row | None:
        """The first row with most of the expected names, or a fuller one with them before the numbers start."""
        counts = [self._count(row, expected) for row in self.rows]
        if not any(counts):
            return None
        most = max(counts)
        first, *later = self.rows[counts.index(most) :]
        if self.has_number(first) or not any(map(self.has_number, later)):
            return first
        before_numbers = [first, *takewhile(lambda row: not self.has_number(row), later)]
        candidates = [row for row in before_numbers if self._count(row, expected) == most]
        best = max(reversed(candidates), key=lambda row: row.filled)
        # A title can be just a column's name.
        is_title = best.filled == 1 and any(self.could_name(row) and row.filled > 1 for row in before_numbers)
        return None if is_title else best

    def _count(self, row: Row, expected: tuple[str, ...]) -> int:
        names = row.names(self.width)
        if len(names) not in (self.width, self.width - 1):
            return 0
        if self.has_number(row):
            # The first such row may have years for names. But x and y may be labels in a file with no header.
            if row is not self.below[0]:
                return 0
            expected = tuple(name for name in expected if name_key(name) not in ("x", "y"))
        return count_expected(names, expected)

    def above_numbers(self) -> Row | None:
        """The likeliest row above the numbers: the fullest, then the one after the last empty line, then the first.

        The first wins a tie because a row of units, or a slip in the data, may follow the header.
        """
        ends = {row.end for row in self.rows}

        def likelihood(row: Row) -> tuple[bool, int, int]:
            is_title = row.is_comment or row.is_prose or (self.width == 1 and len(row.cells[0].split()) > 2)
            gaps_above = sum(other.line - 1 not in ends for other in self.rows[1:] if other.line <= row.line)
            return not is_title, row.filled, gaps_above

        return max(filter(self.could_name, self.above), key=likelihood, default=None)

    def among_numbers(self) -> Row | None:
        """A header with some numbers for names. It is known by holding the only text in a column of numbers."""
        full_rows = [row for row in self.below if len(row.cells) == self.width]
        if len(full_rows) < 2 or not self.could_name(full_rows[0]):
            return None
        first, *rest = full_rows
        for index in self.numeric:
            if is_text(first.cells[index]) and not any(is_text(row.cells[index]) for row in rest):
                return first
        return None

    def of_another_width(self) -> Row | None:
        """A header that does not fit the rows, because they start with row names or are ragged."""
        misfits = [row for row in self.above if len(row.cells) != self.width and not row.is_comment]
        misfits = [row for row in misfits if all(map(is_text, row.cells))]
        if not misfits:
            return None
        starts_with_decimals = any("." in row.cells[0] or "," in row.cells[0] for row in self.below)
        may_have_row_names = self.width == 2 and not starts_with_decimals
        return misfits[-1] if misfits[-1].filled > 1 or may_have_row_names else None
