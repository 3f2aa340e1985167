"""The bootstrap's confidence intervals and p-values."""

from abc import ABC, abstractmethod

import numpy as np

from leaveout.formula.arrays import Array, lazy, line_starts
from leaveout.formula.operators import Varied
from leaveout.formula.ranks import interpolate, quantile_ranks
from leaveout.resampling.alternatives import opened, sides, tails_of
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.distributions import normal_cdf, normal_quantile, t_cdf, t_quantile
from leaveout.resampling.scales import Ends, scale_of

Tail = float | Array
"""The probability beyond each end of an interval. For one side it may pass ½, and the ends then cross."""


class BootstrapInterval(ABC):
    """One kind of interval, for each component and data set. Use it with floating-point warnings off."""

    name: str
    joint_df = np.inf
    """Simultaneous intervals take the components' errors to depend on each other as normal variables do."""

    def __init__(self, bootstrap: Bootstrap) -> None:
        self.bootstrap = bootstrap
        self.names = [self.name]

    @abstractmethod
    def ends(self, tail: Tail) -> Ends: ...

    def pvalue(self, null: Array, alternative: str) -> Array:
        """One less the level at which the interval just reaches the null value, found by bisection of the tail."""
        inside = np.zeros(self.bootstrap.estimate.shape)
        outside = inside + 1 / sides(alternative)
        for _ in range(40):
            middle = (inside + outside) / 2
            low, high = opened(self.ends(middle), alternative)
            reaches_null = (low <= null) & (null <= high)
            inside = np.where(reaches_null, middle, inside)
            outside = np.where(reaches_null, outside, middle)
        is_undefined = np.isnan(self.ends(0.25)).any(axis=0)
        return np.where(is_undefined, np.nan, np.maximum(sides(alternative) * outside, self.least_pvalue(alternative)))

    def least_pvalue(self, alternative: str) -> Array:
        """The least p-value that B resamples can show, which is 1/(B + 1)."""
        return np.asarray(1 / (self.bootstrap.n_ranked + 1))


class _Quantiles:
    """Linear quantiles of (component, data set, replicate) values, without those that are NaN."""

    def __init__(self, values: Array) -> None:
        self._ordered = np.sort(values, axis=-1)  # NaN comes last
        self._count = np.maximum((values == values).sum(axis=-1), 1)
        self._starts = line_starts(values)

    def at(self, low: Tail, high: Tail) -> Array:
        """The quantiles at two levels, as (2, component, data set)."""
        levels = np.empty((2, *self._count.shape))
        levels[0], levels[1] = low, high
        below, above, fraction = quantile_ranks(self._count, np.fmax(levels, 0))
        quantiles = interpolate(
            self._ordered.take(self._starts + below), self._ordered.take(self._starts + above), fraction
        )
        return np.where(np.isnan(levels), np.nan, quantiles)


class Percentile(BootstrapInterval):
    name = "percentile interval"

    @lazy
    def _quantiles(self) -> _Quantiles:
        return _Quantiles(np.where(self.bootstrap.ranked, self._values(), np.nan))

    def _values(self) -> Array:
        return np.asarray(self.bootstrap.replicates.values)

    def levels(self, tail: Tail) -> tuple[Tail, Tail]:
        """The levels of the replicates' quantiles that give the interval's ends."""
        return tail, 1 - tail

    def ends(self, tail: Tail) -> Ends:
        low, high = self._quantiles.at(*self.levels(tail))
        return low, high


class Basic(Percentile):
    name = "basic interval"

    def ends(self, tail: Tail) -> Ends:
        low, high = super().ends(tail)
        return 2 * self.bootstrap.estimate - high, 2 * self.bootstrap.estimate - low


class Bca(Percentile):
    """The bias-corrected and accelerated interval (Efron 1987)."""

    name = "BCa interval"

    @lazy
    def _z0(self) -> Array:
        changes = tied_changes(self.bootstrap)
        below = (changes < 0).sum(axis=-1)
        tied = (changes == 0).sum(axis=-1)
        return normal_quantile((below + tied / 2) / self.bootstrap.n_ranked)

    @lazy
    def _acceleration(self) -> Array:
        return self.bootstrap.for_acceleration.acceleration

    def _adjusted(self, low: Array, high: Array) -> tuple[Tail, Tail]:
        """The levels for the two ends, from their normal quantiles."""
        z0 = self._z0
        z = np.array([z0 + low, z0 + high])
        shrink = 1 - self._acceleration * z
        # Past the pole, or with every replicate on one side, the level has reached 0 or 1.
        levels = np.where(np.isinf(z0) | (shrink <= 0), z > 0, normal_cdf(z0 + z / shrink))
        return levels[0], levels[1]

    def levels(self, tail: Tail) -> tuple[Tail, Tail]:
        return self._adjusted(normal_quantile(tail), normal_quantile(1 - tail))


