"""Where a study would run other code than its author is likely to think. Each check yields its warnings."""

import ast
import functools
import inspect
import sys
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

from leaveout.live.pickling import file_of
from leaveout.messages import listed
from leaveout.usercode.bytecode import essence, with_nested


def redefinitions(values: Iterable[Any]) -> Iterator[str]:
    """A study holds the function that it was given, and running that function's cell again makes another."""
    for name in dict.fromkeys(filter(None, map(_replaced_name, values))):
        yield (
            f"{name} has been defined again, and this study still has the old {name}. "
            "To use the new one, make the study again with lo.Study(...)."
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
    return essence(function.__code__), repr(function.__defaults__), repr(function.__kwdefaults__)


def _functions_in(definition: Any) -> list[FunctionType]:
    """A function without its decorators, or the methods of a class."""
    members = vars(definition).values() if isinstance(definition, type) else [definition]
    unwrapped = [inspect.unwrap(member) for member in members if callable(member)]
    return [function for function in unwrapped if isinstance(function, FunctionType)]


def outdated_modules(names: set[str]) -> Iterator[str]:
    """Jobs import the user's modules from their files. Those may have been edited, or the modules changed in memory."""
    modules = [sys.modules[name] for name in sorted(names) if name in sys.modules]
    for module in modules:
        file = file_of(module)
        differing: list[str] = []
        if file and file.suffix == ".py":
            with suppress(OSError, SyntaxError):  # these are reported when the study is read
                differing = list(_differing(module, file))
        if file and differing:
            yield (
                f"{module.__name__} as it is loaded here differs from {file.name}, in {listed(differing)}. The study "
                "uses the file. If you edited the file, reload the module. If you changed the module from here, "
                "edit the file instead, or pass the value under `constants`."
            )


def _differing(module: ModuleType, file: Path) -> Iterator[str]:
    """The names of its functions, classes and literals that are not as the file has them."""
    tree = ast.parse(file.read_bytes())
    in_file = {essence(code) for code in with_nested(compile(tree, str(file), "exec", dont_inherit=True))}
    # A name that the file goes on to use at its top level, or declares global, may rightly have another value.
    outside_functions = [node for node in tree.body if not isinstance(node, ast.FunctionDef | ast.ClassDef)]
    uses = Counter(node.id for top in outside_functions for node in ast.walk(top) if isinstance(node, ast.Name))
    global_names = {name for node in ast.walk(tree) if isinstance(node, ast.Global) for name in node.names}
    for statement in tree.body:
        match statement:
            case ast.FunctionDef(name) | ast.ClassDef(name) if not uses[name] and name not in global_names:
                functions = _functions_in(vars(module).get(name))
                if statement.decorator_list or isinstance(statement, ast.ClassDef):
                    functions = [function for function in functions if function.__code__.co_filename == str(file)]
                if any(essence(function.__code__) not in in_file for function in functions):
                    yield name
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value) if uses[name] == 1:
                if value and name not in global_names and _is_other_literal(vars(module).get(name), value):
                    yield name


def _is_other_literal(loaded: Any, source: ast.expr) -> bool:
    try:
        literal = ast.literal_eval(source)
    except (ValueError, TypeError):
        return False
    is_cache = literal in ([], {})
    return not is_cache and (type(loaded) is not type(literal) or bool(loaded != literal))
