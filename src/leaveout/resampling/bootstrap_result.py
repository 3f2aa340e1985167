"""What `bootstrap` returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from leaveout.errors import require_choice
from leaveout.formula.arrays import Array, lazy
from leaveout.resampling.alternatives import Alternative
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.bootstrap_intervals import INTERVALS
from leaveout.resampling.display import Printout
from leaveout.resampling.methods import WildMethod
from leaveout.resampling.replicates import draws_whole_design
from leaveout.resampling.results import Result, Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

IntervalMethod = Literal["expanded_bca", "expanded_percentile", "bca", "percentile", "basic", "normal", "studentized"]


class BootstrapResult(Result[Bootstrap]):
    """What `bootstrap` returns. Each quantity is a float, or an array where the statistic returns one.

    Attributes
    ----------
    n
        The number of rows used.
    names
        A name for each component of the statistic, such as each coefficient of a model.
    estimate
        The statistic on all the data.
    bias, corrected
        The replicates' mean less the estimate, and the estimate less that.
    se, cov
        The replicates' standard deviation, and their covariance matrix.
    replicates, n_dropped
        The statistic on each resample where it is not NaN, and the number of resamples where it is.
    se_of_se, se_of_se_jab, se_of_se_corrected
        The standard error of `se`, by three methods. These are computed when first read.

    Examples
    --------
    >>> import leaveout as lo
    >>> result = lo.bootstrap([1, 2, 3, 10], "mean", n_resamples=2000, rng=1)
    >>> result.estimate, result.replicates.shape, result.n_dropped
    (4.0, (2000,), 0)
    """

    @property
    def replicates(self) -> Array:
        """The statistic on each resample where it is not NaN. In a vector, some components may be."""
        if not self._by:
            values = self._core.replicates.values[:, 0]
            return np.array(values[:, ~np.isnan(values).all(axis=0)].T.reshape(-1, *self._shape), order="C")
        stacked = np.full((self._n_resamples, len(self.names)), np.nan)
        for member, components in self._components.members():
            values = member.core.replicates.values[:, member.index].T
            if not draws_whole_design(member):  # samples that share a seed would seem to vary together
                values = np.random.default_rng(member.position).permutation(values)
            stacked[: len(values), components] = values
        return np.where(self._components.has_estimate, stacked, np.nan)

    @lazy
    def _n_resamples(self) -> int:
        """The most resamples of any group. `Wild` may need fewer than were asked for."""
        if not isinstance(self._method, WildMethod):
            return int(self._method.n_resamples)
        return int(np.nanmax(self._column("n_resamples", lambda analysis: analysis.core.n_resamples)))

    @property
    def n_dropped(self) -> Value:
        """The number of resamples on which the statistic is NaN, or raised an error."""
        counts = self._column("n_dropped", lambda analysis: analysis.core.n_dropped)
        dropped = np.nan_to_num(counts, nan=self._method.n_resamples).astype(np.intp).reshape(self._shape)
        return dropped if dropped.ndim else int(dropped)

    @property
    def se_of_se(self) -> Value:
        """The standard error of `se`: the jackknife-after-jackknife, with the variance from resampling added.

        A quantile has none. It takes as long as the jackknife's `se_of_se`.
        """
        return self._shown_extra("se_of_se")

    @property
    def se_of_se_jab(self) -> Value:
        """Efron's jackknife-after-bootstrap. It is too large unless n_resamples ≫ n."""
        return self._shown_extra("se_of_se_jab")

    @property
    def se_of_se_corrected(self) -> Value:
        """`se_of_se_jab` without the noise that a finite number of resamples adds to it."""
        return self._shown_extra("se_of_se_corrected")

    def interval(
        self,
        level: float = 0.95,
        *,
        method: IntervalMethod | None = None,
        alternative: Alternative = "two-sided",
        simultaneous: bool = False,
    ) -> tuple[Value, Value]:
        """A confidence interval. Its ends are NaN, with a warning, where the data cannot support one.

        Parameters
        ----------
        level
            The confidence level.
        method
            "percentile" reads the replicates' quantiles, and "bca" corrects those for bias and skewness. Their
            expanded forms are wider for few units, as a t interval is. "basic" reflects the quantiles about the
            estimate. "normal" is `corrected` ± `se` times a normal quantile. "studentized" often covers best, and costs
            a jackknife of every resample. The default is "expanded_bca", or with `Simulated` "percentile". `Wild` has
            an interval of its own, and takes no method.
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
        >>> lo.bootstrap([0, 0, 0, 0, 0, 1, 1, 1, 1, 1], "mean", rng=1).interval()
        (0.1, 0.9)
        """
        interval = self._named(method)
        return self._interval(level=level, interval=interval, alternative=alternative, simultaneous=simultaneous)

    def pvalue(
        self,
        null: Any = 0,
        *,
        method: IntervalMethod | None = None,
        alternative: Alternative = "two-sided",
        simultaneous: bool = False,
    ) -> Value:
        """The p-value. It is under 0.05 when the 95% `interval` with the same options excludes `null`.

        Except by the "normal" method, it is never under 1/(n_resamples + 1). With few units, the least p-value of an
        expanded method is larger.

        Parameters
        ----------
        null
            The value to test: a number, or one for each component of the statistic.
        method, alternative, simultaneous
            As for `interval`.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.bootstrap([1, 2, 3, 10], "mean", n_resamples=999, rng=1).pvalue(method="percentile")
        0.001
        """
        return self._pvalue(null, interval=self._named(method), alternative=alternative, simultaneous=simultaneous)

    def _named(self, method: str | None) -> Any:
        """The interval that was asked for, or else the scheme's default."""
        if method is None:
            return self._method.interval
        require_choice("method", method, list(INTERVALS))
        return method

    def plot(self, kind: Literal["distribution", "influence"] = "distribution") -> Figure:
        """A Matplotlib figure with a panel for each component.

        Parameters
        ----------
        kind
            "distribution" shows the replicates, with the estimate and the default interval. "influence" is Efron's
            jackknife-after-bootstrap plot: the quantiles of the resamples that lack each unit, against its influence.

        Returns
        -------
        Figure
            A notebook shows it, and its `savefig` writes a file.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.bootstrap([1, 2, 3, 10, 4, 6], "mean", rng=1).plot().axes[0].get_ylabel()
        'resamples'
        """
        require_choice("kind", kind, ["distribution", "influence"])
        return self._plot(kind)

    def _printout(self) -> Printout:
        default = self._method.interval
        interval = default and default.replace("bca", "percentile")  # which needs no jackknife
        return self._printed("Bootstrap", f"{self._n_resamples:,} resamples, ", interval=interval)
