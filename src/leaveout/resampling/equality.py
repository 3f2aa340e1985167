"""The jackknife F test that a parameter is equal across groups (Miller 1968; Boos and Osborne)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from leaveout.errors import LibraryError, Notice, Unsupported, listed, require_choice
from leaveout.formula.arrays import Array, Mask
from leaveout.formula.nodes import Reduce, is_nested
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling import diagnostics
from leaveout.resampling.api import NanPolicy
from leaveout.resampling.batch import Refusal, analyse, by_shape
from leaveout.resampling.binding import Bound, Sampling, StatisticLike, bind, columns_named_in
from leaveout.resampling.checks import TooLittleData, true_or_false, warn_once_each
from leaveout.resampling.clusters import Clusters
from leaveout.resampling.containers import named_columns
from leaveout.resampling.data import Sample, as_samples, from_records
from leaveout.resampling.default_intervals import DefaultInterval
from leaveout.resampling.diagnostics import notices_by_data_set
from leaveout.resampling.display import Printout, ResultRow, Tabular, frame, result_rows
from leaveout.resampling.distributions import f_tail
from leaveout.resampling.formulas import text_levels
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.labels import groups_of, may_be_names
from leaveout.resampling.methods import Inference, JackknifeMethod, Table
from leaveout.resampling.references import common_references, require_references
from leaveout.resampling.replicate_weights import ReplicateWeights
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.surveys import Strata
from leaveout.resampling.two_way import TwoWay

if TYPE_CHECKING:
    import pandas as pd

SUBSETS_SEED = np.random.SeedSequence(0)
"""The seed for the random subsets of DeleteD, fixed so that the same groups always give the same test."""

Groups = Mapping[str, Array]
"""The columns that `GroupJackknife` gives, each as (group, component, data set)."""


@dataclass(frozen=True, kw_only=True)
class GroupJackknife(JackknifeMethod):
    """The jackknife of one group of an equality test. With `pooled` None, the test's form is chosen for the data."""

    center: str = "estimate"
    pooled: bool | None = None

    def __post_init__(self) -> None:
        require_choice("center", self.center, ("estimate", "corrected"))
        if self.pooled is not None:
            true_or_false("pooled", self.pooled)

    def basics(self, core: Jackknife) -> Table:
        """What the test reads: the value that it compares, its variance, its df, and whether it is a mean."""
        diagnoses = [item for item in diagnostics.about_jackknife(core) if item.notice is not diagnostics.NO_SPREAD]
        variance = core.variance
        if self.pooled is None and not core.is_textbook:
            is_thin = diagnostics.about_thin_tails(core.statistic)
            variance = np.where(is_thin.where | core.statistic.is_extreme, np.nan, variance)
            diagnoses.append(is_thin)
        columns = {
            "theta": getattr(core, self.center),
            "se": core.se,
            "variance": variance,
            "df": core.df if self.pooled is None else core.scheme_df,
            "is_mean": _is_mean(core.statistic),
        }
        return Table({name: np.broadcast_to(column, variance.shape) for name, column in columns.items()}, diagnoses)

    def inference(self, core: Jackknife) -> Inference:
        """The default interval, round the value that is compared."""
        interval = DefaultInterval(core, None, self.center)
        return Inference(interval, lambda _: diagnostics.about_default_interval(core, interval))


def _is_mean(statistic: Statistic) -> Mask:
    if not isinstance(statistic, FormulaStatistic):
        return np.array([[names == {"mean"}] for names in statistic.reducers])
    formulas = statistic.formulas
    return np.array([[isinstance(node, Reduce) and node.name == "mean" and not is_nested(node)] for node in formulas])


class FTest(NamedTuple):
    """A test of each component and data set, on k − 1 and `df2` degrees of freedom."""

    f: Array
    df2: Array
    pvalue: Array
    is_pooled: Mask


