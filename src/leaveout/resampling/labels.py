"""Labels of clusters, strata and categories: finding their columns, and numbering them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import suggest
from leaveout.formula.arrays import Indices, lazy
from leaveout.formula.nodes import FormulaError
from leaveout.formula.partition import first_rows_of
from leaveout.resampling.containers import (
    as_array,
    as_column,
    is_columnar,
    widened,
)
from leaveout.resampling.data import Sample, column_sources, is_missing


class NoSuchColumn(FormulaError):
    """A scheme or `weights` names a column that the data lack."""


@dataclass(frozen=True)
class Numbered:
    """Distinct labels in the order in which they first appear, so that how they are spelled changes nothing."""

    labels: Sequence[Any]
    numbers: Indices
    """Each row's position among them, or −1 where its label is missing."""


class _ListedWhenRead(Sequence[Any]):
    """An array of pandas or Arrow as Python's own objects. A million clusters' labels are seldom read."""

    def __init__(self, array: Any) -> None:
        self._array = array

    @lazy
    def _list(self) -> list[Any]:
        return list(self._array.tolist())

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> Any:
        return self._list[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._list)


def numbered(column: Any) -> Numbered:
    """A column's labels, and a number for each row.

    >>> numbered(np.array([7.0, np.nan, 2.0, 7.0]))
    Numbered(labels=[7.0, 2.0], numbers=array([ 0, -1,  1,  0]))
    """
    column = as_column(column) if is_columnar(column) else column
    if hasattr(column, "factorize"):  # pandas and Arrow hash their own text without making an object of each value
        numbers, labels = column.factorize()
        return Numbered(_ListedWhenRead(labels), numbers)
    is_absent = is_missing(column)
    if not is_absent.any():
        return _numbered(np.asarray(column))
    present = _numbered(np.asarray(column)[~is_absent])
    numbers = np.full(len(is_absent), -1)
    numbers[~is_absent] = present.numbers
    return Numbered(present.labels, numbers)


def _numbered(values: NDArray[Any]) -> Numbered:
    """Number labels of which none is missing: text by hashing, and anything else by a code that rises with it."""
    n = len(values)
    if values.dtype.kind in "OUS" or n == 0:
        positions: dict[Any, int] = defaultdict(count().__next__)
        numbers = np.fromiter(map(positions.__getitem__, values.tolist()), np.intp, n)
        return Numbered(list(positions), numbers)
    if values.dtype.kind == "i" and int(values.max()) - int(values.min()) < 4 * n:  # such integers need no sort
        codes = np.subtract(values, int(values.min()), dtype=np.intp)
    else:
        _, codes = np.unique(values, return_inverse=True)
    width = int(codes.max()) + 1
    first_rows = first_rows_of(codes, width)
    first_rows = np.sort(first_rows[first_rows < n])
    number_of_code = np.empty(width, dtype=np.intp)
    number_of_code[codes[first_rows]] = np.arange(len(first_rows))
    return Numbered(_as_objects(values[first_rows]), number_of_code[codes])


def _as_objects(labels: NDArray[Any]) -> list[Any]:
    """Labels as Python's own objects. `tolist` alone would make an integer of a time in nanoseconds."""
    if labels.dtype.kind != "M" or np.can_cast(labels.dtype, "datetime64[us]"):
        return list(labels.tolist())
    microseconds = labels.astype("datetime64[us]")
    return list(microseconds.tolist() if (microseconds == labels).all() else labels)


def combined(numberings: Sequence[Numbered]) -> Numbered:
    """Each combination of several labels as one label. None may be missing."""
    first, *others = numberings
    if not others:
        return first
    rest = combined(others)
    width = len(rest.labels)
    pairs = numbered(first.numbers * width + rest.numbers)
    parts = [(first.labels[pair // width], rest.labels[pair % width]) for pair in pairs.labels]
    labels = [f"{own}, {other}" for own, other in parts]
    if len(set(labels)) < len(labels):  # as ("p, q", "r") and ("p", "q, r") would be
        labels = [f"{own!r}, {other!r}" for own, other in parts]
    return Numbered(labels, pairs.numbers)


def are_same_labels(column: Any, labels: Any) -> bool:
    """Whether a column has these labels in every row."""
    return not is_missing(column).any() and np.array_equal(widened(np.asarray(column)), widened(np.asarray(labels)))


def column_called(sample: Sample, name: str, argument: str) -> Any:
    names, sources = column_sources([sample])
    if name not in sources:
        if name in names:
            raise NoSuchColumn(f"{argument}: more than one column goes by {name!r}. Rename them.")
        raise NoSuchColumn(f"{argument}: the data have no column {name!r}. {suggest(name, names)}")
    return sources[name].column_in([sample])


def may_be_names(labels: Any) -> bool:
    """Whether the labels may be the names of columns: one text, or a list of distinct texts."""
    if isinstance(labels, str):
        return True
    are_texts = isinstance(labels, list | tuple) and all(isinstance(label, str) for label in labels)
    return are_texts and 0 < len(set(labels)) == len(labels)


def label_columns(labels: Any, sample: Sample, argument: str) -> list[Any]:
    """The columns that some labels stand for. A list as long as the data is labels, and a shorter one is names."""
    if isinstance(labels, str):
        return [column_called(sample, labels, argument)]
    if may_be_names(labels) and len(labels) != len(sample) and sample.has_names:
        try:
            return [column_called(sample, name, argument) for name in labels]
        except NoSuchColumn as error:
            raise NoSuchColumn(f"{error} As labels, {len(labels)} would not fit {len(sample)} rows.") from None
    column = as_label_column(labels, argument)
    require_length(column, len(sample), argument)
    return [column]


def as_label_column(labels: Any, argument: str) -> Any:
    if not hasattr(labels, "dtype"):
        labels = as_array(labels, object)  # so that 1 and "1" stay apart
    if np.ndim(labels) != 1:
        raise ValueError(f"{argument} must be a sequence with one label for each row, or the name of a column.")
    return labels


def require_length(column: Any, n: int, argument: str) -> None:
    if len(column) != n:
        raise ValueError(f"{argument} has {len(column)} values, and the data have {n} rows.")


def groups_of(columns: Sequence[Any], argument: str, group: str) -> Numbered:
    """The groups that some columns of labels make together. `group` is what messages call one."""
    numberings = [numbered(column) for column in columns]
    for numbering in numberings:
        missing = np.flatnonzero(numbering.numbers < 0)
        if missing.size:
            raise ValueError(f"{argument} is missing in row {missing[0]} (counting from 0). Give each row a {group}.")
    return combined(numberings)
