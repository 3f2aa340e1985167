"""R's processes, and the pipes to them. helper.R has R's side.

R takes longer to start than a small job takes to run, and far longer to load lme4. So it starts once, as a template
that runs none of the user's code. A session is a fork of that, and ends when the process that asked for it does.
"""

import codecs
import contextlib
import os
import select
import struct
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

from leaveout.files import processes
from leaveout.rcode import wire
from leaveout.rcode.wire import RObject

HELPER = Path(__file__).with_name("helper.R")

# The locale decides the order of a factor's levels, and the language the messages that are stored.
_ENVIRONMENT = processes.JOB_ENVIRONMENT | {"LC_ALL": "C.UTF-8", "LANGUAGE": "en"}
_ANSWER_HEADER = struct.Struct("=3d")
_MOST_TEMPLATES = 4
_SECONDS_TO_START = 600
_LAST_WORDS = 2000
"""Characters of R's output that are kept, to explain a crash."""
_AFTER_THE_CAUSE = "\nTraceback:\n"
"""What R prints from here on is long, and is left to the log."""


class SessionEnded(Exception):
    """R crashed, or the user's code ended it. The message is the last that it printed."""

    finished_calls = 0
    """Of those that it was last asked for."""


def _our_pipes() -> str:
    """The folder in which R opens them. Unlike named pipes, they leave nothing behind if we are killed."""
    return f"/proc/{os.getpid()}/fd"


class _Template:
    def __init__(self, packages: tuple[str, ...]) -> None:
        # A profile could change the numbers, and no fingerprint would know.
        command = ["Rscript", "--no-init-file", str(HELPER), _our_pipes(), *packages]
        pipe = subprocess.PIPE
        try:
            # In a group of its own, so that a signal to ours cannot kill a session's guard before the session.
            self._process = subprocess.Popen(
                command, 0, stdin=pipe, stdout=pipe, stderr=pipe, env=os.environ | _ENVIRONMENT, start_new_session=True
            )
        except FileNotFoundError:
            raise ValueError("a function in R needs Rscript, which is not on PATH. Install R.") from None
        assert self._process.stdin
        assert self._process.stdout
        assert self._process.stderr
        self._input = self._process.stdin
        self.stdout = self._process.stdout
        self.stderr = self._process.stderr
        self.owner = os.getpid()

    @property
    def is_alive(self) -> bool:
        """A fork of ours cannot wait for it, but sees whether its input still has a reader."""
        poll = select.poll()
        poll.register(self._input, select.POLLERR)
        return not poll.poll(0)

    def fork(self, *pipes: int) -> None:
        paths = [f"{_our_pipes()}/{pipe}" for pipe in pipes]
        self._input.write(f"{' '.join(paths)}\n".encode())

    def close(self) -> None:
        with contextlib.suppress(BrokenPipeError), self._input, self.stdout, self.stderr:
            self._input.write(b"\n")
        self._process.wait()


_templates: dict[tuple[str, ...], _Template] = {}
_sessions: list["Session"] = []


def template_with(packages: tuple[str, ...]) -> _Template:
    """The running one that has loaded these packages, or a new one."""
    template = _templates.pop(packages, None)
    if template is None or not template.is_alive:
        template = _Template(packages)
    _templates[packages] = template
    oldest = next(iter(_templates))
    if len(_templates) > _MOST_TEMPLATES and not _sessions and _templates[oldest].owner == os.getpid():
        _templates.pop(oldest).close()
    return template


def end_sessions() -> None:
    while _sessions:
        _sessions[-1].close()


def end_r() -> None:
    """End every R that this process started, and wait for that."""
    end_sessions()
    for packages, template in list(_templates.items()):
        if template.owner == os.getpid():
            _templates.pop(packages).close()


processes.at_exit(end_r)
os.register_at_fork(after_in_child=end_sessions)  # that closes only the fork's copies of the pipes


Notes = dict[str, list[str]]
"""What happened beside a value: `warnings`, `opened` files, and an `error` with its `calls` and `line`."""


