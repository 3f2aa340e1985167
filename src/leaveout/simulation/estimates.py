"""What a method gave for one statistic, on consecutive replicates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from leaveout.simulation.functions.protocol import Failure

Values = NDArray[Any]
"""A column of floats, with NaN for no value; or of text, as objects, with None for no value."""

Item = TypeVar("Item")
_SEPARATOR = "\x1f"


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

    def store(self, positions: slice | Sequence[int] | Values, values: Mapping[str, float | Values]) -> None:
        """Put values into their columns. A column that has any text is all text."""
        for name, value in values.items():
            if name not in self.columns:
                self.columns[name] = np.full(self.count, np.nan)
            if is_text(np.asarray(value)) and not is_text(self.columns[name]):
                self.columns[name] = as_text(self.columns[name])
            column = self.columns[name]
            column[positions] = as_text(np.atleast_1d(value)) if is_text(column) else value

    def fail(self, position: int, failure: Failure) -> None:
        self.errors[position] = failure.message
        if self.first_failure is None or position < self.first_failure[0]:
            self.first_failure = position, failure

    def add_failures(self, other: Estimates, start: int = 0) -> None:
        """Add the failures of a run that begins at the position `start`. A replicate keeps a message that it has."""
        for position, message in other.errors.items():
            self.errors.setdefault(start + position, message)
        if other.first_failure and start + other.first_failure[0] < (self.first_failure or [self.count])[0]:
            self.first_failure = start + other.first_failure[0], other.first_failure[1]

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


def joined(runs: Iterable[ByStatistic], count: int = 0) -> ByStatistic:
    """Concatenate the results of consecutive runs of replicates. Given their `count`, it holds one run at a time.

    A function that raises has not said which statistics it gives, so such a failure counts for all of them.
    """
    if not count:
        runs = list(runs)
        count = sum(map(count_of, runs))
    whole = {"": Estimates(count)}
    start = 0
    for run in runs:
        for statistic, part in run.items():
            if statistic not in whole:
                whole[statistic] = Estimates(count)
            whole[statistic].store(slice(start, start + part.count), part.columns)
            whole[statistic].add_failures(part, start)
        start += count_of(run)
    named = {statistic: estimates for statistic, estimates in whole.items() if statistic}
    for estimates in named.values():
        estimates.add_failures(whole[""])
        estimates.errors = dict(sorted(estimates.errors.items()))
    return whole if whole[""].columns or not named else named


def count_of(results: ByStatistic) -> int:
    return next(iter(results.values())).count


def stored_key(given: str, statistic: str) -> str:
    """Return the key under which a statistic is stored. It names the method too, if one function gives several."""
    return f"{given}{_SEPARATOR}{statistic}" if given else statistic


def given_of(key: str) -> str:
    return key.rpartition(_SEPARATOR)[0]


def of_method(stored: Mapping[str, Item], given: str) -> dict[str, Item]:
    """Return the stored items of the method `given`, by statistic."""
    prefix = stored_key(given, "")
    return {key.removeprefix(prefix): item for key, item in stored.items() if key.startswith(prefix)}
