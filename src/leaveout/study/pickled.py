"""A study from Python as pickled files, which the workflow reads as it does a study file, on any machine."""

import functools
import inspect
import json
import pickle
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from types import FunctionType
from typing import Any

from leaveout.errors import InputError
from leaveout.processes.workers import Worker
from leaveout.simulation.functions.bytecode import normalised
from leaveout.simulation.functions.fingerprint import Walk
from leaveout.simulation.functions.pickled import ExaminedPickle, LiveFunction, LiveValue, Pickle, Recorder, definitions
from leaveout.simulation.functions.pickling import LoadedPickler, Modules, import_path, unpickle
from leaveout.simulation.functions.protocol import Signature
from leaveout.simulation.functions.python import signature_of
from leaveout.study.from_python import GivenObject, Keywords
from leaveout.study.load import build_study
from leaveout.study.places import Place, Places
from leaveout.study.portable import PortablePickler, source_text
from leaveout.study.preloading import preload
from leaveout.study.study import LoadedStudy

SUFFIX = ".leaveout"
SOURCE = "source.py"
"""The file beside a study's portable pickles that has their source."""
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@dataclass(frozen=True)
class PickledValue:
    pickled: Pickle
    place: Place
    plain: Any


@dataclass(frozen=True)
class PickledFunction:
    pickled: Pickle
    place: Place


@dataclass(frozen=True)
class PickledStudy:
    name: str
    folder: Path
    keys: dict[str, Any]
    """The study's keys, with a text for each function, and a PickledValue for each value that YAML cannot hold."""
    functions: dict[str, PickledFunction]
    """The functions, by the texts that stand for them in `keys`."""
    python: str = _PYTHON
    """The version of Python that pickled the functions. No other can run their bytecode."""

    @classmethod
    def read(cls, path: Path) -> "PickledStudy":
        try:
            study: PickledStudy = unpickle(path, path.resolve().parent)
        except (pickle.UnpicklingError, EOFError):
            raise InputError.at(path, None, "this is damaged. Unpack its archive again.") from None
        if study.python != _PYTHON:
            raise InputError.at(
                path, None, f"its functions need Python {study.python}, and this is {_PYTHON}. Use that."
            )
        return study

    def write_portable(self, path: Path) -> None:
        """Write the study so that `folder` is, when it is read, the folder that it is in."""
        with path.open("wb") as file:
            pickler = PortablePickler(file, Modules(()), self.folder, {})
            pickler.fast = True  # or the bytes would tell which equal strings are one object
            pickler.dump(self)


def load_pickled(path: Path, replicates: int | None = None, recorder: Recorder | None = None) -> LoadedStudy:
    """Read a pickled study. Its values are unpickled in a worker, so nothing that they do reaches this process."""
    study = PickledStudy.read(path)
    preload(module for function in study.functions.values() for module in function.pickled.dependencies.imports)
    with Worker(_examine) as worker:

        def examine(value: PickledValue | PickledFunction, is_function: bool) -> Any:
            with Places().blame(*value.place):
                try:
                    return worker(value.pickled, is_function)
                except ChildProcessError:
                    raise ValueError(f"{value.pickled.name} ends its process as it loads. Mend that first.") from None

        def live_value(value: PickledValue) -> LiveValue:
            examined, _ = examine(value, is_function=False)
            return LiveValue(examined, value.plain, value.pickled.name)

        keys = replaced(study.keys, PickledValue, live_value)
        functions = {}
        for text, function in study.functions.items():
            examined, signature = examine(function, is_function=True)
            name = function.pickled.name
            functions[text] = LiveFunction(name, examined.code, signature, examined, recorder)
    text = json.dumps(keys, indent=2, ensure_ascii=False, default=str) + "\n"
    return build_study(study.name, keys, study.folder, replicates, text=text, functions=functions)


def _examine(pickled: Pickle, is_function: bool) -> tuple[ExaminedPickle, Signature | None]:
    examined, value = pickled.examine()
    try:
        return examined, signature_of(value) if is_function else None
    except (TypeError, ValueError):
        cure = f"Wrap it, as in `lambda data: {pickled.name}(data)`."
        raise ValueError(f"{pickled.name} does not show its parameters. {cure}") from None


