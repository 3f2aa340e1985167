"""Any Python function as a statistic, called once for each selection."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.formula.operators import Varied
from leaveout.formula.selections import Runs
from leaveout.formula.statistic import Selections, Statistic, by_size
from leaveout.resampling.samples import Sample


class CallableStatistic(Statistic):
    """The function may sort, change or keep its argument: it never gets the caller's data."""

    def __init__(self, function: Callable[..., Any], samples: list[Sample]) -> None:
        self.function, self.samples = function, samples
        self.sizes = tuple(len(sample) for sample in samples)
        self.least_sizes = (1,) * len(samples)
        copies = [sample.copy() for sample in samples]
        references = sys.getrefcount(copies[0])
        result = function(*copies)
        estimate = _as_numbers(result)
        is_kept = sys.getrefcount(copies[0]) != references
        self._may_share = len(samples) == 1 and not is_kept and _is_same_vector(copies[0], samples[0].data)
        self.shape = estimate.shape
        index = getattr(result, "index", None)
        self.labels = [str(label) for label in index] if hasattr(index, "dtype") else None  # type: ignore[union-attr]
        self.estimate = estimate.reshape(-1, 1)
        self.reducers = (frozenset(),) * estimate.size

    def _call(self, arguments: list[Any]) -> Any:
        result = self.function(*arguments)
        if isinstance(result, float) and not self.shape:
            return result
        values = _as_numbers(result)
        if values.shape != self.shape:
            raise ValueError(
                f"statistic returned shape {self.shape} for the data but {values.shape} for a resample. "
                "It must always return as many numbers."
            )
        if self.labels and [str(label) for label in getattr(result, "index", self.labels)] != self.labels:
            raise ValueError("statistic returned its values in another order for a resample. Sort its index.")
        return values

    def _arguments(self, selections: Selections) -> Iterator[tuple[int, list[Any]]]:
        """Each selection's number, and the function's arguments for it."""
        first = next(iter(selections.values()))
        if len(self.samples) == 1 and isinstance(first, Runs) and isinstance(self.samples[0].data, np.ndarray):
            return enumerate(_without_runs(self.samples[0].data, first))
        groups = by_size(selections, np.ones((1, first.count), dtype=bool))
        return (
            pair
            for samples, chosen in groups
            for pair in zip(chosen, self._take(selections, samples, chosen), strict=True)
        )

    def _take(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[list[Any]]:
        rows = {index: selection.rows(samples, chosen) for index, selection in selections.items()}
        for line in range(len(chosen)):
            yield [
                sample.take(rows[index][line]) if index in rows else sample.copy()
                for index, sample in enumerate(self.samples)
            ]

    def on(self, selections: Selections) -> list[Varied]:
        first = next(iter(selections.values()))
        values = np.empty((first.count, *self.shape))
        if not (self._may_share and isinstance(first, Runs) and self._fill_without_copies(values, first)):
            for position, arguments in self._arguments(selections):
                values[position] = self._call(arguments)
        components = values.reshape(len(values), -1).T
        return [_varied(base, own) for base, own in zip(self.estimate, components, strict=True)]

    def _fill_without_copies(self, values: Array, runs: Runs) -> bool:
        """Pass one array to every call, since a copy can take a fifth as long as a quick function.

        That stands only if the function neither changes the array nor keeps a reference to it.
        """
        data, start, length, call = self.samples[0].data, runs.starts.start, runs.length, self._call
        kept, numbers = np.delete(data, slice(start, start + length)), data.data
        arguments, cells = [kept], kept.data
        references = sys.getrefcount(kept)
        for row in range(start, runs.starts.stop):
            if row > start:
                if cells[row - 1] != numbers[row - 1 + length] or sys.getrefcount(kept) != references:
                    break
                cells[row - 1] = numbers[row - 1]
            values[row - start] = call(arguments)
        else:
            if _is_same_vector(kept, np.delete(data, slice(row, row + length))):
                return True
        self._may_share = False
        return False

    def resampled(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[Statistic]:
        for arguments in self._take(selections, samples, chosen):
            yield CallableStatistic(self.function, [Sample(data) for data in arguments])

    def leave_two_out(self) -> tuple[Array, Array]:
        """θ₍ᵢⱼ₎ is symmetric, so each pair is called once, and added to both rows by Welford's update."""
        (sample,), (n,) = self.samples, self.sizes
        means, squares = np.zeros((2, len(self.estimate), n))
        for i in range(n - 1):
            others = np.delete(np.arange(n), i)
            calls = [self._call([sample.take(np.delete(others, j))]) for j in range(i, n - 1)]
            changes = np.reshape(calls, (len(calls), -1)).T - self.estimate
            with np.errstate(all="ignore"):
                gap = changes - means[:, i + 1 :]
                means[:, i + 1 :] += gap / (i + 1)
                squares[:, i + 1 :] += gap * gap * (i / (i + 1))
                own = changes[:, 0] + (changes - changes[:, :1]).mean(axis=-1)
                gap, share = own - means[:, i], len(calls) / (n - 1)
                means[:, i] += gap * share
                squares[:, i] += ((changes - own[:, None]) ** 2).sum(axis=-1) + gap * gap * i * share
        return means[:, None], squares[:, None]

    def series(self, sample: int) -> Array:
        for column in self.samples[sample].numeric_columns():
            return column[None]
        raise ValueError("scheme: Threshold needs a column of numbers in the data.")

    def scale(self) -> Array:
        largest = [np.abs(column).max() for sample in self.samples for column in sample.numeric_columns()]
        return np.array([max(largest, default=0.0)])


def _varied(base: Array, values: Array) -> Varied:
    return Varied(base[None], lambda: values[None])


def _is_same_vector(a: Any, b: Any) -> bool:
    return all(type(own) is np.ndarray and own.ndim == 1 and own.dtype == float for own in (a, b)) and np.array_equal(
        a, b
    )


def _without_runs(data: Any, runs: Runs) -> Iterator[list[Any]]:
    """From one run to the next only one row changes, so no indexing is needed."""
    start = runs.starts.start
    kept = np.concatenate([data[:start], data[start + runs.length :]])
    for row in range(start, runs.starts.stop):
        if row > start:
            kept[row - 1] = data[row - 1]
        yield [kept.copy()]


def _as_numbers(result: Any) -> Array:
    try:
        values = np.asarray(result)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "biuf" or values.size == 0:
        raise ValueError(f"statistic must return a number or an array of numbers, not {result!r:.80}.")
    return values.astype(np.float64)
