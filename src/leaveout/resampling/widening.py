"""Numbers of under 64 bits, widened to what a CSV file of them would give."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, chunks

_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(23)])
"""All the powers of ten that float64 holds exactly."""


def is_narrow(dtype: Any) -> bool:
    """Whether it is a NumPy type of real numbers with under 64 bits."""
    return isinstance(dtype, np.dtype) and dtype.kind in "fiu" and dtype.itemsize < 8


def widened(values: NDArray[Any]) -> NDArray[Any]:
    """An array with narrow integers as int64, and narrow floats as float64. Any other comes back as it is.

    A fraction becomes the shortest decimal that rounds to it, so that it equals the number that was typed. Whole
    numbers and powers of two stay as they are.

    >>> widened(np.array([0.05, 0.5, 2**30], dtype=np.float32)).tolist() == [0.05, 0.5, 2**30]
    True
    """
    if not is_narrow(values.dtype):
        return values
    if values.dtype.kind != "f":
        return values.astype(np.int64)
    narrow = values.ravel()
    wide = narrow.astype(np.float64)
    mantissas, _ = np.frexp(narrow)
    fractions = np.flatnonzero(np.isfinite(narrow) & (narrow != np.rint(narrow)) & (np.abs(mantissas) != 0.5))
    for part in chunks(len(fractions)):
        wide[fractions[part]] = _shortest_decimals(narrow[fractions[part]])
    return wide.reshape(values.shape)


def _shortest_decimals(narrow: NDArray[Any]) -> Array:
    """What `narrow.astype(str).astype(float)` gives for fractions, found by rounding them to ever more digits."""
    limits = np.finfo(narrow.dtype)
    exact = narrow.astype(np.float64)
    # Rounding to this many places recovers any decimal with as few digits as the type always keeps.
    places = np.maximum(limits.precision - 1 - np.floor(np.log10(np.abs(exact))), 0).astype(np.intp)
    decimals = np.full(len(narrow), np.nan)
    pending = np.flatnonzero(np.abs(narrow) >= limits.smallest_normal)
    while (pending := pending[places[pending] < len(_POWERS_OF_TEN)]).size:
        scale = _POWERS_OF_TEN[places[pending]]
        rounded = np.rint(exact[pending] * scale) / scale
        is_found = rounded.astype(narrow.dtype) == narrow[pending]
        decimals[pending] = np.where(is_found, rounded, np.nan)
        pending = pending[~is_found]
        places[pending] += 1
    is_tiny = np.isnan(decimals)
    decimals[is_tiny] = narrow[is_tiny].astype(str).astype(np.float64)
    return decimals
