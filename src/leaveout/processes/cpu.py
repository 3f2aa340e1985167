"""The CPU time that this process is answerable for."""

from __future__ import annotations

import os
import time

from leaveout.processes.system import after_fork

_reported = 0.0


def cpu_seconds() -> float:
    """Of this process, of its children that have ended, and of the programs that still work for it."""
    return time.process_time() + childrens_cpu() + _reported


def childrens_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def count_cpu(seconds: float) -> None:
    """For a program that goes on running, whose time the system does not yet count as ours."""
    global _reported
    _reported += seconds


@after_fork
def _forget() -> None:
    global _reported
    _reported = 0.0
