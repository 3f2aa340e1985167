"""Statistics that can be evaluated on selections of their samples' rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks
from leaveout.formula.evaluate import evaluate, home_column, proportion, reduced_columns, row_columns
from leaveout.formula.moments import Moments, PowerTerms
from leaveout.formula.nodes import (
    Apply,
    FormulaError,
    Node,
    Reduce,
    column_names,
    is_nested,
    reducer_names,
    walk,
)
from leaveout.formula.operators import BINARY, UNARY, Varied
from leaveout.formula.ranks import Ranks, Sorted
from leaveout.formula.reducers import ORDER_STATISTICS, QUANTILES, REDUCERS
from leaveout.formula.selections import Pairs, Runs, Selection

Selections = Mapping[int, Selection]
"""Selections of equal count, by the sample that they are of. The other samples stay whole."""


class Statistic(ABC):
    """A statistic with its data: a batch of data sets, each of one or more independent samples.

    Results have the axes (component, data set). A component is one of several formulas, or an element of
    the vector that a callable returns.
    """

    sizes: tuple[int, ...]
    estimate: Array
    least_sizes: tuple[int, ...]
    """The fewest rows of each sample on which the statistic is defined."""
    reducers: tuple[frozenset[str], ...]
    """The reducers in each component, as far as they are known."""

    @property
    def is_quantile(self) -> Mask:
        return np.array([[bool(names & QUANTILES)] for names in self.reducers])

    @abstractmethod
    def on(self, selections: Selections) -> list[Varied]:
        """Each component on each selection. Read its arrays with floating-point warnings off."""

    @abstractmethod
    def resampled(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[Statistic]:
        """The statistic with some selections of equal size as its data sets, in one or more batches."""

    @abstractmethod
    def series(self, sample: int) -> Array:
        """The first column of a sample."""

    @abstractmethod
    def scale(self) -> Array:
        """The largest magnitude in each data set."""

    @np.errstate(all="ignore")
    def leave_two_out(self) -> tuple[Array, Array]:
        """For each row i, the mean of θ₍ᵢⱼ₎ − θ̂ over j, and the sum of squares about that mean."""
        (n,), batch = self.sizes, self.estimate.shape[1]
        means, squares = np.empty((2, *self.estimate.shape, n))
        for firsts in chunks(n, batch * n):
            for component, varied in enumerate(self.on({0: Pairs(n, firsts)})):
                changes = varied.change.reshape(batch, -1, n - 1)
                means[component, :, firsts] = mean = np.einsum("rij->ri", changes) / (n - 1)
                centred = changes - mean[..., None]
                squares[component, :, firsts] = np.vecdot(centred, centred)
        return means, squares


def by_size(selections: Selections, wanted: Mask) -> Iterator[tuple[Indices, Indices]]:
    """The (data set, selection) indices where `wanted` holds, in chunks whose selections are of one size."""
    samples, chosen = np.nonzero(wanted)
    sizes = sum(np.broadcast_to(each.size, wanted.shape)[samples, chosen] for each in selections.values())
    cost = sum(selection.n for selection in selections.values())
    for size in np.unique(sizes):
        (group,) = np.nonzero(sizes == size)
        for part in chunks(len(group), cost, 2 * CHUNK):
            yield samples[group[part]], chosen[group[part]]


class FormulaStatistic(Statistic):
    """Formulas of samples, each of which maps its columns' names to (data set, row) arrays."""

    @np.errstate(all="ignore")
    def __init__(self, formulas: Sequence[Node], samples: Sequence[Mapping[str, Array]]) -> None:
        self.formulas, self.samples = formulas, samples
        self.columns = {name: column for sample in samples for name, column in sample.items()}
        self._sample_of = {name: index for index, sample in enumerate(samples) for name in sample}
        self.sizes = tuple(next(iter(sample.values())).shape[-1] for sample in samples)
        self.reducers = tuple(frozenset(reducer_names(formula)) for formula in formulas)
        reducers = [part for formula in formulas for part in walk(formula) if isinstance(part, Reduce)]
        self._homes = {node: self.home(node) for node in reducers}
        self.least_sizes = tuple(
            max((REDUCERS[node.name].least_n for node in reducers if self._homes[node] == index), default=1)
            for index in range(len(samples))
        )
        outer = (part for formula in formulas for part in walk(formula, into_reducers=False))
        self._bases = {node: evaluate(node, self.columns) for node in outer if isinstance(node, Reduce)}
        self._nested = {node for node in self._bases if is_nested(node)}
        self._sorted: dict[Node, Sorted] = {}
        self._centred_bases: dict[Reduce, Array] = {}
        self.estimate = np.stack([varied.base[:, 0] for varied in self.on({})])

    def home(self, node: Reduce) -> int:
        """The sample that a reducer runs over."""
        if len({self._sample_of[name] for name in row_columns(node)}) > 1:
            raise FormulaError(
                f"{node.name} pairs the rows of independent samples. "
                "For paired data, give the columns as a 2-D array, a dict or a DataFrame."
            )
        return self._sample_of[home_column(node, self.columns)]

    def series(self, sample: int) -> Array:
        return next(iter(self.samples[sample].values()))

    def scale(self) -> Array:
        return np.asarray(np.max([np.abs(column).max(axis=-1) for column in self.columns.values()], axis=0))

    def resampled(self, selections: Selections, samples: Indices, chosen: Indices) -> Iterator[Statistic]:
        columns = self._gather(list(self.columns), selections, samples, chosen)
        yield FormulaStatistic(self.formulas, [{name: columns[name] for name in own} for own in self.samples])

    def on(self, selections: Selections) -> list[Varied]:
        moments = {i: Moments(self._powers[i], each) for i, each in selections.items() if i in self._powers}
        ranks: dict[Node, Ranks] = {}
        reduced = {node: self._reduce(node, selections, moments, ranks) for node in self._bases}
        return [_vary(formula, reduced) for formula in self.formulas]

    @cached_property
    def _powers(self) -> dict[int, PowerTerms]:
        nodes: dict[int, list[Reduce]] = {}
        for node in self._bases:
            if node.name not in ORDER_STATISTICS and node not in self._nested:
                nodes.setdefault(self._homes[node], []).append(node)
        return {index: PowerTerms(own, self.columns) for index, own in nodes.items()}

    def _reduce(
        self, node: Reduce, selections: Selections, moments: dict[int, Moments], ranks: dict[Node, Ranks]
    ) -> Varied:
        base, home = self._bases[node], self._homes[node]
        if node in self._nested and selections:
            shape = len(base), next(iter(selections.values())).count
            return Varied(base, lambda: self._recompute(node, selections, np.empty(shape), np.ones(shape, bool)))
        if home not in selections:
            return Varied.fixed(base)
        if node.name in ORDER_STATISTICS:
            return self._order_statistic(node, selections[home], ranks)
        own = {home: selections[home]}
        return Varied(base, lambda: self._recompute(node, own, *moments[home].value(node)), moments[home].change(node))

    def _order_statistic(self, node: Reduce, selection: Selection, ranks: dict[Node, Ranks]) -> Varied:
        operand, n = node.operands[0], selection.n
        if operand not in self._sorted:
            self._sorted[operand] = Sorted(*reduced_columns(node, self.columns))
        if operand not in ranks:
            ranks[operand] = selection.ranks(self._sorted[operand])
        p = proportion(node) if REDUCERS[node.name].takes_p else {"min": 0, "median": 0.5, "max": 1}[node.name]
        find = Ranks.trimmed_mean if node.name == "trimmed_mean" else Ranks.quantile
        if node not in self._centred_bases:
            whole = Runs(n, slice(0, 1), length=0).ranks(self._sorted[operand])
            self._centred_bases[node] = find(whole, n, p)[1]
        value, centred = find(ranks[operand], selection.size, p)
        base = self._bases[node]
        self._recompute(node, {self._homes[node]: selection}, value, np.isnan(value) & np.isfinite(base))
        return Varied(base, lambda: value, lambda: centred - self._centred_bases[node])

    def _recompute(self, node: Reduce, selections: Selections, values: Array, wanted: Mask) -> Array:
        """Fill in the wanted values from the definition."""
        if wanted.any():
            names = [*column_names(node), home_column(node, self.columns)]
            for samples, chosen in by_size(selections, wanted):
                values[samples, chosen] = evaluate(node, self._gather(names, selections, samples, chosen))[:, 0]
        return values

    def _gather(self, names: list[str], selections: Selections, samples: Indices, chosen: Indices) -> dict[str, Array]:
        rows = {index: selection.rows(samples, chosen) for index, selection in selections.items()}
        gathered = {}
        for name in dict.fromkeys(names):
            column, index = self.columns[name], self._sample_of[name]
            starts = samples[:, None] * column.shape[-1]
            gathered[name] = np.take(column, starts + rows[index]) if index in rows else column[samples]
        return gathered


def _vary(node: Node, reduced: Mapping[Reduce, Varied]) -> Varied:
    if isinstance(node, Reduce):
        return reduced[node]
    if not isinstance(node, Apply):
        return Varied.fixed(evaluate(node, {}))
    operands = [_vary(operand, reduced) for operand in node.operands]
    if len(operands) == 1:
        return UNARY[node.name].vary(*operands)
    result = BINARY[node.name].vary(*operands[:2])
    for operand in operands[2:]:
        _ = result.value, result.change  # read now, or a sum of 500 terms would recurse 500 deep
        result = BINARY[node.name].vary(result, operand)
    return result
