"""Low-rank approximation of a symmetric matrix, from its diagonal and a few of its rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, chunks

MOST_RANK = 40


@dataclass(frozen=True)
class LowRank:
    """A matrix stored as the sum of the outer products of each of `columns` with the matching one of `rows`."""

    columns: list[Array]
    rows: list[Array]
    diagonal: Array

    def off_diagonal_moments(self) -> tuple[Array, Array]:
        """The mean of each row's off-diagonal entries, and their sum of squares about that mean."""
        n = len(self.diagonal)
        means, squares = np.zeros((2, n))
        if not self.rows:
            return means, squares
        row_means = np.array([row.mean() for row in self.rows])
        # With the centred rows as (QR)ᵀ, a combination u of them has the length of Ru.
        triangle: Any = np.empty((0, len(self.rows)))
        for part in chunks(n, len(self.rows)):
            centred = np.array([row[part] for row in self.rows]).T - row_means
            triangle = np.linalg.qr(np.concatenate([triangle, centred]), mode="r")
        for part in chunks(n, len(self.rows)):
            combinations = np.array([column[part] for column in self.columns])
            means[part] = row_means @ combinations
            squares[part] = np.square(triangle @ combinations).sum(axis=0)
        gaps = self.diagonal - means
        return means - gaps / (n - 1), np.maximum(squares - gaps * gaps * (n / (n - 1)), 0)


def cross_approximation(
    row_of: Callable[[int], Array], diagonal: Array, probes: Sequence[int], tolerance: float
) -> LowRank | None:
    """Factors that match the whole diagonal and the rows `probes`, or None if they would need too high a rank.

    Each step takes out the row and the column that cross at a large entry of what the factors still miss.
    """
    factors = LowRank([], [], np.zeros(len(diagonal)))
    known_row = lru_cache(maxsize=2)(row_of)

    def missed(index: int, weights: list[Array], vectors: list[Array]) -> Array:
        """The residual of a row after subtracting the factors; or, with the factors swapped, that of a column."""
        remainder = known_row(index).copy()
        for weight, vector in zip(weights, vectors, strict=True):
            remainder -= weight[index] * vector
        return remainder

    unchecked = list(probes)
    while len(factors.rows) <= MOST_RANK:
        i, gap = _largest(diagonal - factors.diagonal)
        is_probing = gap <= tolerance
        if is_probing and not unchecked:
            return factors
        i = unchecked[-1] if is_probing else i
        j, gap = _largest(missed(i, factors.columns, factors.rows))
        if not np.isfinite(gap):
            return None
        if is_probing and gap <= tolerance:
            unchecked.pop()
            continue
        # The pivot is the largest entry of its column, so that no rounding error is scaled up.
        column = missed(j, factors.rows, factors.columns)
        i, _ = _largest(column)
        row = missed(i, factors.columns, factors.rows)
        column /= column[i]
        factors.columns.append(column)
        factors.rows.append(row)
        factors.diagonal[:] += column * row
        if j != i:
            # Column j now matches, and so does its diagonal entry, even if the rest of row j is far off.
            unchecked.append(j)
    return None


def _largest(values: Array) -> tuple[int, float]:
    """The position and size of the largest magnitude, or of a NaN."""
    position = int(np.abs(values).argmax())
    return position, float(abs(values[position]))
