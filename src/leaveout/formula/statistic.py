"""Statistics that can be evaluated on selections of their samples' rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from enum import Enum, auto
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks, lazy
from leaveout.formula.deletions import Pairs, Runs
from leaveout.formula.evaluate import (
    DomainColumns,
    by_definition,
    domain_columns,
    evaluate,
    functionals,
    home_column,
    output_of,
    reduced_columns,
    reducer_settings,
    row_weights,
)
from leaveout.formula.functionals import Functional, ValuesAndChanges
from leaveout.formula.moments import FromMoments, MomentForm, Moments, PowerTerms, are_all_inside
from leaveout.formula.nodes import WEIGHTS, Apply, Node, Reduce, column_names, is_nested, reducers_in
from leaveout.formula.operators import BINARY, OPERATORS, Operator, Varied
from leaveout.formula.outline import Outermost, has_any, outline_of
from leaveout.formula.ranks import RankForm, Ranks, Sorted
from leaveout.formula.reducers import EXTREMES, MODELS, QUANTILES, REDUCERS
from leaveout.formula.regression.fit import Regression
from leaveout.formula.selections import Domain, Selection
from leaveout.terminal import Advance

Selections = Mapping[int, Selection]
"""Selections of equal count, by the sample that they are of. The other samples stay whole."""

Parts = Iterable[tuple[slice | Indices, Selections]]
"""Selections, each with the numbers of the replicates that they give."""


class WhyUndefined(Enum):
    """Why a component has no value on some replicate, where that does no harm to the other components."""

    UNIDENTIFIED = auto()
    SEPARATED = auto()
    NOT_RETURNED = auto()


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
    weights: Array | None = None
    """The rows' weights, if they have any."""
    follows_weights = False
    """Whether the whole statistic responds when a selection rescales the weights of some rows."""
    reads_counts = False
    """Whether the statistic needs only each row's count in a resample, rather than the rows themselves."""
    reads_only_sums = False
    """Whether the statistic needs only the sums of some terms over a selection."""
    reads_unit_sums = False
    """Whether the work on a resample of units does not grow with the rows in them."""
    is_recomputed = True
    """Whether the statistic is worked out anew for each row that is left out, which takes O(n²) time in all."""

    @lazy
    def is_quantile(self) -> Mask:
        """Whether each component has a quantile in it."""
        return has_any(self.reducers, QUANTILES)

    @lazy
    def is_extreme(self) -> Mask:
        """Whether each component has a minimum or a maximum in it."""
        return has_any(self.reducers, EXTREMES)

    @lazy
    def has_model(self) -> Mask:
        """Whether each component has a coefficient in it."""
        return has_any(self.reducers, MODELS)

    def why_undefined(self) -> list[WhyUndefined | None]:
        """The reason why each component has been undefined on some selection so far, or None if it has not."""
        return [None] * len(self.estimate)

    def was_undefined(self) -> Mask:
        return np.array([reason is not None for reason in self.why_undefined()])

    @abstractmethod
    def on(self, selections: Selections) -> list[Varied]:
        """Evaluate each component on each selection. Read the arrays with floating-point warnings off."""

    @np.errstate(all="ignore")
    def fill(self, values: Array, changes: Array, parts: Parts, advance: Advance | None) -> None:
        """Fill in (component, data set, replicate) arrays. A change is NaN where its value is not finite."""
        for positions, selections in parts:
            for component, varied in enumerate(self.on(selections)):
                values[component][:, positions] = varied.value
                changes[component][:, positions] = varied.finite_change
            if advance:
                advance(first_of(selections).count)

    @abstractmethod
    def resampled(self, selections: Selections, data_sets: Indices, chosen: Indices) -> Iterator[Statistic]:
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
        (n,) = self.sizes
        batch = self.estimate.shape[1]
        means, squares = np.empty((2, *self.estimate.shape, n))
        for firsts in chunks(n, batch * n):
            for component, varied in enumerate(self.on({0: Pairs(n, firsts)})):
                changes = varied.change.reshape(batch, -1, n - 1)
                mean = np.einsum("rij->ri", changes) / (n - 1)
                centred = changes - mean[..., None]
                means[component, :, firsts] = mean
                squares[component, :, firsts] = np.vecdot(centred, centred)
        return means, squares


def first_of(selections: Selections) -> Selection:
    return next(iter(selections.values()))


