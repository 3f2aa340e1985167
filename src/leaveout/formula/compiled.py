"""The loops that count a bootstrap's picks, compiled by numba. `draws.py` has their definitions."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Indices, Mask

IS_ENABLED = not numba.config.DISABLE_JIT
"""Whether to use the compiled loop. It is too slow under NUMBA_DISABLE_JIT, which users set to debug their own code."""


def _compiled(*signatures: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def compile_now(function: Callable[..., None]) -> Any:
        try:
            return numba.njit(list(signatures), nogil=True, cache=True)(function)
        except Exception:  # no folder can hold the cache, the disk is full, or the cache is damaged
            return numba.njit(list(signatures), nogil=True)(function)

    return compile_now


@_compiled(*(f"void({word}[:, ::1], u1[:, ::1], intp[::1])" for word in ("u2", "u4", "u8")))
def count_bins(bins: NDArray[Any], counts: NDArray[np.uint8], rejected: Indices) -> None:
    """Count the words in each (resample, unit) bin. `rejected` gets each resample's words beyond the last bin."""
    resamples, k = counts.shape
    for resample in range(resamples):
        beyond = 0
        for pick in range(k):
            unit = bins[resample, pick]
            if unit < k:
                counts[resample, unit] += 1
            else:
                beyond += 1
        rejected[resample] = beyond


@_compiled("void(b1[:, ::1], u4[::1], u1[:, ::1])")
def count_blocks(is_first: Mask, starts: NDArray[np.uint32], counts: NDArray[np.uint8]) -> None:
    """Count the rows of each resample. Where `is_first` holds, it jumps to the next of `starts`."""
    resamples, n = counts.shape
    block = -1
    offset = 0
    for resample in range(resamples):
        for place in range(n):
            jumps = int(is_first[resample, place])  # as arithmetic, since a branch here could not be predicted
            block += jumps
            offset = (offset + 1) * (1 - jumps)
            row = starts[block] + offset
            counts[resample, row - n if row >= n else row] += 1
