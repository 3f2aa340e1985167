"""Every process that leaveout starts, times or ends.

A `Worker` calls a function in another process. That process leads a `Group`, and ends with all that it has started.
Every command loads this file, so `subprocess` and `multiprocessing` are imported only where a process starts.
"""

from __future__ import annotations

import atexit
import contextlib
import gc
import io
import math
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

if TYPE_CHECKING:
    from multiprocessing.connection import Connection
    from subprocess import Popen

# A job's environment

_THREAD_COUNTS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
# The number of threads changes the last bits of a product, and the hash seed the order of a set.
JOB_ENVIRONMENT = dict.fromkeys(_THREAD_COUNTS, "1") | {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "MPLBACKEND": "agg"}


# The operating system

CAN_FORK = sys.platform == "linux" and hasattr(os, "fork")
"""Whether workers can be forks. macOS has forks too, but its own libraries crash in them."""
HAS_GROUPS = hasattr(os, "killpg")
SAFE_TO_SHARE = frozenset({"numpy", "scipy", "pandas", "statsmodels", "sklearn"})
"""Packages that start no threads when imported, and so may be imported before a fork. So may leaveout."""


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def has_threads() -> bool:
    """Return whether other threads run, even compiled code's. A fork lacks them, and would wait for them for ever."""
    import psutil

    try:
        return bool(psutil.Process().num_threads() > 1)
    except (psutil.Error, OSError):
        return True


def is_running(pid: int) -> bool:
    import psutil

    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except (psutil.Error, OSError):  # as where the system does not describe its processes
        return bool(psutil.pid_exists(pid))


def how_it_ended(code: int) -> str:
    """Describe how a process ended, from its exit code.

    >>> how_it_ended(-15), how_it_ended(3)
    ('by SIGTERM', 'with code 3')
    """
    names = {number.value: number.name for number in signal.Signals}
    return f"by {names[-code]}" if -code in names else f"with code {code}"


def after_fork(function: Callable[[], object]) -> None:
    """Have each fork of this process call a function as it starts."""
    if CAN_FORK:
        os.register_at_fork(after_in_child=function)


# Timing

_reported = 0.0


def cpu_seconds() -> float:
    """Return the CPU time of this process, of its children that have ended, and of those that still work for it."""
    return time.process_time() + childrens_cpu() + _reported


def childrens_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def count_cpu(seconds: float) -> None:
    """Add the CPU time of a program that is still running, which the system does not yet count as ours."""
    global _reported
    _reported += seconds


class Stopwatch:
    """Measures wall time, less that spent waiting for a core. Any other waiting counts, as for a disk or a GPU."""

    def __init__(self) -> None:
        self._queued = _queued_seconds()
        self._own_cpu = time.process_time()
        self._cpu = cpu_seconds()
        self._wall = time.perf_counter()

    def seconds(self) -> float:
        wall = time.perf_counter() - self._wall
        cpu = cpu_seconds() - self._cpu
        own_cpu = time.process_time()
        queued = _queued_seconds()
        # Programs that work for this one, such as R, are taken to wait as much for each second's work as it has.
        others_cpu = cpu - (own_cpu - self._own_cpu)
        waited = queued - self._queued + others_cpu * queued / (own_cpu or 1)
        return min(wall, max(cpu, wall - waited))


def _queued_seconds() -> float:
    """Return how long this process has waited for a core, or 0 where the system does not say."""
    try:
        return int(Path("/proc/self/schedstat").read_bytes().split()[1]) / 1e9
    except OSError:
        return 0.0


@after_fork
def _forget_reported_cpu() -> None:
    global _reported
    _reported = 0.0


# Process groups
# Each group has a guard: a shell that waits on a pipe from us, and ends the group when the pipe closes. The system
# closes it if we are killed, so a group ends in the same way however we do. A thread could not do this, since compiled
# code may hold the interpreter's lock for ever.

GRACE_SECONDS = 1
"""The usual time between SIGTERM and SIGKILL, in which joblib and the like remove their files."""

