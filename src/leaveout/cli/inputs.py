"""Read a user's file into grouped data for each formula, under the commands' rules for missing values."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from leaveout import parquet
from leaveout.cli.options import CommonFlags
from leaveout.cli.output import Notes, in_flags
from leaveout.cli.sampling import SamplingColumns, SchemeFlags
from leaveout.errors import InputError, counted, listed, suggest
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import (
    Apply,
    Column,
    FormulaError,
    Node,
    Reduce,
    Text,
    column_names,
    is_whole_model,
    lags_in,
    reducer_names,
    walk,
)
from leaveout.formula.parse import check_statistic, is_bare_name, parse, parse_statistic
from leaveout.labels import Labels
from leaveout.readers import DataTable, Hints, read_table
from leaveout.readers.numbers import Floats, Mask, Rows, shown, tidy_name
from leaveout.readers.table import DataColumn
from leaveout.readers.totals import Observations
from leaveout.resampling.checks import TooLittleData
from leaveout.resampling.formulas import Categories, merged_ids
from leaveout.resampling.groups import Group, GroupedData, groups_in
from leaveout.resampling.labels import Numbered

# The file and its columns


def read_file(common: CommonFlags, expected: Iterable[str], derived: Mapping[str, str | None]) -> DataTable:
    """Read a command's file. `expected` are names of columns, which help to find the header.

    `derived` has the values of the flags that take a column of numbers or a formula. Each formula becomes a column.
    """
    texts = {flag: text for flag, text in derived.items() if text is not None}
    names = [*expected, *texts.values()]
    for text in texts.values():
        with suppress(FormulaError):
            names += column_names(parse(text))
    hints = Hints(
        sheet=common.sheet,
        header=common.header,
        separator=common.separator,
        decimal=common.decimal,
        encoding=common.encoding,
        expected=tuple(names),
        missing=tuple(code.strip() for code in common.missing or []),
        last=common.last,
        keeps_totals=common.keep_totals,
    )
    table = read_table(common.file, hints)
    for flag, text in texts.items():
        if not table.has(text):
            table = _with_formula(table, flag, text)
    return table


def _with_formula(table: DataTable, flag: str, text: str) -> DataTable:
    """The table with one more column, named by the formula. Text that is no formula of columns changes nothing."""
    try:
        tree = parse(text)
    except FormulaError as error:
        if "(" not in text:
            return table
        raise table.error(f"{flag} {shown(text)} is no column, and as a formula: {error}") from None
    names = column_names(tree)
    if not names or names == [text.strip()]:
        return table
    if reducer_names(tree):
        cure = f"It cannot use {min(reducer_names(tree))}."
        raise InputError(f"{flag} {shown(text)} must give a value for each row, from that row alone. {cure}")
    for name in names:
        table.column(name, f"{flag} {shown(text)} is read as a formula, as no column has that name.")
    observations = Observations(table)
    columns = {name: observations.numbers(name) for name in names}
    _refuse_merged_ids(tree, table, columns)
    is_missing = np.logical_or.reduce([np.isnan(values) for values in columns.values()])
    values = np.where(is_missing, np.nan, evaluate(tree, columns))
    undefined = np.flatnonzero(np.isnan(values) & ~is_missing)
    if len(undefined):
        raise table.error(f"{flag} {shown(text)} is undefined here. Correct the row, or write NA in it.", undefined)
    sources = tuple(table.column(name).name for name in names)
    column = DataColumn(tidy_name(text), parquet.numbers(values), sources=sources)
    return replace(table, columns=[*table.columns, column])


def label_columns(table: DataTable, names: Sequence[str], notes: Notes) -> dict[str, Labels]:
    """Columns of labels, by the file's own spelling of their names."""
    file_names = dict.fromkeys(table.column(name).name for name in names)
    return {name: _labels(table, name, notes) for name in file_names}


def _labels(table: DataTable, name: str, notes: Notes) -> Labels:
    labels = table.labels(name)
    spellings = Counter(map(str.casefold, labels.names))
    if len(spellings) < len(labels.names):
        repeated = next(spelling for spelling, count in spellings.items() if count > 1)
        twins = listed(shown(label) for label in labels.names if label.casefold() == repeated)
        column = shown(table.column(name).name)
        notes.warn(f"Column {column} has the labels {twins}, which are kept apart. Is one a slip?")
    return labels