def by_size(selections: Selections, wanted: Mask) -> Iterator[tuple[Indices, Indices]]:
    """The (data set, selection) indices where `wanted` holds, in chunks whose selections are of one size."""
    data_sets, chosen = np.nonzero(wanted)
    sizes = sum(np.broadcast_to(selection.size, wanted.shape)[data_sets, chosen] for selection in selections.values())
    cost = sum(selection.n for selection in selections.values())
    for size in np.unique(sizes):
        (group,) = np.nonzero(sizes == size)
        for part in chunks(len(group), cost, 2 * CHUNK):
            yield data_sets[group[part]], chosen[group[part]]


class _Shared(NamedTuple):
    """What reducers share on some selections: the moments of their rows, the ranks of an operand, or a model's fit."""

    moments: dict[int, Moments]
    ranks: dict[Node, Ranks]
    outputs: dict[Reduce, ValuesAndChanges]


class _Group:
    """Reducers of moments that run over the same rows, with the weights and the operands' values that they share."""

    def __init__(self, reducers: Sequence[Reduce], columns: Mapping[str, Array], domain: Domain | None) -> None:
        self._reducers = reducers
        self._domain = domain
        self._weights = row_weights(reducers[0], columns)
        self._values: dict[Node, Array] = {}
        for node in reducers:
            if not all(map(self._values.__contains__, node.operands)):
                self._values.update(zip(node.operands, reduced_columns(node, columns, self._weights), strict=True))

    def base(self, node: Reduce) -> Array:
        weights = None if are_all_inside(self._weights, self._domain) else self._weights
        return by_definition(node, [self._values[operand] for operand in node.operands], weights)[..., None]

    @lazy
    def powers(self) -> PowerTerms:
        """The terms that their closed forms need."""
        forms = [(node, REDUCERS[node.name].closed_form) for node in self._reducers]
        wanted = [(node, form.highest_power) for node, form in forms if isinstance(form, MomentForm)]
        return PowerTerms(wanted, self._values, self._weights, self._domain)


