"""A sheet of a workbook, read by calamine."""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.messages import listed, suggest
from leaveout.readers.cells import SPACE, is_number, name_key, shown
from leaveout.readers.header import HEAD, Row, count_expected, find_layout
from leaveout.readers.source import SAVE_AS, Hints, require_within_limit
from leaveout.readers.table import DataColumn, DataTable


def read_workbook(data: bytes, name: str, hints: Hints) -> DataTable:
    import python_calamine

    with _checked(name):
        if data.startswith(b"PK"):
            require_modest(data, name)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet, others = _choose_sheet(book, name, hints)
        grid, merges = sheet.to_python(skip_empty_area=False), sheet.merged_cell_ranges or []
        if data.startswith(b"PK") and not all(any(map(_text, row)) for row in grid):
            for row, column in error_cells(data, sheet.name):
                if row < len(grid) and column < len(grid[row]):
                    grid[row][column] = "#N/A"
    source = f"{name}, sheet {shown(sheet.name)}" if others else name
    choice = f"Pass --sheet for {listed(map(shown, others), 'or')}." if others and hints.sheet is None else ""
    filled = [i for i in range((hints.header or 1) - 1, len(grid)) if any(map(_text, grid[i]))]
    if not filled or (hints.header and filled[0] != hints.header - 1):
        cure = f"row {hints.header} is empty. Give --header the row with the names." if hints.header else ""
        raise InputError.at(source, None, cure or "this sheet is empty. Choose another with --sheet.")
    left = min(next(j for j, value in enumerate(grid[i]) if _text(value)) for i in filled)
    layout = find_layout([Row(i + 1, i + 1, [*map(_text, grid[i][left:])]) for i in filled[:HEAD]], hints)
    if not layout.body:
        return DataTable(source, [], np.empty(0, np.intp))
    body = [i for i in filled if i >= layout.start - 1]
    return DataTable(
        source,
        [_column(title, grid, body, left + j, merges) for j, title in enumerate(layout.names)],
        np.array(body, dtype=np.intp) + 1,
        unit="row",
        is_workbook=True,
        notes=[f"Read the sheet {shown(sheet.name)}. {choice}"] * bool(choice) + layout.notes(hints, "row"),
        advice=f"{layout.advice('row')} {choice}".strip(),
        has_header=layout.header is not None,
    )


@contextmanager
def _checked(name: str) -> Iterator[None]:
    from python_calamine import CalamineError, PasswordError

    damaged = InputError.at(name, None, f"this is not a workbook, or is a damaged one. {SAVE_AS}")
    try:
        yield
    except InputError:
        raise
    except PasswordError:
        raise InputError.at(name, None, "this workbook has a password. Save a copy without one.") from None
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, RuntimeError, OverflowError):
        raise damaged from None
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # from Rust; it cannot be imported
            raise damaged from None
        raise


