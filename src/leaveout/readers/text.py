"""CSV, TSV and text in columns. Every cell is read as text, so that a label stays as it was typed."""

import csv
import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from leaveout.files.errors import InputError
from leaveout.messages import counted, listed
from leaveout.readers.arrow import Cells, Rows, as_numpy, matches, take
from leaveout.readers.cells import MISSING, NUMBER, SPACE
from leaveout.readers.header import HEAD
from leaveout.readers.separators import NONE, Split, delimited, find_split
from leaveout.readers.source import Hints, as_utf8
from leaveout.readers.table import DataColumn, DataTable, as_text

_BLOCK = 2**24
"""Arrow reads this much at a time, and a row must fit in it."""

_HEAD_BYTES = 2**17
_HEAD = re.compile(rb"(?:[\s,;]*+[^\n]*\n?){1,%d}" % HEAD)
_PRINT_FOOTER = re.compile(
    rb"\n(\[\d+ rows x \d+ columns\]|((Name|Length): .*)?dtype: \w+| \[ reached .*|# \S+ .*more (row|var).*)\s*$"
)
"""What pandas, R and a tibble add to a print."""
_EXCEL_SEPARATOR = re.compile(rb'"?sep=([ -~\t])"?[ ,;\t]*(?=\n)', re.IGNORECASE)


def read_text(data: bytes, name: str, hints: Hints) -> DataTable:
    data, notes = as_utf8(data, name, hints.encoding)
    if stated := _EXCEL_SEPARATOR.match(data):
        data, hints = data[stated.end() :], replace(hints, separator=hints.separator or stated[1].decode())
    if _PRINT_FOOTER.search(data[-500:]):
        message = "this is a print of a table, which may leave out rows or columns. Save the table itself as CSV."
        raise InputError.at(name, None, message)
    split = _find_split(data, name, hints)
    layout, names = split.layout, split.names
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
    kept = _filled_rows(columns)
    if len(names) > 1 and (body.startswith(b"#") or b"\n#" in body):
        commented = _commented_rows(columns[0], lines, notes)
        kept, comments = np.setdiff1d(kept, commented), sorted([*comments, *lines[commented]])
    if comments:
        notes.append(f"Skipped {counted(len(comments), 'comment')} among the rows: line {listed(comments, most=8)}.")
    columns, lines = [take(column, kept) for column in columns], lines[kept]
    return DataTable(
        name,
        [DataColumn(*pair) for pair in zip(names, columns, strict=True)],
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
    lines = head[0].splitlines(keepends=True)  # of a very wide table, fewer will do
    return find_split(
        b"".join(lines[: max(30, len(lines) * _HEAD_BYTES // max(len(head[0]), 1))]), first_line, name, hints
    )


def _offset(data: bytes, line: int) -> int:
    """Where a line starts."""
    position = 0
    for _ in range(line - 1):
        if not (position := data.find(b"\n", position) + 1):
            return len(data)
    return position


def _parse(
    body: bytes, delimiter: str, width: int, start: int, name: str, notes: list[str]
) -> tuple[list[Cells], Rows, list[int]]:
    """The columns, the line of each row, and the lines of comments that do not look like rows."""
    skipped: dict[int, bool] = {}  # by record, whether it is a comment rather than empty
    ragged: list[Any] = []

    def on_misfit(row: Any) -> str:
        text = row.text.strip(SPACE + delimiter)
        if text.strip(f'"{SPACE}{delimiter}') and not re.match(r"#(\s|#|$)", text):
            ragged.append(row)
            return "error"
        skipped[row.number - 1] = text.startswith("#")
        return "skip"

    try:
        table = _read_csv(body, delimiter, width, on_misfit)
    except pa.ArrowInvalid:
        lines = _record_lines(body, delimiter, start, name, notes, ragged[0].number if ragged else None)
        if not ragged:
            raise InputError.at(name, None, f"a line is over {_BLOCK // 2**20} MB long. Check its line ends.") from None
        raise InputError.at(name, int(lines[-1]), _ragged(ragged[0], delimiter)) from None
    lines = np.arange(start, start + table.num_rows + len(skipped))
    if b'"' in body and (len(lines) != body.count(b"\n") + (not body.endswith(b"\n")) or _ends_open(table)):
        lines = _record_lines(body, delimiter, start, name, notes)
    comments = [lines[record] for record, is_comment in skipped.items() if is_comment]
    return table.columns, np.delete(lines, list(skipped)) if skipped else lines, comments


def _commented_rows(first: Cells, lines: Rows, notes: list[str]) -> Rows:
    """Rows that have been put out of use with `# ` before a number. Any other # may belong to a label."""
    commented = matches(first, f"# +(?:{'|'.join(NUMBER.values())})") & DataColumn("", first).holds_numbers
    doubtful = lines[matches(first, "(?s)#.*") & ~matches(first, MISSING) & ~commented]
    if 0 < 2 * len(doubtful) < len(lines):
        notes.append(f"Line {listed(doubtful, most=8)} starts with #, and is read as data. Delete it if it is not.")
    return np.flatnonzero(commented)


def _read_csv(body: bytes, delimiter: str, width: int, on_misfit: Any) -> Any:
    keys = [str(index) for index in range(width)]
    return pyarrow.csv.read_csv(
        pa.BufferReader(body),
        # Only a single thread numbers the rows that do not fit.
        pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=_BLOCK),
        pyarrow.csv.ParseOptions(
            delimiter=delimiter,
            newlines_in_values=b'"' in body,
            ignore_empty_lines=False,
            invalid_row_handler=on_misfit,
        ),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.large_string()), check_utf8=False),
    )


def _ends_open(table: Any) -> bool:
    """Whether the last cell may have a quote that took in the file's last line end."""
    return bool(table.num_rows and table.columns[-1][-1].as_py().endswith("\n"))


def _ragged(row: Any, delimiter: str) -> str:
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
    cure += " If R wrapped a wide print, save the table with write.csv." * (delimiter == NONE)
    return f"this has {counted(row.actual_columns, 'cell')}, and the table has {row.expected_columns}. {cure}"


def _record_lines(
    body: bytes, delimiter: str, start: int, name: str, notes: list[str], count: int | None = None
) -> Rows:
    """The line on which each record starts, where cells may hold line breaks.

    Arrow lets a stray quote swallow the rows below it without a word, so they are read again here, strictly.
    """
    reader = csv.reader(io.TextIOWrapper(io.BytesIO(body), "utf-8", newline="\n"), delimiter=delimiter, strict=True)
    lines: list[int] = []
    doubts = []
    while len(lines) != count:
        line = start + reader.line_num
        try:
            cells = next(reader)
        except StopIteration:
            break
        except csv.Error as error:
            if start + reader.line_num > line + 1 or "end of data" in str(error):
                message = 'a quote opens a cell and does not close it. Close it, or write a quote in a cell as "".'
                raise InputError.at(name, line, message) from None
            cells = []
        if any("\n" in cell and (delimiter == NONE or cell.count(delimiter) >= len(cells) - 1) for cell in cells):
            doubts.append(line)
        lines.append(line)
    if doubts:
        notes.append(f"A quoted cell on line {doubts[0]} runs on into what looks like another row. Check its quotes.")
    return np.array(lines, dtype=np.intp)


def _filled_rows(columns: list[Cells]) -> Rows:
    """Each column is looked at only in the rows that are empty so far, which are usually none."""
    empty = np.arange(count := len(columns[0]))
    for column in columns:
        empty = empty[as_numpy(pc.binary_length(as_text(take(column, empty))), np.int32) == 0]
    return np.delete(np.arange(count), empty)
