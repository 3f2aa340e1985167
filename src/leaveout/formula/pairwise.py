"""Reducers that sum over all pairs of rows: the area under the ROC curve, and Gini's coefficient.

Each is Q / (2AB), where Q = Σᵢⱼ wᵢwⱼK(i, j) for a symmetric kernel K, and A and B are sums over rows. Row i's score is
wᵢ Σⱼ wⱼK(i, j). Leaving out some rows takes twice their scores from Q, and puts back the pairs among themselves.
"""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from leaveout.formula.arrays import CANCELLED, Array, Indices, Mask, defined, lazy
from leaveout.formula.deletions import Deletion
from leaveout.formula.functionals import Functional, Ordering, run_limits, running_sums, starts_run
from leaveout.formula.partition import Partition
from leaveout.formula.selections import Selection, Terms


class _SortedGroups:
    """Values that are sorted within groups, with the groups end to end."""

    def __init__(self, values: Array, groups: Indices | None) -> None:
        is_new_value = starts_run(values)
        self._group_limits: tuple[Indices | int, Indices | int] = 0, len(values)
        if groups is not None:
            is_new_group = starts_run(groups)
            is_new_value |= is_new_group
            self._group_limits = run_limits(is_new_group)
        self._tie_limits = run_limits(is_new_value)

    def below_and_above(self, amounts: Array) -> tuple[Array, Array]:
        """The sums of the amounts below and above each row, within its group. Ties count half on each side."""
        running = running_sums(amounts)
        tie_starts, tie_stops = self._tie_limits
        group_starts, group_stops = self._group_limits
        middle = (running[tie_starts] + running[tie_stops]) / 2
        return middle - running[group_starts], running[group_stops] - middle


class _Pairwise(Functional):
    def __init__(self, ordered_by: Array, weights: Array, divisors: list[Array]) -> None:
        """`divisors` holds each row's term of A, and each row's term of B."""
        super().__init__(weights)
        self._sorted = Ordering(ordered_by, weights)
        self._divisors = Terms([term[None] for term in divisors])
        self._stratum_scores: dict[Partition, tuple[Array, Array, Array]] = {}

    @abstractmethod
    def _kernel_sums(self, rows: Indices, groups: _SortedGroups) -> Array:
        """Σⱼ wⱼK(i, j) for each of the rows, over the rows j of its group."""

    def _scores_of(self, positions: Indices | slice, groups: Indices | None) -> Array:
        """The scores within their groups of the rows at these sorted positions."""
        rows = self._sorted.order[positions]
        sorted_groups = _SortedGroups(self._sorted.values[positions], groups)
        return self.weights[rows] * self._kernel_sums(rows, sorted_groups)

    @lazy
    def _scores(self) -> Array:
        scores = np.empty(len(self.weights))
        scores[self._sorted.order] = self._scores_of(slice(None), None)
        return scores

    @lazy
    def _pair_sum(self) -> float:
        return float(self._scores.sum())

    def _within(self, strata: Partition) -> tuple[Array, Array, Array]:
        """Each row's score within its stratum; and for each stratum, the total of those, and of the whole scores."""
        if strata not in self._stratum_scores:
            groups = strata.numbers[self._sorted.order]
            positions = np.argsort(groups, kind="stable")
            scores = np.empty(len(self.weights))
            scores[self._sorted.order[positions]] = self._scores_of(positions, groups[positions])
            within, across = strata.totals(np.stack([scores, self._scores]))
            self._stratum_scores[strata] = scores, within, across
        return self._stratum_scores[strata]

    def _among(self, deleted: Indices) -> Array:
        """Q over only the pairs within each line of `deleted` rows."""
        count, width = deleted.shape
        if width == 1:
            return np.zeros(count)
        positions = np.sort(self._sorted.positions[deleted], axis=-1)
        scores = self._scores_of(positions.ravel(), np.repeat(np.arange(count), width))
        return np.asarray(scores.reshape(count, width).sum(axis=-1))

    def _pair_sums(self, deletion: Deletion) -> Array:
        """Q on each selection."""
        (deleted,) = deletion.deleted
        lost = self._scores[deleted].sum(axis=-1)
        rescaling = deletion.rescaling
        if rescaling is None:
            return np.asarray(self._pair_sum - 2 * lost + self._among(deleted))
        # A weight w changes by aw in the stratum, and by a further −rw in the unit, where r = m/(m − 1) and a = r − 1.
        scores, within, across = self._within(rescaling.strata)
        r = rescaling.factors
        a = r - 1
        linear = rescaling.change(across[rescaling.chosen], lost)
        mixed = scores[deleted].sum(axis=-1)
        quadratic = a * a * within[rescaling.chosen] - 2 * a * r * mixed + r * r * self._among(deleted)
        return np.asarray(self._pair_sum + 2 * linear + quadratic)

    def closed_form(self, selection: Selection) -> tuple[Array, Mask] | None:
        if not isinstance(selection, Deletion):
            return None
        pair_sums = self._pair_sums(selection)
        cancelled = pair_sums < CANCELLED * self._pair_sum
        sums = selection.sums(self._divisors)
        divisors = [sums(0)[0], sums(1)[0]]
        for divisor, total in zip(divisors, self._divisors.totals, strict=True):
            cancelled |= np.abs(divisor) <= CANCELLED * np.abs(total[0])
        return defined(pair_sums / (2 * divisors[0] * divisors[1])), cancelled


