"""The schemes for a time series, which leave out or draw runs of neighbouring rows."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from itertools import chain
from typing import ClassVar

import numpy as np

from leaveout.errors import ArgumentError, LibraryError, Mention, Notice
from leaveout.formula.arrays import Indices, chunks
from leaveout.formula.deletions import Runs, WrappedRuns
from leaveout.formula.draws import DrawnIndices, Generators, draw_breaks, draw_indices, draw_integers, draw_short_blocks
from leaveout.formula.functionals import starts_run
from leaveout.formula.partition import Partition
from leaveout.formula.resamples import BlockDraws, EqualBlockDraws, Resamples, RowDraws
from leaveout.formula.statistic import Statistic
from leaveout.resampling.checks import TooLittleData, positive_number, true_or_false, whole_number
from leaveout.resampling.designs import Design, equal_design, unit_design
from leaveout.resampling.schemes import Scheme, too_few_rows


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
            raise too_few_rows(Mention("MovingBlocks(length)", length), length, n)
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
            raise too_few_rows(Mention("StationaryBlocks(length)", self.length), self._width, n)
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
        is_kept = kept_lengths > 0
        firsts = np.append(0, np.cumsum(is_kept.sum(axis=-1)))
        return BlockDraws(n, starts[drawn[is_kept]][None], kept_lengths[is_kept], firsts)
