"""A file's bytes, unpacked and within the limit, and the kind of file that they are."""

import codecs
import gzip
import io
import re
import sys
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Literal

from leaveout.files.errors import InputError
from leaveout.messages import suggest

MAX_BYTES = 2 * 10**9
_PIECE = 2**24
_GZIP = b"\x1f\x8b"
_BEST_RATIO = 1032  # of deflate

_KINDS = {
    "parquet": rb"PAR1[\x00-\x1f]",
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
}
_OTHERS = {
    "a PDF file": rb"%PDF-",
    "an image": rb"\x89PNG|\xff\xd8\xff|GIF8[79]a",
    "an SPSS file": rb"\$FL[23]",
    "a SAS file": rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*",
    "one of R's own files": rb"RD[XA][23]\n|X\n\x00\x00",
    "an Arrow file": rb"ARROW1\x00",
    "a database": rb"SQLite format 3",
    "packed, but not with gzip": rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|\x1f\x8b",
    "a tar archive": rb"(?s:.{257})ustar[\x00 ]",
    "HTML or XML": rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table))",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
    "rich text": rb"\{\\rtf",
}
SAVE_AS = "Save the table as CSV, xlsx, Parquet or Stata's .dta."


def load(path: Path | str, name: str) -> bytes:
    try:
        data = _read(sys.stdin.buffer, name) if str(path) == "-" else _read_file(Path(path), name)
    except FileNotFoundError:
        raise InputError.at(name, None, f"there is no such file. {_nearest_file(Path(path))}") from None
    except OSError as error:
        raise InputError.at(name, None, f"this cannot be read ({error.strerror}). Name a file of data.") from None
    return _unpacked(data, name) if data.startswith(_GZIP) else data


def kind_of(data: bytes, name: str) -> str:
    start = data[:1024]
    for what, signature in _OTHERS.items():
        if re.match(signature, start):
            raise InputError.at(name, None, f"this is {what}, which leaveout does not read. {SAVE_AS}")
    return next((kind for kind, signature in _KINDS.items() if re.match(signature, start)), "text")


def require_within_limit(size: int, name: str, verb: str = "holds", doubt: str = "") -> None:
    if size > MAX_BYTES:
        raise InputError.at(
            name,
            None,
            f"this {verb} more than the limit of {MAX_BYTES / 1e9:g} GB{doubt}. "
            "Save only the columns that you need, or use the Python library.",
        )


def _read_file(path: Path, name: str) -> bytes:
    require_within_limit(path.stat().st_size, name)
    with path.open("rb") as file:
        return file.read() if path.is_file() else _read(file, name)


def _read(stream: IO[bytes] | gzip.GzipFile, name: str, verb: str = "holds") -> bytes:
    """A stream whose length is not known."""
    whole = io.BytesIO()
    while piece := stream.read(_PIECE):
        require_within_limit(whole.tell() + len(piece), name, verb)
        whole.write(piece)
    return whole.getvalue()


def _unpacked(data: bytes, name: str) -> bytes:
    # The last four bytes give the size, but only modulo 4 GiB, and in a file that was cut they are noise.
    if (stated := int.from_bytes(data[-4:], "little")) <= _BEST_RATIO * len(data):
        require_within_limit(stated, name, "unpacks to", ", unless it is cut short")
    try:
        return _read(gzip.GzipFile(fileobj=io.BytesIO(data)), name, "unpacks to")
    except (OSError, EOFError, zlib.error):
        raise InputError.at(name, None, "this gzip file is damaged or cut short. Copy or pack it again.") from None


def _nearest_file(path: Path) -> str:
    try:
        cure = suggest(path.name, (other.name for other in path.parent.iterdir()))
    except OSError:
        cure = ""
    return cure if cure.startswith("Did you mean") else "Check its name and its folder."


# UTF-32 comes first, because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")
_SAMPLE = 4096
_END_OF_FILE = b"\x1a\x00"  # from DOS, and from padding


def as_utf8(data: bytes, name: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text, and a note if its encoding is a guess."""
    notes = []
    if encoding := encoding or _evident_encoding(data):
        data = _recoded(data, name, encoding)
    elif not data.isascii() and (line := _first_line_not_utf8(data)):
        _require_text(data, name)
        data = _recoded(data, name, "cp1252")
        notes.append(f"Line {line} is not UTF-8, so the file is read as Windows-1252. For another, pass --encoding.")
    _require_text(data, name)
    data = data.removeprefix(codecs.BOM_UTF8).rstrip(_END_OF_FILE)
    return (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data), notes


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:_SAMPLE]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:  # digits and separators have a zero byte each in UTF-16
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_line_not_utf8(data: bytes) -> int | None:
    try:
        data.decode()
    except UnicodeDecodeError as error:
        return _line_at(data, error.start)
    return None


def _line_at(data: bytes, position: int) -> int:
    return 1 + max(data.count(b"\n", 0, position), data.count(b"\r", 0, position))


def _recoded(data: bytes, name: str, encoding: str) -> bytes:
    try:
        return data.decode(encoding).encode()
    except LookupError:
        raise InputError(f"--encoding: there is no encoding {encoding!r}. Try utf-8, cp1250 or shift_jis.") from None
    except UnicodeError as error:
        line = _line_at(data, getattr(error, "start", 0))
        message = f"this is not {encoding} text. Name its encoding with --encoding, or save it again as UTF-8."
        raise InputError.at(name, line, message) from None


def _require_text(data: bytes, name: str) -> None:
    start = data[:_SAMPLE]
    if len(_CONTROL.findall(start)) > max(2, len(start) / 25):
        raise InputError.at(name, None, f"this is neither text nor a kind of file that leaveout reads. {SAVE_AS}")


DecimalMark = Literal["point", "comma"]


@dataclass(frozen=True)
class Hints:
    """What is None is found from the file."""

    sheet: str | None = None
    header: int | None = None
    """The line that holds the columns' names, or 0 if none does."""
    separator: str | None = None
    """One character, or a key of `separators.NAMED`."""
    decimal: DecimalMark | None = None
    encoding: str | None = None
    expected: tuple[str, ...] = ()
    """Columns that will be asked for. They tell the header from a title, and one sheet from another."""
