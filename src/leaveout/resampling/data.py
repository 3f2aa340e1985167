"""Users' data of every kind, as samples whose rows are taken by position."""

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
from leaveout.messages import listed
from leaveout.resampling.checks import warn


@dataclass(frozen=True)
class Sample:
    """An array, a dict of arrays, or a Series, or a table of pandas, Polars or Arrow."""

    data: Any
    label: str = "data"
    omitted: Mask | None = None
    """Which of the rows that the user gave are not here."""
    name: object = None
    """That of a Series, or of a named tuple's field."""

    def __len__(self) -> int:
        return len(next(iter(self.data.values())) if isinstance(self.data, dict) else self.data)

    def take(self, rows: Indices) -> Any:
        """A copy of some rows, as the same kind of object."""
        if isinstance(self.data, dict):
            return {name: column.take(rows, axis=0) for name, column in self.data.items()}
        return _take_columnar(self.data, rows) if is_columnar(self.data) else self.data.take(rows, axis=0)

    def copy(self) -> Any:
        return self.take(np.arange(len(self)))

    def keep(self, wanted: Mask) -> Sample:
        return Sample(self.take(np.flatnonzero(wanted)), self.label, ~wanted, self.name)

    def positions(self, rows: Iterable[int]) -> tuple[int, ...]:
        """Where rows stand in what the user gave."""
        kept = range(len(self)) if self.omitted is None else np.flatnonzero(~self.omitted)
        return tuple(int(kept[row]) for row in rows)

    def name_rows(self, rows: Iterable[int]) -> str:
        positions = self.positions(rows)
        return f"row{'s' * (len(positions) > 1)} {listed(positions, most=8)} of {self.label} (counting from 0)"

    @property
    def has_names(self) -> bool:
        return isinstance(self.data, dict) or _is_table(self.data)

    def columns(self) -> list[tuple[str, Any]]:
        if self.has_names:
            return [(str(name), column) for name, column in named_columns(self.data).items()]
        if is_columnar(self.data):
            return [("x", np.asarray(self.data))]
        if self.data.ndim == 1:
            return [("x", self.data)]
        table = self.data.reshape(len(self.data), -1)
        return [(f"x{index + 1}", table[:, index]) for index in range(table.shape[1])]

    def numeric_columns(self) -> list[Array]:
        return [as_floats(c, name) for name, c in self.columns() if c.ndim == 1 and c.dtype.kind in "biuf"]


@dataclass(frozen=True)
class ColumnSource:
    """Where a name in a formula points."""

    sample: int
    column: int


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
    if names := getattr(getattr(data, "dtype", None), "names", None):
        return {name: data[name] for name in names}
    return data


def from_records(data: Any) -> Any:
    """A list of dicts or of named tuples as a dict of columns. Other data come back as they are."""
    if isinstance(data, list) and data and all(isinstance(row, Mapping) or hasattr(row, "_asdict") for row in data):
        rows = [row if isinstance(row, Mapping) else row._asdict() for row in data]
        return {name: [row.get(name) for row in rows] for name in dict.fromkeys(key for row in rows for key in row)}
    return data


def column_sources(samples: list[Sample]) -> tuple[list[str], dict[str, ColumnSource]]:
    """The columns' own names in order, and every name that a formula may use without ambiguity."""
    named = [
        (name, ColumnSource(index, position))
        for index, sample in enumerate(samples)
        for position, (name, _) in enumerate(sample.columns())
    ]
    if any(sample.has_names for sample in samples):
        repeats = Counter(name for name, _ in named)
        return [name for name, _ in named], {name: source for name, source in named if repeats[name] == 1}
    if len(named) > len(samples) > 1:
        raise ValueError("data: for a formula, each sample of a tuple must be 1-D or have named columns.")
    numbered = {f"x{index + 1}": source for index, (_, source) in enumerate(named)}
    lettered = dict(zip("xy", numbered.values(), strict=False))
    by_position, series = numbered | lettered, defaultdict(list)
    for index, sample in enumerate(samples):
        if isinstance(sample.name, str):
            series[sample.name].append(ColumnSource(index, 0))
    sources = {name: own[0] for name, own in series.items() if len(own) == 1} | by_position
    # Two Series have the name, or a Series called y stands first.
    unclear = [name for name, own in series.items() if sources.get(name) not in own]
    names = list(numbered if len(named) > 2 or lettered.keys() & unclear else lettered)
    return [*names, *unclear], {name: source for name, source in sources.items() if name not in unclear}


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
    for row in np.flatnonzero(~is_missing(values)):
        try:
            floats[row] = float(None if isinstance(values[row], str | bytes) else values[row])  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            value = values[row].item() if isinstance(values[row], np.generic) else values[row]
            raise ValueError(f"{label} must hold numbers, but row {row} holds {value!r}.") from None
    return floats


