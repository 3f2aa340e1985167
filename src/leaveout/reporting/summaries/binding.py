"""A summary's formula joined to its columns: text, the ends that an se implies, and values that are missing."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, reduce
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import (
    Apply,
    Column,
    FormulaError,
    Node,
    Number,
    Reduce,
    Text,
    column_names,
    reducers_in,
    rewrite,
    substitute,
    walk,
)
from leaveout.reporting.summaries.catalogue import Summary, at_level, end_and_level, is_end
from leaveout.resampling.checks import tail
from leaveout.resampling.distributions import t_quantile


class Bound(NamedTuple):
    """A formula with the columns of numbers that it reads, and where it lacks a value that it needs."""

    formula: Node
    columns: dict[str, Array]
    is_missing: Mask


def bind(summary: Summary, columns: Mapping[str, Array], constants: Mapping[str, float], level: float) -> Bound:
    """Join a summary to some columns. The names that stand for other cells stay in the formula."""
    formula = _formula(summary, (*columns, *constants), level)
    unbound = [name for name in column_names(formula) if name not in columns]
    formula = substitute(formula, {name: constants[name] for name in unbound if name in constants})
    formula, columns = _compare_text(formula, columns)
    names = [name for name in column_names(formula) if name not in summary.other_cells]
    read = {name: columns[name] if name in columns else implied_end(name, columns, level) for name in names}
    missing = {}
    for name, column in read.items():
        if mask_of(name) in columns:
            missing[name] = columns[mask_of(name)] != 0
        else:
            missing[name] = np.isnan(column) if name in columns and is_end(name) else ~np.isfinite(column)
    needs = [formula, *map(_needed_by, reducers_in([formula]))] if any(map(np.any, missing.values())) else []
    return Bound(formula, read, _any([_lacks(node, read, missing) for node in needs]))


@lru_cache(maxsize=1024)  # thousands of blocks may have the same columns
def _formula(summary: Summary, available: tuple[str, ...], level: float) -> Node:
    return at_level(summary.tree(available), level)


# Values that are missing


def mask_of(name: str) -> str:
    """Return the name of the column that is 1 where a `per_replicate` value is missing. Any other NaN is undefined."""
    return f"{name} is missing"


def lacks_value(column: Array) -> Mask:
    return np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)


def _needed_by(reducer: Reduce) -> Node:
    """Return a formula that needs what a reducer needs of a row: its operands, unless the row fails its `where`."""
    operands = Apply("+", reducer.operands)
    return operands if reducer.where is None else Apply("if_else", (reducer.where, operands, Number(0)))


def _lacks(node: Node, columns: Mapping[str, Array], missing: Mapping[str, Mask]) -> Mask:
    """Return the rows on which a formula needs a missing value, leaving aside the reducers in it."""
    if isinstance(node, Column) and node.name in missing:
        return missing[node.name]
    parts = [_lacks(operand, columns, missing) for operand in node.operands] if isinstance(node, Apply) else []
    if isinstance(node, Apply) and node.name == "if_else":
        test = node.operands[0]
        if not reducers_in([test]) and columns.keys() >= set(column_names(test)):
            parts[1:] = [np.where(evaluate(test, columns) != 0, parts[1], parts[2])]
    return _any(parts)


def _any(masks: list[Any]) -> Mask:
    return np.asarray(reduce(np.logical_or, masks, False))


def restricted(node: Node, marks: str) -> Node:
    """Return a reducer that runs over only the rows that the column `marks` marks. Any other node stays as it is."""
    if not isinstance(node, Reduce):
        return node
    if node.where is None:
        return replace(node, where=Column(marks))
    return replace(node, where=Apply("if_else", (Column(marks), node.where, Number(0))))


# Text, as in `mean(model == "x1 + x2")`. A column of text holds objects, with None for no value.


def compared_with_text(formula: Node) -> set[str]:
    """The columns that the formula compares with text in quotes."""
    tests = [node for node in walk(formula) if isinstance(node, Apply) and node.name in ("==", "!=")]
    with_text = [test for test in tests if any(isinstance(side, Text) for side in test.operands)]
    return {side.name for test in with_text for side in test.operands if isinstance(side, Column)}


def _compare_text(formula: Node, columns: Mapping[str, Array]) -> tuple[Node, dict[str, Array]]:
    """Return the formula and columns with each comparison of text made a column of 0s and 1s; NaN for no value."""
    texts = {name: column for name, column in columns.items() if column.dtype == object}
    numbers = {name: column for name, column in columns.items() if name not in texts}

    def side(node: Node) -> Array | None:
        if isinstance(node, Text):
            return np.array(node.value, dtype=object)
        return texts.get(node.name) if isinstance(node, Column) else None

    def compared(node: Node) -> Node:
        if not (isinstance(node, Apply) and node.name in ("==", "!=") and column_names(node)):
            return node
        left, right = map(side, node.operands)
        if left is None or right is None:
            return node
        holds = (left == right) == (node.name == "==")
        has_no_value = lacks_value(left) | lacks_value(right)
        numbers[repr(node)] = np.where(has_no_value, np.nan, holds)
        return Column(repr(node))

    formula = rewrite(formula, compared) if texts else formula
    for node in walk(formula):
        if isinstance(node, Column) and node.name in texts:
            raise FormulaError(f'{node.name!r} holds text. Compare it, as in mean({node.name} == "a").')
        if isinstance(node, Text):
            raise FormulaError(f"{node.value!r} is text, so compare it with a column of text, by == or !=.")
    return formula, numbers


# The ends that an se implies


def implied_end(name: str, columns: Mapping[str, Array], level: float) -> Array:
    """An end of the interval that a method's `estimate`, `se` and perhaps `df` imply; NaN unless it is finite."""
    end, other_level = end_and_level(name)
    method = end.removesuffix("low").removesuffix("high")
    se = columns[f"{method}se"]
    df = columns.get(f"{method}df")
    beyond = tail(other_level or level)
    with np.errstate(all="ignore"):
        # Importing SciPy for one normal quantile would take longer than all the summaries of a small study.
        quantile = -NormalDist().inv_cdf(beyond) if df is None else t_quantile(1 - beyond, df)
        values = se * (quantile if end.endswith("high") else -quantile)
        values += columns[f"{method}estimate"]
    values[(se < 0) | np.isinf(values)] = np.nan
    return values
