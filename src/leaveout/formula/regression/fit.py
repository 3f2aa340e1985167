"""The base of all models: a fit to the whole sample, quick updates from it, and a refit where those will not do.

Every fit works in an orthonormal basis for the model's columns, where the equations of the whole sample are the
identity and those of a selection are near it. So cross-products lose no more digits than the QR decomposition that
found the basis.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks
from leaveout.formula.deletions import Deletion, UnitDeletion
from leaveout.formula.functionals import Functional, ValuesAndChanges
from leaveout.formula.nodes import Model
from leaveout.formula.partition import Partition
from leaveout.formula.regression.effects import Effects, absorbed_factors, require_room
from leaveout.formula.regression.leverage import hansen_adjustment
from leaveout.formula.resamples import UnitWeights
from leaveout.formula.selections import Selection

COLLINEAR = 1e-9
"""The tolerance for collinearity: a combination of unit-length columns that is shorter than this counts as 0."""
_LEAST_SPREAD = 1e-4
"""A column's length counts as at least this share of what it was before centring, which left rounding errors."""
INVOLVED = 1e-7
"""A coefficient with more than this part in a combination that is 0 is not identified."""
WELL_POSED = 1e-4
"""The least eigenvalue, where the whole sample's are 1, at which a selection's equations are solved as they stand."""


def design_matrix(model: Model, variables: Sequence[Array], factors: Sequence[Indices], n: int) -> Array:
    """The model's columns, and then a dummy for each level of some factors, as (column, row)."""
    starts = np.cumsum([len(model.regressors), *(levels.max() + 1 for levels in factors)])
    require_room(starts[-1] - starts[0], n)
    matrix = np.zeros((starts[-1], n))
    for start, levels in zip(starts, factors, strict=False):
        matrix[start + levels, np.arange(n)] = 1
    for column, regressor in zip(matrix, model.regressors, strict=False):
        column[:] = 1
        for variable, level in regressor.parts:
            column *= variables[variable] if level is None else variables[variable] == level
    return matrix


class Basis:
    """An orthonormal basis, under the weights, for a model's columns. `vectors` holds it as (vector, row).

    A fit finds coordinates for the vectors. `to_coefficients` times those gives the model's coefficients, which
    mean nothing where they are `unidentified`. The matrix is overwritten. Any `effects` are swept out of it, and its
    columns beyond the model's own get no coefficient.
    """

    def __init__(self, matrix: Array, weights: Array, model: Model, effects: Effects | None) -> None:
        p, n = matrix.shape
        self.effects = effects
        total = weights.sum()
        centres = np.zeros(p)
        if model.has_intercept:
            centres[1:] = matrix[1:] @ weights / total
            matrix -= centres[:, None]
        removed_lengths = centres * np.sqrt(total) if effects is None else effects.sweep(matrix)
        triangle = _triangle(matrix, np.sqrt(weights))
        lengths = np.hypot.reduce(triangle, axis=0, initial=0)
        self.lengths: Array = np.hypot(lengths, removed_lengths)
        """The weighted norms of the columns before centring."""
        scales = np.maximum(lengths, _LEAST_SPREAD * self.lengths)
        scales[scales == 0] = 1

        _, singular_values, directions = np.linalg.svd(triangle / scales)
        rank = int(np.count_nonzero(singular_values > COLLINEAR))
        uncentre = np.eye(len(model.regressors), p)
        uncentre[0] -= centres
        unscale = uncentre / scales
        null_parts = np.abs(unscale @ directions[rank:].T).sum(axis=-1)
        self.unidentified: Mask = null_parts >= INVOLVED * np.abs(unscale).sum(axis=-1)  # 0 if it overflowed

        # The first pass leaves the vectors orthogonal only to the columns' condition number. The second mends that.
        rough = directions[:rank] / singular_values[:rank, None] / scales
        products = np.zeros((rank, rank))
        pieces = list(chunks(n, p, 4 * CHUNK))
        self.vectors: Array = matrix[:rank]
        for rows in pieces:
            piece = rough @ matrix[:, rows]
            products += (piece * weights[rows]) @ piece.T
            self.vectors[:, rows] = piece
        if len(pieces) == 1 or not np.allclose(products, np.eye(rank), rtol=0, atol=1e-14):
            polish = np.linalg.inv(np.linalg.cholesky(products))
            for rows in pieces:
                self.vectors[:, rows] = polish @ self.vectors[:, rows]
            rough = polish @ rough
        self.to_coefficients: Array = uncentre @ rough.T

    def coefficients(self, coordinates: Array) -> Array:
        return np.where(self.unidentified, np.nan, self.to_coefficients @ coordinates)


