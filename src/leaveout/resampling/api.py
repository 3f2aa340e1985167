"""The jackknife and the bootstrap of one data set."""

from typing import Any, Literal

import numpy as np

from leaveout.messages import LibraryError, Notice
from leaveout.resampling import diagnostics
from leaveout.resampling.binding import Bound, StatisticLike, bind
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import Rng, seed_from, whole_number
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.results import BootstrapResult, JackknifeResult
from leaveout.resampling.schemes import Scheme, as_scheme

NanPolicy = Literal["raise", "omit"]


def jackknife(
    data: Any,
    statistic: StatisticLike,
    *,
    scheme: Scheme | None = None,
    rng: Rng = None,
    nan_policy: NanPolicy = "raise",
) -> JackknifeResult:
    """The bias and standard error of a statistic, from leaving out each row in turn.

    Parameters
    ----------
    data
        Rows are observations. A sequence is the column `x`; a 2-D array has the columns `x` and `y`, or `x1`,
        `x2`, …; a DataFrame or a dict has its own names. A tuple of arrays is independent samples.
    statistic
        A name such as "sd", a formula such as "mean(x) / mean(y)", or a callable. Names and formulas take O(n)
        time. A callable gets a copy of the same kind of data, a tuple as separate arguments, and may return an
        array.
    scheme
        What to leave out instead of single rows: `DeleteD`, `Clusters`, `MovingBlocks` or `Threshold`.
    rng
        A seed or a NumPy generator, for the random subsets of `DeleteD`.
    nan_policy
        Whether a row with a missing value is an error, or is left out. A formula looks only at its own columns.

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
    bound = bind(data, statistic, nan_policy)
    core = checked_jackknife(bound, as_scheme(scheme, bound.samples), seed_from(rng))
    return JackknifeResult(bound, core, diagnostics.about_jackknife(core))


def checked_jackknife(bound: Bound, scheme: Scheme, *seeds: np.random.SeedSequence) -> Jackknife:
    """The jackknife of one data set. It is an error for the estimate or a replicate not to be finite."""
    core = Jackknife(bound.statistic, scheme, seeds)
    diagnostics.require_finite_estimate(bound.statistic, bound.samples)
    diagnostics.require_finite_replicates(core, bound.samples)
    return core


def bootstrap(
    data: Any,
    statistic: StatisticLike,
    *,
    n_resamples: int = 9999,
    scheme: Scheme | None = None,
    rng: Rng = None,
    nan_policy: NanPolicy = "raise",
) -> BootstrapResult:
    """The bias, standard error and intervals of a statistic, from drawing rows with replacement.

    Parameters
    ----------
    data, statistic, nan_policy
        As for `jackknife`.
    n_resamples
        How many resamples to draw.
    scheme
        What to draw instead of single rows: `Clusters`, `MovingBlocks` or `Threshold`.
    rng
        A seed or a NumPy generator. The same seed draws the same rows for any statistic.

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
    bound = bind(data, statistic, nan_policy)
    if min(bound.statistic.sizes) > 1:  # otherwise the size is the fault to report
        diagnostics.require_finite_estimate(bound.statistic, bound.samples)
    core = Bootstrap(bound.statistic, as_scheme(scheme, bound.samples), n_resamples, [seed_from(rng)])
    if core.n_usable.min() < 2:
        problem = "{statistic} is finite on fewer than two resamples."
        raise LibraryError(Notice(problem, "Raise {n_resamples}, or get more data."))
    diagnostics.require_squares_in_range(bound.statistic, np.where(core.usable, core.replicates.changes, 0))
    return BootstrapResult(bound, core, diagnostics.about_bootstrap(core))
