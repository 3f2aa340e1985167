"""Run studies through the packaged workflow, in this process, and follow its progress."""

import contextlib
import errno
import io
import json
import logging
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from types import FrameType

from leaveout.bundle import ROOT, find_profile
from leaveout.errors import InputError, listed
from leaveout.processes import available_cores
from leaveout.reporting.layout import Layout
from leaveout.runner.failures import (
    BAD_INPUT,
    DAMAGED,
    DISK_IS_FULL,
    NOTICE,
    JobFailed,
    NotCurrent,
    Refused,
    announce_remaking,
    failure_files,
)
from leaveout.runner.folders import require_writable
from leaveout.runner.run import Run
from leaveout.runner.snakemake_internals import handling_sigterm, hide_plugins, only_looks
from leaveout.runner.studies import Studies
from leaveout.startup import INTERRUPTS
from leaveout.study.sharding import Machine


@dataclass(frozen=True)
class RunSettings:
    cores: int | None = None
    replicates: object = None
    """A count that takes the place of every study's own."""
    profile: str | None = None
    flags: Sequence[str] = ()
    """Further command-line flags for Snakemake."""
    verbose: bool = False
    """Whether Snakemake's log is shown."""
    again: str | Sequence[str] = ()
    """The functions to simulate afresh."""
    verify: bool = True
    """Whether the run proves what it reuses."""
    count_jobs: Callable[[int, int], None] = lambda done, total: None
    """A callback that gets the number of jobs done, and the total."""
    show_progress: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext
    """Returns the context of a progress bar. It is entered once the workers are forked, since a bar has a thread."""
    notify: Callable[[str], None] | None = None
    """A callback for notices about a cluster, which are otherwise printed."""

    @cached_property
    def only_looks(self) -> bool:
        return not self.is_surely_local and only_looks(self.snakemake_flags())

    @property
    def is_surely_local(self) -> bool:
        """Whether the jobs are sure to run on this machine. Only a profile or a flag can name another executor."""
        return not (self.profile or self.flags or os.environ.get("SNAKEMAKE_PROFILE"))

    def snakemake_flags(self) -> list[str]:
        # An absolute workflow profile, or a profiles/default in the current folder would take its place.
        workflow = ["--snakefile", str(ROOT / "Snakefile"), "--workflow-profile", str(ROOT / "profiles" / "default")]
        cores = self.cores or available_cores()
        if not self.profile:
            # As in profiles/default, but a few cores need only a few jobs to choose from.
            return [*workflow, "--cores", str(cores), "--scheduler-subsample", str(max(10, 2 * cores)), *self.flags]
        local_cores = ["--local-cores", str(cores)] if self.cores else []
        return [*workflow, "--profile", find_profile(self.profile), *local_cores, *self.flags]


def run_studies(studies: Sequence[str], results: Path, settings: RunSettings) -> tuple[Run, list[str]]:
    """Bring the results of some studies up to date; without any, those of the papers.

    Return the run, which holds no lock or worker any more, and the studies that are not current. There are none of
    those unless Snakemake's flags told it to stop short. Raise InputError, JobFailed or KeyboardInterrupt.
    """
    config: dict[str, object] = {"replicates": settings.replicates, "pathvars": {"results": results.as_posix()}}
    config |= {"again": settings.again, "verify": settings.verify}
    if studies:
        config["studies"] = list(studies)
    with contextlib.closing(Run(Studies(config), results)) as run:
        run.plans(run.studies.default)  # any bad study is refused before another is touched
        if not settings.only_looks:
            run.fork_workers(settings.cores or available_cores(), may_be_forced=bool(settings.flags))
        with settings.show_progress():
            listener = _Listener(settings)
            if settings.only_looks:
                _run_snakemake(run, settings, listener)
                return run, []
            return run, _bring_up_to_date(run, settings, listener)


def _bring_up_to_date(run: Run, settings: RunSettings, listener: "_Listener") -> list[str]:
    """Run the workflow on the run's studies, and return those that are still not current."""
    names = run.studies.default
    for name in names:
        run.require_own_results(name, run.steps(name).values())
    for name in names:
        run.claim(name)
    if settings.is_surely_local and not settings.verbose and run.found_current.issuperset(names):
        run.prove_current(Machine(settings.cores or available_cores()))  # without Snakemake, which is slow to start
        run.write_index()
        return []
    for _ in range(2):  # a second time for a result that was replaced during the first
        _run_past_damage(run, settings, listener)
        stale = [name for name in names if not run.is_current(name)]
        if not stale:
            run.write_index()
        if not stale or run.stops_short:
            return stale
    raise NotCurrent(listed(stale))


def _run_past_damage(run: Run, settings: RunSettings, listener: "_Listener") -> None:
    """Run Snakemake, and run it again if a job has set a damaged file aside and failed. Each file is remade once."""
    layouts = [run.layout(name) for name in run.studies.default]
    damage = _damaged_files(layouts)
    remade: set[Path] = set()
    while True:
        try:
            return _run_snakemake(run, settings, listener)
        except JobFailed:
            before = damage
            damage = _damaged_files(layouts)
            damaged = {path for path, _ in damage - before}
            if not damaged or damaged & remade:
                raise
        remade |= damaged
        announce_remaking(damaged)
        for layout in layouts:
            for file in failure_files(layout.logs):
                file.unlink()