class Auc(_Pairwise):
    """The area under the ROC curve. K is 1 for a case (y = 1) and a control that it outscores, and ½ if they tie."""

    def __init__(self, columns: Sequence[Array], weights: Array) -> None:
        y, score = columns
        self._is_case = y == 1
        self._case_weights = weights * y
        self._control_weights = weights - self._case_weights
        super().__init__(score, weights, [self._case_weights, self._control_weights])

        is_case = self._is_case[self._sorted.order]
        self._cases = self._sorted.order[is_case]
        self._controls = self._sorted.order[~is_case]
        case_scores = self._sorted.values[is_case]
        control_scores = self._sorted.values[~is_case]
        self._lower_controls = np.searchsorted(control_scores, case_scores, "left")
        self._no_higher_controls = np.searchsorted(control_scores, case_scores, "right")

    def at(self, weights: Array) -> Array:
        running = running_sums(weights.take(self._controls, axis=-1))
        beaten = running.take(self._lower_controls, axis=-1)
        beaten += running.take(self._no_higher_controls, axis=-1)
        cases = weights.take(self._cases, axis=-1)
        return np.asarray(np.clip(np.vecdot(cases, beaten) / (2 * cases.sum(axis=-1) * running[:, -1]), 0, 1))

    def closed_form(self, selection: Selection) -> tuple[Array, Mask] | None:
        general_form = super().closed_form(selection)
        if general_form is None:
            return None
        values, cancelled = general_form
        # If every case outscores every control, that holds exactly in each selection.
        is_perfect = self._whole > 1 - 1e-14
        return np.where(is_perfect, self._whole, np.clip(values, 0, 1)), cancelled

    def _kernel_sums(self, rows: Indices, groups: _SortedGroups) -> Array:
        controls_below, _ = groups.below_and_above(self._control_weights[rows])
        _, cases_above = groups.below_and_above(self._case_weights[rows])
        return np.where(self._is_case[rows], controls_below, cases_above)


class Gini(_Pairwise):
    """Gini's coefficient, whose kernel K is |xᵢ − xⱼ|."""

    def __init__(self, columns: Sequence[Array], weights: Array) -> None:
        (self._x,) = columns
        super().__init__(self._x, weights, [weights, weights * self._x])
        self._centred = self._x - np.median(self._x[weights > 0])

    def at(self, weights: Array) -> Array:
        """The coefficient, from the gaps between neighbouring values. Each counts once for every pair that spans it."""
        in_order = weights.take(self._sorted.order, axis=-1)
        below = np.cumsum(in_order, axis=-1)
        above = np.cumsum(in_order[:, ::-1], axis=-1)[:, ::-1]
        half_sum = np.vecdot(below[:, :-1] * above[:, 1:], np.diff(self._sorted.values))
        return defined(half_sum / (below[:, -1] * np.vecdot(weights, self._x)))

    def _kernel_sums(self, rows: Indices, groups: _SortedGroups) -> Array:
        x = self._centred[rows]
        weights = self.weights[rows]
        weight_below, weight_above = groups.below_and_above(weights)
        sum_below, sum_above = groups.below_and_above(weights * x)
        return x * (weight_below - weight_above) + sum_above - sum_below
