"""Find what separates the cells of a text file: the separator under which most of the first lines make a table."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

from leaveout.errors import InputError
from leaveout.readers.header import Row, TableHead, count_expected, find_layout, number_columns
from leaveout.readers.numbers import SPACE, is_count, is_number, is_several, is_text, shown
from leaveout.readers.printed import PrintedColumns, find_columns
from leaveout.readers.source import Hints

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
        separator = NAMED.get(hints.separator, hints.separator)
        if len(separator) != 1 or not separator.isascii() or separator in '"\n\r\0':
            raise InputError(f"--separator must be comma, semicolon, tab, space, none or one sign, not {separator!r}.")
        return _read_with(separator, head, first_line, hints)
    single = _read_with(NONE, head, first_line, hints)
    present = [sign for sign in _CANDIDATES if sign.encode() in head or (sign == SPACES and b"\t" in head)]
    splits = [_read_with(separator, head, first_line, hints) for separator in present]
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
    if separator in (SPACES, GUTTERS):
        return _outside_quotes(data, _parted_at_spaces if separator == SPACES else _parted_at_gutters, rb" \t"), NONE
    if b'"' in data and (separator.encode() + b' "' in data or b'  "' in data):  # or such a quote would count as text
        sign = re.escape(separator.encode())
        spaces_before_quote = re.compile(rb'(?<![^\n%b]) +(?=["\r])' % sign)
        data = _outside_quotes(data, partial(spaces_before_quote.sub, b""), sign + b" ")
    return data, separator


def _parted_at_spaces(text: bytes) -> bytes:
    text = text.replace(b"\t", b" ")
    while b"  " in text:  # this is several times as fast as a regular expression
        text = text.replace(b"    ", b" ").replace(b"  ", b" ")
    return text.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ").replace(b" ", NONE.encode())


def _parted_at_gutters(text: bytes) -> bytes:
    text = b"\n".join(line.strip(b" \t") for line in text.split(b"\n"))
    return re.sub(rb"[ \t]{2,}|\t", NONE.encode(), text)


def _outside_quotes(data: bytes, change: Callable[[bytes], bytes], before: bytes) -> bytes:
    """Change all but the quoted cells, which start a line or follow a character of `before`.

    `change` sees each quoted cell as a carriage return, of which the text has none left.
    """
    parts = re.split(rb'("(?<![^\n%b]")(?:[^"]*+"")*+[^"]*+")' % before, data)
    parts[::2] = change(b"\r".join(parts[::2])).split(b"\r")
    return b"".join(parts)
