"""The loop that counts a bootstrap's picks, compiled by numba. `draws.py` has its definition."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Indices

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
