"""Any Python function as a statistic.

A function of NumPy's or SciPy's gets a batch of selections at once. Any other gets a fresh copy of each selection.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import repeat, starmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import LibraryError, Notice
from leaveout.formula.arrays import CHUNK, Array, Indices, Mask, chunks, lazy
from leaveout.formula.deletions import Deletion, Runs, Subsets
from leaveout.formula.operators import Varied
from leaveout.formula.partition import Partition
from leaveout.formula.resamples import ClusterDraws, Resamples
from leaveout.formula.selections import Selection
from leaveout.formula.statistic import Parts, Selections, Statistic, WhyUndefined, by_size, first_of
from leaveout.resampling.checked_function import (
    Calling,
    CallResults,
    CheckedFunction,
    OuterVariables,
    known_reducers,
    unwrapped,
)
from leaveout.resampling.containers import lent, take
from leaveout.resampling.copies import CopyLabels
from leaveout.resampling.data import Sample, is_numeric_vector
from leaveout.terminal import Advance

_MOST_BATCHED = CHUNK // 4
"""The most rows for batched calls. With more, a call's overhead is small, and a batch would outgrow the cache."""

_Calls = tuple[Indices, Iterable[Sequence[Any]], bool]
"""The arguments of `CheckedFunction.attempt`."""


