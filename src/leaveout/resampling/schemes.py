"""What a scheme is, and the schemes that take rows singly or in subsets."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import chain, combinations
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Mention, Notice
from leaveout.formula.arrays import Indices, chunks
from leaveout.formula.deletions import Runs, Subsets
from leaveout.formula.draws import Generators, draw_indices
from leaveout.formula.resamples import Resamples, RowDraws
from leaveout.formula.selections import Selection
from leaveout.formula.statistic import Statistic
from leaveout.resampling.checks import TooLittleData, whole_number
from leaveout.resampling.data import Sample
from leaveout.resampling.designs import Design, equal_design


class Scheme:
    """The default scheme: leave out one row at a time, and draw rows one by one.

    Another scheme overrides `leave_out` for the jackknife, and `draw` for the bootstrap.
    """

    takes_batches = True
    """Whether data sets can be resampled in one batch. They cannot where their units differ."""
    is_weighted = False
    """Whether rows have weights, which it may rescale."""
    rescales_draws = False
    """Whether its resamples vary as much as the sample would. Plain ones of n units have (n − 1)/n of that."""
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

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Selection:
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
            raise too_few_rows(Mention("DeleteD(d)", d), d, n)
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


def too_few_rows(scheme: Mention, width: int, n: int) -> TooLittleData:
    """The error for a scheme that takes `width` rows at a time, and has only n."""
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
