"""Functions in a Python file, which a study names as `file.py:function`."""

from __future__ import annotations

import copy
import inspect
import os
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from types import CodeType, ModuleType, NoneType
from typing import Any

import numpy as np

from leaveout.files.errors import EditedDuringRun
from leaveout.files.fingerprints import fingerprint
from leaveout.messages import listed, suggest
from leaveout.processes.position import note_replicate
from leaveout.usercode.bytecode import Mentions
from leaveout.usercode.dependencies import Dependencies
from leaveout.usercode.modules import (
    ProcessSettings,
    import_file,
    is_installed,
    isolated,
    settings_of,
    use_compiled_cache,
    users_folders,
)
from leaveout.usercode.opened_files import OpenedFiles, UnwatchedFiles, listen, named_files
from leaveout.usercode.protocol import (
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
from leaveout.usercode.returned import columns_in_source
from leaveout.usercode.seeds import GENERATORS, WITHOUT_RANDOM, Streams
from leaveout.usercode.statements import names_in_text

_UNCHANGING = str | int | float | Path | ModuleType | None
_PLAIN_TYPES = {str, int, float, bool, NoneType}
"""An argument of one of these types cannot bring code with it."""
_NUMPYS_GENERATOR = np.random.mtrand._rand

_Arguments = tuple[Request, list[Any], dict[str, Any]]
"""One call's request, its arguments by position, and its arguments by name."""


@dataclass(frozen=True)
class Origin:
    """All that is needed to import a function, and to work out its fingerprint again."""

    path: Path
    study_folder: Path
    name: str
    settings: frozenset[str]
    """The texts among its possible arguments. One such as "y ~ tr(x)" can make it call another function."""
    search: tuple[str, ...]
    read: tuple[Path, ...]
    """The data files that are read as it loads."""
    written: tuple[Path, ...]
    has_own_generator: bool

    def dependencies(self) -> Dependencies:
        names = {self.name}.union(*map(names_in_text, self.settings))
        words = set(filter(str.isidentifier, self.settings))
        dependencies = Dependencies(self.search)
        dependencies.add_names(self.path, names, words)
        for file in self.read:
            dependencies.add_file(file)
        dependencies.add_neighbours(self.path)
        return dependencies

    def compiled_cache(self) -> Path:
        """A folder for code that is compiled from the file. Its name changes with any code that the file can reach."""
        dependencies = Dependencies(self.search)
        for file in [self.path, *self.read]:
            dependencies.add_file(file)
        dependencies.add_neighbours(self.path)
        parent = self.path.parent if os.access(self.path.parent, os.W_OK) else Path.home() / ".cache" / "leaveout"
        return parent / "__pycache__" / f"compiled-{fingerprint(self.path.name, dependencies.fingerprint)}"


@dataclass(frozen=True)
class PythonFunction(UserFunction):
    origin: Origin = field(compare=False)
    dependencies: Dependencies = field(compare=False)
    compiled_cache: Path = field(compare=False)

    def __str__(self) -> str:
        return f"{self.origin.path.name}:{self.name}"

    @property
    def packages(self) -> set[str]:
        return self.dependencies.packages

    @property
    def data_files(self) -> tuple[Path, ...]:
        return self.origin.read

    @property
    def has_own_generator(self) -> bool:
        return self.origin.has_own_generator

    @property
    def may_use_random(self) -> bool:
        packages = {module.partition(".")[0] for module in self.packages}
        return not (self.dependencies.is_plain_python and packages <= WITHOUT_RANDOM)

    def returned_columns(self) -> tuple[list[str], bool]:
        return columns_in_source(self.origin.path, self.name)

    def prepare_for_data(self) -> None:
        self._load()  # the samples may be of the file's own classes

    def require_unchanged(self) -> None:
        """This loads it first, so that no edit can fall between the check and the loading."""
        try:
            self._load()
        except Exception:
            if self._is_as_planned():
                raise
        if self._is_as_planned():
            return
        if not self.origin.read:
            raise EditedDuringRun.of(f"The code of {self}")
        files = listed([path.name for path in self.origin.read], "or")
        raise EditedDuringRun.of(
            f"The code of {self}, or {files} which it reads as it loads,",
            "If a function writes such a file, let that function read it too. Otherwise run the study again.",
        )

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        module = self._load()
        settings = settings_of(module)
        origin = self.origin
        watched = {origin.path, *origin.read, *origin.written}
        unwatched = unwatched_files(
            call, self.dependencies, watched, {origin.path.parent, origin.study_folder}, settings
        )
        return PythonCaller(getattr(module, self.name), call, streams, warning_counts, settings, unwatched)

    def _load(self) -> ModuleType:
        use_compiled_cache(self.compiled_cache)
        return import_file(self.origin.path, self.origin.study_folder)

    def _is_as_planned(self) -> bool:
        try:
            return self.dependencies.has_same_sources() or self.origin.dependencies().fingerprint == self.code
        except (OSError, SyntaxError):
            return False


def unwatched_files(
    call: Call, dependencies: Dependencies, watched: set[Path], folders: set[Path], settings: ProcessSettings
) -> UnwatchedFiles:
    """`watched` are the files that count beside code and inputs. Others are looked for in `folders`."""
    watched = {*watched, *dependencies.sources, *dependencies.modules.values(), *(given.path for given in call.inputs)}
    texts = dependencies.texts | {value for value in call.arguments.values() if isinstance(value, str)}
    named = named_files(texts, {*folders, Path(settings.folder)})
    return UnwatchedFiles(watched, named, Path(settings.folder))


class PythonCaller(Caller):
    def __init__(
        self,
        function: Callable[..., Any],
        call: Call,
        streams: Streams,
        warning_counts: WarningCounts,
        settings: ProcessSettings,
        unwatched: UnwatchedFiles,
    ) -> None:
        self._function = function
        self._name = str(call.function)
        self._streams = streams
        self._warning_counts = warning_counts
        self._settings = settings
        self._unwatched = unwatched
        self._data_parameter = call.data_parameter
        self._arguments = {
            name: value.path if isinstance(value, Input) else in_python(value) for name, value in call.arguments.items()
        }
        self._mutable = [name for name, value in self._arguments.items() if not isinstance(value, _UNCHANGING)]
        has_only_plain_arguments = all(type(value) in _PLAIN_TYPES for value in self._arguments.values())
        self._may_use_random = call.function.may_use_random or not has_only_plain_arguments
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
        self._streams.seed_numpy(request.replicate)
        if self._may_use_random or request.may_hold_code:
            self._streams.seed_python(request.replicate)
        if own_settings:
            own_settings.apply()
        start = time.perf_counter()
        try:
            with self._unwatched:
                return self._function(*positional, **named)
        except (Exception, SystemExit) as error:
            return Failure.of(error)
        finally:
            self.seconds = time.perf_counter() - start
            usual_settings.apply()
            for message in self._unwatched.new_warnings(self._name):
                # Past the user's filters, which could hide it, or make it fail the replicate.
                self._warning_counts.record(f"UserWarning: {message}", self._name)


def _by_position(signature: Signature, data_parameter: str | None) -> tuple[str, ...]:
    """The data go by position where they can, since a decorator may know the first parameter by another name."""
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
    """Import a function to learn its signature and what it reads. This runs the user's code, so it is for a helper."""
    listen()
    try:
        module, origin, dependencies = _load_alone(path, name, study_folder, settings)
        if origin.written:  # perhaps a cache, which every later load reads
            module, origin, dependencies = _load_alone(path, name, study_folder, settings)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{_where(error, path)}: {type(error).__name__}: {error}. Mend that first.") from None
    function = getattr(module, name, None)
    if not callable(function):
        others = [other for other, value in vars(module).items() if inspect.isfunction(value)]
        raise ValueError(f"{path.name} has no function {name!r}. {suggest(name, others)}")
    code = dependencies.fingerprint
    return PythonFunction(name, code, signature_of(function), origin, dependencies, origin.compiled_cache())


def _load_alone(
    path: Path, name: str, study_folder: Path, settings: frozenset[str]
) -> tuple[ModuleType, Origin, Dependencies]:
    opened = OpenedFiles()
    with isolated(), tempfile.TemporaryDirectory() as cache:
        use_compiled_cache(Path(cache))  # its fingerprint is not yet known
        loaded_before = set(sys.modules)
        with opened:
            module = import_file(path, study_folder)
        read = [file for file in opened.take_data() if not file.is_relative_to(cache)]
        written = [file for file in map(Path, sorted(opened.written)) if not file.is_relative_to(cache)]
        modules = [sys.modules[new] for new in sys.modules.keys() - loaded_before]
        has_generator = any(map(_draws_from_own_generator, [module, *modules]))
        origin = Origin(path, study_folder, name, settings, users_folders(), tuple(read), tuple(written), has_generator)
        return module, origin, origin.dependencies()


def _draws_from_own_generator(module: ModuleType) -> bool:
    """Whether it is a user's file, and a function of it names a random generator that was made at its top."""
    variables = getattr(module, "__dict__", {})
    file = str(variables.get("__file__"))
    if not file.endswith(".py") or is_installed(file):
        return False
    code = compile(Path(file).read_bytes(), file, "exec", dont_inherit=True)
    definitions = [constant for constant in code.co_consts if isinstance(constant, CodeType)]
    names = {name for definition in definitions for name in Mentions(definition).globals}
    values = [variables.get(name) for name in names]
    return any(isinstance(value, GENERATORS) and value is not _NUMPYS_GENERATOR for value in values)


def _where(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        return f"{Path(error.filename or path).name}, line {error.lineno}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"{path.name}, line {lines[-1]}" if lines else path.name
