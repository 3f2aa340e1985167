"""Resamples that are drawn directly: only what the statistic reads of them is drawn, and not their rows.

They follow the bootstrap's distribution exactly, but use other random numbers. Where rows are needed after all, as for
`se_of_se`, they are drawn given what was drawn before, so they agree with the replicates.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leaveout.errors import LibraryError, Notice
from leaveout.formula.arrays import Array, Indices, lazy
from leaveout.formula.deletions import Subsets
from leaveout.formula.draws import DrawnIndices, Generators
from leaveout.formula.evaluate import quantile_p, reduced_columns, row_weights
from leaveout.formula.kernel import weighted_sums
from leaveout.formula.nodes import Node, Reduce, is_nested, reducers_in
from leaveout.formula.partition import Partition
from leaveout.formula.ranks import Ranks, RanksByCounts, Sorted, quantile_ranks
from leaveout.formula.reducers import ORDER_STATISTICS
from leaveout.formula.resamples import Reweighted, RowDraws
from leaveout.formula.selections import Selection, Sums, Terms, by_term
from leaveout.formula.statistic import FormulaStatistic, Statistic
from leaveout.resampling.clusters import Clusters
from leaveout.resampling.designs import Design
from leaveout.resampling.schemes import Scheme

ROWS_FOR_EACH_KIND = 50
"""Drawing the count of one kind of row takes about as long as drawing this many rows."""

ALWAYS_FEW = 100
"""The number of distinct rows that counts as few in a sample of any size, if some row repeats."""


class NotDirect(LibraryError):
    """A bootstrap whose resamples cannot be drawn directly."""


class TooManyKinds(NotDirect):
    """The same statistic could be drawn directly if the data had fewer distinct rows."""


class DirectDraws(Selection):
    """Resamples of one data set's sample, whose rows are yet to be drawn.

    `rows` stands in for them with rows that give the statistic the same value.
    """

    @abstractmethod
    def with_rows(self, selections: slice, generator: np.random.Generator) -> RowDraws:
        """Some of the resamples, with their rows drawn at random from all that agree with them."""

    def multipliers(self, selections: Indices) -> Array:
        raise NotImplementedError("a functional is given the distinct rows instead")


# Few distinct rows


class Kinds(Partition):
    """A sample's rows, grouped by kind. Rows are of one kind if the statistic cannot tell them apart."""

    @property
    def width(self) -> int:
        """How many numbers are drawn for one resample."""
        return len(self)

    def draw(self, generator: np.random.Generator, count: int) -> KindDraws:
        """Draw `count` resamples as multinomial counts of the kinds."""
        n = len(self.numbers)
        return KindDraws(self, generator.multinomial(n, self.sizes / n, size=count))


class KindDraws(DirectDraws):
    """Resamples given by `counts`: how often each kind of row is drawn, as (selection, kind)."""

    def __init__(self, kinds: Kinds, counts: Indices) -> None:
        self.kinds = kinds
        self.counts = counts
        self.count = len(counts)
        self.n = self.size = len(kinds.numbers)

    @lazy
    def distinct(self) -> tuple[Indices, Array, Selection]:
        # A model's fit must start near the sample's. With powers of 2, the counts also come back exactly.
        copies = np.exp2(np.round(np.log2(self.kinds.sizes)))
        return self.kinds.first_rows, copies, Reweighted(Partition(np.arange(len(copies))), self.counts / copies)

    def sums(self, terms: Terms) -> Sums:
        by_kind = np.stack([term[:, self.kinds.first_rows] for term in terms.values], axis=1)
        return by_term(weighted_sums(self.counts[None], by_kind))

    def ranks(self, column: Sorted) -> Ranks:
        positions = column.positions[0, self.kinds.first_rows]
        order = np.argsort(positions)
        return RanksByCounts(column, self.counts[None][..., order], positions[order])

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        return np.array([np.repeat(self.kinds.first_rows, counts) for counts in self.counts[selections]])

    def with_rows(self, selections: slice, generator: np.random.Generator) -> RowDraws:
        kinds = self.kinds
        drawn = np.array([np.repeat(np.arange(len(kinds)), counts) for counts in self.counts[selections]])
        places = kinds.starts[drawn] + generator.integers(kinds.sizes[drawn])
        return RowDraws(DrawnIndices(kinds.members[places][None]))


