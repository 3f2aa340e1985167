"""A file as the user gives it: its bytes, its kind, its encoding, and the hints that come with it."""

import bz2
import difflib
import gzip
import importlib
import io
import lzma
import re
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from leaveout.errors import InputError

DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class Hints:
    """What a user says about a file with flags. A field that is None is found from the file's content."""

    sheet: str | None = None
    header: int | None = None
    """The line that holds the columns' names, or 0 if none does."""
    separator: str | None = None
    """One character, or a key of `separators.NAMED`."""
    decimal: DecimalMark | None = None
    encoding: str | None = None
    expected: tuple[str, ...] = ()
    """Columns that will be asked for. They tell the header from a title, and one sheet from another."""
    missing: tuple[str, ...] = ()
    """The file's own codes for a missing value."""
    last: int | None = None
    """The line on which the table ends."""
    keeps_totals: bool = False
    """Whether every row is an observation, however much it looks like a total."""


MAX_BYTES = 2 * 10**9
_PIECE = 2**24
_BEST_RATIO = 1032  # the highest compression ratio that deflate can reach
_PACKINGS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY", bz2.open),
    "xz": (rb"\xfd7zXZ", lzma.open),
}
"""The compression formats, each with its signature and its opener. R's saveRDS uses all three."""

_KINDS = {
    "parquet": rb"PAR1[\x00-\x08\x0e-\x1f]",  # before a tab or a line end, it is a column's name
    "feather": rb"ARROW1\x00",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "spss": rb"\$FL[23]",
    "rds": rb"X\n\x00\x00|B\n[\x02\x03]\x00|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n",
}
_OTHERS = {
    "a PDF file": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "an encrypted Parquet file": rb"PARE[\x00-\x08\x0e-\x1f]|PARE(?s:.)[\x00-\x08]",
    "a worksheet of Excel 4 or older": rb"\x09[\x00\x02\x04][\x04\x06]\x00",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*",
    "a workspace from R's save()": rb"RD[XAB][23]\r?\n",
    "a Feather file of version 1": rb"FEA1\x00",
    "a database": rb"SQLite format 3",
    "packed in a way": rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x8b",
    "a tar archive": rb"(?s:.{257})ustar[\x00 ]",
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table))",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
    "rich text": rb"\{\\rtf",
}
_BINARY = rb"(?!\xff\xfe|\xfe\xff|\x00\x00\xfe\xff)(?s:.{0,20}?[\x00-\x08\x0e-\x19][^\x00]){3}"
"""The pattern of any other binary format: control bytes from its start on, and no byte order mark."""
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]
"""The encodings to try, in order. Latin-1 fits any bytes, so none is ever guessed from their statistics."""
SAVE_AS = "Save the table as CSV, xlsx, Parquet, Feather, .dta, .sav or .rds."


def load(path: Path | str, name: str) -> bytes:
    """The bytes of a file or of standard input, unpacked if need be. Messages call the file `name`."""
    try:
        data = _read(sys.stdin.buffer, name) if str(path) == "-" else _read_file(Path(path), name)
    except FileNotFoundError:
        raise InputError.at(name, None, f"there is no such file. {_nearest_file(Path(path))}") from None
    except OSError as error:
        raise InputError.at(name, None, f"this cannot be read ({error.strerror}). Name a file of data.") from None
    for packing, (signature, opener) in _PACKINGS.items():
        if not re.match(signature, data):
            continue
        # In gzip the last four bytes give the size, but only modulo 4 GiB, and in a file that was cut they are noise.
        stated_size = int.from_bytes(data[-4:], "little")
        if packing == "gzip" and stated_size <= _BEST_RATIO * len(data):
            require_within_limit(stated_size, name, "unpacks to", ", unless it is cut short")
        try:
            return _read(opener(io.BytesIO(data)), name, "unpacks to")
        except (OSError, EOFError, zlib.error, lzma.LZMAError):
            raise damaged(name, packing) from None
    return data


