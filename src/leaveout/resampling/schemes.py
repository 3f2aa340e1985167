"""Ways to leave rows out, and to draw them: singly, in subsets, in blocks, in clusters or in chunks."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import chain, combinations
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices, chunks
from leaveout.formula.selections import (
    ClusterDraws,
    Deletion,
    Resamples,
    RowDraws,
    Runs,
    Subsets,
    join_ranges,
)
from leaveout.formula.statistic import Statistic
from leaveout.messages import counted
from leaveout.resampling.checks import TooLittleData, whole_number
from leaveout.resampling.data import Sample, is_missing


@dataclass(frozen=True)
class Design:
    """The replicates of a jackknife of one sample, and the factors that turn them into estimates."""

    count: int
    deletions: Iterable[tuple[slice | Indices, Deletion]]
    """Which replicates each deletion gives. It can be run through once."""
    width: int | Indices
    """The rows left out of each replicate."""
    variance_factor: float
    bias_weights: float | Array
    df: float


def _equal_design(
    n: int, width: int, count: int, deletions: Iterable[tuple[slice | Indices, Deletion]], df: float
) -> Design:
    factor = (n - width) / (width * count)
    return Design(count, deletions, width, factor, factor, df)


class Scheme:
    """The default: leave out one row at a time, and draw rows one by one."""

    takes_batches = True
    """False where the units differ from one data set to the next."""

    def for_samples(self, samples: list[Sample]) -> Scheme:
        """The scheme for data whose incomplete rows may have been omitted."""
        return self

    def is_delete_one(self) -> bool:
        return type(self) is Scheme

    def leave_out(self, statistic: Statistic, sample: int, streams: Generators) -> Design:
        return MovingBlocks(1).leave_out(statistic, sample, streams)

    def draw(self, statistic: Statistic, sample: int, streams: Generators, count: int) -> Resamples:
        n = statistic.sizes[sample]
        return RowDraws(draw_integers(streams, n, (count, n)))

    def for_resample(self, resamples: Resamples, index: int) -> Scheme:
        """The scheme of a jackknife inside one resample."""
        return self


@dataclass(frozen=True)
class DeleteD(Scheme):
    """Leave out `d` rows at a time: the jackknife for medians and other quantiles.

    Every subset is used if there are at most `n_subsets`; otherwise that many are drawn at random. For a
    quantile, take `d` between √n and n, such as n^0.75.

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
        smaller = min(self.d, n - self.d)
        return self.d > 1 and (smaller > 64 or math.comb(n, max(smaller, 0)) > self.n_subsets)

    def leave_out(self, statistic: Statistic, sample: int, streams: Generators) -> Design:
        n, d = statistic.sizes[sample], self.d
        if d == 1:
            return super().leave_out(statistic, sample, streams)
        if d >= n:
            raise TooLittleData(f"scheme: DeleteD({d}) needs more than {d} rows, and there are {n}.")
        if self.is_random(n):
            count = self.n_subsets
            parts = chunks(count, min(n, 1000) + d)
            subsets = ((part, draw_subsets(streams, n, d, part.stop - part.start)) for part in parts)
        else:
            every = np.fromiter(chain.from_iterable(combinations(range(n), d)), np.intp).reshape(1, -1, d)
            count = every.shape[1]
            subsets = ((part, every[:, part]) for part in chunks(count, d))
        return _equal_design(n, d, count, ((part, Subsets(n, rows)) for part, rows in subsets), n - 1)

    def draw(self, statistic: Statistic, sample: int, streams: Generators, count: int) -> Resamples:
        raise ValueError("scheme: DeleteD is for the jackknife. The bootstrap needs no scheme for quantiles.")


