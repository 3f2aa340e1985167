"""The variables that a function reads from outside itself, and whether they still name the same objects."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any


class Variables:
    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        self._function, self._then = function, dict(_current(function))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Modules cannot be pickled, and copies would all seem new."""
        return Variables, ()

    def rebound(self) -> list[str]:
        return [name for name, value in _current(self._function) if self._then.get(name, value) is not value]

    def accept(self) -> None:
        self._then = {name: value for name, value in _current(self._function) if name in self._then}

    def forget_rebound(self) -> None:
        for name in self.rebound():
            del self._then[name]


def _current(function: Callable[..., Any] | None) -> Iterator[tuple[str, Any]]:
    if not isinstance(function, FunctionType):
        return
    code = function.__code__
    for name in sorted(_names(code).difference(code.co_freevars) & function.__globals__.keys()):
        yield name, function.__globals__[name]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            yield name, cell.cell_contents


def _names(code: CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(own) for own in code.co_consts if isinstance(own, CodeType)))
