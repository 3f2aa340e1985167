"""The mean and the sum of squares of each row of a smooth symmetric matrix, without its diagonal, in O(n) time.

Cross approximation serves any matrix of low numerical rank. Interpolation serves one whose entries are f(xᵢ, xⱼ), and
takes a whole batch of those at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Mask, chunks


def _without_diagonal(means: Array, squares: Array, diagonal: Array) -> tuple[Array, Array]:
    """Take the diagonal entry out of each row's mean, and out of its sum of squares about the mean."""
    n = diagonal.shape[-1]
    gaps = diagonal - means
    return means - gaps / (n - 1), np.maximum(squares - gaps * gaps * (n / (n - 1)), 0)


# Cross approximation, from the diagonal and a few rows

_MOST_RANK = 40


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
        return _without_diagonal(means, squares, self.diagonal)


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
        for part in chunks(len(remainder), 1, CHUNK // 2):
            for weight, vector in zip(weights, vectors, strict=True):
                remainder[part] -= weight[index] * vector[part]
        return remainder

    unchecked = list(probes)
    worst, diagonal_gap = _largest(diagonal)
    while len(factors.rows) <= _MOST_RANK:
        is_probing = diagonal_gap <= tolerance
        if is_probing and not unchecked:
            return factors
        i = unchecked[-1] if is_probing else worst
        row = missed(i, factors.columns, factors.rows)
        j, gap = _largest(row)
        if not np.isfinite(gap):
            return None
        if is_probing and gap <= tolerance:
            unchecked.pop()
            continue
        # The pivot is the largest entry of its column, so that no rounding error is scaled up.
        column = missed(j, factors.rows, factors.columns)
        pivot, _ = _largest(column)
        if pivot != i:
            i, row = pivot, missed(pivot, factors.columns, factors.rows)
        column /= column[i]
        factors.columns.append(column)
        factors.rows.append(row)
        factors.diagonal[:] += column * row
        worst, diagonal_gap = _largest(diagonal - factors.diagonal)
        unchecked = [probe for probe in unchecked if probe != i]  # a pivot's row now matches
        if j != i:
            # Column j now matches, and so does its diagonal entry, even if the rest of row j is far off.
            unchecked.append(j)
    return None


def _largest(values: Array) -> tuple[int, float]:
    """The position and size of the largest magnitude, or of a NaN."""
    ends = sorted([int(values.argmin()), int(values.argmax())])  # `abs` would copy all the values
    position = max(ends, key=lambda end: abs(values[end]))
    return position, float(abs(values[position]))


# Interpolation at Chebyshev's points

_POINT_COUNT = 32
_DEGREES = np.arange(_POINT_COUNT)
_ANGLES = np.pi * (_DEGREES + 0.5) / _POINT_COUNT
_TO_COEFFICIENTS = np.cos(np.outer(_ANGLES, _DEGREES)) * np.where(_DEGREES, 2, 1) / _POINT_COUNT
"""Turns a function's values at the points cos(angle) into its coefficients of Chebyshev's polynomials."""

_ROWS_AT_ONCE = CHUNK // 4
_REACH = 1.55
"""The interpolation is exact to rounding if f is analytic for this many half-ranges round the middle of the x."""
_LEAST_SQUARES = 1e-4
"""A row's sum of squares has lost digits if it is under this share of what n of the largest deviations would give."""


def interpolated_moments(f: Callable[[Array, Array], Array], x: Array) -> tuple[Array, Array, Mask]:
    """The moments of the rows of f(xᵢ, xⱼ) for (data set, row) x, and a mask of the data sets where they are accurate.

    f must be finite in a convex region, and analytic inside it. A data set with fewer rows than points is left out.
    """
    batch, n = x.shape
    means, squares = np.full((2, batch, n), np.nan)
    least, most = x.min(axis=-1, keepdims=True), x.max(axis=-1, keepdims=True)
    middle, half_range = (most + least) / 2, (most - least) / 2
    ends = half_range * [-1, 1]
    corners = f((middle + _REACH * ends)[:, :, None], (middle + ends)[:, None, :])
    is_accurate = np.isfinite(corners).all(axis=(1, 2)) & (n > _POINT_COUNT)

    suitable = np.flatnonzero(is_accurate)
    for part in chunks(len(suitable), n, _ROWS_AT_ONCE):
        sets = suitable[part]
        rows = x[sets]
        scaled = (rows - middle[sets]) / half_range[sets]
        points = middle[sets] + half_range[sets] * np.cos(_ANGLES)
        pieces = [scaled[:, piece] for piece in chunks(n, 1, _ROWS_AT_ONCE)]

        # A sum over the n rows is a weighted sum over the points.
        totals = np.sum([_polynomials(piece).sum(axis=-1) for piece in pieces], axis=0)
        weights = _TO_COEFFICIENTS @ np.ascontiguousarray(totals)[..., None]
        entries = f(points[:, :, None], points[:, None, :])
        point_means = entries @ weights / n
        squared_deviations = np.square(entries - point_means)
        at_points = np.concatenate([point_means, squared_deviations @ weights], axis=-1)

        coefficients = at_points.mT @ _TO_COEFFICIENTS
        at_rows = np.concatenate([coefficients @ _polynomials(piece) for piece in pieces], axis=-1)
        means[sets], squares[sets] = _without_diagonal(at_rows[:, 0], at_rows[:, 1], f(rows, rows))
        is_accurate[sets] = squares[sets].min(axis=-1) > _LEAST_SQUARES * n * squared_deviations.max(axis=(1, 2))
    return means, squares, is_accurate


def _polynomials(x: Array) -> Array:
    """Chebyshev's polynomials at (data set, row) x, as (data set, degree, row). NumPy's `chebvander` is slower."""
    twice = 2 * x
    polynomials = np.empty((_POINT_COUNT, *x.shape))
    polynomials[0], polynomials[1] = 1, x
    for before, last, new in zip(polynomials, polynomials[1:], polynomials[2:], strict=False):
        np.multiply(twice, last, out=new)
        new -= before
    return polynomials.swapaxes(0, 1)
