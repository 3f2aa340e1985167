"""Users' data of every kind, as samples whose rows are taken by position.

pandas, Polars and Arrow are never imported here. Whoever made one of their tables has loaded its package.
"""

from __future__ import annotations

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.arrays import Array, Indices, Mask
from leaveout.messages import LibraryError, Notice, RowsAtFault, listed
from leaveout.resampling.checks import warn

_NARROW_TYPE = re.compile(r"(?i:u?int(8|16|32))|(?P<float>Float(16|32)|(half)?float)")
"""The names that Polars and Arrow give to numbers of under 64 bits."""


@dataclass(frozen=True)
class Sample:
    """An array, a dict of arrays, a Series, a table of pandas, Polars or Arrow, or a tuple of those side by side."""

    data: Any
    label: str = "data"
    """What messages call it."""
    omitted: Mask | None = None
    """Which of the rows that the user gave are not here."""
    name: object = None
    """The name of a Series, or of a named tuple's field."""

    def __len__(self) -> int:
        if isinstance(self.data, dict):
            return len(next(iter(self.data.values())))
        return len(Sample(self.data[0])) if isinstance(self.data, tuple) else len(self.data)

    def take(self, rows: Indices) -> Any:
        """A copy of some rows, as the same kind of object."""
        if isinstance(self.data, tuple):
            return tuple(Sample(part).take(rows) for part in self.data)
        if isinstance(self.data, dict):
            return {name: column.take(rows, axis=0) for name, column in self.data.items()}
        if not is_columnar(self.data):
            return self.data.take(rows, axis=0)
        return self.data[rows] if _is_polars(self.data) else self.data.take(rows)

    def copy(self) -> Any:
        if isinstance(self.data, dict):
            return {name: column.copy() for name, column in self.data.items()}
        return self.take(np.arange(len(self)))

    def with_column(self, position: int, values: NDArray[Any]) -> Any:
        """The data of a sample that `is_table`, with other values in one of `columns`. The data may be changed."""
        data = self.data
        if isinstance(data, tuple):
            parts = []
            for part in map(Sample, data):
                count = len(part.columns())
                parts.append(part.with_column(position, values) if 0 <= position < count else part.data)
                position -= count
            return tuple(parts)
        if isinstance(data, dict):
            return data | {list(data)[position]: values}
        if _is_pandas(data, "DataFrame"):
            data.isetitem(position, values)
            return data
        if _is_pandas(data, "Series"):
            return type(data)(values, index=data.index, name=data.name)
        if _is_polars(data) and not self.has_names:
            return type(data)(data.name, values.tolist())
        if _is_polars(data):
            return data.with_columns(sys.modules["polars"].Series(data.columns[position], values.tolist()))
        if is_columnar(data):
            return data.set_column(position, data.column_names[position], sys.modules["pyarrow"].array(values))
        table = data.reshape(len(data), -1).astype(np.result_type(data, values))
        table[:, position] = values
        return table.reshape(data.shape)

    def keep(self, wanted: Mask) -> Sample:
        """The sample with only the wanted rows. It remembers where they stood."""
        return Sample(self.take(np.flatnonzero(wanted)), self.label, ~wanted, self.name)

    def at_fault(self, rows: Iterable[int]) -> RowsAtFault:
        """For a message: where these rows stand in what the user gave."""
        positions = range(len(self)) if self.omitted is None else np.flatnonzero(~self.omitted)
        return RowsAtFault(tuple(int(positions[row]) for row in rows), self.label)

    @property
    def has_names(self) -> bool:
        if isinstance(self.data, tuple):
            return any(Sample(part).has_names for part in self.data)
        return isinstance(self.data, dict) or _is_table(self.data)

    @property
    def is_table(self) -> bool:
        """Whether it has several columns."""
        return len(self.columns()) > 1

    def columns(self) -> list[tuple[str, Any]]:
        """Each column with its name. Columns without names are `x`, or `x1`, `x2`, …."""
        if isinstance(self.data, tuple):
            columns: list[tuple[str, Any]] = []
            for part in map(Sample, self.data):
                for name, column in part.columns():
                    columns.append((name if part.has_names else f"x{len(columns) + 1}", column))
            return columns
        if self.has_names:
            return [(str(name), column) for name, column in named_columns(self.data).items()]
        if is_columnar(self.data):
            return [("x", np.asarray(self.data))]
        if self.data.ndim == 1:
            return [("x", self.data)]
        table = self.data.reshape(len(self.data), -1)
        return [(f"x{index + 1}", table[:, index]) for index in range(table.shape[1])]

    def numeric_columns(self) -> list[Array]:
        return [as_floats(column, name) for name, column in self.columns() if is_numeric_vector(column)]


# From what the user gave to samples


