"""Every process that leaveout starts, times or ends."""

import atexit
import contextlib
import gc
import mmap
import multiprocessing
import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import IO, Any, BinaryIO, NoReturn, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")

_THREAD_COUNTS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
# The number of threads changes the last bits of a product, and the hash seed the order of a set.
JOB_ENVIRONMENT = dict.fromkeys(_THREAD_COUNTS, "1") | {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "MPLBACKEND": "agg"}


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


_reported_cpu = memoryview(mmap.mmap(-1, 8)).cast("d")
"""Shared with our forks, so that what they count outlasts them."""
_endings: list[Callable[[], None]] = []


def cpu_seconds() -> float:
    """Of this process, of its children that have ended, and of the programs that still work for it."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system + _reported_cpu[0]


def count_cpu(seconds: float) -> None:
    """For a program that goes on running, whose time the system does not yet count as ours."""
    _reported_cpu[0] += seconds


def at_exit(ending: Callable[[], None]) -> None:
    """As `atexit.register`, but also when a worker or a job ends."""
    atexit.register(ending)
    _endings.append(ending)


def _exit(code: int) -> NoReturn:
    for ending in _endings:
        ending()
    os._exit(code)


def restart_as_a_job() -> None:
    """Take on a job's environment, to get a job's bits. NumPy reads it only when it loads."""
    if not JOB_ENVIRONMENT.items() <= os.environ.items():
        command = [sys.executable, "-P", "-m", "leaveout", *sys.argv[1:]]
        os.execve(sys.executable, command, os.environ | JOB_ENVIRONMENT)
    gc.set_threshold(700)  # Python's own, since users' code may leave large cycles behind


# A fork that calls one function for us


class Fork:
    """A copy of this process that calls `function` on request. Nothing that the function does reaches us.

    With `seconds`, a call that takes longer raises TimeoutError, even if it is inside compiled code. The fork is
    then of no more use. `prepare` runs in it before the clock starts.
    """

    def __init__(
        self, function: Callable[..., Any], seconds: float | None = None, prepare: Callable[[], None] | None = None
    ) -> None:
        context = multiprocessing.get_context("fork")
        self._seconds = seconds
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=self._serve, args=(function, prepare, theirs))
        self._process.start()
        theirs.close()
        self._receive()  # the clock starts once the fork is ready

    def __call__(self, *arguments: Any) -> Any:
        self._connection.send(arguments)
        if self._seconds is not None and not self._connection.poll(self._seconds):
            raise TimeoutError
        answer, error = self._receive()
        if error is not None:
            raise error
        return answer

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._connection.close()

    def _receive(self) -> Any:
        try:
            return self._connection.recv()
        except (EOFError, ConnectionError):
            raise ChildProcessError("the code ended its own process.") from None

    def _serve(self, function: Callable[..., Any], prepare: Callable[[], None] | None, connection: Connection) -> None:
        self._connection.close()
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if prepare:
            prepare()
        connection.send(None)
        with contextlib.suppress(EOFError, ConnectionError):
            while True:
                arguments = connection.recv()
                if self._seconds is not None:  # this ends a hang whose parent has been killed
                    signal.setitimer(signal.ITIMER_REAL, min(2 * self._seconds + 60, 1e8))
                outcome: tuple[Any, Exception | None]
                try:
                    outcome = function(*arguments), None
                except Exception as error:
                    outcome = None, error
                sys.stdout.flush()
                connection.send(outcome)


def limited(
    function: Callable[[Item], Answer], items: Sequence[Item], seconds: float, prepare: Callable[[], None]
) -> Iterator[Answer | None]:
    """`map` in a fork, with None for a call that took too long. A new fork goes on from there."""
    done = 0
    while done < len(items):
        with contextlib.closing(Fork(function, seconds, prepare)) as fork:
            for item in items[done:]:
                done += 1
                try:
                    answer = fork(item)
                except TimeoutError:
                    yield None
                    break
                yield answer


# A new Python that does one thing for us, and ends when we do


class Child:
    """Our end of it. `code` is what it runs, and must call `parents_request`. It has a job's environment.

    It leads a session of its own, so a signal for our group does not reach it, and `end` finds all that it started.
    """

    def __init__(self, code: str, request: object, stdout: IO[bytes], stderr: IO[bytes]) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        self._request = request
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", code, str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                env=os.environ | JOB_ENVIRONMENT,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )

    def messages(self) -> Iterator[Any]:
        """Send the request, and give what it sends back until it has ended."""
        with contextlib.suppress(EOFError, ConnectionError):
            self._connection.send(self._request)
            while True:
                if self._connection.poll(0.5):
                    yield self._connection.recv()
                elif self._process.poll() is not None:  # a process that it left behind holds the connection open
                    return

    def end(self, seconds: float) -> int:
        """Interrupt it if it still works, and kill what is left after so many seconds. Gives its exit code."""
        self._connection.close()
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(seconds)
        finally:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()
        return self._process.returncode


def parents_request() -> tuple[Any, Callable[[Any], None]]:
    """In a Child: the request, and the function that sends messages back. It is interrupted when its parent goes."""
    connection = Connection(int(sys.argv[1]))
    os.set_inheritable(connection.fileno(), False)
    request = connection.recv()
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def watch() -> None:
        connection.poll(None)  # nothing more is sent, so this ends when the other end closes
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    def send(message: Any) -> None:
        with contextlib.suppress(ConnectionError):
            connection.send(message)

    threading.Thread(target=watch, daemon=True).start()
    return request, send


def end_this_child() -> NoReturn:
    """In a Child that was interrupted, whose parent may be gone: end it, and all that users' functions have started."""
    os.killpg(os.getpid(), signal.SIGKILL)
    os._exit(1)


