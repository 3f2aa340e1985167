"""Least squares and Poisson regression with fixed effects, which every selection fits again.

A selection that keeps, drops or reweights a level as a whole leaves its means at 0. Only the others cost any work.
"""

from collections.abc import Sequence

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, chunks, defined, lazy
from leaveout.formula.deletions import Deletion, Subsets, UnitDeletion
from leaveout.formula.nodes import Model
from leaveout.formula.partition import Partition
from leaveout.formula.regression.effects import BetweenLevels, Cells, Effects, JointEffects, absorbed_factors
from leaveout.formula.regression.fit import INVOLVED, Fit, units_of
from leaveout.formula.regression.glm import Poisson
from leaveout.formula.regression.least_squares import SINGULAR, LeastSquares
from leaveout.formula.regression.products import CrossProducts
from leaveout.formula.resamples import Reweighted, UnitWeights
from leaveout.formula.selections import Selection

_MOST_DUMMIES = 40
"""Beyond so many, sweeping out all the factors together is quicker."""
_PASSES_FOR_FIT = 30
"""A fit costs about so many passes over the rows, where a reweighting costs at most one."""


def absorbed_least_squares(columns: Sequence[Array], weights: Array, model: Model) -> LeastSquares:
    _, *others = absorbed_factors(model, columns[1:])
    kind = AbsorbedLeastSquares if sum(levels.max() + 1 for levels in others) <= _MOST_DUMMIES else NestedLeastSquares
    return kind(columns, weights, model)


class AbsorbedLeastSquares(LeastSquares):
    """Least squares with its largest factor swept out, and any others as dummies."""

    def __init__(self, columns: Sequence[Array], weights: Array, model: Model) -> None:
        super().__init__(columns, weights, model)
        assert self.basis.effects is not None
        self._effects = self.basis.effects
        self._between: dict[Partition | None, BetweenLevels] = {}

    # Rows left out

    def _changes(self, selection: Selection) -> tuple[Array, Mask]:
        rescaling = selection.rescaling if isinstance(selection, Deletion) else None
        if rescaling is None or self.holds_whole_levels(rescaling.strata):
            return super()._changes(selection)
        # Rescaling a stratum moves the means of the levels that cross it. So each stratum starts from a fit of its own,
        # unless it has too few selections to repay one.
        assert isinstance(selection, UnitDeletion)
        changes = np.empty((len(self.estimate), selection.count))
        needs_refit = np.empty(selection.count, dtype=bool)
        strata = np.unique(rescaling.chosen)
        if selection.count < _PASSES_FOR_FIT * len(strata):
            stratum_of_unit = rescaling.strata.numbers[selection.units.first_rows]
            for part in chunks(selection.count, len(selection.units)):
                by_unit = np.where(stratum_of_unit == rescaling.chosen[part, None], rescaling.factors[part, None], 1.0)
                np.put_along_axis(by_unit, selection.chosen[part, None], 0, axis=-1)
                changes[:, part], needs_refit[part] = super()._changes(Reweighted(selection.units, by_unit))
            return changes, needs_refit
        for stratum in strata:
            (chosen,) = np.nonzero(rescaling.chosen == stratum)
            factors = np.where(rescaling.strata.numbers == stratum, rescaling.factors[chosen[0]], 1)
            start = AbsorbedLeastSquares([self.y, *self._variables], self.weights * factors, self.model)
            from_start, needs_refit[chosen] = start._changes(Subsets(selection.n, selection.deleted[:, chosen]))
            changes[:, chosen] = from_start + (start.estimate - self.estimate)[:, None]
        return changes, needs_refit

    def _deleted_rows(self, deleted: Indices) -> Array:
        count, width = deleted.shape
        cells = Cells(self._effects, np.repeat(np.arange(count), width), deleted.ravel())
        return cells.stretched(super()._deleted_rows(deleted))

    def _lost_with(self, deleted: Indices, directions: Array, to_coefficients: Array) -> Mask | None:
        """No slope is lost with the dummy of another factor's level. Any other loss is left to a refit."""
        return None if _moves_slopes(directions, to_coefficients).any() else np.zeros(len(to_coefficients), dtype=bool)

    # Rows drawn or reweighted

    def _products_on(self, selection: Selection, chosen: Indices) -> Array:
        products = super()._products_on(selection, chosen)
        units = units_of(selection)
        if not self.holds_whole_levels(units):
            if units not in self._between:
                numbers = np.arange(selection.n) if units is None else units.numbers
                vectors = np.vstack([self.basis.vectors, self.residuals])
                self._between[units] = BetweenLevels(self._effects, vectors, numbers)
            if isinstance(selection, UnitWeights):
                products -= self._between[units](selection.unit_multipliers(chosen))
            else:
                products -= self._between[units](selection.multipliers(chosen))
        if len(self.factors) > 1:  # hold still the dummies of the levels that a selection lacks
            eigenvalues, axes = np.linalg.eigh(products[:, :-1, :-1])
            is_idle = (np.abs(eigenvalues) < SINGULAR) & ~_moves_slopes(axes.mT, self.basis.to_coefficients)
            products[:, :-1, :-1] += (axes * is_idle[:, None]) @ axes.mT
        return products


