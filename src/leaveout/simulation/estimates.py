"""What a method gave for one statistic, on consecutive replicates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from leaveout.usercode.protocol import Failure


@dataclass
class Estimates:
    count: int
    columns: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    """NaN where the replicate failed, or did not give the column."""
    errors: dict[int, str] = field(default_factory=dict)
    """Why replicates failed, by position."""
    first_failure: tuple[int, Failure] | None = None
    """The position of the method's own first failure, and that in full. It is not stored."""

    def store(self, positions: int | slice | Sequence[int], values: Mapping[str, float | NDArray[np.float64]]) -> None:
        for name, value in values.items():
            if name not in self.columns:
                self.columns[name] = np.full(self.count, np.nan)
            self.columns[name][positions] = value

    def fail(self, position: int, failure: Failure) -> None:
        self.errors[position] = failure.message
        if self.first_failure is None or position < self.first_failure[0]:
            self.first_failure = position, failure

    def first(self, count: int) -> Estimates:
        columns = {name: column[:count] for name, column in self.columns.items()}
        errors = {position: message for position, message in self.errors.items() if position < count}
        return Estimates(min(count, self.count), columns, errors)


ByStatistic = dict[str, Estimates]
"""The key is "" for results that belong to no statistic."""


def joined(runs: Sequence[ByStatistic]) -> ByStatistic:
    """Runs of replicates end to end.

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
