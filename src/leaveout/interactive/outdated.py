"""Refuse a function that has been redefined. A study keeps the old one when a notebook's cell is run again."""

import functools
import inspect
import re
import sys
from types import FunctionType
from typing import Any

from leaveout.usercode.bytecode import normalised


def refuse_redefined(value: Any) -> None:
    """Raise ValueError if the name of a function, or of an object's class, now stands for other code."""
    if name := _replaced_name(value):
        raise ValueError(
            f"{name} has been defined again, and this study still has the old {name}. Make the study again with "
            "lo.Study(...). To compare the two, give each a name of its own."
        )


def _replaced_name(value: Any) -> str | None:
    while isinstance(value, functools.partial):
        value = value.func
    old = value if hasattr(value, "__qualname__") else type(value)
    newer = getattr(sys.modules.get(getattr(old, "__module__", "")), old.__qualname__, old)
    if newer is old:
        return None
    old_functions = _functions_in(old)
    new_functions = _functions_in(newer)
    # The functions that a loop makes share their code, and a wrapper holds the function whose name it has taken.
    is_from_loop = any(new.__code__ is function.__code__ for new in new_functions for function in old_functions)
    is_wrapped = any(held is old for new in new_functions for held in inspect.getclosurevars(new).nonlocals.values())
    if is_from_loop or is_wrapped or not new_functions:
        return None
    is_same = list(map(_as_typed, old_functions)) == list(map(_as_typed, new_functions))
    return None if is_same else str(old.__qualname__)


def _as_typed(function: FunctionType) -> tuple[Any, ...]:
    defaults = repr((function.__defaults__, function.__kwdefaults__))
    return normalised(function.__code__), re.sub(r" at 0x\w+", "", defaults)


def _functions_in(definition: Any) -> list[FunctionType]:
    """Return a function without its decorators, or the methods of a class."""
    members = vars(definition).values() if isinstance(definition, type) else [definition]
    unwrapped = [inspect.unwrap(member) for member in members if callable(member)]
    return [function for function in unwrapped if isinstance(function, FunctionType)]