def kind_of(data: bytes, name: str, encoding: str | None = None) -> str:
    """Tell from a file's first bytes whether it is "text" or one of `_KINDS`. Refuse the other known kinds."""
    start = data[:1024]
    for description, signature in _OTHERS.items():
        if re.match(signature, start):
            raise unsupported(name, f"this is {description}")
    for kind, signature in _KINDS.items():
        if re.match(signature, start):
            return kind
    if encoding is None and re.match(_BINARY, start):
        cure = "For UTF-16 with no byte order mark, pass --encoding utf-16-le or utf-16-be."
        raise InputError.at(
            name, None, f"this is neither text nor a kind of file that leaveout reads. {SAVE_AS} {cure}"
        )
    return "text"


def unsupported(name: str, finding: str, cure: str = SAVE_AS) -> InputError:
    """The error for a sound file that the readers lack the means to read."""
    return InputError.at(name, None, f"{finding} that is not supported. {cure}")


def damaged(name: str, kind: str) -> InputError:
    return InputError.at(name, None, f"this {kind} file is damaged or cut short. Copy or save it again.")


def from_extra(module: str, name: str, files: str) -> Any:
    """Import a library that comes with the extra `files`."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        cure = "Install the extra leaveout[files]: in your clone of leaveout, run pip install '.[files]'"
        message = f"{files} are read with {module}, which is not installed. {cure}"
        raise InputError.at(name, None, message) from None


def require_within_limit(size: int, name: str, verb: str = "holds", proviso: str = "") -> None:
    if size > MAX_BYTES:
        problem = f"this {verb} more than the limit of {MAX_BYTES / 1e9:g} GB{proviso}."
        raise InputError.at(name, None, f"{problem} Save only the columns that you need, or use the Python library.")


def _read_file(path: Path, name: str) -> bytes:
    require_within_limit(path.stat().st_size, name)
    with path.open("rb") as file:
        return file.read() if path.is_file() else _read(file, name)


def _read(stream: Any, name: str, verb: str = "holds") -> bytes:
    """Read a stream of unknown length, and stop as soon as it passes the limit."""
    whole = io.BytesIO()
    for piece in iter(lambda: stream.read(_PIECE), b""):
        require_within_limit(whole.tell() + len(piece), name, verb)
        whole.write(piece)
    return whole.getvalue()


def _nearest_file(path: Path) -> str:
    """Return the advice for a file that does not exist, with the nearest name in its folder if one is close."""
    try:
        names = [neighbour.name for neighbour in path.parent.iterdir()]
    except OSError:
        names = []
    by_key = {name.casefold(): name for name in names}
    nearest = difflib.get_close_matches(path.name.casefold(), by_key, n=1)
    return f"Did you mean {by_key[nearest[0]]!r}?" if nearest else "Check its name and its folder."


def as_utf8(data: bytes, name: str, encoding: str | None) -> tuple[bytes, str]:
    """Return a file's text in UTF-8, and the encoding that it had.

    Unless the user names one, it is that of a byte order mark, or else the first of `_ENCODINGS` that fits.
    """
    if encoding is None:
        from bs4 import UnicodeDammit  # slow to import, and only text needs it

        decoded = UnicodeDammit(data, user_encodings=_ENCODINGS)
        return (decoded.unicode_markup or "").encode(errors="replace"), decoded.original_encoding or "utf-8"
    try:
        return data.decode(encoding).encode(errors="replace"), encoding
    except LookupError:
        raise InputError(f"--encoding: there is no encoding {encoding!r}. Try utf-8, cp1250 or shift_jis.") from None
    except UnicodeError as error:
        line = 1 + data.count(b"\n", 0, getattr(error, "start", 0))
        message = f"this is not {encoding} text. Name its encoding with --encoding, or save it again as UTF-8."
        raise InputError.at(name, line, message) from None
