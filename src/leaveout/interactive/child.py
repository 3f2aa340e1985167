"""A child process that checks, runs or replays a study for a notebook or a script.

Snakemake cannot share a notebook's event loop. It also sets signal handlers, and users' files may set anything. So
all of that happens here, and the caller only listens.
"""

import gc
import os
import re
import shlex
import shutil
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

from leaveout.files.errors import InputError, UserFunctionError, is_disk_full
from leaveout.jobs.failures import BAD_INPUT, DISK_IS_FULL, JobFailed, Refused
from leaveout.processes.buffers import flush, open_files
from leaveout.processes.children import Child, end_this_child, parents_request
from leaveout.processes.startup import collect_garbage_rarely
from leaveout.processes.system import how_it_ended

Send = Callable[[Any], None]

_SECONDS_TO_STOP = 3
_SECONDS_TO_CANCEL = 120
"""A cluster's jobs must be cancelled one by one."""
_PRINTED = "printed.txt"
"""The child's standard output, in the scratch folder."""


@dataclass(frozen=True)
class Errand:
    action: Callable[..., Any]
    """It gets a function that sends news to the caller, and then the arguments."""
    arguments: tuple[Any, ...]
    scratch: Path
    """A folder of the caller's, which the child removes if the caller is killed."""


@dataclass(frozen=True)
class Outcome:
    value: Any = None
    error: Exception | None = None


# In the caller


def ask(errand: Errand, listen: Send, *, is_on_cluster: bool = False) -> Any:
    """What the action returns or raises. `listen` gets its news. No process is left, however this ends."""
    outcome = None
    patience = _SECONDS_TO_CANCEL if is_on_cluster else _SECONDS_TO_STOP
    with (errand.scratch / _PRINTED).open("w+b") as stdout, tempfile.TemporaryFile() as stderr:
        child = Child(f"from {__name__} import serve; serve()", errand, stderr, patience)
        try:
            for message in child.messages():
                if isinstance(message, Outcome):
                    outcome = message
                    break
                listen(message)
        finally:
            code = child.end()
        print(_text_of(stdout), end="")
        print(_text_of(stderr), end="", file=sys.stderr)
    if outcome is None:
        how = how_it_ended(code)
        raise JobFailed(f"The study's process ended {how}, as happens when compiled code crashes or memory runs out.")
    if outcome.error:
        raise outcome.error
    return outcome.value


def _text_of(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")


# In the child


def serve() -> None:
    errand, send = parents_request()
    try:
        with (errand.scratch / _PRINTED).open("ab") as stdout:
            os.dup2(stdout.fileno(), 1)
        outcome = _outcome(errand, send)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    except KeyboardInterrupt:
        shutil.rmtree(errand.scratch, ignore_errors=True)
        end_this_child()
    flush(open_files())
    send(outcome)
    gc.freeze()  # so that it ends at once


def _outcome(errand: Errand, send: Send) -> Outcome:
    """An error is turned into a kind that the caller can unpickle."""
    try:
        return Outcome(errand.action(send, *errand.arguments))
    except InputError as error:
        return Outcome(error=InputError(str(error)))
    except UserFunctionError as error:
        return Outcome(error=error)
    except JobFailed as error:
        return Outcome(error=InputError(str(error)) if error.code == BAD_INPUT else JobFailed(str(error)))
    except OSError as error:
        return Outcome(error=JobFailed(DISK_IS_FULL) if is_disk_full(error) else error)
    except Exception:
        return Outcome(error=JobFailed(traceback.format_exc().rstrip()))


def run(send: Send, study: Path, results: Path, settings: dict[str, Any]) -> list[str]:
    """Send the jobs done with their total, and any text to print. Return the remarks that end a run."""
    collect_garbage_rarely()
    from leaveout.jobs.run_summary import remarks
    from leaveout.jobs.runner import RunSettings, run_studies
    from leaveout.study.layout import RESULTS

    def count_jobs(done: int, total: int) -> None:
        send((done, total))

    def with_folder(text: str) -> str:
        """Jobs and checks write their advice without knowing where the results are."""
        call = "study.replay("
        return text if results == RESULTS else text.replace(call, f"{call}folder={str(results)!r}, ")

    def notify(text: str) -> None:
        send(with_folder(text))

    run_settings = RunSettings(**settings, count_jobs=count_jobs, notify=notify)
    try:
        finished, _ = run_studies([str(study)], results, run_settings)
    except JobFailed as failure:
        raise JobFailed(_with_keywords(with_folder(str(failure))), failure.code) from None
    except Refused as refusal:
        raise InputError(_with_keywords(with_folder(str(refusal)))) from None
    return list(map(with_folder, remarks(finished, [study.stem])))


def _with_keywords(text: str) -> str:
    """Return advice with the keywords of `Study.run` in the place of the command's flags."""
    text = re.sub(r"--again ('[^']*'|[^\s,;]*[^\s,;.])", lambda flag: f"again={shlex.split(flag[1])[0]!r}", text)
    return text.replace("--no-verify", "verify=False")


def check(send: Send, study: Path, replicates: int | None) -> None:
    """Send the lines to print."""
    from leaveout.jobs.check import check_lines
    from leaveout.jobs.studies import Studies
    from leaveout.study.plan import Plan

    studies = Studies({"studies": [str(study)], "replicates": replicates})
    for line in check_lines(Plan(studies.load(study.stem))):
        send(line)


def render(send: Send, study: Path, results: Path) -> list[str]:
    """Return sentences on how the study has changed since it was simulated."""
    from leaveout.jobs.rendering import render_study

    _, moved_on = render_study(study, results)
    return moved_on


def verify(send: Send, study: Path, results: Path, replicates: int) -> bool:
    """Send the lines to print. Return whether all agree."""
    from leaveout.jobs import verifying

    verification = verifying.verify(study, results, replicates)
    for line in verification.lines():
        send(line)
    return not verification.differences