class CallableStatistic(Statistic):
    """A statistic given by a Python function. It gets only copies of the data, which it may sort, change or keep.

    With `weights`, it gets only the rows whose weight is positive.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        samples: list[Sample],
        calling: Calling,
        weights: Array | None = None,
        cluster_columns: Sequence[Any] = (),
    ) -> None:
        self.samples = samples
        self.sizes = tuple(len(sample) for sample in samples)
        self.least_sizes = (1,) * len(samples)
        self.first_error = ""
        self.unmatched_names: set[str] = set()
        """The names that the function has returned for the data or for some replicate, but not for both."""
        self._calling = calling
        self.weights = weights
        self.follows_weights = calling.passes_weights
        self._cluster_columns = cluster_columns
        self._copy_labels: dict[int, CopyLabels] = {}
        self._takes_batches: bool | None = None

        self._variables = OuterVariables(unwrapped(function))
        result = calling.caller(function)(*self._whole())
        self._variables.forget_rebound()  # such as a count of the calls
        self.function = CheckedFunction(function, result, calling)
        self.estimate = np.reshape(self.function.checked(result), (-1, 1))
        self.reducers = (known_reducers(function),) * self.estimate.size

    def why_undefined(self) -> list[WhyUndefined | None]:
        return [WhyUndefined.NOT_RETURNED if self.unmatched_names else None] * len(self.estimate)

    def on(self, selections: Selections) -> list[Varied]:
        values, changes = np.empty((2, *self.estimate.shape, first_of(selections).count))
        self.fill(values, changes, [(slice(None), selections)], None)
        return [_varied(base, component[0]) for base, component in zip(self.estimate, values, strict=True)]

    def fill(self, values: Array, changes: Array, parts: Parts, advance: Advance | None) -> None:
        self._require_same_function()
        results = np.empty((values.shape[-1], *self.function.shape))
        for outcome in self._outcomes(self._calls(results, parts, advance), are_watched=bool(advance)):
            results[outcome.replicates] = outcome.values
            if advance:
                advance(len(outcome.replicates))
        values[:, 0] = results.reshape(len(results), -1).T
        with np.errstate(all="ignore"):
            changes[...] = np.where(np.isfinite(values), values - self.estimate[..., None], np.nan)

    def _calls(self, results: Array, parts: Parts, advance: Advance | None) -> Iterator[_Calls]:
        """Yield the calls to make for single selections. What can be done in batches goes straight into `results`."""
        all_replicates = np.arange(len(results))
        for positions, selections in parts:
            replicates = all_replicates[positions]
            first = first_of(selections)
            runs = first if isinstance(first, Runs) and len(self.samples) == 1 and self.weights is None else None
            values = np.empty((first.count, *self.function.shape))
            if self._fill_in_batches(values, selections, runs):
                results[replicates] = values
                if advance:
                    advance(first.count)
                continue
            for chosen, calls in self._arguments(selections, runs):
                yield replicates[chosen], calls, not isinstance(first, Deletion)

    def _outcomes(self, all_calls: Iterable[_Calls], are_watched: bool = False) -> Iterator[CallResults]:
        """Make the calls. They go one by one to other processes, or past a progress bar."""
        attempt = self.function.attempt
        workers = self._calling.workers
        if workers > 1 or are_watched:
            all_calls = (
                (replicate, [arguments], are_resamples)
                for replicates, calls, are_resamples in all_calls
                for replicate, arguments in zip(replicates[:, None], calls, strict=True)
            )
        outcomes: Iterable[CallResults] = (attempt(*calls) for calls in all_calls)
        if workers > 1:
            from joblib import Parallel, delayed

            # Without max_nbytes, large arrays would reach the function as read-only views of a file.
            pool = Parallel(workers, return_as="generator", max_nbytes=None)
            outcomes = pool(delayed(attempt)(*calls) for calls in all_calls)
        for outcome in outcomes:
            self.unmatched_names |= outcome.unmatched
            self.first_error = self.first_error or outcome.first_error
            yield outcome

    def resampled(self, selections: Selections, data_sets: Indices, chosen: Indices) -> Iterator[Statistic]:
        self._require_same_function()
        for data, weights in self._take(selections, data_sets, chosen):
            statistic = copy.copy(self)
            statistic.samples = [Sample(rows) for rows in data]
            statistic.sizes = tuple(len(sample) for sample in statistic.samples)
            statistic.weights = weights
            statistic.unmatched_names = set()
            statistic._calling = replace(self._calling, workers=1)  # a jackknife of one resample is too little work
            (estimate,) = self.function.attempt(np.arange(1), [statistic._whole()], False).values
            statistic.estimate = np.reshape(estimate, self.estimate.shape)
            vars(statistic).pop("_vectors", None)
            yield statistic

    def on_rows(self, rows: Sequence[Indices]) -> Array:
        """The components on some rows of each sample. They are NaN if the function does not accept such data."""
        data = [sample.take(taken) for sample, taken in zip(self.samples, rows, strict=True)]
        weights = None if self.weights is None else self.weights[rows[0]]
        return self.function.on_trial(*self._with_weights(data, weights))

    def on_other_data(self, data_sets: Sequence[list[Any]], first: int) -> Array:
        """The components on other data, as (component, data set). Errors count those as resamples, from `first`."""
        outcomes = self._outcomes([(first + np.arange(len(data_sets)), data_sets, True)])
        return np.array([np.ravel(values) for outcome in outcomes for values in outcome.values]).T

    def leave_two_out(self) -> tuple[Array, Array]:
        """As `Statistic.leave_two_out`, but with one call for each pair, since θ₍ᵢⱼ₎ is symmetric.

        Each pair is added to both of its rows by Welford's update.
        """
        (n,) = self.sizes
        means, squares = np.zeros((2, len(self.estimate), n))
        for i in range(n - 1):
            pairs = np.column_stack([np.full(n - 1 - i, i), np.arange(i + 1, n)])
            components = self.on({0: Subsets(n, pairs[None])})
            changes = np.concatenate([varied.value for varied in components]) - self.estimate
            with np.errstate(all="ignore"):
                # Each later row has had i pairs, and gains one.
                gap = changes - means[:, i + 1 :]
                means[:, i + 1 :] += gap / (i + 1)
                squares[:, i + 1 :] += gap * gap * (i / (i + 1))
                # Row i gains all the rest of its pairs.
                new_mean = changes[:, 0] + (changes - changes[:, :1]).mean(axis=-1)
                gap = new_mean - means[:, i]
                share = len(pairs) / (n - 1)
                means[:, i] += gap * share
                squares[:, i] += ((changes - new_mean[:, None]) ** 2).sum(axis=-1) + gap * gap * i * share
        return means[:, None], squares[:, None]

    def series(self, sample: int) -> Array:
        columns = self.samples[sample].numeric_columns()
        if not columns:
            raise LibraryError(Notice("Threshold needs a column of numbers in the data.", argument="scheme"))
        return columns[0][None]

    def scale(self) -> Array:
        columns = [column for sample in self.samples for column in sample.numeric_columns()]
        largest = [np.fmax.reduce(np.abs(column), initial=0) for column in columns]
        return np.array([max(largest, default=0.0)])

    def _require_same_function(self) -> None:
        """Raise an error if an outer variable of the function was rebound, and it no longer gives its estimate.

        Some results are computed when first read. By then a lambda made in a loop may see another item.
        """
        rebound = self._variables.rebound()
        if not rebound:
            return
        estimate_now = self.function(*self._whole())
        if not np.allclose(np.reshape(estimate_now, (-1, 1)), self.estimate, rtol=1e-12, atol=0):
            name = rebound[0]
            raise ValueError(
                f"statistic no longer gives its estimate, since {name!r} has changed. Read this result "
                f"before that, or fix the value, as in `lambda data, {name}={name}: ...`."
            )
        self._variables.accept()

    # One call for each selection

    def _arguments(
        self, selections: Selections, runs: Runs | None
    ) -> Iterator[tuple[slice | Indices, Iterable[Sequence[Any]]]]:
        """Yield the indices of some selections, and the function's arguments for each of them."""
        if runs and (copies := _copies_without_runs(self.samples[0].data, runs)):
            yield slice(None), zip(copies)
            return
        for data_sets, chosen in _all_by_size(selections):
            yield chosen, starmap(self._with_weights, self._take(selections, data_sets, chosen))

    def _whole(self) -> Sequence[Any]:
        """The function's arguments for all the data."""
        return self._with_weights([lent(sample.data) for sample in self.samples], self.weights)

    def _with_weights(self, data: Sequence[Any], weights: Array | None) -> Sequence[Any]:
        """The function's arguments: the rows that count, and their weights if it asks for them."""
        if weights is None:
            return data
        rows = np.flatnonzero(weights)
        if len(rows) < len(weights):
            data = [take(data[0], rows)]
        return [*data, weights[rows]] if self._calling.passes_weights else data

    def _take(
        self, selections: Selections, data_sets: Indices, chosen: Indices
    ) -> Iterator[tuple[Sequence[Any], Array | None]]:
        """A copy of each sample's rows, and their weights, for each chosen selection."""
        rows = {index: selection.rows(data_sets, chosen).astype(np.intp) for index, selection in selections.items()}
        by_sample = [
            self._copies(index, selections[index], chosen, rows[index])
            if index in rows
            else map(lent, repeat(sample.data, len(chosen)))
            for index, sample in enumerate(self.samples)
        ]
        weights = repeat(None) if self.weights is None else _weights_in(self.weights, selections[0], chosen, rows[0])
        return zip(zip(*by_sample, strict=True), weights, strict=False)

    def _copies(self, sample: int, selection: Selection, chosen: Indices, rows: Indices) -> Iterator[Any]:
        """One sample's rows in each chosen selection. The copies of a row or a cluster get labels of their own."""
        taken = map(partial(take, self.samples[sample].data), rows)
        if not (isinstance(selection, Resamples) and (labels := self._labels_of_copies(sample, selection))):
            return taken
        if isinstance(selection, ClusterDraws):
            return map(labels.applied, taken, rows, map(selection.copy_numbers, chosen.tolist()))
        return map(labels.applied, taken, rows, repeat(np.arange(rows.shape[-1])))

    def _labels_of_copies(self, sample: int, draws: Resamples) -> CopyLabels:
        if sample not in self._copy_labels:
            units = draws.units if isinstance(draws, ClusterDraws) else Partition(np.arange(draws.n))
            rounding = 1e-12 * min(self.scale()[0], 1)
            on_trial = partial(self._on_trial, sample)
            self._copy_labels[sample] = CopyLabels(
                self.samples[sample], units, self._cluster_columns, on_trial, rounding
            )
        return self._copy_labels[sample]

    def _on_trial(self, sample: int, data: Any, rows: Indices) -> Array:
        """The function's result with one sample replaced by `data`, which holds these rows of it."""
        all_data = [data if index == sample else lent(whole.data) for index, whole in enumerate(self.samples)]
        weights = None if self.weights is None else self.weights[rows]
        return self.function.on_trial(*self._with_weights(all_data, weights))

    # One call for many selections

    @lazy
    def _vectors(self) -> list[NDArray[Any]]:
        """The samples as plain vectors of numbers, or nothing unless they all are."""
        is_special = self.weights is not None or self._calling.unpacks
        if is_special or any(sample.has_names for sample in self.samples):
            return []
        vectors = [np.asarray(sample.data) for sample in self.samples]
        return vectors if all(map(is_numeric_vector, vectors)) else []

    def _fill_in_batches(self, values: Array, selections: Selections, runs: Runs | None) -> bool:
        if self._takes_batches is None:
            fits_a_batch = sum(self.sizes) <= _MOST_BATCHED and bool(self._vectors)
            self._takes_batches = fits_a_batch and self.function.takes_batches(self._vectors, self.estimate)
        if not self._takes_batches:
            return False
        for positions, batches in self._batches(selections, runs):
            results = self.function.on_batch(batches)
            if results is None:
                self._takes_batches = False
                return False
            values[positions] = results
        return True

    def _batches(self, selections: Selections, runs: Runs | None) -> Iterator[tuple[slice | Indices, list[Any]]]:
        """Yield the indices of some selections, and their values as a (selection, row) matrix for each sample."""
        if runs:
            (vector,) = self._vectors
            rows = _without_runs(vector, runs)
            row_type = np.dtype((vector.dtype, (runs.size,)))
            for part in chunks(runs.count, runs.n):
                yield part, [np.fromiter(rows, row_type, part.stop - part.start)]
            return
        for data_sets, chosen in _all_by_size(selections):
            batches = []
            for index, vector in enumerate(self._vectors):
                if index in selections:
                    batches.append(vector.take(selections[index].rows(data_sets, chosen)))
                else:
                    batches.append(np.tile(vector, (len(chosen), 1)))
            yield chosen, batches


