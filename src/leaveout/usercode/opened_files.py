"""The data files that a user's code opens by itself. No syntax tree shows them, yet the results depend on them."""

import os
import sys
import time
from functools import cache
from pathlib import Path
from typing import Any

from leaveout.usercode.modules import is_installed

_PREFIXES = ("/", "/usr", "/usr/local", sys.prefix, sys.base_prefix)
_SYSTEM = {Path(prefix, name) for prefix in _PREFIXES for name in ("dev", "etc", "lib", "proc", "share", "sys")}
_SYSTEM |= {Path(os.environ.get("HOME", "/"), name) for name in (".cache", ".config")}

_watching: list["OpenedFiles"] = []


class OpenedFiles:
    """Those that Python opens within a `with` block. Compiled code and other programs go unseen."""

    def __init__(self) -> None:
        self.read: set[str] = set()
        self.written: set[str] = set()
        _listen()

    def __enter__(self) -> None:
        _watching.append(self)

    def __exit__(self, *_: object) -> None:
        _watching.remove(self)

    def take_data(self) -> list[Path]:
        """The files read since the last call, less code, the system's files, and what the block wrote itself."""
        paths, self.read = [Path(own) for own in sorted(self.read - self.written)], set()
        return [path for path in paths if _is_data(path)]


class CallsFiles(OpenedFiles):
    """Those of a series of calls. `watched` are the files and folders that the function's fingerprint covers."""

    def __init__(self, watched: set[Path]) -> None:
        super().__init__()
        self._watched, self._has_found = watched, False
        self._started = time.time() - 0.02  # the clock of files lags by a tick

    def first_unwatched(self) -> Path | None:
        """Once at most. A file that is newer than the calls is their own output."""
        for path in self.take_data() if self.read and not self._has_found else []:
            places = {place for own in (path, path.resolve()) for place in (own, *own.parents)}
            if not places & self._watched and path.stat().st_mtime < self._started:
                self._has_found = True
                return path
        return None


def _is_data(path: Path) -> bool:
    if path.suffix == ".py" or "__pycache__" in path.parts or is_installed(str(path)) or _SYSTEM & {*path.parents}:
        return False
    return path.is_file()


@cache
def _listen() -> None:
    """Once, because a hook cannot be removed."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _watching and not isinstance(arguments[0], int):
        path, _, flags = arguments
        files = _watching[-1].written if flags & (os.O_WRONLY | os.O_RDWR) else _watching[-1].read
        files.add(os.path.abspath(os.fsdecode(path)))  # noqa: PTH100
