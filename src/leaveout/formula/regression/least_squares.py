"""Least squares on selections, from the whole sample's cross-products less those of the rows that are left out."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks
from leaveout.formula.functionals import in_chunks
from leaveout.formula.nodes import Model
from leaveout.formula.regression.fit import COLLINEAR, WELL_POSED, Basis, Fit, Regression, WorkingBasis, solve_each
from leaveout.formula.selections import ClusterDraws, Deletion, Partition, Reweighted, Selection

SINGULAR = 1e-12
"""An eigenvalue under this is treated as possibly 0."""
_MOST_KEPT = 2**24
"""The most numbers to cache as cross-products of units, or as fits of strata."""


class _Start(NamedTuple):
    """A fit from which rows are then left out: the whole sample's, or that with one stratum rescaled."""

    factor: float
    """The factor by which this fit has rescaled the weights of the rows to be left out."""
    shift: Array
    """This fit's coordinates less the whole sample's."""
    rotation: Array
    """The matrix that makes the basis orthonormal under this fit's weights."""


class LeastSquares(Regression):
    def __init__(self, columns: Sequence[Array], weights: Array, model: Model) -> None:
        super().__init__(columns, weights, model)
        self.whole, self.residuals = self._project(self.basis, slice(None), self.weights)
        self._roots = np.sqrt(self.weights)
        self._unit_sums: dict[Partition, tuple[Array, Array]] = {}
        self._stratum_fits: dict[tuple[Partition, int], _Start] = {}

    def _project(self, basis: Basis, rows: Mask | slice, weights: Array) -> tuple[Fit, Array]:
        """The fit and its residuals."""
        y = self.y[rows] - self.known_part[rows]
        centre = y[weights.argmax()] if self.model.has_intercept else 0.0
        residuals = y - centre
        coordinates = np.zeros(len(basis.vectors))
        if basis.effects:
            basis.effects.sweep(residuals[None])
        for _ in range(2):  # the second pass fits what rounding left in the residuals
            step = basis.vectors @ (weights * residuals)
            residuals -= step @ basis.vectors
            coordinates += step
        coefficients = basis.coefficients(coordinates)
        coefficients[0] += centre
        return Fit(coefficients, basis.unidentified, np.zeros_like(basis.unidentified)), residuals

    def _fit(self, rows: Mask, weights: Array) -> Fit:
        fit, _ = self._project(self._basis_for(rows, weights), rows, weights)
        return fit

    def working_basis(self) -> WorkingBasis:
        vectors = self.basis.vectors if (self._roots == 1).all() else self.basis.vectors * self._roots
        return WorkingBasis(vectors, self.basis.to_coefficients, self.basis.effects)

    def _changes(self, selection: Selection) -> tuple[Array, Mask]:
        if not isinstance(selection, Deletion):
            steps, needs_refit = self._reweighted(selection)
            return self.basis.to_coefficients @ steps.T, needs_refit
        changes = np.empty((len(self.estimate), selection.count))
        needs_refit = np.empty(selection.count, dtype=bool)
        (deleted,) = selection.deleted
        for chosen, start in self._starts(selection):
            for part in chunks(len(chosen), deleted.shape[1] * len(changes), 4 * CHUNK):
                lines = part if len(chosen) == selection.count else chosen[part]  # a slice is quicker to fill
                changes[:, lines], needs_refit[lines] = self._without(deleted[lines], start)
        return changes, needs_refit

    # Rows left out

    def _starts(self, deletion: Deletion) -> list[tuple[Indices, _Start]]:
        """Group the selections by the fit that they start from, as (selection indices, fit) pairs."""
        rescaling = deletion.rescaling
        rank = len(self.basis.vectors)
        if rescaling is None:
            return [(np.arange(deletion.count), _Start(1.0, np.zeros(rank), np.eye(rank)))]
        strata, numbers = np.unique(rescaling.chosen, return_inverse=True)
        by_stratum = Partition(numbers)
        starts = []
        for index, stratum in enumerate(strata.tolist()):
            chosen = by_stratum.rows_of(index)
            factor = float(rescaling.factors[chosen[0]])
            starts.append((chosen, self._stratum_fit(rescaling.strata, stratum, factor)))
        return starts

    def _stratum_fit(self, strata: Partition, stratum: int, factor: float) -> _Start:
        if (strata, stratum) not in self._stratum_fits:
            if len(self._stratum_fits) * len(self.estimate) ** 2 > _MOST_KEPT:
                self._stratum_fits.clear()
            products, scores = self._sums_over(strata.rows_of(stratum))
            matrix = np.eye(len(products)) + (factor - 1) * products
            shift: Any = np.linalg.solve(matrix, (factor - 1) * scores)
            self._stratum_fits[strata, stratum] = _Start(factor, shift, np.linalg.inv(np.linalg.cholesky(matrix)))
        return self._stratum_fits[strata, stratum]

    def _sums_over(self, rows: Indices) -> tuple[Array, Array]:
        """Σ w zzᵀ and Σ w z·residual."""
        vectors = self.basis.vectors.take(rows, axis=1)
        weighted = vectors * self.weights[rows]
        return weighted @ vectors.T, weighted @ self.residuals[rows]

    def _deleted_rows(self, deleted: Indices) -> Array:
        """The basis and then the residuals in the deleted rows, times the roots of their weights, as (vector, row)."""
        rows = deleted.ravel()
        values = np.vstack([self.basis.vectors.take(rows, axis=1), self.residuals[rows]])
        values *= self._roots[rows]
        return values

    def _without(self, deleted: Indices, start: _Start) -> tuple[Array, Mask]:
        """The change in the coefficients without each line of `deleted` rows, and a mask of the ill-posed lines.

        With Z and e the rows left out and their residuals, the coordinates change by −(I − ZᵀZ)⁻¹Zᵀe.
        """
        count, width = deleted.shape
        values = self._deleted_rows(deleted)
        root = np.sqrt(start.factor)
        residuals = (values[-1] - start.shift @ values[:-1]) * root
        vectors = (start.rotation * root) @ values[:-1]
        to_coefficients = self.basis.to_coefficients @ start.rotation.T
        start_change = (self.basis.to_coefficients @ start.shift)[:, None]

        z = vectors.T.reshape(count, width, len(vectors))
        e = residuals.reshape(count, width)
        if width == 1:
            slack = 1 - np.einsum("ij,ij->j", vectors, vectors)
            is_ill_posed = slack < WELL_POSED
            steps = vectors * (residuals / slack)
        elif width < len(vectors):  # the same, as Zᵀ(I − ZZᵀ)⁻¹e, whose matrix is the smaller
            solutions, is_ill_posed = solve_each(np.eye(width) - z @ z.mT, e, WELL_POSED)
            steps = (solutions[:, None] @ z)[:, 0].T
        else:
            solutions, is_ill_posed = solve_each(np.eye(len(vectors)) - z.mT @ z, (e[:, None] @ z)[:, 0], WELL_POSED)
            steps = solutions.T
        changes = start_change - to_coefficients @ steps

        for line in np.flatnonzero(is_ill_posed):
            change = self._without_needed_rows(deleted[line], z[line], e[line], to_coefficients)
            if change is not None:
                changes[:, line] = start_change[:, 0] + change
                is_ill_posed[line] = False
        return changes, is_ill_posed

    def _without_needed_rows(self, deleted: Indices, z: Array, e: Array, to_coefficients: Array) -> Array | None:
        """The change if only the deleted rows identify some coefficients, as a cluster does its dummy; or else None.

        A refit would give the same, but with a dummy for each cluster every replicate would need one.
        """
        left, singular_values, right = np.linalg.svd(z, full_matrices=False)
        slack = 1 - singular_values**2
        is_lost = slack < SINGULAR
        if (slack[~is_lost] < WELL_POSED).any():
            return None
        is_involved = self._lost_with(deleted, right[is_lost], to_coefficients)
        if is_involved is None:
            return None
        self.unidentified |= is_involved
        step = ((e @ left) * singular_values / slack)[~is_lost] @ right[~is_lost]
        return np.where(is_involved, np.nan, -to_coefficients @ step)

    def _lost_with(self, deleted: Indices, directions: Array, to_coefficients: Array) -> Mask | None:
        """The coefficients lost with some directions, if only the deleted rows identify those; or else None."""
        combinations = to_coefficients @ directions.T
        parts = np.abs(combinations) * self.basis.lengths[:, None]
        combinations[parts < COLLINEAR * parts.max(axis=0, initial=0)] = 0
        is_involved = combinations.any(axis=1)

        # A far outlier also leaves no slack. So see that each combination of columns is 0 on the other rows.
        roots = self._roots.copy()
        roots[deleted] = 0
        columns = self._columns[is_involved] * roots
        remainders = np.linalg.norm(combinations[is_involved].T @ columns, axis=-1)
        sizes = np.linalg.norm(columns, axis=-1) @ np.abs(combinations[is_involved])
        return None if (remainders > SINGULAR * sizes).any() else np.asarray(is_involved)

    @cached_property
    def _columns(self) -> Array:
        return self.matrix(slice(None))

    # Rows drawn or reweighted

    def _reweighted(self, selection: Selection) -> tuple[Array, Mask]:
        """The change in the coordinates on each selection, and a mask of the ill-posed selections.

        The change is (Σ w zzᵀ)⁻¹ Σ w z·residual, under the selection's weights.
        """
        rank = len(self.basis.vectors)
        steps = np.empty((selection.count, rank))
        is_ill_posed = np.empty(selection.count, dtype=bool)
        units = self._kept_units(selection)
        for chosen in in_chunks(np.arange(selection.count), max((len(units) if units else selection.n) // 8, rank**2)):
            products, scores = self._sums_on(selection, chosen)
            size = np.trace(products, axis1=1, axis2=2) / rank
            steps[chosen], is_ill_posed[chosen] = solve_each(products, scores, WELL_POSED * np.maximum(size, 1))
        return steps, is_ill_posed

    def _sums_on(self, selection: Selection, chosen: Indices) -> tuple[Array, Array]:
        if units := self._kept_units(selection):
            assert isinstance(selection, ClusterDraws | Reweighted)
            if units not in self._unit_sums:
                by_unit = [self._sums_over(units.rows_of(unit)) for unit in range(len(units))]
                unit_products, unit_scores = zip(*by_unit, strict=True)
                self._unit_sums[units] = np.array(unit_products), np.array(unit_scores)
            products, scores = self._unit_sums[units]
            multipliers = selection.unit_multipliers(chosen)
            return np.tensordot(multipliers, products, 1), multipliers @ scores
        weights = selection.multipliers(chosen) * self.weights
        return self._cross_products(weights), (weights * self.residuals) @ self.basis.vectors.T

    def _kept_units(self, selection: Selection) -> Partition | None:
        """The selection's units, if they are few enough that each one's cross-products are worth keeping."""
        if not isinstance(selection, ClusterDraws | Reweighted):
            return None
        count = len(selection.units)
        return (
            selection.units if 4 * count <= len(self.y) and count * len(self.basis.vectors) ** 2 <= _MOST_KEPT else None
        )
