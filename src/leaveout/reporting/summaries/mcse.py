"""A summary of one method's replicates, with its Monte Carlo standard error (MCSE)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, deviations
from leaveout.formula.evaluate import evaluate, is_condition, reduced_columns, row_weights
from leaveout.formula.nodes import (
    Apply,
    Column,
    FormulaError,
    Node,
    Number,
    Reduce,
    column_names,
    is_nested,
    reducer_names,
    reducers_in,
    rewrite,
    substitute,
    walk,
)
from leaveout.formula.parse import check_statistic
from leaveout.formula.reducers import EXTREMES, QUANTILES
from leaveout.formula.statistic import FormulaStatistic
from leaveout.reporting.summaries.binding import bind, restricted
from leaveout.reporting.summaries.catalogue import FAILED, Summary
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.thresholds import comparisons_with_quantiles

RESULT_COLUMNS = ("summary", "value", "mcse", "n_used", "n_failed")
RESAMPLES = 200
FEWEST_RUNS = 5
"""The fewest runs of replicates from which to estimate a correlation."""
_SEED = 0
_MARGIN = 2.5
"""How many standard errors of safety a pilot's estimate gets."""
_NO_CHANGES = np.empty(0)
_ARITHMETIC = ("+", "-", "*", "/", "negative")


class Summarised(NamedTuple):
    """A summary's value and MCSE, and how many replicates it used and had to leave out: the last `RESULT_COLUMNS`."""

    value: float
    mcse: float
    n_used: int
    n_failed: int


@dataclass(frozen=True)
class RateScale:
    """A summary that is a rate in other units, such as a percentage: its values at the rates 0 and 1."""

    never: float = 0
    always: float = 1


class OtherCells(NamedTuple):
    """What a summary with `at` needs besides its own replicates."""

    measurements: Mapping[str, Measurement]
    """The formula of each `at` in its own cell, by the name that stands for it."""
    numbers: Indices
    """The numbers of the summary's own replicates."""
    run: int
    """How many replicates in a row must be left out together, to allow for what the cells share."""