def _damaged_files(layouts: Sequence[Layout]) -> set[tuple[Path, int]]:
    """Return the files that were set aside, each with the time of its renaming, since one may be damaged again."""
    return {(path, path.stat().st_ctime_ns) for layout in layouts for path in layout.folder.rglob(f"*{DAMAGED}")}


class _Listener(logging.Filter):
    """Takes progress, errors and notices from Snakemake's log, and hides the log unless the run is verbose.

    It is a filter because Snakemake removes its logger's handlers when it starts.
    """

    def __init__(self, settings: RunSettings) -> None:
        self._count_jobs = settings.count_jobs
        self._notify = settings.notify or partial(print, file=sys.stderr, flush=True)  # before that is hidden
        self.is_verbose = settings.verbose or settings.only_looks
        self.errors: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        if hasattr(record, "total") and hasattr(record, "done"):
            self._count_jobs(record.done, record.total)
        elif hasattr(record, "stats") and record.stats:
            self._count_jobs(0, record.stats["total"])
        if record.levelno >= logging.ERROR and record.msg:
            # The record of a cluster's job has the executor's words and the paths of the logs apart from its message.
            logs = [f"Log: {log}" for log in getattr(record, "log", [])]
            lines = [record.getMessage(), getattr(record, "rule_msg", None), *logs]
            self.errors.append("\n".join(filter(None, lines)))
        if hasattr(record, NOTICE) and not self.is_verbose:
            self._notify(record.getMessage())
        return self.is_verbose


def _run_snakemake(run: Run, settings: RunSettings, listener: _Listener) -> None:
    if settings.is_surely_local:
        hide_plugins()

    from snakemake.cli import main
    from snakemake.logging import logger

    from leaveout.runner.rules import current_run

    run.pool.failures.clear()
    listener.errors.clear()
    printed = io.StringIO()  # what Snakemake prints past its logger, such as a complaint about a flag
    with contextlib.ExitStack() as stack:
        config = stack.enter_context(_config_file(run.studies))
        interrupts = stack.enter_context(_stopping_jobs_on_interrupt(run))
        if not listener.is_verbose:
            stack.enter_context(contextlib.redirect_stderr(printed))
        logger.addFilter(listener)
        stack.callback(logger.removeFilter, listener)
        stack.callback(current_run.reset, current_run.set(run))
        stack.callback(run.pool.stop)
        try:
            main(["--configfile", str(config), "--no-hooks", *settings.snakemake_flags()])
        except SystemExit as end:
            if interrupts:
                raise KeyboardInterrupt from None
            if isinstance(end.__cause__, Refused):
                raise end.__cause__ from None
            if end.code == BAD_INPUT:
                reason = "".join(printed.getvalue().strip().splitlines()[-1:]).removeprefix("Error: ")
                if "invalid choice: 'slurm'" in reason:
                    reason = 'Its Slurm plugin is missing. In a clone of leaveout, run `pip install ".[slurm]"`.'
                raise InputError(f"Snakemake refused to start. {reason}") from None
            if end.code:
                raise _first_cause(run, listener.errors) from None


@contextlib.contextmanager
def _config_file(studies: Studies) -> Iterator[Path]:
    """Write the config to a temporary file in the working folder, where a cluster's nodes can read it too."""
    require_writable(Path(".snakemake"))
    with tempfile.TemporaryDirectory(prefix="leaveout-", dir=".snakemake") as folder:
        file = Path(folder, "config.json").resolve()
        file.write_text(json.dumps(studies.config))
        yield file


@contextlib.contextmanager
def _stopping_jobs_on_interrupt(run: Run) -> Iterator[list[int]]:
    """End the running jobs at an interrupt, and yield a list of the signals received.

    Snakemake would wait for the running jobs, and report an interrupt as it does any failure.
    """
    received: list[int] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        received.append(number)
        run.pool.interrupt()
        callers_handler = previous[signal.Signals(number)]
        if callable(callers_handler):
            callers_handler(number, frame)
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in INTERRUPTS}
    try:
        with handling_sigterm(interrupt):
            yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _first_cause(run: Run, errors: list[str]) -> Exception:
    if run.pool.failures:  # a job with fewer tries might yet have passed
        return max(run.pool.failures.values(), key=len)[-1]
    for name in run.studies.default:  # a job on a cluster leaves its reason in a file
        for file in failure_files(run.layout(name).logs):
            return JobFailed(file.read_text(encoding="utf-8"))
    # Of a fault in its own bookkeeping, Snakemake keeps only the text.
    if any(os.strerror(number) in text for text in errors for number in (errno.ENOSPC, errno.EDQUOT)):
        return JobFailed(DISK_IS_FULL)
    return JobFailed("\n".join([*dict.fromkeys(errors[:5]), "The run stopped. Add --verbose for Snakemake's log."]))
