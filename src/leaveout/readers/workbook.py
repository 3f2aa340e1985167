"""A sheet of a workbook.

Calamine reads the cells. It does not tell which of them hold errors or formulas that were never calculated, so that is
read here from the XML of an xlsx or ods file.
"""

import datetime
import io
import re
import zipfile
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import PurePosixPath
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np

from leaveout import parquet
from leaveout.errors import InputError, listed, suggest
from leaveout.readers.header import HEAD, Row, count_expected, find_layout
from leaveout.readers.numbers import SPACE, is_number, name_key, shown
from leaveout.readers.source import SAVE_AS, Hints, damaged, require_within_limit, unsupported
from leaveout.readers.table import DataColumn, DataTable, StoredNumbers

MAX_CELLS = 10**8
"""Calamine's limit on the rectangle round a sheet's values. Here that rectangle starts at A1."""


def read_workbook(data: bytes, name: str, hints: Hints) -> DataTable:
    import python_calamine

    is_zip = data.startswith(b"PK")
    with _checked(name, is_zip):
        if is_zip:
            _require_sound_archive(data, name)
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet, other_sheets = _choose_sheet(book, name, hints)
        failed, is_stale = _uncalculated(data, sheet.name) if is_zip else (None, False)
        rows_reached, columns_reached = np.max([sheet.end or (0, 0), *(failed or [])], axis=0) + 1.0
        if rows_reached * columns_reached > MAX_CELLS:
            raise _too_many_cells(name)
        grid = sheet.to_python(skip_empty_area=False)
        merges = sheet.merged_cell_ranges or []
        _mark_as_missing(grid, failed or [])
    grid = grid[: hints.last]

    source = f"{name}, sheet {shown(sheet.name)}" if other_sheets else name
    filled_rows = _filled_rows(grid, source, hints)
    margin = next(index for index in range(len(grid[0])) if any(_text(grid[row][index]) for row in filled_rows))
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
    empty_rows = {row for row, _ in cells if not any(map(_text, grid[row]))}
    for row, column in cells:
        if row in empty_rows:
            grid[row][column] = "#N/A"


def _filled_rows(grid: list[list[Any]], source: str, hints: Hints) -> list[int]:
    """The positions of the rows that hold anything, from the header's on if `hints` name it."""
    start = (hints.header or 1) - 1
    rows = [row for row in range(start, len(grid)) if any(map(_text, grid[row]))]
    if hints.header and rows[:1] != [start]:
        raise InputError.at(source, None, f"row {hints.header} is empty. Give --header the row with the names.")
    if not rows:
        raise InputError.at(source, None, "this sheet is empty. Choose another with --sheet.")
    return rows