def _moves_slopes(directions: Array, to_coefficients: Array) -> Mask:
    """Whether each of some unit vectors of coordinates has a part in a slope."""
    sizes = np.linalg.norm(to_coefficients, axis=-1)
    return np.asarray((np.abs(directions @ to_coefficients.T) > INVOLVED * sizes).any(axis=-1))


class NestedLeastSquares(LeastSquares):
    """Least squares with all its factors swept out once. Selections that split a level go to a fit with dummies."""

    @property
    def _as_dummies(self) -> list[Indices]:
        return []

    def _effects_for(self, rows: Mask | slice, weights: Array) -> Effects:
        return JointEffects([levels[rows] for levels in self.factors], weights)

    @lazy
    def _with_dummies(self) -> LeastSquares:
        return AbsorbedLeastSquares([self.y, *self._variables], self.weights, self.model)

    def for_units(self, units: Partition | None) -> LeastSquares:
        return self if self.holds_whole_levels(units) else self._with_dummies

    def _changes(self, selection: Selection) -> tuple[Array, Mask]:
        fit = self.for_units(units_of(selection))
        return super()._changes(selection) if fit is self else fit._changes(selection)

    def _lost_with(self, deleted: Indices, directions: Array, to_coefficients: Array) -> None:
        """Only a refit can tell."""


class AbsorbedPoisson(Poisson):
    """Poisson regression on the profile likelihood: at any slopes, a level's effect makes its means add up to its y."""

    def __init__(self, columns: Sequence[Array], weights: Array, model: Model) -> None:
        y, *variables = columns
        factors = absorbed_factors(model, variables)
        if model.offset is not None:  # the effects take its levels' means, whose exp could overflow
            variables[model.offset] = variables[model.offset].copy()
            Effects(factors[0], weights).sweep(variables[model.offset][None])
        has_events = _in_levels_with_events(factors, y * weights)
        super().__init__([y, *variables], weights * has_events if has_events.any() else weights, model)
        if not has_events.any():
            self.whole = self._fit(has_events, weights)

    def _fit(self, rows: Mask, weights: Array) -> Fit:
        has_events = _in_levels_with_events(self.factors, self.y * rows)
        if not has_events.any():
            is_separated = np.ones(len(self.separated), dtype=bool)
            return Fit(np.full(len(is_separated), np.nan), ~is_separated, is_separated)
        return super()._fit(rows & has_events, weights[has_events[rows]])

    def _predictors(self, linear: Array, rows: Mask | slice, weights: Array) -> Array:
        predictors = super()._predictors(linear, rows, weights)
        effects = Effects(self.factors[0][rows], self.weights[rows])
        events = effects.totals(weights * self.y[rows])
        expected = defined(effects.totals(weights * np.exp(predictors)))
        return np.asarray(predictors + np.log(np.where(events == 0, 0, events / expected))[..., effects.levels])

    @lazy
    def _cross_products(self) -> CrossProducts:
        return _WithinLevels(self.basis.vectors, self.factors[0])


def _in_levels_with_events(factors: list[Indices], events: Array) -> Mask:
    """Whether each row's levels all have some event. Any other has the effect −∞, and says nothing of the slopes."""
    return np.asarray(np.logical_and.reduce([np.bincount(levels, events)[levels] > 0 for levels in factors]))


class _WithinLevels(CrossProducts):
    """The cross-products of vectors that are swept again under each line of weights."""

    def __init__(self, vectors: Array, levels: Indices) -> None:
        super().__init__(vectors)
        self._between = BetweenLevels(Effects(levels, np.ones(len(levels))), vectors, np.arange(len(levels)))

    def __call__(self, weights: Array, is_large_work: bool = False) -> Array:
        return super().__call__(weights, is_large_work) - self._between(weights)
