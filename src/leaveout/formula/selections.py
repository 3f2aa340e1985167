"""Selections of a sample's rows: with some left out, or drawn with replacement.

One object holds `count` selections for each sample of a batch. It answers the three questions that
evaluating a formula asks: the sums of some terms, where a rank falls, and, as a last resort, which rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from leaveout.formula.arrays import CHUNK, Array, Indices, chunks, pick
from leaveout.formula.ranks import Ranks, RanksByCounts, RanksByGaps, Sorted


class Terms:
    """(sample, row) arrays to be summed over selections."""

    def __init__(self, values: list[Array]) -> None:
        self.values = values
        self.totals: list[Array] = [term.sum(axis=-1, keepdims=True) for term in values]

    @cached_property
    def stacked(self) -> Array:
        return np.stack(self.values, axis=1)


Sums = Callable[[int], Array]
"""Gives a term's sums, as (sample, selection), by its position."""


class Selection(ABC):
    """`count` selections of the `n` rows of each sample in a batch."""

    n: int
    count: int
    size: int | Indices
    """The rows in a selection; an array where that varies."""

    @abstractmethod
    def sums(self, terms: Terms) -> Sums:
        """The sums of the terms over each selection."""

    @abstractmethod
    def magnitude(self, sums: Array, totals: Array) -> Array:
        """For a positive term, the size of the numbers that went into `sums`, which sets their error."""

    @abstractmethod
    def ranks(self, column: Sorted) -> Ranks:
        """Where the ranks of each selection fall in the sorted sample."""

    @abstractmethod
    def rows(self, samples: Indices, selections: Indices) -> Indices:
        """The rows of some selections of equal size, one selection to a line."""


class Deletion(Selection):
    """All rows but a few, which `deleted` lists as (sample, selection, row), or once for all samples."""

    size: int

    def __init__(self, n: int, count: int, width: int) -> None:
        self.n = n
        self.count = count
        self.size = n - width

    @property
    @abstractmethod
    def deleted(self) -> Indices: ...

    def sums(self, terms: Terms) -> Sums:
        return cache(lambda term: self._kept(terms.values[term], terms.totals[term]))

    def _kept(self, values: Array, total: Array) -> Array:
        return np.asarray(total - pick(values, self.deleted).sum(axis=-1))

    def magnitude(self, sums: Array, totals: Array) -> Array:
        return totals

    def ranks(self, column: Sorted) -> Ranks:
        return RanksByGaps(column, self.deleted)

    def rows(self, samples: Indices, selections: Indices) -> Indices:
        deleted = self.deleted
        kept = np.ones((len(selections), self.n), dtype=bool)
        np.put_along_axis(kept, deleted[samples % len(deleted), selections], False, axis=-1)
        return np.broadcast_to(np.arange(self.n), kept.shape)[kept].reshape(len(selections), self.size)


class Subsets(Deletion):
    """Any rows left out."""

    def __init__(self, n: int, deleted: Indices) -> None:
        super().__init__(n, *deleted.shape[1:])
        self._deleted = deleted

    @property
    def deleted(self) -> Indices:
        return self._deleted


class Runs(Deletion):
    """A run of neighbours left out, from each of `starts`. With a length of 1, this is leave-one-out."""

    def __init__(self, n: int, starts: slice, length: int) -> None:
        super().__init__(n, starts.stop - starts.start, length)
        self.starts = starts
        self.length = length

    @property
    def deleted(self) -> Indices:
        return np.arange(self.starts.start, self.starts.stop)[None, :, None] + np.arange(self.length)

    def _kept(self, values: Array, total: Array) -> Array:
        span = values[..., self.starts.start : self.starts.stop + self.length - 1]
        if self.length == 1:
            return total - span
        running = np.cumsum(span, axis=-1)
        kept = total - running[..., self.length - 1 :]
        kept[..., 1:] += running[..., : -self.length]
        return kept


class Pairs(Deletion):
    """Each row i of `firsts` left out with each other row, in the order i + 1, …, n − 1, 0, …, i − 1."""

    def __init__(self, n: int, firsts: slice) -> None:
        super().__init__(n, (firsts.stop - firsts.start) * (n - 1), 2)
        self.firsts = firsts

    @cached_property
    def deleted(self) -> Indices:
        first = np.arange(self.firsts.start, self.firsts.stop)[:, None]
        second = (first + np.arange(1, self.n)) % self.n
        return np.stack(np.broadcast_arrays(first, second), axis=-1).reshape(1, -1, 2)

    def _kept(self, values: Array, total: Array) -> Array:
        firsts = self.firsts
        wrapped = np.concatenate([values[..., firsts.start + 1 :], values[..., : firsts.stop - 1]], axis=-1)
        without_first = total - values[..., firsts]
        kept = without_first[..., None] - sliding_window_view(wrapped, self.n - 1, axis=-1)
        return kept.reshape(len(values), -1)


