"""Moments of selections, from power sums about the sample's median.

Power sums cancel when a selection is much tighter than the numbers that went into them: an outlier has
left, or a resample holds one value many times. Those few selections are marked, to be recomputed.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import CANCELLED, Array, Mask
from leaveout.formula.evaluate import reduced_columns
from leaveout.formula.nodes import Node, Reduce
from leaveout.formula.selections import Selection, Sums, Terms

_HIGHEST_POWER = {"mean": 1, "sum": 1, "skewness": 3, "kurtosis": 4}


class PowerTerms:
    """All the terms that some reducers of one sample need, each once."""

    def __init__(self, nodes: list[Reduce], columns: Mapping[str, Array]) -> None:
        terms: dict[Hashable, Array] = {}
        self.centres: dict[Node, Array] = {}
        self.ranges: dict[Node, tuple[Array, Array]] = {}
        for node in nodes:
            highest = _HIGHEST_POWER.get(node.name, 2)
            for operand, column in zip(node.operands, reduced_columns(node, columns), strict=True):
                if operand not in self.centres:
                    middle = column.shape[-1] // 2
                    self.centres[operand] = np.partition(column, middle, axis=-1)[:, [middle]]
                    terms[operand, 1] = column - self.centres[operand]
                for power in range(2, highest + 1):
                    if (operand, power) not in terms:
                        terms[operand, power] = terms[operand, power - 1] * terms[operand, 1]
                if highest == 1:
                    # Uncentred too, so that a mean of zeros is exactly 0 wherever the median lies.
                    terms[operand, "raw"], terms[operand, "abs"] = column, np.abs(column)
                    self.ranges[operand] = column.min(-1, keepdims=True), column.max(-1, keepdims=True)
            if len(node.operands) == 2:
                terms[node.operands] = terms[node.operands[0], 1] * terms[node.operands[1], 1]
        self.index = {key: position for position, key in enumerate(terms)}
        self.terms = Terms(list(terms.values()))


class Moments:
    """The moments of one sample's selections."""

    def __init__(self, powers: PowerTerms, selection: Selection) -> None:
        self._powers, self._selection, self._n = powers, selection, selection.size

    @cached_property
    def _sums(self) -> Sums:
        return self._selection.sums(self._powers.terms)

    def _sum(self, *key: Hashable) -> Array:
        return self._sums(self._powers.index[key])

    def _total(self, *key: Hashable) -> Array:
        return self._powers.terms.totals[self._powers.index[key]]

    def _cancels(self, result: Array, key: tuple[Node, Hashable], share: float = CANCELLED) -> Mask:
        return result < share * self._selection.magnitude(self._sum(*key), self._total(*key))

    def _squares(self, x: Node, share: float = CANCELLED) -> tuple[Array, Mask]:
        """Σ(x − x̄)², and where it cancels."""
        squares = np.square(self._sum(x, 1))
        squares *= -1 / self._n
        squares += self._sum(x, 2)
        return squares, self._cancels(squares, (x, 2), share)

    def value(self, node: Reduce) -> tuple[Array, Mask]:
        """The reducer on each selection, and those on which it must be recomputed."""
        x, n = node.operands[0], self._n
        match node.name:
            case "mean" | "sum":
                total = self._sum(x, "raw")
                value = np.clip(total / n, *self._powers.ranges[x]) if node.name == "mean" else total.copy()
                return value, self._cancels(self._sum(x, "abs"), (x, "abs"))
            case "cov" | "corr":
                y = node.operands[1]
                (xx, x_cancels), (yy, y_cancels) = self._squares(x), self._squares(y)
                xy = self._sum(x, y) - self._sum(x, 1) * self._sum(y, 1) / n
                value = xy / (n - 1) if node.name == "cov" else np.clip(xy / (np.sqrt(xx) * np.sqrt(yy)), -1, 1)
                return value, x_cancels | y_cancels
            case "skewness" | "kurtosis":
                return self._moment_ratio(x, _HIGHEST_POWER[node.name])
        value, cancels = self._squares(x)
        value *= 1 / np.asarray(n if node.name.endswith("_mle") else n - 1)
        return np.sqrt(value, out=value) if node.name.startswith("sd") else value, cancels

    def _moment_ratio(self, x: Node, order: int) -> tuple[Array, Mask]:
        squares, cancels = self._squares(x, CANCELLED ** (2 / order))
        variance = squares / self._n
        m1, m2, m3 = (self._sum(x, power) / self._n for power in (1, 2, 3))
        if order == 3:
            value = (m3 - m1 * (3 * m2 - 2 * m1 * m1)) / (variance * np.sqrt(variance))
        else:
            m4 = self._sum(x, 4) / self._n
            value = (m4 - m1 * (4 * m3 - m1 * (6 * m2 - 3 * m1 * m1))) / (variance * variance)
        scale = self._total(x, 2) / self._selection.n  # beyond these, higher powers overflow or lose digits
        return value, cancels | (scale > 1e130) | ((scale < 1e-130) & (scale > 0))

    def change(self, node: Reduce) -> Callable[[], Array] | None:
        """How far a mean or sum moves, from centred data. Other moments have no offset to lose digits to."""
        x, whole = node.operands[0], self._selection.n
        if node.name == "mean":
            return lambda: self._sum(x, 1) / self._n - self._total(x, 1) / whole
        if node.name == "sum":
            return lambda: self._sum(x, 1) - self._total(x, 1) + (self._n - whole) * self._powers.centres[x]
        return None
