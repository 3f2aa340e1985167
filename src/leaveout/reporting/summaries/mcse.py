"""A summary of one method's replicates, with its Monte Carlo standard error (MCSE)."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, chunks, deviations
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
    is_nested,
    reducer_names,
    rewrite,
    substitute,
    walk,
)
from leaveout.formula.parse import check_statistic
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.statistic import FormulaStatistic
from leaveout.reporting.summaries.catalogue import FAILED, Summary, at_level, end_and_level, is_end
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import TooLittleData, tail
from leaveout.resampling.distributions import normal_quantile, t_quantile
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme

# Text in a summary, as in `mean(model == "x1 + x2")`. A column of text holds objects, with None for no value.


def lacks_value(column: Array) -> Mask:
    return np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)


def compared_with_text(formula: Node) -> set[str]:
    """The columns that the formula compares with text in quotes."""
    tests = [node for node in walk(formula) if isinstance(node, Apply) and node.name in ("==", "!=")]
    with_text = [test for test in tests if any(isinstance(side, Text) for side in test.operands)]
    return {side.name for test in with_text for side in test.operands if isinstance(side, Column)}


def compare_text(formula: Node, columns: Mapping[str, Array]) -> tuple[Node, dict[str, Array]]:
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

    formula = rewrite(formula, compared)
    for node in walk(formula):
        if isinstance(node, Column) and node.name in texts:
            raise FormulaError(f'{node.name!r} holds text. Compare it, as in mean({node.name} == "a").')
        if isinstance(node, Text):
            raise FormulaError(f"{node.value!r} is text, so compare it with a column of text, by == or !=.")
    return formula, numbers


# The few replicates that sway a summary, as fits that diverge without an error do.

_FEWEST_REPLICATES = 100
_MOST_OF_VARIANCE = 0.9
_FEW = 5
_LARGEST_SHARE = 0.05
_GAP = 10


@np.errstate(invalid="ignore")
def variance_shares(influences: Array) -> Array:
    """Return each replicate's share of the squared MCSE, along the last axis."""
    squares = (influences / np.abs(influences).max(axis=-1, keepdims=True)) ** 2
    return np.asarray(squares / squares.sum(axis=-1, keepdims=True))


@np.errstate(over="ignore")
def may_have_outliers(influences: Array) -> Mask:
    """Screen influences along the last axis for outliers. The test is quick, and is true for all that have any.

    If a share k of them has a share s of the squares, their mean size is at most √(ks) + √((1 − k)(1 − s)) of their
    root mean square, by Cauchy and Schwarz.
    """
    count = influences.shape[-1]
    if count < _FEWEST_REPLICATES:
        return np.zeros(influences.shape[:-1], dtype=bool)
    k, s = _LARGEST_SHARE, _MOST_OF_VARIANCE
    root_mean_square = np.sqrt(np.einsum("...i,...i", influences, influences) / count)
    most = (math.sqrt(k * s) + math.sqrt((1 - k) * (1 - s))) * root_mean_square
    return np.asarray(np.abs(influences).mean(axis=-1) < most)


def outliers(influences: Array) -> Indices:
    """Return the positions of the replicates that stand apart, from the wildest.

    They are at most one in twenty, make nine tenths of the squared MCSE, and are ten times as far out as any other.
    """
    if not may_have_outliers(influences):
        return np.empty(0, dtype=np.intp)
    distances = np.abs(influences - np.median(influences))
    most = int(_LARGEST_SHARE * len(influences))
    furthest = np.argpartition(-distances, most)[: most + 1]
    furthest = furthest[np.argsort(-distances[furthest])]
    are_enough = np.cumsum(variance_shares(influences)[furthest[:-1]]) >= _MOST_OF_VARIANCE
    stand_apart = distances[furthest[:-1]] >= _GAP * distances[furthest[1:]]
    others_vary = distances[furthest[-1]] > 0  # a count that is nearly always 0 has no outliers
    counts = np.flatnonzero(are_enough & stand_apart & others_vary) + 1
    return furthest[: counts.max(initial=0)]


