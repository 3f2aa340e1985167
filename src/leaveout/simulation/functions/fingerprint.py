"""The fingerprint of a Python function: its code, and the values of all that it reaches.

The walk follows what a pickle would carry, as far as the installed packages, which count by their versions. The bytes
of a pickle would not serve: they change with line numbers, with the order of sets, and with which equal strings
happen to be one object.
"""

import ast
import hashlib
import os
import pickle
import random
import re
import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.util import resolve_name
from operator import methodcaller
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from leaveout.fingerprints import LIBRARY_CODE, build, code_of, fingerprint, portable
from leaveout.simulation.functions.bytecode import ReferencedNames, normalised
from leaveout.simulation.functions.modules import loaded_module
from leaveout.simulation.functions.pickling import Modules, Pickler, special_reduction
from leaveout.simulation.functions.protocol import environment_variables
from leaveout.simulation.functions.sources import Sources, actions, imported_names, unfilled_arrays

_NUMBERS = {type(None), bool, int, float, complex}
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_REFLECTIVE_FUNCTIONS = {"globals", "eval", "exec", "__import__"}
_REFLECTIVE_ATTRIBUTES = {"modules", "__globals__", "f_globals", "__subclasses__", "import_module"}
"""Attributes through which code can reach a variable without naming it, as through `_REFLECTIVE_FUNCTIONS`."""
_BOOKKEEPING = {
    *("__doc__", "__module__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl"),
    *("__builtins__", "__loader__", "__spec__", "__file__", "__cached__", "__warningregistry__"),
    *("__name__", "__package__", "__path__"),
}
"""Attributes of classes and modules that Python keeps for itself."""

Namespace = dict[str, Any]


class Unpicklable(ValueError):
    """A value that cannot be sent to the jobs. The message names the value and the cure."""


@dataclass(frozen=True)
class Dependencies:
    """What a walk found, without the values themselves."""

    digests: dict[str, str]
    """The hash of each variable's value, by its file and its name."""
    sources: Sources
    statements: str
    """The fingerprint of the statements that count in those files."""
    packages: set[str]
    """The installed modules that it uses."""
    texts: set[str]
    """The strings in its code and its values, which may name files."""
    is_opaque: bool
    """Whether its values do not tell all. Its files then count whole, and so do those that they read as they load."""
    has_generators: bool

    @property
    def fingerprint(self) -> str:
        tops = sorted({name.partition(".")[0] for name in self.packages} - sys.stdlib_module_names)
        builds = [code_of(LIBRARY_CODE) if top == "leaveout" else build(top) for top in tops]
        return fingerprint(self.digests, self.statements, builds)

    @property
    def imports(self) -> set[str]:
        """The installed modules that a job imports for it, whether it uses them or not."""
        return self.packages.union(*self.sources.imports.values())


