"""Functions and values of a notebook or a script, pickled to files for a study's jobs, each with a fingerprint."""

from __future__ import annotations

import linecache
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

from leaveout.errors import EditedDuringRun, listed
from leaveout.fingerprints import fingerprint
from leaveout.simulation.functions.call_python import Generators, PythonCaller
from leaveout.simulation.functions.fingerprint import Dependencies, Unpicklable, Walk
from leaveout.simulation.functions.import_spaces import ImportSpace, space_of
from leaveout.simulation.functions.modules import (
    SPARE_PREFIX,
    is_installed,
    isolated,
    loading,
    settings_of,
    use_compiled_cache,
)
from leaveout.simulation.functions.opened_files import OpenedFiles, listen
from leaveout.simulation.functions.pickling import LoadedPickler, Modules, import_path, pickled_by_value, unpickle
from leaveout.simulation.functions.protocol import Call, Caller, Deferred, UserFunction, WarningCounts
from leaveout.simulation.functions.python import data_read_on_loading
from leaveout.simulation.seeds import Streams

# Pickles
# `Pickle.pack` runs where the value lives. `Pickle.examine` and `ExaminedPickle.open` run the user's code, and so
# belong in a worker or a job.


class Contents(NamedTuple):
    value: Any
    variables: list[tuple[FunctionType | ModuleType, str, Any]]
    """The global variables that the value reaches, each as (its module or a function that sees it, name, value)."""
    generators: Generators
    definitions: dict[str, Any]
    """The classes and functions that a sample may refer to by name."""
    sources: dict[str, list[str]]
    """The source lines of each notebook cell, for tracebacks."""


@dataclass(frozen=True)
class Pickle:
    """A pickled function or value: its file, and all that is known of it before it is unpickled."""

    name: str
    file: Path
    folder: Path
    """The study's folder."""
    path: tuple[str, ...]
    """The folders that its modules are imported from."""
    dependencies: Dependencies

    @classmethod
    def pack(
        cls, value: Any, name: str, walk: Walk, file: Path, folder: Path, pickler: Callable[..., LoadedPickler]
    ) -> Pickle:
        try:
            dependencies = walk.from_value(value, name)
        except SyntaxError as error:
            raise ValueError(f"{error.filename}, line {error.lineno}: {error.msg}. Mend that first.") from None
        modules = Modules(import_path())
        cells = {function.__code__.co_filename for function in walk.functions}
        sources = {cell: linecache.getlines(cell) for cell in cells if not is_installed(cell)}
        owners: dict[int, FunctionType | ModuleType] = {
            id(function.__globals__): function for function in walk.functions
        }
        for namespace, _ in walk.variables:
            if modules.is_importable(namespace.get("__name__", "")):
                owners[id(namespace)] = sys.modules[namespace["__name__"]]
        variables = [(owners[id(space)], key, space[key]) for space, key in walk.variables if id(space) in owners]
        contents = Contents(value, variables, walk.generators, definitions(walk, modules), sources)
        homes = [home for home in walk.homes if home and not modules.is_package(home)]
        with file.open("wb") as opened, pickled_by_value(homes):
            try:
                pickler(opened, modules).dump(contents)
            except OSError:
                raise
            except Exception as error:
                raise Unpicklable(_cannot_travel(name, error)) from None
        return cls(name, file, folder, import_path(), dependencies)

    def examine(self) -> tuple[ExaminedPickle, Any]:
        """Load the value as a job will, to learn which files it reads. Return its `ExaminedPickle`, and the value."""
        listen()
        opened = OpenedFiles()
        with isolated():
            try:
                with opened:
                    value = self.load().contents.value
            except (Exception, SystemExit) as error:
                raise Unpicklable(_cannot_travel(self.name, error)) from None
        opened.written.add(str(self.file))
        all_read = data_read_on_loading(opened, self.dependencies)
        read = all_read if self.dependencies.is_opaque else {}
        code = fingerprint(self.dependencies.fingerprint, sorted(read.values()))
        return ExaminedPickle(code, self, tuple(read), tuple(all_read)), value

    @property
    def space(self) -> ImportSpace:
        return space_of(self.dependencies.sources.folders)

    def load(self) -> ModuleType:
        """Unpickle into a module, as `contents`. Like a user's file, it loads once in a job, and can be forgotten."""
        self.space.enter()
        name = f"{SPARE_PREFIX}{fingerprint(str(self.file))}"
        if name not in sys.modules:
            module = ModuleType(name)
            sys.dont_write_bytecode = True  # as for a user's file
            missing = [folder for folder in self.path if folder not in sys.path]
            sys.path[:0] = [folder for folder in missing if not is_installed(folder)]
            sys.path += filter(is_installed, missing)
            use_compiled_cache(self.file.parent / "compiled")
            with loading(module):
                vars(module)["contents"] = unpickle(self.file, self.folder)
            for owner, variable, value in module.contents.variables:
                (owner.__globals__ if isinstance(owner, FunctionType) else vars(owner))[variable] = value
            sys.modules[name] = module
        _settle(sys.modules[name].contents)
        return sys.modules[name]