def dominant(influences: Array) -> Indices:
    """Return the positions of the fewest replicates that make nine tenths of the squared MCSE.

    There are none if that takes more than five replicates, or more than one in 100.
    """
    shares = variance_shares(influences)
    few = min(_FEW, len(shares) // _FEWEST_REPLICATES)
    largest = np.argpartition(-shares, few)[:few]
    largest = largest[np.argsort(-shares[largest])]
    needed = int(np.searchsorted(np.cumsum(shares[largest]), _MOST_OF_VARIANCE)) + 1
    return largest[: needed if needed <= few else 0]


# A summary of one method's replicates, with its Monte Carlo standard error (MCSE)

RESULT_COLUMNS = ("summary", "value", "mcse", "n_used", "n_failed")
RESAMPLES = 200
LEAST_BATCH = 4
"""The fewest groups of one size that are jackknifed as a batch. Fewer gain little from one."""
_SEED = 0
_MARGIN = 2.5
"""How many standard errors of safety a pilot's estimate gets."""
_NO_CHANGES = np.empty(0)
_ARITHMETIC = ("+", "-", "*", "/", "negative")


@dataclass(frozen=True)
class Summarised:
    """A summary's value and MCSE, and how many replicates it used and had to leave out."""

    value: float
    mcse: float
    n_used: int
    n_failed: int

    @property
    def row(self) -> tuple[float, float, int, int]:
        """The values of the `RESULT_COLUMNS` that follow the summary's name."""
        return self.value, self.mcse, self.n_used, self.n_failed


@dataclass(frozen=True)
class RateScale:
    """A summary that is a rate in other units, such as a percentage: its values at the rates 0 and 1."""

    never: float = 0
    always: float = 1


class Measurement:
    """A summary of `count` replicates. It uses those on which all its columns are finite, or are an interval's ends."""

    def __init__(
        self, summary: Summary, columns: Mapping[str, Array], constants: Mapping[str, float], level: float, count: int
    ) -> None:
        self.count = count
        self.is_used: Mask = np.ones(count, dtype=bool)
        self._columns: dict[str, Array] = {}
        formula = at_level(summary.tree([*columns, *constants]), level)
        formula = substitute(formula, {name: value for name, value in constants.items() if name not in columns})
        try:
            formula, columns = compare_text(formula, columns)
            for name in column_names(formula):
                self._add_column(name, columns, level)
            self.n_used = int(self.is_used.sum())
            if self.n_used:
                formula = self._without_loose_columns(formula)
                check_statistic(formula, self._columns)
        except FormulaError as error:
            raise FormulaError(f"summary {summary.name!r}: {error}") from None
        self.formula = formula

        # In `coverage * (1 - failure_rate)`, the rate is of all replicates, and the coverage of those that are used.
        failure_columns = [name for name in column_names(formula) if name.rpartition(".")[2] == FAILED]
        has_left_out = self.n_used < count
        self._rates_of_all = {Reduce("mean", (Column(name),)): name for name in failure_columns if has_left_out}

    def _add_column(self, name: str, columns: Mapping[str, Array], level: float) -> None:
        column = columns[name] if name in columns else implied_end(name, columns, level)
        may_be_infinite = name in columns and is_end(name)
        self.is_used &= ~np.isnan(column) if may_be_infinite else np.isfinite(column)
        self._columns[name] = column

    def _without_loose_columns(self, formula: Node) -> Node:
        """Substitute the value of each constant column outside a reducer, as `truth` in `mean(estimate) - truth`."""
        loose = {name: self.used_columns[name] for name in column_names(formula, into_reducers=False)}
        return substitute(formula, {name: column[0] for name, column in loose.items() if (column == column[0]).all()})

    @cached_property
    def used_columns(self) -> dict[str, Array]:
        """The columns that the formula reads, on the replicates that are used."""
        if self.n_used == self.count:
            return self._columns
        return {name: column[self.is_used] for name, column in self._columns.items()}

    @cached_property
    def _statistic(self) -> FormulaStatistic:
        sample = {name: column[None] for name, column in self.used_columns.items()}
        # A formula of constants, such as mean(truth), still needs rows to run over.
        return FormulaStatistic([self.formula], [sample or {"": np.zeros((1, self.n_used))}])

    @cached_property
    def value(self) -> float:
        """The summary's value, or NaN where it is undefined.

        Only an infinite end of an interval can make it infinite.
        """
        if not self.n_used:
            return np.nan
        value = self.value_on(np.arange(self.count)) if self._rates_of_all else float(self._statistic.estimate[0, 0])
        if np.isfinite(value):
            return value
        if not any(np.isinf(column).any() for column in self.used_columns.values()):
            return np.nan
        return float(evaluate(rewrite(self.formula, self._infinite_mean), self.used_columns).item())

    @np.errstate(all="ignore")
    def _infinite_mean(self, node: Node) -> Node:
        """Replace a mean or sum whose terms add up to infinity by that infinity.

        A formula takes such a mean as undefined, but the mean width of intervals with an infinite end is infinite.
        """
        if not (isinstance(node, Reduce) and node.name in ("mean", "sum")):
            return node
        total = float(np.sum(evaluate(node.operands[0], self.used_columns)))
        return Number(total) if np.isinf(total) else node

    def value_on(self, rows: Indices) -> float:
        """The summary of some of the replicates, which may be repeated."""
        used_rows = rows[self.is_used[rows]]
        if not len(used_rows):
            return np.nan
        formula = self.formula
        for rate, name in self._rates_of_all.items():
            formula = _replaced(formula, rate, Number(float(np.nanmean(self._columns[name][rows]))))
        columns = {name: column[used_rows] for name, column in self._columns.items()}
        return float(evaluate(formula, columns or {"": np.zeros(len(used_rows))}).item())

    @property
    def result(self) -> Summarised:
        mcse, _ = self._mcse_and_changes
        return Summarised(self.value, mcse, self.n_used, self.count - self.n_used)

    @property
    def is_smooth(self) -> bool:
        """Whether the summary is a smooth function of moments, whose MCSE comes from the jackknife.

        The bootstrap is right for the rest, except for extremes, where neither is.
        """
        is_of_ranks = reducer_names(self.formula) & (QUANTILES | EXTREMES)
        return not (is_of_ranks or is_nested(self.formula) or self._rates_of_all)

    @cached_property
    def _mcse_and_changes(self) -> tuple[float, Array]:
        """The MCSE, and the jackknife's or the bootstrap's changes that it came from."""
        if not np.isfinite(self.value) or reducer_names(self.formula) & EXTREMES:
            return np.nan, _NO_CHANGES
        if self._rates_of_all:
            changes = self.resampled_changes(self.count)
            return float(np.sqrt(changes @ changes / (RESAMPLES - 1))), changes
        try:
            if self.is_smooth:
                jackknife = Jackknife(self._statistic, Scheme())
                return float(jackknife.se[0, 0]), jackknife.replicates[0].changes[0, 0]
            bootstrap = Bootstrap(self._statistic, Scheme(), RESAMPLES, [np.random.SeedSequence(_SEED)], drops=True)
            return float(bootstrap.sd[0, 0]), bootstrap.replicates.changes[0, 0]
        except TooLittleData:
            return np.nan, _NO_CHANGES

    def results_of_groups(self, groups: Sequence[Indices]) -> tuple[list[Summarised | None], list[int]]:
        """The summary of each group of the replicates, and the positions of the groups that have outliers.

        Groups that use equally many replicates are jackknifed as one batch. A group gets None if it needs a
        `Measurement` of its own, as one with too few replicates does.
        """
        results: list[Summarised | None] = [None] * len(groups)
        swayed: list[int] = []
        if not (self.is_smooth and self._columns):
            return results, swayed
        used_rows = groups if self.n_used == self.count else [rows[self.is_used[rows]] for rows in groups]
        by_size = defaultdict(list)
        for position, rows in enumerate(used_rows):
            by_size[len(rows)].append(position)
        for size, positions in by_size.items():
            if len(positions) < LEAST_BATCH or size < 2:
                continue
            for part in chunks(len(positions), size):
                batch = positions[part]
                values, mcses, changes = self._jackknifed(np.array([used_rows[position] for position in batch]))
                for position, value, mcse in zip(batch, values, mcses, strict=True):
                    if math.isfinite(value) and math.isfinite(mcse):
                        results[position] = Summarised(value, mcse, size, len(groups[position]) - size)
                lines = np.flatnonzero(may_have_outliers(changes)).tolist()
                swayed += [batch[line] for line in lines if len(outliers(changes[line]))]
        return results, [] if swayed and self.is_of_events() else swayed

    @np.errstate(invalid="ignore")
    def _jackknifed(self, rows: Indices) -> tuple[list[float], list[float], Array]:
        """Return the value, the MCSE and the centred jackknife changes of each group in `rows`; NaN if too small."""
        statistic = FormulaStatistic([self.formula], [{name: column[rows] for name, column in self._columns.items()}])
        try:
            jackknife = Jackknife(statistic, Scheme())
            errors, changes = jackknife.se[0], deviations(jackknife.replicates[0].changes[0])
        except TooLittleData:
            errors, changes = np.full(len(rows), np.nan), np.full(rows.shape, np.nan)
        return statistic.estimate[0].tolist(), errors.tolist(), changes

    @property
    def has_outliers(self) -> bool:
        """Whether a few replicates sway the summary. None can sway a rate or a quantile."""
        if not (self.is_smooth and self.result.mcse > 0):
            return False
        _, changes = self._mcse_and_changes
        return bool(len(outliers(deviations(changes)))) and not self.is_of_events()

    def influences(self) -> Array:
        """Return how much each replicate raises a smooth summary that has an MCSE. Those that are left out get 0."""
        _, changes = self._mcse_and_changes
        influences = np.zeros(self.count)
        influences[self.is_used] = -deviations(changes)
        return influences

    def resampled_changes(self, count: int, run: int = 1) -> Array:
        """The summary on resamples of the first `count` replicates, less its mean; 0 where it is not finite.

        Replicates are drawn in runs of `run`. Every summary gets the same resamples, so their changes can be added.
        """
        rng = np.random.default_rng(_SEED)
        starts = np.arange(0, count, run)
        values = np.empty(RESAMPLES)
        for resample in range(RESAMPLES):
            rows = (rng.choice(starts, len(starts))[:, None] + np.arange(run)).ravel()
            values[resample] = self.value_on(rows[rows < self.count])
        is_finite = np.isfinite(values)
        if not is_finite.any():
            return np.zeros(RESAMPLES)
        return np.where(is_finite, values - values[is_finite].mean(), 0)

    def replicates_needed(self, mcse: float) -> float:
        """Return the replicate count at which this pilot's MCSE should fall under `mcse`; NaN if it cannot tell.

        The pilot's MCSE is an estimate too, so its square is taken 2.5 of its own standard errors higher, and at least
        a tenth. A rate is bounded as by Wilson, which also serves when the pilot saw only one outcome.
        """
        if self._is_share():
            rarer_share = min(self.value, 1 - self.value)
            p = min(0.5, _wilson_upper_bound(rarer_share, self.n_used))
            return float(1.05 * p * (1 - p) / mcse**2 * self.count / self.n_used)
        pilot_mcse, changes = self._mcse_and_changes
        if not pilot_mcse > 0:
            return pilot_mcse
        squares = deviations(changes[np.isfinite(changes)]) ** 2
        margin = max(0.1, _MARGIN * squares.std() / squares.mean() / np.sqrt(len(squares)))
        return float(self.count * (pilot_mcse / mcse) ** 2 * (1 + margin))

    def _is_share(self) -> bool:
        """Whether it is a mean of 0s and 1s."""
        formula = self.formula
        if not (self.n_used and isinstance(formula, Reduce) and formula.name == "mean"):
            return False
        return self._takes_only(formula.operands[0], (0, 1))

    def _takes_only(self, node: Node, values: tuple[int, ...]) -> bool:
        return bool(np.isin(evaluate(node, self.used_columns), values).all())

    def is_of_events(self) -> bool:
        """Whether it only counts events, as a rate or a difference of rates does."""
        reducers = [node for node in walk(self.formula, into_reducers=False) if isinstance(node, Reduce)]
        return all(self._takes_only(_unscaled(node.operands[0]), (-1, 0, 1)) for node in reducers)

    def rate_scale(self) -> RateScale | None:
        """Return the `RateScale` if the summary is a linear function of one mean of independent 0s and 1s, or None.

        Those of `mean(t > quantile(null.t, 0.95))` are not independent, as they share the quantile's error.
        """
        mean = _unscaled(self.formula)
        if not (self.n_used and isinstance(mean, Reduce) and mean.name == "mean"):
            return None
        if is_nested(mean) and self.result.mcse > 0:
            return None
        event = _unscaled(mean.operands[0])
        if not (column_names(event) and self._takes_only(event, (0, 1))):
            return None

        def value_at(rate: float) -> float:
            operand = _replaced(mean.operands[0], event, Number(rate))
            return float(evaluate(_replaced(self.formula, mean, operand), {}))

        never, half, always = map(value_at, (0, 0.5, 1))
        is_straight = np.isfinite([never, always]).all() and np.isclose(half, (never + always) / 2)
        return RateScale(never, always) if is_straight and never != always else None


def _replaced(formula: Node, old: Node, new: Node) -> Node:
    return rewrite(formula, lambda node: new if node == old else node)


def _unscaled(node: Node) -> Node:
    """Return a formula without its outer arithmetic with plain numbers: `x` for `100 * (1 - x)`."""
    if not (isinstance(node, Apply) and node.name in _ARITHMETIC):
        return node
    varying = [operand for operand in node.operands if column_names(operand) or reducer_names(operand)]
    return _unscaled(varying[0]) if len(varying) == 1 else node


def _wilson_upper_bound(p: float, n: int) -> float:
    z = _MARGIN
    return float((n * p + z**2 / 2 + z * np.sqrt(n * p * (1 - p) + z**2 / 4)) / (n + z**2))


def implied_end(name: str, columns: Mapping[str, Array], level: float) -> Array:
    """An end of the interval that a method's `estimate`, `se` and perhaps `df` imply; NaN unless it is finite."""
    end, other_level = end_and_level(name)
    method = end.removesuffix("low").removesuffix("high")
    se = columns[f"{method}se"]
    df = columns.get(f"{method}df")
    upper = 1 - tail(other_level or level)
    with np.errstate(all="ignore"):
        quantile = normal_quantile(upper) if df is None else t_quantile(upper, df)
        margin = np.where(se < 0, np.nan, se) * quantile
        values = columns[f"{method}estimate"] + (margin if end.endswith("high") else -margin)
    return np.where(np.isfinite(values), values, np.nan)
