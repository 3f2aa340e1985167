"""The data files that a user's code opens by itself. The results depend on them, yet no syntax tree holds them."""

import os
import re
import sys
import time
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from leaveout.usercode.modules import is_installed

_PREFIXES = ("/", "/usr", "/usr/local", sys.prefix, sys.base_prefix)
_SYSTEM = {Path(prefix, name) for prefix in _PREFIXES for name in ("bin", "dev", "etc", "lib", "proc", "share", "sys")}
_SYSTEM |= {Path(os.environ.get("HOME", "/"), name) for name in (".cache", ".config")}
_FILE_NAME = re.compile(r"[^\0\n]{1,300}\.[A-Za-z]\w{0,9}")
_MOST_WARNINGS = 3

_watching: list["OpenedFiles"] = []


@cache
def listen() -> None:
    """Start to see what Python opens. That cannot be undone, so only a process of leaveout's own may call this."""
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if not _watching:
        return
    if event == "open" and not isinstance(arguments[0], int):
        path, _, flags = arguments
        files = _watching[-1].written if flags & (os.O_WRONLY | os.O_RDWR) else _watching[-1].read
        files.add(os.path.abspath(os.fsdecode(path)))  # noqa: PTH100
    elif event in ("subprocess.Popen", "os.system"):
        command = arguments[1] if event == "subprocess.Popen" else arguments[:1]
        _watching[-1].commands.update(map(os.fsdecode, command))


class OpenedFiles:
    """Those that Python opens within a `with` block. Compiled code and other programs go unseen."""

    def __init__(self) -> None:
        self.read: set[str] = set()
        self.written: set[str] = set()
        self.commands: set[str] = set()
        """The arguments of the programs that the block started."""

    def __enter__(self) -> None:
        _watching.append(self)

    def __exit__(self, *_: object) -> None:
        _watching.remove(self)

    def take_data(self) -> list[Path]:
        """The files read since the last call, less code, the system's files, and what the block wrote itself."""
        paths = [Path(name) for name in sorted(self.read - self.written)]
        self.read = set()
        return [path for path in paths if path.suffix != ".py" and _is_users(path)]


def _is_users(path: Path) -> bool:
    if "__pycache__" in path.parts or is_installed(str(path)) or _SYSTEM & {*path.parents}:
        return False
    return os.path.isfile(path)  # noqa: PTH113 (pathlib raises for a name that is too long)


def named_files(texts: Iterable[str], folders: Iterable[Path]) -> list[Path]:
    """The user's files that some texts name, whole or by a word: what compiled code or another program may read."""
    names = {name for text in texts for name in [text, *text.split()] if len(name) < 300}
    names |= {name.strip("/'\"") for name in names}
    files = sorted(filter(_FILE_NAME.fullmatch, names))
    if not files:
        return []
    # A path is often put together, as in HERE / "data" / "pop.csv".
    places = {folder / name for folder in folders for name in ["", *names] if os.path.isdir(folder / name)}  # noqa: PTH112
    paths = {(place / name).resolve() for name in files for place in places if _is_users(place / name)}
    return sorted(paths)


class UnwatchedFiles(OpenedFiles):
    """Finds the files that a function may read, although its fingerprint does not cover them.

    `watched` are the files and folders that it does cover, and `named` the files that its code names.
    """

    def __init__(self, watched: set[Path], named: list[Path], folder: Path) -> None:
        super().__init__()
        self._watched = watched
        self._named = named
        self._folder = folder
        self._found: set[Path] = set()
        self._started = time.time() - 0.02  # the clock of files lags by a tick

    def new_warnings(self, function: object) -> list[str]:
        """Ask after each call. A file is warned of once."""
        if not (self.read or self.commands or self._named) or len(self._found) >= _MOST_WARNINGS:
            return []
        named = self._named + named_files(self.commands, [self._folder])
        self._named = []
        self.commands.clear()
        messages = []
        for verb, paths in [("reads", self.take_data()), ("names", named)]:
            for path in paths:
                if self._is_unwatched(path):
                    self._found.add(path.resolve())
                    messages.append(
                        f"{function} {verb} {path.name}, and would not run again if that file changed. "
                        "Name it under `inputs`, and take its path from the argument of that name."
                    )
        return messages[:_MOST_WARNINGS]

    def _is_unwatched(self, path: Path) -> bool:
        """A file that is newer than the calls is their own output."""
        resolved = path.resolve()
        if resolved in self._found or self._watched & {path, *path.parents, resolved, *resolved.parents}:
            return False
        return path.is_file() and path.stat().st_mtime < self._started
