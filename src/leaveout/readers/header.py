"""Find the header among a file's first rows, below any titles, or find that there is none."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

from leaveout.readers.cells import RULE, hold_numbers, is_number, is_text, name_key, tidy_name
from leaveout.readers.source import Hints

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
        """Such as `Rows:, 23` among the details of an export."""
        return self.cells[0].endswith(":")

    def names(self, width: int) -> list[str]:
        """The cells as a header, without the `# ` that NumPy puts before one, or empty cells past the width."""
        cells = self.cells[1:] if self.cells[0] == "#" and len(self.cells) > width else self.cells
        names = [tidy_name(cell) for cell in [cells[0].removeprefix("# "), *cells[1:]]]
        return names if any(names[width:]) else names[:width]


@dataclass(frozen=True)
class TableHead:
    width: int
    """The number of cells that most rows have."""
    header: Row | None
    titles: list[Row]
    body: list[Row]
    """The first rows of data."""

    @property
    def names(self) -> list[str]:
        """There are `width` of them, unless the header does not fit the rows."""
        return self.header.names(self.width) if self.header else [f"x{i + 1}" for i in range(self.width)]

    @property
    def start(self) -> int:
        """The line of the first row of data, or the line after the header."""
        return self.body[0].line if self.body else self.header.end + 1 if self.header else 1

    def notes(self, hints: Hints, unit: str) -> list[str]:
        if hints.header:
            return []
        notes = []
        if self.titles:
            first, last = self.titles[0].line, self.titles[-1].end
            span = f"{unit} {first}" if first == last else f"{unit}s {first} to {last}"
            notes.append(f"Skipped {span}, above the table. If the header is there, pass --header with its number.")
        if self.header is None and hints.header is None:
            notes.append(f"{self.advice(unit)} It is read as data.")
        if self.header and any(map(is_number, self.names)):
            notes.append(f"The header is taken from {unit} {self.header.line}. If that is data, pass --header 0.")
        return notes

    def advice(self, unit: str) -> str:
        if self.header:
            moved = f"The names are read from {unit} {self.header.line}; pass --header to choose another."
            return moved if self.titles else ""
        return (
            "There is no header, so the columns are called x1, x2 and so on, and the first two also x and y. "
            f"Pass --header {self.start} if {unit} {self.start} holds names."
        )


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells above 1, since titles and notes have one."""
    counts = Counter(len(row.cells) for row in rows if len(row.cells) > 1 and not row.is_comment)
    return counts.most_common(1)[0][0] if counts else max(len(row.cells) for row in rows)


