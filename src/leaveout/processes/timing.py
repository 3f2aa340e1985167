"""The CPU time of this process and its programs, and wall time without the wait for a core."""

import os
import time
from pathlib import Path

from leaveout.processes import after_fork

_reported = 0.0


def cpu_seconds() -> float:
    """Return the CPU time of this process, of its children that have ended, and of those that still work for it."""
    return time.process_time() + childrens_cpu() + _reported


def childrens_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def count_cpu(seconds: float) -> None:
    """Add the CPU time of a program that is still running, which the system does not yet count as ours."""
    global _reported
    _reported += seconds


class Stopwatch:
    """Measures wall time, less that spent waiting for a core. Any other waiting counts, as for a disk or a GPU."""

    def __init__(self) -> None:
        self._queued = _queued_seconds()
        self._own_cpu = time.process_time()
        self._cpu = cpu_seconds()
        self._wall = time.perf_counter()

    def seconds(self) -> float:
        wall = time.perf_counter() - self._wall
        cpu = cpu_seconds() - self._cpu
        own_cpu = time.process_time()
        queued = _queued_seconds()
        # Programs that work for this one, such as R, are taken to wait as much for each second's work as it has.
        others_cpu = cpu - (own_cpu - self._own_cpu)
        waited = queued - self._queued + others_cpu * queued / (own_cpu or 1)
        return min(wall, max(cpu, wall - waited))


def _queued_seconds() -> float:
    """Return how long this process has waited for a core, or 0 where the system does not say."""
    try:
        return int(Path("/proc/self/schedstat").read_bytes().split()[1]) / 1e9
    except OSError:
        return 0.0


@after_fork
def _forget_reported_cpu() -> None:
    global _reported
    _reported = 0.0