class Walk:
    """One pass over all that a function or a value reaches. Call `from_value` or `from_file`, once.

    `settings` are the texts that the function may be given: one such as "y ~ tr(x)" can make it call another.
    Paths count as seen from `folder`.
    """

    def __init__(self, settings: Iterable[str], modules: Modules, folder: Path) -> None:
        self._modules = modules
        self._folder = folder
        self._is_in_file = False
        self._unstable: set[str] = set()
        self._unfilled: set[str] = set()
        """The variables from `np.empty`. Two loads may find the same in their memory, by chance."""
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        """The position and the value of each object seen, by `id`. Holding the value keeps its id from reuse."""
        self._trail: tuple[str, ...] = ()
        """The chain of names that leads to the value at hand."""
        self._labels: dict[int, str] = {}
        """The label of each namespace, such as its file, by its `id`."""
        self._waiting: dict[str, tuple[Namespace, str, tuple[str, ...]]] = {}
        """The namespace, the name and the trail of each variable that is yet to be hashed."""
        self._digests: dict[str, str] = {}
        self._sources = Sources(modules.users_folders)
        self._packages: set[str] = set()
        self._texts = set(settings)
        self._is_opaque = False
        self.functions: dict[FunctionType, ReferencedNames] = {}
        """The user's own functions that were reached, each with the names in its code."""
        self.classes: list[type] = []
        self.homes: set[str] = set()
        """The modules that define those functions and classes."""
        self.variables: list[tuple[Namespace, str]] = []
        """The global variables whose values count."""
        self.generators: list[tuple[str, Any]] = []
        """The random generators, each with the name of its variable."""

    def from_value(self, value: Any, name: str) -> Dependencies:
        """Return the dependencies of a notebook's function or value. Raise Unpicklable if no job could be sent it."""
        self._trail = (name,)
        self._digests[""] = self._digest(value)
        return self._finish()

    def from_file(self, module: ModuleType, name: str, unstable: Collection[str]) -> Dependencies:
        """Return the dependencies of a function in a file that has just loaded.

        The `unstable` variables differ from one load to the next.
        """
        self._is_in_file = True
        self._unstable = set(unstable)
        self._queue(vars(module), [name])
        return self._finish()

    def _finish(self) -> Dependencies:
        self._add_variables()
        is_opaque = self._is_opaque
        for path in list(self._sources.hashes):
            self._sources.add(path, is_whole=is_opaque)
            self._queue_actions(path)
        self._add_variables()
        self._add_submodules()
        self._packages.update(*(self._sources.imports.get(path, ()) for path in self._sources.whole))
        if any({"environ", "getenv"} & names.names for names in self.functions.values()):
            self._digests["the environment"] = fingerprint(environment_variables(self._texts))
        texts = {text for text in self._texts if len(text) < 300}
        statements = self._sources.fingerprint()
        digests = dict(sorted(self._digests.items()))
        return Dependencies(digests, self._sources, statements, self._packages, texts, is_opaque, bool(self.generators))

    # Global variables

    def _file_of(self, namespace: Namespace) -> Path | None:
        """The user's file that a job runs to get a namespace. A notebook or a script has none."""
        file = namespace.get("__file__")
        is_run = self._is_in_file or self._modules.is_importable(namespace.get("__name__", ""))
        return Path(file).absolute() if is_run and isinstance(file, str) and Path(file).is_file() else None

    def _queue(self, namespace: Namespace, names: Iterable[str]) -> None:
        """Queue some global variables, for `_add_variables` to hash."""
        if id(namespace) not in self._labels:
            file = self._file_of(namespace)
            label = portable(str(file), self._folder) if file else str(namespace.get("__name__"))
            namesakes = sum(other.rstrip("+") == label for other in self._labels.values())
            self._labels[id(namespace)] = label + "+" * namesakes
            if file:
                self._sources.add(file)
            if file and file.suffix == ".py" and self._is_in_file:
                self._unfilled |= {f"{self._labels[id(namespace)]}:{name}" for name in unfilled_arrays(file)}
        for name in (namespace.keys() & names) - _BOOKKEEPING:
            key = f"{self._labels[id(namespace)]}:{name}"
            if key not in self._digests:
                self._waiting.setdefault(key, (namespace, name, (*self._trail, name)))

    def _queue_actions(self, path: Path) -> None:
        """Queue the variables that a file's top-level statements use, as `DIGITS` in `getcontext().prec = DIGITS`."""
        module = loaded_module(path)
        if module and path.suffix == ".py":
            names = [node for action in actions(path) for node in ast.walk(action) if isinstance(node, ast.Name)]
            stored = {name.id for name in names if isinstance(name.ctx, ast.Store)}
            self._queue(vars(module), {name.id for name in names} - stored)

    def _add_variables(self) -> None:
        """Hash the queued variables, and those that they lead to, in an order that no hash seed changes."""
        while self._waiting or self._queue_named_in_texts():
            key = min(self._waiting)
            namespace, name, self._trail = self._waiting.pop(key)
            self._digests[key] = ""
            value = namespace[name]
            if key in self._unfilled and type(value) is np.ndarray:
                value = value.dtype, value.shape, value.strides
                self._is_opaque = True
            seen_before = len(self._seen)
            try:
                digest = self._digest(value)
            except Unpicklable:
                if not (self._is_in_file or self._file_of(namespace)):
                    raise
                self._forget_since(seen_before)
                self._is_opaque = True
                continue
            self.variables.append((namespace, name))
            if key in self._unstable:
                self._is_opaque = True
            else:
                self._digests[key] = digest

    def _queue_named_in_texts(self) -> bool:
        """Queue the variables that a model's formula, or `eval`, could look up. Return whether any are new."""
        names = {name for text in self._texts for name in names_in_text(text)}
        if any("~" in text for text in self._texts) or any(map(_is_reflective, self.functions.values())):
            names.update(filter(str.isidentifier, self._texts))
        for function, referenced in self.functions.items():
            self._queue(function.__globals__, names - referenced.variables)
        return bool(self._waiting)

    # Any value

    def _digest(self, value: Any) -> str:
        outer = self._hash
        self._hash = inner = hashlib.sha256()
        try:
            self._add(value)
        except RecursionError:
            raise self._refusal("which holds values that are nested too deeply to be sent to the jobs.") from None
        finally:
            self._hash = outer
        return inner.hexdigest()

    def _forget_since(self, count: int) -> None:
        while len(self._seen) > count:
            self._seen.popitem()

    def _write(self, *parts: object) -> None:
        self._hash.update(ascii(parts).encode())

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _NUMBERS or isinstance(value, np.dtype):
            self._write(value)
        elif kind is str or isinstance(value, PurePath):
            text = str(value)
            self._write(kind is str, portable(text, self._folder) if self._folder.anchor in text else text)
            self._texts.add(text)
        elif kind is bytes:
            self._write(hashlib.sha256(value).digest())
        elif kind is tuple:
            self._add_items("tuple", value)
        elif kind is frozenset:
            self._add_set(value)
        elif kind is CodeType:
            self._write(normalised(value))
        elif isinstance(value, ModuleType) and self._modules.is_package(value.__name__):
            self._add_by_name(value.__name__, "")
        elif isinstance(value, type | FunctionType) and self._modules.has_by_name(value):
            self._add_by_name(value.__module__, value.__qualname__)
        elif id(value) in self._seen:
            position, _ = self._seen[id(value)]
            self._write("again", position)
        else:
            self._seen[id(value)] = len(self._seen), value
            self._add_new(value)

    def _add_new(self, value: Any) -> None:
        kind = type(value)
        if kind is list:
            self._add_items("list", value)
        elif kind is dict:
            self._add_items("dict", [part for pair in value.items() for part in pair])
        elif kind is set:
            self._add_set(value)
        elif kind is bytearray or kind is pickle.PickleBuffer:
            self._write(hashlib.sha256(value).hexdigest())
        elif kind is np.ndarray or kind is np.memmap:
            self._add_array(value)
        elif kind is FunctionType and not special_reduction(value, self._modules):
            self._add_function(value)
        elif isinstance(value, type):
            self._add_class(value)
        elif isinstance(value, ModuleType):
            self._add_module(value)
        else:
            self._add_object(value)

    # Data

    def _add_items(self, kind: str, items: list[Any] | tuple[Any, ...]) -> None:
        self._write(kind, len(items))
        if set(map(type, items)) <= _NUMBERS:  # quickly
            self._write(items)
            return
        for item in items:
            self._add(item)

    def _add_set(self, items: set[Any] | frozenset[Any]) -> None:
        """Hash each item by itself and sort the hashes, since a set's order changes from one Python to the next."""
        seen_before = len(self._seen)
        digests = []
        for item in items:
            digests.append(self._digest(item))
            self._forget_since(seen_before)
        self._write(type(items).__name__, sorted(digests))

    def _add_array(self, array: Any) -> None:
        self._write("array", array.dtype, array.shape, array.flags.fnc)  # the layout changes the last bits of a sum
        if array.dtype.hasobject:
            outer = self._texts
            self._texts = set()
            self._add(array.ravel().tolist())
            # A column of a million labels holds no names of files or of variables, though it may hold formulas.
            outer.update(text for text in self._texts if "~" in text)
            self._texts = outer
        else:
            self._hash.update(array.ravel().view(np.uint8) if array.nbytes else b"")

    def _add_object(self, value: Any) -> None:
        if isinstance(value, _GENERATORS) and not special_reduction(value, self._modules):
            self.generators.append((self._trail[-1], value))
        content = _state_to_hash(value)
        if content is not None:
            self._add((type(value), content))
            return
        reduce = Pickler.dispatch_table.get(type(value), methodcaller("__reduce_ex__", 5))
        try:
            reduction = special_reduction(value, self._modules) or reduce(value)
        except (RecursionError, MemoryError):
            raise
        except Exception as error:
            raise self._refusal(
                f"which holds a {type(value).__name__} that cannot be sent to the jobs ({error}). "
                "Make or open it inside the function; name a file under `inputs`."
            ) from None
        if isinstance(reduction, str):
            self._add_by_name(pickle.whichmodule(value, reduction), reduction)  # type: ignore[attr-defined]
            return
        for part in reduction:
            self._add(list(part) if isinstance(part, Iterator) else part)

    # Code

    def _add_function(self, function: FunctionType) -> None:
        self._write("function", function.__name__, normalised(function.__code__))
        namespace = function.__globals__
        if self._modules.is_package(namespace.get("__name__") or ""):  # such as a decorator's wrapper
            self._packages.add(namespace["__name__"])
        else:
            self._queue_referenced(function)
        self._add((function.__defaults__, function.__kwdefaults__, function.__annotations__, vars(function)))
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            for value in _cell_value(cell):
                self._add_attribute(name, value)

    def _queue_referenced(self, function: FunctionType) -> None:
        """Queue the global variables that one of the user's functions names, and add the modules that it imports."""
        referenced = ReferencedNames(function.__code__)
        namespace = function.__globals__
        file = self._file_of(namespace)
        self.functions[function] = referenced
        self.homes.add(function.__module__)
        self._texts |= referenced.texts
        self._queue(namespace, referenced.globals)
        if file and _is_reflective(referenced):
            self._is_opaque = True
            self._queue(namespace, list(namespace))
        imports = ast.parse("\n".join(sorted(referenced.imports)))
        # It may be the first to import them, and then their values are not there to be seen.
        self._packages |= self._sources.add_imports(imports, file or self._folder / "notebook", is_whole=True)
        for name, level in imported_names(imports):
            with suppress(ImportError):
                parts = resolve_name("." * level + name, namespace.get("__package__")).split(".")
                for module in {".".join(parts[: end + 1]) for end in range(len(parts))} & sys.modules.keys():
                    if self._modules.is_importable(module) and not self._modules.is_package(module):
                        self._queue(vars(sys.modules[module]), dir(sys.modules[module]))

    def _add_class(self, kind: type) -> None:
        self.classes.append(kind)
        self.homes.add(kind.__module__)
        if self._modules.is_importable(kind.__module__) and not self._modules.is_package(kind.__module__):
            # A job finds the class of a stored sample under this name.
            self._queue(vars(sys.modules[kind.__module__]), [kind.__qualname__.partition(".")[0]])
        self._write("class", kind.__name__)
        self._add((type(kind), kind.__bases__))
        for name, value in list(vars(kind).items()):
            is_unused = name == "__annotations__" and not value  # a look at a class's annotations adds them
            if name not in _BOOKKEEPING and not is_unused:
                self._add_attribute(name, value)

    def _add_attribute(self, name: str, value: Any) -> None:
        self._write(name)
        outer = self._trail
        self._trail = (*outer, name)
        self._add(value)
        self._trail = outer

    def _add_module(self, module: ModuleType) -> None:
        """Add one of the user's own modules, which counts by all its variables."""
        if module.__name__ == "__main__":
            raise self._refusal("which is the whole notebook or script. Use its variables by their own names.")
        self.homes.add(module.__name__)
        self._queue(vars(module), list(vars(module)))
        self._write("module", self._labels[id(vars(module))])

    def _add_by_name(self, module: str, name: str) -> None:
        self._write("name", module, name)
        if module.startswith(f"{__package__}."):  # this package is in every fingerprint
            return
        if self._modules.is_package(module):
            self._packages.add(module)
        elif module in sys.modules and (file := self._file_of(vars(sys.modules[module]))):
            self._sources.add(file, is_whole=True)  # such as the user's own compiled module

    def _add_submodules(self) -> None:
        """Add the loaded submodules that the code names. After `import a.b`, a variable holds only the package."""
        names = {name for referenced in self.functions.values() for name in referenced.names}
        parents = list(self._packages)
        for parent in parents:  # the list grows
            parents += {f"{parent}.{name}" for name in names} & sys.modules.keys()
        self._packages.update(parents)

    def _refusal(self, reason: str) -> Unpicklable:
        first, *others = self._trail
        if not others:
            return Unpicklable(f"this is {first}, {reason}")
        path = f" (through {', '.join(others[:-1])})" if others[:-1] else ""
        return Unpicklable(f"{first} uses `{others[-1]}`{path}, {reason}")


