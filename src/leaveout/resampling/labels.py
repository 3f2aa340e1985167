"""Labels of clusters, strata and categories: found by a column's name, and turned into numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Indices
from leaveout.formula.nodes import FormulaError
from leaveout.messages import suggest
from leaveout.resampling.data import Sample, column_sources, is_missing
from leaveout.resampling.widening import widened


class NoSuchColumn(FormulaError):
    """A scheme or `weights` names a column that the data lack."""


@dataclass(frozen=True)
class Numbered:
    """Distinct labels in the order in which they first appear, so that how they are spelled changes nothing."""

    labels: Sequence[Any]
    numbers: Indices
    """Each row's position among them, or −1 where its label is missing."""


def numbered(column: Any) -> Numbered:
    """A column's labels, and a number for each row.

    >>> numbered(np.array([7.0, np.nan, 2.0, 7.0]))
    Numbered(labels=[7.0, 2.0], numbers=array([ 0, -1,  1,  0]))
    """
    if hasattr(column, "factorize"):  # pandas hashes its own text without making an object of each value
        numbers, labels = column.factorize()
        return Numbered(labels.tolist(), numbers)
    is_present = ~is_missing(column)
    values = np.asarray(column)[is_present]
    numbers = np.full(len(is_present), -1)
    if values.dtype.kind == "O":
        positions: dict[Any, int] = {}
        numbers[is_present] = [positions.setdefault(label, len(positions)) for label in values.tolist()]
        return Numbered(list(positions), numbers)
    distinct, sorted_numbers = np.unique(values, return_inverse=True)
    first_rows = np.empty(len(distinct), dtype=np.intp)
    first_rows[sorted_numbers[::-1]] = np.arange(len(values))[::-1]
    order = np.argsort(first_rows)
    numbers[is_present] = np.argsort(order)[sorted_numbers]
    return Numbered(_as_objects(distinct[order]), numbers)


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
    count = len(rest.labels)
    pairs = numbered(first.numbers * count + rest.numbers)
    labels = [f"{first.labels[pair // count]}, {rest.labels[pair % count]}" for pair in pairs.labels]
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
        labels = np.asarray(labels, dtype=object)  # so that 1 and "1" stay apart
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