def number_columns(rows: list[Row], width: int) -> list[int]:
    """Judged on the later rows, which are past the titles."""
    full = [row.cells for row in rows if len(row.cells) == width]
    later = full[len(full) // 2 :][-20:]
    return [index for index in range(width) if hold_numbers([cells[index] for cells in later])]


def find_layout(rows: list[Row], hints: Hints) -> TableHead:
    """With `hints.header`, the rows start at that line."""
    width = usual_width(rows)
    header = rows[0] if hints.header else None if hints.header == 0 else _find_header(rows, width, hints.expected)
    if header is None:
        start = next((i for i, row in enumerate(rows) if _is_data(row, width)), 0)
        return TableHead(width, None, rows[:start], rows[start:])
    titles, body = rows[: rows.index(header)], rows[rows.index(header) + 1 :]
    if body and _RULE.fullmatch(rule := " ".join(body[0].cells)) and (width > 1 or is_text(rule)):
        body = body[1:]
    return TableHead(width, header, titles, body)


def count_expected(cells: list[str], expected: tuple[str, ...]) -> int:
    return len({*map(name_key, cells)} & {*map(name_key, expected)}) if expected else 0


def _is_data(row: Row, width: int) -> bool:
    """Anything that might be, so that no row of a file without a header is skipped as a title."""
    is_title = is_text(row.cells[0]) and row.filled == 1 if len(row.cells) == width else all(map(is_text, row.cells))
    return not (row.is_comment or is_title) or (width == 1 and not row.is_comment)


def _find_header(rows: list[Row], width: int, expected: tuple[str, ...]) -> Row | None:
    if rows[0].cells == ["", *map(str, range(max(1, width - 1)))]:  # as pandas names what has no names
        return rows[0]
    search = _Search(rows, width)
    if named := search.by_names(expected):
        return named
    if not search.numeric:
        return next((row for row in rows if search.could_name(row)), rows[0])
    return search.above_numbers() or search.among_numbers() or search.of_another_width()


class _Search:
    """The ways to know a header, from the surest to the least sure."""

    def __init__(self, rows: list[Row], width: int) -> None:
        self.rows, self.width = rows, width
        self.numeric = number_columns(rows, width)
        later = [row.cells for row in rows[len(rows) // 2 :]]
        self.used = sum(any(cells[i] for cells in later if len(cells) > i) for i in range(width))
        self.above = list(takewhile(lambda row: not self.has_number(row), rows))
        self.below = rows[len(self.above) :]

    def has_number(self, row: Row) -> bool:
        is_row = len(row.cells) == self.width and not (row.is_comment or row.is_prose)
        return is_row and any(is_number(row.cells[i]) for i in self.numeric)

    def could_name(self, row: Row) -> bool:
        """A title has one cell. Row names have no name."""
        names = row.names(self.width)
        is_full = 2 * row.filled > self.used or (not row.cells[0] and row.filled >= self.used - 1)
        if len(names) != self.width or not is_full or (row.is_comment and any(" " in name for name in names)):
            return False
        return not self.numeric or any(is_text(names[i]) for i in self.numeric)

    def by_names(self, expected: tuple[str, ...]) -> Row | None:
        """The first row with most of the expected names, or a fuller one with them before the numbers start."""
        counts = [self._count(row, expected) for row in self.rows]
        if not any(counts):
            return None
        first = counts.index(max(counts))
        later = self.rows[first + 1 :]
        if self.has_number(self.rows[first]) or not any(map(self.has_number, later)):
            return self.rows[first]
        run = [self.rows[first], *takewhile(lambda row: not self.has_number(row), later)]
        best = max(
            (row for row in reversed(run) if self._count(row, expected) == counts[first]), key=lambda row: row.filled
        )
        # A title can be just a column's name.
        return None if best.filled == 1 and any(self.could_name(row) and row.filled > 1 for row in run) else best

    def _count(self, row: Row, expected: tuple[str, ...]) -> int:
        if not 0 <= self.width - len(names := row.names(self.width)) <= 1:
            return 0
        if self.has_number(row):  # names such as years; but x and y may be labels in a file with no header
            expected = tuple(name for name in expected if row is self.below[0] and name_key(name) not in ("x", "y"))
        return count_expected(names, expected)

    def above_numbers(self) -> Row | None:
        """The fullest, then the one after the last gap, then the first: units or a slip may follow a header."""
        ends = {row.end for row in self.rows}

        def likelihood(row: Row) -> tuple[bool, int, int]:
            is_title = row.is_comment or row.is_prose or (self.width == 1 and len(row.cells[0].split()) > 2)
            gaps = sum(other.line - 1 not in ends for other in self.rows[1:] if other.line <= row.line)
            return not is_title, row.filled, gaps

        return max(filter(self.could_name, self.above), key=likelihood, default=None)

    def among_numbers(self) -> Row | None:
        """A header with some numbers for names has the only text of a column."""
        if len(full := [row for row in self.below if len(row.cells) == self.width]) < 2:
            return None
        texts = ([is_text(row.cells[i]) for row in full] for i in self.numeric)
        return full[0] if self.could_name(full[0]) and any(own[0] and not any(own[1:]) for own in texts) else None

    def of_another_width(self) -> Row | None:
        """One with row names below it, or one that ragged rows must be held against."""
        odd = [r for r in self.above if len(r.cells) != self.width and not r.is_comment and all(map(is_text, r.cells))]
        may_be_row_names = self.width == 2 and not any({*row.cells[0]} & {*".,"} for row in self.below)
        return odd[-1] if odd and (odd[-1].filled > 1 or may_be_row_names) else None
