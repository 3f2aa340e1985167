"""What leaveout needs of a user's function, in whatever language it is written.

A `UserFunction` has parameters and a fingerprint. A `Call` gives it the arguments of one scenario. A `Caller` then
calls it on a range of replicates.
"""

from __future__ import annotations

import os
import re
import sys
import traceback
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from leaveout.errors import EditedDuringRun, UserFunctionError, harmless, is_disk_full
from leaveout.fingerprints import PACKAGE, content_hash, write_times
from leaveout.simulation.functions.opened_files import FileRecord, OpenedFiles
from leaveout.simulation.functions.returned import as_returned
from leaveout.simulation.seeds import Streams

_OF_THE_MACHINE = re.compile(r"(SLURM|LEAVEOUT|PYTHON|CUDA)\w*|\w*_THREADS|TMPDIR|HOME|HOSTNAME|PATH|PWD|USER")


def environment_variables(texts: Iterable[str]) -> dict[str, str]:
    """Return the environment variables that some texts name, without those that differ between jobs or machines."""
    return {name: os.environ[name] for name in sorted({*texts} & {*os.environ}) if not _OF_THE_MACHINE.fullmatch(name)}


@dataclass(frozen=True)
class Signature:
    parameters: dict[str, bool]
    """The parameters in order, each with whether it is required."""
    takes_any: bool
    """Whether it takes arguments of any name, as with `**kwargs`."""
    bound: frozenset[str] = frozenset()
    """The parameters that already have their values, as from `functools.partial`."""
    positional: tuple[str, ...] = ()
    """The parameters that can be given only by position."""
    is_first_by_position: bool = True
    doc: str = field(compare=False, default="")
    """Its docstring; or, in R, the comments above it."""


@dataclass(frozen=True)
class Environment:
    """The interpreter that a method names under `python` or `rscript`, with its packages."""

    interpreter: str
    """Its path, as the study writes it."""
    language: str
    version: str
    packages: dict[str, str]
    """The versions, by name: of all that a Python has installed, or of what the function uses in R."""


@dataclass(frozen=True)
class UserFunction(ABC):
    name: str
    code: str
    """The fingerprint of all that it depends on."""
    signature: Signature = field(compare=False)
    record: FileRecord | None = field(compare=False, default=None, kw_only=True)
    """The record of the data files that its jobs have read."""
    opened: OpenedFiles = field(compare=False, default_factory=OpenedFiles, kw_only=True)
    """The files that its calls have opened in this job."""
    environment: Environment | None = field(compare=False, default=None, kw_only=True)
    """Where it runs, if its method has an environment of its own."""

    @property
    def parameters(self) -> dict[str, bool]:
        return self.signature.parameters

    @property
    def packages(self) -> set[str]:
        """The installed Python modules that it uses."""
        return set()

    @property
    def imports(self) -> set[str]:
        """The installed modules that its jobs import, whether it uses them or not."""
        return set()

    @property
    def sources(self) -> dict[Path, str]:
        """The hash of each file that its fingerprint was taken from."""
        return {}

    @property
    def data_files(self) -> tuple[Path, ...]:
        """The files, other than code, that are read as it loads."""
        return ()

    def with_record(self, record: FileRecord) -> UserFunction:
        """Return the function with a fingerprint that also covers the data files that it has been seen to read."""
        return replace(self, code=record.current(self.code), record=record)

    def file_contents(self) -> dict[str, str]:
        """Return the hashes of its source files and of the data files that it has been seen to read, by name."""
        hashes = {path.name: content for path, content in self.sources.items()}
        return hashes | dict(sorted(self.record.entries(self.code) if self.record else ()))

    @property
    def debugging_flag(self) -> str:
        """The flag of `replay` that helps to find a bug in it."""
        return "--pdb"

    @property
    def seeding_advice(self) -> str:
        """Advice on how a function in its language gets random numbers that can be repeated."""
        return "Ask for the argument `rng` and draw from that, not from np.random.default_rng()."

    def require_givable(self, arguments: dict[str, Any]) -> None:  # noqa: B027
        """Raise ValueError for an argument that its language cannot hold."""

    def warm_up(self) -> None:  # noqa: B027
        """Do in a worker what each of its jobs would otherwise do again. None of the user's code may run."""

    def prepare_for_data(self) -> None:  # noqa: B027
        """Make this process ready to read the samples that the function generated."""

    @abstractmethod
    def require_unchanged(self) -> None:
        """Raise EditedDuringRun unless its code is that of the fingerprint."""

    @abstractmethod
    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller: ...


@dataclass(frozen=True)
class Input:
    """A file or folder that functions read."""

    path: Path = field(compare=False)
    content: str


class Deferred(ABC):
    """An argument whose value is fetched only when a function is about to be called."""

    @abstractmethod
    def fetch(self) -> Any: ...


def as_written(value: Any) -> Any:
    """Return a study's value as YAML would have it. An object from Python, such as an array, has that as `plain`."""
    return getattr(value, "plain", value)


