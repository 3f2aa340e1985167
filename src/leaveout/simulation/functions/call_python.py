"""Call a user's Python function on each replicate, with its own random numbers and its own copies of the arguments."""

from __future__ import annotations

import copy
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from leaveout.errors import InputError
from leaveout.simulation.functions.modules import (
    ProcessSettings,
)
from leaveout.simulation.functions.protocol import (
    CALLS_A_GROUP,
    Call,
    Caller,
    Failure,
    Input,
    Request,
    Signature,
    WarningCounts,
    in_groups,
    in_python,
)
from leaveout.simulation.position import note_replicate
from leaveout.simulation.seeds import Streams

_UNCHANGING = str | int | float | Path | ModuleType | None
_NUMPYS_GENERATOR = np.random.mtrand._rand

_Arguments = tuple[Request, list[Any], dict[str, Any]]
"""One call's request, its arguments by position, and its arguments by name."""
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
    ) -> None:
        self._function = function
        self._name = str(call.function)
        self._streams = streams
        self._warning_counts = warning_counts
        self._settings = settings
        self._opened = call.function.opened
        self._generators = [(name, generator, pickle.dumps(generator)) for name, generator in generators]
        self._data_parameter = call.data_parameter
        self._arguments = {
            name: value.path if isinstance(value, Input) else in_python(value) for name, value in call.arguments.items()
        }
        self._mutable = [name for name, value in self._arguments.items() if not isinstance(value, _UNCHANGING)]
        signature = call.function.signature
        self._wanted = (signature.parameters.keys() - signature.bound) & {"rng", "statistic"}
        given = {*self._arguments, *self._wanted, call.data_parameter}
        self._positional = list(takewhile(given.__contains__, _by_position(signature, call.data_parameter)))

    def values(self, requests: Iterable[Request]) -> Iterator[Any | Failure]:
        usual_settings = ProcessSettings.now()
        own_settings = None if self._settings == usual_settings else self._settings
        # Copies of arguments for a whole group could fill the memory.
        for group in in_groups(requests, 1 if self._mutable else CALLS_A_GROUP):
            for arguments in [self._prepare(request) for request in group]:
                if isinstance(arguments, Failure):
                    yield arguments
                else:
                    yield self._call(arguments, own_settings, usual_settings)

    def _prepare(self, request: Request) -> _Arguments | Failure:
        named = self._arguments.copy()
        try:
            for name in self._mutable:
                # SciPy's distributions hold NumPy's global generator, and a copy of that would not be seeded.
                named[name] = copy.deepcopy(named[name], {id(_NUMPYS_GENERATOR): _NUMPYS_GENERATOR})
            if self._data_parameter:
                named[self._data_parameter] = in_python(request.data)
        except Exception as error:
            return Failure.of(error)
        if "rng" in self._wanted:
            named["rng"] = self._streams.rng(request.replicate)
        if "statistic" in self._wanted:
            named["statistic"] = request.statistic
        positional = list(map(named.pop, self._positional))
        return request, positional, named

    def _call(
        self, arguments: _Arguments, own_settings: ProcessSettings | None, usual_settings: ProcessSettings
    ) -> Any | Failure:
        request, positional, named = arguments
        self._warning_counts.replicate = request.replicate
        note_replicate(request.replicate)
        self._streams.seed_global_generators(request.replicate)
        if own_settings:
            own_settings.apply()
        start = time.perf_counter()
        try:
            with self._opened:
                return self._function(*positional, **named)
        except (Exception, SystemExit) as error:
            return Failure.of(error)
        finally:
            self.seconds = time.perf_counter() - start
            usual_settings.apply()
            self._refuse_outside_draws()

    def _refuse_outside_draws(self) -> None:
        for name, generator, state in self._generators:
            if pickle.dumps(generator) != state:
                raise InputError(
                    f"{self._name} draws from a random generator that was made outside it, in `{name}`. Each job "
                    "would draw the same numbers. Give the function a parameter `rng`, draw from that, and pass it on "
                    "to its helpers."
                )


def _by_position(signature: Signature, data_parameter: str | None) -> tuple[str, ...]:
    """Return the parameters to give by position.

    The data go by position where they can, since a decorator may know the first parameter by another name.
    """
    first_parameter = next(iter(signature.parameters), "")
    if signature.is_first_by_position and data_parameter == first_parameter:
        return signature.positional or (first_parameter,)
    return signature.positional
