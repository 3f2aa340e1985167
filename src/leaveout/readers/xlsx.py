"""What calamine does not tell of an xlsx file: how far its sheets reach, and which cells hold errors."""

import io
import re
import zipfile
from collections.abc import Iterator
from pathlib import PurePosixPath
from typing import IO
from xml.etree import ElementTree

from leaveout.files.errors import InputError
from leaveout.readers.source import SAVE_AS, require_within_limit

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
