"""Functions in a Python file, which a study names as `file.py:function`."""

from __future__ import annotations

import inspect
import tempfile
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from leaveout.errors import EditedDuringRun, suggest
from leaveout.fingerprints import fingerprint
from leaveout.simulation.functions.call_python import Generators, PythonCaller
from leaveout.simulation.functions.fingerprint import Dependencies, Walk
from leaveout.simulation.functions.import_spaces import ImportSpace, space_of
from leaveout.simulation.functions.modules import (
    compiled_cache,
    import_file,
    isolated,
    loaded_module,
    settings_of,
    use_compiled_cache,
)
from leaveout.simulation.functions.opened_files import OpenedFiles, file_hash, listen
from leaveout.simulation.functions.pickling import Modules, import_path
from leaveout.simulation.functions.protocol import Call, Caller, Signature, UserFunction, WarningCounts
from leaveout.simulation.seeds import Streams

_walked: WeakKeyDictionary[ModuleType, dict[str, tuple[Dependencies, Generators]]] = WeakKeyDictionary()
"""What each function reached before its first call, by its loaded module and its fingerprint."""


@dataclass(frozen=True)
class Origin:
    """All that is needed to import a function, and to work out its fingerprint again."""

    path: Path
    study_folder: Path
    name: str
    settings: frozenset[str]
    """The strings among the arguments that the function may get."""
    unstable: frozenset[str] = frozenset()
    """The variables that differ from one load to the next, such as a time or a temporary folder."""

    def walk(self, module: ModuleType) -> tuple[Dependencies, Generators]:
        walk = Walk(self.settings, Modules(import_path()), self.study_folder)
        dependencies = walk.from_file(module, self.name, self.unstable)
        dependencies.digests["np.seterr"] = fingerprint(settings_of(module).numpy_errors)
        return dependencies, walk.generators


@dataclass(frozen=True)
class PythonFunction(UserFunction):
    origin: Origin = field(compare=False)
    dependencies: Dependencies = field(compare=False)
    read: dict[Path, str] = field(compare=False)
    """The hash of each data file that is read as the function's file loads."""

    def __str__(self) -> str:
        return f"{self.origin.path.name}:{self.name}"

    @property
    def packages(self) -> set[str]:
        return self.dependencies.packages

    @property
    def imports(self) -> set[str]:
        return self.dependencies.imports

    @property
    def sources(self) -> dict[Path, str]:
        return self.dependencies.sources.hashes | (self.read if self.dependencies.is_opaque else {})

    @property
    def data_files(self) -> tuple[Path, ...]:
        return tuple(self.read)

    def prepare_for_data(self) -> None:
        self._load()  # the samples may be of the file's own classes
        self._space.claim_samples()

    def require_unchanged(self) -> None:
        """Raise EditedDuringRun unless the function's code and values are those of the fingerprint.

        The values are compared as the file loads. Later a call may have changed them, so they are compared again only
        if a file has been edited.
        """
        self._space.enter()
        is_first_load = not any(map(loaded_module, self.dependencies.sources.hashes))
        try:
            self._load()
        except Exception:
            if self._has_same_files():
                raise
        else:
            if not is_first_load and self._has_same_files():
                return
            with suppress(OSError, SyntaxError):
                now, _ = self._walk()
                is_same = (now.digests, now.statements) == (self.dependencies.digests, self.dependencies.statements)
                if is_same and (self._has_same_files() or not now.is_opaque):
                    return
        raise EditedDuringRun.of(
            f"The code or a value of {self}",
            "Run the study again. If this recurs, a value at the top of its file differs from job to job, as one "
            "from np.empty does, or comes from a file that a function writes. Make that value inside the function.",
        )

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        module = self._load()
        settings = settings_of(module)
        folders = [self.origin.path.parent, self.origin.study_folder, Path(settings.folder)]
        self.opened.add_names(self.dependencies.texts | call.texts, folders)
        generators = self._walk()[1] if self.dependencies.has_generators else []
        function = getattr(module, self.name)
        return PythonCaller(function, call, streams, warning_counts, settings, generators, self._space)

    @property
    def _space(self) -> ImportSpace:
        return space_of(self.dependencies.sources.folders)

    def _load(self) -> ModuleType:
        self._space.enter()
        # Compiled code has the values that it used built in, so its folder changes with any of them.
        key = fingerprint(self.code, sorted(self.dependencies.sources.hashes.values()), sorted(self.read.values()))
        use_compiled_cache(compiled_cache(self.origin.path, key))
        return import_file(self.origin.path, self.origin.study_folder)

    def _walk(self) -> tuple[Dependencies, Generators]:
        module = self._load()
        walked = _walked.setdefault(module, {})
        if self.code not in walked:
            walked[self.code] = self.origin.walk(module)
        return walked[self.code]

    def _has_same_files(self) -> bool:
        has_same_data = all(file_hash(path) == planned for path, planned in self.read.items())
        return has_same_data and self.dependencies.sources.are_untouched()


