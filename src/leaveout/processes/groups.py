"""Process groups, which end when leaveout closes them or is killed.

Each group has a guard: a shell that waits on a pipe from us, and ends the group when the pipe closes. The system
closes it if we are killed, so a group ends in the same way however we do. A thread could not do this, since compiled
code may hold the interpreter's lock for ever.
"""

from __future__ import annotations

import atexit
import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Mapping
from subprocess import DEVNULL, PIPE, Popen
from typing import Any

from leaveout.processes import HAS_GROUPS, JOB_ENVIRONMENT, after_fork, is_running
from leaveout.processes.timing import childrens_cpu, count_cpu

GRACE_SECONDS = 1
"""The usual time between SIGTERM and SIGKILL, in which joblib and the like remove their files."""

_GUARD = """
trap '' HUP INT TERM
read -r _
signal=TERM
while [ $((HUNDREDTHS -= 1)) -ge 0 ]; do
    kill -s $signal -- -$GROUP || exit
    signal=0
    sleep 0.01
done
kill -s KILL -- -$GROUP
"""

_MARK = "LEAVEOUT_PROCESS"
"""An inherited variable that takes the place of a group where the system has none."""

_open_groups: list[Group] = []
_exit_functions: list[Callable[[], None]] = []


class Group:
    """The process group that `pid` leads. It gets SIGTERM when it is closed, and SIGKILL `grace` seconds later."""

    def __init__(self, pid: int, grace: float = GRACE_SECONDS) -> None:
        self.pid = pid
        self.reported_cpu = 0.0
        """The leader's CPU time that has been counted as ours while it ran."""
        self._owner = os.getpid()
        self._guard = _start_guard(pid, grace) if HAS_GROUPS else None
        _open_groups.append(self)

    @property
    def is_open(self) -> bool:
        """Whether this process started it, and has not closed it. A fork owns none of its parent's groups."""
        return self._owner == os.getpid() and self in _open_groups

    def poll(self) -> int | None:
        """Return the leader's exit code, or None while it runs. The code of another process's child is given as 0."""
        return None if is_running(self.pid) else 0

    def wait(self, seconds: float = math.inf) -> None:
        """Wait until the leader has ended, or for so many seconds."""
        deadline = time.monotonic() + seconds
        before = childrens_cpu()
        while self.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        counted_twice = min(self.reported_cpu, childrens_cpu() - before)
        self.reported_cpu -= counted_twice
        count_cpu(-counted_twice)

    def terminate(self) -> None:
        """Begin to end the group, without waiting."""
        if self._guard and self._guard.stdin:
            self._guard.stdin.close()

    def close(self) -> None:
        """End the group, and wait for that."""
        if not self.is_open:
            return
        self.terminate()
        self.wait()
        if self._guard:
            self._guard.wait()
        with contextlib.suppress(ValueError):  # at an interrupt, two threads close it
            _open_groups.remove(self)


def _start_guard(group: int, grace: float) -> Popen[bytes]:
    return Popen(
        _GUARD,
        shell=True,
        env=os.environ | {"GROUP": str(group), "HUNDREDTHS": str(round(100 * grace))},
        bufsize=0,
        stdin=PIPE,
        stdout=DEVNULL,
        stderr=DEVNULL,
        process_group=0,  # out of reach of a signal for our own group
    )


class Program(Group):
    """A command that runs in a job's environment, in a group of its own. The options are Popen's."""

    def __init__(
        self, command: list[str], environment: Mapping[str, str] = {}, grace: float = GRACE_SECONDS, **options: Any
    ) -> None:
        self._mark = f"{os.environ.get(_MARK, '')}/{os.urandom(8).hex()}"
        variables = {**os.environ, **JOB_ENVIRONMENT, **environment, _MARK: self._mark}
        options.setdefault("process_group", 0)
        self.popen: Popen[bytes] = Popen(command, bufsize=0, env=variables, **options)
        super().__init__(self.popen.pid, grace)

    def poll(self) -> int | None:
        return self.popen.poll()

    def terminate(self) -> None:
        super().terminate()
        if not HAS_GROUPS:
            self.popen.kill()
            _kill_marked(self._mark)


def _kill_marked(mark: str) -> None:
    """Kill the processes that have inherited a mark, or one that starts with it."""
    import psutil

    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.environ().get(_MARK, "").startswith(mark):
                process.kill()


class Fork(Group):
    """A copy of this process, which calls `main` in a group of its own and then exits."""

    def __init__(self, main: Callable[[], None]) -> None:
        pid = os.fork()
        if pid == 0:
            try:
                os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
                main()
            finally:
                os._exit(1)
        os.setpgid(pid, pid)
        self._code: int | None = None
        self._lock = threading.RLock()  # the system tells the exit code only once, and two threads may ask
        super().__init__(pid)

    def poll(self) -> int | None:
        with self._lock:
            if self._code is None:
                has_ended, status = os.waitpid(self.pid, os.WNOHANG)
                self._code = os.waitstatus_to_exitcode(status) if has_ended else None
            return self._code


def at_exit(function: Callable[[], None]) -> None:
    """Register a function as `atexit` does. It is also called when a worker ends, where `atexit` is passed over."""
    _exit_functions.append(function)


@atexit.register
def tidy_up() -> None:
    """Call the functions given to `at_exit`, and close the groups that are still open."""
    for function in _exit_functions:
        function()
    for group in list(_open_groups):
        group.close()


@after_fork
def _close_parents_pipes() -> None:
    # A guard acts only once every copy of its pipe is closed.
    for group in _open_groups:
        group.terminate()
