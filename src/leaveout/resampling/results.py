"""What `jackknife` and `bootstrap` return."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, Generic, Literal

import numpy as np

from leaveout.errors import Notice, counted, listed, require_choice, suggest
from leaveout.formula.arrays import Array, Indices
from leaveout.resampling.alternatives import Alternative
from leaveout.resampling.analyses import (
    Analyses,
    GroupResult,
    Member,
    Step,
    extra_step,
    fatal_fault,
    inference_step,
    interval_phrase,
    joined,
)
from leaveout.resampling.batch import Analysis
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.bootstrap_intervals import INTERVALS
from leaveout.resampling.checks import positive_number, warn, warn_once_each
from leaveout.resampling.display import Printout, ResultRow, Tabular, by_columns, frame
from leaveout.resampling.influence import influence_of
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.methods import Core, Table, WildMethod
from leaveout.resampling.replicates import Components, draws_whole_design, labels_of, places_of
from leaveout.resampling.scales import scale_of
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.wald import WaldTest, wald_test
from leaveout.resampling.wild import refuse_joint

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Value = Any
"""A float, or an array where the statistic returns one."""

IntervalMethod = Literal["expanded_bca", "expanded_percentile", "bca", "percentile", "basic", "normal", "studentized"]


_MOST_PRINTED = 60
"""The most groups that a result prints."""


class _Result(Tabular, Generic[Core]):
    """What both results share. Its components are those of each group in turn, and without `by` there is one group."""

    def __init__(self, analyses: Analyses[Core]) -> None:
        self._analyses: Analyses[Core] = analyses
        self._method: Any = analyses.method
        self._by = analyses.data.by
        self._groups = self._checked(analyses.results(with_basics=True))
        self._components = Components([analyses], [self._groups])
        self.n: int = sum(result.n for result in self._groups)
        self.names: list[str] = [result.group.title(name) for result in self._groups for name in result.names]
        self._shape = (len(self.names),) if self._by else analyses.data.bound(0).shape
        basics = next(result.table.columns for result in self._groups if result.bound)
        self._columns = {name: joined(self._groups, name) for name in basics}  # an extra joins once it is read
        self.estimate: Value = self._shaped(self._columns["estimate"])
        self.bias: Value = self._shaped(self._columns["bias"])
        self.corrected: Value = self._shaped(self._columns["corrected"])
        self.se: Value = self._shaped(self._columns["se"])

    @property
    def _core(self) -> Core:
        """The jackknife or the bootstrap of the first group."""
        core: Core = self._analyses.members()[0].core
        return core

    def _shaped(self, values: Array) -> Value:
        """A value for each component, as the statistic returned them: a float, or an array."""
        return values.reshape(self._shape).copy() if self._shape else float(values[0])

    def _checked(self, results: list[GroupResult]) -> list[GroupResult]:
        """Raise an error that stops all the groups, or warn of what some lack."""
        if fault := fatal_fault(results):
            group, error = fault
            if group.labels:
                error.add_note(f"This is in the group {group.name}.")
            raise error
        warn_once_each(_notices(results))
        return results

    def _column(self, name: str, compute: Callable[[Analysis[Core]], Any]) -> Array:
        """A value for each component, from what broadcasts to (component, data set) for each batch."""

        def tabulate(analysis: Analysis[Core]) -> Table:
            return Table({name: np.broadcast_to(compute(analysis), analysis.core.estimate.shape)}, [])

        return joined(self._analyses.results(Step(tabulate)), name)

    def _by_data_set(self, values: Array) -> Callable[[Analysis[Core]], Array]:
        """A function that gives a batch's part of the components' values, as (component, data set)."""
        return lambda analysis: np.transpose([values[self._components.of(group)] for group in analysis.positions])

    @property
    def cov(self) -> Array:
        """The covariance matrix of the components, in the order of `names`. Its diagonal is the square of `se`."""
        return self._covariance(np.arange(len(self.names)))

    def _covariance(self, chosen: Indices) -> Array:
        covariance = self._components.covariance(chosen)
        has_se = self._components.has_se[chosen]
        if self._by and np.isnan(covariance[np.ix_(has_se, has_se)]).any():
            problem = "The groups share clusters, but each is resampled by itself, so their covariance is unknown."
            cure = "Pass weights, even if they are all 1, to make the groups domains of one design."
            warn(f"{problem} {'Fit one model with an interaction.' if isinstance(self._method, WildMethod) else cure}")
        return covariance

    @property
    def block_length(self) -> Value:
        """The length of the scheme's blocks, whether it was given or chosen from the data. None without blocks.

        Groups each choose their own, and there is then one for each component.
        """
        if self._by and "block_length" in self._columns:
            return self._shaped(self._columns["block_length"])
        return getattr(self._scheme, "length", None)

    @property
    def _scheme(self) -> Scheme:
        return self._analyses.data.scheme if self._by else self._core.scheme

    def _extra(self, name: str) -> Array:
        return joined(self._checked(self._analyses.results(extra_step(self._method, name))), name)

    def _shown_extra(self, name: str) -> Value:
        self._columns[name] = self._extra(name)
        return self._shaped(self._columns[name])

    def _intervals(self, **options: Any) -> list[GroupResult]:
        method = replace(self._method, **options)
        return self._checked(self._analyses.results(inference_step(method, self._components.family(method))))

    def _interval(self, **options: Any) -> tuple[Value, Value]:
        results = self._intervals(**options)
        return self._shaped(joined(results, "low")), self._shaped(joined(results, "high"))

    def _pvalue(self, null: Any, **options: Any) -> Value:
        nulls = self._by_data_set(_nulls(null, self.names, self._shape))
        method = replace(self._method, **options)
        step = inference_step(method, self._components.family(method), nulls, with_ends=False)
        return self._shaped(joined(self._checked(self._analyses.results(step)), "pvalue"))

    def test(self, names: str | Sequence[str] | None = None, null: Any = 0, *, df: float | None = None) -> WaldTest:
        """The Wald F test that some components all equal `null`. It is NaN, with a warning, if one has no interval.

        Parameters
        ----------
        names
            Some of the result's `names`. By default, all of them.
        null
            The value to test: a number, or one for each of `names`.
        df
            The denominator's degrees of freedom, for the textbook's test. By default they are the least of those
            components' own, and the test has Hotelling's adjustment for them.

        Returns
        -------
        WaldTest
            The F `statistic`, its two `df`, and the `pvalue`.

        Examples
        --------
        >>> import leaveout as lo
        >>> data = {"x": [1, 2, 3, 10, 4], "y": [2, 1, 5, 3, 4]}
        >>> lo.jackknife(data, ["mean(x)", "mean(y)"]).test(["mean(x)", "mean(y)"], null=[3, 1])
        WaldTest(statistic=3.0, df=(2, 3.0), pvalue=0.192)
        """
        if isinstance(self._method, WildMethod):
            refuse_joint("Wald test")
        chosen = np.array(self._positions(names))
        tested = [self.names[component] for component in chosen]
        nulls = np.zeros(len(self.names))
        nulls[chosen] = _nulls(null, tested, chosen.shape)
        nulls_of = self._by_data_set(nulls)

        def distance(analysis: Analysis[Core]) -> Array:
            return scale_of(analysis.core.statistic).distance(analysis.core.estimate, nulls_of(analysis))

        least_df = float(self._df[chosen].min()) if df is None else positive_number("df", df)
        has_interval = ~np.isnan(self._components.joint_df(self._method)[chosen])
        covariance = np.where(has_interval, self._covariance(chosen), np.nan)
        return wald_test(
            tested, self._column("distance", distance)[chosen], covariance, least_df, is_plain=df is not None
        )

    @property
    def _df(self) -> Array:
        return self._column("df", lambda analysis: analysis.core.df)

    def _positions(self, names: Any) -> list[int]:
        """The positions of some names among the result's."""
        if names is None:
            return list(range(len(self.names)))
        wanted = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
        for name in wanted:
            if name not in self.names:
                raise ValueError(f"names: the result has no component {name!r}. {suggest(name, self.names)}")
        # A set has no order for `null` to follow, and a dict's values would be ignored.
        if not wanted or len(set(wanted)) < len(wanted) or isinstance(names, Set | Mapping):
            raise ValueError(f"names must list some of the result's names, each once, not {names!r:.60}.")
        return [self.names.index(name) for name in wanted]

    def influence(self) -> pd.DataFrame:
        """How much each row, cluster or other unit moves the estimate.

        A bootstrap finds that from the resamples that lack the unit, so it needs many more resamples than units.

        Returns
        -------
        DataFrame
            A row for each unit and component. It has the unit's `label` and its number of rows `n`, the `statistic`,
            the estimate `without` the unit, that estimate's `change`, and the unit's `share` of the variance. A
            bootstrap adds `se_without`, and a model's coefficients add `leverage` and `partial_leverage`.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.jackknife([1, 2, 3, 10], "mean").influence().round(2)
           label  n statistic  without  change  share
        0      0  1      mean     5.00    1.00   0.18
        1      1  1      mean     4.67    0.67   0.08
        2      2  1      mean     4.33    0.33   0.02
        3      3  1      mean     2.00   -2.00   0.72
        """
        import pandas as pd

        frames = []
        advice = []
        for member, components in self._components.members():
            influence = influence_of(member)
            advice += influence.advice
            table = influence.table(member.bound.names, self._components.has_estimate[components])
            labels = zip(by_columns(self._by, table), self._groups[member.position].group.labels, strict=True)
            frames.append(frame({name: [label] * len(table["n"]) for name, label in labels} | table))
        warn_once_each(advice)
        return pd.concat(frames, ignore_index=True)

    def _rows(self, columns: dict[str, Array], as_label: Callable[[Any], Any] = lambda label: label) -> list[ResultRow]:
        """A row for each component, with its group's labels first."""
        by = by_columns(self._by, ["statistic", "n", *columns])
        starts = [
            dict(zip(by, map(as_label, result.group.labels), strict=True)) | {"statistic": name, "n": result.n}
            for result in self._groups
            for name in result.names
        ]
        numbers = np.transpose(list(columns.values())).tolist()
        return [start | dict(zip(columns, values, strict=True)) for start, values in zip(starts, numbers, strict=True)]

    def _frame(self, low: Value, high: Value) -> pd.DataFrame:
        return frame(self._rows(self._columns | {"low": np.ravel(low), "high": np.ravel(high)}))

    def _printed(self, method: str, details: str = "", **options: Any) -> Printout:
        """The table to print, with the cause of each NaN under it."""
        step = inference_step(replace(self._method, **options))
        results = self._analyses.results(step, with_basics=True, only_causes=True)
        scheme = self._scheme
        with_scheme = "" if scheme.is_delete_one() and not scheme.is_textbook else f" with {scheme}"
        rows = self._rows(self._columns | {end: joined(results, end) for end in ("low", "high")}, str)
        notes = list(dict.fromkeys(map(str, _notices(results))))
        if len(results) > _MOST_PRINTED:
            rows = rows[: self._components.of(_MOST_PRINTED).start]
            notes.insert(0, f"to_frame() has {counted(len(results) - _MOST_PRINTED, 'more group')}.")
        return Printout(
            f"{method}{with_scheme}, {details}{interval_phrase(results, 0.95)}", rows, notes, len(self._by) + 1
        )


