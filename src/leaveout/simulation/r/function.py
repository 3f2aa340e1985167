"""Functions in an R file, which a study names as `file.R:function`."""

from __future__ import annotations

import contextlib
import hashlib
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from leaveout.errors import EditedDuringRun, UserFunctionError, harmless
from leaveout.simulation.functions.modules import ON_FORGETTING
from leaveout.simulation.functions.opened_files import file_hash
from leaveout.simulation.functions.protocol import (
    Call,
    Caller,
    Crash,
    Deferred,
    Failure,
    Input,
    Request,
    UserFunction,
    WarningCounts,
    one_line,
)
from leaveout.simulation.r.inspection import Inspection, RFile, load
from leaveout.simulation.r.serialisation import INTEGER, LIST, RObject, is_null, named_list, raw, texts
from leaveout.simulation.r.session import Notes, Session, SessionEnded, end_sessions, note_files, read_notes, warm_up
from leaveout.simulation.r.values import RValue, for_r, to_r
from leaveout.simulation.seeds import Streams

_STATE_BYTES = 624 * 4
"""The size of the state of R's Mersenne Twister."""
_STATE_HEADER = struct.pack(">ii", 10403, 624)
"""The start of .Random.seed: R's default kinds of generator, and the position in the state."""
# The size of a chunk of requests, with their answers.
_MOST_REQUESTS = 250
_MOST_BYTES = 2**22

_sessions: dict[tuple[Path, str, str], Session] = {}
"""The R session of each function, in which its file is loaded, by file, name and fingerprint."""
ON_FORGETTING.append(end_sessions)


@dataclass(frozen=True)
class RFunction(UserFunction):
    path: Path = field(compare=False)
    settings: frozenset[str] = field(compare=False)
    """The strings among the arguments that the function may get."""
    inspection: Inspection = field(compare=False)

    @classmethod
    def of(cls, file: RFile, name: str, settings: frozenset[str]) -> RFunction:
        inspection = file.inspect(name, settings)
        return cls(name, inspection.fingerprint, inspection.signature, file.path, settings, inspection)

    def __str__(self) -> str:
        return f"{self.path.name}:{self.name}"

    @property
    def data_files(self) -> tuple[Path, ...]:
        return tuple(self.inspection.read)

    @property
    def sources(self) -> dict[Path, str]:
        return self.inspection.hashes

    @property
    def versions(self) -> dict[str, str]:
        """The versions of R, and of the function's packages that are no part of R."""
        version = self.inspection.versions["base"]
        packages = {f"{name} (R)": other for name, other in self.inspection.versions.items() if other != version}
        return {"R": version, **packages}

    @property
    def debugging_flag(self) -> str:
        return "--save data.rds"

    @property
    def seeding_advice(self) -> str:
        return (
            "R's generator is set before each call, so leave out `set.seed`. "
            """For `mclapply`, put RNGkind("L'Ecuyer-CMRG") at the top of the file."""
        )

    def require_givable(self, arguments: dict[str, Any]) -> None:
        for name, value in arguments.items():
            try:
                if not isinstance(value, Input | Deferred):
                    for_r(value)
            except TypeError as error:
                raise ValueError(f"{self} cannot be given {name!r}: {error}") from None

    def warm_up(self) -> None:
        warm_up(self.inspection.shared_packages)

    def require_unchanged(self) -> None:
        """Raise EditedDuringRun unless the function is that of the fingerprint.

        It is loaded first, so that no edit can fall between the check and the loading.
        """
        try:
            self.session()
        except UserFunctionError:
            if self._is_as_planned():
                raise
        if not self._is_as_planned():
            raise EditedDuringRun.of(f"The code of {self}, a file that it reads as it loads, R or one of its packages")

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        return RCaller(self, call, streams, warning_counts)

    def session(self) -> Session:
        key = self.path, self.name, self.code
        if key not in _sessions or not _sessions[key].is_open:
            try:
                session = Session(self.inspection.shared_packages)
                load(session, self.path, self.inspection.named_packages)
            except (ValueError, SessionEnded) as error:
                raise UserFunctionError(f"R could not load {self}. {error}") from None
            _sessions[key] = session
        return _sessions[key]

    def _is_as_planned(self) -> bool:
        try:
            planned = self.inspection.hashes | self.inspection.read
            if all(file_hash(path) == then for path, then in planned.items()):
                return True
            with contextlib.closing(RFile(self.path)) as file:
                return file.inspect(self.name, self.settings).fingerprint == self.code
        except (OSError, ValueError):
            return False


class _Encoded(NamedTuple):
    """A request, with the arguments that change from call to call; or why R cannot have them."""

    replicate: int
    arguments: dict[str, bytes]
    failure: Failure | None = None


class _Outcome(NamedTuple):
    value: bytes
    notes: Notes
    seconds: float


