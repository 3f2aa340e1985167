"""A summary of one method's replicates, with its Monte Carlo standard error (MCSE)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.formula.nodes import FormulaError, Node, column_names, is_nested, reducer_names, substitute
from leaveout.formula.parse import check_statistic
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import TooLittleData, tail
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.quantiles import normal_quantile, t_quantile
from leaveout.resampling.schemes import Scheme
from leaveout.summaries.catalogue import Summary

RESAMPLES = 200
_SEED = 0


@dataclass(frozen=True)
class Summarised:
    value: float
    mcse: float
    n_used: int
    n_failed: int


def summarise_replicates(
    summary: Summary, columns: Mapping[str, Array], constants: Mapping[str, float], level: float, count: int
) -> Summarised:
    """Use those of the `count` replicates on which all the summary's columns are finite."""
    formula = summary.tree(columns)
    constants = {"level": level, **constants}
    formula = substitute(formula, {name: value for name, value in constants.items() if name not in columns})
    used = {name: columns[name] if name in columns else _end(name, columns, level) for name in column_names(formula)}
    good = np.ones(count, dtype=bool)
    for column in used.values():
        good &= np.isfinite(column)
    if not (n := int(good.sum())):
        return Summarised(np.nan, np.nan, 0, count)
    used = {name: column if n == count else column[good] for name, column in used.items()}
    try:
        formula = _without_loose_columns(formula, used)
        check_statistic(formula, used)
    except FormulaError as error:
        raise FormulaError(f"summary {summary.name!r}: {error}") from None
    statistic = FormulaStatistic([formula], [{name: c[None] for name, c in used.items()} or {"": np.zeros((1, n))}])
    if not np.isfinite(value := float(statistic.estimate[0, 0])):
        return Summarised(np.nan, np.nan, n, count - n)
    return Summarised(value, _mcse(statistic, formula), n, count - n)


def _without_loose_columns(formula: Node, columns: Mapping[str, Array]) -> Node:
    """A column that never varies may stand outside a reducer, as `truth` does in `mean(estimate) - truth`."""
    loose = column_names(formula, into_reducers=False)
    return substitute(formula, {name: columns[name][0] for name in loose if np.ptp(columns[name]) == 0})


def _end(name: str, columns: Mapping[str, Array], level: float) -> Array:
    """An end of the interval that a method's `estimate`, `se` and perhaps `df` imply."""
    method, upper = name.removesuffix("low").removesuffix("high"), 1 - tail(level)
    df, se = columns.get(f"{method}df"), columns[f"{method}se"]
    with np.errstate(all="ignore"):
        margin = np.where(se < 0, np.nan, se) * (normal_quantile(upper) if df is None else t_quantile(upper, df))
        return columns[f"{method}estimate"] + (margin if name.endswith("high") else -margin)


def _mcse(statistic: FormulaStatistic, formula: Node) -> float:
    """The jackknife is right for smooth functions of moments, the bootstrap for the rest, neither for extremes."""
    reducers = reducer_names(formula)
    if reducers & EXTREMES:
        return np.nan
    try:
        if reducers & QUANTILES or is_nested(formula):
            return float(Bootstrap(statistic, Scheme(), RESAMPLES, [np.random.SeedSequence(_SEED)]).se[0, 0])
        return float(Jackknife(statistic, Scheme()).se[0, 0])
    except TooLittleData:
        return np.nan
