"""The one product under every scheme: the replicates' weights on the units, times the units' sums of terms.

A unit is a row, a cluster, a short block or a kind of row.

The compiled product and that of NumPy's BLAS add in different orders, so their last bits differ. Only the shape of one
data set's work chooses between them, and never what a process did before.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import CHUNK, Array, chunks

_FEW_TERMS = 6
"""Up to this many terms, BLAS is quicker with a product for each than with one for them all."""

_MOST_COMPILED_TERMS = 12
"""Beyond this many terms, BLAS is as quick as the compiled loop, though it needs the counts as floats."""


def weighted_sums(weights: NDArray[Any], terms: Array, is_large_work: bool = False) -> Array:
    """Sum (data set, term, unit) terms under (data set, replicate, unit) weights, as (data set, term, replicate).

    `is_large_work` says that the weights are counts from a bootstrap that is long enough to repay loading numba.

    >>> weighted_sums(np.array([[[2, 0], [1, 1]]]), np.array([[[1.0, 10.0]]]))
    array([[[ 2., 11.]]])
    """
    sums = np.zeros((*terms.shape[:2], weights.shape[1]))
    if is_large_work and terms.shape[1] <= _MOST_COMPILED_TERMS:
        from leaveout.formula import compiled

        if compiled.IS_ENABLED:
            compiled.add_products(np.ascontiguousarray(weights), np.ascontiguousarray(terms), sums)
            return sums
    has_few_terms = terms.shape[1] <= _FEW_TERMS
    for data_sets, replicates, units in _tiles(weights, least_replicates=10 if has_few_terms else 256):
        tile = weights[data_sets, replicates, units].astype(np.float64, copy=False)
        if has_few_terms:
            sums[data_sets, :, replicates] += (tile[:, None] @ terms[data_sets, :, units, None])[..., 0]
        else:
            sums[data_sets, :, replicates] += terms[data_sets, :, units] @ tile.mT
    return sums


def _tiles(weights: NDArray[Any], least_replicates: int) -> Iterator[tuple[slice, slice, slice]]:
    """Cut (data set, replicate, unit) weights into tiles that fit in cache. A data set is cut alike in any batch.

    A tile has `least_replicates` if there are so many, since the terms are read again for each tile.
    """
    batch, count, n = weights.shape
    for units in chunks(n, least_replicates, 3 * CHUNK):
        width = units.stop - units.start
        for replicates in chunks(count, width, max(CHUNK, least_replicates * width)):
            for data_sets in chunks(batch, (replicates.stop - replicates.start) * width):
                yield data_sets, replicates, units