@dataclass(frozen=True)
class Call:
    """A user's function, with all the arguments that are the same for every replicate."""

    function: UserFunction
    arguments: dict[str, Any]
    data_parameter: str | None = None
    changing: tuple[str, ...] = ()
    """Those of `replicate`, `statistic` and `truth` that it gets from each request."""

    @property
    def takes_rng(self) -> bool:
        return "rng" in self.function.parameters and "rng" not in self.function.signature.bound

    @property
    def is_by_replicate(self) -> bool:
        return bool(self.data_parameter) or "replicate" in self.changing

    @property
    def texts(self) -> set[str]:
        return {value for value in self.arguments.values() if isinstance(value, str)}

    @property
    def inputs(self) -> list[Input]:
        return [value for value in self.arguments.values() if isinstance(value, Input)]

    def caller(self, streams: Streams, warning_counts: WarningCounts) -> Caller:
        arguments = {
            name: value.fetch() if isinstance(value, Deferred) else value for name, value in self.arguments.items()
        }
        return self.function.caller(replace(self, arguments=arguments), streams, warning_counts)

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """Refuse code and inputs that are not those of the fingerprint, or that change while the block runs.

        Then record the other data files that the function has read in the block.
        """
        files = [*self.function.data_files, *(given.path for given in self.inputs)]
        self.function.opened.clear()
        self.function.require_unchanged()
        times = [write_times(file) for file in files]
        for given in self.inputs:
            if not given.path.exists() or content_hash(given.path) != given.content:
                raise EditedDuringRun.of(given.path)
        yield
        self.function.require_unchanged()
        for file, before in zip(files, times, strict=True):
            if write_times(file) != before:
                raise EditedDuringRun.of(file)
        if self.function.record:
            covered = {*self.function.sources, *(given.path for given in self.inputs)}
            read = [path for path in self.function.opened.data() if covered.isdisjoint([path, *path.parents])]
            self.function.record.add(self.function.code, read)


class ForeignValue:
    """A value of another language. It can be pickled, and reaches a function of its own language unchanged.

    It is no ABC, since every sample and every result is tested for being one, and that would be slow.
    """

    @abstractmethod
    def to_python(self) -> Any:
        """Convert the value to Python data: arrays, DataFrames, dicts and the like."""

    @abstractmethod
    def to_result(self) -> Any:
        """Convert the value to what a Python method would return for the same columns."""


def in_python(value: Any) -> Any:
    return value.to_python() if isinstance(value, ForeignValue) else value


@dataclass(slots=True)
class Request:
    """The arguments that change from call to call. `replicate` picks the call's random numbers."""

    replicate: int
    data: Any = None
    statistic: str = ""
    truth: Any = None
    """What a method that asks for `truth` gets, or the Failure of the truth."""
    batch: Sequence[int] = ()
    """The numbers of all the replicates, if the call handles many."""

    def argument(self, name: str) -> Any:
        """Return what a function gets for the parameter `replicate`, `statistic` or `truth`."""
        return np.array(self.batch) if name == "replicate" and self.batch else getattr(self, name)


Item = TypeVar("Item")


def in_groups(items: Iterable[Item], size: int) -> Iterator[list[Item]]:
    """Yield the items in lists of up to `size`."""
    waiting = iter(items)
    while group := list(islice(waiting, size)):
        yield group


class Crash(UserFunctionError):
    """A call ended the program that made it. That stops the job, as the machine may be at fault."""

    def __init__(self, message: str, replicate: int = 0) -> None:
        super().__init__(message)
        self.replicate = replicate


class Caller(ABC):
    """Calls a function in one scenario."""

    seconds = 0.0
    """The duration of the call whose value was yielded last."""

    @abstractmethod
    def values(self, requests: Iterable[Request]) -> Iterator[Any | Failure]:
        """Yield what the function returns for each request. Copy a value before asking for the next."""

    def results(self, requests: Iterable[Request], read: Callable[[Any], Any] = as_returned) -> Iterator[Any | Failure]:
        """Yield what `read` makes of the value that a method or a truth returns for each request."""
        for value in self.values(requests):
            if not isinstance(value, Failure):
                try:
                    value = read(value.to_result() if isinstance(value, ForeignValue) else value)
                except Exception as error:
                    value = Failure.of(error)
            yield value


@dataclass(frozen=True)
class Failure:
    """Why one call gave no result."""

    message: str
    """One line, which is stored with the replicate."""
    error: BaseException | None = None
    """Python's exception, in the process where it was raised."""
    calls: str = ""
    """The traceback, where there is no exception to take it from."""

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        """Return the failure for an exception. Lack of memory or disk is the machine's fault, and is raised again."""
        if isinstance(error, MemoryError) or is_disk_full(error):
            raise error
        text = one_line(error)
        kind = type(error).__name__
        return cls(f"{kind}: {text}" if text else kind, error)

    @property
    def details(self) -> str:
        return users_traceback(self.error) if self.error else self.calls or self.message

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.message, None, self.details)


def one_line(message: object) -> str:
    return harmless(" ".join(str(message).split())[:500])


def users_traceback(error: BaseException) -> str:
    """Format an error's traceback, without leaveout's frames that lead to the user's code."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(str(PACKAGE)):
        frames = frames.tb_next
    return harmless("".join(traceback.format_exception(type(error), error, frames)).rstrip())


@dataclass
class WarningCounts:
    counts: dict[str, list[int]] = field(default_factory=dict)
    """The count of each message, and the replicate that first gave it."""
    replicate: int = 1
    """The replicate that is being computed."""

    def add(self, message: str, count: int = 1, replicate: int | None = None) -> None:
        if message not in self.counts:
            self.counts[message] = [0, replicate or self.replicate]
        self.counts[message][0] += count

    def record(self, message: str, place: str) -> None:
        """Count a new warning. The first of each message goes to the log too."""
        if message not in self.counts:
            print(f"{place}: {message} (replicate {self.replicate})", file=sys.stderr)
        self.add(message)

    @contextmanager
    def counting(self) -> Iterator[None]:
        """Count Python's warnings. The user's own filters still hold."""

        def show(message: Warning | str, category: type[Warning], file: str, line: int, *_: Any) -> None:
            self.record(f"{category.__name__}: {one_line(message)}", f"{file}:{line}")

        with warnings.catch_warnings():
            warnings.simplefilter("always", append=True)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
