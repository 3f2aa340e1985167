"""The summaries of a table's groups, for `lo.summarise` and the command alike."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import Mention, Notice, counted, described, listed
from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import column_names
from leaveout.reporting.from_table.blocks import TableBlocks, require_replicates
from leaveout.reporting.from_table.columns import OUTPUTS, TableColumns, compares_methods
from leaveout.reporting.from_table.table import GroupedTable, Runs, StudyRows, find_repeats, source_of
from leaveout.reporting.summaries.analysis import Block
from leaveout.reporting.summaries.catalogue import STATISTIC, Summary, tests_by_interval
from leaveout.reporting.summaries.findings import count_outliers, unsteady, why_undefined
from leaveout.reporting.summaries.groups import RESULT, Groups, end_to_end
from leaveout.reporting.summaries.mcse import Measurement, OtherCells, Summarised
from leaveout.reporting.summaries.summariser import Summariser

if TYPE_CHECKING:
    from leaveout.reporting.summaries.functions import OfFrame

Caller = Callable[[dict[str, str]], AbstractContextManager["OfFrame"]]
"""Gives a summary's function for the group with some labels."""


class _Group(NamedTuple):
    """A group's rows, and the columns that a summary reads there."""

    rows: Indices
    columns: dict[str, Array]


class _Inputs(NamedTuple):
    """The rows of some groups, one group after another, and the columns that a summary reads there."""

    rows: Indices
    columns: dict[str, Array]
    runs: Runs


class _Results(NamedTuple):
    """The numbers of some groups, and the `RESULT` of each for a label under `summary`."""

    label: str
    groups: Indices
    results: NDArray[Any]

    @classmethod
    def of(cls, label: str, by_group: Mapping[int, Summarised]) -> _Results:
        return cls(label, np.array(list(by_group), dtype=np.intp), np.array(list(by_group.values()), dtype=RESULT))


