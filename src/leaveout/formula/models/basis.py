"""A model's columns, and an orthonormal basis for them.

Every fit works in that basis, where the equations of the whole sample are the identity and those of a selection are
near it. So cross-products lose no more digits than the QR decomposition that found the basis.
"""

from collections.abc import Sequence

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Mask, chunks
from leaveout.formula.nodes import Model

COLLINEAR = 1e-9
"""The tolerance for collinearity: a combination of unit-length columns that is shorter than this counts as 0."""
_LEAST_SPREAD = 1e-4
"""A column's length counts as at least this share of what it was before centring, which left rounding errors."""
_INVOLVED = 1e-7
"""A coefficient with more than this part in a combination that is 0 is not identified."""


def design_matrix(model: Model, variables: Sequence[Array], n: int) -> Array:
    """The model's columns, as (regressor, row)."""
    matrix = np.ones((len(model.regressors), n))
    for column, regressor in zip(matrix, model.regressors, strict=True):
        for variable, level in regressor.parts:
            column *= variables[variable] if level is None else variables[variable] == level
    return matrix


class Basis:
    """An orthonormal basis, under the weights, for a model's columns. `vectors` holds it as (vector, row).

    A fit finds coordinates for the vectors. `to_coefficients` times those gives the model's coefficients, which
    mean nothing where they are `unidentified`. The matrix is overwritten.
    """

    def __init__(self, matrix: Array, weights: Array, has_intercept: bool) -> None:
        p, n = matrix.shape
        total = weights.sum()
        centres = np.zeros(p)
        if has_intercept:
            centres[1:] = matrix[1:] @ weights / total
            matrix -= centres[:, None]
        triangle = _triangle(matrix, np.sqrt(weights))
        lengths = np.hypot.reduce(triangle, axis=0, initial=0)
        self.lengths: Array = np.hypot(lengths, centres * np.sqrt(total))
        """The weighted norms of the columns before centring."""
        scales = np.maximum(lengths, _LEAST_SPREAD * self.lengths)
        scales[scales == 0] = 1

        _, singular_values, directions = np.linalg.svd(triangle / scales)
        rank = np.count_nonzero(singular_values > COLLINEAR)
        uncentre = np.eye(p)
        uncentre[0] -= centres
        unscale = uncentre / scales
        null_parts = np.abs(unscale @ directions[rank:].T).sum(axis=-1)
        self.unidentified: Mask = null_parts > _INVOLVED * np.abs(unscale).sum(axis=-1)

        # The first pass leaves the vectors orthogonal only to the columns' condition number. The second mends that.
        rough = directions[:rank] / singular_values[:rank, None] / scales
        products = np.zeros((rank, rank))
        pieces = list(chunks(n, p, 4 * CHUNK))
        self.vectors: Array = matrix[:rank]
        for rows in pieces:
            piece = rough @ matrix[:, rows]
            products += (piece * weights[rows]) @ piece.T
            self.vectors[:, rows] = piece
        polish = np.linalg.inv(np.linalg.cholesky(products))
        for rows in pieces:
            self.vectors[:, rows] = polish @ self.vectors[:, rows]
        self.to_coefficients: Array = uncentre @ (polish @ rough).T

    def coefficients(self, coordinates: Array) -> Array:
        return np.where(self.unidentified, np.nan, self.to_coefficients @ coordinates)


def _triangle(matrix: Array, roots: Array) -> Array:
    """The R of the weighted columns' QR decomposition, from those of pieces that fit in cache."""
    p, n = matrix.shape
    pieces = chunks(n, p, max(CHUNK, 8 * p * p))
    triangles = [np.linalg.qr((matrix[:, rows] * roots[rows]).T, mode="r") for rows in pieces]
    return np.asarray(np.linalg.qr(np.concatenate(triangles), mode="r"))


class CrossProducts:
    """Σ w zzᵀ over the rows z of some vectors, for many lines of weights w at once."""

    def __init__(self, vectors: Array) -> None:
        self._vectors = vectors
        p, n = vectors.shape
        self._upper = np.triu_indices(p)
        self._products: Array | None = None
        self._has_room = n * p * p <= 2**24

    def __call__(self, weights: Array) -> Array:
        vectors = self._vectors
        if len(weights) == 1 or not self._has_room:
            return np.array([(vectors * line) @ vectors.T for line in weights])
        first, second = self._upper
        if self._products is None:
            self._products = np.ascontiguousarray((vectors[first] * vectors[second]).T)
        sums = weights @ self._products
        matrices = np.empty((len(weights), len(vectors), len(vectors)))
        matrices[:, first, second] = sums
        matrices[:, second, first] = sums
        return matrices
