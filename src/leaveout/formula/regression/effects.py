"""Fixed effects: a constant for each level of a factor, fitted without a column for any of them.

The factor with the most levels is swept out, by taking each level's mean from the response and from every column. By
Frisch, Waugh and Lovell's theorem the slopes are then those of the whole model. Any other factor becomes dummies, or
if those would be many, is swept out too.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.nodes import FormulaError, Model
from leaveout.formula.partition import Partition, totals_within
from leaveout.formula.regression.terms import MAX_CELLS, MAX_COEFFICIENTS

_WHOLE = 1e-12
"""A cell that lacks less than this share of its level's weight is the whole level."""


def absorbed_factors(model: Model, variables: Sequence[Array]) -> list[Indices]:
    """Each row's level of each absorbed factor, from the factor with the most levels to that with the fewest.

    A factor that adds nothing is left out, as states are beside the firms that lie in them.
    """
    numbered = [_level_numbers([variables[number] for number in term]) for term in model.absorbed]
    factors: list[Indices] = []
    for levels in sorted(numbered, key=np.max, reverse=True):
        if not any(is_constant_within(levels, finer) for finer in factors):
            factors.append(levels)
    return factors


def _level_numbers(columns: Sequence[Array]) -> Indices:
    """A number for each combination of the columns' values, counting from 0."""
    numbers, *others = (np.unique(column, return_inverse=True)[1] for column in columns)
    for other in others:
        _, numbers = np.unique(numbers * (other.max() + 1) + other, return_inverse=True)
    return numbers


def is_constant_within(values: Array | Indices, groups: Indices) -> bool:
    """Whether the rows of each group share one value."""
    one_of_each = np.zeros(groups.max() + 1, dtype=values.dtype)
    one_of_each[groups] = values
    return bool((one_of_each[groups] == values).all())


def ratio_or_zero(numerator: Array | float, denominator: Array) -> Array:
    """A ratio that is 0 where its denominator is, as for the mean of a level that has no weight."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))


class Effects:
    """The effects of the factor that is swept out, under some weights. `levels` has each row's level."""

    def __init__(self, levels: Indices, weights: Array) -> None:
        self.levels = levels
        self.weights = weights
        self.level_weights: Array = np.bincount(levels, weights).astype(np.float64)

    def totals(self, values: Array) -> Array:
        """The sums of (…, row) values within each level."""
        return totals_within(values, self.levels, len(self.level_weights))

    def sweep(self, vectors: Array) -> Array:
        """Take each level's weighted mean from (vector, row) values, in place. Return the lengths of what was taken."""
        squares = np.zeros(len(vectors))
        for position, vector in enumerate(vectors):
            for _ in range(2):  # the second pass takes what rounding left of the means
                means = ratio_or_zero(self.totals(vector * self.weights), self.level_weights)
                vector -= means[self.levels]
                squares[position] += self.level_weights @ means**2
        return np.sqrt(squares)

    def is_nested_in(self, groups: Indices) -> bool:
        """Whether each level's rows lie in one group, leaving aside the rows without weight."""
        is_used = self.weights > 0
        return is_constant_within(groups[is_used], self.levels[is_used])


class JointEffects(Effects):
    """The effects of several factors, swept out together. Each of `factors` has each row's level, the largest first."""

    def __init__(self, factors: Sequence[Indices], weights: Array) -> None:
        from scipy import sparse
        from scipy.sparse import csgraph

        super().__init__(factors[0], weights)
        self._others = [Effects(levels, weights) for levels in factors[1:]]
        n = len(weights)
        first, *others = (sparse.csr_array((np.ones(n), (np.arange(n), levels))) for levels in factors)
        self._dummies: Any = sparse.hstack(others, format="csr")
        weighted = self._dummies.T @ sparse.diags_array(weights)
        shared = weighted @ first
        # The other factors' normal equations, once the first is swept out
        equations = (
            weighted @ self._dummies - shared @ sparse.diags_array(ratio_or_zero(1, self.level_weights)) @ shared.T
        )
        _, linked = csgraph.connected_components(equations, directed=False)
        require_room(int(np.bincount(linked).max()), 1)
        # Some effects cannot be told from others. A slight ridge chooses among those, and further passes undo its bias.
        ridge = 1e-12 * weighted.sum(axis=1)
        self._equations: Any = (equations + sparse.diags_array(np.where(ridge > 0, ridge, 1))).tocsc()

    def sweep(self, vectors: Array) -> Array:
        from scipy.sparse.linalg import splu

        solve = splu(self._equations).solve
        squares = super().sweep(vectors) ** 2
        for _ in range(3):
            before = vectors**2 @ self.weights
            vectors -= (self._dummies @ solve(self._dummies.T @ (vectors * self.weights).T)).T
            super().sweep(vectors)
            squares += np.abs(before - vectors**2 @ self.weights)
        return np.sqrt(squares)

    def is_nested_in(self, groups: Indices) -> bool:
        return super().is_nested_in(groups) and all(effects.is_nested_in(groups) for effects in self._others)


