"""Whether a printed number agrees with ours."""

import math
from decimal import Decimal

from leaveout.summaries.mcse import RateScale, Summarised

LIMIT = 3
"""The largest |z| that agrees."""


def last_digit(published: str) -> float:
    """One unit of the last printed digit.

    >>> last_digit("0.180"), last_digit("115"), last_digit("1.5e-3")
    (0.001, 1.0, 0.0001)
    """
    exponent = int(Decimal(published).as_tuple().exponent)
    return float(Decimal(1).scaleb(exponent))


def z_score(ours: Summarised, published: str, their_count: int, rate: RateScale | None = None) -> float:
    """The gap beyond rounding, in standard errors. The printed number has Monte Carlo error too."""
    theirs = float(published)
    if math.isnan(ours.value):
        return math.nan
    if math.isinf(ours.value):
        return ours.value
    gap = abs(ours.value - theirs) - last_digit(published) / 2
    if gap <= 0:
        return 0.0
    error = ours.mcse * math.sqrt(1 + ours.n_used / their_count)
    if rate and min(rate.never, rate.always) <= theirs <= max(rate.never, rate.always):
        # Pooled, because a rate of 0 or 1 has an MCSE of 0.
        pooled = (ours.value * ours.n_used + theirs * their_count) / (ours.n_used + their_count)
        variance = (pooled - rate.never) * (rate.always - pooled)
        error = math.sqrt(max(variance, 0) * (1 / ours.n_used + 1 / their_count))
    size = gap / error if error else math.inf
    return math.copysign(size, ours.value - theirs)


def verdict(z: float) -> str:
    return "agrees" if abs(z) <= LIMIT else "differs"


def exact_verdict(value: float, published: str) -> str:
    """A worked example has no Monte Carlo error."""
    return "agrees" if abs(value - float(published)) <= last_digit(published) else "differs"
