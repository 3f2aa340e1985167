"""A child process that checks, runs or replays a study for a notebook or a script.

Snakemake cannot share a notebook's event loop. It also sets signal handlers, and users' files may set anything. So
all of that happens here, and the caller only listens.
"""

import re
import shlex
import shutil
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from leaveout.errors import InputError, UserFunctionError, is_disk_full
from leaveout.processes import how_it_ended
from leaveout.processes.workers import Worker, WorkerEnded, log_to, send_to_caller
from leaveout.runner.failures import BAD_INPUT, DISK_IS_FULL, JobFailed, Refused
from leaveout.startup import INTERRUPTS, collect_garbage_rarely

_SECONDS_TO_STOP = 3
_SECONDS_TO_CANCEL = 120
"""A cluster's jobs must be cancelled one by one."""
_LOGS = ("stdout.txt", "stderr.txt")
"""The files in the scratch folder that take what the child prints."""


# In the caller


def ask(
    scratch: Path,
    action: Callable[..., Any],
    *arguments: Any,
    listen: Callable[[Any], None] = lambda line: print(line, flush=True),
    is_on_cluster: bool = False,
) -> Any:
    """Call `action` in a child process, and return or raise what it does. No process is left behind.

    `listen` gets the messages that the action sends. The child removes the folder `scratch` if the caller is killed.
    """
    logs = [scratch / name for name in _LOGS]
    for log in logs:
        log.write_bytes(b"")
    try:
        with Worker(_serve, is_new=True, grace=_SECONDS_TO_CANCEL if is_on_cluster else _SECONDS_TO_STOP) as worker:
            return worker(scratch, action, arguments, listen=listen)
    except WorkerEnded as end:
        cause = "as happens when compiled code crashes or memory runs out"
        raise JobFailed(f"The study's process ended {how_it_ended(end.code)}, {cause}.") from None
    finally:
        for log, stream in zip(logs, [sys.stdout, sys.stderr], strict=True):
            with suppress(FileNotFoundError):  # a child that was interrupted has removed it
                print(log.read_text(encoding="utf-8", errors="replace"), end="", file=stream)


# In the child


def _serve(scratch: Path, action: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Call the action. An error is turned into a kind that the caller can unpickle."""
    log_to(*(scratch / name for name in _LOGS))
    for number in INTERRUPTS:
        signal.signal(number, signal.default_int_handler)
    try:
        return action(*arguments)
    except KeyboardInterrupt:
        shutil.rmtree(scratch, ignore_errors=True)
        sys.exit()
    except InputError as error:
        raise InputError(str(error)) from None
    except UserFunctionError:
        raise
    except JobFailed as error:
        raise (InputError(str(error)) if error.code == BAD_INPUT else JobFailed(str(error))) from None
    except OSError as error:
        raise (JobFailed(DISK_IS_FULL) if is_disk_full(error) else error) from None
    except Exception:
        raise JobFailed(traceback.format_exc().rstrip()) from None


def run(study: Path, results: Path, settings: dict[str, Any]) -> list[str]:
    """Run a study. Send the jobs done with their total, and any text to print. Return the closing remarks."""
    collect_garbage_rarely()
    from leaveout.reporting.layout import with_folder
    from leaveout.runner.run_summary import remarks
    from leaveout.runner.snakemake_runner import RunSettings, run_studies

    run_settings = RunSettings(
        **settings,
        count_jobs=lambda done, total: send_to_caller((done, total)),
        notify=lambda text: send_to_caller(with_folder(text, results)),
    )
    try:
        finished, _ = run_studies([str(study)], results, run_settings)
    except (JobFailed, Refused) as error:
        code = error.code if isinstance(error, JobFailed) else BAD_INPUT
        raise JobFailed(_with_keywords(with_folder(str(error), results)), code) from None
    return [with_folder(remark, results) for remark in remarks(finished, [study.stem])]


def _with_keywords(text: str) -> str:
    """Return advice with the keywords of `Study.run` in the place of the command's flags."""
    text = re.sub(r"--again ('[^']*'|[^\s,;]*[^\s,;.])", lambda flag: f"again={shlex.split(flag[1])[0]!r}", text)
    return text.replace("--no-verify", "verify=False")


def check(study: Path, replicates: int | None) -> None:
    """Check a study, and send the lines to print."""
    from leaveout.runner.check import check_lines
    from leaveout.runner.studies import read_study
    from leaveout.study.plan import Plan

    for line in check_lines(Plan(read_study(study, replicates))):
        send_to_caller(line)


def render(study: Path, results: Path) -> None:
    """Render a study, and send a note on how it has changed since it was simulated."""
    from leaveout.runner.render import MOVED_ON, render_study

    _, moved_on = render_study(study, results)
    if moved_on:
        send_to_caller(" ".join([MOVED_ON, *moved_on]))


def render_interim(study: Path, results: Path, scratch: Path, replicates: int | None) -> None:
    """Write a study's interim results, with a copy in `scratch`, and send the lines to print."""
    from leaveout.runner import interim

    _, lines = interim.render_interim(study, results, scratch, replicates)
    for line in lines:
        send_to_caller(line)


def archive(study: Path, results: Path, output: Path | None) -> Path:
    """Archive a study, and send the lines to print. Return the archive's path."""
    from leaveout.runner.archive.write import write_archive

    path, lines = write_archive(study, results, output)
    send_to_caller("\n".join(lines))
    return path


def verify(study: Path, results: Path, replicates: int) -> bool:
    """Verify a study, and send the lines to print. Return whether all agrees with what is stored."""
    from leaveout.runner import verify

    verification = verify.verify(study, results, replicates)
    send_to_caller("\n".join(verification.lines()))
    return not verification.differences
