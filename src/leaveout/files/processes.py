"""Every process that leaveout starts, times or ends.

A process is ended with its family: all that it has started in turn. A small guard does the same if we are killed.
Forks and process groups are used where the system has them, and nothing rests on either.

The guard runs this file by its path, so it imports nothing of leaveout's.
"""

from __future__ import annotations

import _thread
import atexit
import contextlib
import gc
import io
import json
import math
import os
import pickle
import queue
import select
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple, NoReturn

import psutil

CAN_FORK = sys.platform == "linux" and hasattr(os, "fork")
"""macOS has forks too, but its own libraries crash in them."""
_IS_POSIX = hasattr(os, "killpg")

_THREAD_COUNTS = ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"]
# The number of threads changes the last bits of a product, and the hash seed the order of a set.
JOB_ENVIRONMENT = dict.fromkeys(_THREAD_COUNTS, "1") | {"PYTHONHASHSEED": "0", "PYTHONUTF8": "1", "MPLBACKEND": "agg"}

MARK = "LEAVEOUT_PROCESS"
"""A variable that a family inherits. It still shows whose a program is once that program's parent has gone."""
_GUARDS_MARK = "guard"

_SECONDS_TO_OBEY = 1
"""Between SIGTERM and SIGKILL."""
_SECONDS_TO_FINISH = 60
"""For an idle helper to close its files."""
_SECONDS_BETWEEN_LOOKS = 0.5


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def has_threads() -> bool:
    """Those of compiled code too. A fork lacks them, and would wait for them for ever."""
    try:
        return bool(psutil.Process().num_threads() > 1)
    except (psutil.Error, OSError):
        return True


