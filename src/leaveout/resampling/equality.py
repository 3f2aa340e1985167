"""The jackknife F test that a parameter is equal across groups (Miller 1968; Boos and Osborne)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.messages import LibraryError, Notice, listed, require_choice
from leaveout.resampling import diagnostics
from leaveout.resampling.api import NanPolicy, checked_jackknife
from leaveout.resampling.binding import Bound, Sampling, StatisticLike, bind
from leaveout.resampling.checks import TooLittleData, true_or_false, warn, warn_once_each
from leaveout.resampling.data import named_columns
from leaveout.resampling.display import ResultRow, Tabular, frame
from leaveout.resampling.distributions import f_tail
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.labels import groups_of, may_be_names
from leaveout.resampling.schemes import Clusters, Scheme
from leaveout.resampling.surveys import ReplicateWeights, Strata

if TYPE_CHECKING:
    import pandas as pd

CENTERS = ("estimate", "corrected")
SUBSETS_SEED = np.random.SeedSequence(0)
"""For the random subsets of DeleteD, so that the same groups always give the same test."""
_UNSAFE = 1.3
"""An F that is this many times too large makes a 5% test of two groups reject about 9% of the time."""


@dataclass(frozen=True)
class GroupNumbers:
    """All that the test reads of a group's jackknife, where that was one data set of a batch."""

    estimate: Array
    corrected: Array
    variance: Array
    se: Array
    degrees: Array

    @classmethod
    def of(cls, batch: Jackknife, data_set: int) -> GroupNumbers:
        place = np.s_[:, data_set : data_set + 1]
        return cls(batch.estimate[place], batch.corrected[place], batch.variance[place], batch.se[place], batch.df())

    def df(self) -> Array:
        return self.degrees


ComparedGroup = Jackknife | GroupNumbers


def _theta(group: ComparedGroup, center: str) -> Array:
    return group.corrected if center == "corrected" else group.estimate


def _effective_size(group: ComparedGroup) -> float:
    """The rows, or under a scheme the independent units."""
    return float(group.df()) + 1


def pooled_variance(groups: Sequence[ComparedGroup]) -> Array:
    """The variance of one unit, as if it were the same in every group."""
    sizes = [_effective_size(group) for group in groups]
    squares = sum((n - 1) * n * group.variance for n, group in zip(sizes, groups, strict=True))
    return np.asarray(squares / (sum(sizes) - len(groups)))


@np.errstate(all="ignore")
def f_test(groups: Sequence[ComparedGroup], center: str, pooled: bool = True) -> tuple[Array, tuple[int, Array], Array]:
    """F, its degrees of freedom and the p-value, for batches of groups."""
    k = len(groups)
    sizes = np.array([_effective_size(group) for group in groups])[:, None, None]
    thetas = np.array([_theta(group, center) - groups[0].estimate for group in groups])  # shifted, to keep digits
    if pooled:
        overall = (sizes * thetas).sum(axis=0) / sizes.sum()
        f = (sizes * (thetas - overall) ** 2).sum(axis=0) / (k - 1) / pooled_variance(groups)
        df2 = np.full(f.shape, sizes.sum() - k)
    else:  # Welch (1951)
        precisions = 1 / np.array([group.variance for group in groups])
        shares = precisions / precisions.sum(axis=0)
        overall = (shares * thetas).sum(axis=0)
        imbalance = ((1 - shares) ** 2 / (sizes - 1)).sum(axis=0)
        between = (precisions * (thetas - overall) ** 2).sum(axis=0) / (k - 1)
        f = between / (1 + 2 * (k - 2) / (k * k - 1) * imbalance)
        df2 = (k * k - 1) / (3 * imbalance)
    return f, (k - 1, df2), f_tail(f, k - 1, df2)


def difference(first: ComparedGroup, second: ComparedGroup, center: str, pooled: bool) -> tuple[Array, Array]:
    """The second group's value less the first's, and the se that makes the square of their ratio F."""
    variance = first.variance + second.variance
    if pooled:
        variance = pooled_variance([first, second]) * (1 / _effective_size(first) + 1 / _effective_size(second))
    return _theta(second, center) - _theta(first, center), np.sqrt(variance)


