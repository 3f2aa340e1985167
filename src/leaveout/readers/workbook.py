"""A sheet of a workbook.

Calamine reads the cells. Two things that it does not tell are read here from the XML of an xlsx or ods file: how far
the sheets reach, and which cells hold errors or formulas without a value.
"""

import datetime
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from pathlib import PurePosixPath
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.messages import listed, suggest
from leaveout.readers.header import HEAD, Row, count_expected, find_layout
from leaveout.readers.source import SAVE_AS, Hints, damaged, require_within_limit, unsupported
from leaveout.readers.spelling import SPACE, is_number, name_key, shown
from leaveout.readers.table import DataColumn, DataTable, StoredNumbers


def read_workbook(data: bytes, name: str, hints: Hints) -> DataTable:
    import python_calamine

    is_zip = data.startswith(b"PK")
    with _checked(name, is_zip):
        if is_zip:
            _require_modest(data, name)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet, other_sheets = _choose_sheet(book, name, hints)
        grid = sheet.to_python(skip_empty_area=False)
        merges = sheet.merged_cell_ranges or []
        failed = _failed_cells(data, sheet.name) if is_zip else None
        _mark_as_missing(grid, failed or [])
        is_stale = is_zip and _has_stale_formulas(data, sheet.name)
    grid = grid[: hints.last]

    source = f"{name}, sheet {shown(sheet.name)}" if other_sheets else name
    filled_rows = _filled_rows(grid, source, hints)
    margin = min(_first_filled(grid[row]) for row in filled_rows)
    first_rows = [Row(row + 1, row + 1, list(map(_text, grid[row][margin:]))) for row in filled_rows[:HEAD]]
    layout = find_layout(first_rows, hints)
    if not layout.body:
        return DataTable(source, [], np.empty(0, np.intp))

    layout.require_clear_start(source, hints, "row")
    notes = layout.notes(hints, "row")
    advice = layout.advice("row")
    if other_sheets and hints.sheet is None:
        choice = f"Pass --sheet for {listed(map(shown, other_sheets), 'or')}."
        notes.insert(0, f"Read the sheet {shown(sheet.name)}. {choice}")
        advice = f"{advice} {choice}".strip()
    first_data_row = layout.start - 1
    body = [row for row in filled_rows if row >= first_data_row]
    below_header = range(layout.header.end if layout.header else first_data_row, len(grid))
    empty = sorted(set(below_header) - set(body))
    if failed is None and empty:
        rows = listed((row + 1 for row in empty), most=8)
        notes.append(f"Skipped row {rows}, as empty. Errors such as #DIV/0! look empty too, unless you save as xlsx.")
    if is_stale:
        notes.append("Some formulas are stored as 0, and may not have been calculated. Open the workbook and save it.")
    return DataTable(
        source,
        [_column(title, grid, body, index, merges) for index, title in enumerate(layout.names, margin)],
        np.array(body, dtype=np.intp) + 1,
        unit="row",
        is_workbook=True,
        notes=notes,
        advice=advice,
        has_header=layout.header is not None,
    )


def _mark_as_missing(grid: list[list[Any]], cells: list[tuple[int, int]]) -> None:
    """Empty these cells. A row that has no others gets a mark, or it would pass for an empty row."""
    width = len(grid[0]) if grid else 0
    cells = [(row, column) for row, column in cells if column < width]
    for row, column in cells:
        grid += [[""] * width for _ in range(len(grid), row + 1)]
        grid[row][column] = ""
    empty_rows = {row for row, _ in cells if not _is_filled(grid[row])}
    for row, column in cells:
        if row in empty_rows:
            grid[row][column] = "#N/A"


def _is_filled(values: list[Any]) -> bool:
    return any(map(_text, values))


def _first_filled(values: list[Any]) -> int:
    return next(index for index, value in enumerate(values) if _text(value))


def _filled_rows(grid: list[list[Any]], source: str, hints: Hints) -> list[int]:
    """The positions of the rows that hold anything, from the header's on if `hints` name it."""
    start = (hints.header or 1) - 1
    rows = [row for row in range(start, len(grid)) if _is_filled(grid[row])]
    if hints.header and rows[:1] != [start]:
        raise InputError.at(source, None, f"row {hints.header} is empty. Give --header the row with the names.")
    if not rows:
        raise InputError.at(source, None, "this sheet is empty. Choose another with --sheet.")
    return rows


