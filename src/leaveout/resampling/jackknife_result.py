"""What `jackknife` returns."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from leaveout.errors import require_choice
from leaveout.formula.arrays import Array, lazy
from leaveout.resampling.alternatives import Alternative
from leaveout.resampling.analyses import Member
from leaveout.resampling.display import Printout
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.replicates import labels_of, places_of
from leaveout.resampling.results import Result, Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JackknifeResult(Result[Jackknife]):
    """What `jackknife` returns. Each quantity is a float, or an array where the statistic returns one.

    Attributes
    ----------
    n
        The number of rows used.
    names
        A name for each component of the statistic, such as each coefficient of a model.
    estimate
        The statistic on all the data.
    bias, corrected
        The estimated bias, and the estimate less that.
    se, cov, df
        The standard error, the components' covariance matrix, and the degrees of freedom.
    replicates, pseudovalues, labels
        A value for each row, subset, block or cluster that was left out, and which that was.
    se_of_se, second_order, second_order_quenouille
        Results from leaving out every pair of rows. They are computed when first read.

    Examples
    --------
    >>> import leaveout as lo
    >>> result = lo.jackknife([1, 2, 3, 10], "var_mle")
    >>> result.estimate, result.bias, result.corrected
    (12.5, -4.1666667, 16.6666667)
    >>> lo.jackknife([1, 2, 3, 10], "mean").pseudovalues
    array([ 1.,  2.,  3., 10.])
    """

    @property
    def replicates(self) -> Array:
        """The statistic with each row, subset, block or cluster left out; one sample after another."""

        def values_of(member: Member) -> Array:
            return np.hstack([replicates.values[:, member.index] for replicates in member.core.replicates])

        return self._stacked(values_of, elsewhere=self._columns["estimate"])

    def _stacked(self, values_of: Callable[[Member], Array], elsewhere: Array | float) -> Array:
        """Each group's (component, replicate) values, lined up, with the replicates first."""
        members = self._components.members()
        if not self._by:
            return values_of(members[0][0]).T.reshape(-1, *self._shape).copy()
        places, count = places_of([member for member, _ in members])
        stacked = np.full((count, len(self.names)), elsewhere)
        for (member, components), its_places in zip(members, places, strict=True):
            stacked[its_places, components] = values_of(member).T
        return np.where(self._components.has_estimate, stacked, np.nan)

    @lazy
    def labels(self) -> list[Any]:
        """What each of `replicates` leaves out.

        That is a cluster's label, a replicate weight's name, or a row's position in the data. A block, a chunk or a
        subset is a tuple of positions. With independent samples, each label is a pair that starts with its sample.
        """
        members = [member for member, _ in self._components.members()]
        if not self._by:
            return labels_of(members[0])
        places, count = places_of(members)
        labels: dict[int, Any] = {}
        for member, its_places in zip(members, places, strict=True):
            labels |= dict(zip(its_places.tolist(), labels_of(member), strict=True))
        return [labels[place] for place in range(count)]

    @property
    def df(self) -> Value:
        """The degrees of freedom of the default interval.

        With a model, a `where=`, groups or independent samples, each component has its own.
        """
        return self._shaped(self._df) if self._by or self._core.df.ndim else float(self._core.df)

    @property
    def pseudovalues(self) -> Array:
        """nθ̂ − (n − 1)θ₍ᵢ₎, in the order of `replicates`. A group has NaN for the units of other groups."""
        by_batch = cache(lambda core: np.concatenate(core.pseudovalues(), axis=-1))
        return self._stacked(lambda member: by_batch(member.core)[:, member.index], elsewhere=np.nan)

    @property
    def se_of_se(self) -> Value:
        """The standard error of `se`, by the jackknife-after-jackknife. A quantile has none.

        The first read takes about O(n) time for a formula of moments, and otherwise O(n²) or more.
        """
        return self._shown_extra("se_of_se")

    @property
    def second_order(self) -> Value:
        """The estimate without its bias in 1/n and 1/n² (Schucany, Gray and Owen 1971)."""
        return self._shaped(self._extra("second_order"))

    @property
    def second_order_quenouille(self) -> Value:
        """Quenouille's (1956) second-order estimate, which leaves a little of the bias in 1/n²."""
        return self._shaped(self._extra("second_order_quenouille"))

    def interval(
        self,
        level: float = 0.95,
        *,
        dist: Literal["t", "normal"] = "t",
        center: Literal["corrected", "estimate", "second_order"] | None = None,
        transform: Literal["log", "logit"] | None = None,
        df: float | None = None,
        alternative: Alternative = "two-sided",
        simultaneous: bool = False,
    ) -> tuple[Value, Value]:
        """A confidence interval. Its ends are NaN, with a warning, where the data cannot support one.

        By default it is a t interval on `df` degrees of freedom. A coefficient gets Hansen's scale, a quantile gets an
        interval from order statistics, and a formula such as exp(b) gets that of b. With `center`, `df` or the normal
        distribution it is the textbook's: the centre ± `se` times a quantile.

        Parameters
        ----------
        level
            The confidence level.
        dist
            Student's t, or the normal distribution.
        center
            The middle of the interval. By default it is the corrected estimate for a smooth formula without a model,
            weights or strata, and otherwise the estimate. For a quantile it is always the estimate.
        transform
            With "log", the interval is made for the statistic's logarithm and turned back. That suits a positive
            statistic, such as a standard deviation. "logit" does the same for a proportion.
        df
            The degrees of freedom of a plain t interval.
        alternative
            With "less" the low end is −∞, and with "greater" the high end is ∞.
        simultaneous
            Whether the intervals cover all the components at once, with the chance `level`.

        Returns
        -------
        low, high
            The ends: floats, or arrays where the statistic returns one.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.jackknife([6.5, 6.6, 6.7, 6.8, 7.1, 7.3, 7.4, 7.7, 7.7, 7.7], "sd_mle").interval()
        (0.3537179, 0.6081586)
        """
        options = {"dist": dist, "center": center, "transform": transform, "df": df}
        return self._interval(level=level, alternative=alternative, simultaneous=simultaneous, **options)

    def pvalue(
        self,
        null: Any = 0,
        *,
        dist: Literal["t", "normal"] = "t",
        center: Literal["corrected", "estimate", "second_order"] | None = None,
        transform: Literal["log", "logit"] | None = None,
        df: float | None = None,
        alternative: Alternative = "two-sided",
        simultaneous: bool = False,
    ) -> Value:
        """The p-value. It is under 0.05 when the 95% `interval` with the same options excludes `null`.

        Parameters
        ----------
        null
            The value to test: a number, or one for each component of the statistic.
        dist, center, transform, df, alternative, simultaneous
            As for `interval`.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.jackknife([1, 2, 3, 10], "mean").pvalue()
        0.1449
        """
        options = {"dist": dist, "center": center, "transform": transform, "df": df}
        return self._pvalue(null, alternative=alternative, simultaneous=simultaneous, **options)

    def plot(self, kind: Literal["influence"] = "influence") -> Figure:
        """A Matplotlib figure of how the estimate changes without each unit, with a panel for each component.

        Parameters
        ----------
        kind
            A jackknife has one kind of plot.

        Returns
        -------
        Figure
            A notebook shows it, and its `savefig` writes a file.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.jackknife([1, 2, 3, 10], "mean").plot().axes[0].get_xlabel()
        'row left out'
        """
        require_choice("kind", kind, ["influence"])
        return self._plot(kind)

    def _printout(self) -> Printout:
        return self._printed("Jackknife")
