"""Live functions and values, as a study's tasks hold them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from leaveout.live.parcels import Carried
from leaveout.usercode.modules import settings_of
from leaveout.usercode.protocol import Call, Caller, Deferred, UserFunction, WarningCounts
from leaveout.usercode.python import PythonCaller
from leaveout.usercode.seeds import Streams

Recorder = Callable[[Callable[..., Any], Path], Callable[..., Any]]
"""Wraps a function so that its calls are recorded. It gets the function, and the file of its parcel."""


@dataclass(frozen=True)
class LiveFunction(UserFunction):
    carried: Carried = field(compare=False)
    recorder: Recorder | None = field(compare=False)

    def __str__(self) -> str:
        return self.name

    @property
    def packages(self) -> set[str]:
        return self.carried.parcel.dependencies.packages

    @property
    def imports(self) -> set[str]:
        return self.carried.parcel.dependencies.imports

    @property
    def sources(self) -> dict[Path, str]:
        return self.carried.parcel.dependencies.sources.contents

    @property
    def data_files(self) -> tuple[Path, ...]:
        return self.carried.read

    def prepare_for_data(self) -> None:
        self.carried.parcel.load()  # the samples may be of its own classes

    def require_unchanged(self) -> None:
        self.carried.open()

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        carried = self.carried
        module = carried.parcel.load()
        function = module.contents.value
        if self.recorder:
            function = self.recorder(function, carried.parcel.file)
        settings = settings_of(module)
        folders = [carried.parcel.folder, Path(settings.folder)]
        self.opened.add_names(carried.parcel.dependencies.texts | call.texts, folders)
        return PythonCaller(function, call, streams, warning_counts, settings, module.contents.generators)


@dataclass(frozen=True)
class LiveValue(Deferred):
    """A constant, an option or a level that YAML could not hold, such as an array or a DataFrame."""

    carried: Carried
    plain: Any
    """The value as YAML could hold it; failing that, a level's label, or None. This keys its random streams."""
    text: str = field(compare=False)

    def __str__(self) -> str:
        return self.text

    def fetch(self) -> Any:
        return self.carried.open().contents.value
