"""Notice when a function no longer sees the objects that it saw, as a lambda made in a loop may not."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from types import CodeType, FunctionType
from typing import Any


class OuterVariables:
    """The variables that a function reads from outside itself, and whether they still name the same objects."""

    def __init__(self, function: Callable[..., Any] | None = None) -> None:
        self._function = function
        self._remembered = dict(_outer_values(function))

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle as empty: modules cannot be pickled, and copies would all seem new."""
        return OuterVariables, ()

    def rebound(self) -> list[str]:
        """The names that now stand for other objects."""
        return [name for name, value in _outer_values(self._function) if self._remembered.get(name, value) is not value]

    def accept(self) -> None:
        """Remember the objects that the names stand for now."""
        self._remembered = {name: value for name, value in _outer_values(self._function) if name in self._remembered}

    def forget_rebound(self) -> None:
        for name in self.rebound():
            del self._remembered[name]


def _outer_values(function: Callable[..., Any] | None) -> Iterator[tuple[str, Any]]:
    if not isinstance(function, FunctionType):
        return
    code = function.__code__
    global_names = _names_in(code).difference(code.co_freevars) & function.__globals__.keys()
    for name in sorted(global_names):
        yield name, function.__globals__[name]
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # it has no value yet
            yield name, cell.cell_contents


def _names_in(code: CodeType) -> set[str]:
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):  # a function or a comprehension inside it
            names |= _names_in(constant)
    return names
