"""Find what separates the cells of a text file: the separator under which most of the first lines make a table."""

import csv
import re
from dataclasses import dataclass, replace
from itertools import pairwise

from leaveout.errors import InputError
from leaveout.readers.header import Row, TableHead, count_expected, find_layout, number_columns
from leaveout.readers.numbers import RULE, SPACE, is_count, is_number, is_several, is_text, shown
from leaveout.readers.source import Hints

# Tables as R, pandas or Stata print them. Their cells are known by where they stand, so a label may hold spaces.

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


# Choosing the separator

SPACES = " "
"""The separator that stands for any run of spaces and tabs."""
GUTTERS = "  "
"""The separator that stands for a run of two or more spaces, for labels with spaces in them."""
NONE = "\x1f"
"""No separator: the file has a single column."""

NAMED = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": SPACES, "none": NONE}
_CANDIDATES = ("\t", ";", "|", ",", SPACES)
"""The separators to try. The first wins a tie, so the likelier a character is inside a cell, the later it comes."""


@dataclass(frozen=True)
class Split:
    """The first rows of a file, as one separator divides them."""

    separator: str
    layout: TableHead
    has_row_names: bool = False
    columns: PrintedColumns | None = None
    """The columns' positions, if the cells are read by where they stand on a line."""

    @property
    def names(self) -> list[str]:
        """The header's names, with "" for the row names and for empty columns at the right."""
        names = self.layout.names
        if self.has_row_names:
            return ["", *names]
        if any(cell for row in self.layout.body for cell in row.cells[len(names) :]):
            return names
        return names + [""] * (self.layout.width - len(names))

    @property
    def fitting_rows(self) -> int:
        """How many rows have the usual width, with the header if it names every column."""
        layout = self.layout
        is_named = layout.header is not None and len(self.names) == layout.width
        return is_named + sum(len(row.cells) == layout.width for row in layout.body)


def find_split(head: bytes, first_line: int, name: str, hints: Hints) -> Split:
    """Split the first lines with the separator that is named, or else with the one that makes the best table."""
    if hints.separator is not None:
        return _read_with(_named(hints.separator), head, first_line, hints)
    single = _read_with(NONE, head, first_line, hints)
    splits = [_read_with(separator, head, first_line, hints) for separator in _CANDIDATES]
    tables = list(filter(_is_table, splits))
    best = max(tables, key=lambda split: _merit(split, hints), default=None)
    if best is None or _is_one_column(best, single, name, hints):
        return single
    rivals = [split for split in tables if split.separator == SPACES and split.layout.width == best.layout.width]
    is_tied = any(_merit(split, hints) == _merit(best, hints) for split in rivals)
    if is_tied and best.separator == "," and best.layout.header is None:  # such as `a 4,5`
        message = "commas or spaces may separate these cells. Pass --separator comma or --separator space."
        raise InputError.at(name, best.layout.start, message)
    return best


