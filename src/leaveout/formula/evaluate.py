"""Evaluate a formula on whole samples, straight from its definition."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.nodes import Apply, Column, FormulaError, Node, Number, Reduce, column_names
from leaveout.formula.operators import BINARY, UNARY
from leaveout.formula.reducers import REDUCERS


@np.errstate(all="ignore")
def evaluate(node: Node, columns: Mapping[str, Array]) -> Array:
    """The formula's value. A reducer leaves a last axis of length 1, so that it broadcasts against rows."""
    match node:
        case Number(value):
            return np.asarray(value)
        case Column(name):
            return columns[name]
        case Apply(name, (operand,)):
            return UNARY[name].function(evaluate(operand, columns))
        case Apply(name, operands):
            return reduce(BINARY[name].function, (evaluate(operand, columns) for operand in operands))
        case Reduce(name):
            settings = reducer_settings(node)
            reduced = REDUCERS[name].function(*reduced_columns(node, columns), *settings)
            return np.asarray(reduced)[..., None]
    raise FormulaError("text cannot be used as a number.")


def reduced_columns(node: Reduce, columns: Mapping[str, Array]) -> list[Array]:
    """What a reducer reduces, with a value for every row, as in `sum(1)`."""
    values = [evaluate(operand, columns) for operand in node.operands[: REDUCERS[node.name].columns]]
    shape = columns[home_column(node, columns)].shape
    return [np.ascontiguousarray(np.broadcast_to(value, shape)) for value in values]


def row_columns(node: Reduce) -> list[str]:
    """The columns whose rows a reducer runs over, leaving aside those of reducers inside it."""
    return [name for operand in node.operands for name in column_names(operand, into_reducers=False)]


def home_column(node: Reduce, columns: Mapping[str, Array]) -> str:
    """A column of the sample that the reducer runs over."""
    return next(iter(row_columns(node) or column_names(node) or columns))


def reducer_settings(node: Reduce) -> list[float]:
    """The numbers that follow a reducer's columns: the p of a quantile or a trimmed mean, and otherwise none."""
    proportion = REDUCERS[node.name].proportion
    if proportion is None:
        return []
    operand = node.operands[-1]
    names = column_names(operand)
    if names:
        raise FormulaError(f"the p of {node.name}(x, p) must be a number, and {names[0]!r} is not one.")
    p = float(evaluate(operand, {}))
    if not proportion.allows(p):
        raise FormulaError(f"the p of {node.name}(x, p) must be {proportion.rule}, not {p:g}.")
    return [p]
