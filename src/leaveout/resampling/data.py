"""Users' data of every kind, as samples whose rows are taken by position and whose columns are found once."""

from __future__ import annotations

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, ValuesView
from contextlib import suppress
from functools import lru_cache
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import LibraryError, Notice, RowsAtFault, Unsupported, counted, listed
from leaveout.formula.arrays import Array, Indices, Mask, lazy
from leaveout.resampling.containers import (
    LongTexts,
    as_array,
    as_categorical,
    column_in,
    columns_of,
    copy_of,
    floats_merge,
    has_names,
    is_columnar,
    is_frame,
    is_pandas,
    labels_in,
    named_columns,
    row_count,
    take,
    widened,
)


class Sample:
    """Rows that are resampled together. Formulas and schemes read its `columns`, and a function gets its `data`."""

    def __init__(self, data: Any, label: str = "data", omitted: Mask | None = None, name: object = None) -> None:
        self.data = data
        """The container of the rows, which must not change."""
        self.label = label
        """The sample's name in messages."""
        self.omitted = omitted
        """A mask, over the rows that the user gave, of those that have been left out."""
        self.name = name
        """The name of a Series, or of a named tuple's field."""
        self.has_names = has_names(data)
        # A table's columns take time to read, so each waits until it is used.
        self._columns = [(label, None) for label in labels_in(data)] if is_frame(data) else columns_of(data)
        self.names = tuple([str(label) for label, _ in self._columns])
        """The columns' names. Columns without names are `x`, or `x1`, `x2`, …."""

    def __len__(self) -> int:
        return row_count(self.data)

    def with_data(self, data: Any) -> Sample:
        """The same rows in another container."""
        return self if data is self.data else Sample(data, self.label, self.omitted, self.name)

    def column(self, position: int) -> Any:
        label, column = self._columns[position]
        if column is None:
            column = column_in(self.data, position, label)
            self._columns[position] = label, column
        return column

    def columns(self) -> list[tuple[str, Any]]:
        """Each column with its name."""
        return [(name, self.column(position)) for position, name in enumerate(self.names)]

    def numeric_columns(self) -> list[Array]:
        return [as_floats(column, name) for name, column in self.columns() if is_numeric_vector(column)]

    @lazy
    def sources(self) -> ColumnSources:
        """The `column_sources` of this sample alone."""
        return _find_sources((self.names,), (self.name if isinstance(self.name, str) else None,), self.has_names)

    @property
    def is_table(self) -> bool:
        """Whether it has several columns."""
        return len(self.names) > 1

    def take(self, rows: Indices) -> Any:
        """A copy of some rows, in the same kind of container."""
        return take(self.data, rows)

    def copy(self) -> Any:
        return copy_of(self.data)

    def keep(self, wanted: Mask) -> Sample:
        """The sample with only the wanted rows. It remembers where they stood."""
        return Sample(self.take(np.flatnonzero(wanted)), self.label, ~wanted, self.name)

    @property
    def positions(self) -> Indices:
        """Where each row stood in the user's original data."""
        return np.arange(len(self)) if self.omitted is None else np.flatnonzero(~self.omitted)

    def at_fault(self, rows: Iterable[int]) -> RowsAtFault:
        """The positions of these rows in the user's original data, for a message."""
        return RowsAtFault(tuple(self.positions[list(rows)].tolist()), self.label)


# From what the user gave to samples


def as_samples(data: Any, label: str = "data") -> list[Sample]:
    """One sample, or one for each array of a tuple."""
    if isinstance(data, Sample):
        return [data]
    if isinstance(data, tuple) and any(hasattr(item, "__len__") and not isinstance(item, str) for item in data):
        names = getattr(data, "_fields", [None] * len(data))
        return [_as_sample(item, f"{label}[{index}]", names[index]) for index, item in enumerate(data)]
    sample = _as_sample(data, label)
    if isinstance(data, list) and not hasattr(data[0], "_fields"):
        _refuse_ambiguous_lists(sample)
    return [sample]


def _refuse_ambiguous_lists(sample: Sample) -> None:
    """Refuse a list that has fewer items than each of them has, since those may be samples and not rows."""
    count, *others = sample.data.shape
    if others and others[0] > count:
        raise ValueError(
            f"{sample.label} is a list of {counted(count, 'sequence')} of length {others[0]:,}, which may be samples "
            f"or rows. Give samples as a tuple, as in (a, b). If they are rows, pass np.array({sample.label})."
        )


def from_records(data: Any) -> Any:
    """A list of dicts or of named tuples as a dict of columns. Other data come back as they are."""
    if not (isinstance(data, list) and data):
        return data
    if not all(isinstance(row, Mapping) or hasattr(row, "_asdict") for row in data):
        return data
    rows = [row if isinstance(row, Mapping) else row._asdict() for row in data]
    names = dict.fromkeys(name for row in rows for name in row)
    return {name: [row.get(name) for row in rows] for name in names}