def _named(separator: str) -> str:
    separator = NAMED.get(separator, separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r\0':
        raise InputError(f"--separator must be comma, semicolon, tab, space, none or one sign, not {separator!r}.")
    return separator


def _merit(split: Split, hints: Hints) -> tuple[int, ...]:
    """Return a sort key for how good a table the split makes. The criteria are in order of weight; more is better."""
    layout = split.layout
    names_asked = count_expected(split.names, hints.expected) if layout.header else 0
    numeric = len(number_columns(layout.body, layout.width))
    misfits = sum(len(row.cells) != layout.width and not row.is_comment for row in layout.body)
    is_named = layout.header is not None and len(split.names) == layout.width and not any(map(is_number, split.names))
    return names_asked, numeric > 0, is_named and not misfits, split.fitting_rows - misfits, numeric == layout.width


def _is_table(split: Split) -> bool:
    """Return whether a split makes a table: enough of its rows have the same width.

    Spaces are everywhere, so a split at spaces must also give a column of numbers.
    """
    layout = split.layout
    rows = [row for row in [layout.header, *layout.body] if row and not row.is_comment]
    lone_numbers = sum(len(row.cells) == 1 and is_number(row.cells[0]) for row in [*layout.titles, *rows])
    if layout.width == 1 or split.fitting_rows <= lone_numbers or 3 * split.fitting_rows < len(rows):
        return False
    if split.separator not in (SPACES, GUTTERS):
        return True
    with_other_separator = sum(any(cell.endswith((",", ";", "|")) for cell in row.cells[:-1]) for row in rows)
    return 2 * with_other_separator < len(rows) and bool(number_columns(layout.body, layout.width))


def _is_one_column(best: Split, single: Split, name: str, hints: Hints) -> bool:
    """Return whether lines such as `1,5` or `1 234` are one number each. If nothing settles that, raise InputError."""
    layout = best.layout
    if best.separator not in (",", SPACES) or best.columns or best.has_row_names:
        return False
    lines = [row for row in [single.layout.header, *single.layout.body] if row and row.line >= layout.start]
    numbers = [row for row in lines if is_number(row.cells[0])]
    others = {row.line for row in lines if is_text(row.cells[0])}
    has_two_numbers = any(row.line in others and not any(map(is_text, row.cells)) for row in layout.body)  # 1.5,2
    if len(numbers) <= len(others) or has_two_numbers:
        return False
    title = single.layout.names[0] if single.layout.header else ""
    is_phrase = best.separator == "," and ", " in title  # such as `weight, kg`
    if layout.header and len(layout.names) == layout.width and not is_phrase:
        return False

    if any(len(row.cells) != layout.width for row in layout.body):
        return True
    has_row_numbers = len(layout.body) > 2 and not others and is_count([row.cells[0] for row in layout.body])
    has_one_name = title and "," not in title and not has_row_numbers
    if best.separator == "," and (hints.decimal == "comma" or has_one_name):
        return True
    word = "comma" if best.separator == "," else "space"
    message = f"{shown(numbers[0].cells[0])} is one number or several. Pass --separator none or --separator {word}."
    raise InputError.at(name, numbers[0].line, message)


def _read_with(separator: str, head: bytes, first_line: int, hints: Hints) -> Split:
    """Split the lines. Spaces may part the cells at every gap, at wide gaps only, or where the columns are printed."""

    def split_at(separator: str, columns: PrintedColumns | None = None) -> Split:
        rows = _rows(head, first_line, separator, columns)
        if not rows:
            return Split(separator, TableHead(1, None, [], []))
        split = Split(separator, find_layout(rows, hints), columns=columns)
        if _has_row_names(split, head.split(b"\n")[split.layout.start - first_line :], hints):
            return replace(split, has_row_names=True)
        is_one_name = len(split.names) == 1 and split.layout.width > 1
        if is_one_name and not (hints.header or count_expected(split.names, hints.expected)):
            return replace(split, layout=find_layout(rows, replace(hints, header=0)))  # that name was a title
        return split

    plain = split_at(separator)
    if separator != SPACES:
        return plain
    columns = find_columns(head.decode())
    printed = split_at(SPACES, columns) if columns else None
    if printed and printed.layout == plain.layout:
        return plain
    if printed and not printed.names[0]:  # the header leaves room for row names
        return printed
    gutters = split_at(GUTTERS)
    has_merged_numbers = any(is_several(cell) for row in gutters.layout.body for cell in row.cells)
    # Cells may line up by chance, so their places come last.
    readings = [
        None if has_merged_numbers or not _is_table(gutters) else gutters,
        None if printed and plain.has_row_names else plain,
        printed,
    ]
    return max(filter(None, readings), key=lambda split: _merit(split, hints))


def _has_row_names(split: Split, data_lines: list[bytes], hints: Hints) -> bool:
    """Whether the header is one name short because the rows start with names, all different, as R writes them."""
    body = split.layout.body
    first_cells = [row.cells[0] for row in body]
    if not body or len(split.names) != split.layout.width - 1 or len(set(first_cells)) < len(body):
        return False
    if data_lines[0].startswith(b'"') or (hints.separator and is_count(first_cells)):
        return True
    if any(is_number(cell) and not cell.isdecimal() for cell in first_cells):  # these are measurements
        return False
    if split.separator == ",":  # the extra cell may be what follows a decimal comma
        return not any(is_number(",".join(pair)) for row in body for pair in pairwise(row.cells))
    if split.separator in (SPACES, GUTTERS) and not hints.separator and all(map(is_number, first_cells)):
        # The extra cell may be half of a label such as `Site 2`, or of a number such as `1 234`.
        is_rising = first_cells == sorted(first_cells, key=lambda cell: (len(cell), cell))
        return is_count(first_cells) or (is_rising and not all(is_number(" ".join(row.cells)) for row in body))
    return True


def _rows(head: bytes, first_line: int, separator: str, columns: PrintedColumns | None) -> list[Row]:
    """The rows that are not empty, with the spaces round their cells stripped."""
    data, delimiter = delimited(head, separator, columns)
    reader = csv.reader((f"{line}\n" for line in data.decode().split("\n")), delimiter=delimiter)
    rows: list[Row] = []
    while True:
        line = first_line + reader.line_num
        try:
            cells = [cell.strip(SPACE) for cell in next(reader)]
        except (StopIteration, csv.Error):  # at a huge cell, the rows above it must do
            return rows
        if any(cells):
            rows.append(Row(line, first_line + reader.line_num - 1, cells))


def delimited(data: bytes, separator: str, columns: PrintedColumns | None = None) -> tuple[bytes, str]:
    """Turn the text into plain CSV, line for line. Also give the delimiter that it then has."""
    if columns:
        lines = [NONE.join(columns.cells(line)) for line in data.decode().split("\n")]
        return "\n".join(lines).encode(), NONE
    if separator == SPACES and b'"' not in data:  # this is several times as fast as the regular expressions below
        data = data.replace(b"\t", b" ")
        while b"  " in data:
            data = data.replace(b"    ", b" ").replace(b"  ", b" ")
        return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ").replace(b" ", NONE.encode()), NONE
    if separator in (SPACES, GUTTERS):
        data = b"\n".join(line.strip(b" \t") for line in data.split(b"\n"))
        gap = rb"[ \t]+" if separator == SPACES else rb"[ \t]{2,}|\t"
        return _replace_outside_quotes(gap, NONE.encode(), data, rb" \t"), NONE
    if separator.encode() + b' "' in data or b'  "' in data:  # a quote after a space would count as text
        mark = re.escape(separator.encode())
        data = _replace_outside_quotes(rb'(?<![^\n%b]) +(?=")' % mark, b"", data, mark + b" ")
    return data, separator


def _replace_outside_quotes(pattern: bytes, replacement: bytes, data: bytes, before: bytes) -> bytes:
    """Replace a pattern, but not in a quoted cell. Such a cell starts a line or follows a character of `before`."""
    if b'"' not in data:
        return re.sub(pattern, replacement, data)
    quoted_cell = rb'(?<![^\n%b])"(?:[^"]|"")*+"' % before
    return re.sub(rb"(%b)|%b" % (quoted_cell, pattern), lambda match: match[1] or replacement, data)
