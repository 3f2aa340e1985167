"""The other environment's side of leaveout; function.py has ours. It needs only Python 3.8 and NumPy.

Each line of its input invites it to serve leaveout. As a template, it forks a fresh Python for each. Otherwise it
serves one. It loads a file and calls a function as simulation/functions/ does in leaveout's own processes.
"""

from __future__ import annotations

import ast
import contextlib
import dataclasses
import importlib.metadata
import importlib.util
import inspect
import io
import numbers
import os
import pickle
import platform
import random
import runpy
import signal
import socket
import struct
import sys
import sysconfig
import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

HERE = Path(__file__).parent
PICKLE_PROTOCOL = 4
_HEADER = struct.Struct("=3d")
_SYSTEM = {Path(sysconfig.get_path("stdlib")), Path(sys.base_prefix, "lib"), Path(sys.prefix, "share")}

# Values from leaveout. values.py pickles them, with calls of these functions for what differs between versions.


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "leaveout.simulation.environments.helper":
            return globals()[name]
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module.replace("pathlib._local", "pathlib"), name)


def _unpickled(pickled: bytes) -> Any:
    return _Unpickler(io.BytesIO(pickled)).load()


def from_pandas(maker: str, keywords: dict[str, Any]) -> Any:
    made: Any = importlib.import_module("pandas")
    for name in maker.split("."):
        made = getattr(made, name)
    return made(**keywords)


def data_frame(columns: list[Any], names: Any, index: Any) -> Any:
    frame = from_pandas("DataFrame", {"data": dict(enumerate(columns))})
    frame.index, frame.columns = index, names
    return frame


def global_generator() -> Any:
    return np.random.mtrand._rand


def users_definition(module: str, name: str, file: str) -> Any:
    """Return a class or a function of the user's, unless its module's name means another file here."""
    found: Any = importlib.import_module(module)
    if found.__file__ != file:
        raise ImportError(f"it holds a {name} from {file}, and {module} is {found.__file__} for this method")
    for part in name.split("."):
        found = getattr(found, part)
    return found


# Results for leaveout, which has none of this environment's classes


def _plain(value: Any) -> Any:
    """Return a result as numbers, texts, arrays, lists and dicts. Anything else goes as its repr, in bytes."""
    if isinstance(value, (float, numbers.Real, np.bool_)):
        return float(value)
    pandas = sys.modules.get("pandas")
    if value is None or value is getattr(pandas, "NA", None):
        return None
    if isinstance(value, str):
        return str(value)
    if pandas and isinstance(value, (pandas.Series, pandas.DataFrame)):
        if not value.index.is_unique:
            raise TypeError("the function returned a table with a label twice in its index.")
        value = value.to_dict("index") if value.ndim == 2 else dict(value)
    elif isinstance(value, tuple) and hasattr(value, "_asdict"):
        value = {name: item for name, item in value._asdict().items() if not name.startswith("_")}
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple, range)):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        array = value if np.ma.isMaskedArray(value) else np.asarray(value)
        return np.frompyfunc(_plain, 1, 1)(array) if array.dtype.hasobject else array
    return repr(value).encode()


# A session


def _is_installed(file: str) -> bool:
    return bool({"site-packages", "dist-packages"} & {*Path(file).parts} or _SYSTEM & {*Path(file).parents})


def _traceback(error: BaseException) -> str:
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename == __file__:
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


