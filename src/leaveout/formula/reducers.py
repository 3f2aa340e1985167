"""The reducers, by their definitions. The closed forms for resamples must agree with these."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, deviations, sum_of_squares


@dataclass(frozen=True)
class Reducer:
    function: Callable[..., Array]
    """Reduces the last axis of each column; p, if there is one, comes last."""
    columns: int = 1
    takes_p: bool = False
    least_n: int = 1


def _defined(total: Array) -> Array:
    """A moment of infinite terms is undefined, even where the formula round it would hide that."""
    return np.where(np.isfinite(total), total, np.nan)


def _mean(x: Array) -> Array:
    # Clipping makes the mean of equal values exact.
    return np.clip(_defined(x.mean(axis=-1)), x.min(axis=-1), x.max(axis=-1))


def _variance(x: Array, ddof: int) -> Array:
    return _defined(sum_of_squares(x) / (x.shape[-1] - ddof))


def _covariance(x: Array, y: Array) -> Array:
    return _defined((deviations(x) * deviations(y)).sum(axis=-1) / (x.shape[-1] - 1))


def _correlation(x: Array, y: Array) -> Array:
    scale: Array = np.sqrt(_variance(x, 1)) * np.sqrt(_variance(y, 1))
    return np.clip(_covariance(x, y) / scale, -1, 1)


def _moment_ratio(x: Array, order: int) -> Array:
    z = deviations(x) / np.sqrt(_variance(x, 0))[..., None]
    return _defined((z * z * (z if order == 3 else z * z)).mean(axis=-1))


def quantile_ranks(n: Any, p: Any) -> tuple[Any, Any, Any]:
    """The two ranks, from 0, that a linear quantile of n values lies between, and how far along it is."""
    position = (n - 1) * p
    below = np.floor(position).astype(np.intp)
    return below, np.ceil(position).astype(np.intp), position - below


def interpolate(below: Array, above: Array, fraction: Any) -> Array:
    """A point between two order statistics, either of which may be infinite."""
    with np.errstate(invalid="ignore"):
        gap = above - below
        between = np.where(fraction < 0.5, below + gap * fraction, above - gap * (1 - fraction))
        return np.where(np.isfinite(gap), between, np.where(below == above, below, below + above))


def trimmed_ranks(n: Any, p: float) -> tuple[Any, Any, Any]:
    """The lowest and highest ranks that a trimmed mean keeps, and the weight of each of those two."""
    trimmed = np.round(n * p, 9)  # 100 * 0.29 is just under 29, which would keep a trace of an outlier
    low = np.minimum(np.floor(trimmed), (n - 1) // 2).astype(np.intp)
    return low, n - 1 - low, np.maximum(1 - (trimmed - low), 1e-9)


def trimmed_average(inner_sum: Array, ends: Array, low: Any, high: Any, weight: Any) -> Array:
    """A trimmed mean from the sum of its two boundary values and the sum of those between them."""
    return _defined((inner_sum + weight * ends) / (np.maximum(high - low - 1, 0) + 2 * weight))


def _sorted(x: Array) -> Array:
    ordered = np.sort(x, axis=-1)
    ordered[np.isnan(ordered[..., -1])] = np.nan
    return ordered


def _quantile(x: Array, p: float) -> Array:
    ordered = _sorted(x)
    below, above, fraction = quantile_ranks(x.shape[-1], p)
    return interpolate(ordered[..., below], ordered[..., above], fraction)


def _trimmed_mean(x: Array, p: float) -> Array:
    ordered = _sorted(x)
    low, high, weight = trimmed_ranks(x.shape[-1], p)
    ends = ordered[..., low] + ordered[..., high]
    average = trimmed_average(ordered[..., low + 1 : high].sum(axis=-1), ends, low, high, weight)
    return np.clip(average, ordered[..., low], ordered[..., high])


REDUCERS = {
    "mean": Reducer(_mean),
    "sum": Reducer(lambda x: _defined(x.sum(axis=-1))),
    "var": Reducer(lambda x: _variance(x, 1), least_n=2),
    "sd": Reducer(lambda x: np.sqrt(_variance(x, 1)), least_n=2),
    "var_mle": Reducer(lambda x: _variance(x, 0)),
    "sd_mle": Reducer(lambda x: np.sqrt(_variance(x, 0))),
    "cov": Reducer(_covariance, columns=2, least_n=2),
    "corr": Reducer(_correlation, columns=2, least_n=2),
    "skewness": Reducer(lambda x: _moment_ratio(x, 3), least_n=2),
    "kurtosis": Reducer(lambda x: _moment_ratio(x, 4), least_n=2),
    "median": Reducer(lambda x: _quantile(x, 0.5)),
    "quantile": Reducer(_quantile, takes_p=True),
    "trimmed_mean": Reducer(_trimmed_mean, takes_p=True),
    "min": Reducer(lambda x: x.min(axis=-1)),
    "max": Reducer(lambda x: x.max(axis=-1)),
}
QUANTILES = frozenset({"median", "quantile"})
EXTREMES = frozenset({"min", "max"})
ORDER_STATISTICS = QUANTILES | EXTREMES | {"trimmed_mean"}
