"""What a command does before it imports anything slow."""

import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from leaveout.files.job_environment import JOB_ENVIRONMENT
from leaveout.processes.system import after_fork

INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
_IS_POSIX = hasattr(signal, "pthread_sigmask")
_USUAL_THRESHOLDS = gc.get_threshold()


def has_job_environment() -> bool:
    return JOB_ENVIRONMENT.items() <= os.environ.items()


def restart_as_a_job() -> None:
    """Take on a job's environment, to get a job's bits. NumPy reads it only when it loads."""
    if has_job_environment():
        return
    command = [sys.executable, "-P", "-m", "leaveout", *sys.argv[1:]]
    if _IS_POSIX:
        signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTS)  # they wait for the new Python's `ending_in_one_line`
        os.execve(sys.executable, command, os.environ | JOB_ENVIRONMENT)
    from leaveout.processes.programs import Program

    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C reaches both, and is the new one's to report
    sys.exit(Program(command).wait())


@contextmanager
def ending_in_one_line(line: str) -> Iterator[None]:
    """Ctrl-C and SIGTERM raise KeyboardInterrupt. Whatever error a library makes of that, only the line is printed."""
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def end_if_lost(unraisable: "sys.UnraisableHookArgs") -> None:
        """Python drops an error in a finalizer, of which every import has some. The guard ends our processes."""
        if received and unraisable.exc_type is KeyboardInterrupt:
            print(line, file=sys.__stderr__, flush=True)
            os._exit(128 + received[0])
        previous_hook(unraisable)

    previous_hook = sys.unraisablehook
    sys.unraisablehook = end_if_lost
    previous = {number: signal.signal(number, interrupt) for number in INTERRUPTS}
    after_fork(lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))  # which is how multiprocessing ends its own
    try:
        if _IS_POSIX:
            signal.pthread_sigmask(signal.SIG_UNBLOCK, INTERRUPTS)
        yield
    except BaseException:
        if not received:
            raise
    finally:
        sys.unraisablehook = previous_hook
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if received else handler)
    if received:
        print(line, file=sys.stderr)
        sys.exit(128 + received[0])


def collect_garbage_rarely() -> None:
    """Imports and plans make millions of objects that last. Looking through them takes a sixth of a short command."""
    gc.set_threshold(1_000_000)


def collect_garbage_as_usual() -> None:
    """For users' code, which may leave large cycles behind."""
    gc.set_threshold(*_USUAL_THRESHOLDS)
