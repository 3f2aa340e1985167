"""A child is a new Python that does one thing for us, and is interrupted when we stop listening."""

from __future__ import annotations

import _thread
import contextlib
import os
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from typing import IO, Any, NoReturn

from leaveout.processes.buffers import own_files
from leaveout.processes.families import IS_POSIX
from leaveout.processes.pythons import Channel, Spawned
from leaveout.processes.started import dismiss_idle_guard, finish


class Child:
    """Our end of it. `code` must call `parents_request`. Once interrupted, it has `patience` seconds to end."""

    def __init__(self, code: str, request: object, stderr: IO[bytes], patience: float) -> None:
        self._process = Spawned(code, stderr, patience)
        self._request = request

    def messages(self) -> Iterator[Any]:
        """Send the request, and give what it sends back until it has ended."""
        self._process.channel.send(self._request)
        with contextlib.suppress(EOFError):
            while True:
                yield self._process.receive()

    def end(self) -> int:
        """Gives its exit code."""
        try:
            self._process.close()
        finally:
            dismiss_idle_guard()  # a notebook lives on, and should be left with nothing
        return self._process.poll() or 0


def parents_request() -> tuple[Any, Callable[[Any], None]]:
    """In a Child: the request, and the function that sends messages back."""
    channel = Channel.to_parent()
    request = pickle.loads(channel.receive())
    signal.signal(signal.SIGINT, signal.default_int_handler)
    own_files()

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            channel.receive()  # nothing more is sent, so this ends when the other end closes
        if IS_POSIX:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            _thread.interrupt_main()

    threading.Thread(target=watch, daemon=True).start()
    return request, channel.send


def end_this_child() -> NoReturn:
    """In a Child that was interrupted. Its parent, or that one's guard, ends what users' functions have started."""
    finish()
    os._exit(1)
