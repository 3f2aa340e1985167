"""Which functions and classes are pickled by name, and which by value. cloudpickle does it, with a few more rules."""

import functools
import importlib
import marshal
import os
import pickle
import random
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ExtensionFileLoader, SourceFileLoader
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from leaveout.simulation.functions.modules import is_installed
from leaveout.simulation.functions.sources import local_files

FOLDER = "\0."
"""What stands, in an archive's pickles, for the study's folder or for one above it."""
_CachedFunction = type(functools.cache(len))
_DISPATCH = functools.singledispatch(len).__code__  # type: ignore[attr-defined]
_PLAIN_LOADERS = (SourceFileLoader, ExtensionFileLoader)
_IS_HEAP_TYPE = 1 << 9
"""The flag of a class that is not built into Python or a compiled module."""


def import_path() -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(Path(folder).absolute()) for folder in sys.path))


def file_of(module: ModuleType) -> Path | None:
    file = vars(module).get("__file__")
    return Path(file).absolute() if isinstance(file, str) else None


class Modules:
    """Tells the kinds of module apart, for a job that has the folders `path` to import from."""

    def __init__(self, path: Sequence[str]) -> None:
        self.users_folders = [folder for folder in path if not is_installed(folder)]
        self._importable: dict[str, bool] = {}

    def is_package(self, name: str) -> bool:
        """Return whether a module is installed, and not the user's own."""
        top = name.partition(".")[0]
        module = sys.modules.get(top)
        if module is None or top == "__main__":
            return False
        location = file_of(module) or next(iter(vars(module).get("__path__", [])), None)
        if location is None:
            return top in sys.builtin_module_names or top in sys.stdlib_module_names
        return top == "leaveout" or is_installed(str(location))

    def is_importable(self, name: str) -> bool:
        """Return whether a job that imports a module gets the same one. A notebook, a script or a test fails that."""
        if name not in self._importable:
            self._importable[name] = self._look_for(name)
        return self._importable[name]

    def _look_for(self, name: str) -> bool:
        module = sys.modules.get(name)
        if module is None or name == "__main__" or name in cloudpickle.list_registry_pickle_by_value():
            return False
        if self.is_package(name):
            return True
        if file_of(module) is None:
            return "__path__" in vars(module)  # a folder without __init__.py
        spec = module.__spec__
        # A job would run it without the hook that loaded it; or would start the study again, as it is doing now.
        if spec is None or type(spec.loader) not in _PLAIN_LOADERS or getattr(spec, "_initializing", False):
            return False
        files = list(local_files(name, self.users_folders))
        return bool(files) and files[-1].resolve() == Path(str(file_of(module))).resolve()

    def has_by_name(self, definition: Any) -> bool:
        """Whether a function or a class is an installed package's, so that its name says all."""
        if isinstance(definition, type) and not definition.__flags__ & _IS_HEAP_TYPE:
            return True
        module = getattr(definition, "__module__", None)
        if not (isinstance(module, str) and module in sys.modules and self.is_package(module)):
            return False
        member: Any = sys.modules[module]
        for part in getattr(definition, "__qualname__", "").split("."):
            member = getattr(member, part, None)
        return member is definition


def global_generator(name: str) -> Any:
    """Return the global generator behind the functions of `np.random` ("numpy") or of `random`."""
    return np.random.mtrand._rand if name == "numpy" else random.random.__self__  # type: ignore[attr-defined]


def _cached(function: Callable[..., Any], maxsize: int | None, typed: bool) -> Any:
    return functools.lru_cache(maxsize, typed)(function)


def _dispatching(registry: dict[type, Callable[..., Any]]) -> Any:
    function = functools.singledispatch(registry[object])
    for kind, implementation in registry.items():
        function.register(kind, implementation)
    return function


def special_reduction(value: Any, modules: Modules) -> tuple[Any, ...] | None:
    """Return a pickle reduction for a value on which cloudpickle would fail or do the wrong thing, or else None."""
    # SciPy's distributions hold NumPy's global generator. A copy of it would not be seeded before each call.
    for name in ("numpy", "random"):
        if value is global_generator(name):
            return global_generator, (name,)
    if type(value) is _CachedFunction and not modules.has_by_name(value):
        parameters = value.cache_parameters()
        return _cached, (value.__wrapped__, parameters["maxsize"], parameters["typed"])
    if type(value) is FunctionType and value.__code__ is _DISPATCH and not modules.has_by_name(value):
        return _dispatching, (dict(vars(value)["registry"]),)
    if type(value) is CodeType:  # cloudpickle would drop the name of its file, which a traceback needs
        return marshal.loads, (marshal.dumps(value),)
    if type(value) is functools.cached_property:
        return functools.cached_property, (value.func,), {"attrname": value.attrname}
    return None


class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def __init__(self, file: Any, modules: Modules) -> None:
        super().__init__(file, protocol=5)
        self._modules = modules

    def reducer_override(self, value: Any) -> Any:
        return special_reduction(value, self._modules) or super().reducer_override(value)


class _Variables(NamedTuple):
    """Unpickles as the namespace of a module."""

    module: str

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (sys.modules[self.module],)


class LoadedPickler(Pickler):
    """Pickles the functions of the user's modules as they are loaded, to unpickle into the modules of a job.

    Their global variables are left out, for the caller to pickle. Use it within `pickled_by_value` of those modules.
    """

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ModuleType) and self._modules.is_importable(value.__name__):
            return importlib.import_module, (value.__name__,)
        reduction = super().reducer_override(value)
        home = value.__globals__.get("__name__", "") if type(value) is FunctionType else ""
        if reduction is NotImplemented or not self._modules.is_importable(home) or self._modules.is_package(home):
            return reduction
        make, (code, _, *arguments), (attributes, slots), *rest = reduction
        return make, (code, _Variables(home), *arguments), (attributes, slots | {"__globals__": {}}), *rest


def unpickle(file: Path, folder: Path) -> Any:
    """Load a pickle. An archive's has its sets as lists, and its paths start from the study's `folder`."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, stand_in: tuple[Any, ...]) -> Any:
            match stand_in:
                case (kind, text, steps_up):
                    start = os.path.normpath(folder.joinpath(*[".."] * steps_up))
                    return kind(os.fsdecode(text).replace(FOLDER, start))
            kind, items = stand_in
            return kind(items)

    with file.open("rb") as opened:
        return Unpickler(opened).load()


@contextmanager
def pickled_by_value(names: Iterable[str]) -> Iterator[None]:
    """Within the block, have cloudpickle pickle what these modules define by value, and not by name."""
    new_names = (set(names) & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value() - {"__main__"}
    modules = [sys.modules[name] for name in new_names if vars(sys.modules[name]).get("__name__") == name]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
