"""A method's analysis of every group, and the tables that it gives. The library and the commands both read it.

All the groups start from one seed, so none depends on which others there are. A group whose data cannot support a
result lacks that result, and the others go on.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Generic, NamedTuple

import numpy as np

from leaveout.errors import Notice, Unsupported, listed
from leaveout.formula.arrays import Array, Mask
from leaveout.resampling.batch import Analysis, Refusal, analyse
from leaveout.resampling.binding import Bound
from leaveout.resampling.bootstrap import Bootstrap
from leaveout.resampling.diagnostics import notices_by_data_set
from leaveout.resampling.groups import Group, GroupedData
from leaveout.resampling.jackknife import Jackknife
from leaveout.resampling.methods import Core, Method, Table
from leaveout.resampling.references import changed_meanings, common_references
from leaveout.resampling.simultaneous import LargestT
from leaveout.terminal import Watcher, unwatched

MOST_KEPT = 2**24
"""The most replicates to keep, over all the groups. More are computed again from the seed when they are read."""

Require = Callable[[Any, Bound, int], None]
"""Raises an error that names the cause, if a jackknife or a bootstrap lacks some results for one of its data sets."""


class Step(NamedTuple):
    """Some columns to compute for every group."""

    tabulate: Callable[[Analysis[Any]], Table]
    require: Require = lambda core, bound, data_set: None
    lacking: str = ""
    """What to say of a group for which it fails."""
    is_optional: bool = False
    """Whether the other results stand however it fails."""
    is_wanted: Callable[[Any], bool] | None = None
    """Whether to take it for a jackknife or a bootstrap, if it is not always taken."""


class Fault(NamedTuple):
    step: Step
    error: ValueError


@dataclass
class GroupResult:
    """One group's results: the data set `index` of a table. The table lacks the columns of any step that failed."""

    group: Group
    names: list[str]
    n: int
    table: Table
    index: int
    bound: Bound | None = None
    """The statistic of the group's batch, unless the group has no se."""
    faults: list[Fault] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    def column(self, name: str) -> Array:
        """A value for each component, which is NaN if it is not given."""
        columns = self.table.columns
        return columns[name][:, self.index] if name in columns else np.full(len(self.names), np.nan)


@dataclass(frozen=True)
class Member:
    """A group that has results, as the data set `index` of a jackknife or a bootstrap."""

    data: GroupedData
    position: int
    core: Any
    index: int
    bound: Bound


class _Batch(NamedTuple):
    """An analysis with its basic columns, and by data set the errors of those that have none."""

    analysis: Analysis[Any]
    basics: Table
    errors: dict[int, ValueError]


