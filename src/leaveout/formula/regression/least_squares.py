"""Least squares on selections, from the whole sample's cross-products less those of the rows that are left out."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks, lazy
from leaveout.formula.deletions import Deletion, Rescaling
from leaveout.formula.functionals import in_chunks
from leaveout.formula.nodes import Model
from leaveout.formula.partition import Partition
from leaveout.formula.regression.fit import COLLINEAR, WELL_POSED, Basis, Fit, Regression, WorkingBasis, solve_each
from leaveout.formula.regression.products import CrossProducts, products_within
from leaveout.formula.resamples import RowDraws, UnitWeights
from leaveout.formula.selections import Selection

SINGULAR = 1e-12
"""An eigenvalue under this is treated as possibly 0."""
_MOST_KEPT = 2**24
"""The most numbers to cache as cross-products of units or of strata."""
_MOST_COPIED = 2**10
"""A stratum's fit is copied for each of its selections, so that many strata go together, up to so many numbers."""


class _Starts(NamedTuple):
    """Fits from which rows are then left out: the whole sample's, or those with one stratum rescaled.

    The first axis has one fit for all of some selections, or else a fit for each.
    """

    factor: Array
    """The factor by which a fit has rescaled the weights of the rows to be left out."""
    shift: Array
    """A fit's coordinates less the whole sample's."""
    rotation: Array
    """The matrix that makes the basis orthonormal under a fit's weights."""