@np.errstate(all="ignore")
def f_test(groups: Groups, pooled: bool | None) -> FTest:
    """The F test of equality. By default it is Welch's form for a mean, and otherwise that with the larger p-value.

    The pooled form fails where groups differ in variance. Welch's fails where those variances are hard to estimate, as
    for the sd of a small skewed group, or the mean of a group with no events.
    """
    thetas = groups["theta"] - groups["theta"][0]  # shifted, to keep digits
    k = len(thetas)
    sizes = groups["df"] + 1  # the rows, or under a scheme the independent units

    overall = (sizes * thetas).sum(axis=0) / sizes.sum(axis=0)
    pooled_f = (sizes * (thetas - overall) ** 2).sum(axis=0) / (k - 1) / _pooled_variance(groups)
    pooled_df = groups["df"].sum(axis=0)

    variances = groups["variance"]
    has_constant_group = (variances == 0).any(axis=0)
    if pooled is None:  # Welch's form has a limit as a variance goes to 0
        variances = np.maximum(variances, 1e-30 * variances.max(axis=0))
    precisions = 1 / variances  # Welch (1951)
    shares = precisions / precisions.sum(axis=0)
    overall = (shares * thetas).sum(axis=0)
    imbalance = ((1 - shares) ** 2 / groups["df"]).sum(axis=0)
    between = (precisions * (thetas - overall) ** 2).sum(axis=0) / (k - 1)
    welch_f = between / (1 + 2 * (k - 2) / (k * k - 1) * imbalance)
    welch_df = (k * k - 1) / (3 * imbalance)

    pooled_p = f_tail(pooled_f, k - 1, pooled_df)
    welch_p = f_tail(welch_f, k - 1, welch_df)
    is_pooled = np.full(pooled_p.shape, bool(pooled))
    if pooled is None:
        is_pooled = (pooled_p >= welch_p) & (has_constant_group | (groups["is_mean"][0] == 0))
    forms = [(pooled_f, welch_f), (pooled_df, welch_df), (pooled_p, welch_p)]
    f, df2, pvalue = (np.where(is_pooled, *form) for form in forms)
    return FTest(f, df2, pvalue, is_pooled)


def _pooled_variance(groups: Groups) -> Array:
    """The variance of one unit, as if it were the same in every group."""
    df = groups["df"]
    return np.asarray((df * (df + 1) * groups["variance"]).sum(axis=0) / df.sum(axis=0))


def difference(groups: Groups, test: FTest) -> tuple[Array, Array]:
    """The second of two groups' values less the first's, and the se that makes the square of their ratio F."""
    pooled_variance = _pooled_variance(groups) * (1 / (groups["df"] + 1)).sum(axis=0)
    variance = np.where(test.is_pooled, pooled_variance, groups["variance"].sum(axis=0))
    return groups["theta"][1] - groups["theta"][0], np.sqrt(variance)


def side_by_side(groups: Sequence[tuple[Table, int]]) -> Groups:
    """Stack the columns of one test's groups. Each group is given as a table and the index of its data set there."""
    names = groups[0][0].columns
    return {name: np.array([table.columns[name][:, index, None] for table, index in groups]) for name in names}


@dataclass(frozen=True, repr=False)
class EqualityResult(Tabular):
    """What `equality_test` returns. It prints the test, and each group's estimate and standard error.

    Attributes
    ----------
    statistic
        The F statistic: a float, or an array where the tested statistic returns one.
    df
        Its two degrees of freedom, k − 1 and N − k, for k groups with N rows in all. In Welch's form the second
        is estimated, and has the shape of `statistic`.
    pvalue
        The p-value, in the shape of `statistic`.
    pooled
        Whether the test is the pooled form or Welch's, in the shape of `statistic`.

    Examples
    --------
    >>> import leaveout as lo
    >>> test = lo.equality_test([[1, 2, 3], [4, 5, 6]], "mean", pooled=True)
    >>> test.statistic, test.df
    (13.5, (1, 4))
    """

    statistic: Any
    df: tuple[int, Any]
    pvalue: Any
    pooled: Any
    _tests: list[ResultRow] = field(compare=False)
    _groups: list[ResultRow] = field(compare=False)

    def to_frame(self) -> pd.DataFrame:
        """The test as a table.

        Returns
        -------
        DataFrame
            A row for each component of the statistic, with the columns `statistic`, `f`, `df1`, `df2` and `pvalue`.

        Examples
        --------
        >>> import leaveout as lo
        >>> lo.equality_test([[1, 2, 3], [4, 5, 6]], "mean").to_frame().round(3)
          statistic     f  df1  df2  pvalue
        0      mean  13.5    1  4.0   0.021
        """
        return frame(self._tests)

    def _printout(self) -> Printout:
        lines = []
        for test, is_pooled in zip(self._tests, np.ravel(self.pooled), strict=True):
            template = "Equality of {statistic}: F({df1}, {df2:.10g}) = {f:.3g}, p = {pvalue:.2g}, {form}"
            lines.append(template.format_map(test | {"df2": round(test["df2"], 1), "form": form_name(is_pooled)}))
        return Printout("\n".join(lines), self._groups, [])