class FormulaStatistic(Statistic):
    """A statistic given by formulas. Each of its samples maps column names to (data set, row) arrays."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        formulas: Sequence[Node],
        samples: Sequence[Mapping[str, Array]],
        prepared: Mapping[Reduce, list[Functional]] | None = None,
    ) -> None:
        """`prepared` has functionals that were already built for the same data, to be reused."""
        self.formulas = formulas
        self.samples = samples
        self.columns = {name: column for sample in samples for name, column in sample.items()}
        self.weights = self.columns.get(WEIGHTS.name)
        self.sizes = tuple([self.series(index).shape[-1] for index in range(len(samples))])

        outline = self._outline = outline_of(tuple(formulas), tuple(map(tuple, samples)))
        self.reducers = outline.reducers
        self.least_sizes = outline.least_sizes
        self.follows_weights = outline.follows_weights
        self.reads_counts = outline.reads_counts
        self.reads_only_sums = outline.reads_only_sums
        self.reads_unit_sums = outline.reads_unit_sums
        self.is_recomputed = outline.is_recomputed

        # What is worked out from the data once, for all their selections
        self._functionals = dict(prepared or {})
        self._of_distinct_rows: dict[Reduce, list[Functional]] = {}
        self._by_where: dict[Node, DomainColumns | None] = {}
        self._sorted: dict[Node, Sorted] = {}
        self._centred_bases: dict[Reduce, Array] = {}
        self._groups = [_Group(reducers, *self.narrowed(reducers[0])) for reducers in outline.groups]
        self._bases = {reducer.node: self._base(reducer) for reducer in outline.outermost}
        self.estimate = np.array([evaluate(formula, {}, self._bases) for formula in formulas])[..., 0]

    def rewritten(self, formulas: Sequence[Node], added: Mapping[int, Mapping[str, Array]]) -> FormulaStatistic:
        """Other formulas of the same data, with columns added to some samples. No model is fitted again."""
        samples = [{**sample, **added.get(index, {})} for index, sample in enumerate(self.samples)]
        return FormulaStatistic(formulas, samples, self._functionals)

    def _base(self, reducer: Outermost) -> Array:
        """A reducer's value on the whole samples."""
        node = reducer.node
        if reducer.group is not None:
            return self._groups[reducer.group].base(node)
        if reducer.is_functional:
            return np.array([[functional.estimate[output_of(node)]] for functional in self.functionals(node)])
        return evaluate(node, self.columns)

    def narrowed(self, node: Reduce) -> tuple[Mapping[str, Array], Domain | None]:
        """The columns in only the rows of a reducer's `where`, and those rows; or the whole columns, and None."""
        if node.where is None or is_nested(node):
            return self.columns, None
        if node.where not in self._by_where:
            self._by_where[node.where] = domain_columns(node.where, self.columns)
        columns = self._by_where[node.where]
        return (self.columns, None) if columns is None else (columns, columns.domain)

    @np.errstate(all="ignore")
    def functionals(self, node: Reduce) -> list[Functional]:
        """The reducer's `Functional` for each data set, cached. All the coefficients of a model share them."""
        if node.whole not in self._functionals:
            self._functionals[node.whole] = functionals(node.whole, self.columns)
        return self._functionals[node.whole]

    def why_undefined(self) -> list[WhyUndefined | None]:
        return [self._why_undefined(formula) if self._functionals else None for formula in self.formulas]

    def _why_undefined(self, formula: Node) -> WhyUndefined | None:
        coefficients = [node for node in reducers_in([formula], into_reducers=False) if node.model]
        for node in coefficients:
            in_use = self.functionals(node) + self._of_distinct_rows.get(node.whole, [])
            fits = [fit for fit in in_use if isinstance(fit, Regression)]
            if any(fit.separated[output_of(node)] for fit in fits):
                return WhyUndefined.SEPARATED
            if any(fit.unidentified[output_of(node)] for fit in fits):
                return WhyUndefined.UNIDENTIFIED
        return None

    def home(self, node: Reduce) -> int:
        """The sample that a reducer runs over."""
        return 0 if len(self.samples) == 1 else self._outline.sample_of[home_column(node, self.columns)]

    def series(self, sample: int) -> Array:
        return next(iter(self.samples[sample].values()))

    def scale(self) -> Array:
        return self._scale

    @lazy
    def _scale(self) -> Array:
        columns = [column for name, column in self.columns.items() if name != WEIGHTS.name] or self.columns.values()
        return np.asarray(reduce(np.maximum, [np.maximum(column.max(-1), -column.min(-1)) for column in columns]))

    def resampled(self, selections: Selections, data_sets: Indices, chosen: Indices) -> Iterator[Statistic]:
        columns = self._gather(list(self.columns), selections, data_sets, chosen)
        by_sample = [{name: columns[name] for name in sample} for sample in self.samples]
        yield FormulaStatistic(self.formulas, by_sample)

    def on(self, selections: Selections) -> list[Varied]:
        shared = _Shared({}, {}, {})
        reduced = {reducer.node: self._reduce(reducer, selections, shared) for reducer in self._outline.outermost}
        return [vary(formula, reduced) for formula in self.formulas]

    def _reduce(self, reducer: Outermost, selections: Selections, shared: _Shared) -> Varied:
        """One reducer on the selections: by its closed form if it has one, and otherwise by its definition."""
        node, home = reducer.node, reducer.home
        base = self._bases[node]
        if not (home in selections or reducer.is_nested):  # an inner reducer may be of another sample
            return Varied.fixed(base)
        recompute = partial(self._recompute, node, selections if reducer.is_nested else {home: selections[home]})
        form = REDUCERS[node.name].closed_form

        if reducer.group is not None and isinstance(form, MomentForm):
            if reducer.group not in shared.moments:
                shared.moments[reducer.group] = Moments(self._groups[reducer.group].powers, selections[home])
            return FromMoments(base, form, shared.moments[reducer.group], node.operands, recompute)

        if reducer.is_functional and not reducer.is_nested:
            if node.whole not in shared.outputs:
                shared.outputs[node.whole] = self._outputs(node.whole, selections[home])
            values, changes = shared.outputs[node.whole]
            output = output_of(node)
            return Varied(base, lambda: values[:, output], lambda: changes[:, output])

        if isinstance(form, RankForm) and not reducer.is_nested:
            values, centred = self._from_ranks(node, form, selections[home], shared.ranks)
            recompute(values, np.isnan(values) & np.isfinite(base))
            return Varied(base, lambda: values, lambda: centred - self._centred_bases[node])

        shape = len(base), first_of(selections).count
        return Varied(base, lambda: recompute(np.empty(shape), np.ones(shape, bool)))

    def _outputs(self, node: Reduce, selection: Selection) -> ValuesAndChanges:
        """The values and changes of all of a functional's outputs, as (data set, output, selection)."""
        if selection.distinct is not None:
            by_data_set = [self._on_distinct_rows(node, *selection.distinct)]
        else:
            selection = selection if node.is_weighted else selection.unscaled
            by_data_set = [
                functional.on(selection.of(index)) for index, functional in enumerate(self.functionals(node))
            ]
        values, changes = zip(*by_data_set, strict=True)
        if len(values) == 1:  # a large data set's are not copied
            return values[0][None], changes[0][None]
        return np.stack(values), np.stack(changes)

    def _on_distinct_rows(self, node: Reduce, rows: Indices, copies: Array, selection: Selection) -> ValuesAndChanges:
        """The values and changes of one data set's functional, built on only the distinct rows that stand for all."""
        if node not in self._of_distinct_rows:
            columns = {name: column[:, rows] for name, column in self.samples[self.home(node)].items()}
            self._of_distinct_rows[node] = functionals(node, columns, copies)
        (functional,) = self._of_distinct_rows[node]
        (whole,) = self.functionals(node)
        values, _ = functional.on(selection)
        return values, values - whole.estimate[:, None]

    def _from_ranks(
        self, node: Reduce, form: RankForm, selection: Selection, ranks: dict[Node, Ranks]
    ) -> tuple[Array, Array]:
        """A reducer's values by its `RankForm`, and the same about the sorted sample's centre."""
        operand = node.operands[0]
        if operand not in self._sorted:
            self._sorted[operand] = Sorted(*reduced_columns(node, self.columns))
        if operand not in ranks:
            ranks[operand] = selection.ranks(self._sorted[operand])
        settings = reducer_settings(node)
        if node not in self._centred_bases:
            whole_sample = Runs(selection.n, slice(0, 1), length=0).ranks(self._sorted[operand])
            _, self._centred_bases[node] = form.find(whole_sample, selection.n, *settings)
        return form.find(ranks[operand], selection.size, *settings)

    def _recompute(self, node: Reduce, selections: Selections, values: Array, wanted: Mask) -> Array:
        """Fill in the wanted values from the definition."""
        if np.count_nonzero(wanted):
            names = [*column_names(node), home_column(node, self.columns)]
            for data_sets, chosen in by_size(selections, wanted):
                columns = self._gather(names, selections, data_sets, chosen)
                values[data_sets, chosen] = evaluate(node, columns)[:, 0]
        return values

    def _gather(
        self, names: list[str], selections: Selections, data_sets: Indices, chosen: Indices
    ) -> dict[str, Array]:
        """The named columns, with each chosen selection as a data set."""
        rows = {index: selection.rows(data_sets, chosen) for index, selection in selections.items()}
        gathered = {}
        for name in dict.fromkeys(names):
            column = self.columns[name]
            index = self._outline.sample_of[name]
            if index in rows:
                starts = data_sets[:, None] * column.shape[-1]
                gathered[name] = np.take(column, starts + rows[index])
                if name == WEIGHTS.name and selections[index].is_reweighted:
                    for data_set in np.unique(data_sets).tolist():  # whose rows may lie in different units
                        is_own = data_sets == data_set
                        multipliers = selections[index].of(data_set).multipliers(chosen[is_own])
                        gathered[name][is_own] *= np.take_along_axis(multipliers, rows[index][is_own], axis=-1)
            else:
                gathered[name] = column[data_sets]
        return gathered


def vary(node: Node, reduced: Mapping[Reduce, Varied], apply: Callable[..., Varied] = Operator.vary) -> Varied:
    """Carry the reducers' values and changes up through the formula's operators, each by a call of `apply`."""
    if isinstance(node, Reduce):
        return reduced[node]
    if not isinstance(node, Apply):
        return Varied.fixed(evaluate(node, {}))
    operands = [vary(operand, reduced, apply) for operand in node.operands]
    if node.name not in BINARY:
        return apply(OPERATORS[node.name], *operands)
    result = apply(BINARY[node.name], *operands[:2])
    for operand in operands[2:]:
        _ = result.value, result.change  # read now, or a sum of 500 terms would recurse 500 deep
        result = apply(BINARY[node.name], result, operand)
    return result
