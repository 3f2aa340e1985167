"""The few replicates that sway a summary, as fits that diverge without an error do."""

import math

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask

_FEWEST_REPLICATES = 100
_MOST_OF_VARIANCE = 0.9
_FEW = 5
_LARGEST_SHARE = 0.05
_GAP = 10


@np.errstate(invalid="ignore")
def variance_shares(influences: Array) -> Array:
    """Return each replicate's share of the squared MCSE, along the last axis."""
    squares = (influences / np.abs(influences).max(axis=-1, keepdims=True)) ** 2
    return np.asarray(squares / squares.sum(axis=-1, keepdims=True))


@np.errstate(over="ignore")
def may_have_outliers(influences: Array) -> Mask:
    """Screen influences along the last axis for outliers. The test is quick, and is true for all that have any.

    If a share k of them has a share s of the squares, their mean size is at most √(ks) + √((1 − k)(1 − s)) of their
    root mean square, by Cauchy and Schwarz.
    """
    count = influences.shape[-1]
    if count < _FEWEST_REPLICATES:
        return np.zeros(influences.shape[:-1], dtype=bool)
    k, s = _LARGEST_SHARE, _MOST_OF_VARIANCE
    root_mean_square = np.sqrt(np.einsum("...i,...i", influences, influences) / count)
    most = (math.sqrt(k * s) + math.sqrt((1 - k) * (1 - s))) * root_mean_square
    return np.asarray(np.abs(influences).mean(axis=-1) < most)


def outliers(influences: Array) -> Indices:
    """Return the positions of the replicates that stand apart, from the wildest.

    They are at most one in twenty, make nine tenths of the squared MCSE, and are ten times as far out as any other.
    """
    if not may_have_outliers(influences):
        return np.empty(0, dtype=np.intp)
    distances = np.abs(influences - np.median(influences))
    most = int(_LARGEST_SHARE * len(influences))
    furthest = np.argpartition(-distances, most)[: most + 1]
    furthest = furthest[np.argsort(-distances[furthest])]
    are_enough = np.cumsum(variance_shares(influences)[furthest[:-1]]) >= _MOST_OF_VARIANCE
    stand_apart = distances[furthest[:-1]] >= _GAP * distances[furthest[1:]]
    others_vary = distances[furthest[-1]] > 0  # a count that is nearly always 0 has no outliers
    counts = np.flatnonzero(are_enough & stand_apart & others_vary) + 1
    return furthest[: counts.max(initial=0)]


def dominant(influences: Array) -> Indices:
    """Return the positions of the fewest replicates that make nine tenths of the squared MCSE.

    There are none if that takes more than five replicates, or more than one in 100.
    """
    shares = variance_shares(influences)
    few = min(_FEW, len(shares) // _FEWEST_REPLICATES)
    largest = np.argpartition(-shares, few)[:few]
    largest = largest[np.argsort(-shares[largest])]
    needed = int(np.searchsorted(np.cumsum(shares[largest]), _MOST_OF_VARIANCE)) + 1
    return largest[: needed if needed <= few else 0]