def _triangle(matrix: Array, roots: Array) -> Array:
    """The R of the weighted columns' QR decomposition, from those of pieces that fit in cache.

    Many rows whose columns are far from collinear give it more quickly, as the root of their cross-products.
    """
    p, n = matrix.shape
    pieces = list(chunks(n, p, max(CHUNK, 8 * p * p)))
    if len(pieces) > 4:
        products = np.sum([(piece := matrix[:, rows] * roots[rows]) @ piece.T for rows in pieces], axis=0)
        lengths = np.sqrt(np.diag(products))
        is_in_range = ((lengths > 1e-100) & (lengths < 1e100)).all()
        if is_in_range and np.linalg.eigvalsh(products / lengths / lengths[:, None])[0] > WELL_POSED:
            return np.asarray(np.linalg.cholesky(products).T)
    triangles = [np.linalg.qr((matrix[:, rows] * roots[rows]).T, mode="r") for rows in pieces]
    return np.asarray(np.linalg.qr(np.concatenate(triangles), mode="r"))


@dataclass(frozen=True)
class Fit:
    """A fit's coefficients. One is NaN if it is `unidentified`, or `separated` so that its estimate is infinite."""

    coefficients: Array
    unidentified: Mask
    separated: Mask


class WorkingBasis(NamedTuple):
    """An orthonormal basis for the columns times the roots of the working weights, with any effects swept out."""

    vectors: Array
    to_coefficients: Array
    effects: Effects | None


