"""A process that runs jobs, each in a fork of itself.

Python takes longer to import NumPy, PyArrow and SciPy than a small job takes to run. So a worker imports them
once, and every job starts from that clean state in a few milliseconds. No job can affect the next.
"""

import contextlib
import gc
import importlib
import os
import pickle
import select
import signal
import sys
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from leaveout.files.atomic import write_text
from leaveout.files.errors import InputError, is_disk_full
from leaveout.files.fingerprints import LIBRARY, SIMULATION, build, own_code
from leaveout.jobs.failures import BAD_INPUT, DISK_FULL, FAILED, FINISHED, describe, failure_file

_SAFE_TO_SHARE = frozenset({"leaveout", "numpy", "scipy", "pandas", "statsmodels", "sklearn"})
"""Packages that start no threads when imported, and so may be imported before a fork."""


@dataclass(frozen=True)
class Job:
    function: str
    """As module:name, so that only the worker imports it."""
    arguments: tuple[Any, ...]
    log: Path
    packages: set[str] = field(default_factory=set)


def serve() -> None:
    """Read jobs from standard input and answer with their exit codes, until Snakemake goes away."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            job: Job = pickle.load(requests)
            _warm_up(job)
            gc.freeze()  # so that the child's collector does not touch, and thereby copy, every page
            pickle.dump(_run_in_child(job, requests, answers), answers)
    os._exit(0)


def _warm_up(job: Job) -> None:
    """Do once here what each child would otherwise do again."""
    for module in [job.function.partition(":")[0], *sorted(job.packages)]:
        _preload(module)
        if (package := module.partition(".")[0]) not in sys.stdlib_module_names and package != "leaveout":
            build(package)
    own_code(SIMULATION)
    own_code(LIBRARY)


def _preload(module: str) -> None:
    """The name may end in that of a function, as in `from scipy.stats import norm`."""
    while module.partition(".")[0] in _SAFE_TO_SHARE and module not in sys.modules:
        with contextlib.suppress(Exception):  # the job will meet the error again, and report it
            importlib.import_module(module)
            return
        module = module.rpartition(".")[0]


def _run_in_child(job: Job, requests: BinaryIO, answers: BinaryIO) -> int:
    ended, running = os.pipe()
    if (child := os.fork()) == 0:
        try:
            requests.close()
            answers.close()
            os._exit(_run(job))
        finally:
            os._exit(FAILED)
    os.close(running)
    try:
        while True:
            ready, _, _ = select.select([requests.fileno(), ended], [], [], 1)
            if requests.fileno() in ready:  # nothing is sent during a job, so Snakemake has gone
                raise EOFError
            # A process that the job left behind may hold the pipe open, hence the timeout.
            pid, status = os.waitpid(child, 0 if ready else os.WNOHANG)
            if pid:
                return os.waitstatus_to_exitcode(status)
    except (EOFError, KeyboardInterrupt):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        raise
    finally:
        os.close(ended)


def _run(job: Job) -> int:
    job.log.parent.mkdir(parents=True, exist_ok=True)
    log = os.open(job.log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    os.dup2(log, 1)
    os.dup2(log, 2)
    try:
        module, _, name = job.function.partition(":")
        getattr(importlib.import_module(module), name)(*job.arguments)
        sys.stdout.flush()
    except Exception as error:
        with contextlib.suppress(OSError):
            traceback.print_exc()
        if is_disk_full(error):
            return DISK_FULL
        write_text(failure_file(job.log), describe(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    return FINISHED
