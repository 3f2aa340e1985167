"""The jackknife and the bootstrap of one data set."""

from typing import Any, Literal

import numpy as np

from leaveout.messages import LibraryError, Notice, require_choice
from leaveout.resampling import diagnostics
from leaveout.resampling.bars import Watcher, progress_bar, unwatched
from leaveout.resampling.binding import Bound, Sampling, StatisticLike, bind
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checked_function import Calling
from leaveout.resampling.checks import Rng, seed_from, true_or_false, whole_number
from leaveout.resampling.direct import Shortcut, quicker_shortcuts, shortcuts
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.results import BootstrapResult, JackknifeResult
from leaveout.resampling.schemes import Scheme

NanPolicy = Literal["raise", "omit"]


def jackknife(
    data: Any,
    statistic: StatisticLike,
    *,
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
    scheme
        What to leave out instead of single rows: `DeleteD`, `Clusters`, `Strata`, `ReplicateWeights`,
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
    sampling = Sampling(scheme, weights, None if paired is None else true_or_false("paired", paired))
    calling = Calling(whole_number("workers", workers, 1))
    return jackknife_of(bind(data, statistic, nan_policy, "data", sampling, calling), rng, _watcher(progress))


def _watcher(progress: bool) -> Watcher:
    return progress_bar if true_or_false("progress", progress) else unwatched


def jackknife_of(bound: Bound, rng: Rng, watcher: Watcher) -> JackknifeResult:
    core = checked_jackknife(bound, seed_from(rng), watcher)
    return JackknifeResult(bound, core, diagnostics.about_jackknife(core, bound.names))


def checked_jackknife(bound: Bound, seed: np.random.SeedSequence, watcher: Watcher = unwatched) -> Jackknife:
    """The jackknife of one data set. It is an error for the estimate or a replicate not to be finite."""
    diagnostics.require_suitable_rows(bound.statistic, bound.samples)
    core = Jackknife(bound.statistic, bound.scheme, [seed], watcher)
    diagnostics.require_finite_estimate(bound.statistic, bound.samples)
    diagnostics.require_finite_replicates(core, bound.samples)
    return core


def bootstrap(
    data: Any,
    statistic: StatisticLike,
    *,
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
    data, statistic, weights, paired, nan_policy, progress
        As for `jackknife`.
    n_resamples
        How many resamples to draw.
    scheme
        What to draw instead of single rows: `Clusters`, `Strata`, `MovingBlocks` or `Threshold`.
    rng
        A seed or a NumPy generator. The same seed draws the same rows for any statistic.
    workers
        How many threads share a formula's resamples, or how many processes call a callable. The numbers are the same
        for any count.
    on_error
        With "drop", a resample on which a callable raises is dropped and counted.
    direct
        Whether to draw only what a formula reads, and not the rows. That is far quicker for data with few distinct
        rows, and for quantiles of one column; elsewhere True is an error. The distribution is the same, but a seed
        gives other numbers. So by default it is done only without `rng`, and only where it saves time.

    Returns
    -------
    BootstrapResult
        The `estimate`, `bias`, `corrected` estimate and `se`, with `interval()`, `se_of_se` and more.

    Examples
    --------
    >>> import leaveout as lo
    >>> result = lo.bootstrap([1, 2, 3, 10], "mean", n_resamples=100_000, rng=1)
    >>> result.se, result.se_of_se
    (1.77, 1.13)
    """
    n_resamples = whole_number("n_resamples", n_resamples, 2)
    require_choice("on_error", on_error, ["raise", "drop"])
    sampling = Sampling(scheme, weights, None if paired is None else true_or_false("paired", paired))
    calling = Calling(whole_number("workers", workers, 1), drops_errors=on_error == "drop")
    if direct is not None:
        direct = true_or_false("direct", direct)
    bound = bind(data, statistic, nan_policy, "data", sampling, calling)
    return bootstrap_of(bound, n_resamples, rng, _watcher(progress), direct, calling.workers)


def is_quicker_directly(bound: Bound) -> bool:
    """Whether `direct=True` applies to a bootstrap, and would save time."""
    return bool(quicker_shortcuts(bound.statistic, bound.scheme))


def _chosen_shortcuts(bound: Bound, rng: Rng, direct: bool | None) -> list[Shortcut]:
    if direct is None and rng is None:
        return quicker_shortcuts(bound.statistic, bound.scheme)
    return shortcuts(bound.statistic, bound.scheme) if direct else []


def bootstrap_of(
    bound: Bound, n_resamples: int, rng: Rng, watcher: Watcher, direct: bool | None = False, threads: int = 1
) -> BootstrapResult:
    diagnostics.require_suitable_rows(bound.statistic, bound.samples)
    if min(bound.statistic.sizes) > 1:  # otherwise the size is the fault to report
        diagnostics.require_finite_estimate(bound.statistic, bound.samples)
    shortcuts_used = _chosen_shortcuts(bound, rng, direct)
    core = Bootstrap(bound.statistic, bound.scheme, n_resamples, [seed_from(rng)], watcher, shortcuts_used, threads)
    if (core.n_usable < 2)[~core.is_lost].any():
        problem = "{statistic} is finite on fewer than two resamples.{error}"
        error = diagnostics.dropped_error(bound.statistic)
        raise LibraryError(Notice(problem, "Raise {n_resamples}, or get more data.", error=error))
    diagnostics.require_squares_in_range(bound.statistic, np.where(core.usable, core.replicates.changes, 0))
    return BootstrapResult(bound, core, diagnostics.about_bootstrap(core, bound.names))
