"""Run a built-in method on the replicates of one scenario."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain, product
from typing import Any

import numpy as np

from leaveout.errors import PYTHON_WORDS
from leaveout.fingerprints import BUILTIN_CODE, code_of
from leaveout.formula.arrays import Array, Indices
from leaveout.formula.draws import COMPILED, WORKLOAD, WORTH_COMPILING
from leaveout.formula.nodes import (
    FormulaError,
    Node,
    Text,
    column_names,
    has_model,
    is_whole_model,
    lags_in,
    reducer_names,
    walk,
)
from leaveout.formula.parse import parse
from leaveout.resampling.batch import Alike, Analysis, Refusal, analyse, by_shape
from leaveout.resampling.binding import Bound, bind
from leaveout.resampling.checks import warn
from leaveout.resampling.data import Sample, as_samples, column_sources, from_records
from leaveout.resampling.diagnostics import notices_by_data_set
from leaveout.resampling.equality import f_test
from leaveout.resampling.formulas import TextLevels, text_levels
from leaveout.resampling.methods import Table
from leaveout.resampling.references import References, common_references, has_categories, require_references
from leaveout.simulation.estimate import UnfitData
from leaveout.simulation.estimates import ByStatistic, Estimates
from leaveout.simulation.functions.protocol import Failure, WarningCounts, in_python
from leaveout.simulation.samples import Samples, Stack
from leaveout.simulation.seeds import Streams
from leaveout.simulation.tasks import PROBE, Estimate, GenerateTask, Procedure
from leaveout.study.builtin_methods import Builtin, BuiltinEquality

# Samples as data sets for the library. Each group of an equality test is a data set of its own.


def groups_in(data: Any, compares_groups: bool) -> list[Any]:
    """The data sets in one replicate's sample."""
    if isinstance(data, dict):  # it may carry a true value too
        data = {name: value for name, value in data.items() if hasattr(value, "__len__") and not isinstance(value, str)}
    if compares_groups and isinstance(data, dict) and len(data) > 1:
        return list(data.values())
    is_several = isinstance(data, list | tuple) and any(hasattr(item, "__len__") for item in data)
    return list(data) if compares_groups and is_several else [data]


class DataSets:
    """The data sets of n replicates, in which group g of the replicate at `position` has the index g·n + position."""

    def __init__(self, samples: Samples, positions: range, compares_groups: bool) -> None:
        self._samples = samples
        self._positions = positions
        self._compares_groups = compares_groups
        self.replicate_count = len(positions)
        self._groups: dict[int, list[Any]] = {}
        self._stack = [array[positions.start : positions.stop] for array in _stacked_vectors(samples)]
        self.group_counts = np.zeros(len(positions), dtype=np.intp)
        """The number of groups in each replicate, or 0 where the generator failed."""
        if self._stack:
            self.group_counts[:] = len(self._groups_at(0))
        else:
            for position, in_samples in enumerate(positions):
                self.group_counts[position] = 0 if in_samples in samples.errors else len(self._groups_at(position))
        self.count = max(1, int(self.group_counts.max())) * len(positions)

    def _groups_at(self, position: int) -> list[Any]:
        if position not in self._groups:
            sample = in_python(self._samples.sample(self._positions[position]))
            self._groups[position] = groups_in(sample, self._compares_groups)
        return self._groups[position]

    def data(self, index: int) -> Any:
        group, position = divmod(index, self.replicate_count)
        return self._groups_at(position)[group]

    def replicate(self, index: int) -> int:
        return self._samples.first + self._positions[index % self.replicate_count]

    @property
    def rows(self) -> int:
        """The number of rows in a replicate if the samples are stacked vectors, and otherwise 0."""
        return sum(array.shape[1] for array in self._stack)

    def plain_and_other(self) -> tuple[list[Alike], list[Alike]]:
        """The data sets that are nothing but vectors of finite numbers, and the others, each by shape.

        A data set's own kind decides its side, so no batch changes its numbers.
        """
        count = self.replicate_count
        is_left = self.group_counts > 0
        plain: list[Alike] = []
        if self._stack:
            is_left = ~np.all([np.isfinite(array).all(axis=-1) for array in self._stack], axis=0)
            plain += self._stacked(np.flatnonzero(~is_left))
        by_kind: dict[bool, dict[int, list[Sample]]] = {True: {}, False: {}}
        unreadable = []
        for position in np.flatnonzero(is_left).tolist():
            groups = self._groups_at(position)
            for group, data in enumerate(groups):
                index = group * count + position
                try:
                    by_kind[all(map(_is_plain, groups))][index] = as_samples(from_records(data))
                except ValueError:  # binding it says why
                    unreadable.append(Alike([index]))
        return plain + by_shape(by_kind[True]), by_shape(by_kind[False]) + unreadable

    def _stacked(self, positions: Indices) -> Iterator[Alike]:
        """Each group of these replicates, straight from the arrays in which they are stored."""
        are_all = len(positions) == self.replicate_count
        arrays = (array if are_all else array[positions] for array in self._stack)
        for group, data in enumerate(self._groups_at(0)):
            samples = as_samples(data)
            own_arrays = [next(arrays) for _ in samples]
            columns = {name: own_arrays[source.sample] for name, source in column_sources(samples)[1].items()}
            yield Alike((group * self.replicate_count + positions).tolist(), columns.get)