def is_missing(column: Any) -> Mask:
    values = np.asarray(column)
    if values.dtype.kind in "fcmM":
        missing = np.isnan(values)
    elif values.dtype.kind != "O":
        missing = np.zeros(values.shape, dtype=bool)
    elif pandas := sys.modules.get("pandas"):
        missing = pandas.isna(values)
    else:
        missing = np.equal(values, None) | (values != values)  # type: ignore[call-overload]
    missing = missing | np.ma.getmaskarray(column) if isinstance(column, np.ma.MaskedArray) else missing
    return np.asarray(missing if missing.ndim == 1 else missing.any(axis=tuple(range(1, missing.ndim))))


def _is_pandas(data: Any, kind: str) -> bool:
    """No import is needed: whoever made a DataFrame has loaded pandas."""
    return "pandas" in sys.modules and isinstance(data, getattr(sys.modules["pandas"], kind))


def _is_table(data: Any) -> bool:
    return hasattr(type(data), "columns") and hasattr(data, "__len__")


def _as_sample(data: Any, label: str, field: str | None = None) -> Sample:
    data = list(data) if isinstance(data, Iterator | ValuesView) else data
    if is_columnar(data):
        data = _widened_columnar(data)
    elif isinstance(data := named_columns(data), Mapping):
        data = {name: _as_array(column, f"{label}[{name!r}]") for name, column in data.items()}
        if len(lengths := {len(column) for column in data.values()}) != 1:
            raise ValueError(
                f"{label} needs columns of one length, not {listed(sorted(lengths)) or 'none'}. "
                "Give independent samples as a tuple."
            )
    elif _is_pandas(data, "DataFrame"):
        wider = {name: _wide(dtype) for name, dtype in data.dtypes.items() if _wide(dtype) != dtype}
        data = data.astype(wider) if wider else data
    elif _is_pandas(data, "Series"):
        data = data.astype(_wide(data.dtype))
    else:
        data = _as_array(data, label)
    sample = Sample(data, label, name=field or (None if _is_table(data) else getattr(data, "name", None)))
    if len(sample) == 0 or not sample.columns():
        raise ValueError(f"{label} is empty.")
    return sample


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
        warn(
            f"{label} is taken for {len(array)} rows of {array.shape[1]} columns. Give independent samples as a tuple."
        )
    if array.dtype.kind == "O" and all(isinstance(value, int | float | np.number | None) for value in array.flat):
        with suppress(OverflowError, TypeError):
            array = array.astype(np.float64)  # None is NaN, so that a callable gets numbers once such rows are gone
    if np.ma.is_masked(data):
        array = np.where(np.ma.getmaskarray(data), np.nan, array)
    return array.astype(_wide(array.dtype), copy=False)


def _wide(dtype: Any) -> Any:
    """The 64-bit type, so that a callable does not round or overflow. Integers stay so, to serve as indices."""
    plain = getattr(dtype, "numpy_dtype", dtype)  # of pandas' types that allow NA
    if not isinstance(plain, np.dtype) or plain.kind not in "fiu" or plain.itemsize >= 8:
        return dtype
    name = "float64" if plain.kind == "f" else "int64"
    return np.dtype(name) if plain is dtype else name.capitalize()


_NARROW = re.compile(r"(?i:u?int(8|16|32))|(?P<float>Float(16|32)|(half)?float)")


def is_columnar(data: Any) -> bool:
    return _is_polars(data) or (type(data).__module__.startswith("pyarrow") and hasattr(data, "column_names"))


def _take_columnar(data: Any, rows: Indices) -> Any:
    return data[rows] if _is_polars(data) else data.take(rows)


def _widened_columnar(data: Any) -> Any:
    """With 64-bit numbers."""
    if not _is_polars(data):
        arrow = sys.modules["pyarrow"]
        fields = [own.with_type(_wide_column_type(own.type, arrow.float64(), arrow.int64())) for own in data.schema]
        return data.cast(arrow.schema(fields))
    wide = sys.modules["polars"].Float64, sys.modules["polars"].Int64
    if hasattr(data, "schema"):
        return data.cast({name: _wide_column_type(kind, *wide) for name, kind in data.schema.items()})
    return data.cast(_wide_column_type(data.dtype, *wide))


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars") and hasattr(data, "__len__")


def _wide_column_type(kind: Any, floats: Any, integers: Any) -> Any:
    narrow = _NARROW.fullmatch(str(kind))
    return kind if not narrow else floats if narrow["float"] else integers