def signature_of(function: Callable[..., Any]) -> Signature:
    parameters = list(inspect.signature(function).parameters.values())
    return signature_from(parameters, getattr(function, "keywords", ()), _docstring(function))


def signature_from(parameters: list[inspect.Parameter], bound: Iterable[str], doc: str) -> Signature:
    named = []
    for parameter in parameters:
        takes_the_data = parameter.kind is parameter.VAR_POSITIONAL and parameter is parameters[0]
        if takes_the_data or parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            named.append(parameter)
    return Signature(
        parameters={own.name: own.default is own.empty and own.kind is not own.VAR_POSITIONAL for own in named},
        takes_any=any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters),
        bound=frozenset(bound),
        positional=tuple(parameter.name for parameter in named if parameter.kind is parameter.POSITIONAL_ONLY),
        is_first_by_position=any(parameter.kind is not parameter.KEYWORD_ONLY for parameter in named),
        doc=doc,
    )


def _docstring(function: Callable[..., Any]) -> str:
    """Return a function's docstring. That of an installed package's function may have pages, and is cut short."""
    while isinstance(function, partial):
        function = function.func
    doc = inspect.cleandoc(function.__doc__) if isinstance(function.__doc__, str) else ""
    is_installed = Modules(import_path()).is_package(getattr(function, "__module__", None) or "builtins")
    return doc.partition("\n\n")[0] if is_installed else doc


def inspect_function(path: Path, name: str, study_folder: Path, settings: frozenset[str]) -> PythonFunction:
    """Import a function to learn its signature and its fingerprint. This runs the user's code: use a worker."""
    listen()
    origin = Origin(path, study_folder, name, settings)
    first = _load_alone(origin)
    second = _load_alone(origin)
    if first.code == second.code:
        return second
    third = _load_alone(origin)  # the first load may have written a cache, which every later one reads
    unstable = frozenset(key for key, _ in second.dependencies.digests.items() ^ third.dependencies.digests.items())
    return _load_alone(replace(origin, unstable=unstable)) if unstable else third


def _load_alone(origin: Origin) -> PythonFunction:
    path = origin.path
    opened = OpenedFiles()
    with isolated(), tempfile.TemporaryDirectory() as cache:
        use_compiled_cache(Path(cache))  # its fingerprint is not yet known
        try:
            with opened:
                module = import_file(path, origin.study_folder)
            dependencies, _ = origin.walk(module)
        except (Exception, SystemExit) as error:
            raise ValueError(f"{_where(error, path)}: {type(error).__name__}: {error}. Mend that first.") from None
        function = getattr(module, origin.name, None)
        if not callable(function):
            others = [other for other, value in vars(module).items() if inspect.isfunction(value)]
            raise ValueError(f"{path.name} has no function {origin.name!r}. {suggest(origin.name, others)}")
        read = data_read_on_loading(opened, dependencies)
    code = fingerprint(dependencies.fingerprint, sorted(read.values()) if dependencies.is_opaque else [])
    return PythonFunction(origin.name, code, signature_of(function), origin, dependencies, read)


def data_read_on_loading(opened: OpenedFiles, dependencies: Dependencies) -> dict[Path, str]:
    """Return the hash of each file that was read as a function loaded, other than its source files."""
    paths = [path for path in opened.data() if path not in dependencies.sources.hashes]
    return {path: file_hash(path) for path in paths}


def _where(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        return f"{Path(error.filename or path).name}, line {error.lineno}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"{path.name}, line {lines[-1]}" if lines else path.name