# A warm worker, which runs each job in a fork of itself


class Worker:
    """Our end of a new Python process. `code` is what it runs, and must call `serve`."""

    def __init__(self, code: str) -> None:
        command = [sys.executable, "-P", "-c", code]
        environment = os.environ | JOB_ENVIRONMENT
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment)
        self.is_alive = True

    def run(self, job: object) -> int:
        """The exit code of the job; or that of the worker, if it died."""
        assert self._process.stdin
        assert self._process.stdout
        try:
            self._process.stdin.write(pickle.dumps(job))
            self._process.stdin.flush()
            return int(pickle.load(self._process.stdout))
        except (EOFError, OSError, ValueError):
            self.is_alive = False
            return self._process.wait()

    def stop(self) -> None:
        """Closing its input ends a worker, and any job that it is running."""
        assert self._process.stdin
        with contextlib.suppress(OSError):
            self._process.stdin.close()
        self._process.wait()


def serve(prepare: Callable[[Any], None], run: Callable[[Any], int]) -> None:
    """Read jobs from standard input and answer with their exit codes, until the other end goes away.

    `prepare` gets each job in this process, and then `run` gets it in a fork.
    """
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with contextlib.suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            job = pickle.load(requests)
            prepare(job)
            gc.freeze()  # so that the fork's collector does not touch, and thereby copy, every page
            pickle.dump(_run_in_fork(run, job, requests, answers), answers)
    _exit(0)


def _run_in_fork(run: Callable[[Any], int], job: Any, requests: BinaryIO, answers: BinaryIO) -> int:
    ended, running = os.pipe()
    child = os.fork()
    if child == 0:
        try:
            requests.close()
            answers.close()
            _exit(run(job))
        finally:
            os._exit(1)
    os.close(running)
    try:
        while True:
            ready, _, _ = select.select([requests.fileno(), ended], [], [], 1)
            if requests.fileno() in ready:  # nothing is sent during a job, so the other end has gone
                raise EOFError
            # A process that the job left behind may hold the pipe open, hence the timeout.
            finished, status = os.waitpid(child, 0 if ready else os.WNOHANG)
            if finished:
                return os.waitstatus_to_exitcode(status)
    except (EOFError, KeyboardInterrupt):
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        raise
    finally:
        os.close(ended)
