"""Ways to leave rows out, and to draw them: singly, in subsets, in blocks, in clusters or in chunks."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import chain, combinations
from typing import Any, ClassVar

import numpy as np

from leaveout.errors import PYTHON_WORDS, ArgumentError, LibraryError, Mention, Notice, counted, listed
from leaveout.formula.arrays import Indices, chunks, join_ranges
from leaveout.formula.draws import DrawnIndices, Generators, draw_breaks, draw_indices, draw_integers, draw_short_blocks
from leaveout.formula.functionals import starts_run
from leaveout.formula.selections import (
    BlockDraws,
    ClusterDraws,
    EqualBlockDraws,
    Partition,
    Resamples,
    Reweighted,
    RowDraws,
    Runs,
    Selection,
    Subsets,
    WrappedRuns,
)
from leaveout.formula.statistic import Statistic
from leaveout.resampling.checks import TooLittleData, positive_number, true_or_false, whole_number
from leaveout.resampling.data import Sample
from leaveout.resampling.designs import ClusterDesign, Design, equal_design, unit_design
from leaveout.resampling.labels import (
    Numbered,
    as_label_column,
    combined,
    groups_of,
    label_columns,
    may_be_names,
    numbered,
    require_length,
)


class Scheme:
    """The default scheme: leave out one row at a time, and draw rows one by one.

    Another scheme overrides `leave_out` for the jackknife, and `draw` for the bootstrap.
    """

    takes_batches = True
    """Whether data sets can be resampled in one batch. They cannot where their units differ."""
    is_weighted = False
    """Whether rows have weights, which it may rescale."""
    cluster_columns: Sequence[Any] = ()
    """The labels of the clusters that it draws."""
    keeps_order = False
    """Whether it takes the rows for a time series, as `lag` does."""
    chosen_length: float | None = None
    """The length of its blocks, if that was chosen from the data."""

    @property
    def is_textbook(self) -> bool:
        """Whether it names the textbook's jackknife, which treats every statistic alike."""
        return False

    @property
    def rescales_draws(self) -> bool:
        """Whether its resamples vary as much as the sample would. Plain ones of n units have (n − 1)/n of that."""
        return False

    @property
    def replicate_labels(self) -> list[Any] | None:
        """What each replicate of the jackknife leaves out, if that has a name."""
        return None

    def with_labels(self, samples: list[Sample]) -> Scheme:
        """The scheme with any columns that it names found in the data."""
        return self

    def for_samples(self, samples: list[Sample]) -> Scheme:
        """The scheme for data whose incomplete rows may have been omitted."""
        return self

    def for_rows(self, rows: Indices) -> Scheme:
        """The scheme for some of the rows whose labels it has."""
        return self

    def is_delete_one(self) -> bool:
        """Whether it leaves out single rows, as se_of_se and the second order need."""
        return type(self) is Scheme

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        """The jackknife's replicates for one of the statistic's samples."""
        n = statistic.sizes[sample]
        return equal_design(n, 1, n, ((part, Runs(n, part, 1)) for part in chunks(n)), df=n - 1)

    def resample_size(self, statistic: Statistic) -> int:
        """How many counts it takes to hold one resample for this statistic."""
        return sum(statistic.sizes)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples | Reweighted:
        """`count` resamples of one of the statistic's samples, for each data set."""
        return RowDraws(draw_indices(generators, statistic.sizes[sample], count, statistic.reads_counts))

    def for_jackknife(self) -> Scheme:
        """The scheme of the jackknife from which its bootstrap takes the df, the acceleration and the pivots' se."""
        return self

    def for_resample(self, resamples: Selection, index: int) -> Scheme:
        """The scheme of a jackknife inside one resample."""
        return self.for_jackknife()

    def for_pivots(self) -> Scheme:
        """The scheme that draws the resamples of a studentized interval."""
        return self


@dataclass(frozen=True)
class DeleteD(Scheme):
    """Leave out `d` rows at a time: the jackknife for a function that has a median or another quantile in it.

    `DeleteD(1)` is the textbook's jackknife, which makes no allowance for quantiles, totals or few units.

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

    @property
    def is_textbook(self) -> bool:
        return self.d == 1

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
        return equal_design(n, d, count, deletions, df=n - 1)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        cure = "The bootstrap needs no scheme for quantiles."
        raise LibraryError(Notice("DeleteD is for the jackknife.", cure, argument="scheme"))


@dataclass(frozen=True)
class Blocks(Scheme):
    """A scheme of runs of neighbouring rows. Without a `length`, each data set gets its own before it is resampled."""

    length: float | None = None
    keeps_order = True
    variance_constant: ClassVar[float]
    """Politis and White's D: the squared se has a relative variance of D · length / n."""

    def with_chosen_length(self, length: float) -> Blocks:
        """The scheme with this length, or with the next that it allows."""
        chosen = replace(self, length=self._allowed(length))
        object.__setattr__(chosen, "chosen_length", chosen.length)
        return chosen

    def _allowed(self, length: float) -> float:
        return max(length, 1.0)