_GUARD = """
trap '' HUP INT TERM
read -r _
signal=TERM
while [ $((HUNDREDTHS -= 1)) -ge 0 ]; do
    kill -s $signal -- -$GROUP || exit
    signal=0
    sleep 0.01
done
kill -s KILL -- -$GROUP
"""

_MARK = "LEAVEOUT_PROCESS"
"""An inherited variable that takes the place of a group where the system has none."""

_open_groups: list[Group] = []
_exit_functions: list[Callable[[], None]] = []


class Group:
    """The process group that `pid` leads. It gets SIGTERM when it is closed, and SIGKILL `grace` seconds later."""

    def __init__(self, pid: int, grace: float = GRACE_SECONDS) -> None:
        self.pid = pid
        self.reported_cpu = 0.0
        """The leader's CPU time that has been counted as ours while it ran."""
        self._owner = os.getpid()
        self._guard = _start_guard(pid, grace) if HAS_GROUPS else None
        _open_groups.append(self)

    @property
    def is_open(self) -> bool:
        """Whether this process started it, and has not closed it. A fork owns none of its parent's groups."""
        return self._owner == os.getpid() and self in _open_groups

    def poll(self) -> int | None:
        """Return the leader's exit code, or None while it runs. The code of another process's child is given as 0."""
        return None if is_running(self.pid) else 0

    def wait(self, seconds: float = math.inf) -> None:
        """Wait until the leader has ended, or for so many seconds."""
        deadline = time.monotonic() + seconds
        before = childrens_cpu()
        while self.poll() is None and time.monotonic() < deadline:
            time.sleep(0.002)
        counted_twice = min(self.reported_cpu, childrens_cpu() - before)
        self.reported_cpu -= counted_twice
        count_cpu(-counted_twice)

    def terminate(self) -> None:
        """Begin to end the group, without waiting."""
        if self._guard and self._guard.stdin:
            self._guard.stdin.close()

    def close(self) -> None:
        """End the group, and wait for that."""
        if not self.is_open:
            return
        self.terminate()
        self.wait()
        if self._guard:
            self._guard.wait()
        with contextlib.suppress(ValueError):  # at an interrupt, two threads close it
            _open_groups.remove(self)


def _start_guard(group: int, grace: float) -> Popen[bytes]:
    from subprocess import DEVNULL, PIPE, Popen

    return Popen(
        _GUARD,
        shell=True,
        env=os.environ | {"GROUP": str(group), "HUNDREDTHS": str(round(100 * grace))},
        bufsize=0,
        stdin=PIPE,
        stdout=DEVNULL,
        stderr=DEVNULL,
        process_group=0,  # out of reach of a signal for our own group
    )


class Program(Group):
    """A command that runs in a job's environment, in a group of its own. The options are Popen's."""

    def __init__(
        self, command: list[str], environment: Mapping[str, str] = {}, grace: float = GRACE_SECONDS, **options: Any
    ) -> None:
        from subprocess import Popen

        self._mark = f"{os.environ.get(_MARK, '')}/{os.urandom(8).hex()}"
        variables = {**os.environ, **JOB_ENVIRONMENT, **environment, _MARK: self._mark}
        options.setdefault("process_group", 0)
        self.popen: Popen[bytes] = Popen(command, bufsize=0, env=variables, **options)
        super().__init__(self.popen.pid, grace)

    def poll(self) -> int | None:
        return self.popen.poll()

    def terminate(self) -> None:
        super().terminate()
        if not HAS_GROUPS:
            self.popen.kill()
            _kill_marked(self._mark)


def _kill_marked(mark: str) -> None:
    """Kill the processes that have inherited a mark, or one that starts with it."""
    import psutil

    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.environ().get(_MARK, "").startswith(mark):
                process.kill()


