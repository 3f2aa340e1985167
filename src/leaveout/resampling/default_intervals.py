"""Which interval is the default, for the bootstrap and for each kind of statistic under the jackknife."""

import numpy as np

from leaveout.formula.arrays import Array, Mask, is_nil, lazy
from leaveout.formula.nodes import is_nested, reducers_in
from leaveout.resampling.alternatives import Tails
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.jackknife_intervals import TextbookInterval
from leaveout.resampling.scales import Ends, scale_of

DEFAULT_BOOTSTRAP_INTERVAL = "expanded_bca"
"""BCa, widened as Student's t widens the normal interval (Hesterberg 2015)."""


class DefaultInterval(TextbookInterval):
    """The jackknife's default: Student's t on the df that each component rests on, with three exceptions.

    An exp has the interval of what is inside it. A coefficient has Hansen's scale in the place of the se. A quantile
    that stands alone has an interval from order statistics.
    """

    def __init__(self, jackknife: Jackknife, transform: str | None, center: str | None = None) -> None:
        scale = scale_of(jackknife.statistic)
        self._quantiles = {
            component: jackknife.quantiles[inner]
            for component, inner in enumerate(scale.inner)
            if inner and inner in jackknife.quantiles and not is_nested(inner)
        }
        # An interval from order statistics is the same on any scale.
        self._scale = scale.only(list(self._quantiles)) if transform else scale
        self._outer = jackknife
        self._has_independent_rows = jackknife.scheme.is_delete_one()
        inner_jackknife = jackknife if self._scale.is_plain else jackknife.transformed(self._scale.inwards)
        super().__init__(inner_jackknife, "t", center, transform, None)

    @property
    def names(self) -> list[str]:
        jackknife = self._jackknife
        names = []
        for component, is_logged in enumerate(self._scale.is_logged[:, 0]):
            if component in self._quantiles:
                names.append("order-statistic interval" if self._has_independent_rows else "Woodruff interval")
                continue
            name = "t interval of the logarithm" if is_logged else super().names[0]
            if jackknife.quantiles and jackknife.statistic.is_quantile[component]:
                name += " with Woodruff's se"
            elif jackknife.statistic.has_model[component] and any(degrees.adjustments for degrees in jackknife.degrees):
                name += " on Hansen's df"
            names.append(name)
        return list(dict.fromkeys(names))

    @property
    def is_from_ranks(self) -> Mask:
        """Whether each component gets an order-statistic interval, which holds whatever its rows and its se."""
        is_from_ranks = np.zeros((len(self._scale.inner), 1), dtype=bool)
        is_from_ranks[list(self._quantiles)] = self._has_independent_rows
        return is_from_ranks

    @property
    def lacks_spread(self) -> Mask:
        """Where the replicates that the interval rests on are all the same."""
        lacks_spread = is_nil(self._outer.se, self._outer.estimate)
        for component, quantile in self._quantiles.items():
            lacks_spread[component] = quantile.has_steady_share
        return np.asarray(lacks_spread & ~self.is_from_ranks)

    @property
    def joint_df(self) -> float:
        """∞, since each pivot has its own se. A multivariate t has them share one, and would cover too little."""
        return np.inf

    @lazy
    def _degrees(self) -> Array:
        return np.broadcast_to(self._jackknife.df, self._jackknife.estimate.shape)

    @lazy
    def _standard_error(self) -> Array:
        """The se, or Hansen's √Σ(θ₍g₎ − θ̂)² / a for a function of one coefficient.

        Strata keep the se, since the scale a is for whole samples.
        """
        jackknife = self._jackknife
        se = jackknife.se.copy()
        by_sample = zip(jackknife.designs, jackknife.degrees, jackknife.replicates, strict=True)
        for design, degrees, replicates in by_sample:
            if design.strata_count > 1:
                continue
            unsampled_share = np.max(design.variance_factor) * design.count / max(design.count - 1, 1)
            for component, inner in enumerate(self._scale.inner):
                reducers = set(reducers_in([inner])) if inner else set()
                if len(reducers) == 1 and reducers <= degrees.adjustments.keys():
                    scale, _ = degrees.adjustments[reducers.pop()]
                    changes = replicates.changes[component]
                    se[component] = np.sqrt(unsampled_share * np.vecdot(changes, changes)) / scale
        return np.where(jackknife.lacks_se, np.nan, se)

    @np.errstate(all="ignore")
    def ends(self, tail: float) -> Ends:
        ends = np.array(super().ends(tail))
        for component, quantile in self._quantiles.items():
            df = self._degrees[component, :, None]
            interval = quantile.rank_interval(tail) if self._has_independent_rows else quantile.share_interval(tail, df)
            ends[:, component] = np.array(interval)[..., 0]
        return self._scale.ends_outwards(*np.where(np.isnan(self._outer.se), np.nan, ends))

    def _tails(self, null: Array) -> Tails:
        nulls = np.broadcast_to(self._scale.null_inwards(null), self._jackknife.estimate.shape)
        tails = np.array(super()._tails(nulls))
        for component, quantile in self._quantiles.items():
            its_null, df = nulls[component, :, None], self._degrees[component, :, None]
            its_tails = (
                quantile.rank_tails(its_null) if self._has_independent_rows else quantile.share_tails(its_null, df)
            )
            tails[:, component] = np.array(its_tails)[..., 0]
        tails = np.where(self._scale.factor > 0, tails, tails[::-1])
        return Tails(*np.where(np.isnan(self._outer.se), np.nan, tails))
