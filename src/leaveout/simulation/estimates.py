"""What a method gave for one statistic, on consecutive replicates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from leaveout.simulation.functions.protocol import Failure

Values = NDArray[Any]
"""A column of floats, with NaN for no value; or of text, as objects, with None for no value."""

Item = TypeVar("Item")
_SEPARATOR = "\x1f"
_FLOAT = np.dtype(float)


def is_text(column: Values) -> bool:
    return column.dtype == object


def as_text(column: Values) -> Values:
    """Return a column as text, with None for no value. Numbers are written out."""
    cells = [None if cell is None or cell != cell else str(cell) for cell in column.tolist()]
    return np.array(cells, dtype=object)


def lacks_value(column: Values) -> NDArray[np.bool_]:
    return np.equal(column, np.array(None)) if is_text(column) else ~np.isfinite(column)


@dataclass
class Estimates:
    count: int
    columns: dict[str, Values] = field(default_factory=dict)
    """The columns, by name. A replicate that failed, or did not give a column, has NaN or None in it."""
    errors: dict[int, str] = field(default_factory=dict)
    """Why replicates failed, by position."""
    first_failure: tuple[int, Failure] | None = None
    """The position of the method's own first failure, and that failure with its traceback. It is not stored."""

    def store(self, positions: int | slice | Sequence[int], values: Mapping[str, float | str | Values]) -> None:
        for name, value in values.items():
            if name not in self.columns:
                self.columns[name] = np.full(self.count, np.nan)
            column = self.columns[name]
            if type(value) is float and column.dtype is _FLOAT:  # the usual case, quickly
                column[positions] = value
                continue
            has_text = isinstance(value, str) or (isinstance(value, np.ndarray) and is_text(value))
            if has_text and not is_text(column):
                column = as_text(column)
                self.columns[name] = column
            if is_text(column):
                texts = as_text(np.array(value, dtype=object, ndmin=1))
                value = texts[0] if isinstance(positions, int) else texts
            elif isinstance(positions, int) and isinstance(value, np.ndarray):
                value = value.item()
            column[positions] = value

    def fail(self, position: int, failure: Failure) -> None:
        self.errors[position] = failure.message
        if self.first_failure is None or position < self.first_failure[0]:
            self.first_failure = position, failure

    def cut(self, start: int, stop: int) -> Estimates:
        stop = min(stop, self.count)
        columns = {name: column[start:stop] for name, column in self.columns.items()}
        errors = {position - start: message for position, message in self.errors.items() if start <= position < stop}
        part = Estimates(stop - start, columns, errors)
        if self.first_failure and start <= self.first_failure[0] < stop:
            part.first_failure = self.first_failure[0] - start, self.first_failure[1]
        return part


ByStatistic = dict[str, Estimates]
"""A method's results, by statistic. The key is "" for results that belong to no statistic."""


def joined(runs: Sequence[ByStatistic]) -> ByStatistic:
    """Concatenate the results of consecutive runs of replicates.

    A function that raises has not said which statistics it gives, so such a failure counts for all of them.
    """
    counts = [next(iter(run.values())).count for run in runs]
    statistics = dict.fromkeys(name for run in runs for name, estimates in run.items() if name or estimates.columns)
    whole = {statistic: Estimates(sum(counts)) for statistic in statistics or [""]}
    start = 0
    for run, count in zip(runs, counts, strict=True):
        nothing = Estimates(count)
        for statistic, estimates in whole.items():
            estimates.store(slice(start, start + count), run.get(statistic, nothing).columns)
            for part in (run.get("", nothing), run.get(statistic, nothing)):
                estimates.errors.update({start + position: message for position, message in part.errors.items()})
                if part.first_failure:
                    position, failure = part.first_failure
                    estimates.fail(start + position, failure)
        start += count
    return whole


def stored_key(given: str, statistic: str) -> str:
    """Return the key under which a statistic is stored. It names the method too, if one function gives several."""
    return f"{given}{_SEPARATOR}{statistic}" if given else statistic


def given_of(key: str) -> str:
    return key.rpartition(_SEPARATOR)[0]


def of_method(stored: Mapping[str, Item], given: str) -> dict[str, Item]:
    """Return the stored items of the method `given`, by statistic."""
    prefix = stored_key(given, "")
    return {key.removeprefix(prefix): item for key, item in stored.items() if key.startswith(prefix)}
