"""Calling a function in another process, with a time limit."""

from __future__ import annotations

import contextlib
import gc
import io
import math
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any, NamedTuple, Self

from leaveout.processes import CAN_FORK, after_fork, how_it_ended
from leaveout.processes.groups import GRACE_SECONDS, Fork, Group, Program, tidy_up
from leaveout.processes.timing import count_cpu, cpu_seconds

_SECONDS_TO_EXIT = 60
"""How long an idle worker is given to close its files and exit."""
_SECONDS_BETWEEN_LOOKS = 0.5


class WorkerEnded(ChildProcessError):
    """A worker's process ended during a call."""

    def __init__(self, code: int) -> None:
        super().__init__(f"The process ended {how_it_ended(code)}.")
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerEnded, (self.code,)


class _Answer(NamedTuple):
    value: Any = None
    error: Exception | None = None
    cpu: float = 0


class _Pause:
    """The message that stops a call's clock until the next message."""


class Worker:
    """A fresh process that calls `function` on request. Nothing that the function does reaches this process.

    It is a fork where that is safe, unless `is_new` is set. Otherwise it is a new Python, which gets the function by
    pickle, and has `grace` seconds to obey SIGTERM. Closing it also ends the programs that it has started.
    """

    def __init__(self, function: Callable[..., Any], *, is_new: bool = False, grace: float = GRACE_SECONDS) -> None:
        self._is_idle = False
        self._connection, theirs = Pipe()
        self._group: Group
        with theirs:
            if CAN_FORK and not is_new:
                _flush_output()  # or both would write what is waiting
                self._group = Fork(partial(self._serve_in_fork, theirs, function))
            else:
                self._group = _start_python(theirs, grace)
                self._send(function)

    def _serve_in_fork(self, connection: Connection, function: Callable[..., Any]) -> None:
        self._connection.close()
        _serve(connection, function)

    @property
    def is_open(self) -> bool:
        return self._group.is_open

    def __call__(self, *arguments: Any, seconds: float = math.inf, listen: Callable[[Any], None] = print) -> Any:
        """Return what the function returns, or raise what it raises. `listen` gets what it gives to `send_to_caller`.

        A call that takes over `seconds` raises TimeoutError, and one whose process dies raises WorkerEnded. Either
        closes the worker, which stops even compiled code.
        """
        self._is_idle = False
        try:
            self._send(arguments)
            answer = self._await_answer(seconds, listen)
        except EOFError:
            self._group.wait(GRACE_SECONDS)  # for its own exit code
            self.close()
            raise WorkerEnded(self._group.poll() or 0) from None
        except BaseException:
            self.close()
            raise
        self._is_idle = True
        self._group.reported_cpu += answer.cpu
        count_cpu(answer.cpu)
        if answer.error is not None:
            raise answer.error
        return answer.value

    def _await_answer(self, seconds: float, listen: Callable[[Any], None]) -> _Answer:
        deadline = time.monotonic() + seconds
        while not isinstance(message := self._receive(deadline), _Answer):
            if isinstance(message, _Pause):
                paused = time.monotonic()
                self._receive(math.inf)
                deadline += time.monotonic() - paused
            else:
                listen(message)
        return message

    def _send(self, message: object) -> None:
        with contextlib.suppress(ConnectionError):  # it has ended, which shows when its answer is awaited
            self._connection.send(message)

    def _receive(self, deadline: float) -> Any:
        """Return the next message. Raise EOFError if the process has ended, and TimeoutError at the deadline."""
        while True:
            has_ended = self._group.poll() is not None  # a program that it left behind may hold the pipe open
            seconds = max(0, min(deadline - time.monotonic(), _SECONDS_BETWEEN_LOOKS))
            try:
                if self._connection.poll(seconds):
                    return self._connection.recv()
            except OSError:
                raise EOFError from None
            if has_ended:
                raise EOFError
            if time.monotonic() >= deadline:
                raise TimeoutError

    @staticmethod
    def end_all(workers: Sequence[Worker]) -> None:
        """End some workers at once, so that stubborn ones are waited for together. Their calls get WorkerEnded."""
        groups = [worker._group for worker in workers if worker.is_open]
        for group in groups:
            group.terminate()
        for group in groups:  # a guard keeps polling until its leader has been waited for
            group.wait()
        for group in groups:
            group.close()

    def close(self) -> None:
        """End it and its programs, and wait for that. An idle worker first closes its files."""
        try:
            if self._is_idle and self.is_open:
                self._is_idle = False
                self._send(None)
                self._group.wait(_SECONDS_TO_EXIT)
        finally:
            self._group.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _start_python(connection: Connection, grace: float) -> Program:
    """Start a new Python that serves the connection."""
    handle = connection.fileno()
    options: dict[str, Any] = {"stdin": subprocess.DEVNULL}
    if isinstance(sys.stdout, io.StringIO):  # its output is hidden, as a fork's would be
        options |= {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        options["startupinfo"] = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]})
    else:
        options["pass_fds"] = [handle]
    code = f"from {__name__} import _serve_in_new_python; _serve_in_new_python({handle})"
    return Program([sys.executable, "-P", "-c", code], grace=grace, **options)


# In a worker

_caller: Connection | None = None
_is_paused = False


def _forget_caller() -> None:
    global _caller, _is_paused
    if _caller:
        _caller.close()
    _caller = None
    _is_paused = False


after_fork(_forget_caller)


def _serve_in_new_python(handle: int) -> None:
    if sys.platform == "win32":
        from multiprocessing.connection import PipeConnection

        connection = PipeConnection(handle)
    else:
        os.set_inheritable(handle, False)
        connection = Connection(handle)
    with contextlib.suppress(EOFError):
        _serve(connection, connection.recv())
    gc.freeze()  # so that Python exits without a last search


def _serve(connection: Connection, function: Callable[..., Any]) -> None:
    """Answer each request with a call, until the request is None or the caller has gone."""
    global _caller
    _caller = connection
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        for arguments in iter(connection.recv, None):
            connection.send(_call(function, arguments))
    except (EOFError, ConnectionError):
        pass
    except Exception:  # as when an answer cannot be pickled
        traceback.print_exc()
    finally:
        _forget_caller()
        tidy_up()
        _flush_output()


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Answer:
    start = cpu_seconds()
    try:
        answer = _Answer(function(*arguments))
    except Exception as error:
        answer = _Answer(error=error)
    _flush_output()
    return answer._replace(cpu=cpu_seconds() - start)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()


def log_to(stdout: Path, stderr: Path) -> None:
    """Append all that this process and its programs print to two files, which may be the same."""
    for descriptor, path in [(1, stdout), (2, stderr)]:
        with path.open("ab") as file:
            os.dup2(file.fileno(), descriptor)


def send_to_caller(message: object) -> None:
    """Give a message to the `listen` of the call that this worker is making."""
    if _caller:
        with contextlib.suppress(ConnectionError):  # the caller has gone, and this process is about to be ended
            _caller.send(message)


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """Leave the block out of the `seconds` of the call that this worker is making."""
    global _is_paused
    if _is_paused or threading.current_thread() is not threading.main_thread():
        yield
        return
    _is_paused = True
    send_to_caller(_Pause())
    try:
        yield
    finally:
        _is_paused = False
        send_to_caller(None)
