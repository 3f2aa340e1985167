"""Groups of a sample's rows, such as clusters or strata."""

import math
from collections.abc import Iterator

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
        return first_rows_of(self.numbers, len(self))

    @lazy
    def is_each_row(self) -> bool:
        """Whether each row is a group of its own, in order."""
        return len(self) == len(self.numbers) and np.array_equal(self.numbers, np.arange(len(self)))

    def rows_of(self, group: int) -> Indices:
        start = self.starts[group]
        return self.members[start : start + self.sizes[group]]

    def rows_of_each(self, chosen: Indices) -> Indices:
        """The rows of some groups of one size, as (group, row)."""
        return self.members.take(self.starts[chosen, None] + np.arange(self.sizes[chosen[0]]))

    def by_size(self, chosen: Indices | None = None) -> Iterator[tuple[Indices, Indices]]:
        """Yield the places in `chosen` of the groups of each size, and their rows. By default, all are chosen."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        sizes = self.sizes[chosen]
        for size in np.unique(sizes).tolist():
            (places,) = np.nonzero(sizes == size)
            yield places, self.rows_of_each(chosen[places])

    def totals(self, values: Array) -> Array:
        """The sums of (…, row) values within each group."""
        return values.astype(np.float64) if self.is_each_row else totals_within(values, self.numbers, len(self))


def first_rows_of(numbers: Indices, count: int) -> Indices:
    """The first row of each of `count` groups, or the number of rows for a group that has none.

    >>> first_rows_of(np.array([2, 0, 2, 0]), 3)
    array([1, 4, 0])
    """
    first_rows = np.full(count, len(numbers))
    np.minimum.at(first_rows, numbers, np.arange(len(numbers)))
    return first_rows


def totals_within(values: Array, numbers: Indices, count: int) -> Array:
    """The sums of (…, row) values within each of `count` groups. `numbers` has the group of each row, or of each value.

    >>> totals_within(np.array([[1.0, 2.0, 4.0], [8.0, 16.0, 32.0]]), np.array([1, 0, 1]), 2)
    array([[ 2.,  5.],
           [16., 40.]])
    """
    lines = values.shape[:-1]
    size = math.prod(lines) * count
    if size != count:  # each line gets bins of its own
        numbers = numbers + np.arange(0, size, count).reshape(*lines, 1)
    totals = np.bincount(numbers.ravel(), values.ravel(), size)
    return totals.astype(np.float64, copy=False).reshape(*lines, count)
