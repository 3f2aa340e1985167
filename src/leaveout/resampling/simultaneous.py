"""Intervals that cover several components at once, and p-values that agree with them.

Each component keeps its own kind of interval, at a higher level that is the same for all. That level follows from the
distribution of the largest |t| among the components, which is that of the least of their p-values.

To find it, split the event that some p-value is under p by which of the k is the least. Given the others' residuals
from component j, its p-value is the least exactly when it is under some bound, and it is uniform whatever they are. So

    P(some p-value is under p) = Σⱼ E[min(p, boundⱼ)].

One set of bounds serves every p, and the relative error does not grow in the tail.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from leaveout.formula.arrays import Array, Indices
from leaveout.resampling.alternatives import sides
from leaveout.resampling.checks import tail
from leaveout.resampling.distributions import chi2_quantile, normal_cdf, normal_quantile, t_cdf

MOST_CORRELATED = 500
"""More components than this are taken as independent, which can only widen two-sided intervals (Šidák 1967)."""
_POINTS = 2**14
"""The least number of bounds, over all the components."""


class LargestT:
    """The distribution of the largest t, or with two sides |t|, among the components that have an interval.

    `df` has each component's degrees of freedom in their joint distribution, and NaN where it has no interval. The
    least of them counts. `covariance` gives that of some components, and one that is NaN is taken as 0.
    """

    def __init__(self, df: Array, covariance: Callable[[Indices], Array], alternative: str) -> None:
        is_member = ~np.isnan(df)
        self._count = max(int(is_member.sum()), 1)
        self._curve: tuple[Array, Array] | None = None
        """Some p, and the chance that the least p-value is under each. It is linear between them."""
        if 1 < self._count <= MOST_CORRELATED:
            correlation = _distinct(_correlation(covariance(np.flatnonzero(is_member))), sides(alternative))
            self._count = len(correlation)
            if self._count > 1:
                self._curve = _curve(_bounds(correlation, df[is_member].min(), sides(alternative)))

    def level_of_each(self, level: float) -> float:
        """The level of each component's interval, at which they all cover with the chance `level`."""
        alpha = 2 * tail(level)
        if self._curve is None:
            return float(level ** (1 / self._count))
        p, chance = self._curve
        return 1 - min(float(np.interp(alpha, chance, p)), alpha)

    @np.errstate(divide="ignore")
    def adjusted(self, pvalues: Array) -> Array:
        """The chance that the least of the components' p-values is under each of these."""
        if self._curve is None:
            return np.asarray(-np.expm1(self._count * np.log1p(-pvalues)))
        return np.asarray(np.clip(np.interp(pvalues, *self._curve), pvalues, 1))


@np.errstate(all="ignore")
def _correlation(covariance: Array) -> Array:
    se = np.sqrt(np.diag(covariance))
    correlation = covariance / se / se[:, None]
    correlation[~np.isfinite(correlation)] = 0
    np.fill_diagonal(correlation, 1)
    return np.asarray(correlation)


def _distinct(correlation: Array, sides: int) -> Array:
    """The correlations without the components that only repeat an earlier one's test."""
    is_repeat = np.triu((np.abs(correlation) if sides == 2 else correlation) > 1 - 1e-9, 1).any(axis=0)
    return correlation[np.ix_(~is_repeat, ~is_repeat)]


@np.errstate(all="ignore")
def _bounds(correlation: Array, df: float, sides: int) -> Array:
    """Draw, for each component, the bounds under which its p-value is the least. They are (component, draw)."""
    eigenvalues, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(eigenvalues, 0))) @ axes.T  # a covariance by pairs may have negative ones
    root /= np.linalg.norm(root, axis=0)
    bounds = []
    for j, (rho, points) in enumerate(zip(root.T @ root, _normal_points(len(root)), strict=True)):
        z = points[:, 1:] @ root
        residuals = np.delete(z - z[:, [j]] * rho, j, axis=-1)
        rho = np.delete(rho, j)
        # Another component is ρz + w. Then z is above it where z > w / (1 − ρ), and above its negative likewise.
        least_z = (residuals / (1 - rho)).max(axis=-1)
        if sides == 2:
            least_z = np.maximum(least_z, (-residuals / (1 + rho)).max(axis=-1))
        if np.isinf(df):
            bounds.append(sides * normal_cdf(-least_z))
            continue
        # Given one of a multivariate t, the others' residuals are √(df + t²) times w over a χ on df + 1.
        sine = np.clip(least_z / np.sqrt(chi2_quantile(normal_cdf(points[:, 0]), df + 1)), -1, 1)
        bounds.append(sides * t_cdf(-sine * np.sqrt(df / (1 - sine**2)), df))
    return np.array(bounds)


@lru_cache(maxsize=1)
def _normal_points(k: int) -> Array:
    """Fixed, evenly spread draws of k + 1 normal variables, as (component, draw, variable)."""
    from scipy.stats import qmc

    draws = 2 ** int(np.ceil(np.log2(_POINTS / k)))
    sobol = qmc.Sobol(k + 1, seed=0)
    return normal_quantile(np.array([sobol.random(draws) for _ in range(k)]))


def _curve(bounds: Array) -> tuple[Array, Array]:
    """Σⱼ E[min(p, boundⱼ)] at each p where its slope changes."""
    p = np.concatenate([[0], np.sort(bounds, axis=None)])
    slopes = np.arange(bounds.size, 0, -1) / bounds.shape[1]
    return p, np.concatenate([[0], np.cumsum(slopes * np.diff(p))])
