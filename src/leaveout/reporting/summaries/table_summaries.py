"""The summaries of a table's groups, for `lo.summarise` and the command alike."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import Mention, Notice, counted, described, listed
from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import FormulaError, column_names
from leaveout.reporting.summaries.catalogue import STATISTIC, Summary, tests_by_interval
from leaveout.reporting.summaries.findings import unsteady, why_undefined
from leaveout.reporting.summaries.mcse import LEAST_BATCH, Measurement, OtherCells, Summarised
from leaveout.reporting.summaries.summariser import Block, Summariser
from leaveout.reporting.summaries.table import (
    GroupedTable,
    StudyRows,
    find_repeats,
    rows_by_number,
    source_of,
)
from leaveout.reporting.summaries.table_blocks import (
    OUTPUTS,
    TableBlocks,
    TableColumns,
    compares_methods,
    require_replicates,
)

if TYPE_CHECKING:
    from leaveout.reporting.summaries.functions import OfFrame

Caller = Callable[[dict[str, str]], AbstractContextManager["OfFrame"]]
"""Gives a summary's function for the group with some labels."""


class _Group(NamedTuple):
    """A group's rows, and the columns that a summary reads there."""

    rows: Indices
    columns: dict[str, Array]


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
        self._groups = grouped.groups
        """The number of each row's group, for the summary at hand."""
        self._held_rows: Indices = np.empty(0, dtype=np.intp)
        self._held_members: list[Indices] = []
        self.warnings: list[str] = []
        self.uses_null_value = False
        self.across_statistics: set[str] = set()
        """The summaries that are of all a method's statistics together, and so have no statistic's label."""
        by_label: dict[str, dict[int, Summarised]] = {}
        for summary in summaries:
            by_label |= self._of_groups(summary)
        in_order = sorted(by_label.items(), key=lambda item: item[0] not in self.across_statistics)
        self.results = [
            (row, label, results[group])
            for group, row in enumerate(grouped.first_rows.tolist())
            for label, results in in_order
            if group in results
        ]
        """The first row of each group, with the label and the result of each summary that the group can give."""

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

    def _of_groups(self, summary: Summary) -> dict[str, dict[int, Summarised]]:
        """Return a summary of each group that can give it, by the summary's labels and then the group's number."""
        blocks = [block for block in self._summariser.blocks if self._summariser.is_place_for(block, summary)]
        self._group_for(summary, blocks)
        if summary.is_function:
            return self._of_function(blocks, summary)
        results: dict[int, Summarised] = {}
        for block in blocks:
            if self._summariser.lacks(block, summary):
                results |= self._of_lacking_block(block, summary)
        if summary.calls_of_at:
            results |= self._with_other_cells(blocks, summary)
        else:
            for rows, columns in self._inputs(blocks, summary, taken=results):
                results |= self._measured(summary, rows, columns)
        return {summary.name: results}

    def _group_for(self, summary: Summary, blocks: list[Block]) -> None:
        """Set the rows' groups. For a summary across the statistics, all go into the group of the first statistic."""
        grouped = self._grouped
        groups = grouped.groups
        if any(block.is_whole for block in blocks):
            self.across_statistics.add(summary.name)
            wholes = grouped.numbered_by([key for key in grouped.keys if key != grouped.statistic])
            first_groups = np.full(wholes.max() + 1, len(groups))
            np.minimum.at(first_groups, wholes, groups)
            groups = first_groups[wholes]
        if groups is not self._groups:
            self._groups = groups
            self._held_rows = np.empty(0, dtype=np.intp)

    def _by_group(self, blocks: list[Block], summary: Summary) -> dict[int, _Group]:
        groups: dict[int, _Group] = {}
        for rows, columns in self._inputs(blocks, summary, taken=groups):
            for chosen in self._members(rows):
                its_columns = {name: column[chosen] for name, column in columns.items()}
                groups[int(self._groups[rows[chosen[0]]])] = _Group(rows[chosen], its_columns)
        return groups

    def _of_function(self, blocks: list[Block], summary: Summary) -> dict[str, dict[int, Summarised]]:
        """Return a function's results. It gets all the table's columns but the replicates' numbers."""
        from leaveout.reporting.summaries.functions import resampled

        table = self._table
        columns = {
            name: np.full(len(table), value) for name, value in self._columns.constants.items() if name == "truth"
        }
        for name in table.names:
            for read in (table.numbers, table.texts) if name != self._grouped.replicate else ():
                with suppress(ValueError):
                    columns.setdefault(name, read(name))
                    break
        results: dict[str, dict[int, Summarised]] = defaultdict(dict)
        for number, group in self._by_group(blocks, summary).items():
            given = {name: column[group.rows] for name, column in columns.items() if not summary.takes_per_replicate}
            with self._functions[summary.name](self._grouped.labels(group.rows[0])) as function:
                for label, measurement in resampled(summary.name, function, given | group.columns).items():
                    results[label][number] = measurement.result
        if summary.name in self.across_statistics:
            self.across_statistics.update(results)
        return results

    def _with_other_cells(self, blocks: list[Block], summary: Summary) -> dict[int, Summarised]:
        """Return a summary that has `at`, for each group that has the other groups which it reads."""
        table, study = self._table, self._study
        replicate = require_replicates(self._grouped)
        numbers = table.numbers(replicate).astype(np.intp) if study else table.labels(replicate).codes
        groups = {part: self._by_group(blocks, part) for part in summary.parts}
        by_labels = {
            (part, *self.labels(group.rows[0], summary.name).values()): group
            for part in groups
            for group in groups[part].values()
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
            return Measurement(
                part, group.columns, self._columns.constants, self._grouped.level, len(group.rows), cells
            )

        results = {}
        undefined = []
        for number, group in groups[summary].items():
            measurement = measure(summary, self.labels(group.rows[0], summary.name), set())
            if measurement:
                results[number] = measurement.result
                if _is_undefined(measurement):
                    undefined.append((why_undefined(summary.name, measurement)[0], group.rows))
        for message, rows in undefined[:1]:
            self._warn(message, summary, rows, "", None, len(undefined))
        if not results:
            problem = "no group has the other groups that {name!r} reads, with all else the same."
            raise table.error(Notice(problem, "Name each column that changes in at().", name=summary.name))
        return results

    def _of_lacking_block(self, block: Block, summary: Summary) -> dict[int, Summarised]:
        """Return the results of a block that lacks the summary's columns.

        A method that lacks them gets no results. In a table without methods, the groups count as wholly failed.
        """
        if summary.needs_own_ends(self._summariser.available(block, summary)):
            reason = "a method that gives its own low and high, which have one level"
            self.warnings.append(f"The summary {summary.name!r} has no row for {reason}.")
            return {}
        if self._grouped.method:
            return {}
        rows, _ = self.blocks.rows(block, block.count)
        sizes = np.bincount(self._groups[rows]).tolist()
        return {group: Summarised(np.nan, np.nan, 0, size) for group, size in enumerate(sizes) if size}

    def _inputs(self, blocks: list[Block], summary: Summary, taken: Collection[int]) -> Iterator[_Group]:
        """Yield the rows of the blocks that give the summary the same columns, with those columns.

        `taken` are the groups that have a result so far.
        """
        parts = defaultdict(list)
        for block in blocks:
            if self._summariser.lacks(block, summary):
                continue
            columns, count = self._summariser.inputs(block, summary)
            rows, positions = self.blocks.rows(block, count)
            parts[frozenset(columns)].append((rows, {name: column[positions] for name, column in columns.items()}))
        for names, alike in parts.items():
            joined = {name: _joined([columns[name] for _, columns in alike]) for name in names}
            rows = _joined([rows for rows, _ in alike])
            self._require_settings(summary, joined)
            if taken and np.isin(self._groups[rows], list(taken)).any():
                problem = "a group mixes rows that give different columns for {name!r}."
                by = Mention("argument", "by")
                raise self._table.error(Notice(problem, "Keep them apart with {by}.", name=summary.name, by=by))
            yield _Group(rows, joined)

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

    def _measured(self, summary: Summary, rows: Indices, columns: Mapping[str, Array]) -> dict[int, Summarised]:
        """Return the summary of each group that has some of these rows, and warn of outliers and undefined values."""
        members = self._members(rows)

        def measure(chosen: Indices) -> Measurement:
            is_all = len(chosen) == len(rows)
            its_columns = columns if is_all else {name: column[chosen] for name, column in columns.items()}
            return Measurement(summary, its_columns, self._columns.constants, self._grouped.level, len(chosen))

        batched: list[Summarised | None] = [None] * len(members)
        swayed: list[int] = []
        if len(members) >= LEAST_BATCH:
            with suppress(FormulaError):  # as for a column outside a reducer, which may have one value in each group
                batched, swayed = measure(np.arange(len(rows))).results_of_groups(members)

        results = {}
        undefined = []
        for number, (chosen, result) in enumerate(zip(members, batched, strict=True)):
            if result is None:
                measurement = measure(chosen)
                result = measurement.result
                swayed += [number] if measurement.has_outliers else []
                undefined += [number] if _is_undefined(measurement) else []
            elif math.isnan(result.value):
                undefined.append(number)
            results[int(self._groups[rows[chosen[0]]])] = result

        if undefined:
            chosen = members[undefined[0]]
            message, position = why_undefined(summary.name, measure(chosen))
            self._warn(message, summary, rows[chosen], "The first is in", position, len(undefined))
        finding = unsteady(summary.name, measure(members[min(swayed)])) if swayed else None
        if finding and finding.n_outliers:
            chosen = members[min(swayed)]
            self._warn(
                finding.effect_of_outliers, summary, rows[chosen], "The wildest is in", finding.position, len(swayed)
            )
        return results

    def _members(self, rows: Indices) -> list[Indices]:
        """Return each group's positions among the rows. The last result is cached, as summaries share their rows."""
        if rows is not self._held_rows and not np.array_equal(rows, self._held_rows):
            self._held_rows = rows
            self._held_members = rows_by_number(self._groups[rows])
        return self._held_members

    def _warn(
        self, message: str, summary: Summary, rows: Indices, pointer: str, position: int | None, count: int
    ) -> None:
        """Warn of a finding about the group with these rows, which is the first of `count` such groups."""
        labels = described(self.labels(rows[0], summary.name))
        more = f" (and {counted(count - 1, 'more group')})" if count > 1 else ""
        subject = f"For {labels}{more}: " if labels else ""
        place = "" if position is None else f" {pointer} {self._table.place(rows[[position]])}."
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


def _is_undefined(measurement: Measurement) -> bool:
    return bool(measurement.is_complete.any() and np.isnan(measurement.value))


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