def replaced(keys: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """Return a copy of nested lists and dicts, with `replace` applied to each value of the type `kind`."""
    if isinstance(keys, dict):
        return {key: replaced(item, kind, replace) for key, item in keys.items()}
    if isinstance(keys, list):
        return [replaced(item, kind, replace) for item in keys]
    return replace(keys) if isinstance(keys, kind) else keys


# Redefined functions. A study keeps the old one when a notebook's cell is run again.


def refuse_redefined(value: Any) -> None:
    """Raise ValueError if the name of a function, or of an object's class, now stands for other code."""
    while isinstance(value, functools.partial):
        value = value.func
    old = value if hasattr(value, "__qualname__") else type(value)
    newer = getattr(sys.modules.get(getattr(old, "__module__", "")), old.__qualname__, old)
    if newer is old:
        return
    old_functions = _functions_in(old)
    new_functions = _functions_in(newer)
    # The functions that a loop makes share their code, and a wrapper holds the function whose name it has taken.
    is_from_loop = any(new.__code__ is function.__code__ for new in new_functions for function in old_functions)
    is_wrapped = any(held is old for new in new_functions for held in inspect.getclosurevars(new).nonlocals.values())
    if is_from_loop or is_wrapped or not new_functions:
        return
    if list(map(_as_typed, old_functions)) != list(map(_as_typed, new_functions)):
        raise ValueError(
            f"{old.__qualname__} has been defined again, and this study still has the old {old.__qualname__}. "
            "Make the study again with lo.Study(...). To compare the two, give each a name of its own."
        )


def _as_typed(function: FunctionType) -> tuple[Any, ...]:
    defaults = repr((function.__defaults__, function.__kwdefaults__))
    return normalised(function.__code__), re.sub(r" at 0x\w+", "", defaults)


def _functions_in(definition: Any) -> list[FunctionType]:
    """Return a function without its decorators, or the methods of a class."""
    members = vars(definition).values() if isinstance(definition, type) else [definition]
    unwrapped = [inspect.unwrap(member) for member in members if callable(member)]
    return [function for function in unwrapped if isinstance(function, FunctionType)]


# Writing the keywords, as they are at this moment


class Packing:
    """Writes a study's keys, and pickles its functions and objects, into `destination`.

    `file` is the pickled study there. The study's own paths start from `folder`. Pickles that are `portable` serve
    an archive, and get their source beside them.
    """

    def __init__(
        self, name: str, keywords: Keywords, folder: Path, destination: Path, *, portable: bool = False
    ) -> None:
        self._pickler = functools.partial(PortablePickler, folder=folder, numbers={}) if portable else LoadedPickler
        self._walks: list[Walk] = []
        self._folder = folder
        self._files = (destination / f"{number}.pickle" for number in count())
        self._modules = Modules(import_path())
        self.definitions: dict[str, Any] = {}
        """The classes and functions that were pickled by value, by name."""
        self.originals: dict[Path, Any] = {}
        """Each function and value that was pickled, by the file of its pickle."""
        keys = replaced(keywords.keys, GivenObject, self._pack_value)
        functions = {}
        cases = keywords.cases(folder)
        for text, given in keywords.functions.items():
            pickled = self._pack(given, keywords.texts_for(given, cases))
            functions[text] = PickledFunction(pickled, given.place)
        self.file = destination / f"{name}{SUFFIX}"
        self.file.write_bytes(pickle.dumps(PickledStudy(name, folder, keys, functions)))
        if portable:
            (destination / SOURCE).write_text(source_text(self._walks, self._modules, folder), encoding="utf-8")

    def _pack_value(self, given: GivenObject) -> PickledValue:
        return PickledValue(self._pack(given, set()), given.place, given.plain)

    def _pack(self, given: GivenObject, settings: set[str]) -> Pickle:
        with Places().blame(*given.place):
            refuse_redefined(given.value)
            walk = Walk(settings, self._modules, self._folder)
            pickled = Pickle.pack(given.value, str(given), walk, next(self._files), self._folder, self._pickler)
        self._walks.append(walk)
        self.definitions |= definitions(walk, self._modules)
        self.originals[pickled.file] = given.value
        return pickled