def _stacked_vectors(samples: Samples) -> list[Array]:
    """Samples that are vectors of one length, as (replicate, row). Narrow floats must be widened one by one."""
    if not isinstance(samples, Stack) or any(
        np.dtype(kind) in (np.float16, np.float32) for kind in samples.form.dtypes
    ):
        return []
    return samples.arrays if all(array.ndim == 2 and array.size for array in samples.arrays) else []


def _is_plain(data: Any) -> bool:
    arrays = data if type(data) is tuple else (data,)
    are_vectors = all(type(array) is np.ndarray and array.ndim == 1 and array.dtype.kind in "biuf" for array in arrays)
    return are_vectors and all(np.isfinite(array).all() for array in arrays)


# Running a method

NOT_FINITE = Failure("the statistic is not finite on the data, or with rows left out")
_ONE_GROUP = Failure("equality_test needs two or more groups. Give sizes, or generate a tuple of arrays.")
_MOST_SEARCHED = 1000
"""How many replicates to search for a text that a formula compares with, before taking it for a mistake."""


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


@dataclass(frozen=True)
class BuiltinTask(Procedure):
    """A built-in method, ready for one scenario."""

    method: Builtin
    statistics: Mapping[str, str]
    known: Mapping[str, float]
    """Factors and constants that the statistics use, as in `quantile(x, p)`."""
    level: float
    scenario: GenerateTask = field(compare=False)
    nulls: Mapping[str | None, float] = field(default_factory=dict)
    """The null values that `pvalue` tests, by statistic, or under None for all."""
    is_only_model: bool = True
    """Whether the study has no more than one whole model."""
    code: str = field(default_factory=partial(code_of, BUILTIN_CODE))
    planned_rows: float = field(default=0, compare=False)
    """About how many rows the study's data sets have in all. It changes the speed, and no result."""

    @property
    def packages(self) -> set[str]:
        packages = {__name__, "scipy.special"}
        if self.method.draws_for(self.planned_rows) > 4 * WORTH_COMPILING:  # enough for several workers to load it
            packages.add(COMPILED)
        return packages

    @property
    def parts(self) -> list[str]:
        """The names under which failures are recorded: the statistics', or just "" if there is a whole model.

        Only the data tell what a whole model's coefficients are. So if it has no fit, the whole replicate fails.
        """
        return [""] if whole_models(self.statistics) else list(self.statistics)

    def expected_columns(self) -> list[str]:
        return self.method.columns

    def is_broken(self, failing: list[str]) -> bool:
        """Whether every part is failing. One statistic alone may well be undefined in a scenario."""
        return failing == self.parts

    def start(self, streams: Streams, warning_counts: WarningCounts) -> Estimate:
        return _Runner(self, streams, warning_counts).estimate

    def bound(self, data: Any, names: Sequence[str], levels: TextLevels | None = None) -> Bound:
        """Bind some of the statistics to one group's data.

        If the study has one whole model, and has not named it, its coefficients go by their bare names.
        """
        statistics: Any = {name: self.statistics[name] for name in names}
        sampling = replace(self.method.sampling, levels=levels)
        bound = bind(data, statistics, self.method.nan_policy, sampling=sampling, constants=self.known)
        for model in whole_models(statistics):
            if self.is_only_model and statistics[model] == model:
                bound = replace(bound, names=[_bare(name, model, statistics) for name in bound.names])
        return bound


def _bare(name: str, model: str, statistics: Mapping[str, str]) -> str:
    """A coefficient's name without its model's before it. Any other name stays as it is."""
    is_coefficient = name.startswith(f"{model}[") and name not in statistics
    return name[len(model) + 1 : -1] if is_coefficient else name


