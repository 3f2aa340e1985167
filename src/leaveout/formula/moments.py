"""Moments of selections, from power sums about the sample's median.

Power sums cancel when a selection is much tighter than the numbers that went into them: an outlier has
left, or a resample holds one value many times. Those few selections are marked, to be recomputed.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.formula.arrays import CANCELLED, Array, Mask, lazy
from leaveout.formula.nodes import Node, Reduce
from leaveout.formula.operators import Varied
from leaveout.formula.selections import Domain, Selection, Terms

ValuesAndCancelled = tuple[Array, Mask]
"""A value for each selection, and the selections on which it has lost digits and must be recomputed."""

_SCATTERED = np.arange(2001) * (5**0.5 - 1) / 2 % 1
"""Aperiodic positions in [0, 1), to subsample a large sample. The median of those rows is near enough to its own."""

_LEAST_OF_CENTRES = 1e-5
"""A resample's sum is recomputed if it is under this share of the centres that were added back to give it.

A mean near 0 is often under `CANCELLED` of its median, and then loses no more digits than a plain sum would.
"""


@dataclass(frozen=True)
class MomentForm:
    """A closed form from power sums. Its functions take the `Moments`, and then the reducer's operands."""

    highest_power: int
    value: Callable[..., ValuesAndCancelled]
    change: Callable[..., Array] | None = None
    """The value less that of the whole sample. Only a reducer that moves with an offset in the data needs it."""


def near_median(column: Array) -> Array:
    """A value in the middle of each data set, about which to take its sums."""
    n = column.shape[-1]
    some_values = column if n <= len(_SCATTERED) else column[:, (_SCATTERED * n).astype(np.intp)]
    middle = some_values.shape[-1] // 2
    return np.partition(some_values, middle, axis=-1)[:, middle, None].copy()


