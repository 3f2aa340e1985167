"""Find what separates the cells of a text file.

Each candidate separator splits the first lines, and the one that makes the best table wins. Text in columns, as R,
pandas and Stata print it, is also split by where the cells stand. There a label may hold spaces, a cell may be blank,
and row names need no name.
"""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass, replace
from itertools import pairwise

from leaveout.files.errors import InputError
from leaveout.readers.header import Row, TableHead, count_expected, find_layout, number_columns
from leaveout.readers.source import Hints
from leaveout.readers.spelling import RULE, SPACE, is_count, is_number, is_several, is_text, shown

SPACES = " "
"""Any run of spaces and tabs."""
GUTTERS = "  "
"""A run of two or more spaces, for labels with spaces in them."""
NONE = "\x1f"
"""No separator: the file has a single column."""

NAMED = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": SPACES, "none": NONE}
_CANDIDATES = ("\t", ";", "|", ",", SPACES)
"""The likelier a character is inside a cell, the later it comes."""

_QUOTED = rb'"(?:[^"]|"")*+"'


@dataclass(frozen=True)
class Split:
    """The first rows of a file, as one separator divides them."""

    separator: str
    layout: TableHead
    is_quoted: bool
    """Whether the data start with a quote."""
    has_stray_quotes: bool
    has_row_names: bool = False
    columns: ColumnSpans | None = None
    """Where the cells stand, if spaces alone do not tell."""

    @property
    def is_counted(self) -> bool:
        """Whether the first column numbers the rows."""
        return is_count([row.cells[0] for row in self.layout.body])

    @property
    def names(self) -> list[str]:
        """The header's names, with "" for the row names and for empty columns at the right."""
        names = self.layout.names
        if self.has_row_names:
            return ["", *names]
        if any(cell for row in self.layout.body for cell in row.cells[len(names) :]):
            return names
        return names + [""] * (self.layout.width - len(names))


def delimited(data: bytes, separator: str, columns: ColumnSpans | None = None) -> tuple[bytes, str]:
    """Turn the text into plain CSV, line for line. Also give the delimiter that it then has."""
    if columns:
        lines = [NONE.join(columns.cells(line)) for line in data.decode().split("\n")]
        return "\n".join(lines).encode(), NONE
    if separator == SPACES and b'"' not in data:
        return _squeezed(data).replace(b" ", NONE.encode()), NONE
    if separator in (SPACES, GUTTERS):
        if _has_margins(data):
            data = re.sub(rb"[ \t]*+\n[ \t]*", b"\n", data.strip(b" \t"))
        gap = rb"[ \t]+" if separator == SPACES else rb"[ \t]{2,}|\t"
        return _outside_quotes(gap, NONE.encode(), data, rb" \t"), NONE
    if separator.encode() + b' "' in data or b'  "' in data:  # a quote after a space would count as text
        mark = re.escape(separator.encode())
        data = _outside_quotes(rb'(?<![^\n%b]) +(?=")' % mark, b"", data, mark + b" ")
    return data, separator


def _squeezed(data: bytes) -> bytes:
    """Leave single spaces, and only between cells. This is several times as fast as a regular expression."""
    data = data.replace(b"\t", b" ")
    while b"  " in data:
        data = data.replace(b"    ", b" ").replace(b"  ", b" ")
    return data.replace(b" \n", b"\n").replace(b"\n ", b"\n").strip(b" ")


def _has_margins(data: bytes) -> bool:
    edges = (b" \n", b"\t\n", b"\n ", b"\n\t")
    return bool(data[:1].isspace() or data[-1:] in b" \t" or any(edge in data for edge in edges))


def _outside_quotes(pattern: bytes, replacement: bytes, data: bytes, before: bytes) -> bytes:
    """Replace a pattern, but not in a quoted cell. Such a cell starts a line or follows a character of `before`."""
    if b'"' not in data:
        return re.sub(pattern, replacement, data)
    quoted_cell = rb"(?<![^\n%b])%b" % (before, _QUOTED)
    return re.sub(rb"(%b)|%b" % (quoted_cell, pattern), lambda match: match[1] or replacement, data)


def find_split(head: bytes, first_line: int, name: str, hints: Hints) -> Split:
    """Try each separator on the first lines, and take the one that makes the best table."""
    candidates = _CANDIDATES if hints.separator is None else [_named(hints.separator)]
    splits: list[Split] = []
    for separator in candidates:
        splits += filter(None, _splits(head, first_line, separator, hints))
    if hints.separator is None:
        splits = list(filter(_is_table, splits))
    best = max(splits, key=lambda split: _merit(split, hints), default=None)
    if hints.separator is None:
        single = _split(head, first_line, NONE, hints)
        if single and (best is None or _is_one_column(best, single, name, hints)):
            best = single
    if best is None:
        raise InputError.at(name, None, "there is no table here. Check that the file was saved whole.")
    if best.separator == "," and best.layout.header is None:
        _require_no_rival(best, splits, name, hints)
    return best


