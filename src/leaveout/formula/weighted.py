"""The definitions of the moments when rows have weights. A row outside a domain has the weight 0.

Each function takes its columns, and then the weights. The columns must be finite where the weight is 0.
"""

import numpy as np

from leaveout.formula.arrays import Array, defined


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