class Session:
    """Answers leaveout's requests. Each public method is a command."""

    def __init__(self, invitation: str) -> None:
        port, password = invitation.split()
        self._connection, self._progress = sockets = [socket.socket(), socket.socket()]
        for end in sockets:
            end.connect(("127.0.0.1", int(port)))
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            end.sendall(password.encode())
        self._pid = os.getpid()
        self._notes: dict[str, list[str]] = {"pid": [str(self._pid)]}
        self._is_watching = False
        self._is_paused = False
        self._usual_path = list(sys.path)
        self._users_modules: list[ModuleType] = []

    def serve(self) -> None:
        sys.addaudithook(self._on_event)
        self._answer(None)
        with self._connection.makefile("rb") as requests:
            while requests.peek(1):
                command, arguments = pickle.load(requests)
                self._answer(getattr(self, command)(*arguments))

    def _answer(self, value: Any) -> None:
        value_bytes, note_bytes = (pickle.dumps(part, PICKLE_PROTOCOL) for part in (value, self._take_notes()))
        for file in [sys.stdout, sys.stderr, *self._open_files()]:  # leaveout may end this process after any answer
            with contextlib.suppress(Exception):
                file.flush()
        cpu = time.process_time() + os.times().children_user + os.times().children_system
        self._progress.sendall(b"|")
        self._connection.sendall(_HEADER.pack(cpu, len(value_bytes), len(note_bytes)) + value_bytes + note_bytes)

    def _open_files(self) -> list[io.IOBase]:
        values = [value for module in self._users_modules for value in reversed(vars(module).values())]
        return [value for value in values if issubclass(type(value), io.IOBase)]

    # What happened beside a value

    def _note(self, **notes: object) -> None:
        for name, note in notes.items():
            self._notes.setdefault(name, []).append(str(note))

    def _take_notes(self) -> dict[str, list[str]]:
        notes, self._notes = self._notes, {}
        return notes

    def _note_error(self, error: BaseException) -> None:
        kind = "MemoryError" if isinstance(error, MemoryError) else type(error).__name__
        self._note(error=error, kind=kind, calls=_traceback(error), errno=getattr(error, "errno", None))
        if isinstance(error, ModuleNotFoundError) and error.name:
            self._note(missing=error.name)

    def _on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not self._is_watching or isinstance(arguments[0], int):
            return
        path = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
        if _is_installed(path):
            return
        if arguments[2] & (os.O_WRONLY | os.O_RDWR):
            self._note(written=path)
            return
        with contextlib.suppress(ValueError):  # an import may open only the bytecode
            path = importlib.util.source_from_cache(path)
        self._note(read=path, times=os.path.getmtime(path) if os.path.exists(path) else 0)  # noqa: PTH110, PTH204

    @contextlib.contextmanager
    def _off_the_clock(self) -> Iterator[None]:
        if self._is_paused or os.getpid() != self._pid or threading.current_thread() is not threading.main_thread():
            yield
            return
        self._is_paused = True
        self._connection.sendall(bytes(_HEADER.size))
        try:
            yield
        finally:
            self._is_paused = False
            self._connection.sendall(bytes(_HEADER.size))

    # What leaveout may ask

    def load(self, file: str, package: str | None, folders: list[str], compiled_cache: str) -> None:
        path = Path(file)
        sys.path[:0] = folders
        os.environ["NUMBA_CACHE_DIR"] = compiled_cache
        is_taken = "." in path.stem or path.stem in sys.modules or path.stem in getattr(sys, "stdlib_module_names", ())
        module = ModuleType(f"_study_{path.stem.replace('.', '_')}" if is_taken else path.stem)
        module.__file__, module.__package__ = file, package
        self._module = sys.modules[module.__name__] = module
        self._users_modules.append(module)
        before = set(sys.modules)
        np.random.seed(0)  # noqa: NPY002
        random.seed(0)
        warnings.simplefilter("always", append=True)
        self._is_watching = True
        try:
            exec(compile(path.read_bytes(), file, "exec", dont_inherit=True), vars(module))
        except (Exception, SystemExit) as error:
            self._note_error(error)
            lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
            for line in lines[-1:] or [getattr(error, "lineno", 1)]:
                self._note(line=line)
        self._is_watching = False
        for name in sorted(sys.modules.keys() - before):
            other = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if other and not _is_installed(other):
                self._users_modules.append(sys.modules[name])
        self._settings = Path.cwd(), list(warnings.filters), np.geterr()
        runpy.run_path(str(HERE.parent / "functions" / "clock.py"))["leave_loading_out"](self._off_the_clock)

    def describe(self, name: str) -> dict[str, Any]:
        """Return what leaveout needs to know of the loaded files, with a function's signature if they have it."""
        files = [str(module.__file__) for module in self._users_modules]
        trees = [ast.parse(Path(file).read_bytes()) for file in files if file.endswith(".py")]
        nodes = [node for tree in trees for node in ast.walk(tree)]
        function = getattr(self._module, name, None)
        described: dict[str, Any] = {
            "files": files,
            "texts": {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)},
            "names": {getattr(node, "attr", None) or getattr(node, "id", "") for node in nodes},
            "modules": list(sys.modules),
            "functions": [other for other, value in vars(self._module).items() if inspect.isfunction(value)],
        }
        if callable(function):
            parameters = [  # without their defaults and annotations, which may be of any class
                (parameter.name, int(parameter.kind), parameter.default is not parameter.empty)
                for parameter in inspect.signature(function).parameters.values()
            ]
            doc = inspect.getdoc(getattr(function, "func", function)) or ""
            described["signature"] = parameters, list(getattr(function, "keywords", ())), doc
        return described

    def installed(self) -> tuple[str, dict[str, str], list[str]]:
        """Return Python's version, each package's, and what else tells two builds of those versions apart."""
        versions = {}
        builds = [file.stem for file in Path(sys.prefix, "conda-meta").glob("*.json")]  # such as its BLAS
        for package in reversed(list(importlib.metadata.distributions(path=self._usual_path))):
            metadata = package.metadata
            if metadata and "Name" in metadata:
                versions[metadata["Name"]] = metadata["Version"]
            if package.read_text("direct_url.json"):  # one from a folder may change under one version
                builds += [
                    line for line in (package.read_text("RECORD") or "").splitlines() if ".dist-info" not in line
                ]
        return platform.python_version(), dict(sorted(versions.items())), sorted(builds)

    def call(self, name: str, fixed: bytes, positional: list[str], entropy: Any, requests: list[Any]) -> list[Any]:
        """Call a function for each request, and return the pickled value, the notes and the seconds of each call."""
        outcomes = []
        for replicate, (numpys_seed, pythons_seed), changing in requests:
            value, seconds = b"", 0.0
            try:
                named = _unpickled(fixed)  # anew for each call, which may change them in place
                named.update({parameter: _unpickled(pickled) for parameter, pickled in changing.items()})
            except Exception as error:
                self._note_error(error)
                self._note(unreadable=True)
            else:
                if entropy:
                    seed = np.random.SeedSequence(np.array(entropy, np.uint32), spawn_key=(replicate,))
                    named["rng"] = np.random.default_rng(seed)
                np.random.seed(numpys_seed)  # noqa: NPY002
                random.seed(pythons_seed)
                value, seconds = self._call_once(getattr(self._module, name), list(map(named.pop, positional)), named)
            outcomes.append((value, self._take_notes(), seconds))
            self._progress.sendall(b".")
        return outcomes

    def _call_once(self, function: Any, positional: list[Any], named: dict[str, Any]) -> tuple[bytes, float]:
        folder, filters, numpy_errors = self._settings
        os.chdir(folder)
        np.seterr(**numpy_errors)
        warnings.resetwarnings()
        warnings.filters[:] = filters  # type: ignore[index]
        warnings.showwarning = lambda message, kind, *_: self._note(warnings=message, kinds=kind.__name__)
        self._is_watching = True
        start = time.perf_counter()
        try:
            value = function(*positional, **named)
            seconds = time.perf_counter() - start
            return pickle.dumps(_plain(value), PICKLE_PROTOCOL), seconds
        except (Exception, SystemExit) as error:
            self._note_error(error)
            return b"", time.perf_counter() - start
        finally:
            self._is_watching = False

    def finish(self) -> None:
        for file in self._open_files():
            with contextlib.suppress(Exception):
                if file.fileno() > 2:
                    file.close()


def main(mode: str, *shared_modules: str) -> None:
    sys.path[:] = [folder for folder in sys.path if Path(folder).resolve() != HERE.resolve()]
    sys.argv[1:] = []
    for name in ("numpy.random", *shared_modules):
        with contextlib.suppress(Exception):  # the user's file will meet the error again
            importlib.import_module(name)
    sys.dont_write_bytecode = True  # Python would miss a quick edit
    if mode == "serve":
        Session(input()).serve()
        return
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that a fork that has ended is gone
    for invitation in sys.stdin:
        if os.fork() == 0:
            try:
                os.setpgrp()  # so that it ends with its programs
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                sys.stdin = Path(os.devnull).open()  # noqa: SIM115
                os.dup2(sys.stdin.fileno(), 0)
                Session(invitation).serve()
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
