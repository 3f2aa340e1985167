"""Hand jobs from Snakemake's threads to worker processes, one for each job that is running.

Python takes longer to import NumPy, PyArrow and SciPy than a small job takes to run. So a worker imports them
once, and every job starts from that clean state in a few milliseconds. No job can affect the next.
Where there are no forks there are no workers either, and each job is a new Python.
"""

import contextlib
import gc
import re
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from leaveout.errors import EditedDuringRun
from leaveout.files import write_text
from leaveout.fingerprints import all_code, build
from leaveout.processes import CAN_FORK, SAFE_TO_SHARE, how_it_ended
from leaveout.processes.workers import Worker, WorkerEnded, log_to
from leaveout.runner.failures import OUT_OF_MEMORY, JobFailed, as_failure, failure_file
from leaveout.simulation.functions.opened_files import listen
from leaveout.simulation.position import keep_position_in, last_position
from leaveout.simulation.processor import this_processor
from leaveout.simulation.tasks import Part, Shard
from leaveout.startup import collect_garbage_as_usual, collect_garbage_rarely, has_job_environment
from leaveout.study.preloading import preload
from leaveout.study.sharding import Machine

_PUBLIC_MODULE = re.compile(r"\w+(\.[a-z]\w*)?")


@dataclass(frozen=True)
class Job:
    function: Callable[..., None]
    arguments: tuple[Any, ...]
    log: Path
    description: str
    imports: set[str] = field(default_factory=set)
    """The modules that the job is going to import."""
    calls_users_code: bool = True
    code: str = field(default_factory=all_code)
    """The fingerprint of the leaveout that planned the job, with its NumPy and SciPy."""

    @property
    def shard(self) -> Shard | None:
        """The shard that the job simulates, tests or proves, if any."""
        return next((argument for argument in self.arguments if isinstance(argument, Shard)), None)


class Pool:
    """The workers of one run. Several threads may run jobs in it at once."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._all: list[Worker] = []
        self._idle: list[Worker] = []
        self._is_interrupted = False
        self._shared_modules: set[str] = set()
        """The modules that jobs with a shard were seen to import. A worker imports them before its next such job."""
        self.failures: dict[Path, list[JobFailed]] = {}
        """The failures of each job that has not yet succeeded, one for each try, by the job's log."""

    def fork_workers(self, count: int, imports: set[str]) -> None:
        """Fork workers, which share leaveout and these `imports`. Call this before the process has threads or locks.

        Any other worker is a new Python.
        """
        if CAN_FORK and has_job_environment():
            _load(imports)
            this_processor()
            self._idle = [Worker(_run_in_fork) for _ in range(count)]
            self._all = list(self._idle)

    def run(self, job: Job) -> None:
        """Run a job to its end. If it fails, leave the reason beside its log, and raise JobFailed."""
        failure_file(job.log).unlink(missing_ok=True)
        try:
            self._run_once(job)
        except JobFailed as failure:
            if self._is_interrupted:
                raise JobFailed("The run was interrupted.") from None
            self.failures.setdefault(job.log, []).append(failure)
            with contextlib.suppress(OSError):
                write_text(failure_file(job.log), str(failure))
            raise
        self.failures.pop(job.log, None)

    def try_each(self, jobs: list[Job], machine: Machine) -> list[JobFailed | None]:
        """Run jobs that are no part of the workflow, and return how each failed. They leave no log."""
        threads = ThreadPoolExecutor(2 if machine.is_cluster else machine.cores)  # a login node is shared
        try:
            return list(threads.map(self._attempt, jobs))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)

    def _attempt(self, job: Job) -> JobFailed | None:
        with tempfile.TemporaryDirectory(prefix="leaveout-") as folder:
            try:
                self._run_once(replace(job, log=Path(folder, "log")))
            except JobFailed as failure:
                return failure
        return None

    def _run_once(self, job: Job) -> None:
        if job.shard:
            job = replace(job, imports=job.imports | self._shared_modules)
        with tempfile.TemporaryDirectory(prefix="leaveout-") as folder:
            position = Path(folder, "position")
            try:
                imported = self._run_in_worker(job, position)
            except MemoryError:
                raise _death(job, position, OUT_OF_MEMORY) from None
            except WorkerEnded as end:
                cause = "as happens when code exits or crashes, or memory runs out"
                raise _death(job, position, f"ended its process {how_it_ended(end.code)}, {cause}.") from None
        if job.shard:
            self._shared_modules |= imported

    def _run_in_worker(self, job: Job, position: Path) -> set[str]:
        with self._lock:
            if self._is_interrupted:
                raise JobFailed("The run was interrupted.")
            if self._idle:
                worker = self._idle.pop()
            else:
                worker = Worker(_run_in_fork if CAN_FORK else _run, is_new=True)
                self._all = [*(other for other in self._all if other.is_open), worker]
        try:
            return set(worker(job, position))
        finally:
            if not CAN_FORK:  # it has run the job itself, and must not affect another
                worker.close()
            elif worker.is_open:
                self._idle.append(worker)

    def stop(self) -> None:
        """End the workers, and any jobs that they are running."""
        with self._lock:
            workers = self._all
            self._all = []
            self._idle = []
        Worker.end_all(workers)

    def interrupt(self) -> None:
        """End the workers as `stop` does, and let no other job start."""
        self._is_interrupted = True
        self.stop()


