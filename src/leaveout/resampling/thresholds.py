"""The jackknife of a formula whose rows are compared with an estimate, as in mean(x < 0.6 * median(x)).

Leaving out a row moves that threshold past a few other rows or past none, and the replicates' spread never settles. So
the threshold is held at its estimate, and its own changes are added, times the formula's slope in it. The slope is
taken over a window, as Woodruff's is for a quantile.

Tied rows cross a threshold all at once, which no slope describes. The estimate may be wrong by such a step.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import count, permutations
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.nodes import (
    WEIGHTS,
    Apply,
    Column,
    Node,
    Number,
    Reduce,
    column_names,
    reducer_names,
    reducers_in,
    walk,
    with_children,
)
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.statistic import FormulaStatistic

_STEPS = {"<", "<=", ">", ">=", "==", "!=", "round"}
_SPACING = 0.25
_MOVES = np.arange(-10, 11) * _SPACING
"""How far a threshold is moved, in its standard errors."""
_SLOPE_REACH = 2
"""The slope is taken over this many standard errors on either side."""


@lru_cache(maxsize=1024)
def has_threshold(formula: Node) -> bool:
    """Whether some reducer of the formula has rows that take a step as an estimate moves."""
    return _replaced(formula, lambda threshold, compared: Number(0)) is not formula


def _replaced(node: Node, replacement: Callable[[Node, Sequence[str]], Node], compared: Sequence[str] = ()) -> Node:
    """The formula with something else for each threshold, given the names of the columns that are compared with it."""
    if compared and _is_threshold(node):
        return replacement(node, compared)
    if isinstance(node, Reduce):
        compared = ()
    elif _is_step(node):
        compared = column_names(node, into_reducers=False) or compared
    return with_children(node, lambda child: _replaced(child, replacement, compared))


def _is_step(node: Node) -> bool:
    return isinstance(node, Apply) and node.name in _STEPS


def _is_threshold(node: Node) -> bool:
    """Whether a part of a step's operands is an estimate: the same in every row, and with no step or extreme in it."""
    names = reducer_names(node)
    if not names or names & EXTREMES or column_names(node, into_reducers=False):
        return False
    return not any(map(_is_step, walk(node, into_reducers=False)))


class Limits(NamedTuple):
    """What its thresholds require of each component's jackknife, as (component, data set)."""

    least_se: Array
    """The component's largest step as a threshold moves. Those of several thresholds add in squares."""
    most_df: Array
    """The least df of any of its thresholds."""


def with_linear_thresholds(
    statistic: FormulaStatistic, se_and_df: Callable[[FormulaStatistic], tuple[Array, Array]]
) -> tuple[FormulaStatistic, Limits]:
    """The statistic made linear in its thresholds. `se_and_df` jackknifes another under the scheme in use."""
    least_se, most_df = np.zeros(statistic.estimate.shape), np.full(statistic.estimate.shape, np.inf)
    while any(map(has_threshold, statistic.formulas)):  # a threshold may have thresholds of its own
        held = _Held(statistic)
        formulas = list(held.formulas)
        for threshold, estimate in held.estimates.items():
            (se,), df = se_and_df(statistic.rewritten([threshold], {}))
            components = held.components_with(threshold)
            slopes, steps = _slope_and_step(held.moved(threshold, se, components))
            least_se[components] = np.hypot(least_se[components], steps)
            most_df[components] = np.fmin(most_df[components], df)
            change = Apply("-", (threshold, held.constant(estimate)))
            for component, slope in zip(components, np.where(se > 0, slopes / se, 0), strict=True):
                formulas[component] = Apply("+", (formulas[component], Apply("*", (held.constant(slope), change))))
        statistic = statistic.rewritten(formulas, held.columns)
    return statistic, Limits(least_se, most_df)