def _as_sample(data: Any, label: str, field: str | None = None) -> Sample:
    if not (is_pandas(data) or is_columnar(data)):
        data = list(data) if isinstance(data, (Iterator, ValuesView)) else named_columns(data)
        data = _as_arrays(data, label) if isinstance(data, Mapping) else _checked_array(data, label)
    if 0 in (getattr(data, "shape", None) or [row_count(data)]):
        raise ValueError(f"{label} is empty.")
    return Sample(data, label, name=field or (None if is_frame(data) else getattr(data, "name", None)))


def _as_arrays(columns: Mapping[Any, Any], label: str) -> dict[Any, Any]:
    """Columns of one length, as arrays. A categorical stays one, since a model reads its order."""
    arrays = {name: _checked_array(column, f"{label}[{name!r}]") for name, column in columns.items()}
    lengths = sorted({len(array) for array in arrays.values()})
    if len(lengths) != 1:
        raise ValueError(
            f"{label} needs columns of one length, not {listed(lengths) or 'none'}. "
            "Give independent samples as a tuple."
        )
    categoricals = {name: as_categorical(column) for name, column in columns.items()}
    return arrays | {name: column for name, column in categoricals.items() if column is not None}


_NUMBER = int | float | np.number | None


def _checked_array(data: Any, label: str) -> NDArray[Any]:
    try:
        if isinstance(data, list) and data and isinstance(data[0], np.ma.MaskedArray):
            data = np.ma.stack(data)
        array = np.asarray(as_array(data))
    except ValueError:
        raise ValueError(f"{label} has rows of unequal length. Give independent samples as a tuple.") from None
    if array.ndim == 0:
        raise ValueError(f"{label} must be a sequence, an array, a DataFrame or a dict, not {type(data).__name__}.")
    if array.dtype.kind == "T" or (array.dtype.kind == "U" and not isinstance(data, np.ndarray)):
        array = np.asarray(data, dtype=object)  # or one stray text would turn every number into text
    if array.dtype.kind == "O" and all(issubclass(kind, _NUMBER) for kind in set(map(type, array.flat))):
        with suppress(OverflowError, TypeError):
            floats = array.astype(np.float64)  # None is NaN, so that a callable gets numbers once such rows are gone
            array = array if floats_merge(array, floats) else floats
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        stays_exact = array.dtype.kind in "bfc" or (array.dtype.kind in "iu" and not floats_merge(array, array + 0.0))
        array = np.where(np.ma.getmaskarray(data), np.nan, array if stays_exact else array.astype(object))
    return array


# The names that a formula may use


class ColumnSource(NamedTuple):
    """The sample and the column, by position, that a name in a formula refers to."""

    sample: int
    column: int

    def column_in(self, samples: list[Sample]) -> Any:
        return samples[self.sample].column(self.column)


ColumnSources = tuple[Sequence[str], Mapping[str, ColumnSource]]


def column_sources(samples: list[Sample]) -> ColumnSources:
    """The columns' own names in order, and every name that a formula may use without ambiguity."""
    if len(samples) == 1:
        return samples[0].sources
    series_names = tuple(sample.name if isinstance(sample.name, str) else None for sample in samples)
    are_named = any(sample.has_names for sample in samples)
    return _find_sources(tuple(sample.names for sample in samples), series_names, are_named)


@lru_cache(maxsize=64)
def _find_sources(
    by_sample: tuple[tuple[str, ...], ...], series_names: tuple[str | None, ...], are_named: bool
) -> ColumnSources:
    """Columns without names go by `x` and `y`, and by `x1`, `x2`, …. A Series also goes by its name."""
    names = tuple(chain.from_iterable(by_sample))
    sources = [ColumnSource(sample, column) for sample, its in enumerate(by_sample) for column in range(len(its))]
    if are_named:
        counts = Counter(names)
        return names, {name: source for name, source in zip(names, sources, strict=True) if counts[name] == 1}
    if len(sources) > len(by_sample) > 1:
        problem = "for a formula, each sample of a tuple must be 1-D or have named columns."
        raise LibraryError(Notice(problem, argument="data"))

    numbered = {f"x{index + 1}": source for index, source in enumerate(sources)}
    lettered = dict(zip("xy", sources, strict=False))
    series = defaultdict(list)
    for sample, name in enumerate(series_names):
        if name is not None:
            series[name].append(ColumnSource(sample, 0))
    by_name = {name: namesakes[0] for name, namesakes in series.items() if len(namesakes) == 1}
    by_name |= numbered | lettered
    # A name is unclear if two Series have it, or if a Series called y stands first.
    unclear = [name for name, namesakes in series.items() if by_name.get(name) not in namesakes]
    needs_numbers = len(sources) > 2 or any(name in lettered for name in unclear)
    own_names = (*(numbered if needs_numbers else lettered), *unclear)
    return own_names, {name: source for name, source in by_name.items() if name not in unclear}