def _require_sound_archive(data: bytes, name: str) -> None:
    """Refuse an archive that unpacks to too much, or that is damaged.

    Python's zipfile reads no more than a part's stated size, so a false size fails its checksum here.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_within_limit(sum(part.file_size for part in archive.infolist()), name, "unpacks to")
        if archive.testzip() is not None:
            raise damaged(name, "workbook")


def _too_many_cells(name: str) -> InputError:
    cure = "Delete what lies far outside the table. Ctrl+End goes to a sheet's last cell."
    return InputError.at(name, None, f"a sheet reaches past the limit of {MAX_CELLS:,} cells. {cure}")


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
    except CalamineError as error:
        if "cell limit" in str(error).lower():
            raise _too_many_cells(name) from None
        if is_zip:  # its checksums were right, so it is not damaged
            finding = "this is a zip archive but not a workbook, or a kind of workbook"
            raise unsupported(name, finding, f"Unpack it, if it holds a file of data. {SAVE_AS}") from None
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
        chosen = max(sheets, key=lambda sheet: _suitability(sheet, hints.expected))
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


def _suitability(sheet: Any, expected: tuple[str, ...]) -> tuple[int, bool]:
    """Return a sort key for choosing a sheet: its count of expected names, then whether it has numbers.

    A page of notes has none.
    """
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
    values = [grid[row][index] for row in rows]
    texts = list(map(_text, values))
    numbers = np.array([value if type(value) in (int, float) else np.nan for value in values], float)
    is_stored = ~np.isnan(numbers)
    for (top, left), (bottom, _) in merges:
        first = bisect_left(rows, top)
        if left == index and rows[first : first + 1] == [top]:
            for position in range(first + 1, bisect_right(rows, bottom)):
                texts[position], numbers[position], is_stored[position] = texts[first], np.nan, True
    return DataColumn(name, parquet.texts(texts), StoredNumbers(is_stored, numbers))


# Cells without a calculated value, which calamine gives as empty or as 0

_PLACE = rb"""(?:[^>]*?\s)?r=["']([A-Z]+)([0-9]{1,12})["'][^>]*(?<!/)>"""
_ERROR_CELL = re.compile(rb"""<(?:\w+:)?c\s(?=[^>]*\bt=["']e["'])""" + _PLACE)
_FORMULA = rb"\s*<(?:\w+:)?f\b(?:[^>]*/>|[^>]*>[^<]*</[\w:]+>)\s*"
_NO_VALUE = rb"(?:<(?:\w+:)?v\s*(?:/>|></[\w:]+>)\s*)?</"
_BARE_FORMULA = re.compile(rb"""<(?:\w+:)?c\s(?![^>]*\bt=["']str["'])""" + _PLACE + _FORMULA + _NO_VALUE)
"""The pattern of a cell whose formula was never calculated. One of the type str has been, and gave empty text."""


def _uncalculated(data: bytes, sheet: str) -> tuple[list[tuple[int, int]] | None, bool]:
    """The cells that hold an error or a formula without a value, and whether other formulas may be stale.

    Each cell is a row and a column, from 0. None is for a kind of workbook in which they cannot be found.
    """
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" in archive.namelist():
            with archive.open("content.xml") as file:
                return list(_failed_in_ods(file, sheet)), False
        try:
            book_xml, sheet_xml = _xlsx_parts(archive, sheet)
        except (KeyError, ElementTree.ParseError):  # xlsb
            return None, False
    places = _ERROR_CELL.findall(sheet_xml) + _BARE_FORMULA.findall(sheet_xml)
    # Some programs store 0 for every formula, and ask the spreadsheet to calculate them when it opens the file.
    is_stale = b'fullCalcOnLoad="1"' in book_xml and b"</f><v>0</v>" in sheet_xml
    return [(int(row) - 1, _column_number(letters) - 1) for letters, row in places], is_stale


def _xlsx_parts(archive: zipfile.ZipFile, sheet: str) -> tuple[bytes, bytes]:
    """The XML of the workbook and of one sheet. Their places in the archive are given by its relationships."""
    parts = {PurePosixPath("/", part.replace("\\", "/").lower()): part for part in archive.namelist()}

    def read(path: PurePosixPath) -> bytes:
        return archive.read(parts[PurePosixPath(str(path).lower())])

    def links(path: PurePosixPath) -> ElementTree.Element:
        return ElementTree.fromstring(read(path.parent / "_rels" / f"{path.name}.rels"))

    root = PurePosixPath("/")
    by_type = {link.attrib["Type"].rpartition("/")[2]: link.attrib["Target"] for link in links(root)}
    book_path = root / by_type["officeDocument"]
    book_xml = read(book_path)
    link_ids = {}
    for element in ElementTree.fromstring(book_xml).iter():
        for attribute, value in element.items():
            if attribute.endswith("}id"):
                link_ids[element.get("name")] = value
    by_id = {link.attrib["Id"]: link.attrib["Target"] for link in links(book_path)}
    return book_xml, read(book_path.parent / by_id[link_ids[sheet]])


_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_ODS_ERROR = re.compile(r"#[^#\s]{2,14}[!?]|#N/?[ABDV]|Err:\d+")


def _failed_in_ods(file: IO[bytes], sheet: str) -> Iterator[tuple[int, int]]:
    """Yield the (row, column) of each cell of an ods sheet that holds an error or a formula without a value.

    An ods file has no type for errors. LibreOffice adds one, and otherwise only the text that they show tells.
    """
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


def _column_number(letters: bytes) -> int:
    """The number of the column with these letters, from 1.

    >>> _column_number(b"AB")
    28
    """
    return int(sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters[:8]))))