def _varied(base: Array, values: Array) -> Varied:
    return Varied(base[None], lambda: values[None])


def _weights_in(weights: Array, selection: Selection, chosen: Indices, rows: Indices) -> Iterator[Array]:
    """Yield the weights of the rows of each chosen selection."""
    for line, its_rows in zip(chosen[:, None], rows, strict=True):
        yield (weights * selection.multipliers(line)[0] if selection.is_reweighted else weights)[its_rows]


def _all_by_size(selections: Selections) -> Iterator[tuple[Indices, Indices]]:
    return by_size(selections, np.ones((1, first_of(selections).count), dtype=bool))


def _copies_without_runs(data: Any, runs: Runs) -> Iterator[Any] | None:
    """A copy of the data without each run, if its container has a way to that which is quicker than listing rows."""
    if isinstance(data, np.ndarray):
        return map(np.ndarray.copy, _without_runs(data, runs))
    if isinstance(data, dict):
        by_column = [map(np.ndarray.copy, _without_runs(column, runs)) for column in data.values()]
        return (dict(zip(data, columns, strict=True)) for columns in zip(*by_column, strict=True))
    if hasattr(type(data), "vstack"):  # Polars shares the rows, and copies them before any change
        starts = range(runs.starts.start, runs.starts.stop)
        return (data.slice(0, start).vstack(data.slice(start + runs.length)) for start in starts)
    return None


