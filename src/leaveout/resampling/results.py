"""What `jackknife` and `bootstrap` return."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, Literal

import numpy as np

from leaveout.errors import listed, require_choice, suggest
from leaveout.formula.arrays import Array
from leaveout.resampling.alternatives import Alternative
from leaveout.resampling.batch import Analysis
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.bootstrap_intervals import INTERVALS
from leaveout.resampling.checks import positive_number, warn_once_each
from leaveout.resampling.diagnostics import notices_of
from leaveout.resampling.display import Printout, Tabular, frame, result_rows
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.methods import Core, Inference, Method, Table
from leaveout.resampling.scales import scale_of
from leaveout.resampling.wald import WaldTest, wald_test

if TYPE_CHECKING:
    import pandas as pd

Value = Any
"""A float, or an array where the statistic returns one."""

IntervalMethod = Literal["expanded_bca", "expanded_percentile", "bca", "percentile", "basic", "normal", "studentized"]


class _Result(Tabular, Generic[Core]):
    """What both results share. `analysis` holds the numbers, for a batch of one data set."""

    def __init__(self, analysis: Analysis[Core]) -> None:
        self._bound = analysis.bound
        self._core: Core = analysis.core
        self._method: Any = analysis.method
        self._basics = self._warned(analysis.method.basics(self._core))
        self._extras: dict[str, Array] = {}  # they join the table once they have been read
        self.n: int = self._bound.n
        self.names: list[str] = list(self._bound.names)
        self.estimate: Value = self._bound.shaped(self._core.estimate)
        self.bias: Value = self._bound.shaped(self._core.bias)
        self.corrected: Value = self._bound.shaped(self._core.corrected)
        self.se: Value = self._bound.shaped(self._core.se)

    @property
    def cov(self) -> Array:
        """The covariance matrix of the components, in the order of `names`. Its diagonal is the square of `se`."""
        return self._core.covariance()

    @property
    def block_length(self) -> float | None:
        """The length of the scheme's blocks, whether it was given or chosen from the data. None without blocks."""
        return getattr(self._core.scheme, "length", None)

    def _warned(self, table: Table) -> Table:
        warn_once_each(notices_of(table.diagnoses, self._bound.names))
        return table

    def _extra(self, name: str) -> Array:
        method = replace(self._method, extras=(name,))
        method.require_defined(self._core, self._bound)
        return self._warned(method.extra(self._core, name)).columns[name]

    def _shown_extra(self, name: str) -> Value:
        self._extras[name] = self._extra(name)
        return self._bound.shaped(self._extras[name])

    def _inference(self, **options: Any) -> tuple[Method[Core], Inference]:
        method = replace(self._method, **options)
        method.require_defined(self._core, self._bound)
        return method, method.inference(self._core)

    def _interval(self, **options: Any) -> tuple[Value, Value]:
        method, inference = self._inference(**options)
        columns = self._warned(method.ends(inference, method.family(self._core, inference))).columns
        return self._bound.shaped(columns["low"]), self._bound.shaped(columns["high"])

    def _pvalue(self, null: Any, **options: Any) -> Value:
        nulls = _nulls(null, self._bound.shape, "component of the statistic")
        method, inference = self._inference(**options)
        table = self._warned(method.pvalues(inference, method.family(self._core, inference), nulls))
        return self._bound.shaped(table.columns["pvalue"])

    def test(self, names: str | Sequence[str] | None = None, null: Any = 0, *, df: float | None = None) -> WaldTest:
        """The Wald F test that some components all equal `null`. It is NaN, with a warning, if one has no interval.

        Parameters
        ----------
        names
            Some of the result's `names`. By default, all of them.
        null
            The value to test: a number, or one for each of `names`.
        df
            The denominator's degrees of freedom. By default they are the least of those components' own.

        Returns
        -------
        WaldTest
            The F `statistic`, its two `df`, and the `pvalue`.

        Examples
        --------
        >>> import leaveout as lo
        >>> data = {"x": [1, 2, 3, 10, 4], "y": [2, 1, 5, 3, 4]}
        >>> lo.jackknife(data, ["mean(x)", "mean(y)"]).test(["mean(x)", "mean(y)"], null=[3, 1])
        WaldTest(statistic=4.0, df=(2, 4.0), pvalue=0.111)
        """
        chosen = self._components(names)
        nulls = np.zeros((len(self.names), 1))
        nulls[chosen] = _nulls(null, (len(chosen),), "name")
        _, inference = self._inference()
        has_interval = ~np.isnan(inference.joint_df().columns["joint_df"][chosen, 0])
        distances = scale_of(self._core.statistic).distance(self._core.estimate, nulls)[chosen, 0]
        dfs = np.broadcast_to(self._core.df, nulls.shape)[chosen, 0]
        covariance = np.where(has_interval, self.cov[np.ix_(chosen, chosen)], np.nan)
        denominator_df = float(dfs.min()) if df is None else positive_number("df", df)
        return wald_test([self.names[component] for component in chosen], distances, covariance, denominator_df)

    def _components(self, names: Any) -> list[int]:
        """The positions of some names among the result's."""
        if names is None:
            return list(range(len(self.names)))
        wanted = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
        for name in wanted:
            if name not in self.names:
                raise ValueError(f"names: the result has no component {name!r}. {suggest(name, self.names)}")
        if not wanted or len(set(wanted)) < len(wanted):
            raise ValueError(f"names must list some of the result's names, each once, not {names!r:.60}.")
        return [self.names.index(name) for name in wanted]

    def _frame(self, low: Value, high: Value) -> pd.DataFrame:
        ends = {"low": np.reshape(low, (-1, 1)), "high": np.reshape(high, (-1, 1))}
        return frame(result_rows(self._bound.names, self.n, self._basics.columns | self._extras | ends))

    def _printed(self, method: str, details: str = "", **options: Any) -> Printout:
        """The table to print, with the cause of each NaN under it."""
        table = self._basics | Table(self._extras, []) | self._inference(**options)[1].ends(0.95)
        scheme = self._core.scheme
        with_scheme = "" if scheme.is_delete_one() and not scheme.is_textbook else f" with {scheme}"
        causes = notices_of([diagnosis for diagnosis in table.diagnoses if diagnosis.withholds], self._bound.names)
        return Printout(
            f"{method}{with_scheme}, {details}95% {listed(table.interval_names, 'or')}",
            result_rows(self._bound.names, self.n, table.columns),
            list(dict.fromkeys(map(str, causes))),
        )


