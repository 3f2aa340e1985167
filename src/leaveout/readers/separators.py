"""Find what separates the cells of a text file."""

from __future__ import annotations

import csv
import re
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from operator import or_

from leaveout.files.errors import InputError
from leaveout.readers.cells import RULE, SPACE, is_count, is_number, is_several, is_text, shown
from leaveout.readers.header import Row, TableHead, count_expected, find_layout, number_columns
from leaveout.readers.source import Hints

SPACES, GUTTERS, NONE = " ", "  ", "\x1f"
"""Any run of spaces and tabs; a run of two or more, for labels with spaces in them; and a single column."""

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
        return is_count([row.cells[0] for row in self.layout.body])

    @property
    def names(self) -> list[str]:
        names, layout = self.layout.names, self.layout
        if self.has_row_names:
            return ["", *names]
        is_padding = not any(cell for row in layout.body for cell in row.cells[len(names) :])
        return names + [""] * (layout.width - len(names)) if is_padding else names


def delimited(data: bytes, separator: str, columns: ColumnSpans | None = None) -> tuple[bytes, str]:
    """The text as plain CSV, line for line, and its delimiter."""
    if columns:
        return "\n".join(NONE.join(columns.cells(line)) for line in data.decode().split("\n")).encode(), NONE
    if separator == SPACES and b'"' not in data:
        return _squeezed(data).replace(b" ", NONE.encode()), NONE
    if separator in (SPACES, GUTTERS):
        data = re.sub(rb"[ \t]*+\n[ \t]*", b"\n", data.strip(b" \t")) if _has_margins(data) else data
        gap = rb"[ \t]+" if separator == SPACES else rb"[ \t]{2,}|\t"
        return _outside_quotes(gap, NONE.encode(), data, rb" \t"), NONE
    if separator.encode() + b' "' in data or b'  "' in data:  # a quote after a space would count as text
        mark = re.escape(separator.encode())
        data = _outside_quotes(rb'(?<![^\n%b]) +(?=")' % mark, b"", data, mark + b" ")
    return data, separator


def _squeezed(data: bytes) -> bytes:
    """With single spaces, and only between cells. This is several times as fast as a regular expression."""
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
    return re.sub(rb"((?<![^\n%b])%b)|%b" % (before, _QUOTED, pattern), lambda m: m[1] or replacement, data)


def find_split(head: bytes, first_line: int, name: str, hints: Hints) -> Split:
    """Try each separator on the first lines, and take the one that makes the best table."""
    candidates = _CANDIDATES if hints.separator is None else [_named(hints.separator)]
    splits = [split for separator in candidates for split in _splits(head, first_line, separator, hints) if split]
    splits = [split for split in splits if hints.separator is not None or _is_table(split)]
    best = max(splits, key=lambda split: _merit(split, hints), default=None)
    single = _split(head, first_line, NONE, hints)
    if single and hints.separator is None and (best is None or _is_one_column(best, single, name, hints)):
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
    """Spaces can be read in three ways: by the cells' places, by wide gaps, and by every gap."""
    plain = _split(head, first_line, separator, hints)
    if separator != SPACES:
        return [plain]
    gutters, columns = _split(head, first_line, GUTTERS, hints), find_columns(head.decode())
    if not (columns and (aligned := _split(head, first_line, SPACES, hints, columns))):
        return [gutters, plain]
    if plain and aligned.layout == plain.layout:
        return [plain]
    # Cells may line up by chance, so places come last, unless the header leaves room for row names.
    if not aligned.names[0]:
        return [aligned, plain]
    is_glued = gutters and any(is_several(cell) for row in gutters.layout.body for cell in row.cells)
    return [None if is_glued else gutters, None if plain and plain.has_row_names else plain, aligned]


def _split(
    head: bytes, first_line: int, separator: str, hints: Hints, columns: ColumnSpans | None = None
) -> Split | None:
    if not (rows := _rows(head, first_line, separator, columns)):
        return None
    layout = find_layout(rows, hints)
    start = b"".join(head.split(b"\n")[layout.start - first_line :][:1])
    after_quote = re.match(_QUOTED + rb" *([^ ])", start)
    is_stray = separator not in (SPACES, GUTTERS) and after_quote is not None and after_quote[1] != separator.encode()
    split = Split(separator, layout, start.startswith(b'"'), is_stray, columns=columns)
    if _has_row_names(split, hints):
        return replace(split, has_row_names=True)
    if len(split.names) == 1 < layout.width and not (hints.header or count_expected(split.names, hints.expected)):
        return replace(split, layout=find_layout(rows, replace(hints, header=0)))  # that was a title
    return split


