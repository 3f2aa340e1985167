"""Let functions share a process although their folders each have a module of one name, such as utils.py.

Python has one path and one table of modules. Functions whose folders agree on every name share those, as one import
space. A function that disagrees gets another, and the spaces take turns.
"""

from __future__ import annotations

import io
import pickle
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any


@dataclass(eq=False)
class ImportSpace:
    members: list[tuple[str, ...]]
    """The folders that each of its functions imports from, in order."""
    path: list[str]
    """Its `sys.path`, while it waits."""
    modules: dict[str, ModuleType] = field(default_factory=dict)
    """Its own modules, while it waits."""
    files: dict[str, Path] = field(default_factory=dict)
    """The file or the package that each name stands for. The folders are listed only once a second function comes."""

    def enter(self) -> ImportSpace:
        """Give Python this space's path and modules, and return the space that had its turn before."""
        leaving = _state.current or self
        _state.current = self
        if leaving is self:
            return self
        leaving.path = list(sys.path)
        leaving.modules = {name: sys.modules.pop(name) for name in list(sys.modules) if leaving._has_loaded(name)}
        sys.path[:] = self.path
        sys.modules.update(self.modules)
        return leaving

    def claim_samples(self) -> None:
        """Take the samples that are read from now on to be of this space's classes."""
        _state.maker = self

    def _has_loaded(self, name: str) -> bool:
        file = self.files.get(name.partition(".")[0])
        if file is None or name in _state.usual_modules or name.startswith("leaveout."):
            return False
        return Path(location_of(sys.modules[name])).is_relative_to(file)


@dataclass
class _State:
    spaces: list[ImportSpace] = field(default_factory=list)
    current: ImportSpace | None = None
    maker: ImportSpace | None = None
    """The space of the function that made the samples."""
    usual_path: list[str] = field(default_factory=list)
    usual_modules: frozenset[str] = frozenset()
    """The modules that were there before any function, and that all spaces have."""


_state = _State()


def space_of(folders: Sequence[str]) -> ImportSpace:
    """Return the space of a function that imports from these folders."""
    member = tuple(folders)
    for space in _state.spaces:
        if member in space.members:
            return space
    if not _state.spaces:
        _state.usual_path, _state.usual_modules = list(sys.path), frozenset(sys.modules)
    files = _files_in(member) if _state.spaces else {}
    for space in _state.spaces:
        space.files = space.files or _files_in(space.members[0])
        if all(space.files.get(name, file) == file for name, file in files.items()):
            space.members.append(member)
            space.files |= files
            return space
    _state.spaces.append(ImportSpace([member], list(_state.usual_path), files=files))
    return _state.spaces[-1]


def _files_in(folders: Sequence[str]) -> dict[str, Path]:
    files = {}
    for folder in reversed(folders):
        with suppress(OSError):
            for path in sorted(Path(folder).iterdir()):
                if path.stem.isidentifier() and (path.suffix == ".py" or any(path.glob("*.py"))):
                    files[path.stem] = path
    return files


@contextmanager
def restoring_spaces() -> Iterator[None]:
    """Drop the spaces that the block makes, and come back to the one that it began in, or else made first."""
    global _state
    before = replace(_state, spaces=list(_state.spaces))
    try:
        yield
    finally:
        if _state.spaces:
            (before.current or _state.spaces[0]).enter()
        _state = before


def location_of(module: ModuleType) -> str:
    """Return a module's file, or a package's folder. It reads `__dict__`, since getattr would load a lazy module."""
    attributes = getattr(module, "__dict__", {})
    return str(attributes.get("__file__") or next(iter(attributes.get("__path__", [])), ""))


def unpickled_sample(pickled: bytes) -> Any:
    return pickle.loads(pickled) if _state.maker in (None, _state.current) else _Unpickler(io.BytesIO(pickled)).load()


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Take a class from the space of the samples' maker, unless its module is the same file in this one."""
        maker, current = _state.maker, _state.current
        assert maker
        assert current
        top = module.partition(".")[0]
        if maker.files.get(top) not in (None, current.files.get(top)):
            maker.enter()
        try:
            return super().find_class(module, name)
        finally:
            current.enter()