class Fork(Group):
    """A copy of this process, which calls `main` in a group of its own and then exits."""

    def __init__(self, main: Callable[[], None]) -> None:
        pid = os.fork()
        if pid == 0:
            try:
                os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
                main()
            finally:
                os._exit(1)
        os.setpgid(pid, pid)
        self._code: int | None = None
        self._lock = threading.RLock()  # the system tells the exit code only once, and two threads may ask
        super().__init__(pid)

    def poll(self) -> int | None:
        with self._lock:
            if self._code is None:
                has_ended, status = os.waitpid(self.pid, os.WNOHANG)
                self._code = os.waitstatus_to_exitcode(status) if has_ended else None
            return self._code


def at_exit(function: Callable[[], None]) -> None:
    """Register a function as `atexit` does. It is also called when a worker ends, where `atexit` is passed over."""
    _exit_functions.append(function)


@atexit.register
def tidy_up() -> None:
    """Call the functions given to `at_exit`, and close the groups that are still open."""
    for function in _exit_functions:
        function()
    for group in list(_open_groups):
        group.close()


@after_fork
def _close_parents_pipes() -> None:
    # A guard acts only once every copy of its pipe is closed.
    for group in _open_groups:
        group.terminate()


# Workers

_SECONDS_TO_EXIT = 60
"""How long an idle worker is given to close its files and exit."""
_SECONDS_BETWEEN_LOOKS = 0.5


class WorkerEnded(ChildProcessError):
    """A worker's process ended during a call."""

    def __init__(self, code: int) -> None:
        super().__init__(f"The process ended {how_it_ended(code)}.")
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkerEnded, (self.code,)


class _Answer(NamedTuple):
    value: Any = None
    error: Exception | None = None
    cpu: float = 0


class _Pause:
    """The message that stops a call's clock until the next message."""


class Worker:
    """A fresh process that calls `function` on request. Nothing that the function does reaches this process.

    It is a fork where that is safe, unless `is_new` is set. Otherwise it is a new Python, which gets the function by
    pickle, and has `grace` seconds to obey SIGTERM. Closing it also ends the programs that it has started.
    """

    def __init__(self, function: Callable[..., Any], *, is_new: bool = False, grace: float = GRACE_SECONDS) -> None:
        from multiprocessing.connection import Pipe

        self._is_idle = False
        self._connection, theirs = Pipe()
        self._group: Group
        with theirs:
            if CAN_FORK and not is_new:
                _flush_output()  # or both would write what is waiting
                self._group = Fork(partial(self._serve_in_fork, theirs, function))
            else:
                self._group = _start_python(theirs, grace)
                self._send(function)

    def _serve_in_fork(self, connection: Connection, function: Callable[..., Any]) -> None:
        self._connection.close()
        _serve(connection, function)

    @property
    def is_open(self) -> bool:
        return self._group.is_open

    def __call__(self, *arguments: Any, seconds: float = math.inf, listen: Callable[[Any], None] = print) -> Any:
        """Return what the function returns, or raise what it raises. `listen` gets what it gives to `send_to_caller`.

        A call that takes over `seconds` raises TimeoutError, and one whose process dies raises WorkerEnded. Either
        closes the worker, which stops even compiled code.
        """
        self._is_idle = False
        try:
            self._send(arguments)
            answer = self._await_answer(seconds, listen)
        except EOFError:
            self._group.wait(GRACE_SECONDS)  # for its own exit code
            self.close()
            raise WorkerEnded(self._group.poll() or 0) from None
        except BaseException:
            self.close()
            raise
        self._is_idle = True
        self._group.reported_cpu += answer.cpu
        count_cpu(answer.cpu)
        if answer.error is not None:
            raise answer.error
        return answer.value

    def _await_answer(self, seconds: float, listen: Callable[[Any], None]) -> _Answer:
        deadline = time.monotonic() + seconds
        while not isinstance(message := self._receive(deadline), _Answer):
            if isinstance(message, _Pause):
                paused = time.monotonic()
                self._receive(math.inf)
                deadline += time.monotonic() - paused
            else:
                listen(message)
        return message

    def _send(self, message: object) -> None:
        with contextlib.suppress(ConnectionError):  # it has ended, which shows when its answer is awaited
            self._connection.send(message)

    def _receive(self, deadline: float) -> Any:
        """Return the next message. Raise EOFError if the process has ended, and TimeoutError at the deadline."""
        while True:
            has_ended = self._group.poll() is not None  # a program that it left behind may hold the pipe open
            seconds = max(0, min(deadline - time.monotonic(), _SECONDS_BETWEEN_LOOKS))
            try:
                if self._connection.poll(seconds):
                    return self._connection.recv()
            except OSError:
                raise EOFError from None
            if has_ended:
                raise EOFError
            if time.monotonic() >= deadline:
                raise TimeoutError

    @staticmethod
    def end_all(workers: Sequence[Worker]) -> None:
        """End some workers at once, so that stubborn ones are waited for together. Their calls get WorkerEnded."""
        groups = [worker._group for worker in workers if worker.is_open]
        for group in groups:
            group.terminate()
        for group in groups:  # a guard keeps polling until its leader has been waited for
            group.wait()
        for group in groups:
            group.close()

    def close(self) -> None:
        """End it and its programs, and wait for that. An idle worker first closes its files."""
        try:
            if self._is_idle and self.is_open:
                self._is_idle = False
                self._send(None)
                self._group.wait(_SECONDS_TO_EXIT)
        finally:
            self._group.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _start_python(connection: Connection, grace: float) -> Program:
    """Start a new Python that serves the connection."""
    import subprocess

    handle = connection.fileno()
    options: dict[str, Any] = {"stdin": subprocess.DEVNULL}
    if isinstance(sys.stdout, io.StringIO):  # its output is hidden, as a fork's would be
        options |= {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    if sys.platform == "win32":
        os.set_handle_inheritable(handle, True)
        options["startupinfo"] = subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]})
    else:
        options["pass_fds"] = [handle]
    code = f"from {__name__} import _serve_in_new_python; _serve_in_new_python({handle})"
    return Program([sys.executable, "-P", "-c", code], grace=grace, **options)


