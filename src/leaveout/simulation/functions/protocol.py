"""What leaveout needs of a user's function, in whatever language it is written.

A `UserFunction` has parameters and a fingerprint. A `Call` gives it the arguments of one scenario. A `Caller` then
calls it on a range of replicates.
"""

from __future__ import annotations

import math
import numbers
import os
import re
import sys
import traceback
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, is_dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import EditedDuringRun, UserFunctionError, harmless, is_disk_full, listed
from leaveout.fingerprints import PACKAGE, content_hash, write_times
from leaveout.simulation.functions.opened_files import FileRecord, OpenedFiles
from leaveout.simulation.seeds import Streams

# What a method returns

Returned = dict[str, dict[str, float | str]]
"""What a method or a truth gave for one replicate: columns by statistic. The key is "" for no statistic."""

_PLAIN_NUMBERS = {float, int, bool, np.float64}
_NUMERIC_COLUMNS = {"estimate", "se", "low", "high", "pvalue", "df"}


def as_returned(value: Any) -> Returned:
    """Columns by statistic, from a number, a mapping of columns, or a mapping of such mappings.

    >>> as_returned({"estimate": np.array([0.5, 2]), "df": 9})
    {'1': {'estimate': 0.5, 'df': 9.0}, '2': {'estimate': 2.0, 'df': 9.0}}
    """
    if type(value) is dict:  # the usual case, quickly
        plain: dict[str, float | str] = {}
        for name, cell in value.items():
            if type(name) is str and type(cell) in _PLAIN_NUMBERS:
                plain[name] = float(cell)
        if plain and len(plain) == len(value):
            return {"": plain}
    nested = by_statistic(value)
    if list(nested) == [""] and any(map(_is_vector, nested[""].values())):
        return _by_position(nested[""])
    returned = {
        statistic: {name: _as_cell(name, cell) for name, cell in columns.items()}
        for statistic, columns in nested.items()
    }
    # A bare NaN says nothing, not even that the function gives no statistics.
    if "" in returned and _as_mapping(value) is None and math.isnan(float(returned[""]["estimate"])):
        return {"": {}}
    return returned


def by_statistic(value: Any) -> dict[str, dict[str, Any]]:
    """Split a result into columns by statistic, and leave its values as they are."""
    if value is None:
        raise TypeError("the function returned None. Return a number, or a mapping such as {'estimate': 1.5}.")
    mapping = _as_mapping(value)
    if mapping is None:
        return {"": {"estimate": value}}
    nested = {str(key): _as_mapping(item) for key, item in mapping.items()}
    if not nested:
        raise TypeError("the function returned an empty mapping. Return at least one number, or raise.")
    if all(columns is None for columns in nested.values()):
        nested = {"": mapping}
    elif any(columns is None or not statistic for statistic, columns in nested.items()):
        raise TypeError("the function returned numbers beside mappings. Put every number under a statistic's name.")
    return {key: {str(name): cell for name, cell in (columns or {}).items()} for key, columns in nested.items()}


def by_method(value: Any, methods: Sequence[str]) -> Mapping[Any, Any]:
    """Return a result as a mapping by method, for a function that gives several. Raise TypeError if it is not one."""
    mapping = _as_mapping(value)
    if mapping is None or not any(method in mapping for method in methods):
        raise TypeError(f"the function returned {value!r:.60}. With `gives`, return a mapping of {listed(methods)}.")
    return mapping


def _is_vector(value: Any) -> bool:
    """Return whether a value is a 1-D array of several items. An array of one number counts as that number."""
    return isinstance(value, np.ndarray) and value.ndim == 1 and len(value) > 1