def _kinds_of(columns: list[Array]) -> Kinds | None:
    """The distinct rows of some columns, or None if they are not few."""
    n = len(columns[0])
    most = max(min(ALWAYS_FEW, n - 1), n // ROWS_FOR_EACH_KIND)
    numbers = None
    for column in columns:
        finer = _numbered(column, most)
        if finer is not None and numbers is not None:
            finer = _numbered(numbers * most + finer, most)
        if finer is None:
            return None
        numbers = finer
    return None if numbers is None else Kinds(numbers)


def _numbered(column: Array | Indices, most: int) -> Indices | None:
    """Each value's place among the distinct ones, or None if there are more than `most`."""
    least, greatest = column.min(), column.max()
    if most >= 2 and ((column == least) | (column == greatest)).all():  # 0s and 1s need no sort
        return np.asarray(column > least, dtype=np.intp)
    values = np.unique(column)
    return np.searchsorted(values, column) if len(values) <= most else None


class EachKindOnce(Scheme):
    """The delete-one jackknife, in which one row of each kind stands for all of that kind."""

    def __init__(self, shortcuts: Sequence[Shortcut]) -> None:
        self._shortcuts = shortcuts

    def leave_out(self, statistic: Statistic, sample: int, generators: Generators) -> Design:
        kinds = self._shortcuts[sample]
        if not isinstance(kinds, Kinds):
            return super().leave_out(statistic, sample, generators)
        n = len(kinds.numbers)
        order = np.argsort(kinds.first_rows)  # so that an error names the first row at fault
        rows = kinds.first_rows[order]
        copies = kinds.sizes[order]
        deletions = [(slice(None), Subsets(n, rows[None, :, None]))]
        factors = copies * (n - 1) / n
        return _CopiedDesign(len(rows), deletions, 1, factors, factors, n - 1, copies=copies)


class _CopiedDesign(Design):
    def deviations(self, changes: Array) -> Array:
        shifted = changes - changes[..., :1]
        return np.asarray(shifted - np.average(shifted, axis=-1, weights=np.ravel(self.copies), keepdims=True))


# Quantiles


@dataclass(frozen=True)
class OrderStatistics:
    """The ranks, from 0 and in rising order, at which some quantiles read a column."""

    column: Array
    ranks: Indices

    @property
    def width(self) -> int:
        """How many numbers are drawn for one resample."""
        return len(self.ranks) + 1

    @lazy
    def order(self) -> Indices:
        return np.argsort(self.column, kind="stable")

    @lazy
    def steps(self) -> Indices:
        """The gaps between successive ranks, with one rank added before the first value and one after the last."""
        return np.diff(self.ranks, prepend=-1, append=len(self.column))

    def draw(self, generator: np.random.Generator, count: int) -> OrderDraws:
        """Draw the wanted order statistics of n uniform numbers. Their gaps are Dirichlet, so each of them is Beta."""
        gaps = generator.dirichlet(self.steps, size=count)
        return OrderDraws(self, np.cumsum(gaps[:, :-1], axis=-1))


class OrderDraws(DirectDraws):
    """Resamples given by a few order statistics of n uniform numbers u. Each u picks sorted position ⌊nu⌋.

    `uniforms` holds only those of the wanted ranks, as (selection, rank).
    """

    def __init__(self, wanted: OrderStatistics, uniforms: Array) -> None:
        self.wanted = wanted
        self.uniforms = uniforms
        self.count = len(uniforms)
        self.n = self.size = len(wanted.column)

    def _positions(self, uniforms: Array) -> Indices:
        return np.minimum((uniforms * self.n).astype(np.intp), self.n - 1)

    def sums(self, terms: Terms) -> Sums:
        raise NotImplementedError("order statistics say nothing of sums")

    def ranks(self, column: Sorted) -> Ranks:
        return _DrawnRanks(column, self.wanted.ranks, self._positions(self.uniforms))

    def rows(self, data_sets: Indices, selections: Indices) -> Indices:
        copies = np.diff(self.wanted.ranks[1:], prepend=0, append=self.n)
        return np.repeat(self.wanted.order[self._positions(self.uniforms[selections])], copies, axis=-1)

    def with_rows(self, selections: slice, generator: np.random.Generator) -> RowDraws:
        """Complete some resamples by drawing their other numbers, which are uniform between the order statistics."""
        known = self.uniforms[selections]
        limits = np.pad(known, [(0, 0), (1, 1)], constant_values=(0, 1))
        between = self.wanted.steps - 1
        lows = np.repeat(limits[:, :-1], between, axis=-1)
        widths = np.repeat(np.diff(limits), between, axis=-1)
        others = lows + widths * generator.random(lows.shape)
        uniforms = np.concatenate([known, others], axis=-1)
        return RowDraws(DrawnIndices(self.wanted.order[self._positions(uniforms)][None]))


class _DrawnRanks(Ranks):
    """Ranks whose sorted positions were drawn directly, and are given as (selection, rank)."""

    def __init__(self, column: Sorted, ranks: Indices, positions: Indices) -> None:
        self.column = column
        self._positions = dict(zip(ranks.tolist(), positions.T, strict=True))

    def position(self, rank: Any) -> Indices:
        return np.asarray(self._positions[int(rank)][None])

    def sum_between(self, low: Any, high: Any) -> Array:
        raise NotImplementedError("order statistics say nothing of sums")


def _order_statistics_of(reducers: list[Reduce], statistic: FormulaStatistic) -> OrderStatistics | None:
    """The order statistics that the reducers read, or None unless they are all quantiles of one column."""
    are_quantiles = all(node.name in ORDER_STATISTICS and node.uses_all_rows_alike for node in reducers)
    if not are_quantiles or len({node.operands[0] for node in reducers}) > 1:
        return None
    (batch_of_one,) = reduced_columns(reducers[0], statistic.columns)
    column = batch_of_one[0]
    below, above, _ = quantile_ranks(len(column), np.array([quantile_p(node) for node in reducers]))
    return OrderStatistics(column, np.union1d(below, above))


# Choosing what to draw directly

Shortcut = Kinds | OrderStatistics


@np.errstate(all="ignore")
def shortcuts(statistic: Statistic, scheme: Scheme) -> list[Shortcut]:
    """Choose what to draw directly for each sample of one data set, or raise `NotDirect`.

    Clusters need none. Their terms are always summed before they are drawn.
    """
    if not isinstance(statistic, FormulaStatistic):
        raise _refusal("{direct} needs a formula, since a function must be given rows.")
    if any(map(is_nested, statistic.formulas)):
        raise _refusal("{direct} cannot draw a reducer inside a reducer.")
    if isinstance(scheme, Clusters):
        if statistic.reads_only_sums:
            return []
        raise _refusal("With clusters, {direct} needs a formula of moments, such as means and variances.")
    if type(scheme) is not Scheme:
        raise _refusal("{direct} cannot be combined with weights, strata, blocks, chunks or simulated data.")
    return [_shortcut(statistic, sample) for sample in range(len(statistic.sizes))]


def _shortcut(statistic: FormulaStatistic, sample: int) -> Shortcut:
    reducers = [node for node in reducers_in(statistic.formulas) if statistic.home(node) == sample]
    shortcut = _order_statistics_of(reducers, statistic) or _kinds_of(_columns_read(reducers, statistic))
    if shortcut is None:
        problem = "{direct} needs few distinct rows, or a statistic that reads only quantiles of one column."
        raise TooManyKinds(Notice(problem, "Leave it out."))
    return shortcut


def _columns_read(reducers: list[Reduce], statistic: FormulaStatistic) -> list[Array]:
    """The evaluated operands and weights, which are all that the reducers see. For mean(x > 0) they are 0s and 1s."""
    columns: dict[tuple[Node | None, Node | None], Array] = {}
    for node in reducers:
        weights = row_weights(node, statistic.columns)
        if weights is not None:
            columns[node.where, None] = weights[0]
        for operand, column in zip(node.operands, reduced_columns(node, statistic.columns, weights), strict=False):
            columns[node.where, operand] = column[0]
    return list(columns.values())


def _refusal(problem: str) -> NotDirect:
    return NotDirect(Notice(problem, "Leave it out."))


def quicker_shortcuts(statistic: Statistic, scheme: Scheme) -> list[Shortcut]:
    """The shortcuts if they apply and save time, and otherwise none. Finding out costs a sort of the data."""
    try:
        candidates = shortcuts(statistic, scheme)
    except NotDirect:
        return []
    cost_in_rows = ROWS_FOR_EACH_KIND * sum(shortcut.width for shortcut in candidates)
    return candidates if cost_in_rows <= sum(statistic.sizes) else []
