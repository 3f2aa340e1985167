"""The jackknife F test that a parameter is equal across groups (Miller 1968; Boos and Osborne)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.messages import LibraryError, Notice, listed, require_choice
from leaveout.resampling import diagnostics
from leaveout.resampling.api import NanPolicy, checked_jackknife
from leaveout.resampling.binding import Bound, StatisticLike, bind
from leaveout.resampling.checks import TooLittleData, warn, warn_once_each
from leaveout.resampling.data import named_columns
from leaveout.resampling.display import ResultRow, Tabular, frame
from leaveout.resampling.distributions import f_tail
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme

if TYPE_CHECKING:
    import pandas as pd

CENTERS = ("estimate", "corrected")


def _theta(group: Jackknife, center: str) -> Array:
    return group.corrected if center == "corrected" else group.estimate


@np.errstate(all="ignore")
def f_test(groups: Sequence[Jackknife], center: str) -> tuple[Array, tuple[int, int], Array]:
    """F, its degrees of freedom and the p-value, for batches of groups."""
    sizes = [group.statistic.sizes[0] for group in groups]
    k = len(groups)
    total = sum(sizes)
    thetas = [_theta(group, center) - groups[0].estimate for group in groups]  # shifted, to keep digits
    overall = sum(n * theta for n, theta in zip(sizes, thetas, strict=True)) / total
    between = sum(n * (theta - overall) ** 2 for n, theta in zip(sizes, thetas, strict=True)) / (k - 1)
    within = sum((n - 1) * n * group.variance for n, group in zip(sizes, groups, strict=True)) / (total - k)
    f = np.asarray(between / within)
    return f, (k - 1, total - k), f_tail(f, k - 1, total - k)


@dataclass(frozen=True, repr=False)
class EqualityResult(Tabular):
    """What `equality_test` returns. It prints the test, and each group's estimate and standard error.

    Attributes
    ----------
    statistic
        The F statistic: a float, or an array where the tested statistic returns one.
    df
        Its two degrees of freedom, k − 1 and N − k, for k groups with N rows in all.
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
    df: tuple[int, int]
    pvalue: Any
    _names: list[str] = field(compare=False)
    _groups: list[ResultRow] = field(compare=False)

    def _tests(self) -> list[ResultRow]:
        df1, df2 = self.df
        tests = zip(self._names, np.ravel(self.statistic), np.ravel(self.pvalue), strict=True)
        return [{"statistic": name, "f": f, "df1": df1, "df2": df2, "pvalue": pvalue} for name, f, pvalue in tests]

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
        return frame(self._tests())

    def _table(self) -> tuple[str, list[ResultRow]]:
        sentence = "Equality of {statistic}: F({df1}, {df2}) = {f:.3g}, p = {pvalue:.2g}"
        return "\n".join(sentence.format(**test) for test in self._tests()), self._groups


def equality_test(
    groups: Iterable[Any] | Mapping[Any, Any],
    statistic: StatisticLike,
    *,
    center: Literal["estimate", "corrected"] = "estimate",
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
    bounds = {}
    for name, data in _by_name(groups).items():
        bounds[name] = bind(data, statistic, nan_policy, f"groups[{name!r}]")
    _require_alike(bounds)

    jackknives = []
    rows = []
    for name, bound in bounds.items():
        try:
            jackknife = checked_jackknife(bound, Scheme())
        except TooLittleData as error:
            raise error.about(f"groups[{name!r}]") from None
        jackknives.append(jackknife)
        (n,) = jackknife.statistic.sizes
        for label, theta, se in zip(bound.names, _theta(jackknife, center)[:, 0], jackknife.se[:, 0], strict=True):
            rows.append({"group": name, "statistic": label, "n": n, center: theta, "se": se})

    if np.all([jackknife.se == 0 for jackknife in jackknives], axis=0).any():
        problem = "the se is 0 in every group, so there is no F statistic."
        raise LibraryError(Notice(problem, "Check that the data vary.", argument="groups"))
    cure = "Compare a trimmed_mean instead."
    warn_once_each(notice for jackknife in jackknives for notice in diagnostics.about_jackknife(jackknife, cure))

    f, df, pvalue = f_test(jackknives, center)
    first = next(iter(bounds.values()))
    return EqualityResult(first.shaped(f), df, first.shaped(pvalue), first.names, rows)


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
