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


def z_score(result: Summarised, published: str, their_count: int, rate: RateScale | None = None) -> float:
    """Return our value less the printed one, beyond rounding, in standard errors that count both Monte Carlo errors."""
    printed = float(published)
    if math.isnan(result.value):
        return math.nan
    if math.isinf(result.value):
        return result.value
    gap = abs(result.value - printed) - last_digit(published) / 2
    if gap <= 0:
        return 0.0
    error = result.mcse * math.sqrt(1 + result.n_used / their_count)
    if rate and min(rate.never, rate.always) <= printed <= max(rate.never, rate.always):
        # Pooled, because a rate of 0 or 1 has an MCSE of 0.
        pooled = (result.value * result.n_used + printed * their_count) / (result.n_used + their_count)
        variance = (pooled - rate.never) * (rate.always - pooled)
        error = math.sqrt(max(variance, 0) * (1 / result.n_used + 1 / their_count))
    size = gap / error if error else math.inf
    return math.copysign(size, result.value - printed)


def verdict(z: float) -> str:
    return "agrees" if abs(z) <= LIMIT else "differs"


def exact_verdict(value: float, published: str) -> str:
    """Return whether a value with no Monte Carlo error agrees with a printed one, to one unit of its last digit."""
    return "agrees" if abs(value - float(published)) <= last_digit(published) else "differs"
