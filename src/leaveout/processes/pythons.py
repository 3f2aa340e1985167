"""Other Pythons, new or forked, that we exchange messages with."""

from __future__ import annotations

import contextlib
import gc
import io
import math
import os
import pickle
import queue
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NoReturn

from leaveout.processes.buffers import flush, open_files, owns_files
from leaveout.processes.families import MARK, all_pids
from leaveout.processes.programs import Program
from leaveout.processes.started import Process

_SECONDS_BETWEEN_LOOKS = 0.5


class Channel:
    def __init__(self, reader: Any, writer: Any) -> None:
        self.reader = reader
        self.writer = writer

    @classmethod
    def to_parent(cls) -> Channel:
        """It takes standard input and output. What is printed goes to standard error from now on."""
        channel = cls(io.FileIO(os.dup(0)), io.FileIO(os.dup(1), "w"))
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        return channel

    def send(self, message: object) -> None:
        """If the other end has gone, that shows when its answer is waited for."""
        pickled = pickle.dumps(message)
        unsent = memoryview(len(pickled).to_bytes(8) + pickled)
        with contextlib.suppress(OSError, ValueError):
            while unsent:
                unsent = unsent[self.writer.write(unsent) :]

    def receive(self) -> bytearray:
        return self._read(int.from_bytes(self._read(8)))

    def _read(self, size: int) -> bytearray:
        data = bytearray(size)
        unread = memoryview(data)
        while unread:
            try:
                count = self.reader.readinto(unread)
            except ValueError:  # another thread has closed it
                raise EOFError from None
            if not count:
                raise EOFError
            unread = unread[count:]
        return data

    def close(self) -> None:
        self.reader.close()
        self.writer.close()


class Python(Process):
    channel: Channel

    def receive(self, seconds: float = math.inf) -> Any:
        """Raises TimeoutError after so many seconds, and EOFError if the process has ended."""
        deadline = time.monotonic() + seconds
        while True:
            has_ended = self.poll() is not None  # a process that it left behind may hold the pipe open
            message = self._next(max(0, min(deadline - time.monotonic(), _SECONDS_BETWEEN_LOOKS)))
            if message is not None:
                return pickle.loads(message)
            if has_ended:
                raise EOFError
            if time.monotonic() >= deadline:
                raise TimeoutError

    def _next(self, seconds: float) -> bytearray | None:
        raise NotImplementedError


class Spawned(Python, Program):
    """A new Python, which runs `code`. A thread reads from it, since Windows cannot poll a pipe."""

    def __init__(self, code: str, stderr: Any = None, patience: float = 0) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
        super().__init__([sys.executable, "-P", "-c", code], {}, patience, **pipes)
        self.channel = Channel(self.popen.stdout, self.popen.stdin)
        self._messages: queue.SimpleQueue[bytearray] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with self.channel.reader, contextlib.suppress(EOFError, OSError):
            while True:
                self._messages.put(self.channel.receive())
        self._messages.put(bytearray())  # unpickling this raises EOFError

    def _next(self, seconds: float) -> bytearray | None:
        try:
            return self._messages.get(timeout=seconds)
        except queue.Empty:
            return None

    def disown(self) -> None:
        self._close_input()


class Forked(Python):
    """A copy of this process, which calls `main` with its end of the channel."""

    def __init__(self, main: Callable[[Channel], NoReturn]) -> None:
        super().__init__()
        self.strangers = all_pids()  # so that a short job is not followed by a look at every process
        self._code: int | None = None
        self._lock = threading.RLock()
        """The system tells the exit code only once, and at an interrupt two threads ask for it."""
        their_requests, requests = os.pipe()
        answers, their_answers = os.pipe()
        self.channel = Channel(io.FileIO(answers), io.FileIO(requests, "w"))
        flush(open_files())  # or both would write what is waiting
        self._pid = os.fork()
        if self._pid == 0:
            try:
                os.setpgid(0, 0)
                os.environ[MARK] = self.family.mark
                os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
                self.channel.close()
                if not owns_files():  # hides the calling program's from `open_files`
                    gc.freeze()
                main(Channel(io.FileIO(their_requests), io.FileIO(their_answers, "w")))
            finally:
                os._exit(1)
        os.close(their_requests)
        os.close(their_answers)
        self._answers = select.poll()
        self._answers.register(answers, select.POLLIN)
        self._has_started(self._pid)

    def _next(self, seconds: float) -> bytearray | None:
        return self.channel.receive() if self._answers.poll(1000 * seconds) else None

    def poll(self) -> int | None:
        return self._wait(os.WNOHANG)

    def reap(self) -> None:
        with self._lock:
            if self.poll() is None:
                os.kill(self._pid, signal.SIGKILL)
            self._wait(0)

    def _wait(self, options: int) -> int | None:
        with self._lock:
            if self._code is None:
                ended, status = os.waitpid(self._pid, options)
                self._code = os.waitstatus_to_exitcode(status) if ended else None
            return self._code

    def disown(self) -> None:
        self.channel.close()