class RCaller(Caller):
    def __init__(self, function: RFunction, call: Call, streams: Streams, warning_counts: WarningCounts) -> None:
        self._function = function
        self._call = call
        self._warning_counts = warning_counts
        self._key = streams.seed(0).generate_state(8).astype("<u4").tobytes()
        self._chunk_size = 1
        function.opened.add_names(function.inspection.texts | call.texts, [function.path.parent])

    def values(self, requests: Iterable[Request]) -> Iterator[Any | Failure]:
        try:
            arguments = self._arguments()
        except TypeError as error:
            yield from (Failure.of(error) for _ in requests)
            return
        for chunk in self._chunks(requests):
            outcomes = iter(self._ask(arguments, [request for request in chunk if not request.failure]))
            for request in chunk:
                self._warning_counts.replicate = request.replicate
                yield request.failure or self._value(next(outcomes))

    def _arguments(self) -> list[RObject]:
        """Return the arguments that all the calls share, in the order of `call_each` in helper.R."""
        plain = {}
        stored = {}
        for name, value in self._call.arguments.items():
            if isinstance(value, RValue):
                stored[name] = raw(value.serialized)
            else:
                plain[name] = to_r(value.path if isinstance(value, Input) else value)
        parameters = self._function.parameters
        given = {*plain, *stored, "statistic", self._call.data_parameter}
        # R would take the argument `n` for an abbreviation of the parameter `n_resamples`.
        left_out = [name for name in sorted(parameters.keys() - given) if name.startswith((*plain, *stored))]
        return [texts([self._function.name]), named_list(plain), named_list(stored), texts(left_out)]

    def _chunks(self, requests: Iterable[Request]) -> Iterator[list[_Encoded]]:
        chunk: list[_Encoded] = []
        n_bytes = 0
        for request in requests:
            chunk.append(self._encoded(request))
            n_bytes += sum(map(len, chunk[-1].arguments.values()))
            if len(chunk) >= self._chunk_size or n_bytes >= _MOST_BYTES:
                yield chunk
                chunk = []
                n_bytes = 0
        if chunk:
            yield chunk

    def _encoded(self, request: Request) -> _Encoded:
        arguments = {}
        try:
            if self._call.data_parameter:
                arguments[self._call.data_parameter] = for_r(request.data)
        except TypeError as error:
            return _Encoded(request.replicate, {}, Failure.of(error))
        if "statistic" in self._function.parameters:
            arguments["statistic"] = for_r(request.statistic)
        return _Encoded(request.replicate, arguments)

    def _state(self, replicate: int) -> RObject:
        words = hashlib.shake_128(self._key + str(replicate).encode()).digest(_STATE_BYTES)
        return RObject(INTEGER, np.frombuffer(_STATE_HEADER + words, ">i4"))

    def _ask(self, arguments: list[RObject], chunk: list[_Encoded]) -> list[_Outcome]:
        if not chunk:
            return []
        changing = {
            name: RObject(LIST, [raw(request.arguments[name]) for request in chunk]) for name in chunk[0].arguments
        }
        states = RObject(LIST, [self._state(request.replicate) for request in chunk])
        try:
            answer = self._function.session().ask("call", *arguments, named_list(changing), states)
        except SessionEnded as end:
            last_words = f"\n\nIts last output was:\n{end}" if str(end) else ""
            cause = "as happens when compiled code crashes, memory runs out, or the code calls quit()"
            replicate = chunk[min(end.finished_calls, len(chunk) - 1)].replicate
            raise Crash(f"R ended in {self._function}, {cause}.{last_words}", replicate) from None
        values, notes, seconds = (part.items for part in answer.value.items)
        largest = max(len(value.items) for value in values)
        self._chunk_size = max(1, min(_MOST_REQUESTS, _MOST_BYTES // max(largest, 1)))
        return [
            _Outcome(value.items, read_notes(note.items), duration)
            for value, note, duration in zip(values, notes, seconds.tolist(), strict=True)
        ]

    def _value(self, outcome: _Outcome) -> RValue | Failure:
        self.seconds = outcome.seconds
        for message in outcome.notes.get("warnings", []):
            self._warning_counts.record(f"Warning: {one_line(message)}", str(self._function))
        note_files(outcome.notes, self._function.opened)
        if "error" in outcome.notes:
            return _failure(outcome.notes, self._function)
        if is_null(outcome.value):
            return Failure("Error: the function returned NULL. End it with the value that it is to return.")
        return RValue(outcome.value)


def _failure(notes: Notes, function: RFunction) -> Failure:
    """Return the failure for an error in R. Lack of memory is the machine's fault, and raises MemoryError."""
    (text,) = notes["error"]
    if text.startswith(("cannot allocate", "vector memory", "memory exhausted")):
        raise MemoryError(text)
    lines = [f"{function} stopped: {text.strip()}", "R's calls, the most recent last:"]
    lines += [f"  {call}" for call in notes.get("calls", [])]
    return Failure(f"Error: {one_line(text)}", calls=harmless("\n".join(lines)))
