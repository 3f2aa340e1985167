"""The reducers when rows have weights. A row outside a domain or a selection has the weight 0."""

from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from leaveout.formula.arrays import CANCELLED, Array, Indices, Mask, defined, lazy
from leaveout.formula.deletions import Deletion
from leaveout.formula.functionals import Functional, Ordering, run_limits, running_sums, starts_run
from leaveout.formula.partition import Partition
from leaveout.formula.ranks import interpolate, quantile_ranks
from leaveout.formula.selections import Selection

# Moments
#
# Each function takes its columns, and then the weights. The columns must be finite where the weight is 0.


def total(x: Array, weights: Array) -> Array:
    return defined((weights * x).sum(axis=-1))


def _average(x: Array, weights: Array) -> Array:
    return defined(total(x, weights) / weights.sum(axis=-1))


def mean(x: Array, weights: Array) -> Array:
    return within(_average(x, weights), x.min(axis=-1), x.max(axis=-1))


def within(means: Array, least: Array, most: Array) -> Array:
    """Clip means that rounding took out of their values' range, so that the mean of equal values is exact.

    Negative replicate weights can take a mean further out, and it then stays there.
    """
    clipped = np.clip(means, least, most)
    return np.where(np.abs(clipped - means) <= 1e-11 * np.maximum(np.abs(least), np.abs(most)), clipped, means)


def _deviations(x: Array, weights: Array) -> Array:
    """Values less their mean. The first shift removes any offset, so equal values give exact zeros."""
    heaviest = np.take_along_axis(x, weights.argmax(axis=-1)[..., None], axis=-1)
    shifted = x - heaviest
    return np.asarray(shifted - _average(shifted, weights)[..., None])


def covariance(x: Array, y: Array, weights: Array, ddof: int = 1) -> Array:
    """Σw(x − x̄)(y − ȳ)/Σw · n/(n − ddof), for the n rows whose weight is positive."""
    n = np.count_nonzero(weights, axis=-1)
    products = _deviations(x, weights) * _deviations(y, weights)
    return defined(_average(products, weights) * n / (n - ddof))


def variance(x: Array, weights: Array, ddof: int) -> Array:
    return covariance(x, x, weights, ddof)


def sd(x: Array, weights: Array, ddof: int) -> Array:
    return np.sqrt(variance(x, weights, ddof))


def correlation(x: Array, y: Array, weights: Array) -> Array:
    scale: Array = sd(x, weights, 0) * sd(y, weights, 0)
    return np.clip(covariance(x, y, weights, 0) / scale, -1, 1)


def standardised_moment(x: Array, weights: Array, power: int) -> Array:
    z = _deviations(x, weights) / sd(x, weights, 0)[..., None]
    return _average(z**power, weights)


# Quantiles, trimmed means and Spearman's correlation

_ROUNDING = 1e-11
"""A running weight within this share of the total from its target has reached it."""

_FEW = 2**14
"""Up to so many weights in all, or 4 selections, a trimmed mean's definition is quicker than its closed form."""

FirstBeyond = Callable[[Array], Array]
"""A function from each selection's target to the first sorted value at which its running weight exceeds that."""

SumBefore = Callable[[Indices], Array]
"""A function from sorted positions, one for each selection, to the selection's sum over the rows before it."""


class _SortedRows(Ordering):
    """The sorted order of a column, also within strata."""

    def __init__(self, column: Array, weights: Array) -> None:
        super().__init__(column, weights)
        self._by_strata: dict[Partition, tuple[Indices, Indices]] = {}

    def within(self, strata: Partition) -> tuple[Indices, Indices]:
        """The rows sorted by stratum and then by value, and their rising keys: stratum · n + sorted position."""
        if strata not in self._by_strata:
            keys = strata.numbers * len(self.order) + self.positions
            order = np.argsort(keys)
            self._by_strata[strata] = order, keys[order]
        return self._by_strata[strata]


class _RunningSum:
    """The running sum of an amount in each row, such as its weight, with the rows in sorted order."""

    def __init__(self, amounts: Array, rows: _SortedRows) -> None:
        self._amounts = amounts
        self._sorted = rows
        self.whole = running_sums(amounts[rows.order])
        self._by_strata: dict[Partition, Array] = {}

    def on(self, deletion: Deletion) -> SumBefore:
        (deleted,) = deletion.deleted
        gaps = self._sorted.positions[deleted]
        gap_amounts = self._amounts[deleted]
        rescaling = deletion.rescaling

        def lost(position: Indices) -> Array:
            return np.asarray(np.vecdot(gap_amounts, gaps < position[:, None]))

        if rescaling is None:
            return lambda position: self.whole[position] - lost(position)
        order, keys = self._sorted.within(rescaling.strata)
        if rescaling.strata not in self._by_strata:
            self._by_strata[rescaling.strata] = running_sums(self._amounts[order])
        running = self._by_strata[rescaling.strata]
        first_keys = rescaling.chosen * deletion.n
        earlier_strata = running[rescaling.strata.starts[rescaling.chosen]]

        def rescaled(position: Indices) -> Array:
            in_stratum = running[np.searchsorted(keys, first_keys + position)] - earlier_strata
            return self.whole[position] + rescaling.change(in_stratum, lost(position))

        return rescaled