@dataclass(frozen=True)
class MovingBlocks(Blocks):
    """For a time series: leave out, or draw, runs of `length` neighbouring rows.

    Parameters
    ----------
    length
        The rows in a block. Rows that are further apart than this should be nearly independent. By default it is
        chosen by Politis and White's rule, and the result has it as `block_length`.
    circular
        Whether blocks wrap round from the last row to the first, so that every row is in as many blocks. False gives
        the textbook's moving blocks, in which the ends of the series count too little.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.jackknife([1, 2, 3, 4, 10, 7], "mean", scheme=lo.MovingBlocks(2)).se
    1.7440374614
    """

    length: int | None = None
    _: KW_ONLY
    circular: bool = True
    variance_constant = 4 / 3

    def __post_init__(self) -> None:
        if self.length is None:
            object.__setattr__(self, "takes_batches", False)
        else:
            object.__setattr__(self, "length", whole_number("length", self.length, 1))
        object.__setattr__(self, "circular", true_or_false("circular", self.circular))

    def _allowed(self, length: float) -> int:
        return max(math.ceil(length), 2)  # blocks of one row would get the intervals and extras of independent rows

    @property
    def is_textbook(self) -> bool:
        return not self.circular

    def is_delete_one(self) -> bool:
        return self.length == 1

    def _length_and_count(self, n: int) -> tuple[int, int]:
        """The length of a block, and how many blocks there are in n rows."""
        length = self.length
        assert length is not None
        if length >= n and length > 1:
            raise _too_few_rows(Mention("MovingBlocks(length)", length), length, n)
        return length, n if self.circular else n - length + 1

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        n = statistic.sizes[sample]
        length, count = self._length_and_count(n)
        inside = n - length + 1
        cost = min(length, 256)
        runs = ((part, Runs(n, part, length)) for part in chunks(inside, cost))
        later_starts = (slice(inside + part.start, inside + part.stop) for part in chunks(count - inside, cost))
        wrapped_runs = ((part, WrappedRuns(n, part, length)) for part in later_starts)
        return equal_design(n, length, count, chain(runs, wrapped_runs), df=min(1.5 * (n / length - 1), n - 1))

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        n = statistic.sizes[sample]
        length, block_count = self._length_and_count(n)
        if length == 1:
            return RowDraws(draw_indices(generators, n, count, statistic.reads_counts))
        first_rows = draw_integers(generators, block_count, (count, math.ceil(n / length)))
        return EqualBlockDraws(n, DrawnIndices(first_rows, block_count), length)


@dataclass(frozen=True)
class StationaryBlocks(Blocks):
    """For the bootstrap of a time series: draw runs of neighbouring rows whose lengths are random.

    This is Politis and Romano's (1994) stationary bootstrap. The blocks wrap round from the last row to the first.

    Parameters
    ----------
    length
        The mean of the blocks' lengths, which are geometric. It need not be whole. By default it is chosen by Politis
        and White's rule, and the result has it as `block_length`.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.bootstrap([1, 2, 3, 4, 10, 7, 8, 5], "mean", scheme=lo.StationaryBlocks(2), n_resamples=100_000, rng=1).se
    1.15
    """

    takes_batches = False
    variance_constant = 2

    def __post_init__(self) -> None:
        if self.length is not None and positive_number("length", self.length) < 1:
            raise ArgumentError(f"length must be a number of at least 1, not {self.length!r}.", "length")

    def __str__(self) -> str:
        return repr(self) if self.length is None else f"StationaryBlocks(length={self.length:.5g})"

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        cure = "Use {MovingBlocks} for the jackknife."
        raise LibraryError(Notice("StationaryBlocks is for the bootstrap.", cure, argument="scheme"))

    @property
    def _width(self) -> int:
        """The length of the moving blocks whose se is as noisy as this scheme's."""
        assert self.length is not None
        return int(self.length * (self.variance_constant / MovingBlocks.variance_constant))

    def for_jackknife(self) -> Scheme:
        return MovingBlocks(self._width)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        assert self.length is not None
        n = statistic.sizes[sample]
        if self._width >= n:
            raise _too_few_rows(Mention("StationaryBlocks(length)", self.length), self._width, n)
        if self.length == 1:
            return RowDraws(draw_indices(generators, n, count, statistic.reads_counts))
        (generator,) = generators
        if self.length < 5:  # counting the rows is then quicker than summing the blocks
            return RowDraws(draw_short_blocks(generator, n, count, self.length, statistic.reads_counts))
        # The resamples are cut from one long series of blocks. A geometric length has no memory, so the rest of a
        # block that is cut is as good as a new one.
        breaks = draw_breaks(generator, 1 / self.length, count * n)
        cuts = np.arange(0, count * n + 1, n)
        places = np.searchsorted(breaks, cuts)
        ends: Indices = np.insert(breaks, places, cuts)
        lengths = ends[1:] - ends[:-1]
        starts = draw_integers(generators, n, lengths.shape)
        return BlockDraws(n, starts, lengths, places + np.arange(count + 1))


