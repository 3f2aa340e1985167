"""What a command does before it imports anything slow."""

import gc
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from leaveout.processes import HAS_GROUPS, JOB_ENVIRONMENT, after_fork

INTERRUPTS = (signal.SIGINT, signal.SIGTERM)
_IS_POSIX = hasattr(signal, "pthread_sigmask")
_USUAL_THRESHOLDS = gc.get_threshold()


def has_job_environment() -> bool:
    return JOB_ENVIRONMENT.items() <= os.environ.items()


def restart_as_a_job() -> None:
    """Restart this command in a job's environment, unless it has that, so that its forks get a job's bits.

    NumPy reads the environment only as it loads.
    """
    if not has_job_environment():
        signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTS)  # they wait for the new Python's `ending_in_one_line`
        os.execve(sys.executable, [sys.executable, "-P", "-m", "leaveout", *sys.argv[1:]], os.environ | JOB_ENVIRONMENT)


def run_as_a_job(code: str) -> NoReturn:
    """Run Python code with this command's arguments, in a job's environment and a group of its own, and then exit."""
    from leaveout.processes.groups import Program  # the other commands need not load `subprocess`

    def pass_on(number: int, _: object) -> None:
        if HAS_GROUPS:  # elsewhere Ctrl-C reaches both
            with suppress(ProcessLookupError):
                os.killpg(program.pid, number)

    if _IS_POSIX:
        signal.pthread_sigmask(signal.SIG_BLOCK, INTERRUPTS)
    # A new session may still read the terminal, as a debugger must. A mere group would be stopped for that.
    command = [sys.executable, "-P", "-c", code, *sys.argv[1:]]
    program = Program(command, grace=0, process_group=None, start_new_session=True)
    for number in INTERRUPTS:
        signal.signal(number, pass_on)
    if _IS_POSIX:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, INTERRUPTS)
    exit_code = program.popen.wait()
    program.close()
    if exit_code < 0:  # end by the same signal, so that the shell reports a crash
        for number in INTERRUPTS:
            signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(-exit_code)
    sys.exit(exit_code)


@contextmanager
def ending_in_one_line(line: str) -> Iterator[None]:
    """At Ctrl-C or SIGTERM, raise KeyboardInterrupt in the block, and then print `line` and exit.

    Only the line is printed, whatever error a library makes of the interrupt.
    """
    received: list[int] = []

    def interrupt(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def end_if_lost(unraisable: "sys.UnraisableHookArgs") -> None:
        """Exit if the interrupt was raised in a finalizer, where Python drops it. The guards end our groups.

        Every import runs some finalizers.
        """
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
    """Raise the collector's threshold, since imports and plans make millions of objects that last."""
    gc.set_threshold(1_000_000)


def collect_garbage_as_usual() -> None:
    """Restore the collector's thresholds for users' code, which may leave large cycles behind."""
    gc.set_threshold(*_USUAL_THRESHOLDS)
