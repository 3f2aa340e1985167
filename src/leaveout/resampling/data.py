"""Users' data of every kind, as samples whose rows are taken by position and whose columns are found once."""

from __future__ import annotations

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.formula.lazy import lazy
from leaveout.messages import LibraryError, Notice, RowsAtFault, counted, listed
from leaveout.resampling.containers import columns_of, has_names, is_columnar, is_pandas, named_columns, row_count, take
from leaveout.resampling.widening import widened


@dataclass(frozen=True)
class Sample:
    """Rows that are resampled together. Formulas and schemes read its `columns`, and a function gets its `data`."""

    data: Any
    """The container of the rows, which must not change."""
    label: str = "data"
    """The sample's name in messages."""
    omitted: Mask | None = None
    """A mask, over the rows that the user gave, of those that have been left out."""
    name: object = None
    """The name of a Series, or of a named tuple's field."""

    def __len__(self) -> int:
        return row_count(self.data)

    @lazy
    def _columns(self) -> list[tuple[str, Any]]:
        return columns_of(self.data)

    def columns(self) -> list[tuple[str, Any]]:
        """Each column with its name. Columns without names are `x`, or `x1`, `x2`, …."""
        return self._columns

    def numeric_columns(self) -> list[Array]:
        return [as_floats(column, name) for name, column in self.columns() if is_numeric_vector(column)]

    @lazy
    def sources(self) -> tuple[list[str], dict[str, ColumnSource]]:
        """The `column_sources` of this sample alone."""
        return _find_sources([self])

    @property
    def has_names(self) -> bool:
        return has_names(self.data)

    @property
    def is_table(self) -> bool:
        """Whether it has several columns."""
        return len(self.columns()) > 1

    def take(self, rows: Indices) -> Any:
        """A copy of some rows, in the same kind of container."""
        return take(self.data, rows)

    def copy(self) -> Any:
        if isinstance(self.data, dict):
            return {name: column.copy() for name, column in self.data.items()}
        return self.take(np.arange(len(self)))

    def keep(self, wanted: Mask) -> Sample:
        """The sample with only the wanted rows. It remembers where they stood."""
        return Sample(self.take(np.flatnonzero(wanted)), self.label, ~wanted, self.name)

    def at_fault(self, rows: Iterable[int]) -> RowsAtFault:
        """The positions of these rows in the user's original data, for a message."""
        positions = range(len(self)) if self.omitted is None else np.flatnonzero(~self.omitted)
        return RowsAtFault(tuple(int(positions[row]) for row in rows), self.label)


# From what the user gave to samples


def as_samples(data: Any, label: str = "data") -> list[Sample]:
    """One sample, or one for each array of a tuple."""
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
    if isinstance(data, Iterator | ValuesView):
        data = list(data)
    container = _as_container(data, label)
    name = field or (None if has_names(container) else getattr(container, "name", None))
    sample = Sample(container, label, name=name)
    if len(sample) == 0 or not sample.columns():
        raise ValueError(f"{label} is empty.")
    return sample


def _as_container(data: Any, label: str) -> Any:
    if is_columnar(data) or is_pandas(data):
        return data
    data = named_columns(data)
    return _as_arrays(data, label) if isinstance(data, Mapping) else _as_array(data, label)


def _as_arrays(columns: Mapping[Any, Any], label: str) -> dict[Any, NDArray[Any]]:
    arrays = {name: _as_array(column, f"{label}[{name!r}]") for name, column in columns.items()}
    lengths = sorted({len(array) for array in arrays.values()})
    if len(lengths) != 1:
        raise ValueError(
            f"{label} needs columns of one length, not {listed(lengths) or 'none'}. "
            "Give independent samples as a tuple."
        )
    return arrays