class _Runner:
    """One task's work, on any of its scenario's replicates."""

    def __init__(self, task: BuiltinTask, streams: Streams, warning_counts: WarningCounts) -> None:
        self._task = task
        self._streams = streams
        self._warning_counts = warning_counts
        self._method = task.method.method(task.level)
        self._formulas = {name: parse(text, of_data=True) for name, text in task.statistics.items()}
        self._models = whole_models(task.statistics)
        self._references: dict[tuple[str, ...], References] = {}

    def estimate(self, samples: Samples, positions: range) -> ByStatistic:
        builtin = self._task.method
        data_sets = DataSets(samples, positions, builtin.compares_groups)
        WORKLOAD.expect(len(positions) * builtin.draws_for(data_sets.rows))
        results: ByStatistic = defaultdict(partial(Estimates, data_sets.count))
        notes: set[tuple[int, str]] = set()
        for names, alike in self._rounds(*data_sets.plain_and_other()):
            notes.update(self._run(data_sets, names, alike, results))
        for replicate, note in sorted(notes):
            self._warning_counts.replicate = replicate
            warn(note)
        if isinstance(builtin, BuiltinEquality):
            results = {name: _tested(groups, data_sets, builtin.pooled) for name, groups in results.items()}
        return self._completed(results, len(positions))

    def _rounds(self, plain: list[Alike], other: list[Alike]) -> Iterator[tuple[list[str], list[Alike]]]:
        """Yield statistics to compute together, with their data sets. One that may fail by itself goes by itself."""
        if self._method.simultaneous:  # the intervals need the statistics' covariance
            yield list(self._formulas), plain + other
            return
        if self._task.method.takes_all_statistics and all(map(_fits_any_data, self._formulas.values())):
            yield list(self._formulas), plain
            plain = []
        for name in self._formulas:
            yield [name], plain + other

    def _run(
        self, data_sets: DataSets, names: list[str], alike: list[Alike], results: ByStatistic
    ) -> Iterator[tuple[int, str]]:
        """Store some statistics' results and failures. Yield replicates that lack some numbers, each with the cause."""

        def seed_of(index: int) -> np.random.SeedSequence:
            return self._streams.seed(data_sets.replicate(index))

        for outcome in analyse(self._method, alike, partial(self._bound, data_sets, names), seed_of):
            try:
                if isinstance(outcome, Refusal):
                    raise outcome.error
                table = self._table(outcome)
            except FormulaError as error:
                raise UnfitData(error.notice.worded(PYTHON_WORDS)) from None
            except ValueError as error:
                if len(names) > 1 and not self._method.simultaneous:  # the data may have enough rows for some of them
                    each_alone = [Alike([index]) for index in outcome.positions]
                    for name in names:
                        yield from self._run(data_sets, [name], each_alone, results)
                    continue
                for name, index in product(names, outcome.positions):
                    results["" if name in self._models else name].fail(index, Failure(str(error)))
            else:
                for index, note in self._store(outcome, table, results):
                    yield data_sets.replicate(index), note

    def _bound(self, data_sets: DataSets, names: list[str], index: int) -> Bound:
        bound = self._task.bound(data_sets.data(index), names, self._levels)
        if has_categories(bound.statistic):
            require_references(bound.statistic, self._references_of(*names))
        for name, count in Counter([*bound.names, *self._formulas.keys() - set(names)]).items():
            if count > 1:
                raise FormulaError(f"{name!r} is both a coefficient and another statistic. Give that another name.")
        return bound

    # Results

    def _store(self, analysis: Analysis[Any], table: Table, results: ByStatistic) -> list[tuple[int, str]]:
        """Store a batch's numbers and failures. Return why each other data set lacks some of its numbers."""
        columns = table.columns
        names = analysis.bound.names
        indices = analysis.positions
        causes = [diagnosis for diagnosis in table.diagnoses if diagnosis.withholds]
        is_undefined = self._method.is_undefined(analysis.core)
        has_failed = is_undefined | (np.isnan(columns["se"]) & np.isnan(columns.get("low", np.nan)))
        places: Any = np.array(indices)  # once, and not for every column
        for component, name in enumerate(names):
            is_failed = has_failed[component]
            kept = {key: np.where(is_failed, np.nan, column[component]) for key, column in columns.items()}
            results[name].store(places, kept)
            if not is_failed.any():
                continue
            is_own = (np.arange(len(names)) == component)[:, None] & ~is_undefined
            own_causes = [replace(cause, where=cause.where & is_own) for cause in causes]
            notices = notices_by_data_set(own_causes, names, len(indices))
            for at in np.flatnonzero(is_failed).tolist():
                results[name].fail(indices[at], Failure(str(notices[at][0])) if notices[at] else NOT_FINITE)
        notices = notices_by_data_set(causes, names, len(indices))
        return [(indices[at], str(notice)) for at in notices if not has_failed[:, at].all() for notice in notices[at]]

    def _table(self, analysis: Analysis[Any]) -> Table:
        builtin = self._task.method
        if builtin.compares_groups:
            return self._method.basics(analysis.core)
        nulls = self._task.nulls
        null = np.array([[nulls.get(name, nulls.get(None, 0.0))] for name in analysis.bound.names])
        table = self._method.table(analysis.core, null if "pvalue" in builtin.columns else None)
        return replace(table, columns={name: table.columns[builtin.column_for(name)] for name in builtin.columns})

    def _completed(self, results: ByStatistic, count: int) -> ByStatistic:
        """The results with every statistic, in order, and every column. All are NaN where a whole model has failed."""
        named = [name for name in self._formulas if name not in self._models]
        completed = {name: Estimates(count) for name in ([""] if self._models else []) + named} | results
        failed = list(completed[""].errors) if self._models else []
        for estimates in [estimates for name, estimates in completed.items() if name]:
            estimates.store(failed, dict.fromkeys(self._task.method.columns, np.nan))
        return completed

    # What the scenario's first replicates fix for all the others, so that no result depends on the shards

    def _data_sets_from(self, first: int) -> list[Any]:
        data_sets = []
        with WarningCounts().counting():  # the generator's own job has counted them
            for samples in self._task.scenario.samples(first, first + PROBE - 1, WarningCounts()):
                for position in sorted(set(range(samples.count)) - samples.errors.keys()):
                    data_sets += groups_in(in_python(samples.sample(position)), self._task.method.compares_groups)
        return data_sets

    @cached_property
    def _levels(self) -> TextLevels | None:
        """The levels of the text columns, from as many replicates as it takes to find the texts in the formulas."""
        wanted = {text for formula in self._formulas.values() for text in _texts(formula)}
        names = {name for formula in self._formulas.values() for name in column_names(formula)}
        seen: list[list[Sample]] = []
        levels = None
        for first in range(1, _MOST_SEARCHED, PROBE) if wanted else []:
            for data in self._data_sets_from(first):
                with suppress(ValueError):
                    seen.append(as_samples(from_records(data)))
            levels = text_levels(seen, names)
            if wanted <= set(chain.from_iterable(levels.values())):
                break
        return levels

    def _references_of(self, *names: str) -> References:
        if names not in self._references:
            statistics = []
            for data in self._data_sets_from(1):
                with suppress(ValueError):
                    statistics.append(self._task.bound(data, names, self._levels).statistic)
            self._references[names] = common_references(statistics)
        return self._references[names]


