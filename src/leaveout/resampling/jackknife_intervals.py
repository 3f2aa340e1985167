"""The jackknife's confidence interval and p-value as in the textbook."""

from functools import partial

import numpy as np

from leaveout.errors import LibraryError, Mention, Notice
from leaveout.formula.arrays import Array
from leaveout.resampling.alternatives import Tails, tails_of
from leaveout.resampling.distributions import normal_cdf, normal_quantile, t_cdf, t_quantile
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.scales import TRANSFORMS, Ends


class TextbookInterval:
    """A centre ± the se times a quantile: of the normal distribution, or of Student's t on `df` or the scheme's own."""

    def __init__(
        self, jackknife: Jackknife, dist: str, center: str | None, transform: str | None, df: float | Array | None
    ) -> None:
        self._transform = TRANSFORMS[transform] if transform else None
        if self._transform:  # the second order needs the logarithm's pairs too
            is_second_order = center == "second_order"
            jackknife = jackknife.logarithm if is_second_order else jackknife.transformed(self._transform.inwards)
        self._jackknife = jackknife
        self._dist = dist
        self._center = center
        self._df = df

    @property
    def names(self) -> list[str]:
        """The kinds of interval that the components get."""
        return [f"{self._dist} interval" + (f" of the {self._transform.noun}" if self._transform else "")]

    @property
    def joint_df(self) -> float | Array:
        """The df of the multivariate t that the components' pivots are taken to follow. It is ∞ for the normal."""
        return self._degrees if self._dist == "t" else np.inf

    @property
    def _degrees(self) -> float | Array:
        return self._jackknife.scheme_df if self._df is None else self._df

    @property
    def _standard_error(self) -> Array:
        return self._jackknife.se

    @property
    def _middle(self) -> Array:
        jackknife = self._jackknife
        if self._center == "estimate":
            return jackknife.estimate
        if self._center is None:
            return np.where(jackknife.keeps_estimate, jackknife.estimate, jackknife.corrected)
        if self._center == "corrected" and np.isnan(jackknife.designs[0].bias_weights).any():
            problem = "{replicate_weights} gives no bias, and so no corrected estimate."
            raise LibraryError(Notice(problem, "Use {center}.", center=Mention("center=", "estimate")))
        adjusted = jackknife.second_order() if self._center == "second_order" else jackknife.corrected
        return np.where(jackknife.statistic.is_quantile, jackknife.estimate, adjusted)  # whose bias would be noise

    @np.errstate(all="ignore")
    def ends(self, tail: float) -> Ends:
        quantile = t_quantile(1 - tail, self._degrees) if self._dist == "t" else normal_quantile(1 - tail)
        margin = self._standard_error * quantile
        middle = self._middle
        low, high = middle - margin, middle + margin
        return (self._transform.outwards(low), self._transform.outwards(high)) if self._transform else (low, high)

    @np.errstate(all="ignore")
    def pvalue(self, null: Array, alternative: str) -> Array:
        """One less the level at which the interval just reaches the null value."""
        return self._tails(null).pvalue(alternative)

    def _tails(self, null: Array) -> Tails:
        distance = self._middle - (self._transform.null_inwards(null) if self._transform else null)
        cdf = partial(t_cdf, df=self._degrees) if self._dist == "t" else normal_cdf
        return tails_of(distance, self._standard_error, cdf)