class ExpandedPercentile(Percentile):
    """The percentile interval, widened for few units like a t interval (Hesterberg 2015): a tail is Φ(−√(n/df) · t)."""

    name = "expanded percentile interval"

    def __init__(self, bootstrap: Bootstrap) -> None:
        super().__init__(bootstrap)
        self._scale = scale_of(bootstrap.statistic)

    @lazy
    def _root(self) -> Array | float:
        """√(n/df), where n counts the units that the df stand for. Each sample's mean has cost it one."""
        bootstrap = self.bootstrap
        return 1 if bootstrap.scheme.rescales_draws else np.sqrt(1 + len(bootstrap.statistic.sizes) / bootstrap.df)

    def _z(self, tail: Tail) -> Array:
        return np.asarray(-self._root * t_quantile(tail, self.bootstrap.df))

    def levels(self, tail: Tail) -> tuple[Tail, Tail]:
        expanded_tail = normal_cdf(-self._z(tail))
        return expanded_tail, 1 - expanded_tail

    def _values(self) -> Array:
        values = super()._values()
        return values if self._scale.is_plain else self._scale.inwards(Varied.fixed(values)).base

    def ends(self, tail: Tail) -> Ends:
        return self._scale.ends_outwards(*super().ends(tail))

    @property
    def least_tail(self) -> Array:
        """The tail that, once expanded, is thinner than the resamples can show, or than 9,999 of them could."""
        reach = normal_quantile(0.5 / (max(self.bootstrap.n_resamples, 9999) + 1))
        return t_cdf(reach / self._root, self.bootstrap.df)

    def least_pvalue(self, alternative: str) -> Array:
        return np.maximum(super().least_pvalue(alternative), sides(alternative) * self.least_tail)


class ExpandedBca(ExpandedPercentile, Bca):
    """The BCa interval with expanded tails.

    The acceleration is a skewness, so it is taken as 0 where some replicates are not finite, as for the log of a small
    rate.
    """

    name = "expanded BCa interval"

    @lazy
    def _z0(self) -> Array:
        return super()._z0 * np.sign(self._scale.factor)

    @lazy
    def _acceleration(self) -> Array:
        try:
            jackknife = self.bootstrap.for_acceleration
        except TooLittleData:
            return np.zeros(self.bootstrap.estimate.shape)
        inner = jackknife if self._scale.is_plain else jackknife.transformed(self._scale.inwards)
        return np.where(self.bootstrap.n_infinite > 0, 0, np.nan_to_num(inner.acceleration))

    def levels(self, tail: Tail) -> tuple[Tail, Tail]:
        z = self._z(tail)
        return self._adjusted(-z, z)


class Normal(BootstrapInterval):
    name = "normal interval"

    @property
    def _middle(self) -> Array:
        bootstrap = self.bootstrap
        return np.where(bootstrap.is_unbounded, np.nan, bootstrap.estimate - bootstrap.mean_change)

    def ends(self, tail: Tail) -> Ends:
        margin = normal_quantile(1 - tail) * self.bootstrap.sd
        return self._middle - margin, self._middle + margin

    def pvalue(self, null: Array, alternative: str) -> Array:
        return tails_of(self._middle - null, self.bootstrap.sd, normal_cdf).pvalue(alternative)


class Studentized(BootstrapInterval):
    name = "studentized interval"

    def __init__(self, bootstrap: Bootstrap) -> None:
        super().__init__(bootstrap.of_pivots)

    @lazy
    def pivots(self) -> Array:
        """(t* − θ̂) / se*, where 0/0 is 0."""
        changes = tied_changes(self.bootstrap)
        se = self.bootstrap.inner_se
        return np.where(np.isinf(changes) | ((changes == 0) & (se == 0)), changes, changes / se)

    @lazy
    def _quantiles(self) -> _Quantiles:
        return _Quantiles(self.pivots)

    def ends(self, tail: Tail) -> Ends:
        se = self.bootstrap.jackknife.se
        ends = self._quantiles.at(tail, 1 - tail)
        low, high = (np.where(np.isinf(pivot), pivot, pivot * se) for pivot in ends)  # infinite even if the se is 0
        return self.bootstrap.estimate - high, self.bootstrap.estimate - low


def tied_changes(bootstrap: Bootstrap) -> Array:
    """t* − θ̂, and exactly 0 for a tie: a difference under 1e-12 on the data's scale.

    A statistic need not be on that scale, so the tolerance is kept far below the se, and above rounding.
    """
    size = np.abs(bootstrap.estimate)
    on_scale = 1e-12 * np.maximum(np.maximum(bootstrap.statistic.scale(), size), bootstrap.sd)
    tolerance = np.maximum(np.minimum(on_scale, 1e-6 * bootstrap.sd), 8 * np.spacing(size))
    replicates = bootstrap.replicates
    changes = replicates.changes
    if not bootstrap.usable.all():
        changes = np.where(bootstrap.usable, changes, np.where(bootstrap.ranked, replicates.values, np.nan))
    return np.where(np.abs(changes) <= tolerance[..., None], 0, changes)


INTERVALS: dict[str, type[BootstrapInterval]] = {
    "expanded_bca": ExpandedBca,
    "expanded_percentile": ExpandedPercentile,
    "bca": Bca,
    "percentile": Percentile,
    "basic": Basic,
    "normal": Normal,
    "studentized": Studentized,
}
