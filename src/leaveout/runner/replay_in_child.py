"""Replay one replicate in a child process, as a job would compute it, and bring the result to the caller.

A live function that raises is then called once more in the caller, with the same arguments and random numbers. So its
own exception arrives with its frames, and a debugger can enter them.
"""

import io
import pickle
import random
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from leaveout.errors import InputError, UserFunctionError, listed
from leaveout.processes.workers import send_to_caller
from leaveout.reporting.cells import require_label
from leaveout.runner.replay import (
    choose,
    method_result,
    one_sample,
    processor_note,
    replayed_lines,
    show_warnings_as_text,
)
from leaveout.simulation.functions.modules import forgetting
from leaveout.simulation.functions.pickling import Modules, Pickler, pickled_by_value
from leaveout.simulation.functions.protocol import in_python, users_traceback
from leaveout.study.given import statistic_names
from leaveout.study.load import load_study
from leaveout.study.pickled import SUFFIX, load_pickled
from leaveout.study.places import Places
from leaveout.study.plan import Plan
from leaveout.study.solve.search import at_value
from leaveout.study.study import LoadedStudy


@dataclass
class Replayed:
    """What the child sends back from a replay. Read its bytes with `unpickled`."""

    data: bytes | None = None
    results: dict[str, Any] = field(default_factory=dict)
    """Each method's result, by the method's name."""
    traceback: str = ""
    failed_call: tuple[Path, bytes] | None = None
    """The pickle file of the live function that raised, and the pickled arguments and random states of that call."""


# In the child

_callers_path: list[str] = []
_failed_calls: list[tuple[Exception, Path, bytes]] = []
"""The error, the function's pickle file and the pickled arguments of each call that raised.

There may be several, since a batch may have raised for other replicates than the one that is replayed.
"""


def _recorded(function: Callable[..., Any], pickle_file: Path) -> Callable[..., Any]:
    """Wrap a live function, so that each of its calls that raises is kept in `_failed_calls`."""

    def recorded(*positional: Any, **keywords: Any) -> Any:
        call = _pickled((positional, keywords, _random_states()))
        try:
            return function(*positional, **keywords)
        except Exception as error:
            _failed_calls.append((error, pickle_file, call))
            raise

    return recorded


def replay(file: Path, results: Path, where: dict[str, str], replicate: int, path: tuple[str, ...]) -> Replayed:
    """Replay one replicate. `where` chooses the scenario, and may choose a method. `path` is the caller's sys.path."""
    _callers_path[:] = path
    show_warnings_as_text()
    study = load_pickled(file, recorder=_recorded) if file.suffix == SUFFIX else load_study(file)
    solve = study.spec.solve
    if solve and solve.factor in where:
        with Places().blame("where"):
            study = at_value(study, where[solve.factor])
    plan = Plan(study, results)
    study = plan.study
    scenario, methods = _choose(study, where)
    note = processor_note(plan)
    if note:
        send_to_caller(note)
    replayed = Replayed()
    try:
        with forgetting():
            samples = one_sample(plan, scenario, replicate)
            replayed.data = _pickled(in_python(samples.sample(0)))
        if "method" not in where:
            list(replayed_lines(plan, scenario, [], replicate))  # for a truth that raises
        for index in methods:
            method = study.methods[index]
            with forgetting():
                result = method_result(plan, scenario, index, samples)
            named = {name: result[key] for key, name in statistic_names(study, method, result).items()}
            replayed.results[str(method)] = next(iter(named.values())) if len(named) == 1 else named
    except InputError:
        raise
    except UserFunctionError as error:
        replayed.traceback = str(error)
    except (Exception, SystemExit) as error:
        replayed.traceback = users_traceback(error)
        for raised, pickle_file, call in _failed_calls:
            if raised is error:
                replayed.failed_call = pickle_file, call
                break
    return replayed


def _choose(study: LoadedStudy, where: Mapping[str, str]) -> tuple[int, list[int]]:
    chosen = {}
    for name, text in where.items():
        with Places().blame("method" if name == "method" else "where"):
            chosen[name] = require_label(name, text, study.dimensions([]))
    scenario, methods = choose(study, chosen, cure="{!r} to `where`")
    if "method" in chosen and len(methods) > 1:
        options = listed(map(repr, sorted(study.methods[methods[0]].varied.keys() - chosen.keys())))
        raise InputError(f"{chosen['method']} varies an option. Add {options} to `where`.")
    return scenario, methods


class _ForCaller(Pickler):
    def persistent_id(self, value: Any) -> str | None:
        """Pickle the notebook's classes by name. The caller has them, and cloudpickle would overwrite their methods."""
        return value.__name__ if isinstance(value, type) and value.__module__ == "__main__" else None


def _pickled(value: Any) -> bytes:
    modules = Modules(_callers_path)
    loaded = [name for name, module in list(sys.modules.items()) if isinstance(module, ModuleType) and "." not in name]
    file = io.BytesIO()
    with pickled_by_value(name for name in loaded if not modules.is_importable(name)):
        _ForCaller(file, modules).dump(value)
    return file.getvalue()


def _random_states() -> tuple[Any, Any]:
    return np.random.get_state(), random.getstate()  # noqa: NPY002


# In the caller


def unpickled(pickled: bytes, definitions: Mapping[str, Any]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return definitions[name]

    return Unpickler(io.BytesIO(pickled)).load()


def raise_again(replayed: Replayed, originals: Mapping[Path, Any], definitions: Mapping[str, Any]) -> NoReturn:
    """Repeat the call that failed, so that it raises here. If it cannot or does not, raise the child's traceback."""
    if replayed.failed_call:
        file, call = replayed.failed_call
        positional, keywords, states = unpickled(call, definitions)
        callers_states = _random_states()
        _set_random_states(*states)
        try:
            originals[file](*positional, **keywords)
        finally:
            _set_random_states(*callers_states)
    raise UserFunctionError(replayed.traceback)


def _set_random_states(numpy_state: Any, python_state: Any) -> None:
    np.random.set_state(numpy_state)  # noqa: NPY002
    random.setstate(python_state)
