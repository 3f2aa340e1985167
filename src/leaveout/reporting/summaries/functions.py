"""A summary that is a user's function of a data frame, with the bootstrap's MCSE."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from leaveout.errors import UserFunctionError
from leaveout.formula.arrays import Array, Indices
from leaveout.reporting.summaries.catalogue import FAILED
from leaveout.reporting.summaries.mcse import RESAMPLES, Summarised, centred, count_for, resamples, spread_of
from leaveout.simulation.functions.protocol import Call, Failure, ForeignValue, Request, WarningCounts
from leaveout.simulation.functions.returned import as_returned
from leaveout.simulation.seeds import Streams

OfFrame = Callable[[Any], Any]
"""A function of a DataFrame of replicates."""


@dataclass(frozen=True)
class Resampled:
    """One number that a function gives."""

    result: Summarised
    own_changes: Array
    """Its changes on the resamples that give its MCSE."""
    changes: Array
    """Its changes on the resamples that it has in common with other cells, which give its correlations with those."""

    def replicates_needed(self, mcse: float) -> float:
        return count_for(mcse, self.result.n_used + self.result.n_failed, self.result.mcse, self.own_changes)


def resampled(name: str, function: OfFrame, columns: Mapping[str, Array], among: int = 0) -> dict[str, Resampled]:
    """Return each number that a function gives for a cell, by its label under `summary`.

    The column `FAILED` marks the replicates that are left out. If all are, the function is not called. `among` is the
    most replicates of any cell that shares this one's random numbers.
    """
    import pandas as pd

    is_failed = columns[FAILED] == 1
    frame = pd.DataFrame({key: column for key, column in columns.items() if key != FAILED}, index=range(len(is_failed)))

    def numbers_of(rows: Indices) -> dict[str, float]:
        used = rows[~is_failed[rows]]
        return _labelled(name, function(frame.take(used).reset_index(drop=True))) if len(used) else {}

    counts = int((~is_failed).sum()), int(is_failed.sum())
    values = numbers_of(np.arange(len(frame)))
    drawn = [numbers_of(rows) for rows in resamples(len(frame))] if values and counts[0] > 1 else [{}] * RESAMPLES
    common = drawn
    if among > len(frame) and any(drawn):
        common = [numbers_of(rows[rows < len(frame)]) for rows in resamples(among)]
    results = {}
    for label, value in (values or {name: np.nan}).items():
        on_drawn, on_common = (np.array([numbers.get(label, np.nan) for numbers in each]) for each in (drawn, common))
        mcse = spread_of(on_drawn) if np.isfinite(value) else np.nan
        results[label] = Resampled(Summarised(value, mcse, *counts), centred(on_drawn), centred(on_common))
    return results


def _labelled(name: str, value: Any) -> dict[str, float]:
    """Return a function's numbers by label: `name` for a single one, and `name[key]` for those of a mapping."""
    try:
        returned = as_returned(value)
        if any(len(columns) > 1 for statistic, columns in returned.items() if statistic):
            raise TypeError
        numbers = {statistic or key: cell for statistic, cells in returned.items() for key, cell in cells.items()}
        if any(isinstance(cell, str) for cell in numbers.values()):
            raise TypeError
    except TypeError:
        problem = f"The summary {name} returned {value!r:.60}."
        raise UserFunctionError(f"{problem} Return a number, or a mapping of numbers.") from None
    is_single = list(numbers) == ["estimate"]
    return {name if is_single else f"{name}[{key}]": float(cell) for key, cell in numbers.items()}


@contextmanager
def calling(call: Call, subject: str, statistic: str = "") -> Iterator[OfFrame]:
    """Yield a function of a file or a notebook as a plain one. `subject` says what it is called for, in an error."""
    warning_counts = WarningCounts()
    numbers = count()

    def function(frame: Any) -> Any:
        number = next(numbers)
        (value,) = caller.values([Request(number, frame, statistic)])
        if isinstance(value, Failure):
            where = f"on a resample of {subject}" if number else f"on {subject}"
            cure = "Return NaN where it has no value."
            raise UserFunctionError(f"The summary {call.function} failed {where}. {cure}\n\n{value.details}")
        return value.to_result() if isinstance(value, ForeignValue) else value

    with call.unchanged(), warning_counts.counting():
        caller = call.caller(Streams(0, {}, "summary"), warning_counts)
        yield function
