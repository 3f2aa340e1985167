"""Hands jobs from Snakemake's threads to workers, of which there are as many as run at once."""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys

from leaveout.files.atomic import write_text
from leaveout.jobs.failures import FINISHED, JobFailed, explain, failure_file
from leaveout.jobs.worker import Job

_ONE_THREAD = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
ENVIRONMENT = dict.fromkeys(_ONE_THREAD, "1") | {
    # The number of threads changes the last bits of a product, and the hash seed the order of a set.
    "PYTHONHASHSEED": "0",
    "PYTHONUTF8": "1",
    "MPLBACKEND": "agg",
}

_idle: list["_Worker"] = []
_all: list["_Worker"] = []
failures: list[JobFailed] = []
"""Those of the jobs that this process has handed out."""


class _Worker:
    def __init__(self) -> None:
        command = [sys.executable, "-P", "-c", "from leaveout.jobs.worker import serve; serve()"]
        pipes = subprocess.PIPE
        self._process = subprocess.Popen(command, stdin=pipes, stdout=pipes, env=os.environ | ENVIRONMENT)
        self.is_alive = True

    def run(self, job: Job) -> int:
        assert self._process.stdin
        assert self._process.stdout
        try:
            self._process.stdin.write(pickle.dumps(job))
            self._process.stdin.flush()
            return int(pickle.load(self._process.stdout))
        except (EOFError, OSError, ValueError):
            self.is_alive = False
            return self._process.wait()

    def stop(self) -> None:
        """Closing its input ends a worker, and any job that it is running."""
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.wait()


def run(job: Job, what: str) -> None:
    try:
        worker = _idle.pop()
    except IndexError:
        _all.append(worker := _Worker())
    failure_file(job.log).unlink(missing_ok=True)
    code = worker.run(job)
    if worker.is_alive:
        _idle.append(worker)
    if code != FINISHED:
        failures.append(failure := explain(code, job.log, what))
        with contextlib.suppress(OSError):
            write_text(failure_file(job.log), str(failure))
        raise failure


@atexit.register
def stop() -> None:
    while _all:
        _all.pop().stop()
    _idle.clear()
