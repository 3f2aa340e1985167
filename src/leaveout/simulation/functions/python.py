"""Functions in a Python file, which a study names as `file.py:function`."""

from __future__ import annotations

import copy
import inspect
import os
import pickle
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from leaveout.errors import EditedDuringRun, InputError, suggest
from leaveout.fingerprints import fingerprint
from leaveout.simulation.functions.fingerprint import Dependencies, Walk
from leaveout.simulation.functions.modules import (
    ProcessSettings,
    import_file,
    isolated,
    loaded_module,
    settings_of,
    use_compiled_cache,
)
from leaveout.simulation.functions.opened_files import OpenedFiles, file_content, listen
from leaveout.simulation.functions.pickling import Modules, import_path
from leaveout.simulation.functions.protocol import (
    CALLS_A_GROUP,
    Call,
    Caller,
    Failure,
    Input,
    Request,
    Signature,
    UserFunction,
    WarningCounts,
    in_groups,
    in_python,
)
from leaveout.simulation.position import note_replicate
from leaveout.simulation.seeds import Streams

_UNCHANGING = str | int | float | Path | ModuleType | None
_NUMPYS_GENERATOR = np.random.mtrand._rand

_Arguments = tuple[Request, list[Any], dict[str, Any]]
"""One call's request, its arguments by position, and its arguments by name."""
Generators = list[tuple[str, Any]]
"""The random generators that a function reaches, each with the name of its variable."""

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
        return self.dependencies.sources.contents | (self.read if self.dependencies.is_opaque else {})

    @property
    def data_files(self) -> tuple[Path, ...]:
        return tuple(self.read)

    def prepare_for_data(self) -> None:
        self._load()  # the samples may be of the file's own classes

    def require_unchanged(self) -> None:
        """Raise EditedDuringRun unless the function's code and values are those of the fingerprint.

        The values are compared as the file loads. Later a call may have changed them, so they are compared again only
        if a file has been edited.
        """
        is_first_load = not any(map(loaded_module, self.dependencies.sources.contents))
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
            "Run the study again. If this recurs, a value at the top of its file differs from job to job, or comes "
            "from a file that a function writes. Make that value inside the function.",
        )

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        module = self._load()
        settings = settings_of(module)
        folders = [self.origin.path.parent, self.origin.study_folder, Path(settings.folder)]
        self.opened.add_names(self.dependencies.texts | call.texts, folders)
        _, generators = self._walk() if self.dependencies.has_generators else (None, [])
        return PythonCaller(getattr(module, self.name), call, streams, warning_counts, settings, generators)

    def _load(self) -> ModuleType:
        # Compiled code has the values that it used built in, so its folder changes with any of them.
        key = fingerprint(self.code, sorted(self.dependencies.sources.contents.values()), sorted(self.read.values()))
        folder = self.origin.path.parent
        parent = folder if os.access(folder, os.W_OK) else Path.home() / ".cache" / "leaveout"
        use_compiled_cache(parent / "__pycache__" / f"compiled-{key}")
        return import_file(self.origin.path, self.origin.study_folder)

    def _walk(self) -> tuple[Dependencies, Generators]:
        module = self._load()
        walked = _walked.setdefault(module, {})
        if self.code not in walked:
            walked[self.code] = self.origin.walk(module)
        return walked[self.code]

    def _has_same_files(self) -> bool:
        has_same_data = all(file_content(path) == planned for path, planned in self.read.items())
        return has_same_data and self.dependencies.sources.are_untouched()


