"""Calls with a time limit. They are made in another process, since only its end can stop compiled code."""

import operator
import pickle
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, TypeVar

from leaveout.processes import has_threads
from leaveout.processes.groups import at_exit
from leaveout.processes.workers import Worker, off_the_clock
from leaveout.simulation.functions.clock import leave_loading_out
from leaveout.simulation.functions.modules import ON_FORGETTING, flush_open_files
from leaveout.simulation.functions.opened_files import listen

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_workers: list[Worker] = []
"""The one worker, if there is one. It is kept from scenario to scenario, with all that it has loaded and compiled."""


def _close_worker() -> None:
    while _workers:
        _workers.pop().close()


ON_FORGETTING.append(_close_worker)
at_exit(_close_worker)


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
_leave_loading_out_once = cache(leave_loading_out)


def _prepare(pickled: bytes) -> None:
    global _function
    listen()
    _leave_loading_out_once(off_the_clock)
    _function = pickle.loads(pickled)()


def _call(item: Any) -> Any:
    answer = _function(item)
    flush_open_files()  # the next call may be the process's last
    return answer