def _texts(formula: Node) -> set[str]:
    return {node.value for node in walk(formula) if isinstance(node, Text)}


def _fits_any_data(formula: Node) -> bool:
    return not (has_model(formula) or _texts(formula) or lags_in([formula]) or "count" in reducer_names(formula))


def _tested(groups: Estimates, data_sets: DataSets, pooled: bool | None) -> Estimates:
    """Each replicate's equality test, from the jackknives of its groups."""
    count = data_sets.replicate_count
    tests = Estimates(count)
    group_counts = set(data_sets.group_counts.tolist()) - {0} if groups.columns else set()
    for k in sorted(group_counts):
        positions = np.flatnonzero(data_sets.group_counts == k)
        indices = positions + count * np.arange(k)[:, None]
        test = f_test({key: column[indices] for key, column in groups.columns.items()}, pooled)
        is_finite = np.isfinite(test.f) & (k > 1)
        f, pvalue = np.where(is_finite, [test.f, test.pvalue], np.nan)
        tests.store(positions.tolist(), {"f": f, "pvalue": pvalue})
        for position in positions[~is_finite].tolist():
            tests.fail(position, NOT_FINITE if k > 1 else _ONE_GROUP)
    for index, message in sorted(groups.errors.items(), reverse=True):  # the first group's is kept
        tests.fail(index % count, Failure(message))
    return tests
