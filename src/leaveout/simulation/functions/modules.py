"""Importing users' Python files, and keeping what each sets for its process to its own functions."""

import importlib
import io
import os
import random
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import numpy as np

from leaveout.processes.groups import at_exit
from leaveout.simulation.functions.import_spaces import location_of, restoring_spaces

_STANDARD_LIBRARY = Path(io.__file__).parent
SPARE_PREFIX = "_study_"
"""The prefix of the module name for a file whose own name is taken."""

ON_FORGETTING: list[Callable[[], None]] = []
"""The functions that `forgetting` calls, to make other processes forget the users' files too."""


class ProcessSettings(NamedTuple):
    """What a user's code can set for its whole process, and which must hold for that code alone."""

    folder: str
    warning_filters: list[Any]
    numpy_errors: Mapping[str, Any]

    @classmethod
    def now(cls) -> "ProcessSettings":
        return cls(_folder(), list(warnings.filters), np.geterr())

    def apply(self) -> None:
        if self.folder != _folder():
            os.chdir(self.folder)
        if self.warning_filters != warnings.filters:
            warnings.resetwarnings()
            warnings.filters[:] = self.warning_filters  # type: ignore[index]
        if self.numpy_errors != np.geterr():
            np.seterr(**self.numpy_errors)


_settings_by_module: WeakKeyDictionary[ModuleType, ProcessSettings] = WeakKeyDictionary()
_users_modules: WeakSet[ModuleType] = WeakSet()
"""The files that have been loaded, and the users' other files that those imported."""


def _folder() -> str:
    try:
        return os.getcwd()  # noqa: PTH109
    except FileNotFoundError:  # a temporary one, since deleted
        return os.sep


def import_file(path: Path, study_folder: Path) -> ModuleType:
    """Import a file as a module that can import its neighbours, and those of the study file."""
    if module := loaded_module(path):
        return module
    # Python takes cached bytecode for current if the size and the second match, and would miss a quick edit.
    sys.dont_write_bytecode = True
    sys.path[:0] = [folder for folder in import_folders(path, study_folder) if folder not in sys.path]
    importlib.invalidate_caches()
    is_taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names or "." in path.stem
    module = ModuleType(_spare_name(path) if is_taken else path.stem)
    module.__file__ = str(path)
    module.__package__ = package_of(path, study_folder)
    sys.modules[module.__name__] = module
    with loading(module):
        exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


def import_folders(path: Path, study_folder: Path) -> list[str]:
    return list(dict.fromkeys([str(path.parent), str(study_folder)]))


def package_of(path: Path, study_folder: Path) -> str | None:
    """Return the package from which a file's relative imports start, if it lies in a folder under the study's."""
    return ".".join(path.parent.relative_to(study_folder).parts) if study_folder in path.parent.parents else None


def loaded_module(path: Path) -> ModuleType | None:
    """The module of a file, if it has been imported."""
    # By name, since in a forked job a look at every module would copy much of the memory.
    for name in [path.stem, _spare_name(path), *_dotted_names(path)]:
        if getattr(sys.modules.get(name), "__dict__", {}).get("__file__") == str(path):
            return sys.modules[name]
    return None


def _spare_name(path: Path) -> str:
    return SPARE_PREFIX + path.stem.replace(".", "_")


@contextmanager
def loading(module: ModuleType) -> Iterator[None]:
    """Load a module in the block: record the process settings that it leaves, and then restore the usual ones."""
    # Every job loads the file anew, and what it draws as it loads must be the same in all.
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    usual_settings = ProcessSettings.now()
    last_loaded = next(reversed(sys.modules))  # a look at all the others would make a forked job copy their memory
    try:
        warnings.simplefilter("always", append=True)  # so that each warning can be counted
        yield
        _settings_by_module[module] = ProcessSettings.now()
    finally:
        usual_settings.apply()
    new_names = list(takewhile(last_loaded.__ne__, reversed(sys.modules)))
    _users_modules.add(module)
    for other in [sys.modules[name] for name in new_names if not name.startswith("leaveout.")]:
        if isinstance(other, ModuleType) and (location := location_of(other)) and not is_installed(location):
            _users_modules.add(other)


def _files_in(modules: Iterable[ModuleType]) -> list[io.IOBase]:
    """Return the files that some modules hold in top-level variables, each before any that it may wrap."""
    values = [value for module in modules for value in reversed(getattr(module, "__dict__", {}).values())]
    return [value for value in values if issubclass(type(value), io.IOBase)]  # isinstance would wake a lazy value


def flush_open_files() -> None:
    """Write out what users' functions have written to the files that they keep open."""
    for file in _files_in(_users_modules):
        with suppress(Exception):
            file.flush()


def _close_files_in(modules: Iterable[ModuleType]) -> None:
    for file in _files_in(modules):
        with suppress(Exception):
            if file.fileno() > 2:
                file.close()


at_exit(lambda: _close_files_in(_users_modules))  # a fork exits without Python's own tidying


def settings_of(module: ModuleType) -> ProcessSettings:
    """Return the process settings that a module had once it was loaded, or else the present ones."""
    return _settings_by_module.get(module) or ProcessSettings.now()


def _dotted_names(path: Path) -> list[str]:
    """Return the module names under which another file may have imported a file."""
    module = path.parent if path.stem == "__init__" else path.with_suffix("")
    parts = module.parts[1:]
    return [".".join(parts[start:]) for start in range(len(parts))]


def compiled_cache(path: Path, key: str) -> Path:
    """Return the folder for the compiled code of a file, as of the fingerprint `key`."""
    parent = path.parent if os.access(path.parent, os.W_OK) else Path.home() / ".cache" / "leaveout"
    return parent / "__pycache__" / f"compiled-{key}"


def use_compiled_cache(folder: Path) -> None:
    """Have numba keep its compiled code in this folder from now on.

    numba notices an edit only in a function's own file, and would run the old code of a helper in another.
    """
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    if "numba" in sys.modules:
        sys.modules["numba"].config.reload_config()


def users_folders() -> tuple[str, ...]:
    """Return the folders on the import path that hold no installed packages."""
    return tuple(folder for folder in dict.fromkeys(sys.path) if folder and not is_installed(folder))


def is_installed(location: str) -> bool:
    path = Path(location)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(_STANDARD_LIBRARY)


@contextmanager
def isolated() -> Iterator[None]:
    """Forget the users' modules that the block imports, and hide what it prints."""
    with forgetting(), redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


@contextmanager
def forgetting() -> Iterator[None]:
    """Forget the users' modules that the block imports, so that the next block loads them anew, as a job does."""
    search = list(sys.path)
    loaded = dict(sys.modules)
    try:
        with restoring_spaces():
            yield
    finally:
        for forget in ON_FORGETTING:
            forget()
        added_folders = [folder for folder in sys.path if folder not in search]
        new_modules = {name: module for name, module in sys.modules.items() if loaded.get(name) is not module}
        locations = {name: location_of(module) for name, module in new_modules.items()}
        sys.path[:] = search
        for name, location in locations.items():
            is_users = name.startswith(SPARE_PREFIX) or any(map(Path(location).is_relative_to, added_folders))
            if is_users and not is_installed(location) and not name.startswith("leaveout."):
                _close_files_in([sys.modules.pop(name)])
