"""Find the users' functions that a study names, in Python, in R and in other environments."""

import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from leaveout.errors import suggest
from leaveout.processes.workers import Worker
from leaveout.simulation.functions.protocol import UserFunction, as_written
from leaveout.simulation.functions.python import inspect_function
from leaveout.simulation.sessions.session import end_interpreters
from leaveout.study.preloading import preload_imports_of

if TYPE_CHECKING:  # only a study that uses R or another environment loads the code for it
    from leaveout.simulation.r.inspection import RFile

_REFERENCE = re.compile(r"(.+\.py):(\w+)|(.+\.[Rr]):([\w.]+)")
_FILE = re.compile(r"\.py|\.[Rr]:")


class FunctionFinder:
    """Finds a study's functions by their references, and reads each once.

    `settings` are the values that any of the study's functions may be given. `given` has the functions that are in no
    file, under the texts that stand for them in the study's keys.

    Users' files are loaded in a worker, so nothing that they do reaches this process. Close the finder to end it.
    """

    def __init__(self, folder: Path, settings: Any, given: Mapping[str, UserFunction]) -> None:
        self._given = given
        self._folder = folder
        self._texts = frozenset(_texts_in(settings))
        self._worker: Worker | None = None
        self._functions: dict[tuple[str, frozenset[str], str | None], UserFunction] = {}
        self._r_files: dict[tuple[Path, str], RFile] = {}
        end_interpreters()  # one that still runs may have older packages loaded

    def close(self) -> None:
        if self._worker:
            self._worker.close()
        end_interpreters()

    def is_reference(self, text: object) -> bool:
        """Return whether the text names a user's function, and not a formula or a built-in."""
        if not isinstance(text, str):
            return False
        return text in self._given or (bool(_FILE.search(text)) and "(" not in text)

    def find(self, reference: str, options: Any = None, interpreter: str | None = None) -> UserFunction:
        """Return a function. A method's may have `options`, and the `interpreter` of an environment of its own."""
        if reference in self._given:
            return self._given[reference]
        key = reference, self._texts.union(_texts_in(options)), interpreter
        if key not in self._functions:
            self._functions[key] = self._read(*key)
        return self._functions[key]

    def _read(self, reference: str, texts: frozenset[str], interpreter: str | None) -> UserFunction:
        match = _REFERENCE.fullmatch(reference.strip())
        if not match:
            raise ValueError(f"{reference!r} is no function. Write file.py:function or file.R:function.")
        file, name = filter(None, match.groups())
        path = (self._folder / file).resolve()
        if not path.is_file():
            others = [other.name for other in self._folder.glob(f"*{path.suffix}")]
            raise ValueError(f"there is no file {file} beside the study file. {suggest(file, others)}")
        if not file.endswith(".py"):
            return self._read_r(path, name, texts, interpreter)
        if interpreter:
            from leaveout.simulation.environments.function import inspect_in_environment

            python = self._program(interpreter, "python")
            return inspect_in_environment(python, interpreter, path, name, self._folder.resolve())
        if preload_imports_of(path, self._folder.resolve()) and self._worker:
            self._worker.close()  # a new fork shares those packages
            self._worker = None
        self._worker = self._worker or Worker(inspect_function)
        try:
            function: UserFunction = self._worker(path, name, self._folder.resolve(), texts)
        except ChildProcessError:
            raise ValueError(f"{path.name} ends its own process as it loads. Mend that first.") from None
        return function

    def _program(self, interpreter: str, usual_name: str) -> str:
        """Return the whole path of a program that is named from the study's folder, or that is on PATH."""
        # Not resolved, since a virtual environment's Python is a link to one that lacks its packages.
        path = self._folder.resolve() / os.path.expanduser(interpreter)  # noqa: PTH111
        program = shutil.which(path if path.exists() or os.sep in interpreter else interpreter)
        if program:
            return str(Path(program).absolute())
        cure = "Build that environment, and give its program's path from the study file's folder."
        if shutil.which(path / "bin" / usual_name):
            cure = f"Write {Path(interpreter, 'bin', usual_name)}."
        raise ValueError(f"there is no program {interpreter} to run. {cure}")

    def _read_r(self, path: Path, name: str, texts: frozenset[str], interpreter: str | None) -> UserFunction:
        from leaveout.simulation.r.function import RFunction
        from leaveout.simulation.r.inspection import RFile
        from leaveout.simulation.r.session import r_launcher

        rscript = self._program(interpreter, "Rscript") if interpreter else shutil.which("Rscript")
        if not rscript:
            raise ValueError("a function in R needs Rscript, which is not on PATH. Install R.")
        if (path, rscript) not in self._r_files:
            self._r_files[path, rscript] = RFile(path, r_launcher(rscript))
        return RFunction.of(self._r_files[path, rscript], name, texts, interpreter)


def _texts_in(value: Any) -> Iterator[str]:
    value = as_written(value)
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)
