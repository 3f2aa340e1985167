"""The bootstrap's confidence intervals."""

from collections.abc import Callable

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.ranks import interpolate, quantile_ranks
from leaveout.messages import require_choice
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import tail
from leaveout.resampling.distributions import normal_cdf, normal_quantile

Ends = tuple[Array, Array]


@np.errstate(all="ignore")
def bootstrap_interval(bootstrap: Bootstrap, level: float, method: str) -> Ends:
    """The low and high ends for each component and data set, by one of `INTERVALS`."""
    require_choice("method", method, list(INTERVALS))
    return INTERVALS[method](bootstrap, tail(level))


@np.errstate(all="ignore")
def bootstrap_pvalue(bootstrap: Bootstrap, null: Array, method: str) -> Array:
    """One less the level at which the interval just reaches the null value, found by bisection.

    B resamples cannot show that a p-value is under 1/(B + 1), so only the normal interval gives a smaller one.
    """
    require_choice("method", method, list(INTERVALS))
    if method == "normal":
        distance = np.abs(bootstrap.corrected - null)
        return 2 * normal_cdf(-np.where((distance == 0) & (bootstrap.se == 0), 0, distance / bootstrap.se))

    def reaches_null(tail: Array) -> Mask:
        low, high = INTERVALS[method](bootstrap, tail)
        return (low <= null) & (null <= high)

    half = np.full(bootstrap.estimate.shape, 0.5)
    inside = np.zeros_like(half)
    outside = half
    for _ in range(40):
        middle = (inside + outside) / 2
        reaches = reaches_null(middle)
        inside = np.where(reaches, middle, inside)
        outside = np.where(reaches, outside, middle)
    is_undefined = np.isnan(INTERVALS[method](bootstrap, half / 2)).any(axis=0)
    return np.where(is_undefined, np.nan, np.maximum(2 * outside, 1 / (bootstrap.n_usable + 1)))


def _quantiles(values: Array, low: float | Array, high: float | Array) -> Ends:
    """Linear quantiles of the values that are not NaN."""
    ordered = np.sort(values, axis=-1)  # NaN comes last
    count = np.maximum((~np.isnan(values)).sum(axis=-1), 1)

    def of_rank(rank: Indices) -> Array:
        return np.take_along_axis(ordered, rank[..., None], axis=-1)[..., 0]

    def at(p: float | Array) -> Array:
        below, above, fraction = quantile_ranks(count, np.nan_to_num(p))
        return np.where(np.isnan(p), np.nan, interpolate(of_rank(below), of_rank(above), fraction))

    return at(low), at(high)


def _values(bootstrap: Bootstrap) -> Array:
    return np.where(bootstrap.usable, bootstrap.replicates.values, np.nan)


def _percentile(bootstrap: Bootstrap, tail: float | Array) -> Ends:
    return _quantiles(_values(bootstrap), tail, 1 - tail)


def _basic(bootstrap: Bootstrap, tail: float | Array) -> Ends:
    low, high = _percentile(bootstrap, tail)
    return 2 * bootstrap.estimate - high, 2 * bootstrap.estimate - low


def _normal(bootstrap: Bootstrap, tail: float | Array) -> Ends:
    margin = normal_quantile(1 - tail) * bootstrap.se
    return bootstrap.corrected - margin, bootstrap.corrected + margin


def tied_changes(bootstrap: Bootstrap) -> Array:
    """t* − θ̂, and exactly 0 for a tie: a difference under 1e-12 on the data's scale.

    A statistic need not be on that scale, so the tolerance is kept far below the se, and above rounding.
    """
    size = np.abs(bootstrap.estimate)
    on_scale = 1e-12 * np.maximum(np.maximum(bootstrap.statistic.scale(), size), bootstrap.se)
    tolerance = np.maximum(np.minimum(on_scale, 1e-6 * bootstrap.se), 8 * np.spacing(size))
    changes = np.where(bootstrap.usable, bootstrap.replicates.changes, np.nan)
    return np.where(np.abs(changes) <= tolerance[..., None], 0, changes)


@np.errstate(all="ignore")
def bca_levels(bootstrap: Bootstrap, tail: float | Array) -> Ends:
    """The percentiles that the bias-corrected and accelerated interval reads (Efron 1987)."""
    changes = tied_changes(bootstrap)
    below = (changes < 0).sum(axis=-1)
    tied = (changes == 0).sum(axis=-1)
    z0 = normal_quantile((below + tied / 2) / bootstrap.n_usable)
    acceleration = bootstrap.jackknife.acceleration

    def adjusted(z: Array) -> Array:
        # Past the pole, or with every replicate on one side, the level has reached 0 or 1.
        shrink = 1 - acceleration * (z0 + z)
        beyond = np.isinf(z0) | (shrink <= 0)
        return np.where(beyond, z0 + z > 0, normal_cdf(z0 + (z0 + z) / shrink))

    return adjusted(normal_quantile(tail)), adjusted(normal_quantile(1 - tail))


def _bca(bootstrap: Bootstrap, tail: float | Array) -> Ends:
    return _quantiles(_values(bootstrap), *bca_levels(bootstrap, tail))


@np.errstate(all="ignore")
def pivots(bootstrap: Bootstrap) -> Array:
    """(t* − θ̂) / se*, where 0/0 is 0."""
    changes = tied_changes(bootstrap)
    se = bootstrap.inner_se
    return np.where((changes == 0) & (se == 0), 0, changes / se)


def _studentized(bootstrap: Bootstrap, tail: float | Array) -> Ends:
    se = bootstrap.jackknife.se
    ends = _quantiles(pivots(bootstrap), tail, 1 - tail)
    low, high = (np.where(np.isinf(pivot), pivot, pivot * se) for pivot in ends)  # infinite even if the se is 0
    return bootstrap.estimate - high, bootstrap.estimate - low


INTERVALS: dict[str, Callable[[Bootstrap, float | Array], Ends]] = {
    "bca": _bca,
    "percentile": _percentile,
    "basic": _basic,
    "normal": _normal,
    "studentized": _studentized,
}
