"""Writing files: never seen half written, and CSV that a spreadsheet will not take for formulas."""

import csv
import math
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

from leaveout.errors import InputError

# Whole files

PARTIAL = ".partial"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` once the block has ended and the data are on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")


# CSV, in full precision

_FORMULA = re.compile(r"'*(\s*[-=+@]|[\t\r])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run. `unguard` undoes it exactly.

    >>> [guard(text) for text in ["=1+1", "-2.5", "-x", "a=b"]]
    ["'=1+1", '-2.5', "'-x", 'a=b']
    """
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text


def unguard(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value) + 0.0)
    return "" if value is None else guard(str(value))


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Return rows as CSV. None and NaN become empty cells."""
    lines: list[str] = []
    writer = csv.writer(SimpleNamespace(write=lines.append))  # it ends lines in CRLF, and so quotes both CR and LF
    writer.writerows(map(_cell, row) for row in rows)
    return "".join(line.removesuffix("\r\n") + "\n" for line in lines)


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    write_text(path, csv_text(rows))


def read_csv(path: Path) -> list[dict[str, str]]:
    """Read a file that `write_csv` wrote. Each row is a dict of strings."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            header, *rows = ([unguard(cell) for cell in row] for row in csv.reader(file))
        return [dict(zip(header, row, strict=True)) for row in rows]
    except (ValueError, csv.Error):
        raise InputError.at(path, None, "this is cut short or changed. Delete it, and run the study again.") from None
