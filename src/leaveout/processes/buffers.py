"""What users' functions have written, and Python still holds back. A process that is ended would lose it."""

from __future__ import annotations

import contextlib
import gc
import io
import sys
from collections.abc import Iterable
from typing import IO, Any

_owns_files = False


def own_files() -> None:
    """Say that every open file is leaveout's or a user's function's, and none a calling program's."""
    global _owns_files
    _owns_files = True


def owns_files() -> bool:
    return _owns_files


def open_files() -> list[IO[Any]]:
    """Those in which Python may hold back what is written, each before the one that it wraps."""
    objects = gc.get_objects() if _owns_files else []
    kinds = {kind for kind in set(map(type, objects)) if io.IOBase in kind.__mro__}
    kinds |= {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}
    files = []
    for file in [candidate for candidate in objects if type(candidate) in kinds]:
        with contextlib.suppress(Exception):
            if file.writable() and file.fileno() > 2:
                files.append(file)
    return sorted(files, key=lambda file: (not isinstance(file, io.TextIOBase), type(file).__module__ == "_io"))


def flush(files: Iterable[IO[Any]]) -> None:
    for file in [*files, sys.stdout, sys.stderr]:
        with contextlib.suppress(Exception):
            file.flush()


def close_files() -> None:
    flush([])
    for file in open_files():
        with contextlib.suppress(Exception):
            file.close()
