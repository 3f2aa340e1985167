"""Lags as columns of their own. They are taken before any row is left out or drawn, so none spans a gap or a join."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from leaveout.errors import Notice, counted
from leaveout.formula.evaluate import evaluate
from leaveout.formula.functionals import starts_run
from leaveout.formula.nodes import Apply, Column, FormulaError, Lag, Node, column_names, lags_in, reducers_in, walk
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.data import Sample
from leaveout.resampling.schemes import Scheme


def steps_of(lag: Lag) -> int:
    """The k of lag(x, k)."""
    names = column_names(lag.steps)
    if names:
        raise FormulaError(f"the k of lag(x, k) must be a number, and {names[0]!r} is not one.")
    steps = float(evaluate(lag.steps, {}))
    if not (steps >= 0 and steps.is_integer()):
        raise FormulaError(f"the k of lag(x, k) must be a whole number of at least 0, not {steps:g}.")
    return int(steps)


def name_of(column: Column) -> str:
    """The name under which `with_lags` keeps a column or its lag. No formula can spell that of a lag."""
    return f"`lag({column.name}, {steps_of(column)})`" if isinstance(column, Lag) else column.name


def as_column(node: Node) -> Node:
    return Column(name_of(node)) if isinstance(node, Lag) else node


def with_lags(sample: Sample, formulas: Sequence[Node]) -> Sample:
    """The sample with just the columns and the lags that the formulas read. A lag is missing in the first rows."""
    n = len(sample)
    nodes = [node for formula in formulas for node in walk(formula) if isinstance(node, Column)]
    columns = {}
    for name, values in sample.data.items():
        for node in filter(lambda node: node.name == name, nodes):
            steps = steps_of(node) if isinstance(node, Lag) else 0
            if n < steps + 2:
                problem = "A lag of {steps} needs at least {least:,} rows, not {n}."
                raise TooLittleData(Notice(problem, steps=counted(steps, "row"), least=steps + 2, n=n))
            columns[name_of(node)] = np.concatenate([np.full(steps, np.nan), values[: n - steps]])
    return Sample(columns, sample.label)


def require_order(formulas: Sequence[Node], scheme: Scheme) -> None:
    """Refuse a lag under a scheme that takes no account of the rows' order."""
    if lags_in(formulas) and not scheme.keeps_order:
        problem = "lag takes the rows for one time series, so it needs resampling that keeps their order."
        cure = "Use {MovingBlocks}, without weights. For a panel, add a column that is lagged within each series."
        raise FormulaError(Notice(problem, cure))


def require_one_series(sample: Sample, formulas: Sequence[Node], text_columns: Collection[str]) -> None:
    """Refuse a lag where the formulas show that the rows may be several series, which it would pair with each other.

    Fixed effects show that. So do labels that each take up one stretch of the rows, unless those labels are lagged too.
    """
    lagged = {lag.name for lag in lags_in(formulas)}
    for name, is_absorbed in _labels_in(formulas, text_columns):
        if name not in sample.data:
            continue
        labels = sample.data[name][~np.isnan(sample.data[name])]
        is_stacked = 1 < len(np.unique(labels)) == np.count_nonzero(starts_run(labels)) < len(labels)
        if is_absorbed or (is_stacked and name not in lagged):
            problem = "The labels of {name!r} may mark separate series, whose rows lag would pair with each other."
            cure = "If they do, analyse each alone with {by}. Or add the lagged column to the data yourself."
            raise FormulaError(Notice(problem, cure, name=name))


def _labels_in(formulas: Sequence[Node], text_columns: Collection[str]) -> Iterator[tuple[str, bool]]:
    """Yield each column that is a model's categories or is matched in a `where=`, and whether it is absorbed."""
    for reducer in reducers_in(formulas):
        for test in walk(reducer.where) if reducer.where else []:
            if isinstance(test, Apply) and test.name in ("==", "!="):
                yield from ((name, False) for name in column_names(test))
        for number, variable in enumerate(reducer.model.variables if reducer.model else []):
            is_absorbed = reducer.model is not None and any(number in factor for factor in reducer.model.absorbed)
            for name in column_names(reducer.operands[1 + number]):
                if is_absorbed or variable.is_categorical or name in text_columns:
                    yield name, is_absorbed
