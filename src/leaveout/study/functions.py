"""Users' functions, named in a study file as `file.py:function`."""

from __future__ import annotations

import importlib
import inspect
import io
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from leaveout.messages import suggest
from leaveout.study.dependencies import Dependencies, dependencies
from leaveout.study.fingerprints import content

_STANDARD_LIBRARY = Path(inspect.__file__).parent
_REFERENCE = re.compile(r"(.+\.py):(\w+)")


@dataclass(frozen=True)
class Input:
    """A file that functions read."""

    path: Path = field(compare=False)
    content: str

    def has_changed(self) -> bool:
        return content(self.path) != self.content


@dataclass(frozen=True)
class Function:
    path: Path = field(compare=False)
    name: str
    code: str
    """The fingerprint of all the code that it depends on."""
    parameters: dict[str, bool] = field(compare=False)
    """Its parameters in order, and whether each is required."""
    takes_any: bool = field(compare=False)
    packages: frozenset[str] = field(compare=False)

    def __str__(self) -> str:
        return f"{self.path.name}:{self.name}"

    def load(self) -> Callable[..., Any]:
        function: Callable[..., Any] = getattr(_import(self.path), self.name)
        return function

    def has_changed(self) -> bool:
        try:
            _import(self.path)
        except Exception:
            if self._is_as_planned():
                raise
        return not self._is_as_planned()

    def _is_as_planned(self) -> bool:
        try:
            return _dependencies(self.path, self.name).fingerprint == self.code
        except (OSError, SyntaxError):
            return False


def is_reference(text: object) -> bool:
    return isinstance(text, str) and ".py" in text and "(" not in text


def read_function(text: str, folder: Path) -> Function:
    """Import the function to learn its signature, leaving no trace of the user's modules behind."""
    if not (match := _REFERENCE.fullmatch(text.strip())):
        raise ValueError(f"{text!r} is no function. Write file.py:function.")
    path, name = (folder / match[1]).resolve(), match[2]
    if not path.is_file():
        others = [own.name for own in folder.glob("*.py")]
        raise ValueError(f"there is no file {match[1]} beside the study file. {suggest(match[1], others)}")
    try:
        with isolated():
            module = _import(path)
            used = _dependencies(path, name)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{_where(error, path)}: {type(error).__name__}: {error}. Mend that first.") from None
    if not callable(function := getattr(module, name, None)):
        own = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise ValueError(f"{path.name} has no function {name!r}. {suggest(name, own)}")
    parameters = inspect.signature(function).parameters.values()
    named = {p.name: p.default is p.empty for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return Function(path, name, used.fingerprint, named, takes_any, frozenset(used.packages))


def _where(error: BaseException, path: Path) -> str:
    if isinstance(error, SyntaxError):
        return f"{Path(error.filename or path).name}, line {error.lineno}"
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
    return f"{path.name}, line {lines[-1]}" if lines else path.name


def _is_installed(location: str) -> bool:
    path = Path(location)
    return bool({"site-packages", "dist-packages"} & set(path.parts)) or path.is_relative_to(_STANDARD_LIBRARY)


def _dependencies(path: Path, name: str) -> Dependencies:
    """Call this with the file imported, since it may add its own folders to the search path."""
    folders = dict.fromkeys([str(path.parent), *sys.path])
    return dependencies(path, name, [folder for folder in folders if folder and not _is_installed(folder)])


def _import(path: Path) -> ModuleType:
    """The file as a module that can import its neighbours, as a script can."""
    for module in list(sys.modules.values()):
        if getattr(module, "__dict__", {}).get("__file__") == str(path):
            return module
    # Python takes cached bytecode for current if the size and the second match, and would miss a quick edit.
    sys.dont_write_bytecode = True
    is_taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names or "." in path.stem
    name = f"_study_{path.stem.replace('.', '_')}" if is_taken else path.stem
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    exec(compile(path.read_bytes(), str(path), "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def isolated() -> Iterator[None]:
    """Two studies may each have their own `helpers.py`."""
    search, loaded = list(sys.path), dict(sys.modules)
    try:
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
            yield
    finally:
        added = [folder for folder in sys.path if folder not in search]
        sys.path[:] = search
        for name in [name for name, module in sys.modules.items() if loaded.get(name) is not module]:
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if not file or _is_installed(file) or name.startswith("leaveout."):
                continue
            if name.startswith("_study_") or any(Path(file).is_relative_to(folder) for folder in added):
                del sys.modules[name]
