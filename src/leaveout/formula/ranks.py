"""Order statistics of selections, from one sort of the whole sample."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.formula.arrays import CANCELLED, Array, Indices, defined, lazy, pick


@dataclass(frozen=True)
class RankForm:
    """A closed form from the sorted sample."""

    find: Callable[..., tuple[Array, Array]]
    """Finds the statistic from the `Ranks`, the selections' size, and the reducer's p if any. It comes back twice."""


def quantile_ranks(n: Any, p: Any) -> tuple[Any, Any, Any]:
    """The two ranks, from 0, that a linear quantile of n values lies between, and how far along it is."""
    position = (n - 1) * p
    below = np.floor(position).astype(np.intp)
    above = np.ceil(position).astype(np.intp)
    return below, above, position - below


def interpolate(below: Array, above: Array, fraction: Any) -> Array:
    """A point between two order statistics, either of which may be infinite."""
    with np.errstate(invalid="ignore"):
        gap = above - below
        between = np.where(fraction < 0.5, below + gap * fraction, above - gap * (1 - fraction))
        at_infinity = np.where(below == above, below, below + above)
        return np.where(np.isfinite(gap), between, at_infinity)


def trimmed_ranks(n: Any, p: float) -> tuple[Any, Any, Any]:
    """The lowest and highest ranks that a trimmed mean keeps, and the weight of each of those two."""
    trimmed = np.round(n * p, 9)  # 100 * 0.29 is just under 29, which would keep a trace of an outlier
    low = np.minimum(np.floor(trimmed), (n - 1) // 2).astype(np.intp)
    weight = np.maximum(1 - (trimmed - low), 1e-9)
    return low, n - 1 - low, weight


def trimmed_average(inner_sum: Array, ends: Array, low: Any, high: Any, weight: Any) -> Array:
    """A trimmed mean from the sum of its two boundary values and the sum of those between them."""
    inner_count = np.maximum(high - low - 1, 0)
    return defined((inner_sum + weight * ends) / (inner_count + 2 * weight))


class Sorted:
    """A column of a batch, sorted and centred on its median."""

    def __init__(self, column: Array) -> None:
        self.order = np.argsort(column, axis=-1)
        self.values: Array = np.take_along_axis(column, self.order, axis=-1)
        self.values[np.isnan(self.values[:, -1])] = np.nan
        self._middle = column.shape[-1] // 2
        centre = self.values[:, self._middle, None]
        self.centred: Array = self.values - np.where(np.isfinite(centre), centre, 0)

    @lazy
    def positions(self) -> Indices:
        """Where each row stands in the sorted column."""
        positions = np.empty_like(self.order)
        np.put_along_axis(positions, self.order, np.arange(self.order.shape[-1]), axis=-1)
        return positions

    @lazy
    def running_sums(self) -> Array:
        """Cumulative sums of the centred values. They run outwards from the median, so no outlier taints the middle."""
        below = self.centred[:, : self._middle]
        above = self.centred[:, self._middle :]
        downwards = -np.cumsum(below[:, ::-1], axis=-1)[:, ::-1]
        upwards = np.cumsum(above, axis=-1)
        return np.concatenate([downwards, np.zeros((len(below), 1)), upwards], axis=-1)


class Ranks(ABC):
    """Finds the ranks of selections in the sorted sample.

    A statistic comes back twice: as it is, and less the sample's median. The second keeps its digits under an offset.
    """

    column: Sorted

    @abstractmethod
    def position(self, rank: Any) -> Indices:
        """Where, in the sorted sample, each selection's value of this rank stands."""

    @abstractmethod
    def sum_between(self, low: Any, high: Any) -> Array:
        """The sum of the centred values whose ranks lie strictly between two."""

    def quantile(self, size: Any, p: float) -> tuple[Array, Array]:
        low, high, fraction = quantile_ranks(size, p)
        below = self.position(low)
        above = self.position(high)
        values = self.column.values
        centred = self.column.centred
        return (
            interpolate(pick(values, below), pick(values, above), fraction),
            interpolate(pick(centred, below), pick(centred, above), fraction),
        )

    def trimmed_mean(self, size: Any, p: float) -> tuple[Array, Array]:
        """Each selection's trimmed mean, as it is and centred.

        The first is NaN where the whole sample's median dwarfs it, and must then be recomputed.
        """
        low, high, weight = trimmed_ranks(size, p)
        below = self.position(low)
        above = self.position(high)
        values = self.column.values
        centred = self.column.centred
        ends = pick(centred, below) + pick(centred, above)
        average = trimmed_average(self.sum_between(low, high), ends, low, high, weight)
        centre = values[:, values.shape[-1] // 2, None]
        least = pick(values, below)
        most = pick(values, above)
        cancels = np.maximum(np.abs(least), np.abs(most)) < CANCELLED * np.abs(centre)
        return np.where(cancels, np.nan, np.clip(average + centre, least, most)), average


class RanksByGaps(Ranks):
    """Ranks in selections that delete rows: a rank moves up by the number of gaps below it."""

    def __init__(self, column: Sorted, deleted: Indices) -> None:
        self.column = column
        self.gaps = np.sort(pick(column.positions, deleted), axis=-1)
        self.kept_below = self.gaps - np.arange(self.gaps.shape[-1])

    def position(self, rank: Any) -> Indices:
        return np.asarray(rank + (self.kept_below <= rank).sum(axis=-1))

    def sum_between(self, low: Any, high: Any) -> Array:
        running = self.column.running_sums
        start = self.position(low) + 1
        stop = np.maximum(self.position(high), start)
        inside = (start[..., None] <= self.gaps) & (self.gaps < stop[..., None])
        removed = np.where(inside, pick(self.column.centred, self.gaps), 0).sum(axis=-1)
        return np.asarray(pick(running, stop) - pick(running, start) - removed)


class RanksByCounts(Ranks):
    """Ranks in resamples: a rank falls where the running count of the drawn rows passes it.

    `counts` are in sorted order, as (data set, selection, position). They are of all positions, or only of `positions`.
    """

    def __init__(self, column: Sorted, counts: Indices, positions: Indices | None = None) -> None:
        self.column = column
        self.running = np.cumsum(counts, axis=-1, dtype=np.int32)
        self._positions = positions

    def position(self, rank: Any) -> Indices:
        has_passed = self.running > np.asarray(rank, dtype=np.int32)[..., None]
        first = has_passed.argmax(axis=-1)
        return np.asarray(first if self._positions is None else self._positions[first])

    def sum_between(self, low: Any, high: Any) -> Array:
        centred = self.column.centred if self._positions is None else self.column.centred[:, self._positions]
        first = np.asarray(low + 1, dtype=np.int32)[..., None]
        last = np.maximum(np.asarray(high, dtype=np.int32)[..., None], first)
        running = np.clip(self.running, first, last)
        weights = np.empty(running.shape)
        weights[..., :1] = running[..., :1] - first
        np.subtract(running[..., 1:], running[..., :-1], out=weights[..., 1:])
        # An infinite value that has any weight is at one of the two ranks as well, which leaves the mean undefined.
        return np.asarray(np.vecdot(weights, np.where(np.isinf(centred), 0, centred)[:, None, :]))