def subject_of(part: Part) -> str:
    """Return the start of a message about a part's function, such as "The generator of n=10"."""
    function = f"setup {part.scenario.setup}" if part.scenario.setup else "generator"
    return part.method.subject if part.method else f"The {function}{part.scenario.of_scenario}"


def _death(job: Job, position: Path, what: str) -> JobFailed:
    """Return the failure of a job that could not say where it was. `what` follows the name of its work."""
    sequel = f"Its output is in {job.log}. The same command goes on from the finished shards."
    index, replicate = last_position(position)
    if not (job.shard and replicate):
        return JobFailed(f"The job of {job.description} {what} {sequel}")
    part = job.shard.parts[index]
    advice = part.scenario.replay_advice(replicate, part.method)
    return JobFailed(f"{subject_of(part)}, on replicate {replicate}, {what} {sequel}\n\n{advice}")


# In a worker


def _run_in_fork(job: Job, position: Path) -> set[str]:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that it waits for its job's end, and lets R tidy up
    collect_garbage_rarely()
    all_code()  # this and the next steps are done once here, or each fork would repeat them
    if job.shard:
        this_processor()
        job.shard.warm_up()
    _load(job.imports)
    gc.freeze()  # so that the fork's collector does not touch, and thereby copy, every page
    with Worker(partial(_run, job, position)) as fork:
        return set(fork())


def _load(modules: set[str]) -> None:
    """Import those of the modules that are safe to share, and take their packages' fingerprints."""
    preload(modules)
    for package in {module.partition(".")[0] for module in modules} - sys.stdlib_module_names - {"leaveout"}:
        build(package)


def _run(job: Job, position: Path) -> set[str]:
    """Do a job in this process. Return the packages and subpackages that it imported, of those safe to share."""
    n_modules = len(sys.modules)  # a set of their names would make this fork copy every page that holds one
    if job.calls_users_code:  # both of these slow a figure down
        listen()
        collect_garbage_as_usual()
    try:
        job.log.parent.mkdir(parents=True, exist_ok=True)
        job.log.write_bytes(b"")
        log_to(job.log, job.log)
        keep_position_in(position)
        if all_code() != job.code:
            raise EditedDuringRun.of("leaveout, NumPy or SciPy")
        job.function(*job.arguments)
        sys.stdout.flush()
    except Exception as error:
        with contextlib.suppress(OSError):
            traceback.print_exc()
        raise (MemoryError() if isinstance(error, MemoryError) else as_failure(error)) from None
    newest = list(islice(reversed(sys.modules), max(0, len(sys.modules) - n_modules)))
    public = filter(_PUBLIC_MODULE.fullmatch, newest)
    return {module for module in public if module.partition(".")[0] in SAFE_TO_SHARE}
