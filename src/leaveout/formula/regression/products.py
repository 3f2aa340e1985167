"""The cross-products Σ zzᵀ of some rows z: under many lines of weights, or within many groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import CHUNK, Array, Indices, chunks, lazy
from leaveout.formula.kernel import weighted_sums
from leaveout.formula.partition import Partition


class CrossProducts:
    """Σ w zzᵀ over the rows z of some vectors, for many lines of weights w at once."""

    def __init__(self, vectors: Array) -> None:
        self._vectors = vectors
        p, n = vectors.shape
        self._upper = np.triu_indices(p)
        self._has_room = n * p * p <= 2**24

    @lazy
    def _products(self) -> Array:
        return np.concatenate([vector * self._vectors[first:] for first, vector in enumerate(self._vectors)])

    def __call__(self, weights: NDArray[Any], is_large_work: bool = False) -> Array:
        """The (line, vector, vector) products. The weights may be counts, as for `weighted_sums`."""
        vectors = self._vectors
        if len(weights) == 1 or not self._has_room:
            return np.array([(vectors * line) @ vectors.T for line in weights])
        first, second = self._upper
        sums = weighted_sums(weights[None], self._products[None], is_large_work)[0].T
        matrices = np.empty((len(weights), len(vectors), len(vectors)))
        matrices[:, first, second] = sums
        matrices[:, second, first] = sums
        return matrices


def products_within(vectors: Array, groups: Partition, chosen: Indices) -> Iterator[tuple[Indices, Array]]:
    """Yield some places in `chosen`, and Σ zzᵀ over the rows z of each of those groups."""
    p = len(vectors)
    for places, rows in groups.by_size(chosen):
        for part in chunks(len(places), p * max(p, rows.shape[1]), 4 * CHUNK):
            z = vectors.take(rows[part], axis=1).swapaxes(0, 1)
            yield places[part], z @ z.mT
