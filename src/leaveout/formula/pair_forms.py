"""Closed forms for leaving out every pair of rows, where the formula is just a mean, a variance or an sd.

Studies take these on many samples that are too small for the factors of `pairs.py` to pay. Each form gives what
`Statistic.leave_two_out` gives, from the rows' deviations d from their mean.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Mask, chunks, deviations
from leaveout.formula.evaluate import reduced_columns
from leaveout.formula.nodes import Node, Reduce, is_nested

_LEAST_LEFT = 0.01
"""The least share of the sum of squares that every pair must leave, or else the closed forms would cancel."""


def _mean(d: Array) -> tuple[Array, Array]:
    """The leave-two-out moments of the mean, from θ₍ᵢⱼ₎ − θ̂ = −(dᵢ + dⱼ)/(n − 2)."""
    n = d.shape[-1]
    means = -d / (n - 1)
    squares = (np.vecdot(d, d)[:, None] - d * d * (n / (n - 1))) / (n - 2) ** 2
    return means, squares


def _variance_or_sd(d: Array, ddof: int, is_root: bool) -> tuple[Array, Array]:
    """The leave-two-out moments of the variance, or of the sd if `is_root`.

    A pair takes dᵢ² + dⱼ² + (dᵢ + dⱼ)²/(n − 2) from the sum of squares, so the variances are a product of rank 3.
    """
    batch, n = d.shape
    total = np.vecdot(d, d)[:, None]
    lost = d * d * ((n - 1) / (n - 2))
    ones = np.ones_like(d)
    left = np.stack([total - lost, ones, d], axis=-1) / (n - 2 - ddof)
    right = np.stack([ones, -lost, d * (-2 / (n - 2))], axis=-2)
    estimate = np.sqrt(total / (n - ddof)) if is_root else total / (n - ddof)

    rows = np.arange(n)
    means, squares = np.empty((2, batch, n))
    for part in chunks(batch, n * n, CHUNK // 2):
        values = left[part] @ right[part]
        if is_root:
            np.sqrt(values, out=values)
        shifts = values[:, rows, rows - 1]  # one of each row's own values, so that little cancels below
        values -= shifts[..., None]
        values[:, rows, rows] = 0
        sums = values @ ones[0]
        means[part] = shifts - estimate[part] + sums / (n - 1)
        squares[part] = np.maximum(np.vecdot(values, values) - sums * sums / (n - 1), 0)
    return means, squares


_FORMS: dict[str, Callable[[Array], tuple[Array, Array]]] = {
    "mean": _mean,
    "var": partial(_variance_or_sd, ddof=1, is_root=False),
    "sd": partial(_variance_or_sd, ddof=1, is_root=True),
    "var_mle": partial(_variance_or_sd, ddof=0, is_root=False),
    "sd_mle": partial(_variance_or_sd, ddof=0, is_root=True),
}


def has_pair_form(formula: Node) -> bool:
    if not isinstance(formula, Reduce) or is_nested(formula):
        return False
    return formula.name in _FORMS and formula.uses_all_rows_alike


def from_pair_form(formula: Node, columns: Mapping[str, Array]) -> tuple[Array, Mask]:
    """The means and the sums of squares, as (2, data set, row); and the data sets on which they have cancelled."""
    assert isinstance(formula, Reduce)
    d = deviations(*reduced_columns(formula, columns))
    n = d.shape[-1]
    squares = d * d
    most_lost = np.partition(squares, -2, axis=-1)[:, -2:].sum(axis=-1) * n / (n - 2)
    is_safe = most_lost < (1 - _LEAST_LEFT) * squares.sum(axis=-1)
    return np.array(_FORMS[formula.name](d)), ~is_safe