def as_samples(data: Any, label: str = "data") -> list[Sample]:
    """One sample, or one for each array of a tuple."""
    if isinstance(data, tuple) and any(hasattr(item, "__len__") and not isinstance(item, str) for item in data):
        names = getattr(data, "_fields", [None] * len(data))
        return [_as_sample(item, f"{label}[{index}]", names[index]) for index, item in enumerate(data)]
    return [_as_sample(data, label)]


def named_columns(data: Any) -> Any:
    """A table of any kind as something with `items()`, such as a dict of columns. Other data come back as they are."""
    if _is_table(data) and not _is_pandas(data, "DataFrame"):
        return {name: np.asanyarray(data[name]) for name in getattr(data, "column_names", data.columns)}
    fields = getattr(getattr(data, "dtype", None), "names", None)  # of a structured array
    if fields:
        return {name: data[name] for name in fields}
    return data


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
    data = _widened(data, label)
    name = field
    if not name and not _is_table(data):
        name = getattr(data, "name", None)
    sample = Sample(data, label, name=name)
    if len(sample) == 0 or not sample.columns():
        raise ValueError(f"{label} is empty.")
    return sample


def _widened(data: Any, label: str) -> Any:
    """The data as one of the kinds that a `Sample` holds, with 64-bit numbers."""
    if is_columnar(data):
        return _widened_polars(data) if _is_polars(data) else _widened_arrow(data)
    data = named_columns(data)
    if isinstance(data, Mapping):
        return _as_arrays(data, label)
    if _is_pandas(data, "DataFrame"):
        wider = {name: _wide_dtype(dtype) for name, dtype in data.dtypes.items() if _wide_dtype(dtype) != dtype}
        return data.astype(wider) if wider else data
    if _is_pandas(data, "Series"):
        return data.astype(_wide_dtype(data.dtype))
    return _as_array(data, label)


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
    if isinstance(data, list) and array.ndim == 2 and array.shape[1] > max(4, len(array)):
        rows, columns = array.shape
        warn(f"{label} is taken for {rows} rows of {columns} columns. Give independent samples as a tuple.")
    if array.dtype.kind == "O" and all(isinstance(value, int | float | np.number | None) for value in array.flat):
        with suppress(OverflowError, TypeError):
            array = array.astype(np.float64)  # None is NaN, so that a callable gets numbers once such rows are gone
    if np.ma.is_masked(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    return array.astype(_wide_dtype(array.dtype), copy=False)


def _wide_dtype(dtype: Any) -> Any:
    """The 64-bit type, so that a callable does not round or overflow. Integers stay so, to serve as indices."""
    plain = getattr(dtype, "numpy_dtype", dtype)  # of pandas' types that allow NA
    if not isinstance(plain, np.dtype) or plain.kind not in "fiu" or plain.itemsize >= 8:
        return dtype
    name = "float64" if plain.kind == "f" else "int64"
    return np.dtype(name) if plain is dtype else name.capitalize()


def _widened_arrow(table: Any) -> Any:
    arrow = sys.modules["pyarrow"]
    fields = [field.with_type(_wide_type(field.type, arrow.float64(), arrow.int64())) for field in table.schema]
    return table.cast(arrow.schema(fields))


def _widened_polars(data: Any) -> Any:
    polars = sys.modules["polars"]
    if hasattr(data, "schema"):
        return data.cast({name: _wide_type(kind, polars.Float64, polars.Int64) for name, kind in data.schema.items()})
    return data.cast(_wide_type(data.dtype, polars.Float64, polars.Int64))


def _wide_type(kind: Any, float64: Any, int64: Any) -> Any:
    narrow = _NARROW_TYPE.fullmatch(str(kind))
    if not narrow:
        return kind
    return float64 if narrow["float"] else int64


# The names that a formula may use


@dataclass(frozen=True)
class ColumnSource:
    """Where a name in a formula points."""

    sample: int
    column: int

    def column_in(self, samples: list[Sample]) -> Any:
        _, column = samples[self.sample].columns()[self.column]
        return column


def column_sources(samples: list[Sample]) -> tuple[list[str], dict[str, ColumnSource]]:
    """The columns' own names in order, and every name that a formula may use without ambiguity."""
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
        return values.astype(np.float64, copy=False)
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
    """For each row, whether it holds a NaN, a None, a masked value or one of pandas' missing values."""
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


# Kinds of table


def is_columnar(data: Any) -> bool:
    """Whether it is a table of Polars or Arrow, or a Series of Polars."""
    return _is_polars(data) or (type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"))


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars") and hasattr(data, "__len__")


def _is_pandas(data: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(data, getattr(sys.modules["pandas"], kind))


def _is_table(data: Any) -> bool:
    return hasattr(type(data), "columns") and hasattr(data, "__len__")
