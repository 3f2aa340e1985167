"""Write a study's keywords to a folder, as they are at this moment."""

import inspect
from itertools import count
from pathlib import Path
from typing import Any

from leaveout.interactive.keywords import Given, Keywords
from leaveout.interactive.outdated import outdated_modules, redefinitions
from leaveout.live.packed import PackedStudy, PackedValue, replaced
from leaveout.live.parcels import Parcel, definitions
from leaveout.live.pickling import Modules, import_path
from leaveout.live.reach import Reach
from leaveout.study.places import Places


class Packing:
    """`file` is the packed study, in `destination`. The study's own paths start from `folder`."""

    def __init__(self, name: str, keywords: Keywords, folder: Path, destination: Path) -> None:
        self._folder = folder
        self._files = (destination / f"{number}.pickle" for number in count())
        self._modules = Modules(import_path())
        self._own_modules: set[str] = set()
        self.definitions: dict[str, Any] = {}
        """The classes and functions that went whole, by name."""
        self.originals: dict[Path, Any] = {}
        """By the file of its parcel, each function and value."""
        keys = replaced(keywords.keys, Given, lambda given: self._pack(given, set()))
        functions = {}
        for text, given in keywords.functions.items():
            functions[text] = self._pack(given, keywords.texts_for(given, _parameters(given.value)))
        self.file = PackedStudy(name, folder, keys, functions).write(destination)
        self.warnings = [*redefinitions(self.originals.values()), *outdated_modules(self._own_modules)]

    def _pack(self, given: Given, settings: set[str]) -> PackedValue:
        with Places().blame(*given.place):
            reach = Reach(given.value, str(given), settings, self._modules)
            parcel = Parcel.pack(given.value, str(given), reach, next(self._files), self._folder)
        self.definitions |= definitions(reach)
        self.originals[parcel.file] = given.value
        self._own_modules.update(reach.own_names, reach.own_imports)
        return PackedValue(parcel, given.place, given.plain)


def _parameters(function: Any) -> set[str] | None:
    """None if it may take any."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return None if takes_any else set(parameters)
