"""Calls with a time limit. They are made in another process, since only its end can stop compiled code."""

import importlib
import operator
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from leaveout.processes.groups import at_exit
from leaveout.processes.system import has_threads
from leaveout.processes.worker import Worker, off_the_clock
from leaveout.usercode.modules import ON_FORGETTING, flush_open_files
from leaveout.usercode.opened_files import listen

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_workers: list[Worker] = []
"""The one worker, if there is one. It is kept from scenario to scenario, with all that it has loaded and compiled."""


def close_worker() -> None:
    while _workers:
        _workers.pop().close()


ON_FORGETTING.append(close_worker)
at_exit(close_worker)


def limited(
    prepare: Callable[[], Callable[[Item], Answer]], items: Iterable[Item], seconds: float
) -> Iterator[Answer | None]:
    """Yield a function's answer for each item, or None for a call that took over `seconds`.

    `prepare` returns the function, and is not timed.
    """
    import cloudpickle

    pickled = cloudpickle.dumps(prepare)
    worker = None
    for item in items:
        if worker is None or not worker.is_open:
            worker = _open_worker()
            worker(_prepare, pickled)
        try:
            answer = worker(_call, item, seconds=seconds)
        except TimeoutError:
            answer = None
        yield answer


def _open_worker() -> Worker:
    if not (_workers and _workers[0].is_open):
        flush_open_files()  # or a fork would write what is waiting once more
        _workers[:] = [Worker(operator.call, is_new=has_threads())]
    return _workers[0]


# In the worker


_function: Callable[[Any], Any]


def _prepare(pickled: bytes) -> None:
    global _function
    listen()
    _stop_the_clock_for_imports()
    _function = pickle.loads(pickled)()
    if "numba" in sys.modules:
        _stop_the_clock_for_numba()


def _call(item: Any) -> Any:
    answer = _function(item)
    flush_open_files()  # the next call may be the process's last
    return answer


@cache
def _stop_the_clock_for_imports() -> None:
    """Leave imports out of the time limit.

    Python has no public hook for the end of an import. Every first import, however made, calls `_find_and_load`.
    """
    machinery: Any = vars(importlib)["_bootstrap"]
    find_and_load = machinery._find_and_load

    def load_off_the_clock(name: str, *arguments: Any) -> Any:
        if name in sys.modules:
            return find_and_load(name, *arguments)
        with off_the_clock():
            module = find_and_load(name, *arguments)
            if name == "numba":
                _stop_the_clock_for_numba()
        return module

    machinery._find_and_load = load_off_the_clock


@cache
def _stop_the_clock_for_numba() -> None:
    """Leave numba's compiling out of the time limit. It holds a lock while it compiles, or reads compiled code."""
    from numba.core import event

    pauses: list[AbstractContextManager[None]] = []

    class Compiling(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            pauses.append(off_the_clock())
            pauses[-1].__enter__()

        def on_end(self, _: Any) -> None:
            pauses.pop().__exit__(None, None, None)

    event.register("numba:compiler_lock", Compiling())