class Clusters(Scheme):
    """For grouped data: leave out, or draw, all the rows that share a label.

    Parameters
    ----------
    labels
        A label for each row of the data, or the name of the column that holds them. With a list of names, each
        combination of their labels is one cluster. There must be at least two clusters.
    fpc
        The population's count of clusters, if these were drawn without replacement: a number, a sequence or the name of
        a column.
    nested
        Whether labels start again, as classes 1, 2, … may in each school. Without it, columns whose labels cross are
        refused, since their combinations would not be independent.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.jackknife([1, 2, 3, 4, 10], "mean", scheme=lo.Clusters(["a", "a", "a", "b", "b"])).se
    2.5
    """

    takes_batches = False

    _word = "labels"
    """The word of the vocabulary by which messages call the labels."""

    def __init__(self, labels: Any, *, fpc: Any = None, nested: bool = False) -> None:
        self.labels = labels
        self.fpc = fpc
        self.nested = true_or_false("nested", nested)
        if not may_be_names(labels):
            self.labels = as_label_column(labels, PYTHON_WORDS[self._word])
            self._number([self.labels])

    def _number(self, columns: Sequence[Any]) -> None:
        self.cluster_columns = columns
        self._arrays: list[Any] | None = None
        self.clusters = groups_of(columns, PYTHON_WORDS[self._word], "cluster")
        self.units = Partition(self.clusters.numbers)
        if len(self.units) < 2:
            problem = "{labels} must name at least two clusters, not {count}."
            raise TooLittleData(Notice(problem, labels=Mention(self._word), count=len(self.units)))

    def _with_columns(self, columns: Sequence[Any]) -> Clusters:
        clusters = copy.copy(self)
        clusters._number(columns)
        return clusters

    def __repr__(self) -> str:
        description = counted(len(self.units), "cluster") if self.cluster_columns else repr(self.labels)
        return f"Clusters({description})"

    @property
    def replicate_labels(self) -> list[Any]:
        return list(self.clusters.labels)

    def with_labels(self, samples: list[Sample]) -> Clusters:
        if self.cluster_columns:
            if len(samples) == 1:
                require_length(self.units.numbers, len(samples[0]), PYTHON_WORDS[self._word])
            return self
        _require_one_sample(samples)
        clusters = self._with_columns(label_columns(self.labels, samples[0], PYTHON_WORDS[self._word]))
        if len(clusters.cluster_columns) > 1 and not self.nested:
            require_nesting(dict(zip(self.labels, map(numbered, clusters.cluster_columns), strict=True)))
        return clusters

    def for_samples(self, samples: list[Sample]) -> Scheme:
        _require_one_sample(samples)
        omitted = samples[0].omitted
        n = len(samples[0]) if omitted is None else len(omitted)
        require_length(self.units.numbers, n, PYTHON_WORDS[self._word])
        return self if omitted is None else self.for_rows(np.flatnonzero(~omitted))

    def for_rows(self, rows: Indices) -> Clusters:
        if self._arrays is None:  # once for all the groups
            self._arrays = [np.asarray(column) for column in self.cluster_columns]
        return self._with_columns([column[rows] for column in self._arrays])

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        return unit_design(self.units, ClusterDesign, statistic.reads_only_sums)

    def resample_size(self, statistic: Statistic) -> int:
        return len(self.units) if statistic.reads_unit_sums else super().resample_size(statistic)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        return ClusterDraws(self.units, draw_indices(generators, len(self.units), count, statistic.reads_counts))

    def for_resample(self, resamples: Selection, index: int) -> Scheme:
        assert isinstance(resamples, ClusterDraws)
        return Clusters(resamples.copy_numbers(index))  # each copy of a cluster is one of its own


def require_nesting(columns: Mapping[str, Numbered]) -> None:
    """Refuse columns of clusters' labels unless one of them tells all their combinations apart."""
    if len(combined(list(columns.values())).labels) > max(len(column.labels) for column in columns.values()):
        problem = (
            "The labels of {names} cross, so their combinations are not independent clusters unless the labels of one "
            "start again within another's."
        )
        cure = "If they do, pass {nested}. If not, use {two_way} in the jackknife, or cluster by one of the columns."
        raise LibraryError(Notice(problem, cure, names=listed(map(repr, columns))))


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
    keeps_order = True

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
        return unit_design(Partition(np.repeat(np.arange(len(lengths)), lengths)))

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
        return RowDraws(DrawnIndices(rows.reshape(1, count, n)))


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
