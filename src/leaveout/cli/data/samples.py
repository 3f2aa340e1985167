"""A sample for each formula and each group of a file, ready for the library."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from leaveout.cli.data import wording
from leaveout.cli.data.columns import Group, complete_rows, groups_of, label_columns, observations
from leaveout.cli.data.options import Source
from leaveout.cli.data.remarks import Remarks
from leaveout.cli.data.terminal import visible
from leaveout.files.errors import InputError
from leaveout.formula.nodes import Column, FormulaError, Node, column_names
from leaveout.formula.parse import NAMED_STATISTICS, check_statistic, parse, parse_statistic
from leaveout.formula.reducers import REDUCERS
from leaveout.messages import counted, listed
from leaveout.readers import DataTable, Labels
from leaveout.readers.arrow import Floats, Rows
from leaveout.readers.cells import shown
from leaveout.resampling.checks import RowError, TooLittleData


@dataclass(frozen=True)
class Sample:
    """One group's rows, in the columns that one formula uses."""

    table: DataTable
    formula: str
    tree: Node
    group: Group
    data: dict[str, Floats]
    clusters: Labels | None

    @property
    def rows(self) -> Rows:
        return self.group.rows

    @property
    def subject(self) -> str:
        return self.formula + (f" in {', '.join(map(shown, self.group.labels))}" if self.group.labels else "")

    @property
    def title(self) -> str:
        return visible(": ".join(filter(None, [", ".join(self.group.labels), self.formula])))

    def reworded(self, error: ValueError) -> str:
        message = wording.in_flags(str(error))
        if isinstance(error, RowError):
            return wording.ROWS.sub(self.table.place(self.rows[list(error.rows)]), message)
        return message

    @contextmanager
    def analysed(self, remarks: Remarks) -> Iterator[None]:
        """Say what the library says of this sample in terms of the file."""
        try:
            with remarks.listening(self.subject):
                yield
        except ValueError as error:
            message = f"{self.subject}: {self.reworded(error)}"
            if isinstance(error, TooLittleData) and self.group.labels and len(self.rows) < 4:
                message += f" Check the label in {self.table.place(self.rows)}, or remove this group."
            raise self.table.error(message) from None


@dataclass(frozen=True)
class Samples:
    by: list[str]
    by_formula: list[list[Sample]]

    def by_group(self) -> list[Sample]:
        """Each group's formulas together."""
        samples = [sample for own in self.by_formula for sample in own]
        firsts: dict[tuple[str, ...], int] = {}
        for sample in samples:
            firsts.setdefault(sample.group.labels, len(firsts))
        return sorted(samples, key=lambda sample: firsts[sample.group.labels])


def read_samples(
    source: Source, formulas: Sequence[str], by: Sequence[str], cluster: str | None, remarks: Remarks
) -> Samples:
    """A formula's rows depend on its own columns alone, so that adding a formula changes no other's result."""
    texts = list(dict.fromkeys(text.strip() for text in formulas))
    labelling = [*by, *([] if cluster is None else [cluster])]
    named = [name for text in texts if not _is_bare(text) for name in column_names(_tree(text, []))]
    table = source.read(expected=[*named, *labelling])
    labels = label_columns(table, labelling, remarks)
    keys = list(dict.fromkeys(table.column(name).name for name in by))
    clusters = None if cluster is None else labels[table.column(cluster).name]
    numbers: dict[str, Floats] = {}
    by_formula = []
    for text in texts:
        tree = _on_first_columns(text, table, list(labels), remarks) if _is_bare(text) else _tree(text, [])
        numbers |= {name: observations(table, name) for name in column_names(tree) if name not in numbers}
        columns = {name: numbers[name] for name in column_names(tree)}
        missing = {name: own.missing for name, own in labels.items()}
        missing |= {table.column(name).name: np.isnan(values) for name, values in columns.items()}
        rows = complete_rows(table, missing, source.drop_missing, remarks)
        groups = groups_of([labels[key] for key in keys], rows)
        if len(rows) < len(table):
            _warn_of_lost_groups([labels[key] for key in keys], groups, text, remarks)
        by_formula.append([Sample(table, text, tree, group, _taken(columns, group.rows), clusters) for group in groups])
    if clusters and "NA" in clusters.names:
        remarks.warn("The rows labelled NA make one cluster. Empty those cells if their cluster is unknown.")
    remarks.notes[:0] = table.notes
    return Samples(keys, by_formula)


def _taken(columns: dict[str, Floats], rows: Rows) -> dict[str, Floats]:
    return {name: values if len(rows) == len(values) else values[rows] for name, values in columns.items()}


def _is_bare(text: str) -> bool:
    return text in REDUCERS or text in NAMED_STATISTICS


def _tree(text: str, columns: Sequence[str]) -> Node:
    try:
        if not _is_bare(text) and isinstance(parse(text), Column):
            _refuse_lone_name(text)
        tree = parse_statistic(text, columns)
        check_statistic(tree, column_names(tree))
    except FormulaError as error:
        raise InputError(f"the formula {shown(text)}: {error}") from None
    if not column_names(tree):
        raise InputError(f"the formula {shown(text)} uses no column. Write, say, mean(x), or mean(`2020`).")
    return tree


def _refuse_lone_name(text: str) -> None:
    try:
        parse_statistic(text, [])
    except FormulaError as error:
        raise FormulaError(f"{error} For a column, write, say, mean({text}).") from None


def _on_first_columns(text: str, table: DataTable, labels: list[str], remarks: Remarks) -> Node:
    """A name alone is of the first columns that hold numbers, other than labels and row names."""
    free = [column for column in table.columns if column.name and column.name not in labels]
    names = [column.name for column in free if column.holds_numbers] or [column.name for column in free]
    tree = _tree(text, names)
    if len(used := column_names(tree)) < len(free):
        remarks.notes.append(f"{text} is of {listed(map(shown, used))}. To choose, name the columns in brackets.")
    return tree


def _warn_of_lost_groups(by: list[Labels], kept: list[Group], formula: str, remarks: Remarks) -> None:
    if not by:
        return
    labelled = np.flatnonzero(~np.logical_or.reduce([labels.missing for labels in by]))
    present = {group.labels for group in kept}
    if lost := [", ".join(map(shown, g.labels)) for g in groups_of(by, labelled) if g.labels not in present]:
        remarks.warn(f"No row is left of {counted(len(lost), 'group')}: {listed(lost)}.", formula)
