"""A helper is another process, which calls one function for us."""

from __future__ import annotations

import contextlib
import io
import math
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

from leaveout.processes.buffers import close_files, flush, own_files
from leaveout.processes.cpu import count_cpu, cpu_seconds
from leaveout.processes.pythons import Channel, Forked, Python, Spawned
from leaveout.processes.started import close_all, finish
from leaveout.processes.system import CAN_FORK, after_fork, how_it_ended

_SECONDS_TO_FINISH = 60
"""For an idle helper to close its files."""


class HelperEnded(ChildProcessError):
    def __init__(self, code: int) -> None:
        super().__init__(f"The process ended {how_it_ended(code)}.")
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return HelperEnded, (self.code,)


class _Answer(NamedTuple):
    value: Any = None
    error: Exception | None = None
    cpu: float = 0


_PAUSE = "pause"
_RESUME = "resume"


class Helper:
    """Another process, which calls `function` on request. Nothing that the function does reaches us.

    It is a fork where that is safe and `is_new` is not set. Otherwise it is a new Python, and gets the function by
    pickle. A call raises HelperEnded if the process dies.
    """

    def __init__(self, function: Callable[..., Any], *, is_new: bool = False) -> None:
        self._is_idle = False
        self._is_ready = False
        self._function = function
        self._process: Python
        if CAN_FORK and not is_new:
            self._process = Forked(partial(_serve, function=function))
        else:
            is_hidden = isinstance(sys.stdout, io.StringIO)  # as it would be in a fork
            code = f"from {__name__} import _serve_parent; _serve_parent()"
            self._process = Spawned(code, subprocess.DEVNULL if is_hidden else None)

    @property
    def is_open(self) -> bool:
        return self._process.is_ours

    def __call__(self, *arguments: Any, seconds: float = math.inf) -> Any:
        """A call that takes over `seconds` is ended with its process, even in compiled code. That is a TimeoutError."""
        self._is_idle = False
        try:
            if not self._is_ready:
                self._get_ready()
            self._process.channel.send(arguments)
            answer = self._answer(seconds)
        except EOFError:
            self.close()
            raise HelperEnded(self._process.poll() or 0) from None
        except BaseException:
            self.close()
            raise
        self._is_idle = True
        self._process.reported_cpu += answer.cpu
        count_cpu(answer.cpu)
        if answer.error is not None:
            raise answer.error
        return answer.value

    def _get_ready(self) -> None:
        if isinstance(self._process, Spawned):
            self._process.channel.send(self._function)
        self._process.receive()
        self._is_ready = True

    def _answer(self, seconds: float) -> _Answer:
        deadline = time.monotonic() + seconds
        while True:
            message = self._process.receive(deadline - time.monotonic())
            if isinstance(message, _Answer):
                return message
            paused = time.monotonic()  # the message is _PAUSE, and the next is _RESUME
            self._process.receive()
            deadline += time.monotonic() - paused

    def close(self) -> None:
        close_helpers([self])

    def _let_finish(self) -> None:
        if self._is_idle and self.is_open:
            self._is_idle = False
            self._process.channel.send(None)
            with contextlib.suppress(EOFError, TimeoutError):
                self._answer(_SECONDS_TO_FINISH)


def close_helpers(helpers: Sequence[Helper]) -> None:
    """Another thread may be waiting for one of them, and then gets HelperEnded."""
    try:
        for helper in helpers:
            helper._let_finish()
    finally:
        close_all([helper._process for helper in helpers])


# In a helper


class _Serving:
    parent: Channel | None = None
    is_paused = False


_serving = _Serving()


@after_fork
def _forget_parent() -> None:
    global _serving
    if _serving.parent:
        _serving.parent.close()
    _serving = _Serving()


def _serve_parent() -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    channel = Channel.to_parent()
    try:
        function = pickle.loads(channel.receive())
    except EOFError:
        os._exit(1)
    _serve(channel, function)


def _serve(channel: Channel, function: Callable[..., Any]) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _serving.parent = channel
    own_files()
    try:
        channel.send(None)
        for arguments in iter(lambda: pickle.loads(channel.receive()), None):
            channel.send(_call(function, arguments))
        _serving.parent = None
        _tidy_up()
        channel.send(_Answer())
        channel.receive()  # its programs are easier to find while it is there
    except (EOFError, SystemExit):
        _tidy_up()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _tidy_up() -> None:
    """In place of Python's own tidying, which takes longer than a small job."""
    finish()
    close_files()


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Answer:
    start = cpu_seconds()
    try:
        answer = _Answer(function(*arguments))
    except Exception as error:
        answer = _Answer(error=error)
    flush([])
    return answer._replace(cpu=cpu_seconds() - start)


def tidy_up_on_sigterm() -> None:
    """In a helper that runs none of the user's code, and so can be trusted to notice."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """The block does not count towards the `seconds` of the call that this helper is making."""
    parent = _serving.parent if threading.current_thread() is threading.main_thread() else None
    if parent is None or _serving.is_paused:
        yield
        return
    _serving.is_paused = True
    parent.send(_PAUSE)
    try:
        yield
    finally:
        _serving.is_paused = False
        parent.send(_RESUME)