def _notices(results: list[GroupResult]) -> list[Notice]:
    """The groups' notices, and what they lack. One that holds for many groups comes once."""
    if not results[0].group.labels:
        return results[0].notices
    groups: dict[str, dict[str, None]] = defaultdict(dict)
    for result in results:
        for text in [*map(str, result.notices), *(f"{step.lacking}: {error}" for step, error in result.faults)]:
            groups[text][result.group.name] = None
    subjects = {text: f"group{'s' * (len(names) > 1)} {listed(names, most=3)}" for text, names in groups.items()}
    return [Notice.plain(f"In the {subject}: {text}") for text, subject in subjects.items()]


def _nulls(null: Any, names: list[str], shape: tuple[int, ...]) -> Array:
    """A null value for each component. A dict or a Series that has their names is matched by name."""
    if hasattr(null, "keys") and set(null.keys()) >= set(names):
        null = np.reshape([null[name] for name in names], shape)
    try:
        nulls = np.broadcast_to(np.asarray(null, dtype=np.float64), shape)
    except (TypeError, ValueError):
        nulls = np.array(np.nan)
    if not np.isfinite(nulls).all():
        raise ValueError(f"null must be a number, or one for each component, not {null!r:.60}.")
    return nulls.ravel()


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

    @cached_property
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
        from leaveout.reporting.figures.resamples import influence_figure

        require_choice("kind", kind, ["influence"])
        return influence_figure(self._components)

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

    @cached_property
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
        from leaveout.reporting.figures.resamples import distribution_figure, influence_figure

        require_choice("kind", kind, ["distribution", "influence"])
        if kind == "influence":
            return influence_figure(self._components)
        results = self._intervals()
        return distribution_figure(self._components, results, interval_phrase(results, 0.95))

    def _printout(self) -> Printout:
        default = self._method.interval
        interval = default and default.replace("bca", "percentile")  # which needs no jackknife
        return self._printed("Bootstrap", f"{self._n_resamples:,} resamples, ", interval=interval)
