"""Write a study's keywords to a folder, as they are at this moment."""

from itertools import count
from pathlib import Path
from typing import Any

from leaveout.interactive.keywords import GivenObject, Keywords
from leaveout.interactive.outdated import refuse_redefined
from leaveout.live.packed import PackedFunction, PackedStudy, PackedValue, replaced
from leaveout.live.parcels import Parcel, definitions
from leaveout.study.places import Places
from leaveout.usercode.dependencies import Walk
from leaveout.usercode.pickling import Modules, import_path


class Packing:
    """Writes a study's keys, and pickles its functions and objects, into `destination`.

    `file` is the packed study there. The study's own paths start from `folder`.
    """

    def __init__(self, name: str, keywords: Keywords, folder: Path, destination: Path) -> None:
        self._folder = folder
        self._files = (destination / f"{number}.pickle" for number in count())
        self._modules = Modules(import_path())
        self.definitions: dict[str, Any] = {}
        """The classes and functions that were pickled by value, by name."""
        self.originals: dict[Path, Any] = {}
        """Each function and value that was pickled, by the file of its pickle."""
        keys = replaced(keywords.keys, GivenObject, self._pack_value)
        functions = {}
        for text, given in keywords.functions.items():
            parcel = self._pack(given, keywords.texts_for(given))
            functions[text] = PackedFunction(parcel, given.place)
        self.file = PackedStudy(name, folder, keys, functions).write(destination)

    def _pack_value(self, given: GivenObject) -> PackedValue:
        return PackedValue(self._pack(given, set()), given.place, given.plain)

    def _pack(self, given: GivenObject, settings: set[str]) -> Parcel:
        with Places().blame(*given.place):
            refuse_redefined(given.value)
            walk = Walk(settings, self._modules, self._folder)
            parcel = Parcel.pack(given.value, str(given), walk, next(self._files), self._folder)
        self.definitions |= definitions(walk, self._modules)
        self.originals[parcel.file] = given.value
        return parcel