# Missing values


def complete_rows(table: DataTable, missing: Mapping[str, Mask], drop: bool, notes: Notes) -> Mask:
    """Which rows have a value in each of some columns. Any others are an error, unless they may be dropped."""
    is_lacking = _lacks_a_value(table, missing)
    if is_lacking.any():
        if not drop or is_lacking.all():
            raise missing_error(table, missing, "to leave such rows out")
        rows = np.flatnonzero(is_lacking)
        notes.add(
            f"Left out {len(rows):,} of {counted(len(table), 'row')}, "
            f"for a missing value in {_columns_with_gaps(missing)}: {table.place(rows)}."
        )
    return ~is_lacking


def _require_unbroken_series(table: DataTable, lacks_group: Mapping[str, Mask]) -> None:
    """Refuse what may be a gap that has no row in its series, since a lag would pair the rows on either side."""
    unplaced = np.flatnonzero(_lacks_a_value(table, lacks_group))
    if len(unplaced):
        problem = f"a label is missing in {_columns_with_gaps(lacks_group)}, so lag cannot tell which series has a gap."
        raise table.error(f"{problem} Fill it in, or remove the row.", unplaced)
    spacings = np.diff(table.lines)
    after_empty = np.flatnonzero(spacings > spacings.min(initial=np.iinfo(spacings.dtype).max)) + 1
    if len(after_empty):
        problem = f"an empty {table.unit} or a comment above this may be a gap in the series, which lag would span."
        raise table.error(f"{problem} Write NA in it if a value is missing, and otherwise remove it.", after_empty)


def missing_error(table: DataTable, missing: Mapping[str, Mask], effect: str) -> InputError:
    """Return the error for rows with missing values. `effect` says what --drop-missing would do."""
    is_lacking = _lacks_a_value(table, missing)
    if is_lacking.all():
        message = f"every row lacks a value in {_columns_with_gaps(missing)}. Choose another column."
        if table.is_workbook:
            message += " If its cells are formulas, open the workbook and save it again."
        return table.error(message)
    message = f"a value is missing in {_columns_with_gaps(missing)}. Fill it in, or pass --drop-missing {effect}."
    rows = np.flatnonzero(is_lacking)
    if len(rows) == len(table) - rows[0]:
        message += f" If notes under the table start here, pass {table.ending_above(rows[0])}."
    if table.is_workbook:
        message += " An error such as #DIV/0! is missing too, as is a formula until the workbook is opened and saved."
    return table.error(message, rows)


def _lacks_a_value(table: DataTable, missing: Mapping[str, Mask]) -> Mask:
    is_lacking = np.zeros(len(table), bool)
    for is_missing in missing.values():
        is_lacking |= is_missing
    return is_lacking


def _columns_with_gaps(missing: Mapping[str, Mask]) -> str:
    names = [shown(name) for name, rows in missing.items() if rows.any()]
    return f"column {listed(names, 'or')}"


# A file's data, for each formula


@dataclass(frozen=True)
class FormulaData:
    """The columns that one formula uses, in groups. `rows` are the file's rows that those data hold."""

    table: DataTable
    text: str
    tree: Node
    rows: Rows
    grouped: GroupedData

    def subject(self, group: Group) -> str:
        """What messages call one group's results."""
        return f"{self.text} in {group.name}" if group.labels else self.text

    def explain(self, group: Group, error: ValueError) -> str:
        """The library's error about a group, in terms of flags and of the file's lines."""
        message = in_flags(error, lambda fault: self.table.place(self.rows[list(fault.positions)]))
        is_small_sample = len(group.rows) < 4 and not self.grouped.sampling.is_survey
        if isinstance(error, TooLittleData) and group.labels and is_small_sample:
            message += f" Check the label in {self.table.place(self.rows[group.rows])}, or remove this group."
        return message

    def input_error(self, group: Group, error: ValueError) -> InputError:
        """The library's error about a group, as the command's."""
        return self.table.error(f"{self.subject(group)}: {self.explain(group, error)}")


@dataclass(frozen=True)
class FileData:
    """A file's data. `by` has the file's own names for the columns that label the groups."""

    table: DataTable
    by: list[str]
    formulas: list[FormulaData]
    sampling: SamplingColumns

    def unit_name(self, label: Any) -> str:
        """The name of a unit other than a row, from the label that the library has for it."""
        if self.sampling.flags.cluster:
            return self.sampling.cluster_name(label)
        return f"{self.table.unit}s {listed(label, most=4)}" if isinstance(label, tuple) else str(label)