@contextmanager
def _checked(name: str, is_zip: bool) -> Iterator[None]:
    """Turn whatever a damaged workbook raises into an `InputError`."""
    from python_calamine import CalamineError, PasswordError

    try:
        yield
    except InputError:
        raise
    except PasswordError:
        raise InputError.at(name, None, "this workbook has a password. Save a copy without one.") from None
    except NotImplementedError:
        raise unsupported(name, "this archive is packed in a way") from None
    except CalamineError:
        if is_zip:  # its checksums have held
            raise unsupported(name, "this is a kind of document or workbook") from None
        message = f"this is a kind of Office file that is not supported, or an xls file that is cut short. {SAVE_AS}"
        raise InputError.at(name, None, message) from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        ValueError,
        RuntimeError,
        OverflowError,
        ElementTree.ParseError,
    ):
        raise damaged(name, "workbook") from None
    except BaseException as error:
        if type(error).__name__ == "PanicException":  # from Rust; it cannot be imported
            raise damaged(name, "workbook") from None
        raise


def _choose_sheet(book: Any, name: str, hints: Hints) -> tuple[Any, list[str]]:
    """The sheet that was asked for, or else the first with most of the expected columns; and the others' names."""
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    listing = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
    if hints.sheet is not None:
        names = [entry.name for entry in listing]
        chosen = book.get_sheet_by_name(_sheet_called(hints.sheet, names, name))
    else:
        visible = [entry.name for entry in listing if entry.visible == SheetVisibleEnum.Visible]
        sheets = [sheet for sheet in map(book.get_sheet_by_name, visible) if sheet.start is not None]
        if not sheets:
            raise InputError.at(name, None, "every sheet is empty or hidden. Name a hidden one with --sheet.")
        names = [sheet.name for sheet in sheets]
        chosen = max(sheets, key=lambda sheet: _promise(sheet, hints.expected))
    return chosen, [other for other in names if other != chosen.name]


def _sheet_called(wanted: str, names: list[str], name: str) -> str:
    """Find a sheet by its exact name, or else by another spelling of it, or else by its number."""
    sheets = {str(number): sheet for number, sheet in enumerate(names, 1)}
    sheets |= {name_key(sheet): sheet for sheet in names}
    sheets |= {sheet: sheet for sheet in names}
    sheet = sheets.get(wanted) or sheets.get(name_key(wanted))
    if not sheet:
        raise InputError.at(name, None, f"there is no sheet {shown(wanted)}. {suggest(wanted, names)}")
    return sheet


def _promise(sheet: Any, expected: tuple[str, ...]) -> tuple[int, bool]:
    """How many of the expected names a sheet has, and whether it has numbers, as a page of notes has not."""
    rows = [list(map(_text, row)) for row in islice(sheet.iter_rows(), HEAD)]
    most_names = max((count_expected(row, expected) for row in rows), default=0)
    rows_with_numbers = sum(any(map(is_number, row)) for row in rows)
    return most_names, rows_with_numbers > 1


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
    """Read a column. A merged cell labels all its rows; as a number it counts once, and is missing in the others."""
    values = {row: grid[row][index] for row in rows}
    numbers = {row: value for row, value in values.items() if type(value) in (int, float)}
    for (top, left), (bottom, _) in merges:
        if left != index or top not in values:
            continue
        for row in range(top + 1, min(bottom, rows[-1]) + 1):
            if row in values:
                values[row] = values[top]
                numbers[row] = np.nan
    is_stored = np.array([row in numbers for row in rows], dtype=bool)
    stored_numbers = np.array([numbers.get(row, np.nan) for row in rows], float)
    texts = parquet.texts([_text(value) for value in values.values()])
    return DataColumn(name, texts, StoredNumbers(is_stored, stored_numbers))


MAX_CELLS = 10**8
"""Calamine keeps every cell from the first value to the last, and ends the process if memory runs out."""

_LONGEST_CELL = 2**14
"""A formula has at most 8,192 characters."""
_PLACE = rb"""(?:[^>]*?\s)?r=["']([A-Z]+)([0-9]{1,12})["'][^>]*(?<!/)>"""
_FILLED_CELL = re.compile(rb"<(?:\w+:)?c\s" + _PLACE + rb"(?!</)")
_ERROR_CELL = re.compile(rb"""<(?:\w+:)?c\s(?=[^>]*\bt=["']e["'])""" + _PLACE)
_FORMULA = rb"\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)\s*"
_NO_VALUE = rb"(?:<(?:\w+:)?v\s*(?:/>|></[\w:]+>)\s*)?</"
_BARE_FORMULA = re.compile(rb"""<(?:\w+:)?c\s(?![^>]*\bt=["']str["'])""" + _PLACE + _FORMULA + _NO_VALUE)
"""A formula that no spreadsheet has calculated. One of the type str has been, and gave empty text."""
_ZERO_FORMULA = re.compile(rb"(</f>)(<v>0</v>)")


