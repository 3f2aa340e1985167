"""The jackknife F test that a parameter is equal across groups (Miller 1968; Boos and Osborne)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.messages import listed, require_choice
from leaveout.resampling import diagnostics
from leaveout.resampling.api import NanPolicy, checked_jackknife
from leaveout.resampling.binding import StatisticLike, bind
from leaveout.resampling.checks import TooLittleData, warn
from leaveout.resampling.data import named_columns
from leaveout.resampling.display import Row, Tabular, frame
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
    k, total = len(groups), sum(sizes)
    thetas = [_theta(group, center) - groups[0].estimate for group in groups]
    overall = sum(n * theta for n, theta in zip(sizes, thetas, strict=True)) / total
    between = sum(n * (theta - overall) ** 2 for n, theta in zip(sizes, thetas, strict=True)) / (k - 1)
    within = sum((n - 1) * n * group.variance for n, group in zip(sizes, groups, strict=True)) / (total - k)
    f = np.asarray(between / within)
    return f, (k - 1, total - k), f_tail(f, k - 1, total - k)


@dataclass(frozen=True, repr=False)
class EqualityResult(Tabular):
    """The F `statistic`, its two `df` and the `pvalue`: floats, or arrays where the statistic returns one."""

    statistic: Any
    df: tuple[int, int]
    pvalue: Any
    _names: list[str] = field(compare=False)
    _groups: list[Row] = field(compare=False)

    def _tests(self) -> list[Row]:
        tests = zip(self._names, np.ravel(self.statistic), np.ravel(self.pvalue), strict=True)
        return [{"statistic": name, "f": f, "df1": self.df[0], "df2": self.df[1], "pvalue": p} for name, f, p in tests]

    def to_frame(self) -> pd.DataFrame:
        """The test, as `statistic f df1 df2 pvalue`."""
        return frame(self._tests())

    def _table(self) -> tuple[str, list[Row]]:
        lines = [
            "Equality of {statistic}: F({df1}, {df2}) = {f:.3g}, p = {pvalue:.2g}".format(**t) for t in self._tests()
        ]
        return "\n".join(lines), self._groups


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

    Examples
    --------
    >>> import leaveout as lo
    >>> seed, sprig = [1, 2, 79, 5, 17, 11, 2, 15, 85], [37, 60, 48, 14, 76, 23]
    >>> test = lo.equality_test([seed, sprig, [3, 61, 7, 5, 27, 25, 35, 17]], "cv")
    >>> test.statistic, test.df, test.pvalue
    (2.2009121, (2, 20), 0.1367971)
    """
    require_choice("center", center, CENTERS)
    if not isinstance(groups, Iterable) or isinstance(groups, str):
        raise ValueError(f"groups must be a list or a dict of data sets, not {type(groups).__name__}.")
    if isinstance(groups, np.ndarray) and groups.ndim == 2 and len(groups) > groups.shape[1]:
        warn(f"groups is taken for {len(groups)} groups, one in each row. If they are its columns, pass groups.T.")
    groups = named_columns(groups) if hasattr(groups, "columns") else groups
    is_groupby = hasattr(groups, "ngroups")
    named = dict(iter(groups) if is_groupby else groups.items() if hasattr(groups, "items") else enumerate(groups))
    if len(named) < 2:
        raise ValueError(f"groups must hold at least two data sets, not {len(named)}.")
    bounds = [bind(data, statistic, nan_policy, f"groups[{name!r}]") for name, data in named.items()]
    if any(len(bound.samples) > 1 or bound.shape != bounds[0].shape for bound in bounds):
        raise ValueError("groups must each be one sample, on which the statistic has the same shape.")
    for name, bound in zip(named, bounds, strict=True):
        if bound.names != bounds[0].names:
            raise ValueError(
                f"statistic gives {listed(bound.names)} for groups[{name!r}], but {listed(bounds[0].names)} for the "
                "first group. Return the same labels in the same order."
            )
    cores, rows = [], []
    for name, bound in zip(named, bounds, strict=True):
        try:
            core = checked_jackknife(bound, Scheme())
        except TooLittleData as error:
            raise TooLittleData(f"groups[{name!r}]{str(error).removeprefix('data')}") from None
        cores.append(core)
        for label, theta, se in zip(bound.names, _theta(core, center)[:, 0], core.se[:, 0], strict=True):
            rows.append({"group": name, "statistic": label, "n": core.statistic.sizes[0], center: theta, "se": se})
    if np.all([core.se == 0 for core in cores], axis=0).any():
        raise ValueError("groups: the se is 0 in every group, so there is no F statistic. Check that the data vary.")
    for message in dict.fromkeys(
        m for core in cores for m in diagnostics.about_jackknife(core, "Compare a trimmed_mean instead.")
    ):
        warn(message)
    f, df, pvalue = f_test(cores, center)
    return EqualityResult(bounds[0].shaped(f), df, bounds[0].shaped(pvalue), bounds[0].names, rows)
