"""A study from Python as a file, which the workflow reads as it does a study file, on any machine of a cluster."""

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from leaveout.live.callers import LiveFunction, LiveValue, Recorder
from leaveout.live.parcels import Carried, Parcel
from leaveout.processes.worker import Worker
from leaveout.study.load import build_study
from leaveout.study.places import Place, Places
from leaveout.study.study import LoadedStudy
from leaveout.usercode.protocol import Signature
from leaveout.usercode.python import signature_of

SUFFIX = ".leaveout"


@dataclass(frozen=True)
class PackedValue:
    parcel: Parcel
    place: Place
    plain: Any


@dataclass(frozen=True)
class PackedFunction:
    parcel: Parcel
    place: Place


@dataclass(frozen=True)
class PackedStudy:
    name: str
    folder: Path
    keys: dict[str, Any]
    """The study's keys, with a text for each function, and a PackedValue for each value that YAML cannot hold."""
    functions: dict[str, PackedFunction]
    """The functions, by the texts that stand for them in `keys`."""

    def write(self, folder: Path) -> Path:
        path = folder / f"{self.name}{SUFFIX}"
        path.write_bytes(pickle.dumps(self))
        return path


def load_packed(path: Path, replicates: int | None = None, recorder: Recorder | None = None) -> LoadedStudy:
    """Read a packed study. Its values are unpickled in a worker, so nothing that they do reaches this process."""
    packed: PackedStudy = pickle.loads(path.read_bytes())
    with Worker(_examine) as worker:

        def examine(value: PackedValue | PackedFunction, is_function: bool) -> Any:
            with Places().blame(*value.place):
                try:
                    return worker(value.parcel, is_function)
                except ChildProcessError:
                    raise ValueError(f"{value.parcel.name} ends its process as it loads. Mend that first.") from None

        def unpacked(value: PackedValue) -> LiveValue:
            carried, _ = examine(value, is_function=False)
            return LiveValue(carried, value.plain, value.parcel.name)

        keys = replaced(packed.keys, PackedValue, unpacked)
        functions = {}
        for text, function in packed.functions.items():
            carried, signature = examine(function, is_function=True)
            name = function.parcel.name
            functions[text] = LiveFunction(name, carried.code, signature, carried, recorder)
    text = json.dumps(keys, indent=2, ensure_ascii=False, default=str) + "\n"
    return build_study(packed.name, keys, packed.folder, replicates, text=text, functions=functions)


def _examine(parcel: Parcel, is_function: bool) -> tuple[Carried, Signature | None]:
    carried, value = parcel.examine()
    try:
        return carried, signature_of(value) if is_function else None
    except (TypeError, ValueError):
        cure = f"Wrap it, as in `lambda data: {parcel.name}(data)`."
        raise ValueError(f"{parcel.name} does not show its parameters. {cure}") from None


def replaced(keys: Any, kind: type, replace: Callable[[Any], Any]) -> Any:
    """Return a copy of nested lists and dicts, with `replace` applied to each value of the type `kind`."""
    if isinstance(keys, dict):
        return {key: replaced(item, kind, replace) for key, item in keys.items()}
    if isinstance(keys, list):
        return [replaced(item, kind, replace) for item in keys]
    return replace(keys) if isinstance(keys, kind) else keys
