"""All that a live function or value reaches, and a digest of it that is the same after a restart.

The walk follows what cloudpickle would carry. The bytes of a pickle would not serve: they change with line numbers,
with the order of sets, and with which equal strings happen to be one object.
"""

import ast
import functools
import hashlib
import pickle
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from leaveout.live.pickling import Modules, Pickler, special_reduction
from leaveout.usercode.bytecode import Mentions, essence
from leaveout.usercode.dependencies import LOADING
from leaveout.usercode.modules import is_installed
from leaveout.usercode.seeds import GENERATORS
from leaveout.usercode.statements import names_in_text

_NUMBERS = {type(None), bool, int, float, complex}
_REFLECTION = {"globals", "eval", "exec"}
_BOOKKEEPING = {
    *("__doc__", "__module__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl"),
    *("__builtins__", "__loader__", "__spec__", "__file__", "__cached__", "__warningregistry__"),
}
"""Attributes of classes and modules that Python keeps for itself."""


class NotCarried(ValueError):
    """The message names the value and the cure."""


class Reach:
    """`settings` are the texts that a function may be given. One such as "y ~ tr(x)" can make it call another."""

    def __init__(self, value: Any, name: str, settings: Iterable[str], modules: Modules) -> None:
        self._modules = modules
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        """By identity: its position, and the value itself, which keeps that identity from being used again."""
        self._trail = [name]
        self._mentions: dict[FunctionType, Mentions] = {}
        self.texts = set(settings)
        self.packages: set[str] = set()
        """The installed modules."""
        self.own_names: dict[str, set[str]] = {}
        """For the user's own modules, the functions and classes that are reached in each."""
        self.own_imports: set[str] = set()
        """The user's own modules that are reached as a whole."""
        self.statements: set[str] = set()
        """The imports within functions, as source."""
        self.whole_modules: set[str] = set()
        """Those that a job could not import."""
        self.classes: list[type] = []
        """Those that are carried whole."""
        self.extra_globals: dict[FunctionType, dict[str, Any]] = {}
        """The global variables of each function. cloudpickle would miss those that only a formula names."""
        try:
            self._add(value)
            self._add_named_in_texts()
        except RecursionError:
            raise NotCarried(f"{name} holds values that are nested too deeply to be sent to the jobs.") from None
        self._add_submodules()
        self.digest = self._hash.hexdigest()

    @property
    def functions(self) -> list[FunctionType]:
        """Those that are carried whole."""
        return list(self._mentions)

    @property
    def names_in_texts(self) -> set[str]:
        """What a model's formula, or `eval`, could look up."""
        names = {name for text in self.texts for name in _looked_up(text)}
        builds_formulas = any("~" in text for text in self.texts)
        if builds_formulas or any(_REFLECTION & mentions.globals for mentions in self._mentions.values()):
            names.update(filter(str.isidentifier, self.texts))
        return names

    def _write(self, *parts: object) -> None:
        self._hash.update(ascii(parts).encode())

    def _add(self, value: Any) -> None:
        kind = type(value)
        if kind in _NUMBERS or kind is bytes:
            self._write(value)
        elif kind is str:
            self._write(value)
            self.texts.add(value)
        elif kind is tuple:
            self._add_items("tuple", value)
        elif kind is frozenset:
            self._add_set(value)
        elif kind is CodeType:
            self._write(essence(value))
        elif isinstance(value, np.dtype):
            self._write(value)
        elif isinstance(value, ModuleType) and self._modules.is_importable(value.__name__):
            self._add_import(value.__name__)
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
        elif kind is np.ndarray:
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
        """Each item by itself, since their order changes from one Python to the next."""
        outer = self._hash
        seen_before = len(self._seen)
        digests = []
        for item in items:
            self._hash = hashlib.sha256()
            self._add(item)
            digests.append(self._hash.hexdigest())
            while len(self._seen) > seen_before:
                self._seen.popitem()
        self._hash = outer
        self._write(type(items).__name__, sorted(digests))

    def _add_array(self, array: Any) -> None:
        self._write("array", array.dtype, array.shape, array.flags.fnc)  # the layout changes the last bits of a sum
        if array.dtype.hasobject:
            outer = self.texts
            self.texts = set()
            self._add(array.ravel().tolist())
            # A column of a million labels holds no names of files or of variables, though it may hold formulas.
            outer.update(text for text in self.texts if "~" in text)
            self.texts = outer
        else:
            self._hash.update(array.tobytes())

    def _add_object(self, value: Any) -> None:
        if isinstance(value, functools.partial):
            for name, argument in value.keywords.items():
                with self._within(name):
                    self._refuse_generator(argument)
        content = _content(value)
        if content is not None:
            self._add((type(value), content))
            return
        try:
            reduction = special_reduction(value, self._modules) or _reduction(value)
        except RecursionError:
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
        mentions = Mentions(function.__code__)
        self._mentions[function] = mentions
        self._note_home(function.__module__)
        self.texts |= mentions.texts
        if not is_installed(function.__code__.co_filename):
            self.statements |= {statement for statement in mentions.imports if not statement.startswith("from .")}
            self.statements |= mentions.names & LOADING
        self._write("function", function.__name__, essence(function.__code__))
        self._add((function.__defaults__, function.__kwdefaults__, function.__annotations__, vars(function)))
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            for value in _contents(cell):
                self._add_variable(name, value)
        self.extra_globals[function] = {}
        self._add_globals(function, mentions.globals)

    def _add_globals(self, function: FunctionType, names: set[str]) -> None:
        for name in sorted((names & function.__globals__.keys()) - _BOOKKEEPING):
            self.extra_globals[function][name] = function.__globals__[name]
            self._add_variable(name, function.__globals__[name])

    def _add_variable(self, name: str, value: Any) -> None:
        self._write(name)
        with self._within(name):
            self._refuse_generator(value)
            self._add(value)

    def _add_named_in_texts(self) -> None:
        """Add the variables that texts name. This repeats, since those may hold more texts and functions."""
        counts = None
        while counts != (len(self.texts), len(self._mentions)):
            counts = len(self.texts), len(self._mentions)
            names = self.names_in_texts
            for function, mentions in list(self._mentions.items()):
                if not self._modules.is_package(function.__globals__.get("__name__") or ""):
                    self._add_globals(function, names - mentions.variables - self.extra_globals[function].keys())

    def _add_class(self, kind: type) -> None:
        self.classes.append(kind)
        self._note_home(kind.__module__)
        self._write("class", kind.__name__)
        self._add((type(kind), kind.__bases__))
        self._add_attributes(kind)

    def _add_module(self, module: ModuleType) -> None:
        if module.__name__ == "__main__":
            raise self._refusal("which is the whole notebook or script. Use its variables by their own names.")
        self._note_home(module.__name__)
        self._write("module", module.__name__)
        self._add_attributes(module)

    def _add_attributes(self, owner: type | ModuleType) -> None:
        for name, value in list(vars(owner).items()):
            is_unused = name == "__annotations__" and not value  # a look at a class's annotations adds them
            if name not in _BOOKKEEPING and not is_unused:
                self._add_variable(name, value)

    # What a job imports

    def _note_home(self, module: str | None) -> None:
        if module and not self._modules.is_importable(module):
            self.whole_modules.add(module)

    def _add_import(self, module: str) -> None:
        self._write("import", module)
        self._note_import(module)

    def _note_import(self, module: str) -> None:
        if self._modules.is_package(module):
            self.packages.add(module)
        else:
            self.own_imports.add(module)

    def _add_by_name(self, module: str, name: str) -> None:
        self._write("name", module, name)
        if module.startswith(f"{__package__}."):  # this package is in every fingerprint
            return
        if self._modules.is_package(module):
            self.packages.add(module)
        elif self._modules.is_importable(module):
            self.own_names.setdefault(module, set()).add(name.partition(".")[0])

    def _add_submodules(self) -> None:
        """After `import package.part`, a function's variable holds only the package."""
        names = {name for mentions in self._mentions.values() for name in mentions.names}
        parents = [*self.packages, *self.own_imports]
        for parent in parents:  # the list grows
            for module in {f"{parent}.{name}" for name in names} & sys.modules.keys():
                parents.append(module)
                self._note_import(module)

    # Refusals

    @contextmanager
    def _within(self, name: str) -> Iterator[None]:
        self._trail.append(name)
        yield
        self._trail.pop()

    def _refuse_generator(self, value: Any) -> None:
        if isinstance(value, GENERATORS) and not special_reduction(value, self._modules):
            raise self._refusal(
                "a random generator from outside. Each job would get a copy and draw the same numbers. "
                "Give the function a parameter `rng`, draw from that, and pass it on to its helpers."
            )

    def _refusal(self, reason: str) -> NotCarried:
        first, *others = self._trail
        if not others:
            return NotCarried(f"this is {first}, {reason}")
        path = f" (through {', '.join(others[:-1])})" if others[:-1] else ""
        return NotCarried(f"{first} uses `{others[-1]}`{path}, {reason}")


def _contents(cell: Any) -> list[Any]:
    """A variable of the enclosing function may have no value yet."""
    with suppress(ValueError):
        return [cell.cell_contents]
    return []


def _reduction(value: Any) -> Any:
    reduce = Pickler.dispatch_table.get(type(value))
    return reduce(value) if reduce else value.__reduce_ex__(5)


def _content(value: Any) -> Any:
    """What counts in an object whose pickle also shows how it was built, or what it has been used for."""
    package = type(value).__module__.partition(".")[0]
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


def _looked_up(text: str) -> set[str]:
    """The names in a formula or a query. A message with brackets, such as "the fit(s) failed", has none."""
    names = names_in_text(text)
    if names and not {"~", "@"} & set(text):
        try:
            ast.parse(text.strip().replace(":", "*"), mode="eval")
        except (SyntaxError, ValueError):
            return set()
    return names
