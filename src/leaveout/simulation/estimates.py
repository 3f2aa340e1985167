"""What a method gave for one statistic, on consecutive replicates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from leaveout.formula.arrays import Array


@dataclass
class Estimates:
    count: int
    columns: dict[str, Array] = field(default_factory=dict)
    """NaN where the replicate failed, or did not give the column."""
    errors: dict[int, str] = field(default_factory=dict)
    """Why replicates failed, by position."""

    def store(self, positions: int | slice | Sequence[int], values: Mapping[str, float | Array]) -> None:
        for name, value in values.items():
            if name not in self.columns:
                self.columns[name] = np.full(self.count, np.nan)
            self.columns[name][positions] = value

    def first(self, count: int) -> Estimates:
        columns = {name: column[:count] for name, column in self.columns.items()}
        return Estimates(min(count, self.count), columns, {i: text for i, text in self.errors.items() if i < count})


ByStatistic = dict[str, Estimates]
"""The key is "" for results that belong to no statistic."""


def joined(parts: Sequence[ByStatistic]) -> ByStatistic:
    """Runs of replicates end to end.

    A function that raises has not said which statistics it gives, so such a failure counts for all of them.
    """
    counts = [next(iter(part.values())).count for part in parts]
    names = dict.fromkeys(name for part in parts for name, own in part.items() if name or own.columns) or [""]
    whole = {name: Estimates(sum(counts)) for name in names}
    start = 0
    for part, count in zip(parts, counts, strict=True):
        for name, estimates in whole.items():
            own = part.get(name, Estimates(count))
            estimates.store(slice(start, start + count), own.columns)
            errors = (part[""].errors if "" in part else {}) | own.errors
            estimates.errors.update({start + position: text for position, text in errors.items()})
        start += count
    return whole
