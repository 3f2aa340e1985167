"""Importing users' Python files."""

import importlib
import io
import os
import random
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

_STANDARD_LIBRARY = Path(io.__file__).parent


def import_file(path: Path, study_folder: Path) -> ModuleType:
    """The file as a module that can import its neighbours, and those of the study file."""
    spare_name = f"_study_{path.stem.replace('.', '_')}"
    # By name, since in a forked job a look at every module would copy much of the memory.
    for name in [path.stem, spare_name, *_dotted_names(path)]:
        if getattr(sys.modules.get(name), "__dict__", {}).get("__file__") == str(path):
            return sys.modules[name]
    # Python takes cached bytecode for current if the size and the second match, and would miss a quick edit.
    sys.dont_write_bytecode = True
    sys.path[:0] = [own for own in dict.fromkeys(map(str, [path.parent, study_folder])) if own not in sys.path]
    importlib.invalidate_caches()
    is_taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names or "." in path.stem
    name = spare_name if is_taken else path.stem
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    if study_folder in path.parent.parents:
        module.__package__ = ".".join(path.parent.relative_to(study_folder).parts)
    # Every job loads the file anew, and what it draws as it loads must be the same in all.
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    with learning_settings(path):
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def _dotted_names(path: Path) -> list[str]:
    """Those under which another file may have imported it."""
    parts = path.with_suffix("").parts[1 : -1 if path.stem == "__init__" else None]
    return [".".join(parts[start:]) for start in range(len(parts))]


def users_folders() -> tuple[str, ...]:
    """Those on the import path that hold no installed packages."""
    return tuple(folder for folder in dict.fromkeys(sys.path) if folder and not is_installed(folder))


def is_installed(location: str) -> bool:
    path = Path(location)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(_STANDARD_LIBRARY)


@contextmanager
def isolated() -> Iterator[None]:
    """As `forgetting`, and without what the block prints."""
    with forgetting(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


@contextmanager
def forgetting() -> Iterator[None]:
    """Forget the users' modules that the block imports, since two studies may each have their own `helpers.py`."""
    search, loaded = list(sys.path), dict(sys.modules)
    try:
        yield
    finally:
        added = [folder for folder in sys.path if folder not in search]
        new = {name: getattr(own, "__dict__", {}) for name, own in sys.modules.items() if loaded.get(name) is not own}
        places = {name: own.get("__file__") or next(iter(own.get("__path__", [])), "") for name, own in new.items()}
        sys.path[:] = search
        for name, place in places.items():
            is_users = name.startswith("_study_") or any(Path(place).is_relative_to(folder) for folder in added)
            if is_users and not is_installed(place) and not name.startswith("leaveout."):
                del sys.modules[name]


class ProcessSettings(NamedTuple):
    folder: str
    warning_filters: list[Any]
    numpy_errors: Any

    @classmethod
    def now(cls) -> "ProcessSettings":
        try:
            folder = os.getcwd()  # noqa: PTH109
        except FileNotFoundError:  # a temporary one, since deleted
            folder = os.sep
        return cls(folder, list(warnings.filters), np.geterr())

    def apply(self) -> "ProcessSettings":
        """Gives those that held before."""
        if (before := self.now()) != self:
            os.chdir(self.folder)
            warnings.resetwarnings()
            warnings.filters[:] = self.warning_filters  # type: ignore[index]
            np.seterr(**self.numpy_errors)
        return before


_of_files: dict[Path, ProcessSettings] = {}


@contextmanager
def learning_settings(path: Path) -> Iterator[None]:
    """Keep what a file sets as it loads, and then undo it.

    A module that it imports sets nothing if another file has loaded it before. So what does not change now is as
    it was when the study was read, which loads each file alone.
    """
    ours = ProcessSettings.now()
    try:
        warnings.simplefilter("always", append=True)  # so that each warning can be counted
        before = ProcessSettings.now()
        yield
        fields = zip(ProcessSettings.now(), before, _of_files.get(path, before), strict=True)
        _of_files[path] = ProcessSettings._make(now if now != old else alone for now, old, alone in fields)
    finally:
        ours.apply()


def settings_of(path: Path) -> ProcessSettings:
    return _of_files.get(path) or ProcessSettings.now()


def forget_settings(path: Path) -> None:
    _of_files.pop(path, None)
