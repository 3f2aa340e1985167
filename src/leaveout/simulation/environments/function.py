"""Methods in a Python file that the interpreter of another environment runs. helper.py has that interpreter's side."""

from __future__ import annotations

import contextlib
import inspect
import io
import os
import pickle
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from leaveout.errors import InputError, harmless, is_disk_full, suggest
from leaveout.fingerprints import ENVIRONMENT_CODE, code_of, fingerprint
from leaveout.processes import SAFE_TO_SHARE
from leaveout.simulation.environments import helper
from leaveout.simulation.environments.values import PickledResult, pickled
from leaveout.simulation.functions.call_python import by_position, fixed_arguments
from leaveout.simulation.functions.modules import compiled_cache, import_folders, package_of
from leaveout.simulation.functions.opened_files import OpenedFiles, file_hash
from leaveout.simulation.functions.protocol import (
    Call,
    Caller,
    Environment,
    Failure,
    Signature,
    WarningCounts,
    environment_variables,
    in_python,
    one_line,
)
from leaveout.simulation.functions.python import signature_from
from leaveout.simulation.seeds import Streams
from leaveout.simulation.sessions.function import Encoded, Outcome, ServedCaller, ServedFunction
from leaveout.simulation.sessions.session import Launcher, Notes, Session, SessionEnded, note_files

_VARIABLES = (("PYTHONPATH", ""), ("PYTHONHOME", ""))
"""These are set for leaveout's own Python, and would bring its packages in."""


