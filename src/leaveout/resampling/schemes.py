"""Ways to leave rows out, and to draw them: singly, in subsets, in blocks, in clusters or in chunks."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import chain, combinations
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices, chunks, deviations
from leaveout.formula.draws import Generators, Picks, draw_integers, draw_picks
from leaveout.formula.functionals import starts_run
from leaveout.formula.selections import (
    ClusterDraws,
    Resamples,
    Rescaling,
    Reweighted,
    RowDraws,
    Runs,
    Selection,
    Subsets,
    UnitDeletion,
    join_ranges,
)
from leaveout.formula.statistic import Statistic
from leaveout.formula.units import Partition
from leaveout.messages import LibraryError, Mention, Notice, counted
from leaveout.resampling.checks import TooLittleData, whole_number
from leaveout.resampling.data import Sample
from leaveout.resampling.labels import as_label_column, groups_of, label_columns, may_be_names, require_length


@dataclass(frozen=True)
class Design:
    """The replicates of a jackknife of one sample, and the factors that turn them into estimates."""

    count: int
    deletions: Iterable[tuple[slice | Indices, Selection]]
    """Which replicates each deletion gives. It can be run through once."""
    width: int | Indices
    """The rows left out of each replicate."""
    variance_factor: float | Array
    """The variance is the sum of this times (t − t̄)², over the replicates t."""
    bias_weights: float | Array
    """The bias is the sum of these times t − θ̂."""
    df: float
    copies: int | Indices = field(default=1, kw_only=True)
    """How many replicates each one stands for. The factors above allow for that."""

    def deviations(self, changes: Array) -> Array:
        """t − t̄ along the last axis, in a new array."""
        return deviations(changes)

    def bias(self, changes: Array) -> Array:
        return np.array([(self.bias_weights * component_changes).sum(axis=-1) for component_changes in changes])

    def variance(self, changes: Array) -> Array:
        variances = np.empty(changes.shape[:-1])
        for component, component_changes in enumerate(changes):  # one by one, to save memory
            squares = self.deviations(component_changes)
            squares *= squares
            if np.ndim(self.variance_factor):
                variances[component] = (squares * self.variance_factor).sum(axis=-1)
            else:
                variances[component] = squares.sum(axis=-1) * self.variance_factor
        return variances

    def influences(self, changes: Array, n: int) -> Array:
        """The U of BCa's acceleration, for a sample of n rows."""
        return (1 - n) / n * self.deviations(changes)

    def pseudovalue_factors(self, n: int) -> Any:
        """h − 1, where a pseudo-value is hθ̂ − (h − 1)t."""
        return n / self.width - 1


def _equal_design(
    n: int, width: int, count: int, deletions: Iterable[tuple[slice | Indices, Selection]], df: float
) -> Design:
    """The design in which every replicate lacks `width` rows."""
    factor = (n - width) / (width * count)
    return Design(count, deletions, width, factor, factor, df)


class Scheme:
    """The default scheme: leave out one row at a time, and draw rows one by one.

    Another scheme overrides `leave_out` for the jackknife, and `draw` for the bootstrap.
    """

    takes_batches = True
    """False where the units differ from one data set to the next."""
    is_weighted = False
    """Whether rows have weights, which it may rescale."""
    cluster_columns: Sequence[Any] = ()
    """The labels of the clusters that it draws."""

    def with_labels(self, samples: list[Sample]) -> Scheme:
        """The scheme with any columns that it names found in the data."""
        return self

    def for_samples(self, samples: list[Sample]) -> Scheme:
        """The scheme for data whose incomplete rows may have been omitted."""
        return self

    def is_delete_one(self) -> bool:
        """Whether it leaves out single rows, as se_of_se and the second order need."""
        return type(self) is Scheme

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        """The jackknife's replicates for one of the statistic's samples."""
        return MovingBlocks(1).leave_out(statistic, sample, generators)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples | Reweighted:
        """`count` resamples of one of the statistic's samples, for each data set."""
        return RowDraws(draw_picks(generators, statistic.sizes[sample], count, statistic.reads_counts))

    def for_resample(self, resamples: Selection, index: int) -> Scheme:
        """The scheme of a jackknife inside one resample."""
        return self


