"""A live function or value in a file, with the fingerprint of all that it depends on.

`Parcel.pack` runs where the value lives. `Parcel.examine` and `Carried.open` run the user's code, and so belong in a
helper or a job.
"""

from __future__ import annotations

import ast
import linecache
import sys
from dataclasses import dataclass, field
from pathlib import Path
from pickle import loads
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from leaveout.files.errors import EditedDuringRun
from leaveout.files.fingerprints import code_of, fingerprint
from leaveout.live.pickling import Modules, Pickler, carried_whole, file_of, import_path
from leaveout.live.reach import NotCarried, Reach
from leaveout.messages import listed
from leaveout.usercode.dependencies import Dependencies
from leaveout.usercode.modules import SPARE_PREFIX, is_installed, isolated, loading, use_compiled_cache
from leaveout.usercode.opened_files import OpenedFiles, listen

LIVE_CODE = ("live",)


class Contents(NamedTuple):
    value: Any
    extra_globals: dict[FunctionType, dict[str, Any]]
    definitions: dict[str, Any]
    """The classes and functions that a sample may refer to by name."""
    sources: dict[str, list[str]]
    """The lines of each cell, for tracebacks."""


@dataclass(frozen=True)
class Parcel:
    """All that is known of a value before it is unpickled."""

    name: str
    file: Path
    digest: str
    folder: Path
    """The study's."""
    path: tuple[str, ...]
    """Where its modules are imported from."""
    packages: set[str]
    statements: set[str]
    own_names: dict[Path, set[str]]
    """By the user's own file, the names through which it is reached."""
    texts: set[str]

    @classmethod
    def pack(cls, value: Any, name: str, reach: Reach, file: Path, folder: Path) -> Parcel:
        cells = {function.__code__.co_filename for function in reach.functions}
        sources = {cell: linecache.getlines(cell) for cell in cells if not is_installed(cell)}
        contents = Contents(value, reach.extra_globals, definitions(reach), sources)
        with file.open("wb") as opened, carried_whole(reach.whole_modules):
            try:
                Pickler(opened, Modules(import_path())).dump(contents)
            except OSError:
                raise
            except Exception as error:
                raise NotCarried(_cannot_travel(name, error)) from None
        own_names = {}
        statements = reach.statements | {f"import {module}" for module in reach.own_imports}
        for module, names in reach.own_names.items():
            own_names[Path(str(file_of(sys.modules[module])))] = names | reach.names_in_texts
            if "." in module:
                statements.add(f"import {module.rpartition('.')[0]}")
        texts = {text for text in reach.texts if len(text) < 300}
        return cls(name, file, reach.digest, folder, import_path(), reach.packages, statements, own_names, texts)

    def dependencies(self, read: tuple[Path, ...]) -> Dependencies:
        """The modules that it needs, and the data files that they `read` as they load."""
        dependencies = Dependencies([folder for folder in self.path if not is_installed(folder)])
        beside_the_study = self.folder / "notebook"
        dependencies.add_statements(ast.parse("\n".join(sorted(self.statements))).body, beside_the_study)
        for file, names in sorted(self.own_names.items()):
            if file.suffix == ".py":
                dependencies.add_names(file, names, set())
            else:
                dependencies.add_file(file)
        for file in read:
            dependencies.add_file(file)
        dependencies.add_neighbours(beside_the_study)
        dependencies.packages |= self.packages
        dependencies.texts |= self.texts
        return dependencies

    def examine(self) -> tuple[Carried, Any]:
        """Load it as a job will, to learn what it reads. Gives the value too."""
        listen()
        carried, value = self._load_alone()
        if carried.written:  # perhaps a cache, which every later load reads
            carried, value = self._load_alone()
        return carried, value

    def _load_alone(self) -> tuple[Carried, Any]:
        opened = OpenedFiles()
        with isolated():
            try:
                with opened:
                    value = self.load().contents.value
            except (Exception, SystemExit) as error:
                raise NotCarried(_cannot_travel(self.name, error)) from None
            read = tuple(file for file in opened.take_data() if not file.is_relative_to(self.file.parent))
            written = [file for file in map(Path, sorted(opened.written)) if not file.is_relative_to(self.file.parent)]
            try:
                dependencies = self.dependencies(read)
            except SyntaxError as error:
                raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}. Mend that first.") from None
            code = fingerprint(code_of(LIVE_CODE), self.digest, dependencies.fingerprint)
        return Carried(code, self, dependencies, dependencies.fingerprint, read, tuple(written)), value

    def load(self) -> ModuleType:
        """A module with its `contents`. Like a user's file, it is loaded once in a job, and can be forgotten."""
        name = f"{SPARE_PREFIX}{fingerprint(str(self.file))}"
        if name not in sys.modules:
            module = ModuleType(name)
            sys.dont_write_bytecode = True  # as for a user's file
            missing = [folder for folder in self.path if folder not in sys.path]
            sys.path[:0] = [folder for folder in missing if not is_installed(folder)]
            sys.path += filter(is_installed, missing)
            use_compiled_cache(self.file.parent / "compiled")
            with loading(module):
                vars(module)["contents"] = loads(self.file.read_bytes())
            sys.modules[name] = module
        _settle(sys.modules[name].contents)
        return sys.modules[name]


