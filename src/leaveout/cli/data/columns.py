"""A table's columns as numbers and as groups, under the command line's rules for missing values."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from leaveout.cli.data.remarks import Remarks
from leaveout.files.errors import InputError
from leaveout.messages import counted, listed
from leaveout.readers import DataTable, Labels
from leaveout.readers.arrow import Floats, Mask, Rows
from leaveout.readers.cells import shown
from leaveout.readers.doubts import require_observations


@dataclass(frozen=True)
class Group:
    labels: tuple[str, ...]
    rows: Rows


def observations(table: DataTable, name: str) -> Floats:
    values = table.numbers(name)
    if table.study is None:
        require_observations(table, table.column(name).name, values)
    return values


def label_columns(table: DataTable, names: Sequence[str], remarks: Remarks) -> dict[str, Labels]:
    """By the file's own spelling of their names."""
    columns = {table.column(name).name: table.labels(name) for name in names}
    for name, labels in columns.items():
        spellings = Counter(label.casefold() for label in labels.names)
        if twin := next((key for key, count in spellings.items() if count > 1), None):
            twins = listed(shown(label) for label in labels.names if label.casefold() == twin)
            remarks.warn(f"Column {shown(name)} has the labels {twins}, which are kept apart. Is one a slip?")
    return columns


def complete_rows(table: DataTable, missing: Mapping[str, Mask], drop: bool, remarks: Remarks) -> Rows:
    """The rows that have a value in each of some columns. Any others are an error, unless they may be dropped."""
    lacking = np.logical_or.reduce([np.zeros(len(table), bool), *missing.values()])
    if lacking.any():
        if not drop or lacking.all():
            raise missing_error(table, missing, "to leave such rows out")
        rows = np.flatnonzero(lacking)
        remarks.notes.append(
            f"Left out {len(rows):,} of {counted(len(table), 'row')}, "
            f"for a missing value in {_lacking(missing)}: {table.place(rows)}."
        )
    return np.flatnonzero(~lacking)


def missing_error(table: DataTable, missing: Mapping[str, Mask], effect: str) -> InputError:
    lacking = np.logical_or.reduce(list(missing.values()))
    if lacking.all():
        formulas = " If its cells are formulas, open the workbook and save it again." * table.is_workbook
        return table.error(f"every row lacks a value in {_lacking(missing)}. Choose another column.{formulas}")
    message = f"a value is missing in {_lacking(missing)}. Fill it in, or pass --drop-missing {effect}."
    return table.error(message, np.flatnonzero(lacking))


def _lacking(missing: Mapping[str, Mask]) -> str:
    return f"column {listed((shown(name) for name, rows in missing.items() if rows.any()), 'or')}"


def groups_of(by: Sequence[Labels], rows: Rows) -> list[Group]:
    """In the order in which they first appear."""
    if not by:
        return [Group((), rows)]
    numbers = by[0].codes[rows]
    for labels in by[1:]:  # numbered afresh each time, so that the product cannot overflow
        numbers = np.unique(numbers * len(labels.names) + labels.codes[rows], return_inverse=True)[1]
    order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")  # a radix sort, if small
    parts = sorted(np.split(rows[order], np.flatnonzero(np.diff(numbers[order])) + 1), key=lambda part: part[0])
    return [Group(tuple(labels.names[labels.codes[part[0]]] for labels in by), part) for part in parts]