def _nulls(null: Any, shape: tuple[int, ...], each: str) -> Array:
    """The null values as a column, with a line for each component."""
    try:
        nulls = np.broadcast_to(np.asarray(null, dtype=np.float64), shape)
    except (TypeError, ValueError):
        nulls = np.array(np.nan)
    if not np.isfinite(nulls).all():
        raise ValueError(f"null must be a number, or one for each {each}, not {null!r:.60}.")
    return nulls.reshape(-1, 1)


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
        by_sample = [replicates.values for replicates in self._core.replicates]
        return self._bound.stacked(np.concatenate(by_sample, axis=-1))

    @cached_property
    def labels(self) -> list[Any]:
        """What each of `replicates` leaves out.

        That is a cluster's label, a replicate weight's name, or a row's position in the data. A block, a chunk or a
        subset is a tuple of positions. With independent samples, each label is a pair that starts with its sample.
        """
        named = self._core.scheme.replicate_labels
        if named is not None:
            return list(named)
        by_sample: list[list[Any]] = []
        for index, (sample, design) in enumerate(zip(self._bound.samples, self._core.designs, strict=True)):
            positions = np.arange(len(sample)) if sample.omitted is None else np.flatnonzero(~sample.omitted)
            if np.max(design.width) == 1:
                by_sample.append(positions.tolist())
            else:
                left_out = self._core.left_out(index, np.arange(design.count))
                by_sample.append([tuple(positions[rows].tolist()) for rows in left_out])
        if len(by_sample) == 1:
            return list(by_sample[0])
        return [(index, label) for index, labels in enumerate(by_sample) for label in labels]

    @property
    def df(self) -> Value:
        """The degrees of freedom of the default interval.

        With a model, a `where=` or independent samples, each component has its own.
        """
        df = self._core.df
        return self._bound.shaped(df) if df.ndim else float(df)

    @property
    def pseudovalues(self) -> Array:
        """nθ̂ − (n − 1)θ₍ᵢ₎, in the order of `replicates`."""
        return self._bound.stacked(np.concatenate(self._core.pseudovalues(), axis=-1))

    @property
    def se_of_se(self) -> Value:
        """The standard error of `se`, by the jackknife-after-jackknife. A quantile has none.

        The first read takes about O(n) time for a formula of moments, and otherwise O(n²) or more.
        """
        return self._shown_extra("se_of_se")

    @property
    def second_order(self) -> Value:
        """The estimate without its bias in 1/n and 1/n² (Schucany, Gray and Owen 1971)."""
        return self._bound.shaped(self._extra("second_order"))

    @property
    def second_order_quenouille(self) -> Value:
        """Quenouille's (1956) second-order estimate, which leaves a little of the bias in 1/n²."""
        return self._bound.shaped(self._extra("second_order_quenouille"))

    def interval(
        self,
        level: float = 0.95,
        *,
        dist: Literal["t", "normal"] = "t",
        center: Literal["corrected", "estimate", "second_order"] | None = None,
        transform: Literal["log"] | None = None,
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
            statistic, such as a standard deviation.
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
        transform: Literal["log"] | None = None,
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

    def _printout(self) -> Printout:
        return self._printed("Jackknife")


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
        values = self._core.replicates.values
        return self._bound.stacked(values[..., ~np.isnan(values).all(axis=(0, 1))])

    @property
    def n_dropped(self) -> Value:
        """The number of resamples on which the statistic is NaN, or raised an error."""
        dropped = self._core.n_dropped.reshape(self._bound.shape).copy()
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
            a jackknife of every resample. The default is "expanded_bca", or with `Simulated` "percentile".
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

    def _named(self, method: str | None) -> str:
        """The interval that was asked for, or else the scheme's default."""
        method = self._method.interval if method is None else method
        require_choice("method", method, list(INTERVALS))
        return str(method)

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
        >>> result = lo.bootstrap([0, 0, 0, 0, 0, 1, 1, 1, 1, 1], "mean", rng=1)
        >>> result.to_frame(method="percentile")[["statistic", "estimate", "low", "high"]]
          statistic  estimate  low  high
        0      mean       0.5  0.2   0.8
        """
        return self._frame(*self.interval(level, **options))

    def _printout(self) -> Printout:
        interval = self._method.interval.replace("bca", "percentile")  # which needs no jackknife
        return self._printed("Bootstrap", f"{self._core.n_resamples:,} resamples, ", interval=interval)
