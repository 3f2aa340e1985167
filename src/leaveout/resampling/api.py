"""`jackknife` and `bootstrap`, as an analyst calls them."""

from functools import partial
from typing import Any, Literal

from leaveout.resampling.analyses import Analyses
from leaveout.resampling.binding import Sampling, StatisticLike, bind
from leaveout.resampling.bootstrap_result import BootstrapResult
from leaveout.resampling.checked_function import Calling
from leaveout.resampling.checks import Rng, seed_from, true_or_false, whole_number
from leaveout.resampling.groups import GroupedData, WholeData, split
from leaveout.resampling.jackknife_result import JackknifeResult
from leaveout.resampling.methods import JackknifeMethod, bootstrap_method_for
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.undefined import require_finite_estimate, require_suitable_rows
from leaveout.terminal import Watcher, progress_bar, unwatched

NanPolicy = Literal["raise", "omit"]

_JACKKNIFE = JackknifeMethod()


def jackknife(
    data: Any,
    statistic: StatisticLike,
    *,
    by: str | list[str] | None = None,
    scheme: Scheme | None = None,
    weights: Any = None,
    paired: bool | None = None,
    rng: Rng = None,
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
    progress: bool = False,
) -> JackknifeResult:
    """The bias and standard error of a statistic, from leaving out each row in turn.

    Parameters
    ----------
    data
        Rows are observations. A sequence is the column `x`; a 2-D array has the columns `x` and `y`, or `x1`,
        `x2`, …; a DataFrame or a dict has its own names. A tuple of arrays is independent samples.
    statistic
        A name such as "sd", a formula such as "mean(x) / mean(y)" or "ols(y ~ x + z)", a list or dict of formulas, or
        a callable. Most formulas take O(n) time. A callable gets a copy of the same kind of data, a tuple as
        separate arguments, and may return an array or a dict.
    by
        The name of a column that labels groups, or a list of names. The result then has a component for each group and
        statistic. With weights or strata the groups are domains of the design, and otherwise each is a sample.
    scheme
        What to leave out instead of single rows: `DeleteD`, `Clusters`, `TwoWay`, `Strata`, `ReplicateWeights`,
        `MovingBlocks` or `Threshold`.
    weights
        A sampling weight for each row, or the name of the column that holds them. A callable must have an argument
        called `weights`.
    paired
        Whether the arrays of a tuple are columns of one sample, or independent samples. By default they are
        independent, but arrays of one length are refused if they are correlated or a callable reads their pairing.
    rng
        A seed or a NumPy generator, for the random subsets of `DeleteD`.
    nan_policy
        Whether a row with a missing value is an error, or is left out. A formula looks only at its own columns.
    workers
        How many processes call a callable. The numbers are the same for any count.
    progress
        Whether to show a progress bar.

    Returns
    -------
    JackknifeResult
        The `estimate`, `bias`, `corrected` estimate and `se`, with `interval()`, `se_of_se` and more.

    Examples
    --------
    >>> import leaveout as lo
    >>> result = lo.jackknife([1, 2, 3, 10], "sd")
    >>> result.se, result.se_of_se
    (2.7773109983, 2.0824717379)
    >>> result
    Jackknife, 95% t interval
    statistic  n  estimate   bias  corrected    se  se_of_se    low   high
    sd         4      4.08  -0.98       5.07  2.78      2.08  -3.77  13.91
    """
    calling = Calling(whole_number("workers", workers, 1))
    grouped = _grouped(data, statistic, by, Sampling(scheme, weights, paired), nan_policy, calling)
    seed = None if rng is None else seed_from(rng)
    return JackknifeResult(Analyses(_JACKKNIFE, grouped, seed, _watcher(progress, grouped)))


def bootstrap(
    data: Any,
    statistic: StatisticLike,
    *,
    by: str | list[str] | None = None,
    n_resamples: int = 9999,
    scheme: Scheme | None = None,
    weights: Any = None,
    paired: bool | None = None,
    rng: Rng = None,
    nan_policy: NanPolicy = "raise",
    workers: int = 1,
    on_error: Literal["raise", "drop"] = "raise",
    direct: bool | None = None,
    progress: bool = False,
) -> BootstrapResult:
    """The bias, standard error and intervals of a statistic, from drawing rows with replacement.

    Parameters
    ----------
    data, statistic, by, weights, paired, nan_policy, progress
        As for `jackknife`.
    n_resamples
        How many resamples to draw.
    scheme
        What to draw instead of single rows: `Clusters`, `Strata`, `MovingBlocks`, `StationaryBlocks`, `Threshold`,
        `Wild` or `Simulated`.
    rng
        A seed or a NumPy generator. The same seed draws the same rows for any statistic.
    workers
        How many threads share a formula's resamples, or how many processes call a callable. The numbers are the same
        for any count.
    on_error
        With "drop", resamples on which a callable raises, or the statistic is NaN, are dropped however many they are.
        By default an error is raised, and over 1% of NaN leave no se or interval.
    direct
        Whether to draw only what a formula reads, and not the rows. That is far quicker for data with few distinct
        rows, and for quantiles of one column; elsewhere True is an error. The distribution is the same, but a seed
        gives other numbers. So by default it is done only without `rng` or `by`, and only where it saves time.

    Returns
    -------
    BootstrapResult
        The `estimate`, `bias`, `corrected` estimate and `se`, with `interval()`, `se_of_se` and more.

    Examples
    --------
    >>> import leaveout as lo
    >>> result = lo.bootstrap([1, 2, 3, 10], "mean", n_resamples=100_000, rng=1)
    >>> result.se, result.se_of_se
    (1.76, 1.60)
    """
    calling = Calling(whole_number("workers", workers, 1), drops_errors=on_error == "drop")
    if direct is None:
        when_direct = "if quicker" if rng is None and by is None else "never"
    else:
        when_direct = "always" if true_or_false("direct", direct) else "never"
    kind = bootstrap_method_for(scheme)
    method = kind(n_resamples=n_resamples, on_error=on_error, direct=when_direct, threads=calling.workers)
    grouped = _grouped(data, statistic, by, Sampling(scheme, weights, paired), nan_policy, calling)
    # Check the estimate before any resample is drawn. With one row, the size is the fault to report.
    if by is None and min((bound := grouped.bound(0)).statistic.sizes) > 1:
        require_suitable_rows(bound.statistic, bound.samples)
        require_finite_estimate(bound.statistic, bound.samples)
    return BootstrapResult(Analyses(method, grouped, seed_from(rng), _watcher(progress, grouped)))


def _grouped(
    data: Any, statistic: StatisticLike, by: Any, sampling: Sampling, nan_policy: str, calling: Calling
) -> GroupedData:
    if sampling.paired is not None:
        true_or_false("paired", sampling.paired)
    if by is None:
        return WholeData(bind(data, statistic, nan_policy, "data", sampling, calling))
    return split(data, statistic, by, sampling, nan_policy, calling)


def _watcher(progress: bool, grouped: GroupedData) -> Watcher:
    if not true_or_false("progress", progress):
        return unwatched
    return partial(progress_bar, unit="groups") if len(grouped.groups) > 1 else progress_bar