def read_data(
    common: CommonFlags, formulas: Sequence[str], by: Sequence[str], flags: SchemeFlags, notes: Notes
) -> FileData:
    """Read the file, and return its data for each formula.

    A formula's rows depend on its own columns alone, so that adding a formula changes no other's result.
    """
    texts = list(dict.fromkeys(text.strip() for text in formulas))
    trees = {text: _tree(text, []) for text in texts if not is_bare_name(text)}
    formula_names = [name for tree in trees.values() for name in column_names(tree)]
    label_names = [*by, *flags.label_names]
    table = read_file(common, [*formula_names, *label_names], {"--weights": flags.weights, "--fpc": flags.fpc})
    observations = Observations(table)
    labels = label_columns(table, label_names, notes)
    keys = list(dict.fromkeys(table.column(name).name for name in by))

    # Every formula gets the rows of the design. Those that lack one of its values stay in its data, but in no group.
    sampling_columns = SamplingColumns(table, flags, labels, notes)
    design_rows = np.flatnonzero(~_lacks_a_value(table, sampling_columns.missing))
    lines = taken(table.lines, design_rows)
    numberings = [Numbered(labels[key].names, taken(labels[key].codes, design_rows)) for key in keys]
    by_levels = [table.column(key).levels for key in keys]
    is_only_model = sum(map(is_whole_model, trees.values())) == 1

    by_formula = []
    for text in texts:
        if text == "count" and table.has(text):
            raise table.error("count is also a column. Write count() for the number of rows, or, say, mean(count).")
        tree = trees[text] if text in trees else _on_measured_columns(text, table, [*labels, *sampling_columns.missing])
        text_columns = _text_columns(tree, table, notes)
        numbers = {name: observations.numbers(name) for name in column_names(tree) if name not in text_columns}
        _refuse_merged_ids(tree, table, numbers)
        data = {}
        missing = {name: column.missing for name, column in labels.items()} | sampling_columns.missing
        for name in column_names(tree):
            values = numbers[name] if name in numbers else text_columns[name].by_row()
            missing[table.column(name).name] = np.isnan(values) if name in numbers else text_columns[name].missing
            data[name] = taken(values, design_rows)
        data = data or {"row": design_rows}  # count() reads no column, but needs the rows

        is_used = complete_rows(table, missing, common.drop_missing, notes)
        has_lags = bool(lags_in([tree]))
        if has_lags:  # a series keeps its gaps until it is lagged
            _require_unbroken_series(table, {key: labels[key].missing for key in keys})
            is_used[:] = True
        groups = groups_in(numberings, np.flatnonzero(taken(is_used, design_rows)), by_levels)
        if keys and not is_used.all():
            _warn_of_lost_groups([labels[key] for key in keys], groups, text, notes)

        levels = {
            name: table.column(name).levels or sorted(filter(None, column.names))
            for name, column in text_columns.items()
        }
        sampling = replace(sampling_columns.sampling(design_rows), levels=levels)
        statistic = {text: text} if is_whole_model(tree) and not is_only_model else text
        grouped = GroupedData(
            data, statistic, sampling, keys, groups, "omit" if has_lags else "raise", row_labels=lines
        )
        by_formula.append(FormulaData(table, text, tree, design_rows, grouped))

    notes.begin_with(table.notes)
    pa.default_memory_pool().release_unused()  # or Arrow would keep what parsing took, out of NumPy's reach
    return FileData(table, keys, by_formula, sampling_columns)


def taken(values: NDArray[Any], rows: Rows) -> NDArray[Any]:
    """Return some rows of a column, without a copy if they are all the rows."""
    return values if len(rows) == len(values) else values[rows]


def _warn_of_lost_groups(by: list[Labels], groups: list[Group], formula: str, notes: Notes) -> None:
    labelled_rows = np.flatnonzero(~np.logical_or.reduce([labels.missing for labels in by]))
    present = {group.labels for group in groups}
    all_groups = groups_in([Numbered(labels.names, labels.codes) for labels in by], labelled_rows)
    lost = [group.name for group in all_groups if group.labels not in present]
    if lost:
        notes.warn(f"No row is left of {counted(len(lost), 'group')}: {listed(lost)}.", formula)