def _as_array(data: Any, label: str) -> NDArray[Any]:
    try:
        if isinstance(data, list) and data and isinstance(data[0], np.ma.MaskedArray):
            data = np.ma.stack(data)
        array = np.asarray(data)
    except ValueError:
        raise ValueError(f"{label} has rows of unequal length. Give independent samples as a tuple.") from None
    if array.ndim == 0:
        raise ValueError(f"{label} must be a sequence, an array, a DataFrame or a dict, not {type(data).__name__}.")
    if array.dtype.kind == "U" and not isinstance(data, np.ndarray):
        array = np.asarray(data, dtype=object)  # or one stray text would turn every number into text
    if array.dtype.kind == "O" and all(isinstance(value, int | float | np.number | None) for value in array.flat):
        with suppress(OverflowError, TypeError):
            array = array.astype(np.float64)  # None is NaN, so that a callable gets numbers once such rows are gone
    if np.ma.is_masked(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    return array


# The names that a formula may use


@dataclass(frozen=True)
class ColumnSource:
    """The sample and the column, by position, that a name in a formula refers to."""

    sample: int
    column: int

    def column_in(self, samples: list[Sample]) -> Any:
        _, column = samples[self.sample].columns()[self.column]
        return column


def column_sources(samples: list[Sample]) -> tuple[list[str], dict[str, ColumnSource]]:
    """The columns' own names in order, and every name that a formula may use without ambiguity."""
    return samples[0].sources if len(samples) == 1 else _find_sources(samples)


def _find_sources(samples: list[Sample]) -> tuple[list[str], dict[str, ColumnSource]]:
    names = []
    sources = []
    for index, sample in enumerate(samples):
        for position, (name, _) in enumerate(sample.columns()):
            names.append(name)
            sources.append(ColumnSource(index, position))
    if any(sample.has_names for sample in samples):
        counts = Counter(names)
        return names, {name: source for name, source in zip(names, sources, strict=True) if counts[name] == 1}
    if len(sources) > len(samples) > 1:
        problem = "for a formula, each sample of a tuple must be 1-D or have named columns."
        raise LibraryError(Notice(problem, argument="data"))
    return _sources_by_position(samples, sources)


def _sources_by_position(
    samples: list[Sample], sources: list[ColumnSource]
) -> tuple[list[str], dict[str, ColumnSource]]:
    """Columns without names go by `x` and `y`, and by `x1`, `x2`, …. A Series also goes by its name."""
    numbered = {f"x{index + 1}": source for index, source in enumerate(sources)}
    lettered = dict(zip("xy", sources, strict=False))
    series = defaultdict(list)
    for index, sample in enumerate(samples):
        if isinstance(sample.name, str):
            series[sample.name].append(ColumnSource(index, 0))
    by_name = {name: namesakes[0] for name, namesakes in series.items() if len(namesakes) == 1}
    by_name |= numbered | lettered
    # A name is unclear if two Series have it, or if a Series called y stands first.
    unclear = [name for name, namesakes in series.items() if by_name.get(name) not in namesakes]
    needs_numbers = len(sources) > 2 or any(name in lettered for name in unclear)
    names = numbered if needs_numbers else lettered
    return [*names, *unclear], {name: source for name, source in by_name.items() if name not in unclear}


# Columns


def as_floats(column: Any, label: str) -> Array:
    """A column in float64, with NaN for what is missing."""
    values = np.asarray(column)
    if values.ndim != 1:
        raise ValueError(f"{label} must have one number in each row.")
    if values.dtype.kind in "biuf":
        return widened(values).astype(np.float64, copy=False)
    if values.dtype.kind not in "OUS":
        raise ValueError(f"{label} holds {values.dtype} values. Convert them to real numbers.")
    floats = np.full(len(values), np.nan)
    for row in np.flatnonzero(~is_missing(values)).tolist():
        value = values[row]
        if isinstance(value, str | bytes):  # even if it spells a number
            raise _not_a_number(value, row, label)
        try:
            floats[row] = float(value)
        except (TypeError, ValueError, OverflowError):
            raise _not_a_number(value, row, label) from None
    return floats


def _not_a_number(value: Any, row: int, label: str) -> ValueError:
    shown = value.item() if isinstance(value, np.generic) else value
    return ValueError(f"{label} must hold numbers, but row {row} holds {shown!r}.")


def is_missing(column: Any) -> Mask:
    """A mask of the rows that hold a NaN, a None, a masked value or one of pandas' missing values."""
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