def is_running(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except (psutil.Error, OSError):  # as where the system does not describe its processes
        return bool(psutil.pid_exists(pid))


def how_it_ended(code: int) -> str:
    """
    >>> how_it_ended(-15), how_it_ended(3)
    ('by SIGTERM', 'with code 3')
    """
    names = {number.value: number.name for number in signal.Signals}
    return f"by {names[-code]}" if -code in names else f"with code {code}"


# This process


class _State:
    """A fork starts with a new one."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.started: list[Process] = []
        self.guard: subprocess.Popen[bytes] | None = None
        self.own_family: _Family | None = None
        """Of the programs that users' functions start, in a command that runs those itself."""
        self.owns_files = False
        """Whether every open file is leaveout's or a user's function's, and none a calling program's."""
        self.parent: _Channel | None = None
        self.pauses = 0
        self.reported_cpu = 0.0


_state = _State()
_endings: list[Callable[[], None]] = []


def cpu_seconds() -> float:
    """Of this process, of its children that have ended, and of the programs that still work for it."""
    return time.process_time() + _childrens_cpu() + _state.reported_cpu


def _childrens_cpu() -> float:
    times = os.times()
    return times.children_user + times.children_system


def count_cpu(seconds: float) -> None:
    """For a program that goes on running, whose time the system does not yet count as ours."""
    _state.reported_cpu += seconds


def open_files() -> list[IO[Any]]:
    """Those in which Python may hold back what is written, each before the one that it wraps."""
    objects = gc.get_objects() if _state.owns_files else []
    kinds = {kind for kind in set(map(type, objects)) if io.IOBase in kind.__mro__}
    kinds |= {io.TextIOWrapper, io.BufferedWriter, io.BufferedRandom}
    files = []
    for file in [candidate for candidate in objects if type(candidate) in kinds]:
        with contextlib.suppress(Exception):
            if file.writable() and file.fileno() > 2:
                files.append(file)
    return sorted(files, key=lambda file: (not isinstance(file, io.TextIOBase), type(file).__module__ == "_io"))


def flush(files: Iterable[IO[Any]]) -> None:
    for file in [*files, sys.stdout, sys.stderr]:
        with contextlib.suppress(Exception):
            file.flush()


def at_exit(ending: Callable[[], None]) -> None:
    """As `atexit.register`, but also when a helper ends."""
    _endings.append(ending)


def after_fork(forget: Callable[[], None]) -> None:
    if CAN_FORK:
        os.register_at_fork(after_in_child=forget)


@atexit.register
def _finish() -> None:
    for ending in _endings:
        ending()
    close_all(list(_state.started))
    if _state.own_family:
        flush(open_files())
        _end_families([_state.own_family], os.getpid())
    _dismiss_guard()


def _finish_with_files() -> None:
    """For a process that is to end without Python's own tidying, which takes longer than a small job."""
    _finish()
    flush([])
    for file in open_files():
        with contextlib.suppress(Exception):
            file.close()


def _forget_parent() -> None:
    """A fork's copies of the pipes would hide their ends from those who wait for them."""
    global _state
    for process in _state.started:
        process.disown()
    if _state.guard and _state.guard.stdin:
        _state.guard.stdin.close()
    if _state.parent:
        _state.parent.close()
    _state = _State()


after_fork(_forget_parent)


def restart_as_a_job() -> None:
    """Take on a job's environment, to get a job's bits. NumPy reads it only when it loads."""
    if not JOB_ENVIRONMENT.items() <= os.environ.items():
        command = [sys.executable, "-P", "-m", "leaveout", *sys.argv[1:]]
        if _IS_POSIX:
            os.execve(sys.executable, command, os.environ | JOB_ENVIRONMENT)
        signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C reaches both, and is the new one's to report
        sys.exit(Program(command).wait())
    gc.set_threshold(700)  # Python's own, since users' code may leave large cycles behind
    _state.owns_files = True
    _state.own_family = _Family(None, _new_mark())
    _tell_guard()
    os.environ[MARK] = _state.own_family.mark


# Ending a family


class _Family(NamedTuple):
    leader: int | None
    mark: str
    patience: float = 0
    """The seconds that the guard gives the leader to end by itself."""


def _new_mark() -> str:
    """It starts with ours, so that a family's families belong to it."""
    return f"{os.environ.get(MARK, '')}/{os.urandom(8).hex()}"


def _end_families(families: Sequence[_Family], root: int | None = None, strangers: Iterable[int] = ()) -> None:
    """SIGTERM comes first, so that joblib's tracker and the like can remove their files.

    What descends from `root` ends too. `strangers` are known to be in no family, and are not looked at.
    """
    leaders = [family.leader for family in families if family.leader]
    marks = tuple(family.mark for family in families)
    members = _members({*leaders, root}, marks, strangers)
    followers = [member for member in members if member.pid not in leaders]
    if followers:
        for some in ([member for member in members if member.pid in leaders], followers):
            for member in some:
                with contextlib.suppress(psutil.Error):
                    member.terminate()
            _wait_for(some, _SECONDS_TO_OBEY)
        members += _members({*leaders, root}, marks, strangers)  # they may have started others meanwhile
    for leader in [*leaders, *(member.pid for member in members)] if _IS_POSIX else []:
        for kill in (os.killpg, os.kill):
            with contextlib.suppress(ProcessLookupError, PermissionError):  # most lead no group
                kill(leader, signal.SIGKILL)
    for member in members:
        with contextlib.suppress(psutil.Error):
            member.kill()
    _wait_for(followers, _SECONDS_TO_OBEY)


def _members(roots: set[int | None], marks: tuple[str, ...], strangers: Iterable[int]) -> list[psutil.Process]:
    """The roots, the processes that have one of the marks, and what descends from either; but not this process."""
    found = []
    children = defaultdict(list)
    for process in _younger_processes(strangers):
        with contextlib.suppress(psutil.Error, OSError):
            parent = process.ppid()
            mark = _mark_of(process)
            if mark == _GUARDS_MARK:  # it ends by itself, and knows processes that we cannot find
                continue
            children[parent].append(process)
            if process.pid in roots or (parent == os.getpid() and parent in roots) or mark.startswith(marks):
                found.append(process)
    for process in found:
        for child in children.pop(process.pid, []):
            # On Windows, an orphan goes on naming its parent's number after another process has got that.
            if child not in found and child.create_time() >= process.create_time():
                found.append(child)
    return found


def _mark_of(process: psutil.Process) -> str:
    try:
        return str(process.environ().get(MARK, ""))
    except (psutil.Error, OSError):
        return ""


def _younger_processes(strangers: Iterable[int]) -> Iterator[psutil.Process]:
    for pid in _all_pids().difference(strangers, [os.getpid()]):
        with contextlib.suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.create_time() >= psutil.Process().create_time():
                yield process


def _all_pids() -> set[int]:
    """None where the system does not list them. Process groups then have to do."""
    try:
        return set(psutil.pids())
    except (OSError, IndexError):
        return set()


def _wait_for(processes: Iterable[psutil.Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    for process in processes:
        with contextlib.suppress(psutil.Error):
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE and time.monotonic() < deadline:
                time.sleep(0.005)


# The guard, which ends our families when its input ends. Each line of that lists them all.
# It starts without `site`, which would take most of its time, and so is told where psutil is.

_GUARD = """
import signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
signal.signal(signal.SIGTERM, signal.SIG_IGN)
families = "[]"
for line in sys.stdin:
    families = line
import runpy
sys.path.append(sys.argv[2])
runpy.run_path(sys.argv[1], {"FAMILIES": families}, "__main__")
"""


def _tell_guard() -> None:
    with _state.lock:
        if _state.guard is None:
            _state.guard = subprocess.Popen(
                [sys.executable, "-P", "-S", "-c", _GUARD, __file__, str(Path(psutil.__file__).parents[1])],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {MARK: _GUARDS_MARK},
                process_group=0,
            )
        families = [process.family for process in _state.started]
        if _state.own_family:
            families.append(_state.own_family)
        assert _state.guard.stdin
        with contextlib.suppress(OSError):
            _state.guard.stdin.write(f"{json.dumps(families)}\n".encode())


def _dismiss_guard() -> None:
    with _state.lock:
        if _state.guard:
            with _state.guard:
                _state.guard.kill()
            _state.guard = None


def _end_orphans(families: list[_Family]) -> None:
    for family in families:
        with contextlib.suppress(psutil.Error, OSError):
            _wait_for([psutil.Process(family.leader)] if family.leader else [], family.patience)
    _end_families(families)


# Processes that we start


class Process:
    """It leads a process group, so a signal for ours does not reach it. It ends only with its whole family."""

    def __init__(self, patience: float = 0) -> None:
        _tell_guard()  # first, since the guard looks only at processes that are younger than itself
        self.family = _Family(None, _new_mark(), patience)
        self.strangers: set[int] = set()
        self.reported_cpu = 0.0

    def _has_started(self, pid: int) -> None:
        self.family = self.family._replace(leader=pid)
        with _state.lock:
            _state.started.append(self)
            _tell_guard()

    @property
    def is_ours(self) -> bool:
        """Not once it is closed, nor in a fork of the process that started it."""
        return self in _state.started

    def poll(self) -> int | None:
        """Its exit code, if it has ended."""
        raise NotImplementedError

    def reap(self) -> None:
        raise NotImplementedError

    def let_finish(self) -> None:
        """Have it do what it must before it is ended."""

    def disown(self) -> None:
        """Close our ends of its pipes."""

    def close(self) -> None:
        close_all([self])


def close_all(processes: Sequence[Process]) -> None:
    """Together, so that the stubborn ones are waited for only once."""
    try:
        for process in processes:
            if process.is_ours:
                process.let_finish()
    finally:
        _end([process for process in processes if process.is_ours])


def _end(processes: Sequence[Process]) -> None:
    if not processes:
        return
    strangers = set.intersection(*(process.strangers for process in processes))
    _end_families([process.family for process in processes], strangers=strangers)
    with _state.lock:
        for process in [process for process in processes if process.is_ours]:
            _state.started.remove(process)
            before = _childrens_cpu()
            process.reap()
            count_cpu(-min(process.reported_cpu, _childrens_cpu() - before))  # or it would count twice
            process.disown()
        _tell_guard()


class Program(Process):
    """It has a job's environment. The other arguments are Popen's. Closing it gives it `patience` to end by itself."""

    def __init__(
        self, command: list[str], environment: Mapping[str, str] = {}, patience: float = 0, **streams: Any
    ) -> None:
        super().__init__(patience)
        variables = {**os.environ, **JOB_ENVIRONMENT, **environment, MARK: self.family.mark}
        self.popen = subprocess.Popen(command, bufsize=0, env=variables, process_group=0, **streams)
        self._has_started(self.popen.pid)

    def poll(self) -> int | None:
        return self.popen.poll()

    def wait(self) -> int:
        return self.popen.wait()

    def reap(self) -> None:
        self.popen.kill()
        self.popen.wait()

    def let_finish(self) -> None:
        if self.family.patience:
            self._close_input()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.popen.wait(self.family.patience)

    def _close_input(self) -> None:
        if self.popen.stdin:
            with contextlib.suppress(OSError):
                self.popen.stdin.close()


class Adopted(Process):
    """A fork of one of our programs. It is to pass on the family's mark, and has no group of its own."""

    def __init__(self) -> None:
        super().__init__()
        self.strangers = _all_pids()

    def adopt(self, pid: int) -> None:
        self._has_started(pid)

    def poll(self) -> int | None:
        """Only its parent learns its exit code."""
        return None if self.family.leader is None or is_running(self.family.leader) else 0

    def reap(self) -> None:
        deadline = time.monotonic() + _SECONDS_TO_OBEY
        while self.poll() is None and time.monotonic() < deadline:
            time.sleep(0.001)


class Spool:
    """A file for a program's output. Unlike a pipe, it can be read without waiting on every system."""

    def __init__(self) -> None:
        self.writer = tempfile.NamedTemporaryFile()  # noqa: SIM115
        """Close this once the program has it. The file then goes when the last process lets go of it."""
        self.reader = io.FileIO(self.writer.name, opener=_open_temporary)


def _open_temporary(path: str, flags: int) -> int:
    return os.open(path, flags | getattr(os, "O_TEMPORARY", 0))


# Pythons that we exchange messages with


class _Channel:
    def __init__(self, reader: Any, writer: Any) -> None:
        self.reader = reader
        self.writer = writer

    @classmethod
    def to_parent(cls) -> _Channel:
        """It takes standard input and output. What is printed goes to standard error from now on."""
        channel = cls(io.FileIO(os.dup(0)), io.FileIO(os.dup(1), "w"))
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        return channel

    def send(self, message: object) -> None:
        """If the other end has gone, that shows when its answer is waited for."""
        pickled = pickle.dumps(message)
        unsent = memoryview(len(pickled).to_bytes(8) + pickled)
        with contextlib.suppress(OSError, ValueError):
            while unsent:
                unsent = unsent[self.writer.write(unsent) :]

    def receive(self) -> bytearray:
        return self._read(int.from_bytes(self._read(8)))

    def _read(self, size: int) -> bytearray:
        data = bytearray(size)
        unread = memoryview(data)
        while unread:
            count = self.reader.readinto(unread)
            if not count:
                raise EOFError
            unread = unread[count:]
        return data

    def close(self) -> None:
        self.reader.close()
        self.writer.close()


class _Python(Process):
    channel: _Channel

    def receive(self, seconds: float = math.inf) -> Any:
        """Raises TimeoutError after so many seconds, and EOFError if the process has ended."""
        deadline = time.monotonic() + seconds
        while True:
            has_ended = self.poll() is not None  # a process that it left behind may hold the pipe open
            message = self._next(max(0, min(deadline - time.monotonic(), _SECONDS_BETWEEN_LOOKS)))
            if message is not None:
                return pickle.loads(message)
            if has_ended:
                raise EOFError
            if time.monotonic() >= deadline:
                raise TimeoutError

    def _next(self, seconds: float) -> bytearray | None:
        raise NotImplementedError


class _Spawned(_Python, Program):
    """A new Python, which runs `code`. A thread reads from it, since Windows cannot poll a pipe."""

    def __init__(self, code: str, stderr: Any = None, patience: float = 0) -> None:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": stderr}
        super().__init__([sys.executable, "-P", "-c", code], {}, patience, **pipes)
        self.channel = _Channel(self.popen.stdout, self.popen.stdin)
        self._messages: queue.SimpleQueue[bytearray] = queue.SimpleQueue()
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        with self.channel.reader, contextlib.suppress(EOFError, OSError):
            while True:
                self._messages.put(self.channel.receive())
        self._messages.put(bytearray())  # unpickling this raises EOFError

    def _next(self, seconds: float) -> bytearray | None:
        try:
            return self._messages.get(timeout=seconds)
        except queue.Empty:
            return None

    def disown(self) -> None:
        self._close_input()


class _Forked(_Python):
    """A copy of this process, which calls `function` on request."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.strangers = _all_pids()  # so that a short job is not followed by a look at every process
        self._code: int | None = None
        their_requests, requests = os.pipe()
        answers, their_answers = os.pipe()
        self.channel = _Channel(io.FileIO(answers), io.FileIO(requests, "w"))
        flush(open_files())  # or both would write what is waiting
        owns_files = _state.owns_files
        self._pid = os.fork()
        if self._pid == 0:
            try:
                os.setpgid(0, 0)
                os.environ[MARK] = self.family.mark
                os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
                self.channel.close()
                if not owns_files:
                    gc.freeze()
                _serve(_Channel(io.FileIO(their_requests), io.FileIO(their_answers, "w")), function)
            finally:
                os._exit(1)
        os.close(their_requests)
        os.close(their_answers)
        self._answers = select.poll()
        self._answers.register(answers, select.POLLIN)
        self._has_started(self._pid)

    def _next(self, seconds: float) -> bytearray | None:
        return self.channel.receive() if self._answers.poll(1000 * seconds) else None

    def poll(self) -> int | None:
        return self._wait(os.WNOHANG)

    def reap(self) -> None:
        if self.poll() is None:
            os.kill(self._pid, signal.SIGKILL)
        self._wait(0)

    def _wait(self, options: int) -> int | None:
        if self._code is None:
            ended, status = os.waitpid(self._pid, options)
            self._code = os.waitstatus_to_exitcode(status) if ended else None
        return self._code

    def disown(self) -> None:
        self.channel.close()


# A helper, which calls one function for us


class HelperEnded(ChildProcessError):
    def __init__(self, code: int) -> None:
        super().__init__(f"The process ended {how_it_ended(code)}.")
        self.code = code

    def __reduce__(self) -> tuple[Any, ...]:
        return HelperEnded, (self.code,)


class _Answer(NamedTuple):
    value: Any = None
    error: Exception | None = None
    cpu: float = 0


_PAUSE = "pause"
_RESUME = "resume"


class Helper:
    """Another process, which calls `function` on request. Nothing that the function does reaches us.

    It is a fork where that is safe and `is_new` is not set. Otherwise it is a new Python, and gets the function by
    pickle. A call raises HelperEnded if the process dies.
    """

    def __init__(self, function: Callable[..., Any], *, is_new: bool = False) -> None:
        self._is_idle = False
        self._is_ready = False
        self._function = function
        self._process: _Python
        if CAN_FORK and not is_new:
            self._process = _Forked(function)
        else:
            is_hidden = isinstance(sys.stdout, io.StringIO)  # as it would be in a fork
            code = f"from {__name__} import _serve_parent; _serve_parent()"
            self._process = _Spawned(code, subprocess.DEVNULL if is_hidden else None)

    @property
    def is_open(self) -> bool:
        return self._process.is_ours

    def __call__(self, *arguments: Any, seconds: float = math.inf) -> Any:
        """A call that takes over `seconds` is ended with its process, even in compiled code. That is a TimeoutError."""
        self._is_idle = False
        try:
            if not self._is_ready:
                self._get_ready()
            self._process.channel.send(arguments)
            answer = self._answer(seconds)
        except EOFError:
            self.close()
            raise HelperEnded(self._process.poll() or 0) from None
        except BaseException:
            self.close()
            raise
        self._is_idle = True
        self._process.reported_cpu += answer.cpu
        count_cpu(answer.cpu)
        if answer.error is not None:
            raise answer.error
        return answer.value

    def _get_ready(self) -> None:
        if isinstance(self._process, _Spawned):
            self._process.channel.send(self._function)
        self._process.receive()
        self._is_ready = True

    def _answer(self, seconds: float) -> _Answer:
        deadline = time.monotonic() + seconds
        while True:
            message = self._process.receive(deadline - time.monotonic())
            if isinstance(message, _Answer):
                return message
            paused = time.monotonic()
            self._process.receive()
            deadline += time.monotonic() - paused

    def close(self) -> None:
        close_helpers([self])

    def _let_finish(self) -> None:
        if self._is_idle and self.is_open:
            self._is_idle = False
            self._process.channel.send(None)
            with contextlib.suppress(EOFError, TimeoutError):
                self._answer(_SECONDS_TO_FINISH)


def close_helpers(helpers: Sequence[Helper]) -> None:
    """Another thread may be waiting for one of them, and then gets HelperEnded."""
    try:
        for helper in helpers:
            helper._let_finish()
    finally:
        close_all([helper._process for helper in helpers])


# In a helper


def _serve_parent() -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    channel = _Channel.to_parent()
    try:
        function = pickle.loads(channel.receive())
    except EOFError:
        os._exit(1)
    _serve(channel, function)


def _serve(channel: _Channel, function: Callable[..., Any]) -> NoReturn:
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    _state.parent = channel
    _state.owns_files = True
    try:
        channel.send(None)
        for arguments in iter(lambda: pickle.loads(channel.receive()), None):
            channel.send(_call(function, arguments))
        _state.parent = None
        _finish_with_files()
        channel.send(_Answer())
        channel.receive()  # its programs are easier to find while it is there
    except (EOFError, SystemExit):
        _finish_with_files()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _call(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Answer:
    start = cpu_seconds()
    try:
        answer = _Answer(function(*arguments))
    except Exception as error:
        answer = _Answer(error=error)
    flush([])
    return answer._replace(cpu=cpu_seconds() - start)


def tidy_up_on_sigterm() -> None:
    """In a helper that runs none of the user's code, and so can be trusted to notice."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """The block does not count towards the `seconds` of the call that this helper is making."""
    parent = _state.parent if threading.current_thread() is threading.main_thread() else None
    if parent is None or _state.pauses:
        yield
        return
    _state.pauses += 1
    parent.send(_PAUSE)
    try:
        yield
    finally:
        _state.pauses -= 1
        parent.send(_RESUME)


# A new Python that does one thing for us, and is interrupted when we stop listening


class Child:
    """Our end of it. `code` must call `parents_request`. Once interrupted, it has `patience` seconds to end."""

    def __init__(self, code: str, request: object, stderr: IO[bytes], patience: float) -> None:
        self._process = _Spawned(code, stderr, patience)
        self._request = request

    def messages(self) -> Iterator[Any]:
        """Send the request, and give what it sends back until it has ended."""
        self._process.channel.send(self._request)
        with contextlib.suppress(EOFError):
            while True:
                yield self._process.receive()

    def end(self) -> int:
        """Gives its exit code."""
        try:
            self._process.close()
        finally:
            if not (_state.started or _state.own_family):  # a notebook lives on, and should be left with nothing
                _dismiss_guard()
        return self._process.poll() or 0


def parents_request() -> tuple[Any, Callable[[Any], None]]:
    """In a Child: the request, and the function that sends messages back."""
    channel = _Channel.to_parent()
    request = pickle.loads(channel.receive())
    signal.signal(signal.SIGINT, signal.default_int_handler)
    _state.owns_files = True

    def watch() -> None:
        with contextlib.suppress(EOFError, OSError):
            channel.receive()  # nothing more is sent, so this ends when the other end closes
        if _IS_POSIX:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        else:
            _thread.interrupt_main()

    threading.Thread(target=watch, daemon=True).start()
    return request, channel.send


def end_this_child() -> NoReturn:
    """In a Child that was interrupted. Its parent, or that one's guard, ends what users' functions have started."""
    _finish()
    os._exit(1)


if __name__ == "__main__":
    _end_orphans([_Family(*family) for family in json.loads(globals()["FAMILIES"])])
