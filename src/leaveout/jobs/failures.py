"""Why a job failed. It leaves the reason beside its log, where it can be read from any machine."""

import logging
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path

from leaveout.files.errors import InputError, UserFunctionError, system_fault
from leaveout.messages import harmless, listed
from leaveout.processes.system import how_it_ended

FAILED = 1
BAD_INPUT = 2
DISK_FULL = 3
FINISHED = 64
"""How a job ends. Success is not 0, which is what a method that ends its own process is likely to give."""

NOTICE = "is_notice"
"""Marks a record of Snakemake's log that the user is to see, even without --verbose."""

DAMAGED = ".damaged"
"""The suffix of a file that a job has set aside."""
DISK_IS_FULL = "The disk is full. Free some space, and the same command goes on from the finished shards."
OUT_OF_MEMORY = "A job ran out of memory. Give a smaller `shard`, or on a cluster raise `resources: {mem_mb: ...}`."


class JobFailed(Exception):
    def __init__(self, message: str, code: int = FAILED) -> None:
        super().__init__(message)
        self.code = code


class NotCurrent(JobFailed):
    def __init__(self, studies: str) -> None:
        super().__init__(
            f"the run has ended, but the results of {studies} are missing or out of date. "
            "Something else may be writing to their folder. Run the same command again."
        )


def notify(text: str) -> None:
    """Tell the user of something while Snakemake runs."""
    from snakemake.logging import logger

    logger.warning(text, extra={NOTICE: True})


def set_aside(damaged: Iterable[Path]) -> None:
    """Rename them, so that they are made again."""
    for path in damaged:
        path.replace(path.with_suffix(DAMAGED))


def announce_remaking(damaged: Iterable[Path]) -> None:
    print(f"Making these again, as they were damaged: {listed(sorted(damaged), most=5)}", file=sys.stderr)


def failure_file(log: Path) -> Path:
    return log.with_suffix(".failure")


def failure_files(logs: Path) -> list[Path]:
    return sorted(logs.rglob("*.failure"))


def describe(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return OUT_OF_MEMORY
    if isinstance(error, InputError | UserFunctionError):
        return str(error)
    return harmless(system_fault(error) or "".join(traceback.format_exception(error)).rstrip())


def logged_reason(record: logging.LogRecord) -> str:
    """One of Snakemake's errors. Of a job on a cluster, it keeps the executor's words and the logs apart."""
    logs = [f"Log: {log}" for log in getattr(record, "log", [])]
    return "\n".join(filter(None, [record.getMessage(), getattr(record, "rule_msg", None), *logs]))


def explain(code: int, log: Path, what: str) -> JobFailed:
    """For a job that did not finish."""
    if code == DISK_FULL:
        return JobFailed(DISK_IS_FULL)
    if failure_file(log).is_file():
        reason = failure_file(log).read_text(encoding="utf-8")
        return JobFailed(reason, BAD_INPUT if code == BAD_INPUT else FAILED)
    how = how_it_ended(code) if code < 0 else f"without finishing (code {code})"
    return JobFailed(
        f"The process of {what} ended {how}, as happens when compiled code crashes or memory runs out. "
        f"Its output is in {log}. The same command goes on from the finished shards."
    )
