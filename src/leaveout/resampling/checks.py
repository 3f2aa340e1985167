"""Checks of arguments, and the library's warning."""

import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from leaveout.errors import ArgumentError, Notice, NoticeCarrier, Unsupported

Rng = np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | int | None


class ResamplingWarning(NoticeCarrier, UserWarning):
    """Says why a result is NaN, or why a method that was asked for by name does not suit the data.

    Parameters
    ----------
    message
        The cause, and the cure.

    Examples
    --------
    >>> import warnings
    >>> import leaveout as lo
    >>> with warnings.catch_warnings(record=True, action="always", category=lo.ResamplingWarning) as caught:
    ...     result = lo.jackknife([0, 0, 0, 0], "mean")
    >>> print(caught[0].message)
    Every replicate is the same, so the se is 0 and supports no interval or p-value. Check that the data vary.
    """


class TooLittleData(Unsupported):
    """Too few rows, or chunks, for what was asked."""


def warn(message: Notice | str) -> None:
    """Warn from the line of the caller's own code."""
    frame = sys._getframe()
    level = 1
    while frame.f_back:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in ("leaveout", "functools", "contextlib"):
            break
        frame = frame.f_back
        level += 1
    warnings.warn(ResamplingWarning(message), stacklevel=level)


def warn_once_each(notices: Iterable[Notice]) -> None:
    """Warn of each notice, but not twice in the same words."""
    distinct = {str(notice): notice for notice in notices}
    for notice in distinct.values():
        warn(notice)


def whole_number(argument: str, value: Any, least: int) -> int:
    """The value as an int. A float that is whole, such as 1e4, will do."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= least):
        raise ArgumentError(f"{argument} must be a whole number of at least {least}, not {value!r}.", argument)
    return int(value)


def positive_number(argument: str, value: Any) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 0 < float(value) < math.inf):
        raise ArgumentError(f"{argument} must be a number above 0, not {value!r:.60}.", argument)
    return float(value)


def true_or_false(argument: str, value: Any) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise ArgumentError(f"{argument} must be True or False, not {value!r:.60}.", argument)
    return bool(value)


def tail(level: Any) -> float:
    """The probability beyond each end of an interval."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return (1 - float(level)) / 2


def seed_from(rng: Rng) -> np.random.SeedSequence:
    """A seed of the result's own, from which its resamples can be drawn again instead of being stored."""
    if rng is None:
        return np.random.SeedSequence()
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a seed of 0 or more, a NumPy Generator or None, not {rng!r}.") from None
    return np.random.SeedSequence(generator.integers(2**63, size=4).tolist())
