"""The processes that this one has started. Each ends with its family, at the latest when this one ends."""

from __future__ import annotations

import atexit
import os
import threading
from collections.abc import Callable, Sequence

from leaveout.processes.buffers import flush, open_files, own_files
from leaveout.processes.cpu import childrens_cpu, count_cpu
from leaveout.processes.families import MARK, Family, end_families, new_mark
from leaveout.processes.guard import Guard
from leaveout.processes.startup import collect_garbage_as_usual
from leaveout.processes.system import after_fork


class _State:
    """A fork starts with a new one."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.started: list[Process] = []
        self.guard: Guard | None = None
        self.own_family: Family | None = None
        """Of the programs that users' functions start, in a command that runs those itself."""


_state = _State()
_endings: list[Callable[[], None]] = []


class Process:
    """It leads a process group, so a signal for ours does not reach it. It ends only with its whole family."""

    def __init__(self, patience: float = 0) -> None:
        _tell_guard()  # first, since the guard looks only at processes that are younger than itself
        self.family = Family(None, new_mark(), patience)
        self.strangers: set[int] = set()
        self.reported_cpu = 0.0

    def _has_started(self, pid: int) -> None:
        self.family = self.family._replace(leader=pid)
        with _state.lock:
            _state.started.append(self)
            _tell_guard()

    @property
    def is_ours(self) -> bool:
        """Not once it is closed, nor in a fork of the process that started it."""
        return self in _state.started

    def poll(self) -> int | None:
        """Its exit code, if it has ended."""
        raise NotImplementedError

    def reap(self) -> None:
        raise NotImplementedError

    def let_finish(self) -> None:
        """Have it do what it must before it is ended."""

    def disown(self) -> None:
        """Close our ends of its pipes."""

    def close(self) -> None:
        close_all([self])


def close_all(processes: Sequence[Process]) -> None:
    """Together, so that the stubborn ones are waited for only once."""
    try:
        for process in processes:
            if process.is_ours:
                process.let_finish()
    finally:
        _end([process for process in processes if process.is_ours])


def _end(processes: Sequence[Process]) -> None:
    if not processes:
        return
    strangers = set.intersection(*(process.strangers for process in processes))
    end_families([process.family for process in processes], strangers=strangers)
    with _state.lock:
        for process in [process for process in processes if process.is_ours]:
            _state.started.remove(process)
            before = childrens_cpu()
            process.reap()
            count_cpu(-min(process.reported_cpu, childrens_cpu() - before))  # or it would count twice
            process.disown()
        _tell_guard()


def host_users_code() -> None:
    """For a command that calls users' functions itself. Their files are flushed, and their programs end with it."""
    collect_garbage_as_usual()
    own_files()
    _state.own_family = Family(None, new_mark())
    _tell_guard()
    os.environ[MARK] = _state.own_family.mark


def _tell_guard() -> None:
    with _state.lock:
        families = [process.family for process in _state.started]
        if _state.own_family:
            families.append(_state.own_family)
        _state.guard = _state.guard or Guard()
        _state.guard.watch(families)


def dismiss_idle_guard() -> None:
    with _state.lock:
        if _state.guard and not (_state.started or _state.own_family):
            _state.guard.dismiss()
            _state.guard = None


def at_exit(ending: Callable[[], None]) -> None:
    """As `atexit.register`, but also when a helper ends."""
    _endings.append(ending)


@atexit.register
def finish() -> None:
    for ending in _endings:
        ending()
    close_all(list(_state.started))
    if _state.own_family:
        flush(open_files())
        end_families([_state.own_family], os.getpid())
        _state.own_family = None
    dismiss_idle_guard()


@after_fork
def _forget_parent() -> None:
    """A fork's copies of the pipes would hide their ends from those who wait for them."""
    global _state
    for process in _state.started:
        process.disown()
    if _state.guard:
        _state.guard.disown()
    _state = _State()