class TableSummaries:
    """Each group's summaries, and warnings about them. A table whose summaries would be wrong is refused."""

    def __init__(
        self,
        grouped: GroupedTable,
        summaries: Sequence[Summary],
        pool: bool,
        per_replicate: Sequence[Summary],
        functions: Mapping[str, Caller],
    ) -> None:
        self._grouped = grouped
        self._table = table = grouped.table
        self._study = study = StudyRows.of(table)
        per_replicate = _needed(per_replicate, summaries)
        for summary in summaries:
            if summary.takes_per_replicate and not per_replicate:
                problem = "the function of {name!r} asks for per_replicate, which has no formula."
                raise table.error(Notice(problem, "Give one, or rename the parameter.", name=summary.name))
        self._columns = columns = TableColumns(grouped, summaries, study, per_replicate)
        for formula in [*per_replicate, *(part for summary in summaries for part in summary.parts)]:
            columns.require(formula)

        outputs = [source_of(name, table, grouped.choices) for name in (*OUTPUTS, "df")]
        others = [name for name in table.names if name not in (*grouped.keys, *outputs)]
        columns.add_lookalikes(others)
        repeats = find_repeats(table, grouped.groups, grouped.replicate, others)
        if repeats and per_replicate and not (grouped.statistic or study):
            problem = "the rows of one replicate need a column 'statistic', which tells them apart."
            names = listed(map(repr, repeats.factors or others), most=30)
            option = Mention("argument", STATISTIC)
            raise table.error(Notice(problem, "Pass {option} to choose from {names}.", option=option, names=names))
        if repeats and not pool:
            raise repeats.error(table)
        if repeats and any(summary.calls_of_at for summary in summaries):
            problem = "at() pairs the groups by their replicates' numbers, which repeat."
            raise table.error(Notice(problem, "Keep the scenarios apart with {by}.", by=Mention("argument", "by")))

        is_paired = any(compares_methods(formula, table) for formula in [*summaries, *per_replicate])
        self.blocks = TableBlocks(grouped, columns, study, is_paired, repeats.factors if repeats else [])
        self._summariser = Summariser(self.blocks, self.blocks.analysis)
        for block in self.blocks.blocks:
            self._require_sound(block, summaries)

        self._functions = functions
        self._last_sorted: tuple[Indices, Indices, Runs] | None = None
        self.warnings: list[str] = []
        self.uses_null_value = False
        self.across_statistics: set[str] = set()
        """The summaries that are of all a method's statistics together, and so have no statistic's label."""
        parts = [part for summary in summaries for part in self._of_groups(summary)]
        parts.sort(key=lambda part: part.label not in self.across_statistics)
        parts = parts or [_Results.of("", {})]

        groups = np.concatenate([part.groups for part in parts])
        labels = np.repeat(np.array([part.label for part in parts], dtype=object), [len(part.groups) for part in parts])
        order = np.argsort(groups, kind="stable")
        self.first_rows = grouped.first_rows[groups[order]]
        self.summary_labels = labels[order]
        self.numbers = np.concatenate([part.results for part in parts])[order]
        """For each summary that a group can give: the group's first row, the summary's label, and its `RESULT`."""

    @cached_property
    def results(self) -> list[tuple[int, str, Summarised]]:
        """The `first_rows`, `summary_labels` and `numbers`, a result at a time."""
        numbers = map(Summarised._make, self.numbers.tolist())
        return list(zip(self.first_rows.tolist(), self.summary_labels.tolist(), numbers, strict=True))

    def labels(self, row: int, name: str) -> dict[str, str]:
        """Return the labels of a row's group, for the summary of that name."""
        labels = self._grouped.labels(row)
        if name in self.across_statistics and self._grouped.statistic:
            labels[self._grouped.statistic] = ""
        return labels

    def _require_sound(self, block: Block, summaries: Sequence[Summary]) -> None:
        for fault in self._summariser.faults(block, summaries):
            if fault.positions is None:
                raise self._table.error(fault.notice)
            rows, positions = self.blocks.rows(block, block.count)
            is_at_fault = np.isin(np.arange(block.count), fault.positions)
            raise self._table.error(fault.notice, rows[is_at_fault[positions]])

    def _of_groups(self, summary: Summary) -> list[_Results]:
        """Return a summary of each group that can give it."""
        blocks = [block for block in self._summariser.blocks if self._summariser.is_place_for(block, summary)]
        if any(block.is_whole for block in blocks):
            self.across_statistics.add(summary.name)
        groups = self._whole_groups if summary.name in self.across_statistics else self._grouped.groups
        if summary.is_function:
            return self._of_function(blocks, summary, groups)

        # A method that lacks the summary's columns gets no results. Without methods, such groups have wholly failed.
        parts = []
        for block in blocks:
            if not self._summariser.lacks(block, summary):
                continue
            if summary.needs_own_ends(self._summariser.available(block, summary)):
                reason = "a method that gives its own low and high, which have one level"
                self.warnings.append(f"The summary {summary.name!r} has no row for {reason}.")
            elif not self._grouped.method:
                _, numbers, sizes = Runs.of(groups[self.blocks.rows(block, block.count)[0]])
                failed = [Summarised(np.nan, np.nan, 0, size) for size in sizes.tolist()]
                parts.append(_Results(summary.name, numbers, np.array(failed, dtype=RESULT)))
        if summary.calls_of_at:
            parts.append(self._with_other_cells(blocks, summary, groups))
        else:
            parts += [self._measured(summary, inputs) for inputs in self._inputs(blocks, summary, groups)]
        self._require_unmixed(summary, [part.groups for part in parts])
        return parts

    @cached_property
    def _whole_groups(self) -> Indices:
        """The number of each row's group for a summary across the statistics, which is that of the first statistic."""
        grouped = self._grouped
        wholes = grouped.numbered_by(grouped.keys_of_whole)
        first_groups = np.full(wholes.max() + 1, len(wholes))
        np.minimum.at(first_groups, wholes, grouped.groups)
        return first_groups[wholes]

    def _require_unmixed(self, summary: Summary, groups: list[Indices]) -> None:
        """Refuse a group that is in two of these lists, each of which gives the summary other columns."""
        if len(groups) > 1 and np.bincount(np.concatenate(groups)).max(initial=0) > 1:
            problem = "a group mixes rows that give different columns for {name!r}."
            by = Mention("argument", "by")
            raise self._table.error(Notice(problem, "Keep them apart with {by}.", name=summary.name, by=by))

    def _by_group(self, blocks: list[Block], summary: Summary, groups: Indices) -> dict[int, _Group]:
        all_inputs = list(self._inputs(blocks, summary, groups))
        self._require_unmixed(summary, [inputs.runs.numbers for inputs in all_inputs])
        return {
            number: _Group(rows[run], {name: column[run] for name, column in columns.items()})
            for rows, columns, runs in all_inputs
            for number, run in zip(runs.numbers.tolist(), runs.slices, strict=True)
        }

    def _of_function(self, blocks: list[Block], summary: Summary, groups: Indices) -> list[_Results]:
        """Return a function's results. It gets all the table's columns but the replicates' numbers."""
        from leaveout.reporting.summaries.functions import resampled

        table = self._table
        truth = self._columns.constants.get("truth")
        columns = {} if truth is None else {"truth": np.full(len(table), truth)}
        for name in table.names:
            for read in (table.numbers, table.texts) if name != self._grouped.replicate else ():
                with suppress(ValueError):
                    columns.setdefault(name, read(name))
                    break
        results: dict[str, dict[int, Summarised]] = defaultdict(dict)
        for number, group in self._by_group(blocks, summary, groups).items():
            given = {name: column[group.rows] for name, column in columns.items() if not summary.takes_per_replicate}
            with self._functions[summary.name](self._grouped.labels(group.rows[0])) as function:
                for label, measurement in resampled(summary.name, function, given | group.columns).items():
                    results[label][number] = measurement.result
        if summary.name in self.across_statistics:
            self.across_statistics.update(results)
        return [_Results.of(label, by_group) for label, by_group in results.items()]

    def _with_other_cells(self, blocks: list[Block], summary: Summary, groups: Indices) -> _Results:
        """Return a summary that has `at`, for each group that has the other groups which it reads."""
        table, study, constants, level = self._table, self._study, self._columns.constants, self._grouped.level
        replicate = require_replicates(self._grouped)
        numbers = table.numbers(replicate).astype(np.intp) if study else table.labels(replicate).codes
        by_part = {part: self._by_group(blocks, part, groups) for part in summary.parts}
        by_labels = {
            (part, *self.labels(group.rows[0], summary.name).values()): group
            for part in by_part
            for group in by_part[part].values()
        }

        def measure(part: Summary, labels: dict[str, str], scenarios: set[int]) -> Measurement | None:
            group = by_labels.get((part, *labels.values()))
            if group is None:
                return None
            others = {}
            for name, call in part.other_cells.items():
                method = name.rpartition(".")[0]
                its_labels = labels | ({str(self._grouped.method): method} if method else {}) | dict(call.labels)
                if not (other := measure(call.summary, its_labels, scenarios)):
                    return None
                others[name] = other
            scenarios |= {study.blocks[study.block_numbers[group.rows[0]]].scenario} if study else set()
            cells = OtherCells(others, numbers[group.rows], study.analysis.run(scenarios) if study else 1)
            return Measurement(part, group.columns, constants, level, len(group.rows), cells)

        results = {}
        undefined = []
        for number, group in by_part[summary].items():
            measurement = measure(summary, self.labels(group.rows[0], summary.name), set())
            if measurement:
                results[number] = measurement.result
                if measurement.is_complete.any() and np.isnan(measurement.value):
                    undefined.append((measurement, group.rows))
        for measurement, rows in undefined[:1]:
            self._warn(why_undefined(summary.name, measurement)[0], summary, rows, len(undefined))
        if not results:
            problem = "no group has the other groups that {name!r} reads, with all else the same."
            raise table.error(Notice(problem, "Name each column that changes in at().", name=summary.name))
        return _Results.of(summary.name, results)

    def _inputs(self, blocks: list[Block], summary: Summary, groups: Indices) -> Iterator[_Inputs]:
        """Yield the rows of the blocks that give the summary the same columns, with those columns."""
        parts = defaultdict(list)
        for block in blocks:
            if self._summariser.lacks(block, summary):
                continue
            columns, count = self._summariser.inputs(block, summary)
            rows, positions = self.blocks.rows(block, count)
            parts[frozenset(columns)].append((rows, {name: column[positions] for name, column in columns.items()}))
        for names, alike in parts.items():
            rows = end_to_end([rows for rows, _ in alike])
            runs = self._sorted(rows, groups)
            joined = {name: end_to_end([columns[name] for _, columns in alike])[runs.order] for name in names}
            self._require_settings(summary, joined)
            yield _Inputs(rows[runs.order], joined, runs)

    def _sorted(self, rows: Indices, groups: Indices) -> Runs:
        """Sort some rows by their groups. The last result is kept, as most summaries have the same rows."""
        if self._last_sorted:
            last_rows, last_groups, runs = self._last_sorted
            if groups is last_groups and (rows is last_rows or np.array_equal(rows, last_rows)):
                return runs
        self._last_sorted = rows, groups, Runs.of(groups[rows])
        return self._last_sorted[2]

    def _require_settings(self, summary: Summary, columns: Mapping[str, Array]) -> None:
        """Refuse to test a study's replicates for an unknown null value, or to take its intervals at another level."""
        if tests_by_interval(summary, columns):
            self.uses_null_value = True
            if not self._columns.knows_null_value:
                problem = "{name!r} tests the study's null value, which is in the analysis.json of its results."
                cure = "Read the replicates from that folder, with all their label columns, or pass {null_value}."
                raise self._table.error(Notice(problem, cure, name=summary.name))
        level = self._grouped.study.get("level", self._grouped.level)
        own_ends = {"low", "high"}.intersection(columns, column_names(summary.tree(columns)))
        stored = set().union(*self._grouped.study.get("column_sets", []))
        if level != self._grouped.level and (own_ends & stored).difference(self._grouped.choices):
            problem = "the study's intervals have the level {level:g}, so {name!r} cannot have another."
            option = Mention("argument", "level")
            notice = Notice(problem, "Leave out {option}.", level=level, name=summary.name, option=option)
            raise self._table.error(notice)

    def _measured(self, summary: Summary, inputs: _Inputs) -> _Results:
        """Return the summary of each of some groups, and warn of undefined values and of outliers."""
        rows, columns, runs = inputs
        groups = Groups(summary, columns, self._columns.constants, self._grouped.level, runs.sizes)
        results, has_outliers = groups.results(count_outliers)

        undefined = np.flatnonzero(np.isnan(results["value"]) & (results["n_failed"] < runs.sizes)).tolist()
        for group in undefined[:1]:
            message, position = why_undefined(summary.name, groups.measurement(group))
            self._warn(message, summary, rows[runs.slices[group]], len(undefined), "first", position)
        swayed = np.flatnonzero(has_outliers).tolist()
        for passed, group in enumerate(swayed):
            finding = unsteady(summary.name, groups.measurement(group))
            if finding and finding.n_outliers:  # and not mere rounding errors, as of a method compared with itself
                message, count = finding.effect_of_outliers, len(swayed) - passed
                self._warn(message, summary, rows[runs.slices[group]], count, "wildest", finding.position)
                break
        return _Results(summary.name, runs.numbers, results)

    def _warn(
        self, message: str, summary: Summary, rows: Indices, count: int, which: str = "", position: int | None = None
    ) -> None:
        """Warn of a finding about the group with these rows, which is the first of `count` such groups.

        `position` is that of the first or the wildest of its rows at fault, as `which` says.
        """
        labels = described(self.labels(rows[0], summary.name))
        more = f" (and {counted(count - 1, 'more group')})" if count > 1 else ""
        subject = f"For {labels}{more}: " if labels else ""
        place = "" if position is None else f" The {which} is in {self._table.place(rows[[position]])}."
        self.warnings.append(f"{subject}{message}{place}")


def _needed(per_replicate: Sequence[Summary], summaries: Sequence[Summary]) -> list[Summary]:
    """Return the formulas of `per_replicate` that the summaries read, directly or through later ones."""
    if any(summary.is_function for summary in summaries):
        return list(per_replicate)
    readers = [part for summary in summaries for part in summary.parts]
    for formula in reversed(per_replicate):
        if any(name.rpartition(".")[2] == formula.name for reader in readers for name in reader.names):
            readers.append(formula)
    return [formula for formula in per_replicate if formula in readers]
