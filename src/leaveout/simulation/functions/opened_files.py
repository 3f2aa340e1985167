"""The data files that a user's function opens by itself. They count for it by their content.

Only a call shows which they are. So each job adds what it saw to a `FileRecord`, and a later run consults that.
"""

from __future__ import annotations

import json
import os
import re
import sys
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

from leaveout.errors import EditedDuringRun, InputError
from leaveout.files import write_text
from leaveout.fingerprints import PACKAGE, code_hash, fingerprint, portable
from leaveout.simulation.functions.modules import is_installed

_PREFIXES = ("/", "/usr", "/usr/local", sys.prefix, sys.base_prefix)
_SYSTEM = {Path(prefix, name) for prefix in _PREFIXES for name in ("bin", "dev", "etc", "lib", "proc", "share", "sys")}
_SYSTEM |= {PACKAGE, *(Path(os.environ.get("HOME", "/"), name) for name in (".cache", ".config"))}
_FILE_NAME = re.compile(r"[^\0\n]{1,300}\.[A-Za-z]\w{0,9}")
_TICK = 0.02
"""The seconds by which the times of files may lag behind the clock."""

_watching: list[OpenedFiles] = []


@cache
def listen() -> None:
    """Install the audit hook that sees opened files. It cannot be removed, so only leaveout's own processes may."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching:
        return
    opened = _watching[-1]
    if event == "open" and not isinstance(arguments[0], int):
        name, _, flags = arguments
        path = os.path.abspath(os.fsdecode(name))  # noqa: PTH100
        if flags & (os.O_WRONLY | os.O_RDWR):
            opened.written.add(path)
            return
        with suppress(ValueError):  # an import may open only the bytecode
            path = source_from_cache(path)
        opened.read.setdefault(path, _write_time(path))
    elif event == "subprocess.Popen":
        opened.add_names(map(os.fsdecode, arguments[1]), [Path(os.fsdecode(arguments[2] or "."))])
    elif event in ("os.system", "sqlite3.connect"):
        opened.add_names([os.fsdecode(arguments[0])], [Path()])


class OpenedFiles:
    """The files that Python opens within some `with` blocks, and those that compiled code or a program may open."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.read: dict[str, float] = {}
        """The modification time of each file that was read, as of its first opening, by path."""
        self.written: set[str] = set()
        self.named: set[str] = set()
        """The files that a text in the code, or an argument of a program, names."""
        self._start = time.time() - _TICK

    def __enter__(self) -> None:
        _watching.append(self)

    def __exit__(self, *_: object) -> None:
        _watching.pop()

    def update(self, other: OpenedFiles) -> None:
        self.read = other.read | self.read
        self.written |= other.written
        self.named |= other.named

    def add_names(self, texts: Iterable[str], folders: Iterable[Path]) -> None:
        """Add the files that some texts name, whole or by a word."""
        names = {name for text in texts for name in [text, *text.split()] if len(name) < 300}
        names |= {name.strip("/'\"") for name in names}
        files = list(filter(_FILE_NAME.fullmatch, names))
        if files:
            # A path is often put together, as in HERE / "data" / "pop.csv".
            places = filter(os.path.isdir, {folder / name for folder in folders for name in ["", *names]})
            paths = [place / name for place in places for name in files]
            self.named.update(map(os.path.abspath, filter(os.path.isfile, paths)))

    def data(self) -> list[Path]:
        """Return the user's data files among those seen. One written since the start is the code's own output."""
        paths = []
        for name in sorted({*self.read, *self.named} - self.written):
            path = Path(name)
            if "__pycache__" in path.parts or is_installed(name) or _SYSTEM & {*path.parents} or os.path.isdir(name):  # noqa: PTH112
                continue
            if self._is_new(self.read.get(name, 0)):
                continue
            if not self._is_new(_write_time(name)):
                paths.append(path)
            elif self.read.get(name):
                raise EditedDuringRun.of(path)
        return paths

    def _is_new(self, write_time: float) -> bool:
        return self._start <= write_time <= time.time() + _TICK


def _write_time(path: str) -> float:
    """Return a file's modification time, or 0 if it is missing."""
    try:
        return os.stat(path).st_mtime  # noqa: PTH116
    except (OSError, ValueError):
        return 0


def file_hash(path: Path) -> str:
    """Return a file's fingerprint, or an empty string if it is missing, which a function can tell too."""
    try:
        return code_hash(path)
    except OSError:
        return ""


@dataclass(frozen=True)
class FileRecord:
    """For each fingerprint of a function, the files that it has read, and the content that they had.

    Each job that sees something new adds a small file, so jobs on many machines need no lock. That goes into each of
    the `places`, since the shards and the other results may be copied or deleted without each other.
    """

    folder: Path
    """The study's folder, to which the paths are relative."""
    places: tuple[Path, ...]

    def entries(self, code: str) -> set[tuple[str, str]]:
        """Return the path and the hash of each file that the function with the fingerprint `code` has read."""
        entries: set[tuple[str, str]] = set()
        for file in (file for place in self.places for file in place.glob(f"{code}.*.json")):
            try:
                entries.update(json.loads(file.read_bytes()).items())
            except (ValueError, AttributeError):
                raise InputError.at(file, None, "this is damaged. Restore it, or delete the study's results.") from None
        return entries

    def current(self, code: str) -> str:
        """Return a function's fingerprint, given the present content of the files that it has read.

        While they are as the function first read them it keeps its own, so the first run's shards stay valid.
        """
        now = [(name, then, file_hash(self.folder / name)) for name, then in sorted(self.entries(code))]
        changed = {name: content for name, then, content in now if content != then}
        return self.current(fingerprint(code, changed)) if changed else code

    def add(self, code: str, paths: Collection[Path]) -> None:
        """Record the files that a function has read. Raise EditedDuringRun if an earlier job read other content."""
        if not paths:
            return
        hashes = {portable(str(path), self.folder): file_hash(path) for path in paths}
        for name, then in self.entries(code):
            if hashes.get(name, then) != then:
                raise EditedDuringRun.of(name)
        for place in self.places:
            file = place / f"{code}.{fingerprint(hashes)}.json"
            if not file.exists():
                write_text(file, json.dumps(hashes, indent=2) + "\n")
