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


@_compiled(*(f"void({word}[:, ::1], intp, intp, u1[::1], intp[::1])" for word in ("u2", "u4", "u8")))
def count_bins(bins: NDArray[Any], k: int, bin_count: int, counts: NDArray[np.uint8], rejected: Indices) -> None:
    """Count each resample's words in its k bins, which lie end to end in `counts`. `rejected` gets those beyond them.

    To save a branch, a word beyond the last bin is counted in the room of the next resample, which is then cleared.
    """
    for resample in range(len(bins)):
        own_counts = counts[resample * k :]
        for unit in bins[resample]:
            own_counts[unit] += 1
        beyond = 0
        for unit in range(k, bin_count):
            beyond += own_counts[unit]
            own_counts[unit] = 0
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