def require_room(dummies: int, n: int) -> None:
    """Refuse the dummies of the factors beside the largest, if they would not fit for n rows."""
    most = min(MAX_COEFFICIENTS, MAX_CELLS // n)
    if dummies > most:
        raise FormulaError(
            f"the absorbed factors beside the largest have {dummies:,} levels to be fitted together, and the limit is "
            f"{most:,}. Merge levels, or for ols use clusters that each hold whole levels of every factor."
        )


class Cells:
    """The rows that a unit has in a level. `units` gives the unit of each of `rows`, in which a row may come twice.

    The methods take (vector, row) arrays that have been swept, and then multiplied by the roots of the weights.
    """

    def __init__(self, effects: Effects, units: Indices, rows: Indices | slice = slice(None)) -> None:
        level_count = len(effects.level_weights)
        keys, self._numbers = np.unique(units * level_count + effects.levels[rows], return_inverse=True)
        self.units, self.levels = np.divmod(keys, level_count)
        self._roots = np.sqrt(effects.weights[rows])
        self._weights: Array = np.bincount(self._numbers, effects.weights[rows]).astype(np.float64)
        self._level_weights = effects.level_weights[self.levels]
        shares = ratio_or_zero(self._weights, self._level_weights)
        self._is_part: Mask = (shares > 0) & (shares < 1 - _WHOLE)
        self.leverages: Array = np.where(self._is_part, shares, 0)
        """Each cell's share of its level's weight. It is 0 for a whole level, whose effect leaves with its unit."""

    def totals(self, values: Array) -> Array:
        """The sums of any (…, row) values within each cell."""
        return totals_within(values, self._numbers, len(self.units))

    def _sums(self, vectors: Array) -> Array:
        return self.totals(vectors * self._roots) * self._is_part

    def projections(self, vectors: Array) -> Array:
        """The product of the vectors in each cell with its level's dummy, scaled to length 1, as (vector, cell)."""
        return ratio_or_zero(self._sums(vectors), np.sqrt(self._level_weights))

    def stretched(self, vectors: Array) -> Array:
        """The vectors with each cell's mean divided by √(1 − its leverage).

        Leaving out a unit's stretched rows, as if there were no effects, is the same as leaving out its rows and
        fitting the effects again.
        """
        stretch = 1 / np.sqrt(1 - self.leverages) - 1
        additions = ratio_or_zero(self._sums(vectors) * stretch, self._weights)
        return vectors + additions[:, self._numbers] * self._roots

    def table(self, values: Array) -> Any:
        """A value for each cell, as a sparse (unit, level) matrix."""
        from scipy import sparse

        return sparse.csr_array((values, (self.units, self.levels)))


class BetweenLevels:
    """The part of Σ w zzᵀ that lies between the levels, which fitting the effects again would take out.

    It is Σ ssᵀ / Σw over the levels, where s is a level's Σ w z. `units` has the unit of each row.
    """

    def __init__(self, effects: Effects, vectors: Array, units: Indices) -> None:
        cells = Cells(effects, units)
        terms = cells.totals(np.vstack([effects.weights, vectors * effects.weights])).T
        self._by_size = [(cells.units[its], terms[its]) for _, its in Partition(cells.levels).by_size()]
        """For the levels with each number of cells: (level, cell) units, and (level, cell, term) Σw and Σwz."""

    def __call__(self, multipliers: Array) -> Array:
        """The (selection, vector, vector) products, from (selection, unit) multipliers of the weights."""
        products = []
        for units, terms in self._by_size:
            sums = (multipliers.take(units, axis=1).swapaxes(0, 1) @ terms).swapaxes(0, 1)  # (selection, level, term)
            products.append((sums * ratio_or_zero(1, sums[..., :1])).mT @ sums)
        return np.asarray(np.sum(products, axis=0)[:, 1:, 1:])
