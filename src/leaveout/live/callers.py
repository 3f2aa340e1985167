"""Live functions and values, as a study's tasks hold them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from leaveout.live.parcels import Carried
from leaveout.usercode.modules import settings_of
from leaveout.usercode.protocol import Call, Caller, ForeignValue, UserFunction, WarningCounts
from leaveout.usercode.python import PythonCaller, unwatched_files
from leaveout.usercode.seeds import Streams


@dataclass(frozen=True)
class LiveFunction(UserFunction):
    carried: Carried = field(compare=False)

    def __str__(self) -> str:
        return self.name

    @property
    def packages(self) -> set[str]:
        return self.carried.dependencies.packages

    @property
    def data_files(self) -> tuple[Path, ...]:
        return self.carried.read

    def prepare_for_data(self) -> None:
        self.carried.parcel.load()  # the samples may be of its own classes

    def require_unchanged(self) -> None:
        self.carried.open()

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        carried = self.carried
        settings = settings_of(carried.parcel.load())
        watched = {*carried.read, *carried.written}
        unwatched = unwatched_files(call, carried.dependencies, watched, {carried.parcel.folder}, settings)
        return PythonCaller(self.function(), call, streams, warning_counts, settings, unwatched)

    def function(self) -> Callable[..., Any]:
        function: Callable[..., Any] = self.carried.parcel.load().contents.value
        return function


@dataclass(frozen=True)
class LiveValue(ForeignValue):
    """A constant, an option or a level that YAML could not hold, such as an array or a DataFrame."""

    carried: Carried
    plain: Any
    """What stands for it in the key of a random stream: the list that YAML would have, or else its label."""
    text: str = field(compare=False)

    def __str__(self) -> str:
        return self.text

    def to_python(self) -> Any:
        return self.carried.open().contents.value

    def to_result(self) -> Any:
        return self.to_python()