@dataclass(frozen=True)
class DeleteD(Scheme):
    """Leave out `d` rows at a time: the jackknife for medians and other quantiles.

    Parameters
    ----------
    d
        How many rows to leave out. For a quantile of n rows, take `d` between √n and n, such as n^0.75.
    n_subsets
        Every subset is used if there are at most this many. Otherwise this many are drawn at random.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.jackknife([52, 104, 146, 10, 50, 31, 40, 27, 46], "median", scheme=lo.DeleteD(4)).se
    7.1639074739
    """

    d: int
    _: KW_ONLY
    n_subsets: int = 10_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", whole_number("d", self.d, 1))
        object.__setattr__(self, "n_subsets", whole_number("n_subsets", self.n_subsets, 2))

    def is_delete_one(self) -> bool:
        return self.d == 1

    def is_random(self, n: int) -> bool:
        """Whether n rows have too many subsets to use them all."""
        smaller = min(self.d, n - self.d)
        return self.d > 1 and (smaller > 64 or math.comb(n, max(smaller, 0)) > self.n_subsets)

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        n = statistic.sizes[sample]
        d = self.d
        if d == 1:
            return super().leave_out(statistic, sample, generators)
        if d >= n:
            raise _too_few_rows(Mention("DeleteD(d)", d), d, n)
        if self.is_random(n):
            count = self.n_subsets
            parts = chunks(count, min(n, 1000) + d)
            subsets = ((part, _draw_subsets(generators, n, d, part.stop - part.start)) for part in parts)
        else:
            end_to_end = chain.from_iterable(combinations(range(n), d))
            all_subsets = np.fromiter(end_to_end, np.intp).reshape(1, -1, d)
            count = all_subsets.shape[1]
            subsets = ((part, all_subsets[:, part]) for part in chunks(count, d))
        deletions = ((part, Subsets(n, rows)) for part, rows in subsets)
        return _equal_design(n, d, count, deletions, df=n - 1)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        cure = "The bootstrap needs no scheme for quantiles."
        raise LibraryError(Notice("DeleteD is for the jackknife.", cure, argument="scheme"))


@dataclass(frozen=True)
class MovingBlocks(Scheme):
    """For a time series: leave out, or draw, runs of `length` neighbouring rows.

    Parameters
    ----------
    length
        The rows in a block. Rows that are further apart than this should be nearly independent.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.jackknife([1, 2, 3, 4, 10, 7], "mean", scheme=lo.MovingBlocks(2)).se
    1.9026297590
    """

    length: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "length", whole_number("length", self.length, 1))

    def is_delete_one(self) -> bool:
        return self.length == 1

    def _count(self, n: int) -> int:
        """How many blocks there are in n rows."""
        if self.length >= n and self.length > 1:
            raise _too_few_rows(Mention("MovingBlocks(length)", self.length), self.length, n)
        return n - self.length + 1

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        n = statistic.sizes[sample]
        length = self.length
        count = self._count(n)
        runs = ((part, Runs(n, part, length)) for part in chunks(count, min(length, 256)))
        return _equal_design(n, length, count, runs, df=min(1.5 * (n / length - 1), n - 1))

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        n = statistic.sizes[sample]
        blocks_needed = math.ceil(n / self.length)
        starts = draw_integers(generators, self._count(n), (count, blocks_needed))
        rows = starts[..., None] + np.arange(self.length, dtype=np.min_scalar_type(n))
        return RowDraws(Picks(rows.reshape(len(generators), count, -1)[..., :n]))


class Clusters(Scheme):
    """For grouped data: leave out, or draw, all the rows that share a label.

    Parameters
    ----------
    labels
        A label for each row of the data, or the name of the column that holds them. With a list of names, each
        combination of their labels is one cluster. There must be at least two clusters.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.jackknife([1, 2, 3, 4, 10], "mean", scheme=lo.Clusters(["a", "a", "a", "b", "b"])).se
    2.5
    """

    takes_batches = False

    def __init__(self, labels: Any) -> None:
        self.labels = labels
        if not may_be_names(labels):
            self.labels = as_label_column(labels, "labels")
            self._number([self.labels])

    def _number(self, columns: Sequence[Any]) -> None:
        self.cluster_columns = columns
        self.units = Partition(groups_of(columns, "labels", "cluster").numbers)
        if len(self.units) < 2:
            raise LibraryError(Notice("{labels} must name at least two clusters, not {count}.", count=len(self.units)))

    def _with_columns(self, columns: Sequence[Any]) -> Clusters:
        clusters = copy.copy(self)
        clusters._number(columns)
        return clusters

    def __repr__(self) -> str:
        description = counted(len(self.units), "cluster") if self.cluster_columns else repr(self.labels)
        return f"Clusters({description})"

    def with_labels(self, samples: list[Sample]) -> Clusters:
        if self.cluster_columns:
            if len(samples) == 1:
                require_length(self.units.numbers, len(samples[0]), "labels")
            return self
        _require_one_sample(samples)
        return self._with_columns(label_columns(self.labels, samples[0], "labels"))

    def for_samples(self, samples: list[Sample]) -> Scheme:
        _require_one_sample(samples)
        omitted = samples[0].omitted
        require_length(self.units.numbers, len(samples[0]) if omitted is None else len(omitted), "labels")
        if omitted is None:
            return self
        return self._with_columns([np.asarray(column)[~omitted] for column in self.cluster_columns])

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        return _cluster_design(self.units)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        return ClusterDraws(self.units, draw_picks(generators, len(self.units), count, statistic.reads_counts))

    def for_resample(self, resamples: Selection, index: int) -> Scheme:
        assert isinstance(resamples, ClusterDraws)
        return Clusters(resamples.copy_numbers(index))  # each copy of a cluster is one of its own


