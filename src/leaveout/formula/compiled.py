"""The loops of a large bootstrap, compiled by numba. `draws.py` and `kernel.py` have their definitions."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices, Mask

IS_ENABLED = not numba.config.DISABLE_JIT
"""Whether to use these loops. They are too slow under NUMBA_DISABLE_JIT, which users set to debug their own code."""

_UNITS_IN_CACHE = 2048
"""How many units of a term stay in the fastest cache while every resample reads them."""


def _compiled(*signatures: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    # A sum may be taken in any order, so that it runs on vectors. NaN and infinities keep their meaning.
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}}

    def compile_now(function: Callable[..., None]) -> Any:
        try:
            return numba.njit(list(signatures), cache=True, **options)(function)
        except Exception:  # no folder can hold the cache, the disk is full, or the cache is damaged
            return numba.njit(list(signatures), **options)(function)

    return compile_now


@_compiled("void(u1[:, :, ::1], f8[:, :, ::1], f8[:, :, ::1])")
def add_products(counts: NDArray[np.uint8], terms: Array, sums: Array) -> None:
    """Add (data set, resample, unit) counts times (data set, term, unit) terms to (data set, term, resample) sums."""
    batch_size, term_count, resample_count = sums.shape
    for data_set in range(batch_size):
        for start in range(0, counts.shape[-1], _UNITS_IN_CACHE):
            for term in range(term_count):
                values = terms[data_set, term, start : start + _UNITS_IN_CACHE]
                for resample in range(resample_count):
                    times_drawn = counts[data_set, resample, start:]
                    total = 0.0
                    for unit in range(len(values)):
                        total += times_drawn[unit] * values[unit]
                    sums[data_set, term, resample] += total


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


@_compiled("void(intp[::1], intp[::1], intp, u1[::1])")
def count_redrawn(redrawn: Indices, rejected: Indices, k: int, counts: NDArray[np.uint8]) -> None:
    """Count the picks that replace the rejected words, of which `rejected` has the number in each resample."""
    first = 0
    for resample, count in enumerate(rejected):
        for unit in redrawn[first : first + count]:
            counts[resample * k + unit] += 1
        first += count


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
