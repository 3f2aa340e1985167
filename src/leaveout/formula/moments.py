"""Moments of selections, from power sums about the sample's median.

Power sums cancel when a selection is much tighter than the numbers that went into them: an outlier has
left, or a resample holds one value many times. Those few selections are marked, to be recomputed.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.formula.arrays import CANCELLED, Array, Mask, lazy
from leaveout.formula.nodes import Node
from leaveout.formula.selections import Domain, Selection, Sums, Terms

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


@dataclass(frozen=True)
class WantedPowers:
    """What one reducer needs: the powers of its operands, whose values are `columns`."""

    operands: Sequence[Node]
    columns: Sequence[Array]
    highest_power: int


def near_median(column: Array) -> Array:
    """A value in the middle of each data set, about which to take its sums."""
    n = column.shape[-1]
    some_values = column if n <= len(_SCATTERED) else column[:, (_SCATTERED * n).astype(np.intp)]
    middle = some_values.shape[-1] // 2
    return np.partition(some_values, middle, axis=-1)[:, middle, None].copy()


class PowerTerms:
    """All the terms that some reducers of one sample need, each once.

    The key `(x, k)` is the kth power of x less its median, and `(x, y)` is the product of two such first powers.
    With `weights`, every term is multiplied by them. With a `domain`, the columns and weights are of its rows alone.
    """

    def __init__(self, wanted: Iterable[WantedPowers], weights: Array | None, domain: Domain | None) -> None:
        self.weights = weights
        self.centres: dict[Node, Array] = {}
        self.ranges: dict[Node, tuple[Array, Array]] = {}
        terms: dict[Hashable, Array] = {}
        has_divisor = False
        for powers in wanted:
            has_divisor |= powers.highest_power > 1
            for operand, column in zip(powers.operands, powers.columns, strict=True):
                self._add_powers(terms, operand, column, powers.highest_power)
            if len(powers.operands) == 2:
                x, y = powers.operands
                terms[x, y] = terms[x, 1] * terms[y, 1]
        if weights is not None:
            terms = {key: term * weights for key, term in terms.items()}
            terms["weight",] = weights
            if has_divisor:
                terms["rows",] = np.sign(weights)
        for operand, (least, _) in self.ranges.items():  # no weight is negative
            raw = terms[operand, "raw"]
            terms[operand, "abs"] = raw if (least >= 0).all() else np.abs(raw)
        for_subtraction = dict.fromkeys((operand, kind) for operand in self.ranges for kind in ("raw", "abs"))
        keys = [key for key in terms if key not in for_subtraction] + list(for_subtraction)
        self.index = {key: position for position, key in enumerate(keys)}
        self.terms = Terms([terms[key] for key in keys], len(for_subtraction), domain)

    def _add_powers(self, terms: dict[Hashable, Array], operand: Node, column: Array, highest_power: int) -> None:
        if operand not in self.centres:
            self.centres[operand] = self._median(column)
            terms[operand, 1] = column - self.centres[operand]
        for power in range(2, highest_power + 1):
            if (operand, power) not in terms:
                terms[operand, power] = terms[operand, power - 1] * terms[operand, 1]
        if highest_power == 1:
            # Uncentred too, so that the rows that are left keep their digits, wherever the median lies.
            terms[operand, "raw"] = column
            self.ranges[operand] = column.min(-1, keepdims=True), column.max(-1, keepdims=True)

    def _median(self, column: Array) -> Array:
        if self.weights is None:
            return near_median(column)
        medians = np.zeros((len(column), 1))
        for median, values, weights in zip(medians, column, self.weights, strict=True):
            (rows,) = (weights > 0).nonzero()
            if len(rows):
                some_values = values[rows[:: 1 + len(rows) // 1000]]  # any value near the middle will do
                median[0] = np.sort(some_values)[len(some_values) // 2]
        return medians


class Moments:
    """The power sums of one sample's selections, from which the closed forms are written.

    `n` is each selection's total weight, which without weights is its count of rows. `whole_n` is the sample's.
    """

    def __init__(self, powers: PowerTerms, selection: Selection) -> None:
        self.powers = powers
        self._selection = selection
        self.n: Any = selection.size if powers.weights is None else self.sum("weight")
        self.whole_n: Any = selection.n if powers.weights is None else self.total("weight")

    def divisor(self, ddof: int) -> Any:
        """n − ddof; or with weights, their total times (r − ddof)/r, for the r rows whose weight is positive."""
        if self.powers.weights is None or ddof == 0:
            return self.n - ddof
        rows = self._selection.unscaled.sums(self.powers.terms)(self.powers.index["rows",])
        return np.where(rows > ddof, self.n * (rows - ddof) / rows, np.nan)

    @lazy
    def has_lost_weight(self) -> Mask | bool:
        """Whether each selection's total weight is 0, or so small that it has lost its digits to cancellation."""
        if self.powers.weights is None:
            return False
        return np.asarray(self.n <= CANCELLED * self._selection.magnitude(self.n, self.whole_n))

    @lazy
    def _sums(self) -> Sums:
        return self._selection.sums(self.powers.terms)

    def sum(self, *key: Hashable) -> Array:
        """A term's sum over each selection. The array is shared, so do not change it."""
        return self._sums(self.powers.index[key])

    def total(self, *key: Hashable) -> Array:
        """A term's sum over the whole sample."""
        return self.powers.terms.totals[self.powers.index[key]]

    def uncentred_sum(self, x: Node) -> ValuesAndCancelled:
        """Σx, for a form whose highest power is 1."""
        if self._selection.subtracts:
            return self.sum(x, "raw"), self._cancels(self.sum(x, "abs"), (x, "abs"), CANCELLED)
        of_centres = self.n * self.powers.centres[x]
        sums = self.sum(x, 1) + of_centres
        return sums, (np.abs(sums) < _LEAST_OF_CENTRES * np.abs(of_centres)) | self.has_lost_weight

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
        return (result < share * self._selection.magnitude(self.sum(*key), self.total(*key))) | self.has_lost_weight