# Columns


def as_floats(column: Any, label: str, copy: bool = False) -> Array:
    """A column in float64, with NaN for what is missing. With `copy`, it shares no memory with the column."""
    values = np.asarray(as_array(column))
    if values.ndim != 1:
        raise ValueError(f"{label} must have one number in each row.")
    if values.dtype.kind in "biuf":
        return widened(values).astype(np.float64, copy=copy)
    if values.dtype.kind not in "OUS":
        raise ValueError(f"{label} holds {values.dtype} values. Convert them to real numbers.")
    rows = np.flatnonzero(~is_missing(values))
    floats = np.full(len(values), np.nan)
    with suppress(TypeError, ValueError, OverflowError):
        present = values[rows].tolist()
        if not any(issubclass(kind, str | bytes) for kind in set(map(type, present))):  # even if it spells a number
            floats[rows] = np.fromiter(map(float, present), np.float64, len(rows))
            return floats
    row = next(row for row in rows.tolist() if isinstance(values[row], str | bytes) or not is_number(values[row]))
    shown = values[row].item() if isinstance(values[row], np.generic) else values[row]
    raise ValueError(f"{label} must hold numbers, but row {row} holds {shown!r}.")


def is_number(value: Any) -> bool:
    """Whether a value is a number that a float can hold, or a text that spells one."""
    try:
        return not math.isnan(float(value))
    except (TypeError, ValueError, OverflowError):
        return False


def is_missing(column: Any) -> Mask:
    """A mask of the rows that hold a NaN, a None, a masked value or one of pandas' missing values."""
    if isinstance(column, LongTexts):
        return column.is_missing()
    if is_pandas(column) and column.ndim == 1 and column.dtype.kind == "O":  # without an object for each text
        return np.asarray(column.isna())
    values = np.asarray(column)
    if values.dtype.kind in "fcmM":
        missing = np.isnan(values)
    elif values.dtype.kind != "O":
        missing = np.zeros(values.shape, dtype=bool)
    elif sys.modules.get("pandas"):
        missing = sys.modules["pandas"].isna(values)
    else:
        missing = np.equal(values, None) | (values != values)  # type: ignore[call-overload]
    if isinstance(column, np.ma.MaskedArray):
        missing = missing | np.ma.getmaskarray(column)
    if missing.ndim != 1:
        missing = missing.any(axis=tuple(range(1, missing.ndim)))
    return np.asarray(missing)


def is_numeric_vector(column: Any) -> bool:
    return column.ndim == 1 and column.dtype.kind in "biuf"


# Rows with a missing value


def lacking_rows(sample: Sample, nan_policy: str, is_used: Mask | None = None, may_be_unused: bool = False) -> Mask:
    """A mask of the rows in use that lack a value, or an error if `nan_policy` is "raise" or no row is left.

    `may_be_unused` says that some columns may never be read.
    """
    gaps = [(name, is_missing(column)) for name, column in sample.columns()]
    if is_used is not None:
        gaps = [(name, is_gap & is_used) for name, is_gap in gaps]
    is_lacking: Mask = np.logical_or.reduce([is_gap for _, is_gap in gaps])
    if not is_lacking.any():
        return is_lacking
    names = [repr(name) for name, is_gap in gaps if is_gap.any()]
    may_drop_columns = may_be_unused and sample.has_names and len(names) < len(gaps)
    if nan_policy == "raise":
        raise _missing_value(sample, is_lacking, names, may_drop_columns)
    if is_lacking.all() or (is_used is not None and is_lacking[is_used].all()):
        message = f"{sample.label} has a missing value in every row."
        if may_drop_columns:
            message += f" Pass only the columns that the statistic uses, since {listed(names)} lack values."
        raise Unsupported(message)
    return is_lacking


def _missing_value(sample: Sample, is_lacking: Mask, names: list[str], may_drop_columns: bool) -> LibraryError:
    rows = sample.at_fault(np.flatnonzero(is_lacking))
    noun = "column" if len(names) == 1 else "columns"
    place = f", in {noun} {listed(names)}" if sample.has_names else ""
    start = "Pass"
    if may_drop_columns:
        start = f"Pass only the columns that the statistic uses. If it uses {listed(names, 'or')}, pass"
    cure = '{start} nan_policy="omit" to leave such rows out.'
    return LibraryError(Notice("A value is missing in {rows}{place}.", cure, rows=rows, place=place, start=start))


def complete_rows(sample: Sample, nan_policy: str, may_be_unused: bool = False) -> Sample:
    """The sample without the rows that lack a value. If none does, it is the sample itself."""
    is_lacking = lacking_rows(sample, nan_policy, may_be_unused=may_be_unused)
    return sample.keep(~is_lacking) if is_lacking.any() else sample
