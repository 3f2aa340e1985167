"""A family is a process with all that it has started in turn. This finds its members, and ends them.

The guard runs this file by its path, so it imports nothing of leaveout's.
"""

from __future__ import annotations

import contextlib
import json
import os
import signal
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import psutil

IS_POSIX = hasattr(os, "killpg")

MARK = "LEAVEOUT_PROCESS"
"""A variable that a family inherits. It still shows whose a program is once that program's parent has gone."""
GUARDS_MARK = "guard"

SECONDS_TO_OBEY = 1
"""Between SIGTERM and SIGKILL."""


class Family(NamedTuple):
    leader: int | None
    mark: str
    patience: float = 0
    """The seconds that the guard gives the leader to end by itself."""


def new_mark() -> str:
    """It starts with ours, so that a family's families belong to it."""
    return f"{os.environ.get(MARK, '')}/{os.urandom(8).hex()}"


def end_families(families: Sequence[Family], root: int | None = None, strangers: Iterable[int] = ()) -> None:
    """SIGTERM comes first, so that joblib's tracker and the like can remove their files.

    What descends from `root` ends too. `strangers` are known to be in no family, and are not looked at.
    """
    leaders = [family.leader for family in families if family.leader]
    marks = tuple(family.mark for family in families)
    members = _members({*leaders, root}, marks, strangers)
    followers = [member for member in members if member.pid not in leaders]
    if followers:
        _terminate([member for member in members if member.pid in leaders])
        _terminate(followers)
        members += _members({*leaders, root}, marks, strangers)  # they may have started others meanwhile
    if IS_POSIX:
        for pid in [*leaders, *(member.pid for member in members)]:
            _kill_with_group(pid)
    for member in members:
        with contextlib.suppress(psutil.Error):
            member.kill()
    _wait_for(followers, SECONDS_TO_OBEY)


def _terminate(processes: list[psutil.Process]) -> None:
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.terminate()
    _wait_for(processes, SECONDS_TO_OBEY)


def _kill_with_group(pid: int) -> None:
    for kill in (os.killpg, os.kill):
        with contextlib.suppress(ProcessLookupError, PermissionError):  # most lead no group
            kill(pid, signal.SIGKILL)


def _members(roots: set[int | None], marks: tuple[str, ...], strangers: Iterable[int]) -> list[psutil.Process]:
    """The roots, the processes that have one of the marks, and what descends from either; but not this process."""
    members = []
    children = defaultdict(list)
    for process in _younger_processes(strangers):
        with contextlib.suppress(psutil.Error, OSError):
            parent = process.ppid()
            mark = _mark_of(process)
            if mark == GUARDS_MARK:  # it ends by itself, and knows processes that we cannot find
                continue
            children[parent].append(process)
            if process.pid in roots or (parent == os.getpid() and parent in roots) or mark.startswith(marks):
                members.append(process)
    for process in members:
        for child in children.pop(process.pid, []):
            # On Windows, an orphan goes on naming its parent's number after another process has got that.
            if child not in members and child.create_time() >= process.create_time():
                members.append(child)
    return members


def _mark_of(process: psutil.Process) -> str:
    try:
        return str(process.environ().get(MARK, ""))
    except (psutil.Error, OSError):
        return ""


def _younger_processes(strangers: Iterable[int]) -> Iterator[psutil.Process]:
    for pid in all_pids().difference(strangers, [os.getpid()]):
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.create_time() >= psutil.Process().create_time():
                yield process


def all_pids() -> set[int]:
    """Empty where the system does not list them. Process groups then have to do."""
    try:
        return set(psutil.pids())
    except (OSError, IndexError):
        return set()


def _wait_for(processes: Iterable[psutil.Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for process in processes:
        with contextlib.suppress(psutil.Error):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.005)


def _end_orphans(families: list[Family]) -> None:
    for family in families:
        with contextlib.suppress(psutil.Error, OSError):
            _wait_for([psutil.Process(family.leader)] if family.leader else [], family.patience)
    end_families(families)


if __name__ == "__main__":
    _end_orphans([Family(*family) for family in json.loads(globals()["FAMILIES"])])