class Regression(Functional):
    """A regression model as a functional. Its columns are the response, and then the model's variables."""

    whole: Fit

    def __init__(self, columns: Sequence[Array], weights: Array, model: Model) -> None:
        super().__init__(weights / weights[weights > 0].mean())
        self.y, *self._variables = columns
        self.model = model
        self.known_part: Array = np.zeros(len(self.y)) if model.offset is None else self._variables[model.offset]
        """The model's offset."""
        self.factors = absorbed_factors(model, self._variables)
        """Each row's level of each absorbed factor, the largest first."""
        self.basis = self._basis_for(slice(None), self.weights)
        self._holds_whole_levels: dict[Partition, bool] = {}
        # Whether each coefficient has been unidentified, or separated, on any selection so far.
        self.unidentified = np.zeros(len(model.regressors), dtype=bool)
        self.separated = np.zeros(len(model.regressors), dtype=bool)

    def matrix(self, rows: Mask | slice) -> Array:
        """The model's columns for some rows. They are made again each time, to save memory."""
        variables = [variable[rows] for variable in self._variables]
        return design_matrix(self.model, variables, [levels[rows] for levels in self._as_dummies], len(self.y[rows]))

    @property
    def _as_dummies(self) -> list[Indices]:
        return self.factors[1:]

    def _effects_for(self, rows: Mask | slice, weights: Array) -> Effects | None:
        return Effects(self.factors[0][rows], weights) if self.factors else None

    def _basis_for(self, rows: Mask | slice, weights: Array) -> Basis:
        return Basis(self.matrix(rows), weights, self.model, self._effects_for(rows, weights))

    @property
    def estimate(self) -> Array:
        return self.whole.coefficients

    @abstractmethod
    def _fit(self, rows: Mask, weights: Array) -> Fit:
        """A fresh fit to some rows. `weights` has a positive number for each of those."""

    @abstractmethod
    def _changes(self, selection: Selection) -> tuple[Array, Mask]:
        """The (coefficient, selection) changes from the whole sample's fit, and the selections that need a refit."""

    @abstractmethod
    def working_basis(self) -> WorkingBasis: ...

    def holds_whole_levels(self, groups: Partition | None) -> bool:
        """Whether each level that is swept out, if any is, lies in one of these groups. None stands for the rows."""
        if self.basis.effects is None or groups is None:
            return self.basis.effects is None
        if groups not in self._holds_whole_levels:
            self._holds_whole_levels[groups] = self.basis.effects.is_nested_in(groups.numbers)
        return self._holds_whole_levels[groups]

    def for_units(self, units: Partition | None) -> "Regression":
        """The same fit, in a form whose shortcuts hold where these units, or else single rows, are resampled."""
        return self

    def adjustment(self, outputs: Sequence[int], units: Partition | None) -> tuple[Array, Array]:
        """Hansen's scale and df for some of the coefficients, where the jackknife leaves out these units, or rows."""
        if np.isnan(self.estimate).any():
            return np.full(len(outputs), np.nan), np.full(len(outputs), np.nan)
        vectors, to_coefficients, effects = self.for_units(units).working_basis()
        return hansen_adjustment(vectors, to_coefficients[outputs], units, effects)

    def _refit(self, weights: Array) -> Array:
        rows = weights > 0
        if not rows.any() or (weights < 0).any():
            self.unidentified[:] = True
            return np.full(len(self.unidentified), np.nan)
        fit = self._fit(rows, weights[rows] / weights[rows].mean())
        self.unidentified[fit.unidentified] = True  # not |=, which could undo another thread's marks
        self.separated[fit.separated] = True
        return fit.coefficients

    def at(self, weights: Array) -> Array:
        return np.column_stack([self._refit(line) for line in weights])

    def on(self, selection: Selection) -> ValuesAndChanges:
        estimate = self.estimate[:, None]
        if np.isnan(estimate).all():
            undefined = np.full((len(estimate), selection.count), np.nan)
            return undefined, undefined
        if isinstance(selection, Deletion) and selection.rescaling and len(selection.rescaling.strata) == 1:
            selection = selection.unscaled  # a factor on every weight changes no fit
        changes, needs_refit = self._changes(selection)
        values = estimate + changes
        needs_refit |= (np.abs(values) < 1e-6 * np.abs(estimate)).any(axis=0)  # an outlier has left
        for chosen in np.flatnonzero(needs_refit)[:, None]:
            values[:, chosen] = self.at(selection.multipliers(chosen) * self.weights)
            changes[:, chosen] = values[:, chosen] - estimate
        return values, changes


def units_of(selection: Selection) -> Partition | None:
    """The units that a selection leaves out, draws or reweights as wholes. None if it goes by rows."""
    return selection.units if isinstance(selection, UnitDeletion | UnitWeights) else None


def solve_each(matrices: Array, sides: Array, least: float | Array) -> tuple[Array, Mask]:
    """Solve symmetric systems. One with an eigenvalue under `least` is marked, and its solution is 0."""
    is_finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(sides).all(axis=1)
    matrices[~is_finite] = 0
    # Gershgorin's bound clears most matrices, which are near the identity, and spares their eigenvalues.
    smallest = (2 * np.diagonal(matrices, axis1=1, axis2=2) - np.abs(matrices).sum(axis=-1)).min(axis=-1)
    is_doubtful = ~(smallest > least)
    smallest[is_doubtful] = np.linalg.eigvalsh(matrices[is_doubtful])[:, 0]
    is_ill_posed = ~(smallest > least) | ~is_finite
    matrices[is_ill_posed] = np.eye(matrices.shape[-1])
    solutions = np.linalg.solve(matrices, sides[..., None])[..., 0]
    return np.where(is_ill_posed[:, None], 0, solutions), is_ill_posed
