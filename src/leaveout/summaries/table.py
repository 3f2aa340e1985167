"""A user's table of replicates, and the groups of its rows."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.messages import Notice
from leaveout.summaries.catalogue import CATALOGUE, NULL_VALUE, Scope
from leaveout.summaries.columns import R_NAMES

FIRST_VALUES = 20

Choices = Mapping[str, str | float | None]
"""What a user says that a name such as `se`, `truth` or `method` stands for: a column, a number, or nothing."""


class Labels(NamedTuple):
    """A column's distinct values as text, with "" for no value, and each row's position among them."""

    names: list[str]
    codes: Indices

    @property
    def is_missing(self) -> Mask:
        return np.array([not name for name in self.names])[self.codes]


class Table(Protocol):
    """A user's table, in a DataFrame or in a file. Its columns are read when they are asked for."""

    names: list[str]
    study: Mapping[str, Any] | None
    """The notes of a study's replicates.parquet, with any analysis.json under "analysis"; None for other tables."""

    def __len__(self) -> int: ...

    def find(self, name: str) -> str | None:
        """Return the table's own spelling of a column's name, or None if it has no such column."""

    def numbers(self, name: str) -> Array:
        """Return a column with NaN for no value. Raise a ValueError if it holds anything but numbers."""

    def texts(self, name: str) -> Array:
        """Return a column as objects, with None for no value."""

    def labels(self, name: str) -> Labels: ...

    def first_values(self, name: str) -> list[str]:
        """Return the `FIRST_VALUES` of a column, as text."""

    def place(self, rows: Indices) -> str:
        """Return where some rows stand, as in "lines 4 and 9"."""

    def error(self, notice: Notice, rows: Indices | None = None) -> Exception:
        """Return an error about the table, or about some of its rows, in the words that its user knows."""


def source_of(name: str, table: Table, choices: Choices) -> str | None:
    """Return the table's column for a name in a formula."""
    if name in choices:
        choice = choices[name]
        return choice if isinstance(choice, str) else None
    is_replaced = any(in_r == name and usual in choices for usual, in_r in R_NAMES.items())
    return None if is_replaced or name in ("level", NULL_VALUE) else table.find(name)


class GroupedTable:
    """A table with its rows grouped by the columns `by`, or else a study's label columns, and always by method."""

    def __init__(self, table: Table, by: Sequence[str], choices: Choices, level: float | None) -> None:
        self.table = table
        self.choices = choices
        self.study: Mapping[str, Any] = table.study or {}
        self.level: float = level or self.study.get("level", 0.95)
        self.method = source_of("method", table, choices)
        self.replicate = source_of("replicate", table, choices)
        self.methods = table.labels(self.method).names if self.method else []
        dimensions = map(table.find, self.study.get("dimensions", []))
        self.keys = list(dict.fromkeys(filter(None, [*(by or dimensions), self.method])))
        self.groups = self.numbered_by(self.keys)
        """The number of each row's group, in the order in which the groups first appear."""
        self.first_rows = first_rows(self.groups)

    def numbered_by(self, names: Sequence[str]) -> Indices:
        return numbered(len(self.table), [self.table.labels(name).codes for name in names])

    def labels(self, row: int) -> dict[str, str]:
        """Return the labels of a row's group."""
        columns = {key: self.table.labels(key) for key in self.keys}
        return {key: labels.names[labels.codes[row]] for key, labels in columns.items()}

    def scope(self, formulas: Mapping[str, str]) -> Scope:
        """Return what the names in these formulas may mean. A column with one value in each group is a factor."""
        columns = [name for name in [*CATALOGUE, *formulas] if name in self.table.names]
        factors = [name for name in columns if self.numbered_by([*self.keys, name]).max() == self.groups.max()]
        return Scope(formulas, factors, self.methods, self.level)


def combined(count: int, columns: Sequence[Indices]) -> Indices:
    """Return a number under `count` for each row, which is the same for rows with the same codes in the columns."""
    numbers = np.zeros(count, dtype=np.intp)
    for codes in columns:
        numbers = numbers * (int(codes.max()) + 1) + codes
        if numbers.max() >= count:  # so that the next product cannot overflow
            numbers = np.unique(numbers, return_inverse=True)[1]
    return numbers


def numbered(count: int, columns: Sequence[Indices]) -> Indices:
    """Number the rows by their codes in the columns, in the order in which each combination first appears.

    >>> numbered(4, [np.array([1, 1, 0, 1]), np.array([0, 2, 0, 0])]).tolist()
    [0, 1, 2, 0]
    """
    numbers = combined(count, columns)
    return np.argsort(np.argsort(first_rows(numbers)))[numbers]


def first_rows(numbers: Indices) -> Indices:
    """Return the first row that has each number, or the count of rows if none has."""
    first = np.full(numbers.max() + 1, len(numbers))
    np.minimum.at(first, numbers, np.arange(len(numbers)))
    return first


def rows_by_number(numbers: Indices) -> list[Indices]:
    """Return the rows of each number that occurs, from the lowest number."""
    order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")  # a radix sort, if small
    ends = [*(np.flatnonzero(np.diff(numbers[order])) + 1).tolist(), len(order)]
    return [order[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def repeated_rows(numbers: Indices) -> Indices:
    """Return the rows whose number an earlier row has."""
    return np.flatnonzero(first_rows(numbers)[numbers] < np.arange(len(numbers)))