def _choose_sheet(book: Any, name: str, hints: Hints) -> tuple[Any, list[str]]:
    """The sheet that was asked for, or else the first with most of the expected columns; and the others' names."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    listing = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if hints.sheet is not None:
        names = [sheet.name for sheet in listing]
        chosen = book.get_sheet_by_name(_sheet_called(hints.sheet, names, name))
    else:
        visible = (book.get_sheet_by_name(s.name) for s in listing if s.visible == SheetVisibleEnum.Visible)
        if not (sheets := [sheet for sheet in visible if sheet.start is not None]):
            raise InputError.at(name, None, "every sheet is empty or hidden. Name a hidden one with --sheet.")
        names = [sheet.name for sheet in sheets]
        chosen = max(sheets, key=lambda sheet: _promise(sheet, hints.expected))
    return chosen, [other for other in names if other != chosen.name]


def _sheet_called(wanted: str, names: list[str], name: str) -> str:
    by_position = {str(index + 1): sheet for index, sheet in enumerate(names)}
    known = by_position | {name_key(sheet): sheet for sheet in names} | {sheet: sheet for sheet in names}
    if found := known.get(wanted) or known.get(name_key(wanted)):
        return found
    raise InputError.at(name, None, f"there is no sheet {shown(wanted)}. {suggest(wanted, names)}")


def _promise(sheet: Any, expected: tuple[str, ...]) -> tuple[int, bool]:
    """How many of the expected names a sheet has, and whether it has numbers, as a page of notes has not."""
    rows = [[*map(_text, row)] for row in islice(sheet.iter_rows(), HEAD)]
    return max((count_expected(row, expected) for row in rows), default=0), sum(
        any(map(is_number, row)) for row in rows
    ) > 1


def _text(value: Any) -> str:
    """A cell as a spreadsheet shows it by default."""
    if isinstance(value, str):
        return value.strip(SPACE)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    return str(value).removesuffix(".0")


def _column(name: str, grid: list[list[Any]], rows: list[int], index: int, merges: list[Any]) -> DataColumn:
    """A merged cell labels all its rows. As a number it counts once, and is missing in the others."""
    values = {row: grid[row][index] for row in rows}
    numbers = {row: value for row, value in values.items() if type(value) in (int, float)}
    for (top, left), (bottom, _) in merges:
        if left == index and top in values:
            for row in filter(values.__contains__, range(top + 1, min(bottom, rows[-1]) + 1)):
                values[row], numbers[row] = values[top], np.nan
    stored = (
        np.array([row in numbers for row in rows], dtype=bool),
        np.array([numbers.get(r, np.nan) for r in rows], float),
    )
    return DataColumn(name, parquet.texts([_text(value) for value in values.values()]), stored)


MAX_CELLS = 10**8
"""Calamine keeps every cell from the first value to the last, and ends the process if memory runs out."""

_PLACE = rb"""(?:[^>]*?\s)?r=["']([A-Z]+)([0-9]{1,12})["'][^>]*(?<!/)>"""
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c\s" + _PLACE)
_ERROR_CELL = re.compile(rb"""<(?:\w+:)?c\s(?=[^>]*\bt=["']e["'])""" + _PLACE)


def require_modest(data: bytes, name: str) -> None:
    """Python's zipfile reads no more than a part's stated size, so a false size fails its checksum here."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        require_within_limit(sum(part.file_size for part in parts), name, "unpacks to")
        if not any(part.filename.lower().startswith(("xl/", "xl\\", "content.xml")) for part in parts):
            raise InputError.at(name, None, f"this is a zip archive but not a workbook. Unpack it. {SAVE_AS}")
        for part in parts:
            with archive.open(part) as file:
                letters, row = _last_cell(file)
            if row * _column_number(letters) > MAX_CELLS:
                message = f"a sheet reaches to {letters.decode()}{row}, past the limit of {MAX_CELLS:,} cells."
                raise InputError.at(name, None, f"{message} Delete what lies far outside the table.")


def error_cells(data: bytes, sheet: str) -> list[tuple[int, int]]:
    """Rows and columns, from 0. Calamine gives such a cell as empty, and a row of them would pass for an empty row."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        try:
            with archive.open(_part_of(archive, sheet)) as file:
                found = [cell for cells in _search(file, _ERROR_CELL) for cell in cells]
        except (KeyError, ElementTree.ParseError):  # another kind of workbook, such as ods
            return []
    return [(int(row) - 1, _column_number(letters) - 1) for letters, row in found]


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{own}")) for own in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    ids = {own.get("name"): value for own in book.iter() for key, value in own.items() if key.endswith("}id")}
    targets = {own.get("Id"): own.get("Target", "") for own in links}
    return str(PurePosixPath("/xl", targets[ids[sheet]])).removeprefix("/")


def _search(file: IO[bytes], pattern: re.Pattern[bytes]) -> Iterator[list[tuple[bytes, bytes]]]:
    """A piece at a time. A cell may be found twice."""
    tail = b""
    while piece := file.read(2**22):
        yield pattern.findall(tail + piece)
        tail = piece[-200:]


def _last_cell(file: IO[bytes]) -> tuple[bytes, int]:
    """The last column and the last row that hold a value."""
    letters, row = b"", 0
    for found in filter(None, _search(file, _FILLED_CELL)):
        columns, rows = map(set, zip(*found, strict=True))
        letters, row = max(letters, *columns, key=lambda c: (len(c), c)), max(row, *map(int, rows))
    return letters[:8], row


def _column_number(letters: bytes) -> int:
    """
    >>> _column_number(b"AB")
    28
    """
    return int(sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters[:8]))))
