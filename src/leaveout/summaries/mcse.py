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
from leaveout.summaries.comparisons import compare_text

RESULT_COLUMNS = ("summary", "value", "mcse", "n_used", "n_failed")
RESAMPLES = 200
_SEED = 0
_MARGIN = 2.5
"""How many standard errors of safety a pilot's estimate gets."""
_NO_CHANGES = np.empty(0)
_ALPHA = parse("1 - level")


@dataclass(frozen=True)
class Summarised:
    """A summary's value and MCSE, and how many replicates it used and had to leave out."""

    value: float
    mcse: float
    n_used: int
    n_failed: int


def summarise_replicates(
    summary: Summary, columns: Mapping[str, Array], constants: Mapping[str, float], level: float, count: int
) -> Summarised:
    """Use those of the `count` replicates on which all the summary's columns are finite."""
    statistic = _statistic(summary, columns, constants, level, count)
    result, _ = _summarise(statistic, count)
    return result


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
        rarer_share = min(pilot.value, 1 - pilot.value)
        p = min(0.5, _wilson_upper_bound(rarer_share, pilot.n_used))
        return float(1.05 * p * (1 - p) / mcse**2 * count / pilot.n_used)
    if not pilot.mcse > 0:
        return pilot.mcse
    squares = deviations(changes[np.isfinite(changes)]) ** 2
    margin = max(0.1, _MARGIN * squares.std() / squares.mean() / np.sqrt(len(squares)))
    return float(count * (pilot.mcse / mcse) ** 2 * (1 + margin))


def _wilson_upper_bound(p: float, n: int) -> float:
    z = _MARGIN
    return float((n * p + z**2 / 2 + z * np.sqrt(n * p * (1 - p) + z**2 / 4)) / (n + z**2))


def _is_share(statistic: FormulaStatistic) -> bool:
    """Whether it is a mean of 0s and 1s."""
    (formula,) = statistic.formulas
    if not (isinstance(formula, Reduce) and formula.name == "mean"):
        return False
    return bool(np.isin(evaluate(formula.operands[0], statistic.columns), (0, 1)).all())


def _statistic(
    summary: Summary, columns: Mapping[str, Array], constants: Mapping[str, float], level: float, count: int
) -> FormulaStatistic | None:
    """The summary as a statistic of the replicates on which its columns are finite, if there are any."""
    formula = _with_constants(summary.tree(columns), columns, constants, level)
    try:
        formula, columns = compare_text(formula, columns)
    except FormulaError as error:
        raise FormulaError(f"summary {summary.name!r}: {error}") from None
    used = {}
    is_good = np.ones(count, dtype=bool)
    for name in column_names(formula):
        used[name] = columns[name] if name in columns else implied_end(name, columns, level)
        is_good &= np.isfinite(used[name])
    n = int(is_good.sum())
    if n == 0:
        return None
    if n < count:
        used = {name: column[is_good] for name, column in used.items()}
    try:
        formula = _without_loose_columns(formula, used)
        check_statistic(formula, used)
    except FormulaError as error:
        raise FormulaError(f"summary {summary.name!r}: {error}") from None
    sample = {name: column[None] for name, column in used.items()}
    # A formula of constants, such as mean(truth), still needs rows to run over.
    return FormulaStatistic([formula], [sample or {"": np.zeros((1, n))}])


def _with_constants(formula: Node, columns: Mapping[str, Array], constants: Mapping[str, float], level: float) -> Node:
    """Put in the level, and the constants that no column hides."""
    # Rounded, because 1 - 0.9 is just under 0.1 in binary, and an exact test can give just that.
    alpha = Number(round(1 - level, 12))
    formula = rewrite(formula, lambda node: alpha if node == _ALPHA else node)
    constants = {"level": level, **constants}
    return substitute(formula, {name: value for name, value in constants.items() if name not in columns})


def _summarise(statistic: FormulaStatistic | None, count: int) -> tuple[Summarised, Array]:
    """The result, and the jackknife's or the bootstrap's changes that its MCSE came from."""
    if statistic is None:
        return Summarised(np.nan, np.nan, 0, count), _NO_CHANGES
    (n,) = statistic.sizes
    value = float(statistic.estimate[0, 0])
    if not np.isfinite(value):
        return Summarised(np.nan, np.nan, n, count - n), _NO_CHANGES
    mcse, changes = _mcse(statistic, statistic.formulas[0])
    return Summarised(value, mcse, n, count - n), changes


def _without_loose_columns(formula: Node, columns: Mapping[str, Array]) -> Node:
    """A column that never varies may stand outside a reducer, as `truth` does in `mean(estimate) - truth`."""
    loose = column_names(formula, into_reducers=False)
    return substitute(formula, {name: columns[name][0] for name in loose if np.ptp(columns[name]) == 0})


def implied_end(name: str, columns: Mapping[str, Array], level: float) -> Array:
    """An end of the interval that a method's `estimate`, `se` and perhaps `df` imply."""
    method = name.removesuffix("low").removesuffix("high")
    se = columns[f"{method}se"]
    df = columns.get(f"{method}df")
    upper = 1 - tail(level)
    with np.errstate(all="ignore"):
        quantile = normal_quantile(upper) if df is None else t_quantile(upper, df)
        margin = np.where(se < 0, np.nan, se) * quantile
        return columns[f"{method}estimate"] + (margin if name.endswith("high") else -margin)


def _mcse(statistic: FormulaStatistic, formula: Node) -> tuple[float, Array]:
    """The jackknife is right for smooth functions of moments, the bootstrap for the rest, neither for extremes."""
    reducers = reducer_names(formula)
    if reducers & EXTREMES:
        return np.nan, _NO_CHANGES
    try:
        if reducers & QUANTILES or is_nested(formula):
            bootstrap = Bootstrap(statistic, Scheme(), RESAMPLES, [np.random.SeedSequence(_SEED)])
            return float(bootstrap.se[0, 0]), bootstrap.replicates.changes[0, 0]
        jackknife = Jackknife(statistic, Scheme())
        return float(jackknife.se[0, 0]), jackknife.replicates[0].changes[0, 0]
    except TooLittleData:
        return np.nan, _NO_CHANGES
