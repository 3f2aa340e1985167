"""A table's rows, sorted into the blocks that a `Summariser` reads."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.messages import Mention, Notice, listed
from leaveout.summaries.analysis import Analysis, Block
from leaveout.summaries.catalogue import NULL_VALUE
from leaveout.summaries.comparisons import lacks_value
from leaveout.summaries.study_rows import StudyRows
from leaveout.summaries.table import GroupedTable, combined, first_rows, numbered, repeated_rows, rows_by_number
from leaveout.summaries.table_columns import OUTPUTS, TableColumns

Positions = Indices | slice
"""Where some rows stand in their block. A slice says that they fill it, in order."""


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
        self._method_keys = [key for key in grouped.keys if key in (grouped.method, "statistic")]
        if study:
            self._owners = study.block_numbers
        else:
            self._owners = grouped.numbered_by(self._method_keys) if grouped.method else grouped.groups
        stored = {name for block in study.blocks for name in block.columns} if study else set()
        self._given = self._given_columns()
        outputs = {*OUTPUTS, *stored} - {"truth", "seconds"}
        self.not_outputs = [name for name in columns.names if name not in outputs]

        is_paired = is_paired or bool(study and study.links_methods)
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
        )
        """The rules for summarising these blocks.

        Only constants that all blocks share are here; the rest are columns.
        """

    def _given_columns(self) -> dict[str, Mask]:
        """Return a mask for each column of the owners that give it.

        A method gives the columns in which it ever has a value, and those that a study says it gives. Outside a
        study, one that has no output at all might have given anything, and its failures must show in every summary.
        """
        given = {}
        for name in self._columns.names:
            given[name] = np.bincount(self._owners, ~lacks_value(self._columns[name])) > 0
            if self._study:
                source = self._columns.sources.get(name)
                given[name] |= np.array([source in block.columns for block in self._study.blocks])
        if self._study:
            return given
        ever_works = np.logical_or.reduce([given[name] for name in OUTPUTS if name in given], initial=False)
        return {name: is_given | ~ever_works for name, is_given in given.items()}

    def _columns_of(self, owner: int) -> list[str]:
        return [name for name, is_given in self._given.items() if is_given[owner]]

    def _unpaired(self) -> tuple[list[Block], list[Indices], list[Positions]]:
        """Return blocks, their rows and those rows' positions, for summaries that read one method at a time.

        The owners that give the same columns share a block, so thousands of them take no longer than one.
        """
        column_sets = numbered(self._owners.max() + 1, [is_given.astype(np.intp) for is_given in self._given.values()])
        members = rows_by_number(column_sets[self._owners])
        blocks = [Block({"method": ""}, number, 0, 0, len(rows), []) for number, rows in enumerate(members)]
        return blocks, members, [slice(None) for _ in members]

    def _paired(self, pooled: list[str]) -> tuple[list[Block], list[Indices], list[Positions]]:
        """Return a block for each owner, its rows, and their positions, which the rows of one data set share."""
        grouped, table = self._grouped, self._grouped.table
        replicate = self._require_replicates()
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
            blocks = []
            for row in first_rows(self._owners):
                labels = grouped.labels(row)
                names = {"method": labels[str(grouped.method)], "statistic": labels.get("statistic", "")}
                blocks.append(Block(names, 0, int(table.labels(str(grouped.method)).codes[row]), 0, count, []))
        twice = repeated_rows(combined(len(table), [self._owners, positions]))
        if len(twice):
            problem = "a method has the same {name!r} as in a row above, so the rows cannot be paired."
            raise table.error(Notice(problem, "Give each replicate a number of its own.", name=replicate), twice)
        members = rows_by_number(self._owners)
        return blocks, members, [positions[rows] for rows in members]

    def _require_replicates(self) -> str:
        """Return the column that pairs the rows, which must have a value in each."""
        table, replicate = self._grouped.table, self._grouped.replicate
        if not replicate:
            problem = "a summary that compares methods needs a column 'replicate', to pair their rows."
            names = listed(map(repr, table.names), most=30)
            option = Mention("argument", "replicate")
            raise table.error(Notice(problem, "Pass {option} to choose from {names}.", option=option, names=names))
        unnumbered = np.flatnonzero(table.labels(replicate).is_missing)
        if len(unnumbered):
            problem = "{name!r} has no value, so the rows cannot be paired."
            raise table.error(Notice(problem, "Fill it in, or remove the row.", name=replicate), unnumbered)
        return replicate

    def rows(self, block: Block, count: int) -> tuple[Indices, Positions]:
        """Return the block's rows among its first `count` positions, in the table's order, and their positions."""
        rows, positions = self._rows[block.start], self._positions[block.start]
        if isinstance(positions, slice) or count == self.blocks[block.start].count:
            return rows, positions
        return rows[positions < count], positions[positions < count]

    def read(self, block: Block, columns: Sequence[str]) -> dict[str, Array]:
        rows, positions = self.rows(block, block.count)
        values = {}
        for name in columns:
            column = self._columns[name]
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