@np.errstate(all="ignore")
def _about_pooling(groups: Sequence[ComparedGroup]) -> Iterator[Notice]:
    """Compare what the numerator of F averages under the null with the pooled variance that divides it."""
    sizes = [_effective_size(group) for group in groups]
    total = sum(sizes)
    expected = sum((1 - n / total) * n * group.variance for n, group in zip(sizes, groups, strict=True))
    inflation = expected / (len(groups) - 1) / pooled_variance(groups)
    for is_unsafe, fault in [(inflation > _UNSAFE, "too often"), (inflation < 1 / _UNSAFE, "too seldom")]:
        if is_unsafe.any():
            problem = "The groups differ in both size and variance, so the pooled test rejects {fault}."
            yield Notice(problem, "Pass {welch} for Welch's test.", fault=fault)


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

    Examples
    --------
    >>> import leaveout as lo
    >>> test = lo.equality_test([[1, 2, 3], [4, 5, 6]], "mean")
    >>> test.statistic, test.df
    (13.5, (1, 4))
    """

    statistic: Any
    df: tuple[int, Any]
    pvalue: Any
    _names: list[str] = field(compare=False)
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
        0      mean  13.5    1    4   0.021
        """
        return frame(rows_of(self, self._names))

    def _table(self) -> tuple[str, list[ResultRow]]:
        template = "Equality of {statistic}: F({df1}, {df2:.10g}) = {f:.3g}, p = {pvalue:.2g}"
        lines = [template.format_map(test | {"df2": round(test["df2"], 1)}) for test in rows_of(self, self._names)]
        return "\n".join(lines), self._groups


def rows_of(test: EqualityResult, names: list[str]) -> list[ResultRow]:
    """A row for each component."""
    df1, df2 = test.df
    columns = np.broadcast_arrays(test.statistic, df2, test.pvalue)
    tests = zip(names, *(column.ravel().tolist() for column in columns), strict=True)
    return [{"statistic": name, "f": f, "df1": df1, "df2": df, "pvalue": pvalue} for name, f, df, pvalue in tests]


def equality_test(
    groups: Iterable[Any] | Mapping[Any, Any],
    statistic: StatisticLike,
    *,
    center: Literal["estimate", "corrected"] = "estimate",
    pooled: bool = True,
    scheme: Scheme | None = None,
    nan_policy: NanPolicy = "raise",
) -> EqualityResult:
    """Test that a statistic estimates the same parameter in every group.

    With `center="corrected"` this is one-way ANOVA on the pseudo-values; with "log_var" as well, it is Miller's
    test of equal variances.

    Parameters
    ----------
    groups
        Two or more independent data sets, as a list, a dict or a pandas groupby.
    statistic, nan_policy
        As for `jackknife`.
    center
        Whether to compare the plain estimates or the bias-corrected ones.
    pooled
        Whether the groups share one variance for each row. With False this is Welch's test, which stays right when
        they differ in both variance and size.
    scheme
        What to leave out within each group. Labels must be given by the name of a column, as in `Clusters("firm")`.

    Returns
    -------
    EqualityResult
        The F `statistic`, its `df` and the `pvalue`.

    Examples
    --------
    >>> import leaveout as lo
    >>> seed, sprig = [1, 2, 79, 5, 17, 11, 2, 15, 85], [37, 60, 48, 14, 76, 23]
    >>> test = lo.equality_test([seed, sprig, [3, 61, 7, 5, 27, 25, 35, 17]], "cv")
    >>> test.statistic, test.df, test.pvalue
    (2.2009121, (2, 20), 0.1367971)
    """
    require_choice("center", center, CENTERS)
    pooled = true_or_false("pooled", pooled)
    _require_labels_by_name(scheme)
    bounds = {}
    for name, data in _by_name(groups).items():
        bounds[name] = bind(data, statistic, nan_policy, f"groups[{name!r}]", Sampling(scheme))
    _require_alike(bounds)

    jackknives = {}
    for name, bound in bounds.items():
        try:
            jackknives[name] = checked_jackknife(bound, SUBSETS_SEED)
        except TooLittleData as error:
            raise error.about(f"groups[{name!r}]") from None
    return compared(bounds, jackknives, center, pooled)


