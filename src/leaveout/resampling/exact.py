"""Exact intervals for a standard deviation, where the population's family is known."""

from typing import Any, Literal

import numpy as np

from leaveout.errors import LibraryError, Notice, require_choice
from leaveout.formula.arrays import Array, sum_of_squares
from leaveout.resampling.api import NanPolicy
from leaveout.resampling.binding import bind
from leaveout.resampling.checks import tail, warn
from leaveout.resampling.data import Sample, as_samples, from_records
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

    Parameters
    ----------
    data
        One column of numbers.
    population
        The family that the data come from.
    level
        The confidence level.
    nan_policy
        Whether a missing value is an error, or is left out.

    Returns
    -------
    low, high
        The ends of the interval.

    Examples
    --------
    >>> import leaveout as lo
    >>> lo.exact_sd_interval([6.5, 6.6, 6.7, 6.8, 7.1, 7.3, 7.4, 7.7, 7.7, 7.7], "normal")
    (0.3278761, 0.8702288)
    """
    require_choice("population", population, ["normal", "exponential", "poisson"])
    a = tail(level)
    b = 1 - a
    sample, *other_samples = as_samples(from_records(data))
    if other_samples or sample.is_table:
        raise ValueError("data must be one column of numbers.")
    bound = bind(sample.data, "sum", nan_policy)
    (x,) = bound.statistic.series(0)
    _require_possible(x, population, bound.samples[0])

    n = len(x)
    total = x.sum()
    if population == "normal":
        low, high = np.sqrt(sum_of_squares(x) / chi2_quantile(np.array([b, a]), n - 1))
    elif population == "exponential":
        low, high = 2 * total / chi2_quantile(np.array([b, a]), 2 * n)
    else:
        low = np.sqrt(chi2_quantile(a, 2 * total) / (2 * n)) if total else 0
        high = np.sqrt(chi2_quantile(b, 2 * total + 2) / (2 * n))
    if high == 0:
        warn("Every value is the same, which supports no interval. Check that the data vary.")
        return np.nan, np.nan
    return float(low), float(high)


def _require_possible(x: Array, population: str, sample: Sample) -> None:
    if population == "normal":
        if len(x) < 2:
            raise LibraryError(Notice("the normal interval needs at least 2 rows, not 1.", argument="data"))
        return
    is_impossible = x < 0
    allowed = "values of 0 or more"
    if population == "poisson":
        is_impossible |= x != np.round(x)
        allowed = "counts"
    if is_impossible.any():
        problem = "A {population} population has only {allowed}."
        rows = sample.at_fault(np.flatnonzero(is_impossible))
        raise LibraryError(Notice(problem, "Check {rows}.", rows=rows, population=population, allowed=allowed))
