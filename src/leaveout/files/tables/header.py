"""Find the header among a file's first rows, below any titles, or find that there is none."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

from leaveout.files.tables.cells import hold_numbers, is_number, is_text, name_key, tidy_name
from leaveout.files.tables.hints import Hints

HEAD = 300
"""How many rows are looked at."""

_RULE = re.compile(r"[-=:+ ]*[-=]{3}[-=:+ ]*")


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

    def names(self, width: int) -> list[str]:
        """The cells as a header, without the `# ` that NumPy puts before one, or empty cells past the width."""
        cells = self.cells[1:] if self.cells[0] == "#" and len(self.cells) > width else self.cells
        names = [tidy_name(cell) for cell in [cells[0].removeprefix("# "), *cells[1:]]]
        return names if any(names[width:]) else names[:width]


@dataclass(frozen=True)
class Layout:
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
        line = self.body[0].line if self.body else 1
        return (
            "There is no header, so the columns are called x1, x2 and so on, and the first two also x and y. "
            f"Pass --header {line} if {unit} {line} holds names."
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


def find_layout(rows: list[Row], hints: Hints) -> Layout:
    """With `hints.header`, the rows start at that line."""
    width = usual_width(rows)
    header = rows[0] if hints.header else None if hints.header == 0 else _find_header(rows, width, hints.expected)
    if header is None:
        start = next((i for i, row in enumerate(rows) if _is_data(row, width)), 0)
        return Layout(width, None, rows[:start], rows[start:])
    titles, body = rows[: rows.index(header)], rows[rows.index(header) + 1 :]
    if body and width > 1 and _RULE.fullmatch(" ".join(body[0].cells)):
        body = body[1:]
    return Layout(width, header, titles, body)


def count_expected(cells: list[str], expected: tuple[str, ...]) -> int:
    return len({*map(name_key, cells)} & {*map(name_key, expected)}) if expected else 0


def _is_data(row: Row, width: int) -> bool:
    """Anything that might be, so that no row of a file without a header is skipped as a title."""
    is_title = is_text(row.cells[0]) and row.filled == 1 if len(row.cells) == width else all(map(is_text, row.cells))
    return not (row.is_comment or is_title) or (width == 1 and not row.is_comment)


def _find_header(rows: list[Row], width: int, expected: tuple[str, ...]) -> Row | None:
    numeric = number_columns(rows, width)
    used = sum(any(row.cells[i] for row in rows[len(rows) // 2 :] if len(row.cells) > i) for i in range(width))

    def has_number(row: Row) -> bool:
        return len(row.cells) == width and not row.is_comment and any(is_number(row.cells[i]) for i in numeric)

    def is_full(row: Row) -> bool:
        """A title has one cell. Row names have no name."""
        return 2 * row.filled > used or (not row.cells[0] and row.filled >= used - 1)

    def could_name(row: Row) -> bool:
        names = row.names(width)
        return len(names) == width and is_full(row) and (not numeric or any(is_text(names[i]) for i in numeric))

    if named := _named_header(rows, width, expected, [has_number(row) for row in rows]):
        return named
    if not numeric:
        return next((row for row in rows if could_name(row) and not row.is_comment), rows[0])
    above = list(takewhile(lambda row: not has_number(row), rows))
    fitting = [row for row in above if could_name(row) and not (row.is_comment and row.cells[0] != "#")]
    if fitting := [row for row in fitting if len(row.cells) == width or not row.is_comment]:
        return _likeliest(fitting, rows, width)
    if could_name(rows[len(above)]):  # some of the names are numbers, such as years
        return rows[len(above)]
    # A header of another width is one with row names below it, or one that ragged rows must be held against.
    odd = [row for row in above if len(row.cells) != width and not row.is_comment and all(map(is_text, row.cells))]
    return odd[-1] if odd and (odd[-1].filled > 1 or width == 2) else None


def _named_header(rows: list[Row], width: int, expected: tuple[str, ...], has_number: list[bool]) -> Row | None:
    """The row with most of the expected names. Of several above the data, the one that is most like a header."""
    first_full = next((row for row, flag in zip(rows, has_number, strict=True) if flag), None)
    wordy = tuple(name for name in expected if name_key(name) not in ("x", "y"))  # these may be labels, too
    counts = [
        count_expected(row.names(width), expected if not flag else wordy if row is first_full else ())
        * (width - 1 <= len(row.names(width)) <= width)
        for row, flag in zip(rows, has_number, strict=True)
    ]
    if not any(counts):
        return None
    first = counts.index(max(counts))
    run = takewhile(lambda i: i == first or not has_number[i], range(first, len(rows)))
    best = [rows[i] for i in run if counts[i] == counts[first]]
    if not any(has_number[first:]):  # a table of text, in which a label may be spelled like a name
        return best[0]
    return max(reversed(best), key=lambda row: row.filled) if len(best) > 1 else _unless_title(best[0], rows, width)


def _unless_title(row: Row, rows: list[Row], width: int) -> Row | None:
    """A title can be just a column's name."""
    lone = width > 1 and row.filled == 1 and bool(row.cells[0])
    below = rows[rows.index(row) + 1 :][:1]
    return None if lone and below and all(map(is_text, filter(None, below[0].cells))) else row


def _likeliest(fitting: list[Row], rows: list[Row], width: int) -> Row:
    """The fullest, then the one after the last gap, then the first: a row of units or a slip may follow a header."""
    ends = {row.end for row in rows}

    def likelihood(row: Row) -> tuple[bool, int, int]:
        is_prose = row.cells[0].endswith(":") or (width == 1 and len(row.cells[0].split()) > 2)
        gaps = sum(other.line - 1 not in ends for other in rows[1:] if other.line <= row.line)
        return not is_prose, row.filled, gaps

    return max(fitting, key=likelihood)
