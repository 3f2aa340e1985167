"""Call a user's Python function on each replicate, with its own random numbers and its own copies of the arguments."""

from __future__ import annotations

import copy
import io
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from leaveout.errors import InputError
from leaveout.simulation.functions.import_spaces import ImportSpace
from leaveout.simulation.functions.modules import ProcessSettings
from leaveout.simulation.functions.protocol import (
    Call,
    Caller,
    Failure,
    Input,
    Request,
    WarningCounts,
    in_groups,
    in_python,
)
from leaveout.simulation.position import note_replicate
from leaveout.simulation.seeds import Streams

_CALLS_A_GROUP = 50
"""The calls whose arguments are made together. A step that is taken many times in a row stays in the cache."""
_UNCHANGING = str | int | float | Path | ModuleType | None
_NUMPYS_GENERATOR = np.random.mtrand._rand

Generators = list[tuple[str, Any]]
"""The random generators that a function reaches, each with the name of its variable."""


class PythonCaller(Caller):
    def __init__(
        self,
        function: Callable[..., Any],
        call: Call,
        streams: Streams,
        warning_counts: WarningCounts,
        settings: ProcessSettings,
        generators: Generators,
        space: ImportSpace,
    ) -> None:
        self._space = space
        self._function = function
        self._name = str(call.function)
        self._streams = streams
        self._warning_counts = warning_counts
        self._settings = settings
        self._opened = call.function.opened
        self._generators = [(name, generator, pickle.dumps(generator)) for name, generator in generators]
        self._call = call
        self._takes_rng = call.takes_rng
        self._arguments = fixed_arguments(call)
        self._copiers = {
            name: _copier(value) for name, value in self._arguments.items() if not isinstance(value, _UNCHANGING)
        }
        self._positional = by_position(call)

    def values(self, requests: Iterable[Request]) -> Iterator[Any | Failure]:
        usual_settings = ProcessSettings.now()
        own_settings = None if self._settings == usual_settings else self._settings
        outer_space = self._space.enter()  # the samples are unpickled as the requests are made
        # A whole group's copies of an argument, or of one sample for each statistic, could fill the memory.
        for group in in_groups(requests, 1 if self._copiers or "statistic" in self._call.changing else _CALLS_A_GROUP):
            for request, named in zip(group, list(map(self._arguments_of, group)), strict=True):
                if isinstance(named, Failure):
                    yield named
                    continue
                positional = list(map(named.pop, self._positional))
                self._warning_counts.replicate = request.replicate
                note_replicate(request.replicate)
                self._streams.seed_global_generators(request.replicate)
                self._space.enter()
                if own_settings:
                    own_settings.apply()
                start = time.perf_counter()
                try:
                    with self._opened:
                        value = self._function(*positional, **named)
                except (Exception, SystemExit) as error:
                    value = Failure.of(error)
                finally:
                    self.seconds = time.perf_counter() - start
                    usual_settings.apply()
                if self._generators:
                    self._refuse_outside_draws()
                yield value
        outer_space.enter()

    def _arguments_of(self, request: Request) -> dict[str, Any] | Failure:
        """Return one call's own copies of the arguments, by name."""
        if isinstance(request.truth, Failure):
            return request.truth
        named = self._arguments.copy()
        try:
            for name, copier in self._copiers.items():
                named[name] = copier()
            if self._call.data_parameter:
                named[self._call.data_parameter] = in_python(request.data)
        except Exception as error:
            return Failure.of(error)
        for name in self._call.changing:
            named[name] = request.argument(name)
        if self._takes_rng:
            named["rng"] = self._streams.rng(request.replicate)
        return named

    def _refuse_outside_draws(self) -> None:
        for name, generator, state in self._generators:
            if pickle.dumps(generator) != state:
                raise InputError(
                    f"{self._name} draws from a random generator that was made outside it, in `{name}`. Each job "
                    "would draw the same numbers. Give the function a parameter `rng`, draw from that, and pass it on "
                    "to its helpers."
                )


class _BuiltinsPickler(pickle.Pickler):
    """Pickles only Python's own numbers, texts and containers, which never come to `reducer_override`."""

    def reducer_override(self, value: Any) -> Any:
        raise pickle.PicklingError


def _copier(value: Any) -> Callable[[], Any]:
    """Return a function that makes deep copies of a value. Unpickling a list is 20 times as quick as `deepcopy`."""
    file = io.BytesIO()
    try:
        _BuiltinsPickler(file).dump(value)
    except (pickle.PicklingError, RecursionError):
        # SciPy's distributions hold NumPy's global generator, and a copy of that would not be seeded.
        return lambda: copy.deepcopy(value, {id(_NUMPYS_GENERATOR): _NUMPYS_GENERATOR})
    return partial(pickle.loads, file.getvalue())


def fixed_arguments(call: Call) -> dict[str, Any]:
    """Return the arguments that all of a function's calls share, as Python gets them."""
    return {
        name: value.path if isinstance(value, Input) else in_python(value) for name, value in call.arguments.items()
    }


def by_position(call: Call) -> list[str]:
    """Return the parameters to give by position.

    The data go by position where they can, since a decorator may know the first parameter by another name.
    """
    signature = call.function.signature
    positional = signature.positional
    if signature.is_first_by_position and call.data_parameter == next(iter(signature.parameters), ""):
        positional = positional or (call.data_parameter,)
    given = {*call.arguments, *call.changing, call.data_parameter, call.takes_rng and "rng"}
    return list(takewhile(given.__contains__, positional))