# Formulas


def _text_columns(tree: Node, table: DataTable, notes: Notes) -> dict[str, Labels]:
    """Return the columns that a formula reads as labels.

    They are those compared with text, those that hold text where a formula allows it, and models' factors.
    """
    names = []
    for node in walk(tree):
        sides: tuple[Node, ...] = ()
        if isinstance(node, Reduce) and node.model:
            sides = node.operands[1:]
            names += [side.name for side in sides if isinstance(side, Column) and table.column(side.name).levels]
            names += _only_absorbed(node, tree)
        elif isinstance(node, Apply) and node.name in ("==", "!="):
            sides = node.operands if all(isinstance(side, Column | Text) for side in node.operands) else ()
        texts = [side.value for side in sides if isinstance(side, Text)]
        for name in [side.name for side in sides if isinstance(side, Column)]:
            if texts or not table.column(name).holds_numbers:
                names.append(name)
            for text in texts:
                if text not in (labels := list(filter(None, table.labels(name).names))):
                    raise table.error(f"column {shown(name)} has no label {shown(text)}. {suggest(text, labels)}")
    _refuse_factors_as_numbers(tree, table, names)
    columns = {}
    for name in dict.fromkeys(names):
        columns[name] = _labels(table, name, notes)
        table.refuse_codes_among(name, columns[name])
    return columns


def _only_absorbed(node: Reduce, tree: Node) -> list[str]:
    """Return the columns that a formula uses only as a model's fixed effects. In those, 1.1 and 1.10 are two labels."""
    assert node.model is not None
    numbers = set(chain(*node.model.absorbed)) - set(chain(*node.model.terms))
    factors = [node.operands[1 + number] for number in sorted(numbers)]
    uses = list(walk(tree))
    return [factor.name for factor in factors if isinstance(factor, Column) and uses.count(factor) == uses.count(node)]


def _refuse_factors_as_numbers(tree: Node, table: DataTable, text_names: Sequence[str]) -> None:
    """Refuse a formula that uses both a factor's labels and its numbers."""
    categories = Categories(texts={name: [] for name in text_names})
    for node in categories.texts_taken_for_numbers(tree):
        if isinstance(node, Column) and (levels := table.column(node.name).levels):
            raise table.error(
                f"column {shown(node.name)} is a factor, and this formula uses it both as categories and as numbers. "
                f'Compare it with a label in quotes, as in {node.name} != "{levels[0]}". '
                f"For a slope on its numbers, write the term I(1 * {node.name})."
            )


def _refuse_merged_ids(tree: Node, table: DataTable, numbers: Mapping[str, Floats]) -> None:
    """Refuse == and != on ids of 17 digits or more, where some that differ have become one float."""
    for name in merged_ids(tree, numbers, lambda name: table.labels(name).by_row()):
        problem = f"column {shown(name)} has too many digits to be compared as numbers."
        example = next(filter(None, table.labels(name).names))
        raise table.error(f'{problem} Compare it with a label in quotes, as in {name} == "{example}".')


def _tree(text: str, columns: Sequence[str]) -> Node:
    try:
        if not is_bare_name(text) and type(parse(text, of_data=True)) is Column:
            try:  # a lone name that is no statistic's is a misspelling, or a column's
                parse_statistic(text, [])
            except FormulaError as error:
                raise FormulaError(f"{error} For a column, write, say, mean({text}).") from None
        tree = parse_statistic(text, columns)
        check_statistic(tree, column_names(tree))
    except FormulaError as error:
        raise InputError(f"the formula {shown(text)}: {error}") from None
    if not column_names(tree) and "count" not in reducer_names(tree):
        raise InputError(f"the formula {shown(text)} uses no column. Write, say, mean(x), or mean(`2020`).")
    return tree


def _on_measured_columns(text: str, table: DataTable, labels: list[str]) -> Node:
    """Parse a bare statistic, such as `mean`, applying it to the numeric columns but labels, weights and row names."""
    in_use = list(labels)
    for column in table.columns:
        in_use += column.sources
    candidates = [column for column in table.columns if column.name and column.name not in in_use]
    numeric = [column for column in candidates if column.holds_numbers]
    return _tree(text, [column.name for column in numeric or candidates])