class PythonSession(Session[Any]):
    def _request(self, command: str, arguments: tuple[Any, ...]) -> bytes:
        return pickle.dumps((command, arguments), helper.PICKLE_PROTOCOL)

    def _value(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    @staticmethod
    def notes(encoded: bytes) -> Notes:
        return dict(pickle.loads(encoded))


@dataclass(frozen=True)
class EnvironmentFunction(ServedFunction[Any]):
    language = "Python"

    study_folder: Path = field(compare=False)
    hashes: dict[Path, str] = field(compare=False)
    """The hash of each of the user's files that is imported as the function's file loads."""
    read: dict[Path, str] = field(compare=False)
    """The hash of each data file that is read then."""
    texts: frozenset[str] = field(compare=False)
    """The strings in its code."""
    installed: str = field(compare=False)
    """The fingerprint of the environment's Python and all its packages."""

    @property
    def interpreter(self) -> str:
        assert self.environment
        return self.environment.interpreter

    @property
    def sources(self) -> dict[Path, str]:
        return self.hashes

    @property
    def data_files(self) -> tuple[Path, ...]:
        return tuple(self.read)

    @property
    def debugging_flag(self) -> str:
        return "--save data.csv"

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        self.session()  # now, since loading is no part of a call's time limit
        self.opened.add_names(self.texts | call.texts, [self.path.parent, self.study_folder, Path()])
        return EnvironmentCaller(self, call, streams, warning_counts)

    def _new_session(self) -> PythonSession:
        return PythonSession(self.launcher)

    def _load(self, session: Session[Any]) -> None:
        _load(session, self.interpreter, self.path, self.study_folder, compiled_cache(self.path, self.code))

    def _is_as_planned(self, session: Session[Any] | None) -> bool:
        if session and fingerprint(session.ask("installed").value) != self.installed:
            return False
        return all(file_hash(path) == planned for path, planned in (self.hashes | self.read).items())


def _load(session: Session[Any], interpreter: str, path: Path, study_folder: Path, cache: Path) -> Notes:
    """Load a file in a session, and return the notes on that. Any fault raises ValueError."""
    arguments = str(path), package_of(path, study_folder), import_folders(path, study_folder), str(cache)
    try:
        notes = session.ask("load", *arguments).notes
    except SessionEnded as end:
        raise ValueError(f"{path.name} ends its own process as it loads. Mend that first. {one_line(end)}") from None
    if "missing" in notes:
        raise ValueError(_lacks_module(f"{path.name}, line {notes['line'][0]},", notes, interpreter))
    if "error" in notes:
        raise ValueError(f"{path.name}, line {notes['line'][0]}: {_message(notes).rstrip('.')}. Mend that first.")
    return notes


def _message(notes: Notes) -> str:
    return ": ".join(filter(None, [notes["kind"][0], one_line(notes["error"][0])]))


def _lacks_module(who: str, notes: Notes, interpreter: str) -> str:
    return f"{who} needs the module {notes['missing'][0]!r}, which {interpreter} lacks. Install it in that environment."


# Learn what a function takes and what it depends on


def inspect_in_environment(python: str, interpreter: str, path: Path, name: str, folder: Path) -> EnvironmentFunction:
    """Load a function with the program `python`, which the study calls `interpreter`. Any fault raises ValueError."""
    launcher = Launcher((python, helper.__file__), _VARIABLES)
    with _loaded(launcher, interpreter, path, name, folder):
        pass  # the first load may write a cache, which every later one reads
    with _loaded(launcher, interpreter, path, name, folder) as (session, notes):
        described = session.ask("describe", name).value
        installed = session.ask("installed").value
    opened = OpenedFiles()
    note_files(notes, opened)
    if "signature" not in described:
        raise ValueError(f"{path.name} has no function {name!r}. {suggest(name, described['functions'])}")
    hashes = {Path(file): file_hash(Path(file)) for file in described["files"]}
    read = {file: file_hash(file) for file in opened.data() if file not in hashes}
    texts = frozenset(text for text in described["texts"] if len(text) < 300)
    variables = environment_variables(texts) if {"environ", "getenv"} & described["names"] else {}
    version, packages, _ = installed
    files = [list(hashes.values()), sorted(read.values())]
    public = filter(re.compile(r"\w+(\.[a-z]\w*)?").fullmatch, described["modules"])
    shared = tuple(module for module in public if module.partition(".")[0] in SAFE_TO_SHARE - {"numpy"})
    return EnvironmentFunction(
        name,
        fingerprint(files, variables, installed, code_of(ENVIRONMENT_CODE)),
        _signature(*described["signature"]),
        path,
        launcher._replace(packages=shared),
        folder,
        hashes,
        read,
        texts,
        fingerprint(installed),
        environment=Environment(interpreter, "Python", version, packages),
    )


@contextlib.contextmanager
def _loaded(
    launcher: Launcher, interpreter: str, path: Path, name: str, folder: Path
) -> Iterator[tuple[PythonSession, Notes]]:
    """Yield a new session in which a file is loaded, with the notes on that. If it ends, raise ValueError."""
    hidden = io.StringIO()
    with contextlib.redirect_stdout(hidden), contextlib.redirect_stderr(hidden), tempfile.TemporaryDirectory() as cache:
        fault = f"{interpreter} does not start. It needs Python 3.8 or later, and NumPy."
        try:
            with contextlib.closing(PythonSession(launcher)) as session:
                fault = f"{interpreter} cannot tell the parameters of {name}. Wrap it in a function of your own."
                yield session, _load(session, interpreter, path, folder, Path(cache))
        except SessionEnded as end:
            last_line = str(end).rpartition("\n")[2]
            raise ValueError(f"{fault} {one_line(last_line)}") from None


def _signature(parameters: list[tuple[str, Any, bool]], bound: list[str], doc: str) -> Signature:
    empty = inspect.Parameter.empty
    rebuilt = [inspect.Parameter(name, kind, default=None if is_set else empty) for name, kind, is_set in parameters]
    return signature_from(rebuilt, bound, doc)


# Call it


class EnvironmentCaller(ServedCaller):
    def __init__(
        self, function: EnvironmentFunction, call: Call, streams: Streams, warning_counts: WarningCounts
    ) -> None:
        super().__init__(function, call, warning_counts)
        self._interpreter = function.interpreter
        self._streams = streams
        entropy = streams.entropy.tolist() if call.takes_rng else None
        self._shared = function.name, self._encode(fixed_arguments(call)), by_position(call), entropy

    def _encode(self, value: Any) -> bytes:
        value = in_python(value)
        try:
            return pickled(value)
        except (AttributeError, TypeError, pickle.PicklingError) as error:
            raise self._cannot_be_given(one_line(error)) from None

    def _cannot_be_given(self, cause: str) -> InputError:
        return InputError(
            f"{self._function} cannot be given its arguments in {self._interpreter}: {cause.rstrip('.')}. "
            "Use numbers, texts, arrays, DataFrames, and dicts, lists or tuples of those."
        )

    def _ask(self, chunk: list[Encoded]) -> list[Outcome]:
        requests = [(replicate, self._streams.global_seeds(replicate), arguments) for replicate, arguments, _ in chunk]
        return [Outcome(*outcome) for outcome in self._function.session().ask("call", *self._shared, requests).value]

    def _value(self, outcome: Outcome) -> PickledResult | Failure:
        """Return a call's value or its failure. A fault of the environment or the machine is raised instead."""
        notes = outcome.notes
        if "error" not in notes:
            return PickledResult(outcome.value)
        if notes["kind"] == ["MemoryError"]:
            raise MemoryError(_message(notes))
        (number,) = notes["errno"]
        if number.isdecimal() and is_disk_full(error := OSError(int(number), os.strerror(int(number)))):
            raise error
        if "missing" in notes:
            who = f"An argument of {self._function}" if "unreadable" in notes else str(self._function)
            raise InputError(_lacks_module(who, notes, self._interpreter))
        if "unreadable" in notes:
            raise self._cannot_be_given(_message(notes))
        return Failure(_message(notes), calls=harmless(notes["calls"][0]))