class Measurement:
    """A summary of `count` replicates.

    A replicate is complete if it has every value that the formula needs of it. The others are left out, as failed.
    A complete one is used if it meets the formula's `where`. One that does not still counts for the MCSE.
    """

    def __init__(
        self,
        summary: Summary,
        columns: Mapping[str, Array],
        constants: Mapping[str, float],
        level: float,
        count: int,
        others: OtherCells | None = None,
    ) -> None:
        self.count = count
        self.numbers = others.numbers if others else np.arange(count)
        """The replicates' numbers, by which they are paired with those of another cell."""
        self._run = others.run if others else 1
        self._columns_by_cell: list[list[str]] = []
        try:
            self.formula, self._columns, is_missing = bind(summary, columns, constants, level)
            self._columns = self._columns or {"": np.zeros(count)}  # a formula such as mean(1) still needs rows
            self.is_complete: Mask = ~np.broadcast_to(is_missing, count)
            self.is_failed = ~self.is_complete
            self.is_used = self.is_complete.copy()
            self.share_used = 1.0
            """The share of the complete replicates that are used."""

            # In `coverage * (1 - failure_rate)`, the rate is of all replicates, and the coverage of the complete ones.
            failures = failure_columns(self._columns) if self.is_failed.any() else []
            self._rates_of_all = {Reduce("mean", (Column(name),)): name for name in failures}

            if self.is_complete.any():
                self._settle(others.measurements if others else {})
        except FormulaError as error:
            raise FormulaError(f"summary {summary.name!r}: {error}") from None

    def _settle(self, others: Mapping[str, Measurement]) -> None:
        """Check the formula, find the replicates that meet its `where`, and bring in the other cells."""
        columns = self.complete_columns
        # A constant column may stand outside a reducer, as `truth` does in `mean(estimate) - truth`.
        loose = [name for name in column_names(self.formula, into_reducers=False) if name in columns]
        constant = {name: columns[name][0] for name in loose if (columns[name] == columns[name][0]).all()}
        self.formula = substitute(self.formula, constant)
        own_formula = substitute(self.formula, {name: other.value for name, other in others.items()})
        check_statistic(own_formula, self._columns)

        self.is_used[self.is_complete] = meets_a_where(own_formula, columns)
        self.share_used = float(self.is_used.sum() / self.is_complete.sum())
        if others:
            self._join(others, counted=self if reducer_names(own_formula) else next(iter(others.values())))

    # Other cells

    def _join(self, others: Mapping[str, Measurement], counted: Measurement) -> None:
        """Write the summary as one formula over the replicates of all its cells, which stand side by side.

        Each reducer keeps to the complete replicates of its own cell. Leaving out or drawing a row then takes that
        replicate of every cell, which is right whether or not they share their random numbers.
        """
        cells = {"": self} | {f"{name} ": other for name, other in others.items()}
        numbers = np.unique(np.concatenate([cell.numbers for cell in cells.values()]))
        parts = {prefix: cell._spread(prefix, numbers) for prefix, cell in cells.items()}
        self.formula = substitute(parts[""][0], {name: parts[f"{name} "][0] for name in others})
        self._columns = {name: column for _, columns in parts.values() for name, column in columns.items()}
        self._columns_by_cell = [list(columns) for _, columns in parts.values()]
        self.is_used, self.is_failed = (counted._placed(mask, numbers) for mask in (counted.is_used, counted.is_failed))
        self.share_used = counted.share_used
        self.numbers = numbers
        self.count = len(numbers)
        self.is_complete = np.ones(self.count, dtype=bool)
        self._rates_of_all = {}
        del self.complete_columns
        check_statistic(self.formula, self._columns)

    def _spread(self, prefix: str, numbers: Indices) -> tuple[Node, dict[str, Array]]:
        """Return the formula and its columns for rows with these numbers, with a prefix before each column's name."""
        if not self.is_complete.any():
            return Number(np.nan), {}
        columns = {name: self._placed(column, numbers) for name, column in self._columns.items()}
        formula = self.formula
        if self.is_complete.sum() < len(numbers):
            marks: dict[Node, str] = {rate: f"{name} is known" for rate, name in self._rates_of_all.items()}
            for rate, name in self._rates_of_all.items():
                columns[marks[rate]] = self._placed(np.isfinite(self._columns[name]), numbers).astype(float)
            columns["is complete"] = self._placed(self.is_complete, numbers).astype(float)
            formula = rewrite(formula, lambda node: restricted(node, marks.get(node, "is complete")))
        renamed = substitute(formula, {name: Column(prefix + name) for name in columns})
        return renamed, {prefix + name: column for name, column in columns.items()}

    def _placed(self, values: NDArray[Any], numbers: Indices) -> NDArray[Any]:
        """Return the replicates' values in the rows that have their numbers. The other rows get 0."""
        placed = np.zeros(len(numbers), dtype=values.dtype)
        placed[np.searchsorted(numbers, self.numbers)] = values
        return placed

    # The value

    @cached_property
    def complete_columns(self) -> dict[str, Array]:
        """The columns that the formula reads, on the complete replicates."""
        if self.is_complete.all():
            return self._columns
        return {name: column[self.is_complete] for name, column in self._columns.items()}

    @cached_property
    def value(self) -> float:
        """The summary's value, or NaN where it is undefined. Only an interval's infinite end can make it infinite."""
        if not self.is_complete.any():
            return np.nan
        if self._rates_of_all:
            values = self.values_on([np.arange(self.count)])
        else:
            values = evaluate(self.formula, self.as_batch).ravel()
        return float(_undefined_or_infinite(values, self.formula, self.as_batch)[0])

    @property
    def as_batch(self) -> dict[str, Array]:
        """The complete columns as a batch of one group."""
        return {name: column[None] for name, column in self.complete_columns.items()}

    def values_on(self, selections: Iterable[Indices]) -> Array:
        """Return the summary of each selection of the replicates, in which a replicate may be repeated."""
        values = []
        waiting = iter(selections)
        while batch := list(islice(waiting, 1 + CHUNK // self.count)):
            complete = [rows[self.is_complete[rows]] for rows in batch]
            sizes = np.array(list(map(len, complete)))
            values.append(np.full(len(batch), np.nan))
            for size in np.unique(sizes[sizes > 0]):
                members = np.flatnonzero(sizes == size)
                rows = np.array([complete[member] for member in members])
                columns = {name: column[rows] for name, column in self._columns.items()}
                formula = self.formula
                for rate, name in self._rates_of_all.items():
                    rates = np.array([np.nanmean(self._columns[name][batch[member]]) for member in members])
                    columns[repr(rate)] = np.broadcast_to(rates[:, None], rows.shape)
                    formula = _replaced(formula, rate, Column(repr(rate)))
                values[-1][members] = evaluate(formula, columns)[:, 0]
        return np.concatenate(values)

    @property
    def result(self) -> Summarised:
        return Summarised(self.value, self._mcse, int(self.is_used.sum()), int(self.is_failed.sum()))

    # The MCSE

    @property
    def is_smooth(self) -> bool:
        """Whether the MCSE comes from the jackknife."""
        return is_smooth(self.formula) and not self._rates_of_all

    @cached_property
    def _mcse(self) -> float:
        mcse, changes = self._mcse_and_changes
        if self._run == 1 or np.isnan(mcse):
            return mcse
        if self.count < FEWEST_RUNS * self._run:  # the most that it can be
            return sum(map(self._mcse_from, self._columns_by_cell))
        starts = np.arange(0, self.count, self._run)
        if self.is_smooth:
            spread = np.linalg.norm(np.add.reduceat(changes, starts))
        else:
            spread = self.resampled_changes(self.count, self._run).std(ddof=1)
        return float(spread * np.sqrt(len(starts) / (len(starts) - 1)))

    def _mcse_from(self, names: list[str]) -> float:
        """Return the MCSE that one cell's columns give, with those of the other cells taken as known."""
        drawn = ({name: self._columns[name][rows] for name in names} for rows in resamples(self.count))
        return spread_of(np.array([evaluate(self.formula, self._columns | columns).item() for columns in drawn]))

    @cached_property
    def _mcse_and_changes(self) -> tuple[float, Array]:
        """The MCSE if the rows are independent, and the jackknife's or the bootstrap's changes that it came from."""
        if not np.isfinite(self.value) or reducer_names(self.formula) & EXTREMES:
            return np.nan, _NO_CHANGES
        # The share `mean(t > quantile(t, 0.95))` is the same in every sample. A bootstrap's ties would make it vary.
        columns = self.complete_columns
        for side, operand in comparisons_with_quantiles(self.formula):
            if np.array_equal(evaluate(side, columns), evaluate(operand, columns), equal_nan=True):
                values = self.values_on(_half_samples(self.count))
                return spread_of(values), centred(values)
        if self._rates_of_all:
            changes = self.resampled_changes(self.count)
            return float(np.sqrt(changes @ changes / (RESAMPLES - 1))), changes
        _, mcses, changes = measure_batch(self.formula, self.as_batch)
        return float(mcses[0]), changes[0]

    def influences(self) -> Array:
        """Return how much each replicate raises a smooth summary that has an MCSE. Those that are left out get 0."""
        _, changes = self._mcse_and_changes
        influences = np.zeros(self.count)
        influences[self.is_complete] = -changes
        return influences

    def resampled_changes(self, count: int, run: int = 1) -> Array:
        """The summary on the `resamples` of the first `count` replicates, less its mean; 0 where it is not finite."""
        return centred(self.values_on(rows[rows < self.count] for rows in resamples(count, run)))

    def replicates_needed(self, mcse: float) -> float:
        """Return the replicate count at which this pilot's MCSE should fall under `mcse`; NaN if it cannot tell.

        A rate is bounded as by Wilson, which also serves when the pilot saw only one outcome. That leaves out the
        error of a reducer inside the rate, such as a critical value's.
        """
        _, changes = self._mcse_and_changes
        needed = count_for(mcse, self.count, self._mcse, changes)
        mean = self.formula
        if not (self.is_used.any() and isinstance(mean, Reduce) and mean.name == "mean"):
            return needed
        if not _takes_only((0, 1), mean.operands[0], mean, self.complete_columns):
            return needed
        n_used = int(self.is_used.sum())
        rarer, z = min(self.value, 1 - self.value), _MARGIN
        wilson = (n_used * rarer + z**2 / 2 + z * np.sqrt(n_used * rarer * (1 - rarer) + z**2 / 4)) / (n_used + z**2)
        p = min(0.5, wilson)
        for_rate = float(1.05 * p * (1 - p) / mcse**2 * self.count / n_used)
        return max(for_rate, needed) if is_nested(self.formula) else for_rate

    def rate_scale(self) -> RateScale | None:
        """Return the `RateScale` if the summary is a linear function of one mean of independent 0s and 1s, or None.

        Those of `mean(t > quantile(null.t, 0.95))` are not independent, as they share the quantile's error.
        """
        scale = self.share_scale()
        if not (scale and is_of_events(self.formula, self.complete_columns)):
            return None
        return None if is_nested(self.formula) and self.result.mcse > 0 else scale

    def share_scale(self) -> RateScale | None:
        """Return the `RateScale` if the summary is a linear function of one mean of values from 0 to 1, or None."""
        mean = _unscaled(self.formula)
        if not (self.is_used.any() and isinstance(mean, Reduce) and mean.name == "mean"):
            return None
        event = _unscaled(mean.operands[0])
        shares = evaluate(event, self.complete_columns)
        if not (column_names(event) and ((shares >= 0) & (shares <= 1) | ~_meets(mean, self.complete_columns)).all()):
            return None

        def value_at(rate: float) -> float:
            operand = _replaced(mean.operands[0], event, Number(rate))
            return float(evaluate(_replaced(self.formula, mean, operand), {}))

        never, half, always = map(value_at, (0, 0.5, 1))
        is_straight = np.isfinite([never, always]).all() and np.isclose(half, (never + always) / 2)
        return RateScale(never, always) if is_straight and never != always else None


# Values and MCSEs of a batch: groups of equally many complete replicates, along the first axis of each column


@np.errstate(all="ignore")
def measure_batch(formula: Node, columns: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """Return each group's value, its MCSE, and the changes of the jackknife or the bootstrap that give the MCSE."""
    groups, n = next(iter(columns.values())).shape
    mcses, changes = np.full(groups, np.nan), np.empty((groups, 0))
    if isinstance(formula, Reduce) and formula.name == "mean" and formula.uses_all_rows_alike and is_smooth(formula):
        # Leaving out x moves a mean by (x̄ − x) / (n − 1), so the jackknife's MCSE is the usual s / √n.
        (terms,) = reduced_columns(formula, columns)
        values = evaluate(Reduce("mean", (Column("x"),)), {"x": terms})[:, 0]
        changes = deviations(terms)
        changes *= np.divide(-1, n - 1)
        mcses = np.sqrt(np.square(changes).sum(axis=-1) * ((n - 1) / n))
    else:
        statistic = FormulaStatistic([formula], [columns])
        values = np.broadcast_to(statistic.estimate[0], groups)
        with suppress(TooLittleData):
            if is_smooth(formula):
                jackknife = Jackknife(statistic, Scheme())
                mcses, changes = jackknife.se[0], deviations(jackknife.replicates[0].changes[0])
            elif not reducer_names(formula) & EXTREMES:
                bootstrap = Bootstrap(statistic, Scheme(), RESAMPLES, [np.random.SeedSequence(_SEED)], drops=True)
                mcses, changes = bootstrap.sd[0], bootstrap.replicates.changes[0]
    return _undefined_or_infinite(values, formula, columns), np.where(np.isfinite(values), mcses, np.nan), changes


@np.errstate(all="ignore")
def _undefined_or_infinite(values: Array, formula: Node, columns: Mapping[str, Array]) -> Array:
    """Return a batch's values with NaN for those that are not finite, unless an interval's infinite end is the cause.

    A formula takes a mean of infinite terms as undefined, but the mean width of such intervals is infinite.
    """
    is_finite = np.isfinite(values)
    if is_finite.all():
        return values + 0.0  # which is never −0
    has_infinity = np.any([np.isinf(column).any(axis=-1) for column in columns.values()], axis=0)
    with_means = dict(columns)

    def as_column(node: Node) -> Node:
        if not (isinstance(node, Reduce) and node.name in ("mean", "sum")):
            return node
        (terms,) = reduced_columns(node, with_means, row_weights(node, with_means))
        totals = terms.sum(axis=-1, keepdims=True)
        means = np.where(np.isinf(totals), totals, evaluate(node, with_means))
        with_means[repr(node)] = np.broadcast_to(means, terms.shape)
        return Column(repr(node))

    others = evaluate(rewrite(formula, as_column), with_means)[:, 0] if has_infinity.any() else np.nan
    return np.where(is_finite, values + 0.0, np.where(has_infinity, others, np.nan))


# Kinds of formula


@lru_cache(maxsize=1024)
def is_smooth(formula: Node) -> bool:
    """Whether a formula is a smooth function of moments, for which the jackknife is right.

    The bootstrap is right for the rest, except for extremes, where neither is.
    """
    is_of_ranks = reducer_names(formula) & (QUANTILES | EXTREMES)
    has_step = any(is_condition(node) for node in walk(formula, into_reducers=False) if reducers_in([node]))
    return not (is_of_ranks or has_step or is_nested(formula))


def failure_columns(names: Iterable[str]) -> list[str]:
    """Return those of the names that mark some method's failures."""
    return [name for name in names if name.rpartition(".")[2] == FAILED]


def meets_a_where(formula: Node, columns: Mapping[str, Array]) -> Mask:
    """Return which replicates some outer reducer runs over. That is a single True, unless each has a `where`."""
    reducers = reducers_in([formula], into_reducers=False)
    if not (reducers and all(reducer.where for reducer in reducers)):
        return np.array(True)
    return np.asarray(np.any([_meets(reducer, columns) for reducer in reducers], axis=0))


def _meets(reducer: Reduce, columns: Mapping[str, Array]) -> Mask:
    weights = row_weights(reducer, columns)
    return np.array(True) if weights is None else weights != 0


def is_of_events(formula: Node, columns: Mapping[str, Array] | None = None) -> bool:
    """Whether a formula only counts events, as a rate or a difference of rates does.

    An event is a condition, or anything that takes only the values −1, 0 and 1 in the `columns`, if those are given.
    """
    for reducer in reducers_in([formula], into_reducers=False):
        term = _unscaled(reducer.operands[0])
        if not (is_condition(term) or (columns and _takes_only((-1, 0, 1), term, reducer, columns))):
            return False
    return True


def _takes_only(values: tuple[int, ...], term: Node, reducer: Reduce, columns: Mapping[str, Array]) -> bool:
    """Whether a part of a reducer's operand takes only these values, on the replicates that the reducer runs over."""
    return bool((np.isin(evaluate(term, columns), values) | ~_meets(reducer, columns)).all())


def _replaced(formula: Node, old: Node, new: Node) -> Node:
    return rewrite(formula, lambda node: new if node == old else node)


def _unscaled(node: Node) -> Node:
    """Return a formula without its outer arithmetic with plain numbers: `x` for `100 * (1 - x)`."""
    if not (isinstance(node, Apply) and node.name in _ARITHMETIC):
        return node
    varying = [operand for operand in node.operands if column_names(operand) or reducer_names(operand)]
    return _unscaled(varying[0]) if len(varying) == 1 else node


# Resamples


def resamples(count: int, run: int = 1) -> Iterator[Indices]:
    """Yield the rows of each resample of `count` replicates, which are drawn in runs of `run`.

    Every summary gets the same resamples, so their changes can be added. A last run that is short goes past `count`.
    """
    rng = np.random.default_rng(_SEED)
    starts = np.arange(0, count, run)
    for _ in range(RESAMPLES):
        yield (rng.choice(starts, len(starts))[:, None] + np.arange(run)).ravel()


def _half_samples(count: int) -> Iterator[Indices]:
    """Yield resamples that have a random half of the replicates, each twice. All have the same pattern of ties."""
    rng = np.random.default_rng(_SEED)
    for _ in range(RESAMPLES):
        yield np.repeat(rng.choice(count, count // 2, replace=False), 2)


def centred(values: Array) -> Array:
    """Return a summary's values on the resamples less their mean, with 0 for those that are not finite."""
    is_finite = np.isfinite(values)
    return np.where(is_finite, values - values[is_finite].mean(), 0) if is_finite.any() else np.zeros(len(values))


def spread_of(values: Array) -> float:
    """Return the standard deviation of a summary's finite values on the resamples."""
    finite = values[np.isfinite(values)]
    return float(np.linalg.norm(deviations(finite)) / np.sqrt(len(finite) - 1)) if len(finite) > 1 else np.nan


def count_for(mcse: float, pilot_count: int, pilot_mcse: float, changes: Array) -> float:
    """Return the count of replicates that should reach an MCSE, from a pilot's MCSE and the changes behind it.

    The pilot's MCSE is an estimate too, so its square is taken 2.5 of its own standard errors higher, and at least a
    tenth.
    """
    if not pilot_mcse > 0:
        return pilot_mcse
    squares = deviations(changes[np.isfinite(changes)]) ** 2
    margin = max(0.1, _MARGIN * squares.std() / squares.mean() / np.sqrt(len(squares))) if squares.any() else 0.1
    return float(pilot_count * (pilot_mcse / mcse) ** 2 * (1 + margin))