# In a worker

_caller: Connection | None = None
_is_paused = False


def _forget_caller() -> None:
    global _caller, _is_paused
    if _caller:
        _caller.close()
    _caller = None
    _is_paused = False


after_fork(_forget_caller)


def _serve_in_new_python(handle: int) -> None:
    if sys.platform == "win32":
        from multiprocessing.connection import PipeConnection

        connection = PipeConnection(handle)
    else:
        from multiprocessing.connection import Connection

        os.set_inheritable(handle, False)
        connection = Connection(handle)
    with contextlib.suppress(EOFError):
        _serve(connection, connection.recv())
    gc.freeze()  # so that Python exits without a last search


def _serve(connection: Connection, function: Callable[..., Any]) -> None:
    """Answer each request with a call, until the request is None or the caller has gone."""
    global _caller
    _caller = connection
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        for arguments in iter(connection.recv, None):
            connection.send(_call(function, arguments))
    except (EOFError, ConnectionError):
        pass
    except Exception:  # as when an answer cannot be pickled
        traceback.print_exc()
    finally:
        _forget_caller()
        tidy_up()
        _flush_output()


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Answer:
    start = cpu_seconds()
    try:
        answer = _Answer(function(*arguments))
    except Exception as error:
        answer = _Answer(error=error)
    _flush_output()
    return answer._replace(cpu=cpu_seconds() - start)


def _flush_output() -> None:
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()


def log_to(stdout: Path, stderr: Path) -> None:
    """Append all that this process and its programs print to two files, which may be the same."""
    for descriptor, path in [(1, stdout), (2, stderr)]:
        with path.open("ab") as file:
            os.dup2(file.fileno(), descriptor)


def send_to_caller(message: object) -> None:
    """Give a message to the `listen` of the call that this worker is making."""
    if _caller:
        with contextlib.suppress(ConnectionError):  # the caller has gone, and this process is about to be ended
            _caller.send(message)


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """Leave the block out of the `seconds` of the call that this worker is making."""
    global _is_paused
    if _is_paused or threading.current_thread() is not threading.main_thread():
        yield
        return
    _is_paused = True
    send_to_caller(_Pause())
    try:
        yield
    finally:
        _is_paused = False
        send_to_caller(None)
