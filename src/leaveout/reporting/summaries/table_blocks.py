"""A table's rows, sorted into the blocks that a `Summariser` reads."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from leaveout.errors import Mention, Notice, listed, suggest
from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.reporting.summaries.catalogue import (
    FAILED,
    INTERVAL_COLUMNS,
    NULL_VALUE,
    OUTPUT_COLUMNS,
    R_NAMES,
    STATISTIC,
    Summary,
    end_and_level,
    is_end,
    resembled,
    with_usual_names,
)
from leaveout.reporting.summaries.columns import compared_with_text, lacks_value
from leaveout.reporting.summaries.per_replicate import PRESENT
from leaveout.reporting.summaries.summariser import Analysis, Block
from leaveout.reporting.summaries.table import (
    GroupedTable,
    StudyRows,
    Table,
    combined,
    first_rows,
    numbered,
    repeated_rows,
    rows_by_number,
    sole_null_value,
    source_of,
)

# Columns

OUTPUTS = (*OUTPUT_COLUMNS, *R_NAMES.values())


def compares_methods(summary: Summary, table: Table) -> bool:
    """Return whether the summary reads another method's column."""
    return any("." in name and not table.find(name) for part in summary.parts for name in part.names)


class TableColumns:
    """The columns and constants that some summaries may read. Each column is read once, when it is first needed."""

    def __init__(
        self,
        grouped: GroupedTable,
        summaries: Sequence[Summary],
        study: StudyRows | None = None,
        per_replicate: Sequence[Summary] = (),
    ) -> None:
        self._grouped = grouped
        self.per_replicate = list(per_replicate)
        self._table = table = grouped.table
        self._choices = choices = grouped.choices
        formulas = [*(part for summary in summaries for part in summary.parts), *per_replicate]
        self._texts = {self._own(name) for formula in formulas for name in compared_with_text(formula.tree([]))}
        self._texts.update([*grouped.study["text_columns"], "error"] if "text_columns" in grouped.study else [])
        self.wanted = list(dict.fromkeys(name for formula in formulas for name in self._wanted_by(formula)))
        """The names of all the columns and constants that the summaries might read."""
        self.constants = {name: value for name, value in choices.items() if isinstance(value, float)}
        self._values: dict[str, Array] = {}
        stored = self._add_study(study) if study else []
        self.knows_null_value = NULL_VALUE in choices or not grouped.study
        if not self.knows_null_value:
            null_value = sole_null_value(grouped.study)
            self.knows_null_value = null_value is not None or bool(study and grouped.study.get("analysis"))
            self.constants |= {} if null_value is None else {NULL_VALUE: null_value}
        names = [name for name in [*self.wanted, *stored] if name not in (*self.constants, *self._values)]
        self.sources = {name: source for name in dict.fromkeys(names) if (source := source_of(name, table, choices))}
        """The table's column for each name that has one."""
        for name in OUTPUTS:  # they tell a method that lacks a column from one that always fails
            self._add_if_numeric(name)

    def _add_study(self, study: StudyRows) -> list[str]:
        """Add a study's constants and null values, as columns if they vary. Return the columns that it stored."""
        for name, values in study.constants(name for name in self.wanted if name not in self._choices).items():
            if (values == values[0]).all():
                self.constants[name] = float(values[0])
            else:
                self._values[name] = values[study.block_numbers]
        return list(dict.fromkeys(name for block in study.blocks for name in block.columns))

    def _own(self, name: str) -> str:
        """Return `estimate` for `other.estimate`, unless a column has that dot in its name."""
        return name if self._table.find(name) else name.rpartition(".")[2]

    def _wanted_by(self, summary: Summary) -> Iterator[str]:
        if summary.is_function:
            yield from (*OUTPUTS, "df", "truth")
        for name in summary.names:
            if name == STATISTIC == self._grouped.statistic and summary in self.per_replicate:
                continue  # the blocks have their labels
            own = self._own(end_and_level(name)[0])
            parts = OUTPUT_COLUMNS if own == FAILED else INTERVAL_COLUMNS if own in ("low", "high") else [own]
            yield from parts
            yield from (R_NAMES[part] for part in parts if part in R_NAMES)

    def _add_if_numeric(self, name: str) -> None:
        source = source_of(name, self._table, self._choices)
        if source and name not in self.sources:
            with suppress(ValueError):  # no summary reads it, so a fault in it harms no result
                self._values[name] = self._table.numbers(source)
                self.sources[name] = source

    def add_lookalikes(self, names: Sequence[str]) -> None:
        """Add the named columns that may be an output under another name, unless they are factors of the groups."""
        for name in names:
            role = resembled(name)
            if role is None or role in self._choices or name in (*self.sources.values(), *self._choices.values()):
                continue
            self._add_if_numeric(name)
            if name in self.sources and role != "df":
                values = self[name]
                if np.array_equal(values, values[self._grouped.first_rows][self._grouped.groups], equal_nan=True):
                    del self.sources[name], self._values[name]

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.sources, *self._values]))

    def __getitem__(self, name: str) -> Array:
        if name not in self._values:
            read = self._table.texts if name in self._texts else self._table.numbers
            self._values[name] = read(self.sources.get(name, name))
        return self._values[name]

    def lacking(self, summary: Summary) -> list[str]:
        """Return the names in the summary that no method can have."""
        own = [*with_usual_names(self.names), *([FAILED] if self.sources.keys() & OUTPUTS else [])]
        own += [formula.name for formula in self.per_replicate]
        own += [STATISTIC] if summary in self.per_replicate else []
        prefixes = {name.rpartition(".")[0] for name in summary.names}.intersection(self._grouped.methods)
        available = [*own, *self.constants, *(f"{prefix}.{name}" for prefix in prefixes for name in own)]
        if FAILED in summary.names and FAILED not in own:
            return [FAILED]
        without_ends = [name for name in available if not is_end(name)]  # some methods may give none of their own
        return summary.lacks(available) if summary.lacks(without_ends) else []

    def require(self, summary: Summary) -> None:
        """Refuse a summary that needs a column which the table lacks."""
        lacking = self.lacking(summary)
        if not lacking:
            return
        name, other_level = end_and_level(lacking[0])
        method, dot, own = name.rpartition(".")
        values: dict[str, object] = {"name": name.replace(FAILED, "estimate"), "summary": summary.name}
        if dot and not self._grouped.methods:
            cure = "{nearest} For another method's value, name the column of methods with {option}."
            values |= {"nearest": suggest(name, self._table.names), "option": Mention("argument", "method")}
        elif dot and method not in self._grouped.methods:
            cure = "There is no method {other!r}. {nearest}"
            values |= {"other": method, "nearest": suggest(method, self._grouped.methods)}
        elif own in self.constants:
            cure = "That is the same for every method. Write {own}, not {name!r}."
            values["own"] = own
        elif own == "truth":
            cure = "Pass {option} with a number or a column."
            values["option"] = Mention("argument", "truth")
        elif other_level and own in with_usual_names(self.names):
            cure = "A method's own ends have one level. Name it with {option}, and leave it out of the summary."
            values["option"] = Mention("argument", "level")
        elif own in (*OUTPUT_COLUMNS, FAILED):
            cure = "{choose} {columns}." + (" An interval may also come from 'estimate' and 'se'." * is_end(own))
            values["choose"] = Mention("choose_column", own.replace(FAILED, "estimate"))
            values["columns"] = listed(map(repr, self._table.names), most=30)
        else:
            cure = "{nearest}"
            values["nearest"] = suggest(own, self._table.names)
        raise self._table.error(Notice("{summary!r} needs {name!r}.", cure, argument="", rows=None, **values))


# Blocks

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
    unnumbered = np.flatnonzero(table.labels(replicate).is_missing)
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
