"""What the results of `jackknife` and `bootstrap` share."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any, Generic

import numpy as np

from leaveout.errors import Notice, counted, listed, suggest
from leaveout.formula.arrays import Array, Indices, lazy
from leaveout.resampling.analyses import (
    Analyses,
    GroupResult,
    Step,
    extra_step,
    fatal_fault,
    inference_step,
    interval_phrase,
    joined,
)
from leaveout.resampling.batch import Analysis
from leaveout.resampling.checks import positive_number, warn, warn_once_each
from leaveout.resampling.display import Printout, ResultRow, Tabular, by_columns, frame
from leaveout.resampling.influence import influence_of
from leaveout.resampling.methods import Core, Table, WildMethod
from leaveout.resampling.replicates import Components
from leaveout.resampling.scales import scale_of
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.wald import WaldTest, wald_test
from leaveout.resampling.wild import refuse_joint

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Value = Any
"""A float, or an array where the statistic returns one."""

_MOST_PRINTED = 60
"""The most groups that a result prints."""


class Result(Tabular, Generic[Core]):
    """What both results share. Its components are those of each group in turn, and without `by` there is one group."""

    def __init__(self, analyses: Analyses[Core]) -> None:
        self._analyses: Analyses[Core] = analyses
        self._method: Any = analyses.method
        self._by = analyses.data.by
        self._groups = self._checked(analyses.results(with_basics=True))

    @lazy
    def _components(self) -> Components:
        return Components([self._analyses], [self._groups])

    @lazy
    def _shape(self) -> tuple[int, ...]:
        return (len(self.names),) if self._by else self._analyses.data.bound(0).shape

    @lazy
    def _columns(self) -> dict[str, Array]:
        """The columns to show. An extra joins them once it has been read."""
        basics = next(result.table.columns for result in self._groups if result.bound)
        return {name: joined(self._groups, name) for name in basics}

    @lazy
    def n(self) -> int:
        """The number of rows used."""
        return sum(result.n for result in self._groups)

    @lazy
    def names(self) -> list[str]:
        """A name for each component of the statistic."""
        return [result.group.title(name) for result in self._groups for name in result.names]

    @lazy
    def estimate(self) -> Value:
        """The statistic on all the data."""
        return self._shaped(joined(self._groups, "estimate"))

    @lazy
    def bias(self) -> Value:
        """The estimated bias."""
        return self._shaped(joined(self._groups, "bias"))

    @lazy
    def corrected(self) -> Value:
        """The estimate less its bias."""
        return self._shaped(joined(self._groups, "corrected"))

    @lazy
    def se(self) -> Value:
        """The standard error."""
        return self._shaped(joined(self._groups, "se"))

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

        plain_df = None if df is None else positive_number("df", df)
        has_interval = ~np.isnan(self._components.joint_df(self._method)[chosen])
        covariance = np.where(has_interval, self._covariance(chosen), np.nan)
        return wald_test(tested, self._column("distance", distance)[chosen], covariance, self._df[chosen], plain_df)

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
        tables = []
        advice = []
        for member, components in self._components.members():
            influence = influence_of(member)
            advice += influence.advice
            table = influence.table(member.bound.names, self._components.has_estimate[components])
            labels = zip(by_columns(self._by, table), self._groups[member.position].group.labels, strict=True)
            tables.append({name: [label] * len(table["n"]) for name, label in labels} | table)
        warn_once_each(advice)
        return frame({name: _end_to_end(tables, name) for name in max(tables, key=len)})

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

    @abstractmethod
    def interval(self, level: float = 0.95) -> tuple[Value, Value]: ...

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
        low, high = self.interval(level, **options)
        return frame(self._rows(self._columns | {"low": np.ravel(low), "high": np.ravel(high)}))

    def _plot(self, kind: str) -> Figure:
        from leaveout.reporting.figures.resamples import distribution_figure, influence_figure

        if kind == "influence":
            return influence_figure(self._components)
        results = self._intervals()
        return distribution_figure(self._components, results, interval_phrase(results, 0.95))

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


def _end_to_end(tables: list[dict[str, Any]], name: str) -> Any:
    """A column of all the groups' tables of influence. It is NaN for a group that lacks it."""
    parts = [table[name] if name in table else np.full(len(table["n"]), np.nan) for table in tables]
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else list(chain.from_iterable(parts))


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
