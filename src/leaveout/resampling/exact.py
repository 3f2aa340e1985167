"""Exact intervals for a standard deviation, where the population's family is known."""

from typing import Any, Literal

import numpy as np

from leaveout.formula.arrays import sum_of_squares
from leaveout.messages import require_choice
from leaveout.resampling.api import NanPolicy
from leaveout.resampling.binding import bind
from leaveout.resampling.checks import RowError, tail, warn
from leaveout.resampling.data import as_samples
from leaveout.resampling.distributions import chi2_quantile


def exact_sd_interval(
    data: Any,
    population: Literal["normal", "exponential", "poisson"] = "normal",
    level: float = 0.95,
    *,
    nan_policy: NanPolicy = "raise",
) -> tuple[float, float]:
    """The χ² interval for the standard deviation of a normal, exponential or Poisson population.

    Its level holds only for that family. The jackknife and the bootstrap assume none.

    >>> import leaveout as lo
    >>> lo.exact_sd_interval([6.5, 6.6, 6.7, 6.8, 7.1, 7.3, 7.4, 7.7, 7.7, 7.7], "normal")
    (0.3278761, 0.8702288)
    """
    require_choice("population", population, ["normal", "exponential", "poisson"])
    a = tail(level)
    b = 1 - a
    if sum(len(sample.columns()) for sample in as_samples(data)) > 1:
        raise ValueError("data must be one column of numbers.")
    bound = bind(data, "sum", nan_policy)
    (sample,), (x,) = bound.samples, bound.statistic.series(0)
    n, y = len(x), x.sum()
    if population == "normal":
        if n < 2:
            raise ValueError("data: the normal interval needs at least 2 rows, not 1.")
        low, high = np.sqrt(sum_of_squares(x) / chi2_quantile(np.array([b, a]), n - 1))
    elif (rows := np.flatnonzero((x < 0) | ((x != np.round(x)) & (population == "poisson")))).size:
        wanted = "counts" if population == "poisson" else "values of 0 or more"
        message = f"A {population} population has only {wanted}. Check {sample.name_rows(rows)}."
        raise RowError(message, sample.positions(rows))
    elif population == "exponential":
        low, high = 2 * y / chi2_quantile(np.array([b, a]), 2 * n)
    else:
        low = np.sqrt(chi2_quantile(a, 2 * y) / (2 * n)) if y else 0
        high = np.sqrt(chi2_quantile(b, 2 * y + 2) / (2 * n))
    if high == 0:
        warn("Every value is the same, so the interval has no width. Check that the data vary.")
    return float(low), float(high)
