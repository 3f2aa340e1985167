"""Users' functions, named in a study file as `file.py:function`."""

from __future__ import annotations

import inspect
import re
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from leaveout.files.fingerprints import content
from leaveout.messages import suggest
from leaveout.usercode.dependencies import Dependencies
from leaveout.usercode.modules import (
    ProcessSettings,
    forget_settings,
    import_file,
    isolated,
    settings_of,
    users_folders,
)
from leaveout.usercode.opened_files import OpenedFiles
from leaveout.usercode.statements import names_in_text

_REFERENCE = re.compile(r"(.+\.py):(\w+)")


@dataclass(frozen=True)
class Input:
    """A file that functions read."""

    path: Path = field(compare=False)
    content: str

    def has_changed(self) -> bool:
        return content(self.path) != self.content


@dataclass(frozen=True)
class Signature:
    required: dict[str, bool]
    """The parameters in order, and whether each must be given."""
    positional: list[str]
    """Those that can be given only by position."""
    is_first_by_position: bool
    takes_any: bool
    bound: set[str]
    """Those that `functools.partial` has set."""

    @classmethod
    def of(cls, function: Callable[..., Any]) -> Signature:
        parameters = list(inspect.signature(function).parameters.values())
        named = [
            p
            for p in parameters
            if p.kind is not p.VAR_KEYWORD and (p.kind is not p.VAR_POSITIONAL or p is parameters[0])
        ]
        return cls(
            required={p.name: p.default is p.empty and p.kind is not p.VAR_POSITIONAL for p in named},
            positional=[p.name for p in named if p.kind is p.POSITIONAL_ONLY],
            is_first_by_position=any(p.kind is not p.KEYWORD_ONLY for p in named),
            takes_any=any(p.kind is p.VAR_KEYWORD for p in parameters),
            bound=set(getattr(function, "keywords", ())),
        )


@dataclass(frozen=True)
class Origin:
    """All that is needed to import a function, and to work out its fingerprint again."""

    path: Path
    study_folder: Path
    name: str
    settings: frozenset[str]
    """The texts among its possible arguments. One such as "y ~ tr(x)" can make it call another function."""
    search: tuple[str, ...]
    data: tuple[Path, ...]
    """The files that are read as it loads."""

    def dependencies(self) -> Dependencies:
        names = {self.name}.union(*map(names_in_text, self.settings))
        return Dependencies(self.path, names, set(filter(str.isidentifier, self.settings)), self.search, self.data)


@dataclass(frozen=True)
class Function:
    name: str
    code: str
    """The fingerprint of all the code that it depends on."""
    origin: Origin = field(compare=False)
    signature: Signature = field(compare=False)
    packages: set[str] = field(compare=False)
    modules: dict[str, Path] = field(compare=False)
    sources: dict[Path, str] = field(compare=False)

    def __str__(self) -> str:
        return f"{self.origin.path.name}:{self.name}"

    @property
    def parameters(self) -> dict[str, bool]:
        return self.signature.required

    def load(self) -> tuple[Callable[..., Any], ProcessSettings]:
        module = import_file(self.origin.path, self.origin.study_folder)
        return getattr(module, self.name), settings_of(self.origin.path)

    def has_changed(self) -> bool:
        """This loads it first, so that no edit can fall between the check and the loading."""
        try:
            self.load()
        except Exception:
            if self._is_as_planned():
                raise
        return not self._is_as_planned()

    def _is_as_planned(self) -> bool:
        try:
            is_untouched = self.sources and all(content(path) == own for path, own in self.sources.items())
            return bool(is_untouched) or self.origin.dependencies().fingerprint == self.code
        except (OSError, SyntaxError):
            return False


def is_reference(text: object) -> bool:
    return isinstance(text, str) and ".py" in text and "(" not in text


def read_function(text: str, folder: Path, settings: frozenset[str] = frozenset()) -> Function:
    """Import it to learn its signature."""
    if not (match := _REFERENCE.fullmatch(text.strip())):
        raise ValueError(f"{text!r} is no function. Write file.py:function.")
    path, name = (folder / match[1]).resolve(), match[2]
    if not path.is_file():
        others = [own.name for own in folder.glob("*.py")]
        raise ValueError(f"there is no file {match[1]} beside the study file. {suggest(match[1], others)}")
    try:
        module, origin, used, has_written = _load(path, folder.resolve(), name, settings)
        if has_written:  # perhaps a cache, which every later load reads
            module, origin, used, _ = _load(path, folder.resolve(), name, settings)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{_where(error, path)}: {type(error).__name__}: {error}. Mend that first.") from None
    if not callable(function := getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise ValueError(f"{path.name} has no function {name!r}. {suggest(name, own)}")
    return Function(name, used.fingerprint, origin, Signature.of(function), used.packages, used.modules, used.sources)


@isolated()
def _load(
    path: Path, folder: Path, name: str, settings: frozenset[str]
) -> tuple[ModuleType, Origin, Dependencies, bool]:
    forget_settings(path)
    with (opened := OpenedFiles()):
        module = import_file(path, folder)
    origin = Origin(path, folder, name, settings, users_folders(), tuple(opened.take_data()))
    return module, origin, origin.dependencies(), bool(opened.written)


def _where(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        return f"{Path(error.filename or path).name}, line {error.lineno}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"{path.name}, line {lines[-1]}" if lines else path.name
