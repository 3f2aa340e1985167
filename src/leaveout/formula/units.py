"""Rows that belong together: in units, which are left out or drawn whole, and in strata of units."""

from functools import cached_property

import numpy as np

from leaveout.formula.arrays import Array, Indices


class Partition:
    """Groups of rows. `numbers` gives each row's group, and every number from 0 to the largest is in use."""

    def __init__(self, numbers: Indices) -> None:
        self.numbers = numbers
        self.sizes: Indices = np.bincount(numbers)
        self.starts: Indices = np.cumsum(self.sizes) - self.sizes

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def members(self) -> Indices:
        """The rows, one group after another."""
        return np.argsort(self.numbers, kind="stable")

    @cached_property
    def first_rows(self) -> Indices:
        return self.members[self.starts]

    def rows_of(self, group: int) -> Indices:
        start = self.starts[group]
        return self.members[start : start + self.sizes[group]]

    def totals(self, values: Array) -> Array:
        """(data set, row) values summed within each group."""
        return np.array([np.bincount(self.numbers, line, len(self)) for line in values], dtype=np.float64)
