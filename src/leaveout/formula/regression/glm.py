"""Logistic and Poisson regression, by Newton's method from the whole sample's fit."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from leaveout.formula.arrays import Array, Mask, lazy
from leaveout.formula.deletions import Deletion
from leaveout.formula.functionals import in_chunks
from leaveout.formula.nodes import Model
from leaveout.formula.regression.expansion import Expansion, is_worth_expanding
from leaveout.formula.regression.fit import Fit, Regression, WorkingBasis, solve_each, units_of
from leaveout.formula.regression.products import CrossProducts
from leaveout.formula.selections import Selection

_CONVERGED = 1e-7
"""The tolerance for a step's move in any linear predictor. After a smaller step, the error is about its square."""
_FLAT = 1e-10
"""The gain in log-likelihood under which a Newton step counts as gaining nothing."""
_QUICK_STEPS = 10
_MOST_STEPS = 200


class _Likelihood(Regression):
    """A generalised linear model with its canonical link."""

    def __init__(self, columns: Sequence[Array], weights: Array, model: Model) -> None:
        super().__init__(columns, weights, model)
        rows = self.weights > 0
        self.basis.vectors[:, ~rows] = 0
        self._coordinates, is_separated = self._maximise(self.basis.vectors[:, rows], rows, self.weights[rows])
        self._is_regular = not is_separated.any()
        if self._is_regular:
            self.whole = Fit(self.basis.coefficients(self._coordinates), self.basis.unidentified, self.separated.copy())
        else:
            self.whole = self._fit(rows, self.weights[rows])

    @abstractmethod
    def mean_and_variance(self, predictors: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def variance_slopes(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The first and second derivatives of the variance by the linear predictor."""

    @abstractmethod
    def _cumulant(self, predictors: Array) -> Array:
        """b(η), where a row's log-likelihood is yη − b(η)."""

    @abstractmethod
    def _first_predictors(self, y: Array, weights: Array) -> Array: ...

    def _predictors(self, linear: Array, rows: Mask | slice, weights: Array) -> Array:
        """The linear predictors of some rows, from the part that the model's columns give."""
        return linear if self.model.offset is None else linear + self.known_part[rows]

    def _swept(self, vectors: Array, rows: Mask | slice, working_weights: Array) -> Array:
        """The vectors with any fixed effects swept out again, under the working weights."""
        effects = self._effects_for(rows, working_weights)
        if effects:
            vectors = vectors.copy()
            effects.sweep(vectors)
        return vectors

    def _moments_at(self, coordinates: Array, weights: Array) -> tuple[Array, Array]:
        """The mean and the variance of every row."""
        return self.mean_and_variance(self._predictors(coordinates @ self.basis.vectors, slice(None), weights))

    def _fit(self, rows: Mask, weights: Array) -> Fit:
        """Fit some rows afresh, allowing for separation.

        Separated rows are fitted perfectly in the limit, so the finite coefficients are those of the other rows.
        """
        basis = self._basis_for(rows, weights)
        coordinates, is_separated = self._maximise(basis.vectors, rows, weights)
        coefficients = basis.coefficients(coordinates)
        if is_separated.all():
            coefficients[:] = np.nan
        elif is_separated.any():
            others = rows.copy()
            others[rows] = ~is_separated
            coefficients = self._fit(others, weights[~is_separated]).coefficients
        return Fit(coefficients, basis.unidentified, np.isnan(coefficients) & ~basis.unidentified)

    def working_basis(self) -> WorkingBasis:
        swept, weights, rotation = self._at_fit()
        effects = self._effects_for(slice(None), weights)
        return WorkingBasis(rotation @ swept * np.sqrt(weights), self.basis.to_coefficients @ rotation.T, effects)

    def _at_fit(self) -> tuple[Array, Array, Array]:
        """The swept vectors, the working weights, and the rotation that makes the vectors orthonormal under those."""
        _, variance = self._moments_at(self._coordinates, self.weights)
        weights = self.weights * variance
        swept = self._swept(self.basis.vectors, slice(None), weights)
        return swept, weights, np.linalg.inv(np.linalg.cholesky((swept * weights) @ swept.T))

    def _maximise(self, vectors: Array, rows: Mask, weights: Array) -> tuple[Array, Mask]:
        """Maximise the likelihood. Return the coordinates, and a mask of the separated rows.

        Those are the rows whose linear predictors still diverge once the likelihood has stopped rising.
        """
        y = self.y[rows]
        coordinates = vectors @ (weights * (self._first_predictors(y, weights) - self.known_part[rows]))
        typical_y = np.average(y, weights=weights) or 1.0
        for _ in range(_MOST_STEPS):
            predictors = self._predictors(coordinates @ vectors, rows, weights)
            mean, variance = self.mean_and_variance(predictors)
            swept = self._swept(vectors, rows, weights * variance)
            gradient = swept @ (weights * (y - mean))
            information = (swept * (weights * variance)) @ swept.T
            if not np.isfinite(information).all():
                break
            step, _, rank, _ = np.linalg.lstsq(information, gradient, rcond=1e-15)
            moves = step @ swept
            # After one long step, separated rows may have too little information left to take another.
            has_run_off = (variance < 1e-12 * typical_y) & (rank < len(step))
            if np.abs(moves).max() < _CONVERGED:
                return coordinates + step, has_run_off
            if gradient @ step < _FLAT * typical_y:
                is_running_off = has_run_off | ((np.abs(moves) > 0.1) & (variance < 1e-6 * typical_y))
                if is_running_off.any() or np.abs(moves).max() < 1e-4:
                    return coordinates + step, is_running_off
            coordinates = coordinates + step * self._step_length(predictors, moves, y, weights)
        return coordinates, np.ones(len(y), dtype=bool)

    def _step_length(self, predictors: Array, moves: Array, y: Array, weights: Array) -> float:
        """The step length, halved from 1 until the likelihood does not fall by more than rounding."""
        before = self._cumulant(predictors)
        rounding = 1e-13 * (weights @ np.abs(before))
        length = 1.0
        while length > 1e-12:
            gains = y * moves * length - (self._cumulant(predictors + moves * length) - before)
            if weights @ gains >= -rounding:
                break
            length /= 2
        return length

    @lazy
    def _cross_products(self) -> CrossProducts:
        return CrossProducts(self.basis.vectors)

    @lazy
    def _expansion(self) -> tuple[Expansion, Array]:
        """The expansion of the score, and the rotation from its steps to the basis's."""
        swept, _, rotation = self._at_fit()
        predictors = self._predictors(self._coordinates @ self.basis.vectors, slice(None), self.weights)
        return Expansion(self, rotation @ swept * (self.weights > 0), predictors), rotation

    def _changes(self, selection: Selection) -> tuple[Array, Mask]:
        """Find the changes by undamped Newton steps, for many selections at once. Mark slow ones for a refit.

        Where a small unit is left out, the expansion of the score gives the change, or else a start for those steps.
        """
        vectors = self.basis.vectors
        totals = np.zeros((selection.count, len(vectors)))
        needs_refit = np.ones(selection.count, dtype=bool)
        can_expand = self._is_regular and self.holds_whole_levels(units_of(selection))
        if can_expand and isinstance(selection, Deletion) and is_worth_expanding(selection, len(vectors)):
            expansion, rotation = self._expansion
            steps, is_exact = expansion.steps(selection)
            totals, needs_refit = steps @ rotation, ~is_exact
        if not (self._is_regular and needs_refit.any()):
            return self.basis.to_coefficients @ totals.T, needs_refit
        whole_mean, whole_variance = self._moments_at(self._coordinates, self.weights)
        longest_row = np.linalg.norm(vectors, axis=0).max()
        least = 1e-7 * np.average(whole_variance, weights=self.weights)

        for chosen in in_chunks(np.flatnonzero(needs_refit), max(selection.n, len(vectors) ** 2)):
            weights = selection.multipliers(chosen) * self.weights
            mean, variance = whole_mean, whole_variance
            if self.factors or totals[chosen].any():  # fixed effects move with the weights before any step is taken
                mean, variance = self._moments_at(self._coordinates + totals[chosen], weights)
            for _ in range(_QUICK_STEPS):
                gradients = (weights * (self.y - mean)) @ vectors.T
                steps, is_ill_posed = solve_each(self._cross_products(weights * variance), gradients, least)
                totals[chosen] += steps
                has_stopped = np.linalg.norm(steps, axis=-1) * longest_row < _CONVERGED
                needs_refit[chosen] = is_ill_posed | ~has_stopped
                if has_stopped.all():
                    break
                if has_stopped.any():
                    chosen = chosen[~has_stopped]
                    weights = weights[~has_stopped]
                mean, variance = self._moments_at(self._coordinates + totals[chosen], weights)
        return self.basis.to_coefficients @ totals.T, needs_refit


class Logit(_Likelihood):
    """Logistic regression of 0s and 1s."""

    def mean_and_variance(self, predictors: Array) -> tuple[Array, Array]:
        odds_against = np.exp(-np.maximum(predictors, -700))
        mean = 1 / (1 + odds_against)
        odds_against *= mean
        odds_against *= mean
        return mean, odds_against

    def variance_slopes(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return variance * (1 - 2 * mean), variance * (1 - 6 * variance)

    def _cumulant(self, predictors: Array) -> Array:
        return np.logaddexp(0, predictors)

    def _first_predictors(self, y: Array, weights: Array) -> Array:
        return 2 * y - 1


class Poisson(_Likelihood):
    """Poisson regression, whose response need not be whole."""

    def mean_and_variance(self, predictors: Array) -> tuple[Array, Array]:
        mean = np.exp(predictors)
        return mean, mean

    def variance_slopes(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        return mean, mean

    def _cumulant(self, predictors: Array) -> Array:
        return np.exp(predictors)

    def _first_predictors(self, y: Array, weights: Array) -> Array:
        typical_y = np.average(y, weights=weights) or 1.0
        return np.log((y + typical_y) / 2)
