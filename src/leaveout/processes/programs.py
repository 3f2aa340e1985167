"""Other programs, started in a job's environment."""

from __future__ import annotations

import contextlib
import io
import os
import subprocess
import tempfile
import time
from collections.abc import Mapping
from typing import Any

from leaveout.files.job_environment import JOB_ENVIRONMENT
from leaveout.processes.families import MARK, SECONDS_TO_OBEY, all_pids
from leaveout.processes.started import Process
from leaveout.processes.system import is_running


class Program(Process):
    """It has a job's environment. The other arguments are Popen's. Closing it gives it `patience` to end by itself."""

    def __init__(
        self, command: list[str], environment: Mapping[str, str] = {}, patience: float = 0, **streams: Any
    ) -> None:
        super().__init__(patience)
        variables = {**os.environ, **JOB_ENVIRONMENT, **environment, MARK: self.family.mark}
        self.popen = subprocess.Popen(command, bufsize=0, env=variables, process_group=0, **streams)
        self._has_started(self.popen.pid)

    def poll(self) -> int | None:
        return self.popen.poll()

    def wait(self) -> int:
        return self.popen.wait()

    def reap(self) -> None:
        self.popen.kill()
        self.popen.wait()

    def let_finish(self) -> None:
        if self.family.patience:
            self._close_input()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.popen.wait(self.family.patience)

    def _close_input(self) -> None:
        if self.popen.stdin:
            with contextlib.suppress(OSError):
                self.popen.stdin.close()


class Adopted(Process):
    """A fork of one of our programs. It is to pass on the family's mark, and has no group of its own."""

    def __init__(self) -> None:
        super().__init__()
        self.strangers = all_pids()

    def adopt(self, pid: int) -> None:
        self._has_started(pid)

    def poll(self) -> int | None:
        """Only its parent learns its exit code."""
        return None if self.family.leader is None or is_running(self.family.leader) else 0

    def reap(self) -> None:
        deadline = time.monotonic() + SECONDS_TO_OBEY
        while self.poll() is None and time.monotonic() < deadline:
            time.sleep(0.001)


class Spool:
    """A file for a program's output. Unlike a pipe, it can be read without waiting on every system."""

    def __init__(self) -> None:
        self.writer = tempfile.NamedTemporaryFile()  # noqa: SIM115
        """Close this once the program has it. The file then goes when the last process lets go of it."""
        self.reader = io.FileIO(self.writer.name, opener=_open_temporary)


def _open_temporary(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_TEMPORARY", 0))
