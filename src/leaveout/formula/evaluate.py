"""Evaluate a formula on whole samples, straight from its definition."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce

import numpy as np

from leaveout.formula.arrays import LARGE, Array
from leaveout.formula.functionals import Functional, Undefined
from leaveout.formula.nodes import Apply, Column, FormulaError, Node, Number, Reduce, column_names
from leaveout.formula.operators import BINARY, OPERATORS
from leaveout.formula.reducers import REDUCERS, is_functional
from leaveout.formula.selections import Domain


def evaluate(node: Node, columns: Mapping[str, Array], reduced: Mapping[Reduce, Array] | None = None) -> Array:
    """The formula's value. A reducer leaves a last axis of length 1, so that it broadcasts against rows.

    `reduced` has the values of the outermost reducers, if those are known already.
    """
    match node:
        case Column():
            return columns[node.name]
        case Reduce():
            return reduced[node] if reduced else _reduce(node, columns)[..., None]
        case Number(value):
            return np.asarray(value)
        case Apply(name, operands):
            values = (evaluate(operand, columns, reduced) for operand in operands)
            with np.errstate(all="ignore"):
                return reduce(BINARY[name].function, values) if name in BINARY else OPERATORS[name].function(*values)
    raise FormulaError("text cannot be used as a number.")


@np.errstate(all="ignore")
def _reduce(node: Reduce, columns: Mapping[str, Array]) -> Array:
    if is_functional(node):
        estimates = [functional.estimate[output_of(node)] for functional in functionals(node, columns)]
        return np.reshape(estimates, columns[home_column(node, columns)].shape[:-1])
    weights = row_weights(node, columns)
    return by_definition(node, reduced_columns(node, columns, weights), weights)


def by_definition(node: Reduce, values: Sequence[Array], weights: Array | None) -> Array:
    """A reducer that is no functional, from its operands' values. Call it with floating-point warnings off."""
    reducer = REDUCERS[node.name]
    if weights is None and reducer.function:
        return np.asarray(reducer.function(*values, *reducer_settings(node)))
    if reducer.weighted is None:
        raise FormulaError(f"{node.name} takes no weights and no where.")
    return np.asarray(reducer.weighted(*values, weights))


def row_weights(node: Reduce, columns: Mapping[str, Array]) -> Array | None:
    """The weight of each row in a reducer, which is 0 outside its `where`. None if all rows count alike."""
    weights = None
    if node.weights is not None:
        weights = columns[node.weights.name]
        weights = np.sign(np.abs(weights)) if node.only_counts else weights
    if node.where is None:
        return weights
    is_inside = evaluate(node.where, columns)
    if not is_condition(node.where):
        is_inside = np.sign(np.abs(is_inside))
    if weights is None:
        return np.broadcast_to(is_inside, columns[home_column(node, columns)].shape)
    return np.where(weights != 0, weights * is_inside, 0)  # a condition may be undefined where the weight is 0


class DomainColumns(dict[str, Array]):
    """Some columns in a domain's rows alone. Each is cut down when it is first read."""

    def __init__(self, columns: Mapping[str, Array], domain: Domain) -> None:
        self._columns = columns
        self.domain = domain

    def __missing__(self, name: str) -> Array:
        self[name] = self._columns[name].take(self.domain.rows, axis=-1)
        return self[name]


def domain_columns(where: Node, columns: Mapping[str, Array]) -> DomainColumns | None:
    """The columns in the rows that may meet a condition, if there are some and they are of one large data set."""
    names = column_names(where)
    if not names or len(columns[names[0]]) > 1 or columns[names[0]].size <= LARGE:
        return None
    rows = np.flatnonzero(evaluate(where, columns) != 0)
    return DomainColumns(columns, Domain(rows, columns[names[0]].size)) if rows.size else None


def is_condition(node: Node) -> bool:
    """Whether the node is a comparison or a logical operation, whose value is 1, 0 or undefined."""
    return isinstance(node, Apply) and OPERATORS[node.name].is_logical


def reduced_columns(node: Reduce, columns: Mapping[str, Array], weights: Array | None = None) -> list[Array]:
    """The values of a reducer's operands, with one for every row even for a constant, as in `sum(1)`.

    A row of weight 0 gets the values of one that counts, so that nothing undefined or huge in it can matter.
    """
    shape = columns[home_column(node, columns)].shape
    values = []
    for operand in node.operands if node.model else node.operands[: REDUCERS[node.name].columns]:
        value = evaluate(operand, columns)
        values.append(np.ascontiguousarray(value if value.shape == shape else np.broadcast_to(value, shape)))
    if weights is None or (is_used := np.abs(weights) > 0).all():
        return values
    first = is_used.argmax(axis=-1)[..., None]
    has_any = is_used.any(axis=-1, keepdims=True)
    fillers = [np.where(has_any, np.take_along_axis(value, first, axis=-1), 0) for value in values]
    return [np.where(is_used, value, filler) for value, filler in zip(values, fillers, strict=True)]


def functionals(node: Reduce, columns: Mapping[str, Array], copies: Array | None = None) -> list[Functional]:
    """Build the reducer's `Functional` for each data set. `copies` says how many rows each row stands for."""
    reducer = REDUCERS[node.name]
    prepare = reducer.functional
    if reducer.counted_functional and not node.is_weighted:
        prepare = reducer.counted_functional
    if node.model and node.model.absorbed:
        prepare = reducer.absorbing_functional
    assert prepare is not None
    settings = [node.model] if node.model else reducer_settings(node)
    weights = row_weights(node, columns)
    values = [np.atleast_2d(value) for value in reduced_columns(node, columns, weights)]
    weights = np.ones(values[0].shape) if weights is None else np.atleast_2d(weights)
    if copies is not None:
        weights = weights * copies

    is_suitable = weights.sum(axis=-1) > 0
    for value in values:
        is_suitable &= np.isfinite(value).all(axis=-1)
    if reducer.response:
        is_suitable &= reducer.response.allows(values[0]).all(axis=-1)
    prepared = []
    for data_set, data_set_weights in enumerate(weights):
        functional: Functional = Undefined(len(node.model.regressors) if node.model else 1)
        if is_suitable[data_set]:
            with suppress(np.linalg.LinAlgError):  # products of the columns have overflowed
                functional = prepare([value[data_set] for value in values], data_set_weights, *settings)
        prepared.append(functional)
    return prepared


def output_of(node: Reduce) -> int:
    """Which of its functional's outputs the node stands for."""
    return node.model.positions[str(node.coefficient)] if node.model else 0


def home_column(node: Reduce, columns: Iterable[str]) -> str:
    """A column of the sample that the reducer runs over."""
    return next(iter(node.row_columns or node.contents.names or columns))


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


def quantile_p(node: Reduce) -> float:
    """The p of a quantile, a median, a minimum or a maximum."""
    (p,) = reducer_settings(node) or [REDUCERS[node.name].fixed_p]
    return p
