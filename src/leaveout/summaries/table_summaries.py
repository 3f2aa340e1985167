"""The summaries of a table's groups, for `lo.summarise` and the command alike."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices
from leaveout.formula.nodes import FormulaError, column_names
from leaveout.messages import Mention, Notice, counted, described
from leaveout.summaries.analysis import Block
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.columns import tests_by_interval
from leaveout.summaries.findings import unsteady, why_undefined
from leaveout.summaries.mcse import LEAST_BATCH, Measurement, Summarised
from leaveout.summaries.repeats import find_repeats
from leaveout.summaries.study_rows import StudyRows
from leaveout.summaries.summariser import Summariser
from leaveout.summaries.table import GroupedTable, rows_by_number, source_of
from leaveout.summaries.table_blocks import TableBlocks
from leaveout.summaries.table_columns import OUTPUTS, TableColumns, compares_methods


class TableSummaries:
    """Each group's summaries, and warnings about them. A table whose summaries would be wrong is refused."""

    def __init__(self, grouped: GroupedTable, summaries: Sequence[Summary], pool: bool) -> None:
        self._grouped = grouped
        self._table = table = grouped.table
        study = StudyRows.of(table)
        self._columns = columns = TableColumns(grouped, summaries, study)
        for summary in summaries:
            columns.require(summary)

        outputs = [source_of(name, table, grouped.choices) for name in (*OUTPUTS, "df")]
        others = [name for name in table.names if name not in (*grouped.keys, *outputs)]
        columns.add_lookalikes(others)
        repeats = find_repeats(table, grouped.groups, grouped.replicate, others)
        if repeats and not pool:
            raise repeats.error(table)

        is_paired = any(compares_methods(summary, table) for summary in summaries)
        self.blocks = TableBlocks(grouped, columns, study, is_paired, repeats.factors if repeats else [])
        self._summariser = Summariser(self.blocks, self.blocks.analysis)
        for block in self.blocks.blocks:
            self._require_sound(block, summaries)

        self._held_rows: Indices = np.empty(0, dtype=np.intp)
        self._held_members: list[Indices] = []
        self.warnings: list[str] = []
        self.uses_null_value = False
        by_summary = {summary.name: self._of_groups(summary) for summary in summaries}
        self.results = [
            (row, name, results[group])
            for group, row in enumerate(grouped.first_rows.tolist())
            for name, results in by_summary.items()
            if group in results
        ]
        """The first row of each group, with the name and the result of each summary that the group can give."""

    def _require_sound(self, block: Block, summaries: Sequence[Summary]) -> None:
        for fault in self._summariser.faults(block, summaries):
            if fault.positions is None:
                raise self._table.error(fault.notice)
            rows, positions = self.blocks.rows(block, block.count)
            is_at_fault = np.isin(np.arange(block.count), fault.positions)
            raise self._table.error(fault.notice, rows[is_at_fault[positions]])

    def _of_groups(self, summary: Summary) -> dict[int, Summarised]:
        """Return a summary of each group that can give it, by the group's number."""
        able_blocks = []
        results: dict[int, Summarised] = {}
        for block in self.blocks.blocks:
            if self._summariser.lacks(block, summary):
                results |= self._of_lacking_block(block, summary)
            else:
                able_blocks.append(block)
        for rows, columns in self._inputs(able_blocks, summary):
            self._require_settings(summary, columns)
            measured = self._measured(summary, rows, columns)
            if not results.keys().isdisjoint(measured):
                problem = "a group mixes rows that give different columns for {name!r}."
                by = Mention("argument", "by")
                raise self._table.error(Notice(problem, "Keep them apart with {by}.", name=summary.name, by=by))
            results |= measured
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
        sizes = np.bincount(self._grouped.groups[rows]).tolist()
        return {group: Summarised(np.nan, np.nan, 0, size) for group, size in enumerate(sizes) if size}

    def _inputs(self, blocks: list[Block], summary: Summary) -> Iterator[tuple[Indices, dict[str, Array]]]:
        """Yield the rows of the blocks that give the summary the same columns, with those columns."""
        parts = defaultdict(list)
        for block in blocks:
            columns, count = self._summariser.inputs(block, summary)
            rows, positions = self.blocks.rows(block, count)
            parts[frozenset(columns)].append((rows, {name: column[positions] for name, column in columns.items()}))
        for names, alike in parts.items():
            joined = {name: _joined([columns[name] for _, columns in alike]) for name in names}
            yield _joined([rows for rows, _ in alike]), joined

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
                undefined += [number] if result.n_used and np.isnan(result.value) else []
            results[int(self._grouped.groups[rows[chosen[0]]])] = result

        if undefined:
            chosen = members[undefined[0]]
            message, position = why_undefined(summary.name, measure(chosen))
            self._warn(message, rows[chosen], "The first is in", position, len(undefined))
        finding = unsteady(summary.name, measure(members[min(swayed)])) if swayed else None
        if finding:
            chosen = members[min(swayed)]
            self._warn(finding.effect_of_outliers, rows[chosen], "The wildest is in", finding.position, len(swayed))
        return results

    def _members(self, rows: Indices) -> list[Indices]:
        """Return each group's positions among the rows. The last result is cached, as summaries share their rows."""
        if not np.array_equal(rows, self._held_rows):
            self._held_rows = rows
            self._held_members = rows_by_number(self._grouped.groups[rows])
        return self._held_members

    def _warn(self, message: str, rows: Indices, pointer: str, position: int | None, count: int) -> None:
        """Warn of a finding about the group with these rows, which is the first of `count` such groups."""
        labels = described(self._grouped.labels(rows[0]))
        more = f" (and {counted(count - 1, 'more group')})" if count > 1 else ""
        subject = f"For {labels}{more}: " if labels else ""
        place = "" if position is None else f" {pointer} {self._table.place(rows[[position]])}."
        self.warnings.append(f"{subject}{message}{place}")


def _joined(arrays: list[NDArray[Any]]) -> NDArray[Any]:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
