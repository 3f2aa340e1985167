"""What the library says about bad input and doubtful results."""

import numbers
import sys
import warnings
from typing import Any

import numpy as np

from leaveout.messages import ArgumentError

Rng = np.random.Generator | np.random.SeedSequence | np.random.BitGenerator | int | None


class ResamplingWarning(UserWarning):
    """A result that should not be trusted as it stands. The message names the cure."""


class TooLittleData(ValueError):
    """Too few rows, or chunks, for what was asked."""


class RowError(ValueError):
    """A fault that lies with certain rows of the data, whose positions count from 0."""

    def __init__(self, message: str, rows: tuple[int, ...] = ()) -> None:
        super().__init__(message)
        self.rows = rows


def warn(message: str) -> None:
    """Warn from the line of the caller's own code."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in ("leaveout", "functools"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ResamplingWarning, stacklevel=level)


def whole_number(argument: str, value: Any, least: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and float(value).is_integer() and value >= least):
        raise ArgumentError(f"{argument} must be a whole number of at least {least}, not {value!r}.", argument)
    return int(value)


def tail(level: Any) -> float:
    """The probability beyond each end of an interval."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does, not {level!r}.")
    return (1 - float(level)) / 2


def seed_from(rng: Rng) -> np.random.SeedSequence:
    """A seed of the result's own, from which its resamples can be drawn again instead of being stored."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ValueError(f"rng must be a seed of 0 or more, a NumPy Generator or None, not {rng!r}.") from None
    return np.random.SeedSequence(generator.integers(2**63, size=4).tolist())
