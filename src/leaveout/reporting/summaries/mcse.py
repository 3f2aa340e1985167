"""A summary of one method's replicates, with its Monte Carlo standard error (MCSE)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices, Mask, chunks, deviations
from leaveout.formula.evaluate import evaluate, is_condition, reduced_columns, row_weights
from leaveout.formula.moments import near_median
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
from leaveout.reporting.summaries.catalogue import FAILED, Summary
from leaveout.reporting.summaries.columns import bind, restricted
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.schemes import Scheme

# Outliers, such as fits that diverge without an error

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


# The value and its MCSE

RESULT_COLUMNS = ("summary", "value", "mcse", "n_used", "n_failed")
RESAMPLES = 200
LEAST_BATCH = 4
"""The fewest groups of one size that are jackknifed as a batch. Fewer gain little from one."""
FEWEST_RUNS = 5
"""The fewest runs of replicates from which to estimate a correlation."""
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
            self.is_complete: Mask = ~np.broadcast_to(is_missing, count)
            self.is_failed = ~self.is_complete
            self.is_used = self.is_complete.copy()
            self.share_used = 1.0
            """The share of the complete replicates that are used."""

            # In `coverage * (1 - failure_rate)`, the rate is of all replicates, and the coverage of the complete ones.
            failures = [name for name in self._columns if name.rpartition(".")[2] == FAILED and self.is_failed.any()]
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

        reducers = reducers_in([own_formula], into_reducers=False)
        if reducers and all(reducer.where for reducer in reducers):
            self.is_used[self.is_complete] = np.any([self._meets(reducer) for reducer in reducers], axis=0)
            self.share_used = float(self.is_used.sum() / self.is_complete.sum())
        if others:
            self._join(others, counted=self if reducers else next(iter(others.values())))

    def _meets(self, reducer: Reduce) -> Mask:
        """Return a mask of the complete replicates that a reducer runs over."""
        weights = row_weights(reducer, self.complete_columns)
        return np.ones(self.is_complete.sum(), dtype=bool) if weights is None else weights != 0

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
        # A formula of constants, such as mean(truth), still needs rows to run over.
        columns = self._columns or {"": np.zeros(self.count)}
        if self.is_complete.all():
            return columns
        return {name: column[self.is_complete] for name, column in columns.items()}

    @cached_property
    def value(self) -> float:
        """The summary's value, or NaN where it is undefined.

        Only an infinite end of an interval can make it infinite.
        """
        if not self.is_complete.any():
            return np.nan
        if self._rates_of_all:
            value = self.value_on(np.arange(self.count))
        else:
            value = float(evaluate(self.formula, self.complete_columns).item())
        if np.isfinite(value):
            return value
        if not any(np.isinf(column).any() for column in self.complete_columns.values()):
            return np.nan
        return float(evaluate(rewrite(self.formula, self._infinite_mean), self.complete_columns).item())

    @np.errstate(all="ignore")
    def _infinite_mean(self, node: Node) -> Node:
        """Replace a mean or sum whose terms add up to infinity by that infinity.

        A formula takes such a mean as undefined, but the mean width of intervals with an infinite end is infinite.
        """
        if not (isinstance(node, Reduce) and node.name in ("mean", "sum")):
            return node
        (terms,) = reduced_columns(node, self.complete_columns, row_weights(node, self.complete_columns))
        total = float(terms.sum())
        return Number(total) if np.isinf(total) else node

    def value_on(self, rows: Indices) -> float:
        """The summary of some of the replicates, which may be repeated."""
        complete_rows = rows[self.is_complete[rows]]
        if not len(complete_rows):
            return np.nan
        formula = self.formula
        for rate, name in self._rates_of_all.items():
            formula = _replaced(formula, rate, Number(float(np.nanmean(self._columns[name][rows]))))
        columns = {name: column[complete_rows] for name, column in self._columns.items()}
        return float(evaluate(formula, columns or {"": np.zeros(len(complete_rows))}).item())

    @property
    def result(self) -> Summarised:
        return Summarised(self.value, self._mcse, int(self.is_used.sum()), int(self.is_failed.sum()))

    # The MCSE

    @cached_property
    def is_smooth(self) -> bool:
        """Whether the summary is a smooth function of moments, whose MCSE comes from the jackknife.

        The bootstrap is right for the rest, except for extremes, where neither is.
        """
        is_of_ranks = reducer_names(self.formula) & (QUANTILES | EXTREMES)
        has_step = any(is_condition(node) for node in walk(self.formula, into_reducers=False) if reducers_in([node]))
        return not (is_of_ranks or has_step or is_nested(self.formula) or self._rates_of_all)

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
        if not self.is_smooth and self._compares_with_own_quantile():
            values = np.array([self.value_on(rows) for rows in _half_samples(self.count)])
            return spread_of(values), centred(values)
        if self._rates_of_all:
            changes = self.resampled_changes(self.count)
            return float(np.sqrt(changes @ changes / (RESAMPLES - 1))), changes
        batch = {name: column[None] for name, column in self.complete_columns.items()}
        try:
            if self.is_smooth:
                _, mcses, changes = _jackknifed(self.formula, batch)
                return float(mcses[0]), changes[0]
            statistic = FormulaStatistic([self.formula], [batch])
            bootstrap = Bootstrap(statistic, Scheme(), RESAMPLES, [np.random.SeedSequence(_SEED)], drops=True)
            return float(bootstrap.sd[0, 0]), bootstrap.replicates.changes[0, 0]
        except TooLittleData:
            return np.nan, _NO_CHANGES

    def _compares_with_own_quantile(self) -> bool:
        """Whether values are compared with their own quantile, as in `mean(t > quantile(t, 0.95))`.

        That share is the same in every sample. A bootstrap's ties would make it seem to vary.
        """
        columns = self.complete_columns
        return any(
            np.array_equal(evaluate(side, columns), evaluate(other.operands[0], columns), equal_nan=True)
            for node in walk(self.formula)
            if isinstance(node, Apply) and node.name in ("<", "<=", ">", ">=")
            for side, other in permutations(node.operands)
            if isinstance(other, Reduce) and other.name in QUANTILES
        )

    @staticmethod
    def work_out_together(measurements: Iterable[Measurement]) -> None:
        """Jackknife the smooth summaries of one formula and size as a batch. Each keeps what it would get alone."""
        batches = defaultdict(list)
        for measurement in measurements:
            if math.isfinite(measurement.value) and measurement.is_smooth:
                shapes = [(name, len(column)) for name, column in measurement.complete_columns.items()]
                batches[measurement.formula, *shapes].append(measurement)
        for batch in [batch for batch in batches.values() if len(batch) >= LEAST_BATCH]:
            names = batch[0].complete_columns
            sample = {name: np.array([member.complete_columns[name] for member in batch]) for name in names}
            with suppress(TooLittleData):
                _, mcses, changes = _jackknifed(batch[0].formula, sample)
                for member, mcse, own_changes in zip(batch, mcses.tolist(), changes, strict=True):
                    member._mcse_and_changes = mcse, own_changes

    def results_of_groups(self, groups: Sequence[Indices]) -> tuple[list[Summarised | None], list[int]]:
        """The summary of each group of the replicates, and the positions of the groups that have outliers.

        Groups with equally many complete replicates are jackknifed as one batch. A group gets None if it needs a
        `Measurement` of its own, as one with an infinite value does.
        """
        results: list[Summarised | None] = [None] * len(groups)
        swayed: list[int] = []
        if not (self.is_smooth and self._columns):
            return results, swayed
        complete_rows = [rows[self.is_complete[rows]] for rows in groups] if self.is_failed.any() else groups
        by_size = defaultdict(list)
        for position, rows in enumerate(complete_rows):
            by_size[len(rows)].append(position)
        is_of_events = cache(self.is_of_events)
        for size, positions in by_size.items():
            if len(positions) < LEAST_BATCH or not size:
                continue
            for part in chunks(len(positions), size):
                batch = positions[part]
                rows = np.array([complete_rows[position] for position in batch])
                columns = {name: column[rows] for name, column in self._columns.items()}
                try:
                    values, mcses, changes = _jackknifed(self.formula, columns)
                except TooLittleData:
                    values = evaluate(self.formula, columns)[:, 0] + 0.0  # which is never −0
                    mcses, changes = np.full(len(batch), np.nan), np.zeros(rows.shape)
                is_defined = np.isfinite(values)
                has_infinity = np.any([np.isinf(column).any(axis=1) for column in columns.values()], axis=0)
                values, mcses = np.where(is_defined, [values, mcses], np.nan).tolist()
                counts = [size] * len(batch) if self.share_used == 1 else self.is_used[rows].sum(axis=1).tolist()
                for line in np.flatnonzero(is_defined | ~has_infinity).tolist():
                    n_failed = len(groups[batch[line]]) - size
                    results[batch[line]] = Summarised(values[line], mcses[line], counts[line], n_failed)
                lines = np.flatnonzero(may_have_outliers(changes) & (np.array(mcses) > 0)).tolist()
                swayed += [batch[line] for line in lines if not is_of_events() and len(outliers(changes[line]))]
        return results, swayed

    @property
    def has_outliers(self) -> bool:
        """Whether a few replicates sway the summary. None can sway a rate or a quantile."""
        if not (self.is_smooth and self.result.mcse > 0):
            return False
        _, changes = self._mcse_and_changes
        return bool(len(outliers(changes))) and not self.is_of_events()

    def influences(self) -> Array:
        """Return how much each replicate raises a smooth summary that has an MCSE. Those that are left out get 0."""
        _, changes = self._mcse_and_changes
        influences = np.zeros(self.count)
        influences[self.is_complete] = -changes
        return influences

    def resampled_changes(self, count: int, run: int = 1) -> Array:
        """The summary on the `resamples` of the first `count` replicates, less its mean; 0 where it is not finite."""
        return centred(np.array([self.value_on(rows[rows < self.count]) for rows in resamples(count, run)]))

    def replicates_needed(self, mcse: float) -> float:
        """Return the replicate count at which this pilot's MCSE should fall under `mcse`; NaN if it cannot tell.

        A rate is bounded as by Wilson, which also serves when the pilot saw only one outcome. That leaves out the
        error of a reducer inside the rate, such as a critical value's.
        """
        _, changes = self._mcse_and_changes
        needed = count_for(mcse, self.count, self._mcse, changes)
        if not self._is_share():
            return needed
        n_used = int(self.is_used.sum())
        p = min(0.5, _wilson_upper_bound(min(self.value, 1 - self.value), n_used))
        for_rate = float(1.05 * p * (1 - p) / mcse**2 * self.count / n_used)
        return max(for_rate, needed) if is_nested(self.formula) else for_rate

    def _is_share(self) -> bool:
        """Whether it is a mean of 0s and 1s."""
        formula = self.formula
        if not (self.is_used.any() and isinstance(formula, Reduce) and formula.name == "mean"):
            return False
        return self._takes_only(formula, formula.operands[0], (0, 1))

    def _takes_only(self, reducer: Reduce, node: Node, values: tuple[int, ...]) -> bool:
        """Whether a part of a reducer's operand takes only these values, on the replicates that it runs over."""
        return bool((np.isin(evaluate(node, self.complete_columns), values) | ~self._meets(reducer)).all())

    def is_of_events(self) -> bool:
        """Whether it only counts events, as a rate or a difference of rates does."""
        reducers = reducers_in([self.formula], into_reducers=False)
        terms = {reducer: _unscaled(reducer.operands[0]) for reducer in reducers}
        return all(is_condition(term) or self._takes_only(reducer, term, (-1, 0, 1)) for reducer, term in terms.items())

    def rate_scale(self) -> RateScale | None:
        """Return the `RateScale` if the summary is a linear function of one mean of independent 0s and 1s, or None.

        Those of `mean(t > quantile(null.t, 0.95))` are not independent, as they share the quantile's error.
        """
        scale = self.share_scale()
        if not (scale and self.is_of_events()) or (is_nested(self.formula) and self.result.mcse > 0):
            return None
        return scale

    def share_scale(self) -> RateScale | None:
        """Return the `RateScale` if the summary is a linear function of one mean of values from 0 to 1, or None."""
        mean = _unscaled(self.formula)
        if not (self.is_used.any() and isinstance(mean, Reduce) and mean.name == "mean"):
            return None
        event = _unscaled(mean.operands[0])
        shares = evaluate(event, self.complete_columns)
        if not (column_names(event) and ((shares >= 0) & (shares <= 1) | ~self._meets(mean)).all()):
            return None

        def value_at(rate: float) -> float:
            operand = _replaced(mean.operands[0], event, Number(rate))
            return float(evaluate(_replaced(self.formula, mean, operand), {}))

        never, half, always = map(value_at, (0, 0.5, 1))
        is_straight = np.isfinite([never, always]).all() and np.isclose(half, (never + always) / 2)
        return RateScale(never, always) if is_straight and never != always else None


@np.errstate(all="ignore")
def _jackknifed(formula: Node, columns: Mapping[str, Array]) -> tuple[Array, Array, Array]:
    """Return a smooth summary's value, MCSE and centred jackknife changes, for each of a batch of groups.

    Most summaries are a plain mean, which needs only the changes of its sum. Those have the `Jackknife`'s own bits.
    """
    n = next(iter(columns.values())).shape[-1]
    if not (isinstance(formula, Reduce) and formula.name == "mean" and formula.uses_all_rows_alike and n > 1):
        jackknife = Jackknife(FormulaStatistic([formula], [columns]), Scheme())
        return jackknife.estimate[0], jackknife.se[0], deviations(jackknife.replicates[0].changes[0])
    (terms,) = reduced_columns(formula, columns)
    means = evaluate(Reduce("mean", (Column("x"),)), {"x": terms})
    centred = terms - near_median(terms)
    total = centred.sum(axis=-1, keepdims=True)
    changes = deviations((total - centred) / (n - 1) - total / n)
    return means[:, 0], np.sqrt(np.square(changes).sum(axis=-1) * ((n - 1) / n)), changes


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
