"""Text in any usual encoding and with any line ends, as UTF-8 with line feeds."""

import codecs
import re

from leaveout.files.errors import InputError
from leaveout.readers.source import SAVE_AS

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