class LeastSquares(Regression):
    """Ordinary or weighted least squares."""

    def __init__(self, columns: Sequence[Array], weights: Array, model: Model) -> None:
        super().__init__(columns, weights, model)
        self.whole, self.residuals = self._project(self.basis, slice(None), self.weights)
        self._roots = np.sqrt(self.weights)
        self._by_group: dict[Partition, Array] = {}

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
        for chosen, starts in self._starts(selection):
            for part in chunks(len(chosen), deleted.shape[1] * len(changes), 4 * CHUNK):
                lines = part if len(chosen) == selection.count else chosen[part]  # a slice is quicker to fill
                its_starts = starts if len(starts.factor) == 1 else _Starts(*(field[part] for field in starts))
                changes[:, lines], needs_refit[lines] = self._without(deleted[lines], its_starts)
        return changes, needs_refit

    @lazy
    def _rooted(self) -> Array:
        """The basis and then the residuals, times the roots of the weights, as (vector, row).

        Their cross-products hold both sides of the normal equations: Σ w zzᵀ, and in the last column Σ w z·residual.
        """
        return np.asarray(np.vstack([self.basis.vectors, self.residuals]) * self._roots)

    def _products_in(self, groups: Partition, chosen: Indices) -> Array:
        """The cross-products of `_rooted` within some groups."""
        products = np.empty((len(chosen), len(self._rooted), len(self._rooted)))
        for places, found in products_within(self._rooted, groups, chosen):
            products[places] = found
        return products

    def _kept_products(self, groups: Partition) -> Array | None:
        """The same for all the groups, if they are few enough to keep."""
        if groups not in self._by_group and len(groups) * len(self._rooted) ** 2 <= _MOST_KEPT:
            self._by_group[groups] = self._products_in(groups, np.arange(len(groups)))
        return self._by_group.get(groups)

    # Rows left out

    def _starts(self, deletion: Deletion) -> Iterator[tuple[Indices, _Starts]]:
        """Yield the indices of some selections, and the fits that they start from."""
        rescaling = deletion.rescaling
        rank = len(self.basis.vectors)
        if rescaling is None:
            yield np.arange(deletion.count), _Starts(np.ones(1), np.zeros((1, rank)), np.eye(rank)[None])
            return
        by_stratum = Partition(np.unique(rescaling.chosen, return_inverse=True)[1])
        is_large = by_stratum.sizes * rank**2 > _MOST_COPIED
        for chosen in map(by_stratum.rows_of, np.flatnonzero(is_large).tolist()):
            yield chosen, self._stratum_fits(rescaling.among(chosen[:1]))
        for chosen in in_chunks(np.flatnonzero(~is_large[by_stratum.numbers]), rank**2):
            yield chosen, self._stratum_fits(rescaling.among(chosen))

    def _stratum_fits(self, rescaling: Rescaling) -> _Starts:
        """For each selection, the fit with its stratum rescaled and no row left out."""
        strata, firsts, numbers = np.unique(rescaling.chosen, return_index=True, return_inverse=True)
        kept = self._kept_products(rescaling.strata)
        products = self._products_in(rescaling.strata, strata) if kept is None else kept[strata]
        gained = (rescaling.factors[firsts, None, None] - 1) * products[:, :-1]
        rotations = np.linalg.inv(np.linalg.cholesky(np.eye(gained.shape[1]) + gained[..., :-1]))
        shifts = rotations.mT @ (rotations @ gained[..., -1:])
        return _Starts(rescaling.factors, shifts[numbers, :, 0], rotations[numbers])

    def _deleted_rows(self, deleted: Indices) -> Array:
        """The deleted rows of `_rooted`, which a large sample's jackknife need not hold whole."""
        rows = deleted.ravel()
        values = np.vstack([self.basis.vectors.take(rows, axis=1), self.residuals[rows]])
        values *= self._roots[rows]
        return values

    def _without(self, deleted: Indices, starts: _Starts) -> tuple[Array, Mask]:
        """The change in the coefficients without each line of `deleted` rows, and a mask of the ill-posed lines.

        With Z and e the rows left out and their residuals, the coordinates change by −(I − ZᵀZ)⁻¹Zᵀe.
        """
        count, width = deleted.shape
        fits, rank = starts.shift.shape
        values = self._deleted_rows(deleted).reshape(rank + 1, fits, -1).swapaxes(0, 1)
        roots = np.sqrt(starts.factor)[:, None, None]
        residuals = ((values[:, -1:] - starts.shift[:, None] @ values[:, :-1]) * roots).ravel()
        vectors = ((starts.rotation * roots) @ values[:, :-1]).swapaxes(0, 1).reshape(rank, -1)
        to_coefficients = self.basis.to_coefficients @ starts.rotation.mT
        start_changes = self.basis.to_coefficients @ starts.shift.T

        z = vectors.T.reshape(count, width, rank)
        e = residuals.reshape(count, width)
        if width == 1:
            slack = 1 - np.einsum("ij,ij->j", vectors, vectors)
            is_ill_posed = slack < WELL_POSED
            steps = vectors * (residuals / slack)
        elif width < rank:  # the same, as Zᵀ(I − ZZᵀ)⁻¹e, whose matrix is the smaller
            solutions, is_ill_posed = solve_each(np.eye(width) - z @ z.mT, e, WELL_POSED)
            steps = (solutions[:, None] @ z)[:, 0].T
        else:
            solutions, is_ill_posed = solve_each(np.eye(rank) - z.mT @ z, (e[:, None] @ z)[:, 0], WELL_POSED)
            steps = solutions.T
        by_fit = to_coefficients @ steps.reshape(rank, fits, -1).swapaxes(0, 1)
        changes = start_changes - by_fit.swapaxes(0, 1).reshape(-1, count)

        for line in np.flatnonzero(is_ill_posed):
            change = self._without_needed_rows(deleted[line], z[line], e[line], to_coefficients[line % fits])
            if change is not None:
                changes[:, line] = start_changes[:, line % fits] + change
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

    @lazy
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
        # A chunk has at least 8 selections, since each chunk reads all the rows' or the units' products.
        width = len(selection.units) if isinstance(selection, UnitWeights) else selection.n
        for chosen in in_chunks(np.arange(selection.count), max(min(width, CHUNK) // 8, rank**2)):
            products = self._products_on(selection, chosen)
            matrices, scores = products[:, :-1, :-1], products[:, :-1, -1]
            size = np.trace(matrices, axis1=1, axis2=2) / rank
            steps[chosen], is_ill_posed[chosen] = solve_each(matrices, scores, WELL_POSED * np.maximum(size, 1))
        return steps, is_ill_posed

    def _products_on(self, selection: Selection, chosen: Indices) -> Array:
        """The cross-products of `_rooted` on some selections: from their units' if those are few, or else by row."""
        if isinstance(selection, UnitWeights) and 4 * len(selection.units) <= selection.n:
            by_unit = self._kept_products(selection.units)
            if by_unit is not None:
                return np.tensordot(selection.unit_multipliers(chosen), by_unit, 1)
        if isinstance(selection, RowDraws):
            return self._cross_products(selection.counts[0, chosen], selection.is_large_work)
        parts = in_chunks(chosen, min(selection.n, CHUNK) // 8)
        return np.concatenate([self._cross_products(selection.multipliers(part)) for part in parts])

    @lazy
    def _cross_products(self) -> CrossProducts:
        return CrossProducts(self._rooted)