def _position_beyond(target: Array, weight_before: SumBefore, n: int) -> Indices:
    """The first of n sorted positions at which each selection's running weight exceeds its target, by bisection."""
    position = np.zeros(len(target), dtype=np.intp)
    for bit in reversed(range(n.bit_length())):
        further = np.minimum(position + 2**bit, n - 1)
        position = np.where(weight_before(further) <= target, further, position)
    return position


class _OfSortedRows(Functional):
    """A functional of the running weight of the sorted rows, with a proportion p."""

    def __init__(self, columns: Sequence[Array], weights: Array, p: float) -> None:
        super().__init__(weights)
        self.p = p
        self._sorted = _SortedRows(columns[0], weights)

    @lazy
    def _running(self) -> _RunningSum:
        return _RunningSum(self.weights, self._sorted)


class _OrderStatistic(_OfSortedRows):
    """A quantile."""

    @abstractmethod
    def _find(self, total: Array, first_beyond: FirstBeyond) -> Array: ...

    def at(self, weights: Array) -> Array:
        running = np.cumsum(weights.take(self._sorted.order, axis=-1), axis=-1)
        total = running[:, -1]
        values = self._find(total, lambda target: self._sorted.values[(running > target[:, None]).argmax(axis=-1)])
        return np.where(total > 0, values, np.nan)

    def closed_form(self, selection: Selection) -> tuple[Array, Mask] | None:
        if not isinstance(selection, Deletion):
            return None
        n = selection.n
        weight_before = self._running.on(selection)
        total = weight_before(np.full(selection.count, n))
        values = self._find(total, lambda target: self._sorted.values[_position_beyond(target, weight_before, n)])
        return values, total < CANCELLED * self._running.whole[-1]


class CountedQuantile(_OrderStatistic):
    """The usual linear quantile, where each weight counts the copies of its row."""

    def _find(self, total: Array, first_beyond: FirstBeyond) -> Array:
        below, above, fraction = quantile_ranks(total, self.p)
        return interpolate(first_beyond(below), first_beyond(above), fraction)


class WeightedQuantile(_OrderStatistic):
    """The least value at which the weighted distribution function reaches p."""

    def _find(self, total: Array, first_beyond: FirstBeyond) -> Array:
        return first_beyond(total * max(self.p - _ROUNDING, _ROUNDING))


class TrimmedMean(_OfSortedRows):
    """The mean of the weighted quantile function from p to 1 − p."""

    def __init__(self, columns: Sequence[Array], weights: Array, p: float) -> None:
        super().__init__(columns, weights, p)
        self.offset = float(np.median(columns[0][weights > 0]))

    def at(self, weights: Array) -> Array:
        running = running_sums(weights.take(self._sorted.order, axis=-1))
        shares = running / running[:, -1:]
        inner_shares = np.diff(np.clip(shares, self.p, 1 - self.p), axis=-1)
        inner_shares[np.abs(inner_shares) < 1e-14] = 0  # rounding would keep a trace of an outlier
        return mean(self._sorted.values - self.offset, inner_shares)

    def closed_form(self, selection: Selection) -> tuple[Array, Mask] | None:
        n, p = selection.n, self.p
        if not isinstance(selection, Deletion) or selection.count <= max(_FEW // n, 4):
            return None
        weight_before = self._running.on(selection)
        total = weight_before(np.full(selection.count, n))
        low, high = (_position_beyond(total * end, weight_before, n) for end in (p + _ROUNDING, 1 - p - _ROUNDING))
        # Values that every selection trims are clipped, so that an outlier does not taint the running sum.
        values = self._sorted.values.clip(*self._sorted.values[[low.min(), high.max()]]) - self.offset
        sum_before = _RunningSum(self.weights * values[self._sorted.positions], self._sorted).on(selection)

        def integral(share: float, position: Indices) -> Array:
            return np.asarray(sum_before(position) + (share * total - weight_before(position)) * values[position])

        means = (integral(1 - p, high) - integral(p, low)) / ((1 - 2 * p) * total)
        least, most = values[low], values[high]
        has_lost_outlier = np.maximum(np.abs(least), np.abs(most)) < CANCELLED * np.abs(values).max()
        has_lost_weight = total < CANCELLED * self._running.whole[-1]
        return means.clip(least, most), (has_lost_outlier & (least < most)) | has_lost_weight


class Spearman(Functional):
    """Spearman's correlation of mid-ranks. A row's mid-rank is the weight below it plus half the tied weight."""

    def __init__(self, columns: Sequence[Array], weights: Array) -> None:
        super().__init__(weights)
        self._columns = []
        for column in columns:
            ordering = Ordering(column, weights)
            starts, stops = run_limits(starts_run(ordering.values))
            self._columns.append((ordering.order, starts[ordering.positions], stops[ordering.positions]))

    def at(self, weights: Array) -> Array:
        ranks = []
        for order, starts, stops in self._columns:
            running = running_sums(weights.take(order, axis=-1))
            # Twice the mid-rank, less its mean, which is the total weight.
            ranks.append(running.take(starts, axis=-1) + running.take(stops, axis=-1) - running[:, -1:])
        x, y = ranks
        weighted_x = weights * x
        scale = np.sqrt(np.vecdot(weighted_x, x)) * np.sqrt(np.vecdot(weights * y, y))
        return np.asarray(np.clip(np.vecdot(weighted_x, y) / scale, -1, 1))
