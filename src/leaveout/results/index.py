"""The index by which a later run reads replicates.parquet as a shard. simulation/collected.py has its form."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.simulation.collected import ERROR, packed_index, packed_setup
from leaveout.simulation.estimates import ByStatistic, Estimates, is_text
from leaveout.simulation.finished import Finished, Notes, Span
from leaveout.simulation.shards import read_samples, read_span

MOST_UNSHOWN = 1_000_000
"""The most values that the index may hold because the table lacks them. Parquet's readers refuse much larger notes."""
_VALUE_BYTES = 8


class Index:
    """A record of where each task's results are in replicates.parquet."""

    def __init__(self) -> None:
        self._places: dict[tuple[str, str, str], list[tuple[str, int, int]]] = defaultdict(list)
        """The column, first row and count of replicates in the table, by task, statistic and column."""
        self._room = MOST_UNSHOWN

    def add_block(self, task: str, statistic: str, estimates: Estimates, start: int) -> None:
        """Note that the rows from `start` on show one statistic of a method's task."""
        for name in [*estimates.columns, ERROR]:
            self._places[task, statistic, name].append((name, start, estimates.count))

    def add_truth(self, task: str, results: ByStatistic, truth: Array, start: int) -> None:
        """Note which results of a truth's task the column `truth` shows, in the rows from `start` on."""
        for statistic, estimates in results.items():
            for name, column in estimates.columns.items():
                if not is_text(column) and np.array_equal(column[: len(truth)], truth, equal_nan=True):
                    self._places[task, statistic, name].append(("truth", start, len(truth)))

    def packed(self, finished: Finished, spans: Iterable[Span]) -> str:
        """Return the index of these spans, less those whose values outside the table find no room in it."""
        parts = [self._estimates(finished, span) if span.method else self._setup(finished, span) for span in spans]
        return packed_index(list(filter(None, parts)))

    def _takes(self, size: int) -> bool:
        """Reserve room for `size` values if there is enough, and return whether there was."""
        has_room = size <= self._room
        self._room -= size if has_room else 0
        return has_room

    def _setup(self, finished: Finished, span: Span) -> Notes | None:
        (value,) = read_samples(finished, span)
        packed = packed_setup(value) if value.n_bytes <= _VALUE_BYTES * self._room else None
        return span.notes | {"value": packed} if packed and self._takes(value.n_bytes // _VALUE_BYTES) else None

    def _estimates(self, finished: Finished, span: Span) -> Notes | None:
        sources = {
            statistic: {name: self._source(span, statistic, name) for name in [*names, ERROR]}
            for statistic, (_, names, _) in span.notes["statistics"].items()
        }
        unshown = [(statistic, name) for statistic in sources for name, at in sources[statistic].items() if not at]
        results = read_span(finished, span) if unshown else {}
        size = sum(len(results[statistic].errors) if name == ERROR else span.count for statistic, name in unshown)
        if not self._takes(size):
            return None
        for statistic, name in unshown:
            sources[statistic][name] = {"values": _by_replicate(results[statistic], name, span.first)}
        return _notes_of(span, sources)

    def _source(self, span: Span, statistic: str, name: str) -> Notes:
        """Return where the table has a column of a span, or nothing."""
        places = self._places.get((span.task.key, statistic, name), [])
        return next(({"column": column, "start": start} for column, start, count in places if count >= span.last), {})


def _by_replicate(estimates: Estimates, name: str, first: int) -> dict[int, Any]:
    values = estimates.errors.items() if name == ERROR else enumerate(estimates.columns[name].tolist())
    return {first + position: value for position, value in values}


def _notes_of(span: Span, sources: dict[str, Notes]) -> Notes:
    """Return a span's notes as those of a part of its own."""
    notes: Notes = span.notes | {"first": span.first, "last": span.last}
    notes |= {cost: notes[cost] * span.share for cost in ("cpu", "seconds", "n_bytes")}
    notes["generator"] = notes["generator"] | {"cpu": notes["generator"]["cpu"] * span.share}
    notes["statistics"] = {name: [sources[name], *columns] for name, (_, *columns) in notes["statistics"].items()}
    return notes
