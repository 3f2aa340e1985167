"""Reducers as functions of their rows' weights, for one data set.

Every selection multiplies the weights: by 0 for a row that is left out, by 2 for one that is drawn twice, and by
m/(m − 1) for the rest of a stratum. So a functional sorts or factors its data once, and that serves all selections.
"""

from abc import ABC, abstractmethod

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, chunks, lazy
from leaveout.formula.selections import Selection

ValuesAndChanges = tuple[Array, Array]
"""Both are (output, selection). A model has an output for each coefficient, and any other reducer has one."""


class Functional(ABC):
    """A reducer of one data set, as a function of its rows' weights.

    The data must be finite, with a positive total weight. Use it with floating-point warnings off.
    """

    offset = 0.0
    """A constant that `at` subtracts from its values, so that their changes keep their digits."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights

    @abstractmethod
    def at(self, weights: Array) -> Array:
        """The value for each line of a (selection, row) array of weights. This is the reducer's definition."""

    def closed_form(self, selection: Selection) -> tuple[Array, Mask] | None:
        """The selections' values by a quicker way than `at`, and a mask of those that lost digits; or None."""
        return None

    @lazy
    def _whole(self) -> Array:
        return self.at(self.weights[None])

    @property
    def estimate(self) -> Array:
        return self._whole + self.offset

    def on(self, selection: Selection) -> ValuesAndChanges:
        """The reducer's values on the selections of this data set, and their changes from the estimate."""
        nothing_known = np.empty(selection.count), np.ones(selection.count, dtype=bool)
        values, cancelled = self.closed_form(selection) or nothing_known
        for chosen in in_chunks(np.flatnonzero(cancelled), selection.n):
            values[chosen] = self.at(selection.multipliers(chosen) * self.weights)
        return values[None] + self.offset, values[None] - self._whole


class Undefined(Functional):
    """A functional that is always NaN, for data that do not suit the reducer."""

    def __init__(self, outputs: int) -> None:
        self._outputs = outputs

    def at(self, weights: Array) -> Array:
        return np.full(len(weights), np.nan)

    @property
    def estimate(self) -> Array:
        return np.full(self._outputs, np.nan)

    def on(self, selection: Selection) -> ValuesAndChanges:
        values = np.full((self._outputs, selection.count), np.nan)
        return values, values


def in_chunks(selections: Indices, n: int) -> list[Indices]:
    """Split the indices of selections of n rows into chunks that fit in cache."""
    return [selections[part] for part in chunks(len(selections), n)]


def running_sums(values: Array) -> Array:
    """Cumulative sums along the last axis with a leading 0, so that entry i is the sum of the first i values."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


def run_limits(is_start: Mask) -> tuple[Indices, Indices]:
    """The start and the stop of the run that each position is in, given a mask of where runs start.

    >>> run_limits(np.array([True, False, True]))
    (array([0, 0, 2]), array([2, 2, 3]))
    """
    starts = np.flatnonzero(is_start)
    lengths = np.diff(starts, append=len(is_start))
    return np.repeat(starts, lengths), np.repeat(starts + lengths, lengths)


def starts_run(values: Array | Indices | Mask) -> Mask:
    """Whether each value differs from the one before it."""
    return np.concatenate([[True], values[1:] != values[:-1]])


class Ordering:
    """The sorted order of a column. Rows of weight 0 need no sorting: they come first, with the least of the others."""

    def __init__(self, column: Array, weights: Array | None = None) -> None:
        if weights is None or weights.all():
            self.order = np.argsort(column)
            self.values: Array = column[self.order]
        else:
            used, unused = np.flatnonzero(weights != 0), np.flatnonzero(weights == 0)
            used = used[np.argsort(column[used])]
            self.order = np.concatenate([unused, used])
            self.values = np.concatenate([np.full(len(unused), column[used[0]]), column[used]])

    @lazy
    def positions(self) -> Indices:
        """Where each row stands in the sorted column."""
        positions = np.empty_like(self.order)
        positions[self.order] = np.arange(len(positions))
        return positions