def _without_runs(data: NDArray[Any], runs: Runs) -> Iterator[NDArray[Any]]:
    """Yield the data without each run. One array is reused, since only one row changes from one run to the next."""
    remaining = np.delete(data, slice(runs.starts.start, runs.starts.start + runs.length), axis=0)
    yield remaining
    for row in range(runs.starts.start, runs.starts.stop - 1):
        remaining[row] = data[row]
        yield remaining


# A function that hides a quantile, for which the jackknife has no se
#
# Its replicates take a few values, however many distinct rows there are. So do those of a proportion, whose se is
# right. But where every row is there twice, leaving one out moves a proportion half as far, and does not so move a
# quantile.

_MOST_STEPS = 7
"""The replicates of an interquartile range or a median deviation take no more values than this."""


def moves_in_steps(
    statistic: CallableStatistic, sample: int, changes: Array, left_out: Callable[[Indices], list[Indices]]
) -> Mask:
    """Whether each component's replicates move in steps, as those of a quantile do.

    `changes` are (component, replicate), and `left_out` gives the rows that some replicates lack.
    """
    is_stepwise = np.zeros(len(changes), dtype=bool)
    for component, component_changes in enumerate(changes):
        if len(set(component_changes[:50].tolist())) > _MOST_STEPS or not np.isfinite(component_changes).all():
            continue
        steps, first_replicates = np.unique(component_changes, return_index=True)
        if not (1 < len(steps) <= _MOST_STEPS and _has_variety(statistic, sample, len(component_changes), len(steps))):
            continue
        deletions = left_out(first_replicates[np.abs(steps) > 1e-9 * np.abs(steps).max()])
        is_stepwise[component] = not _halves_when_doubled(statistic, sample, deletions, component)
    return is_stepwise


def _has_variety(statistic: CallableStatistic, sample: int, replicate_count: int, step_count: int) -> bool:
    """Whether a smooth statistic would take more values. Symmetric data tie its replicates, but only in pairs."""
    columns = statistic.samples[sample].numeric_columns()
    distinct_count = max((len(np.unique(column)) for column in columns), default=0)
    return min(distinct_count, replicate_count) > 2 * step_count


def _halves_when_doubled(statistic: CallableStatistic, sample: int, deletions: list[Indices], component: int) -> bool:
    def effects(copies: int) -> Array:
        whole = [np.tile(np.arange(n), copies) for n in statistic.sizes]
        selections = [[*whole[:sample], np.delete(whole[sample], rows), *whole[sample + 1 :]] for rows in deletions]
        values = np.array([statistic.on_rows(rows)[component] for rows in [whole, *selections]])
        return np.asarray(values[1:] - values[0])

    once = effects(1)
    twice = effects(2)
    return bool((np.abs(twice - 0.45 * once) <= 0.15 * np.abs(once)).all())