class PythonCaller(Caller):
    def __init__(
        self,
        function: Callable[..., Any],
        call: Call,
        streams: Streams,
        warning_counts: WarningCounts,
        settings: ProcessSettings,
        generators: Generators,
    ) -> None:
        self._function = function
        self._name = str(call.function)
        self._streams = streams
        self._warning_counts = warning_counts
        self._settings = settings
        self._opened = call.function.opened
        self._generators = [(name, generator, pickle.dumps(generator)) for name, generator in generators]
        self._data_parameter = call.data_parameter
        self._arguments = {
            name: value.path if isinstance(value, Input) else in_python(value) for name, value in call.arguments.items()
        }
        self._mutable = [name for name, value in self._arguments.items() if not isinstance(value, _UNCHANGING)]
        signature = call.function.signature
        self._wanted = (signature.parameters.keys() - signature.bound) & {"rng", "statistic"}
        given = {*self._arguments, *self._wanted, call.data_parameter}
        self._positional = list(takewhile(given.__contains__, _by_position(signature, call.data_parameter)))

    def values(self, requests: Iterable[Request]) -> Iterator[Any | Failure]:
        usual_settings = ProcessSettings.now()
        own_settings = None if self._settings == usual_settings else self._settings
        # Copies of arguments for a whole group could fill the memory.
        for group in in_groups(requests, 1 if self._mutable else CALLS_A_GROUP):
            for arguments in [self._prepare(request) for request in group]:
                if isinstance(arguments, Failure):
                    yield arguments
                else:
                    yield self._call(arguments, own_settings, usual_settings)

    def _prepare(self, request: Request) -> _Arguments | Failure:
        named = self._arguments.copy()
        try:
            for name in self._mutable:
                # SciPy's distributions hold NumPy's global generator, and a copy of that would not be seeded.
                named[name] = copy.deepcopy(named[name], {id(_NUMPYS_GENERATOR): _NUMPYS_GENERATOR})
            if self._data_parameter:
                named[self._data_parameter] = in_python(request.data)
        except Exception as error:
            return Failure.of(error)
        if "rng" in self._wanted:
            named["rng"] = self._streams.rng(request.replicate)
        if "statistic" in self._wanted:
            named["statistic"] = request.statistic
        positional = list(map(named.pop, self._positional))
        return request, positional, named

    def _call(
        self, arguments: _Arguments, own_settings: ProcessSettings | None, usual_settings: ProcessSettings
    ) -> Any | Failure:
        request, positional, named = arguments
        self._warning_counts.replicate = request.replicate
        note_replicate(request.replicate)
        self._streams.seed_global_generators(request.replicate)
        if own_settings:
            own_settings.apply()
        start = time.perf_counter()
        try:
            with self._opened:
                return self._function(*positional, **named)
        except (Exception, SystemExit) as error:
            return Failure.of(error)
        finally:
            self.seconds = time.perf_counter() - start
            usual_settings.apply()
            self._refuse_outside_draws()

    def _refuse_outside_draws(self) -> None:
        for name, generator, state in self._generators:
            if pickle.dumps(generator) != state:
                raise InputError(
                    f"{self._name} draws from a random generator that was made outside it, in `{name}`. Each job "
                    "would draw the same numbers. Give the function a parameter `rng`, draw from that, and pass it on "
                    "to its helpers."
                )


def _by_position(signature: Signature, data_parameter: str | None) -> tuple[str, ...]:
    """Return the parameters to give by position.

    The data go by position where they can, since a decorator may know the first parameter by another name.
    """
    first_parameter = next(iter(signature.parameters), "")
    if signature.is_first_by_position and data_parameter == first_parameter:
        return signature.positional or (first_parameter,)
    return signature.positional


def signature_of(function: Callable[..., Any]) -> Signature:
    parameters = list(inspect.signature(function).parameters.values())
    named = []
    for parameter in parameters:
        takes_the_data = parameter.kind is parameter.VAR_POSITIONAL and parameter is parameters[0]
        if takes_the_data or parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            named.append(parameter)
    return Signature(
        parameters={parameter.name: _is_required(parameter) for parameter in named},
        takes_any=any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters),
        bound=frozenset(getattr(function, "keywords", ())),
        positional=tuple(parameter.name for parameter in named if parameter.kind is parameter.POSITIONAL_ONLY),
        is_first_by_position=any(parameter.kind is not parameter.KEYWORD_ONLY for parameter in named),
    )


def _is_required(parameter: inspect.Parameter) -> bool:
    return parameter.default is parameter.empty and parameter.kind is not parameter.VAR_POSITIONAL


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
    paths = [path for path in opened.data() if path not in dependencies.sources.contents]
    return {path: file_content(path) for path in paths}


def _where(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        return f"{Path(error.filename or path).name}, line {error.lineno}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"{path.name}, line {lines[-1]}" if lines else path.name
