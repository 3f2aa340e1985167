"""The jackknife of a reducer whose rows are compared with an estimate, as in mean(x < 0.6 * median(x)).

Leaving out a row moves that threshold past a few other rows or past none, and the replicates' spread never settles. So
the threshold is held at its estimate, and its own changes are added, times the reducer's slope in it. The slope is
taken over a window, as Woodruff's is for a quantile.
"""

from collections.abc import Mapping
from functools import lru_cache
from itertools import count

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import (
    Apply,
    Column,
    Node,
    Reduce,
    column_names,
    reducer_names,
    reducers_in,
    with_children,
)
from leaveout.formula.reducers import EXTREMES
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.quantiles import WINDOW, StandardError

_STEPS = {"<", "<=", ">", ">=", "round"}


@lru_cache(maxsize=1024)
def has_threshold(formula: Node) -> bool:
    """Whether some reducer of the formula has rows that take a step as an estimate moves."""
    return any(_held(node, "")[1] for node in reducers_in([formula]))


def _held(reducer: Reduce, name: str) -> tuple[Node, dict[Node, Column]]:
    """The reducer with a column in the place of each threshold, and those columns, whose names start with `name`.

    A threshold is a largest part of a step's operands that is the same in every row, and depends on the data.
    """
    thresholds: dict[Node, Column] = {}

    def held(node: Node, is_in_step: bool = False) -> Node:
        if column_names(node, into_reducers=False):
            is_in_step |= isinstance(node, Apply) and node.name in _STEPS
            return with_children(node, lambda child: held(child, is_in_step))
        if is_in_step and reducer_names(node) and not reducer_names(node) & EXTREMES:
            return thresholds.setdefault(node, Column(f"`{name} threshold {len(thresholds)}`"))
        return node

    return with_children(reducer, held), thresholds


def with_linear_thresholds(statistic: FormulaStatistic, standard_error: StandardError) -> FormulaStatistic:
    """The statistic in which each reducer is linear in its thresholds."""
    added: dict[int, dict[str, Array]] = {}
    stand_ins: dict[Node, Node] = {}
    numbers = count()

    def linear(node: Node) -> Node:
        if not has_threshold(node):
            return node
        if node not in stand_ins:
            stand_ins[node] = linear_reducer(node) if isinstance(node, Reduce) else with_children(node, linear)
        return stand_ins[node]

    def linear_reducer(reducer: Reduce) -> Node:
        held, thresholds = _held(reducer, str(next(numbers)))
        home = statistic.home(reducer)
        shape = statistic.series(home).shape
        columns = added.setdefault(home, {})
        for threshold, column in thresholds.items():
            columns[column.name] = np.broadcast_to(evaluate(threshold, statistic.columns), shape)
        at_estimates = statistic.columns | columns

        def constant(column: Column) -> Node:
            """A number that differs between the data sets, as a formula."""
            return Reduce("mean", (column,), weights=reducer.weights)

        terms = [with_children(held, linear)]
        for threshold, column in thresholds.items():
            reach = WINDOW * standard_error(statistic.rewritten([threshold], {})).T
            slope = Column(f"{column.name} slope")
            columns[slope.name] = np.broadcast_to(_slope(held, at_estimates, column.name, reach), shape)
            terms.append(Apply("*", (constant(slope), Apply("-", (linear(threshold), constant(column))))))
        return Apply("+", tuple(terms)) if thresholds else terms[0]

    return statistic.rewritten([linear(formula) for formula in statistic.formulas], added)


def _slope(node: Node, columns: Mapping[str, Array], name: str, reach: Array) -> Array:
    """A formula's slope as one column moves by `reach` each way.

    A side on which it is undefined does not count. Nor does a flat one, since among ties it moves by whole steps.
    """
    low, middle, high = (evaluate(node, {**columns, name: columns[name] + side * reach}) for side in (-1, 0, 1))
    slopes = np.array([middle - low, high - middle]) / reach
    counts = np.isfinite(slopes) & (slopes != 0)
    return np.asarray(np.where(counts, slopes, 0).sum(axis=0) / np.maximum(counts.sum(axis=0), 1))
