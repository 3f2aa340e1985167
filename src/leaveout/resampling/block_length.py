"""The length of a time series' blocks, by Politis and White's (2004) rule as Patton, Politis and White corrected it."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from leaveout.formula.arrays import Array, deviations
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.callables import CallableStatistic
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.series_schemes import Blocks

_MOST_RECOMPUTED = 5000
"""The most rows for which a statistic is worked out anew without each row."""


def with_block_length(scheme: Scheme, statistic: Statistic) -> Scheme:
    """The scheme with a length chosen for one data set, if it lacks one. It is the longest that any series needs."""
    if not (isinstance(scheme, Blocks) and scheme.length is None):
        return scheme
    lengths = [politis_white_length(series, scheme.variance_constant) for series in _series_of(statistic)]
    return scheme.with_chosen_length(max(lengths, default=0))


def _series_of(statistic: Statistic) -> Iterator[Array]:
    """Yield the series whose dependence sets the statistic's variance.

    Those are each component's pseudo-values, but for their scale. Where they are costly or undefined, the columns and
    their squares stand in for them.
    """
    if not statistic.is_recomputed or sum(statistic.sizes) <= _MOST_RECOMPUTED:
        jackknife = Jackknife(statistic, Scheme())
        all_changes = [changes for replicates in jackknife.replicates for changes in replicates.changes[:, 0]]
        usable = [changes for changes in all_changes if np.isfinite(changes).all() and np.ptp(changes) > 0]
        if usable:
            yield from usable
            return
    for column in _columns_of(statistic):
        yield column
        yield deviations(column) ** 2


def _columns_of(statistic: Statistic) -> list[Array]:
    if isinstance(statistic, FormulaStatistic):
        return [column[0] for column in statistic.columns.values()]
    assert isinstance(statistic, CallableStatistic)
    return [column for sample in statistic.samples for column in sample.numeric_columns()]


@np.errstate(all="ignore")
def politis_white_length(series: Array, variance_constant: float) -> float:
    """b = (2G² n / (D g²))^⅓, where g and G are the sums of R(k) and |k| R(k) under a flat-topped window.

    R(k) are the autocorrelations, and D is the scheme's `variance_constant`. A series that does not vary gets 0.
    """
    n = len(series)
    run = max(5, int(math.log10(n)))
    most_lags = math.ceil(math.sqrt(n)) + run
    correlations = _autocorrelations(series, most_lags)

    # m is the first lag that starts a run of small autocorrelations.
    is_small = np.abs(correlations[:-1]) < 2 * math.sqrt(math.log10(n) / n)
    starts_run = sliding_window_view(is_small, run).all(axis=-1)
    m = int(starts_run.argmax()) + 1 if starts_run.any() else most_lags
    width = min(2 * m, most_lags)

    lags = np.arange(1, width + 1)
    windowed = np.minimum(1, 2 * (1 - lags / width)) * correlations[:width]
    g = 1 + 2 * windowed.sum()
    G = 2 * (lags * windowed).sum()
    length = np.cbrt(2 * G**2 * n / (variance_constant * g**2))
    return min(float(np.nan_to_num(length)), math.ceil(min(3 * math.sqrt(n), n / 3)))


def _autocorrelations(series: Array, count: int) -> Array:
    """The autocorrelations at the lags from 1 to `count`."""
    centred = deviations(series)
    centred /= np.abs(centred).max()
    size = 1 << (len(series) + count).bit_length()  # with zeros enough that no lag wraps round
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2)
    return np.asarray(products[1 : count + 1] / products[0])
