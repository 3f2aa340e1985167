"""A user's function that a session serves, and the calls to it, which go in chunks."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple

from leaveout.errors import EditedDuringRun, UserFunctionError
from leaveout.simulation.functions.modules import ON_FORGETTING
from leaveout.simulation.functions.protocol import (
    Call,
    Caller,
    Crash,
    Failure,
    Request,
    UserFunction,
    WarningCounts,
    one_line,
)
from leaveout.simulation.sessions.session import (
    Launcher,
    Notes,
    Session,
    SessionEnded,
    Value,
    end_sessions,
    note_files,
    warm_up,
)

# The size of a chunk of requests, with their answers.
_MOST_REQUESTS = 250
_MOST_BYTES = 2**22

_sessions: dict[tuple[Launcher, Path, str, str], Session[Any]] = {}
"""The session of each function, in which its file is loaded, by launcher, file, name and fingerprint."""
ON_FORGETTING.append(end_sessions)


@dataclass(frozen=True)
class ServedFunction(UserFunction, Generic[Value]):
    language: ClassVar[str]

    path: Path = field(compare=False)
    launcher: Launcher = field(compare=False)

    def __str__(self) -> str:
        return f"{self.path.name}:{self.name}"

    def warm_up(self) -> None:
        warm_up(self.launcher)

    def require_unchanged(self) -> None:
        """Raise EditedDuringRun unless the function is that of the fingerprint.

        It is loaded first, so that no edit can fall between the check and the loading.
        """
        try:
            session = self.session()
        except UserFunctionError:
            if self._is_as_planned(None):
                raise
            session = None
        if not self._is_as_planned(session):
            parts = f"a file that it reads as it loads, {self.language} or one of its packages"
            raise EditedDuringRun.of(f"The code of {self}, {parts}")

    def session(self) -> Session[Value]:
        key = self.launcher, self.path, self.name, self.code
        if key not in _sessions or not _sessions[key].is_open:
            try:
                with self._new_session().closed_on_error() as session:
                    self._load(session)
            except (ValueError, SessionEnded) as error:
                raise UserFunctionError(f"{self.language} could not load {self}. {error}") from None
            _sessions[key] = session
        return _sessions[key]

    @abstractmethod
    def _new_session(self) -> Session[Value]: ...

    @abstractmethod
    def _load(self, session: Session[Value]) -> None:
        """Load the function's file. Any fault raises ValueError."""

    @abstractmethod
    def _is_as_planned(self, session: Session[Value] | None) -> bool:
        """Return whether all that the fingerprint covers is unchanged. There is no session if the file did not load."""


class Encoded(NamedTuple):
    """A request, with the arguments that change from call to call; or why the function cannot have them."""

    replicate: int
    arguments: dict[str, bytes]
    failure: Failure | None = None


class Outcome(NamedTuple):
    value: bytes
    notes: Notes
    seconds: float


class ServedCaller(Caller):
    def __init__(self, function: ServedFunction[Any], call: Call, warning_counts: WarningCounts) -> None:
        self._function = function
        self._call = call
        self._warning_counts = warning_counts
        self._chunk_size = 1

    @abstractmethod
    def _encode(self, value: Any) -> bytes:
        """Return an argument as the session reads it. TypeError fails the replicate."""

    @abstractmethod
    def _ask(self, chunk: list[Encoded]) -> list[Outcome]:
        """Have the session make some calls."""

    @abstractmethod
    def _value(self, outcome: Outcome) -> Any | Failure: ...

    def values(self, requests: Iterable[Request]) -> Iterator[Any | Failure]:
        for chunk in self._chunks(requests):
            outcomes = iter(self._outcomes([request for request in chunk if not request.failure]))
            for request in chunk:
                self._warning_counts.replicate = request.replicate
                yield request.failure or self._noted(next(outcomes))

    def _chunks(self, requests: Iterable[Request]) -> Iterator[list[Encoded]]:
        chunk: list[Encoded] = []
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

    def _encoded(self, request: Request) -> Encoded:
        if isinstance(request.truth, Failure):
            return Encoded(request.replicate, {}, request.truth)
        try:
            arguments = {self._call.data_parameter: self._encode(request.data)} if self._call.data_parameter else {}
            for name in self._call.changing:
                arguments[name] = self._encode(request.argument(name))
        except TypeError as error:
            return Encoded(request.replicate, {}, Failure.of(error))
        return Encoded(request.replicate, arguments)

    def _outcomes(self, chunk: list[Encoded]) -> list[Outcome]:
        if not chunk:
            return []
        try:
            outcomes = self._ask(chunk)
        except SessionEnded as end:
            last_words = f"\n\nIts last output was:\n{end}" if str(end) else ""
            cause = "as happens when compiled code crashes, memory runs out, or the code calls quit()"
            replicate = chunk[min(end.finished_calls, len(chunk) - 1)].replicate
            raise Crash(
                f"{self._function.language} ended in {self._function}, {cause}.{last_words}", replicate
            ) from None
        largest = max(len(outcome.value) for outcome in outcomes)
        self._chunk_size = max(1, min(_MOST_REQUESTS, _MOST_BYTES // max(largest, 1)))
        return outcomes

    def _noted(self, outcome: Outcome) -> Any | Failure:
        """Note a call's time, its warnings and the files that it opened, and return its value."""
        self.seconds = outcome.seconds
        for kind, message in zip(*(outcome.notes.get(name, []) for name in ("kinds", "warnings")), strict=True):
            self._warning_counts.record(f"{kind}: {one_line(message)}", str(self._function))
        note_files(outcome.notes, self._function.opened)
        return self._value(outcome)
