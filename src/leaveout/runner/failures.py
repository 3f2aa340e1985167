"""Why a job failed. It leaves the reason beside its log, where it can be read from any machine."""

import sys
import traceback
from collections.abc import Iterable
from pathlib import Path

from leaveout.errors import InputError, UserFunctionError, harmless, is_disk_full, listed, system_fault

FAILED = 1
BAD_INPUT = 2
"""The exit codes of a run that fails."""

NOTICE = "is_notice"
"""Marks a record of Snakemake's log that the user is to see, even without --verbose."""

DAMAGED = ".damaged"
"""The suffix of a file that a job has set aside."""
DISK_IS_FULL = "The disk is full. Free some space, and the same command goes on from the finished shards."
OUT_OF_MEMORY = "ran out of memory. Give a smaller `shard`, or on a cluster raise `resources: {mem_mb: ...}`."
"""The end of a message, to follow the name of the work that ran out of memory."""


class JobFailed(Exception):
    def __init__(self, message: str, code: int = FAILED) -> None:
        super().__init__(message)
        self.code = code


class Refused(InputError):
    """A function has failed its proof or the test of repeatability, before any job was planned."""


class NotCurrent(JobFailed):
    def __init__(self, studies: str) -> None:
        super().__init__(
            f"the run has ended, but the results of {studies} are missing or out of date. "
            "Something else may be writing to their folder. Run the same command again."
        )


def set_aside(damaged: Iterable[Path]) -> None:
    """Rename damaged files, so that they are made again."""
    for path in damaged:
        path.replace(path.with_suffix(DAMAGED))


def announce_remaking(damaged: Iterable[Path]) -> None:
    print(f"Making these again, as they were damaged: {listed(sorted(damaged), most=5)}", file=sys.stderr)


def failure_file(log: Path) -> Path:
    return log.with_suffix(".failure")


def failure_files(logs: Path) -> list[Path]:
    return sorted(logs.rglob("*.failure"))


def as_failure(error: Exception) -> JobFailed:
    """Return what the user is told of an error in a job."""
    if is_disk_full(error):
        return JobFailed(DISK_IS_FULL)
    if isinstance(error, InputError | UserFunctionError):
        return JobFailed(str(error), BAD_INPUT if isinstance(error, InputError) else FAILED)
    return JobFailed(harmless(system_fault(error) or "".join(traceback.format_exception(error)).rstrip()))