def _has_row_names(split: Split, hints: Hints) -> bool:
    """R writes a name for every column but that of its row names, which are all different."""
    layout = split.layout
    if len(split.names) != layout.width - 1 or len({row.cells[0] for row in layout.body}) < len(layout.body):
        return False
    if split.separator == "," and not (
        split.is_quoted or (hints.separator and split.is_counted)
    ):  # the extra cell may be what follows a decimal comma
        return not all(row.cells[-1].isdigit() for row in layout.body if len(row.cells) == layout.width)
    firsts = [row.cells[0] for row in layout.body]
    if (
        split.separator in (SPACES, GUTTERS)
        and not (split.is_quoted or hints.separator)
        and all(map(is_number, firsts))
    ):
        # The extra cell may be half of a label such as `Site 2`, and these the first column.
        return all(map(str.isdigit, firsts)) and firsts == sorted(firsts, key=lambda first: (len(first), first))
    return True


def _is_table(split: Split) -> bool:
    layout = split.layout
    rows = [row for row in [layout.header, *layout.body] if row and not row.is_comment]
    fitting = sum(len(row.cells) == layout.width for row in rows)
    lone_numbers = sum(len(row.cells) == 1 and is_number(row.cells[0]) for row in [*layout.titles, *rows])
    if layout.width == 1 or fitting <= lone_numbers or 3 * fitting < len(rows):
        return False
    if split.separator in (SPACES, GUTTERS):
        ends_cell = sum(any(cell.endswith((",", ";", "|")) for cell in row.cells[:-1]) for row in rows)
        return 2 * ends_cell < len(rows) and bool(number_columns(layout.body, layout.width))
    return True


def _merit(split: Split, hints: Hints) -> tuple[float, ...]:
    layout = split.layout
    cells = [cell for row in layout.body[:20] for cell in row.cells]
    is_even = all(len(row.cells) == layout.width or row.is_comment for row in layout.body)
    is_named = bool(layout.header) and len(split.names) == layout.width and not any(map(is_number, split.names))
    is_named = is_named and (not split.has_row_names or (split.separator == SPACES and len(split.names) > 2))
    return (
        is_even or split.separator not in (SPACES, GUTTERS),  # spaces are everywhere, so they must make a whole table
        not (cells and all("\t" in "".join(row.cells) for row in layout.body)),
        not split.has_stray_quotes,
        count_expected(split.names, hints.expected) if layout.header else 0,
        is_named,
        -len(layout.titles) if is_named else 0,
        bool(number_columns(layout.body, layout.width)),
        0 if is_named else sum(map(is_number, cells)) / max(len(cells), 1),
        is_even,
    )


def _is_one_column(best: Split, single: Split, name: str, hints: Hints) -> bool:
    """Whether lines such as `1,5` or `1 234` are one number each, although they can be split."""
    layout = best.layout
    rows = [row for row in [single.layout.header, *single.layout.body] if row and row.line >= layout.start]
    texts = {row.line for row in rows if is_text(row.cells[0])}
    if best.separator not in (",", SPACES) or best.columns or _is_quoted_or_counted(best):
        return False
    if sum(is_number(row.cells[0]) for row in rows) <= len(texts):
        return False
    if any(row.line in texts and not any(map(is_text, row.cells)) for row in layout.body):  # such as 1.5,2
        return False
    if layout.header and len(layout.names) == layout.width and not _is_phrase(single, best.separator):
        return False
    if best.separator == "," and hints.decimal == "comma":
        return True
    is_uneven = any(len(row.cells) != layout.width for row in layout.body)
    has_one_name = best.separator == "," and single.layout.header and "," not in single.layout.names[0]
    if is_uneven or (
        has_one_name and not (best.is_counted and len(layout.body) > 2 and not texts)
    ):  # R's row names count up
        return True
    row = next(row for row in rows if is_number(row.cells[0]))
    word = "comma" if best.separator == "," else "space"
    message = f"{shown(row.cells[0])} is one number or several. Pass --separator none or --separator {word}."
    raise InputError.at(name, row.line, message)


def _is_quoted_or_counted(split: Split) -> bool:
    """Row names as R makes them."""
    return split.has_row_names and (split.is_quoted or (split.is_counted and split.separator == SPACES))