def read_notes(serialized: bytes) -> Notes:
    fields = wire.unserialize(serialized).fields if serialized else {}
    return {name: [str(item) for item in note.items] for name, note in fields.items()}


@dataclass(frozen=True)
class Answer:
    value: RObject
    notes: Notes


class Session:
    """A fresh R. What it prints goes to our own output."""

    def __init__(self, packages: tuple[str, ...] = ()) -> None:
        self._template = template_with(packages)
        self._received = bytearray()
        self._last_words = ""
        self._cpu = 0.0
        decoder = codecs.getincrementaldecoder("utf-8")
        self._decoders = {pipe.fileno(): decoder("replace") for pipe in (self._template.stdout, self._template.stderr)}
        their_lifeline, lifeline = os.pipe()
        their_requests, self._requests = os.pipe()
        self._answers, their_answers = os.pipe()
        self._progress, their_progress = os.pipe()
        os.set_blocking(self._progress, False)
        theirs = [their_lifeline, their_requests, their_progress, their_answers]
        self._pipes = [lifeline, self._requests, self._progress, self._answers]
        self._poll = select.poll()
        for pipe in [self._answers, *self._decoders]:
            self._poll.register(pipe, select.POLLIN)
        _sessions.append(self)
        try:
            self._template.fork(*theirs)
            self._receive(_SECONDS_TO_START)  # until R has opened the pipes, its end would not show
        finally:
            for pipe in theirs:
                os.close(pipe)

    @property
    def is_open(self) -> bool:
        return bool(self._pipes)

    def close(self) -> None:
        if self.is_open:
            _sessions.remove(self)
        while self._pipes:
            os.close(self._pipes.pop())

    def ask(self, command: str, *arguments: RObject) -> Answer:
        unsent = memoryview(wire.serialize(RObject(wire.LIST, [wire.texts([command]), *arguments])))
        self._last_words = ""
        with contextlib.suppress(BrokenPipeError):  # the answer then says that R has ended
            while unsent:
                unsent = unsent[os.write(self._requests, unsent) :]
        return self._receive()

    def _receive(self, patience: float | None = None) -> Answer:
        try:
            cpu, value_size, notes_size = _ANSWER_HEADER.unpack(self._read(_ANSWER_HEADER.size, patience))
            answer = Answer(wire.unserialize(self._read(int(value_size))), read_notes(self._read(int(notes_size))))
        except BaseException:  # after an interrupt, the answer to come would be taken for that of the next request
            self.close()
            raise
        self._take_progress()
        processes.count_cpu(cpu - self._cpu)
        self._cpu = cpu
        return answer

    def _take_progress(self) -> int:
        """How many calls R has finished since this was last asked. Waiting for each would cost more than a call."""
        try:
            return len(os.read(self._progress, 2**16))
        except BlockingIOError:
            return 0

    def _read(self, size: int, patience: float | None = None) -> bytes:
        while len(self._received) < size:
            ready = self._poll.poll(patience and 1000 * patience)
            if not ready:
                raise self._ended()
            printing = [pipe for pipe, _ in ready if pipe != self._answers]
            for pipe in printing:
                self._pass_on(pipe)
            if not printing:
                self._received += self._read_some(self._answers)
        data = bytes(self._received[:size])
        del self._received[:size]
        return data

    def _pass_on(self, pipe: int) -> None:
        text = self._decoders[pipe].decode(self._read_some(pipe))
        stream: TextIO = sys.stdout if pipe == self._template.stdout.fileno() else sys.stderr
        stream.write(text)
        stream.flush()
        words, marker, _ = (self._last_words + text).partition(_AFTER_THE_CAUSE)
        self._last_words = words[-_LAST_WORDS:] + marker

    def _ended(self) -> SessionEnded:
        end = SessionEnded(self._last_words.removesuffix(_AFTER_THE_CAUSE).strip())
        end.finished_calls = self._take_progress()
        return end

    def _read_some(self, pipe: int) -> bytes:
        data = os.read(pipe, 2**16)
        if not data:
            raise self._ended()
        return data
