"""Calls with a time limit. They are made in another process, since only its end can stop compiled code."""

import importlib
import operator
import pickle
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from typing import IO, Any, TypeVar

from leaveout.processes.buffers import flush, open_files
from leaveout.processes.helpers import Helper, off_the_clock
from leaveout.processes.started import at_exit
from leaveout.processes.system import has_threads
from leaveout.usercode.modules import ON_FORGETTING
from leaveout.usercode.opened_files import listen

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_helpers: list[Helper] = []
"""At most one. It is kept from scenario to scenario, with all that it has loaded and compiled."""


def close_helper() -> None:
    while _helpers:
        _helpers.pop().close()


ON_FORGETTING.append(close_helper)
at_exit(close_helper)


def limited(
    prepare: Callable[[], Callable[[Item], Answer]], items: Iterable[Item], seconds: float
) -> Iterator[Answer | None]:
    """`map`, with None for a call that took too long. `prepare` gives the function, and is not on the clock."""
    import cloudpickle

    pickled = cloudpickle.dumps(prepare)
    helper = None
    for item in items:
        if helper is None or not helper.is_open:
            helper = _open_helper()
            helper(_prepare, pickled)
        try:
            answer = helper(_call, item, seconds=seconds)
        except TimeoutError:
            answer = None
        yield answer


def _open_helper() -> Helper:
    if not (_helpers and _helpers[0].is_open):
        _helpers[:] = [Helper(operator.call, is_new=has_threads())]
    return _helpers[0]


# In the helper


@dataclass
class _Prepared:
    function: Callable[[Any], Any] = print
    files: list[IO[Any]] = field(default_factory=list)
    """They are flushed after each call, since the next may be the process's last."""
    calls: int = 0


_prepared = _Prepared()


def _prepare(pickled: bytes) -> None:
    listen()
    _stop_the_clock_for_imports()
    _prepared.function = pickle.loads(pickled)()
    if "numba" in sys.modules:
        _stop_the_clock_for_numba()


def _call(item: Any) -> Any:
    answer = _prepared.function(item)
    _prepared.calls += 1
    if _prepared.calls == 1:  # looking is slow, and by now the usual ones are open
        with off_the_clock():
            _prepared.files = open_files()
    flush(_prepared.files)
    return answer


@cache
def _stop_the_clock_for_imports() -> None:
    """Python has no public hook for the end of an import. Every first import, however made, goes through this one."""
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
    """It holds a lock while it compiles, or reads what it has compiled."""
    from numba.core import event

    pauses: list[AbstractContextManager[None]] = []

    class Compiling(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            pauses.append(off_the_clock())
            pauses[-1].__enter__()

        def on_end(self, _: Any) -> None:
            pauses.pop().__exit__(None, None, None)

    event.register("numba:compiler_lock", Compiling())