class Resamples(Selection):
    """Rows drawn with replacement, summed as a product with the matrix of their counts."""

    @property
    @abstractmethod
    def counts(self) -> NDArray[np.uint8]:
        """How often each row is drawn, as (sample, selection, row). To pass 255 has odds of 1 in 255!."""

    def sums(self, terms: Terms) -> Sums:
        columns = terms.stacked
        sums = np.empty((*columns.shape[:2], self.count))
        for samples, selections in self._slabs():
            counts = self.counts[samples, selections].astype(np.float64)
            sums[samples, :, selections] = columns[samples] @ counts.transpose(0, 2, 1)
        return lambda term: sums[:, term]

    def sums_where_absent(self, values: Array) -> Array:
        """For each row, sum (term, sample, selection) values over the selections that lack the row."""
        columns = np.ascontiguousarray(values.transpose(1, 0, 2))
        sums = np.zeros((*columns.shape[:2], self.n))
        for samples, selections in self._slabs():
            absent = (self.counts[samples, selections] == 0).astype(np.float64)
            sums[samples] += columns[samples, :, selections] @ absent
        return sums.transpose(1, 0, 2)

    def _slabs(self) -> Iterator[tuple[slice, slice]]:
        """Pieces that fit in cache. Each sample gets its own product, of a shape that ignores the batch."""
        for selections in chunks(self.count, self.n):
            for samples in chunks(len(self.counts), (selections.stop - selections.start) * self.n):
                yield samples, selections

    def magnitude(self, sums: Array, totals: Array) -> Array:
        return sums

    def ranks(self, column: Sorted) -> Ranks:
        return RanksByCounts(column, self.counts)


class RowDraws(Resamples):
    """Resamples of n rows each, listed as (sample, selection, row)."""

    def __init__(self, drawn: Indices) -> None:
        self.drawn = drawn
        self.count, self.n = drawn.shape[1:]
        self.size = self.n

    @cached_property
    def counts(self) -> NDArray[np.uint8]:
        return _tally(self.drawn)

    def sums(self, terms: Terms) -> Sums:
        """With just two terms, as for a variance, fetching them for each draw is quicker than counting the draws."""
        if len(terms.values) != 2 or self.n < 1000:
            return super().sums(terms)
        sums = np.empty((len(self.drawn), self.count, 2))
        ones = np.ones(self.n)
        for sample_sums, drawn, columns in zip(sums, self.drawn, terms.stacked, strict=True):
            pairs = np.ascontiguousarray(columns.T)
            for part in chunks(self.count, self.n, CHUNK // 4):
                sample_sums[part] = ones @ pairs.take(drawn[part], axis=0, mode="clip")
        return lambda term: sums[..., term]

    def rows(self, samples: Indices, selections: Indices) -> Indices:
        return self.drawn[samples, selections]


class ClusterDraws(Resamples):
    """Resamples of whole clusters. `clusters` numbers each row's, and `drawn` lists those of a resample."""

    def __init__(self, clusters: Indices, drawn: Indices) -> None:
        self.clusters = clusters
        self.drawn = drawn
        self.cluster_sizes = np.bincount(clusters)
        self.n = len(clusters)
        self.count = drawn.shape[1]
        self.size = self.cluster_sizes[drawn].sum(axis=-1)

    @cached_property
    def counts(self) -> NDArray[np.uint8]:
        return np.take(_tally(self.drawn), self.clusters, axis=-1)

    @cached_property
    def _members(self) -> Indices:
        return np.argsort(self.clusters, kind="stable")

    def rows(self, samples: Indices, selections: Indices) -> Indices:
        drawn = self.drawn[samples, selections].ravel()
        starts = np.cumsum(self.cluster_sizes) - self.cluster_sizes
        positions = join_ranges(starts[drawn], self.cluster_sizes[drawn])
        return self._members[positions].reshape(len(selections), -1)


def join_ranges(starts: Indices, lengths: Indices) -> Indices:
    """The ranges with these starts and lengths, end to end.

    >>> join_ranges(np.array([7, 2]), np.array([2, 3]))
    array([7, 8, 2, 3, 4])
    """
    ends = np.cumsum(lengths)
    return np.asarray(np.repeat(starts - (ends - lengths), lengths) + np.arange(ends[-1]))


def _tally(drawn: Indices) -> NDArray[np.uint8]:
    """Count how often each of k units is among the k draws of each resample."""
    k = drawn.shape[-1]
    flat = drawn.ravel()
    counts = np.empty(drawn.size, dtype=np.uint8)
    # Each resample of a chunk gets its own k bins, so that one bincount serves them all.
    step = min(max(1, CHUNK // 4 // k) * k, drawn.size)
    starts = np.repeat(np.arange(0, step, k, dtype=np.min_scalar_type(step)), k)
    for start in range(0, flat.size, step):
        units = flat[start : start + step]
        bins = units + starts[: len(units)]
        counts[start : start + step] = np.bincount(bins, minlength=len(bins))
    return counts.reshape(drawn.shape)