def definitions(walk: Walk, modules: Modules) -> dict[str, Any]:
    """Return the walk's classes and functions that no job can import, by name. Of namesakes, the current one wins."""
    functions = [function for function in walk.functions if function.__qualname__.isidentifier()]
    candidates: list[Any] = [*walk.classes, *functions]
    named: dict[str, Any] = {}
    for definition in candidates:
        home = sys.modules.get(definition.__module__)
        is_current = getattr(home, definition.__name__, None) is definition
        is_importable = modules.is_importable(definition.__module__ or "builtins")
        if not is_importable and (is_current or definition.__name__ not in named):
            named[definition.__name__] = definition
    return named


def _settle(contents: Contents) -> None:
    """Give the unpickled functions and classes the names and the source that they had in the notebook."""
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
class ExaminedPickle:
    """A pickle that has been examined. `code` is its fingerprint."""

    code: str
    pickled: Pickle = field(compare=False, repr=False)
    read: tuple[Path, ...] = field(compare=False, repr=False)
    """The data files that count, among those that the user's modules read as they load."""
    all_read: tuple[Path, ...] = field(compare=False, repr=False)
    """All the data files that they read then."""

    def open(self) -> ModuleType:
        """Load the pickle. Raise EditedDuringRun unless the code that counts in the user's files is as planned."""
        try:
            return self.pickled.load()
        finally:
            if not self._is_as_planned():
                files = listed([path.name for path in self.pickled.dependencies.sources.hashes], "or")
                raise EditedDuringRun.of(f"{files}, which {self.pickled.name} uses,")

    def _is_as_planned(self) -> bool:
        dependencies = self.pickled.dependencies
        with suppress(OSError, SyntaxError):
            return dependencies.sources.are_untouched() or dependencies.sources.fingerprint() == dependencies.statements
        return False


# Pickles in a study's tasks

Recorder = Callable[[Callable[..., Any], Path], Callable[..., Any]]
"""Wraps a function so that its calls are recorded. It gets the function, and the file of its pickle."""


@dataclass(frozen=True)
class LiveFunction(UserFunction):
    examined: ExaminedPickle = field(compare=False)
    recorder: Recorder | None = field(compare=False)

    def __str__(self) -> str:
        return self.name

    @property
    def packages(self) -> set[str]:
        return self.examined.pickled.dependencies.packages

    @property
    def imports(self) -> set[str]:
        return self.examined.pickled.dependencies.imports

    @property
    def sources(self) -> dict[Path, str]:
        return self.examined.pickled.dependencies.sources.hashes

    @property
    def data_files(self) -> tuple[Path, ...]:
        return self.examined.read

    def prepare_for_data(self) -> None:
        self.examined.pickled.load()  # the samples may be of its own classes
        self.examined.pickled.space.claim_samples()

    def require_unchanged(self) -> None:
        self.examined.open()

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        examined = self.examined
        module = examined.pickled.load()
        function = module.contents.value
        if self.recorder:
            function = self.recorder(function, examined.pickled.file)
        settings = settings_of(module)
        folders = [examined.pickled.folder, Path(settings.folder)]
        self.opened.add_names(examined.pickled.dependencies.texts | call.texts, folders)
        generators = module.contents.generators
        return PythonCaller(function, call, streams, warning_counts, settings, generators, examined.pickled.space)


@dataclass(frozen=True)
class LiveValue(Deferred):
    """A constant, an option or a level that YAML could not hold, such as an array or a DataFrame."""

    examined: ExaminedPickle
    plain: Any
    """The value as YAML could hold it; failing that, a level's label, or None. This keys its random streams."""
    text: str = field(compare=False)

    def __str__(self) -> str:
        return self.text

    def fetch(self) -> Any:
        return self.examined.open().contents.value
