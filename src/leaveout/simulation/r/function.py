"""Functions in an R file, which a study names as `file.R:function`."""

from __future__ import annotations

import contextlib
import hashlib
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.errors import harmless
from leaveout.simulation.functions.opened_files import file_hash
from leaveout.simulation.functions.protocol import (
    Call,
    Caller,
    Deferred,
    Environment,
    Failure,
    Input,
    Request,
    UserFunction,
    WarningCounts,
    one_line,
)
from leaveout.simulation.r.conversion import to_r
from leaveout.simulation.r.inspection import Inspection, RFile, load
from leaveout.simulation.r.serialisation import INTEGER, LIST, RObject, is_null, named_list, raw, texts
from leaveout.simulation.r.session import RSession
from leaveout.simulation.r.values import RValue, for_r
from leaveout.simulation.seeds import Streams
from leaveout.simulation.sessions.function import Encoded, Outcome, ServedCaller, ServedFunction
from leaveout.simulation.sessions.session import Notes, Session

_STATE_BYTES = 624 * 4
"""The size of the state of R's Mersenne Twister."""
_STATE_HEADER = struct.pack(">ii", 10403, 624)
"""The start of .Random.seed: R's default kinds of generator, and the position in the state."""


@dataclass(frozen=True)
class RFunction(ServedFunction[RObject]):
    language = "R"

    settings: frozenset[str] = field(compare=False)
    """The strings among the arguments that the function may get."""
    inspection: Inspection = field(compare=False)

    @classmethod
    def of(cls, file: RFile, name: str, settings: frozenset[str], interpreter: str | None) -> RFunction:
        """Inspect a function of a loaded file. `interpreter` is its method's `rscript`, if that has one."""
        found = file.inspect(name, settings)
        environment = Environment(interpreter, "R", found.r_version, found.versions) if interpreter else None
        launcher = file.launcher._replace(packages=found.shared_packages)
        return cls(
            name, found.fingerprint, found.signature, file.path, launcher, settings, found, environment=environment
        )

    @property
    def data_files(self) -> tuple[Path, ...]:
        return tuple(self.inspection.read)

    @property
    def sources(self) -> dict[Path, str]:
        return self.inspection.hashes

    @property
    def versions(self) -> dict[str, str]:
        """The versions of R, and of the function's packages that are no part of R."""
        packages = {f"{name} (R)": version for name, version in self.inspection.versions.items()}
        return {"R": self.inspection.r_version, **packages}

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

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        self.opened.add_names(self.inspection.texts | call.texts, [self.path.parent])
        return RCaller(self, call, streams, warning_counts)

    def _new_session(self) -> RSession:
        return RSession(self.launcher)

    def _load(self, session: Session[RObject]) -> None:
        load(session, self.path, self.inspection.named_packages)

    def _is_as_planned(self, session: Session[RObject] | None) -> bool:
        try:
            planned = self.inspection.hashes | self.inspection.read
            if all(file_hash(path) == then for path, then in planned.items()):
                return True
            with contextlib.closing(RFile(self.path, self.launcher._replace(packages=()))) as file:
                return file.inspect(self.name, self.settings).fingerprint == self.code
        except (OSError, ValueError):
            return False


class RCaller(ServedCaller):
    def __init__(self, function: RFunction, call: Call, streams: Streams, warning_counts: WarningCounts) -> None:
        super().__init__(function, call, warning_counts)
        self._key = streams.seed(0).generate_state(8).astype("<u4").tobytes()

    def values(self, requests: Iterable[Request]) -> Iterator[Any | Failure]:
        try:
            self._shared = self._arguments()
        except TypeError as error:
            return (Failure.of(error) for _ in requests)
        return super().values(requests)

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
        given = {*plain, *stored, *self._call.changing, self._call.data_parameter}
        # R would take the argument `n` for an abbreviation of the parameter `n_resamples`.
        left_out = [name for name in sorted(parameters.keys() - given) if name.startswith((*plain, *stored))]
        return [texts([self._function.name]), named_list(plain), named_list(stored), texts(left_out)]

    def _encode(self, value: Any) -> bytes:
        return for_r(value)

    def _state(self, replicate: int) -> RObject:
        words = hashlib.shake_128(self._key + str(replicate).encode()).digest(_STATE_BYTES)
        return RObject(INTEGER, np.frombuffer(_STATE_HEADER + words, ">i4"))

    def _ask(self, chunk: list[Encoded]) -> list[Outcome]:
        changing = {
            name: RObject(LIST, [raw(request.arguments[name]) for request in chunk]) for name in chunk[0].arguments
        }
        states = RObject(LIST, [self._state(request.replicate) for request in chunk])
        answer = self._function.session().ask("call", *self._shared, named_list(changing), states)
        values, notes, seconds = (part.items for part in answer.value.items)
        return [
            Outcome(value.items, RSession.notes(note.items), duration)
            for value, note, duration in zip(values, notes, seconds.tolist(), strict=True)
        ]

    def _value(self, outcome: Outcome) -> RValue | Failure:
        if "error" in outcome.notes:
            return _failure(outcome.notes, self._function)
        if is_null(outcome.value):
            return Failure("Error: the function returned NULL. End it with the value that it is to return.")
        return RValue(outcome.value)


def _failure(notes: Notes, function: UserFunction) -> Failure:
    """Return the failure for an error in R. Lack of memory is the machine's fault, and raises MemoryError."""
    (text,) = notes["error"]
    if text.startswith(("cannot allocate", "vector memory", "memory exhausted")):
        raise MemoryError(text)
    lines = [f"{function} stopped: {text.strip()}", "R's calls, the most recent last:"]
    lines += [f"  {call}" for call in notes.get("calls", [])]
    return Failure(f"Error: {one_line(text)}", calls=harmless("\n".join(lines)))
