"""The processes of other interpreters, and the connections to them. A helper script has the other side.

An interpreter takes longer to start than a small job takes to run, and far longer to load lme4 or pandas. So where it
can fork, it starts once, as a template that runs none of the user's code, and a session is a fork of that. Elsewhere a
session is a new interpreter. A session connects to a socket of ours on the loopback address, as the workers of R's
package parallel do.
"""

import codecs
import contextlib
import hmac
import io
import os
import socket
import struct
import subprocess
import sys
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Self, TypeVar

from leaveout.errors import harmless
from leaveout.processes import CAN_FORK, after_fork, is_running
from leaveout.processes.groups import Group, Program, at_exit
from leaveout.processes.timing import count_cpu
from leaveout.processes.workers import off_the_clock
from leaveout.simulation.functions.opened_files import OpenedFiles

_ANSWER_HEADER = struct.Struct("=3d")
"""The session's CPU time, and the sizes of the value and of the notes that follow."""
_PAUSE = bytes(_ANSWER_HEADER.size)
"""In the place of a header, this stops the clock of a time limit until it comes again."""
_MOST_TEMPLATES = 4
_SECONDS_TO_START = 600
_SECONDS_TO_QUIT = 1
"""How long an idle interpreter is given to remove its temporary folder and quit."""
_SECONDS_BETWEEN_LOOKS = 0.25
_LAST_WORDS = 2000
"""Characters of a session's output that are kept, to explain a crash."""
_AFTER_THE_CAUSE = "\nTraceback:\n"
"""The marker after the cause of a crash. What R prints from there on is long, and is left to the log."""


class SessionEnded(Exception):
    """The interpreter crashed, or the user's code ended it. The message is the last that it printed."""

    finished_calls = 0
    """The number of calls that it had finished in its last request."""


class _Spool:
    """A file for an interpreter's output. Unlike a pipe, it can be read without waiting on every system."""

    def __init__(self) -> None:
        self.writer = tempfile.NamedTemporaryFile()  # noqa: SIM115
        """The end to hand over, and then to close. The file goes when the last process lets go of it."""
        self.reader = io.FileIO(self.writer.name, opener=_open_temporary)


