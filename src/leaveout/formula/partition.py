"""Groups of a sample's rows, such as clusters or strata."""

from __future__ import annotations

import numpy as np

from leaveout.formula.arrays import Array, Indices, lazy


class Partition:
    """Groups of rows, such as clusters. `numbers` gives each row's group, and all from 0 to the largest are in use."""

    def __init__(self, numbers: Indices) -> None:
        self.numbers = numbers
        self.sizes: Indices = np.bincount(numbers)
        self.starts: Indices = np.cumsum(self.sizes) - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    @lazy
    def members(self) -> Indices:
        """The rows, one group after another."""
        return np.argsort(self.numbers.astype(np.min_scalar_type(len(self))), kind="stable")  # a radix sort, if small

    @lazy
    def first_rows(self) -> Indices:
        n = len(self.numbers)
        first_rows = np.full(len(self), n)
        np.minimum.at(first_rows, self.numbers, np.arange(n))
        return first_rows

    @lazy
    def is_each_row(self) -> bool:
        """Whether each row is a group of its own, in order."""
        return len(self) == len(self.numbers) and np.array_equal(self.numbers, np.arange(len(self)))

    def rows_of(self, group: int) -> Indices:
        start = self.starts[group]
        return self.members[start : start + self.sizes[group]]

    def totals(self, values: Array, numbers: Indices | None = None) -> Array:
        """(data set, row) values summed within each group. If they are of only some rows, give those rows' numbers."""
        if numbers is None and self.is_each_row:
            return values.astype(np.float64)
        bins = self.numbers if numbers is None else numbers
        size = len(values) * len(self)
        if len(values) > 1:  # each data set gets bins of its own
            bins = bins + np.arange(0, size, len(self))[:, None]
        totals = np.bincount(bins.ravel(), values.ravel(), size)
        return totals.astype(np.float64, copy=False).reshape(-1, len(self))
