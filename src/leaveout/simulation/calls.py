"""Calling a user's function for one replicate, and making sense of what comes back."""

from __future__ import annotations

import copy
import math
import numbers
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, is_dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from leaveout.files.errors import is_disk_full
from leaveout.files.fingerprints import PACKAGE
from leaveout.simulation.seeds import Streams
from leaveout.study.tasks import Call
from leaveout.usercode.opened_files import CallsFiles
from leaveout.usercode.python import Input

PROBE = 20
"""A function that raises on all of a scenario's first replicates, this many, has a bug."""
_PLAIN = {float, int, bool, np.float64}


class Caller:
    def __init__(self, call: Call, streams: Streams) -> None:
        (self._function, self._settings), self._streams, self._data = call.function.load(), streams, call.data
        self._arguments = {k: v.path if isinstance(v, Input) else v for k, v in call.arguments.items()}
        self._mutable = [name for name, value in self._arguments.items() if isinstance(value, list | dict)]
        signature = call.function.signature
        self._wants, self._positional = signature.required.keys() - signature.bound, signature.positional
        # By position where possible, since a decorator may know the first argument by another name.
        if signature.is_first_by_position and call.data == next(iter(signature.required)):
            self._positional = signature.positional or [call.data]
        inputs = [value.path for value in call.arguments.values() if isinstance(value, Input)]
        self._source, self._opened = call.function, CallsFiles({*inputs, *call.function.origin.data})

    def __call__(self, replicate: int, data: Any = None, statistic: str = "") -> Any:
        arguments = self._arguments.copy()
        for name in self._mutable:
            arguments[name] = copy.deepcopy(arguments[name])
        if "rng" in self._wants:
            arguments["rng"] = self._streams.rng(replicate)
        if "statistic" in self._wants:
            arguments["statistic"] = statistic
        if self._data:
            arguments[self._data] = data
        positional = [*map(arguments.pop, takewhile(arguments.__contains__, self._positional))]
        self._streams.seed_globals(replicate)
        ours = self._settings.apply()
        try:
            with self._opened:
                result = self._function(*positional, **arguments)
        finally:
            ours.apply()
        if path := self._opened.first_unwatched():
            message = (
                f"{self._source} reads {path.name}, and would not run again if that file changed. "
                "Name it under `inputs`, and take its path from the argument of that name."
            )
            # Past the user's filters, which could hide it, or make it fail the replicate.
            warnings.showwarning(message, UserWarning, str(self._source.origin.path), 0)
        return result


def failure(error: BaseException) -> str:
    """The message to record. Running out of memory or disk is the machine's fault, and stops the job instead."""
    if isinstance(error, MemoryError) or is_disk_full(error):
        raise error
    text = " ".join(str(error).split())[:500]
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def users_traceback(error: BaseException) -> str:
    """Without the frames that lead to the user's code."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(str(PACKAGE)):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


def as_result(value: Any) -> dict[str, dict[str, float]]:
    """Columns by statistic, from a number, a mapping of numbers, or a mapping of such mappings."""
    if type(value) is dict and {*map(type, value)} == {str} and {*map(type, value.values())} <= _PLAIN:
        return {"": dict(zip(value, map(float, value.values()), strict=True))}  # the usual case, quickly
    if (mapping := _as_mapping(value)) is None:
        if value is None:
            raise TypeError("the function returned None. Return a number, or a mapping such as {'estimate': 1.5}.")
        # A bare NaN says nothing, not even that the function gives no statistics.
        return {"": {} if math.isnan(estimate := _as_number("estimate", value)) else {"estimate": estimate}}
    inner = {str(key): _as_mapping(own) for key, own in mapping.items()}
    if not inner:
        raise TypeError("the function returned an empty mapping. Return at least one number, or raise.")
    if all(own is None for own in inner.values()):
        return {"": {str(key): _as_number(key, own) for key, own in mapping.items()}}
    if any(own is None or not name for name, own in inner.items()):
        raise TypeError("the function returned numbers beside mappings. Put every number under a statistic's name.")
    return {name: {str(k): _as_number(k, v) for k, v in (own or {}).items()} for name, own in inner.items()}


def _as_mapping(value: Any) -> Mapping[Any, Any] | None:
    if isinstance(value, float):
        return None
    if isinstance(value, Mapping):
        return value
    if (pandas := sys.modules.get("pandas")) and isinstance(value, pandas.Series | pandas.DataFrame):
        if not value.index.is_unique:
            raise TypeError("the function returned a table with a label twice in its index.")
        return dict(value.to_dict("index") if value.ndim == 2 else value)
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return {name: own for name, own in value._asdict().items() if not name.startswith("_")}
    return {own.name: getattr(value, own.name) for own in fields(value)} if is_dataclass(value) else None


def _as_number(name: Any, value: Any) -> float:
    if isinstance(value, float | numbers.Real | np.bool_):
        return float(value)
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "biuf":
        return np.nan if np.ma.is_masked(value) else float(value.item())
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.nan
    raise TypeError(f"the function returned {value!r:.60} for {name!r}, which must be one number.")


@dataclass
class WarningCounts:
    """Warnings by message: how many, and the replicate of the first."""

    counts: dict[str, list[int]] = field(default_factory=dict)
    replicate: int = 1

    def add(self, message: str, count: int = 1, replicate: int | None = None) -> None:
        self.counts.setdefault(message, [0, replicate or self.replicate])[0] += count

    @contextmanager
    def counting(self) -> Iterator[None]:
        """The first of each goes to the log too. The user's own filters still hold."""

        def show(message: Warning | str, category: type[Warning], file: str, line: int, *_: Any) -> None:
            text = f"{category.__name__}: {' '.join(str(message).split())[:500]}"
            if text not in self.counts:
                print(f"{file}:{line}: {text} (replicate {self.replicate})", file=sys.stderr)
            self.add(text)

        with warnings.catch_warnings():
            warnings.simplefilter("always", append=True)
            warnings.showwarning = show  # type: ignore[assignment]
            yield