def _require_no_rival(best: Split, splits: list[Split], name: str, hints: Hints) -> None:
    """With no header, `a 4,5` may be a label and a decimal, or the label `a 4` and a 5."""
    if any(split.separator == SPACES and _merit(split, hints) == _merit(best, hints) for split in splits):
        message = "commas or spaces may separate these cells. Pass --separator comma or --separator space."
        raise InputError.at(name, best.layout.start, message)


def _named(separator: str) -> str:
    separator = NAMED.get(separator, separator)
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r\0':
        raise InputError(f"--separator must be comma, semicolon, tab, space, none or one sign, not {separator!r}.")
    return separator


def _rows(head: bytes, first_line: int, separator: str, columns: ColumnSpans | None) -> list[Row]:
    data, delimiter = delimited(head, separator, columns)
    reader = csv.reader((f"{line}\n" for line in data.decode().split("\n")), delimiter=delimiter)
    rows: list[Row] = []
    line = first_line
    while True:
        try:
            cells = [cell.strip(SPACE) for cell in next(reader)]
        except (StopIteration, csv.Error):  # at a huge cell, the rows above it must do
            return rows
        if any(cells):
            rows.append(Row(line, first_line + reader.line_num - 1, cells))
        line = first_line + reader.line_num


def _splits(head: bytes, first_line: int, separator: str, hints: Hints) -> list[Split | None]:
    """The ways to read the lines with one separator, in the order in which they win a tie.

    Spaces can be read in three ways: by the cells' places, by wide gaps, and by every gap.
    """
    plain = _split(head, first_line, separator, hints)
    if separator != SPACES:
        return [plain]
    gutters = _split(head, first_line, GUTTERS, hints)
    columns = _find_columns(head.decode())
    aligned = _split(head, first_line, SPACES, hints, columns) if columns else None
    if aligned is None:
        return [gutters, plain]
    if plain and aligned.layout == plain.layout:
        return [plain]
    # Cells may line up by chance, so places come last, unless the header leaves room for row names.
    if not aligned.names[0]:
        return [aligned, plain]
    if gutters and any(is_several(cell) for row in gutters.layout.body for cell in row.cells):
        gutters = None
    if plain and plain.has_row_names:
        plain = None
    return [gutters, plain, aligned]


def _split(
    head: bytes, first_line: int, separator: str, hints: Hints, columns: ColumnSpans | None = None
) -> Split | None:
    rows = _rows(head, first_line, separator, columns)
    if not rows:
        return None
    layout = find_layout(rows, hints)
    data_lines = head.split(b"\n")[layout.start - first_line :]
    first_data = data_lines[0] if data_lines else b""
    after_quote = re.match(_QUOTED + rb" *([^ ])", first_data)
    is_stray = separator not in (SPACES, GUTTERS) and after_quote is not None and after_quote[1] != separator.encode()
    split = Split(separator, layout, first_data.startswith(b'"'), is_stray, columns=columns)
    if _has_row_names(split, hints):
        return replace(split, has_row_names=True)
    is_one_name = len(split.names) == 1 and layout.width > 1
    if is_one_name and not (hints.header or count_expected(split.names, hints.expected)):
        return replace(split, layout=find_layout(rows, replace(hints, header=0)))  # that name was a title
    return split


def _has_row_names(split: Split, hints: Hints) -> bool:
    """R writes a name for every column but that of its row names, which are all different."""
    layout = split.layout
    first_cells = [row.cells[0] for row in layout.body]
    if len(split.names) != layout.width - 1 or len(set(first_cells)) < len(first_cells):
        return False
    if split.is_quoted:
        return True
    if split.separator == "," and not (hints.separator and split.is_counted):
        # The extra cell may be what follows a decimal comma.
        return not all(row.cells[-1].isdigit() for row in layout.body if len(row.cells) == layout.width)
    if split.separator in (SPACES, GUTTERS) and not hints.separator and all(map(is_number, first_cells)):
        # The extra cell may be half of a label such as `Site 2`, and these numbers the first column.
        is_rising = first_cells == sorted(first_cells, key=lambda cell: (len(cell), cell))
        return is_rising and all(map(str.isdigit, first_cells))
    return True