@dataclass(frozen=True)
class MovingBlocks(Scheme):
    """For a time series: leave out, or draw, runs of `length` neighbouring rows.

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
        if self.length >= n and self.length > 1:
            raise TooLittleData(f"scheme: {self} needs more than {self.length} rows, and there are {n}.")
        return n - self.length + 1

    def leave_out(self, statistic: Statistic, sample: int, streams: Generators) -> Design:
        n, length = statistic.sizes[sample], self.length
        count = self._count(n)
        runs = ((part, Runs(n, part, length)) for part in chunks(count, min(length, 256)))
        return _equal_design(n, length, count, runs, min(1.5 * (n / length - 1), n - 1))

    def draw(self, statistic: Statistic, sample: int, streams: Generators, count: int) -> Resamples:
        n = statistic.sizes[sample]
        starts = draw_integers(streams, self._count(n), (count, -(-n // self.length)))
        rows = starts[..., None] + np.arange(self.length, dtype=np.min_scalar_type(n))
        return RowDraws(rows.reshape(len(streams), count, -1)[..., :n])


class Clusters(Scheme):
    """For grouped data: leave out, or draw, all the rows that share a label.

    >>> import leaveout as lo
    >>> lo.jackknife([1, 2, 3, 4, 10], "mean", scheme=lo.Clusters(["a", "a", "a", "b", "b"])).se
    2.5
    """

    takes_batches = False

    def __init__(self, labels: Any) -> None:
        values = np.asarray(labels) if hasattr(labels, "dtype") else np.asarray(labels, dtype=object)
        if values.ndim != 1:
            raise ValueError("labels must be a sequence with one label for each row, such as a column.")
        if (missing := np.flatnonzero(is_missing(labels if hasattr(labels, "dtype") else values))).size:
            raise ValueError(f"labels is missing in row {missing[0]} (counting from 0). Give each row a cluster.")
        self.labels = values
        # Numbered as they first appear, so that how the labels are spelled changes nothing.
        numbers: dict[Any, int] = {}
        self._numbers = np.array([numbers.setdefault(label, len(numbers)) for label in values.tolist()])
        self._count = len(numbers)
        if self._count < 2:
            raise ValueError(f"labels must name at least two clusters, not {self._count}.")

    def __repr__(self) -> str:
        return f"Clusters({counted(self._count, 'cluster')})"

    def for_samples(self, samples: list[Sample]) -> Scheme:
        if len(samples) > 1:
            raise ValueError("scheme: Clusters needs one sample. Put the groups in one table, with a column for them.")
        omitted = samples[0].omitted
        if len(self.labels) != (n := len(samples[0] if omitted is None else omitted)):
            raise ValueError(f"labels has {len(self.labels)} values, and the data have {n} rows.")
        return self if omitted is None else Clusters(self.labels[~omitted])

    def leave_out(self, statistic: Statistic, sample: int, streams: Generators) -> Design:
        return _cluster_design(self._numbers)

    def draw(self, statistic: Statistic, sample: int, streams: Generators, count: int) -> Resamples:
        return ClusterDraws(self._numbers, draw_integers(streams, self._count, (count, self._count)))

    def for_resample(self, resamples: Resamples, index: int) -> Scheme:
        assert isinstance(resamples, ClusterDraws)
        return Clusters(np.repeat(np.arange(self._count), resamples.cluster_sizes[resamples.drawn[0, index]]))


@dataclass(frozen=True)
class Threshold(Scheme):
    """For a time series: leave out, or draw, chunks that end where the series crosses its mean.

    A run is a stretch on one side of the mean, a cycle is two runs, and a chunk is `cycles` cycles. The series
    is the first column that a formula uses, or for a callable the first column of numbers.

    >>> import leaveout as lo
    >>> len(lo.jackknife([1, 2, 8, 1, 9, 7, 2, 8, 3], "mean", scheme=lo.Threshold(cycles=1)).replicates)
    3
    """

    cycles: int = 4
    takes_batches = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "cycles", whole_number("cycles", self.cycles, 1))

    def _lengths(self, statistic: Statistic, sample: int) -> Indices:
        (series,) = statistic.series(sample)
        above = series > series.mean()
        runs = np.flatnonzero(np.r_[True, above[1:] != above[:-1]])
        if (count := len(runs) // (2 * self.cycles)) < 2:
            raise TooLittleData(
                f"scheme: {self} needs {2 * self.cycles} cycles of the first column round its mean, for two chunks. "
                "Lower cycles, or use MovingBlocks."
            )
        return np.diff(runs[:: 2 * self.cycles][:count], append=len(series))

    def leave_out(self, statistic: Statistic, sample: int, streams: Generators) -> Design:
        lengths = self._lengths(statistic, sample)
        return _cluster_design(np.repeat(np.arange(len(lengths)), lengths))

    def draw(self, statistic: Statistic, sample: int, streams: Generators, count: int) -> Resamples:
        lengths, n = self._lengths(statistic, sample), statistic.sizes[sample]
        (drawn,) = draw_integers(streams, len(lengths), (count, -(-n // int(lengths.min()))))
        kept = np.diff(np.minimum(np.cumsum(lengths[drawn], axis=-1), n), axis=-1, prepend=0)
        starts = np.cumsum(lengths) - lengths
        return RowDraws(join_ranges(starts[drawn].ravel(), kept.ravel()).reshape(1, count, n))


def _cluster_design(clusters: Indices) -> Design:
    """Clusters of unequal size, after Busing, Meijer and van der Leeden (1999) for the bias alone."""
    n, sizes, members = len(clusters), np.bincount(clusters), np.argsort(clusters, kind="stable")
    starts, count = np.cumsum(sizes) - sizes, len(sizes)

    def deletions() -> Iterator[tuple[Indices, Deletion]]:
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            for part in chunks(len(alike), int(size)):
                yield alike[part], Subsets(n, members[starts[alike[part], None] + np.arange(size)][None])

    return Design(count, deletions(), sizes, (count - 1) / count, 1 - sizes / n, count - 1)


def as_scheme(scheme: Any, samples: list[Sample]) -> Scheme:
    if scheme is not None and not isinstance(scheme, Scheme):
        raise ValueError(
            f"scheme must be DeleteD(d), MovingBlocks(length), Clusters(labels) or Threshold(), not {scheme!r}."
        )
    return (scheme or Scheme()).for_samples(samples)


Generators = Sequence[np.random.Generator]


def draw_integers(streams: Generators, bound: int, shape: tuple[int, ...]) -> Indices:
    """Uniform integers below `bound`, as (data set, *shape).

    Raw words fall into `bound` bins of equal width, and the few beyond the last bin are drawn again. That is
    exact, and several times as fast as `Generator.integers`.
    """
    drawn = np.zeros((len(streams), math.prod(shape)), dtype=np.min_scalar_type(bound))
    bits = next(bits for bits in (16, 32, 64) if 2**bits % bound < 2**bits / 32)
    word = np.dtype(f"u{bits // 8}")
    for own, stream in zip(drawn, streams, strict=True) if bound > 1 else []:
        words = stream.bit_generator.random_raw(-(-len(own) * bits // 64)).view(word)[: len(own)]
        words //= word.type(2**bits // bound)
        own[...] = words
        if len(rejected := (words >= bound).nonzero()[0]):
            own[rejected] = stream.integers(bound, size=len(rejected))
    return drawn.reshape(len(streams), *shape)


def draw_subsets(streams: Generators, n: int, size: int, count: int) -> Indices:
    """`count` subsets of `size` distinct rows, as (data set, subset, row)."""
    if n <= 1000:
        return np.stack([np.argsort(stream.random((count, n)), axis=-1)[:, :size] for stream in streams])
    return np.array([[stream.choice(n, size, replace=False) for _ in range(count)] for stream in streams])
