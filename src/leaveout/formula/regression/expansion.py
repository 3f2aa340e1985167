"""A likelihood without one of many small units, in a time that does not grow with the sample.

Such a unit moves the fit by a step δ that changes each row's linear predictor by a small t. The score of all the rows
is then a cubic in δ, whose coefficients are summed once. A replicate takes only its own unit's exact score from that.
What the cubic leaves out is about t³/24 of δ at most, for the largest t.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Protocol

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks
from leaveout.formula.deletions import Deletion
from leaveout.formula.partition import Partition
from leaveout.formula.regression.effects import Effects, ratio_or_zero
from leaveout.formula.regression.products import products_within

_EXACT_MOVE = 2.5e-3
"""Up to this t, the cubic gives δ to nine digits in the worst case."""
_MOST_STEPS = 20
_WATCHED_ROWS = 500


def is_worth_expanding(deletion: Deletion, p: int) -> bool:
    """Whether the units are so many, and the p coefficients so few, that the cubic repays its making."""
    monomials = (p + 1) * (p + 2) * (p + 3) // 6
    cubics = len(deletion.rescaling.strata) if deletion.rescaling else 1
    unit_count = deletion.n / max(deletion.deleted.shape[-1], 1)
    return deletion.n >= 1000 and unit_count >= 100 + monomials / 10 and cubics * monomials * p <= 2**23


class Likelihood(Protocol):
    """What the expansion reads of a generalised linear model."""

    y: Array
    weights: Array
    factors: list[Indices]

    def mean_and_variance(self, predictors: Array) -> tuple[Array, Array]: ...

    def variance_slopes(self, mean: Array, variance: Array) -> tuple[Array, Array]: ...


class Expansion:
    """The score near a fit, in a basis of (vector, row) `vectors` whose information is the identity.

    With fixed effects it is that of Poisson's profile likelihood, and the vectors have been swept.
    """

    def __init__(self, fit: Likelihood, vectors: Array, predictors: Array) -> None:
        self._fit = fit
        self._vectors = vectors
        self._predictors = predictors
        self._levels = fit.factors[0] if fit.factors else None
        mean, variance = fit.mean_and_variance(predictors)
        slope, curvature = fit.variance_slopes(mean, variance)
        self._working_weights = fit.weights * variance
        self._score_derivatives = fit.weights * np.array([fit.y - mean, -variance, -slope, -curvature])
        """Each row's score, and its first three derivatives by the predictor."""

        # A monomial is the product of three of 1, δ₁, …, δₚ.
        self._factors = i, j, k = np.array(list(combinations_with_replacement(range(len(vectors) + 1), 3))).T
        self._orders = np.count_nonzero(self._factors, axis=0)
        has_cube, has_square = (i > 0) & (i == k), ((i > 0) & (i == j)) | ((j > 0) & (j == k))
        self._factorials = np.select([has_cube, has_square], [6, 2], 1)
        self._whole = self._cubic(np.arange(len(predictors)))
        self._by_stratum: dict[tuple[Partition, int], Array] = {}

        # To bound the largest t, the longest rows are tried, and the others are no longer than the shortest of those.
        lengths = np.linalg.norm(vectors, axis=0)
        watched = np.argpartition(-lengths, _WATCHED_ROWS)[:_WATCHED_ROWS]
        self._watched_rows = vectors[:, watched]
        self._longest, self._other_length = lengths.max(), lengths[watched].min()

    def _monomials(self, points: Array) -> Array:
        """The (monomial, point) values at (coordinate, point) points."""
        i, j, k = self._factors
        with_one = np.vstack([np.ones(points.shape[1]), points])
        return np.asarray(with_one[i] * with_one[j] * with_one[k])

    def _cubic(self, rows: Indices) -> Array:
        """The (vector, monomial) coefficients of Taylor's series for the score of some rows."""
        p = len(self._vectors)
        sums = np.zeros((p, len(self._orders)))
        for part in chunks(len(rows), len(self._orders), max(CHUNK, 64 * len(self._orders))):
            vectors = self._vectors[:, rows[part]]
            derivatives = self._score_derivatives[:, rows[part]][self._orders]
            sums += vectors @ (self._monomials(vectors) * derivatives).T
        if self._levels is not None:
            # A level's log-likelihood has cumulants where a row's has moments, and the fourth is m₄ − 3m₂².
            levels = Partition(np.unique(self._levels[rows], return_inverse=True)[1])
            roots = np.sqrt(self._working_weights[rows])
            rooted = np.vstack([roots, self._vectors[:, rows] * roots])
            squares = np.zeros((p + 1,) * 4)
            for _, products in products_within(rooted, levels, np.arange(len(levels))):
                squares += np.tensordot(products, ratio_or_zero(products, products[:, :1, :1]), (0, 0))
            i, j, k = self._factors
            sums += (squares[i, j, k] + squares[i, k, j] + squares[j, k, i])[:, 1:].T * (self._orders == 3)
        return np.asarray(sums / self._factorials)

    def steps(self, deletion: Deletion) -> tuple[Array, Mask]:
        """The (selection, vector) steps δ, and a mask of those that are exact. Any other is 0, or a good first guess.

        A unit must hold the whole of each of its levels.
        """
        steps = np.zeros((deletion.count, len(self._vectors)))
        is_exact = np.zeros(deletion.count, dtype=bool)
        (deleted,) = deletion.deleted
        for part in chunks(deletion.count, deleted.shape[1] * len(self._vectors) + len(self._orders), 4 * CHUNK):
            rows = deleted[part]
            own_score = self._score_of(rows)
            rescaling = deletion.rescaling and deletion.rescaling.among(part)
            found = np.zeros_like(steps[part])
            for _ in range(_MOST_STEPS):  # Newton's method, with the whole sample's information
                monomials = self._monomials(found.T)
                score = (self._whole @ monomials).T
                if rescaling:
                    in_stratum = self._score_in(rescaling.strata, rescaling.chosen, monomials)
                    score += rescaling.change(in_stratum.T, own_score(found).T).T
                else:
                    score -= own_score(found)
                found += score
                lengths = np.linalg.norm(found, axis=-1)
                has_converged = np.linalg.norm(score, axis=-1) <= 1e-12 * lengths + 1e-15 / self._longest
                if has_converged.all():
                    break
            # A unit that alone identifies some coefficient has a leverage of 1, though it may have no score.
            leverages = np.vecdot(np.square(self._vectors[:, rows]).sum(axis=0), self._working_weights[rows])
            moves = np.maximum(np.abs(found @ self._watched_rows).max(axis=-1), lengths * self._other_length)
            is_near = has_converged & (leverages < 0.5) & (moves < 0.5)
            steps[part] = np.where(is_near[:, None], found, 0)
            is_exact[part] = is_near & (moves <= _EXACT_MOVE)
        return steps, is_exact

    def _score_in(self, strata: Partition, chosen: Indices, monomials: Array) -> Array:
        """The (selection, vector) score of each selection's stratum."""
        scores = np.empty((len(chosen), len(self._vectors)))
        for stratum in np.unique(chosen).tolist():
            if (strata, stratum) not in self._by_stratum:
                self._by_stratum[strata, stratum] = self._cubic(strata.rows_of(stratum))
            is_own = chosen == stratum
            scores[is_own] = (self._by_stratum[strata, stratum] @ monomials[:, is_own]).T
        return scores

    def _score_of(self, rows: Indices) -> Callable[[Array], Array]:
        """A function from (selection, vector) steps to the exact score of each selection's line of rows."""
        vectors = self._vectors[:, rows].transpose(1, 2, 0).copy()
        y, weights, predictors = self._fit.y[rows], self._fit.weights[rows], self._predictors[rows]
        effects = None
        if self._levels is not None:
            cells = self._levels[rows] * len(rows) + np.arange(len(rows))[:, None]
            effects = Effects(np.unique(cells.ravel(), return_inverse=True)[1], weights.ravel())

        def score(steps: Array) -> Array:
            mean, _ = self._fit.mean_and_variance(predictors + (vectors @ steps[..., None])[..., 0])
            expected = weights * mean
            if effects:  # each level's effect makes its means add up to its y
                factors = ratio_or_zero(effects.totals((weights * y).ravel()), effects.totals(expected.ravel()))
                expected *= factors[effects.levels].reshape(rows.shape)
            return np.asarray(((weights * y - expected)[:, None] @ vectors)[:, 0])

        return score