def _is_table(split: Split) -> bool:
    """Whether the separator gives enough rows of the same width to be taken seriously."""
    layout = split.layout
    rows = [row for row in [layout.header, *layout.body] if row and not row.is_comment]
    fitting = sum(len(row.cells) == layout.width for row in rows)
    lone_numbers = sum(len(row.cells) == 1 and is_number(row.cells[0]) for row in [*layout.titles, *rows])
    if layout.width == 1 or fitting <= lone_numbers or 3 * fitting < len(rows):
        return False
    if split.separator in (SPACES, GUTTERS):
        with_other_separator = sum(any(cell.endswith((",", ";", "|")) for cell in row.cells[:-1]) for row in rows)
        return 2 * with_other_separator < len(rows) and bool(number_columns(layout.body, layout.width))
    return True


def _merit(split: Split, hints: Hints) -> tuple[float, ...]:
    """How good a table the split makes. The criteria are in order of weight, and more is better."""
    layout = split.layout
    cells = [cell for row in layout.body[:20] for cell in row.cells]
    is_even = all(len(row.cells) == layout.width or row.is_comment for row in layout.body)
    leaves_tabs = bool(cells) and all("\t" in "".join(row.cells) for row in layout.body)
    is_named = bool(layout.header) and len(split.names) == layout.width and not any(map(is_number, split.names))
    if is_named and split.has_row_names:
        is_named = split.separator == SPACES and len(split.names) > 2
    return (
        is_even or split.separator not in (SPACES, GUTTERS),  # spaces are everywhere, so they must make a whole table
        not leaves_tabs,
        not split.has_stray_quotes,
        count_expected(split.names, hints.expected) if layout.header else 0,
        is_named,
        -len(layout.titles) if is_named else 0,
        bool(number_columns(layout.body, layout.width)),
        0 if is_named else sum(map(is_number, cells)) / max(len(cells), 1),
        is_even,
    )


def _is_one_column(best: Split, single: Split, name: str, hints: Hints) -> bool:
    """Whether lines such as `1,5` or `1 234` are one number each, although they can be split.

    `single` is the file read as one column. If nothing settles the question, the user is asked to.
    """
    if best.separator not in (",", SPACES) or best.columns or _is_quoted_or_counted(best):
        return False
    layout = best.layout
    rows = [row for row in [single.layout.header, *single.layout.body] if row and row.line >= layout.start]
    number_rows = [row for row in rows if is_number(row.cells[0])]
    text_lines = {row.line for row in rows if is_text(row.cells[0])}
    if len(number_rows) <= len(text_lines):
        return False
    if any(row.line in text_lines and not any(map(is_text, row.cells)) for row in layout.body):  # such as 1.5,2
        return False
    if layout.header and len(layout.names) == layout.width and not _is_phrase(single, best.separator):
        return False

    if best.separator == "," and hints.decimal == "comma":
        return True
    if any(len(row.cells) != layout.width for row in layout.body):
        return True
    has_one_name = best.separator == "," and single.layout.header and "," not in single.layout.names[0]
    may_be_row_numbers = best.is_counted and len(layout.body) > 2 and not text_lines
    if has_one_name and not may_be_row_numbers:
        return True

    example = number_rows[0]
    word = "comma" if best.separator == "," else "space"
    message = f"{shown(example.cells[0])} is one number or several. Pass --separator none or --separator {word}."
    raise InputError.at(name, example.line, message)


def _is_quoted_or_counted(split: Split) -> bool:
    """Whether the rows have names as R makes them."""
    return split.has_row_names and (split.is_quoted or (split.is_counted and split.separator == SPACES))


def _is_phrase(single: Split, separator: str) -> bool:
    """Whether the header is like `weight, kg`, with a space after its comma."""
    return separator == "," and single.layout.header is not None and ", " in single.layout.header.cells[0]


_MOST_TITLES = 12
_ASIDE = re.compile(rf"\s*(#(\s.*)?|{RULE}|(<\w+>\s*)*)")
"""A comment, a rule, the types under a tibble's names, or nothing."""
_TYPES = re.compile(r"(\s*<\w+>)+\s*")


