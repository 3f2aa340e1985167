"""The definitions of the manual, written out slowly and without the package, for tests to compare with."""

import warnings
from fractions import Fraction
from itertools import combinations

import numpy as np


def exact_moment(x, order):
    values = [Fraction(float(v)) for v in x]
    mean = sum(values) / len(values)
    return sum((v - mean) ** order for v in values) / len(values)


def mean(x):
    return float(sum(Fraction(float(v)) for v in x) / len(x))


def var(x, ddof=1):
    return np.float64(exact_moment(x, 2) * len(x) / (len(x) - ddof))


def cov(x, y):
    x, y = ([Fraction(float(v)) for v in column] for column in (x, y))
    n = len(x)
    return np.float64((sum(a * b for a, b in zip(x, y, strict=True)) - sum(x) * sum(y) / n) / (n - 1))


def trimmed_mean(x, p):
    """The mean of the quantile function from p to 1 − p."""
    n, cut = len(x), Fraction(str(p)) * len(x)
    weights = [max(0, min(i + 1, n - cut) - max(i, cut)) for i in range(n)]
    return float(sum(w * Fraction(float(v)) for w, v in zip(weights, sorted(x), strict=True)) / sum(weights))


def spread(values):
    values = np.asarray(values)
    return np.sqrt((len(values) - 1) * values.var(axis=0))


def leave_one_out(data, function):
    return np.array([function(np.delete(data, i, axis=0)) for i in range(len(data))])


def leave_d_out(data, function, d):
    return np.array([function(np.delete(data, rows, axis=0)) for rows in combinations(range(len(data)), d)])


def se(data, function):
    return spread(leave_one_out(data, function))


def se_of_se(data, function):
    return se(data, lambda rest: se(rest, function))


def corrected(data, function):
    n = len(data)
    return n * function(data) - (n - 1) * leave_one_out(data, function).mean(axis=0)


def resampled_rows(n, **options):
    """The rows that the bootstrap draws under these options, seen through a callable."""
    import leaveout as lo

    seen = []
    with warnings.catch_warnings(action="ignore", category=lo.ResamplingWarning):
        lo.bootstrap(np.arange(n), lambda rows: seen.append(rows) or float(len(seen)), **options)
    return seen[1:]
