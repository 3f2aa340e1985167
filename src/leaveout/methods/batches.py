"""Run a built-in method on many data sets, as many at once as have the same shape."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from leaveout.files.fingerprints import BUILTIN_CODE, code_of
from leaveout.formula.arrays import Array, Mask, chunks
from leaveout.formula.draws import WORKLOAD, WORTH_COMPILING
from leaveout.formula.nodes import FormulaError, Node, column_names, has_model, is_whole_model, substitute
from leaveout.formula.parse import parse, parse_statistic
from leaveout.formula.statistic import FormulaStatistic
from leaveout.methods.builtin import Builtin, Inference
from leaveout.resampling.binding import coefficient_label
from leaveout.resampling.data import Sample, as_samples, column_sources, from_records
from leaveout.resampling.diagnostics import require_suitable_rows
from leaveout.resampling.formulas import each_coefficient, fit_formulas, is_plain, used_columns
from leaveout.resampling.schemes import Scheme
from leaveout.simulation.estimate import UnfitData
from leaveout.simulation.estimates import ByStatistic, Estimates
from leaveout.simulation.samples import Samples, Stack
from leaveout.simulation.tasks import Estimate, Procedure
from leaveout.usercode.protocol import Failure, WarningCounts, in_python
from leaveout.usercode.seeds import Streams

NOT_FINITE = Failure("the statistic is not finite on the data, or with rows left out")


def names_in(statistic: str) -> list[str]:
    """The columns, factors and constants that a statistic's formula names."""
    return column_names(parse(statistic, of_data=True))


def whole_models(statistics: Mapping[str, str]) -> list[str]:
    """The statistics that stand for all of a model's coefficients. Those of users' functions need not be formulas."""
    names = []
    for name, text in statistics.items():
        with suppress(FormulaError):
            if is_whole_model(parse(text, of_data=True)):
                names.append(name)
    return names


class GroupColumns(NamedTuple):
    """One group of the data, for a batch of data sets. Only the equality test has more than one group."""

    formulas: list[Node]
    samples: list[dict[str, Array]]
    """For each independent sample, the columns that the formulas use."""

    @property
    def shape(self) -> tuple[Any, ...]:
        sizes = [(name, column.size) for sample in self.samples for name, column in sample.items()]
        return (*self.formulas, *sizes)


@dataclass(frozen=True)
class BuiltinTask(Procedure):
    """A built-in method, ready for one scenario."""

    method: Builtin
    statistics: Mapping[str, str]
    known: Mapping[str, float]
    """Factors and constants that the statistics use, as in `quantile(x, p)`."""
    level: float
    nulls: Mapping[str | None, float] = field(default_factory=dict)
    """What `pvalue` tests, by statistic, or under None for all."""
    is_only_model: bool = True
    """Whether the study has no more than one whole model."""
    code: str = field(default_factory=partial(code_of, BUILTIN_CODE))
    planned_rows: float = field(default=0, compare=False)
    """About how many rows the study's data sets have in all. It changes the speed, and no result."""

    @property
    def packages(self) -> set[str]:
        packages = {"leaveout.methods.batches", "scipy.special"}
        if self.method.draws_for(self.planned_rows) > 4 * WORTH_COMPILING:  # enough for several workers to load it
            packages.add("leaveout.formula.compiled")
        return packages

    @property
    def parts(self) -> list[str]:
        """Only the data tell what a whole model's coefficients are. So if it has no fit, the whole replicate fails."""
        return [""] if whole_models(self.statistics) else list(self.statistics)

    def expected_columns(self) -> tuple[list[str], bool]:
        return self.method.columns, True

    def is_broken(self, failing: list[str]) -> bool:
        """One statistic may well be undefined in a scenario."""
        return failing == self.parts

    def start(self, streams: Streams, warning_counts: WarningCounts) -> Estimate:
        return partial(self._estimate, streams)

    def _estimate(self, streams: Streams, samples: Samples, positions: range) -> ByStatistic:
        first = samples.first + positions.start
        batches = _Batches(self, len(positions), lambda index: streams.seed(first + index))
        try:
            if isinstance(samples, Stack) and all(array.ndim == 2 for array in samples.arrays):
                arrays = [array[positions.start : positions.stop] for array in samples.arrays]
                batches.add_stack(arrays, range(len(positions)))
            else:
                usable = [position for position in positions if position not in samples.errors]
                batches.add({position - positions.start: in_python(samples.sample(position)) for position in usable})
        except FormulaError as error:
            raise UnfitData(str(error)) from None
        results = batches.results
        if "" in results:
            _clear_failed(results)
        return results

    def formulas(self, samples: list[Sample], names: Sequence[str]) -> list[Node]:
        columns, sources = column_sources(samples)
        known = {name: value for name, value in self.known.items() if name not in sources}
        return [substitute(parse_statistic(self.statistics[name], columns), known) for name in names]

    def groups(self, data: Any) -> list[list[Sample]]:
        """The independent samples of each group."""
        if isinstance(data, dict):  # it may carry a true value too
            data = {name: value for name, value in data.items() if _has_rows(value)}
        if not self.method.compares_groups:
            return [as_samples(from_records(data))]
        if isinstance(data, list):
            data = tuple(data)
        elif isinstance(data, dict) and len(data) > 1:
            data = tuple(data.values())
        return [[sample] for sample in as_samples(data)]