def _require_modest(data: bytes, name: str) -> None:
    """Refuse an archive that unpacks to too much, or that has a sheet with too many cells.

    Python's zipfile reads no more than a part's stated size, so a false size fails its checksum here.
    """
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


def _failed_cells(data: bytes, sheet: str) -> list[tuple[int, int]] | None:
    """The row and column, from 0, of each cell with an error such as #DIV/0!, or with a formula that has no value.

    Calamine gives such a cell as empty, or as 0. None is for a kind of workbook in which they cannot be found.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" in archive.namelist():
            with archive.open("content.xml") as file:
                return list(_failed_in_ods(file, sheet))
        places: list[tuple[bytes, bytes]] = []
        for pattern in (_ERROR_CELL, _BARE_FORMULA):
            try:
                with archive.open(_part_of(archive, sheet)) as file:
                    places += chain.from_iterable(_search(file, pattern))
            except KeyError:  # xlsb
                return None
    return [(int(row) - 1, _column_number(letters) - 1) for letters, row in places]


def _has_stale_formulas(data: bytes, sheet: str) -> bool:
    """Some programs store 0 for every formula, and ask the spreadsheet to calculate them when it opens the file."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive, suppress(KeyError):  # a workbook other than xlsx
        if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"):
            with archive.open(_part_of(archive, sheet)) as file:
                return any(_search(file, _ZERO_FORMULA))
    return False


_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_ODS_ERROR = re.compile(r"#[^#\s]{2,14}[!?]|#N/?[ABDV]|Err:\d+")


def _failed_in_ods(file: IO[bytes], sheet: str) -> Iterator[tuple[int, int]]:
    """An ods file has no type for errors. LibreOffice adds one, and otherwise only the text that they show tells."""
    row = 0
    is_chosen = False
    for event, element in ElementTree.iterparse(file, ("start", "end")):
        if event == "start" and element.tag == f"{_TABLE}table":
            is_chosen = element.get(f"{_TABLE}name") == sheet
        elif event == "end" and element.tag == f"{_TABLE}table-row":
            if is_chosen:
                rows = range(row, row + int(element.get(f"{_TABLE}number-rows-repeated", 1)))
                for column in _failed_in_row(element):
                    yield from ((repeat, column) for repeat in rows)
                row = rows.stop
            element.clear()


def _failed_in_row(row: ElementTree.Element) -> Iterator[int]:
    column = 0
    for cell in row:
        columns = range(column, column + int(cell.get(f"{_TABLE}number-columns-repeated", 1)))
        text = "".join(cell.itertext()).strip()
        is_bare = not (text or cell.get(f"{_OFFICE}value-type"))
        is_failed_formula = cell.get(f"{_TABLE}formula") and (is_bare or _ODS_ERROR.fullmatch(text))
        if is_failed_formula or "error" in cell.attrib.values():
            yield from columns
        column = columns.stop


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    """The name of the file in the archive that holds a sheet."""
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    link_ids = {}
    for element in book.iter():
        for attribute, value in element.items():
            if attribute.endswith("}id"):
                link_ids[element.get("name")] = value
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    return str(PurePosixPath("/xl", targets[link_ids[sheet]])).removeprefix("/")


def _search(file: IO[bytes], pattern: re.Pattern[bytes]) -> Iterator[list[tuple[bytes, bytes]]]:
    """Find cells in a file, a piece at a time. The pieces overlap, so a cell may be found twice."""
    tail = b""
    for piece in iter(partial(file.read, 2**22), b""):
        yield pattern.findall(tail + piece)
        tail = piece[-_LONGEST_CELL:]


def _last_cell(file: IO[bytes]) -> tuple[bytes, int]:
    """The letters of the last column, and the number of the last row, that hold a value."""
    last_column = b""
    last_row = 0
    for cells in filter(None, _search(file, _FILLED_CELL)):
        columns, rows = zip(*cells, strict=True)
        last_column = max(last_column, *set(columns), key=lambda letters: (len(letters), letters))
        last_row = max(last_row, *map(int, set(rows)))
    return last_column[:8], last_row


def _column_number(letters: bytes) -> int:
    """
    >>> _column_number(b"AB")
    28
    """
    return int(sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters[:8]))))