def form_name(is_pooled: bool) -> str:
    return "pooled" if is_pooled else "by Welch"


def rows_of(test: FTest, names: Sequence[str], group_count: int) -> list[ResultRow]:
    """A row for each component of one data set. The pooled form's df is a whole number where it can be."""
    rows = []
    for name, (f, df2, pvalue, is_pooled) in zip(names, np.hstack(test).tolist(), strict=True):
        df2 = int(df2) if is_pooled and df2.is_integer() else df2
        rows.append({"statistic": name, "f": f, "df1": group_count - 1, "df2": df2, "pvalue": pvalue})
    return rows


def equality_test(
    groups: Iterable[Any] | Mapping[Any, Any],
    statistic: StatisticLike,
    *,
    center: Literal["estimate", "corrected"] = "estimate",
    pooled: bool | None = None,
    scheme: Scheme | None = None,
    nested: bool = False,
    nan_policy: NanPolicy = "raise",
) -> EqualityResult:
    """Test that a statistic estimates the same parameter in every group.

    With `center="corrected"` and `pooled=True` this is one-way ANOVA on the pseudo-values;
    with "log_var" as well, it is Miller's test of equal variances.

    Parameters
    ----------
    groups
        Two or more independent data sets, as a list, a dict or a pandas groupby.
    statistic, nan_policy
        As for `jackknife`.
    center
        Whether to compare the plain estimates or the bias-corrected ones.
    pooled
        Whether the groups share one variance for each row. With False this is Welch's test. By default a mean gets
        Welch's test, and any other statistic the form with the larger p-value.
    scheme
        What to leave out within each group. Labels must be given by the name of a column, as in `Clusters("firm")`.
    nested
        Whether the clusters' labels start again in each group. Without it, a label in several groups is refused, since
        the groups would not be independent.

    Returns
    -------
    EqualityResult
        The F `statistic`, its `df` and the `pvalue`.

    Examples
    --------
    >>> import leaveout as lo
    >>> seed, sprig = [1, 2, 79, 5, 17, 11, 2, 15, 85], [37, 60, 48, 14, 76, 23]
    >>> test = lo.equality_test([seed, sprig, [3, 61, 7, 5, 27, 25, 35, 17]], "cv", pooled=True)
    >>> test.statistic, test.df, test.pvalue
    (2.2009121, (2, 20), 0.1367971)
    """
    method = GroupJackknife(center=center, pooled=pooled)
    _require_labels_by_name(scheme)
    data_sets = _by_name(groups)
    labels = {name: f"groups[{name!r}]" for name in data_sets}
    samples = [as_samples(from_records(data), labels[name]) for name, data in data_sets.items()]
    sampling = Sampling(scheme, paired=False, levels=text_levels(samples, columns_named_in(statistic)))
    bounds = [bind(data, statistic, nan_policy, labels[name], sampling) for name, data in data_sets.items()]
    names = list(data_sets)
    require_comparable(bounds, names, true_or_false("nested", nested) or getattr(scheme, "nested", False))

    tables, notices = _jackknife_each(method, samples, bounds)
    test = checked_f_test(side_by_side(tables), names, pooled)
    warn_once_each(notices)

    first = bounds[0]
    rows = []
    for name, bound, (table, index) in zip(names, bounds, tables, strict=True):
        shown = {center: table.columns["theta"], "se": table.columns["se"]}
        rows += [{"group": name} | row for row in result_rows(first.names, bound.n, shown, index)]
    tests = rows_of(test, first.names, len(bounds))
    df2 = tests[0]["df2"] if pooled else first.shaped(test.df2)
    is_pooled = test.is_pooled.reshape(first.shape) if first.shape else bool(test.is_pooled[0, 0])
    return EqualityResult(
        first.shaped(test.f), (len(bounds) - 1, df2), first.shaped(test.pvalue), is_pooled, tests, rows
    )


def _jackknife_each(
    method: GroupJackknife, samples: list[list[Sample]], bounds: list[Bound]
) -> tuple[list[tuple[Table, int]], list[Notice]]:
    """Each group's table and its index there, and all their notices. Groups of one size are taken as a batch."""
    tables: dict[int, tuple[Table, int]] = {}
    notices: list[Notice] = []
    for analysis in analyse(method, by_shape(dict(enumerate(samples))), bounds.__getitem__, lambda _: SUBSETS_SEED):
        positions = analysis.positions
        if isinstance(analysis, Refusal):
            error = analysis.error
            raise error.about(samples[positions[0]][0].label) if isinstance(error, TooLittleData) else error
        for index in np.flatnonzero(method.is_undefined(analysis.core).any(axis=0)).tolist():
            method.require_defined(analysis.core, bounds[positions[index]], index)
        table = method.basics(analysis.core)
        tables |= {position: (table, index) for index, position in enumerate(positions)}
        notices += chain(*notices_by_data_set(table.diagnoses, analysis.bound.names, len(positions)).values())
    return [tables[position] for position in range(len(bounds))], notices