def _clear_failed(results: ByStatistic) -> None:
    failed = list(results[""].errors)
    for estimates in results.values():
        estimates.store(failed, dict.fromkeys(estimates.columns, np.nan))


def _has_rows(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


def _is_vector(value: Any) -> bool:
    return type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "biuf"


class _Batches:
    """The results of `count` replicates, filled in from their data. `seed` gives a position's stream."""

    def __init__(self, task: BuiltinTask, count: int, seed: Callable[[int], np.random.SeedSequence]) -> None:
        self._task = task
        self._method = task.method
        self._seed = seed
        self._count = count
        self._sampling = task.method.sampling
        self._scheme = self._sampling.scheme or Scheme()
        self._models = whole_models(task.statistics)
        self.results: ByStatistic = {"": Estimates(count)} if self._models else {}
        for name in task.statistics:
            if name not in self._models:
                self._estimates(name)

    def _estimates(self, name: str) -> Estimates:
        if name not in self.results:
            self.results[name] = Estimates(self._count)
            self.results[name].store(slice(None), dict.fromkeys(self._method.columns, np.nan))
        return self.results[name]

    def add(self, data_sets: Mapping[int, Any]) -> None:
        """Data of any kind, by position. A data set's own kind decides its path, so no batch changes its bits."""
        vectors_by_sizes: dict[tuple[int, ...], dict[int, tuple[Array, ...]]] = defaultdict(dict)
        others = {}
        for position, data in data_sets.items():
            arrays = data if type(data) is tuple else (data,)
            if arrays and all(map(_is_vector, arrays)):
                vectors_by_sizes[tuple(map(len, arrays))][position] = arrays
            else:
                others[position] = data
        for same_shape in vectors_by_sizes.values():
            stacked = [np.array(vectors, dtype=np.float64) for vectors in zip(*same_shape.values(), strict=True)]
            self.add_stack(stacked, list(same_shape))
        self._add_one_by_one(others)

    def add_stack(self, arrays: Sequence[Array], positions: Sequence[int]) -> None:
        """Many replicates at once, from a (replicate, row) array for each sample: the quick way."""
        is_quick = np.all([np.isfinite(array).all(axis=-1) & bool(array.size) for array in arrays], axis=0)
        is_quick &= self._method.takes_stacks
        groups = self._stacked_groups(arrays, is_quick) if is_quick.any() else []
        is_quick &= all(is_plain(formula) for group in groups for formula in group.formulas)
        slow_rows = np.flatnonzero(~is_quick).tolist()
        self._add_one_by_one({positions[row]: tuple(array[row] for array in arrays) for row in slow_rows})
        if is_quick.any():
            self._run(list(self._task.statistics), groups, self._scheme, np.asarray(positions)[is_quick].tolist())

    def _stacked_groups(self, arrays: Sequence[Array], is_chosen: Mask) -> list[GroupColumns]:
        """The chosen replicates of a stack. Its first replicate shows how the samples fall into groups."""
        remaining_arrays = iter(arrays)
        groups = []
        for samples in self._task.groups(tuple(array[0] for array in arrays)):
            group_arrays = [next(remaining_arrays)[is_chosen] for _ in samples]
            formulas = self._task.formulas(samples, list(self._task.statistics))
            used = used_columns(samples, formulas)
            groups.append(GroupColumns(formulas, [dict.fromkeys(used[index], group_arrays[index]) for index in used]))
        return groups

    def _add_one_by_one(self, data_sets: Mapping[int, Any]) -> None:
        for statistic in self._task.statistics:
            by_shape: dict[Any, dict[int, list[GroupColumns]]] = defaultdict(dict)
            for position, data in data_sets.items():
                try:
                    prepared, scheme = self._prepare(statistic, data)
                    if any(has_model(formula) for formula, _ in prepared):
                        self._run_model(statistic, prepared, scheme, position)
                        continue
                except FormulaError:
                    raise
                except ValueError as error:
                    self.results["" if statistic in self._models else statistic].fail(position, Failure(str(error)))
                    continue
                groups = [GroupColumns([formula], [sample.data for sample in samples]) for formula, samples in prepared]
                by_shape[scheme, tuple(group.shape for group in groups)][position] = groups
            for (scheme, _), same_shape in by_shape.items():
                groups = [_stacked(same_group) for same_group in zip(*same_shape.values(), strict=True)]
                self._run([statistic], groups, scheme, list(same_shape))

    def _prepare(self, statistic: str, data: Any) -> tuple[list[tuple[Node, list[Sample]]], Scheme]:
        """For each group, the formula and its complete samples."""
        prepared = []
        scheme = self._scheme
        for samples in self._task.groups(data):
            weighting = None
            if self._method.needs_columns:
                scheme, weighting = self._sampling.fitted(samples)
            formulas = self._task.formulas(samples, [statistic])
            (formula,), complete = fit_formulas(samples, formulas, self._method.nan_policy, weighting)
            prepared.append((formula, complete))
            scheme = scheme.for_samples(complete)
        return prepared, scheme

    def _run_model(
        self, statistic: str, prepared: list[tuple[Node, list[Sample]]], scheme: Scheme, position: int
    ) -> None:
        """A data set by itself, since its model may have columns of its own. A fit that fails says why."""
        is_only_model = self._task.is_only_model and statistic == self._task.statistics[statistic]
        statistics = []
        names_by_group = []
        for formula, samples in prepared:
            coefficients = each_coefficient(formula)
            batch_of_one = [{name: column[None] for name, column in sample.data.items()} for sample in samples]
            statistics.append(FormulaStatistic(list(coefficients.values()) or [formula], batch_of_one))
            require_suitable_rows(statistics[-1], samples)
            names_by_group.append([coefficient_label(statistic, name, is_only_model) for name in coefficients])
        names = names_by_group[0]
        if any(others != names for others in names_by_group):
            raise ValueError("the model has other coefficients in one group than in another.")
        for name in self._task.statistics.keys() & set(names):
            raise FormulaError(f"{name!r} is both a coefficient and another statistic. Give that another name.")
        self._run_batch(names or [statistic], statistics, scheme, [position])

    def _run(self, names: list[str], groups: list[GroupColumns], scheme: Scheme, positions: Sequence[int]) -> None:
        n = sum(next(iter(sample.values())).shape[-1] for group in groups for sample in group.samples)
        WORKLOAD.expect(len(positions) * self._method.draws_for(n))
        batch_size = self._method.batch_size(n) if scheme.takes_batches else 1
        for part in chunks(len(positions), 1, batch_size):
            statistics = []
            for group in groups:
                samples = [{name: column[part] for name, column in sample.items()} for sample in group.samples]
                statistics.append(FormulaStatistic(group.formulas, samples))
            self._run_batch(names, statistics, scheme, list(positions[part]))

    def _run_batch(
        self, names: list[str], statistics: list[FormulaStatistic], scheme: Scheme, positions: list[int]
    ) -> None:
        seeds = [self._seed(position) for position in positions] if self._method.is_random else []
        nulls = self._task.nulls
        inference = Inference(self._task.level, np.array([[nulls.get(name, nulls.get(None, 0.0))] for name in names]))
        try:
            columns = self._method.run(statistics, scheme, seeds, inference)
        except ValueError as error:
            for name in names:
                for position in positions:
                    self._estimates(name).fail(position, Failure(str(error)))
            return
        is_good = np.isfinite(columns[self._method.essential]) & np.isfinite(statistics[0].estimate)
        for index, name in enumerate(names):
            values = {key: np.where(is_good[index], column[index], np.nan) for key, column in columns.items()}
            self._estimates(name).store(positions, values)
            for failed in np.flatnonzero(~is_good[index]).tolist():
                self._estimates(name).fail(positions[failed], NOT_FINITE)


def _stacked(data_sets: Sequence[GroupColumns]) -> GroupColumns:
    """The same group of several data sets, as one batch."""
    samples = []
    for same_sample in zip(*(data_set.samples for data_set in data_sets), strict=True):
        samples.append({name: np.stack([columns[name] for columns in same_sample]) for name in same_sample[0]})
    return GroupColumns(data_sets[0].formulas, samples)
