"""Pickles that load in another folder on another machine, and the source text of what they hold."""

import inspect
import os
import re
from contextlib import suppress
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, ModuleType
from typing import Any

from leaveout.fingerprints import portable
from leaveout.simulation.functions.fingerprint import Walk
from leaveout.simulation.functions.modules import is_installed
from leaveout.simulation.functions.pickled import Contents
from leaveout.simulation.functions.pickling import FOLDER, LoadedPickler, Modules
from leaveout.study.from_python import describe

_LONGEST_VALUE = 200


class PortablePickler(LoadedPickler):
    """Pickles without this machine's paths, and gives the same bytes in every session. `pickling.unpickle` loads them.

    Paths start from the study's `folder`. The picklers of one study share `numbers`, which take the place of the random
    ids that cloudpickle gives to classes, and numba to functions.
    """

    def __init__(self, file: Any, modules: Modules, folder: Path, numbers: dict[str, int]) -> None:
        super().__init__(file, modules)
        self._numbers = numbers
        # A folder at the top, such as /tmp, counts only as the start of a longer path.
        self._folders = [
            re.compile(
                rf"{re.escape(str(path))}(?![\w.-])"
                if path == folder or len(path.parts) > 2
                else rf"^{re.escape(str(path))}(?=/.)"
            )
            for path in [folder, *folder.parents][:-1]
        ]

    def dump(self, value: Any) -> None:
        # The sources for tracebacks are whole scripts and cells, with whatever else those hold.
        super().dump(value._replace(sources={}) if isinstance(value, Contents) else value)

    def persistent_id(self, value: Any) -> tuple[Any, ...] | None:
        if type(value) in (set, frozenset) and all(isinstance(item, str | PurePath) for item in value):
            return type(value), sorted(value, key=str)
        if not (type(value) is str or isinstance(value, PurePath)) or os.sep not in (text := str(value)):
            return None
        is_absolute = os.path.isabs(text)  # noqa: PTH117
        if not (is_absolute and is_installed(text)):
            for steps_up, folder in enumerate(self._folders):
                if folder.search(text):
                    return type(value), os.fsencode(folder.sub(FOLDER, text)), steps_up
        if is_absolute and (is_installed(text) or text.endswith(".py")):  # a module's `__file__` or `__path__`
            return type(value), os.fsencode(PurePath(text).name), 0
        return None

    def reducer_override(self, value: Any) -> Any:
        if value is os.environ:  # a copy would hold the author's passwords
            return getattr, (os, "environ")
        if type(value) is CodeType:  # cloudpickle's own rule leaves out the name of its file
            return NotImplemented
        if type(value).__module__ == "numba.core.registry" and hasattr(value, "py_func"):  # else a pickle in a pickle
            states = value._reduce_states()
            return partial(type(value)._rebuild, **states | {"uuid": self._numbered(states["uuid"])}), ()
        reduction = super().reducer_override(value)
        if isinstance(value, type) and reduction is not NotImplemented and "skeleton" in reduction[0].__name__:
            make, (*arguments, class_id, extra), *rest = reduction
            return make, (*arguments, self._numbered(class_id), extra), *rest
        return reduction

    def _numbered(self, random_id: str) -> str:
        return f"leaveout {self._numbers.setdefault(random_id, len(self._numbers))}"


def source_text(walks: list[Walk], modules: Modules, folder: Path) -> str:
    """Return the code that some walks found in a script or a notebook, after the global variables that it uses.

    The user's own modules are left out, as they have files.
    """
    variables = {}
    lines: dict[str, dict[int, str]] = {}
    for walk in walks:
        for namespace, name in walk.variables:
            if not modules.is_importable(namespace.get("__name__", "")):
                variables[name] = _assignment(name, namespace[name], modules, folder)
        definitions: list[Any] = [*walk.classes, *walk.functions]
        for definition in definitions:
            if not modules.is_importable(definition.__module__ or ""):
                code = getattr(definition, "__code__", definition)  # or inspect would look through a decorator
                with suppress(OSError, TypeError):  # as for code that was typed at the plain prompt
                    own_lines, first = inspect.getsourcelines(code)
                    lines.setdefault(inspect.getfile(code), {}).update(enumerate(own_lines, first))
    text = "# The source of the pickled functions, for reading. It is the pickles that run.\n\n"
    text += "".join(f"{line}\n" for line in sorted(filter(None, variables.values()), key=lambda line: "=" in line))
    for by_number in lines.values():
        for number, line in sorted(by_number.items()):
            text += ("" if number - 1 in by_number else "\n\n") + line.rstrip("\n") + "\n"
    return text


def _assignment(name: str, value: Any, modules: Modules, folder: Path) -> str:
    """Return a line that says what a global variable holds; or nothing, if its definition says that."""
    if isinstance(value, ModuleType):
        return f"import {name}" if value.__name__ == name else f"import {value.__name__} as {name}"
    if value is os.environ:
        return f"from os import environ as {name}"
    own_name = getattr(value, "__name__", None) if callable(value) else None
    home = getattr(value, "__module__", None) or ""
    if own_name and modules.is_importable(home):
        return f"from {home} import {own_name}" + ("" if own_name == name else f" as {name}")
    if own_name == name:
        return ""
    if isinstance(value, str | PurePath):
        value = type(value)(portable(str(value), folder))
    if isinstance(value, int | float | str | PurePath | None) and len(repr(value)) <= _LONGEST_VALUE:
        return f"{name} = {value!r}"
    words = describe(value)
    return f"{name} = ...  # {f'a {type(value).__name__}' if os.sep in words else words}"
