"""What `jackknife` and `bootstrap` return."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.messages import Notice
from leaveout.resampling import diagnostics
from leaveout.resampling.binding import Bound
from leaveout.resampling.bootstrap import AfterBootstrap, Bootstrap
from leaveout.resampling.checks import tail, warn_once_each
from leaveout.resampling.display import ResultRow, Tabular, frame
from leaveout.resampling.intervals import bootstrap_interval, bootstrap_pvalue
from leaveout.resampling.jackknife import Jackknife

if TYPE_CHECKING:
    import pandas as pd

Value = Any
"""A float, or an array where the statistic returns one."""

IntervalMethod = Literal["bca", "percentile", "basic", "normal", "studentized"]
Core = TypeVar("Core", Jackknife, Bootstrap)


class _Result(Tabular, Generic[Core]):
    """What both results share. `core` holds the numbers, for a batch of one data set."""

    def __init__(self, bound: Bound, core: Core, doubts: Iterable[Notice]) -> None:
        self._bound = bound
        self._core: Core = core
        self._costly_results: dict[str, Array] = {}  # they join the table once they have been read
        self.n: int = bound.n
        self.names: list[str] = list(bound.names)
        self.estimate: Value = bound.shaped(core.estimate)
        self.bias: Value = bound.shaped(core.bias)
        self.corrected: Value = bound.shaped(core.corrected)
        self.se: Value = bound.shaped(core.se)
        warn_once_each(doubts)

    @property
    def cov(self) -> Array:
        """The covariance matrix of the components, in the order of `names`. Its diagonal is the square of `se`."""
        return self._core.covariance()

    def _null_values(self, null: Any) -> Array:
        try:
            values = np.broadcast_to(np.asarray(null, dtype=np.float64), self._bound.shape)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            raise ValueError(f"null must be a number, or one for each component of the statistic, not {null!r:.60}.")
        return values.reshape(-1, 1)

    def _rows(self, low: Array, high: Array) -> list[ResultRow]:
        core = self._core
        columns = {"estimate": core.estimate, "bias": core.bias, "corrected": core.corrected, "se": core.se}
        columns |= {**self._costly_results, "low": low, "high": high}
        rows = []
        for component, name in enumerate(self._bound.names):
            numbers = {key: float(values[component, 0]) for key, values in columns.items()}
            rows.append({"statistic": name, "n": self.n, **numbers})
        return rows

    def _frame(self, low: Value, high: Value) -> pd.DataFrame:
        return frame(self._rows(np.reshape(low, (-1, 1)), np.reshape(high, (-1, 1))))

    def _with_scheme(self) -> str:
        return "" if self._core.scheme.is_delete_one() else f" with {self._core.scheme}"


class JackknifeResult(_Result[Jackknife]):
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
    replicates, pseudovalues
        An array with a value for each row, subset, block or cluster that was left out.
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
        by_sample = [replicates.values for replicates in self._core.replicates]
        return self._bound.stacked(np.concatenate(by_sample, axis=-1))

    @property
    def df(self) -> Value:
        """The degrees of freedom of the t interval. With independent samples, each component has its own."""
        df = self._core.df()
        return self._bound.shaped(df) if df.ndim else float(df)

    @property
    def pseudovalues(self) -> Array:
        """nθ̂ − (n − 1)θ₍ᵢ₎, in the order of `replicates`."""
        return self._bound.stacked(np.concatenate(self._core.pseudovalues(), axis=-1))

    @property
    def se_of_se(self) -> Value:
        """The standard error of `se`, by the jackknife-after-jackknife.

        The first read takes about O(n) time for a formula of moments and quantiles, and otherwise O(n²) or more.
        """
        self._costly_results["se_of_se"] = self._with_finite_pairs(self._core).se_of_se()
        return self._bound.shaped(self._costly_results["se_of_se"])

    @property
    def second_order(self) -> Value:
        """The estimate without its bias in 1/n and 1/n² (Schucany, Gray and Owen 1971)."""
        return self._bound.shaped(self._with_finite_pairs(self._core).second_order())

    @property
    def second_order_quenouille(self) -> Value:
        """Quenouille's (1956) second-order estimate, which leaves a little of the bias in 1/n²."""
        return self._bound.shaped(self._with_finite_pairs(self._core).second_order_quenouille())

    def _with_finite_pairs(self, core: Jackknife) -> Jackknife:
        diagnostics.require_finite_pairs(core, self._bound)
        return core

    def interval(
        self,
        level: float = 0.95,
        *,
        dist: Literal["t", "normal"] = "t",
        center: Literal["corrected", "estimate", "second_order"] | None = None,
        transform: Literal["log"] | None = None,
    ) -> tuple[Value, Value]:
        """A confidence interval: the centre ± `se` times a quantile of `dist`.

        Parameters
        ----------
        level
            The confidence level.
        dist
            Student's t, with the scheme's degrees of freedom, or the normal distribution.
        center
            The middle of the interval. By default it is the estimate under weights or strata and for a model, and
            otherwise the corrected estimate. For a quantile it is always the estimate, whose estimated bias is noise.
        transform
            With "log", the interval is made for the statistic's logarithm and turned back. That suits a positive
            statistic, such as a standard deviation.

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
        self._require_positive(transform)
        low, high = self._core.interval(level, dist, center, transform)
        self._check_center(center, transform)
        return self._bound.shaped(low), self._bound.shaped(high)

    def pvalue(
        self,
        null: Any = 0,
        *,
        dist: Literal["t", "normal"] = "t",
        center: Literal["corrected", "estimate", "second_order"] | None = None,
        transform: Literal["log"] | None = None,
    ) -> Value:
        """The two-sided p-value. It is under 0.05 when the 95% `interval` with the same options excludes `null`.

        Parameters
        ----------
        null
            The value to test: a number, or one for each component of the statistic.
        dist, center, transform
            As for `interval`.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.jackknife([1, 2, 3, 10], "mean").pvalue()
        0.1449
        """
        self._require_positive(transform)
        pvalue = self._core.pvalue(self._null_values(null), dist, center, transform)
        self._check_center(center, transform)
        return self._bound.shaped(pvalue)

    def _check_center(self, center: str | None, transform: str | None) -> None:
        core = self._core
        if center == "second_order":
            self._with_finite_pairs(core.logarithm if transform else core)
        warn_once_each(diagnostics.about_center(core, center))

    def _require_positive(self, transform: str | None) -> None:
        by_sample = [replicates.values for replicates in self._core.replicates]
        if transform == "log" and any((values <= 0).any() for values in [self._core.estimate, *by_sample]):
            raise ValueError('transform="log" needs a statistic that is positive on the data and every replicate.')

    def to_frame(self, level: float = 0.95, **options: Any) -> pd.DataFrame:
        """The results as a table, with an interval.

        Parameters
        ----------
        level, **options
            As for `interval`.

        Returns
        -------
        DataFrame
            A row for each component of the statistic. It has the column `se_of_se` once that has been read.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.jackknife([1, 2, 3, 10], "sd").to_frame(0.9, dist="normal").round(2)
          statistic  n  estimate  bias  corrected    se  low  high
        0        sd  4      4.08 -0.98       5.07  2.78  0.5  9.63
        """
        return self._frame(*self.interval(level, **options))

    def _table(self) -> tuple[str, list[ResultRow]]:
        ends = self._core.interval(0.95, "t", None, None)
        return f"Jackknife{self._with_scheme()}, 95% t interval", self._rows(*ends)


class BootstrapResult(_Result[Bootstrap]):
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
        The statistic on each resample where it is finite, and the number of resamples where it is not.
    se_of_se, se_of_se_corrected
        The standard error of `se`. These are computed when first read.

    Examples
    --------
    >>> import leaveout as lo
    >>> result = lo.bootstrap([1, 2, 3, 10], "mean", n_resamples=2000, rng=1)
    >>> result.estimate, result.replicates.shape, result.n_dropped
    (4.0, (2000,), 0)
    """

    @property
    def replicates(self) -> Array:
        """The statistic on each resample where it is finite. In a vector, what is not finite is NaN."""
        core = self._core
        values = np.where(core.usable, core.replicates.values, np.nan)
        return self._bound.stacked(values[..., core.usable.any(axis=(0, 1))])

    @property
    def n_dropped(self) -> Value:
        """The number of resamples on which the statistic is not finite."""
        dropped = self._core.n_dropped.reshape(self._bound.shape).copy()
        return dropped if dropped.ndim else int(dropped)

    @property
    def se_of_se(self) -> Value:
        """The standard error of `se`, by the jackknife-after-bootstrap. Too large unless n_resamples ≫ n."""
        after = self._after()
        warn_once_each(diagnostics.about_se_of_se(self._core))
        self._costly_results["se_of_se"] = after.raw
        return self._bound.shaped(after.raw)

    @property
    def se_of_se_corrected(self) -> Value:
        """`se_of_se` without the noise that a finite number of resamples adds to it."""
        self._costly_results["se_of_se_corrected"] = self._after().corrected
        return self._bound.shaped(self._costly_results["se_of_se_corrected"])

    def _after(self) -> AfterBootstrap:
        diagnostics.require_absences(self._core, self._bound.samples[0])
        return self._core.after

    def interval(self, level: float = 0.95, *, method: IntervalMethod = "bca") -> tuple[Value, Value]:
        """A confidence interval.

        Parameters
        ----------
        level
            The confidence level.
        method
            "percentile" reads the replicates' quantiles, and "bca" corrects those for bias and skewness. "basic"
            reflects them about the estimate. "normal" is `corrected` ± `se` times a normal quantile. "studentized"
            often covers best, and costs a jackknife of every resample.

        Returns
        -------
        low, high
            The ends: floats, or arrays where the statistic returns one.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.bootstrap([0, 0, 0, 0, 0, 1, 1, 1, 1, 1], "mean", rng=1).interval()
        (0.2, 0.8)
        """
        low, high = bootstrap_interval(self._core, level, method)
        self._check_method(method)
        warn_once_each(diagnostics.about_ends(self._core, tail(level), method))
        return self._bound.shaped(low), self._bound.shaped(high)

    def pvalue(self, null: Any = 0, *, method: IntervalMethod = "bca") -> Value:
        """The two-sided p-value. It is under 0.05 when the 95% `interval` by the same method excludes `null`.

        Except by the "normal" method, it is never under 1/(n_resamples + 1).

        Parameters
        ----------
        null
            The value to test: a number, or one for each component of the statistic.
        method
            As for `interval`.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.bootstrap([1, 2, 3, 10], "mean", n_resamples=999, rng=1).pvalue(method="percentile")
        0.001
        """
        pvalue = bootstrap_pvalue(self._core, self._null_values(null), method)
        self._check_method(method)
        return self._bound.shaped(pvalue)

    def _check_method(self, method: str) -> None:
        if method in ("bca", "studentized"):
            diagnostics.require_finite_replicates(self._core.jackknife, self._bound.samples, interval=method)
        warn_once_each(diagnostics.about_method(self._core, self.names, method))

    def to_frame(self, level: float = 0.95, *, method: IntervalMethod = "bca") -> pd.DataFrame:
        """The results as a table, with an interval.

        Parameters
        ----------
        level, method
            As for `interval`.

        Returns
        -------
        DataFrame
            A row for each component of the statistic. It has the column `se_of_se` once that has been read.

        Examples
        --------
        >>> import leaveout as lo
        >>> result = lo.bootstrap([0, 0, 0, 0, 0, 1, 1, 1, 1, 1], "mean", rng=1)
        >>> result.to_frame(method="percentile")[["statistic", "estimate", "low", "high"]]
          statistic  estimate  low  high
        0      mean       0.5  0.2   0.8
        """
        return self._frame(*self.interval(level, method=method))

    def _table(self) -> tuple[str, list[ResultRow]]:
        title = f"Bootstrap{self._with_scheme()}, {self._core.n_resamples:,} resamples, 95% percentile interval"
        return title, self._rows(*bootstrap_interval(self._core, 0.95, "percentile"))


def has_quick_se_of_se(result: JackknifeResult) -> bool:
    """Whether a delete-one jackknife's `se_of_se` takes about O(n) time. Under 1,000 rows, it never does.

    That depends on the data. Finding out takes O(n) time too, and `se_of_se` goes on from that work.
    """
    return result._core.pairs.takes_linear_time
