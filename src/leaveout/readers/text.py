"""CSV, TSV and text in columns. Every cell is read as text, so that a label stays as it was typed."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from leaveout.errors import InputError, counted, listed
from leaveout.readers.header import HEAD
from leaveout.readers.numbers import MISSING, NUMBER, RULE, SPACE, Cells, Mask, Rows, as_array, matches, take
from leaveout.readers.separators import GUTTERS, NONE, SPACES, Split, delimited, find_split
from leaveout.readers.source import Hints, as_utf8
from leaveout.readers.table import DataColumn, DataTable, as_text

_BLOCK = 2**24
"""The bytes that Arrow reads at a time. A row must fit in them."""

_END_OF_FILE = b"\x1a\x00"  # DOS's end-of-file mark, and padding
_HEAD_BYTES = 2**17
_HEAD = re.compile(rb"(?:[\s,;]*+[^\n]*\n?){1,%d}" % HEAD)
_PRINT_FOOTER = re.compile(
    rb"\n(\[\d+ rows x \d+ columns\]|((Name|Length): .*)?dtype: \w+| \[ reached .*|# \S+ .*more (row|var).*)\s*$"
)
"""The pattern of the footers that pandas, R and a tibble add to a printed table."""
_EXCEL_SEPARATOR = re.compile(rb'"?sep=([ -~\t])"?[ ,;\t]*(?=\n)', re.IGNORECASE)


def read_text(data: bytes, name: str, hints: Hints) -> DataTable:
    """Find the separator and the header on the first lines, and then let Arrow read the rest."""
    data, encoding = as_utf8(data, name, hints.encoding)
    notes = []
    if hints.encoding is None and not encoding.startswith("utf"):
        notes.append(f"The file is not UTF-8, so it is read as {encoding.title()}. For another, pass --encoding.")
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(_END_OF_FILE)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.startswith(b"```"):  # the fence of a table that was copied from Markdown
        data = re.sub(rb"(?m)^```.*", b"", data)
    if hints.last is not None:
        data = data[: _offset(data, hints.last + 1)]
    separator_line = _EXCEL_SEPARATOR.match(data)
    if separator_line:
        data = data[separator_line.end() :]
        hints = replace(hints, separator=hints.separator or separator_line[1].decode())
    if _PRINT_FOOTER.search(data[-500:]):
        message = "this is a print of a table, which may leave out rows or columns. Save the table itself as CSV."
        raise InputError.at(name, None, message)

    split = _find_split(data, name, hints)
    layout = split.layout
    names = split.names
    layout.require_clear_start(name, hints, "line")
    if split.separator in (SPACES, GUTTERS) and not hints.header:
        _require_words_over_columns(data, split, name)
    notes += layout.notes(hints, "line")
    if split.has_row_names:
        notes.append("The header is one name short, so the first cell of each line is taken for a row name, as in R.")
    if not layout.body:
        _record_lines(data, ",", 1, name, notes)  # a quote that is never closed may have swallowed the rows
        return DataTable(name, [], np.empty(0, np.intp))

    body, delimiter = delimited(data[_offset(data, layout.start) :], split.separator, split.columns)
    if len(names) == 1 and b'""' in body:  # as pandas writes a missing value that is alone on its line
        body = re.sub(rb'(?m)^""$', b"NA", body)
    columns, lines, comments = _parse(body, delimiter, len(names), layout.start, name, notes)

    is_data = ~_is_empty_row(columns)
    if len(names) > 1 and b"#" in body and (body.startswith(b"#") or b"\n#" in body):  # the first search is quicker
        is_commented = _is_commented_out(columns[0], lines, notes)
        is_data &= ~is_commented
        comments = sorted([*comments, *lines[is_commented]])
    if not is_data.all():
        rows = np.flatnonzero(is_data)
        columns, lines = [take(cells, rows) for cells in columns], lines[rows]
    if comments:
        notes.append(f"Skipped {counted(len(comments), 'comment')} among the rows: line {listed(comments, most=8)}.")
    return DataTable(
        name,
        [DataColumn(title, cells) for title, cells in zip(names, columns, strict=True)],
        lines,
        notes=notes,
        advice=layout.advice("line"),
        has_header=layout.header is not None,
        separator=split.separator,
    )


def _find_split(data: bytes, name: str, hints: Hints) -> Split:
    if re.fullmatch(rb"[\s,;]*+", data):
        raise InputError.at(name, None, "this is empty. Check that the file was saved whole.")
    first_line = hints.header or 1
    head = _HEAD.match(data, _offset(data, first_line))
    if head is None or (hints.header and not head[0].partition(b"\n")[0].strip()):
        raise InputError.at(name, first_line, "there are no names here. Give --header the line that has them.")
    lines = head[0].splitlines(keepends=True)
    enough = max(30, len(lines) * _HEAD_BYTES // max(len(head[0]), 1))  # of a very wide table, fewer lines will do
    return find_split(b"".join(lines[:enough]), first_line, name, hints)


def _require_words_over_columns(data: bytes, split: Split, name: str) -> None:
    """Refuse a comment as the header if it is laid out in columns, and its words do not stand one to a column.

    It is laid out if it has both wide and narrow gaps, or is one of several lines of a header. It may then have as many
    words as there are columns by chance.
    """
    layout = split.layout
    header = layout.header
    row = next((row for row in layout.body if not row.is_comment), None)
    if header is None or row is None or not header.is_comment:
        return
    comment = _line(data, header.line).replace("#", " ", 1)
    first_row = _line(data, row.line)
    above = _line(data, header.line - 1) if header.line > 1 else ""
    has_mixed_gaps = re.search(r"\S  +\S|^   ", comment) and re.search(r"\S \S", comment)
    continues_above = above.startswith("#") and ("  " in above or "  " in first_row)
    continues_below = layout.body[0].is_comment and not re.fullmatch(f"#{RULE}", _line(data, layout.start))
    if not (has_mixed_gaps or continues_above or continues_below):
        return
    words = _places([word for word in layout.names if word != "#"], comment)
    cells = _places(row.cells, first_row)
    nearest = [min(cells, key=lambda cell: max(cell[0], start) - min(cell[1], stop)) for start, stop in words]
    if nearest != cells[-len(words) :]:  # the # itself may name the first column
        raise InputError.at(
            name,
            header.line,
            "the words of this comment do not stand over the columns, so they may not be their names. "
            f"Pass --header 0 to call the columns x1, x2 and so on, or --header {header.line} to take a word for each.",
        )


def _places(cells: list[str], line: str) -> list[tuple[int, int]]:
    """Where each of a line's cells starts and stops."""
    places = []
    stop = 0
    for cell in cells:
        start = max(stop, line.find(cell, stop))
        stop = start + len(cell)
        places.append((start, stop))
    return places


