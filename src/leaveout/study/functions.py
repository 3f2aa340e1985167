"""Find the users' functions that a study names as `file.py:function` or `file.R:function`."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from leaveout.messages import suggest
from leaveout.processes.worker import Worker
from leaveout.rcode.inspection import RFile
from leaveout.rcode.rfunction import RFunction
from leaveout.rcode.session import end_r
from leaveout.usercode.protocol import UserFunction, as_written
from leaveout.usercode.python import PythonFunction, inspect_function

_REFERENCE = re.compile(r"(.+\.py):(\w+)|(.+\.[Rr]):([\w.]+)")
_FILE = re.compile(r"\.py|\.[Rr]:")


class FunctionFinder:
    """Finds a study's functions by their references, and reads each once.

    `settings` are the values that any of the study's functions may be given.

    `given` has the functions that are in no file, under the texts that stand for them in the study's keys.
    Users' files are loaded in a worker, so nothing that they do reaches this process. Close the finder to end it.
    """

    def __init__(self, folder: Path, settings: Any, given: Mapping[str, UserFunction]) -> None:
        self._given = given
        self._folder = folder
        self._settings = settings
        self._worker: Worker | None = None
        self._functions: dict[tuple[str, frozenset[str]], UserFunction] = {}
        self._modules: dict[str, Path] = {}
        self._r_files: dict[Path, RFile] = {}

    def close(self) -> None:
        if self._worker:
            self._worker.close()
        end_r()

    def is_reference(self, text: object) -> bool:
        """Return whether the text names a user's function, and not a formula or a built-in."""
        if not isinstance(text, str):
            return False
        return text in self._given or (bool(_FILE.search(text)) and "(" not in text)

    def find(self, reference: str, options: Any = None) -> UserFunction:
        if reference in self._given:
            return self._given[reference]
        texts = frozenset(_texts_in([self._settings, options]))
        if (reference, texts) not in self._functions:
            self._functions[reference, texts] = self._read(reference, texts)
        return self._functions[reference, texts]

    def _read(self, reference: str, texts: frozenset[str]) -> UserFunction:
        match = _REFERENCE.fullmatch(reference.strip())
        if not match:
            raise ValueError(f"{reference!r} is no function. Write file.py:function or file.R:function.")
        file, name = filter(None, match.groups())
        path = (self._folder / file).resolve()
        if not path.is_file():
            others = [other.name for other in self._folder.glob(f"*{path.suffix}")]
            raise ValueError(f"there is no file {file} beside the study file. {suggest(file, others)}")
        return self._read_python(path, name, texts) if file.endswith(".py") else self._read_r(path, name, texts)

    def _read_r(self, path: Path, name: str, texts: frozenset[str]) -> RFunction:
        if not self._r_files:
            end_r()  # an R process that still runs may have older packages loaded
        if path not in self._r_files:
            self._r_files[path] = RFile(path)
        return RFunction.of(self._r_files[path], name, texts)

    def _read_python(self, path: Path, name: str, texts: frozenset[str]) -> PythonFunction:
        self._worker = self._worker or Worker(inspect_function)
        try:
            function: PythonFunction = self._worker(path, name, self._folder.resolve(), texts)
        except ChildProcessError:
            raise ValueError(f"{path.name} ends its own process as it loads. Mend that first.") from None
        for module, file in function.dependencies.sources.modules.items():  # the functions may share a process
            other = self._modules.setdefault(module, file)
            if other != file:
                raise ValueError(f"the study imports both {other} and {file} as {module!r}. Rename one.")
        return function


def _texts_in(value: Any) -> Iterator[str]:
    value = as_written(value)
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)