class _Held:
    """A statistic's formulas with a column in the place of each threshold, which holds it at its estimate."""

    def __init__(self, statistic: FormulaStatistic) -> None:
        self._statistic = statistic
        self._names = (f"`held {number}`" for number in count(len(statistic.columns)))
        self._places: dict[Node, dict[int, str]] = defaultdict(dict)
        """The name of each threshold's column, in each sample whose rows are compared with it."""
        self.formulas = [_replaced(formula, self._place) for formula in statistic.formulas]
        self.estimates = dict(zip(self._places, statistic.rewritten(list(self._places), {}).estimate, strict=True))
        self.columns: dict[int, dict[str, Array]] = defaultdict(dict)
        """The columns that are added to each sample."""
        for threshold, estimate in self.estimates.items():
            self._fill(self._places[threshold], estimate)

    def _place(self, threshold: Node, compared: Sequence[str]) -> Column:
        sample = next(number for number, columns in enumerate(self._statistic.samples) if compared[0] in columns)
        return Column(self._places[threshold].setdefault(sample, next(self._names)))

    def _fill(self, names: dict[int, str], values: Array) -> None:
        for sample, name in names.items():
            self.columns[sample][name] = np.broadcast_to(values[:, None], self._statistic.series(sample).shape)

    def components_with(self, threshold: Node) -> list[int]:
        names = set(self._places[threshold].values())
        return [component for component, formula in enumerate(self.formulas) if names & set(column_names(formula))]

    def moved(self, threshold: Node, se: Array, components: list[int]) -> Array:
        """Some components' values after each of the threshold's `_MOVES`, as (move, component, data set)."""
        formulas = [self.formulas[component] for component in components]
        values = []
        for move in _MOVES:
            self._fill(self._places[threshold], self.estimates[threshold] + move * se)
            values.append(self._statistic.rewritten(formulas, self.columns).estimate)
        self._fill(self._places[threshold], self.estimates[threshold])
        return np.array(values)

    def constant(self, values: Array) -> Node:
        """A number for each data set, as a formula."""
        name = next(self._names)
        self._fill({0: name}, values)
        return Reduce("mean", (Column(name),), weights=None if self._statistic.weights is None else WEIGHTS)


def _slope_and_step(values: Array) -> tuple[Array, Array]:
    """From a formula's values at `_MOVES`: its slope per standard error, and its largest step beyond that slope.

    A side on which it is undefined has no part in the slope. Nor has a flat one, since among ties it moves by steps.
    """
    low, middle, high = values[np.isin(_MOVES, [-_SLOPE_REACH, 0, _SLOPE_REACH])]
    sides = np.array([middle - low, high - middle]) / _SLOPE_REACH
    counts = np.isfinite(sides) & (sides != 0)
    slope = np.where(counts, sides, 0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    steps = np.abs(np.diff(values, axis=0) - slope * _SPACING)
    return slope, np.max(steps, axis=0, where=np.isfinite(steps), initial=0)


def comparisons_with_quantiles(formula: Node) -> list[tuple[Node, Node]]:
    """Return the pair (a, b) for each comparison such as `a > quantile(b, 0.95)`."""
    return [
        (side, other.operands[0])
        for node in walk(formula)
        if isinstance(node, Apply) and node.name in ("<", "<=", ">", ">=")
        for side, other in permutations(node.operands)
        if isinstance(other, Reduce) and other.name in QUANTILES
    ]


def is_fixed_share(formula: Node) -> bool:
    """Whether a formula only counts the rows on one side of their own quantile, as `mean(x > median(x))` does."""

    def counts_one_side(reducer: Reduce) -> bool:
        if reducer.name not in ("mean", "sum") or not _is_step(reducer.operands[0]):
            return False
        comparison = reducer.operands[0]
        has_same_rows = all(inner.where == reducer.where for inner in reducers_in([comparison]))
        return has_same_rows and any(side == column for side, column in comparisons_with_quantiles(comparison))

    return has_threshold(formula) and all(map(counts_one_side, reducers_in([formula], into_reducers=False)))


def meets_ties(statistic: FormulaStatistic) -> Mask:
    """Whether each component compares a threshold with columns that all have many ties, in each data set."""
    is_tied = np.zeros(statistic.estimate.shape, dtype=bool)

    def look(component: int, threshold: Node, compared: Sequence[str]) -> Node:
        is_tied[component] |= np.all([_has_many_ties(statistic, name) for name in compared], axis=0)
        return _replaced(threshold, partial(look, component))  # which may have thresholds of its own

    for component, formula in enumerate(statistic.formulas):
        if has_threshold(formula):
            _replaced(formula, partial(look, component))
    return is_tied


def _has_many_ties(statistic: FormulaStatistic, name: str) -> list[bool]:
    """Whether a column has a tie of over √n/2 rows in each data set. Their share is then more than a share's se."""
    lines = list(statistic.columns[name])
    if statistic.weights is not None:
        lines = [line[weights > 0] for line, weights in zip(lines, statistic.weights, strict=True)]
    return [np.unique_counts(line).counts.max(initial=0) > max(1, len(line) ** 0.5 / 2) for line in lines]