class Analyses(Generic[Core]):
    """A method's analyses of all the groups.

    Without a `seed`, one is drawn if it is needed. `watcher` counts the groups, or a single group's replicates.
    """

    def __init__(
        self,
        method: Method[Core],
        data: GroupedData,
        seed: np.random.SeedSequence | None,
        watcher: Watcher = unwatched,
        is_read_again: bool = True,
    ) -> None:
        self.method: Method[Core] = method
        self.data = data
        self.is_random = False
        """Whether any group has drawn random numbers so far."""
        self._seed = seed
        self._basics = Step(partial(_basic_table, method), method.require_defined, "There is no se")
        self._watcher = watcher
        # A function's replicates are always kept, since it is slow and may give other numbers later.
        self._most_kept = np.inf if callable(data.statistic) else MOST_KEPT * is_read_again
        self._kept: list[_Batch | Refusal] | None = None

    def _seed_of(self, position: int) -> np.random.SeedSequence:
        self._seed = self._seed or np.random.SeedSequence()
        return self._seed

    def _batches(self) -> Iterable[_Batch | Refusal]:
        return self._analyse() if self._kept is None else self._kept

    def _analyse(self) -> Iterator[_Batch | Refusal]:
        """Resample each batch of groups, and keep them all unless they have too many replicates."""
        count = len(self.data.groups)
        of_groups, of_replicates = (unwatched, self._watcher) if count == 1 else (self._watcher, unwatched)
        kept: list[_Batch | Refusal] = []
        size = 0
        with of_groups(count) as advance:
            for outcome in analyse(self.method, self.data.alike(), self.data.bound, self._seed_of, of_replicates):
                batch: _Batch | Refusal
                if isinstance(outcome, Refusal):
                    batch = outcome
                else:
                    batch = _Batch(outcome, *self._run(self._basics, outcome, None))
                    size += _replicate_count(outcome.core) if count > 1 else 0
                    self.is_random |= bool(outcome.core.seeds)
                if size <= self._most_kept:
                    kept.append(batch)
                yield batch
                if count > 1 and isinstance(batch, _Batch) and isinstance(batch.analysis.core, Bootstrap):
                    batch.analysis.core.forget_draws()
                if advance:
                    advance(len(outcome.positions))
        self._kept = kept if size <= self._most_kept else None

    def _run(self, step: Step, analysis: Analysis[Any], batch: _Batch | None) -> tuple[Table, dict[int, ValueError]]:
        """A step's table of a batch, and the errors of the data sets for which it fails.

        Among many data sets, only those with a NaN that no diagnosis accounts for are worth asking for an error.
        """
        positions = analysis.positions
        try:
            if len(positions) == 1:
                step.require(analysis.core, analysis.bound, 0)
                return step.tabulate(analysis), {}
            table = step.tabulate(analysis)
        except ValueError as error:
            return Table({}, []), dict.fromkeys(range(len(positions)), error)
        is_suspect = _is_unexplained(table, batch) | self.method.is_undefined(analysis.core)
        errors = {}
        for index in np.flatnonzero(is_suspect.any(axis=0)).tolist():
            try:
                if not (batch and index in batch.errors):
                    step.require(analysis.core, self.data.bound(positions[index]), index)
            except ValueError as error:
                errors[index] = error
        return table, errors

    def members(self, is_wanted: Mask | None = None) -> list[Member]:
        """The wanted groups that have results, in order."""
        members = [
            Member(self.data, position, batch.analysis.core, index, batch.analysis.bound)
            for batch in self._batches()
            if isinstance(batch, _Batch)
            for index, position in enumerate(batch.analysis.positions)
            if index not in batch.errors and (is_wanted is None or is_wanted[position])
        ]
        return sorted(members, key=lambda member: member.position)

    def results(self, *steps: Step, with_basics: bool = False, only_causes: bool = False) -> list[GroupResult]:
        """Each group's columns from some steps, and the basic ones if asked for.

        With `only_causes`, its notices are only those that explain a NaN.
        """
        results: list[Any] = [None] * len(self.data.groups)
        errors: dict[int, ValueError] = {}
        for batch in self._batches():
            if isinstance(batch, Refusal):
                errors |= dict.fromkeys(batch.positions, batch.error)
                continue
            errors |= {batch.analysis.positions[index]: error for index, error in batch.errors.items()}
            for position, result in self._results_of(batch, steps, with_basics, only_causes):
                results[position] = result
        for position, error in errors.items():  # if every group has one, the call fails and no estimate is read
            results[position] = self._failed(position, error, with_basics, with_estimate=len(errors) < len(results))
        if len(results) > 1:
            _withhold_other_references(results, with_basics)
        return results

    def _results_of(
        self, batch: _Batch, steps: Sequence[Step], with_basics: bool, only_causes: bool
    ) -> Iterator[tuple[int, GroupResult]]:
        """Yield the position and the results of each group of a batch that has an se."""
        analysis = batch.analysis
        bound, size = analysis.bound, len(analysis.positions)
        weights = bound.statistic.weights  # the domains of a batch differ in their rows that count
        outcomes = {}
        for step in steps if len(batch.errors) < size else ():
            if step.is_wanted is None or step.is_wanted(analysis.core):
                outcomes[step] = self._run(step, analysis, batch)

        tables: dict[tuple[Step, ...], tuple[Table, dict[int, list[Notice]]]] = {}  # by the steps that have succeeded
        for index, position in enumerate(analysis.positions):
            if index in batch.errors:
                continue
            succeeded: tuple[Step, ...] = ()
            faults = []
            for step, (_, errors) in outcomes.items():
                if index in errors:
                    faults.append(Fault(step, self.data.located(errors[index], position)))
                else:
                    succeeded += (step,)
            if succeeded not in tables:
                table = batch.basics if with_basics else Table({}, [])
                for step in succeeded:
                    table |= outcomes[step][0]
                diagnoses = [item for item in table.diagnoses if item.withholds] if only_causes else table.diagnoses
                tables[succeeded] = table, notices_by_data_set(diagnoses, bound.names, size)
            table, notices = tables[succeeded]
            n = bound.n if weights is None else int(np.count_nonzero(np.atleast_2d(weights)[index]))
            group = self.data.groups[position]
            yield position, GroupResult(group, bound.names, n, table, index, bound, faults, notices.get(index, []))

    def _failed(self, position: int, error: ValueError, with_basics: bool, with_estimate: bool) -> GroupResult:
        """The results of a group that has no se: its estimate, if it has one."""
        group = self.data.groups[position]
        faults = [Fault(self._basics, self.data.located(error, position))] if with_basics else []
        if with_estimate and isinstance(error, Unsupported):
            with suppress(ValueError):
                bound = self.data.bound(position, for_estimate=True)
                table = Table({"estimate": bound.statistic.estimate}, [])
                return GroupResult(group, bound.names, bound.n, table, 0, faults=faults)
        return GroupResult(group, self.data.names, len(group.rows), Table({}, []), 0, None, faults)


