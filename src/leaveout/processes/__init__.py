"""Every process that leaveout starts, times or ends.

A `Worker` calls a function in another process. That process leads a `Group`, and ends with all that it has started.
This file has what the operating system offers, and a job's environment. Every command loads it.
"""

import os
import signal
import sys
from collections.abc import Callable

_THREAD_COUNTS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
# The number of threads changes the last bits of a product, and the hash seed the order of a set.
JOB_ENVIRONMENT = dict.fromkeys(_THREAD_COUNTS, "1") | {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "MPLBACKEND": "agg"}

CAN_FORK = sys.platform == "linux" and hasattr(os, "fork")
"""Whether workers can be forks. macOS has forks too, but its own libraries crash in them."""
HAS_GROUPS = hasattr(os, "killpg")
SAFE_TO_SHARE = frozenset({"numpy", "scipy", "pandas", "statsmodels", "sklearn"})
"""Packages that start no threads when imported, and so may be imported before a fork. So may leaveout."""


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def has_threads() -> bool:
    """Return whether other threads run, even compiled code's. A fork lacks them, and would wait for them for ever."""
    import psutil

    try:
        return bool(psutil.Process().num_threads() > 1)
    except (psutil.Error, OSError):
        return True


def is_running(pid: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except (psutil.Error, OSError):  # as where the system does not describe its processes
        return bool(psutil.pid_exists(pid))


def how_it_ended(code: int) -> str:
    """Describe how a process ended, from its exit code.

    >>> how_it_ended(-15), how_it_ended(3)
    ('by SIGTERM', 'with code 3')
    """
    names = {number.value: number.name for number in signal.Signals}
    return f"by {names[-code]}" if -code in names else f"with code {code}"


def after_fork(function: Callable[[], object]) -> None:
    """Have each fork of this process call a function as it starts."""
    if CAN_FORK:
        os.register_at_fork(after_in_child=function)
