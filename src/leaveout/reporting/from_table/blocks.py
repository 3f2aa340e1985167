"""A table's rows, sorted into the blocks that a `Summariser` reads."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from leaveout.errors import Mention, Notice, listed
from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.reporting.from_table.columns import OUTPUTS, TableColumns
from leaveout.reporting.from_table.table import (
    GroupedTable,
    StudyRows,
    combined,
    first_rows,
    numbered,
    repeated_rows,
    rows_by_number,
)
from leaveout.reporting.summaries.analysis import Analysis, Block
from leaveout.reporting.summaries.binding import lacks_value
from leaveout.reporting.summaries.catalogue import NULL_VALUE, STATISTIC
from leaveout.reporting.summaries.per_replicate import PRESENT

Positions = Indices | slice
"""Where some rows stand in their block. A slice says that they fill it, in order."""
_MOST_PLACES = 10**7
"""The statistics times the replicates may be this many, or else ten times the rows."""


def require_replicates(grouped: GroupedTable) -> str:
    """Return the column that pairs the rows, which must have a value in each."""
    table, replicate = grouped.table, grouped.replicate
    if not replicate:
        problem = (
            "a summary that reads other methods, statistics or cells needs a column 'replicate', to pair their rows."
        )
        names = listed(map(repr, table.names), most=30)
        option = Mention("argument", "replicate")
        raise table.error(Notice(problem, "Pass {option} to choose from {names}.", option=option, names=names))
    unnumbered = np.flatnonzero(table.labels(replicate).missing)
    if len(unnumbered):
        problem = "{name!r} has no value, so the rows cannot be paired."
        raise table.error(Notice(problem, "Fill it in, or remove the row.", name=replicate), unnumbered)
    return replicate


class TableBlocks:
    """Blocks whose values are a table's rows. A block has no value at a position that none of its rows holds.

    Each row has an owner: its block of a study, or else its method and statistic. Without a column of methods, any
    group may be a method of its own. `pooled` are the factors that a group mixes.
    """

    def __init__(
        self, grouped: GroupedTable, columns: TableColumns, study: StudyRows | None, is_paired: bool, pooled: list[str]
    ) -> None:
        self.level = grouped.level
        self._grouped = grouped
        self._columns = columns
        self._study = study
        self._method_keys = [key for key in grouped.keys if key in (grouped.method, grouped.statistic)]
        if study:
            self._owners = study.block_numbers
        elif grouped.method or columns.per_replicate:
            self._owners = grouped.numbered_by(self._method_keys)
        else:
            self._owners = grouped.groups
        stored = {name for block in study.blocks for name in block.columns} if study else set()
        self._given = self._given_columns()
        outputs = {*OUTPUTS, *stored} - {"truth", "seconds"}
        self.not_outputs = [name for name in [*columns.names, PRESENT] if name not in outputs]
        factors = [None, *grouped.keys_of_whole]  # a study's constants have no source
        self.factor_columns = [name for name in columns.names if columns.sources.get(name) in factors]

        is_paired = is_paired or bool(columns.per_replicate or (study and study.links_methods))
        blocks, self._rows, self._positions = self._paired(pooled) if is_paired else self._unpaired()
        self.blocks = [
            replace(block, start=number, columns=self._columns_of(self._owners[rows[0]]))
            for number, (block, rows) in enumerate(zip(blocks, self._rows, strict=True))
        ]
        analysis = study.analysis if study and is_paired else Analysis.plain(self.blocks)
        self.analysis = replace(
            analysis,
            constants=[columns.constants for _ in analysis.constants],
            null_values=[{"": columns.constants.get(NULL_VALUE, 0)} for _ in analysis.null_values],
            options=[{} for _ in analysis.options],
            per_replicate=columns.per_replicate,
        )
        """The rules for summarising these blocks. A constant that differs among the blocks is a column instead."""

    def _given_columns(self) -> dict[str, Mask]:
        """Return a mask for each column of the owners that give it.

        A method gives the columns in which it ever has a value, and those that a study says it gives. Outside a
        study, one that has no output at all might have given anything, and its failures must show in every summary.
        """
        given = {}
        count = self._owners.max() + 1
        for name in self._columns.names:
            is_lacking = lacks_value(self._columns[name])
            given[name] = np.zeros(count, dtype=bool)
            given[name][self._owners[~is_lacking] if is_lacking.any() else slice(None)] = True
            if self._study:
                source = self._columns.sources.get(name)
                given[name] |= np.array([source in block.columns for block in self._study.blocks])
        if self._study:
            return given
        ever_works = np.logical_or.reduce([given[name] for name in OUTPUTS if name in given], initial=False)
        return {name: is_given | ~ever_works for name, is_given in given.items()}

    def _columns_of(self, owner: int) -> list[str]:
        given = [name for name, is_given in self._given.items() if is_given[owner]]
        return [*given, PRESENT] if self._columns.per_replicate else given

    def _unpaired(self) -> tuple[list[Block], list[Indices], list[Positions]]:
        """Return blocks, their rows and those rows' positions, for summaries that read one method at a time.

        The owners that give the same columns share a block, so thousands of them take no longer than one.
        """
        column_sets = numbered(self._owners.max() + 1, [is_given.astype(np.intp) for is_given in self._given.values()])
        all_rows: Indices = np.arange(len(self._owners))
        members = rows_by_number(column_sets[self._owners]) if column_sets.any() else [all_rows]
        blocks = [Block({"method": ""}, number, 0, 0, len(rows), []) for number, rows in enumerate(members)]
        return blocks, members, [slice(None) for _ in members]

    def _paired(self, pooled: list[str]) -> tuple[list[Block], list[Indices], list[Positions]]:
        """Return a block for each owner, its rows, and their positions, which the rows of one data set share."""
        grouped, table = self._grouped, self._grouped.table
        replicate = require_replicates(grouped)
        if self._study:
            blocks = self._study.blocks
            positions: Indices = table.numbers("replicate").astype(np.intp) - 1
            counts = np.array([block.count for block in blocks])
            strays = np.flatnonzero((positions < 0) | (positions >= counts[self._owners]))
            if len(strays):
                raise table.error(Notice("the study had no such replicate.", "Keep its own numbers."), strays)
        else:  # a block spans the scenarios, whose replicates follow each other
            factors = [key for key in grouped.keys if key not in self._method_keys]
            positions = grouped.numbered_by([*factors, *pooled, replicate])
            count = int(positions.max()) + 1
            if self._columns.per_replicate:
                self._require_few_statistics(count)
            blocks = []
            for row in first_rows(self._owners):
                labels = grouped.labels(row)
                name, statistic = (labels[key] if key else "" for key in (grouped.method, grouped.statistic))
                method = int(table.labels(grouped.method).codes[row]) if grouped.method else 0
                blocks.append(Block({"method": name, STATISTIC: statistic}, 0, method, 0, count, []))
        twice = repeated_rows(combined(len(table), [self._owners, positions]))
        if len(twice):
            problem = "a method has the same {name!r} as in a row above, so the rows cannot be paired."
            raise table.error(Notice(problem, "Give each replicate a number of its own.", name=replicate), twice)
        members = rows_by_number(self._owners)
        return blocks, members, [positions[rows] for rows in members]

    def _require_few_statistics(self, count: int) -> None:
        """Refuse labels that hardly recur, such as the t values that R's broom calls `statistic`."""
        table, statistic = self._grouped.table, self._grouped.statistic
        labels = table.labels(statistic).names if statistic else []
        is_unique = len(labels) == len(table) and count > 1
        if is_unique or (self._owners.max() + 1) * count > max(_MOST_PLACES, 10 * len(table)):
            problem = "the labels in {name!r} hardly recur, so they do not name the statistics of each replicate."
            cure = "Name the column that does with {option}."
            raise table.error(Notice(problem, cure, name=statistic, option=Mention("argument", STATISTIC)))

    def rows(self, block: Block, count: int) -> tuple[Indices, Positions]:
        """Return the block's rows among its first `count` positions, in the table's order, and their positions."""
        rows, positions = self._rows[block.start], self._positions[block.start]
        if block.is_whole:
            rows, positions = self._wholes[block.scenario, block.method]
        if isinstance(positions, slice) or count == self.blocks[block.start].count:
            return rows, positions
        return rows[positions < count], positions[positions < count]

    @cached_property
    def _wholes(self) -> dict[tuple[int, int], tuple[Indices, Positions]]:
        """One row of each replicate that a method has in a scenario, and their positions, by scenario and method."""
        chosen: dict[tuple[int, int], Indices] = {}
        for block, rows, positions in zip(self.blocks, self._rows, self._positions, strict=True):
            chosen.setdefault((block.scenario, block.method), np.full(block.count, -1))[positions] = rows
        return {method: (rows[rows >= 0], np.flatnonzero(rows >= 0)) for method, rows in chosen.items()}

    def _column(self, name: str) -> Array:
        if name == PRESENT:
            return np.broadcast_to(1.0, len(self._owners))
        if name == "error" and name not in self._columns.names:  # only a study says why a method gave nothing
            return np.broadcast_to(np.nan, len(self._owners))
        return self._columns[name]

    def read(self, block: Block, columns: Sequence[str]) -> dict[str, Array]:
        rows, positions = self.rows(block, block.count)
        values = {}
        for name in columns:
            column = self._column(name)
            if isinstance(positions, slice):
                values[name] = column if len(rows) == len(column) else column[rows]
            else:
                values[name] = np.full(block.count, None if column.dtype == object else np.nan, dtype=column.dtype)
                values[name][positions] = column[rows]
        return values

    def missing(self) -> dict[str, Mask]:
        """Return a mask of the rows that lack an expected value, for each of the table's columns that may be read."""
        missing = {}
        for name in filter(self._columns.sources.__contains__, self._columns.wanted):
            is_expected = self._given[name][self._owners] | (not self._grouped.method)
            missing[self._columns.sources[name]] = lacks_value(self._columns[name]) & is_expected
        return missing
