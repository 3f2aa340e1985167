"""The selections that draw rows, blocks or clusters, or that give them other weights. `kernel.py` sums them."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from leaveout.formula.arrays import Array, Indices, chunks, join_ranges, lazy
from leaveout.formula.draws import Counts, DrawnIndices, repeated
from leaveout.formula.kernel import weighted_sums
from leaveout.formula.partition import Partition
from leaveout.formula.ranks import Ranks, RanksByCounts, Sorted
from leaveout.formula.selections import Selection, Sums, Terms, by_term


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
        longest_unit = 24 if self.is_large_work else 5  # longer blocks are so few that adding them up is quicker
        if length > longest_unit:
            return super().sums(terms)
        running = terms.running.mT
        k = picks.shape[-1]
        by_block = terms.kept((length, k), lambda: (running[..., length : length + k] - running[..., :k]).copy())
        of_whole_blocks = weighted_sums(picks.counts, by_block, self.is_large_work)
        last_starts = picks.listed[:, None, :, -1].astype(np.intp)
        up_to_end = np.take_along_axis(running, last_starts + length, axis=-1)
        up_to_cut = np.take_along_axis(running, last_starts + self._lengths[-1], axis=-1)
        return by_term(of_whole_blocks - (up_to_end - up_to_cut))


class UnitWeights(Selection):
    """Selections that multiply the weights of all the rows in each of the `units` by one number."""

    units: Partition

    @abstractmethod
    def unit_multipliers(self, selections: Indices) -> Array:
        """Those numbers for some selections, as (selection, unit). Only for a batch of one."""

    def multipliers(self, selections: Indices) -> Array:
        return self.unit_multipliers(selections).take(self.units.numbers, axis=-1)


class ClusterDraws(UnitWeights, Resamples):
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

    def sums(self, terms: Terms) -> Sums:
        """Sum the terms by unit once, then over the draws, so that a resample's cost does not grow with unit size."""
        return by_term(weighted_sums(self.picks.counts, terms.by_unit(self.units), self.is_large_work))

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        drawn = self.picks.listed[data_sets, selections].ravel()
        positions = join_ranges(self.units.starts[drawn], self.units.sizes[drawn])
        return self.units.members[positions].reshape(len(selections), -1)


class _AllRows(UnitWeights):
    """Selections that keep every row, and change only the weights."""

    is_reweighted = True

    def __init__(self, units: Partition, count: int) -> None:
        self.units = units
        self.n = self.size = len(units.numbers)
        self.count = count

    def ranks(self, column: Sorted) -> Ranks:
        raise NotImplementedError("rows with weights are ranked by a functional")

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        return np.broadcast_to(np.arange(self.n), (len(selections), self.n))


class Reweighted(_AllRows):
    """All the rows, with the weights of each unit multiplied by a number, given as (selection, unit)."""

    def __init__(self, units: Partition, by_unit: Array) -> None:
        super().__init__(units, len(by_unit))
        self._by_unit = by_unit

    @property
    def unscaled(self) -> Selection:
        return Reweighted(self.units, np.sign(np.abs(self._by_unit)))

    def unit_multipliers(self, selections: Indices) -> Array:
        return self._by_unit[selections]

    def sums(self, terms: Terms) -> Sums:
        return by_term(weighted_sums(self._by_unit[None], terms.by_unit(self.units)))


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


class ScaledDraws(_AllRows):
    """Resamples of units, whose (selection, unit) `counts` rescale their weights."""

    def __init__(self, scaling: DrawScaling, counts: Counts) -> None:
        super().__init__(scaling.units, len(counts))
        self._scaling = scaling
        self._counts = counts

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
