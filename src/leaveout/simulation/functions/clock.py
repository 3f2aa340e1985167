"""Leave imports and numba's compiling out of a call's time limit.

A method's own environment runs this file too. So it imports nothing of leaveout's, and must suit Python 3.8.
"""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any


def leave_loading_out(off_the_clock: Callable[[], AbstractContextManager[None]]) -> None:
    """From now on, import and compile within `off_the_clock`. Call this once in a process.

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
                _leave_compiling_out(off_the_clock)
        return module

    machinery._find_and_load = load_off_the_clock
    if "numba" in sys.modules:
        _leave_compiling_out(off_the_clock)


def _leave_compiling_out(off_the_clock: Callable[[], AbstractContextManager[None]]) -> None:
    """Pause while numba holds its lock, as it does to compile, or to read compiled code."""
    from numba.core import event

    pauses: list[AbstractContextManager[None]] = []

    class Compiling(event.Listener):  # type: ignore[misc]
        def on_start(self, _: Any) -> None:
            pauses.append(off_the_clock())
            pauses[-1].__enter__()

        def on_end(self, _: Any) -> None:
            pauses.pop().__exit__(None, None, None)

    event.register("numba:compiler_lock", Compiling())
