"""One side or two, for intervals and p-values. The alternatives have SciPy's names."""

from collections.abc import Callable
from typing import Literal, NamedTuple, get_args

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.resampling.checks import tail

Alternative = Literal["two-sided", "less", "greater"]
ALTERNATIVES = get_args(Alternative)


def sides(alternative: str) -> int:
    return 2 if alternative == "two-sided" else 1


def tail_beyond(level: float, alternative: str) -> float:
    """The probability beyond each finite end of an interval."""
    return tail(level) * 2 / sides(alternative)


def opened(ends: tuple[Array, Array], alternative: str) -> tuple[Array, Array]:
    """An interval without the end that a one-sided alternative has no use for."""
    low, high = ends
    if alternative == "less":
        return np.where(np.isnan(high), np.nan, -np.inf), high
    if alternative == "greater":
        return low, np.where(np.isnan(low), np.nan, np.inf)
    return ends


class Tails(NamedTuple):
    """The p-values of the two one-sided tests."""

    less: Array
    greater: Array

    def pvalue(self, alternative: str) -> Array:
        if alternative == "two-sided":
            return np.asarray(np.minimum(2 * np.minimum(self.less, self.greater), 1))
        return self.less if alternative == "less" else self.greater


def tails_of(distance: Array, se: Array, cdf: Callable[[Array], Array]) -> Tails:
    """The tails of distance / se under a symmetric distribution. An interval that is just the null rejects nothing."""
    is_null = (distance == 0) & (se == 0)
    return Tails(np.where(is_null, 1, cdf(distance / se)), np.where(is_null, 1, cdf(-distance / se)))