def _near_median_inside(column: Array, weights: Array) -> Array:
    """The same among the rows whose weight is positive."""
    medians = np.zeros((len(column), 1))
    for median, values, its_weights in zip(medians, column, weights, strict=True):
        (rows,) = (its_weights > 0).nonzero()
        if len(rows):
            some_values = values[rows[:: 1 + len(rows) // 1000]]  # any value near the middle will do
            median[0] = np.sort(some_values)[len(some_values) // 2]
    return medians


def are_all_inside(weights: Array | None, domain: Domain | None) -> bool:
    """Whether the columns are cut down to a domain in which every row has the weight 1, and so needs none."""
    return domain is not None and bool(np.all(weights == 1))


class PowerTerms:
    """All the terms that some reducers of one sample need, each once.

    The key `(x, k)` is the kth power of x less its median, and `(x, y)` is the product of two such first powers.
    `wanted` has each reducer with its highest power, and `columns` has each operand's values. With `weights`,
    every term is multiplied by them. With a `domain`, the columns and weights are of its rows alone.
    """

    def __init__(
        self,
        wanted: Sequence[tuple[Reduce, int]],
        columns: Mapping[Node, Array],
        weights: Array | None,
        domain: Domain | None,
    ) -> None:
        self.weights = weights
        factors = None if are_all_inside(weights, domain) else weights
        self.centres: dict[Node, Array] = {}
        self.ranges: dict[Node, tuple[Array, Array]] = {}
        terms: dict[Hashable, Array] = {}
        for x, column in columns.items():
            self.centres[x] = centre = near_median(column) if factors is None else _near_median_inside(column, factors)
            terms[x, 1] = column - centre

        uncentred = {}  # with which the rows that a subtraction leaves keep their digits, wherever the median lies
        for reducer, highest_power in wanted:
            for x in reducer.operands:
                if highest_power == 1:
                    uncentred[x] = columns[x]
                for power in range(2, highest_power + 1):
                    if (x, power) not in terms:
                        terms[x, power] = terms[x, power - 1] * terms[x, 1]
            if len(reducer.operands) == 2:
                x, y = reducer.operands
                terms[x, y] = terms[x, 1] * terms[y, 1]
        if factors is not None:
            terms = {key: term * factors for key, term in terms.items()}
        if weights is not None:
            terms["weight",] = weights
            if any(highest_power > 1 for _, highest_power in wanted):
                terms["rows",] = weights if factors is None else np.sign(weights)
        for x, column in uncentred.items():
            least = column.min(-1, keepdims=True)
            self.ranges[x] = least, column.max(-1, keepdims=True)
            terms[x, "raw"] = raw = column if factors is None else column * factors
            terms[x, "abs"] = np.abs(raw) if np.count_nonzero(least < 0) else raw  # no weight is negative
        self.index = dict(zip(terms, range(len(terms)), strict=True))
        self.terms = Terms(list(terms.values()), 2 * len(uncentred), domain)


class Moments:
    """The power sums of one sample's selections, from which the closed forms are written.

    `n` is each selection's total weight, which without weights is its count of rows. `whole_n` is the sample's.
    """

    def __init__(self, powers: PowerTerms, selection: Selection) -> None:
        self.powers = powers
        self._selection = selection
        self._sums_of_term = selection.sums(powers.terms)
        self._sums: dict[int, Array] = {}
        self.n: Any = selection.size
        self.whole_n: Any = selection.n
        self.has_lost_weight: Mask | None = None
        """Under weights, whether each selection's total is 0, or so small that it has lost its digits."""
        if powers.weights is not None:
            self.n, self.whole_n = self.sum("weight"), self.total("weight")
            self.has_lost_weight = self.n <= CANCELLED * selection.magnitude(self.n, self.whole_n)

    def divisor(self, ddof: int) -> Any:
        """n − ddof; or with weights, their total times (r − ddof)/r, for the r rows whose weight is positive."""
        if self.powers.weights is None or ddof == 0:
            return self.n - ddof
        rows = self._selection.unscaled.sums(self.powers.terms)(self.powers.index["rows",])
        return np.where(rows > ddof, self.n * (rows - ddof) / rows, np.nan)

    def sum(self, *key: Hashable) -> Array:
        """A term's sum over each selection. The array is shared, so do not change it."""
        term = self.powers.index[key]
        if term not in self._sums:
            self._sums[term] = self._sums_of_term(term)
        return self._sums[term]

    def total(self, *key: Hashable) -> Array:
        """A term's sum over the whole sample."""
        return self.powers.terms.totals[self.powers.index[key]]

    def uncentred_sum(self, x: Node) -> ValuesAndCancelled:
        """Σx, for a form whose highest power is 1."""
        if self._selection.subtracts:
            return self.sum(x, "raw"), self._cancels(self.sum(x, "abs"), (x, "abs"), CANCELLED)
        of_centres = self.n * self.powers.centres[x]
        sums = self.sum(x, 1) + of_centres
        return sums, np.abs(sums) < _LEAST_OF_CENTRES * np.abs(of_centres)

    def squares(self, x: Node, share: float = CANCELLED) -> ValuesAndCancelled:
        """Σ(x − x̄)² in a new array, and a mask of where it has cancelled to under `share` of what went into it."""
        squares = np.square(self.sum(x, 1))
        squares *= -1 / self.n
        squares += self.sum(x, 2)
        return squares, self._cancels(squares, (x, 2), share)

    def products(self, x: Node, y: Node) -> Array:
        """Σ(x − x̄)(y − ȳ)."""
        return np.asarray(self.sum(x, y) - self.sum(x, 1) * self.sum(y, 1) / self.n)

    def is_out_of_range(self, x: Node) -> Mask:
        """Whether the third and fourth powers of x overflow, or lose digits to underflow."""
        mean_square = self.total(x, 2) / self.whole_n
        return np.asarray((mean_square > 1e130) | ((mean_square < 1e-130) & (mean_square > 0)))

    def _cancels(self, result: Array, key: tuple[Node, Hashable], share: float) -> Mask:
        return result < share * self._selection.magnitude(self.sum(*key), self.total(*key))


class FromMoments(Varied):
    """A reducer on some selections, by its closed form. `recompute` mends the values that a mask marks, in place."""

    def __init__(
        self,
        base: Array,
        form: MomentForm,
        moments: Moments,
        operands: Sequence[Node],
        recompute: Callable[[Array, Mask], Array],
    ) -> None:
        self.base = base
        self._form = form
        self._moments = moments
        self._operands = operands
        self._recompute = recompute

    @lazy
    def value(self) -> Array:
        values, cancelled = self._form.value(self._moments, *self._operands)
        is_lost = self._moments.has_lost_weight
        return self._recompute(values, cancelled if is_lost is None else cancelled | is_lost)

    @lazy
    def change(self) -> Array:
        if self._form.change is None:
            return self.value - self.base
        by_rule = self._form.change(self._moments, *self._operands)
        is_lost = self._moments.has_lost_weight
        return by_rule if is_lost is None or not is_lost.any() else np.where(is_lost, self.value - self.base, by_rule)
