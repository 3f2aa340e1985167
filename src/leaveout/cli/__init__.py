"""The `leaveout` command. It loads almost nothing until it is ready for Ctrl-C, and has the environment it needs."""

import atexit
import gc
import os
import sys

from leaveout.processes import CAN_FORK
from leaveout.startup import collect_garbage_rarely, ending_in_one_line, restart_as_a_job, run_as_a_job

_RUN_USERS_CODE = ("check", "replay", "render", "verify", "archive")


def main() -> None:
    if _command() in _RUN_USERS_CODE:
        run_as_a_job(f"from {__name__} import run_here; run_here()")
    if _command() == "run" and CAN_FORK:  # the run's workers are forks of this process, so it needs a job's environment
        restart_as_a_job()
    run_here()


def _command() -> str | None:
    return next((argument for argument in sys.argv[1:] if not argument.startswith("-")), None)


def run_here() -> None:
    """Run the command in this process."""
    advice = " The same command goes on from the finished shards." if _command() == "run" else ""
    with ending_in_one_line(f"Interrupted.{advice}"):
        if _command() not in _RUN_USERS_CODE:
            collect_garbage_rarely()
        atexit.register(gc.freeze)  # so that Python exits without a last garbage collection
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # or SciPy's copy starts threads that only spin
        from leaveout.cli.app import run_command

        run_command()
