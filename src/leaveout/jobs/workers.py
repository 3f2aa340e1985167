"""Hand jobs from Snakemake's threads to workers, of which there are as many as run at once.

Python takes longer to import NumPy, PyArrow and SciPy than a small job takes to run. So a worker imports them
once, and every job starts from that clean state in a few milliseconds. No job can affect the next.
Where there are no forks there are no workers either, and each job is a new Python.
"""

import contextlib
import gc
import importlib
import os
import sys
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from leaveout.files.atomic import write_text
from leaveout.files.errors import EditedDuringRun, InputError, is_disk_full
from leaveout.files.fingerprints import all_code, build
from leaveout.jobs.failures import BAD_INPUT, DISK_FULL, FAILED, FINISHED, JobFailed, describe, explain, failure_file
from leaveout.processes.helpers import Helper, HelperEnded, close_helpers, tidy_up_on_sigterm
from leaveout.processes.processor import this_processor
from leaveout.processes.startup import collect_garbage_as_usual, collect_garbage_rarely, has_job_environment
from leaveout.processes.system import CAN_FORK
from leaveout.simulation.tasks import Shard
from leaveout.usercode.opened_files import listen

_SAFE_TO_SHARE = frozenset({"leaveout", "numpy", "scipy", "pandas", "statsmodels", "sklearn"})
"""Packages that start no threads when imported, and so may be imported before a fork."""


@dataclass(frozen=True)
class Job:
    function: Callable[..., None]
    arguments: tuple[Any, ...]
    log: Path
    description: str
    imports: set[str] = field(default_factory=set)
    """The modules that it is going to import."""
    calls_users_code: bool = True
    code: str = field(default_factory=all_code)
    """The leaveout that planned it."""


class Pool:
    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._all: list[Helper] = []
        self._idle: list[Helper] = []
        self._is_interrupted = False
        self.failures: list[JobFailed] = []

    def fork_workers(self, count: int) -> None:
        """Copies of this process need not import leaveout again. Call this before it has threads or holds locks.

        Any other worker is a new Python.
        """
        if CAN_FORK and has_job_environment():
            self._idle = [Helper(_run_in_fork) for _ in range(count)]
            self._all = list(self._idle)

    def run(self, job: Job) -> None:
        failure_file(job.log).unlink(missing_ok=True)
        try:
            exit_code = self._run_in_worker(job) if CAN_FORK else self._run_alone(job)
        except HelperEnded as end:
            exit_code = end.code
        if self._is_interrupted:
            raise JobFailed("The run was interrupted.")
        if exit_code != FINISHED:
            failure = explain(exit_code, job.log, job.description)
            self.failures.append(failure)
            with contextlib.suppress(OSError):
                write_text(failure_file(job.log), str(failure))
            raise failure

    def _run_in_worker(self, job: Job) -> int:
        with self._lock:
            worker = self._idle.pop() if self._idle else self._start(_run_in_fork)
        try:
            return int(worker(job))
        finally:
            if worker.is_open:
                self._idle.append(worker)

    def _run_alone(self, job: Job) -> int:
        with contextlib.closing(self._start(_run)) as helper:
            return int(helper(job))

    def _start(self, function: Callable[[Job], int]) -> Helper:
        with self._lock:
            if self._is_interrupted:
                raise JobFailed("The run was interrupted.")
            helper = Helper(function, is_new=True)
            self._all = [*(other for other in self._all if other.is_open), helper]
        return helper

    def stop(self) -> None:
        """End the workers, and any jobs that they are running."""
        with self._lock:
            helpers = self._all
            self._all = []
            self._idle = []
        close_helpers(helpers)

    def interrupt(self) -> None:
        """As `stop`, and no other job starts."""
        self._is_interrupted = True
        self.stop()


# In a worker


def _run_in_fork(job: Job) -> int:
    tidy_up_on_sigterm()
    collect_garbage_rarely()
    _warm_up(job)
    gc.freeze()  # so that the fork's collector does not touch, and thereby copy, every page
    with contextlib.closing(Helper(partial(_run, job))) as fork:
        return int(fork())


def _warm_up(job: Job) -> None:
    """Do once here what each fork would otherwise do again."""
    all_code()
    for argument in job.arguments:
        if isinstance(argument, Shard):
            this_processor()
            argument.warm_up()
    for module in sorted(job.imports):
        _preload(module)
        package = module.partition(".")[0]
        if package not in sys.stdlib_module_names and package != "leaveout":
            build(package)


def _preload(module: str) -> None:
    """The name may end in that of a function, as in `from scipy.stats import norm`."""
    while module.partition(".")[0] in _SAFE_TO_SHARE and module not in sys.modules:
        with contextlib.suppress(Exception):  # the job will meet the error again, and report it
            importlib.import_module(module)
            return
        module = module.rpartition(".")[0]


def _run(job: Job) -> int:
    job.log.parent.mkdir(parents=True, exist_ok=True)
    log = os.open(job.log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    os.dup2(log, 1)
    os.dup2(log, 2)
    if job.calls_users_code:  # both of these slow a figure down
        listen()
        collect_garbage_as_usual()
    try:
        if all_code() != job.code:
            raise EditedDuringRun.of("leaveout, NumPy or SciPy")
        job.function(*job.arguments)
        sys.stdout.flush()
    except Exception as error:
        with contextlib.suppress(OSError):
            traceback.print_exc()
        if is_disk_full(error):
            return DISK_FULL
        write_text(failure_file(job.log), describe(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    return FINISHED
