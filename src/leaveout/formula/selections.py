"""Selections of a sample's rows: with some left out, drawn with replacement, or given other weights.

One object holds `count` selections for each data set of a batch. It answers the three questions that
evaluating a formula asks: the sums of some terms, where a rank falls, and, as a last resort, which rows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from leaveout.formula.arrays import Array, Indices, Value, chunks, join_ranges, lazy, pick
from leaveout.formula.draws import Counts, DrawnIndices, repeated
from leaveout.formula.kernel import weighted_sums
from leaveout.formula.ranks import Ranks, RanksByCounts, RanksByGaps, Sorted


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


class Domain(NamedTuple):
    """Some of the `n` rows of a single data set."""

    rows: Indices
    n: int


class Terms:
    """(data set, row) arrays to be summed over selections.

    The last `for_subtraction` of them serve only where a selection's sums are found by subtraction, which may cancel.
    With a `domain`, they are given for its rows alone, and are 0 in the others.
    """

    def __init__(self, values: list[Array], for_subtraction: int = 0, domain: Domain | None = None) -> None:
        self._given = values
        self._domain = domain
        self._usual = range(len(values) - for_subtraction)
        self.totals: list[Array] = [term.sum(axis=-1, keepdims=True) for term in values]
        self._kept: dict[Hashable, Any] = {}

    @lazy
    def values(self) -> list[Array]:
        """The terms in all the sample's rows."""
        if self._domain is None:
            return self._given
        values = np.zeros((len(self._given), 1, self._domain.n))
        for line, given in zip(values, self._given, strict=True):
            line[0, self._domain.rows] = given[0]
        return list(values)

    def kept(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Something that is made from the terms once, for all the selections that ask for it by this key."""
        if key not in self._kept:
            self._kept[key] = compute()
        kept: Value = self._kept[key]
        return kept

    def by_group(self, groups: Partition, term: int) -> Array:
        """A term's total in each group, as (data set, group)."""
        numbers = None
        if domain := self._domain:
            numbers = self.kept((groups, "numbers"), lambda: groups.numbers.take(domain.rows))
        return self.kept((groups, self._same_as[term]), lambda: groups.totals(self._given[term], numbers))

    @lazy
    def _same_as(self) -> list[int]:
        """The first position of each term's array. A term that is never negative stands for its absolute value too."""
        firsts: dict[int, int] = {}
        return [firsts.setdefault(id(values), term) for term, values in enumerate(self._given)]

    def by_unit(self, units: Partition | None = None) -> Array:
        """The totals of the usual terms in each unit, or their values in each row, as (data set, term, unit)."""

        def stack() -> Array:
            totals = [self.values[term] if units is None else self.by_group(units, term) for term in self._usual]
            return np.stack(totals, axis=1)

        return self.kept(units, stack)

    @lazy
    def running(self) -> Array:
        """The sums over the first i rows, as (data set, i, term). The rows go twice round, for blocks that wrap."""
        table = np.stack(self.values, axis=-1)
        return np.cumsum(np.concatenate([np.zeros_like(table[:, :1]), table, table], axis=1), axis=1)


Sums = Callable[[int], Array]
"""A function from a term's position to its sums, as (data set, selection)."""


def by_term(sums: Array) -> Sums:
    """Give out (data set, term, selection) sums a term at a time."""
    return lambda term: sums[:, term]


class Selection(ABC):
    """`count` selections of the `n` rows of each data set in a batch."""

    n: int
    count: int
    size: int | Indices
    """The number of rows in a selection; an array where that varies."""
    is_reweighted = False
    """Whether it changes the weights of the rows that it keeps. Such a selection is of a batch of one data set."""
    subtracts = False
    """Whether its sums are differences of sums as large as the whole sample's, and so may cancel."""
    is_large_work = False
    """Whether it is part of so long a bootstrap of each data set that the product of its counts is compiled."""

    @property
    def unscaled(self) -> Selection:
        """The same selections of rows, without any rescaling of their weights."""
        return self

    @property
    def distinct(self) -> tuple[Indices, Array, Selection] | None:
        """The rows that stand for all, their numbers of copies, and the selections as multipliers on those rows.

        None unless a few rows do stand for all.
        """
        return None

    def of(self, data_set: int) -> Selection:
        """The selections of one data set of the batch."""
        return self

    def repeated(self, batch_size: int) -> Selection:
        """The selections of a single data set, for every data set of a batch."""
        raise NotImplementedError("these selections are of one data set alone")

    @abstractmethod
    def multipliers(self, selections: Indices) -> Array:
        """The factors by which some selections multiply the weights, as (selection, row). Only for a batch of one."""

    @abstractmethod
    def sums(self, terms: Terms) -> Sums:
        """The sums of the terms over each selection."""

    def magnitude(self, sums: Array, totals: Array) -> Array:
        """The size of the numbers that went into a positive term's `sums`, which sets their rounding error."""
        return totals if self.subtracts else sums

    @abstractmethod
    def ranks(self, column: Sorted) -> Ranks:
        """Where the ranks of each selection fall in the sorted sample."""

    @abstractmethod
    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        """The rows of some selections of equal size, one selection to a line."""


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
        chosen = self.chosen[selections]
        return self.units.members.take(self.units.starts[chosen, None] + np.arange(self.units.sizes[chosen[0]]))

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


class Resamples(Selection):
    """Rows drawn with replacement, summed as a product with the matrix of their counts."""

    @property
    @abstractmethod
    def counts(self) -> Counts:
        """How often each row is drawn, as (data set, selection, row)."""

    def multipliers(self, selections: Indices) -> Array:
        return np.asarray(self.counts[0, selections], dtype=np.float64)

    def sums(self, terms: Terms) -> Sums:
        return by_term(weighted_sums(self.counts, terms.by_unit(), self.is_large_work))

    def sums_where_absent(self, values: Array) -> Array:
        """For each row, sum (term, data set, selection) values over the selections that lack the row."""
        is_absent = (self.counts == 0).view(np.uint8)  # which is quicker to convert than booleans
        return weighted_sums(is_absent.mT, values.transpose(1, 0, 2)).transpose(1, 0, 2)

    def ranks(self, column: Sorted) -> Ranks:
        in_order = [np.take(counts, order, axis=-1) for counts, order in zip(self.counts, column.order, strict=True)]
        return RanksByCounts(column, np.array(in_order))


class RowDraws(Resamples):
    """Resamples of n rows each."""

    def __init__(self, picks: DrawnIndices) -> None:
        self.picks = picks
        self.count, self.n = picks.shape[1:]
        self.size = self.n

    @property
    def counts(self) -> Counts:
        return self.picks.counts

    def of(self, data_set: int) -> Selection:
        return self if self.picks.shape[0] == 1 else RowDraws(self.picks.of(data_set))

    def repeated(self, batch_size: int) -> Selection:
        return RowDraws(repeated(self.picks, batch_size))

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        return self.picks.listed[data_sets, selections]


class BlockDraws(Resamples):
    """Resamples that are made of blocks of consecutive rows, which wrap round and add up to n rows.

    `starts` lists all the blocks, as (data set, block). Their `lengths` are the same in each data set, and resample r
    has those from `firsts[r]` up to `firsts[r + 1]`.
    """

    subtracts = True

    def __init__(self, n: int, starts: Indices, lengths: Indices, firsts: Indices) -> None:
        self.n = self.size = n
        self.count = len(firsts) - 1
        self._starts = starts
        self._lengths = lengths
        self._firsts = firsts

    @lazy
    def _picks(self) -> DrawnIndices:
        rows = join_ranges(self._starts, self._lengths)
        rows[rows >= self.n] -= self.n
        return DrawnIndices(rows.reshape(-1, self.count, self.n))

    @property
    def counts(self) -> Counts:
        return self._picks.counts

    def of(self, data_set: int) -> Selection:
        return self if len(self._starts) == 1 else RowDraws(self._picks.of(data_set))

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        return self._picks.listed[data_sets, selections]

    def sums(self, terms: Terms) -> Sums:
        """Take each block's sum from the running sums, so that a long block costs no more than a short one."""
        sums = np.empty((len(self._starts), self.count, len(terms.values)))
        for own_sums, starts, running in zip(sums, self._starts, terms.running, strict=True):
            for part in chunks(self.count, 8 * len(starts) // self.count):
                firsts = self._firsts[part.start : part.stop + 1]
                blocks = slice(firsts[0], firsts[-1])
                by_block = running.take(starts[blocks] + self._lengths[blocks], axis=0)
                by_block -= running.take(starts[blocks], axis=0)
                own_sums[part] = np.add.reduceat(by_block, firsts[:-1] - firsts[0])
        return by_term(sums.mT)


class EqualBlockDraws(BlockDraws):
    """Resamples of blocks of one length, whose first rows are the `picks`. The last block is cut off at n rows."""

    def __init__(self, n: int, picks: DrawnIndices, length: int) -> None:
        batch_size, count, _ = picks.shape
        lengths = np.diff(np.arange(0, n, length), append=n)
        starts = picks.listed.reshape(batch_size, -1)
        super().__init__(n, starts, np.tile(lengths, count), np.arange(count + 1) * len(lengths))
        self._first_rows = picks
        self._length = length

    def repeated(self, batch_size: int) -> Selection:
        picks = self._first_rows
        picks = DrawnIndices(np.repeat(picks.listed, batch_size, axis=0), picks.shape[-1])
        return EqualBlockDraws(self.n, picks, self._length)

    def sums(self, terms: Terms) -> Sums:
        """Sum each short block once, as a unit. Then take off the part of the last block that is cut."""
        picks, length = self._first_rows, self._length
        if length > (24 if self.is_large_work else 5):  # so few are drawn that it is quicker to add up just those
            return super().sums(terms)
        running = terms.running.mT
        k = picks.shape[-1]
        by_block = terms.kept((length, k), lambda: (running[..., length : length + k] - running[..., :k]).copy())
        last = picks.listed[:, None, :, -1].astype(np.intp)
        cut = np.take_along_axis(running, last + length, -1) - np.take_along_axis(running, last + self._lengths[-1], -1)
        return by_term(weighted_sums(picks.counts, by_block, self.is_large_work) - cut)


class ClusterDraws(Resamples):
    """Resamples of whole units."""

    def __init__(self, units: Partition, picks: DrawnIndices) -> None:
        self.units = units
        self.picks = picks
        self.n = len(units.numbers)
        self.count = picks.shape[1]

    @lazy
    def size(self) -> Indices:
        return np.asarray(np.einsum("dru,u->dr", self.picks.counts, self.units.sizes))

    @lazy
    def counts(self) -> Counts:
        return np.take(self.picks.counts, self.units.numbers, axis=-1)

    def of(self, data_set: int) -> Selection:
        return self if self.picks.shape[0] == 1 else ClusterDraws(self.units, self.picks.of(data_set))

    def copy_numbers(self, resample: int) -> Indices:
        """The number of the draw that each row came with, in one resample of the first data set."""
        sizes = self.units.sizes[self.picks.listed[0, resample]]
        return np.repeat(np.arange(len(sizes)), sizes)

    def unit_multipliers(self, selections: Indices) -> Array:
        return np.asarray(self.picks.counts[0, selections], dtype=np.float64)

    def multipliers(self, selections: Indices) -> Array:
        return self.unit_multipliers(selections).take(self.units.numbers, axis=-1)

    def sums(self, terms: Terms) -> Sums:
        """Sum the terms by unit once, then over the draws, so that a resample's cost does not grow with unit size."""
        return by_term(weighted_sums(self.picks.counts, terms.by_unit(self.units), self.is_large_work))

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        drawn = self.picks.listed[data_sets, selections].ravel()
        positions = join_ranges(self.units.starts[drawn], self.units.sizes[drawn])
        return self.units.members[positions].reshape(len(selections), -1)


class Reweighted(Selection):
    """All the rows, with the weights of each unit multiplied by a number, given as (selection, unit)."""

    is_reweighted = True

    def __init__(self, units: Partition, by_unit: Array) -> None:
        self.units = units
        self._by_unit = by_unit
        self.n = len(units.numbers)
        self.count = len(by_unit)
        self.size = self.n

    @property
    def unscaled(self) -> Selection:
        return Reweighted(self.units, np.sign(np.abs(self._by_unit)))

    def unit_multipliers(self, selections: Indices) -> Array:
        return self._by_unit[selections]

    def multipliers(self, selections: Indices) -> Array:
        return self.unit_multipliers(selections).take(self.units.numbers, axis=-1)

    def sums(self, terms: Terms) -> Sums:
        return by_term(weighted_sums(self._by_unit[None], terms.by_unit(self.units)))

    def ranks(self, column: Sorted) -> Ranks:
        raise NotImplementedError("rows with weights are ranked by a functional")

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        return np.broadcast_to(np.arange(self.n), (len(selections), self.n))


@dataclass(frozen=True, eq=False)
class DrawScaling:
    """How a unit's weight follows from the times that it is drawn: it is multiplied by `floor` + `gain` · times.

    The counts of draws have the units in `order`.
    """

    units: Partition
    order: Indices
    floor: Array
    gain: Array

    @lazy
    def positions(self) -> Indices:
        return np.argsort(self.order)

    @lazy
    def unscaled(self) -> DrawScaling:
        """The scaling that gives 1 to each unit that has any weight, from counts that are at most 1."""
        floor = np.sign(self.floor)
        return DrawScaling(self.units, self.order, floor, 1 - floor)


class ScaledDraws(Reweighted):
    """Resamples of units, whose (selection, unit) `counts` rescale their weights."""

    def __init__(self, scaling: DrawScaling, counts: Counts) -> None:
        self.units = scaling.units
        self._scaling = scaling
        self._counts = counts
        self.n = self.size = len(self.units.numbers)
        self.count = len(counts)

    @property
    def unscaled(self) -> Selection:
        return ScaledDraws(self._scaling.unscaled, np.sign(self._counts))

    def unit_multipliers(self, selections: Indices) -> Array:
        scaling = self._scaling
        return np.asarray(scaling.floor + scaling.gain * self._counts[selections].take(scaling.positions, axis=-1))

    def sums(self, terms: Terms) -> Sums:
        """Scale the terms, and not the counts, which are many more."""
        scaling = self._scaling
        by_unit = terms.by_unit(self.units)
        gains = terms.kept((scaling, "gain"), lambda: (by_unit * scaling.gain).take(scaling.order, axis=-1))
        floors = terms.kept((scaling, "floor"), lambda: by_unit @ scaling.floor[:, None])
        return by_term(weighted_sums(self._counts[None], gains, self.is_large_work) + floors)