def _line(data: bytes, line: int) -> str:
    return data[_offset(data, line) : _offset(data, line + 1)].decode().rstrip().expandtabs()


def _offset(data: bytes, line: int) -> int:
    """The position at which a line starts, or the end if there are not so many lines."""
    position = 0
    for _ in range(line - 1):
        line_end = data.find(b"\n", position)
        if line_end < 0:
            return len(data)
        position = line_end + 1
    return position


def _parse(
    body: bytes, delimiter: str, width: int, start: int, name: str, notes: list[str]
) -> tuple[list[Cells], Rows, list[int]]:
    """Read the rows. Give the columns, the line of each row, and the lines of comments that do not look like rows."""
    skipped: dict[int, bool] = {}  # by record, whether it is a comment rather than empty
    ragged: list[Any] = []

    def on_misfit(row: Any) -> str:
        text = row.text.strip(SPACE + delimiter)
        is_empty = not text.strip(f'"{SPACE}{delimiter}')
        if is_empty or re.match(r"#(\s|#|$)", text):
            skipped[row.number - 1] = text.startswith("#")
            return "skip"
        ragged.append(row)
        return "error"

    keys = [str(index) for index in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            # Only a single thread numbers the rows that do not fit.
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=_BLOCK),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=b'"' in body,
                ignore_empty_lines=False,
                invalid_row_handler=on_misfit,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        lines = _record_lines(body, delimiter, start, name, notes, ragged[0].number if ragged else None)
        if not ragged:
            raise InputError.at(name, None, f"a line is over {_BLOCK // 2**20} MB long. Check its line ends.") from None
        raise InputError.at(name, int(lines[-1]), _ragged(ragged[0], delimiter, int(lines[-1]))) from None

    lines = np.arange(start, start + table.num_rows + len(skipped))
    if b'"' in body:
        line_count = body.count(b"\n") + (not body.endswith(b"\n"))
        took_last_line_end = table.num_rows and table.columns[-1][-1].as_py().endswith("\n")
        if len(lines) != line_count or took_last_line_end:  # a quoted cell holds a line break
            lines = _record_lines(body, delimiter, start, name, notes)
    comments = [lines[record] for record, is_comment in skipped.items() if is_comment]
    if skipped:
        lines = np.delete(lines, list(skipped))
    return table.columns, lines, comments