def _is_phrase(single: Split, separator: str) -> bool:
    """A header such as `weight, kg`, above numbers that have no space after their commas."""
    return separator == "," and single.layout.header is not None and ", " in single.layout.header.cells[0]


_MOST_TITLES = 12
_ASIDE = re.compile(rf"\s*(#(\s.*)?|{RULE}|(<\w+>\s*)*)")
"""A comment, a rule, the types under a tibble's names, or nothing."""
_TYPES = re.compile(r"(\s*<\w+>)+\s*")


@dataclass(frozen=True)
class _Span:
    """Places on a line, with what the header and the rows have there."""

    start: int
    stop: int
    name: str
    cells: list[str]
    is_set_left: bool

    @classmethod
    def of(cls, start: int, stop: int, lines: list[str]) -> "_Span":
        name, *cells = (line[start:stop].strip() for line in lines)
        return cls(start, stop, name, cells, 0 < len(name) < stop - start and lines[0][start] != " ")

    @property
    def is_part(self) -> bool:
        """Of a label, or of a name, that has a space in it."""
        return not (self.name and any(self.cells))

    @property
    def could_name_rows(self) -> bool:
        return not self.name and all(self.cells) and len(set(self.cells)) == len(self.cells)

    @property
    def counts(self) -> bool:
        return is_count([cell.removesuffix(":") for cell in self.cells])

    @property
    def is_label(self) -> bool:
        return any(map(is_text, self.cells)) and not self.counts


@dataclass(frozen=True)
class ColumnSpans:
    spans: list[tuple[int, int]]
    titles: list[str]
    unwanted: str
    """A line under the header that holds no data."""

    def cells(self, line: str) -> list[str]:
        """A line that is out of line, such as a title or a row with a wider number, is split at its spaces."""
        if line == self.unwanted:
            return []
        cells = [line[start:stop] for start, stop in self.spans]
        is_in_line = line not in self.titles and len("".join(cells).replace(" ", "")) == len(line.replace(" ", ""))
        return [cell.strip() for cell in cells] if is_in_line and not _ASIDE.fullmatch(line) else line.split()


def find_columns(head: str) -> ColumnSpans | None:
    """Those of the first line that has the rest in columns under it."""
    if "\t" in head or '"' in head or not re.search(r"  |^ ", head, re.MULTILINE):
        return None
    lines = [line for line in head.split("\n") if not _ASIDE.fullmatch(line)]
    types = next(filter(_TYPES.fullmatch, head.split("\n")), "")
    for first in range(min(_MOST_TITLES, len(lines) - 2)):
        header, second, *rest = lines[first:]
        # pandas puts the name of the index on a line of its own.
        is_alone = header[0] == " " != second[0] and len(second.split()) == 1
        is_index = is_alone and is_text(second.strip()) and is_number(rest[0].split()[0])
        if _are_columns(spans := _spans([header, *rest] if is_index else [header, second, *rest])):
            return ColumnSpans(
                [(span.start, span.stop) for span in spans], lines[:first], second if is_index else types
            )
    return None


def _spans(lines: list[str]) -> list[_Span]:
    """What lies between the places that are blank on every line."""
    filled = reduce(or_, (int(re.sub(r"[^ ]", "1", line[::-1]).replace(" ", "0"), 2) for line in lines))
    spans = [_Span.of(*run.span(), lines) for run in re.finditer("1+", f"{filled:b}"[::-1])]
    while (first := _to_join(spans)) is not None:
        spans[first : first + 2] = [_Span.of(spans[first].start, spans[first + 1].stop, lines)]
    return spans


def _to_join(spans: list[_Span]) -> int | None:
    """The first of two neighbours, one space apart, that are one column."""
    for index, span in enumerate(spans):
        left = [own for own in spans[:index][-1:] if span.start - own.stop == 1]
        right = [own for own in spans[index + 1 :][:1] if own.start - span.stop == 1]
        is_row_names = index == 0 and span.could_name_rows and (span.counts or all(own.name for own in right))
        if (left or right) and span.is_part and not is_row_names:
            # The rest of a label is text, and labels and names are mostly set to the right.
            is_left = left and (not right or right[0].is_set_left or (left[0].is_label and not right[0].is_label))
            return index - 1 if is_left else index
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
    names, gaps = spans[0].cells, [right.start - left.stop for left, right in pairwise(spans)]
    joined = map(" ".join, zip(names, spans[1].cells, strict=True))
    return gaps[0] == 1 and 1 not in gaps[1:] and not spans[0].counts and all(map(is_number, joined))