def _basic_table(method: Method[Core], analysis: Analysis[Core]) -> Table:
    return method.basics(analysis.core)


def _replicate_count(core: Jackknife | Bootstrap) -> int:
    by_sample = [core.replicates] if isinstance(core, Bootstrap) else core.replicates
    return sum(replicates.values.size for replicates in by_sample)


def _is_unexplained(table: Table, batch: _Batch | None) -> Mask:
    """Where a step's table has a NaN for which no diagnosis accounts."""
    has_nan = np.logical_or.reduce([np.isnan(column) for column in table.columns.values()])
    for diagnosis in table.diagnoses + (batch.basics.diagnoses if batch else []):
        has_nan = has_nan & ~(diagnosis.where & diagnosis.withholds)
    return np.asarray(has_nan)


def _withhold_other_references(results: list[GroupResult], with_notices: bool) -> None:
    """Blank the coefficients that would not mean in their group what they mean in the others."""
    shared = {id(result.bound): (result, result.bound.statistic) for result in results if result.bound}
    fits = [(result, statistic) for result, statistic in shared.values() if statistic.has_model.any()]
    references = common_references(statistic for _, statistic in fits)
    for result, statistic in fits:  # a model is a batch of its own
        for is_changed, message in changed_meanings(statistic, references):
            columns = {name: np.where(is_changed, np.nan, column) for name, column in result.table.columns.items()}
            result.table = replace(result.table, columns=columns)
            if with_notices:
                result.notices = [*result.notices, Notice.plain(f"Some coefficients are left empty: {message}")]


def fatal_fault(results: Sequence[GroupResult]) -> tuple[Group, ValueError] | None:
    """The first error that is not one of too little data, or any error if every group has one."""
    faults = [
        (result.group, fault.error) for result in results for fault in result.faults if not fault.step.is_optional
    ]
    if not faults:
        return None
    have_all_failed = all(
        result.bound is None or any(not fault.step.is_optional for fault in result.faults) for result in results
    )
    return next((fault for fault in faults if have_all_failed or not isinstance(fault[1], Unsupported)), None)


def joined(results: Sequence[GroupResult], name: str) -> Array:
    """A column's values for every component of every group."""
    return np.concatenate([result.column(name) for result in results])


def interval_phrase(results: Sequence[GroupResult], level: float, simultaneous: bool = False) -> str:
    """The level and the kinds of interval that were used."""
    names = dict.fromkeys(name for result in results for name in result.table.interval_names)
    return f"{100 * level:.10g}% {'simultaneous ' * simultaneous}{listed(names, 'or')}"


# The steps. Each takes a method with the options that it needs.


def _interval_step(method: Method[Any], tabulate: Callable[[Analysis[Any]], Table]) -> Step:
    return Step(tabulate, method.require_interval, "There is no interval or p-value")


def inference_step(
    method: Method[Any],
    family: LargestT | None = None,
    nulls: Callable[[Analysis[Any]], Array] | None = None,
    with_ends: bool = True,
) -> Step:
    """The step that gives intervals, and p-values if there are `nulls` for each (component, data set) of a batch."""

    def tabulate(analysis: Analysis[Any]) -> Table:
        inference = method.inference(analysis.core)
        assert inference is not None
        table = method.ends(inference, family) if with_ends else Table({}, [])
        return table if nulls is None else table | method.pvalues(inference, family, nulls(analysis))

    return _interval_step(method, tabulate)


def joint_df_step(method: Method[Any]) -> Step:
    """The step whose column `joint_df` is NaN for each component that has no interval."""

    def tabulate(analysis: Analysis[Any]) -> Table:
        inference = method.inference(analysis.core)
        assert inference is not None
        return inference.joint_df()

    return _interval_step(method, tabulate)


def extra_step(method: Method[Any], name: str) -> Step:
    """The step that gives a costly result, such as `se_of_se`."""
    require = partial(method.require_extra, name)
    return Step(lambda analysis: method.extra(analysis.core, name), require, f"{name} is left empty")