def _by_position(columns: dict[str, Any]) -> Returned:
    """Split arrays into the statistics 1, 2, …. A single value beside them holds for all."""
    lengths = {len(cell) for cell in columns.values() if _is_vector(cell)}
    if len(lengths) > 1:
        raise TypeError(f"the function returned arrays of lengths {listed(sorted(lengths))}. Give them one length.")
    (length,) = lengths
    returned: Returned = {str(position + 1): {} for position in range(length)}
    for name, value in columns.items():
        cells = as_column(name, value).tolist() if _is_vector(value) else [_as_cell(name, value)] * length
        for of_statistic, cell in zip(returned.values(), cells, strict=True):
            of_statistic[name] = cell
    return returned


def _as_mapping(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, float):
        return None
    if isinstance(value, Mapping):
        return value
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.Series | pandas.DataFrame):
        if not value.index.is_unique:
            raise TypeError("the function returned a table with a label twice in its index.")
        return dict(value.to_dict("index") if value.ndim == 2 else value)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return {name: item for name, item in value._asdict().items() if not name.startswith("_")}
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return None


def _as_cell(name: str, value: Any) -> float | str:
    if isinstance(value, float | numbers.Real | np.bool_):
        return float(value)
    if isinstance(value, str) and name not in _NUMERIC_COLUMNS:
        return str(value)
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "biuf":
        return np.nan if np.ma.is_masked(value) else float(value.item())
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    raise TypeError(f"the function returned {value!r:.60} for {name!r}, which must be one number.")


def as_column(name: str, values: Any) -> NDArray[Any]:
    """Return many replicates' values as an array of floats, or of objects where there is text among them."""
    array = np.asanyarray(values)
    if array.dtype.kind in "biuf":
        return np.ma.filled(array.astype(np.float64), np.nan)
    cells = [_as_cell(name, value) for value in array.flat]
    has_text = any(isinstance(cell, str) for cell in cells)
    return np.array(cells, dtype=object if has_text else np.float64).reshape(array.shape)


# Functions, calls and callers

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

    def arguments_of(self, request: Request) -> dict[str, Any]:
        """Return the arguments that come from a request."""
        arguments = {self.data_parameter: request.data} if self.data_parameter else {}
        for name in self.changing:
            is_batch = name == "replicate" and request.batch
            arguments[name] = np.array(request.batch) if is_batch else getattr(request, name)
        return arguments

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
        self._require_same_inputs()
        yield
        self.function.require_unchanged()
        for file, before in zip(files, times, strict=True):
            if write_times(file) != before:
                raise EditedDuringRun.of(file)
        if self.function.record:
            covered = {*self.function.sources, *(given.path for given in self.inputs)}
            read = [path for path in self.function.opened.data() if covered.isdisjoint([path, *path.parents])]
            self.function.record.add(self.function.code, read)

    def _require_same_inputs(self) -> None:
        for given in self.inputs:
            if not given.path.exists() or content_hash(given.path) != given.content:
                raise EditedDuringRun.of(given.path)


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


class Request(NamedTuple):
    """The arguments that change from call to call. `replicate` picks the call's random numbers."""

    replicate: int
    data: Any = None
    statistic: str = ""
    truth: Any = None
    """What a method that asks for `truth` gets, or the Failure of the truth."""
    batch: Sequence[int] = ()
    """The numbers of all the replicates, if the call handles many."""


CALLS_A_GROUP = 50
Item = TypeVar("Item")


def in_groups(items: Iterable[Item], size: int = CALLS_A_GROUP) -> Iterator[list[Item]]:
    """Yield the items in lists of up to `size`.

    A step that is taken for several calls in a row stays in the processor's cache, and takes half the time.
    """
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
        """What the function returns for each request. Copy a value before asking for the next."""

    def samples(self, replicates: range) -> Iterator[Any | Failure]:
        """The data that a generator makes for each replicate."""
        for value in self.values(Request(replicate) for replicate in replicates):
            yield Failure("TypeError: the generator returned None. Return the data.") if value is None else value

    def results(self, requests: Iterable[Request], read: Callable[[Any], Any] = as_returned) -> Iterator[Any | Failure]:
        """What a method or a truth gives for each request: its `Returned`, or whatever else `read` makes of it."""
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
