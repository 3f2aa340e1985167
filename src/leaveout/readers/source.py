"""A file's bytes, unpacked and within the limit, and the kind of file that they are."""

import gzip
import io
import re
import sys
import zlib
from pathlib import Path
from typing import IO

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