def _is_commented_out(first_column: Cells, lines: Rows, notes: list[str]) -> Mask:
    """Which rows are commented out: their first cell, in a column of numbers, is `#` or `# ` and a number.

    Any other # may belong to a label.
    """
    any_number = "|".join(NUMBER.values())
    is_commented = matches(first_column, f"#( +(?:{any_number}))?") & DataColumn("", first_column).holds_numbers
    others = lines[matches(first_column, "(?s)#.*") & ~matches(first_column, MISSING) & ~is_commented]
    if 0 < 2 * len(others) < len(lines):
        notes.append(f"Line {listed(others, most=8)} starts with #, and is read as data.")
    return is_commented


def _ragged(row: Any, delimiter: str, line: int) -> str:
    """The message for a row with too many cells or too few."""
    if '\\"' in row.text:
        cure = """Write a quote in a cell as "", as R's write.csv does, and not after a backslash."""
    elif row.actual_columns < row.expected_columns:
        cure = "Add the missing cells, with NA for a missing value, or delete the line if it is a note."
    elif delimiter == ",":
        cure = "Put a cell with a comma in it between double quotes, be it a label or a number."
        if row.text.startswith("1,") and row.number == 1:
            cure += " If the lines start with R's row numbers, pass --separator comma."
    else:
        cure = "Put a cell with the separator in it between double quotes, or name the separator with --separator."
    if delimiter == NONE:
        cure += " If R wrapped a wide print, save the table with write.csv."
    if row.number > 1:
        cure += f" If the table ends above this line, pass --last {line - 1}."
    return f"this has {counted(row.actual_columns, 'cell')}, and the table has {row.expected_columns}. {cure}"


def _record_lines(
    body: bytes, delimiter: str, start: int, name: str, notes: list[str], count: int | None = None
) -> Rows:
    """The line on which each record starts, where cells may hold line breaks. Stop after `count` records, if given.

    Arrow lets a stray quote swallow the rows below it without a word, so they are read again here, strictly.
    """
    has_ended = False

    def text_lines() -> Iterator[str]:
        nonlocal has_ended
        yield from io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="\n")
        has_ended = True

    reader = csv.reader(text_lines(), delimiter=delimiter, strict=True)
    lines: list[int] = []
    while len(lines) != count:
        line = start + reader.line_num
        try:
            next(reader)
        except StopIteration:
            break
        except csv.Error:
            runs_past_its_line = start + reader.line_num > line + 1
            if runs_past_its_line or has_ended:
                message = 'a quote opens a cell and does not close it. Close it, or write a quote in a cell as "".'
                raise InputError.at(name, line, message) from None
        lines.append(line)
    continued = [line for line, following in pairwise([*lines, start + reader.line_num]) if following > line + 1]
    if continued:
        notes.append(f"A quoted cell runs on past the end of line {listed(continued, most=8)}.")
    return np.array(lines, dtype=np.intp)


def _is_empty_row(columns: list[Cells]) -> Mask:
    """Which rows are wholly empty. Each column is looked at only in the rows that are empty so far."""
    is_empty = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        if not is_empty.any():
            break
        cells = column if is_empty.all() else take(column, np.flatnonzero(is_empty))
        is_empty[is_empty] = as_array(pc.binary_length(as_text(cells))) == 0
    return is_empty