def compared(
    bounds: dict[Any, Bound], by_name: Mapping[Any, ComparedGroup], center: str, pooled: bool
) -> EqualityResult:
    """The test, from each group's statistic and jackknife. Only a whole `Jackknife` is examined for doubts."""
    _require_spread(by_name, pooled)
    first = next(iter(bounds.values()))
    jackknives = list(by_name.values())
    rows = []
    for name, jackknife in by_name.items():
        for label, theta, se in zip(first.names, _theta(jackknife, center)[:, 0], jackknife.se[:, 0], strict=True):
            rows.append({"group": name, "statistic": label, "n": bounds[name].n, center: theta, "se": se})

    cure = "Compare a trimmed_mean instead."
    cores = [group for group in jackknives if isinstance(group, Jackknife)]
    doubts = [notice for core in cores for notice in diagnostics.about_jackknife(core, first.names, cure)]
    doubts += _about_shared_clusters(list(bounds.values()))
    if pooled:
        doubts += _about_pooling(jackknives)
    warn_once_each(doubts)

    f, (df1, df2), pvalue = f_test(jackknives, center, pooled)
    second_df = first.shaped(df2)
    if pooled:
        common_df = float(df2[0, 0])
        second_df = int(common_df) if common_df.is_integer() else common_df
    return EqualityResult(first.shaped(f), (df1, second_df), first.shaped(pvalue), first.names, rows)


def _require_spread(by_name: Mapping[Any, ComparedGroup], pooled: bool) -> None:
    is_zero = np.array([group.se == 0 for group in by_name.values()])
    if is_zero.all(axis=0).any():
        problem = "the se is 0 in every group, so there is no F statistic."
        raise LibraryError(Notice(problem, "Check that the data vary.", argument="groups"))
    if is_zero.any() and not pooled:
        problem = "the se is 0 in the group {name!r}, and Welch's test divides by it."
        name = list(by_name)[is_zero.any(axis=(1, 2)).argmax()]
        raise LibraryError(Notice(problem, "Check that the data vary.", argument="groups", name=name))


def _require_labels_by_name(scheme: Any) -> None:
    if isinstance(scheme, ReplicateWeights):
        raise ValueError(
            "scheme: the groups of a survey are not independent, so equality_test takes no ReplicateWeights. "
            "Jackknife a difference instead, as in mean(y, where=g == 1) - mean(y, where=g == 2)."
        )
    labels = [scheme.labels] if isinstance(scheme, Clusters | Strata) else []
    if isinstance(scheme, Strata) and scheme.clusters is not None:
        labels.append(scheme.clusters)
    if not all(map(may_be_names, labels)):
        raise ValueError('scheme: each group has its own rows, so name the column of labels, as in Clusters("firm").')


def _about_shared_clusters(bounds: list[Bound]) -> Iterator[Notice]:
    labels = []
    for bound in bounds:
        if bound.scheme.cluster_columns:
            labels += groups_of(bound.scheme.cluster_columns, "labels", "cluster").labels
    if len(set(labels)) < len(labels):
        yield Notice(
            "Some cluster labels are in more than one group. If those are the same clusters, the groups are not "
            "independent, and the test is wrong.",
            "Then jackknife a difference on all the data, as in mean(y, where=g == 1) - mean(y, where=g == 2).",
        )


def _by_name(groups: Any) -> dict[Any, Any]:
    """Each group's data, by its key or its position."""
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ValueError(f"groups must be a list or a dict of data sets, not {type(groups).__name__}.")
    if isinstance(groups, np.ndarray) and groups.ndim == 2 and len(groups) > groups.shape[1]:
        warn(f"groups is taken for {len(groups)} groups, one in each row. If they are its columns, pass groups.T.")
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
    return named


def _require_alike(bounds: dict[Any, Bound]) -> None:
    first = next(iter(bounds.values()))
    if any(len(bound.samples) > 1 or bound.shape != first.shape for bound in bounds.values()):
        raise ValueError("groups must each be one sample, on which the statistic has the same shape.")
    for name, bound in bounds.items():
        if bound.names != first.names:
            raise ValueError(
                f"statistic gives {listed(bound.names)} for groups[{name!r}], but {listed(first.names)} for the "
                "first group. Return the same labels in the same order."
            )
