"""Run the packaged workflow in this process, and follow its progress."""

import contextlib
import io
import json
import logging
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from leaveout.files.errors import InputError
from leaveout.jobs import pool
from leaveout.jobs.bundle import ROOT
from leaveout.jobs.failures import BAD_INPUT, DAMAGED, DISK_IS_FULL, JobFailed, failure_files
from leaveout.messages import listed
from leaveout.study.layout import Layout

Progress = Callable[[int, int], None]
"""Gets the jobs done, and their total."""


class _Listener(logging.Filter):
    """A filter, because Snakemake removes its logger's handlers when it starts."""

    def __init__(self, progress: Progress, verbose: bool) -> None:
        self.progress, self.verbose = progress, verbose
        self.errors: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        if hasattr(record, "total") and hasattr(record, "done"):
            self.progress(record.done, record.total)
        elif stats := getattr(record, "stats", None):
            self.progress(0, stats["total"])
        if record.levelno >= logging.ERROR and record.msg:
            self.errors.append(record.getMessage())
        return self.verbose


def find_profile(name: str) -> str:
    """A folder, or a bundled profile's name; any other is left for Snakemake to look up."""
    for folder in [Path(name), Path("profiles", name), ROOT / "profiles" / name]:
        if any(folder.glob("config*.yaml")):
            return str(folder.resolve())
    return name


def launch(
    config: Mapping[str, Any], flags: Sequence[str], layouts: Sequence[Layout], progress: Progress, *, verbose: bool
) -> None:
    """Raises JobFailed with the first cause, or KeyboardInterrupt.

    A job that meets a damaged file sets it aside and fails. The workflow then starts again and remakes it, once.
    """
    known, remade = _set_aside(layouts), set[Path]()
    while True:
        try:
            return _run_workflow(config, flags, layouts, progress, verbose)
        except JobFailed:
            before, known = known, _set_aside(layouts)
            damaged = {path for path, _ in known - before}
            if not damaged or damaged & remade:
                raise
        remade |= damaged
        print(f"Making these again, as they were damaged: {listed(sorted(damaged), most=5)}", file=sys.stderr)
        for file in [file for layout in layouts for file in failure_files(layout.logs)]:
            file.unlink()


def _set_aside(layouts: Sequence[Layout]) -> set[tuple[Path, int]]:
    """With the time of the renaming, since a file may be damaged a second time."""
    return {(path, path.stat().st_ctime_ns) for layout in layouts for path in layout.folder.rglob(f"*{DAMAGED}")}


def _run_workflow(
    config: Mapping[str, Any], flags: Sequence[str], layouts: Sequence[Layout], progress: Progress, verbose: bool
) -> None:
    from snakemake.cli import main
    from snakemake.logging import logger

    pool.failures.clear()
    logger.addFilter(listener := _Listener(progress, verbose))
    aside = io.StringIO()  # what Snakemake prints past its logger, such as a complaint about a flag
    hushed = contextlib.nullcontext() if verbose else contextlib.redirect_stderr(aside)
    with _config_file(config) as file, _stopping_jobs_on_interrupt() as interrupts, hushed:
        # An absolute workflow profile, or a profiles/default in the current folder would take its place.
        own = ["--snakefile", ROOT / "Snakefile", "--workflow-profile", ROOT / "profiles" / "default"]
        try:
            main([*map(str, own), "--configfile", str(file), "--no-hooks", *flags])
        except SystemExit as end:
            if interrupts:
                raise KeyboardInterrupt from None
            if end.code == BAD_INPUT:
                raise InputError(
                    f"Snakemake refused to start. {aside.getvalue().strip().rpartition(chr(10))[2]}"
                ) from None
            if end.code:
                raise _first_cause(layouts, listener.errors) from None
        finally:
            pool.stop()
            logger.removeFilter(listener)


@contextlib.contextmanager
def _config_file(config: Mapping[str, Any]) -> Iterator[Path]:
    """In the working folder, where a cluster's nodes can read it too."""
    Path(".snakemake").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="leaveout-", dir=".snakemake") as folder:
        (file := Path(folder, "config.json").resolve()).write_text(json.dumps(config))
        yield file


@contextlib.contextmanager
def _stopping_jobs_on_interrupt() -> Iterator[list[int]]:
    """Snakemake would wait for the running jobs, and report an interrupt as it does any failure."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        pool.stop()
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield received
    finally:
        signal.signal(signal.SIGINT, previous)


def _first_cause(layouts: Sequence[Layout], errors: list[str]) -> Exception:
    if pool.failures:
        return pool.failures[0]
    for file in sorted(file for layout in layouts for file in failure_files(layout.logs)):
        return JobFailed(file.read_text(encoding="utf-8"))
    if any("No space left" in text or "quota exceeded" in text for text in errors):
        return JobFailed(DISK_IS_FULL)
    return JobFailed("\n".join([*dict.fromkeys(errors[:5]), "The run stopped. Add --verbose for Snakemake's log."]))
