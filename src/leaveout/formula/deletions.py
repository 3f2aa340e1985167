"""The jackknife's selections, which leave rows out. Their sums are the whole sample's, less those of the rows."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from leaveout.formula.arrays import Array, Indices, lazy, pick
from leaveout.formula.partition import Partition
from leaveout.formula.ranks import Ranks, RanksByGaps, Sorted
from leaveout.formula.selections import Selection, Sums, Terms


@dataclass(frozen=True)
class Rescaling:
    """The stratified jackknife's reweighting, by which a stratum's other units make up for the one left out.

    For each selection, `chosen` has the stratum and `unit_counts` has its number of units m.
    """

    strata: Partition
    chosen: Indices
    unit_counts: Indices

    @property
    def factors(self) -> Array:
        return self.unit_counts / (self.unit_counts - 1)

    def among(self, selections: Indices | slice) -> Rescaling:
        return Rescaling(self.strata, self.chosen[selections], self.unit_counts[selections])

    def change(self, in_stratum: Array, in_unit: Array) -> Array:
        """How a sum over rows changes, from its parts in the stratum and in the unit."""
        return (in_stratum - self.unit_counts * in_unit) / (self.unit_counts - 1)


class Deletion(Selection):
    """Selections that leave out the rows in `deleted`: (data set, selection, row), or one set for all data sets."""

    subtracts = True
    rescaling: Rescaling | None = None

    def __init__(self, n: int, count: int, width: int | Indices) -> None:
        self.n = n
        self.count = count
        self.size = n - width

    @property
    @abstractmethod
    def deleted(self) -> Indices: ...

    def lacking(self, selections: Indices, data_sets: Indices | int = 0) -> Indices:
        """The rows that some selections of equal size lack, one selection to a line."""
        return np.asarray(self.deleted[data_sets % len(self.deleted), selections])

    def multipliers(self, selections: Indices) -> Array:
        rescaling = self.rescaling
        if rescaling is None:
            multipliers = np.ones((len(selections), self.n))
        else:
            is_in_stratum = rescaling.strata.numbers == rescaling.chosen[selections, None]
            multipliers = np.where(is_in_stratum, rescaling.factors[selections, None], 1.0)
        np.put_along_axis(multipliers, self.lacking(selections), 0, axis=-1)
        return multipliers

    def sums(self, terms: Terms) -> Sums:
        return lambda term: self._remaining_sums(terms.values[term], terms.totals[term])

    def _remaining_sums(self, values: Array, total: Array) -> Array:
        """The total less the deleted rows' values. Where those follow a pattern, a subclass avoids listing them."""
        return np.asarray(total - pick(values, self.deleted).sum(axis=-1))

    def ranks(self, column: Sorted) -> Ranks:
        return RanksByGaps(column, self.deleted)

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        is_kept = np.ones((len(selections), self.n), dtype=bool)
        np.put_along_axis(is_kept, self.lacking(selections, data_sets), False, axis=-1)
        return np.broadcast_to(np.arange(self.n), is_kept.shape)[is_kept].reshape(len(selections), -1)


class Subsets(Deletion):
    """Deletions of arbitrary subsets of rows, which are listed."""

    def __init__(self, n: int, deleted: Indices) -> None:
        super().__init__(n, *deleted.shape[1:])
        self._deleted = deleted

    @property
    def deleted(self) -> Indices:
        return self._deleted

    def of(self, data_set: int) -> Selection:
        return self if len(self._deleted) == 1 else Subsets(self.n, self._deleted[[data_set]])


class UnitDeletion(Deletion):
    """Deletions of one unit at a time. `deleted` needs the `chosen` units to have the same number of rows."""

    def __init__(self, units: Partition, chosen: Indices, rescaling: Rescaling | None = None) -> None:
        sizes = units.sizes[chosen]
        super().__init__(len(units.numbers), len(chosen), int(sizes[0]) if (sizes == sizes[0]).all() else sizes)
        self.units = units
        self.chosen = chosen
        self.rescaling = rescaling
        self.is_reweighted = rescaling is not None

    @property
    def unscaled(self) -> Selection:
        return UnitDeletion(self.units, self.chosen)

    @lazy
    def deleted(self) -> Indices:
        assert isinstance(self.size, int)
        return self.lacking(np.arange(self.count))[None]

    def lacking(self, selections: Indices, data_sets: Indices | int = 0) -> Indices:
        return self.units.rows_of_each(self.chosen[selections])

    def sums(self, terms: Terms) -> Sums:
        def remaining_sums(term: int) -> Array:
            in_unit = terms.by_group(self.units, term).take(self.chosen, axis=-1)
            if self.rescaling is None:
                return terms.totals[term] - in_unit
            in_stratum = terms.by_group(self.rescaling.strata, term).take(self.rescaling.chosen, axis=-1)
            return terms.totals[term] + self.rescaling.change(in_stratum, in_unit)

        return remaining_sums


class Runs(Deletion):
    """Deletions of `length` consecutive rows, from each of `starts`. With a length of 1, this is leave-one-out."""

    def __init__(self, n: int, starts: slice, length: int) -> None:
        super().__init__(n, starts.stop - starts.start, length)
        self.starts = starts
        self.length = length

    @lazy
    def deleted(self) -> Indices:
        return np.arange(self.starts.start, self.starts.stop)[None, :, None] + np.arange(self.length)

    def _remaining_sums(self, values: Array, total: Array) -> Array:
        span = values[..., self.starts.start : self.starts.stop + self.length - 1]
        if self.length == 1:
            return total - span
        running = np.cumsum(span, axis=-1)
        sums = total - running[..., self.length - 1 :]
        sums[..., 1:] += running[..., : -self.length]
        return sums


class WrappedRuns(Deletion):
    """Deletions of `length` consecutive rows from each of `starts`, wrapping round from the last row to the first."""

    def __init__(self, n: int, starts: slice, length: int) -> None:
        super().__init__(n, starts.stop - starts.start, length)
        self._runs = Runs(n + length, starts, length)

    @lazy
    def deleted(self) -> Indices:
        return self._runs.deleted % self.n

    def _remaining_sums(self, values: Array, total: Array) -> Array:
        wrapped = np.concatenate([values, values[..., : self._runs.length]], axis=-1)
        return self._runs._remaining_sums(wrapped, total)


class Pairs(Deletion):
    """Each row i of `firsts` left out with each other row, in the order i + 1, …, n − 1, 0, …, i − 1."""

    def __init__(self, n: int, firsts: slice) -> None:
        super().__init__(n, (firsts.stop - firsts.start) * (n - 1), 2)
        self.firsts = firsts

    @lazy
    def deleted(self) -> Indices:
        first = np.arange(self.firsts.start, self.firsts.stop)[:, None]
        second = (first + np.arange(1, self.n)) % self.n
        return np.stack(np.broadcast_arrays(first, second), axis=-1).reshape(1, -1, 2)

    def _remaining_sums(self, values: Array, total: Array) -> Array:
        firsts = self.firsts
        wrapped = np.concatenate([values[..., firsts.start + 1 :], values[..., : firsts.stop - 1]], axis=-1)
        without_first = total - values[..., firsts]
        sums = without_first[..., None] - sliding_window_view(wrapped, self.n - 1, axis=-1)
        return sums.reshape(len(values), -1)