def _open_temporary(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_TEMPORARY", 0))


class Launcher(NamedTuple):
    """How to start an interpreter with its helper script."""

    command: tuple[str, ...]
    variables: tuple[tuple[str, str], ...]
    """The variables of the environment to set."""
    packages: tuple[str, ...] = ()
    """The packages to load before any fork. They are slow to load, and start no threads."""


class _Interpreter(Program):
    """A process that answers each invitation with a fork. Where there are no forks, it answers the first by itself."""

    def __init__(self, launcher: Launcher) -> None:
        command = [*launcher.command, "fork" if CAN_FORK else "serve", *launcher.packages]
        self.spools = {"stdout": _Spool(), "stderr": _Spool()}
        with self.spools["stdout"].writer as stdout, self.spools["stderr"].writer as stderr:
            try:
                super().__init__(command, dict(launcher.variables), stdin=subprocess.PIPE, stdout=stdout, stderr=stderr)
            except OSError as error:
                self._close_spools()
                raise ValueError(f"{command[0]} cannot be run: {error.strerror}.") from None

    @property
    def is_running(self) -> bool:
        """Whether it is running. In a fork of ours, which cannot wait for it, that goes by its process id."""
        return self.poll() is None if self.is_open else is_running(self.popen.pid)

    def invite(self, port: int, password: str) -> None:
        assert self.popen.stdin
        with contextlib.suppress(OSError):  # it has ended, which shows when it does not come
            self.popen.stdin.write(f"{port} {password}\n".encode())

    def close(self) -> None:
        if self.is_open and self.popen.stdin:
            self.popen.stdin.close()
            self.wait(_SECONDS_TO_QUIT)
        super().close()
        self._close_spools()

    def _close_spools(self) -> None:
        for spool in self.spools.values():
            spool.reader.close()


_templates: dict[Launcher, _Interpreter] = {}
_sessions: list["Session[Any]"] = []


def warm_up(launcher: Launcher) -> None:
    if CAN_FORK:
        _template_of(launcher)


def _template_of(launcher: Launcher) -> _Interpreter:
    """Return the running template of a launcher, or start one."""
    template = _templates.pop(launcher, None)
    if template is None or not template.is_running:
        template = _Interpreter(launcher)
    _templates[launcher] = template
    oldest = next(iter(_templates))
    if len(_templates) > _MOST_TEMPLATES and not _sessions and _templates[oldest].is_open:
        _templates.pop(oldest).close()
    return template


def end_sessions() -> None:
    while _sessions:
        _sessions[-1].close()


def end_interpreters() -> None:
    """End every interpreter that this process started, and wait for that."""
    end_sessions()
    for launcher, template in list(_templates.items()):
        if template.is_open:
            _templates.pop(launcher).close()


at_exit(end_interpreters)
after_fork(end_sessions)  # that closes only the fork's copies of the sockets


Notes = dict[str, list[str]]
"""What happened beside a value: `warnings` with their `kinds`, an `error` with its `calls`, and the files opened."""
Value = TypeVar("Value")
"""A value as the other language has it."""


def note_files(notes: Notes, opened: OpenedFiles) -> None:
    """Add the files that a session has opened."""
    for path, write_time in zip(notes.get("read", []), notes.get("times", []), strict=True):
        opened.read.setdefault(os.path.normpath(path), float(write_time))
    opened.written.update(map(os.path.normpath, notes.get("written", [])))
    opened.named.update(map(os.path.normpath, notes.get("named", [])))


@dataclass(frozen=True)
class Answer(Generic[Value]):
    value: Value
    notes: Notes


class Session(ABC, Generic[Value]):
    """A fresh interpreter. What it prints goes to our own output. Closing it also ends the programs that it started."""

    def __init__(self, launcher: Launcher) -> None:
        self._interpreter = _template_of(launcher) if CAN_FORK else _Interpreter(launcher)
        self._group: Group | None = None if CAN_FORK else self._interpreter
        """The session's process group. That of a fork is known only once it has connected."""
        self._sockets: list[socket.socket] = []
        self._is_idle = False
        self._progress_marks = b""
        self._last_words = ""
        decoder = codecs.getincrementaldecoder("utf-8")
        self._decoders = {name: decoder("replace") for name in self._interpreter.spools}
        _sessions.append(self)
        with self.closed_on_error():
            self._connect()

    @abstractmethod
    def _request(self, command: str, arguments: tuple[Value, ...]) -> bytes: ...

    @abstractmethod
    def _value(self, encoded: bytes) -> Value: ...

    @staticmethod
    @abstractmethod
    def notes(encoded: bytes) -> Notes: ...

    @contextlib.contextmanager
    def closed_on_error(self) -> Iterator[Self]:
        try:
            yield self
        except BaseException:
            self.close()
            raise

    def _connect(self) -> None:
        password = os.urandom(16).hex()
        with socket.create_server(("127.0.0.1", 0)) as listener:
            listener.settimeout(_SECONDS_BETWEEN_LOOKS)
            self._interpreter.invite(listener.getsockname()[1], password)
            self._connection = self._accept(listener, password)
            self._progress = self._accept(listener, password)
        self._progress.setblocking(False)
        (pid,) = self._receive().notes["pid"]
        self._group = self._group or Group(int(pid))

    def _accept(self, listener: socket.socket, password: str) -> socket.socket:
        """Accept the session's connection. Any program on this machine may connect, but no other has the password."""
        deadline = time.monotonic() + _SECONDS_TO_START
        while self._interpreter.is_running and time.monotonic() < deadline:
            try:
                connection, _ = listener.accept()
            except TimeoutError:
                continue
            connection.settimeout(_SECONDS_TO_START)
            with contextlib.suppress(OSError):
                if hmac.compare_digest(connection.recv(len(password)), password.encode()):
                    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._sockets.append(connection)
                    return connection
            connection.close()
        raise self._ended()

    @property
    def is_open(self) -> bool:
        return self in _sessions

    def close(self) -> None:
        if self._is_idle and self._group and self._group.is_open:
            with contextlib.suppress(SessionEnded):
                self.ask("finish")
        self._is_idle = False
        if self.is_open:
            _sessions.remove(self)
            while self._sockets:
                self._sockets.pop().close()
            if self._group:
                self._group.close()

    def ask(self, command: str, *arguments: Value) -> Answer[Value]:
        request = self._request(command, arguments)
        self._last_words = ""
        self._is_idle = False
        with self.closed_on_error():  # after an interrupt, the answer to come would be taken for the next request's
            with contextlib.suppress(OSError):  # the answer then says that the session has ended
                self._connection.settimeout(None)
                self._connection.sendall(request)
            return self._receive()

    def _receive(self) -> Answer[Value]:
        while (header := self._read(_ANSWER_HEADER.size)) == _PAUSE:
            with off_the_clock():
                self._read(len(_PAUSE))
        cpu, value_size, notes_size = _ANSWER_HEADER.unpack(header)
        answer = Answer(self._value(self._read(int(value_size))), self.notes(self._read(int(notes_size))))
        self._pass_on_output()
        self._finished_calls()
        if self._group:
            count_cpu(cpu - self._group.reported_cpu)
            self._group.reported_cpu = cpu
        self._is_idle = True
        return answer

    def _read(self, size: int) -> bytes:
        data = bytearray(size)
        unread = memoryview(data)
        while unread:
            try:
                self._connection.settimeout(_SECONDS_BETWEEN_LOOKS)
                count = self._connection.recv_into(unread)
            except TimeoutError:
                self._pass_on_output()
                # A program that it left behind may hold the connection open.
                if self._group is None or self._group.poll() is None:
                    continue
                count = 0
            except OSError:
                count = 0
            if not count:
                raise self._ended()
            unread = unread[count:]
        return bytes(data)

    def _finished_calls(self) -> int:
        """Return how many calls of the current request the session has finished.

        It sends a dot for each, and a bar with each answer. Waiting for the dots would cost more than the calls.
        """
        with contextlib.suppress(OSError):
            self._progress_marks = (self._progress_marks + self._progress.recv(2**16)).rpartition(b"|")[2]
        return len(self._progress_marks)

    def _pass_on_output(self) -> None:
        for name, spool in self._interpreter.spools.items():
            text = self._decoders[name].decode(spool.reader.readall())
            if text:
                print(text, end="", file=getattr(sys, name), flush=True)
                words, marker, _ = (self._last_words + text).partition(_AFTER_THE_CAUSE)
                self._last_words = words[-_LAST_WORDS:] + marker

    def _ended(self) -> SessionEnded:
        self._pass_on_output()
        end = SessionEnded(harmless(self._last_words.removesuffix(_AFTER_THE_CAUSE).strip()))
        if len(self._sockets) == 2:
            self._progress.settimeout(_SECONDS_BETWEEN_LOOKS)
            self._finished_calls()
            end.finished_calls = self._finished_calls()  # the last dots may have been on their way
        return end
