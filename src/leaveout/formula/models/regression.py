"""The base of all models: a fit to the whole sample, quick updates from it, and a refit where those will not do."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.functionals import Functional, ValuesAndChanges
from leaveout.formula.models.basis import Basis, CrossProducts, design_matrix
from leaveout.formula.models.leverage import hansen_adjustment
from leaveout.formula.nodes import Model
from leaveout.formula.selections import Selection
from leaveout.formula.units import Partition

WELL_POSED = 1e-4
"""The least eigenvalue, where the whole sample's are 1, at which a selection's equations are solved as they stand."""


@dataclass(frozen=True)
class Fit:
    """A fit's coefficients. One is NaN if it is `unidentified`, or `separated` so that its estimate is infinite."""

    coefficients: Array
    unidentified: Mask
    separated: Mask


class Regression(Functional):
    """A regression model as a functional. Its columns are the response, and then the model's variables."""

    whole: Fit

    def __init__(self, columns: Sequence[Array], weights: Array, model: Model) -> None:
        super().__init__(weights / weights[weights > 0].mean())
        self.y, *self._variables = columns
        self.model = model
        self.basis = Basis(self.matrix(slice(None)), self.weights, model.has_intercept)
        # Whether each coefficient has been unidentified, or separated, on any selection so far.
        self.unidentified = np.zeros(len(model.regressors), dtype=bool)
        self.separated = np.zeros(len(model.regressors), dtype=bool)

    def matrix(self, rows: Mask | slice) -> Array:
        """The model's columns for some rows. They are made again each time, to save memory."""
        return design_matrix(self.model, [variable[rows] for variable in self._variables], len(self.y[rows]))

    @cached_property
    def _cross_products(self) -> CrossProducts:
        return CrossProducts(self.basis.vectors)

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
    def _working_basis(self) -> tuple[Array, Array]:
        """An orthonormal basis for the columns times the roots of the working weights, and its `to_coefficients`."""

    def adjustment(self, outputs: Sequence[int], units: Partition | None) -> tuple[Array, Array]:
        """Hansen's scale and df for some of the coefficients, where the jackknife leaves out these units, or rows."""
        if np.isnan(self.estimate).any():
            return np.full(len(outputs), np.nan), np.full(len(outputs), np.nan)
        vectors, to_coefficients = self._working_basis()
        return hansen_adjustment(vectors, to_coefficients[outputs], units)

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
        changes, needs_refit = self._changes(selection)
        values = estimate + changes
        needs_refit |= (np.abs(values) < 1e-6 * np.abs(estimate)).any(axis=0)  # an outlier has left
        for chosen in np.flatnonzero(needs_refit)[:, None]:
            values[:, chosen] = self.at(selection.multipliers(chosen) * self.weights)
            changes[:, chosen] = values[:, chosen] - estimate
        return values, changes


def solve_each(matrices: Array, sides: Array, least: float | Array) -> tuple[Array, Mask]:
    """Solve symmetric systems. One with an eigenvalue under `least` is marked, and its solution is 0."""
    is_finite = np.isfinite(matrices).all(axis=(1, 2)) & np.isfinite(sides).all(axis=1)
    matrices[~is_finite] = 0
    is_ill_posed = ~(np.linalg.eigvalsh(matrices)[:, 0] > least) | ~is_finite
    matrices[is_ill_posed] = np.eye(matrices.shape[-1])
    solutions = np.linalg.solve(matrices, sides[..., None])[..., 0]
    return np.where(is_ill_posed[:, None], 0, solutions), is_ill_posed
