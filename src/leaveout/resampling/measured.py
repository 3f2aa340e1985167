"""The columns that a bare name such as "mean" may stand for: those of numbers, other than labels and weights."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from leaveout.resampling.containers import columns_of, has_names, is_columnar, is_pandas, named_columns
from leaveout.resampling.data import Sample, column_sources, is_missing
from leaveout.resampling.labels import are_same_labels, may_be_names
from leaveout.resampling.widening import widened

_GLANCE = 100
"""How many of a column's first values are read to tell what it holds."""


def measured_columns(samples: list[Sample], design_columns: Iterable[Any] = ()) -> list[str]:
    """The names of the columns that hold measurements. The only column of the data always does.

    Each of `design_columns` is labels or weights: a column's name, a list of names, a sequence or a table.

    >>> table = {"site": np.array(["a", "b"]), "w": np.array([2, 3]), "y": np.array([0.5, 1.5])}
    >>> measured_columns([Sample(table)], ["w"]), measured_columns([Sample(table)], [[2, 3]])
    (['y'], ['y'])
    """
    names, sources = column_sources(samples)
    columns = [column for sample in samples for _, column in sample.columns()]
    if len(columns) == 1:
        return names[:1]
    named = set()
    sequences = defaultdict(list)  # by their first values, since a survey may have hundreds
    for given in design_columns:
        given_names = _as_names(given)
        if given_names and sources.keys() >= set(given_names):
            named |= {id(sources[name].column_in(samples)) for name in given_names}
            continue
        for sequence in _as_sequences(given):
            sequences[_first_values(sequence)].append(sequence)

    def is_measured(column: Any) -> bool:
        if id(column) in named or not _holds_numbers(column):
            return False
        alike = sequences.get(_first_values(column), []) if sequences else []
        return not any(are_same_labels(column, sequence) for sequence in alike)

    return [name for name, column in zip(names, columns, strict=False) if is_measured(column)]


def _as_names(given: Any) -> list[str]:
    """The names of columns that an argument may be, or none."""
    if isinstance(given, str):
        return [given]
    items = list(given) if getattr(given, "ndim", None) == 1 and given.dtype.kind in "OU" else given
    return list(items) if may_be_names(items) else []


def _as_sequences(given: Any) -> list[Any]:
    """The columns of a sequence or a table."""
    table = named_columns(given)
    is_container = has_names(table) or is_pandas(table) or is_columnar(table)
    return [column for _, column in columns_of(table if is_container else np.asarray(table))]


def _first_values(column: Any) -> tuple[Any, ...]:
    return tuple(widened(np.asarray(column).ravel()[:_GLANCE]).tolist())


def _holds_numbers(column: Any) -> bool:
    """Whether a column is meant as numbers. One that a stray word has turned into text still is."""
    if column.dtype.kind not in "OUS":
        return column.dtype.kind not in "mM"
    values = np.asarray(column)
    first_values = values[np.flatnonzero(~is_missing(values))[:_GLANCE]]
    return 2 * sum(map(_is_number, first_values)) > len(first_values)


def _is_number(value: Any) -> bool:
    try:
        return not math.isnan(float(value))
    except (TypeError, ValueError, OverflowError):
        return False
