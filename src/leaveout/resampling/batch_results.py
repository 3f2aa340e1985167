"""For each data set of a batch, the numbers and the warnings that `jackknife` or `bootstrap` would give it alone.

A data set whose results are in any way irregular, as when a replicate is not finite, gets None. Its caller analyses
it alone, and so gets the error or the warning that names the cause. The statistic is one formula without a model, and
every data set has the same seed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.draws import Generators
from leaveout.formula.selections import Resamples, Selection
from leaveout.formula.statistic import Statistic
from leaveout.messages import Notice
from leaveout.resampling import diagnostics
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import tail
from leaveout.resampling.intervals import bootstrap_interval, bootstrap_pvalue
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Design, Scheme


@dataclass(frozen=True)
class Wanted:
    """What is asked for besides the estimate, its bias and its se."""

    level: float
    interval: str
    """The jackknife's `dist`, or the bootstrap's `method`."""
    null: float | None = None
    se_of_se: bool = False
    center: str | None = None


class DataSetResult(NamedTuple):
    numbers: dict[str, float]
    notices: list[Notice]


@np.errstate(all="ignore")
def jackknife_each(jackknife: Jackknife, wanted: Wanted) -> list[DataSetResult | None]:
    is_regular = has_regular_replicates(jackknife)
    se_of_se = np.full_like(jackknife.se, np.nan)
    if wanted.se_of_se:
        se_of_se = jackknife.se_of_se()
        is_regular &= np.isfinite(se_of_se[0])
    options = wanted.interval, wanted.center, None
    columns = _columns(jackknife, se_of_se, *jackknife.interval(wanted.level, *options))
    if wanted.null is not None:
        columns["pvalue"] = jackknife.pvalue(np.asarray(wanted.null), *options)

    # All the data sets share these doubts, except that about a se of 0.
    without_spread = list(diagnostics.about_jackknife(jackknife, [""]))
    with_spread = [notice for notice in without_spread if notice is not diagnostics.NO_SPREAD]
    notices = {}
    for data_set in np.flatnonzero(is_regular).tolist():
        shared = with_spread if jackknife.se[0, data_set] else without_spread
        notices[data_set] = [*shared, *diagnostics.about_center(jackknife, wanted.center, data_set)]
    return _results(columns, notices)


def has_regular_replicates(core: Jackknife | Bootstrap) -> Mask:
    """Whether each data set's values, estimate and replicates are all finite, and can be squared."""
    statistic = core.statistic
    (replicates,) = core.replicates if isinstance(core, Jackknife) else [core.replicates]
    is_finite = np.isfinite(statistic.scale()) & np.isfinite(core.estimate[0])
    is_finite &= np.isfinite(replicates.changes[0]).all(axis=-1)
    return np.asarray(is_finite & diagnostics.has_squares_in_range(statistic, replicates.changes))


@np.errstate(all="ignore")
def bootstrap_each(
    statistic: Statistic, scheme: Scheme, n_resamples: int, seed: np.random.SeedSequence, wanted: Wanted
) -> list[DataSetResult | None]:
    """The interval is any but the studentized, whose time goes on the jackknives of each data set's resamples."""
    bootstrap = Bootstrap(statistic, _DrawnOnce(scheme), n_resamples, [seed])
    is_outside, is_dominated = diagnostics.shape_faults(bootstrap)
    is_regular = has_regular_replicates(bootstrap) & (bootstrap.se[0] > 0) & ~is_outside[0] & ~is_dominated[0]
    if wanted.interval == "bca":
        is_regular &= has_regular_replicates(bootstrap.jackknife) & (bootstrap.jackknife.se[0] > 0)
    se_of_se = np.full_like(bootstrap.se, np.nan)
    if wanted.se_of_se:
        se_of_se = bootstrap.after.raw
        is_regular &= np.isfinite(se_of_se[0])
    columns = _columns(bootstrap, se_of_se, *bootstrap_interval(bootstrap, wanted.level, wanted.interval))
    if wanted.null is not None:
        columns["pvalue"] = bootstrap_pvalue(bootstrap, np.asarray(wanted.null), wanted.interval)

    tails = diagnostics.smallest_tails(bootstrap, tail(wanted.level), wanted.interval)
    notices = {}
    for data_set in np.flatnonzero(is_regular).tolist():
        notices[data_set] = list(diagnostics.about_extremes(statistic, "bootstrap"))
        if wanted.interval != "normal":
            notices[data_set] += diagnostics.about_tail(tails[data_set], n_resamples)
        if wanted.se_of_se:
            notices[data_set] += diagnostics.about_se_of_se(bootstrap, data_set)
    return _results(columns, notices)


def _columns(core: Jackknife | Bootstrap, se_of_se: Array, low: Array, high: Array) -> dict[str, Array]:
    basics = {"estimate": core.estimate, "bias": core.bias, "corrected": core.corrected, "se": core.se}
    return basics | {"se_of_se": se_of_se, "low": low, "high": high}


def _results(columns: dict[str, Array], notices: dict[int, list[Notice]]) -> list[DataSetResult | None]:
    """`notices` has an entry for each regular data set."""
    by_data_set = np.vstack(list(columns.values())).T.tolist()
    results: list[DataSetResult | None] = [None] * len(by_data_set)
    for data_set, its_notices in notices.items():
        results[data_set] = DataSetResult(dict(zip(columns, by_data_set[data_set], strict=True)), its_notices)
    return results


class _DrawnOnce(Scheme):
    """A scheme that draws from one seed, and gives those resamples to every data set."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme

    def is_delete_one(self) -> bool:
        return self._scheme.is_delete_one()

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        return self._scheme.leave_out(statistic, sample, generators)

    def draw(self, statistic: Statistic, sample: int, generators: Generators, count: int) -> Resamples:
        resamples = self._scheme.draw(statistic, sample, generators, count)
        assert isinstance(resamples, Resamples)
        return _SharedResamples(resamples, statistic.estimate.shape[1])


class _SharedResamples(Resamples):
    """The resamples of one data set, as those of each data set of a batch."""

    def __init__(self, resamples: Resamples, batch_size: int) -> None:
        self._resamples = resamples
        self._batch_size = batch_size
        self.n = resamples.n
        self.count = resamples.count
        self.size = resamples.size

    @cached_property
    def counts(self) -> NDArray[np.uint8]:
        """Copies, since a product with a broadcast array can round otherwise than a data set's own."""
        return np.repeat(self._resamples.counts, self._batch_size, axis=0)

    def of(self, data_set: int) -> Selection:
        return self._resamples

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        return self._resamples.rows(np.zeros_like(data_sets), selections)