def checked_f_test(groups: Groups, names: Sequence[Any], pooled: bool | None) -> FTest:
    """The test of one data set's groups, or an error if they do not vary."""
    is_zero = groups["variance"] == 0
    if is_zero.all(axis=0).any():
        problem = "the se is 0 in every group, so there is no F statistic."
        raise LibraryError(Notice(problem, "Check that the data vary.", argument="groups"))
    if is_zero.any() and pooled is False:
        problem = "the se is 0 in the group {name!r}, and Welch's test divides by it."
        name = names[is_zero.any(axis=(1, 2)).argmax()]
        raise LibraryError(Notice(problem, "Check that the data vary.", argument="groups", name=name))
    return f_test(groups, pooled)


def _require_labels_by_name(scheme: Any) -> None:
    if isinstance(scheme, ReplicateWeights | TwoWay):
        is_survey = isinstance(scheme, ReplicateWeights)
        groups = "the groups of a survey" if is_survey else "groups that share the clusters of either way"
        raise ValueError(
            f"scheme: {groups} are not independent, so equality_test takes no {type(scheme).__name__}. "
            "Jackknife a difference instead, as in mean(y, where=g == 1) - mean(y, where=g == 2)."
        )
    labels = [scheme.labels] if isinstance(scheme, Clusters | Strata) else []
    if isinstance(scheme, Strata) and scheme.clusters is not None:
        labels.append(scheme.clusters)
    if not all(map(may_be_names, labels)):
        raise ValueError('scheme: each group has its own rows, so name the column of labels, as in Clusters("firm").')


def _by_name(groups: Any) -> dict[Any, Any]:
    """Each group's data, by its key or its position."""
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ValueError(f"groups must be a list or a dict of data sets, not {type(groups).__name__}.")
    if isinstance(groups, np.ndarray) and groups.ndim == 2 and len(groups) > groups.shape[1]:
        raise ValueError(
            f"groups has {len(groups):,} rows and {groups.shape[1]} columns, and either could be the groups. "
            "Pass groups.T for the columns, or list(groups) for the rows."
        )
    if hasattr(groups, "columns"):
        groups = named_columns(groups)
    if hasattr(groups, "ngroups"):  # a groupby, whose `keys` would mislead dict
        named = dict(iter(groups))
    elif hasattr(groups, "items"):
        named = dict(groups.items())
    else:
        named = dict(enumerate(groups))
    if len(named) < 2:
        raise ValueError(f"groups must hold at least two data sets, not {len(named)}.")
    return {name: list(data) if isinstance(data, Iterator) else data for name, data in named.items()}


def require_comparable(bounds: Sequence[Bound], names: Sequence[Any], nested: bool) -> None:
    """Refuse groups on which the statistic does not estimate the same things, or that share clusters."""
    first = bounds[0]
    if any(len(bound.samples) > 1 for bound in bounds):
        raise ValueError("groups must each be one sample.")
    references = common_references(bound.statistic for bound in bounds)
    for name, bound in zip(names, bounds, strict=True):
        if bound.names != first.names:
            problem = "{statistic} gives {names} for the group {name!r}, but {first_names} for the first group."
            cure = "Every group needs the same levels, or the same labels in the same order."
            raise LibraryError(
                Notice(problem, cure, name=name, names=listed(bound.names), first_names=listed(first.names))
            )
        try:
            require_references(bound.statistic, references)
        except Unsupported as error:
            raise LibraryError(f"in the group {name!r}, {error}") from None

    columns = [bound.scheme.cluster_columns for bound in bounds]
    labels = [
        label for its_columns in filter(len, columns) for label in groups_of(its_columns, "labels", "cluster").labels
    ]
    if len(set(labels)) < len(labels) and not nested:
        problem = "Some clusters' labels are in more than one group, so the groups may not be independent."
        cure = (
            "If the labels start again in each group, pass {nested}. If they are the same clusters, jackknife a "
            "difference on all the data, as in mean(y, where=g == 1) - mean(y, where=g == 2)."
        )
        raise LibraryError(Notice(problem, cure))