def _require_one_sample(samples: list[Sample]) -> None:
    if len(samples) > 1:
        cure = "Put the groups in one table, with a column for them."
        raise LibraryError(Notice("Clusters needs one sample.", cure, argument="scheme"))


@dataclass(frozen=True)
class Threshold(Scheme):
    """For a time series: leave out, or draw, chunks that end where the series crosses its mean.

    The series is the first column that a formula uses, or for a callable the first column of numbers.

    Parameters
    ----------
    cycles
        The cycles in a chunk. A run is a stretch on one side of the mean, and a cycle is two runs.

    Examples
    --------
    >>> import leaveout as lo
    >>> len(lo.jackknife([1, 2, 8, 1, 9, 7, 2, 8, 3], "mean", scheme=lo.Threshold(cycles=1)).replicates)
    3
    """

    cycles: int = 4
    takes_batches = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cycles", whole_number("cycles", self.cycles, 1))

    def _lengths(self, statistic: Statistic, sample: int) -> Indices:
        """The rows in each chunk. What is left over joins the last."""
        (series,) = statistic.series(sample)
        run_starts = np.flatnonzero(starts_run(series > series.mean()))
        runs_in_chunk = 2 * self.cycles
        count = len(run_starts) // runs_in_chunk
        if count < 2:
            notice = Notice(
                "{scheme} needs {needed} cycles of the first column round its mean, for two chunks.",
                "Lower {cycles}, or use {MovingBlocks}.",
                argument="scheme",
                scheme=Mention("Threshold(cycles)", self.cycles),
                needed=2 * self.cycles,
            )
            raise TooLittleData(notice)
        chunk_starts = run_starts[::runs_in_chunk][:count]
        return np.diff(chunk_starts, append=len(series))

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        lengths = self._lengths(statistic, sample)
        return _cluster_design(Partition(np.repeat(np.arange(len(lengths)), lengths)))

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        n = statistic.sizes[sample]
        lengths = self._lengths(statistic, sample)
        starts = np.cumsum(lengths) - lengths
        most_needed = math.ceil(n / lengths.min())
        (drawn,) = draw_integers(generators, len(lengths), (count, most_needed))
        # The chunks are joined, and cut off at n rows.
        ends = np.minimum(np.cumsum(lengths[drawn], axis=-1), n)
        kept_lengths = np.diff(ends, axis=-1, prepend=0)
        rows = join_ranges(starts[drawn].ravel(), kept_lengths.ravel())
        return RowDraws(Picks(rows.reshape(1, count, n)))


def _cluster_design(units: Partition) -> Design:
    """Clusters of unequal size, after Busing, Meijer and van der Leeden (1999) for the bias alone."""
    count = len(units)
    return Design(
        count,
        unit_deletions(units, np.arange(count)),
        width=units.sizes,
        variance_factor=(count - 1) / count,
        bias_weights=1 - units.sizes / len(units.numbers),
        df=count - 1,
    )


def unit_deletions(
    units: Partition, chosen: Indices, rescaling: Rescaling | None = None
) -> Iterator[tuple[Indices, Selection]]:
    """Each chosen unit left out, those of one size together. `rescaling` has an entry for each."""
    sizes = units.sizes[chosen]
    order = np.argsort(sizes, kind="stable") if rescaling is None else np.lexsort((rescaling.chosen, sizes))
    for alike in np.split(order, np.flatnonzero(np.diff(sizes[order])) + 1):
        for part in chunks(len(alike), int(sizes[alike[0]])):
            replicates = alike[part]
            their_rescaling = None if rescaling is None else rescaling.among(replicates)
            yield replicates, UnitDeletion(units, chosen[replicates], their_rescaling)


def _too_few_rows(scheme: Mention, width: int, n: int) -> TooLittleData:
    problem = "{scheme} needs more than {width} rows, and there are {n}."
    return TooLittleData(Notice(problem, argument="scheme", scheme=scheme, width=width, n=n))


def _draw_subsets(generators: Generators, n: int, size: int, count: int) -> Indices:
    """`count` subsets of `size` distinct rows, as (data set, subset, row)."""
    subsets = []
    for generator in generators:
        if n <= 1000:  # shuffling all the rows of every subset at once is then quicker than a call for each
            subsets.append(np.argsort(generator.random((count, n)), axis=-1)[:, :size])
        else:
            subsets.append(np.array([generator.choice(n, size, replace=False) for _ in range(count)]))
    return np.stack(subsets)