def definitions(reach: Reach) -> dict[str, Any]:
    """The classes and functions that travel whole, by name. If two share a name, the notebook's current one has it."""
    functions = [function for function in reach.functions if function.__qualname__.isidentifier()]
    candidates: list[Any] = [*reach.classes, *functions]
    named: dict[str, Any] = {}
    for definition in candidates:
        home = sys.modules.get(definition.__module__)
        is_current = getattr(home, definition.__name__, None) is definition
        if definition.__module__ in reach.whole_modules and (is_current or definition.__name__ not in named):
            named[definition.__name__] = definition
    return named


def _settle(contents: Contents) -> None:
    """Give the unpickled functions and classes the variables, names and source that they had in the notebook."""
    for function, values in contents.extra_globals.items():
        for name, value in values.items():
            function.__globals__.setdefault(name, value)
    # Samples are stored with plain pickle, which finds a class by its name.
    for name, definition in contents.definitions.items():
        definition.__module__ = "__main__"
        definition.__qualname__ = name
        setattr(sys.modules["__main__"], name, definition)
    for file, lines in contents.sources.items():
        linecache.cache[file] = sum(map(len, lines)), None, lines, file


def _cannot_travel(name: str, error: BaseException) -> str:
    return (
        f"{name}, or a value that it uses, cannot be sent to the jobs ({type(error).__name__}: {error}). "
        "Make that value inside the function, or define it in a module that can be imported."
    )


@dataclass(frozen=True)
class Carried:
    """A parcel that has been examined. `code` is its fingerprint."""

    code: str
    parcel: Parcel = field(compare=False, repr=False)
    dependencies: Dependencies = field(compare=False, repr=False)
    modules_code: str = field(compare=False, repr=False)
    read: tuple[Path, ...] = field(compare=False, repr=False)
    written: tuple[Path, ...] = field(compare=False, repr=False)

    def open(self) -> ModuleType:
        """Raises EditedDuringRun unless the user's modules are those of the fingerprint, once they are loaded."""
        try:
            return self.parcel.load()
        finally:
            if not self._is_as_planned():
                files = listed([path.name for path in self.dependencies.sources], "or") or "A module"
                raise EditedDuringRun.of(f"{files}, which {self.parcel.name} uses,")

    def _is_as_planned(self) -> bool:
        try:
            if self.dependencies.has_same_sources():
                return True
            return self.parcel.dependencies(self.read).fingerprint == self.modules_code
        except (OSError, SyntaxError):
            return False