def names_in_text(text: str) -> set[str]:
    """The names that a model's formula or a pandas query could look up. A message with brackets has none.

    >>> sorted(names_in_text("y ~ tr(x)")), names_in_text("x > @CUT"), names_in_text("the fit(s) failed")
    (['tr', 'x', 'y'], {'CUT'}, set())
    """
    if "~" in text or (re.search(r"\w\(", text) and ("@" in text or _is_expression(text))):
        return set(re.findall(r"[^\W\d]\w*", text))
    return set(re.findall(r"@(\w+)", text))


def _is_expression(text: str) -> bool:
    try:
        ast.parse(text.strip().replace(":", "*"), mode="eval")
    except (SyntaxError, ValueError):
        return False
    return True


def _is_reflective(referenced: ReferencedNames) -> bool:
    return bool(_REFLECTIVE_FUNCTIONS & referenced.globals or _REFLECTIVE_ATTRIBUTES & referenced.names)


def _cell_value(cell: Any) -> list[Any]:
    """Return a closure cell's value in a list, or an empty list if the enclosing function has not yet set it."""
    with suppress(ValueError):
        return [cell.cell_contents]
    return []


def _state_to_hash(value: Any) -> Any:
    """Return what to hash for an object whose pickle also shows how it was built or used. None for any other."""
    package = type(value).__module__.partition(".")[0]
    if value is os.environ:  # only the variables that the code names count
        return "the environment"
    if package == "pandas":
        return _pandas_content(value)
    if package == "numba":
        return _numba_content(value)
    return None


def _pandas_content(value: Any) -> Any:
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return value.columns, value.index, [column.array for _, column in value.items()], dict(value.attrs)
    if isinstance(value, pd.Series):
        return value.name, value.index, value.array, dict(value.attrs)
    if isinstance(value, pd.CategoricalDtype):
        return value.categories, value.ordered
    if isinstance(value, pd.api.extensions.ExtensionDtype):
        return repr(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        is_backed_by_numpy = isinstance(value, pd.arrays.NumpyExtensionArray | pd.arrays.DatetimeArray)
        return value.dtype, np.array(value, dtype=None if is_backed_by_numpy else object)
    return None


def _numba_content(value: Any) -> Any:
    from numba.core.types import Type
    from numba.core.typing import Signature

    if isinstance(value, Type | Signature):
        return str(value)
    if hasattr(value, "_reduce_states"):
        return {name: state for name, state in value._reduce_states().items() if name != "uuid"}
    return None
