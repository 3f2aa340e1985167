"""A summary of one method's replicates, with its Monte Carlo standard error (MCSE)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from leaveout.formula.arrays import Array, deviations
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import (
    FormulaError,
    Node,
    Number,
    Reduce,
    column_names,
    is_nested,
    reducer_names,
    rewrite,
    substitute,
)
from leaveout.formula.parse import check_statistic, parse
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.statistic import FormulaStatistic
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import TooLittleData, tail
from leaveout.resampling.distributions import normal_quantile, t_quantile
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme
from leaveout.summaries.catalogue import Summary

RESULT_COLUMNS = ("summary", "value", "mcse", "n_used", "n_failed")
RESAMPLES = 200
_SEED = 0
_MARGIN = 2.5
_NONE = np.empty(0)
_ALPHA = parse("1 - level")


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
    return _summarise(_statistic(summary, columns, constants, level, count), count)[0]


def replicates_needed(
    summary: Summary,
    columns: Mapping[str, Array],
    constants: Mapping[str, float],
    level: float,
    count: int,
    mcse: float,
) -> float:
    """From a pilot, the count at which the summary's MCSE should be under `mcse`; NaN if the pilot cannot tell.

    The pilot's MCSE is an estimate too, so its square is taken 2.5 of its own standard errors higher, and at least
    a tenth. A rate is bounded as by Wilson, which also serves when the pilot saw only one outcome.
    """
    statistic = _statistic(summary, columns, constants, level, count)
    pilot, changes = _summarise(statistic, count)
    if statistic and _is_share(statistic):
        n = pilot.n_used
        p = min(pilot.value, 1 - pilot.value)
        p = min(0.5, (n * p + _MARGIN**2 / 2 + _MARGIN * np.sqrt(n * p * (1 - p) + _MARGIN**2 / 4)) / (n + _MARGIN**2))
        return float(1.05 * p * (1 - p) / mcse**2 * count / n)
    if not pilot.mcse > 0:
        return pilot.mcse
    squares = deviations(changes[np.isfinite(changes)]) ** 2
    margin = max(0.1, _MARGIN * squares.std() / squares.mean() / np.sqrt(len(squares)))
    return float(count * (pilot.mcse / mcse) ** 2 * (1 + margin))


def _is_share(statistic: FormulaStatistic) -> bool:
    """Whether it is a mean of 0s and 1s."""
    (formula,) = statistic.formulas
    if not (isinstance(formula, Reduce) and formula.name == "mean"):
        return False
    return bool(np.isin(evaluate(formula.operands[0], statistic.columns), (0, 1)).all())


def _statistic(
    summary: Summary, columns: Mapping[str, Array], constants: Mapping[str, float], level: float, count: int
) -> FormulaStatistic | None:
    """The summary on the good replicates, if there are any."""
    # Rounded, because 1 - 0.9 is just under 0.1 in binary, and an exact test can give just that.
    formula = rewrite(summary.tree(columns), lambda node: Number(round(1 - level, 12)) if node == _ALPHA else node)
    constants = {"level": level, **constants}
    formula = substitute(formula, {name: value for name, value in constants.items() if name not in columns})
    used = {
        name: columns[name] if name in columns else implied_end(name, columns, level) for name in column_names(formula)
    }
    good = np.ones(count, dtype=bool)
    for column in used.values():
        good &= np.isfinite(column)
    if not (n := int(good.sum())):
        return None
    used = {name: column if n == count else column[good] for name, column in used.items()}
    try:
        formula = _without_loose_columns(formula, used)
        check_statistic(formula, used)
    except FormulaError as error:
        raise FormulaError(f"summary {summary.name!r}: {error}") from None
    return FormulaStatistic([formula], [{name: c[None] for name, c in used.items()} or {"": np.zeros((1, n))}])


def _summarise(statistic: FormulaStatistic | None, count: int) -> tuple[Summarised, Array]:
    """With the replicates that the MCSE came from."""
    n = statistic.sizes[0] if statistic else 0
    if not (statistic and np.isfinite(value := float(statistic.estimate[0, 0]))):
        return Summarised(np.nan, np.nan, n, count - n), _NONE
    mcse, changes = _mcse(statistic, statistic.formulas[0])
    return Summarised(value, mcse, n, count - n), changes


def _without_loose_columns(formula: Node, columns: Mapping[str, Array]) -> Node:
    """A column that never varies may stand outside a reducer, as `truth` does in `mean(estimate) - truth`."""
    loose = column_names(formula, into_reducers=False)
    return substitute(formula, {name: columns[name][0] for name in loose if np.ptp(columns[name]) == 0})


def implied_end(name: str, columns: Mapping[str, Array], level: float) -> Array:
    """An end of the interval that a method's `estimate`, `se` and perhaps `df` imply."""
    method, upper = name.removesuffix("low").removesuffix("high"), 1 - tail(level)
    df, se = columns.get(f"{method}df"), columns[f"{method}se"]
    with np.errstate(all="ignore"):
        margin = np.where(se < 0, np.nan, se) * (normal_quantile(upper) if df is None else t_quantile(upper, df))
        return columns[f"{method}estimate"] + (margin if name.endswith("high") else -margin)


def _mcse(statistic: FormulaStatistic, formula: Node) -> tuple[float, Array]:
    """The jackknife is right for smooth functions of moments, the bootstrap for the rest, neither for extremes."""
    reducers = reducer_names(formula)
    if reducers & EXTREMES:
        return np.nan, _NONE
    try:
        if reducers & QUANTILES or is_nested(formula):
            bootstrap = Bootstrap(statistic, Scheme(), RESAMPLES, [np.random.SeedSequence(_SEED)])
            return float(bootstrap.se[0, 0]), bootstrap.replicates.changes[0, 0]
        jackknife = Jackknife(statistic, Scheme())
        return float(jackknife.se[0, 0]), jackknife.replicates[0].changes[0, 0]
    except TooLittleData:
        return np.nan, _NONE