@dataclass(frozen=True)
class _Span:
    """A range of places on a line, with what the header and the rows have there."""

    start: int
    stop: int
    name: str
    cells: list[str]
    is_set_left: bool

    @classmethod
    def of(cls, start: int, stop: int, lines: list[str]) -> _Span:
        name, *cells = (line[start:stop].strip() for line in lines)
        is_set_left = 0 < len(name) < stop - start and lines[0][start] != " "
        return cls(start, stop, name, cells, is_set_left)

    @property
    def is_part(self) -> bool:
        """Whether it may be only a part of a label, or of a name, that has a space in it."""
        return not (self.name and any(self.cells))

    @property
    def could_name_rows(self) -> bool:
        return not self.name and all(self.cells) and len(set(self.cells)) == len(self.cells)

    @property
    def is_counted(self) -> bool:
        return is_count([cell.removesuffix(":") for cell in self.cells])

    @property
    def is_label(self) -> bool:
        return any(map(is_text, self.cells)) and not self.is_counted


@dataclass(frozen=True)
class ColumnSpans:
    """Where on each line the columns of a printed table stand."""

    spans: list[tuple[int, int]]
    titles: list[str]
    unwanted: str
    """A line under the header that holds no data."""

    def cells(self, line: str) -> list[str]:
        """Split a line. One that does not fit the columns, such as a title, is split at its spaces instead."""
        if line == self.unwanted:
            return []
        cells = [line[start:stop] for start, stop in self.spans]
        is_within_spans = len("".join(cells).replace(" ", "")) == len(line.replace(" ", ""))
        if not is_within_spans or line in self.titles or _ASIDE.fullmatch(line):
            return line.split()
        return [cell.strip() for cell in cells]


def _find_columns(head: str) -> ColumnSpans | None:
    """Find the first line that has the other lines in columns under it, and give those columns."""
    if "\t" in head or '"' in head or not re.search(r"  |^ ", head, re.MULTILINE):
        return None
    lines = [line for line in head.split("\n") if not _ASIDE.fullmatch(line)]
    types_line = next(filter(_TYPES.fullmatch, head.split("\n")), "")
    for first in range(min(_MOST_TITLES, len(lines) - 2)):
        header, second, *rest = lines[first:]
        # pandas puts the name of the index on a line of its own.
        is_alone = header[0] == " " and second[0] != " " and len(second.split()) == 1
        is_index_name = is_alone and is_text(second.strip()) and is_number(rest[0].split()[0])
        spans = _spans([header, *rest] if is_index_name else [header, second, *rest])
        if _are_columns(spans):
            places = [(span.start, span.stop) for span in spans]
            return ColumnSpans(places, lines[:first], second if is_index_name else types_line)
    return None


def _spans(lines: list[str]) -> list[_Span]:
    """Find what lies between the places that are blank on every line."""
    filled = 0  # bit i is set if any line has something at place i
    for line in lines:
        bits = re.sub(r"[^ ]", "1", line).replace(" ", "0")
        filled |= int(bits[::-1], 2)
    spans = [_Span.of(*run.span(), lines) for run in re.finditer("1+", f"{filled:b}"[::-1])]
    while True:
        first = _to_join(spans)
        if first is None:
            return spans
        spans[first : first + 2] = [_Span.of(spans[first].start, spans[first + 1].stop, lines)]


def _to_join(spans: list[_Span]) -> int | None:
    """Find two neighbours, one space apart, that are one column. Give the position of the first."""
    for index, span in enumerate(spans):
        left = None
        right = None
        if index > 0 and span.start - spans[index - 1].stop == 1:
            left = spans[index - 1]
        if index + 1 < len(spans) and spans[index + 1].start - span.stop == 1:
            right = spans[index + 1]
        if not (left or right) or not span.is_part:
            continue
        is_row_names = index == 0 and span.could_name_rows and (span.is_counted or right is None or right.name)
        if is_row_names:
            continue
        # The rest of a label is text, and labels and names are mostly set to the right.
        belongs_left = left and (right is None or right.is_set_left or (left.is_label and not right.is_label))
        return index - 1 if belongs_left else index
    return None


def _are_columns(spans: list[_Span]) -> bool:
    if len(spans) < 2 or not all(span.name and any(span.cells) for span in spans[1:]):
        return False
    if spans[0].name and not all(is_text(span.name) for span in spans):  # that is a row of data
        return False
    if not spans[0].name and (not spans[0].could_name_rows or _may_be_thousands(spans)):
        return False
    return not any("  " in text or is_several(text) for span in spans for text in [span.name, *span.cells])


def _may_be_thousands(spans: list[_Span]) -> bool:
    """Whether what looks like row names may be the 1 of `1 234`."""
    gaps = [right.start - left.stop for left, right in pairwise(spans)]
    if gaps[0] != 1 or 1 in gaps[1:] or spans[0].is_counted:
        return False
    return all(is_number(f"{name} {cell}") for name, cell in zip(spans[0].cells, spans[1].cells, strict=True))
